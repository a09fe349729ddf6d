"""A survey laid on a grid: its records, its layers of covariates, and where it supports a model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from grids.grid import Grid
from overlap.core.errors import InputError, suggestion, warn
from overlap.core.periods import Seasons
from overlap.surface.covariates import attach, depth_from_hauls, position_layers
from overlap.surface.model import RATE
from overlap.surface.settings import Covariate, GridSettings
from overlap.survey.hauls import Hauls
from overlap.tables import plain

PERIOD = "period number"  # the column of a sample that tells its periods apart
_MOST_ON_LAND = 0.3


@dataclass(frozen=True, eq=False)
class Scene:
    """`records` are the hauls with x, y and covariates; `layers` hold a value for every cell."""

    grid: Grid
    records: pd.DataFrame
    layers: dict[str, np.ndarray]
    seasons: Seasons = field(default_factory=dict)

    @property
    def time(self) -> list[str]:
        """The columns that give a record's period."""
        names = ("year", "season" if self.seasons else "quarter")
        return [name for name in names if name in self.records]

    def levels(self, name: str) -> list[Any]:
        """The years, quarters or seasons that have records, in order."""
        seen = self.records[name].unique().tolist()
        return [s for s in self.seasons if s in seen] if name == "season" else sorted(seen)

    def sample(self, prey: str, rows: np.ndarray, names: Collection[str]) -> pd.DataFrame:
        """The part of the records that a model needs."""
        wanted = dict.fromkeys([*names, "x", "y", "effort", *self.time])
        part = self.records[[name for name in wanted if name in self.records]].iloc[rows]
        period = part.groupby(self.time).ngroup() if self.time else 0
        return part.assign(**{RATE: self.records[prey].to_numpy()[rows], PERIOD: period})

    def support(self, rows: np.ndarray, within_km: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each cell is at sea, in the rows' convex hull and near one; and how near."""
        points = np.unique(self.records[["x", "y"]].to_numpy()[rows] * 1e3, axis=0)
        hull = shapely.convex_hull(shapely.multipoints(points))
        inside = self.grid.sea & shapely.intersects_xy(hull, *self.grid.centres.T)
        distance = np.full(self.grid.size, 1e9)
        distance[inside] = KDTree(points).query(self.grid.centres[inside])[0] / 1e3
        return inside & (distance <= within_km), distance


def lay_out(
    hauls: Hauls,
    settings: GridSettings,
    covariates: Mapping[str, Covariate],
    factors: Collection[str],
) -> Scene:
    """Put hauls on a grid with their covariates. `factors` are not interpolated."""
    records = hauls.table.copy()
    taken = {*hauls.prey, "year", "quarter", "x", "y", "lon", "lat", "effort"}
    for name in covariates.keys() & (taken | {"season"} if hauls.seasons else taken):
        raise InputError(f"A covariate cannot be called '{name}'. Choose another name.")
    grid = Grid.around(records["lon"], records["lat"], **dict(settings))
    points = grid.project(records["lon"], records["lat"])
    records[["x", "y"]] = points / 1e3
    ashore = shapely.intersects_xy(grid.land, *points.T)
    if ashore.mean() > _MOST_ON_LAND:
        raise InputError(
            f"{ashore.mean():.0%} of the hauls lie on land. Longitude and latitude may be swapped, "
            "or a sign lost. For a lake or a narrow inlet, set grid.coast to your own land "
            "polygons or to 'none'."
        )
    if ashore.any():
        warn(f"{ashore.sum():,} hauls lie on land by the coastline in use. They are kept.")
    layers = position_layers(grid)
    for name, covariate in covariates.items():
        adopt_column(records, name, hauls.unreadable, required=False)
        layers[name] = attach(records, grid, name, covariate, categorical=name in factors)
    return Scene(grid, records, layers, hauls.seasons)


def adopt_column(
    records: pd.DataFrame, name: str, unreadable: Mapping[str, str], *, required: bool = True
) -> None:
    """Make sure that a column goes by the spelling that the settings use."""
    if name in records:
        return
    for column in records:
        if plain(column) == plain(name):
            records[name] = records[column]
            return
    for column, complaint in unreadable.items():
        if plain(column) == plain(name):
            raise InputError(complaint)
    if required:
        raise InputError(
            f"'{name}' is neither a column of the survey nor a covariate. "
            f"{suggestion(name, records)}"
        )


def complete_depth(scene: Scene, cells: np.ndarray) -> None:
    """Give depth to the marked cells that lack it, from the depths of the hauls."""
    if "depth" not in scene.records or scene.records["depth"].notna().sum() < 2:
        return
    layer = scene.layers.get("depth")
    if layer is None:
        scene.layers["depth"] = depth_from_hauls(scene.records, scene.grid)
    elif (gaps := int((cells & np.isnan(layer)).sum())) or scene.records["depth"].isna().any():
        between = depth_from_hauls(scene.records, scene.grid)
        scene.layers["depth"] = np.where(cells & np.isnan(layer), between, layer)
        if gaps:
            warn(f"The depth file misses {gaps:,} surveyed cells. They take depth from the hauls.")
