"""Overlap between a predator and modelled prey, by period and with intervals, and its maps."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from overlap.core.errors import InputError, suggestion, warn
from overlap.core.settings import NonNegative, Settings
from overlap.core.summaries import mean_of_draws, with_intervals
from overlap.core.workers import Workers, one_thread
from overlap.indices.availability import check_same_grid, own_periods, wanted_periods
from overlap.indices.metrics import METRICS, Spread, between
from overlap.kernels.weights import Weights
from overlap.surface.surfaces import Surfaces

POPULATION = "all"
_MOST_SITES = 20


class OverlapSettings(Settings):
    """A surface is "present" above its entry in `thresholds`, or else a share of its own mean."""

    predators: list[str] | None = None
    prey: list[str] | None = None
    thresholds: dict[str, NonNegative] = pydantic.Field(default={})
    relative_threshold: NonNegative = 0.1
    by_site: bool | Literal["auto"] = "auto"


def compute_overlap(
    surfaces: Surfaces,
    predator: Weights | str,
    *,
    prey: list[str] | None = None,
    thresholds: Mapping[str, float] | None = None,
    relative_threshold: float = 0.1,
    by_site: bool | Literal["auto"] = "auto",
    jobs: int | None = None,
) -> pd.DataFrame:
    """Overlap by site, prey, period and metric, with 95% intervals from joint draws.

    Parameters
    ----------
    predator
        Weights, or the name of a modelled fish. Site "all" is the whole population.
    thresholds
        The density above which a prey or a fish predator is present, by name. For weights the
        name is "predator" and the density is in animals per km2.
    relative_threshold
        For the rest, present means above this share of the surface's own mean.
    by_site
        Whether to give each site as well as "all". By default, up to 20 sites.
    """
    settings = OverlapSettings(
        prey=prey,
        thresholds=dict(thresholds or {}),
        relative_threshold=relative_threshold,
        by_site=by_site,
    )
    name = predator if isinstance(predator, str) else "predator"
    return overlap_table(surfaces, {name: predator}, settings, Workers(jobs, progress=False)).drop(
        columns="predator"
    )


def _site_names(weights: Weights, by_site: bool | str) -> list[str]:
    names = list(weights.sites.index)
    if by_site == "auto" and len(names) > _MOST_SITES:
        warn(
            f"Overlap is given for all {len(names):,} sites together. Set by_site = true for each."
        )
        return [POPULATION]
    if len(names) > 1 and POPULATION in names:
        raise InputError(
            f"A site is called '{POPULATION}', which overlap keeps for the population. Rename it."
        )
    return [POPULATION] if not by_site else names + [POPULATION] * (len(names) > 1)


def _usage(weights: Weights, sites: list[str], wanted: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Animals per km2 over (site, cell), and whether the rows are instead one for each period.

    They are for a population whose sites have periods of their own.
    """
    index, animals = weights.sites.index, weights.sites["animals"]
    rows = [weights.rows([index.get_loc(s)]) * (animals[s] or 1) for s in sites if s in index]
    parts = [(np.vstack(rows), False)] if rows else []
    if len(rows) < len(sites):
        parts.append(
            (weights.population()[None], False)
            if wanted.all()
            else (weights.population(wanted.T), True)
        )
    return [((part / weights.grid.area_km2).astype(np.float32), paired) for part, paired in parts]


