"""Tidy summaries of draws."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError


@public()
def summarise(draws: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """Tabulate the mean, sd and 95% interval over `draw`, with a row per combination of labels.

    If a Dataset has an estimate, that is included. Availability also gets the shape and rate of a
    matching gamma distribution, its coverage and its extrapolated share. Failed draws, which are
    NaN, are ignored.

    Parameters
    ----------
    draws
        An array with a `draw` dimension, or a Dataset with exactly one such variable.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> summarise(xr.DataArray([[1.0, 3.0]], {"prey": ["cod"]}, ("prey", "draw")))["mean"].item()
    2.0
    """
    extras = draws if isinstance(draws, xr.Dataset) else xr.Dataset()
    arrays = [draws] if isinstance(draws, xr.DataArray) else list(extras.data_vars.values())
    arrays = [array for array in arrays if "draw" in array.dims]
    if len(arrays) != 1:
        raise InputError("summarise needs one array with a 'draw' dimension. Select one variable.")
    values = arrays[0].transpose(..., "draw")
    labels = values.sum("draw")

    def column(array: xr.DataArray) -> np.ndarray:
        return array.broadcast_like(labels).transpose(*labels.dims).to_numpy().ravel()

    numbers = values.to_numpy().reshape(labels.size, values.sizes["draw"]).astype(float)
    # A dimension with no index of its own is replaced by the coordinates along it.
    names = [
        name
        for name, coord in labels.coords.items()
        if coord.ndim == 1 and coord.dims[0] not in labels.coords
    ]
    unindexed = {labels[name].dims[0] for name in names}
    table = {name: column(labels[name]) for name in (*names, *labels.dims) if name not in unindexed}
    if "estimate" in extras:
        table["estimate"] = column(extras["estimate"])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, sd = np.nanmean(numbers, axis=1), np.nanstd(numbers, axis=1, ddof=1)
        lower, upper = limits(numbers)
        table |= {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        if "coverage" in extras:
            variance = np.where(sd > 0, sd**2, np.nan)
            table |= {
                "shape": mean**2 / variance,
                "rate": mean / variance,
                "coverage": column(extras["coverage"]),
            }
    if "surveyed" in labels.coords:
        table["surveyed"] = column(labels["surveyed"]).astype(bool)
    if "extrapolated" in extras:
        table["extrapolated"] = column(extras["extrapolated"])
    wanted = column(extras["wanted"]) > 0 if "wanted" in extras else slice(None)
    return pd.DataFrame(table)[wanted].reset_index(drop=True)


def limits(draws: np.ndarray) -> np.ndarray:
    """Return the 95% limits over the last axis, along a new first axis. NaN is ignored."""
    if not draws.shape[-1]:
        return np.full((2, *draws.shape[:-1]), np.nan)
    options: Any = {"axis": -1, "method": "inverted_cdf" if np.isinf(draws).any() else "linear"}
    result, missing = np.quantile(draws, [0.025, 0.975], **options), np.isnan(draws)
    if (partly := missing.any(axis=-1) & ~missing.all(axis=-1)).any():  # nanquantile is slow
        result[:, partly] = np.nanquantile(draws[partly], [0.025, 0.975], **options)
    return result


def stacked(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """Stack tables, with each one's key in a new first `column`."""
    return pd.concat(tables, names=[column]).reset_index(column)


def mean_of_draws(draws: np.ndarray) -> np.ndarray:
    """Return the mean over the last axis, ignoring failed (non-finite) draws."""
    return np.ma.masked_invalid(draws).mean(axis=-1).filled(np.nan)


def with_intervals(estimate: xr.DataArray, draws: xr.DataArray) -> pd.DataFrame:
    """A tidy table of an estimate with the 95% interval of its draws."""
    table = summarise(draws).drop(columns=["mean", "sd"])
    dims = [dim for dim in draws.dims if dim != "draw"]
    table.insert(len(dims), "estimate", estimate.transpose(*dims).to_numpy().ravel())
    return table
