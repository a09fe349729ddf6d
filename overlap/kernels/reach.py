"""The base class of distance kernels, and their weights in the sea around each site."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from grids.distance import SeaRoutes
from grids.grid import Grid
from grids.projection import arc_km, geocentric_km
from overlap.core.errors import InputError, warn
from overlap.core.settings import Positive
from overlap.density.interface import PredictionDomain
from overlap.kernels.kernel import Footprints, Kernel
from overlap.kernels.sites import Sites, read_sites
from overlap.tables import Table
from overlap.tables.settings import TableSettings

_FARTHEST_KM = 200.0  # from the nearest surveyed cell, for a kernel without a limit
_FARTHEST_INLAND_KM = 30.0
_MOST_CELLS_CACHED = 400_000
_NEAR_CELLS, _SUBDIVISIONS = 5, 16
_OFFSETS = np.stack(
    np.meshgrid(*[(np.arange(_SUBDIVISIONS) + 0.5) / _SUBDIVISIONS - 0.5] * 2), -1
).reshape(-1, 2)


class DistanceKernel(Kernel):
    """A kernel that depends on the distance from a site. A subclass gives its `weight`."""

    distance: Literal["sea", "straight"] = "sea"
    """For a kernel with sites: `sea` measures around land, and `straight` across it."""
    max_km: Positive | None = None
    """For a kernel with sites: no weight beyond this distance.

    Default: no limit.
    """

    def weight(self, km: np.ndarray) -> np.ndarray:
        """Return the weight at each distance, per unit of area and not per unit of distance."""
        raise NotImplementedError

    def extent_km(self) -> float:
        """Return the distance beyond which the weight is zero or negligible."""
        return np.inf

    @property
    def reach_km(self) -> float:
        return min(self.extent_km(), self.max_km or np.inf)

    def read(self, domain: PredictionDomain, sites: Table | None, reading: TableSettings) -> Sites:
        if sites is None:
            raise InputError(f"The {self.name} kernel needs sites: a table of site, lon and lat.")
        parsed = read_sites(sites, domain.seasons)
        _check_sites(domain.grid, domain.cells, parsed.places, self)
        return parsed

    def footprints(self, domain: PredictionDomain, sites: Sites) -> Footprints:
        by_site = np.argsort(pd.factorize(sites.places["site"])[0], kind="stable")
        places = sites.places.iloc[by_site]
        grid = grid_for(domain.grid, places, self)
        weights = (cell_means(grid, *pair, self) for pair in distances(grid, places, self))
        return Footprints(grid, places, weights, sites.counts)


_cached_routes = lru_cache(maxsize=1)(SeaRoutes)


def routes_of(grid: Grid) -> SeaRoutes:
    """Return the grid's sea routes. They take 600 bytes a cell, so large ones are not cached."""
    return _cached_routes(grid) if grid.size <= _MOST_CELLS_CACHED else SeaRoutes(grid)


def _check_sites(
    grid: Grid, surveyed: np.ndarray, sites: pd.DataFrame, kernel: DistanceKernel
) -> None:
    """Refuse a site from which no surveyed cell is in reach."""
    tree = KDTree(grid.geocentric[surveyed])
    limit = grid.cell_km + (kernel.reach_km if np.isfinite(kernel.reach_km) else _FARTHEST_KM)

    def gap_km(lon: pd.Series, lat: pd.Series) -> np.ndarray:
        points = geocentric_km(lon, lat)
        return arc_km(points, tree.data[tree.query(points)[1]])

    gaps = gap_km(sites["lon"], sites["lat"])
    for row in np.flatnonzero(gaps > limit):
        site = sites.iloc[row]
        advice = "Check its position, or remove it."
        if gap_km(sites["lat"], sites["lon"])[row] <= limit:
            advice = "Its longitude and latitude look swapped."
        raise InputError(
            f"Site '{site['site']}' (lon {site['lon']:g}, lat {site['lat']:g}) is {gaps[row]:,.0f} "
            f"km off the surveyed part of the grid, beyond its kernel's reach. {advice}"
        )


def grid_for(grid: Grid, sites: pd.DataFrame, kernel: DistanceKernel) -> Grid:
    """Extend `grid` to cover the sites, and the kernel's whole reach if that is finite."""
    points = grid.project(sites["lon"], sites["lat"])
    margin = grid.cell_m + (kernel.reach_km * 1e3 if np.isfinite(kernel.reach_km) else 0)
    try:
        return grid.covering((*(points.min(axis=0) - margin), *(points.max(axis=0) + margin)))
    except InputError as error:
        raise InputError(
            f"The kernel reaches {margin / 1e3:,.0f} km; are its settings in km? {error}"
        ) from None


def distances(
    grid: Grid, sites: pd.DataFrame, kernel: DistanceKernel
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each row's projected starting point, and the distance in km from it to every cell."""
    routes = routes_of(grid)
    if not routes.open_water.any():
        raise InputError("The grid has no open water. Check the coast, which should be the land.")
    for site, point in zip(sites["site"], grid.project(sites["lon"], sites["lat"]), strict=True):
        if kernel.distance == "straight":
            km = arc_km(geocentric_km(*grid.unproject(point[None])[0]), grid.geocentric)
            yield point, np.where(routes.open_water, km, np.inf)
            continue
        start = routes.snap_to_water(point)
        moved = np.hypot(*(start - point)) / 1e3
        if moved > max(_FARTHEST_INLAND_KM, 3 * grid.cell_km):
            raise InputError(
                f"Site '{site}' is {moved:.0f} km from open sea. Check its position and the sign "
                "of its longitude, or set distance = 'straight'."
            )
        if moved > 2 * grid.cell_km:
            warn(
                "as-read",
                f"Site '{site}' starts from the nearest open sea, {moved:.0f} km away.",
                sites=[site],
            )
        yield start, routes.distance_km(start, limit_km=kernel.reach_km + 2 * grid.cell_km)


def cell_means(
    grid: Grid, start: np.ndarray, km: np.ndarray, kernel: DistanceKernel
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells in reach and the kernel's mean over each.

    Near `start`, where the kernel changes sharply within a cell, the mean is over a finer lattice.
    """

    def weight(km: np.ndarray, step_km: float) -> np.ndarray:
        inside = np.clip((kernel.reach_km - km) / step_km + 0.5, 0, 1)
        return kernel.weight(np.maximum(km, step_km / 3.5)) * inside

    cells = np.flatnonzero(km < kernel.reach_km + grid.cell_km)
    means = weight(km[cells], grid.cell_km)
    close = km[cells] < _NEAR_CELLS * grid.cell_km
    near = cells[close]
    km_per_m = np.sqrt(grid.area_km2[near])[:, None] / grid.cell_m
    away = grid.centres[near] - start
    detour = km[near, None] - np.linalg.norm(away, axis=1)[:, None] * km_per_m
    fine = np.linalg.norm(away[:, None] + _OFFSETS * grid.cell_m, axis=2) * km_per_m + detour
    fine_weights = weight(fine.ravel(), grid.cell_km / _SUBDIVISIONS)
    means[close] = fine_weights.reshape(fine.shape).mean(axis=1)
    return cells[means > 0], means[means > 0]
