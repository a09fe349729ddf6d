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

# Strata are cut into four while the median haul's stratum has more hauls than this, but are never
# cut to less than a cell's height.
_MOST_HAULS_IN_A_STRATUM = 4
_RECTANGLE_KM = 55.6  # from south to north
# A map with more values (periods times cells) is summed over a sample of `FEWEST_CELLS` or more.
_MOST_VALUES, FEWEST_CELLS = 1_000_000, 2000


@dataclass(frozen=True, eq=False)
class Strata:
    """A surface's hauls and cells, grouped by period and by ICES rectangle or part of one.

    `sample` has a row for each haul, and `of_hauls` has its stratum number. That is -1 if the
    stratum has no cells, or the haul lies outside the user's area. Such a haul stands for
    `nominal_km2`: the whole stratum's area, land included, divided by its number of hauls.

    `places` has the model's variables at the cells in `periods`. `of_cells`, of shape (period,
    cell), has their stratum numbers, or -1 where a stratum has no hauls. `in_range`, of the same
    shape, marks where every mapped covariate is within the range of the hauls. `area_km2` is each
    cell's area, scaled up if the cells are a sample of the surface's.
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
        """Return these strata with an even sample of about `most` cells. Areas are not rescaled."""
        kept = _spread_over(len(self.area_km2), most)
        return replace(
            self,
            places={name: values[..., kept] for name, values in self.places.items()},
            of_cells=self.of_cells[:, kept],
            in_range=self.in_range[:, kept],
            area_km2=self.area_km2[kept],
        )

    def seasons_of(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's quarter or season, or zeros if the model does not vary by either."""
        return table[self.season].to_numpy() if self.season else np.zeros(len(table))

    def shares(self, density: np.ndarray) -> np.ndarray:
        """Return, for each haul, its stratum's total divided by the stratum's number of hauls.

        The total is the sum of `density`, of shape (period, cell), times area. A haul with no
        stratum gets 0.
        """
        inside, size = self.of_cells >= 0, self.of_hauls.max() + 2
        amounts = np.nan_to_num(density * self.area_km2)
        totals = np.bincount(self.of_cells[inside] + 1, amounts[inside], size)
        return totals[self.of_hauls + 1] / np.bincount(self.of_hauls + 1)[self.of_hauls + 1]


def _spread_over(count: int, most: int) -> np.ndarray:
    """Return the indices of about `most` of `count` cells, spread evenly.

    They follow a golden-ratio sequence, since taking every nth cell would form stripes on the map.
    """
    return np.flatnonzero(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 < most / count)
