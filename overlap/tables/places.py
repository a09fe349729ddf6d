"""Read positions from a table, as longitude and latitude or as projected x and y."""

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial import KDTree

from grids.polygons import distinct_points
from grids.projection import WGS84, in_metres, parse_crs, transformer, wrap_longitude
from overlap.core.errors import InputError, warn
from overlap.tables.degrees import read_degrees
from overlap.tables.names import plain
from overlap.tables.table import Table

PARTS = ("lon", "lat", "x", "y")
_MIN_SPACING_M = 100  # the smallest plausible spacing of the cells of a prey map
_MAX_KM = 25_000  # the largest plausible projected coordinate
_AREA_MARGIN = 20  # degrees outside its area of use, beyond which a projection is surely wrong


def has_positions(table: Table) -> bool:
    return bool(table.each("lon") or table.each("lat") or xy_columns(table))


def xy_columns(table: Table) -> tuple[str, str] | None:
    """Return the x and y columns, or None if the positions are not given as x and y."""
    crs = table.settings.crs if table.settings else None
    x, y = table.find("x"), table.find("y")
    lon, lat = table.each("lon"), table.each("lat")
    projected = crs is not None and parse_crs(crs).is_projected
    if x and y and (projected or "x" in table.aliases or not (lon and lat)):
        return x, y
    if projected and len(lon) == len(lat) == 1 and "lon" in table.aliases:
        return lon[0], lat[0]
    return None


def read_positions(table: Table, *, required: bool = False) -> tuple[pd.Series, pd.Series]:
    """Return longitude in [-180, 180) and latitude, in degrees on WGS 84."""
    crs = table.settings.crs if table.settings else None
    system = WGS84 if crs is None else parse_crs(crs)
    if columns := xy_columns(table):
        _need_crs(table, columns, crs, "EPSG:32609")
        table = table.with_alias("lon", columns[0]).with_alias("lat", columns[1])
    if columns and system.is_projected:
        lon, lat = _unprojected(
            table.with_alias("x", columns[0]).with_alias("y", columns[1]), system
        )
    else:
        lon, lat = read_degrees(table, "lon"), read_degrees(table, "lat")
        _check_degrees(table, lon, lat)
        if system.is_geographic and system != WGS84:
            lon[:], lat[:] = transformer(system, WGS84).transform(lon.to_numpy(), lat.to_numpy())
    for axis, degrees in (("lon", lon), ("lat", lat)):
        first = table.with_alias(axis, table.each(axis)[0])
        first.refuse(degrees.isna() & required, axis, "every row needs a number")
    return pd.Series(wrap_longitude(lon), index=lon.index), lat


def _need_crs(table: Table, columns: tuple[str, str], crs: object, hint: str) -> None:
    if crs is None:
        raise InputError(
            f"{table.label} gives {columns[0]} and {columns[1]}, but not their coordinate system. "
            f"Set crs, such as '{hint}' for that zone of UTM, or 'EPSG:4326' for degrees."
        )


def _check_degrees(table: Table, lon: pd.Series, lat: pd.Series) -> None:
    for axis in ("lon", "lat"):
        table = table.with_alias(axis, table.each(axis)[0])
    cause = ""
    if lat.abs().max() > 360:
        cause = ". For metres or km set crs; write 5519.3 as 55°19.3'"
    elif not (lon.abs() > 90).any():
        cause = ". Longitude and latitude look swapped"
    table.refuse(lat.abs() > 90, "lat", f"a latitude is -90 to 90 decimal degrees{cause}")
    table.refuse(lon.abs() > 360, "lon", "a longitude is -360 to 360 decimal degrees")


def _unprojected(table: Table, crs: pyproj.CRS) -> tuple[pd.Series, pd.Series]:
    """Convert the table's x and y in `crs` to longitude and latitude on WGS 84."""
    x, y = table.numbers("x"), table.numbers("y")
    known = x.notna() & y.notna()
    system, unit = in_metres(crs)
    if table.settings and table.settings.xy_units:
        unit = {"m": 1.0, "km": 1e3}[table.settings.xy_units]
    elif unit == 1 and known.any():
        unit = _unit_of_positions(table, x[known].to_numpy(), y[known].to_numpy(), system)
    lon, lat = transformer(system, WGS84).transform(x.to_numpy() * unit, y.to_numpy() * unit)
    lon, lat = pd.Series(lon, x.index).where(known), pd.Series(lat, x.index).where(known)
    table.refuse(
        known & ~(_in_area(crs, lon, lat, _AREA_MARGIN) & np.isfinite(lon + lat)),
        "x",
        f"that position lies far outside {crs.name}. Check crs, xy_units, and which column is x",
    )
    return lon, lat


