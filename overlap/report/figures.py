"""Helpers for the stages' figures, each of which is drawn from the folder of results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.report.atlas import Scale
from overlap.report.maps import cell_map
from overlap.report.results import Results
from overlap.report.series import plot_series
from overlap.report.words import capital, unit_words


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
    array = results.names.labelled(array)
    return cell_map(array, scale or Scale(), title=capital(title), **results.style, **marks)


def series_figure(
    results: Results, table: pd.DataFrame, title: str, predator: str = "", **options: Any
) -> Figure:
    """Plot a table's estimates and intervals, with display names in place of its codes."""
    shown = results.names.shown(table, predator)
    return plot_series(shown, title=capital(title), credit=results.credit, **options)


def amounts_figure(
    results: Results, table: pd.DataFrame, title: str, label: str, **options: Any
) -> Figure:
    """Plot amounts of prey on a log scale, with units on the axis, or in titles if they differ."""
    units = table.get("units", table["prey"].map(results.units)).map(unit_words)
    if units.nunique() == 1:
        label += f" ({units.iloc[0]})"
    else:
        table = table.assign(title=table["prey"].map(results.names) + " (" + units + ")")
        options["panel"] = "title"
    return series_figure(results, table, title, label=label, log=True, **options)
