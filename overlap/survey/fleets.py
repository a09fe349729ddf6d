"""Fleets: the combinations of survey and gear, each of which has a catchability of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import listed, warn

FLEET = ("survey", "gear")
UNKNOWN = "unknown"
_FEWEST_CRUISES = 3


def level_text(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def fleet_name(levels: Sequence[Any]) -> str:
    """Join a fleet's labels, such as its survey and gear, into its name.

    >>> fleet_name(["BTS", "BT8"]), fleet_name([2.0]), fleet_name(["BTS", np.nan])
    ('BTS BT8', '2', 'BTS unknown')
    """
    return " ".join(UNKNOWN if pd.isna(level) else level_text(level) for level in levels)


def names_cruises(hauls: pd.DataFrame) -> bool:
    """Return whether the column `survey` has new names every year, and so names cruises."""
    if not {"survey", "year"} <= set(hauls) or hauls["year"].nunique() < _FEWEST_CRUISES:
        return False
    return bool((hauls.groupby("survey", dropna=False)["year"].nunique() <= 1).all())


def fleet_columns(hauls: pd.DataFrame) -> list[str]:
    """Return whichever of survey and gear tell the fleets of `hauls` apart."""
    varying = [name for name in FLEET if name in hauls and hauls[name].nunique(dropna=False) > 1]
    return [name for name in varying if name != "survey" or not names_cruises(hauls)]


def fleets_of(hauls: pd.DataFrame, columns: Sequence[str]) -> pd.Categorical:
    """Return the name of each haul's fleet. With no `columns`, all are in the fleet ""."""
    if not columns:
        return pd.Categorical.from_codes(np.zeros(len(hauls), int), pd.Index([""]))
    table = hauls[list(columns)]
    codes = table.groupby(list(columns), dropna=False).ngroup().to_numpy()
    firsts = table.iloc[np.unique(codes, return_index=True)[1]]
    names = pd.Categorical([fleet_name(row) for row in firsts.itertuples(index=False)])
    return names[codes]


def with_unknown_labels(hauls: pd.DataFrame) -> pd.DataFrame:
    """Fill a missing survey, gear or vessel with "unknown", if other hauls have one.

    Also warn if the column `survey` names cruises.
    """
    for name in (*FLEET, "vessel"):
        if name in hauls and 0 < (blank := int(hauls[name].isna().sum())) < len(hauls):
            labels = hauls[name].map(level_text, "ignore").astype(object)
            hauls = hauls.assign(**{name: labels.fillna(UNKNOWN)})
            warn("filled", f"{blank:,} hauls have no {name}, and count as one called '{UNKNOWN}'.")
    if names_cruises(hauls):
        warn(
            "as-read",
            f"Each survey ({listed(hauls['survey'].unique(), 4)}) is in one year alone, so they "
            "are taken as cruises that catch alike. If they do not, name their gears as gear.",
        )
    return hauls


def units_column(prey: str) -> str:
    """Return the name of the column with each haul's units of `prey`, if fleets differ in them."""
    return f"units of {prey}"
