"""Opening maps from NetCDF, Zarr, GeoTIFF and xarray, without reading their values."""

from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from grids.axes import in_degrees, is_degrees, metres_in, projected_unit, space_dims
from grids.curved import positions_of, to_rectilinear
from grids.errors import InputError, existing, suggestion
from grids.geotiff import open_geotiff
from grids.lazy import masked
from grids.paths import readable
from grids.projection import WGS84, in_metres, parse_crs, unwrap_longitude
from grids.rasters import Raster

_GEOTIFF = (".tif", ".tiff")
_SUFFIXES = (".nc", ".nc4", ".cdf", ".grd", ".zarr", *_GEOTIFF)
_ZARR_FILES = ("zarr.json", ".zgroup")
_CRS_ATTRIBUTES = ("crs_wkt", "crs", "spatial_ref", "proj4", "proj4string", "epsg")


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_FILES)


def holds_maps(source: object) -> bool:
    """Return whether `source` should be opened by `open_maps` rather than read as a table."""
    if isinstance(source, str | Path):
        return Path(source).suffix.lower() in _SUFFIXES or is_zarr(Path(source))
    return isinstance(source, xr.DataArray | xr.Dataset)


def open_maps(source: str | Path | xr.Dataset, band: str | None = None) -> xr.Dataset:
    """Open a dataset lazily, with its CRS and positions as coordinates.

    `band` selects one band of a GeoTIFF.
    """
    if not isinstance(source, xr.Dataset):
        source = _opened(Path(source), band)
    # A CRS that no variable refers to is read as a scalar data variable.
    scalars = [name for name, values in source.items() if values.ndim == 0]
    places = [
        n for n, v in source.items() if v.ndim <= 2 and (is_degrees(v, 0) or is_degrees(v, 1))
    ]
    return _at_middle_of_bounds(source.set_coords(scalars + places))


def _at_middle_of_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Date each layer by the middle of its time bounds, since a mean may be stamped at its end."""
    for name, time in list(dataset.coords.items()):
        bounds = time.encoding.get("bounds") or time.attrs.get("bounds")
        timed = time.dtype.kind in "MO" or "since" in time.attrs.get("units", "")
        if timed and time.ndim == 1 and bounds in dataset.variables:
            start, end = dataset[bounds].transpose(time.dims[0], ...).to_numpy().T
            if start.dtype.kind == time.dtype.kind or time.dtype.kind in "fiu":
                if ((time.to_numpy() < start) | (time.to_numpy() > end)).any():
                    raise InputError(f"Some values of {name} lie outside {bounds}. Correct one.")
                middle = xr.Variable(time.dims, start + (end - start) / 2, time.attrs)
                dataset = dataset.drop_vars(bounds).assign_coords({name: middle})
    return dataset


def _opened(path: Path, band: str | None) -> xr.Dataset:
    if path.suffix.lower() in _GEOTIFF:
        return open_geotiff(existing(path), band)
    options: dict[str, Any] = {"decode_coords": "all", "cache": False}
    if not is_zarr(path):
        existing(path)
    elif find_spec("zarr"):
        options |= {"engine": "zarr", "consolidated": False}
    else:
        raise InputError("Zarr needs its library. In the project's folder: pip install '.[zarr]'")
    for times in (True, False):  # a time that cannot be decoded matters only if it is used
        try:
            return xr.open_dataset(readable(path), decode_times=times, **options)
        except (OSError, ValueError, OverflowError):
            continue
    raise InputError(
        f"{path} is not a readable {'Zarr store' if path.is_dir() else 'NetCDF file'}."
    )


def map_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the numeric variables that have two spatial dimensions."""
    numeric = (values for values in dataset.values() if values.dtype.kind in "fiub")
    return [
        str(values.name) for values in numeric if all(space_dims(values)) or positions_of(values)
    ]


def open_layers(
    source: str | Path | xr.DataArray,
    variable: str | None = None,
    crs: pyproj.CRS | None = None,
    codes: Collection[float] = (),
) -> Raster:
    """Open one variable. For a GeoTIFF, `variable` is a band's number or name."""
    if isinstance(source, xr.DataArray):
        return as_raster(source, "The array", crs, codes)
    dataset = open_maps(source, variable)
    names = [str(name) for name, values in dataset.items() if values.ndim >= 2]
    if variable is None and len(names) != 1:
        raise InputError(f"{source} holds {len(names)} rasters. Set variable to one of {names}.")
    if variable is not None and variable not in names:
        raise InputError(f"{source} has no variable '{variable}'. {suggestion(variable, names)}")
    array = dataset[variable or names[0]]
    return as_raster(array, str(source), crs or stated_crs(array, dataset.attrs), codes)


