"""Fit trends within each draw, so that error which all years share cancels from their intervals."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.ratios import Interval, enough_draws, interval_of, median_of

ALL = "all"  # the label of the mean over seasons
RISE, FALL, UNCLEAR, DIFFER = "rise", "fall", "unclear", "seasons differ"
PEAK, TROUGH = "rise then fall", "fall then rise"
CLEAR = (RISE, FALL, PEAK, TROUGH)  # the patterns that claim a change
_FEWEST_FOR_A_LINE, _RECENT = 4, 3  # years
# The year of a turn is chosen from the data, so its two legs face a stricter test than 95%. The
# turn must also matter: to the fit, by halving the line's squared residuals; and in size, with
# its lesser leg either a fair share of the greater, or a large change in itself.
_TURN_P, _TURN_RESIDUALS, _FAIR_SHARE, _LARGE = 0.01, 0.5, 1 / 3, np.log(2)
_SERIES_AT_ONCE = 500
_RATIOS = ("", "recent", "latest", "before", "after")
_NUMBERS = ["first_year", "last_year", "years", "turn_year"]


@public()
def trends(draws: xr.DataArray | xr.Dataset, *, all_seasons: bool = False) -> pd.DataFrame:
    """Return the fitted change from the first year to the last, as a ratio with a 95% interval.

    Within each draw, the log of the values is regressed on year. With under four years the last is
    compared with the first. Years whose `surveyed` coordinate is false, or that have no value, are
    left out. A trend describes the surveyed years, and is no forecast.

    Parameters
    ----------
    draws
        An array with the dimensions `year` and `draw`; or a Dataset with one such variable, as
        `compute_availability` returns.
    all_seasons
        Whether to add rows for the mean over the quarters or seasons, which are labelled "all".

    Returns
    -------
    pandas.DataFrame
        A row for each combination of the other dimensions. `estimate` is the median of the draws'
        ratios, and `lower` and `upper` are their limits. `pattern` is "rise", "fall" or "unclear";
        or "rise then fall", "fall then rise" or "seasons differ" where one slope would mislead.
        `recent` and `latest` compare the last three years, and the last, with the series' mean.

    Examples
    --------
    >>> import overlap, xarray as xr
    >>> doubling = xr.DataArray([1.0, 2, 4, 8], {"year": range(2001, 2005)}).expand_dims(draw=50)
    >>> row = overlap.trends(doubling).iloc[0]
    >>> print(round(row["estimate"], 2), row["pattern"])
    8.0 rise
    """
    array = surveyed_only(_draws_of(draws))
    within = season_dim(array)
    if not (all_seasons and within and array.sizes[within] > 1):
        table = _table(array)
    else:
        mean = season_mean(array)
        pooled = _table(mean.expand_dims({within: [ALL]}).transpose(*array.dims))
        pooled.loc[_seasons_differ(array.where(mean.notnull()), within), "pattern"] = DIFFER
        table = pd.concat([_table(array).astype({within: object}), pooled], ignore_index=True)
    if undefined := int((table["estimate"].isna() & (table["years"] > 1)).sum()):
        warn(
            "counted-as-unknown",
            f"{undefined:,} of {len(table):,} series have no trend, as they reach zero or below.",
        )
    return table


def _draws_of(source: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Return the array of draws, checked. A Dataset with no draws gives its estimate as one."""
    arrays = [source] if isinstance(source, xr.DataArray) else list(source.data_vars.values())
    arrays = [array for array in arrays if {"year", "draw"} <= set(array.dims)]
    if len(arrays) != 1:
        raise InputError(
            "trends needs one array with the dimensions 'year' and 'draw', such as the "
            "availability from compute_availability."
        )
    (array,), years = arrays, arrays[0].indexes.get("year")
    if years is None or years.dtype.kind not in "fiu" or years.hasnans or not years.is_unique:
        raise InputError("The coordinate 'year' must give each year once, as a number.")
    if len(years) < 2:
        raise InputError(f"A trend needs two years or more, and there is only {years.tolist()}.")
    if not array.sizes["draw"] and isinstance(source, xr.Dataset) and "estimate" in source:
        array = source["estimate"].expand_dims("draw")
    if not array.sizes["draw"]:
        raise InputError("There are no draws. Give the whole Dataset, which has the estimate.")
    return array.sortby("year").transpose(..., "year", "draw")


