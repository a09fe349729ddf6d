"""Compute the effort of each DATRAS haul: hours, area swept, or a column that the user names."""

import numpy as np
import pandas as pd

from grids.projection import arc_km, geocentric_km
from overlap.core.errors import InputError, warn
from overlap.survey.settings import Selection
from overlap.tables import plain

GEOMETRY = ("distance", "knots", "end_lon", "end_lat", "wings", "doors", "wings_km2", "doors_km2")
_KNOTS = (1.0, 8.0)  # the range of plausible towing speeds
_METRES = {"wings": (2, 100), "doors": (4, 300)}  # the ranges of plausible spreads


def effort_of(hauls: pd.DataFrame, kept: np.ndarray, selection: Selection) -> tuple[pd.Series, str]:
    """Return each haul's effort, NaN where unknown, and the units of a rate, such as "h-1"."""
    named = plain(selection.columns.get("effort") or "HaulDur")
    if selection.swept_area:
        return _swept_km2(hauls, kept, selection.swept_area), "km-2"
    if named in ("hauldur", "haulduration"):
        return hauls["minutes"] / 60, "h-1"
    return hauls["own_effort"], "km-2" if selection.per_km2 else "per unit effort"


def _swept_km2(hauls: pd.DataFrame, kept: np.ndarray, between: str) -> pd.Series:
    """Return the swept area in km2: the FlexFile's if given, and otherwise distance times spread.

    The distance is the first to imply a plausible speed, out of the stated Distance, speed times
    duration, and the arc between the shoot and haul positions.
    """
    stated = hauls[f"{between}_km2"].where(hauls[f"{between}_km2"] > 0)
    spread = hauls[between].where(hauls[between].between(*_METRES[between]))
    if not (kept & (stated.notna() | spread.notna())).any():
        raise InputError(
            f"No haul gives its spread between the {between}, so none has a swept area. Add the "
            "survey's FlexFile to the files."
        )
    ends = (geocentric_km(hauls[f"{end}lon"], hauls[f"{end}lat"]) for end in ("", "end_"))
    nautical_km = hauls["minutes"] / 60 * 1.852  # towed at one knot
    sources = {
        "Distance": hauls["distance"] / 1e3,
        "speed and duration": hauls["knots"] * nautical_km,
        "their two positions": pd.Series(arc_km(*ends), hauls.index),
    }
    km, counts = pd.Series(np.nan, hauls.index), {}
    for source, towed in sources.items():
        taken = km.isna() & (towed / nautical_km).between(*_KNOTS)
        km, counts[source] = km.mask(taken, towed), (taken & kept & stated.isna() & spread.notna())
    others = [f"{n.sum():,} from {source}" for source, n in list(counts.items())[1:] if n.any()]
    if others:
        warn(
            "filled",
            f"Hauls with no possible Distance take it from elsewhere: {' and '.join(others)}.",
        )
    return stated.fillna(km * spread / 1e3)
