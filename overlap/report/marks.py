"""What is drawn over a map: sites, hauls and their catches, and the codes of rectangles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from overlap.report.style import Entry, look
from overlap.report.words import number

Style = dict[str, Any]
_MOST_NAMED = 12
_CLASSES = 4  # size classes of catches, each ten times the last
_CIRCLE: Style = {"marker": "o", "linestyle": "", "markerfacecolor": "none", "markeredgewidth": 0.6}
_EMPTY: Style = {"marker": "x", "linestyle": "", "markersize": 2.2, "markeredgewidth": 0.5}
_CATCH_COLOUR = "#e8251a"  # unlike any colour of the map's scale
_RIMMED: Style = {"linestyle": "", "markeredgecolor": "white", "markeredgewidth": 0.3}
DOT: Style = _RIMMED | {"marker": ".", "color": "black", "markersize": 4}


def draw_sites(ax: Axes, points: np.ndarray, names: list[str]) -> None:
    style: Style = _RIMMED | {"color": "#ff5533", "markeredgewidth": 0.6}
    ax.plot(*points.T, marker="^", markersize=6 if len(points) <= 50 else 3, zorder=5, **style)
    plate = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for name, point in zip(names, points, strict=False) if len(points) <= _MOST_NAMED else ():
        where: Style = {"xytext": (5, 4), "textcoords": "offset points"}
        ax.annotate(name, tuple(point), fontsize="small", bbox=plate, zorder=6, **where)


def draw_records(ax: Axes, points: np.ndarray) -> None:
    style: Style = DOT | {"color": "white", "markersize": 1.6, "markeredgewidth": 0}
    ax.plot(*points.T, zorder=4, rasterized=len(points) > 5000, **style)


def catch_classes(catches: np.ndarray) -> list[tuple[np.ndarray, Style, str]]:
    """Return a mask, a marker style and a label for zero catches and for each power of ten."""
    classes = [(catches == 0, _EMPTY | {"color": "0.6"}, "none caught")]
    if (catches > 0).any():
        powers = np.floor(np.log10(np.where(catches > 0, catches, np.nan)))
        top = np.nanmax(powers)
        lowest = max(np.nanmin(powers), top - _CLASSES + 1)
        for step, power in enumerate(np.arange(lowest, top + 1)):
            mask = powers <= power if power == lowest else powers == power
            words = f"from {number(10**power)}" if step else f"under {number(10 ** (power + 1))}"
            style = _CIRCLE | {"markersize": 2 * 1.8**step, "color": _CATCH_COLOUR}
            classes.append((mask, style, words))
    return classes


def draw_catches(ax: Axes, points: np.ndarray, catches: np.ndarray) -> None:
    for mask, style, _ in catch_classes(catches):
        ax.plot(*points[mask].T, zorder=4, **style)


def catch_key(catches: np.ndarray) -> list[Entry]:
    return [(Line2D([], [], **style), words) for _, style, words in catch_classes(catches)]


def draw_codes(ax: Axes, centres: np.ndarray, codes: list[str], side: float) -> None:
    """Label ICES rectangles: inside each if there is room, or else by row and column at the edge.

    `side` is the width of a rectangle, in map units.
    """
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi  # type: ignore[union-attr]
    points_across = 72 * inches * side / np.ptp(ax.get_xlim())
    size = 0.7 * look().points
    if points_across > 3 * size:
        plate = {"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.4}
        for code, (x, y) in zip(codes, centres, strict=True):
            ax.text(x, y, code, ha="center", va="center", fontsize=size, bbox=plate, zorder=4)
        return
    every = int(np.ceil(1.5 * size / points_across))
    limits = ax.get_xlim(), ax.get_ylim()
    for along, part in enumerate((slice(2, 4), slice(0, 2))):  # a code is its row, then its column
        names, edge = np.array([code[part] for code in codes]), limits[1 - along][1]
        for name in np.unique(names)[::every]:
            line, lean = centres[names == name], centres[names == name][:, 1 - along]
            # Rows and columns slant in a projection, so extrapolate each to the edge.
            if np.ptp(lean) > 0:
                at = np.polyval(np.polyfit(lean, line[:, along], 1), edge)
            else:
                at = line[0, along]
            if limits[along][0] <= at <= limits[along][1]:
                x, y = (edge, float(at)) if along else (float(at), edge)
                ha, va = ("left", "center") if along else ("center", "bottom")
                ax.text(x, y, f" {name}" if along else name, size=size, color="0.25", ha=ha, va=va)
