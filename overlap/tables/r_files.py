"""Read data frames, and matrices with column names, from R's .rds and .rda files."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, existing, suggestion

R_SUFFIXES = (".rds", ".rda", ".rdata")


def r_frames(path: Path, wanted: str | None) -> dict[str, pd.DataFrame]:
    """Return the file's data frames by label, including any in lists, or only the `wanted` one."""
    try:
        import rdata
    except ImportError:
        raise InputError(
            f"{path} needs the library for R's files. In the project's folder: pip install '.[r]'"
        ) from None
    existing(path)
    times = {"Date": partial(_since_1970, unit="D"), "POSIXct": partial(_since_1970, unit="s")}
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **times}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about classes such as tbl_df, which are data frames
            parsed = rdata.parser.parse_file(path)
            content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception as error:  # the library has no error of its own for a damaged file
        raise InputError(
            f"{path} cannot be read as R's data ({error!r:.100}). Save it again, or as CSV."
        ) from None
    frames = dict(_frames(content, ""))
    if not frames:
        raise InputError(f"{path} holds no data frame, and no matrix with column names. Save one.")
    if wanted is not None and wanted not in frames:
        raise InputError(f"{path} has no table '{wanted}'. {suggestion(wanted, frames)}")
    return {
        f"{path}#{name}" if name else str(path): _flat(frame)
        for name, frame in frames.items()
        if wanted in (None, name)
    }


def _since_1970(numbers: Any, attributes: Mapping[str, Any], unit: str) -> np.ndarray:
    """Convert Date or POSIXct to times. R stores these in UTC, whatever zone it shows them in."""
    known = pd.Series(numbers).astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return pd.to_datetime(known, unit=unit).round("ms").to_numpy()


def _frames(content: Any, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and data frame of each one nested in `content`, named as in R: list$item."""
    if isinstance(content, pd.DataFrame):
        yield name, content
    elif (
        isinstance(content, xr.DataArray)
        and content.ndim == 2
        and content.dims[1] in content.coords
    ):
        yield name, pd.DataFrame(content.to_numpy(), columns=content[content.dims[1]].to_numpy())
    elif isinstance(content, dict | list):
        for key, item in content.items() if isinstance(content, dict) else enumerate(content, 1):
            yield from _frames(item, f"{name}${key}" if name else str(key))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the row names, and convert object columns, such as lists or geometries, to text."""
    frame = frame.reset_index(drop=True)
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype == object:
            frame.isetitem(place, column.map(str, na_action="ignore"))
    return frame
