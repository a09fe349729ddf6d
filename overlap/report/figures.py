"""Helpers for the stages' figures, each of which is drawn from the folder of results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.periods import period_text
from overlap.report.atlas import Scale
from overlap.report.maps import cell_map
from overlap.report.results import Results
from overlap.report.series import plot_series
from overlap.report.words import capital, unit_words

MOST_PANELS = 24


@dataclass(frozen=True)
class Picture:
    """A figure that is yet to be drawn. `draw` returns None if there is nothing to show.

    The page puts it under `heading`, which by default is its stage's. If it has a `group`, it is
    folded away there under that name.
    """

    name: str
    caption: str
    draw: Callable[[], Figure | None]
    group: str = ""
    heading: str = ""


def map_figure(
    results: Results, array: xr.DataArray, title: str, scale: Scale | None = None, **marks: Any
) -> Figure | None:
    """Draw a map in the run's style, or return None if the array has no values."""
    if not array.notnull().any():
        return None
    if "prey" in array.dims:
        array = array.assign_coords(prey=[results.names(code) for code in array["prey"].values])
    return cell_map(array, scale or Scale(), title=capital(title), **results.style, **marks)


def series_figure(
    results: Results, table: pd.DataFrame, title: str, predator: str = "", **options: Any
) -> Figure:
    """Plot a table's estimates and intervals, with display names in place of its codes."""
    shown = results.names.shown(table, predator)
    return plot_series(shown, title=capital(title), credit=results.credit, **options)


def with_units(table: pd.DataFrame, results: Results, name: str) -> dict[str, Any]:
    """Return arguments for `series_figure`, with units on the axis, or in titles if they differ."""
    units = table.get("units", table["prey"].map(results.units)).map(unit_words)
    if units.nunique() == 1:
        return {"table": table, "label": f"{name} ({units.iloc[0]})"}
    titles = table["prey"].map(results.names) + " (" + units + ")"
    return {"table": table.assign(title=titles), "label": name, "panel": "title"}


def dated_title(results: Results, title: str, array: xr.DataArray) -> str:
    """Add the survey's only year or season to a title, if the panels do not show it."""
    rest = {k: v for k, v in results.in_full({}).items() if k not in array.coords}
    return ", ".join(filter(None, [title, period_text(rest)]))


def recent_years(
    results: Results, file: str, variable: str, prey: str | None = None
) -> xr.DataArray:
    """Read the last years of a variable, as many as fit in the panels."""
    with xr.open_dataset(results.folder / file) as dataset:
        seasons = dataset.sizes.get("quarter") or dataset.sizes.get("season", 1)
    chosen = {} if prey is None else {"prey": list(results.units).index(prey)}
    years = slice(-max(MOST_PANELS // seasons, 1), None)
    return results.array(file, variable, year=years, **chosen)


def last_year(results: Results, file: str, variable: str, prey: str) -> xr.DataArray:
    """Read one prey's values in the last surveyed year."""
    with xr.open_dataset(results.folder / file, decode_coords="all") as dataset:
        array = dataset[variable].isel(prey=list(results.units).index(prey))
        if "year" in array.dims:
            array = array.sel(year=results.last_period["year"])
        return array.load()


def density_in(results: Results, prey: str, period: dict[str, Any]) -> xr.DataArray:
    """Read one prey's estimated density in a period."""
    with xr.open_dataset(results.folder / "surfaces.nc", decode_coords="all") as cube:
        array = cube["density"].isel(prey=list(results.units).index(prey)).sel(period).load()
    return array.assign_attrs(units=results.units[prey], long_name="density")
