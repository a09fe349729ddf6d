"""Periods: years, and within them quarters or the user's own seasons."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pydantic

from overlap.errors import InputError, listed, warn
from overlap.tables import Table, plain

# The dimensions of time that an array can have. It has quarters or seasons, never both.
TIME = ("year", "quarter", "season")
NO_SEASON = "out of season"


def _in_order(seasons: dict[str, list[int]]) -> dict[str, list[int]]:
    """Each season's months from its first to its last, and the seasons as they end in the year."""
    months = [month for mine in seasons.values() for month in mine]
    for month in {month for month in months if months.count(month) > 1}:
        raise InputError(f"month {month} is named twice. Give each month to one season.")
    if len({plain(name) for name in seasons} - {""}) < len(seasons):
        raise InputError("each season needs a name that differs in more than case or punctuation.")
    ordered = {}
    for name, mine in seasons.items():
        firsts = [month for month in mine if (month - 2) % 12 + 1 not in mine] or mine[:1]
        if len(firsts) != 1:
            raise InputError(
                f"'{name}' has the months {mine}. List every month of one unbroken run, such as "
                "[12, 1, 2]."
            )
        ordered[name] = [(firsts[0] - 1 + step) % 12 + 1 for step in range(len(mine))]
    return dict(sorted(ordered.items(), key=lambda season: season[1][-1]))


_Month = Annotated[int, pydantic.Field(ge=1, le=12)]
Seasons = Annotated[dict[str, list[_Month]], pydantic.AfterValidator(_in_order)]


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
        warn(f"{label}: in {differing:,} rows the month's season replaces the stated one.")
    early = month.isin([m for months in seasons.values() for m in months if m > months[-1]])
    if "time" in given:
        found["year"] = (given["time"].dt.year + early).fillna(found["year"])
    elif "year" in found:
        named = early & (stated == dated)
        found["year"] += early & ~named
        if named.any():
            warn(
                f"{label}: {named.sum():,} rows from before the new year name their season, so "
                "their year is taken as the one in which it ends. A date would leave no doubt."
            )
    return found.assign(season=dated.where(dated.notna(), stated))


def periods_of(table: Table, seasons: Seasons) -> pd.DataFrame:
    """Whichever of year and quarter a table states or implies; or year and season, if any."""
    periods = table.periods()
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


def note_seasons(array: Any, seasons: Seasons) -> None:
    """Write the seasons' months on an array's time, so that dates can be matched to it."""
    for name in {"year", "season"} & set(array.coords) if seasons else ():
        array[name].attrs["seasons"] = json.dumps(seasons)


def noted_seasons(array: Any) -> Seasons:
    notes = [array[name].attrs.get("seasons") for name in {"year", "season"} & set(array.coords)]
    return json.loads(next(filter(None, notes), "{}"))


def period_text(period: Mapping[Any, Any]) -> str:
    """A period's name, from whichever of year, quarter and season a mapping has.

    >>> period_text({"year": 2015, "quarter": 3}), period_text({"season": "spring"})
    ('2015 Q3', 'spring')
    """
    forms = {"year": "{:.0f}", "quarter": "Q{:.0f}", "season": "{}"}
    return " ".join(forms[n].format(np.asarray(period[n]).item()) for n in TIME if n in period)
