"""The likelihood with latent availability integrated out.

Leave-one-out and DIC are not valid on the likelihood given the latent values, since each of those
is fitted to its own few samples. So each row's are integrated out by importance sampling.
"""

import numpy as np
from scipy import special

from overlap.response.model import Model

_PROPOSALS, _FROM_PRIOR, _DEGREES = 40, 6, 9
_VALUES_AT_ONCE = 30_000


def _log_t(standard: np.ndarray, log_determinant: np.ndarray | float) -> np.ndarray:
    k = standard.shape[-1]
    constant = (
        special.gammaln((_DEGREES + k) / 2)
        - special.gammaln(_DEGREES / 2)
        - k / 2 * np.log(_DEGREES * np.pi)
    )
    return (
        constant
        - log_determinant
        - (_DEGREES + k) / 2 * np.log1p(np.einsum("...i,...i->...", standard, standard) / _DEGREES)
    )


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def marginal_log_likelihood(
    model: Model, points: np.ndarray, at: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Over (draw, row), at the parameters `at`. The posterior `points` shape the proposal.

    Most proposals come from a t distribution around the posterior's regression of a row's latent
    values on the parameters. The rest come from one around the prior, as a safeguard.
    """
    latent = model.latent
    assert latent is not None
    free, z = model.split(points)
    middle, (rows, prey) = free.mean(axis=0), z.shape[1:]
    slopes = np.linalg.lstsq(free - middle, (z - z.mean(axis=0)).reshape(len(z), -1))[0]

    def expected(free: np.ndarray) -> np.ndarray:
        return z.mean(axis=0) + ((free - middle) @ slopes).reshape(-1, rows, prey)

    residual = z - expected(free)
    root = np.linalg.cholesky(
        np.einsum("dri,drj->rij", residual, residual) / len(z) + 1e-9 * np.eye(prey)
    )
    inverse, log_determinant = (
        np.linalg.inv(root),
        np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1),
    )
    constant = np.sum(latent.constant * np.ones((rows, prey)), axis=1)
    wide, parts = _FROM_PRIOR / _PROPOSALS, []
    chunk = max(1, _VALUES_AT_ONCE // (_PROPOSALS * len(model.diet.row) * prey))
    for first in range(0, len(at), chunk):
        some = at[first : first + chunk]
        t = random.standard_normal((_PROPOSALS, rows, prey))
        t /= np.sqrt(random.chisquare(_DEGREES, (_PROPOSALS, rows, 1)) / _DEGREES)
        centre = expected(some)[:, None]
        proposed = centre + np.einsum("rij,krj->kri", root, t)
        proposed[:, :_FROM_PRIOR] = t[:_FROM_PRIOR]
        own = np.tile(_log_t(t, log_determinant), (len(some), 1, 1))
        standard = np.einsum("rij,dkrj->dkri", inverse, t[:_FROM_PRIOR] - centre, optimize=True)
        own[:, :_FROM_PRIOR] = _log_t(standard, log_determinant)
        log_q = np.logaddexp(np.log(1 - wide) + own, np.log(wide) + _log_t(proposed, 0))
        by_sample = model.pointwise(some[:, None], latent.log_n(proposed))
        log_p = (
            model.to_rows(by_sample.T).T
            + latent.log_density(proposed)[0] @ np.ones(prey)
            + constant
        )
        parts.append(
            special.logsumexp(np.nan_to_num(log_p - log_q, nan=-np.inf), axis=1)
            - np.log(_PROPOSALS)
        )
    return np.concatenate(parts)
