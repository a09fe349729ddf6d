"""Weights over grid cells: the one form that every kernel, rectangle and polygon takes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse, special

from grids.grid import Grid
from grids.ices import rectangle_names, rectangle_polygons
from grids.polygons import project_polygons, read_polygons
from grids.rasters import open_raster
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import TIME, Seasons
from overlap.core.seeds import generator
from overlap.kernels import reach
from overlap.kernels.shapes import DistanceKernel, Kernel, Polygons, Usage, make_kernel
from overlap.kernels.sites import read_sites
from overlap.tables import Source, Table

MAX_WEIGHTS = 250_000_000
_THESIS_CELL_KM2 = 25.0
_KERNEL_VARIANTS = 21
Footprint = tuple[np.ndarray, np.ndarray]  # cells, and the weight per unit area in each


class Surveyed(Protocol):
    """What kernels need to know of the surfaces."""

    @property
    def grid(self) -> Grid: ...
    @property
    def cells(self) -> np.ndarray: ...
    @property
    def depth(self) -> np.ndarray | None: ...
    @property
    def seasons(self) -> Seasons: ...


@dataclass(frozen=True)
class Unfitted:
    """Stands in for surfaces that have not been fitted."""

    grid: Grid
    cells: np.ndarray
    depth: np.ndarray | None
    seasons: Seasons = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """For each site, the share of its weight at sea that lies in each cell of a grid.

    A row sums to less than 1 where the weight goes beyond the grid. The public members are
    `sites`, `usage` and `distance_km`.
    """

    grid: Grid
    sites: pd.DataFrame  # indexed by name: total weight, animals, and any period
    matrix: Any  # (site, cell), dense or sparse
    kernel: Kernel
    places: pd.DataFrame  # the positions behind the sites, if they have any
    remake: Callable[[Kernel], "Weights"] = field(compare=False)

    def __repr__(self) -> str:
        return f"<{self.kernel.name} weights of {listed(self.sites.index)}>"

    def rows(self, sites: Any) -> np.ndarray:
        """Some rows of the matrix as a dense array."""
        return self.matrix[sites].toarray() if sparse.issparse(self.matrix) else self.matrix[sites]

    def population(self, present: np.ndarray | float = 1.0) -> np.ndarray:
        """The animals in each cell; over (period, cell), if `present` is over (period, site)."""
        return (self.sites["animals"].to_numpy() * present).astype(np.float32) @ self.matrix

    def usage(self, *, by_site: bool = False) -> xr.DataArray:
        """The population's animals per km2 over (y, x), or each site's share of its own per km2."""
        amount = self.rows(slice(None)) if by_site else self.population()
        values = np.where(self.grid.sea, amount / self.grid.area_km2, np.nan)
        what = "share of time at sea" if by_site else "animals at sea"
        leading = {"site": self.sites.index.to_numpy(dtype=str)} if by_site else {}
        return (
            self.grid.label(values, **leading)
            .rename("usage")
            .assign_attrs(long_name=what, units="km-2")
        )

    def distance_km(self) -> xr.DataArray:
        """Over (site, y, x): the kernel's distance to the site's nearest position; NaN if none."""
        if not isinstance(self.kernel, DistanceKernel):
            raise InputError(f"The {self.kernel.name} kernel has no positions to measure from.")
        grid = reach.grid_for(self.grid, self.places, self.kernel)
        cells, km = (
            grid.locate(self.grid.centres),
            np.full((len(self.sites), self.grid.size), np.inf),
        )
        rows = self.sites.index.get_indexer(self.places["site"])
        for row, (_, found) in zip(
            rows, reach.distances(grid, self.places, self.kernel), strict=True
        ):
            km[row] = np.minimum(km[row], found[cells])
        array = self.grid.label(
            np.where(np.isinf(km), np.nan, km), site=self.sites.index.to_numpy(dtype=str)
        )
        return array.rename("distance").assign_attrs(long_name="distance from the site", units="km")

    def variants(self, draws: int, seed: int) -> Iterator[tuple["Weights", np.ndarray]]:
        """The weights that each draw of an uncertain kernel uses: one of 21 quantiles."""
        z = special.ndtri((np.arange(_KERNEL_VARIANTS) + 0.5) / _KERNEL_VARIANTS)
        choice = generator(seed, f"{self.kernel.name} parameter").integers(len(z), size=draws)
        for number in np.unique(choice):
            yield (
                self.remake(self.kernel.varied(z[number] / z.std())),
                np.flatnonzero(choice == number),
            )


def predator_weights(
    surfaces: Surveyed, sites: Source | None = None, *, kernel: str = "power-law", **settings: Any
) -> Weights:
    """Lay a kernel over the surfaces' grid.

    Parameters
    ----------
    sites
        A table with site, lon and lat, and optionally weight, animals, and a date or period.
        The kernels "usage" and "polygons" take a `file` instead.
    kernel, **settings
        The keys of an entry in a study's ``[predators]``, such as ``exponent=1.98``.
    """
    return lay_kernel(surfaces, sites, make_kernel(kernel, settings))


def lay_kernel(surfaces: Surveyed, sites: Source | None, kernel: Kernel) -> Weights:
    if isinstance(kernel, DistanceKernel) != (sites is not None):
        needs = (
            "needs sites: a table of site, lon and lat"
            if sites is None
            else "takes a file, not sites"
        )
        raise InputError(f"The {kernel.name} kernel {needs}.")
    if isinstance(kernel, Usage):
        return _from_raster(surfaces, kernel)
    if isinstance(kernel, Polygons):
        return _from_polygons(surfaces, kernel)
    places = read_sites(sites, surfaces.seasons)
    reach.check_sites(surfaces.grid, surfaces.cells, places, kernel)  # type: ignore[arg-type]
    return _from_places(surfaces, places, kernel)


def rectangle_weights(surfaces: Surveyed) -> Weights:
    """Even weights within each ICES rectangle that holds a supported cell."""
    names = sorted(set(rectangle_names(*surfaces.grid.lonlat[surfaces.cells].T)) - {None})
    if not names:
        raise InputError("The survey lies outside the ICES rectangles. Use the kernel 'polygons'.")
    shapes = rectangle_polygons(names).rename_axis("site").reset_index(name="geometry")
    weights = _from_polygons(surfaces, Polygons(file=shapes))
    return replace(weights, sites=weights.sites.rename_axis("rectangle"))


def _from_places(surfaces: Surveyed, places: pd.DataFrame, kernel: Any) -> Weights:
    places = places.iloc[np.argsort(pd.factorize(places["site"])[0], kind="stable")]
    grid = reach.grid_for(surfaces.grid, places, kernel)
    footprints = (
        reach.cell_means(grid, *found, kernel) for found in reach.distances(grid, places, kernel)
    )
    return _gather(
        surfaces, grid, places, footprints, kernel, lambda k: _from_places(surfaces, places, k)
    )


def _from_polygons(surfaces: Surveyed, kernel: Any) -> Weights:
    frame = read_polygons(kernel.file)
    table = Table(
        "the polygons", pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str)
    )
    named = kernel.variable or table.find("site")
    names = table.labels(named) if named else pd.Series(range(1, len(frame) + 1)).astype(str)
    shapes = gpd.GeoSeries(
        project_polygons(frame.geometry, surfaces.grid.crs), index=names.to_numpy()
    )
    merged = shapes.groupby(level=0, sort=False).agg(shapely.union_all)
    surveyed = shapely.box(*surfaces.grid.bounds)
    if outside := [name for name, shape in merged.items() if not shape.intersects(surveyed)]:
        raise InputError(
            f"The polygons {listed(outside)} lie off the grid. Check them, or remove them."
        )
    grid = surfaces.grid.covering(tuple(shapely.total_bounds(merged.to_numpy())))
    places = pd.DataFrame({"site": merged.index, "share": 1.0, "animals": 1.0})
    return _gather(
        surfaces,
        grid,
        places,
        map(grid.shares, merged),
        kernel,
        lambda k: _from_polygons(surfaces, k),
    )


def _from_raster(surfaces: Surveyed, kernel: Any) -> Weights:
    grid = surfaces.grid
    raster = open_raster(kernel.file, None if kernel.variable is None else str(kernel.variable))
    cells, means = np.flatnonzero(grid.sea), raster.cell_means(grid)
    if (means < 0).any():
        raise InputError(f"The usage raster holds {np.nanmin(means):g}. Usage cannot be negative.")
    if blank := int(np.isnan(means[surfaces.cells]).sum()):
        warn(f"The usage raster has no value in {blank:,} surveyed cells, which get no weight.")
    usage = np.nan_to_num(means[cells])
    places = pd.DataFrame({"site": ["all"], "share": 1.0, "animals": usage @ grid.area_km2[cells]})
    return _gather(
        surfaces, grid, places, [(cells, usage)], kernel, lambda k: _from_raster(surfaces, k)
    )


def _gather(
    surfaces: Surveyed,
    grid: Grid,
    places: pd.DataFrame,
    footprints: Iterable[Footprint],
    kernel: Kernel,
    remake: Callable[[Kernel], Weights],
) -> Weights:
    """Mix each site's footprints, which lie on `grid`, and keep what is on the surfaces' own."""
    base = surfaces.grid
    on_base = base.locate(grid.centres)
    area = grid.area_km2 * grid.sea
    if kernel.max_depth_m is not None:
        if surfaces.depth is None:
            raise InputError(
                "max_depth_m needs depth. Add a depth covariate, or depths to the hauls."
            )
        area = area * ~(np.append(surfaces.depth, np.nan)[on_base] > kernel.max_depth_m)
    grouped = places.groupby("site", sort=False)
    sites = grouped.first().filter(TIME).assign(animals=grouped["animals"].sum(), total=0.0)
    rows, totals, each, stored = [], [], iter(footprints), 0
    for name, shares in grouped["share"]:
        mixed = np.zeros(grid.size)
        for share in shares:
            cells, weight = next(each)
            amount = weight * area[cells]
            if share and not amount.sum() > 0:
                raise InputError(
                    f"Site '{name}' has no weight on any sea cell. Check its position, widen its "
                    "kernel or depth limit, or lower cell_km."
                )
            mixed[cells] += share and share * amount / (
                amount.sum() if kernel.normalise else _THESIS_CELL_KM2
            )
        totals.append(mixed.sum())
        kept = np.flatnonzero((mixed > 0) & (on_base >= 0))
        rows.append((on_base[kept].astype(np.int32), (mixed[kept] / totals[-1]).astype(np.float32)))
        if (stored := stored + len(kept)) > max(
            MAX_WEIGHTS * len(rows) / len(sites), MAX_WEIGHTS / 50
        ):
            raise InputError(
                f"{len(sites):,} sites on this grid need over {MAX_WEIGHTS:,} weights, which is "
                "the limit. Set max_km, raise cell_km, or run the sites in groups."
            )
    shape = (len(sites), base.size)
    if stored > shape[0] * shape[1] / 4:
        matrix = np.zeros(shape, np.float32)
        for row, (columns, values) in zip(matrix, rows, strict=True):
            row[columns] = values
    else:
        columns, values = map(np.concatenate, zip(*rows, strict=True))
        matrix = sparse.csr_array(
            (values, columns, np.cumsum([0, *(len(c) for c, _ in rows)])), shape
        )
    return Weights(base, sites.assign(total=totals), matrix, kernel, places, remake)
