"""ICES statistical rectangles, and boxes that stand in for them in other seas.

A rectangle is one degree of longitude by half a degree of latitude.
"""

from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from grids.errors import InputError
from grids.polygons import distinct_points
from grids.projection import WGS84, wrap_longitude

_WEST, _SOUTH = -44, 36
# Zone A has four columns, there is no zone I, and zone M ends at M8.
_COLUMNS = [f"A{i}" for i in range(4)] + [f"{z}{i}" for z in "BCDEFGHJKLM" for i in range(10)][:-1]
_ROWS = [f"{i:02d}" for i in range(1, 100)]
_NAMES = np.array([[row + column for column in _COLUMNS] for row in _ROWS], dtype=object)
_WIDTHS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)  # degrees; each box is half as tall
_MAX_BOXES = 300
_MIN_POINTS = 4  # per box on average, so that boxes are larger than cells


def rectangle_names(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """The rectangle of each position, or None outside the ICES area.

    A position on an edge belongs to the rectangle north or east of it.

    >>> rectangle_names([-2.56, 150], [56.19, 0]).tolist()
    ['41E7', None]
    """
    column = np.atleast_1d(np.floor(wrap_longitude(lon))) - _WEST
    row = np.atleast_1d(np.floor(np.asarray(lat, dtype=float) * 2)) - 2 * _SOUTH
    inside = (column >= 0) & (column < len(_COLUMNS)) & (row >= 0) & (row < len(_ROWS))
    names = np.full(column.shape, None, dtype=object)
    names[inside] = _NAMES[row[inside].astype(int), column[inside].astype(int)]
    return names


def rectangles_at(lon: ArrayLike, lat: ArrayLike) -> list[str]:
    """Return the sorted names of the rectangles that contain any of the positions."""
    return sorted(set(rectangle_names(lon, lat)) - {None})


def rectangle_numbers(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Number positions by their rectangle, with the rectangles continued over the whole globe.

    >>> rectangle_numbers([150.2, 150.7, 150.7], [0.1, 0.2, 0.6]).tolist()
    [0, 0, 1]
    """
    column, row = np.floor(np.asarray(lon)), np.floor(np.asarray(lat) * 2)
    return np.unique(column * 1000 + row, return_inverse=True)[1]


def is_rectangle(code: str) -> bool:
    """Return whether an upper-case code names a rectangle.

    >>> [is_rectangle(code) for code in ("41E7", "00E7", "41A5", "41M9", "")]
    [True, False, False, False, False]
    """
    return code[:2] in _ROWS and code[2:] in _COLUMNS


def rectangle_corner(name: str) -> tuple[float, float]:
    """Longitude and latitude of a rectangle's south-west corner."""
    code = str(name).strip().upper()
    if not is_rectangle(code):
        raise InputError(
            f"'{name}' is not an ICES rectangle. A name is a row from 01 to 99 and a column "
            "from A0 to M8, such as 41E7."
        )
    return _WEST + _COLUMNS.index(code[2:]), _SOUTH + _ROWS.index(code[:2]) / 2


def rectangle_polygons(names: Iterable[str]) -> gpd.GeoSeries:
    """The outlines of named rectangles in longitude and latitude, indexed by name.

    >>> rectangle_polygons(["41E7"]).total_bounds.tolist()
    [-3.0, 56.0, -2.0, 56.5]
    """
    names = list(names)
    west, south = np.reshape([rectangle_corner(name) for name in names], (-1, 2)).T
    return gpd.GeoSeries(shapely.box(west, south, west + 1, south + 0.5), index=names, crs=WGS84)


def boxes_around(lonlat: np.ndarray) -> gpd.GeoSeries:
    """Return the boxes that contain the points, named by their centres.

    The size is the smallest that gives at most a few hundred boxes, with several points in each.

    >>> boxes_around(np.array([[-170.04, 58.01]] * 4)).index.tolist()
    ['58.025°N 170.05°W']
    """
    for width in _WIDTHS:
        size = np.array([width, width / 2])
        corners = distinct_points(np.floor(lonlat / size)) * size
        if len(corners) <= min(_MAX_BOXES, len(lonlat) / _MIN_POINTS):
            break
    names = [
        f"{abs(lat):g}°{'NS'[int(lat < 0)]} {abs(lon):g}°{'EW'[int(lon < 0)]}"
        for lon, lat in (corners + size / 2).round(4)
    ]
    return gpd.GeoSeries(shapely.box(*corners.T, *(corners + size).T), names, crs=WGS84)
