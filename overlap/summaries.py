"""Tidy summaries of draws."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from overlap.errors import InputError


def summarise(draws: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """A row for each combination of labels: mean, sd and the 95% interval over `draw`.

    Availability also gets its estimate, its gamma shape and rate, and its coverage. Failed draws,
    which are NaN, do not count.

    >>> summarise(xr.DataArray([[1.0, 3.0]], {"prey": ["cod"]}, ("prey", "draw")))["mean"].item()
    2.0
    """
    dataset = draws if isinstance(draws, xr.Dataset) else None
    array = draws if isinstance(draws, xr.DataArray) else draws.get("availability")
    if array is None or "draw" not in array.dims:
        raise InputError("summarise needs availability, or an array with a 'draw' dimension.")
    if array.ndim == 1:
        return summarise(array.expand_dims("row")).drop(columns="row")
    values = array.transpose(..., "draw")
    labels, numbers = values.sum("draw"), values.to_numpy().astype(float)
    if not numbers.shape[-1]:
        numbers = np.full((*labels.shape, 1), np.nan)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        mean, sd = np.nanmean(numbers, axis=-1), np.nanstd(numbers, axis=-1, ddof=1)
        quantile = np.nanquantile if np.isnan(numbers).any() else np.quantile
        lower, upper = quantile(numbers, [0.025, 0.975], axis=-1)
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        if dataset is not None:
            variance = np.where(sd > 0, sd**2, np.nan)
            estimate, coverage = (
                dataset[n].broadcast_like(labels).transpose(*labels.dims)
                for n in ("estimate", "coverage")
            )
            columns = {
                "estimate": estimate,
                **columns,
                "shape": mean**2 / variance,
                "rate": mean / variance,
                "coverage": coverage,
            }
    if "surveyed" in labels.coords:
        columns["surveyed"] = (
            labels["surveyed"].broadcast_like(labels).transpose(*labels.dims).astype(bool)
        )
    table = pd.MultiIndex.from_product(
        [labels[d].to_numpy() for d in labels.dims], names=labels.dims
    ).to_frame(index=False)
    table = table.assign(**{name: np.asarray(column).ravel() for name, column in columns.items()})
    if dataset is not None and "wanted" in dataset:
        table = table[
            dataset["wanted"].broadcast_like(labels).transpose(*labels.dims).to_numpy().ravel() > 0
        ]
    return table.reset_index(drop=True)


def with_intervals(estimate: xr.DataArray, draws: xr.DataArray) -> pd.DataFrame:
    """A tidy table of an estimate with the 95% interval of its draws."""
    table = summarise(draws).drop(columns=["mean", "sd"])
    dims = [dim for dim in draws.dims if dim != "draw"]
    table.insert(len(dims), "estimate", estimate.transpose(*dims).to_numpy().ravel())
    return table
