"""What all figures share: type, colours, panels and number formats."""

import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

import matplotlib as mpl
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which readers with colour-blindness can tell apart
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#999933")
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # finding a place for a title is slow
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "text.parse_math": False,  # users' names are text, whatever signs they hold
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "pdf.compression": 2,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


Function = TypeVar("Function", bound=Callable[..., Any])


def styled(function: Function) -> Function:
    return mpl.rc_context(_STYLE)(function)


def number(value: float, _: object = None) -> str:
    """A number as a reader would write it.

    >>> number(12000), number(0.25), number(1e-6)
    ('12,000', '0.25', '1e-06')
    """
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.4g}"


def unit_text(units: str) -> str:
    """Units with raised powers.

    >>> unit_text("m2 nmi-2")
    'm² nmi⁻²'
    """
    return re.sub(r"(?<=[A-Za-z])-?\d\b", lambda power: power[0].translate(_RAISED), units)


def with_units(name: str, units: object) -> str:
    return f"{name} ({unit_text(str(units))})" if units not in (None, "", "1") else name


def log_ticks(axis: Axis, most: int = 6) -> None:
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


def panels(
    count: int, *, most_across: int = 3, size: tuple[float, float] = (3.0, 2.3)
) -> tuple[Figure, list[Axes]]:
    across = math.ceil(count / math.ceil(count / most_across))
    down = math.ceil(count / across)
    figure = Figure(
        (max(size[0] * across, 5.5), max(size[1] * down + 0.6, 3.6)), layout="constrained"
    )
    return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]


def finish(
    figure: Figure, title: str = "", credit: str = "", legend_of: Axes | None = None
) -> Figure:
    """Add the title, the data's credit and one legend for all panels."""
    if title:
        figure.suptitle(title, fontsize=11, fontweight="bold")
    if credit:
        figure.supxlabel(credit, fontsize=7, color="0.35")
    handles, labels = legend_of.get_legend_handles_labels() if legend_of else ([], [])
    if handles:
        figure.legend(handles, labels, loc="outside right center")
        figure.set_figwidth(figure.get_figwidth() + 0.6 + 0.065 * max(map(len, labels)))
    return figure