def overlap_table(
    surfaces: Surfaces,
    predators: Mapping[str, Weights | str],
    settings: OverlapSettings,
    workers: Workers,
) -> pd.DataFrame:
    for name in settings.thresholds.keys() - {*predators, *surfaces.prey}:
        raise InputError(
            f"thresholds names '{name}'. {suggestion(name, [*predators, *surfaces.prey])}"
        )
    names = settings.prey or surfaces.prey
    usages = {name: p for name, p in predators.items() if isinstance(p, Weights)}
    sites = {
        name: _site_names(usages[name], settings.by_site) if name in usages else [POPULATION]
        for name in predators
    }
    # Draws come last, with the estimate as one more at the end.
    shape = (len(names), len(surfaces.periods), len(METRICS), surfaces.draws + 1)
    found = {name: np.full((len(sites[name]), *shape), np.nan, np.float32) for name in predators}

    def fill(group: Mapping[str, Weights | str], draws: Sequence[int]) -> None:
        for number, prey in enumerate(names):
            mask = np.all(
                [
                    surfaces.area_numbers(n) >= 0
                    for n in (prey, *(p for p in group.values() if isinstance(p, str)))
                ],
                axis=0,
            )
            if not mask.any():
                continue
            cells = surfaces.cells[mask]
            area = surfaces.grid.area_km2[cells].astype(np.float32)
            places = (
                surfaces.grid.centres[cells] - surfaces.grid.centres[cells].mean(axis=0)
            ).astype(np.float32) / 1e3

            def spread(
                name: str, density: np.ndarray, area: np.ndarray = area, places: np.ndarray = places
            ) -> Spread:
                return Spread(
                    density,
                    area,
                    places,
                    settings.thresholds.get(name),
                    settings.relative_threshold,
                )

            def modelled(name: str, draw: int, mask: np.ndarray = mask) -> Spread:
                density = surfaces.matrix(name, None if draw < 0 else draw)
                return spread(
                    name,
                    np.ascontiguousarray((density if mask.all() else density[mask]).T, np.float32),
                )

            fixed = {
                name: [
                    (spread(name, part[:, cells]), paired)
                    for part, paired in _usage(w, sites[name], wanted_periods(surfaces.axes, w))
                ]
                for name, w in group.items()
                if isinstance(w, Weights)
            }
            for draw in draws:
                eaten = modelled(prey, draw)
                for name in group:
                    hunters = fixed.get(name) or [(modelled(name, draw), True)]
                    found[name][:, number, :, :, draw] = np.vstack(
                        [between(hunter, eaten, paired=paired) for hunter, paired in hunters]
                    )

    def passes() -> Iterator[tuple[Mapping[str, Weights | str], np.ndarray]]:
        """Groups of predators that can share a pass through some draws."""
        everything = np.arange(-1, surfaces.draws)
        yield {name: w for name, w in usages.items() if not w.kernel.uncertain}, everything
        for name, predator in predators.items():
            if isinstance(predator, str):
                yield {name: predator}, everything
            elif predator.kernel.uncertain:
                yield {name: predator}, everything[:1]
                yield from (
                    ({name: w}, draws)
                    for w, draws in predator.variants(surfaces.draws, surfaces.seed)
                )

    for weights in usages.values():
        check_same_grid(surfaces, weights)
    for group, draws in passes():
        if group:
            list(surfaces.over_draws(partial(fill, group), "Overlap", workers, draws))
    tables = []
    for name, values in found.items():
        if surfaces.has_fields and surfaces.draws:  # the estimated surface overlaps too evenly
            values[..., -1] = mean_of_draws(values[..., :-1])
        array = surfaces.by_period(
            values,
            {"site": sites[name], "prey": names},
            {"metric": METRICS, "draw": range(shape[-1])},
        )
        table = with_intervals(array.isel(draw=-1), array.isel(draw=slice(-1)))
        keep = (
            (table["prey"] != predators[name]).to_numpy()
            if name not in usages
            else _own_periods(surfaces, usages[name], sites[name], values.shape[:-1])
        )
        tables.append(table[keep].assign(predator=name)[["predator", *table]])
    return pd.concat(tables, ignore_index=True)


def _own_periods(
    surfaces: Surfaces, weights: Weights, sites: list[str], shape: tuple[int, ...]
) -> np.ndarray:
    wanted = pd.DataFrame(wanted_periods(surfaces.axes, weights), index=weights.sites.index)
    rows = [wanted.loc[site] if site in wanted.index else wanted.any() for site in sites]
    return np.broadcast_to(np.array(rows)[:, None, :, None], shape).ravel()


def overlap_map(surfaces: Surfaces, predator: Weights | str, prey: str) -> xr.DataArray:
    """Where overlap arises: over the cells' areas this sums to Bhattacharyya's coefficient."""
    names, area = [prey], surfaces.grid.area_km2[surfaces.cells, None]
    if isinstance(predator, str):
        names.append(predator)
    else:
        check_same_grid(surfaces, predator)
        animals = predator.population(own_periods(surfaces.axes, predator).T)
        usage = animals.T[surfaces.cells] / area
    shared = np.all([surfaces.area_numbers(name) >= 0 for name in names], axis=0)[:, None]

    def share(density: np.ndarray) -> np.ndarray:
        return density * shared / ((area * shared).T @ density)

    @np.errstate(invalid="ignore", divide="ignore")
    def overlap_in(draw: int | None) -> np.ndarray:
        hunter = surfaces.matrix(predator, draw) if isinstance(predator, str) else usage
        return np.sqrt(share(hunter) * share(surfaces.matrix(prey, draw)))

    failed = np.any([p.failed for name in names for p in surfaces.patches_of(name)], axis=0)
    draws = np.flatnonzero(~failed).tolist() if surfaces.has_fields and surfaces.draws else []
    with one_thread():
        mean = sum(map(overlap_in, draws)) / len(draws) if draws else overlap_in(None)
    full = np.full((len(surfaces.periods), surfaces.grid.size), np.nan)
    full[:, surfaces.cells] = np.where(shared, mean, np.nan).T
    shaped = full.reshape(*map(len, surfaces.axes.values()), -1)
    result = surfaces.grid.label(shaped, **surfaces.axes).rename("overlap")
    return result.assign_attrs(long_name="Bhattacharyya overlap", units="km-2")
