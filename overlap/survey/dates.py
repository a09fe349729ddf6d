"""When hauls were made: their months, days of the year and seasons."""

import numpy as np
import pandas as pd

from overlap.core.errors import listed, warn
from overlap.core.periods import Seasons
from overlap.survey.fleets import level_text
from overlap.tables import plain

DAY_OF_YEAR = "day_of_year"
_IN_ORDER = ("winter", "spring", "summer", "autumn", "fall")


def _column(hauls: pd.DataFrame, name: str) -> pd.Series | None:
    return next((hauls[column] for column in hauls if plain(column) == name), None)


def months_of(hauls: pd.DataFrame) -> pd.Series | None:
    """Return each haul's month, from dates or a column of months 1 to 12, or else None."""
    if "time" in hauls:
        return hauls["time"].dt.month
    stated = _column(hauls, "month")
    return stated if stated is not None and stated.dropna().isin(range(1, 13)).all() else None


def dates_of(hauls: pd.DataFrame) -> pd.Series | None:
    """Return each haul's date, from its time or its year, month and day, or else None."""
    if "time" in hauls:
        return hauls["time"]
    parts = {"year": hauls.get("year"), "month": months_of(hauls), "day": _column(hauls, "day")}
    if any(part is None for part in parts.values()):
        return None
    numbers = pd.DataFrame(parts).apply(pd.to_numeric, errors="coerce").astype(float)
    dates = pd.to_datetime(numbers.where(numbers["day"].between(1, 31)), errors="coerce")
    return dates if dates.notna().any() else None


def days_of_year(dates: pd.Series, years: pd.Series) -> pd.Series:
    """Number `dates` from 1 on 1 January of `years`, so a winter's December is 0 or less."""
    own = dates.dt.year
    in_own_year = 365 + dates.dt.is_leap_year.astype(float)
    in_year_before = 365 + ((own - 1) % 4 == 0)
    return dates.dt.day_of_year - in_own_year * (own < years) + in_year_before * (own > years)


def shares_of_year(hauls: pd.DataFrame, seasons: Seasons) -> pd.Series:
    """Return when in the year each haul was, from 0 to 1, as closely as is known; or NaN."""
    shares = pd.to_numeric(hauls.get(DAY_OF_YEAR, pd.Series(np.nan, hauls.index)), "coerce") / 366
    if (months := months_of(hauls)) is not None:
        shares = shares.fillna((months - 0.5) / 12)
    if seasons:
        middles = {name: (run[-1] - len(run) / 2) / 12 for name, run in seasons.items() if run}
        return shares.fillna(hauls["season"].map(middles).astype(float)).clip(0, 1)
    return shares.fillna((hauls.get("quarter", np.nan) - 0.5) / 4).clip(0, 1)


def date_range(hauls: pd.DataFrame) -> str:
    """Describe the span of the survey's dates as text, or of its years if it has no dates."""
    times = dates_of(hauls) if {"time", "quarter"} & set(hauls) else None
    if times is not None and times.notna().any():
        return f"{times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"
    if "year" in hauls:
        return f"the years {hauls['year'].min()} to {hauls['year'].max()}"
    return "none"


def stated_seasons(hauls: pd.DataFrame) -> pd.Series | None:
    """Return the survey's own column of seasons as text, or None if it has none."""
    stated = _column(hauls, "season")
    return None if stated is None or stated.isna().all() else stated.map(level_text, "ignore")


def own_seasons(hauls: pd.DataFrame) -> Seasons:
    """Return the seasons, with no months, that the survey's own column names as its periods.

    There are none if the survey has quarters, or if the labels are new each year, as is 2018/19.
    """
    stated = stated_seasons(hauls)
    if stated is None or stated.nunique() < 2:
        return {}
    pairs = hauls.filter(["year"]).assign(season=stated).dropna().drop_duplicates()
    if "year" in hauls and len(pairs) > 2 and pairs["season"].is_unique and pairs["year"].is_unique:
        return {}
    if "quarter" in hauls:
        _report_mixed_quarters(hauls, stated)
        return {}
    names = stated.dropna().unique().tolist()
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    elif all(plain(name) in _IN_ORDER for name in names):
        names.sort(key=lambda name: _IN_ORDER.index(plain(name)))
    warn("as-read", f"The periods are the survey's own seasons, in the order {listed(names, 12)}.")
    return {name: [] for name in names}


def _report_mixed_quarters(hauls: pd.DataFrame, stated: pd.Series) -> None:
    """Warn if the quarters are not simply the survey's seasons by another name."""
    pairs = pd.DataFrame({"quarter": hauls["quarter"], "season": stated}).dropna().drop_duplicates()
    if pairs["quarter"].is_unique and pairs["season"].is_unique:
        return
    example = listed(f"{name} = [...]" for name in pairs["season"].unique())
    warn(
        "seasons-unused",
        "The periods are quarters, which differ from the survey's own seasons. To use those, give "
        f"their months: seasons = {{ {example} }}.",
    )
