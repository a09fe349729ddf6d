"""The periods of a table's rows, by quarter or by the user's own seasons."""

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons
from overlap.tables.names import plain
from overlap.tables.table import Table
from overlap.tables.times import stated_periods


def in_seasons(given: pd.DataFrame, seasons: Seasons, label: str) -> pd.DataFrame:
    """Each row's `season`, and any `year`: that in which the season ends.

    `given` has some of time, year, month and season. A date or a month decides, where there is one.
    """
    found, blank = given.filter(["year"]), pd.Series(np.nan, given.index, dtype=object)
    month = given["time"].dt.month if "time" in given else given.get("month", blank)
    name_of = {month: name for name, months in seasons.items() for month in months}
    dated = month.map(lambda number: name_of.get(number, NO_SEASON), "ignore").astype(object)
    spelt = {plain(name): name for name in seasons}
    stated = given.get("season", blank).map(lambda text: spelt.get(plain(text), text), "ignore")
    if differing := int((dated.notna() & stated.notna() & (dated != stated)).sum()):
        warn(
            "as-read", f"{label}: in {differing:,} rows the month's season replaces the stated one."
        )
    early = month.isin([m for months in seasons.values() for m in months if m > months[-1]])
    if "time" in given:
        found["year"] = (given["time"].dt.year + early).fillna(found["year"])
    elif "year" in found:
        named = early & (stated == dated)
        found["year"] += early & ~named
        if named.any():
            warn(
                "as-read",
                f"{label}: {named.sum():,} rows from before the new year name their season, so "
                "their year is taken as the one in which it ends. A date would leave no doubt.",
            )
    return found.assign(season=dated.where(dated.notna(), stated))


def periods_of(table: Table, seasons: Seasons) -> pd.DataFrame:
    """Whichever of year and quarter a table states or implies; or year and season, if any."""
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
