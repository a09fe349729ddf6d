"""Accumulate the mean and SD over draws without keeping the draws in memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class DrawMoments:
    """The count, sum and sum of squared deviations from the mean, over some draws.

    `total` and `squares` have shape (period, value).
    """

    count: np.ndarray  # shape (period, 1)
    total: np.ndarray
    squares: np.ndarray

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def merged(self, other: Self) -> "DrawMoments":
        """Combine with the statistics of another set of draws."""
        count = self.count + other.count
        both = self.count * other.count
        difference = self.total * other.count - other.total * self.count
        between = np.square(difference, out=difference)
        between /= np.maximum(both * count, 1)
        return DrawMoments(count, self.total + other.total, self.squares + other.squares + between)

    @np.errstate(invalid="ignore", divide="ignore")
    def mean(self) -> np.ndarray:
        return self.total / self.count

    @np.errstate(invalid="ignore", divide="ignore")
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.count > 1, self.count - 1, np.nan))


class MomentAccumulator:
    """Accumulates a few draws into a `DrawMoments`.

    Sums are in single precision, which is safe because they are of deviations from the first draw.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._count = np.zeros((shape[0], 1))
        self._first, self._sum, self._squares, self._scratch = np.zeros((4, *shape), np.float32)

    @np.errstate(invalid="ignore", over="ignore", under="ignore")
    def add(self, values: np.ndarray, good: np.ndarray) -> None:
        """Add one draw of shape (period, value), skipping the periods where `good` is false."""
        if (new := good & (self._count[:, 0] == 0)).any():
            self._first[new] = values[new]
        self._count[good] += 1
        departure = np.subtract(values, self._first, out=self._scratch)
        departure[~good] = 0
        self._sum += departure
        self._squares += np.square(departure, out=departure)

    @np.errstate(invalid="ignore", over="ignore")
    def moments(self) -> DrawMoments:
        departures = self._sum.astype(float)
        squares = self._squares - departures**2 / np.maximum(self._count, 1)
        return DrawMoments(
            self._count, self._first * self._count + departures, np.maximum(squares, 0)
        )
