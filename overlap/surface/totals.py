"""Compare a surface's total with the hauls' stratified total, and benchmark it to that.

A model with a log link does not make its fitted values add up to the catches. So, as in small-area
estimation, the surface is multiplied by the ratio of the two totals. There is one ratio for each
season, over all years, which leaves the pattern in space and the changes between years alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from overlap.core.seeds import generator
from overlap.surface.catchability import of_hauls
from overlap.surface.fitted_surface import Benchmark, FittedSurface
from overlap.surface.model import ByStage
from overlap.surface.prediction import Predictor
from overlap.surface.resampling import Resampling
from overlap.surface.strata import FEWEST_CELLS, Strata
from overlap.survey.fleets import fleets_of

_PRIOR_CATCHES = 3  # a ratio that rests on n catches is given the weight n / (n + this)
_DRAWS_SUMMED = 60  # to find the draws' median total
_MOST_VALUES = 5_000_000  # of draws at the hauls or the mesh's nodes, held at once
_QUARTILE = special.ndtri(0.75)


@dataclass(frozen=True, eq=False)
class Totals:
    """The totals of a surface, before any benchmark, and of its hauls, in each season.

    Each fleet's catches are first divided by its catchability.
    """

    surface: FittedSurface
    strata: Strata

    @cached_property
    def _season(self) -> tuple[np.ndarray, Any]:
        return pd.factorize(self.strata.seasons_of(self.strata.sample), sort=True)

    @property
    def seasons(self) -> list[Any]:
        return self._season[1].tolist()

    def by_season(self, of_hauls: np.ndarray) -> np.ndarray:
        return np.bincount(self._season[0], of_hauls)

    def _at_hauls(self, held: dict[str, Any]) -> np.ndarray:
        """Return the model's catch rate at each haul, with some variables `held` at one value."""
        model, sample = self.surface.model, self.strata.sample
        expected = model.estimate(model.predictors(sample.assign(**held)), self._variances)
        return expected / (self._effort if held.keys() & model.fleet_columns else self._standard)

    @cached_property
    def _variances(self) -> ByStage:
        return self.surface.model.variances(self.strata.sample)

    @cached_property
    def _effort(self) -> np.ndarray:
        return np.exp(self.surface.model.observed(self.strata.sample)[1])

    @cached_property
    def _standard(self) -> np.ndarray:
        """Each haul's effort, as the effort of the reference fleet that would catch as much."""
        return self._effort * of_hauls(self.surface, self.strata.sample)

    @cached_property
    def _fleets(self) -> pd.Categorical:
        return fleets_of(self.strata.sample, self.surface.model.fleet_columns)

    @cached_property
    def of_reference(self) -> np.ndarray:
        """Whether each haul is the reference fleet's."""
        return self._fleets == self.surface.reference_fleet

    @cached_property
    def _own(self) -> np.ndarray:
        return self._at_hauls({})

    @cached_property
    def _as_mapped(self) -> np.ndarray:
        return self._at_hauls(self.surface.reference) if self.surface.reference else self._own

    @cached_property
    def _rates(self) -> np.ndarray:
        return self.surface.model.observed(self.strata.sample)[0] / self._standard

    @cached_property
    def _density(self) -> np.ndarray:
        unscaled = replace(self.surface, benchmark=None)
        return Predictor(unscaled, self.strata.places, self.strata.periods).estimate()

    @cached_property
    def _shares(self) -> np.ndarray:
        """The area that each haul stands for, and the map's total there; shape (2, haul).

        The hauls cannot speak for water beyond their range of a covariate, so it is left out: an
        empty abyss must not raise the shelf. But where the map makes such water the richer it is
        kept, as a precaution. A haul with no cells is compared with the model at its own place.
        A fleet that hardly catches the prey says little of its total, and counts for less.
        """
        catches = np.bincount(self._fleets.codes, self._rates > 0)
        weights = catches / (catches + _PRIOR_CATCHES)
        weights = (weights / (weights.max() or 1))[self._fleets.codes]
        strata, choices, ratios = self.strata, [], []
        alone = strata.nominal_km2 * np.array([np.ones(len(self._own)), self._as_mapped])
        for cells in (strata.in_range, np.ones_like(strata.in_range)):
            shares = [strata.shares(cells), strata.shares(self._density * cells)]
            area_km2, total = np.where(strata.of_hauls < 0, alone, shares) * weights
            choices.append([area_km2, total])
            ratios.append(_ratio(self.by_season(total), self.by_season(area_km2 * self._rates)))
        return np.where((ratios[1] > ratios[0])[self._season[0]], choices[1], choices[0])

    def _total(self, rates: np.ndarray | float) -> np.ndarray:
        return self.by_season(self._shares[0] * rates)

    @property
    def area_km2(self) -> np.ndarray:
        return self._total(1)

    @cached_property
    def caught(self) -> np.ndarray:
        return self._total(self._rates)

    @property
    def at_hauls(self) -> np.ndarray:
        """The total of the model's values at the hauls themselves."""
        return self._total(self._own)

    @cached_property
    def steps(self) -> dict[str, float]:
        """The reference fleet's mean of each random effect that maps leave out, as a factor."""
        names, own = self.surface.left_out, self.of_reference
        each = [self._at_hauls(dict.fromkeys(names[:n])) for n in range(1, len(names) + 1)]
        totals = np.array([self._total(rates * own).sum() for rates in (self._own, *each)])
        return dict(zip(names, _ratio(totals[:-1], totals[1:]).tolist(), strict=True))

    @property
    def step(self) -> float:
        return float(np.prod(list(self.steps.values())))

    @cached_property
    def mapped(self) -> np.ndarray:
        """The map's total, in the units of the season's own gear and vessels.

        The map is taken to show the mean vessel, which is the same in all seasons.
        """
        to_own_units = _ratio(self.at_hauls, self._total(self._as_mapped))
        return self.by_season(self._shares[1]) * to_own_units / self.step

    @cached_property
    def se(self) -> np.ndarray:
        """The relative error of `caught`, from the hauls' residuals about the map."""
        area_km2, total = self._shares
        scale = _ratio(self.caught, self.by_season(total))[self._season[0]]
        squares = self.by_season(np.square(area_km2 * self._rates - scale * total))
        return _ratio(np.sqrt(squares), self.caught)

    @property
    def unfished(self) -> np.ndarray:
        """The share of the whole map's total that lies beyond the hauls' range of a covariate."""
        strata = self.strata
        amounts = np.nan_to_num(self._density * strata.area_km2)
        member = np.equal.outer(self.seasons, strata.seasons_of(strata.periods))
        within, whole = (member @ a.sum(axis=1) for a in (amounts * strata.in_range, amounts))
        return 1 - _ratio(within, whole)

    def table(self, factor: np.ndarray | None = None) -> pd.DataFrame:
        """Compare the map's mean with the hauls', after any benchmark's `factor`."""
        scale, step = (1.0, 1.0) if factor is None else (factor, self.step)
        caught = np.where(self.caught > 0, self.caught, np.nan)
        columns = {
            "hauls": self.by_season(np.ones(len(self._rates))).astype(int),
            "stratified_mean": self.caught / self.area_km2,
            "model_mean": self.mapped * scale / self.area_km2,
            "ratio": self.mapped * scale / caught,
            "se": np.where(self.caught > 0, self.se, np.nan),
            "factor": scale,
            "ratio_at_hauls": self.at_hauls * scale / step / caught,
            "unfished": self.unfished,
        }
        season = self.strata.season
        return pd.DataFrame(({season: self.seasons} if season else {}) | columns)

    def factor(self, caught: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """Return the ratio of two totals, shrunk towards 1 if there are few catches."""
        catches = self.by_season(self._rates > 0)
        return (catches * _ratio(caught, modelled) + _PRIOR_CATCHES) / (catches + _PRIOR_CATCHES)

    def resampled_factors(self, resampling: Resampling, seed: int) -> Iterator[np.ndarray]:
        """Yield each draw's factor: its resample's catch over what that draw expects of it."""
        model, sample, count = self.surface.model, self.strata.sample, len(self.surface.failed)
        fields = model.basis.fields
        at_nodes = len(fields.modes) * len(fields.periods) if fields.terms else 0
        batch = max(_MOST_VALUES // max(len(sample), at_nodes), 1)
        for first in range(0, count, batch):
            draws = range(first, min(first + batch, count))
            drawn = {stage: b[:, draws].T for stage, b in self.surface.draws.items()}
            expected = model.expected(model.predictors(sample, drawn)) / self._standard
            errors = resampling.log_errors(draws)
            caught = self._rates * np.exp(np.zeros((len(draws), 1)) if errors is None else errors)
            for counts, *rates in zip(
                resampling.counts(seed, draws).T, caught, expected, strict=True
            ):
                yield self.factor(*(self._total(counts * each) for each in rates))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, giving 1 where `below` is not positive."""
    return np.divide(above, below, out=np.ones(np.shape(above)), where=below > 0)


def benchmark(
    surface: FittedSurface, strata: Strata, resampling: Resampling | None, seed: int
) -> Benchmark:
    """Return the factors that make the estimate's total the hauls', and the draws' agree."""
    totals = Totals(surface, strata)
    estimate = totals.factor(totals.caught, totals.mapped)
    draws = np.empty((len(estimate), 0))
    if resampling:
        with np.errstate(invalid="ignore"):
            draws = estimate[:, None] * _errors(totals, resampling, seed)
    return Benchmark(
        strata.season, totals.seasons, estimate, draws, totals.steps, totals.table(estimate)
    )


def _errors(totals: Totals, resampling: Resampling, seed: int) -> np.ndarray:
    """Return each draw's factor over the estimate's, with shape (season, draw).

    If the stations are unlike the sea around them, the ratio at the hauls themselves differs from
    the map's, and may be the truer. So half of that gap, beyond chance, is added as an SD.

    The draws have longer tails than the estimate allows for, so their median total can be higher.
    It is brought within the quartiles of the hauls' total, and no closer, since that total is
    itself more often low than high. Only the reference fleet's strata count in that: elsewhere the
    draws carry the error of a catchability too, which may swamp the rest.
    """
    surface = totals.surface
    errors = np.column_stack(list(totals.resampled_factors(resampling, seed)))
    if surface.failed.all():
        return errors
    errors /= np.median(errors[:, ~surface.failed], axis=1, keepdims=True)
    gap = np.log(_ratio(totals.mapped * totals.step, totals.at_hauls))
    sd = np.sqrt(np.maximum(gap**2 - totals.se**2, 0)) / 2
    normals = generator(seed, f"{surface.label} stations").standard_normal(errors.shape[1])
    errors *= np.exp(np.outer(sd, normals))

    strata, chosen = totals.strata.thinned(FEWEST_CELLS), np.flatnonzero(~surface.failed)
    chosen, predictor = chosen[:_DRAWS_SUMMED], Predictor(surface, strata.places, strata.periods)

    def total(density: np.ndarray) -> np.ndarray:
        return totals.by_season(strata.shares(density * strata.in_range) * totals.of_reference)

    maps = predictor.draws(seed, chosen.tolist(), slice(0, len(strata.periods)))
    drawn = np.column_stack(list(map(total, maps))) * errors[:, chosen]
    excess = _ratio(np.median(drawn, axis=1), total(predictor.estimate()))
    allowed = np.exp(_QUARTILE * totals.se)
    return errors * _ratio(np.clip(excess, 1 / allowed, allowed), excess)[:, None]
