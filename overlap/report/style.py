"""The style that all figures share: fonts, colours, panels and axes."""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from overlap.report.words import number

# Okabe and Ito's colours, which readers with colour-blindness can tell apart
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#999933")
USUAL_POINTS = 9.0
_STYLE: Any = {
    "axes.titlesize": "medium",
    "axes.titley": 1.0,  # finding a place for a title is slow
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a user's name must not start mathtext
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "pdf.compression": 2,
}
Entry = tuple[Artist, str]  # of a legend
_LONGEST_ENTRY = 28  # letters in a line of a legend


@dataclass(frozen=True)
class FigureStyle:
    """A study's figure style. `width` is in inches; with None, each figure sets its own."""

    width: float | None = None
    points: float = USUAL_POINTS
    families: tuple[str, ...] = ("sans-serif",)


_LOOK: ContextVar[FigureStyle | None] = ContextVar("look", default=None)
Function = TypeVar("Function", bound=Callable[..., Any])


def look() -> FigureStyle:
    return _LOOK.get() or FigureStyle()


@contextmanager
def use_style(chosen: FigureStyle) -> Iterator[None]:
    """Apply the `chosen` style to the figures drawn inside this context."""
    token = _LOOK.set(chosen)
    try:
        with mpl.rc_context(_STYLE | {"font.size": chosen.points, "font.family": chosen.families}):
            yield
    finally:
        _LOOK.reset(token)


def styled(function: Function) -> Function:
    """Make a plot function use the current study's style, or else the user's Matplotlib font."""

    @wraps(function)
    def drawn(*values: Any, **keywords: Any) -> Any:
        with use_style(_LOOK.get() or FigureStyle(families=tuple(mpl.rcParams["font.family"]))):
            return function(*values, **keywords)

    return cast(Function, drawn)


def em() -> float:
    """Return the font size in inches, which is the unit of all margins."""
    return look().points / 72


def text_width(text: str) -> float:
    """Estimate the width of the longest line in inches. Measuring would be slower than drawing."""

    def letters(line: str) -> float:
        return sum(1.0 if unicodedata.east_asian_width(c) in "WF" else 0.6 for c in line)

    return max(map(letters, text.split("\n"))) * em()


def wrapped(text: str, inches: float, size: float = 1.0) -> str:
    """Wrap `text` to a width of `inches`. `size` is its font size relative to the usual one."""
    if text_width(text) * size <= inches:
        return text
    return textwrap.fill(text, max(int(len(text) * inches / size / text_width(text)), 8))


def lines_in(text: str) -> int:
    return text.count("\n") + 1 if text else 0


def log_ticks(axis: Axis, most: int = 6) -> None:
    """Put about `most` round, plainly formatted ticks on a logarithmic axis."""
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [
        [s * 10.0**p for p in powers for s in steps if low <= s * 10.0**p <= high]
        for steps in ((1, 2, 5), (1, 3), (1,))
    ]
    ticks = next((ticks for ticks in choices if len(ticks) <= most), choices[-1])
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(min(most, 4)))
    else:
        axis.set_major_locator(ticker.FixedLocator(ticks[:: math.ceil(len(ticks) / most) or 1]))
    axis.set_major_formatter(number)
    axis.set_minor_locator(ticker.NullLocator())


def round_ticks(axis: Axis, most: int = 4, *, years: bool = False) -> None:
    """Put about `most` plainly formatted ticks on a linear axis."""
    axis.set_major_locator(ticker.MaxNLocator(most, integer=years))
    axis.set_major_formatter("{x:.0f}" if years else number)


def band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, alpha: float = 0.2) -> None:
    """Shade an interval around a line."""
    ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)


def panels(
    count: int, *, most_across: int = 3, size: tuple[float, float] = (3.0, 2.3)
) -> tuple[Figure, list[Axes]]:
    """Make a figure and axes for `finish` to lay out.

    Each panel is about `size` inches at the default font size.
    """
    wide, tall = (side * look().points / USUAL_POINTS for side in size)
    if width := look().width:
        most_across = max(min(most_across, round(width / wide)), 1)
    across = math.ceil(count / math.ceil(count / most_across))
    down = math.ceil(count / across)
    figure = Figure((width or max(wide * across, 44 * em()), max(tall * down, 24 * em())))
    cells = figure.add_gridspec(down, across)
    axes = [figure.add_subplot(cells[place]) for place in range(count)]
    for ax in axes:
        ax.locator_params(nbins=4)
    return figure, axes


