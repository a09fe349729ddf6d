"""Positions in a table: in degrees, or as x and y in a projected system."""

import numpy as np
import pyproj
from scipy.spatial import KDTree

from grids.polygons import distinct_points
from grids.projection import WGS84, in_metres, parse_crs
from overlap.core.errors import InputError, warn
from overlap.tables.table import Table

_FEWEST_METRES = 100  # between neighbouring cells of a map of prey
_MOST_KM = 25_000  # in any projected coordinate
_SPELLINGS = {"x": ("easting", "utmx", "xkm", "xutm"), "y": ("northing", "utmy", "ykm", "yutm")}


def read_places(
    table: Table, crs: object, hint: str = "EPSG:32609"
) -> tuple[np.ndarray, np.ndarray, pyproj.CRS]:
    """Each row's longitude and latitude; or failing those its x and y in `crs`, as metres."""
    columns = [table.find(name, *others) for name, others in _SPELLINGS.items()]
    if (table.find("lon") and table.find("lat")) or not all(columns):
        lon, lat = table.positions(required=True)
        return lon.to_numpy(), lat.to_numpy(), WGS84
    if crs is None:
        raise InputError(
            f"{table.label} gives {columns[0]} and {columns[1]}, but not their coordinate system. "
            f"Set crs, such as '{hint}' for that zone of UTM, or 'EPSG:4326' for degrees."
        )
    x, y = (table.numbers(str(column), required=True).to_numpy() for column in columns)
    system, unit = in_metres(parse_crs(crs))
    if system.is_geographic:
        table.refuse(abs(y) > 90, str(columns[1]), "a latitude is -90 to 90 decimal degrees")
    elif unit == 1:
        unit = metres_in_a_unit(x, y, table.label)
    return x * unit, y * unit, system


def metres_in_a_unit(x: np.ndarray, y: np.ndarray, label: str) -> float:
    """For cell centres with no stated unit: 1000 if they can only be km, as sdmTMB's are."""
    points = distinct_points(np.column_stack(np.broadcast_arrays(x, y)))
    spacing = np.median(KDTree(points).query(points, [2])[0])
    if spacing >= _FEWEST_METRES or abs(points).max() > _MOST_KM:
        return 1.0
    warn(f"{label}: x and y are taken as km, since in metres its cells would be {spacing:.3g} m.")
    return 1000.0
