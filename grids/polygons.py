"""Reading polygons and bringing them into a grid's coordinate system."""

from pathlib import Path
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from grids.errors import InputError, existing
from grids.projection import WGS84, transformer

Polygons: TypeAlias = str | Path | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry
_VIEW = 30  # degrees


def read_polygons(source: Polygons) -> gpd.GeoDataFrame:
    """Polygons from a vector file, a GeoPandas object, or a geometry in longitude and latitude."""
    label = str(source) if isinstance(source, str | Path) else "The geometry"
    if isinstance(source, str | Path):
        try:
            frame = gpd.read_file(existing(source).resolve())
        except RuntimeError as error:
            raise InputError(
                f"{label} is not a readable GeoPackage, GeoJSON or shapefile: {error}"
            ) from None
    elif isinstance(source, shapely.Geometry):
        frame = gpd.GeoDataFrame(geometry=[source], crs=WGS84)
    else:
        frame = source.to_frame("geometry") if isinstance(source, gpd.GeoSeries) else source
    if not isinstance(frame, gpd.GeoDataFrame) or frame.empty:
        raise InputError(f"{label} holds no polygons.")
    other = set(frame.geom_type) - {"Polygon", "MultiPolygon"}
    if other:
        raise InputError(f"{label} holds {other.pop()} geometry. Only polygons can be used.")
    if frame.crs is None:
        raise InputError(f"{label} states no coordinate system. Save it with one (a .prj file).")
    return frame


def project_polygons(shapes: gpd.GeoSeries, crs: pyproj.CRS) -> np.ndarray:
    """Project polygons, with edges that stay straight in the system they were drawn in."""
    step = 0.05 if shapes.crs.is_geographic else 5000
    dense = shapely.segmentize(_valid(shapes.to_numpy()), step)
    moved = shapely.transform(dense, transformer(shapes.crs, crs).transform, interleaved=False)
    return _valid(moved)


def near_a_grid(shapes: gpd.GeoSeries, bounds: tuple[float, ...], crs: pyproj.CRS) -> np.ndarray:
    """Project the parts of polygons that lie around projected `bounds`.

    The projection may be undefined far away, so they are first clipped to a wide window.
    """
    box = gpd.GeoSeries([shapely.box(*bounds)], crs=crs)
    west, south, east, north = project_polygons(box, WGS84)[0].bounds
    windows = [
        shapely.box(west + turn - _VIEW, south - _VIEW, east + turn + _VIEW, north + _VIEW)
        for turn in (-360, 0, 360)
    ]
    near = shapely.intersection(project_polygons(shapes, WGS84), shapely.union_all(windows))
    projected = project_polygons(gpd.GeoSeries(near, crs=WGS84), crs)
    projected[~np.isfinite(shapely.area(projected))] = None
    return projected


def _valid(shapes: np.ndarray) -> np.ndarray:
    mended, broken = shapes.copy(), ~shapely.is_valid(shapes)
    mended[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return mended


def polygon_outline(shapes: gpd.GeoSeries) -> np.ndarray:
    """Longitude and latitude, as two rows, of points along the polygons' edges."""
    return shapely.get_coordinates(project_polygons(shapes, WGS84)).T


def crosses(land: shapely.Geometry, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return whether the straight line from each start to its end touches `land`."""
    lines = shapely.linestrings(np.stack(np.broadcast_arrays(starts, ends), axis=1))
    return shapely.intersects(land, lines)


def distinct_points(points: np.ndarray) -> np.ndarray:
    """Return the unique rows of a two-column array, far faster than `np.unique(axis=0)`."""
    return np.unique(points[:, 0] + 1j * points[:, 1]).view(float).reshape(-1, 2)


def convex_hull(points: np.ndarray) -> shapely.Geometry:
    """Return the convex hull of `points` as a prepared geometry.

    It is built from one line through the points, which takes far less memory than a geometry each.
    """
    hull = shapely.convex_hull(shapely.linestrings(np.vstack([points, points[:1]])))
    shapely.prepare(hull)
    return hull
