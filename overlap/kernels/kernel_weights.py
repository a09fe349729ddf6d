"""Laying a kernel, a raster or polygons over a density's grid, to give weights."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from grids.grid import Grid
from grids.ices import rectangle_polygons, rectangles_at
from grids.maps import open_raster
from grids.polygons import project_polygons, read_polygons
from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import TIME
from overlap.density.interface import PredictionDomain
from overlap.density.opening import MapSource, as_domain
from overlap.kernels import reach
from overlap.kernels.inputs import predator_tables
from overlap.kernels.shapes import (
    KERNELS,
    DistanceKernel,
    Kernel,
    KernelName,
    Polygons,
    Usage,
    make_kernel,
)
from overlap.kernels.sites import Sites, read_sites
from overlap.kernels.weights import Weights
from overlap.tables import Source, Table
from overlap.tables.missing import cleaner, raster_codes
from overlap.tables.settings import Missing, TableSettings

MAX_WEIGHTS = 250_000_000
_THESIS_CELL_KM2 = 25.0
Footprint = tuple[np.ndarray, np.ndarray]  # cells, and the weight per unit area in each


@public(TableSettings, *KERNELS.values())
def predator_weights(
    surfaces: PredictionDomain | MapSource,
    sites: Source | None = None,
    *,
    kernel: KernelName = "power-law",
    scale_km: float | None = None,
    exponent: float | None = None,
    exponent_sd: float | None = None,
    range_km: float | None = None,
    sigma_km: float | None = None,
    sigma_sd_km: float | None = None,
    diffusion_km2_per_h: float | None = None,
    hours: float | None = None,
    radial: bool | None = None,
    function: Callable[[np.ndarray], Any] | Sequence[tuple[float, float]] | None = None,
    file: str | Path | xr.DataArray | gpd.GeoDataFrame | None = None,
    variable: str | int | None = None,
    distance: Literal["sea", "straight"] | None = None,
    max_km: float | None = None,
    max_depth_m: float | None = None,
    normalise: bool | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
) -> Weights:
    """Lay a kernel over a density's grid.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    sites
        A table with site, lon and lat, and optionally weight, animals, and a date or period. A
        site can have a row of animals for each year.
    kernel
        Its kind. Each takes only its own keywords.
    scale_km, exponent, exponent_sd
        "power-law" is flat within `scale_km` (5), and then falls with `exponent` (1.98).
        "exponential" falls by e in each `scale_km`.
    range_km
        "range" is even within this.
    sigma_km, sigma_sd_km, diffusion_km2_per_h, hours, radial
        "random-walk" has a width, or a rate and a time. `radial` makes its distance half-normal.
    function
        For "custom": a function of km, or (km, weight) pairs.
    file, variable
        In place of sites: the raster of "usage", or the "polygons" and the column of their names.
    distance
        "sea" by default, which goes round land.
    max_km, max_depth_m
        There is no weight farther or deeper than these.
    normalise
        False gives the sum over units of 25 km2, in place of the mean.
    columns, where, missing, crs, xy_units
        How to read the sites, as for `read_survey`. `missing` is for a usage raster too.

    Returns
    -------
    Weights
        With `sites`, `usage` and `distance_km`.

    Examples
    --------
    >>> import overlap, pandas as pd
    >>> sites = pd.DataFrame({"site": ["farnes"], "lon": [-1.6], "lat": [55.6]})
    >>> overlap.predator_weights(overlap.simulated_cube(), sites, exponent=2).usage().dims
    ('y', 'x')
    """
    arguments = locals()
    stated = {k: v for kind in KERNELS.values() for k, v in kind.given(arguments).items()}
    sea, shape = as_domain(surfaces), make_kernel(kernel, stated)
    reading = TableSettings(**TableSettings.given(arguments))
    with predator_tables(reading, sites) as (table, _):
        return lay_kernel(sea, table, shape, reading.missing)


def lay_kernel(
    surfaces: PredictionDomain, sites: Table | None, kernel: Kernel, missing: Missing = None
) -> Weights:
    """`missing` are the codes of a usage raster."""
    if isinstance(kernel, Usage | Polygons) and sites is not None:
        raise InputError(f"The {kernel.name} kernel takes a file, not sites.")
    if isinstance(kernel, Usage):
        return _from_raster(surfaces, missing, kernel)
    if isinstance(kernel, Polygons) and missing is not None:
        raise InputError("The polygons kernel has no use for missing. Remove it.")
    if not isinstance(kernel, DistanceKernel):
        return _from_polygons(surfaces, kernel)
    if sites is None:
        raise InputError(f"The {kernel.name} kernel needs sites: a table of site, lon and lat.")
    found = read_sites(sites, surfaces.seasons)
    reach.check_sites(surfaces.grid, surfaces.cells, found.places, kernel)
    return _from_places(surfaces, found, kernel)


def rectangles_of(sea: PredictionDomain) -> list[str]:
    """The ICES rectangles that hold a supported cell; none outside the ICES area."""
    return rectangles_at(*sea.grid.lonlat[sea.cells].T)


@public()
def rectangle_weights(surfaces: PredictionDomain | MapSource) -> Weights:
    """Even weights within each ICES rectangle that holds a supported cell.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.

    Returns
    -------
    Weights
        For `compute_availability`, which then gives each rectangle's mean density.

    Examples
    --------
    >>> import overlap
    >>> "41F1" in overlap.rectangle_weights(overlap.simulated_cube()).sites.index
    True
    """
    sea = as_domain(surfaces)
    if not (names := rectangles_of(sea)):
        raise InputError("The survey lies outside the ICES rectangles. Use the kernel 'polygons'.")
    return box_weights(sea, rectangle_polygons(names))


def box_weights(sea: PredictionDomain, boxes: gpd.GeoSeries) -> Weights:
    shapes = boxes.rename_axis("site").reset_index(name="geometry")
    weights = _from_polygons(sea, Polygons(file=shapes))
    return replace(weights, sites=weights.sites.rename_axis("rectangle"))


def _from_places(surfaces: PredictionDomain, sites: Sites, kernel: Any) -> Weights:
    places = sites.places.iloc[np.argsort(pd.factorize(sites.places["site"])[0], kind="stable")]
    grid = reach.grid_for(surfaces.grid, places, kernel)
    footprints = (
        reach.cell_means(grid, *found, kernel) for found in reach.distances(grid, places, kernel)
    )
    remake = partial(_from_places, surfaces, sites)
    return _gather(surfaces, grid, places, footprints, kernel, remake, sites.counts)


def named_polygons(source: Any, variable: str | None, *others: str) -> gpd.GeoSeries:
    """Polygons by the names in a column: `variable`, or else site or any `others`; or numbered."""
    frame = read_polygons(source)
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str)
    if variable is None:  # measurements, such as an area in km2, name nothing
        measured = columns.select_dtypes(float)
        columns = columns.drop(columns=measured.columns[(measured % 1 > 0).any()])
    table = Table("the polygons", columns.reset_index(drop=True))
    named = variable or table.find("site", *others)
    names = table.labels(named) if named else pd.Series(range(1, len(frame) + 1)).astype(str)
    return frame.geometry.set_axis(names.to_numpy())


def _from_polygons(surfaces: PredictionDomain, kernel: Any) -> Weights:
    named = named_polygons(kernel.file, kernel.variable)
    shapes = gpd.GeoSeries(project_polygons(named, surfaces.grid.crs), index=named.index)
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


def _from_raster(surfaces: PredictionDomain, missing: Missing, kernel: Any) -> Weights:
    grid = surfaces.grid
    label, variable = "The usage raster", None if kernel.variable is None else str(kernel.variable)
    raster = open_raster(kernel.file, variable, raster_codes(label, missing))
    raster = replace(raster, clean=cleaner(label, missing))
    cells, means = np.flatnonzero(grid.sea), raster.cell_means(grid)
    if (means < 0).any():
        raise InputError(f"The usage raster holds {np.nanmin(means):g}. Usage cannot be negative.")
    if blank := int(np.isnan(means[surfaces.cells]).sum()):
        warn(
            "outside-survey",
            f"The usage raster has no value in {blank:,} surveyed cells, which get no weight.",
        )
    usage = np.nan_to_num(means[cells])
    places = pd.DataFrame({"site": ["all"], "share": 1.0, "animals": usage @ grid.area_km2[cells]})
    return _gather(
        surfaces, grid, places, [(cells, usage)], kernel, partial(_from_raster, surfaces, missing)
    )


def _gather(
    surfaces: PredictionDomain,
    grid: Grid,
    places: pd.DataFrame,
    footprints: Iterable[Footprint],
    kernel: Kernel,
    remake: Callable[[Kernel], Weights],
    counts: pd.Series | None = None,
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
            if share:
                unit = amount.sum() if kernel.normalise else _THESIS_CELL_KM2
                mixed[cells] += share * amount / unit
        totals.append(mixed.sum())
        kept = np.flatnonzero((mixed > 0) & (on_base >= 0))
        rows.append((on_base[kept].astype(np.int32), (mixed[kept] / totals[-1]).astype(np.float32)))
        stored += len(kept)
        if stored > MAX_WEIGHTS * max(len(rows) / len(sites), 1 / 50):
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
    return Weights(base, sites.assign(total=totals), matrix, kernel, places, remake, counts)
