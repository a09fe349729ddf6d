"""A factor model of the correlation of errors in availability.

A *cell* here is one (row, prey) entry of the availability table, not a grid cell.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

_FOLDS, _ROUNDS = 5, 3
_MIN_RESIDUAL = 1e-4  # a floor on the residual variance, so that the matrix has an inverse


@dataclass(frozen=True)
class Correlation:
    """The correlation matrix S (V diag(`values`) V' + `residual` I) S.

    V is `vectors`, `residual` is a variance, and S = diag(`scale`). S makes the diagonal 1, so
    that each cell keeps its variance.
    """

    vectors: np.ndarray
    values: np.ndarray
    residual: float
    scale: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Correlation":
        """Return the identity matrix, for independent errors."""
        return cls(np.zeros((size, 0)), np.zeros(0), 1.0, np.ones(size))

    @classmethod
    def of(cls, scores: np.ndarray) -> "Correlation":
        """Estimate the correlation from standardised draws of shape (draw, cell).

        Cells differ in how much of their error is independent of other cells. As in factor
        analysis, each round divides a cell by the SD of that part, and then finds the principal
        components.
        """
        varying = scores.any(axis=0)
        if not varying.any():
            return cls.none(scores.shape[1])
        own_sd = np.ones(scores.shape[1])
        for _ in range(_ROUNDS):
            scaled = scores / own_sd
            vectors, values, residual = _validated_components(scaled)
            in_sample = ((scaled @ vectors) ** 2).sum(axis=0) / (len(scores) - 1)
            shared = own_sd**2 * (vectors**2 @ (in_sample * values / (values + residual)))
            own_sd = np.sqrt(np.maximum(1 - shared, _MIN_RESIDUAL))
        return cls(vectors, values, residual, (vectors**2 @ values + residual) ** -0.5)

    def _power_times(self, exponent: float, x: Any) -> Any:
        """Multiply `x`, of shape (..., cell), by (V diag(values) V' + residual I)^exponent."""
        if not self.values.size:
            return self.residual**exponent * x
        along = (x @ self.vectors) * self._excess(exponent)
        return self.residual**exponent * x + along @ self.vectors.T

    def _excess(self, exponent: float) -> np.ndarray:
        return (self.values + self.residual) ** exponent - self.residual**exponent

    def correlated(self, independent: Any) -> Any:
        """Give this correlation to independent standard normal values of shape (..., cell)."""
        return self.scale * self._power_times(0.5, independent)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """Multiply `x`, of shape (..., cell), by the inverse of the correlation matrix."""
        return self._power_times(-1, x / self.scale) / self.scale

    def inverse_blocks(self, width: int) -> np.ndarray:
        """Return the diagonal blocks of the inverse matrix, shape (block, width, width)."""
        vectors = self.vectors.reshape(len(self.vectors) // width, width, len(self.values))
        shared = (vectors * self._excess(-1)) @ vectors.transpose(0, 2, 1)
        scale = self.scale.reshape(-1, width)
        return (shared + np.eye(width) / self.residual) / (scale[:, :, None] * scale[:, None])

    def factor_scores(self, x: np.ndarray) -> np.ndarray:
        """Return the standardised scores of `x`, of shape (..., cell), on the strong factors.

        A factor is strong if its variance exceeds the residual variance.
        """
        scores = (x / self.scale) @ self.vectors / np.sqrt(self.values + self.residual)
        return scores[..., self.values > self.residual]

    @property
    def loadings(self) -> np.ndarray:
        """The factor loadings, shape (cell, factor)."""
        return self.scale[:, None] * self.vectors * np.sqrt(self.values)

    @property
    def residual_sd(self) -> np.ndarray:
        """The SD of the independent part of each cell's standardised error."""
        return self.scale * np.sqrt(self.residual)


def _validated_components(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return principal components, their variances above the residual, and the residual variance.

    With few draws, the largest components are overstated and the smallest are missed, so a fit
    would treat those directions as known. Each component therefore gets the variance that held-out
    draws have along it. Held-out variance outside all components is taken as independent.
    """
    folds, varying = np.arange(len(draws)) % _FOLDS, draws[:, draws.any(axis=0)]
    size, total = varying.shape[1], varying.var(axis=0, ddof=1).sum()
    rank = min(size - 1, (folds != 0).sum() - 1)
    squares = sum(_held_out_ss(varying[folds != k], varying[folds == k], rank) for k in set(folds))
    directions = np.r_[np.ones(rank), size - rank]
    variances = total * squares / np.sum(squares) / directions
    ordered = optimize.isotonic_regression(variances, weights=directions, increasing=False).x
    residual = max(float(ordered[-1]), _MIN_RESIDUAL)
    shared = ordered[ordered > 1.05 * residual] - residual
    return _components(draws)[:, : len(shared)], shared, residual


def _components(draws: np.ndarray) -> np.ndarray:
    """Return the principal components, largest first, shape (cell, component)."""
    return np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[2].T


def _held_out_ss(training: np.ndarray, held_out: np.ndarray, rank: int) -> np.ndarray:
    """Return the held-out sums of squares along the first `rank` components, then the remainder."""
    centred = held_out - training.mean(axis=0)
    along = ((centred @ _components(training)[:, :rank]) ** 2).sum(axis=0)
    return np.r_[along, (centred**2).sum() - along.sum()]
