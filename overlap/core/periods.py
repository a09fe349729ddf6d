"""Periods: years, and within them quarters or the user's own seasons."""

import json
import re
from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pydantic

from overlap.core.errors import InputError, listed

# The dimensions of time that an array can have. It has quarters or seasons, never both.
TIME = ("year", "quarter", "season")
NO_SEASON = "out of season"
Axes = dict[str, np.ndarray]  # the labels along each dimension of time


def _in_order(seasons: dict[str, list[int]]) -> dict[str, list[int]]:
    """Each season's months from its first to its last, and the seasons as they end in the year."""
    months = [month for mine in seasons.values() for month in mine]
    for month in {month for month in months if months.count(month) > 1}:
        raise InputError(f"month {month} is named twice. Give each month to one season.")
    spellings = {re.sub(r"[\W_]", "", name.casefold()) for name in seasons}
    if len(spellings - {""}) < len(seasons):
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


def period_table(axes: Axes) -> pd.DataFrame:
    """Every combination of years and quarters; one row and no columns if there are neither."""
    return pd.DataFrame(list(product(*axes.values())), columns=list(axes))


def period_numbers(periods: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """Which of some distinct periods each row lies in, or -1."""
    if periods.columns.empty:
        return np.zeros(len(rows), dtype=int)
    known = pd.MultiIndex.from_frame(periods)
    return known.get_indexer(pd.MultiIndex.from_frame(rows[list(periods)]))


def period_texts(periods: pd.DataFrame) -> str:
    """The distinct periods of some rows, for a message."""
    return listed(map(period_text, periods.drop_duplicates().to_dict("records")))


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
