"""Lazy masking and resampling of arrays, applied on reading so they need not fit in memory."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from grids.pixels import bounding_window

_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata")
_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
# NetCDF's default fill values, found in unwritten parts of a variable that has no _FillValue
_NC_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
}


class _Derived(BackendArray):
    """A lazy array computed from `source`. Subclasses implement `read`."""

    def __init__(self, source: xr.Variable, shape: tuple[int, ...]) -> None:
        self.source, self.shape = source, shape
        self.dtype = np.result_type(source.dtype, np.float32)

    def __getitem__(self, key: Any) -> np.ndarray:
        outer = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, outer, self.read)

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        raise NotImplementedError

    def variable(self, dims: tuple[Any, ...]) -> xr.Variable:
        applied = (*_FILL_ATTRIBUTES, *_RANGE_ATTRIBUTES)
        attrs = {key: value for key, value in self.source.attrs.items() if key not in applied}
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs)


def _loaded(part: xr.Variable) -> xr.Variable:
    return part.compute(scheduler="synchronous")


class _Masked(_Derived):
    def __init__(
        self, source: xr.Variable, limits: tuple[float, float], fills: list[float]
    ) -> None:
        super().__init__(source, source.shape)
        self.limits, self.fills = limits, fills

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = _loaded(self.source[key]).to_numpy().astype(self.dtype)
        bad = (values < self.limits[0]) | (values > self.limits[1])
        for fill in self.fills:
            bad |= abs(values - self.dtype.type(fill)) <= 1e-6 * abs(fill)
        return np.where(bad, np.nan, values).astype(self.dtype)


def masked(values: xr.DataArray, codes: Collection[float] = ()) -> xr.DataArray:
    """Lazily set to NaN any `codes`, the array's fill values and values outside its valid range."""
    stored = values.encoding
    scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
    packing = np.dtype(stored.get("dtype", values.dtype))
    fills = [*codes, *(x for key in _FILL_ATTRIBUTES for x in _numbers(values.attrs.get(key)))]
    as_stored = [fill for fill in fills if abs(fill) >= 127]  # small codes may be packed data
    if "dtype" in stored and stored.get("_FillValue") is None:
        as_stored += [_NC_FILLS[packing.str[1:]]] if packing.str[1:] in _NC_FILLS else []
        if packing.kind == "i" and packing.itemsize > 1:
            as_stored += [np.iinfo(packing).min, np.iinfo(packing).max]
    fills = [float(x) for x in (*fills, *(x * scale + offset for x in as_stored)) if np.isfinite(x)]
    low, high = _valid_range(values, packing, scale, offset)
    if not fills and np.isinf([low, high]).all():
        return values
    margin = 1e-6  # for rounding in the unpacking
    lazy = _Masked(values.variable, (low - margin * abs(low), high + margin * abs(high)), fills)
    return xr.DataArray(lazy.variable(values.dims), values.coords, name=values.name)


def _valid_range(
    values: xr.DataArray, packing: np.dtype, scale: float, offset: float
) -> list[float]:
    """Return the valid range in unpacked units.

    The CF conventions give it in packed units and the packed type, but real files use either units
    with either type. The type suggests which is meant, unless the other interpretation keeps over
    ten times as many values of the first layer.
    """
    both, least, most = (_numbers(values.attrs.get(key)) for key in _RANGE_ATTRIBUTES)
    limits = np.array(both if len(both) == 2 else [(*least, -np.inf)[0], (*most, np.inf)[0]], float)
    if str(values.encoding.get("_Unsigned")).lower() == "true":
        limits[np.isfinite(limits) & (limits < 0)] += 2 ** (8 * packing.itemsize)
    ranges = [sorted(limits * scale + offset), sorted(limits)]
    if ranges[0] == ranges[1] or packing.kind not in "iu":
        return ranges[0]
    largest = abs(scale) * 2 ** (8 * packing.itemsize - 1) + abs(offset)
    whole = all(stated.dtype.kind in "iu" for stated in (both, least, most) if len(stated))
    if not whole and not (abs(limits[np.isfinite(limits)]) > 2 * largest).any():
        ranges.reverse()
    first = _loaded(values.variable[(0,) * (values.ndim - 2)]).to_numpy()
    within = [((first >= low) & (first <= high)).sum() for low, high in ranges]
    return ranges[1] if within[0] < within[1] / 10 else ranges[0]


def _numbers(attribute: Any) -> np.ndarray:
    """Return an attribute's numbers, even if stored as text; an empty array if it has none."""
    if isinstance(attribute, str):
        try:
            return np.array(attribute.replace(",", " ").split(), dtype=float)
        except ValueError:
            return np.array([])
    return np.array([]) if attribute is None else np.ravel(attribute)


class _Deepest(_Derived):
    def __init__(self, source: xr.Variable, dim: str, order: np.ndarray) -> None:
        self.others = tuple(other for other in source.dims if other != dim)
        super().__init__(source, tuple(source.sizes[other] for other in self.others))
        self.dim, self.order = dim, order

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        part = _loaded(self.source.isel(dict(zip(self.others, key, strict=True))))
        values = part.transpose(self.dim, ...).to_numpy()[self.order[::-1]]
        lowest = np.isfinite(values).argmax(axis=0)
        return np.take_along_axis(values, lowest[None], axis=0)[0].astype(self.dtype)


def deepest(values: xr.DataArray, dim: str, order: np.ndarray) -> xr.DataArray:
    """Lazily take the last known value along `dim`, whose levels go downwards in `order`."""
    lazy = _Deepest(values.variable, dim, order)
    coords = {name: coord for name, coord in values.coords.items() if dim not in coord.dims}
    return xr.DataArray(lazy.variable(lazy.others), coords, name=values.name)


class _Resampled(_Derived):
    def __init__(self, source: xr.Variable, dims: tuple[Any, ...], nearest: np.ndarray) -> None:
        self.others = tuple(dim for dim in source.dims if dim not in dims)
        super().__init__(source, (*(source.sizes[dim] for dim in self.others), *nearest.shape))
        self.space, self.nearest = dims, nearest

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        nearest = self.nearest[key[-2]][..., key[-1]]
        inside = nearest >= 0
        numbers = np.where(inside, nearest, nearest.max(initial=0))  # so that -1 widens no window
        window, rows, columns = bounding_window(numbers, self.source.sizes[self.space[1]])
        wanted = dict(zip(self.others + self.space, key[:-2] + window, strict=True))
        part = self.source.isel(wanted)
        stored = _loaded(part).transpose(..., *self.space).to_numpy()
        values = stored[..., rows, columns]
        return np.where(inside, values, np.nan).astype(self.dtype)


def resampled(source: xr.Variable, dims: tuple[Any, ...], nearest: np.ndarray) -> xr.Variable:
    """Lazily resample `source` to shape (..., lat, lon).

    `nearest` holds the flat index, over the two `dims`, of the source pixel for each new pixel. An
    index of -1 gives NaN.
    """
    lazy = _Resampled(source, dims, nearest)
    return lazy.variable((*lazy.others, "lat", "lon"))
