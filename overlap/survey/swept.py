"""Compute the effort of each DATRAS haul: hours, area swept, or a column that the user names."""

import numpy as np
import pandas as pd

from grids.projection import arc_km, geocentric_km
from overlap.core.errors import InputError, listed, warn
from overlap.survey.settings import Selection
from overlap.tables import plain

_SPREADS = ("wings", "doors", "beam")
GEOMETRY = ("distance", "knots", "end_lon", "end_lat", *_SPREADS, *(f"{s}_km2" for s in _SPREADS))
PER_HOUR = "h-1"
_KNOTS = (1.0, 8.0)  # the range of plausible towing speeds
_METRES = {"wings": (2, 100), "doors": (4, 300)}  # the ranges of plausible spreads


def nets_of(hauls: pd.DataFrame) -> pd.Series:
    """Return the number of nets in each haul's catch: two for a double beam."""
    return 1 + (hauls["rigging"] == "DB")


def effort_of(
    hauls: pd.DataFrame, kept: np.ndarray, selection: Selection
) -> tuple[pd.Series, pd.Series]:
    """Return each haul's effort, NaN where unknown, and the units of its rate, such as "h-1".

    A survey that has none of the effort asked for stays per hour, provided that another has some.
    """
    hours, per = hauls["minutes"] / 60 * nets_of(hauls), pd.Series(PER_HOUR, hauls.index)
    named = plain(selection.columns.get("effort") or "HaulDur")
    if selection.swept_area or named not in ("hauldur", "haulduration"):
        between = selection.swept_area
        effort = _swept_km2(hauls, kept, between) if between else hauls["own_effort"]
        surveys = hauls.get("survey", per).fillna("")
        has_any = ((effort > 0) & kept).groupby(surveys).transform("any")
        hourly = ~has_any & has_any.any()
        if (hourly & kept).any():
            warn(
                "as-read",
                f"No haul of {listed(surveys[hourly & kept].unique())} has a swept area, so those "
                "catches stay per hour.",
            )
        per = per.where(hourly, "km-2" if selection.per_km2 else "per unit effort")
        hours = hours.where(hourly, effort)
    if double := int((kept & (nets_of(hauls) > 1) & (per == PER_HOUR)).sum()):
        warn("as-read", f"{double:,} hauls towed two beams (GearEx DB). Their rates are for one.")
    return hours, per


def _swept_km2(hauls: pd.DataFrame, kept: np.ndarray, between: str) -> pd.Series:
    """Return the swept area in km2: the FlexFile's if given, and otherwise distance times spread.

    A beam trawl's spread is its beam, whose metres are also in its gear's code, as in BT8. The
    distance is the first to imply a plausible speed, out of the stated Distance, speed times
    duration, and the arc between the shoot and haul positions.
    """
    gear = hauls.get("gear", pd.Series("", hauls.index)).astype(str)
    beam = hauls["beam"].where(hauls["beam"] > 0)
    beam = beam.fillna(gear.str.extract(r"^BT(\d+)")[0].astype(float))
    of_beam, stated = (
        hauls[name].where(hauls[name] > 0) for name in ("beam_km2", f"{between}_km2")
    )
    stated = of_beam.fillna(stated)
    spread = hauls[between].where(hauls[between].between(*_METRES[between]))
    spread = (beam * nets_of(hauls)).fillna(spread)
    if not (kept & (stated.notna() | spread.notna())).any():
        raise InputError(
            f"No haul gives its spread between the {between}, so none has a swept area. Add the "
            "survey's FlexFile to the files; or if it has none for them, remove swept_area."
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