def season_dim(array: xr.DataArray | xr.Dataset) -> str:
    """Return "quarter" or "season", whichever `array` has as a dimension, or else ""."""
    return next((name for name in ("quarter", "season") if name in array.dims), "")


def surveyed_only(array: xr.DataArray) -> xr.DataArray:
    """Return `array` with NaN in the periods that are only predicted."""
    if "surveyed" not in array.coords:
        return array
    return array.where(array["surveyed"].astype(bool)).drop_vars("surveyed")


def season_mean(array: xr.DataArray) -> xr.DataArray:
    """Average over the seasons, in the years that have them all. Other years are NaN.

    A season with under half as many years as another is left out, as it would cut the series short.
    If that leaves one season, there is no mean.
    """
    within = season_dim(array)
    years = array.notnull().any("draw").sum("year")
    included = years >= years.max(within) / 2
    count = included.sum(within)
    return array.where(included, 0).sum(within, skipna=False) / count.where(count > 1)


def _by_years(array: xr.DataArray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Group the series that have values in the same years, in blocks that suit the memory.

    Yields their row numbers, those years, and their values with shape (series, year, draw).
    """
    values = array.to_numpy().reshape(-1, *array.shape[-2:])
    known = ~np.isnan(values).all(axis=-1)
    patterns, group = np.unique(known, axis=0, return_inverse=True)
    for number, has in enumerate(patterns):
        members = np.flatnonzero(group.ravel() == number)
        for first in range(0, len(members) if has.any() else 0, _SERIES_AT_ONCE):
            rows = members[first : first + _SERIES_AT_ONCE]
            yield rows, array["year"].to_numpy()[has], values[rows][:, has].astype(float)


def _logs(values: np.ndarray) -> np.ndarray:
    """Return logs, which are all NaN for a series that reaches zero in any year and draw."""
    usable = ~((values <= 0) | np.isinf(values)).any(axis=(1, 2), keepdims=True)
    return np.log(np.where(usable, values, np.nan))


def change_weights(years: np.ndarray) -> np.ndarray:
    """Return the weights on the years' logs whose sum is the log of the fitted change."""
    if len(years) < _FEWEST_FOR_A_LINE:
        return (years == years[-1]) * 1.0 - (years == years[0])
    centred = years - years.mean()
    return centred / (centred @ centred) * np.ptp(years)


def _table(array: xr.DataArray) -> pd.DataFrame:
    """Return the table of `trends`, with a row for each series in `array`."""
    dims = array.dims[:-2]
    index = pd.MultiIndex.from_product([array[dim].to_numpy() for dim in dims] or [np.zeros(1)])
    limits = [name for ratio in _RATIOS[1:] for name in _limit_names(ratio)]
    names = [*_NUMBERS[:3], "method", *_limit_names(""), "p", "pattern", *limits[:6]]
    blanks = {
        "years": 0.0,
        "method": np.array(np.nan, object),
        "pattern": np.array(UNCLEAR, object),
    }
    columns: dict[Any, Any] = {dim: index.get_level_values(n) for n, dim in enumerate(dims)}
    for name in (*names, "turn_year", *limits[6:]):
        columns[name] = np.full(len(index), blanks.get(name, np.nan))
    for rows, years, values in _by_years(array):
        for name, column in _described(years, values).items():
            columns[name][rows] = column
    for name in _NUMBERS if array["year"].dtype.kind in "iu" else ["years"]:
        columns[name] = pd.array(columns[name], "Int64")
    return pd.DataFrame(columns | {"pattern": pd.Series(columns["pattern"], dtype=object)})


def _limit_names(ratio: str) -> list[str]:
    return [ratio, f"{ratio}_lower", f"{ratio}_upper"] if ratio else list(Interval._fields)


def _columns(ratio: str, values: Any) -> dict[str, Any]:
    return dict(zip(_limit_names(ratio), values, strict=True))


def _described(years: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """Return the columns for series that share `years`. `values` has shape (series, year, draw)."""
    span = {"first_year": years[0], "last_year": years[-1], "years": len(years)}
    if len(years) < 2:
        return span
    logs, mean = _logs(values), values.mean(axis=1)
    change = interval_of(np.exp(change_weights(years) @ logs))
    base = np.where(mean > 0, mean, np.nan)
    columns = span | _columns("", change) | _columns("latest", interval_of(values[:, -1] / base))
    enough = enough_draws(mean)
    columns |= {"method": "comparison", "p": np.where(enough, change.p, np.nan)}
    columns["pattern"] = np.array([UNCLEAR, RISE, FALL], object)[change.side * enough]
    if len(years) >= _FEWEST_FOR_A_LINE:
        recent = values[:, -_RECENT:].mean(axis=1) / base
        columns |= {"method": "regression"} | _columns("recent", interval_of(recent))
    columns["method"] = np.where(np.isnan(change.estimate), "none: reaches zero", columns["method"])
    if len(years) > 2:
        year, before, after = _turn(years, logs)
        turned = ~np.isnan(year) & enough
        columns["pattern"][turned] = np.where(before.side > 0, PEAK, TROUGH)[turned]
        for name, leg in (("before", before), ("after", after)):
            columns |= _columns(name, np.where(turned, leg, np.nan))
        columns["turn_year"] = np.where(turned, year, np.nan)
    return columns


def _turn(years: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, Interval, Interval]:
    """Fit two lines that meet at the best year. Return that year, and the change along each line.

    The year is NaN unless the series clearly went one way and then the other.
    """
    typical = np.nan_to_num(median_of(logs))

    def residuals(design: np.ndarray) -> np.ndarray:
        return np.square(typical - typical @ design @ np.linalg.pinv(design)).sum(axis=1)

    def broken_line(knot: float) -> np.ndarray:
        """The columns are scaled so that their coefficients are the changes along the two legs."""
        before = np.minimum(years - knot, 0) / (knot - years[0])
        after = np.maximum(years - knot, 0) / (years[-1] - knot)
        return np.column_stack([np.ones(len(years)), before, after])

    knots = years[1:-1]
    designs = np.array([broken_line(knot) for knot in knots])
    misfits = np.array([residuals(design) for design in designs])
    best = misfits.argmin(axis=0)
    legs = np.exp(np.linalg.pinv(designs)[best, 1:] @ logs)
    before, after = interval_of(legs[:, 0]), interval_of(legs[:, 1])
    straight = residuals(np.column_stack([np.ones(len(years)), years - years.mean()]))
    sizes = abs(np.log([before.estimate, after.estimate]))
    turned = (before.side * after.side < 0) & (np.maximum(before.p, after.p) < _TURN_P)
    turned &= misfits.min(axis=0) < _TURN_RESIDUALS * straight
    turned &= sizes.min(axis=0) > np.minimum(_FAIR_SHARE * sizes.max(axis=0), _LARGE)
    return np.where(turned, knots[best], np.nan), before, after


def _seasons_differ(array: xr.DataArray, within: str) -> np.ndarray:
    """Return, for each series, whether one season clearly changed and another clearly did not.

    Seasons that both clearly rose, or both fell, agree even if one did so faster.
    """
    array = array.transpose(within, ...)
    changes = np.full((array[..., 0, 0].size, array.sizes["draw"]), np.nan)
    for rows, years, values in _by_years(array):
        if len(years) > 1:
            changes[rows] = np.exp(change_weights(years) @ _logs(values))
    pairs = list(combinations(changes.reshape(array.sizes[within], -1, changes.shape[1]), 2))
    differ = [
        (interval_of(one).side != interval_of(other).side)
        & (interval_of(one / other).p < 0.05 / len(pairs))
        & enough_draws(one / other)
        for one, other in pairs
    ]
    return np.any(differ, axis=0)
