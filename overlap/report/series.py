"""Plots of estimates with their intervals, over time or side by side."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.kernels.telemetry import KernelEstimate
from overlap.report.style import (
    COLOURS,
    Entry,
    band,
    finish,
    log_ticks,
    panels,
    round_ticks,
    styled,
)
from overlap.report.words import number, with_units

_MOST_COLOURED, _MOST_WITH_BANDS, _MOST_NAMED = 8, 4, 16
_HOLLOW: Any = {"marker": "o", "linestyle": "", "markerfacecolor": "white", "markersize": 5}


@styled
@public()
def plot_series(
    table: pd.DataFrame,
    *,
    panel: str = "prey",
    line: str | None = "site",
    title: str = "",
    label: str = "",
    log: bool = False,
    credit: str = "",
) -> Figure:
    """Plot a tidy table's estimate (or mean) with its 95% interval.

    There is a panel for each value of the column `panel`, and a line over the years for each
    value of `line`. Seasons get their own panels, or if there is one line, their own dashes.
    Periods without a survey are hollow. With one year or none, each line becomes a point.
    With more than four lines the intervals are left out. With more than eight, the lines are grey
    and their median is added.

    Parameters
    ----------
    table
        From `summarise`, or any table with the columns estimate, lower and upper.
    panel, line
        The columns that tell panels and lines apart.
    label, log
        The vertical axis's name, and whether it is logarithmic.
    title, credit
        The lines of text above and below the figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> totals = overlap.area_indices(overlap.simulated_cube()).query("index == 'total'")
    >>> overlap.report.plot_series(totals, line="area", label="kg").savefig("figure.png")
    """
    if missing := {panel, "lower", "upper"} - set(table):
        raise InputError(f"The table has no column {missing}. Make it with summarise.")
    table = table.assign(_line=table.get(line, ""), _y=table.get("estimate", table.get("mean")))
    timed = "year" in table and table.groupby("_line")["year"].nunique().max() > 1
    apart = timed and table["_line"].nunique() > 1 and len(_by_season(table)) > 1
    if apart:
        table = table.assign(**{panel: table[panel].astype(str) + " " + _season_names(table)})
    groups = table.groupby(panel, sort=False)
    figure, axes = (
        panels(len(groups), most_across=4, size=(2.4, 1.9)) if apart else panels(len(groups))
    )
    lines, entries, logged = list(table["_line"].unique()), dict[str, Artist](), False
    draw = (
        _side_by_side if not timed else _over_years if len(lines) <= _MOST_COLOURED else _many_lines
    )
    for ax, (name, rows) in zip(axes, groups, strict=True):
        if log and (rows["_y"] > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        entries |= {text: handle for handle, text in draw(ax, rows, lines) if text}
        ax.set_title(str(name))
        if ax.get_yscale() == "log":
            logged = True
            log_ticks(ax.yaxis, most=5)
        else:
            ax.yaxis.set_major_formatter(number)
    label = ", ".join(filter(None, [label, "log scale" * logged]))
    return finish(figure, title, credit, label=label, entries=[(h, t) for t, h in entries.items()])


def _season_names(rows: pd.DataFrame) -> pd.Series:
    if "quarter" in rows:
        return "Q" + rows["quarter"].astype(str)
    return rows["season"].astype(str) if "season" in rows else pd.Series("", rows.index)


def _by_season(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    names = _season_names(rows)
    if names.nunique() < 2:
        return [("", rows)]
    return list(rows.groupby(names.to_numpy(), sort="quarter" in rows))


def _every_year(rows: pd.DataFrame) -> pd.DataFrame:
    """Index `rows` by every year in their range, so that a missing year breaks the line."""
    return rows.set_index("year").reindex(range(rows["year"].min(), rows["year"].max() + 1))


def _hollow(ax: Axes, values: pd.Series, surveyed: pd.Series | None, colour: str) -> list[Entry]:
    """Draw hollow markers for periods without a survey, and return their legend entry."""
    if surveyed is None or not (unsurveyed := surveyed.eq(False)).any():
        return []
    ax.plot(values[unsurveyed], color=colour, **_HOLLOW)
    return [(Line2D([], [], color="0.3", **_HOLLOW), "little or no survey: from the model alone")]


def _over_years(ax: Axes, rows: pd.DataFrame, lines: list[Any]) -> list[Entry]:
    entries, notes = [], []
    for name, line_rows in rows.groupby("_line", sort=False):
        colour = COLOURS[lines.index(name) % len(COLOURS)]
        for dashes, (season, rest) in zip(cycle(("-", "--", ":", "-.")), _by_season(line_rows)):
            part = _every_year(rest)
            if len(lines) <= _MOST_WITH_BANDS:
                band(ax, part.index, part["lower"], part["upper"], colour, alpha=0.14)
            (drawn,) = ax.plot(part["_y"], f"o{dashes}", color=colour, markersize=2.5, lw=1.1)
            entries.append((drawn, f"{name} {season}".strip()))
            notes += _hollow(ax, part["_y"], part.get("surveyed"), colour)
    round_ticks(ax.xaxis, 3, years=True)
    return [*entries, *notes]


def _many_lines(ax: Axes, rows: pd.DataFrame, lines: list[Any]) -> list[Entry]:
    """Draw many lines in grey, with their median, and name the highest and the lowest."""
    wide = _every_year(rows.pivot_table("_y", "year", "_line", sort=False).reset_index())
    paths = [np.column_stack([wide.index, wide[name]]) for name in wide]
    ax.add_collection(
        LineCollection(paths, colors="0.6", linewidths=0.5, alpha=min(1, 8 / len(paths) ** 0.7))
    )
    middle, means = wide.median(axis=1), wide.mean()
    (median,) = ax.plot(middle, color="black", linewidth=1.8)
    extremes = (means.idxmax(), COLOURS[1], "bottom"), (means.idxmin(), COLOURS[0], "top")
    for name, colour, side in extremes:
        year = wide[name].last_valid_index()
        ax.plot(wide[name], color=colour, linewidth=1.1)
        ax.text(year, wide[name][year], name, color=colour, size="small", ha="right", va=side)
    ax.margins(y=0.15)
    round_ticks(ax.xaxis, 3, years=True)
    surveyed = rows.groupby("year").first().reindex(wide.index).get("surveyed")
    grey, notes = Line2D([], [], color="0.6", linewidth=0.5), _hollow(ax, middle, surveyed, "black")
    return [(grey, f"each of {len(lines):,}"), (median, "their median"), *notes]


def _side_by_side(ax: Axes, rows: pd.DataFrame, lines: list[Any]) -> list[Entry]:
    """Draw each line as a point with its interval. If many, sort them and name only the ends."""
    names, parts, entries = pd.Index(lines), _by_season(rows), list[Entry]()
    many = len(names) > _MOST_NAMED
    if many:
        names = rows.groupby("_line")["_y"].mean().sort_values(ascending=False).index
    for i, (season, part) in enumerate(parts):
        x = names.get_indexer(part["_line"]) + 0.15 * (i - (len(parts) - 1) / 2)
        colour = COLOURS[i % len(COLOURS)]
        ax.vlines(x, part["lower"], part["upper"], color=colour, linewidth=0.5 if many else 1.5)
        (dots,) = ax.plot(x, part["_y"], "o", color=colour, markersize=2 if many else 4)
        entries.append((dots, season))
    places = [0, len(names) - 1] if many else list(range(len(names)))
    shown = [textwrap.shorten(str(names[place]), 40, placeholder="…") for place in places]
    slanted = sum(map(len, shown)) > 24
    shown = [textwrap.fill(text, 18) for text in shown]
    ax.set_xticks(places, shown, rotation=40 * slanted, ha="right" if slanted else "center")
    ax.set(xlim=(-0.6, len(names) - 0.4), xlabel=f"all {len(names):,}, in order" * many)
    return entries


@styled
def plot_ranges(
    table: pd.DataFrame, title: str, label: str, credit: str, mark: float | None = None
) -> Figure:
    """Plot each prey's estimate and interval, by scenario. Draw a line at any `mark`."""
    groups, count = table.groupby("scenario", sort=False), table["prey"].nunique()
    figure, axes = panels(len(groups), most_across=2, size=(4.2, 0.9 + 0.26 * count))
    limits = np.append(table[["estimate", "lower", "upper"]], [0, mark or 0])
    low, high = np.quantile(limits[np.isfinite(limits)], [0, 1])
    room = 0.08 * (high - low) or 1
    for ax, (name, rows) in zip(axes, groups, strict=True):
        ax.hlines(range(len(rows)), rows["lower"], rows["upper"], color=COLOURS[0])
        ax.plot(rows["estimate"], range(len(rows)), "o", color=COLOURS[0], markersize=4)
        ax.set_yticks(range(len(rows)), [textwrap.fill(prey, 22) for prey in rows["prey"]])
        ax.set(title=str(name), ylim=(len(rows) - 0.4, -0.6), xlabel=label)
        ax.set_xlim(low - room * (low < 0), high + room)
        ax.xaxis.set_major_formatter(number)
        if mark is not None:
            ax.axvline(mark, color="0.5", linewidth=0.8)
    return finish(figure, title, credit)


