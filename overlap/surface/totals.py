"""Compare a surface's total with the hauls' stratified total, and benchmark it to that.

A model with a log link does not make its fitted values add up to the catches. So, as in small-area
estimation, the surface is multiplied by the ratio of the two totals. There is one ratio for each
season, over all years, which leaves the pattern in space and the changes between years alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from grids.ices import rectangle_numbers
from grids.projection import wrap_longitude
from overlap.core.periods import Axes, period_numbers
from overlap.core.seeds import generator
from overlap.gam.basis import Columns
from overlap.surface.domain import SurveyDomain
from overlap.surface.extrapolation import covariates_of
from overlap.surface.fitted_surface import Benchmark, Factors, FittedSurface
from overlap.surface.prediction import Predictor
from overlap.surface.resampling import Resampling

_MOST_HAULS_IN_A_STRATUM = 4  # for the median haul; with more, strata are quartered
_RECTANGLE_KM = 55.6  # from south to north
_PRIOR_CATCHES = 3  # a ratio that rests on n catches is given the weight n / (n + this)
_MOST_VALUES, _FEWEST_CELLS = 1_000_000, 2000  # of a larger map, only some cells are summed
_DRAWS_SUMMED = 100  # to find the draws' median total, on `_FEWEST_CELLS`


@dataclass(frozen=True, eq=False)
class Strata:
    """A surface's hauls and cells, grouped by period and by ICES rectangle or part of one.

    `of_hauls` numbers the stratum of each row of `sample`, or is -1 for a haul that is in none.
    `of_cells` does the same for `places` in `periods`, with shape (period, cell). `in_range`, of
    that shape too, marks where every mapped covariate is within the range of the hauls.
    """

    sample: pd.DataFrame
    of_hauls: np.ndarray
    places: Columns
    periods: pd.DataFrame
    of_cells: np.ndarray
    in_range: np.ndarray
    area_km2: np.ndarray
    season: str | None  # the column, "quarter" or "season", by which the model varies in a year

    @classmethod
    def of(cls, domain: SurveyDomain, surface: FittedSurface, axes: Axes) -> "Strata":
        """Stratify a surface, in the periods that have hauls and within any area of the user's."""
        formula, grid = surface.model.formula, domain.grid
        hauls = domain.records.iloc[surface.rows]
        sample = domain.sample(surface.prey, surface.rows, formula.names)
        periods = hauls[list(axes)].drop_duplicates() if axes else pd.DataFrame(index=[0])
        most = max(_MOST_VALUES // len(periods), _FEWEST_CELLS)
        cells = surface.cells[_spread_over(len(surface.cells), most)]
        places = domain.places(formula.names, cells, periods)
        period = period_numbers(periods, hauls)

        lon, lat = np.vstack([hauls[["lon", "lat"]], grid.lonlat[cells]]).T
        lon, parts = wrap_longitude(lon), 1
        while True:
            box, box_of_cells = np.split(rectangle_numbers(lon * parts, lat * parts), [len(hauls)])
            keys = box * len(periods) + period
            distinct, of_hauls, counts = np.unique(keys, return_inverse=True, return_counts=True)
            parts *= 2
            crowded = np.median(counts[of_hauls]) > _MOST_HAULS_IN_A_STRATUM
            if not crowded or _RECTANGLE_KM / parts < grid.cell_km:
                break
        keys = box_of_cells * len(periods) + np.arange(len(periods))[:, None]
        of_cells = pd.Index(distinct).get_indexer(keys.ravel()).reshape(keys.shape)
        used = np.isin(of_hauls, of_cells)
        if domain.area is not None:
            used &= domain.area[grid.locate(hauls[["x", "y"]].to_numpy() * 1e3)]
        of_hauls[~used], of_cells[~np.isin(of_cells, of_hauls[used])] = -1, -1

        in_range = np.ones(of_cells.shape, dtype=bool)
        for name in covariates_of(formula, places):
            in_range &= (places[name] >= sample[name].min()) & (places[name] <= sample[name].max())
        area_km2 = grid.area_km2[cells] * len(surface.cells) / len(cells)
        season = next((name for name in axes if name != "year" and name in formula.names), None)
        return cls(sample, of_hauls, places, periods, of_cells, in_range, area_km2, season)

    def thinned(self, most: int) -> "Strata":
        """Keep about `most` cells."""
        kept = _spread_over(len(self.area_km2), most)
        return replace(
            self,
            places={name: values[..., kept] for name, values in self.places.items()},
            of_cells=self.of_cells[:, kept],
            in_range=self.in_range[:, kept],
            area_km2=self.area_km2[kept],
        )

    def seasons_of(self, table: pd.DataFrame) -> np.ndarray:
        return table[self.season].to_numpy() if self.season else np.zeros(len(table))

    def shares(self, density: np.ndarray) -> np.ndarray:
        """Sum `density` times area in each stratum, and share that equally among its hauls."""
        inside, size = self.of_cells >= 0, self.of_hauls.max() + 2
        amounts = np.nan_to_num(density * self.area_km2)
        totals = np.bincount(self.of_cells[inside] + 1, amounts[inside], size)
        return totals[self.of_hauls + 1] / np.bincount(self.of_hauls + 1)[self.of_hauls + 1]


def _spread_over(count: int, most: int) -> np.ndarray:
    """Choose about `most` of `count` cells, evenly. Steps of the golden ratio form no stripes."""
    return np.flatnonzero(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 < most / count)


def haul_totals(surface: FittedSurface, strata: Strata) -> pd.DataFrame:
    """Return, for each haul, the area that it stands for and the totals there, before benchmarking.

    `caught` is its catch rate times that area. `mapped` is the map's total, with what is not
    mapped, such as gear, set as in the haul; `with_levels` sets its random effects too. `fitted`
    is the model's value at the haul itself times the area. `unfished` is the share of the season's
    whole map that lies beyond the hauls' range of a covariate.

    The hauls cannot speak for water beyond that range, so it is left out: an empty abyss must not
    raise the shelf. But where the map makes such water the richer it is kept, as a precaution.
    """
    model, sample, season = surface.model, strata.sample, strata.seasons_of(strata.sample)
    catch, offset = model.observed(sample)
    variances = model.variances(sample)

    def at_hauls(held: dict[str, object]) -> np.ndarray:
        rate = model.estimate(model.predictors(sample.assign(**held)), variances) / np.exp(offset)
        return np.maximum(rate, 1e-12 * model.unit)

    own, left_out = at_hauls({}), dict.fromkeys(surface.left_out)
    without_levels = at_hauls(left_out) if left_out else own
    as_mapped = without_levels if surface.reference == left_out else at_hauls(surface.reference)
    density = Predictor(replace(surface, benchmark=None), strata.places, strata.periods).estimate()

    def totals_in(cells: np.ndarray) -> pd.DataFrame:
        area_km2, total = strata.shares(cells), strata.shares(density * cells)
        columns = {
            "area_km2": area_km2,
            "caught": area_km2 * catch / np.exp(offset),
            "mapped": total * without_levels / as_mapped,
            "with_levels": total * own / as_mapped,
            "fitted": area_km2 * own,
        }
        return pd.DataFrame(columns)

    narrow, wide = totals_in(strata.in_range), totals_in(np.ones_like(strata.in_range))
    in_narrow, in_wide = (table.groupby(season).transform("sum") for table in (narrow, wide))
    richer = in_wide["mapped"] / in_wide["caught"] > in_narrow["mapped"] / in_narrow["caught"]
    beyond, whole = (
        pd.Series(np.nansum(values * strata.area_km2, axis=1))
        .groupby(strata.seasons_of(strata.periods))
        .sum()
        for values in (density * ~strata.in_range, density)
    )
    return wide.where(richer, narrow).assign(unfished=(beyond / whole)[season].to_numpy())


def benchmark(
    surface: FittedSurface, strata: Strata, resampling: Resampling | None, seed: int
) -> Benchmark:
    """Return the factors that make the estimate's total the hauls', and the draws' agree with it.

    Each draw has the ratio of its own resample. If the stations are unlike the sea around them,
    the ratio at the hauls themselves is another, and may be the truer: half of any gap between the
    two, beyond chance, is added as an SD.

    The draws have longer tails than the estimate allows for, so their median total can be higher.
    It is brought within the central half of the ratio's error, and no closer, since the hauls'
    total of a schooling fish is itself more often low than high.
    """
    totals = haul_totals(surface, strata)
    numbers, levels = pd.factorize(strata.seasons_of(strata.sample), sort=True)
    member = (numbers == np.arange(len(levels))[:, None]) * 1.0  # (season, haul)
    catches = member @ (totals["caught"] > 0).to_numpy()

    def ratio(column: str, counts: np.ndarray | float = 1.0) -> np.ndarray:
        caught, modelled = (member @ (counts * totals[c].to_numpy()) for c in ("caught", column))
        raw = np.divide(caught, modelled, out=np.ones(len(levels)), where=modelled > 0)
        return (catches * raw + _PRIOR_CATCHES) / (catches + _PRIOR_CATCHES)

    estimate, count = ratio("mapped"), len(surface.failed) if resampling else 0
    draws = np.empty((len(levels), count))
    if resampling:
        for draw in range(count):
            draws[:, draw] = ratio("mapped", resampling.counts(seed, range(draw, draw + 1))[:, 0])
        gap = np.log(ratio("with_levels") / ratio("fitted"))
        beyond_chance = np.sqrt(np.maximum(gap**2 - np.log(draws).var(axis=1), 0))
        normals = generator(seed, f"{surface.label} stations").standard_normal(count)
        draws *= np.exp(np.outer(beyond_chance / 2, normals))
        quartiles = np.quantile(draws, [0.25, 0.75], axis=1) / estimate
        excess = _excess_of_draws(surface, strata.thinned(_FEWEST_CELLS), member, seed)
        middle = excess * np.median(draws, axis=1) / estimate
        draws *= (np.clip(middle, *quartiles) / middle)[:, None]
    factors = Factors(estimate, ratio("with_levels") / estimate, draws)
    return Benchmark(strata.season, levels.tolist(), factors)


def _excess_of_draws(
    surface: FittedSurface, strata: Strata, member: np.ndarray, seed: int
) -> np.ndarray:
    """Return the draws' median total over the estimate's in each season, before benchmarking."""
    predictor = Predictor(surface, strata.places, strata.periods)
    chosen = np.flatnonzero(~surface.failed)[:_DRAWS_SUMMED].tolist()
    maps = predictor.draws(seed, chosen, slice(0, len(strata.periods)))
    drawn = [member @ strata.shares(density * strata.in_range) for density in maps]
    total = member @ strata.shares(predictor.estimate() * strata.in_range)
    middle = np.median(drawn, axis=0) if chosen else total
    return np.divide(middle, total, out=np.ones(len(total)), where=(total > 0) & (middle > 0))
