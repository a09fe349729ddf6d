"""Lay out maps as panels that share one colour scale."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from overlap.core.errors import InputError
from overlap.core.periods import TIME, period_text
from overlap.report.basemap import Basemap
from overlap.report.style import Entry, em, legend, lines_in, log_ticks, look, text_width, wrapped
from overlap.report.words import with_units

MOST_PANELS = 48
_DECADES = 4
_RATIOS = (1.5, 2, 4, 8)  # the possible upper limits of a colour scale of ratios


@dataclass(frozen=True)
class Scale:
    """A colour scale. With `ratio`, it is logarithmic and centred on one; if `signed`, on zero."""

    cmap: str = "viridis"
    log: bool = True
    ratio: bool = False
    signed: bool = False

    def shading(self, values: np.ndarray) -> tuple[ScalarMappable, str]:
        """Return the colour mapping for `values`, and the colour bar's `extend` argument."""
        known = values[np.isfinite(values)]
        if not known.size:
            raise InputError("There is nothing to map: every value is missing.")
        positive, norm = known[known > 0], colors.Normalize()
        if self.ratio:
            extreme = np.exp(np.quantile(abs(np.log(positive)), 0.95)) if positive.size else 1
            high = next((end for end in _RATIOS if end >= extreme), _RATIOS[-1])
            low, norm = 1 / high, colors.LogNorm(1 / high, high, clip=True)
        elif self.signed:
            high = np.quantile(abs(known), 0.998) or 1
            low, norm = -high, colors.SymLogNorm(high / 100, vmin=-high, vmax=high, clip=True)
        elif self.log and positive.size and positive.max() > 3 * positive.min():
            high = positive.max()
            low = min(max(np.quantile(positive, 0.01), high / 10**_DECADES), high / 3)
            norm = colors.LogNorm(low, high, clip=True)
        else:
            low, high = min(known.min(), 0), np.quantile(known, 0.99)
            high = high if high > known.min() else known.max()
            norm = colors.Normalize(low, high or 1)
        exceeded = bool(known.min() < low), bool(known.max() > high)
        ends = {(True, True): "both", (True, False): "min", (False, True): "max"}
        return ScalarMappable(norm, self.cmap), ends.get(exceeded, "neither")


def _column_count(count: int) -> int:
    """Return the number of columns for `count` panels."""
    if count <= 4:
        return count if count <= 3 else 2
    return 3 if count in (5, 6, 9) else min(6, 2 * math.ceil(math.sqrt(count * 1.2) / 2))


def _panel_title(panel: xr.DataArray, dims: list) -> str:
    names = [str(panel[dim].item()) for dim in dims if dim not in TIME]
    label = " ".join([*names, period_text(panel.coords)]).strip()
    if panel.isnull().all():
        return f"{label} ({panel.attrs.get('if_empty', 'no data')})"
    return label + " (only predicted)" * (not panel.coords.get("surveyed", True))


