"""Build the default formula for a survey."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from overlap.survey.dates import months_of
from overlap.survey.fleets import fleet_columns

_LONGEST_CRUISE = pd.Timedelta(days=75)
# More modes only approximate the same fields better, and cost time. A field gets one mode for
# each of its hauls, within these limits.
_FEWEST_MODES, _MOST_LASTING_MODES, _MOST_PERIOD_MODES = 60, 400, 100
_MOST_TREND_MODES = 100
_FEWEST_FOR_A_TREND = 4  # years; with fewer, a local trend cannot be told from the yearly fields


def varying_times(records: pd.DataFrame, time: list[str]) -> list[str]:
    """Return the columns in `time` (year, and quarter or season) that distinguish the cruises."""
    varying = [name for name in time if records[name].nunique() > 1]
    if "quarter" in varying and _one_cruise_a_year(records):
        varying.remove("quarter")
    return varying


def _one_cruise_a_year(records: pd.DataFrame) -> bool:
    """Return whether each year has one short cruise, which may cross the end of a quarter."""
    months = months_of(records)
    if months is None or months.isna().any():
        return False
    year = records["year"] if "year" in records else months * 0
    if "time" in records:
        brief = records["time"].groupby(year).agg(np.ptp).max() < _LONGEST_CRUISE
    else:
        brief = months.groupby(year).agg(np.ptp).max() <= 1
    # The cruises must also be at one time of the year: not in spring one year and autumn the next.
    return brief and np.ptp(records["quarter"]) == 1


def level_term(times: list[str]) -> str:
    """Return the factor term that gives each period, or each fleet, its own intercept."""
    return f"f({', '.join(times)})"


def field_term(times: list[str], k: int | None = None) -> str:
    """Return the term for a separate spatial field in each combination of `times`."""
    options = ["x", "y"]
    if times:
        options.append(f"by={times[0]}" if len(times) == 1 else f"by=[{', '.join(times)}]")
    if k:
        options.append(f"k={k}")
    return f"field({', '.join(options)})"


def default_formula(records: pd.DataFrame, time: list[str], covariates: Collection[str]) -> str:
    """Return a formula of period intercepts, spatial fields, and the covariates that vary.

    Depth, survey, gear and vessel are included too, if they vary.
    """

    def varies(name: str, least: int = 2) -> bool:
        return name in records and records[name].nunique() >= least

    def modes(by: list[str], most: int) -> int:
        hauls = records.groupby(by).size().median() if by else len(records)
        return int(np.clip(round(hauls, -1), _FEWEST_MODES, most))

    times, terms = varying_times(records, time), []
    seasons = times[1:]  # empty unless both year and season vary
    terms += [level_term(by) for by in (seasons, times) if by]
    terms.append(field_term([], modes([], _MOST_LASTING_MODES)))
    terms += [field_term(by, modes(by, _MOST_PERIOD_MODES)) for by in (seasons, times) if by]
    if varies("year", _FEWEST_FOR_A_TREND):
        terms.append(f"field(x, y, slope=year, k={modes([], _MOST_TREND_MODES)})")
    if varies("depth", 6):
        terms.append("s(log(depth), k=8)" if records["depth"].min() > 0 else "s(depth, k=8)")
    for name in (name for name in covariates if name != "depth" and varies(name)):
        spelt = name if name.isidentifier() else repr(name)
        terms.append(f"s({spelt}, k=6)" if records[name].dtype.kind in "fiu" else f"f({spelt})")
    terms += [level_term(fleet)] if (fleet := fleet_columns(records)) else []
    terms += ["re(vessel)"] * varies("vessel")
    return " + ".join(terms)
