"""Overlap between a predator and its prey, by period and with intervals."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pydantic

from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion, warn
from overlap.core.settings import NonNegative, Settings
from overlap.core.summaries import mean_of_draws, with_intervals
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, summarised
from overlap.indices.metrics import METRICS, Distribution, Occurrence, PredatorUse, between
from overlap.indices.regions import Support, supports
from overlap.kernels.weights import Weights

POPULATION = "all"
_MOST_SITES = 20


class OverlapSettings(Settings):
    """A species is present above its entry in `thresholds`, or else above a share of its mean."""

    predators: list[str] | None = None
    """The predators whose overlap is measured. May name a modelled fish. `[]` skips the stage.

    Default: all in `[predators]`.
    """
    prey: list[str] | None = None
    """The prey with which it is measured.

    Default: all.
    """
    thresholds: dict[str, NonNegative] = pydantic.Field(default={})
    """By name, the density above which a species is present."""
    relative_threshold: NonNegative = 0.1
    """Any other species is present above this share of its surface's own mean."""
    by_site: bool | Literal["auto"] = "auto"
    """Whether to give each site as well as the population, `all`. `auto` does so for up to 20
    sites.
    """

    def check_names(self, predators: Collection[str], prey: Collection[str]) -> None:
        species = [*predators, *prey]
        for key, known in (("predators", species), ("prey", prey), ("thresholds", species)):
            for name in set(getattr(self, key) or ()) - set(known):
                raise InputError(f"overlap.{key} names '{name}'. {suggestion(name, known)}")
        for fish in (name for name in self.predators or () if {name} == set(self.prey or prey)):
            warn(
                "no-effect",
                f"{fish} is its own only prey, so it has no overlap to measure.",
                prey=[fish],
            )

    def occurrence(self, name: str, distribution: Distribution) -> Occurrence:
        return Occurrence(distribution, self.thresholds.get(name), self.relative_threshold)


