"""The correlation of availability's errors over all rows and prey together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

_FOLDS = 5
_LEAST_OWN = 1e-4  # so that the matrix has an inverse


@dataclass(frozen=True)
class Correlation:
    """The matrix `vectors` diag(`values`) `vectors`' + `own` I."""

    vectors: np.ndarray
    values: np.ndarray
    own: float

    @classmethod
    def none(cls, size: int) -> "Correlation":
        return cls(np.zeros((size, 0)), np.zeros(0), 1.0)

    @classmethod
    def of(cls, scores: np.ndarray) -> "Correlation":
        """From standardised draws over (draw, cell).

        Few draws overstate their largest components and miss the smallest, which a fit would then
        take as known. So each component gets the variance that held-out draws have along it, and
        what they have across all components is independent.
        """
        folds, varying = np.arange(len(scores)) % _FOLDS, scores[:, scores.any(axis=0)]
        if not (size := varying.shape[1]):
            return cls.none(scores.shape[1])
        rank = min(size - 1, (folds != 0).sum() - 1)
        squares = sum(_squares(varying[folds != k], varying[folds == k], rank) for k in set(folds))
        directions = np.r_[np.ones(rank), size - rank]
        variances = size * squares / np.sum(squares) / directions
        ordered = optimize.isotonic_regression(variances, weights=directions, increasing=False).x
        own = max(float(ordered[-1]), _LEAST_OWN)
        shared = ordered[ordered > 1.01 * own] - own
        return cls(_components(scores)[:, : len(shared)], shared, own)

    def _excess(self, exponent: float) -> np.ndarray:
        return (self.values + self.own) ** exponent - self.own**exponent

    def power_times(self, exponent: float, x: Any) -> Any:
        """A power of the matrix, times values over (..., cell)."""
        if not self.values.size:
            return self.own**exponent * x
        along = (x @ self.vectors) * self._excess(exponent)
        return self.own**exponent * x + along @ self.vectors.T

    def power_blocks(self, exponent: float, width: int) -> np.ndarray:
        """The diagonal blocks of a power of the matrix, over (block, width, width)."""
        vectors = self.vectors.reshape(len(self.vectors) // width, width, len(self.values))
        shared = (vectors * self._excess(exponent)) @ vectors.transpose(0, 2, 1)
        return shared + self.own**exponent * np.eye(width)


def _components(draws: np.ndarray) -> np.ndarray:
    """Over (cell, component), the largest first."""
    return np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[2].T


def _squares(seen: np.ndarray, held_out: np.ndarray, rank: int) -> np.ndarray:
    """The held-out sum of squares along each of the first components, and then all the rest."""
    moved = held_out - seen.mean(axis=0)
    along = ((moved @ _components(seen)[:, :rank]) ** 2).sum(axis=0)
    return np.r_[along, (moved**2).sum() - along.sum()]
