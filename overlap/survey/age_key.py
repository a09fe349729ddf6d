"""A smooth age-length key: the chance that a fish of some length, place and year is of each age.

It is a continuation-ratio logit (Berg and Kristensen 2012). For each age, one binomial GAM gives
the chance that a fish which is at least that old is no older. Years and places depart from a
common curve by penalised terms, so they borrow from each other where otoliths are few.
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
        share, likelihood = trials["older"].to_numpy() / count, Binomial(spread=1 / count)
        problem = Problem(self._design(trials), share, np.zeros(len(share)))
        fit = choose_smoothness(problem, likelihood)
        precision = problem.penalty.precision(fit.parameters)
        estimate = problem.to_solver(fit.coefficients)
        solution = solve(problem, likelihood, precision, estimate)
        if not solution.converged:
            return np.full(shape, np.nan, np.float32)
        chance = special.expit(solution.eta)
        parts = {"residual": count * (share - chance), "variance": count * chance * (1 - chance)}
        hauls = trials.assign(**parts).groupby(_HAUL)[list(parts)].sum()
        random = generator(1, f"key of {self.name}", age)
        normal, noise = (_paired_normals(random, size) for size in (len(estimate), len(share)))
        # Fish of one haul tend to be alike in age, so its count varies more than a binomial.
        design_effect = max((hauls["residual"] ** 2).sum() / hauls["variance"].sum(), 1.0)
        drawn = solution.gaussian(
            problem, likelihood, precision, normal, noise * np.sqrt(design_effect)
        )
        logits = self._design(self.rows).times(estimate + drawn - solution.coefficients)
        return special.expit(self._by_haul(logits, hauls, random)).astype(np.float32)

    def _by_haul(self, logits: np.ndarray, hauls: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
        import os
        mode = os.environ.get("MODE", "own")
        excess = (hauls["residual"] ** 2 - hauls["variance"]).sum()
        variance = max(excess, 0) / (hauls["variance"] ** 2).sum()
        if os.environ.get("SHOW"): print(self.name, round(variance**.5,2), end="; ")
        haul, places = pd.MultiIndex.from_frame(self.rows[_HAUL]).factorize()
        own = hauls.reindex(places, fill_value=0) * (mode == "own")
        left = variance / (1 + variance * own["variance"].to_numpy())
        effects = left * own["residual"].to_numpy() + np.sqrt(left) * _paired_normals(random, len(own))
        return logits * np.sqrt(1 + 0.346 * variance) + effects[:, haul]


def _paired_normals(random: np.random.Generator, size: int) -> np.ndarray:
    """Draw in opposite pairs, so that the key's mean over its draws, the estimate, is steady."""
    half = random.standard_normal((DRAWS // 2, size))
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)