@public(OverlapSettings)
def compute_overlap(
    surfaces: AnyDensity,
    predator: Weights | str,
    *,
    prey: list[str] | None = None,
    thresholds: Mapping[str, float] | None = None,
    relative_threshold: float = 0.1,
    by_site: bool | Literal["auto"] = "auto",
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compute overlap by site, prey, period and metric, with 95% intervals from joint draws.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    predator
        Weights, or the name of a fish among the surfaces. Site "all" is the whole population.
    prey
        The names of the prey. By default all of them.
    thresholds
        The density above which a prey or a fish predator is present, by name. For weights the
        name is "predator" and the density is in animals per km2.
    relative_threshold
        A species with no entry in `thresholds` is present above this share of its mean density.
    by_site
        Whether to give each site as well as "all". By default, up to 20 sites.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    pandas.DataFrame
        With `estimate`, `lower` and `upper`.

    Examples
    --------
    >>> import overlap
    >>> overlap.compute_overlap(overlap.simulated_cube(), "cod").columns.tolist()
    ['site', 'prey', 'year', 'metric', 'estimate', 'lower', 'upper']
    """
    settings = OverlapSettings(**OverlapSettings.given(locals()))
    density, name = as_density(surfaces), predator if isinstance(predator, str) else "predator"
    settings.check_names([name], density.prey)
    summary = Overlap(density, name, predator, settings)
    return summarised(density, summary, Workers(jobs, scheduler, progress))


class _FishMetrics:
    """Computes the metrics between each prey and a fish predator from the same draw."""

    def __init__(self, name: str, regions: dict[str, Support], settings: OverlapSettings) -> None:
        self.name, self.regions, self.settings = name, regions, settings

    def _occurrence(self, draw_slice: DrawSlice, name: str, region: Support) -> Occurrence:
        return draw_slice.cached(
            ("occurrence", name, region.key),
            lambda: self.settings.occurrence(name, region.distribution(draw_slice, name)),
        )

    def _uses(self, draw_slice: DrawSlice, region: Support) -> list[PredatorUse]:
        return draw_slice.cached(
            ("use", self.name, region.key),
            lambda: [PredatorUse(self._occurrence(draw_slice, self.name, region), paired=True)],
        )

    def read(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return one draw's metrics, with shape (period, site, metric)."""
        region = self.regions[prey]
        occurrence = self._occurrence(draw_slice, prey, region)
        metrics = [between(use, occurrence) for use in self._uses(draw_slice, region)]
        return np.vstack(metrics, dtype=np.float32).swapaxes(0, 1)


class _UsageMetrics(_FishMetrics):
    """Computes the metrics between each prey and a predator that is given by weights.

    `usage` has shape (site, cell). Each of `mixes` is a pair: numbers of animals with shape (row,
    site), and whether the rows are the periods of one predator (`paired` in `PredatorUse`).
    """

    def __init__(self, usage: Any, mixes: list[tuple[np.ndarray, bool]], *rest: Any) -> None:
        super().__init__(*rest)
        self._usage, self._mixes = usage, mixes
        self._cache: dict[Any, list[PredatorUse]] = {}

    def _uses(self, draw_slice: DrawSlice, region: Support) -> list[PredatorUse]:
        timed = any(paired for _, paired in self._mixes)
        key = region.key, (draw_slice.periods.start, draw_slice.periods.stop) if timed else None
        if (uses := self._cache.get(key)) is None:
            uses = []
            for mix, paired in self._mixes:
                rows = mix[draw_slice.periods] if paired else mix
                animals = (np.nan_to_num(rows) @ self._usage)[:, region.cells] / region.area
                animals[np.isnan(rows).any(axis=1)] = np.nan
                distribution = Distribution(np.ascontiguousarray(animals), region)
                occurrence = self.settings.occurrence(self.name, distribution)
                uses.append(PredatorUse(occurrence, paired=paired))
            recent = list(self._cache.items())[-len(self.regions) :]
            self._cache = dict([*recent, (key, uses)])
        return uses


class Overlap:
    """The summary that gives the table of `compute_overlap`."""

    def __init__(
        self, density: Density, name: str, predator: Weights | str, settings: OverlapSettings
    ) -> None:
        self._density, self._name, self._settings = density, name, settings
        self._weights = predator if isinstance(predator, Weights) else None
        fish = predator if isinstance(predator, str) else None
        self._prey = [prey for prey in settings.prey or density.prey if prey != fish]
        self._sites = [POPULATION]
        if self._weights is None:
            density.check_prey(name)
        else:
            self._weights.check_grid(density.grid)
            self._wanted = self._weights.wanted_periods(density.axes)
            self._sites = site_names(self._weights, settings.by_site)
            self._mixes = self._site_mixes(self._weights)
        self._regions = supports(density, self._prey, fish)
        # The estimate comes last, as one more draw.
        shape = (len(self._prey), len(density.periods), len(METRICS), density.draws + 1)
        self._values = np.full((len(self._sites), *shape), np.nan, np.float32)

    def _site_mixes(self, weights: Weights) -> list[tuple[np.ndarray, bool]]:
        """Return the `mixes` for `_UsageMetrics`: any single sites, then the whole population."""
        index, animals = weights.sites.index, weights.animals(self._density.axes).T.astype("f4")
        each = np.eye(len(index) if self._sites[0] in index else 0, len(index), dtype="f4")
        mixes = []
        if weights.counts is not None and self._name in self._settings.thresholds:
            mixes += [(np.where(site > 0, animals, 0), True) for site in each]
        elif len(each):  # a site with no animals still has an overlap
            mixes.append((each * weights.sites["animals"].replace(0, 1).to_numpy("f4"), False))
        if len(each) < len(self._sites):
            constant = bool((animals == animals[0]).all())
            mixes.append((animals[:1], False) if constant else (animals, True))
        return mixes

    def reducers(self) -> Iterator[Reduction]:
        density, weights, prey = self._density, self._weights, list(self._regions)
        parts, draws = (self._name, self._regions, self._settings), range(ESTIMATE, density.draws)
        if weights is None:
            yield Reducer(_FishMetrics(*parts).read, prey, draws, needs=[self._name]), self._collect
            return

        def reducer(variant: Weights, indices: Any) -> Reduction:
            metrics = _UsageMetrics(variant.at(density.cells), self._mixes, *parts)
            size = variant.nbytes + 16 * len(self._sites) * len(density.cells)
            return Reducer(metrics.read, prey, indices, nbytes=size), self._collect

        yield reducer(weights, [ESTIMATE] if weights.kernel.uncertain else draws)
        if weights.kernel.uncertain:
            yield from (reducer(*each) for each in weights.variants(density.draws, density.seed))

    def _collect(self, part: PartialResult) -> None:
        of_prey = self._values[:, self._prey.index(part.prey), part.periods]
        of_prey[..., part.draws] = part.values.transpose(2, 1, 3, 0)

    def result(self) -> pd.DataFrame:
        density, values = self._density, self._values
        density.report_no_draws()
        if density.too_smooth and density.draws:  # the estimated surface overlaps too evenly
            values[..., ESTIMATE] = mean_of_draws(values[..., :-1])
        after = {"metric": METRICS, "draw": range(density.draws + 1)}
        array = density.by_period(values, {"site": self._sites, "prey": self._prey}, after)
        table = with_intervals(array.isel(draw=ESTIMATE), array.isel(draw=slice(-1)))
        if self._weights is None:
            return table
        wanted = pd.DataFrame(self._wanted, index=self._weights.sites.index)
        rows = [wanted.loc[site] if site in wanted.index else wanted.any() for site in self._sites]
        keep = np.broadcast_to(np.array(rows)[:, None, :, None], values.shape[:-1])
        return table[keep.ravel()].reset_index(drop=True)


def site_names(weights: Weights, by_site: bool | str) -> list[str]:
    """Return the sites to report overlap for. `POPULATION` stands for all of them together."""
    names = list(weights.sites.index)
    if by_site == "auto" and len(names) > _MOST_SITES:
        warn(
            "unusual-output",
            f"Overlap is given for all {len(names):,} sites together. Set by_site = true for each.",
        )
        return [POPULATION]
    if len(names) > 1 and POPULATION in names:
        raise InputError(
            f"A site is called '{POPULATION}', which overlap keeps for the population. Rename it."
        )
    return [POPULATION] if not by_site else names + [POPULATION] * (len(names) > 1)
