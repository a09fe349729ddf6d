"""Periods: years, and within them quarters or the user's own seasons."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pydantic

from overlap.errors import InputError

# The dimensions of time that an array can have. It has quarters or seasons, never both.
TIME = ("year", "quarter", "season")
NO_SEASON = "out of season"


def _in_order(seasons: dict[str, list[int]]) -> dict[str, list[int]]:
    """Each season's months from its first to its last, and the seasons as they end in the year."""
    months = [month for mine in seasons.values() for month in mine]
    for month in {month for month in months if months.count(month) > 1}:
        raise InputError(f"month {month} is named twice. Give each month to one season.")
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


def in_seasons(dates: pd.DataFrame, seasons: Seasons) -> pd.DataFrame:
    """The `season` of each `month`, with any `year`: that in which the season ends."""
    name_of = {month: name for name, months in seasons.items() for month in months}
    found = pd.DataFrame({"season": dates["month"].map(name_of).astype(object)})
    if "year" in dates:
        early = [month for months in seasons.values() for month in months if month > months[-1]]
        found.insert(0, "year", dates["year"] + dates["month"].isin(early))
    return found


def note_seasons(array: Any, seasons: Seasons) -> None:
    """Write the months on an array's `season` coordinate, so that dates can be matched to it."""
    if "season" in array.coords:
        array["season"].attrs["months"] = json.dumps(seasons)


def noted_seasons(array: Any) -> Seasons:
    return json.loads(array["season"].attrs.get("months", "{}")) if "season" in array.coords else {}


def period_text(period: Mapping[Any, Any]) -> str:
    """A period's name, from whichever of year, quarter and season a mapping has.

    >>> period_text({"year": 2015, "quarter": 3}), period_text({"season": "spring"})
    ('2015 Q3', 'spring')
    """
    forms = {"year": "{:.0f}", "quarter": "Q{:.0f}", "season": "{}"}
    return " ".join(forms[n].format(np.asarray(period[n]).item()) for n in TIME if n in period)
