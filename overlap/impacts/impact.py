"""Compute what some polygons would do to the prey within each site's reach."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from grids.polygons import Polygons
from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, listed, suggestion, warn
from overlap.core.summaries import with_intervals
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import PartialResult, Reducer, Reduction, summarised
from overlap.impacts.barrier import Barrier
from overlap.impacts.reading import WHOLE_RANGE, Change, Reading
from overlap.impacts.settings import Impact, drawn
from overlap.impacts.zones import Zones
from overlap.indices.availability import check_size
from overlap.kernels.weights import Weights

_MOST_BARRIERS = 12  # polygons that are each routed round alone
Span = float | tuple[float, float]


@public(Impact)
def compute_impact(
    surfaces: AnyDensity,
    weights: Weights,
    area: Polygons,
    *,
    prey: Mapping[str, Span] | None = None,
    avoid: Span = 0,
    barrier: bool = False,
    buffer_km: float | None = None,
    where: Mapping[str, Any] | None = None,
    variable: str | None = None,
    size_km2: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Compute what a wind farm or a closed area would do to the prey within a predator's reach.

    Prey do not move, and displaced animals do not compete.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    weights
        From `predator_weights`, made on the same `surfaces`.
    area
        Polygons, as a file, from GeoPandas, or a geometry in longitude and latitude.
    prey
        The factor on some prey's density inside: a number, or a range (low, high).
    avoid
        The share of the use inside that leaves for the rest of the range; or a range of it.
    barrier
        Whether the animals that avoid the area also travel round it.
    buffer_km, where, variable
        A margin round each polygon, the rows to use, and the column that names them.
    size_km2
        The size of the area that `cost` places at each cell; by default the median polygon's.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    xarray.Dataset
        `usage_share` over site; and `prey_share` and `ratio` over (site, prey, year, quarter,
        draw), each with an `_estimate`. Names that start with `population_` are for all sites, and
        those with `polygon_` for each polygon alone. docs/impacts.md lists them all.

    Examples
    --------
    >>> import overlap, pandas as pd, shapely
    >>> cube, farm = overlap.simulated_cube(), shapely.box(-1.2, 55.5, -0.8, 55.8)
    >>> sites = pd.DataFrame({"site": ["farnes"], "lon": [-1.6], "lat": [55.6]})
    >>> seals = overlap.predator_weights(cube, sites)
    >>> overlap.compute_impact(cube, seals, farm, avoid=0.5)["ratio"].dims
    ('site', 'prey', 'year', 'draw')
    """
    impact, density = Impact(**Impact.given(locals())), as_density(surfaces)
    summary = ImpactSummary(density, weights, Zones.of(density, impact), impact)
    return summarised(density, summary, Workers(jobs, scheduler, progress))


def check_impact(impact: Impact, prey: list[str]) -> None:
    for name in impact.prey.keys() - set(prey):
        raise InputError(f"prey names '{name}', which has no density. {suggestion(name, prey)}")
    if impact.barrier and not impact.avoid[1]:
        warn("no-effect", "barrier changes no ratio, since no animals avoid the area. Set avoid.")


def barriers_of(zones: Zones) -> dict[int, Barrier]:
    """Return a barrier for all the zones together, and for each alone unless they are many."""
    shapes, last = zones.shapes.to_numpy(), len(zones.names)
    if last > _MOST_BARRIERS:
        warn(
            "conditional-result",
            f"With over {_MOST_BARRIERS} polygons, routes go round all together, but not round "
            "each alone. Choose fewer with where for that.",
        )
    barriers = {n: Barrier(shapes[n]) for n in range(last if last <= _MOST_BARRIERS else 0)}
    return barriers | {last: barriers[0] if last == 1 else Barrier(shapes[last])}


