"""A GeoTIFF as an xarray Dataset, whose bands are read only when they are asked for."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from grids.errors import InputError

_DRAW = r"(?i)(?:draw|sim|iter|replicate)[\W_]*(\d+)"
_TIME = r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)|(?<![A-Za-z])[Qq][1-4](?!\d)"


def geotiff_library() -> Any:
    """Import and return rasterio, which is an optional dependency."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "GeoTIFF needs rasterio. In the project's folder run: pip install '.[geotiff]'"
        ) from None
    return rasterio


class _Bands(BackendArray):
    """A lazy array of GeoTIFF bands, shape (..., y, x).

    `numbers` holds the band number at each index of the leading dimensions.
    """

    def __init__(self, path: Path, numbers: np.ndarray, shape: tuple[int, int]) -> None:
        self.path, self.numbers = path, numbers
        self.shape, self.dtype = (*numbers.shape, *shape), np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        numbers = np.asarray(self.numbers[key[:-2]])
        rows, columns = (np.arange(n)[k] for n, k in zip(self.shape[-2:], key[-2:], strict=True))
        shape = (*numbers.shape, *rows.shape, *columns.shape)
        if 0 in shape:
            return np.empty(shape)
        window = tuple((axis.min(), axis.max() + 1) for axis in (rows, columns))
        with geotiff_library().open(self.path, driver="GTiff") as file:
            stored = file.read(numbers.ravel().tolist(), window=window, masked=True)
            packing = np.array([file.scales, file.offsets])
        scale, offset = packing[:, numbers.ravel() - 1, None, None]
        values = stored.astype(float).filled(np.nan) * scale + offset
        wanted = values[:, rows.ravel() - rows.min()][..., columns.ravel() - columns.min()]
        return wanted.reshape(shape)


def open_geotiff(path: Path, band: str | None = None) -> xr.Dataset:
    """Open one `band` of a GeoTIFF, given by number or name, or else all bands.

    Bands named by period or draw, as in "2015 Q3" or "2015 draw 7", make one variable over `band`
    and `draw`. Bands with other names are a variable each.
    """
    rasterio, path = geotiff_library(), path.resolve()
    try:
        file = rasterio.open(path, driver="GTiff")
    except rasterio.errors.RasterioIOError:
        raise InputError(f"{path} is not a readable GeoTIFF.") from None
    with file:
        if file.transform.is_identity or file.transform.b or file.transform.d:
            raise InputError(f"{path} is rotated or has no coordinates. Use gdalwarp first.")
        names, shape = [name or "" for name in file.descriptions], (file.height, file.width)
        attrs = {"crs_wkt": file.crs.to_wkt()} if file.crs else {}
        if file.units[0]:
            attrs["units"] = file.units[0]
        coords = {
            "x": file.transform.c + (np.arange(file.width) + 0.5) * file.transform.a,
            "y": file.transform.f + (np.arange(file.height) + 0.5) * file.transform.e,
        }

    def variable(numbers: Any, *dims: str) -> xr.Variable:
        values = indexing.LazilyIndexedArray(_Bands(path, np.asarray(numbers), shape))
        return xr.Variable((*dims, "y", "x"), values, attrs)

    known = {str(number): number for number in range(1, len(names) + 1)}
    known |= {name: number for number, name in enumerate(names, 1) if name}
    distinct = all(names) and len(set(names)) == len(names)
    if (band is not None and band not in known) or (band is None and names[1:] and not distinct):
        raise InputError(
            f"{path}: set variable to one of its bands, {list(known)}; or name each band by its "
            "period, as in '2015 Q3'."
        )
    stem = "density" if path.stem in ("x", "y", "band", "draw") else path.stem
    if band is not None or not distinct:
        return xr.Dataset({band or stem: variable(known[band or "1"])}, coords)
    if not all(re.search(_TIME, name) or re.search(_DRAW, name) for name in names):
        return xr.Dataset({name: variable(known[name]) for name in names}, coords)
    table = _by_period_and_draw(path, pd.Series(names, dtype=object))
    stack = variable(table.to_numpy(dtype=int), "band", "draw")
    return xr.Dataset({stem: stack}, coords | {"band": table.index.to_numpy(dtype=str)})


def _by_period_and_draw(path: Path, names: pd.Series) -> pd.DataFrame:
    """Return a table of band numbers, with a row per period and a column per draw."""
    periods = names.str.replace(_DRAW, "", regex=True).str.strip(" _-.,")
    draws = names.str.extract(_DRAW)[0].fillna(-1).astype(int)
    bands = pd.DataFrame({"period": periods, "draw": draws, "number": names.index + 1})
    table = bands.pivot_table("number", "period", "draw", aggfunc="first", sort=False)
    if table.size != len(bands) or table.isna().any(axis=None):
        raise InputError(f"{path} must have one band for each draw in each period.")
    return table.sort_index(axis=1)
