"""Means and totals over strata, management areas or any other polygons."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from grids.polygons import Polygons, near_a_grid
from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.summaries import summarise
from overlap.core.units import converted, kind_of, split_rate
from overlap.core.workers import Workers
from overlap.density.interface import Density, PredictionDomain
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import Reduction, summarised
from overlap.indices.availability import AvailabilitySummary
from overlap.kernels import mapped
from overlap.kernels.weights import Weights, weight_matrix

WHOLE = "all"
NAMING_COLUMNS = ("stratum", "strata", "division", "area_full", "region", "zone", "label", "area")
_PARTLY = 0.9  # the coverage below which a total is worth a warning


@public()
def area_indices(
    surfaces: AnyDensity,
    areas: Polygons | None = None,
    *,
    variable: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the mean density and the total in each area.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    areas
        Polygons, as a file or from GeoPandas. By default the whole of the density's own area.
    variable
        The column that names them. Polygons of one name are one area. With no `areas`, the column
        of regions in the table of the grid or the density.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    pandas.DataFrame
        A row per area, prey, period and `index`, with `estimate`, `lower`, `upper` and `units`.
        `index` is "mean", "total", or for a mass "tonnes". All are over `area_km2`, the part that
        has a density, which is the share `coverage` of the area's sea. Any part of an area beyond
        the grid counts as sea.

    Examples
    --------
    >>> import overlap
    >>> table = overlap.area_indices(overlap.simulated_cube())
    >>> dict(zip(table["index"], table["units"]))
    {'mean': 'kg km-2', 'total': 'kg', 'tonnes': 't'}
    """
    density = as_density(surfaces)
    summary = AreaIndices(density, areas, variable)
    return summarised(density, summary, Workers(jobs, scheduler, progress))


def is_per_area(units: str) -> bool:
    amount, per = split_rate(units)
    return bool(amount and per) and kind_of(per) == "area"


def total_units(units: str) -> tuple[str, float]:
    """Return the units of density summed over area, and the factor from density * km2 to them.

    >>> total_units("kg/ha"), total_units("count h-1")
    (('kg', 100.0), ('count h-1 km2', 1.0))
    """
    if is_per_area(units):
        amount, per = split_rate(units)
        return amount, converted(1.0, "km2", per)
    return ("density km2" if units == "1" else f"{units} km2"), 1.0


def _footprints(
    density: PredictionDomain, areas: Polygons | None, variable: str | None
) -> Iterator[tuple[Hashable, np.ndarray, np.ndarray, float]]:
    """Yield each area's name, its cells, its km2 of sea in each, and its km2 beyond the grid."""
    grid = density.grid
    if areas is None and variable is None:
        yield WHOLE, density.cells, density.counted_km2[density.cells], 0.0
        return
    if areas is None:
        if variable not in density.regions:
            raise InputError(
                f"variable is '{variable}', which is no column of regions in the grid's table. "
                "Name it there as columns.region, or give polygons as areas."
            )
        for name, cells in density.regions.groupby(variable).indices.items():
            yield name, cells, density.counted_km2[cells] * grid.sea[cells], 0.0
        return
    named = mapped.named_polygons(areas, variable, *NAMING_COLUMNS)
    box = shapely.box(*grid.bounds)
    projected = near_a_grid(named, grid.bounds, grid.crs)
    for name, shape in mapped.union_by_name(projected, named.index).items():
        inside = shapely.intersection(shape, box)
        cells, share = grid.shares(inside) if inside.area else (np.array([], int), np.array([]))
        km2 = share * density.counted_km2[cells] * grid.sea[cells]
        yield name, cells, km2, (shape.area - inside.area) / 1e6


def area_weights(
    density: PredictionDomain, areas: Polygons | None, variable: str | None
) -> tuple[Weights, pd.Series]:
    """Return uniform weights for the areas that hold some density, and each one's size in km2.

    The polygons kernel extends the grid to measure the sea beyond it. An area may be far too large
    for that, so all of its part beyond the grid counts as sea.
    """
    rows, sizes, outside = [], {}, []
    for name, cells, km2, beyond in _footprints(density, areas, variable):
        if not km2[np.isin(cells, density.cells)].sum() > 0:
            outside.append(name)
            continue
        sizes[name] = km2.sum() + beyond
        rows.append((cells, (km2 / sizes[name]).astype(np.float32)))
    if not rows:
        raise InputError(
            "None of the polygons holds a cell that has a density. Check their system."
        )
    if outside:
        warn(
            "outside-survey",
            f"{len(outside):,} areas hold no density, and were left out: {listed(outside)}.",
            sites=outside,
        )
    sites = pd.DataFrame({"animals": 1.0, "total": 1.0}, pd.Index(list(sizes), name="area"))
    dense = sum(len(cells) for cells, _ in rows) > len(rows) * len(density.cells) / 4
    matrix = weight_matrix(rows, density.grid.size, dense=dense)
    weights = Weights(
        density.grid, sites, matrix, mapped.Polygons(file=None), sites, lambda _: weights
    )
    return weights, pd.Series(sizes)


class AreaIndices:
    """The summary that gives the table of `area_indices`."""

    def __init__(self, density: Density, areas: Polygons | None, variable: str | None) -> None:
        weights, self._km2 = area_weights(density, areas, variable)
        self._density, self._means = density, AvailabilitySummary(density, weights)
        least = self._means.coverage.min(axis=1)
        if (areas is not None or variable) and len(partly := least[least < _PARTLY]):
            shares = listed(f"{name} ({share:.0%})" for name, share in partly.items())
            warn(
                "outside-survey",
                f"The density covers only part of {shares}. Means and totals are of that part.",
                sites=partly.index,
            )

    def reducers(self) -> Iterator[Reduction]:
        return self._means.reducers()

    @cached_property
    def draws(self) -> xr.Dataset:
        """Each area's mean density, laid out like availability."""
        return self._means.result()

    def result(self) -> pd.DataFrame:
        table = summarise(self.draws).drop(columns=["mean", "sd", "shape", "rate", "extrapolated"])
        table["area_km2"] = table["coverage"] * table["area"].map(self._km2)
        table["units"] = table["prey"].map(self._density.units)
        units, factor = zip(*map(total_units, table["units"]), strict=True)
        numbers = ["estimate", "lower", "upper"]
        totals = table.assign(units=units)
        totals[numbers] = table[numbers].mul(table["area_km2"] * np.array(factor), axis=0)
        tonnes = totals[totals["units"].map(kind_of) == "mass"]
        sizes = tonnes["units"].map(
            {unit: converted(1.0, unit, "t") for unit in set(tonnes["units"])}
        )
        in_tonnes = tonnes[numbers].mul(sizes.astype(float), axis=0)
        tonnes = tonnes.assign(index="tonnes", units="t", **in_tonnes)
        stacked = pd.concat([table.assign(index="mean"), totals.assign(index="total"), tonnes])
        fitted = self._density.catches(self._density.prey[0]) is not None
        if fitted and any(map(is_per_area, self._density.units.values())):
            warn(
                "not-stock-size",
                "Totals are what the gear would catch from the whole area. Its catchability is "
                "unknown, so they are not the size of the stock.",
            )
        first = ["area", "prey", *self._density.axes, "index", *numbers, "units", "area_km2"]
        columns = [*first, *stacked.columns.drop(first)]
        return stacked.sort_index(kind="stable")[columns].reset_index(drop=True)
