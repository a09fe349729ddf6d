"""Map each cell's contribution to the overlap between a predator and a prey."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from overlap.core.arguments import public
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, summarised
from overlap.indices.regions import Support, supports
from overlap.kernels.weights import Weights


@public()
def overlap_map(
    surfaces: AnyDensity,
    predator: Weights | str,
    prey: str,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> xr.DataArray:
    """Map where overlap arises. The map's integral over area is Bhattacharyya's coefficient.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    predator
        Weights, or the name of a fish among the surfaces.
    prey
        The name of the prey.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    xarray.DataArray
        Over (year, quarter, y, x).

    Examples
    --------
    >>> import overlap
    >>> overlap.overlap_map(overlap.simulated_cube(), "cod", "sandeel").dims
    ('year', 'y', 'x')
    """
    density = as_density(surfaces)
    summary = OverlapMaps(density, predator, [prey])
    maps = summarised(density, summary, Workers(jobs, scheduler, progress))
    return maps.squeeze("prey", drop=True)


def _overlap_per_km2(
    regions: dict[str, Support],
    predator: str | np.ndarray,
    first: int,
    draw_slice: DrawSlice,
    prey: str,
) -> np.ndarray:
    """Return sqrt(predator pdf * prey pdf) for one draw, with shape (period, cell).

    `predator` is the name of a fish, or numbers of animals with shape (period, cell) that start at
    period `first`. A single row applies to every period.
    """
    region = regions[prey]
    if isinstance(predator, str):
        mass = region.distribution(draw_slice, predator).mass
    else:
        periods = slice(draw_slice.periods.start - first, draw_slice.periods.stop - first)
        animals = (predator if len(predator) == 1 else predator[periods])[:, region.cells]
        mass = animals / animals.sum(axis=1, keepdims=True)
    return np.sqrt(mass * region.distribution(draw_slice, prey).mass) / region.area


class OverlapMaps:
    """The summary that gives maps of shape (prey, ..., y, x), for every period or just one."""

    def __init__(
        self, density: Density, predator: Weights | str, prey: list[str], period: int | None = None
    ) -> None:
        fish = predator if isinstance(predator, str) else None
        for name in filter(None, (*prey, fish)):
            density.check_prey(name)
        self._density, self._prey, self._period = density, prey, period
        self._periods = (
            slice(0, len(density.periods)) if period is None else slice(period, period + 1)
        )
        self._predator = predator if isinstance(predator, str) else self._animals(predator)
        self._regions = supports(density, prey, fish)
        shape = (len(prey), self._periods.stop - self._periods.start, density.grid.size)
        self._values = np.full(shape, np.nan, np.float32)

    def _animals(self, weights: Weights) -> np.ndarray:
        """Return the animals in each cell, shape (period, cell); one row if counts are constant."""
        weights.check_grid(self._density.grid)
        counts = weights.animals(self._density.axes).T[self._periods].astype(np.float32)
        counts = counts[:1] if (counts == counts[0]).all() else counts
        animals = np.nan_to_num(counts) @ weights.at(self._density.cells)
        return np.where(np.isnan(counts).any(axis=1, keepdims=True), np.nan, animals)

    def reducers(self) -> Iterator[Reduction]:
        density = self._density
        draws = range(density.draws) if density.too_smooth and density.draws else [ESTIMATE]
        read = partial(_overlap_per_km2, self._regions, self._predator, self._periods.start)
        needs = [self._predator] if isinstance(self._predator, str) else []
        reducer = Reducer(read, list(self._regions), draws, self._periods, needs, pooled=True)
        yield reducer, self._collect

    def _collect(self, part: PartialResult) -> None:
        first = self._periods.start
        cells = self._density.cells[self._regions[part.prey].cells]
        periods = slice(part.periods.start - first, part.periods.stop - first)
        self._values[self._prey.index(part.prey), periods][:, cells] = part.values.mean()

    def result(self) -> xr.DataArray:
        density = self._density
        if self._period is None:
            maps = density.as_maps(self._values, self._prey)
            maps = maps.drop_vars(["prey_units", "surveyed"], errors="ignore")
        else:
            when = {name: density.periods[name].iloc[self._period] for name in density.axes}
            maps = density.grid.label(self._values[:, 0], prey=self._prey).assign_coords(when)
        return maps.rename("overlap").assign_attrs(long_name="Bhattacharyya overlap", units="km-2")
