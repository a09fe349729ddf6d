"""Maps: a panel for each period, site or prey, on one colour scale."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.path import Path

from grids.grid import Grid
from grids.ices import rectangle_corner, rectangle_polygons
from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.density.opening import AnyDensity, as_maps
from overlap.report import marks
from overlap.report.atlas import Scale, panel_map
from overlap.report.basemap import Basemap
from overlap.report.outlines import projected_outlines
from overlap.report.style import styled

_SHADES = 24  # levels of each of red, green and blue
_MOST_CODED_PANELS = 4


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
    overlay: Any = None,
    credit: str = "",
) -> Figure:
    """Map an array over (..., y, x), with a panel for each combination of its other dimensions.

    Parameters
    ----------
    array
        Maps made by this package; or any density, whose estimate is drawn.
    log, cmap
        Whether the colours are on a log scale, and the name of a Matplotlib colour map.
    title, credit
        The lines of text above and below the figure.
    sites, records
        Tables with lon and lat, drawn as markers (named, if they have a site) and as small dots.
        Records with a column `catch` are circles that grow with it.
    overlay
        "ices-divisions", or polygons whose outlines and names are drawn.
    coast
        Your own coastline, if the grid was made with one.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> overlap.report.plot_map(overlap.simulated_cube().sel(year=2024)).savefig("figure.png")
    """
    maps = as_maps(array)
    if coast is None and maps["crs"].attrs.get("coast") == "none":
        coast = "none"
    about = {"title": title, "credit": credit, "coast": coast, "overlay": overlay}
    return cell_map(maps, Scale(cmap, log), sites=sites, records=records, **about)


def cell_map(
    array: xr.DataArray,
    scale: Scale,
    *,
    title: str,
    credit: str,
    coast: Any,
    overlay: Any,
    sites: pd.DataFrame | None = None,
    records: pd.DataFrame | None = None,
    dots: tuple[list[np.ndarray], str] | None = None,
) -> Figure:
    """Map an array of grid cells. `dots` holds projected points for each panel, and their label."""
    grid = Grid.of(array, coast=coast)
    array = array.drop_vars("crs")
    if not all(array.indexes[axis].is_monotonic_increasing for axis in "yx"):
        array = array.sortby(["y", "x"])
    sizes = abs(array) if scale.signed else array
    highest = np.fmax.reduce(sizes.transpose(..., "y", "x").to_numpy().reshape(-1, grid.size))
    if np.isnan(highest).all():
        raise InputError("There is nothing to map: every value is missing.")
    shown = highest > 0 if (highest > 0).any() else np.isfinite(highest)
    spots, hauls = (
        np.empty((0, 2)) if t is None else grid.project(t["lon"], t["lat"])
        for t in (sites, records)
    )
    catches = records["catch"].to_numpy() if records is not None and "catch" in records else None
    key = [] if catches is None else marks.catch_key(catches)
    key += [(Line2D([], [], **marks.DOT), dots[1])] if dots else []
    each_dots = iter(dots[0] if dots else ())
    # Only the part with values is drawn, since the time grows with the number of pixels.
    known = np.isfinite(highest).reshape(grid.shape)
    rows, columns = (np.flatnonzero(known.any(axis=axis))[[0, -1]] + [0, 1] for axis in (1, 0))
    extent = (*(grid.bounds[0] + columns * grid.cell_m), *(grid.bounds[1] + rows * grid.cell_m))

    def paint(ax: Axes, rgba: np.ndarray, panel: xr.DataArray) -> None:
        image = AxesImage(ax, origin="lower", extent=extent, interpolation="none")
        image.set_data(np.ascontiguousarray(rgba[slice(*rows), slice(*columns)]))
        image.set_clip_path(ax.patch)
        ax.add_image(image)
        if catches is not None:
            marks.draw_catches(ax, hauls, catches)
        elif len(hauls):
            marks.draw_records(ax, hauls)
        if dots:
            ax.plot(*next(each_dots).T, zorder=1, **marks.DOT)
        if sites is not None and "site" in panel.coords and "site" in sites:
            marks.draw_sites(ax, spots[sites["site"].to_numpy() == panel["site"].item()], [])
        elif sites is not None:
            marks.draw_sites(ax, spots, list(map(str, sites.get("site", ()))))

    def basemap(lines: int) -> Basemap:
        return Basemap(grid, np.vstack([grid.centres[shown], spots]), lines=lines, overlay=overlay)

    return panel_map(array, ("y", "x"), basemap, paint, scale, title=title, credit=credit, key=key)


@styled
@public()
def plot_rectangles(
    array: xr.DataArray,
    *,
    title: str = "",
    log: bool = True,
    crs: Any = None,
    coast: Any = None,
    overlay: Any = None,
    credit: str = "",
) -> Figure:
    """Map an array over (rectangle, ...), such as one prey's `estimate` from rectangle weights.

    The rectangles are labelled with their codes if there are at most four panels.

    Parameters
    ----------
    array
        It gets a panel for each combination of its other dimensions.
    log
        Whether the colours are on a log scale.
    crs, coast
        As for the grid.
    overlay
        As for `plot_map`.
    title, credit
        The lines of text above and below the figure.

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
    outlines = projected_outlines(rectangle_polygons(names), grid)
    about = {"title": title, "credit": credit, "overlay": overlay}
    coded = array.size <= _MOST_CODED_PANELS * len(names)
    return box_map(array, grid, outlines, Scale(log=log), coded=coded, **about)


def box_map(
    array: xr.DataArray,
    grid: Grid,
    outlines: dict[str, np.ndarray],
    scale: Scale,
    *,
    title: str,
    credit: str,
    overlay: Any,
    coded: bool = False,
    dots: tuple[np.ndarray, str] | None = None,
) -> Figure:
    """Map an array over `rectangle`, whose projected `outlines` are given by code.

    With `coded`, ICES codes are written. `dots` holds a mask for each panel, and its label.
    """
    names = array["rectangle"].to_numpy().tolist()
    rings = [outlines[name] for name in names]
    paths = [Path(ring, closed=True) for ring in rings]
    boxes = np.array([[ring.min(axis=0), ring.max(axis=0)] for ring in rings])
    centres, each_dots = boxes.mean(axis=1), iter(dots[0] if dots else ())

    def paint(ax: Axes, rgba: np.ndarray, panel: xr.DataArray) -> None:
        """Merge rectangles of nearly the same colour, since a PDF with many paths is slow."""
        shade = np.unique(np.round(rgba / 255 * _SHADES), axis=0, return_inverse=True)[1]
        groups = [shade == number for number in range(shade.max() + 1)]
        shapes = PathCollection(
            [Path.make_compound_path(*compress(paths, group)) for group in groups],
            facecolors=[rgba[group].mean(axis=0) / 255 for group in groups],
            edgecolors="white",
            linewidths=0.15,
        )
        ax.add_collection(shapes, autolim=False)
        if coded:
            marks.draw_codes(ax, centres, names, np.median(np.ptp(boxes, axis=1)[:, 0]))
        if dots:
            ax.plot(*centres[next(each_dots)].T, zorder=1, **marks.DOT)

    def basemap(lines: int) -> Basemap:
        return Basemap(grid, np.vstack(rings), lines=lines, overlay=overlay)

    key = [(Line2D([], [], **marks.DOT), dots[1])] if dots else []
    about: dict[str, Any] = {"title": title, "credit": credit, "key": key, "rim": 1.2 * coded}
    return panel_map(array, ("rectangle",), basemap, paint, scale, **about)
