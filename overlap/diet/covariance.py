"""The correlation of availability's errors over all rows and prey together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_FOLDS = 5
_OWN_SHARES = np.geomspace(1e-4, 1, 41)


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

        A few hundred draws cannot span thousands of cells, and a fit would take the directions
        that they miss as known. So the share that best predicts held-out draws is independent.
        """
        folds = np.arange(len(scores)) % _FOLDS
        varying = scores[:, scores.any(axis=0)]
        loss = sum(_loss(varying[folds != k], varying[folds == k]) for k in set(folds))
        own = float(_OWN_SHARES[np.argmin(loss)])
        vectors, values = _components(scores)
        shared = (1 - own) * values
        kept = shared > own / 100
        return cls(vectors[:, kept], shared[kept], own)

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


def _components(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, singular, vectors = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
    return vectors.T, singular**2 / max(len(draws) - 1, 1)


def _loss(seen: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """The normal deviance of held-out draws at each share of independent error."""
    vectors, values = _components(seen)
    moved = held_out - seen.mean(axis=0)
    along = ((moved @ vectors) ** 2).mean(axis=0)
    across = (moved**2).sum(axis=1).mean() - along.sum()
    variances = np.outer(1 - _OWN_SHARES, values) + _OWN_SHARES[:, None]
    unspanned = len(vectors) - len(values)
    within = (np.log(variances) + along / variances).sum(axis=1)
    return within + unspanned * np.log(_OWN_SHARES) + across / _OWN_SHARES
