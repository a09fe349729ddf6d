"""Stored draws by place, prey and period, and ratios between periods with their intervals.

A ratio is taken within each draw, so what the two periods share cancels from its interval.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from overlap.report.results import Results
from overlap.report.words import rounded

FEWEST_DRAWS = 20  # whose interval may support a claim


class Interval(NamedTuple):
    """An estimate and its 95% limits: numbers, or arrays of one shape."""

    estimate: Any
    lower: Any
    upper: Any

    def at(self, *index: Any) -> "Interval":
        return Interval(*(values[index] for values in self))

    @property
    def side(self) -> Any:
        """Of a ratio: 1 if it is clearly above one, -1 if clearly below, and otherwise 0."""
        above = (self.lower > 1) & (self.estimate > 1)
        below = (self.upper < 1) & (self.estimate < 1)
        return np.asarray(above, int) - below

    def _enough(self, digits: int) -> int:
        """As many digits as tell the limits from one."""
        while digits < 5 and any(x != 1 and rounded(x, digits) == "1" for x in self[1:]):
            digits += 1
        return digits

    def value(self, digits: int = 3) -> str:
        return rounded(self.estimate, self._enough(digits))

    def limits(self, digits: int = 3) -> str:
        """As text in brackets.

        >>> Interval(1.021, 1.011, 1.04).text(2)
        '1.02 (1.01 to 1.04)'
        """
        if np.isnan(self.lower):
            return ""
        lower, upper = (rounded(limit, self._enough(digits)) for limit in self[1:])
        return f"({lower} to {upper})"

    def text(self, digits: int = 3) -> str:
        return f"{self.value(digits)} {self.limits(digits)}".strip()


def interval(estimate: np.ndarray, draws: np.ndarray) -> Interval:
    """Draws are on the last axis. Those that failed do not count."""
    limits = np.full((2, *np.shape(estimate)), np.nan)
    if draws.shape[-1]:
        lacking = np.isnan(draws)
        gappy = lacking.any(axis=-1) & ~lacking.all(axis=-1)
        with np.errstate(invalid="ignore"):
            limits[...] = np.quantile(draws, [0.025, 0.975], axis=-1)
            if gappy.any():  # which is slow, and so kept for these
                limits[:, gappy] = np.nanquantile(draws[gappy], [0.025, 0.975], axis=-1)
    return Interval(estimate, *limits)


@dataclass(frozen=True, eq=False)
class Series:
    """`estimate` is over (place, prey, year, season), and `draws` has the draws after those.

    `axes` has the labels of whichever of year, quarter and season the results have.
    """

    places: list[str]
    prey: list[str]
    axes: dict[str, list[Any]]
    estimate: np.ndarray
    draws: np.ndarray
    surveyed: np.ndarray  # over (prey, year, season)

    @classmethod
    def read(cls, results: Results, file: str, **chosen: Any) -> "Series":
        """From a file of availability, at some positions along its dimensions."""
        with xr.open_dataset(results.folder / file) as stored:
            found = stored.isel(chosen, missing_dims="ignore")
            place, within = (
                found["estimate"].dims[0],
                "season" if "season" in found.dims else "quarter",
            )
            dims = [place, "prey", "year", within]

            def over(array: xr.DataArray, *order: Any) -> np.ndarray:
                lacking = [dim for dim in order if dim not in array.dims]
                return array.variable.set_dims([*lacking, *array.dims]).transpose(*order).to_numpy()

            estimate = over(found["estimate"], *dims)
            draws = np.empty((*estimate.shape, 0), np.float32)
            if found.sizes.get("draw"):
                draws = over(found["availability"], *dims, "draw")
            surveyed = over(found.get("surveyed", xr.DataArray(True)), *dims[1:]).astype(bool)
            labels = {str(dim): found[dim].to_numpy().tolist() for dim in dims if dim in found.dims}
        places, prey = (list(map(str, labels.pop(str(dim)))) for dim in dims[:2])
        return cls(
            places, prey, labels, estimate, draws, np.broadcast_to(surveyed, estimate.shape[1:])
        )

    def period(self, year: int, season: int) -> dict[str, Any]:
        return {
            name: labels[year if name == "year" else season] for name, labels in self.axes.items()
        }

    def position(self, period: dict[str, Any]) -> tuple[int, int]:
        """The year and the season of a period, by their numbers."""
        found = {name == "year": labels.index(period[name]) for name, labels in self.axes.items()}
        return found.get(True, 0), found.get(False, 0)

    def mean(self, weights: np.ndarray) -> "Series":
        """Over the places that have a value in each period."""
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
        """The SD of the draws over their mean."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            return np.nanstd(self.draws, axis=-1, ddof=1) / np.nanmean(self.draws, axis=-1)

    def first_years(self) -> np.ndarray:
        """Over (prey, season): the number of the first year that was surveyed."""
        return self.surveyed.argmax(axis=1)

    def anomaly(self) -> Interval:
        """Over the mean of the surveyed years, in the same place and season."""
        return self._over(self.surveyed)

    def change(self) -> Interval:
        """Over the first surveyed year, in the same place and season."""
        years = np.arange(self.surveyed.shape[1])[:, None]
        return self._over(self.surveyed & (years == self.first_years()[:, None]))

    def _over(self, base: np.ndarray) -> Interval:
        def ratio(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
            total = np.where(marked, values, 0).sum(axis=2, keepdims=True)
            with np.errstate(invalid="ignore", divide="ignore"):
                mean = total / marked.sum(axis=1, keepdims=True, dtype=values.dtype)
                return np.where(mean > 0, values / mean, np.nan)

        return interval(ratio(self.estimate, base), ratio(self.draws, base[..., None]))
