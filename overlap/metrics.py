"""The ten overlap metrics of Carroll et al. (2019), with areas as weights throughout."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pydantic
import xarray as xr
from numpy.typing import ArrayLike

from overlap.availability import check_same_grid, wanted_periods
from overlap.errors import InputError, suggestion, warn
from overlap.kernels.weights import Weights
from overlap.labelled import together
from overlap.parallel import Workers, one_thread
from overlap.settings import NonNegative, Settings
from overlap.summaries import with_intervals
from overlap.surface.surfaces import Surfaces

METRICS = [
    "area",
    "range",
    "schoener",
    "bhattacharyya",
    "local_collocation",
    "asymmetric_alpha",
    "biomass_weighted",
    "hurlbert",
    "ab_ratio",
    "global_collocation",
]
POPULATION = "all"
_MOST_SITES = 20


class OverlapSettings(Settings):
    """A surface is "present" above its entry in `thresholds`, or else a share of its own mean."""

    predators: list[str] | None = None
    prey: list[str] | None = None
    thresholds: dict[str, NonNegative] = pydantic.Field(default={})
    relative_threshold: NonNegative = 0.1
    by_site: bool | Literal["auto"] = "auto"


class _Spread:
    """Surfaces as rows of density over cells, and what the metrics need of each."""

    @np.errstate(invalid="ignore", divide="ignore")
    def __init__(
        self,
        density: np.ndarray,
        area: np.ndarray,
        places: np.ndarray,
        above: float | None,
        share: float,
    ) -> None:
        total = density @ area
        self.area = area
        limit = share * total[:, None] / area.sum() if above is None else above
        self.present = (density > limit).astype(density.dtype)
        self.occupied = np.where(np.isnan(total), np.nan, self.present @ area)
        self.pdf = density / total[:, None]
        self.root = np.sqrt(self.pdf)
        self.square, self.peak = (self.pdf * self.pdf) @ area, self.pdf.max(axis=1)
        self.centre = self.pdf @ (places * area[:, None])
        self.inertia = self.pdf @ ((places**2).sum(axis=1) * area) - (self.centre**2).sum(axis=1)


@np.errstate(invalid="ignore", divide="ignore")
def _between(x: _Spread, y: _Spread, *, paired: bool) -> np.ndarray:
    """Metrics over (predator, prey row, metric). `paired` sets each row against its own."""
    area = x.area

    def integral(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return ((u * v) @ area)[None] if paired else (u * area) @ v.T

    def mine(values: np.ndarray) -> np.ndarray:
        return values[None] if paired else values[:, None]

    product, both = integral(x.pdf, y.pdf), integral(x.present, y.present)
    either = mine(x.occupied) + y.occupied - both
    both = np.where(np.isnan(either), np.nan, both)
    shared = [np.minimum(rows, y.pdf) @ area for rows in ([x.pdf] if paired else x.pdf)]
    apart = ((mine(x.centre) - y.centre) ** 2).sum(axis=-1)
    spread = np.maximum(mine(x.inertia) + y.inertia, 0)
    values = (
        both / area.sum(),
        both / y.occupied,
        np.array(shared),
        integral(x.root, y.root),
        product / np.sqrt(mine(x.square) * y.square),
        product / y.square,
        product / mine(x.peak),
        product * np.where(either > 0, either, np.nan),
        product * area.sum() - 1,
        np.where(apart + spread == 0, 1, spread / (apart + spread)),
    )
    return np.stack(values, axis=-1)


def overlap_metrics(
    predator: ArrayLike,
    prey: ArrayLike,
    *,
    x: ArrayLike,
    y: ArrayLike,
    area: ArrayLike = 1.0,
    thresholds: tuple[float, float] = (0.0, 0.0),
) -> pd.Series:
    """The ten metrics between two densities on the same cells.

    `x`, `y` and `area` describe the cells. A cell counts only if both densities are known there.
    `thresholds` are the densities above which the predator and the prey are present.

    >>> overlap_metrics([1, 1, 0], [0, 1, 1], x=[0, 1, 2], y=0)["schoener"].item()
    0.5
    """
    given: list[Any] = [
        a.to_xarray() if isinstance(a, pd.Series) else a for a in (predator, prey, x, y, area)
    ]
    if labelled := [a for a in given if isinstance(a, xr.DataArray)]:
        aligned = iter(xr.broadcast(*together(*labelled)))
        given = [next(aligned) if isinstance(a, xr.DataArray) else a for a in given]
    try:
        arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in given))
    except ValueError:
        raise InputError("predator, prey, x, y and area must describe the same cells.") from None
    cells = np.reshape(arrays, (5, -1))
    known = ~np.isnan(cells[:2])
    if partly := int((known[0] != known[1]).sum()):
        warn(f"{partly:,} cells have only one of the two densities, and were left out.")
    cells = cells[:, known.all(axis=0)]
    if (
        not cells.size
        or not np.isfinite(cells).all()
        or (cells[:2] < 0).any()
        or (cells[4] <= 0).any()
    ):
        raise InputError(
            "Densities must be finite and not negative, and areas above 0, in some shared cell."
        )
    places = cells[2:4].T - cells[2:4].mean(axis=1)
    sides = (_Spread(cells[[i]], cells[4], places, thresholds[i], 0) for i in (0, 1))
    return pd.Series(_between(*sides, paired=True)[0, 0], index=METRICS)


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
            ) -> _Spread:
                return _Spread(
                    density,
                    area,
                    places,
                    settings.thresholds.get(name),
                    settings.relative_threshold,
                )

            def modelled(name: str, draw: int, mask: np.ndarray = mask) -> _Spread:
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
                        [_between(hunter, eaten, paired=paired) for hunter, paired in hunters]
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
    area = surfaces.grid.label(surfaces.grid.area_km2)
    with one_thread():
        if isinstance(predator, str):
            x = surfaces.density(predator)
        else:
            animals = predator.population(wanted_periods(surfaces.axes, predator).T)
            x = (
                surfaces.grid.label(
                    animals.reshape(*map(len, surfaces.axes.values()), -1), **surfaces.axes
                )
                / area
            )
        y = surfaces.density(prey)
    x, y = (side.drop_vars(["prey", "prey_units", "surveyed"], errors="ignore") for side in (x, y))
    x, y = (side.where(x.notnull() & y.notnull()) for side in (x, y))
    f, g = (side / (side * area).sum(["y", "x"]) for side in (x, y))
    result = ((g * f) ** 0.5).transpose(..., "y", "x").rename("overlap")
    return result.drop_attrs(deep=False).assign_attrs(
        long_name="Bhattacharyya overlap", units="km-2"
    )
