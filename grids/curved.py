"""Resample curvilinear grids, such as an ocean model's, to longitude and latitude axes."""

from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from grids.axes import is_degrees
from grids.errors import InputError
from grids.lazy import resampled
from grids.projection import geocentric_km, unwrap_longitude

_KM_PER_DEGREE = 111.2
_FINER = 3  # new pixels along the side of one source pixel
_MAX_PIXELS = 16_000_000


def positions_of(
    values: xr.DataArray, named: Collection[str] = ()
) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return an array's auxiliary longitude and latitude coordinates, or None.

    If there are several with as many dimensions, those in `named` are preferred.
    """
    aux = [c for name, c in values.coords.items() if name not in values.dims and c.size > 1]
    aux.sort(key=lambda coord: (-coord.ndim, coord.name not in named))
    lon, lat = (next((c for c in aux if is_degrees(c, axis)), None) for axis in (0, 1))
    if lon is None or lat is None or len({*lon.dims, *lat.dims}) != 2:
        return None
    return lon, lat


def to_rectilinear(values: xr.DataArray, label: str, named: Collection[str]) -> xr.DataArray:
    """Resample `values` to lat and lon axes. Each new pixel takes the nearest old value."""
    positions = positions_of(values, named)
    if positions is None:
        return values
    lon, lat = (coord.variable for coord in xr.broadcast(*positions))
    dims = lon.dims
    others = {name: c.variable for name, c in values.coords.items() if not {*dims} & {*c.dims}}
    for across, up in (dims, dims[::-1]):
        east, north = lon.isel({up: 0}), lat.isel({across: 0})
        if (lon == east).all() and (lat == north).all():  # already rectilinear
            renamed: dict[Any, str] = {across: "lon", up: "lat"}
            plain = xr.DataArray(values.variable, others, name=values.name).rename(renamed)
            return plain.assign_coords(lon=east.to_numpy(), lat=north.to_numpy())
    packed = np.array([lon.to_numpy(), lat.to_numpy()], dtype=float)
    x, y, nearest = _lattice(packed.tobytes(), packed.shape, label)
    coords = others | {"lat": y, "lon": x}
    return xr.DataArray(resampled(values.variable, dims, nearest), coords, name=values.name)


@lru_cache(maxsize=1)
def _lattice(
    positions: bytes, shape: tuple[int, ...], label: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return regular lon and lat axes, and the source pixel at each (lat, lon), or -1 if none.

    `positions` holds the source longitudes and latitudes as bytes, so that the call can be cached.
    """
    lon, lat = np.frombuffer(positions).reshape(shape)
    placed = (abs(lon) <= 720) & (abs(lat) <= 90)
    points = geocentric_km(np.where(placed, lon, np.nan), np.where(placed, lat, np.nan))
    sides = [_side_km(points, axis) for axis in (0, 1)]
    reach = np.hypot(*sides) / 2
    usable = np.flatnonzero(reach > 0)
    if not len(usable):
        raise InputError(f"{label}: its longitudes and latitudes make no grid. Check them.")
    north_step = np.median(np.minimum(*sides).ravel()[usable]) / _FINER / _KM_PER_DEGREE
    east_step = north_step / np.cos(np.radians(np.median(lat[placed])))
    x, y = (
        np.arange(along.min() - 2 * step, along.max() + 3 * step, step)
        for along, step in ((unwrap_longitude(lon[placed]), east_step), (lat[placed], north_step))
    )
    x, y = x[x < x[0] + 360] - (360 if x[-1] > 360 else 0), y[abs(y) <= 90]
    if len(x) * len(y) > _MAX_PIXELS:
        raise InputError(
            f"{label} is a curved grid of {lon.size:,} pixels, too large to straighten. Cut it to "
            "your region first."
        )
    tree = KDTree(points.reshape(-1, 3)[usable])
    km, nearest = tree.query(geocentric_km(*np.meshgrid(x, y)))
    nearest = usable[nearest]
    return x, y, np.where(km <= 1.05 * reach.ravel()[nearest], nearest, -1).astype(np.int32)


def _side_km(points: np.ndarray, axis: int) -> np.ndarray:
    """Each pixel's size along a dimension: the distance to the nearer of its two neighbours."""
    steps = np.moveaxis(np.linalg.norm(np.diff(points, axis=axis), axis=-1), axis, 0)
    padded = np.pad(steps, [(1, 1), (0, 0)], constant_values=np.nan)
    return np.moveaxis(np.fmin(padded[:-1], padded[1:]), 0, axis)
