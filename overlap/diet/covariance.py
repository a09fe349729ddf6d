"""The correlation of availability's errors over all rows and prey together, as a factor model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

_FOLDS, _ROUNDS = 5, 3
_LEAST_OWN = 1e-4  # so that the matrix has an inverse


@dataclass(frozen=True)
class Correlation:
    """The matrix S (`vectors` diag(`values`) `vectors`' + `own` I) S, with S = diag(`scale`).

    Its diagonal is 1, so that each value keeps its own variance.
    """

    vectors: np.ndarray
    values: np.ndarray
    own: float
    scale: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Correlation":
        return cls(np.zeros((size, 0)), np.zeros(0), 1.0, np.ones(size))

    @classmethod
    def of(cls, scores: np.ndarray) -> "Correlation":
        """From standardised draws over (draw, cell).

        Cells differ in how much of their error is their own. As in factor analysis, each round
        divides a cell by the SD of that part, and finds the components that are left.
        """
        varying = scores.any(axis=0)
        if not varying.any():
            return cls.none(scores.shape[1])
        own_sd = np.ones(scores.shape[1])
        for _ in range(_ROUNDS):
            scaled = scores / own_sd
            vectors, values, own = _validated_components(scaled)
            in_sample = ((scaled @ vectors) ** 2).sum(axis=0) / (len(scores) - 1)
            shared = own_sd**2 * (vectors**2 @ (in_sample * values / (values + own)))
            own_sd = np.sqrt(np.maximum(1 - shared, _LEAST_OWN))
        return cls(vectors, values, own, (vectors**2 @ values + own) ** -0.5)

    def _power_times(self, exponent: float, x: Any) -> Any:
        """A power of the matrix between the two S, times values over (..., cell)."""
        if not self.values.size:
            return self.own**exponent * x
        along = (x @ self.vectors) * self._excess(exponent)
        return self.own**exponent * x + along @ self.vectors.T

    def _excess(self, exponent: float) -> np.ndarray:
        return (self.values + self.own) ** exponent - self.own**exponent

    def correlated(self, independent: Any) -> Any:
        """Standard normal values over (..., cell), given this correlation."""
        return self.scale * self._power_times(0.5, independent)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """The inverse of the matrix, times values over (..., cell)."""
        return self._power_times(-1, x / self.scale) / self.scale

    def inverse_blocks(self, width: int) -> np.ndarray:
        """The diagonal blocks of the inverse, over (block, width, width)."""
        vectors = self.vectors.reshape(len(self.vectors) // width, width, len(self.values))
        shared = (vectors * self._excess(-1)) @ vectors.transpose(0, 2, 1)
        scale = self.scale.reshape(-1, width)
        return (shared + np.eye(width) / self.own) / (scale[:, :, None] * scale[:, None])

    def factor_scores(self, x: np.ndarray) -> np.ndarray:
        """How far values over (..., cell) lie along each strong factor, in its own SDs."""
        scores = (x / self.scale) @ self.vectors / np.sqrt(self.values + self.own)
        return scores[..., self.values > self.own]

    @property
    def loadings(self) -> np.ndarray:
        """Over (cell, factor)."""
        return self.scale[:, None] * self.vectors * np.sqrt(self.values)

    @property
    def own_sd(self) -> np.ndarray:
        return self.scale * np.sqrt(self.own)


def _validated_components(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Principal components, their variances above the rest, and the variance of the rest.

    Few draws overstate their largest components and miss the smallest, which a fit would then
    take as known. So each component gets the variance that held-out draws have along it, and
    what they have across all components is independent.
    """
    folds, varying = np.arange(len(draws)) % _FOLDS, draws[:, draws.any(axis=0)]
    size, total = varying.shape[1], varying.var(axis=0, ddof=1).sum()
    rank = min(size - 1, (folds != 0).sum() - 1)
    squares = sum(_squares(varying[folds != k], varying[folds == k], rank) for k in set(folds))
    directions = np.r_[np.ones(rank), size - rank]
    variances = total * squares / np.sum(squares) / directions
    ordered = optimize.isotonic_regression(variances, weights=directions, increasing=False).x
    own = max(float(ordered[-1]), _LEAST_OWN)
    shared = ordered[ordered > 1.05 * own] - own
    return _components(draws)[:, : len(shared)], shared, own


def _components(draws: np.ndarray) -> np.ndarray:
    """Over (cell, component), the largest first."""
    return np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[2].T


def _squares(seen: np.ndarray, held_out: np.ndarray, rank: int) -> np.ndarray:
    """The held-out sum of squares along each of the first components, and then all the rest."""
    moved = held_out - seen.mean(axis=0)
    along = ((moved @ _components(seen)[:, :rank]) ** 2).sum(axis=0)
    return np.r_[along, (moved**2).sum() - along.sum()]
