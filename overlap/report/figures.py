"""The stages' figures: drawn from the folder of results, and rendered as PNG, PDF or SVG."""

import io
import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.report import fonts
from overlap.report.atlas import Scale
from overlap.report.maps import cell_map
from overlap.report.results import Results
from overlap.report.series import plot_series
from overlap.report.style import FigureStyle, use_style
from overlap.report.words import capital, unit_words

_OPTIONS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 1}}}
_DPI, _FEWEST_PIXELS = 160, 1100  # the least width in pixels, if the user sets the figure width


@dataclass(frozen=True)
class Picture:
    """A figure that is yet to be drawn. `draw` returns None if there is nothing to show.

    The page puts it under `heading`, which by default is its stage's. If it has a `group`, it is
    folded away there under that name. If it is `main`, it is shown as large as the page allows.
    """

    name: str
    caption: str
    draw: Callable[[], Figure | None]
    group: str = ""
    heading: str = ""
    main: bool = False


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


class Rendered(NamedTuple):
    """The bytes of a figure in each format, and the words in it that no font could draw."""

    files: dict[str, bytes]
    lost: set[str]


def render(
    draw: Callable[[], Figure | None], formats: Sequence[str], look: FigureStyle
) -> Rendered:
    """Call `draw` and save its figure in each format. If it returns None, there are no files."""
    families = tuple(dict.fromkeys([*look.families, fonts.USUAL]))
    if families != (fonts.USUAL,):
        fonts.check_font(families[0])
    elif "pdf" in formats and "svg" not in formats:  # an SVG only names its fonts
        families = (fonts.subset_font()[0], *families)
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # for fonts with no bold
    with use_style(replace(look, families=families)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if (figure := draw()) is None:
            return Rendered({}, set())
        for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
            if not axis.get_label_text():
                axis.set_label_coords(0, 0)  # positioning even an empty label is slow
        lost, files = fonts.assign_fonts(figure, families), {}
        dpi = max(_DPI, _FEWEST_PIXELS / look.width) if look.width else _DPI
        for name in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, dpi=dpi, **_OPTIONS.get(name, {}))
            files[name] = buffer.getvalue()
    return Rendered(files, lost)
