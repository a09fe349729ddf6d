"""Compute a kernel's weights on a density's grid, for predators and for ICES rectangles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import geopandas as gpd
import numpy as np
import xarray as xr

from grids.ices import rectangle_polygons, rectangles_at
from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion
from overlap.core.periods import TIME
from overlap.density.interface import PredictionDomain
from overlap.density.opening import MapSource, as_domain
from overlap.kernels.inputs import predator_tables
from overlap.kernels.kernel import Kernel
from overlap.kernels.mapped import Polygons, Usage
from overlap.kernels.shapes import Custom, Exponential, PowerLaw, RandomWalk, Range
from overlap.kernels.weights import Weights, weight_matrix
from overlap.tables import Source
from overlap.tables.settings import TableSettings

MAX_WEIGHTS = 250_000_000
_THESIS_CELL_KM2 = 25.0
KERNELS: dict[str, type[Kernel]] = {
    kind.name: kind for kind in (PowerLaw, Range, Exponential, RandomWalk, Custom, Usage, Polygons)
}


def kernel_named(name: object) -> type[Kernel]:
    if not isinstance(name, str) or name not in KERNELS:
        raise InputError(f"kernel is {name!r}. {suggestion(name, KERNELS)}")
    return KERNELS[name]


@public(TableSettings, *KERNELS.values())
def predator_weights(
    surfaces: PredictionDomain | MapSource,
    sites: Source | None = None,
    *,
    kernel: str = "power-law",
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
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
) -> Weights:
    """Turn a kernel into weights on a density's grid, which say where each site's animals feed.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    sites
        A table with site, lon and lat, and optionally weight, animals, and a date or period. A
        site can have a row of animals for each year.
    kernel
        "power-law", "range", "exponential", "random-walk", "custom", "usage" or "polygons". Each
        takes only its own keywords.
    scale_km, exponent, exponent_sd
        "power-law" is flat within `scale_km` (5), and then falls with `exponent` (1.98).
        "exponential" falls by e in each `scale_km`.
    range_km
        "range" is uniform within this distance.
    sigma_km, sigma_sd_km, diffusion_km2_per_h, hours, radial
        "random-walk" needs `sigma_km`, or else a diffusion rate and `hours`. `radial` makes the
        distance travelled half-normal.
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
    columns, where, missing, ignore, column_units, crs, xy_units
        How to read the sites, as for `read_survey`. `missing` and `crs` suit a usage raster too.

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
    domain, chosen = as_domain(surfaces), kernel_named(kernel)(**stated)
    reading = TableSettings(**TableSettings.given(arguments))
    with predator_tables(reading, sites) as (table, _):
        return kernel_weights(domain, chosen.read(domain, table, reading), chosen)


def rectangles_of(domain: PredictionDomain) -> list[str]:
    """Return the ICES rectangles that hold a supported cell; none outside the ICES area."""
    return rectangles_at(*domain.grid.lonlat[domain.cells].T)


@public()
def rectangle_weights(surfaces: PredictionDomain | MapSource) -> Weights:
    """Return uniform weights within each ICES rectangle that holds a supported cell.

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
    domain = as_domain(surfaces)
    if not (names := rectangles_of(domain)):
        raise InputError("The survey lies outside the ICES rectangles. Use the kernel 'polygons'.")
    return box_weights(domain, rectangle_polygons(names))


def box_weights(domain: PredictionDomain, boxes: gpd.GeoSeries) -> Weights:
    """Return uniform weights within each of `boxes`, labelled as rectangles."""
    shapes = boxes.rename_axis("site").reset_index(name="geometry")
    weights = kernel_weights(domain, None, Polygons(file=shapes))
    return replace(weights, sites=weights.sites.rename_axis("rectangle"))


def kernel_weights(domain: PredictionDomain, inputs: Any, kernel: Kernel) -> Weights:
    """Combine the footprints of each site's places, and keep the part on the density's grid.

    `inputs` are what the kernel's `read` returned.
    """
    grid, places, footprints, counts = kernel.footprints(domain, inputs)
    base = domain.grid
    on_base = base.locate(grid.centres)
    area = grid.area_km2 * grid.sea
    if kernel.max_depth_m is not None:
        if domain.depth is None:
            raise InputError(
                "max_depth_m needs depth. Add a depth covariate, or depths to the hauls."
            )
        area = area * ~(np.append(domain.depth, np.nan)[on_base] > kernel.max_depth_m)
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
    matrix = weight_matrix(rows, base.size, dense=stored > len(sites) * base.size / 4)
    remake = partial(kernel_weights, domain, inputs)
    return Weights(base, sites.assign(total=totals), matrix, kernel, places, remake, counts)
