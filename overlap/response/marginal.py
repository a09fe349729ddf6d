"""The likelihood with latent availability integrated out.

Leave-one-out and DIC are not valid on the likelihood given the latent values, since each of those
is fitted to its own few samples. So each row's are integrated out, given those of all other rows,
by importance sampling.
"""

import numpy as np
from scipy import special, stats

from overlap.inference.autodiff import Array, compiled, jax
from overlap.response.latent import by_row
from overlap.response.model import Model

_PROPOSALS, _FROM_PRIOR, _DEGREES = 40, 6, 9


class RowIntegral:
    """A row's x is its expected value plus a root times w, and the integral is over w.

    Most proposals come from a t distribution one Newton step from the posterior's own w. The rest
    come from one around the prior, as a safeguard.
    """

    def __init__(self, model: Model, points: np.ndarray, random: np.random.Generator) -> None:
        assert model.latent is not None
        self._model, self._latent, self._random = model, model.latent, random
        self._points = points.reshape(-1, model.size)
        x = self._latent.errors(self._points[:, model.first_latent :])
        self._expected = self._latent.expected(x)
        w = by_row(np.linalg.inv(self._latent.row_root), x - self._expected)
        gradient = compiled(jax.grad(lambda *arguments: self._log_joint(*arguments).sum()))
        each = zip(w, self._points, self._expected, strict=True)
        slopes = np.array([gradient(*arguments) for arguments in each])
        # Over a posterior, the gradient's covariance is the mean curvature.
        curvature = np.einsum("dri,drj->rij", slopes, slopes) / len(w)
        values, vectors = np.linalg.eigh(curvature)
        self._root = vectors / np.sqrt(np.maximum(values, 0.5))[:, None]
        self._centres = w + by_row(self._root @ self._root.transpose(0, 2, 1), slopes)
        self._at_proposals = compiled(jax.vmap(self._log_joint, (0, None, None)))

    def _log_joint(self, w: Array, point: Array, expected: Array) -> Array:
        """Of each row's samples and its w."""
        latent, row = self._latent, self._model.diet.row
        by_sample = self._model.pointwise(
            point, latent.log_n(expected + by_row(latent.row_root, w))
        )
        return latent.log_density(w).sum(axis=-1).at[row].add(by_sample)

    @np.errstate(invalid="ignore")
    def _integrals(
        self, points: np.ndarray, expected: np.ndarray, centres: np.ndarray
    ) -> np.ndarray:
        rows, prey = self._root.shape[:2]
        standard = stats.multivariate_t(np.zeros(prey), df=_DEGREES)
        peak = standard.logpdf(np.zeros(prey))

        def log_t(t: np.ndarray) -> np.ndarray:
            return peak - (_DEGREES + prey) / 2 * np.log1p((t**2).sum(axis=-1) / _DEGREES)

        inverse, log_volume = np.linalg.inv(self._root), np.linalg.slogdet(self._root)[1]
        wide, found = _FROM_PRIOR / _PROPOSALS, []
        for point, mean, centre in zip(points, expected, centres, strict=True):
            t = self._random.standard_normal((_PROPOSALS, rows, prey))
            t /= np.sqrt(self._random.chisquare(_DEGREES, (_PROPOSALS, rows, 1)) / _DEGREES)
            w = np.concatenate([t[:_FROM_PRIOR], centre + by_row(self._root, t[_FROM_PRIOR:])])
            t[:_FROM_PRIOR] = by_row(inverse, w[:_FROM_PRIOR] - centre)
            log_q = np.logaddexp(np.log(1 - wide) + log_t(t) - log_volume, np.log(wide) + log_t(w))
            log_weights = np.nan_to_num(self._at_proposals(w, point, mean) - log_q, nan=-np.inf)
            found.append(np.logaddexp.reduce(log_weights) - np.log(_PROPOSALS))
        return np.array(found)

    def pointwise(self) -> np.ndarray:
        """Over (draw, row)."""
        return self._integrals(self._points, self._expected, self._centres)

    def at_mean(self) -> float:
        """The total at the posterior's mean."""
        parts = (self._points, self._expected, self._centres)
        repeats = self._integrals(*(np.stack([part.mean(axis=0)] * 50) for part in parts))
        return (special.logsumexp(repeats, axis=0) - np.log(50)).sum()
