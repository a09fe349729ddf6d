"""The likelihood of each row, with its scatter and latent availability integrated out.

Leave-one-out and DIC are not valid conditional on those unknowns, since each is fitted to only a
few samples. So each row's unknowns are integrated out by importance sampling, conditional on all
other rows.
"""

import numpy as np
from scipy import special, stats

from overlap.inference.autodiff import Array, compiled, jax, jnp
from overlap.response.latent import by_row
from overlap.response.model import Model

_PROPOSALS, _FROM_PRIOR, _DEGREES = 40, 6, 9


class RowIntegral:
    """An importance sampler over w, a row's standardised scatter followed by any latent error.

    The row's latent x is `Latent.expected` plus `Latent.row_cholesky` times the latent part of w.
    Most proposals come from a t distribution centred one Newton step from the posterior draw's w.
    The rest come from a t distribution around the prior, as a safeguard.
    """

    def __init__(
        self, model: Model, points: np.ndarray, log_n: np.ndarray, random: np.random.Generator
    ) -> None:
        """`points` has shape (draw, unknown), and the matching `log_n` (draw, row, prey)."""
        self._model, self._points, self._random = model, points, random
        self._scatter, self._expected = model.row_scatter, log_n
        w = points[:, self._scatter]
        if latent := model.latent:
            x = model.errors(points)
            expected = latent.expected(x)
            self._expected = latent.log_n(expected)
            w = np.dstack([w, by_row(np.linalg.inv(latent.row_cholesky), x - expected)])
        gradient = compiled(jax.grad(lambda *arguments: self._log_joint(*arguments).sum()))
        each = zip(w, self._points, self._expected, strict=True)
        slopes = np.array([gradient(*arguments) for arguments in each])
        # Over a posterior, the gradient's covariance is the mean curvature.
        curvature = np.einsum("dri,drj->rij", slopes, slopes) / len(w)
        values, vectors = np.linalg.eigh(curvature)
        self._root = vectors / np.sqrt(np.maximum(values, 0.5))[:, None]
        self._centres = w + by_row(self._root @ self._root.transpose(0, 2, 1), slopes)
        self._at_proposals = compiled(jax.vmap(self._log_joint, (0, None, None)), one_kernel=False)

    def _log_joint(self, w: Array, point: Array, expected: Array) -> Array:
        """Return, for each row, the joint log density of its samples and its w."""
        model, (scatter, errors) = self._model, jnp.split(w, [self._scatter.shape[1]], axis=1)
        log_prior = -(scatter**2 + np.log(2 * np.pi)).sum(axis=-1) / 2
        if latent := model.latent:
            expected += latent.scale * (latent.row_cholesky * errors[:, None]).sum(axis=-1)
            log_prior += latent.log_density(errors).sum(axis=-1)
        by_sample = model.pointwise(point.at[self._scatter].set(scatter), expected)
        return log_prior.at[model.diet.row].add(by_sample)

    @np.errstate(invalid="ignore")
    def _integrals(
        self, points: np.ndarray, expected: np.ndarray, centres: np.ndarray
    ) -> np.ndarray:
        rows, width = self._root.shape[:2]
        standard = stats.multivariate_t(np.zeros(width), df=_DEGREES)
        peak = standard.logpdf(np.zeros(width))

        def log_t(t: np.ndarray) -> np.ndarray:
            return peak - (_DEGREES + width) / 2 * np.log1p((t**2).sum(axis=-1) / _DEGREES)

        inverse, log_volume = np.linalg.inv(self._root), np.linalg.slogdet(self._root)[1]
        wide, logs = _FROM_PRIOR / _PROPOSALS, []
        for point, mean, centre in zip(points, expected, centres, strict=True):
            t = self._random.standard_normal((_PROPOSALS, rows, width))
            t /= np.sqrt(self._random.chisquare(_DEGREES, (_PROPOSALS, rows, 1)) / _DEGREES)
            w = np.concatenate([t[:_FROM_PRIOR], centre + by_row(self._root, t[_FROM_PRIOR:])])
            t[:_FROM_PRIOR] = by_row(inverse, w[:_FROM_PRIOR] - centre)
            log_q = np.logaddexp(np.log(1 - wide) + log_t(t) - log_volume, np.log(wide) + log_t(w))
            log_weights = np.nan_to_num(self._at_proposals(w, point, mean) - log_q, nan=-np.inf)
            logs.append(np.logaddexp.reduce(log_weights) - np.log(_PROPOSALS))
        return np.array(logs)

    def pointwise(self) -> np.ndarray:
        """Return the log marginal likelihood, shape (draw, row)."""
        return self._integrals(self._points, self._expected, self._centres)

    def at_mean(self) -> float:
        """Return the total log marginal likelihood at the posterior mean, for the DIC."""
        parts = (self._points, self._expected, self._centres)
        repeats = self._integrals(*(np.stack([part.mean(axis=0)] * 50) for part in parts))
        return (special.logsumexp(repeats, axis=0) - np.log(50)).sum()
