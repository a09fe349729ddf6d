"""The page's sections and tables, with readable names in place of codes and column names."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from overlap.core.periods import TIME
from overlap.report.results import Results
from overlap.report.words import number, unit_words

VALUES = (
    "prey year quarter season estimate lower upper units surveyed"  # the usual columns of a table
)
_MOST_ROWS = 60
_INDEX_UNITS = {"centre_lon": "°E", "centre_lat": "°N", "effective_area_km2": "km²"}
_HEADINGS = {
    "cv_explained": "explained in held-back hauls",
    "cv_bias": "bias there",
    "cv_deviance": "deviance in held-back hauls",
    "moran_i": "likeness of neighbours",
    "mohn_rho": "shift as years are added",
    "edf": "degrees of freedom",
    "ratio_at_hauls": "ratio at the stations",
    "unfished": "share in unfished water",
    "se": "SE",
    "shared_in_time": "hauls in a period that others fished",
    "shared_in_place": "hauls among others' stations",
    "confounded_with": "cannot be told from",
    "lower": "lower 95%",
    "upper": "upper 95%",
    "ratio_estimate": "times the baseline",
    "ratio_lower": "its lower 95%",
    "ratio_upper": "its upper 95%",
    "coverage": "share surveyed",
    "extrapolated": "share extrapolated",
    "ess": "effective draws",
    "rhat": "R-hat",
    "sd": "SD",
    "skill_se": "its SE",
    "difference_se": "SE of its shortfall",
    "scale_km": "scale (km)",
    "aic": "AIC",
    "area_km2": "area (km²)",
    "range_km": "range (km)",
}
_SHARES = ["cv_explained", "cv_bias", "mohn_rho", "deviance_explained"]
_SHARES += ["coverage", "extrapolated", "unfished", "shared_in_time", "shared_in_place"]


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[tuple[str, bool]]  # each name, and whether its column is numeric
    rows: list[list[str]]
    folded: bool


@dataclass(frozen=True)
class PageSection:
    """Text and tables for the page. Those of several stages that share a heading are joined."""

    heading: str
    text: str = ""
    tables: list[Table] = field(default_factory=list)


def _cell(value: Any, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if column in ("year", "quarter", "first_year", "last_year", "cohort"):
        return str(int(value))
    if column in _SHARES:
        return f"{value:.0%}"
    if column in ("skill", "skill_se", "difference_se"):
        return f"{value:.1%}"
    if column == "rhat":
        return f"{value:.3f}"
    return number(value if abs(value) >= 100 else float(f"{value:.3g}"))


def _last_period(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the last period, or of each site's last period if there are sites.

    Periods that are only predicted are passed over, unless a site has no other.
    """
    if "surveyed" in frame:
        sites = frame["site"] if "site" in frame else pd.Series("", frame.index)
        when = [sites, *(frame[time] for time in frame.columns.intersection(TIME))]
        seen = frame["surveyed"].groupby(when).transform("any")
        frame = frame[seen | ~seen.groupby(sites).transform("any")]
    for time in frame.columns.intersection(TIME):
        end = "last" if time == "season" else "max"  # seasons are written in their order
        sites = frame["site"] if "site" in frame else pd.Series("", frame.index)
        frame = frame[frame[time] == frame[time].groupby(sites).transform(end)]
    return frame


def page_table(frame: pd.DataFrame, caption: str, file: str = "", *, folded: bool = True) -> Table:
    """Format the first rows of `frame` for the page. The caption names `file` as the source."""
    frame = frame.dropna(axis=1, how="all")
    shown = f" The first {_MOST_ROWS} of {len(frame):,} rows." * (len(frame) > _MOST_ROWS)
    header = [(_HEADINGS.get(c, c.replace("_", " ")), frame[c].dtype.kind in "fi") for c in frame]
    rows = [
        [_cell(value, name) for name, value in row.items()]
        for row in frame.head(_MOST_ROWS).to_dict("records")
    ]
    return Table(caption + shown + f" From {file}." * bool(file), header, rows, folded)


def from_file(
    results: Results, file: str, caption: str, columns: str = "", *, folded: bool = True
) -> Table:
    """Format a CSV file of results for the page. `columns` are separated by spaces."""
    frame = results.table(file)
    frame = results.names.shown(frame.filter(columns.split()) if columns else frame)
    return page_table(frame, caption, file, folded=folded)


def latest(results: Results, file: str, caption: str, columns: str, predator: str = "") -> Table:
    """Format the last period of a CSV file for the page, with each row's units."""
    frame = _last_period(results.table(file))
    units = frame.get("units", frame["prey"].map(results.units)).map(unit_words)
    if "index" in frame:
        units = frame["index"].map(_INDEX_UNITS).fillna(units)
    wanted = frame.assign(units=units).filter(columns.split())
    return page_table(results.names.shown(wanted, predator), caption, file)
