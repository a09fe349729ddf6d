"""Read the time of each layer (map) of a user's cube, and group the layers into periods."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons
from overlap.tables import Table, plain
from overlap.tables.periods import in_seasons
from overlap.tables.times import stated_periods

_PERIOD_NAMES = {
    "year": "year",
    "yr": "year",
    "quarter": "quarter",
    "season": "season",
    "month": "month",
}
_DATE_NAMES = ("time", "date", "t", "band", "period", "validtime")
_DATE = r"(?<!\d)(?P<year>\d{4})(?:[-./_](?P<month>\d\d)(?:[-./_]\d\d)?)?(?!\d)"
_QUARTER = r"(?<![A-Za-z])[Qq](\d)(?!\d)"
_LIMITS = {"year": (1800, 2200), "quarter": (1, 4), "month": (1, 12)}


def time_dims(array: xr.DataArray) -> list[str]:
    def dated(dim: str) -> bool:
        return dim in array.coords and array[dim].dtype.kind == "M"

    names = (*_PERIOD_NAMES, *_DATE_NAMES)
    return [str(dim) for dim in array.dims if plain(dim) in names or dated(str(dim))]


def layer_times(array: xr.DataArray, label: str) -> pd.DataFrame:
    """Return a row for each layer, with whichever of year, quarter, season and month are known.

    Layers are the combinations of the `time_dims`. Scalar time coordinates, such as a year that was
    selected from a larger array, count too.
    """
    dims, times = time_dims(array), pd.DataFrame(index=[0])
    scalars = [
        n for n, c in array.coords.items() if c.ndim == 0 and plain(n) in (*_PERIOD_NAMES, "time")
    ]
    for name in (*dims, *scalars):
        if name in array.coords:
            parsed = _parse_coord(array[name], f"{label}: {name}")
            times = times.merge(parsed.drop(columns=times.columns, errors="ignore"), how="cross")
        elif array.sizes[name] > 1:
            raise InputError(f"{label} has no labels along '{name}'. Give it years or dates.")
    return times


def table_times(table: Table) -> pd.DataFrame:
    """Return the time of each row of `table`, in the same columns as `layer_times`."""
    times = stated_periods(table)
    if "time" in times:
        times = times.assign(month=times["time"].dt.month).drop(columns="time")
    elif table.find("month"):
        times["month"] = table.whole("month", 1, 12)
    if "year" not in times and (column := table.find("time", "fyear")):  # as VAST and R have it
        times["year"] = table.whole(column, *_LIMITS["year"])
    if table.find("season"):
        times["season"] = table.text("season")
    for name in times:
        if blank := int(times[name].isna().sum()):
            raise InputError(f"{table.label}: {blank:,} rows have no {name}. Every row needs one.")
    return times.astype(dict.fromkeys(set(times) & set(_LIMITS), int))


def _parse_coord(coord: xr.DataArray, label: str) -> pd.DataFrame:
    """Parse one time coordinate into columns among year, quarter, season and month."""
    values, kind = np.atleast_1d(coord.to_numpy()), _PERIOD_NAMES.get(plain(coord.name))
    if pd.isna(values).any():
        raise InputError(f"{label} has a missing value. Give every layer its time.")
    if isinstance(values[0], tuple):
        raise InputError(f"{label} is stacked. Unstack it first.")
    if values.dtype.kind == "M":
        values = pd.DatetimeIndex(values).astype(object).to_numpy()
    if hasattr(values[0], "month"):
        return pd.DataFrame([(date.year, date.month) for date in values], columns=["year", "month"])
    if kind == "season":
        return pd.DataFrame({"season": values.astype(str)}, dtype=object)
    texts = pd.Series(values.astype(str), dtype=object).str.replace(r"\.0$", "", regex=True)
    if kind:
        times = pd.DataFrame({kind: texts.str.extract(r"^[Qq]?(\d+)$")[0]})
    elif values.dtype.kind in "fiu":
        times = _parse_numbers(values.astype(float), str(coord.attrs.get("units", "")))
    else:
        times = _parse_labels(texts, label)
    for name in set(times) & set(_LIMITS):
        numbers = pd.to_numeric(times[name])
        if (bad := ~numbers.between(*_LIMITS[name]) | (numbers % 1 > 0)).any():
            raise InputError(
                f"{label} holds '{texts[bad].iloc[0]}', which gives no {name}. Label it with "
                "years, dates, or periods such as '2015 Q3'."
            )
        times[name] = numbers.astype(int)
    return times


def _parse_numbers(numbers: np.ndarray, units: str) -> pd.DataFrame:
    """Parse years, which may have fractions; dates such as 20180801; or years or months since."""
    if since := re.match(r"\s*(year|month)s? since (\d{1,4})(?:-(\d\d?))?", units, re.IGNORECASE):
        size = 12 if since[1].lower() == "year" else 1
        months = 12 * int(since[2]) + int(since[3] or 1) - 1 + size * numbers
    elif "since" in units:
        return pd.DataFrame({"year": np.full(len(numbers), np.nan)})
    elif numbers.min() > 1e5:
        stamps = numbers // 100 if numbers.min() > 1e7 else numbers // 1
        return pd.DataFrame({"year": stamps // 100, "month": stamps % 100})
    elif (numbers % 1).any():
        months = 12 * numbers
    else:
        return pd.DataFrame({"year": numbers})
    months = np.floor(months + 0.01)
    return pd.DataFrame({"year": months // 12, "month": months % 12 + 1})


def _parse_labels(texts: pd.Series, label: str) -> pd.DataFrame:
    """Parse labels such as "2015 Q3", "cod_2015", "2015-07-01" and "2015 spring"."""
    times = texts.str.extract(_DATE).assign(quarter=texts.str.extract(_QUARTER)[0])
    words = texts.str.replace(f"{_DATE}|{_QUARTER}", "", regex=True).str.strip(" _-.")
    if words.nunique() > 1 and times[["month", "quarter"]].notna().any(axis=None):
        raise InputError(
            f"{label} differs in more than time: {listed(words.unique())}. Give a file for each."
        )
    if words.nunique() > 1:
        times["season"] = words
    return times.dropna(axis=1, how="all")


def one_month_a_year(times: pd.DataFrame) -> bool:
    return {"year", "month"} <= set(times) and times.groupby("year")["month"].nunique().max() == 1


def simplified(times: pd.DataFrame) -> pd.DataFrame:
    """Drop the month and quarter if each year has one month; else derive quarters from months."""
    if "month" not in times:
        return times
    if one_month_a_year(times):
        return times.drop(columns=["month", "quarter"], errors="ignore")
    return times.assign(quarter=(times["month"] + 2) // 3)


def is_monthly(times: pd.DataFrame) -> bool:
    """Whether layers are finer than quarters."""
    return "month" in times and times.groupby("quarter")["month"].nunique().max() > 1


def in_periods(times: pd.DataFrame, seasons: Seasons, label: str) -> pd.DataFrame:
    """Return each layer's year, and its quarter or its season, which may be `NO_SEASON`."""
    if seasons and {"month", "season"} & set(times):
        periods = in_seasons(times.filter(["year", "month", "season"]), seasons, label)
        if unknown := set(periods["season"]) - {*seasons, NO_SEASON}:
            raise InputError(
                f"{label} has the seasons {listed(sorted(unknown))}, but those in use are "
                f"{listed(seasons)}. Give them the same names."
            )
        return periods
    if seasons and "quarter" in times:
        raise InputError(f"{label} is by quarter, but seasons are set. Give it dates or seasons.")
    if "season" in times and "quarter" not in times:
        raise InputError(
            f"{label} has the seasons {listed(times['season'].unique())}, but not their months. "
            "Set seasons, as in { winter = [12, 1, 2] }."
        )
    return times.filter(["year", "quarter"])


