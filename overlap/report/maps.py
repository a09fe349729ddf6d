"""Maps: a panel for each period, site or prey, on one colour scale."""

import math
from collections.abc import Callable
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from grids.grid import Grid
from grids.ices import rectangle_corner, rectangle_polygons
from grids.polygons import project_polygons
from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.periods import TIME, period_text
from overlap.density.opening import AnyDensity, as_maps
from overlap.report.basemap import Basemap
from overlap.report.style import log_ticks, styled, with_units

MOST_PANELS = 48
_DECADES = 4
_SHADES = 24  # of each of red, green and blue


def _scale(values: np.ndarray, log: bool) -> tuple[colors.Normalize, str]:
    """A colour scale, and which of its ends some values pass."""
    known = values[np.isfinite(values)]
    if not known.size:
        raise InputError("There is nothing to map: every value is missing.")
    positive = known[known > 0]
    if log and positive.size and positive.max() > 3 * positive.min():
        high = positive.max()
        low = min(max(np.quantile(positive, 0.01), high / 10**_DECADES), high / 3)
        return colors.LogNorm(low, high, clip=True), "min" if known.min() < low else "neither"
    high = np.quantile(known, 0.99) if np.quantile(known, 0.99) > known.min() else known.max()
    return colors.Normalize(
        min(known.min(), 0), high or 1
    ), "max" if known.max() > high else "neither"


def _panel_map(
    array: xr.DataArray,
    space: tuple[str, ...],
    basemap: Callable[[int], Basemap],
    paint: Callable[[Axes, np.ndarray, xr.DataArray], None],
    *,
    title: str,
    log: bool,
    cmap: str,
    credit: str,
) -> Figure:
    dims = [dim for dim in array.dims if dim not in space]
    count = math.prod(array.sizes[dim] for dim in dims)
    if count > MOST_PANELS:
        raise InputError(
            f"{dims} would make {count} panels; the limit is {MOST_PANELS}. Select some first."
        )
    across = (
        count
        if count <= 3
        else 2
        if count == 4
        else min(6, 2 * math.ceil(math.sqrt(count * 1.2) / 2), 3 if count in (5, 6, 9) else 6)
    )
    down, view = math.ceil(count / across), basemap(6 if count == 1 else 4 if across < 4 else 3)
    # The layout is set by hand, in inches, since an automatic one takes longer than the drawing.
    wide = min(9.0 / across, 5.5 / max(view.aspect, 1), 3.6 if count > 1 else 9)
    tall, gap, head, foot = wide * view.aspect, 0.08, 0.42, 0.5
    width, height = 0.5 + across * (wide + gap) + 1.15, head + down * (tall + 0.22) + foot
    figure = Figure((width, height))
    norm, beyond = _scale(array.to_numpy(), log)
    shading = ScalarMappable(norm, cmap)
    for number, index in enumerate(product(*(range(array.sizes[dim]) for dim in dims))):
        panel, (row, column) = (
            array.isel(dict(zip(dims, index, strict=True))),
            divmod(number, across),
        )
        x, y = 0.5 + column * (wide + gap), height - head - (row + 1) * (tall + 0.22)
        ax = figure.add_axes((x / width, y / height, wide / width, tall / height))
        values = panel.transpose(*space).to_numpy()
        rgba = shading.to_rgba(
            np.nan_to_num(np.maximum(values, norm.vmin or 0), nan=norm.vmin or 0).ravel()
        )
        rgba[np.isnan(values).ravel(), 3] = 0
        paint(ax, rgba.reshape(*values.shape, 4), panel)
        view.draw(ax, left=column == 0, bottom=number + across >= count)
        names = [str(panel[dim].item()) for dim in dims if dim not in TIME]
        label = " ".join([*names, period_text(panel.coords)]).strip()
        ax.set_title(
            label + " (no survey)" * (not panel.coords.get("surveyed", True)),
            pad=3,
            y=1,
            fontsize=8.5,
        )
    length = min(height - head - foot - 0.22, 3.5)
    box = (
        (width - 1.08) / width,
        (foot + (height - head - foot - 0.22 - length) / 2) / height,
        0.14 / width,
        length / height,
    )
    bar = figure.colorbar(shading, figure.add_axes(box), extend=beyond)
    bar.set_label(
        with_units(str(array.attrs.get("long_name", array.name or "")), array.attrs.get("units"))
    )
    if isinstance(norm, colors.LogNorm):
        log_ticks(bar.ax.yaxis)
    figure.text(0.5 / width, 1 - 0.14 / height, title, va="top", fontsize=11, fontweight="bold")
    figure.text(0.5 / width, 0.08 / height, credit, fontsize=7, color="0.35")
    return figure


