"""A smooth age-length key: the chance that a fish of some length, place and year is of each age.

It is a continuation-ratio logit (Berg and Kristensen 2012). For each age, one binomial GAM gives
the chance that a fish which is at least that old is no older. Years and places depart from a
common curve by penalised terms, so they borrow from each other where otoliths are few. Fish
of one haul tend to be alike in age, so each haul has a random effect too.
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

DRAWS = 100  # of the key, which the surfaces' draws take in turn
# The fields are coarse, since finer ones follow single hauls and age readers. On North Sea otoliths
# of hauls that were held out, three times as many modes predict worse.
MODES, _YEARLY_MODES = 20, 12
# Hauls of North Sea gadoids depart from their key with a variance near 1 on the logit scale. That
# serves as a weak prior, with an SD of 0.7, for surveys that age too few fish a haul to tell.
_USUAL_VARIANCE, _PRIOR_WEIGHT = 1.0, 4.0
_ATTENUATION, _MOST_VARIANCE = 0.346, 2.0  # of Zeger et al. (1988), and where it fails
_NEWTON_STEPS = 20
_HAUL = ["year", "x", "y"]
_FEWEST_PLACES = 10  # for a key that varies in space


@dataclass(frozen=True)
class Key:
    """The aged fish of one species and season, and the catch `rows` that the key is wanted for.

    Both tables have length_cm, year, x and y. `name` seeds the draws.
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
        """Count, by length and place, the fish known to be `exactly` of `age`, or `older`."""
        fish = self.fish
        exactly = fish["count"] * ((fish["age"] == age) & ~fish["plus"])
        counts = fish.assign(exactly=exactly, older=fish["count"] * (fish["age"] > age))
        table = counts.groupby([*_HAUL, "length_cm"])[["exactly", "older"]].sum()
        return table[table.sum(axis=1) > 0].reset_index()

    def chance_older(self, age: int) -> np.ndarray:
        """Draw the chance that a fish of at least `age` is older; shape (draw, row).

        It is NaN if the fit fails, or if plus groups hide all the fish that are so old.
        """
        trials, shape = self.trials(age), (DRAWS, len(self.rows))
        if not (trials["exactly"].any() and trials["older"].any()):
            hidden = trials.empty and (self.fish["plus"] & (self.fish["age"] <= age)).any()
            return np.full(shape, np.nan if hidden else trials["older"].any(), np.float32)
        count = (trials["exactly"] + trials["older"]).to_numpy()
        # Half a fish of each kind, spread over all trials, keeps the curve's slope and its draws
        # finite where the lengths of two ages do not overlap.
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
        # The fit averages over hauls, which flattens the curve and shrinks their variance with it.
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
    """Draw each haul's departure from the key given its own otoliths; shape (draw, row)."""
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
    """Sum each haul's residuals and binomial weights, and their products over pairs of its fish."""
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
    """Estimate the variance of the hauls' logits from how alike two fish of one haul are."""
    alike = hauls["pair_residual"].sum() + _PRIOR_WEIGHT * _USUAL_VARIANCE
    return max(alike / (hauls["pair_weight"].sum() + _PRIOR_WEIGHT), 0.0)


def _paired_normals(random: np.random.Generator, size: int) -> np.ndarray:
    """Draw in opposite pairs, so that the key's mean over its draws, the estimate, is steady."""
    half = random.standard_normal((DRAWS // 2, size))
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)
