"""Plots of a surface model's checks."""

from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from grids.grid import Grid
from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion
from overlap.report.basemap import Basemap
from overlap.report.style import COLOURS, band, finish, panels, round_ticks, styled
from overlap.report.words import number

_MOST_POINTS, _MOST_EFFECTS = 20_000, 16
_RESIDUALS: Any = {"cmap": "RdBu_r", "clim": (-3, 3), "lw": 0, "zorder": 4, "rasterized": True}


class CheckTables(Protocol):
    """The part of the result of `check_surfaces` that the figures need."""

    @property
    def residuals(self) -> pd.DataFrame: ...
    @property
    def effects(self) -> pd.DataFrame: ...


@public()
def plot_checks(
    checks: CheckTables,
    prey: str,
    kind: Literal["residuals", "effects"] = "residuals",
    *,
    coast: Any = None,
    credit: str = "",
) -> Figure:
    """Plot a prey's residuals, as a QQ plot and a map, or the partial effects of its terms.

    Parameters
    ----------
    checks
        From `check_surfaces`.
    prey, kind
        The prey to plot, and the kind of figure.
    coast, credit
        Your own coastline, if the grid was made with one; and a credit line below the figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
    >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
    >>> checks = overlap.check_surfaces(overlap.fit_surfaces(hauls, **quick), folds=0)
    >>> overlap.report.plot_checks(checks, "cod", "effects").savefig("figure.png")
    """
    if not hasattr(checks, "residuals"):
        raise InputError(f"checks is of type {type(checks).__name__}. Make it with check_surfaces.")
    if kind not in (kinds := ("residuals", "effects")):
        raise InputError(f"kind is '{kind}'. {suggestion(kind, kinds)}")
    if prey not in (known := checks.residuals["prey"].unique()):
        raise InputError(f"There are no checks of '{prey}'. {suggestion(prey, known)}")
    if kind == "residuals":
        return plot_residuals(checks.residuals[checks.residuals["prey"] == prey], coast, credit)
    return plot_effects(checks.effects[checks.effects["prey"] == prey], credit)


@styled
def plot_residuals(rows: pd.DataFrame, coast: Any, credit: str, overlay: Any = None) -> Figure:
    figure, (qq, ax) = panels(2, size=(4.2, 3.9))
    ordered, step = np.sort(rows["residual"]), max(1, len(rows) // _MOST_POINTS)
    normal = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    shown = (np.arange(len(rows)) % step == 0) | (abs(normal) > 3)
    qq.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    qq.plot(normal[shown], ordered[shown], ".", markersize=3, rasterized=True)
    qq.set(xlabel="normal quantile", ylabel="randomised quantile residual")
    some = rows.iloc[::step]
    lon, lat = some["lon"], some["lat"]
    grid = Grid.around(lon, lat, cell_km=0.01 + np.ptp(lat) + np.ptp(lon) / 20, coast=coast)
    points, size = grid.project(lon, lat), np.clip(20_000 / len(some), 3, 20)
    dots = ax.scatter(points[:, 0], points[:, 1], size, some["residual"], **_RESIDUALS)
    Basemap(grid, points, lines=4, overlay=overlay).draw(ax)
    figure.colorbar(dots, ax=ax, label="residual", extend="both", shrink=0.8)
    return finish(figure, f"{rows['prey'].iloc[0]}: residuals", credit)


@styled
def plot_effects(rows: pd.DataFrame, credit: str) -> Figure:
    groups = list(rows.groupby(["term", "variable"], sort=False))[:_MOST_EFFECTS]
    if not groups:
        raise InputError("The model has only an intercept, so it has no effects to plot.")
    figure, axes = panels(len(groups), most_across=4, size=(2.3, 2.0))
    for ax, ((term, variable), part) in zip(axes, groups, strict=True):
        for i, ((area, stage), curve) in enumerate(part.groupby(["area", "stage"], sort=False)):
            colour, name = COLOURS[i % len(COLOURS)], f"{area} {stage}".strip()
            effect, margin = curve["effect"], 1.96 * curve["se"]
            x = pd.to_numeric(curve["value"], errors="coerce")
            if curve["smooth"].all():
                band(ax, x, effect - margin, effect + margin, colour, alpha=0.18)
                ax.plot(x, effect, color=colour, label=name)
                round_ticks(ax.xaxis, 3, years=variable == "year")
            else:
                places, every = np.arange(len(curve)), -(-len(curve) // 4)
                beside = places + 0.15 * i
                ax.errorbar(beside, effect, margin, fmt=".", color=colour, lw=0.8, label=name)
                levels = curve["value"].astype(str).str.replace(r"^(\d+)\.0$", r"\1", regex=True)
                ax.set_xticks(places[::every], levels[::every])
        ax.axhline(0, color="0.6", linewidth=0.5)
        ax.set_title(str(term))
        ax.set_xlabel(f"{variable} (km)" if variable in ("x", "y") else str(variable))
    title = f"{rows['prey'].iloc[0]}: partial effects"
    return finish(figure, title, credit, axes[0], label="effect on the link scale")


@styled
def plot_retrospective(table: pd.DataFrame, credit: str) -> Figure:
    groups = table.groupby(["prey", "area"], sort=False)
    figure, axes = panels(len(groups))
    for ax, (names, rows) in zip(axes, groups, strict=True):
        for last, peel in rows.groupby("last_year", sort=False):
            end: Any = {"marker": "o", "markevery": [len(peel) - 1], "markersize": 4}
            ax.plot(peel["year"], peel["index"], linewidth=1.1, label=f"data to {last:.0f}", **end)
        ax.set_title(" ".join(names).strip())
        round_ticks(ax.xaxis, years=True)
        ax.yaxis.set_major_formatter(number)
    return finish(figure, "Retrospective analysis", credit, axes[0], label="mean density")
