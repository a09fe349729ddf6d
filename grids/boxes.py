"""Boxes of longitude and latitude, which stand in for ICES rectangles in other seas."""

import geopandas as gpd
import numpy as np
import shapely

from grids.polygons import distinct_points
from grids.projection import WGS84

_WIDTHS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)  # degrees; each box is half as tall
_MAX_BOXES = 300
_MIN_POINTS = 4  # per box on average, so that boxes are larger than cells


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
