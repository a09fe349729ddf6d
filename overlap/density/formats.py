"""Write arrays as CF-compliant NetCDF or as GeoTIFF, and polygons as GeoPackage."""

import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import netCDF4
import numpy as np
import xarray as xr

from grids.geotiff import geotiff_library
from grids.grid import Grid
from grids.paths import writable
from overlap.core.periods import period_table, period_text

_LONG_NAMES = {
    "prey": "prey",
    "prey_units": "units of each prey",
    "site": "site",
    "rectangle": "ICES statistical rectangle",
    "year": "calendar year",
    "quarter": "quarter of the year",
    "season": "season of the year",
    "draw": "number of the draw",
    "surveyed": "whether the period had more than a few hauls",
    "crs": "coordinate system",
}
_UNIT = r"(?:count|k?g|t|kJ|k?m|nmi|h|min|s|day|1)(?:-?\d)?"


class Streamed(NamedTuple):
    """A variable of shape (*dims, y, x), given one map at a time with its index along `dims`."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    maps: Iterable[tuple[tuple[int, ...], np.ndarray]]


def _known_units(attrs: dict[str, Any]) -> dict[str, Any]:
    """Replace units that CF would not recognise with "1". `prey_units` keeps the user's text."""
    known = re.fullmatch(f"{_UNIT}(?: {_UNIT})*", attrs.get("units", "1"))
    return attrs if known else attrs | {"units": "1"}


def write_netcdf(
    dataset: xr.Dataset, path: Path, streamed: Mapping[str, Streamed] | None = None
) -> None:
    """Write `dataset`, then append the `streamed` variables, which need not fit in memory."""
    dataset = dataset.copy()
    if "crs" in dataset.coords:
        dataset = dataset.reset_coords("crs")
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        named = {"long_name": _LONG_NAMES.get(str(name), name)} | variable.attrs
        variable.attrs, variable.encoding = _known_units(named), {}
        encoding[name] = {"_FillValue": None} if name in dataset.coords else {}
        if variable.dtype.kind in "OUT":  # CF wants labels as characters
            encoding[name] = {"dtype": "S1"}
        if variable.ndim > 2 and variable.size:
            encoding[name] |= {"zlib": True, "complevel": 1}
        if variable.dims[-2:] == ("y", "x"):
            variable.attrs["grid_mapping"] = "crs"
            encoding[name]["chunksizes"] = (*[1] * (variable.ndim - 2), *variable.shape[-2:])
    with writable(path) as target:
        dataset.to_netcdf(target, engine="netcdf4", encoding=encoding)
        if not streamed:
            return
        with netCDF4.Dataset(target, "a") as file:
            if "coordinates" in file.ncattrs():
                file.delncattr("coordinates")
            labels = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
            for name, variable_maps in streamed.items():
                _append(file, name, variable_maps, labels)


def _append(file: netCDF4.Dataset, name: str, source: Streamed, labels: str) -> None:
    chunk = (*[1] * len(source.dims), *(file.dimensions[axis].size for axis in "yx"))
    storage: Any = {"zlib": True, "complevel": 1, "chunksizes": chunk}
    dims, missing = (*source.dims, "y", "x"), np.float32(np.nan)
    variable = file.createVariable(name, "f4", dims, fill_value=missing, **storage)
    variable.setncatts(_known_units(source.attrs) | {"grid_mapping": "crs", "coordinates": labels})
    for index, values in source.maps:
        variable[index] = values


def write_geotiff(array: xr.DataArray, path: Path) -> None:
    """Write a GeoTIFF with a band for each period, named like "2015 Q3".

    The band of a period that is only predicted has the tag surveyed=false.
    """
    rasterio, grid = geotiff_library(), Grid.of(array)
    times = array.dims[:-2]
    periods = period_table({str(dim): array[dim].to_numpy() for dim in times})
    flags = array.coords.get("surveyed", xr.DataArray(True)).variable
    surveyed = flags.set_dims({dim: array.sizes[dim] for dim in times}).to_numpy()
    west, _, _, north = grid.bounds
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            count=len(periods),
            height=grid.shape[0],
            width=grid.shape[1],
            dtype="float32",
            crs=grid.crs.to_wkt(),
            transform=rasterio.Affine(grid.cell_m, 0, west, 0, -grid.cell_m, north),
            nodata=np.nan,
            compress="deflate",
            zlevel=1,
            interleave="band",
        ) as file:
            for band, index in enumerate(np.ndindex(array.shape[:-2]), 1):
                file.write(array.variable[index].to_numpy()[::-1], band)
                if not surveyed[index]:
                    file.update_tags(band, surveyed="false")
            file.units = [array.attrs["units"]] * len(periods)
            if times:
                file.descriptions = [period_text(period) for period in periods.to_dict("records")]
        path.write_bytes(memory.read())


def write_geopackage(shapes: gpd.GeoDataFrame | gpd.GeoSeries, layer: str, path: Path) -> None:
    # In memory, so that SQLite leaves no journal behind when a run is killed.
    buffer = io.BytesIO()
    shapes.to_file(buffer, layer=layer, driver="GPKG", engine="pyogrio", VERSION="1.3")
    path.write_bytes(buffer.getvalue())
