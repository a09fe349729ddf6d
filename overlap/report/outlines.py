"""Outlines to draw on maps: ICES rectangles or boxes, ICES divisions, and a user's polygons."""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pyproj
import shapely
import xarray as xr

from grids import divisions
from grids.grid import Grid
from grids.ices import rectangle_polygons
from grids.paths import readable
from grids.polygons import project_polygons
from grids.projection import WGS84, transformer
from overlap.indices.areas import NAMING_COLUMNS
from overlap.kernels.mapped import named_polygons
from overlap.report.results import BOXES_FILE, Results

DIVISIONS = "ices-divisions"
SIDES = ("west", "south", "east", "north")


def projected_outlines(shapes: gpd.GeoSeries, grid: Grid) -> dict[str, np.ndarray]:
    rings = shapely.get_exterior_ring(shapely.simplify(project_polygons(shapes, grid.crs), 200))
    return dict(zip(shapes.index, map(shapely.get_coordinates, rings), strict=True))


def box_outlines(results: Results, grid: Grid) -> dict[str, np.ndarray]:
    with xr.open_dataset(readable(results.folder / str(results.boxes_file))) as stored:
        codes = stored["rectangle"].to_numpy().tolist()
        if results.boxes_file != BOXES_FILE:
            return projected_outlines(rectangle_polygons(codes), grid)
        boxes = shapely.box(*(stored[side].to_numpy() for side in SIDES))
    return projected_outlines(gpd.GeoSeries(boxes, codes, crs=WGS84), grid)


class Overlay(NamedTuple):
    """Projected boundary lines, and names, each with a point or a shape in which to place it."""

    lines: list[np.ndarray]
    names: list[tuple[str, shapely.Geometry]]

    def labels(self, bounds: tuple[float, ...]) -> list[tuple[str, float, float]]:
        """Return the name, x and y of each label that lies within `bounds`."""
        view = shapely.box(*bounds)
        view = view.buffer(-0.03 * min(bounds[2] - bounds[0], bounds[3] - bounds[1]))
        seen = [(name, shape.intersection(view).point_on_surface()) for name, shape in self.names]
        return [(name, point.x, point.y) for name, point in seen if not point.is_empty]


def overlay_of(source: Any, crs: pyproj.CRS) -> Overlay:
    if source is None or isinstance(source, Overlay):
        return source or Overlay([], [])
    if isinstance(source, str) and source == DIVISIONS:
        project = transformer(WGS84, crs).transform
        lines = [
            np.column_stack(project(*divisions.along_the_graticule(line).T))
            for line in divisions.LINES
        ]
        names = [(name, shapely.Point(project(*at))) for name, at in divisions.LABELS.items()]
        return Overlay([line for line in lines if np.isfinite(line).all()], names)
    named = named_polygons(source, None, *NAMING_COLUMNS)
    shapes = project_polygons(named, crs)
    drawable = np.isfinite(shapely.area(shapes))
    shapes = shapely.simplify(
        shapes[drawable], np.sqrt(np.median(shapely.area(shapes[drawable]))) / 300
    )
    lines = list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shapes))))
    return Overlay(lines, list(zip(named.index[drawable], shapes, strict=True)))
