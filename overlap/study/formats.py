"""Arrays as NetCDF that follows CF, and as GeoTIFF."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from grids.grid import Grid
from grids.rasters import geotiff_library
from overlap.core.periods import period_text

_LONG_NAMES = {
    "prey": "prey",
    "prey_units": "units of each prey",
    "site": "site",
    "rectangle": "ICES statistical rectangle",
    "year": "calendar year",
    "quarter": "quarter of the year",
    "season": "season of the year",
    "draw": "number of the draw",
    "surveyed": "whether the period had hauls",
    "crs": "coordinate system",
}
_UNIT = r"(?:count|k?g|t|kJ|k?m|nmi|h|min|s|day|1)(?:-?\d)?"


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Units that CF would not know become "1"; `prey_units` always has the user's own words."""
    dataset = dataset.copy()
    if "crs" in dataset.coords:
        dataset = dataset.reset_coords("crs")
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        variable.attrs = {"long_name": _LONG_NAMES.get(str(name), name)} | variable.attrs
        encoding[name] = {"_FillValue": None} if name in dataset.coords else {}
        if not re.fullmatch(f"{_UNIT}(?: {_UNIT})*", variable.attrs.get("units", "1")):
            variable.attrs["units"] = "1"
        if (
            variable.dtype.kind in "OUT"
        ):  # CF wants labels as characters, not as a coordinate variable
            encoding[name] = {"dtype": "S1"}
        if variable.ndim > 2 and variable.size:
            encoding[name] |= {"zlib": True, "complevel": 1}
        if variable.dims[-2:] == ("y", "x"):
            variable.attrs["grid_mapping"] = "crs"
            encoding[name]["chunksizes"] = (*[1] * (variable.ndim - 2), *variable.shape[-2:])
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def write_geotiff(array: xr.DataArray, path: Path) -> None:
    """A band for each period, named like "2015 Q3"."""
    rasterio, grid = geotiff_library(), Grid.of(array)
    periods = array.isel(y=0, x=0).to_dataframe("value").reset_index() if array.ndim > 2 else None
    bands = array.to_numpy().reshape(-1, *grid.shape)[:, ::-1].astype(np.float32)
    west, _, _, north = grid.bounds
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            count=len(bands),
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
            file.write(bands)
            file.units = [array.attrs["units"]] * len(bands)
            if periods is not None:
                file.descriptions = [period_text(period) for period in periods.to_dict("records")]
        path.write_bytes(memory.read())
