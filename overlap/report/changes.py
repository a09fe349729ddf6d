"""Stored draws by place, prey and period, and ratios between periods with their intervals.

A ratio is taken within each draw, so error that the two periods share cancels from its interval.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from overlap.core.ratios import FALSE_DISCOVERY_RATE, Interval, q_values
from overlap.core.summaries import limits
from overlap.indices.trends import season_dim

CLEAR_DOTS = "clear, at a false discovery rate of 5%"


def interval(estimate: np.ndarray, draws: np.ndarray) -> Interval:
    """Return `estimate` with the 95% limits of `draws` along the last axis, ignoring NaN."""
    return Interval(estimate, *limits(draws))


def discoveries(ratios: Interval) -> np.ndarray:
    """Return which places, along the first axis, clearly differ from one on their map."""
    return (q_values(ratios.p) <= FALSE_DISCOVERY_RATE) & (ratios.side != 0)


@dataclass(frozen=True, eq=False)
class Series:
    """Estimates and draws of availability or mean density, read from a run's files.

    `estimate` has shape (place, prey, year, season), and `draws` has a further axis of draws.
    `axes` has the labels of whichever of year, quarter and season the results have.
    """

    places: list[str]
    prey: list[str]
    axes: dict[str, list[Any]]
    estimate: np.ndarray
    draws: np.ndarray
    surveyed: np.ndarray  # shape (prey, year, season)

    @classmethod
    def of(cls, data: xr.Dataset) -> "Series":
        """Lay out a Dataset of availability, adding any axis of time that it lacks."""
        dims = [data["estimate"].dims[0], "prey", "year", season_dim(data) or "quarter"]

        def over(array: xr.DataArray, *order: Any) -> np.ndarray:
            lacking = [dim for dim in order if dim not in array.dims]
            return array.variable.set_dims([*lacking, *array.dims]).transpose(*order).to_numpy()

        estimate = over(data["estimate"], *dims)
        draws = np.empty((*estimate.shape, 0), np.float32)
        if data.sizes.get("draw"):
            draws = over(data["availability"], *dims, "draw")
        surveyed = over(data.get("surveyed", xr.DataArray(True)), *dims[1:]).astype(bool)
        surveyed = np.broadcast_to(surveyed, estimate.shape[1:])
        labels = {str(dim): data[dim].to_numpy().tolist() for dim in dims if dim in data.dims}
        places, prey = (list(map(str, labels.pop(str(dim)))) for dim in dims[:2])
        return cls(places, prey, labels, estimate, draws, surveyed)

    def period(self, year: int, season: int) -> dict[str, Any]:
        return {
            name: labels[year if name == "year" else season] for name, labels in self.axes.items()
        }

    def position(self, period: dict[str, Any]) -> tuple[int, int]:
        """Return the indices of a period's year and season."""
        index = {name == "year": labels.index(period[name]) for name, labels in self.axes.items()}
        return index.get(True, 0), index.get(False, 0)

    def values(self) -> Interval:
        return interval(self.estimate, self.draws)

    def variation(self) -> np.ndarray:
        """Return the coefficient of variation of the draws."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return np.nanstd(self.draws, axis=-1, ddof=1) / np.nanmean(self.draws, axis=-1)

    def first_years(self) -> np.ndarray:
        """Return the index of the first surveyed year, with shape (prey, season)."""
        return self.surveyed.argmax(axis=1)

    def anomaly(self) -> Interval:
        """Return the ratio to the mean of the surveyed years, in the same place and season."""
        return self._ratio_to(self.surveyed)

    def change(self) -> Interval:
        """Return the ratio to the first surveyed year, in the same place and season."""
        years = np.arange(self.surveyed.shape[1])[:, None]
        return self._ratio_to(self.surveyed & (years == self.first_years()[:, None]))

    def _ratio_to(self, base: np.ndarray) -> Interval:
        """Return the ratio to the mean of the years where `base` (prey, year, season) is true."""

        def ratio(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
            total = np.where(marked, values, 0).sum(axis=2, keepdims=True)
            with np.errstate(invalid="ignore", divide="ignore"):
                mean = total / marked.sum(axis=1, keepdims=True, dtype=values.dtype)
                return np.where(mean > 0, values / mean, np.nan)

        return interval(ratio(self.estimate, base), ratio(self.draws, base[..., None]))
