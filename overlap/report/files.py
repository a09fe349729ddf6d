"""Render figures to the bytes of PNG, PDF or SVG files."""

import io
import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from overlap.report import fonts
from overlap.report.style import FigureStyle, use_style

_OPTIONS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 1}}}
_DPI, _FEWEST_PIXELS = 160, 1100  # the least width in pixels, if the user sets the figure width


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
