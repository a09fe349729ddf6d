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
    """Validate seasons, put each one's months in sequence, and sort the seasons by last month."""
    months = [month for members in seasons.values() for month in members]
    for month in {month for month in months if months.count(month) > 1}:
        raise InputError(f"month {month} is named twice. Give each month to one season.")
    spellings = {re.sub(r"[\W_]", "", name.casefold()) for name in seasons}
    if len(spellings - {""}) < len(seasons):
        raise InputError("each season needs a name that differs in more than case or punctuation.")
    ordered = {}
    for name, members in seasons.items():
        firsts = [month for month in members if (month - 2) % 12 + 1 not in members] or members[:1]
        if len(firsts) != 1:
            raise InputError(
                f"'{name}' has the months {members}. List every month of one unbroken run, such as "
                "[12, 1, 2]."
            )
        ordered[name] = [(firsts[0] - 1 + step) % 12 + 1 for step in range(len(members))]
    return dict(sorted(ordered.items(), key=lambda season: season[1][-1]))


_Month = Annotated[int, pydantic.Field(ge=1, le=12)]
Seasons = Annotated[dict[str, list[_Month]], pydantic.AfterValidator(_in_order)]


def period_table(axes: Axes) -> pd.DataFrame:
    """Return a row for each combination of time labels, or one empty row if `axes` is empty."""
    return pd.DataFrame(list(product(*axes.values())), columns=list(axes))


def period_numbers(periods: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """Return the position of each row in `periods`, which must be distinct; -1 if absent."""
    if periods.columns.empty:
        return np.zeros(len(rows), dtype=int)
    known = pd.MultiIndex.from_frame(periods)
    return known.get_indexer(pd.MultiIndex.from_frame(rows[list(periods)]))


def period_texts(periods: pd.DataFrame, most: int = 8) -> str:
    """List the distinct periods in a table, as text for a message."""
    return listed(map(period_text, periods.drop_duplicates().to_dict("records")), most)


def set_seasons(array: Any, seasons: Seasons) -> None:
    """Record the seasons' months on an array's time coordinates, so that dates can be matched."""
    for name in {"year", "season"} & set(array.coords) if seasons else ():
        array[name].attrs["seasons"] = json.dumps(seasons)


def get_seasons(array: Any) -> Seasons:
    """Return the seasons recorded by `set_seasons`, or an empty dict."""
    notes = [array[name].attrs.get("seasons") for name in {"year", "season"} & set(array.coords)]
    return json.loads(next(filter(None, notes), "{}"))


def period_text(period: Mapping[Any, Any]) -> str:
    """Return a period's name, from whichever of year, quarter and season it has.

    >>> period_text({"year": 2015, "quarter": 3}), period_text({"season": "spring"})
    ('2015 Q3', 'spring')
    """
    forms = {"year": "{:.0f}", "quarter": "Q{:.0f}", "season": "{}"}
    return " ".join(forms[n].format(np.asarray(period[n]).item()) for n in TIME if n in period)