def grouped(periods: pd.DataFrame) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return the distinct rows of `periods`, and the index labels of the layers in each."""
    if periods.columns.empty:
        return pd.DataFrame(index=[0]), [periods.index.to_numpy()]
    groups = list(periods.groupby(list(periods)))
    distinct = pd.DataFrame([key for key, _ in groups], columns=periods.columns)
    return distinct, [rows.index.to_numpy() for _, rows in groups]


def density_periods(
    times: pd.DataFrame, seasons: Seasons, label: str
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return a density's periods, and the indices of the layers to average for each."""
    repeated = len(times) > 1 and (times.columns.empty or times.duplicated().any())
    if repeated and "month" not in times:
        raise InputError(f"{label} has several layers for one period. Select one, or average them.")
    periods = in_periods(times, seasons, label)
    if "season" in periods and (outside := periods["season"] == NO_SEASON).any():
        if outside.all():
            raise InputError(f"{label} has no layer in any of the seasons. Check their months.")
        warn(
            "left-out",
            f"{label}: {outside.sum():,} layers lie in none of the seasons, and were left out.",
        )
        periods = periods[~outside]
    distinct, layers = grouped(periods)
    if (sizes := set(map(len, layers))) != {1}:
        counts = f"{min(sizes)} to {max(sizes)}" if len(sizes) > 1 else max(sizes)
        warn(
            "filled", f"{label} is finer than its periods, so each is the mean of {counts} layers."
        )
    return distinct, layers