@styled
def plot_distributions(draws: xr.DataArray, title: str, credit: str) -> Figure:
    """Plot a panel for each prey, with each site's histogram over its draws and periods."""
    (figure, axes), entries = panels(draws.sizes["prey"]), {}
    for ax, prey in zip(axes, draws["prey"].to_numpy(), strict=True):
        values = draws.sel(prey=prey)
        positive = values.to_numpy()[values.to_numpy() > 0]
        low, high = np.quantile(positive, [0.002, 0.998]) if positive.size else (1, 1)
        edges = np.geomspace(low / 1.2, high * 1.2, 36)
        for site in values["site"].to_numpy():
            sample = values.sel(site=site).to_numpy().ravel()
            sample = np.clip(sample[~np.isnan(sample)], edges[0], edges[-1])
            shares = np.histogram(sample, edges)[0] / max(len(sample), 1)
            entries[str(site)] = ax.stairs(shares, edges, linewidth=1.4)
        label = with_units("availability", values["prey_units"].item()) + ", log scale"
        ax.set(title=str(prey), xscale="log", xlabel=label, ylabel="share of draws")
        log_ticks(ax.xaxis)
    return finish(figure, title, credit, entries=[(h, site) for site, h in entries.items()])


@styled
@public()
def plot_kernel_estimate(estimate: KernelEstimate) -> Figure:
    """Plot the observed and the fitted distribution of distances in a track.

    Parameters
    ----------
    estimate
        From `estimate_kernel`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap, numpy as np, pandas as pd
    >>> steps = np.random.default_rng(1).normal(0, 0.018, (2, 500))  # simulated
    >>> time = pd.date_range("2024-01-01", periods=500, freq="h")
    >>> track = pd.DataFrame({"time": time, "lon": steps[0].cumsum(), "lat": steps[1].cumsum()})
    >>> walk = overlap.estimate_kernel(track, kernel="random-walk", hours=4)
    >>> overlap.report.plot_kernel_estimate(walk).savefig("figure.png")
    """
    bands, (figure, (ax,)) = estimate.distances, panels(1)
    edges = np.append(bands["from_km"], bands["to_km"].iloc[-1])
    ax.stairs(bands["observed"], edges, fill=True, color="0.8", label="track")
    ax.stairs(
        bands["fitted"], edges, baseline=None, lw=1.8, color=COLOURS[0], label="fitted kernel"
    )
    if estimate.parameter == "exponent":
        label = "distance from the haul-out (km), log scale"
        ax.set(xscale="log", xlabel=label, ylabel="share of fixes")
        log_ticks(ax.xaxis)
    else:
        label = f"displacement in {estimate.settings['hours']:g} hours (km)"
        ax.set(xlabel=label, ylabel="share of displacements")
    error = f"SE {estimate.sd:.2g}, n = {estimate.count:,}"
    return finish(figure, f"{estimate.parameter} = {estimate.estimate:.3g} ({error})", legend_of=ax)
