"""A smooth age-length key: the chance that a fish of some length, place and year is of each age.

It is a continuation-ratio logit (Berg and Kristensen 2012). For each age, one binomial GAM gives
the chance that a fish which is at least that old is no older. Years and places depart from a
common curve by penalised terms, so they borrow from each other where otoliths are few.
"""

from collections.abc import Iterator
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
MODES = 60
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
        terms, several = ["log(length_cm)", "s(log(length_cm), k=8)"], fish["year"].nunique() > 1
        terms += ["re(year)", "s(log(length_cm), by=year, k=3)"] * several
        if mesh is not None and len(fish[["x", "y"]].drop_duplicates()) >= _FEWEST_PLACES:
            terms += [f"field(x, y, k={MODES})", *["field(x, y, by=year, k=40)"] * several]
        return cls(name, Basis.of(parse_formula(" + ".join(terms)), fish, mesh=mesh), fish, rows)

    def _design(self, table: pd.DataFrame) -> Design:
        columns = {name: table[name].to_numpy() for name in self.basis.formula.names}
        return Design.of(self.basis, columns, len(table))

    def trials(self, age: int) -> pd.DataFrame:
        """Count, by length and place, the fish known to be `exactly` of `age`, or `older`."""
        fish = self.fish
        exactly = fish["count"] * ((fish["age"] == age) & ~fish["plus"])
        counts = fish.assign(exactly=exactly, older=fish["count"] * (fish["age"] > age))
        table = counts.groupby(["year", "x", "y", "length_cm"])[["exactly", "older"]].sum()
        return table[table.sum(axis=1) > 0].reset_index()

    def fit(self, age: int) -> np.ndarray | float:
        """Return the coefficients of one age's GAM: their estimate and then their draws, as rows.

        If no fish is of that age, or none is older, return the chance itself. Return NaN if the fit
        fails, or if plus groups hide all that are so old.
        """
        trials = self.trials(age)
        count = (trials["exactly"] + trials["older"]).to_numpy()
        if not (trials["exactly"].any() and trials["older"].any()):
            hidden = trials.empty and (self.fish["plus"] & (self.fish["age"] <= age)).any()
            return np.nan if hidden else float(not trials["older"].any())
        share, likelihood = trials["exactly"].to_numpy() / count, Binomial(spread=1 / count)
        problem = Problem(self._design(trials), share, np.zeros(len(share)))
        fit = choose_smoothness(problem, likelihood)
        precision, estimate = problem.penalty.precision(fit.parameters), fit.coefficients
        solution = solve(problem, likelihood, precision, problem.to_solver(estimate))
        if not solution.converged:
            return np.nan
        random = generator(1, f"key of {self.name}", age)
        normal, noise = (random.standard_normal((DRAWS, n)) for n in (len(estimate), len(share)))
        noise *= np.sqrt(_design_effect(trials, special.expit(solution.eta)))
        errors = solution.gaussian(problem, likelihood, precision, normal, noise)
        return problem.to_solver(estimate) + np.vstack(
            [0 * estimate, errors - solution.coefficients]
        )

    def survival(self, fits: list[np.ndarray | float]) -> Iterator[np.ndarray]:
        """Yield the chance of being at least 0, 1 and so on; shape (1 + draw, row)."""
        design, chance = self._design(self.rows), np.ones((1 + DRAWS, len(self.rows)), np.float32)
        yield chance
        for fit in fits:
            older = 1 - fit if isinstance(fit, float) else special.expit(-design.times(fit))
            yield (chance := (chance * older).astype(np.float32))


def _design_effect(trials: pd.DataFrame, chance: np.ndarray) -> float:
    """Return how much more the hauls' counts vary than if their fish were independent; 1 or more.

    Fish of one haul tend to be alike in age, and were read by one person.
    """
    count = trials["exactly"] + trials["older"]
    haul = [trials[name] for name in ("year", "x", "y")]
    residuals = (trials["exactly"] - count * chance).groupby(haul).sum()
    return max((residuals**2).sum() / (count * chance * (1 - chance)).sum(), 1.0)
