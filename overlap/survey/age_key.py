"""A smooth age-length key: the probability of each age, given a fish's length, place and year.

It is a continuation-ratio logit (Berg and Kristensen 2012). For each age, one binomial GAM gives
the probability that a fish of at least that age is older. Years and places depart from a common
curve by penalised terms, so they borrow from each other where otoliths are few. Fish of one haul
tend to be alike in age, so a random effect for each haul is added after the fit.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from grids.mesh import Mesh
from overlap.core.seeds import generator
from overlap.gam.basis import Basis
from overlap.gam.design import Design
from overlap.gam.distributions import Binomial
from overlap.gam.formula import parse_formula
from overlap.gam.smoothness import choose_smoothness
from overlap.gam.solver import Problem, solve

DRAWS = 100  # draws of the key; the draws of a surface cycle through them
# The numbers of basis functions (modes) in the spatial fields. They are few, since finer fields fit
# single hauls and age readers: three times as many predict held-out North Sea hauls worse.
MODES, _YEARLY_MODES = 20, 12
# The variance between hauls is near 1 on the logit scale for North Sea gadoids. That is the mean of
# a weak prior, with an SD of 0.7, which matters if too few fish are aged per haul to estimate it.
_USUAL_VARIANCE, _PRIOR_WEIGHT = 1.0, 4.0
# Averaging over haul effects of variance v divides the logits by sqrt(1 + 0.346 v), as in Zeger et
# al. (1988). The estimated variance is capped, since the inverse of that correction diverges.
_ATTENUATION, _MOST_VARIANCE = 0.346, 2.0
_NEWTON_STEPS = 20
_HAUL = ["year", "x", "y"]
_FEWEST_PLACES = 10  # for a key that varies in space


@dataclass(frozen=True)
class Key:
    """The data and model terms of the key for one species and season.

    `fish` has the aged fish. `rows` has a row for each haul and length in the catch, at which the
    key is predicted. Both have length_cm, year, x and y. `name` seeds the draws.
    """

    name: str
    basis: Basis
    fish: pd.DataFrame
    rows: pd.DataFrame

    @classmethod
    def of(cls, name: str, fish: pd.DataFrame, rows: pd.DataFrame, mesh: Mesh | None) -> "Key":
        terms, several = ["log(length_cm)", "s(log(length_cm), k=12)"], fish["year"].nunique() > 1
        terms += ["re(year)", "s(log(length_cm), by=year, k=10)"] * several
        if mesh is not None and len(fish[["x", "y"]].drop_duplicates()) >= _FEWEST_PLACES:
            terms.append(f"field(x, y, k={MODES})")
            terms += [f"field(x, y, by=year, k={_YEARLY_MODES})"] * several
        return cls(name, Basis.of(parse_formula(" + ".join(terms)), fish, mesh=mesh), fish, rows)

    def _design(self, table: pd.DataFrame) -> Design:
        columns = {name: table[name].to_numpy() for name in self.basis.formula.names}
        return Design.of(self.basis, columns, len(table))

    def trials(self, age: int) -> pd.DataFrame:
        """Return the binomial data for `age`, with a row for each haul and length.

        The column `exactly` counts the fish of that age, and `older` those known to be older. Fish
        in a plus group that starts at or below `age` are in neither.
        """
        fish = self.fish
        exactly = fish["count"] * ((fish["age"] == age) & ~fish["plus"])
        counts = fish.assign(exactly=exactly, older=fish["count"] * (fish["age"] > age))
        table = counts.groupby([*_HAUL, "length_cm"])[["exactly", "older"]].sum()
        return table[table.sum(axis=1) > 0].reset_index()

    def chance_older(self, age: int) -> np.ndarray:
        """Fit the GAM for `age`, and return draws of P(older | at least `age`), shape (draw, row).

        All are NaN if the fit fails, or if the only fish that could be so old are in plus groups
        that start at or below `age`. Otherwise, if no fish is older all are 0, and if some are
        older but none is of that age all are 1.
        """
        trials, shape = self.trials(age), (DRAWS, len(self.rows))
        if not (trials["exactly"].any() and trials["older"].any()):
            hidden = trials.empty and (self.fish["plus"] & (self.fish["age"] <= age)).any()
            return np.full(shape, np.nan if hidden else trials["older"].any(), np.float32)
        count = (trials["exactly"] + trials["older"]).to_numpy()
        # Shrink the proportions towards 1/2, as if half a fish of each outcome were added in all.
        # That keeps the slope and its draws finite if length separates the two outcomes completely.
        share = (count.sum() * trials["older"].to_numpy() / count + 0.5) / (count.sum() + 1)
        likelihood = Binomial(spread=1 / count)
        problem = Problem(self._design(trials), share, np.zeros(len(share)))
        fit = choose_smoothness(problem, likelihood)
        precision = problem.penalty.precision(fit.parameters)
        estimate = problem.to_solver(fit.coefficients)
        solution = solve(problem, likelihood, precision, estimate)
        if not solution.converged:
            return np.full(shape, np.nan, np.float32)
        hauls = _residuals_by_haul(trials, solution.eta)
        variance = _variance_between_hauls(hauls)
        design_effect = 1 + variance * hauls["pair_weight"].sum() / hauls["weight"].sum()
        random = generator(1, f"key of {self.name}", age)
        normal, noise = (_paired_normals(random, size) for size in (len(estimate), len(share)))
        drawn = solution.gaussian(
            problem, likelihood, precision, normal, noise * np.sqrt(design_effect)
        )
        logits = self._design(self.rows).times(estimate + drawn - solution.coefficients)
        # The GAM is marginal: it averages over hauls. Scale its logits, and the hauls' SD, up to
        # those of the curve within a haul.
        steeper = 1 / np.sqrt(1 - _ATTENUATION * min(variance, _MOST_VARIANCE))
        own = _haul_effects(
            trials,
            steeper * solution.eta,
            steeper**2 * min(variance, _MOST_VARIANCE),
            self.rows,
            random,
        )
        return special.expit(steeper * logits + own).astype(np.float32)


def _haul_effects(
    trials: pd.DataFrame,
    logits: np.ndarray,
    variance: float,
    rows: pd.DataFrame,
    random: np.random.Generator,
) -> np.ndarray:
    """Return draws of the haul's random effect on the logit, for each of `rows`.

    The shape is (draw, row). `logits` are those of `trials` without the effects, and `variance` is
    the effects' prior variance. Each is drawn from a normal approximation to its posterior given
    the haul's aged fish, which is the prior if it has none.
    """
    haul, hauls = pd.MultiIndex.from_frame(pd.concat([trials[_HAUL], rows[_HAUL]])).factorize()
    aged, caught = haul[: len(trials)], haul[len(trials) :]
    older, count = trials["older"].to_numpy(), (trials["older"] + trials["exactly"]).to_numpy()
    mode = np.zeros(len(hauls))
    for _ in range(_NEWTON_STEPS):
        chance = special.expit(logits + mode[aged])
        residual = np.bincount(aged, older - count * chance, len(hauls))
        weight = np.bincount(aged, count * chance * (1 - chance), len(hauls))
        mode += ((variance * residual - mode) / (1 + variance * weight)).clip(-1, 1)
    sd = np.sqrt(variance / (1 + variance * weight))
    return (mode + sd * _paired_normals(random, len(hauls)))[:, caught]


def _residuals_by_haul(trials: pd.DataFrame, logits: np.ndarray) -> pd.DataFrame:
    """Return a table of the sums over each haul's fish that `_variance_between_hauls` needs.

    `residual` sums outcome - p, and `weight` sums p (1 - p), where p is the fitted probability.
    `pair_residual` and `pair_weight` sum the products of those over all ordered pairs of different
    fish in the haul.
    """
    chance = special.expit(logits)
    older, exactly, weight = trials["older"], trials["exactly"], chance * (1 - chance)
    parts = {
        "residual": older * (1 - chance) - exactly * chance,
        "weight": (older + exactly) * weight,
        "squared_residual": older * (1 - chance) ** 2 + exactly * chance**2,
        "squared_weight": (older + exactly) * weight**2,
    }
    sums = trials.assign(**parts).groupby(_HAUL)[list(parts)].sum()
    return sums.assign(
        pair_residual=sums["residual"] ** 2 - sums["squared_residual"],
        pair_weight=(sums["weight"] ** 2 - sums["squared_weight"]).clip(lower=0),
    )


def _variance_between_hauls(hauls: pd.DataFrame) -> float:
    """Estimate the variance of the haul effects on the logit scale, by the method of moments.

    It uses the covariance between the residuals of fish in one haul, and is shrunk to the prior.
    """
    alike = hauls["pair_residual"].sum() + _PRIOR_WEIGHT * _USUAL_VARIANCE
    return max(alike / (hauls["pair_weight"].sum() + _PRIOR_WEIGHT), 0.0)


def _paired_normals(random: np.random.Generator, size: int) -> np.ndarray:
    """Return standard normal draws in antithetic pairs (z, -z), shape (`DRAWS`, `size`).

    The pairing reduces the Monte Carlo error of the key's estimate, which is the mean of its draws.
    """
    half = random.standard_normal((DRAWS // 2, size))
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)
