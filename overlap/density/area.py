"""Read the user's study area, given as polygons or as a table of cell centres."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from grids.grid import Grid
from grids.pixels import Pixels, Scatter, half_covered, pixels_at
from grids.polygons import polygon_outline, project_polygons, read_polygons
from grids.projection import in_metres, parse_crs, utm_code
from overlap.core.errors import InputError, warn
from overlap.tables import Table, read_table
from overlap.tables.places import read_places

_VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml")
_MOST_INLAND = 0.005  # the largest share of cells wholly on land in a map cut to another coastline
_AREA_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Outline:
    """An area given as polygons."""

    shapes: gpd.GeoSeries

    def outline(self) -> np.ndarray:
        return polygon_outline(self.shapes)

    def holds(self, grid: Grid) -> np.ndarray:
        """Whether each cell's centre is at sea and inside."""
        whole = shapely.union_all(project_polygons(self.shapes, grid.crs))
        shapely.prepare(whole)
        return shapely.intersects_xy(whole, *grid.centres.T) & grid.sea


@dataclass(frozen=True, eq=False)
class Centres:
    """An area given as a table of cell centres. `numbers` holds each row's index in `pixels`."""

    table: Table
    pixels: Pixels
    numbers: np.ndarray

    @classmethod
    def of(cls, table: Table, crs: Any, near: tuple[float, float] | None = None) -> "Centres":
        """Read the centres in `table`. `crs` and `near` are as in `read_area`."""
        x, y, system = read_places(table, crs, utm_code(*near) if near else "EPSG:32609")
        also = in_metres(parse_crs(crs))[0] if crs else None
        pixels, numbers = pixels_at(x, y, system, also)
        if isinstance(pixels, Scatter):
            warn(
                "as-read",
                f"{table.label}: its positions lie on no lattice, so each takes the sea nearest to "
                "it. If they do in some projection, set that as the crs.",
            )
        return cls(table, pixels, numbers)

    def outline(self) -> np.ndarray:
        return self.pixels.outline()

    def holds(self, grid: Grid) -> np.ndarray:
        """Return a mask of the grid's cells that are at least half covered by the listed cells."""
        listed = np.zeros(np.prod(self.pixels.shape), bool)
        listed[self.numbers] = True
        held = half_covered(self.pixels.area_shares(grid), listed)
        compare_area(self.table.label, self.stated_km2, grid.area_km2[held].sum())
        return held

    @property
    def stated_km2(self) -> float | None:
        """The sum of the cells' own areas, if the table has them."""
        if (column := self.table.find("area_km2", "area")) is None:
            return None
        stated = self.table.covariate(column).iloc[np.unique(self.numbers, return_index=True)[1]]
        return stated.sum() if stated.dtype.kind == "f" else None


def compare_area(label: str, stated_km2: float | None, ours: float) -> None:
    """Warn if the total area that a table states differs from `ours`, that of the grid's cells."""
    if stated_km2 is not None and abs(stated_km2 - ours) > _AREA_TOLERANCE * ours:
        warn(
            "as-read",
            f"{label}: its column of areas sums to {stated_km2:,.0f}, but totals use whole cells, "
            f"which make {ours:,.0f} km2.",
        )


Area = Outline | Centres


def read_area(source: Any, crs: Any, near: tuple[float, float] | None = None) -> Area:
    """Read an area from polygons or a table.

    `crs` is the grid's, which a table's x and y are in. `near` is a (lon, lat) in the area, used to
    suggest a UTM zone in an error message.
    """
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry) or (
        isinstance(source, str | Path) and Path(source).suffix.lower() in _VECTOR_SUFFIXES
    ):
        return Outline(read_polygons(source).geometry)
    table = read_table(source, ["lon", "lat", "x", "y", "depth"], "area")
    return Centres.of(table, crs, near)


def at_sea(grid: Grid, marked: np.ndarray, label: str) -> tuple[Grid, np.ndarray]:
    """Reconcile the `marked` cells with the coastline, and return the updated grid and mask.

    If few marked cells lie wholly on land, the map was presumably cut to another coastline, so all
    are kept and counted as sea. Otherwise it ignores land, and cells centred on land are dropped.
    """
    ashore = np.flatnonzero(marked & ~grid.sea)
    if not len(ashore):
        return grid, marked
    inland = shapely.contains(grid.land, grid.boxes(ashore)).sum()
    if inland <= _MOST_INLAND * marked.sum():
        warn(
            "as-read",
            f"{label}: the centres of {len(ashore):,} cells lie on land by the coastline in use. "
            "They count in indices and overlap, but no predator reaches them.",
        )
        return grid.with_sea(ashore), marked
    if len(ashore) == marked.sum():
        raise InputError(
            f"{label} lies wholly on land. Check its coordinates and their system; or for a lake "
            "set the grid's coast to 'none'."
        )
    warn(
        "left-out",
        f"{label}: {len(ashore):,} of {marked.sum():,} cells lie on land, and were left out. To "
        "keep them set the grid's coast to your own land polygons, or to 'none'.",
    )
    return grid, marked & grid.sea
