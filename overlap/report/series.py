"""Estimates with their intervals, over time or side by side."""

from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.kernels.telemetry import KernelEstimate
from overlap.report.style import COLOURS, finish, log_ticks, number, panels, styled, with_units

_MOST_LINES = 40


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

    Parameters
    ----------
    table
        From `summarise`, or any with estimate, lower and upper.
    panel, line
        The columns that tell panels and lines apart.
    label, log
        The vertical axis's name, and whether it is logarithmic.
    title, credit
        The lines above and below.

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
    if table["_line"].nunique() > _MOST_LINES:
        raise InputError(f"The table has over {_MOST_LINES} values of {line}. Select some first.")
    timed = "year" in table and table.groupby("_line")["year"].nunique().max() > 1
    apart = timed and table["_line"].nunique() > 1 and len(_by_season(table)) > 1
    if apart:
        table = table.assign(**{panel: table[panel].astype(str) + " " + _season_names(table)})
    groups = table.groupby(panel, sort=False)
    figure, axes = (
        panels(len(groups), most_across=4, size=(2.4, 1.9)) if apart else panels(len(groups))
    )
    for ax, (name, rows) in zip(axes, groups, strict=True):
        (_over_years if timed else _side_by_side)(ax, rows)
        ax.set_title(str(name))
        if log and (rows["_y"] > 0).any():
            ax.set_yscale("log", nonpositive="mask")
            log_ticks(ax.yaxis)
        else:
            ax.yaxis.set_major_formatter(number)
    figure.supylabel(label, fontsize=9)
    return finish(figure, title, credit, axes[0])


def _season_names(rows: pd.DataFrame) -> pd.Series:
    if "quarter" in rows:
        return "Q" + rows["quarter"].astype(str)
    return rows["season"].astype(str) if "season" in rows else pd.Series("", rows.index)


def _by_season(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    names = _season_names(rows)
    if names.nunique() < 2:
        return [("", rows)]
    return list(rows.groupby(names.to_numpy(), sort="quarter" in rows))


def _over_years(ax: Axes, rows: pd.DataFrame) -> None:
    for i, (name, mine) in enumerate(rows.groupby("_line", sort=False)):
        colour = COLOURS[i % len(COLOURS)]
        for dashes, (season, part) in zip(cycle(("-", "--", ":", "-.")), _by_season(mine)):
            part = part.set_index("year").reindex(range(part["year"].min(), part["year"].max() + 1))
            ax.fill_between(
                part.index, part["lower"], part["upper"], color=colour, alpha=0.14, linewidth=0
            )
            ax.plot(
                part["_y"],
                dashes,
                marker="o",
                markersize=2.5,
                linewidth=1.1,
                color=colour,
                label=f"{name} {season}".strip(),
            )
            if "surveyed" in part:
                ax.plot(
                    part["_y"][part["surveyed"].eq(False)],
                    "o",
                    color=colour,
                    markerfacecolor="white",
                    markersize=5,
                )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter("{x:.0f}")


def _side_by_side(ax: Axes, rows: pd.DataFrame) -> None:
    names, parts = pd.Index(rows["_line"].unique()), _by_season(rows)
    for i, (season, part) in enumerate(parts):
        x = names.get_indexer(part["_line"]) + 0.15 * (i - (len(parts) - 1) / 2)
        ax.vlines(x, part["lower"], part["upper"], color=COLOURS[i % len(COLOURS)])
        ax.plot(x, part["_y"], "o", color=COLOURS[i % len(COLOURS)], markersize=4, label=season)
    slanted = sum(len(str(name)) for name in names) > 28
    ax.set_xticks(
        range(len(names)),
        names.astype(str),
        rotation=35 * slanted,
        ha="right" if slanted else "center",
    )
    ax.set_xlim(-0.6, len(names) - 0.4)


@styled
def plot_distributions(draws: xr.DataArray, title: str, credit: str) -> Figure:
    """A panel for each prey, with each site's histogram over its draws and periods."""
    figure, axes = panels(draws.sizes["prey"])
    for ax, prey in zip(axes, draws["prey"].to_numpy(), strict=True):
        values = draws.sel(prey=prey)
        positive = values.to_numpy()[values.to_numpy() > 0]
        low, high = np.quantile(positive, [0.002, 0.998]) if positive.size else (1, 1)
        edges = np.geomspace(low / 1.2, high * 1.2, 36)
        for site in values["site"].to_numpy():
            own = values.sel(site=site).to_numpy().ravel()
            own = np.clip(own[~np.isnan(own)], edges[0], edges[-1])
            ax.stairs(
                np.histogram(own, edges)[0] / max(len(own), 1),
                edges,
                linewidth=1.4,
                label=str(site),
            )
        ax.set(
            title=str(prey),
            xscale="log",
            xlabel=with_units("availability", values["prey_units"].item()),
            ylabel="share of draws",
        )
        log_ticks(ax.xaxis)
    return finish(figure, title, credit, axes[0])


@styled
@public()
def plot_kernel_estimate(estimate: KernelEstimate) -> Figure:
    """The observed and the fitted distribution of distances in a track.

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
        bands["fitted"],
        edges,
        baseline=None,
        linewidth=1.8,
        color=COLOURS[0],
        label="fitted kernel",
    )
    if estimate.parameter == "exponent":
        ax.set(xscale="log", xlabel="distance from the haul-out (km)", ylabel="share of fixes")
        log_ticks(ax.xaxis)
    else:
        ax.set(
            xlabel=f"displacement in {estimate.settings['hours']:g} hours (km)",
            ylabel="share of displacements",
        )
    title = (
        f"{estimate.parameter} = {estimate.estimate:.3g} (SE {estimate.sd:.2g}, n = "
        f"{estimate.count:,})"
    )
    return finish(figure, title, legend_of=ax)
