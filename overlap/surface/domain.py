"""The survey domain: the hauls and covariates on a grid, and the cells that the hauls support."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.polygons import convex_hull, distinct_points
from overlap.core.errors import InputError
from overlap.core.periods import Seasons, period_numbers, period_texts
from overlap.surface.model import RATE

PERIOD = "period number"  # the column of a sample that numbers its periods


@dataclass(frozen=True, eq=False)
class SurveyDomain:
    """A survey on a grid.

    `records` are the hauls, with x, y and covariates. `layers` holds each mapped variable's value
    in every cell. A layer that varies in time has shape (period, cell), and `moving` holds its
    table of periods. `area` is a mask of the cells in the user's area, if there is one, and
    `own_cells` is as in `PredictionDomain`.
    """

    grid: Grid
    records: pd.DataFrame
    layers: dict[str, np.ndarray]
    seasons: Seasons = field(default_factory=dict)
    moving: dict[str, pd.DataFrame] = field(default_factory=dict)
    area: np.ndarray | None = None
    own_cells: pd.DataFrame | None = None

    @property
    def time(self) -> list[str]:
        """The columns that give a record's period."""
        names = ("year", "season" if self.seasons else "quarter")
        return [name for name in names if name in self.records]

    def levels(self, name: str) -> list[Any]:
        """Return the years, quarters or seasons that have records, in order."""
        seen = self.records[name].unique().tolist()
        return [s for s in self.seasons if s in seen] if name == "season" else sorted(seen)

    def sample(self, prey: str, rows: np.ndarray, names: Collection[str]) -> pd.DataFrame:
        """Return the table that a model of `prey` is fitted to, with `RATE` and `PERIOD` added."""
        wanted = dict.fromkeys([*names, "x", "y", "effort", *self.time])
        part = self.records[[name for name in wanted if name in self.records]].iloc[rows]
        period = part.groupby(self.time).ngroup() if self.time else 0
        return part.assign(**{RATE: self.records[prey].to_numpy()[rows], PERIOD: period})

    def layer_rows(self, name: str, periods: pd.DataFrame) -> np.ndarray:
        """Return the row of the time-varying layer `name` for each of `periods`."""
        rows = period_numbers(self.moving[name], periods)
        if (rows < 0).any():
            lacking = period_texts(periods.loc[rows < 0, list(self.moving[name])])
            raise InputError(
                f"The covariate '{name}' lacks some or all of {lacking}, which cannot be predicted "
                "without it. Extend its file, or set years and quarters to leave those out."
            )
        return rows

    def places(
        self, names: Collection[str], cells: np.ndarray, periods: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        """Return x, y and the named layers at `cells`; shape (period, cell) if time-varying."""
        result = {}
        for name in ("x", "y", *(name for name in names if name in self.layers)):
            values = self.layers[name][..., cells]
            result[name] = values[self.layer_rows(name, periods)] if name in self.moving else values
        return result

    def support(self, rows: np.ndarray, within_km: float) -> tuple[np.ndarray, np.ndarray]:
        points = self.records[["x", "y"]].to_numpy()[rows]
        return near_hauls(self.grid, points, self.area, within_km)


def near_hauls(
    grid: Grid, km: np.ndarray, area: np.ndarray | None, within_km: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the supported cells, and each cell's distance in km to the nearest haul.

    `km` holds the hauls' x and y. A supported cell is within `within_km` of a haul and inside
    `area`, which defaults to the sea within the hauls' convex hull. Cells outside it get a distance
    of 1e9.
    """
    points, inside = distinct_points(km * 1e3), area
    if inside is None:
        inside = grid.sea & shapely.intersects_xy(convex_hull(points), *grid.centres.T)
    distance = np.full(grid.size, 1e9)
    distance[inside] = KDTree(points).query(grid.centres[inside])[0] / 1e3
    return inside & (distance <= within_km), distance