@styled
@public()
def plot_map(
    array: AnyDensity,
    *,
    title: str = "",
    log: bool = True,
    cmap: str = "viridis",
    sites: pd.DataFrame | None = None,
    records: pd.DataFrame | None = None,
    coast: Any = None,
    credit: str = "",
) -> Figure:
    """Map an array over (..., y, x), with a panel for each combination of its other dimensions.

    Parameters
    ----------
    array
        Maps of ours; or any density, whose estimate is drawn.
    log, cmap
        Whether the colours are on a log scale, and Matplotlib's name for them.
    title, credit
        The lines above and below.
    sites, records
        Tables with lon and lat, drawn as markers (named, if they have a site) and as small dots.
    coast
        The land, if the grid was made with the user's own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> overlap.report.plot_map(overlap.simulated_cube().sel(year=2024)).savefig("figure.png")
    """
    array = as_maps(array)
    if coast is None and array["crs"].attrs.get("coast") == "none":
        coast = "none"
    grid = Grid.of(array, coast=coast)
    array = array.drop_vars("crs").sortby(["y", "x"])
    strongest = (
        array.max([dim for dim in array.dims if dim not in ("y", "x")])
        .transpose("y", "x")
        .to_numpy()
        .ravel()
    )
    if np.isnan(strongest).all():
        raise InputError("There is nothing to map: every value is missing.")
    shown = strongest > 0 if (strongest > 0).any() else np.isfinite(strongest)
    marks = [
        np.empty((0, 2)) if t is None else grid.project(t["lon"], t["lat"])
        for t in (sites, records)
    ]

    def paint(ax: Axes, rgba: np.ndarray, panel: xr.DataArray) -> None:
        west, south, east, north = grid.bounds
        ax.imshow(
            (rgba * 255).round().astype(np.uint8),
            origin="lower",
            extent=(west, east, south, north),
            interpolation="none",
        )
        ax.plot(
            *marks[1].T,
            ".",
            color="white",
            markersize=1.6,
            markeredgewidth=0,
            zorder=4,
            rasterized=len(marks[1]) > 5000,
        )
        if sites is None:
            return
        names = sites["site"].to_numpy() if "site" in sites else np.full(len(sites), "")
        own = "site" in panel.coords and "site" in sites
        points = marks[0][names == panel["site"].item()] if own else marks[0]
        ax.plot(
            *points.T,
            "^",
            color="#ff5533",
            markeredgecolor="white",
            markeredgewidth=0.6,
            markersize=6,
            zorder=5,
        )
        if not own and len(sites) <= 12:
            plate = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            for name, point in zip(names, points, strict=True):
                ax.annotate(
                    str(name),
                    tuple(point),
                    (5, 4),
                    textcoords="offset points",
                    fontsize=7,
                    bbox=plate,
                    zorder=6,
                )

    def basemap(lines: int) -> Basemap:
        return Basemap(grid, np.vstack([grid.centres[shown], marks[0]]), lines=lines)

    return _panel_map(
        array, ("y", "x"), basemap, paint, title=title, log=log, cmap=cmap, credit=credit
    )


@styled
@public()
def plot_rectangles(
    array: xr.DataArray,
    *,
    title: str = "",
    log: bool = True,
    crs: Any = None,
    coast: Any = None,
    credit: str = "",
) -> Figure:
    """Map an array over (rectangle, ...), such as one prey's `estimate` from rectangle weights.

    Parameters
    ----------
    array
        It gets a panel for each combination of its other dimensions.
    log
        Whether the colours are on a log scale.
    crs, coast
        As for the grid.
    title, credit
        The lines above and below.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> cube = overlap.simulated_cube().sel(prey="cod", year=2024)
    >>> index = overlap.compute_availability(cube, overlap.rectangle_weights(cube))["estimate"]
    >>> overlap.report.plot_rectangles(index).savefig("figure.png")
    """
    array = array.drop_sel(rectangle="outside", errors="ignore")
    names = array["rectangle"].to_numpy().tolist()
    grid = Grid.around(
        *np.transpose([rectangle_corner(name) for name in names]), cell_km=25, crs=crs, coast=coast
    )
    rings = shapely.get_exterior_ring(
        shapely.simplify(project_polygons(rectangle_polygons(names), grid.crs), 200)
    )
    outlines = [shapely.get_coordinates(ring) for ring in rings]
    paths = [Path(outline, closed=True) for outline in outlines]

    def paint(ax: Axes, rgba: np.ndarray, panel: xr.DataArray) -> None:
        """As one path for each shade that the eye can tell, since a PDF is slow by the path."""
        shade = np.unique(np.round(rgba * _SHADES), axis=0, return_inverse=True)[1]
        groups = [shade == number for number in range(shade.max() + 1)]
        shapes = PathCollection(
            [Path.make_compound_path(*compress(paths, group)) for group in groups],
            facecolors=[rgba[group].mean(axis=0) for group in groups],
            edgecolors="white",
            linewidths=0.15,
        )
        ax.add_collection(shapes, autolim=False)

    def basemap(lines: int) -> Basemap:
        return Basemap(grid, np.vstack(outlines), lines=lines)

    return _panel_map(
        array, ("rectangle",), basemap, paint, title=title, log=log, cmap="viridis", credit=credit
    )