def legend(
    figure: Figure, entries: Sequence[Entry], loc: Any, place: Any, columns: int, **options: Any
) -> None:
    """Add a figure legend, keeping labels that start with an underscore, which Matplotlib skips."""
    options |= {"loc": loc, "bbox_to_anchor": place, "ncols": columns, "borderaxespad": 0}
    made = figure.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
    for text, (_, label) in zip(made.get_texts(), entries, strict=True):
        text.set_text(label)


def _tick_room(axis: Axis) -> float:
    """Return the inches that the tick labels take up, perpendicular to the axis."""
    low, high = sorted(axis.get_view_interval())
    places = [place for place in axis.get_majorticklocs() if low <= place <= high]
    if not axis.get_visible() or not places:
        return 0.0
    widest = max(map(text_width, axis.get_major_formatter().format_ticks(places)))
    if axis.axis_name == "y":  # type: ignore[attr-defined]
        return widest + 0.8 * em()
    slant = math.radians(axis.majorTicks[0].label1.get_rotation())
    return widest * math.sin(slant) + 1.9 * em()


def finish(
    figure: Figure,
    title: str = "",
    credit: str = "",
    legend_of: Axes | None = None,
    *,
    label: str = "",
    entries: Sequence[Entry] = (),
) -> Figure:
    """Add the title, the data's credit, the vertical `label` and one legend, and lay all of it out.

    The layout is by hand, since an automatic one takes longer than the drawing.
    """
    auto = zip(*legend_of.get_legend_handles_labels(), strict=True) if legend_of else ()
    entries = [(handle, textwrap.fill(text, _LONGEST_ENTRY)) for handle, text in (*auto, *entries)]
    axes, (width, height) = figure.axes, figure.get_size_inches()
    down, across = axes[0].get_subplotspec().get_topmost_subplotspec().get_geometry()[:2]  # type: ignore[union-attr]
    title, credit = wrapped(title, width - 2 * em(), 1.35), wrapped(credit, width - 2 * em(), 0.8)
    label = wrapped(label, height - 2 * em())
    charts = [ax for ax in axes if ax.get_label() != "<colorbar>"]
    for ax in charts:
        ax.set_title(wrapped(ax.get_title(), width / across - 3 * em()))
        ax.set_xlabel(wrapped(ax.get_xlabel(), width / across - 3 * em()))
    beside = max(_tick_room(ax.yaxis) + 1.6 * em() * lines_in(ax.get_ylabel()) for ax in charts)
    under = max(_tick_room(ax.xaxis) + 1.4 * em() * lines_in(ax.get_xlabel()) for ax in charts)
    over = (0.7 + 1.25 * max(lines_in(ax.get_title()) for ax in charts)) * em()
    bars = 5 * em() * (len(charts) < len(axes))
    entry = max((text_width(text) + 4.5 * em() for _, text in entries), default=0)
    per_row = max(min(int(width / entry), len(entries)), 1) if entries else 1
    tallest = max((lines_in(text) for _, text in entries), default=0)
    rows = math.ceil(len(entries) / per_row) * tallest
    below_legend = (0.5 + 1.1 * lines_in(credit)) * em()
    foot = below_legend + (1.55 * rows + 0.6 * bool(rows)) * em() + under
    head = (0.6 + 1.6 * lines_in(title)) * em() + over
    left, right = (0.6 + 1.3 * lines_in(label)) * em() + beside, 1.8 * em() + bars
    tall = max(height / down - 4.2 * em(), 6 * em())
    gaps = beside + 1.2 * em() + bars, under + over + 0.3 * em()
    wide = max((width - left - right - gaps[0] * (across - 1)) / across, 2 * em())
    height = head + down * tall + (down - 1) * gaps[1] + foot
    figure.set_figheight(height)
    right = min(right, width - left - em())
    box = left / width, foot / height, 1 - right / width, 1 - head / height
    figure.subplots_adjust(*box, gaps[0] / wide, gaps[1] / tall)
    margin = 0.5 * em()
    figure.suptitle(title, y=1 - margin / height, fontsize="large", fontweight="bold")
    figure.supxlabel(credit, y=margin / height, fontsize="small", color="0.35")
    figure.supylabel(
        label, x=margin / width, y=(box[1] + box[3]) / 2, fontsize="medium", ma="center"
    )
    if entries:
        legend(figure, entries, "lower center", (0.5, below_legend / height), per_row)
    return figure
