"""Kernel weights for animals that must travel round an area, and the length of their detours."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from grids.distance import SeaRoutes
from grids.grid import Grid
from overlap.core.errors import InputError, warn
from overlap.density.interface import PredictionDomain
from overlap.kernels import reach
from overlap.kernels.kernel import Footprints, Kernel
from overlap.kernels.weights import Weights

_MUCH_CUT_OFF = 0.01  # warn if over this share of a site's use outside the area is unreachable


@dataclass(frozen=True, eq=False)
class Barrier:
    """A `shape`, in projected coordinates, that routes may not cross.

    Detours are cached by the grid's origin and shape alone, so a barrier serves one set of places.
    """

    shape: shapely.Geometry
    _detours: dict[tuple[Any, ...], np.ndarray] = field(default_factory=dict)

    def detours_km(
        self, grid: Grid, places: pd.DataFrame, kernel: reach.DistanceKernel
    ) -> np.ndarray:
        """Return the km that the barrier adds to each route, shape (place, cell).

        It is inf where there is no way round. A polygon that contains a place is no barrier to it.
        """
        key = grid.origin, grid.shape
        if key not in self._detours:
            by_sea = kernel.distance == "sea"
            free = reach.routes_of(grid) if by_sea else _routes(grid, "none")
            parts, routes, rows = shapely.get_parts(self.shape), {}, []
            points = grid.project(places["lon"], places["lat"])
            for site, start in zip(places["site"], map(free.snap_to_water, points), strict=True):
                around = shapely.intersects_xy(parts, *start)
                if around.any():
                    text = f"Site '{site}' lies inside a polygon, which is then no barrier to it."
                    warn("as-read", text, sites=[site])
                if (which := around.tobytes()) not in routes:
                    shapes = [*shapely.get_parts(free.grid.land), *parts[~around]]
                    obstacles = gpd.GeoSeries([s for s in shapes if s.area > 0], crs=grid.crs)
                    routes[which] = free if around.all() else _routes(grid, obstacles)
                rows.append(_extra_km(site, start, free, routes[which]))
            self._detours[key] = np.array(rows, np.float32)
        return self._detours[key]


def _extra_km(site: str, start: np.ndarray, free: SeaRoutes, blocked: SeaRoutes) -> np.ndarray:
    """Return how much farther each cell is from `start` by `blocked` routes than by `free` ones.

    It is 0 for a cell that has no free route, or is not sea once the barrier counts as land.
    """
    moved = blocked.snap_to_water(start) - start if blocked.open_water.any() else np.inf
    if np.linalg.norm(moved) > free.grid.cell_m:
        raise InputError(
            f"The area shuts site '{site}' in. Set barrier = false, or split the area."
        )
    direct, extra = free.distance_km(start), np.zeros(free.grid.size)
    known = np.isfinite(direct) & blocked.grid.sea
    extra[known] = np.maximum(blocked.distance_km(start)[known] - direct[known], 0)
    return extra


def _routes(grid: Grid, coast: Any) -> SeaRoutes:
    return SeaRoutes(replace(grid, coast=coast, wet=None))


class _Detoured(Kernel):
    """A distance kernel whose distances include the detour round a barrier.

    As each place's weights are made, its mean detour is appended to `extra_km`.
    """

    name = "detoured"
    base: reach.DistanceKernel
    """The kernel without the barrier."""
    barrier: Any
    """The `Barrier`."""
    extra_km: Any
    """A list, to which each place's mean detour is added."""

    def footprints(self, domain: PredictionDomain, inputs: Any) -> Footprints:
        usual = self.base.footprints(domain, inputs)
        grid, places = usual.grid, usual.places
        detours = self.barrier.detours_km(grid, places, self.base)
        outside = ~shapely.intersects_xy(self.barrier.shape, *grid.centres.T)

        def weights() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            each = zip(
                usual.weights, reach.distances(grid, places, self.base), detours, strict=True
            )
            for site, ((cells, weight), (start, km), extra) in zip(
                places["site"], each, strict=True
            ):
                use, reached = weight * grid.area_km2[cells] * outside[cells], extra[cells] < np.inf
                if (lost := use @ ~reached / (use.sum() or 1)) > _MUCH_CUT_OFF:
                    text = (
                        f"The barrier cuts {site} off from {lost:.0%} of its use outside the area"
                    )
                    warn("conditional-result", f"{text}. extra_km is for the rest.", sites=[site])
                use = use[reached]
                self.extra_km.append(use @ extra[cells][reached] / (use.sum() or 1))
                yield reach.cell_means(grid, start, km + extra, self.base)

        return usual._replace(weights=weights())


def detoured(weights: Weights, barrier: Barrier) -> tuple[Weights, np.ndarray]:
    """Return the weights of animals that go round `barrier`, and each site's mean detour in km.

    The detour is one way. It is averaged over the cells outside the barrier that can still be
    reached, weighted by their use without the barrier.
    """
    kernel, extra_km = weights.kernel, list[float]()
    if not isinstance(kernel, reach.DistanceKernel):
        raise InputError(
            f"A barrier needs sites to travel from, which the {kernel.name} kernel lacks."
        )
    same: dict[str, Any] = {"max_depth_m": kernel.max_depth_m, "normalise": kernel.normalise}
    result = weights.remake(_Detoured(base=kernel, barrier=barrier, extra_km=extra_km, **same))
    places = result.places
    by_site = (places["share"] * np.array(extra_km)).groupby(places["site"]).sum()
    return result, by_site[weights.sites.index].to_numpy()
