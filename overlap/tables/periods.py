"""Assign a table's rows to periods: years with quarters, or with user-defined seasons."""

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons
from overlap.tables.names import plain
from overlap.tables.table import Table
from overlap.tables.times import stated_periods


def in_seasons(given: pd.DataFrame, seasons: Seasons, label: str) -> pd.DataFrame:
    """Return each row's `season` and, if known, the `year` in which that season ends.

    `given` has some of the columns time, year, month and season. A date or a month takes precedence
    over a stated season.
    """
    years, blank = given.filter(["year"]), pd.Series(np.nan, given.index, dtype=object)
    month = given["time"].dt.month if "time" in given else given.get("month", blank)
    if not any(seasons.values()):  # a survey's own, whose months are not known
        if "season" not in given:
            raise InputError(
                f"{label} has dates, but the months of the seasons {listed(seasons)} are not "
                "known. Give it a season, or set seasons, as in { winter = [12, 1, 2] }."
            )
        month = blank
    name_of = {month: name for name, months in seasons.items() for month in months}
    dated = month.map(lambda number: name_of.get(number, NO_SEASON), "ignore").astype(object)
    by_key = {plain(name): name for name in seasons}
    stated = given.get("season", blank).map(lambda text: by_key.get(plain(text), text), "ignore")
    if differing := int((dated.notna() & stated.notna() & (dated != stated)).sum()):
        warn(
            "as-read", f"{label}: in {differing:,} rows the month's season replaces the stated one."
        )
    early = month.isin([m for months in seasons.values() for m in months if m > months[-1]])
    if "time" in given:
        years["year"] = (given["time"].dt.year + early).fillna(years["year"])
    elif "year" in years:
        named = early & (stated == dated)
        years["year"] += early & ~named
        if named.any():
            warn(
                "as-read",
                f"{label}: {named.sum():,} rows from before the new year name their season, so "
                "their year is taken as the one in which it ends. A date would leave no doubt.",
            )
    return years.assign(season=dated.where(dated.notna(), stated))


def periods_of(table: Table, seasons: Seasons) -> pd.DataFrame:
    """Return the year and quarter of each row, as far as the table states or implies them.

    If `seasons` are defined, the season replaces the quarter.
    """
    periods = stated_periods(table)
    if not seasons:
        return periods.drop(columns="time", errors="ignore")
    if table.find("month") and "time" not in periods:
        periods["month"] = table.whole("month", 1, 12)
    if table.find("season"):
        periods["season"] = table.text("season").astype(object)
    if {"time", "month", "season"} & set(periods):
        return in_seasons(periods, seasons, table.label)
    if "quarter" in periods:
        raise InputError(
            f"{table.label} gives quarters, but the survey has the seasons {listed(seasons)}. "
            "Give a season, a month or a date."
        )
    return periods
