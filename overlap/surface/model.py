"""One prey's model: a family's stages on one basis."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.basis import Basis
from overlap.gam.families import STAGES, Family, Likelihood
from overlap.gam.formula import Formula, Variable, parse_formula
from overlap.gam.smoothness import Fit, choose_smoothness
from overlap.gam.solver import Problem

RATE = "catch rate"  # the column of a sample that holds the prey's catch per unit of effort
PER_EFFORT = (Variable("effort", "log"),)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. Catches are divided by `unit`, their mean, so their units do not matter.

    A *sample* is a table with the formula's variables, `RATE`, and any `effort`.
    """

    family: Family
    basis: Basis
    unit: float
    fits: dict[str, Fit]
    caught_ranges: dict[str, list[float]]  # of each number, over the hauls with a catch

    @property
    def formula(self) -> Formula:
        return self.basis.formula

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    def basis_of(self, stage: str) -> Basis:
        """The amounts say nothing of depths or places beyond those where the prey was caught."""
        return replace(self.basis, limits=self.caught_ranges) if stage == "positive" else self.basis

    def _offsets(self, sample: pd.DataFrame) -> tuple[Variable, ...]:
        counts = self.family == "negative-binomial" and "effort" in sample
        return self.formula.offsets or (PER_EFFORT if counts else ())

    def effort(self, sample: pd.DataFrame) -> np.ndarray:
        """The response over the rate: with an offset the model is of the catch itself."""
        whole = self._offsets(sample) and "effort" in sample
        return sample["effort"].to_numpy() if whole else np.ones(len(sample))

    def observed(self, sample: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The response and its offset."""
        offsets = (v(sample[v.name].to_numpy(dtype=float)) for v in self._offsets(sample))
        return sample[RATE].to_numpy() * self.effort(sample), sum(offsets, np.zeros(len(sample)))

    def problem(self, stage: str, sample: pd.DataFrame) -> tuple[Problem, np.ndarray]:
        """A stage's problem, and the rows of the sample in it."""
        y, offset = self.observed(sample)
        rows = np.flatnonzero(y > 0) if stage == "positive" else np.arange(len(y))
        # Effort scales the amount only, so that the expected catch is proportional to it.
        y, offset = ((y > 0) * 1.0, 0 * offset) if stage == "presence" else (y / self.unit, offset)
        data = {name: sample[name].to_numpy()[rows] for name in self.formula.names}
        design = self.basis.blocks(data, len(rows))
        return Problem(design, y[rows], offset[rows], self.basis.penalty), rows

    def predictors(self, sample: pd.DataFrame) -> dict[str, np.ndarray]:
        """Each stage's linear predictor at every row, with its own effort, vessel and so on."""
        data = {name: sample[name].to_numpy() for name in self.formula.names}
        offset = self.observed(sample)[1]
        return {
            stage: self.basis_of(stage).blocks(data, len(sample)).times(fit.coefficients)
            + offset * (stage != "presence")
            for stage, fit in self.fits.items()
        }

    def expected(self, etas: dict[str, np.ndarray]) -> np.ndarray:
        """The expected response, from linear predictors."""
        result: Any = self.unit
        for stage, fit in self.fits.items():
            correction = float(fit.likelihood.correction)
            result = result * fit.likelihood.mean(
                etas[stage] + correction if correction else etas[stage]
            )
        return result

    def presence(self, etas: dict[str, np.ndarray]) -> np.ndarray:
        """The chance of a catch above zero; NaN where the family does not define one."""
        stage, fit = next(iter(self.fits.items()))
        eta = etas[stage].ravel()
        if stage == "positive":
            return np.full(etas[stage].shape, np.nan)
        absent = fit.likelihood.log_density(np.zeros(len(eta)), eta)
        return -np.expm1(absent).reshape(etas[stage].shape)

    def log_density(self, sample: pd.DataFrame, etas: dict[str, np.ndarray]) -> np.ndarray:
        """The log likelihood of each row, on the scale of its rate, or for counts of its count."""
        y, total = self.observed(sample)[0], np.zeros(len(sample))
        for stage, fit in self.fits.items():
            rows = y > 0 if stage == "positive" else slice(None)
            response = (y > 0) * 1.0 if stage == "presence" else y / self.unit
            total[rows] += fit.likelihood.log_density(response[rows], etas[stage][rows])
            if fit.likelihood.continuous:
                total += np.log(self.effort(sample) / self.unit) * (y > 0)
        return total

    def aic(self, sample: pd.DataFrame) -> float:
        size = sum(fit.edf.sum() + fit.likelihood.parameters for fit in self.fits.values())
        return 2 * size - 2 * self.log_density(sample, self.predictors(sample)).sum()

    def to_plain(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "formula": self.formula.text,
            "ranges": self.basis.ranges,
            "levels": self.basis.levels,
            "unit": self.unit,
            "caught_ranges": self.caught_ranges,
            "fits": {stage: asdict(fit) for stage, fit in self.fits.items()},
        }

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Model":
        basis = Basis(parse_formula(stored["formula"]), stored["ranges"], stored["levels"])
        kinds = STAGES[stored["family"]]
        fits = {
            stage: Fit(**fit | {"likelihood": kinds[stage](**fit["likelihood"])})
            for stage, fit in stored["fits"].items()
        }
        return cls(stored["family"], basis, stored["unit"], fits, stored["caught_ranges"])


def fit_model(
    sample: pd.DataFrame, basis: Basis, family: Family, like: Model | None = None
) -> Model:
    """Fit every stage by REML. A model `like` this one gives the smoothness to start from."""
    caught = sample[sample[RATE] > 0]
    ranges = {name: [float(caught[name].min()), float(caught[name].max())] for name in basis.ranges}
    model = Model(family, basis, 1.0, {}, ranges)
    if family != "negative-binomial":
        model = replace(model, unit=float(model.observed(caught)[0].mean()))
    for stage, kind in STAGES[family].items():
        likelihood: Likelihood = like.fits[stage].likelihood if like else kind()
        log_lambda = like.fits[stage].log_lambda if like else None
        model.fits[stage] = choose_smoothness(
            model.problem(stage, sample)[0], likelihood, log_lambda
        )
    return model