def open_raster(
    source: str | Path | xr.DataArray,
    variable: str | None = None,
    codes: Collection[float] = (),
    crs: pyproj.CRS | None = None,
) -> Raster:
    """Open one variable as `open_layers` does, requiring it to have only spatial dimensions."""
    layers = open_layers(source, variable, crs, codes)
    values = layers.values.squeeze()
    if values.ndim != 2:
        label = "The array" if isinstance(source, xr.DataArray) else source
        raise InputError(
            f"{label} has dimensions {values.dims}. A raster needs just longitude and latitude, "
            "or x and y; select or average over any others first, or set variable to a band."
        )
    return Raster(values.transpose("y", "x"), layers.crs)


def stated_crs(values: xr.DataArray, more: dict[Any, Any] | None = None) -> pyproj.CRS | None:
    """Return the CRS in an array's coordinates or attributes, or else in the attributes `more`."""
    for name, coord in values.coords.items():
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(coord.attrs):
            try:
                return pyproj.CRS.from_cf(coord.attrs)
            except (pyproj.exceptions.CRSError, KeyError):
                raise InputError(f"The coordinate system in '{name}' cannot be read.") from None
        if name == "crs" and coord.ndim == 0 and coord.dtype.kind in "OU":
            return parse_crs(coord.item())
    attributes = (more or {}) | values.attrs
    named = [attributes[name] for name in _CRS_ATTRIBUTES if name in attributes]
    try:
        return parse_crs(named[0]) if named else None
    except InputError:  # such attributes also hold free text
        return None


def on_axes(
    values: xr.DataArray, label: str, crs: pyproj.CRS | None, codes: Collection[float] = ()
) -> xr.DataArray:
    """Mask missing values as NaN, and resample a curvilinear grid to lon and lat axes."""
    projected = crs is not None and crs.is_projected and all(space_dims(values))
    with_nan = masked(values, codes)
    if projected or positions_of(values) is None:
        return with_nan
    return to_rectilinear(with_nan, label, str(values.encoding.get("coordinates", "")).split())


def as_raster(
    values: xr.DataArray, label: str, crs: pyproj.CRS | None = None, codes: Collection[float] = ()
) -> Raster:
    """Return `values` as a Raster, with axes named y and x in degrees or metres.

    Its dimensions keep their order, since a transposed array is very slow to read from a file.
    """
    crs = crs or stated_crs(values)
    values = on_axes(values, label, crs, codes)
    across, up = space_dims(values)
    if not across or not up:
        raise InputError(
            f"{label} has dimensions {values.dims}. A raster needs longitude and latitude, or x "
            "and y, each with two or more coordinates."
        )
    x, y = values[across[0]], values[up[0]]
    for axis in (x, y):
        if axis.dtype.kind not in "fiu" or len(np.unique(axis.dropna(axis.dims[0]))) < axis.size:
            raise InputError(
                f"{label}: {axis.name} must be numbers, with none repeated or missing."
            )
    if crs is None or is_degrees(x, 0) or (crs.is_projected and in_degrees(values)):
        crs = WGS84
    if crs.is_geographic and (metres_in(x) or abs(x).max() > 360 or abs(y).max() > 90):
        raise InputError(f"{label} is not in degrees and states no coordinate system. Set crs.")
    crs, unit = in_metres(crs)
    axes = {"x": x.to_numpy().astype(float), "y": y.to_numpy().astype(float)}
    if crs.is_projected:
        across_m = projected_unit(x, unit, label)
        axes = {"x": axes["x"] * across_m, "y": axes["y"] * projected_unit(y, across_m, label)}
    if crs.is_geographic:
        axes["x"] = unwrap_longitude(axes["x"])
    placed = [name for name, c in values.coords.items() if {x.name, y.name} & set(c.dims)]
    values = values.drop_vars(placed).drop_vars(["x", "y"], errors="ignore")
    values = values.rename({dim: new for dim, new in ((x.name, "x"), (y.name, "y")) if dim != new})
    return Raster(values.assign_coords(axes), crs)
