"""Stored draws by place, prey and period, and ratios between periods with their intervals.

A ratio is taken within each draw, so error that the two periods share cancels from its interval.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from overlap.core.summaries import limits
from overlap.report.results import Results
from overlap.report.words import rounded

FEWEST_DRAWS = 20  # with fewer draws, the report makes no claim from an interval


class Interval(NamedTuple):
    """An estimate and its 95% limits: numbers, or arrays of one shape."""

    estimate: Any
    lower: Any
    upper: Any

    def at(self, *index: Any) -> "Interval":
        return Interval(*(values[index] for values in self))

    @property
    def side(self) -> Any:
        """For a ratio: 1 if it is clearly above one, -1 if clearly below, and otherwise 0."""
        above = (self.lower > 1) & (self.estimate > 1)
        below = (self.upper < 1) & (self.estimate < 1)
        return np.asarray(above, int) - below

    def _digits(self, digits: int) -> int:
        """Return enough significant digits, up to 5, that neither limit is rounded to 1."""
        while digits < 5 and any(x != 1 and rounded(x, digits) == "1" for x in self[1:]):
            digits += 1
        return digits

    def value(self, digits: int = 3) -> str:
        return rounded(self.estimate, self._digits(digits))

    def limits(self, digits: int = 3) -> str:
        """Format the limits in brackets, or return "" if there are none.

        >>> Interval(1.021, 1.011, 1.04).text(2)
        '1.02 (1.01 to 1.04)'
        """
        if np.isnan(self.lower):
            return ""
        lower, upper = (rounded(limit, self._digits(digits)) for limit in self[1:])
        return f"({lower} to {upper})"

    def text(self, digits: int = 3) -> str:
        return f"{self.value(digits)} {self.limits(digits)}".strip()


def interval(estimate: np.ndarray, draws: np.ndarray) -> Interval:
    """Return `estimate` with the 95% limits of `draws` along the last axis, ignoring NaN."""
    return Interval(estimate, *limits(draws))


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
    def read(cls, results: Results, file: str, **chosen: Any) -> "Series":
        """Read a file of availability. `chosen` selects positions along its dimensions."""
        with xr.open_dataset(results.folder / file) as stored:
            data = stored.isel(chosen, missing_dims="ignore")
            within = "season" if "season" in data.dims else "quarter"
            dims = [data["estimate"].dims[0], "prey", "year", within]

            def over(array: xr.DataArray, *order: Any) -> np.ndarray:
                lacking = [dim for dim in order if dim not in array.dims]
                return array.variable.set_dims([*lacking, *array.dims]).transpose(*order).to_numpy()

            estimate = over(data["estimate"], *dims)
            draws = np.empty((*estimate.shape, 0), np.float32)
            if data.sizes.get("draw"):
                draws = over(data["availability"], *dims, "draw")
            surveyed = over(data.get("surveyed", xr.DataArray(True)), *dims[1:]).astype(bool)
            labels = {str(dim): data[dim].to_numpy().tolist() for dim in dims if dim in data.dims}
        places, prey = (list(map(str, labels.pop(str(dim)))) for dim in dims[:2])
        return cls(
            places, prey, labels, estimate, draws, np.broadcast_to(surveyed, estimate.shape[1:])
        )

    def period(self, year: int, season: int) -> dict[str, Any]:
        return {
            name: labels[year if name == "year" else season] for name, labels in self.axes.items()
        }

    def position(self, period: dict[str, Any]) -> tuple[int, int]:
        """Return the indices of a period's year and season."""
        index = {name == "year": labels.index(period[name]) for name, labels in self.axes.items()}
        return index.get(True, 0), index.get(False, 0)

    def mean(self, weights: np.ndarray) -> "Series":
        """Return the weighted mean over the places that have a value in each period."""
        share = np.where(np.isnan(self.estimate), 0, weights.reshape(-1, 1, 1, 1))
        with np.errstate(invalid="ignore"):
            share = share / share.sum(axis=0)
        estimate = (share * np.nan_to_num(self.estimate)).sum(axis=0, keepdims=True)
        counted = np.where(share[..., None] > 0, self.draws, 0)
        draws = np.einsum("apys,apysd->pysd", share, counted)[None]
        return replace(self, places=["all"], estimate=estimate, draws=draws)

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