class ImpactSummary:
    """The summary that gives the Dataset of `compute_impact`."""

    def __init__(self, density: Density, weights: Weights, zones: Zones, impact: Impact) -> None:
        weights.check_grid(density.grid)
        weights.wanted_periods(density.axes)
        check_impact(impact, density.prey)
        sites, prey, draws = len(weights.sites) + 1, len(density.prey), density.draws + 1
        check_size((sites, prey, 2 * (len(density.periods) + 2 * len(zones.shapes))), draws)
        self._density, self._weights, self._zones, self._impact = density, weights, zones, impact
        self._barriers = barriers_of(zones) if impact.barrier else {}
        random = density.draws, density.seed
        multipliers = {
            name: drawn(span, f"impact on {name}", *random) for name, span in impact.prey.items()
        }
        self._change = Change(drawn(impact.avoid, "avoidance", *random), multipliers)
        self._reading = Reading(density, weights, zones, self._change, self._barriers)
        # The estimate comes last, as one more draw.
        self._together = np.empty((2, sites, prey, len(density.periods), draws), np.float32)
        self._sums = np.zeros((2, 2, sites, len(zones.shapes), prey, draws), np.float32)
        self._costs = np.zeros((prey, len(density.cells)))

    def reducers(self) -> Iterator[Reduction]:
        density, weights = self._density, self._weights
        yield Reducer(self._reading.costs, density.prey, [ESTIMATE]), self._collect_costs
        uncertain = weights.kernel.uncertain
        yield from self._of(self._reading, list(range(ESTIMATE, 0 if uncertain else density.draws)))
        for variant, draws in weights.variants(density.draws, density.seed) if uncertain else ():
            with collected():  # the usual kernel gave these warnings
                reading = Reading(density, variant, self._zones, self._change, self._barriers)
            yield from self._of(reading, draws)

    def _of(self, reading: Reading, draws: list[int]) -> Iterator[Reduction]:
        prey = self._density.prey
        yield Reducer(reading.together, prey, draws, nbytes=reading.nbytes), self._collect_together
        yield Reducer(reading.summed, prey, draws), self._collect_sums

    def _collect_together(self, part: PartialResult) -> None:
        of_prey = self._together[:, :, self._density.prey.index(part.prey), part.periods]
        of_prey[..., part.draws] = part.values.transpose(2, 3, 1, 0)

    def _collect_sums(self, part: PartialResult) -> None:
        of_prey = self._sums[..., self._density.prey.index(part.prey), :]
        of_prey[..., part.draws] += np.moveaxis(part.values, 0, -1)

    def _collect_costs(self, part: PartialResult) -> None:
        self._costs[self._density.prey.index(part.prey)] += part.values[0]

    def result(self) -> xr.Dataset:
        density, zones, reading = self._density, self._zones, self._reading
        density.report_no_draws()
        sites = self._weights.sites.index
        site, draw = {"site": [*sites.astype(str), ""]}, {"draw": np.arange(density.draws + 1)}
        zone, prey = {"polygon": [*zones.names, ""]}, {"prey": density.prey}
        with np.errstate(invalid="ignore"):
            means = self._sums[0] / self._sums[1]
            of_use = {"usage_share": reading.usage_share, "extra_km": reading.extra_km}
            of_use = {name: reading.with_population(each) for name, each in of_use.items()}
        self._report_empty(np.isnan(means[1, :-1, -1, :, ESTIMATE]).any(axis=1))
        by_zone = {name: xr.DataArray(values, site | zone) for name, values in of_use.items()}
        variables = {name: array.isel(polygon=-1, drop=True) for name, array in by_zone.items()}
        for number, name in enumerate(("prey_share", "ratio")):
            variables[name] = density.by_period(self._together[number], site | prey, draw)
            by_zone[name] = xr.DataArray(means[number], site | zone | prey | draw)
            variables[f"mean_{name}"] = by_zone[name].isel(polygon=-1, drop=True)
        variables |= {f"polygon_{name}": array[:, :-1] for name, array in by_zone.items()}
        variables["polygon_rank"] = _ranks(
            variables["polygon_ratio"][..., ESTIMATE],
            variables["polygon_prey_share"][..., ESTIMATE],
        )
        dataset = xr.Dataset(
            dict(_split(variables)), attrs={"title": "Impact"} | density.provenance
        )
        for name in ("area_km2", "unsupported"):
            dataset[name] = zones.table[name].iloc[-1]
            dataset[f"polygon_{name}"] = "polygon", zones.table[name].to_numpy()[:-1]
        return dataset.assign(cost=self._cost_map())

    def _report_empty(self, empty: np.ndarray) -> None:
        """Say why the sites in the mask `empty` have no ratio for some prey."""
        sites = self._weights.sites.index
        covered = (self._reading.usage_share[:, -1] >= WHOLE_RANGE) & (self._impact.avoid[1] > 0)
        reasons = {
            "the area covers the whole range, so animals that avoid it have nowhere to go": covered,
            "the survey gives no prey in the area, or none in the rest of the range": ~covered,
        }
        for reason, mask in reasons.items():
            if len(named := sites[empty & mask]):
                warn("outside-survey", f"{listed(named)}: no ratio, as {reason}.", sites=named)

    def _cost_map(self) -> xr.DataArray:
        """Map the share of its prey in reach that the population would lose to an area there."""
        density, grid = self._density, self._density.grid
        km2 = self._impact.size_km2 or float(self._zones.table["area_km2"][:-1].median())
        side, maps = max(round(np.sqrt(km2) / grid.cell_km), 1), []
        for prey, costs in zip(density.prey, self._costs, strict=True):
            per_km2 = density.on_grid(prey, costs) / grid.area_km2
            filled = np.nan_to_num(per_km2).reshape(grid.shape)
            in_square = ndimage.uniform_filter(filled, side, mode="constant").ravel().round(15)
            maps.append(np.where(np.isnan(per_km2), np.nan, km2 * in_square))
        cost = grid.label(np.array(maps, np.float32), prey=density.prey)
        return cost.assign_attrs(long_name="share of prey in reach that is lost", size_km2=km2)


def _ranks(ratios: xr.DataArray, shares: xr.DataArray) -> xr.DataArray:
    """Rank the polygons from the greatest change, and then by the prey inside them."""
    nowhere_to_go = ratios.isnull() & (shares > 0)
    change = abs(ratios - 1).fillna(0).where(~nowhere_to_go, np.inf).to_numpy()
    order = np.lexsort((-shares.fillna(0).to_numpy(), -change), axis=1)
    return ratios.copy(data=np.argsort(order, axis=1) + 1).drop_vars("draw")


def _split(variables: Mapping[str, xr.DataArray]) -> Iterator[tuple[str, xr.DataArray]]:
    """Take the population off the end of each array's sites, and the estimate off its draws."""
    for name, array in variables.items():
        for prefix, part in (("", array[:-1]), ("population_", array.isel(site=-1, drop=True))):
            if "draw" in part.dims:
                yield f"{prefix}{name}_estimate", part.isel(draw=ESTIMATE, drop=True)
                part = part.isel(draw=slice(-1))
            yield prefix + name, part


def tidy(dataset: xr.Dataset, name: str) -> pd.DataFrame:
    """Tabulate one variable of an impact, with any limits. The population's `site` is empty."""
    parts = []
    for each in (f"population_{name}", name):
        array = dataset[each].reset_coords(drop=True)
        if "draw" in array.dims:
            parts.append(with_intervals(dataset[f"{each}_estimate"].reset_coords(drop=True), array))
        elif array.ndim:
            parts.append(array.to_dataframe("estimate").reset_index())
        else:
            parts.append(pd.DataFrame({"estimate": [array.item()]}))
    return pd.concat(parts, ignore_index=True).fillna({"site": ""})