def panel_map(
    array: xr.DataArray,
    space: tuple[str, ...],
    basemap: Callable[[int], Basemap],
    paint: Callable[[Axes, np.ndarray, xr.DataArray], None],
    scale: Scale,
    *,
    title: str,
    credit: str,
    key: Sequence[Entry] = (),
    rim: float = 0,
) -> Figure:
    """Draw a panel for each combination of the dimensions of `array` that are not in `space`.

    `basemap` takes the number of graticule lines, and `paint` draws one panel's RGBA colours. `key`
    holds legend entries for any marks. `rim` is extra room above and to the right of each panel, in
    ems.
    """
    dims = [dim for dim in array.dims if dim not in space]
    count = math.prod(array.sizes[dim] for dim in dims)
    if count > MOST_PANELS:
        raise InputError(
            f"{dims} would make {count} panels; the limit is {MOST_PANELS}. Select some first."
        )
    # The layout is set by hand, in inches, since an automatic one takes longer than the drawing.
    left, right, gap = 4 * em(), 9.5 * em(), (0.65 + rim) * em()
    across, fixed_width = _column_count(count), look().width
    if fixed_width:
        across = max(min(across, int((fixed_width - left - right) / (6.5 * em()))), 1)
    down, view = math.ceil(count / across), basemap(6 if count == 1 else 4 if across < 4 else 3)
    wide = min(9.0 / across, 5.5 / max(view.aspect, 1), 3.6 if count > 1 else 9)
    if fixed_width:
        wide = max((fixed_width - left - right) / across - gap, 2 * em())
    tall, width = wide * view.aspect, fixed_width or left + across * (wide + gap) + right
    indices = product(*(range(array.sizes[dim]) for dim in dims))
    maps = [array.isel(dict(zip(dims, index, strict=True))) for index in indices]
    titles = [wrapped(_panel_title(panel, dims), wide) for panel in maps]
    title, credit = wrapped(title, width - left, 1.35), wrapped(credit, width - left, 0.8)
    head = (1.2 + 1.6 * lines_in(title)) * em()
    over = (0.6 + rim + 1.2 * max(map(lines_in, titles))) * em()
    entry = max((text_width(text) * 0.85 + 3.2 * em() for _, text in key), default=1)
    per_row = max(int((width - left) / entry), 1)
    below_key = (0.8 + 1.1 * lines_in(credit)) * em()
    foot = below_key + (2 + 1.9 * math.ceil(len(key) / per_row)) * em()
    height = head + down * (tall + over) + foot
    figure = Figure((width, height))
    shading, extend = scale.shading(array.to_numpy())
    lowest = shading.norm.vmin or 0
    for number, (panel, name) in enumerate(zip(maps, titles, strict=True)):
        row, column = divmod(number, across)
        x, y = left + column * (wide + gap), height - head - (row + 1) * (tall + over)
        ax = figure.add_axes((x / width, y / height, wide / width, tall / height))
        values = panel.transpose(*space).to_numpy()
        rgba = shading.to_rgba(np.fmax(values, lowest).ravel(), bytes=True)
        rgba[np.isnan(values).ravel()] = (255, 255, 255, 0)
        view.draw(ax, left=column == 0, bottom=number + across >= count)
        paint(ax, rgba.reshape(*values.shape, 4), panel)
        ax.set_title(name, pad=3 + rim * look().points, y=1)
    room = height - head - foot - over
    length = min(room, 3.5)
    box = (width - right + 0.6 * em(), foot + (room - length) / 2, 1.1 * em(), length)
    bar = figure.add_axes(tuple(np.divide(box, (width, height) * 2)))
    colours = figure.colorbar(shading, bar, extend=extend)
    _label_colours(colours, array, max(room, 12 * em()), ratio=scale.ratio)
    figure.text(
        left / width, 1 - em() / height, title, va="top", fontsize="large", fontweight="bold"
    )
    figure.text(left / width, 0.6 * em() / height, credit, fontsize="small", color="0.35")
    if key:
        place = (left / width, below_key / height)
        compact = {"fontsize": "small", "handletextpad": 0.3, "columnspacing": 1.2}
        legend(figure, key, "lower left", place, per_row, **compact)
    return figure


def _label_colours(bar: Colorbar, array: xr.DataArray, room: float, *, ratio: bool) -> None:
    name = str(array.attrs.get("long_name", array.name or ""))
    signed = isinstance(bar.norm, colors.SymLogNorm)
    logged = signed or isinstance(bar.norm, colors.LogNorm)
    label = with_units(name, array.attrs.get("units")) + ", log scale" * logged
    bar.set_label(wrapped(label, room))
    if ratio:
        high, ticks = float(np.max(bar.norm.vmax or 1)), {1.0: "same"}
        for step in (step for step in (1.2, 1.5, 2, 4, 8) if high / 4 <= step <= high):
            ticks |= {step: f"\u00d7{step:g}", 1 / step: f"\u00f7{step:g}"}
        bar.set_ticks(list(ticks), labels=list(ticks.values()))
        bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    elif signed:
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    elif logged:
        log_ticks(bar.ax.yaxis)