def _in_area(crs: pyproj.CRS, lon: np.ndarray, lat: np.ndarray, margin: float = 0) -> np.ndarray:
    """Return a mask of the positions within `margin` degrees of the area of use of `crs`.

    If `crs` states no area of use, every position counts as inside.
    """
    if crs.area_of_use is None:
        return np.ones(len(lon), dtype=bool)
    west, south, east, north = crs.area_of_use.bounds
    width = (east - west) % 360 or 360
    with np.errstate(invalid="ignore"):
        across = (lon - west + margin) % 360 <= width + 2 * margin
    return across & (lat >= south - margin) & (lat <= north + margin)


def _unit_of_positions(table: Table, x: np.ndarray, y: np.ndarray, system: pyproj.CRS) -> float:
    """Infer whether x and y are in metres or km, and return the metres per unit.

    This is for positions whose unit neither the user nor the coordinate system gives as km.
    """
    if max(abs(x).max(), abs(y).max()) > _MAX_KM:
        return 1.0
    if "km" in plain(table.need("x")):
        return 1e3
    to_degrees = transformer(system, WGS84).transform
    as_m, as_km = (_in_area(system, *to_degrees(x * n, y * n)).mean() for n in (1, 1e3))
    if as_m == as_km:
        raise InputError(
            f"{table.about('x')} and {table.need('y')} could be metres or km. Set xy_units."
        )
    if as_km > as_m:
        warn(
            "as-read",
            f"{table.about('x')} and {table.need('y')} are taken as km, since in metres they lie "
            f"outside {system.name}. Set xy_units to say so.",
        )
    return 1e3 if as_km > as_m else 1.0


def read_places(
    table: Table, crs: object, hint: str = "EPSG:32609"
) -> tuple[np.ndarray, np.ndarray, pyproj.CRS]:
    """Return the coordinates of a table's grid cells, and their coordinate system.

    These are longitude and latitude if the table has them or `xy_units` is set. Otherwise they are
    x and y, in metres if projected. A `crs` in the table's settings overrides the argument.
    """
    columns = xy_columns(table)
    if columns is None or (table.settings and table.settings.xy_units):
        lon, lat = read_positions(table, required=True)
        return lon.to_numpy(), lat.to_numpy(), WGS84
    crs = (table.settings and table.settings.crs) or crs
    _need_crs(table, columns, crs, hint)
    table = table.with_alias("x", columns[0]).with_alias("y", columns[1])
    x, y = table.as_written("x").to_numpy(), table.as_written("y").to_numpy()
    table.refuse(np.isnan(x), "x", "every row needs a number")
    table.refuse(np.isnan(y), "y", "every row needs a number")
    system, unit = in_metres(parse_crs(crs))
    if system.is_geographic:
        table.refuse(abs(y) > 90, "y", "a latitude is -90 to 90 decimal degrees")
    elif unit == 1:
        unit = metres_in_a_unit(x, y, table.label)
    return x * unit, y * unit, system


def metres_in_a_unit(x: np.ndarray, y: np.ndarray, label: str) -> float:
    """Return the metres per unit of cell centres that state no unit.

    This is 1000 if the cells are too close together to be in metres, as in sdmTMB's grids in km,
    and otherwise 1.
    """
    points = distinct_points(np.column_stack(np.broadcast_arrays(x, y)))
    spacing = np.median(KDTree(points).query(points, [2])[0])
    if spacing >= _MIN_SPACING_M or abs(points).max() > _MAX_KM:
        return 1.0
    warn(
        "as-read",
        f"{label}: x and y are taken as km, since in metres its cells would be {spacing:.3g} m.",
    )
    return 1000.0
