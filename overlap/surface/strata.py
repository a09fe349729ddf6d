"""Group a surface's hauls and cells into strata, so that their totals can be compared."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grids.ices import rectangle_numbers
from grids.projection import wrap_longitude
from overlap.core.periods import Axes, period_numbers
from overlap.gam.basis import Columns
from overlap.surface.domain import SurveyDomain
from overlap.surface.extrapolation import covariates_of
from overlap.surface.fitted_surface import FittedSurface

_MOST_HAULS_IN_A_STRATUM = 4  # for the median haul; with more, strata are quartered
_RECTANGLE_KM = 55.6  # from south to north
_MOST_VALUES, FEWEST_CELLS = 1_000_000, 2000  # of a larger map, only some cells are summed


@dataclass(frozen=True, eq=False)
class Strata:
    """A surface's hauls and cells, grouped by period and by ICES rectangle or part of one.

    `of_hauls` numbers the stratum of each row of `sample`. It is -1 for a haul with no cells to
    stand for, as beyond a user's area; `nominal_km2` is its share of a whole stratum. `of_cells`
    numbers the strata of `places` in `periods`, with shape (period, cell). `in_range`, of that
    shape too, marks where every mapped covariate is within the range of the hauls.
    """

    sample: pd.DataFrame
    of_hauls: np.ndarray
    nominal_km2: np.ndarray
    places: Columns
    periods: pd.DataFrame
    of_cells: np.ndarray
    in_range: np.ndarray
    area_km2: np.ndarray
    season: str | None  # the column, "quarter" or "season", by which the model varies in a year

    @classmethod
    def of(cls, domain: SurveyDomain, surface: FittedSurface, axes: Axes) -> "Strata":
        """Stratify a surface, in the periods that have hauls and maps of the covariates."""
        formula, grid = surface.model.formula, domain.grid
        hauls = domain.records.iloc[surface.rows]
        sample = domain.sample(surface.prey, surface.rows, formula.names)
        periods = hauls[list(axes)].drop_duplicates() if axes else pd.DataFrame(index=[0])
        for name in domain.moving.keys() & formula.names:
            periods = periods[period_numbers(domain.moving[name], periods) >= 0]
        most = max(_MOST_VALUES // len(periods), FEWEST_CELLS)
        cells = surface.cells[_spread_over(len(surface.cells), most)]
        places = domain.places(formula.names, cells, periods)
        period, count = period_numbers(periods, hauls), len(periods) + 1

        lon, lat = np.vstack([hauls[["lon", "lat"]], grid.lonlat[cells]]).T
        lon, parts = wrap_longitude(lon), 1
        while True:
            box, box_of_cells = np.split(rectangle_numbers(lon * parts, lat * parts), [len(hauls)])
            keys = box * count + period
            distinct, of_hauls, sizes = np.unique(keys, return_inverse=True, return_counts=True)
            crowded = np.median(sizes[of_hauls]) > _MOST_HAULS_IN_A_STRATUM
            if not crowded or _RECTANGLE_KM / (2 * parts) < grid.cell_km:
                break
            parts *= 2
        whole_km2 = 2 * (_RECTANGLE_KM / parts) ** 2 * np.cos(np.radians(lat[: len(hauls)]))
        nominal_km2 = whole_km2 / sizes[of_hauls]
        keys = box_of_cells * count + np.arange(len(periods))[:, None]
        of_cells = pd.Index(distinct).get_indexer(keys.ravel()).reshape(keys.shape)
        with_cells = np.isin(of_hauls, of_cells)
        if domain.area is not None:
            with_cells &= domain.area[grid.locate(hauls[["x", "y"]].to_numpy() * 1e3)]
        of_cells[~np.isin(of_cells, of_hauls[with_cells])], of_hauls[~with_cells] = -1, -1

        in_range = np.ones(of_cells.shape, dtype=bool)
        for name in covariates_of(formula, places):
            in_range &= (places[name] >= sample[name].min()) & (places[name] <= sample[name].max())
        area_km2 = grid.area_km2[cells] * len(surface.cells) / len(cells)
        season = next((name for name in axes if name != "year" and name in formula.names), None)
        of_map = places, periods, of_cells, in_range, area_km2
        return cls(sample, of_hauls, nominal_km2, *of_map, season)

    def thinned(self, most: int) -> "Strata":
        """Keep about `most` cells."""
        kept = _spread_over(len(self.area_km2), most)
        return replace(
            self,
            places={name: values[..., kept] for name, values in self.places.items()},
            of_cells=self.of_cells[:, kept],
            in_range=self.in_range[:, kept],
            area_km2=self.area_km2[kept],
        )

    def seasons_of(self, table: pd.DataFrame) -> np.ndarray:
        return table[self.season].to_numpy() if self.season else np.zeros(len(table))

    def shares(self, density: np.ndarray) -> np.ndarray:
        """Sum `density` times area in each stratum, and share that equally among its hauls."""
        inside, size = self.of_cells >= 0, self.of_hauls.max() + 2
        amounts = np.nan_to_num(density * self.area_km2)
        totals = np.bincount(self.of_cells[inside] + 1, amounts[inside], size)
        return totals[self.of_hauls + 1] / np.bincount(self.of_hauls + 1)[self.of_hauls + 1]


def _spread_over(count: int, most: int) -> np.ndarray:
    """Choose about `most` of `count` cells, evenly. Steps of the golden ratio form no stripes."""
    return np.flatnonzero(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 < most / count)
