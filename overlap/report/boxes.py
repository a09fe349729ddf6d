"""The outlines of a run's ICES rectangles, or of similar boxes outside the ICES area."""

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from grids.grid import Grid
from grids.ices import rectangle_polygons
from grids.polygons import project_polygons
from grids.projection import WGS84
from overlap.report.results import BOXES_FILE, Results

SIDES = ("west", "south", "east", "north")


def projected_outlines(shapes: gpd.GeoSeries, grid: Grid) -> dict[str, np.ndarray]:
    rings = shapely.get_exterior_ring(shapely.simplify(project_polygons(shapes, grid.crs), 200))
    return dict(zip(shapes.index, map(shapely.get_coordinates, rings), strict=True))


def box_outlines(results: Results, grid: Grid) -> dict[str, np.ndarray]:
    with xr.open_dataset(results.folder / str(results.boxes_file)) as stored:
        codes = stored["rectangle"].to_numpy().tolist()
        if results.boxes_file != BOXES_FILE:
            return projected_outlines(rectangle_polygons(codes), grid)
        boxes = shapely.box(*(stored[side].to_numpy() for side in SIDES))
    return projected_outlines(gpd.GeoSeries(boxes, codes, crs=WGS84), grid)
