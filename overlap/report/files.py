"""Figures as the bytes of their files."""

import io
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
from fontTools import subset, ttLib
from matplotlib import font_manager
from matplotlib.figure import Figure

from overlap.report.style import styled

_FONT, _LEAN_FONT = "DejaVu Sans", "Overlap Sans"
# Latin and Greek; punctuation, raised numbers and the minus sign
_LEAN_LETTERS = [*range(0x20, 0x250), *range(0x370, 0x400), *range(0x2010, 0x20A0), 0x2212]
_OPTIONS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 2}}}


@cache
def _lean_fonts() -> tempfile.TemporaryDirectory:
    """Register the usual font again with fewer letters, and give the folder that holds it.

    Cutting the whole font down for each PDF takes longer than drawing most figures. Letters that
    the lean one lacks still come from the whole.
    """
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    for weight in ("normal", "bold"):
        whole = font_manager.findfont(font_manager.FontProperties(family=[_FONT], weight=weight))
        with ttLib.TTFont(whole) as font:
            cutter = subset.Subsetter(options)
            cutter.populate(unicodes=_LEAN_LETTERS)
            cutter.subset(font)
            for record in font["name"].names:
                record.string = str(record).replace("DejaVu", "Overlap")
            font.save(path := Path(folder.name, f"{weight}.ttf"))
        font_manager.fontManager.addfont(path)
    return folder


@styled
def render(draw: Callable[[], Figure | None], formats: Sequence[str]) -> dict[str, bytes]:
    """Draw a figure, and give its file's bytes in each format; none if there is no figure."""
    if "pdf" in formats:
        _lean_fonts()
        mpl.rcParams["font.family"] = [_LEAN_FONT, "sans-serif"]
    if (figure := draw()) is None:
        return {}
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if not axis.get_label_text():
            axis.set_label_coords(0, 0)  # even an empty label is slow to find a place for
    files = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if engine := figure.get_layout_engine():  # lay it out once, not again for every format
            engine.execute(figure)
            figure.set_layout_engine(None)
        for name in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, dpi=160, **_OPTIONS.get(name, {}))
            files[name] = buffer.getvalue()
    return files
