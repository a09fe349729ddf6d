"""Read the user's study area, given as polygons or as a table of cell centres."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.pixels import Pixels, Scatter, half_covered, pixels_at
from grids.polygons import polygon_outline, project_polygons, read_polygons
from grids.projection import WGS84, geocentric_km, in_metres, parse_crs, transformer, utm_code
from overlap.core.errors import InputError, listed, warn
from overlap.density.own_cells import on_grid, own_cells, report_unused
from overlap.density.settings import GridSettings
from overlap.tables import Table, read_table
from overlap.tables.places import PARTS as PLACE
from overlap.tables.places import read_places
from overlap.tables.reading import applied, check_read, filtered
from overlap.tables.settings import TableSettings

_VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml")
_MOST_INLAND = 0.005  # the largest share of cells wholly on land in a map cut to another coastline
_FAR = 30  # times the usual spacing, from the nearest other cell
PARTS = (*PLACE, "depth", "area", "region")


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
    points: np.ndarray  # geocentric, in km

    @classmethod
    def of(cls, table: Table, crs: Any, near: tuple[float, float] | None = None) -> "Centres":
        """Read the centres in `table`. `crs` is that of its x and y."""
        x, y, system = read_places(table, crs, utm_code(*near) if near else "EPSG:32609")
        also = in_metres(parse_crs(crs))[0] if crs else None
        points = geocentric_km(*transformer(system, WGS84).transform(x, y))
        _refuse_odd_places(table, x + 1j * y, points)
        pixels, numbers = pixels_at(x, y, system, also)
        if isinstance(pixels, Scatter):
            warn(
                "as-read",
                f"{table.label}: its positions lie on no lattice, so each takes the sea nearest to "
                "it. If they do in some projection, set that as the crs.",
            )
        return cls(table, pixels, numbers, points)

    def outline(self) -> np.ndarray:
        return self.pixels.outline()

    def holds(self, grid: Grid) -> np.ndarray:
        """Return a mask of the grid's cells that are at least half covered by the listed cells."""
        given = np.zeros(np.prod(self.pixels.shape), bool)
        given[self.numbers] = True
        return half_covered(self.pixels.area_shares(grid), given)

    def own(self) -> pd.DataFrame:
        """Return the table's areas and regions by pixel, and warn of other columns like them.

        Call it once all else has been read.
        """
        own = own_cells(self.table, self.numbers, self.pixels.area_km2)
        report_unused(self.table, self.numbers, self.points, self.pixels.area_km2)
        return own

    def finished(self, grid: Grid) -> pd.DataFrame | None:
        """Return `own` on the cells of `grid`, and check that the table's keys had an effect."""
        own = on_grid(self.own(), self.pixels.area_shares(grid), grid)
        check_read(self.table.settings or TableSettings(), [self.table.log])
        return own


def _refuse_odd_places(table: Table, places: np.ndarray, points: np.ndarray) -> None:
    """Refuse too few positions for a map, and one row that lies far from all the others."""
    _, first, which = np.unique(places, return_index=True, return_inverse=True)
    if len(first) < 4:
        raise InputError(f"{table.label} has only {len(first)} distinct positions; a map needs 4.")
    gaps = KDTree(points[first]).query(points[first], [2])[0][:, 0]
    extent = np.linalg.norm(np.ptp(points[first][gaps <= np.quantile(gaps, 0.9)], axis=0))
    far = (gaps > _FAR * np.median(gaps)) & (gaps > extent / 2)
    if far.sum() == 1:
        column = (table.each("lon") or table.each("x"))[0]
        table.refuse(far[which], column, "that position lies far from all the others. Correct it")


Area = Outline | Centres


def read_area(settings: GridSettings, near: tuple[float, float] | None = None) -> Area | None:
    """Read the grid's area from polygons or a table; or return None if it has none.

    `near` is a (lon, lat) in the area, used to suggest a UTM zone in an error message.
    """
    source, reading = settings.area, settings.reading
    vector = isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry) or (
        isinstance(source, str | Path) and Path(source).suffix.lower() in _VECTOR_SUFFIXES
    )
    if (source is None or vector) and (keys := set(reading.reading_keys) - {"crs"}):
        raise InputError(f"grid: {listed(sorted(keys))} is for an area that is a table of cells.")
    if source is None:
        return None
    if vector:
        return Outline(read_polygons(source).geometry)
    table = read_table(source, [*PARTS, *reading.named_columns], "area")
    return Centres.of(filtered(*applied(reading, [table], [*PARTS, "year"])), settings.crs, near)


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
