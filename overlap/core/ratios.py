"""Estimates with 95% limits, and tests of whether a ratio differs from one."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from overlap.core.summaries import limits

FEWEST_DRAWS = 20  # with fewer draws, no claim is made from an interval
Z = 1.959964  # the normal quantile of a 95% limit
FALSE_DISCOVERY_RATE = 0.05


class Interval(NamedTuple):
    """An estimate and its 95% limits: numbers, or arrays of one shape."""

    estimate: Any
    lower: Any
    upper: Any

    @classmethod
    def exactly(cls, number: float) -> "Interval":
        """Return a number that has no limits."""
        return cls(number, np.nan, np.nan)

    def at(self, *index: Any) -> "Interval":
        return Interval(*(values[index] for values in self))

    @property
    def side(self) -> Any:
        """For a ratio: 1 if it is clearly above one, -1 if clearly below, and otherwise 0."""
        above = (self.lower > 1) & (self.estimate > 1)
        below = (self.upper < 1) & (self.estimate < 1)
        return np.asarray(above, int) - below

    @property
    def p(self) -> Any:
        """For a ratio: the two-sided p-value against one, under 0.05 just where `side` is not 0.

        A few hundred draws cannot count smaller tails, so the log ratio is taken as normal, with
        the SD that its limit on the side of one implies.
        """
        near = np.where(self.estimate > 1, self.lower, self.upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = abs(np.log(self.estimate))
            sd = np.maximum(abs(np.log(self.estimate / near)) / Z, 1e-12)
            return 2 * special.ndtr(-distance / sd)


def interval_of(ratios: np.ndarray) -> Interval:
    """Return the median and 95% limits of ratios over the last axis, ignoring NaN.

    A ratio within single precision's rounding of one is one, so that rounding cannot pass for a
    change that every draw agrees on.
    """
    ratios = np.where(abs(ratios - 1) < 1e-5, 1, ratios)
    ratios.sort(axis=-1)  # which makes the quantiles quick
    return Interval(median_of(ratios), *np.where(ratios.shape[-1] > 1, limits(ratios), np.nan))


def median_of(draws: np.ndarray) -> Any:
    """Return the median over the last axis, ignoring NaN. `np.nanmedian` is slow even with none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return (np.nanmedian if np.isnan(draws).any() else np.median)(draws, axis=-1)


def enough_draws(draws: np.ndarray) -> np.ndarray:
    """Return whether there are enough draws along the last axis, less any NaN, to make a claim."""
    return (~np.isnan(draws)).sum(axis=-1) >= FEWEST_DRAWS


def q_values(p: Any) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values, over the first axis. NaN is no test.

    >>> q_values([0.01, 0.04, np.nan]).round(2).tolist()
    [0.02, 0.04, nan]
    """

    def adjusted(family: np.ndarray) -> np.ndarray:
        result, tested = family.copy(), ~np.isnan(family)
        result[tested] = stats.false_discovery_control(family[tested]) if tested.any() else []
        return result

    return np.apply_along_axis(adjusted, 0, np.asarray(p, float))
