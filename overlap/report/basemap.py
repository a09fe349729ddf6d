"""The land, the graticule and the frame that every map panel is drawn on."""

from typing import Any

import numpy as np
import shapely
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from grids.coast import land_within
from grids.grid import Grid
from grids.projection import wrap_longitude
from overlap.report.outlines import overlay_of

_MOST_NAMES = 40


class Basemap:
    """The map background around some projected points, computed once for all panels.

    `lines` is roughly the number of graticule lines on each axis.
    """

    def __init__(
        self, grid: Grid, points: np.ndarray, *, lines: int = 5, overlay: Any = None
    ) -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        half = np.maximum(high - low, (high - low).max() * 0.6) * 0.54 + grid.cell_m
        self.grid, self.bounds = grid, (*((low + high) / 2 - half), *((low + high) / 2 + half))
        self.aspect = half[1] / half[0]
        detail = half.max() / (12 * lines**2)  # small panels have few lines, and need less detail
        land = shapely.get_parts(land_within(self.bounds, grid.crs, grid.coast))
        land = shapely.orient_polygons(
            shapely.simplify(land[shapely.area(land) > (2 * detail) ** 2], detail)
        )
        self.rings = list(map(shapely.get_coordinates, shapely.get_rings(land)))
        self.land = Path.make_compound_path(*(Path(ring, closed=True) for ring in self.rings))
        self.overlay = overlay_of(overlay, grid.crs)
        self._boundaries = Path.make_compound_path(*map(Path, self.overlay.lines))
        names = self.overlay.labels(self.bounds)
        self._names = names if lines > 3 and len(names) <= _MOST_NAMES else []
        self.graticule: list[np.ndarray] = []
        self.ticks: tuple[dict[float, str], dict[float, str]] = ({}, {})
        self._add_graticule(lines)
        self._lines = Path.make_compound_path(*map(Path, self.graticule))

    def _add_graticule(self, lines: int) -> None:
        """Project the meridians and parallels, and put ticks where they cross the frame."""
        west, south, east, north = self.bounds
        mesh = np.stack(np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41)), -1)
        lon, lat = self.grid.unproject(mesh.reshape(-1, 2)).T
        lon = wrap_longitude(lon, lon[len(lon) // 2] - 180)
        lon, lat = lon[np.isfinite(lat)], lat[np.isfinite(lat)]
        if np.ptp(lon) > 300:  # a pole is in view
            lon, lat = np.array([-180, 180]), np.append(lat, np.copysign(89.9, lat[0]))
        edges = [shapely.LineString([(west, south), end]) for end in ((east, south), (west, north))]
        for axis, (degs, other, letters) in enumerate(((lon, lat, "EW"), (lat, lon, "NS"))):
            room, pole = np.ptp(other) / 20, np.inf if axis else 89.9
            along = np.linspace(other.min() - room, other.max() + room, 90 if axis else 20)
            along = along.clip(-pole, pole)
            steps = [1, 2, 5, 10] if np.ptp(degs) < 100 else [1, 3, 6, 9, 10]
            for value in ticker.MaxNLocator(lines, steps=steps).tick_values(degs.min(), degs.max()):
                pair = (np.full(len(along), value), along)
                line = self.grid.project(*(pair[::-1] if axis else pair))
                if degs.min() <= value <= degs.max() and np.isfinite(line).all():
                    self.graticule.append(line)
                    signed = round(float(wrap_longitude(value)), 6)
                    letter = "" if signed in (0, -180) else letters[signed < 0]
                    crossings = edges[axis].intersection(shapely.LineString(line))
                    for point in shapely.get_coordinates(crossings):
                        self.ticks[axis][point[axis]] = f"{abs(signed):g}°{letter}"

    def draw(self, ax: Axes, *, left: bool = True, bottom: bool = True) -> None:
        ax.add_artist(PathPatch(self.land, facecolor="#d9d5cc", edgecolor="0.35", lw=0.3, zorder=2))
        ax.add_artist(PathPatch(self._lines, fill=False, color="0.5", lw=0.3, alpha=0.6, zorder=3))
        if self.overlay.lines:  # under the land, which hides the ends of lines
            ax.add_artist(PathPatch(self._boundaries, fill=False, linewidth=0.7, zorder=1.5))
        plate = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.8}
        for name, x, y in self._names:
            ax.text(x, y, name, ha="center", va="center", fontsize="small", bbox=plate, zorder=5)
        for axis, ticks, shown in zip(
            (ax.xaxis, ax.yaxis), self.ticks, (bottom, left), strict=True
        ):
            axis.set_visible(shown)  # even an axis with no ticks is slow to draw
            if shown:
                axis.set_ticks(list(ticks), list(ticks.values()), fontsize="small")
                axis.set_tick_params(length=2, pad=1.5)
        ax.spines[:].set_visible(False)
        frame: Any = {"fill": False, "linewidth": 0.5, "edgecolor": "0.35", "clip_on": False}
        ax.add_artist(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=3, **frame))
        ax.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], aspect="equal")
