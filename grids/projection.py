"""Coordinate systems, and true distances whatever the system."""

from functools import lru_cache

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from grids.errors import InputError

WGS84 = pyproj.CRS.from_epsg(4326)
EARTH_RADIUS_KM = 6371.0088


def geocentric_km(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return Earth-centred x, y and z of positions on the WGS 84 ellipsoid, shape (..., 3)."""
    lam, phi = np.radians(lon), np.radians(lat)
    eccentricity2 = 6.69437999014e-3
    radius = 6378.137 / np.sqrt(1 - eccentricity2 * np.sin(phi) ** 2)
    ring = radius * np.cos(phi)
    height = radius * (1 - eccentricity2) * np.sin(phi)
    return np.stack([ring * np.cos(lam), ring * np.sin(lam), height], axis=-1)


def arc_km(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Distance over the Earth's surface between geocentric points.

    >>> round(float(arc_km(geocentric_km(0, 0), geocentric_km(1, 0))), 1)
    111.3
    """
    step = a - b
    chord = np.sqrt(np.einsum("...i,...i->...", step, step))
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))


def equal_area_crs(lon: ArrayLike, lat: ArrayLike) -> pyproj.CRS:
    """A Lambert azimuthal equal-area system centred on the positions, wherever they lie."""
    x, y, z = geocentric_km(lon, lat).reshape(-1, 3).mean(axis=0)
    lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return pyproj.CRS(f"+proj=laea +lat_0={lat_0:.1f} +lon_0={lon_0:.1f} +datum=WGS84 +units=m")


def parse_crs(crs: object) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"crs '{crs}' is not a known coordinate system. Give a code such as EPSG:3035."
        ) from None


def in_metres(crs: pyproj.CRS) -> tuple[pyproj.CRS, float]:
    """Return `crs` with any projected axes in metres, and the metres in its original unit.

    >>> in_metres(parse_crs("+proj=utm +zone=9 +units=km"))[1]
    1000.0
    """
    metres = crs.axis_info[0].unit_conversion_factor
    if not crs.is_projected or metres == 1:
        return crs, 1.0
    described = (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_json_dict()
    described.pop("id", None)
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return pyproj.CRS.from_json_dict(described), metres


def projected_crs(crs: object) -> pyproj.CRS:
    """Parse a coordinate system, which must be projected. The result is in metres."""
    parsed = parse_crs(crs)
    if not parsed.is_projected:
        raise InputError(
            f"crs '{crs}' is in {parsed.axis_info[0].unit_name}. Give a projected system, such as "
            "EPSG:3035, or leave crs out."
        )
    return in_metres(parsed)[0]


def utm_code(lon: float, lat: float) -> str:
    """The code of a position's UTM zone.

    >>> utm_code(-129.8, 52.3)
    'EPSG:32609'
    """
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"


@lru_cache(maxsize=16)
def transformer(source: object, target: object) -> pyproj.Transformer:
    """A transformer that takes and gives the eastward coordinate first."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def wrap_longitude(lon: ArrayLike, west: float = -180.0) -> np.ndarray:
    """Longitudes in [west, west + 360). Those already there keep their exact value."""
    values = np.asarray(lon, dtype=float)
    inside = (values >= west) & (values < west + 360)
    return np.where(inside, values, (values - west) % 360 + west)


def unwrap_longitude(lon: np.ndarray) -> np.ndarray:
    """Shift longitudes to be continuous if the seam at 0 or 180 degrees splits them in two."""
    east = np.unique(lon)
    gaps = np.diff(east)
    if len(gaps) and gaps.max() > 2 * max(360 - np.ptp(east), np.median(gaps)):
        return wrap_longitude(lon, west=east[gaps.argmax() + 1])
    return lon
