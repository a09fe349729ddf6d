"""The fitted model of one prey: a GAM for each stage of its family, all on the same basis.

A delta family has two stages, "presence" and "positive"; the others have one. Throughout, `etas`
holds each stage's linear predictor, and `variances` the variance of each stage's spatial fields.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from grids.mesh import Mesh
from overlap.gam.basis import Basis
from overlap.gam.design import Design
from overlap.gam.distributions import Likelihood
from overlap.gam.fields import level_numbers
from overlap.gam.formula import Formula, Variable, parse_formula
from overlap.gam.smoothness import Fit, at_smoothness, choose_smoothness
from overlap.gam.solver import Problem, Solution, solve
from overlap.surface.families import FAMILIES
from overlap.surface.family import Family
from overlap.survey.fleets import FLEET, fleets_of
from overlap.tables import plain

RATE = "catch rate"  # the column of a sample that holds the prey's catch per unit of effort
PER_EFFORT = (Variable("effort", "log"),)
ByStage = dict[str, np.ndarray]
Solved = dict[str, tuple[Problem, Solution]]
Starts = Solved | ByStage

_NORMAL_POINTS, _NORMAL_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NORMAL_WEIGHTS = _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. Catches are divided by `unit`, their mean, so their units do not matter.

    A *sample* is a table with the formula's variables, `RATE`, and any `effort`. If the formula
    has survey or gear as a factor, each fleet has its own spread of catches. The prior of its
    effect on their amount is then centred on `fleet_means`, so that its units do not matter either.
    """

    family: Family
    basis: Basis
    unit: float
    fits: dict[str, Fit]
    caught_ranges: dict[str, list[float]]  # of each numeric variable, in hauls with a catch
    fleet_means: np.ndarray | None = None  # as coefficients of the terms

    @property
    def formula(self) -> Formula:
        return self.basis.formula

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    @property
    def fleet_columns(self) -> list[str]:
        return fleet_factors(self.formula)

    def fleets(self, sample: pd.DataFrame) -> pd.Categorical | None:
        return fleets_of(sample, self.fleet_columns) if self.fleet_columns else None

    def likelihood(self, stage: str, sample: pd.DataFrame) -> Likelihood:
        """Return a stage's likelihood for the rows of `sample`, with their fleets' spreads."""
        return self.fits[stage].likelihood_of(self.fleets(sample))

    def basis_of(self, stage: str) -> Basis:
        """Return a stage's basis.

        The positive stage has no data beyond the depths or places where the prey was caught, so its
        variables are clamped to those ranges.
        """
        return replace(self.basis, limits=self.caught_ranges) if stage == "positive" else self.basis

    @property
    def narrowest_basis(self) -> Basis:
        """The last stage's basis, which clamps variables at least as tightly as any other."""
        return self.basis_of([*self.fits][-1])

    def _offsets(self, sample: pd.DataFrame) -> tuple[Variable, ...]:
        counts = self.family.counts and "effort" in sample
        return self.formula.offsets or (PER_EFFORT if counts else ())

    def effort(self, sample: pd.DataFrame) -> np.ndarray:
        """Return the factor from catch rate to response: effort if there is an offset, else 1."""
        whole = self._offsets(sample) and "effort" in sample
        return sample["effort"].to_numpy() if whole else np.ones(len(sample))

    def observed(self, sample: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the response and the offset of each row of `sample`."""
        offsets = (v(sample[v.name].to_numpy(dtype=float)) for v in self._offsets(sample))
        return sample[RATE].to_numpy() * self.effort(sample), sum(offsets, np.zeros(len(sample)))

    def rows(self, stage: str, sample: pd.DataFrame) -> np.ndarray:
        """Return the indices of the rows of `sample` that `stage` is fitted to."""
        return np.flatnonzero(sample[RATE] > 0) if stage == "positive" else np.arange(len(sample))

    def problem(self, stage: str, sample: pd.DataFrame) -> Problem:
        """Build the design matrix, response and offset of one stage."""
        (y, offset), rows = self.observed(sample), self.rows(stage, sample)
        # Presence has no offset, so that the expected catch is proportional to effort.
        y, offset = ((y > 0) * 1.0, 0 * offset) if stage == "presence" else (y / self.unit, offset)
        data = {name: sample[name].to_numpy()[rows] for name in self.formula.names}
        design, fleets = Design.of(self.basis, data, len(rows)), self.fleets(sample.iloc[rows])
        problem = Problem(design, y[rows], offset[rows], fleets)
        if self.fleet_means is None or not self.family.stages[stage].log_link:
            return problem
        return problem.centred_on(np.r_[self.fleet_means, np.zeros(self.basis.fields.size)])

    def solved(self, sample: pd.DataFrame) -> Solved:
        """Rebuild each stage's problem and solution (mode and Hessian), which are not stored."""
        result, penalty = {}, self.basis.penalty
        for stage, fit in self.fits.items():
            problem, precision = self.problem(stage, sample), penalty.precision(fit.parameters)
            likelihood, start = (
                fit.likelihood_of(problem.groups),
                problem.to_solver(fit.coefficients),
            )
            result[stage] = problem, solve(problem, likelihood, precision, start)
        return result

    def starts(self, solved: Solved) -> Starts:
        """Return each stage's starting point for refits.

        Without fields this is only the linear predictor, so that the design matrix can be freed.
        """
        return solved if self.formula.fields else {s: sol.eta for s, (_, sol) in solved.items()}

    def predictors(self, sample: pd.DataFrame, coefficients: ByStage | None = None) -> ByStage:
        """Return each stage's linear predictor for `sample`, at each row's effort, vessel, etc.

        `coefficients` may have a row for each of several draws, and then so does the result.
        """
        data = {name: sample[name].to_numpy() for name in self.formula.names}
        offset, fields, etas = self.observed(sample)[1], self.basis.fields, {}
        for stage, fit in self.fits.items():
            b = coefficients[stage] if coefficients else fit.coefficients
            etas[stage] = self.basis_of(stage).blocks(data, len(sample)).times(b)
            etas[stage] += offset * (stage != "presence")
            if fields.terms:
                at_nodes = (fields.at_nodes(row[-fields.size :]) for row in np.atleast_2d(b))
                at_rows = fields.at_rows(np.array(list(at_nodes)), data)
                etas[stage] += at_rows.reshape(etas[stage].shape)
        return etas

    def variances(self, sample: pd.DataFrame) -> ByStage:
        """Return the variance of each stage's fields at every row; empty without fields."""
        return {
            stage: self.basis.fields.at_rows(fit.variance, sample)
            for stage, fit in self.fits.items()
            if fit.variance is not None
        }

    def _mean(self, stage: str, eta: np.ndarray) -> np.ndarray:
        likelihood = self.fits[stage].likelihood
        return likelihood.mean(eta + float(likelihood.correction) if likelihood.correction else eta)

    def expected(self, etas: ByStage) -> np.ndarray:
        """Return the expected response, treating the linear predictors as known exactly."""
        result: Any = self.unit
        for stage in self.fits:
            result = result * self._mean(stage, etas[stage])
        return result

    def expected_into(self, out: np.ndarray, etas: ByStage, factor: np.ndarray) -> None:
        """Write `expected(etas) * factor` into `out`, overwriting `etas` to save memory."""
        result = self.unit * factor
        for stage, fit in self.fits.items():
            if fit.likelihood.correction:
                etas[stage] += float(fit.likelihood.correction)
            result = fit.likelihood.mean_times(etas[stage], result, out)

    def estimate(self, etas: ByStage, variances: ByStage) -> np.ndarray:
        """Return the expected response averaged over the fields, capped where it is very skewed.

        With s the SD of the log response, a lognormal's mean is median * exp(s^2 / 2), which is
        dominated by the tail once s > 1. So the estimate is at most median * exp(s / 2).
        """
        median = self.expected(etas)
        if not variances:
            return median
        mean, log_variance = np.full_like(median, self.unit), np.zeros_like(median)
        for stage, variance in variances.items():
            if self.fits[stage].likelihood.log_link:  # so the stage is exactly lognormal
                mean *= self._mean(stage, etas[stage] + variance / 2)
                log_variance += variance
                continue
            values = _at_normal(partial(self._mean, stage), etas[stage], variance)
            mean *= _average(values)
            logs = np.log(np.maximum(values, 1e-300))
            log_variance += _average(np.square(logs - _average(logs)))
        return np.minimum(mean, median * np.exp(np.sqrt(log_variance) / 2))

    def presence(self, etas: ByStage, variances: ByStage, places: pd.DataFrame) -> np.ndarray:
        """Return the probability of a non-zero catch; NaN if the family does not define one.

        `places` has the fleet of each item along the last axis of `etas`.
        """
        stage = next(iter(self.fits))
        likelihood, shape = self.likelihood(stage, places), etas[stage].shape
        likelihood = likelihood.of_rows(np.broadcast_to(np.arange(shape[-1]), shape).ravel())

        def chance(eta: np.ndarray) -> np.ndarray:
            absent = likelihood.log_density(np.zeros(eta.size), eta.ravel())
            return -np.expm1(absent).reshape(eta.shape)

        if stage == "positive":
            return np.full(etas[stage].shape, np.nan)
        if not variances:
            return chance(etas[stage])
        return _average(_at_normal(chance, etas[stage], variances[stage]))

    def log_density(self, sample: pd.DataFrame, etas: ByStage, variances: ByStage) -> np.ndarray:
        """Return the log likelihood of each row's catch rate, or of its count in a count model."""
        y, total = self.observed(sample)[0], np.zeros(len(sample))
        for stage, fit in self.fits.items():
            rows = self.rows(stage, sample)
            response = ((y > 0) * 1.0 if stage == "presence" else y / self.unit)[rows]
            log_density = partial(
                self.likelihood(stage, sample).of_rows(rows).log_density, response
            )
            if variances:
                logs = _at_normal(log_density, etas[stage][rows], variances[stage][rows])
                total[rows] += special.logsumexp(logs, axis=0, b=_NORMAL_WEIGHTS[:, None])
            else:
                total[rows] += log_density(etas[stage][rows])
            if fit.likelihood.continuous:
                total += np.log(self.effort(sample) / self.unit) * (y > 0)
        return total

    def aic(self, sample: pd.DataFrame) -> float:
        size = sum(fit.edf.sum() + fit.likelihood.parameters for fit in self.fits.values())
        size += sum(max(len(fit.spreads) - 1, 0) for fit in self.fits.values())
        return 2 * size - 2 * self.log_density(sample, self.predictors(sample), {}).sum()

    def to_plain(self) -> dict[str, Any]:
        """Return the model as plain data for storage, without the mesh, which models share."""
        return {
            "family": self.family.name,
            "formula": self.formula.text,
            "ranges": self.basis.ranges,
            "levels": self.basis.levels,
            "unit": self.unit,
            "caught_ranges": self.caught_ranges,
            "fleet_means": self.fleet_means,
            "fits": {
                stage: {name: value for name, value in asdict(fit).items() if name != "stalled"}
                for stage, fit in self.fits.items()
            },
        }

    @classmethod
    def from_plain(cls, stored: dict[str, Any], mesh: Mesh | None) -> "Model":
        basis = Basis(parse_formula(stored["formula"]), stored["ranges"], stored["levels"], mesh)
        family = FAMILIES[stored["family"]]
        fits = {
            stage: Fit(**fit | {"likelihood": family.stages[stage](**fit["likelihood"])})
            for stage, fit in stored["fits"].items()
        }
        return cls(
            family, basis, stored["unit"], fits, stored["caught_ranges"], stored.get("fleet_means")
        )


def fleet_factors(formula: Formula) -> list[str]:
    """Return whichever of survey and gear `formula` has as factors, as it spells them."""
    names = {plain(m.variable.name): m.variable.name for m in formula.margins if m.kind == "factor"}
    return [names[name] for name in FLEET if name in names]


def _at_normal(function: Callable[..., np.ndarray], eta: np.ndarray, variance: Any) -> np.ndarray:
    """Evaluate `function` at the Gauss-Hermite points of N(eta, variance), on a new first axis."""
    sd = np.sqrt(variance)
    return np.array([function(eta + point * sd) for point in _NORMAL_POINTS])


def _average(values: np.ndarray) -> np.ndarray:
    return np.tensordot(_NORMAL_WEIGHTS, values, 1)


def _caught_ranges(sample: pd.DataFrame, basis: Basis) -> dict[str, list[float]]:
    caught = sample[sample[RATE] > 0]
    return {name: [float(caught[name].min()), float(caught[name].max())] for name in basis.ranges}


def fitting_bytes(rows: int, basis: Basis) -> float:
    """Estimate the peak memory needed to fit, draw from or check a model."""
    terms = basis.slices[-1].stop
    return 2000 * rows + 150 * terms**2 + 40_000 * basis.fields.size


def _unfitted(sample: pd.DataFrame, basis: Basis, family: Family) -> Model:
    """Return a model with all that it takes from the data set, but no stage fitted."""
    model = Model(family, basis, 1.0, {}, _caught_ranges(sample, basis))
    caught = sample[sample[RATE] > 0]
    model = replace(model, fleet_means=_fleet_means(model, caught))
    if family.counts:
        return model
    return replace(model, unit=float(model.observed(caught)[0].mean()))


def _fleet_means(model: Model, caught: pd.DataFrame) -> np.ndarray | None:
    """Return the terms' coefficients that give each fleet the mean of its own log catches."""
    if not model.fleet_columns:
        return None
    basis, (y, offset) = model.basis, model.observed(caught)
    means, logs = np.zeros(basis.slices[-1].stop), np.log(y) - offset
    logs -= logs.mean()
    for term, where in zip(basis.terms, basis.slices, strict=True):
        names = [margin.variable.name for margin in term.margins if margin.kind == "factor"]
        if names and len(names) == len(term.margins) and set(names) <= set(model.fleet_columns):
            level, size = level_numbers(basis.levels, names, caught, len(y)), len(means[where])
            means[where] = np.bincount(level, logs, size) / np.bincount(level, None, size).clip(1)
            logs -= means[where][level]
    return means


def fit_model(sample: pd.DataFrame, basis: Basis, family: Family) -> Model:
    """Fit every stage by REML."""
    model = _unfitted(sample, basis, family)
    kinds = family.stages.items()
    fits = {stage: choose_smoothness(model.problem(stage, sample), kind()) for stage, kind in kinds}
    return replace(model, fits=fits)


def refit_model(
    model: Model, whole: pd.DataFrame, kept: np.ndarray, starts: Starts
) -> Model | None:
    """Refit `model` to the rows of `whole` where `kept` is true, starting from the full fit.

    Return None if there are fewer than three catches or the refit does not converge. A model with
    fields keeps its smoothing parameters, ranges and SDs, as the search for them costs several
    fits. Its variances are updated only around the dropped rows.
    """
    sample, fits = whole[kept], {}
    if (sample[RATE] > 0).sum() < 3:
        return None
    if model.formula.fields:
        unfitted = replace(model, caught_ranges=_caught_ranges(sample, model.basis))
        dropped = whole[["x", "y"]].to_numpy()[~kept]
        nodes = np.unique(model.basis.fields.mesh.interpolation(dropped).indices)
    else:
        unfitted = _unfitted(sample, Basis.of(model.formula, sample), model.family)
    for stage, fit in model.fits.items():
        start, rows = starts[stage], kept[model.rows(stage, whole)]
        if isinstance(start, tuple):
            problem, solution = start
            fits[stage] = at_smoothness(problem.subset(rows), fit, solution, nodes)
        else:
            problem = unfitted.problem(stage, sample)
            fits[stage] = choose_smoothness(problem, fit.likelihood, fit.parameters, start[rows])
    refitted = replace(unfitted, fits=fits)
    return refitted if refitted.converged else None
