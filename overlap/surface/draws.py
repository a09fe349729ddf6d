"""Draws of a model's coefficients: bootstrap refits, or the Gaussian posterior."""

import threading
from dataclasses import dataclass

import numpy as np
import pandas as pd

from overlap.errors import warn
from overlap.gam.families import Lognormal
from overlap.gam.smoothness import Fit, choose_smoothness, lowest_log_lambda
from overlap.gam.solver import Problem, Solution, refit, solve
from overlap.seeds import generator
from overlap.surface.model import Model
from overlap.surface.scene import TIME
from overlap.surface.settings import Uncertainty

# Draws are made in fixed batches, so their rounding does not depend on who computes them.
BATCH = 25
_FEW_UNITS = 5
_UNDERSMOOTHING = 3
_last = threading.local()


def square_blocks(records: pd.DataFrame, block_km: float) -> np.ndarray:
    """The number of each record's block in a square lattice."""
    return records.groupby([records["x"] // block_km, records["y"] // block_km]).ngroup().to_numpy()


@dataclass(frozen=True)
class Resampling:
    """Units (hauls or blocks) drawn with replacement within strata. Strata are runs of units."""

    unit_of_record: np.ndarray
    stratum_sizes: np.ndarray

    @classmethod
    def of(cls, records: pd.DataFrame, uncertainty: Uncertainty, areas: list[str]) -> "Resampling":
        unit = np.arange(len(records))
        if uncertainty.block:
            unit = pd.factorize(records[uncertainty.block], use_na_sentinel=False)[0]
        elif uncertainty.block_km:
            unit = square_blocks(records, uncertainty.block_km)
        elif uncertainty.method == "block-bootstrap":  # ICES rectangles, continued worldwide
            unit = records.groupby([records["lon"] // 1, records["lat"] // 0.5]).ngroup().to_numpy()
        by = [records[name] for name in (*TIME, *areas) if name in records] or [unit * 0]
        stratum = records.groupby(by, dropna=False).ngroup().to_numpy()
        pairs, unit = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
        sizes = np.bincount(stratum[np.unique(unit, return_index=True)[1]])
        if uncertainty.method != "posterior" and (few := int((sizes < _FEW_UNITS).sum())):
            kind = "hauls" if len(pairs) == len(records) else "blocks"
            warn(
                f"{few} of {len(sizes)} periods have fewer than {_FEW_UNITS} {kind} to resample, "
                "so their intervals are too narrow. Consider method = 'posterior'."
            )
        return cls(unit, sizes)

    def counts(self, seed: int, draws: range) -> np.ndarray:
        """How often each record is in each draw's resample. It is the same for every prey."""
        sizes = np.repeat(self.stratum_sizes, self.stratum_sizes)
        starts = np.repeat(np.cumsum(self.stratum_sizes) - self.stratum_sizes, self.stratum_sizes)
        result = np.empty((len(self.unit_of_record), len(draws)), dtype=np.uint8)
        for column, draw in enumerate(draws):
            chosen = starts + generator(seed, "resample", draw).integers(sizes)
            result[:, column] = np.bincount(chosen, minlength=len(sizes))[self.unit_of_record]
        return result


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to draw from one model. `token` tells jobs apart."""

    token: str
    label: str
    model: Model
    sample: pd.DataFrame
    resampling: Resampling  # of the sample's rows
    uncertainty: Uncertainty
    seed: int


@dataclass(frozen=True)
class _Stage:
    """A stage as its draws see it, which a worker keeps from batch to batch."""

    problem: Problem
    rows: np.ndarray
    precision: np.ndarray
    solution: Solution
    covariance: np.ndarray
    recentring: np.ndarray


def _prepared(job: Job) -> dict[str, _Stage]:
    if getattr(_last, "token", None) != job.token:
        _last.token, _last.stages = None, {}
        for name, fit in job.model.fits.items():
            problem, rows = job.model.problem(name, job.sample)
            penalty, likelihood = problem.penalty, fit.likelihood
            bootstrap = job.uncertainty.method != "posterior"
            precision = _loosened(problem, fit) if bootstrap else penalty.precision(fit.log_lambda)
            solution = solve(problem, likelihood, precision, fit.coefficients @ penalty.rotation)
            covariance, recentring = solution.covariance(), np.zeros(len(precision))
            if likelihood.log_link:
                variance = problem.design.variances(
                    penalty.rotation @ covariance @ penalty.rotation.T
                )
                weight = (
                    likelihood.curvature(np.exp(solution.eta), solution.eta)[0] / likelihood.scale
                )
                bias = problem.design.transpose_times(np.minimum(variance, 1) * weight / 2)
                recentring = bias @ penalty.rotation
            _last.stages[name] = _Stage(problem, rows, precision, solution, covariance, recentring)
        _last.token = job.token
    return _last.stages


def _loosened(problem: Problem, fit: Fit) -> np.ndarray:
    lowered = fit.log_lambda - np.log(_UNDERSMOOTHING)
    return problem.penalty.precision(np.maximum(lowered, lowest_log_lambda(problem.penalty)))


def forget() -> None:
    """Free the design that this thread kept."""
    _last.__dict__.clear()


def draw_batch(job: Job, draws: range) -> dict[str, np.ndarray]:
    """Each stage's coefficients, a column per draw; NaN where a refit failed.

    A plain bootstrap of a penalised fit is far too sure of itself, since resampling shows the
    noise in the catches but not what the penalty smooths away. Three things mend that:

    - Each refit's penalty is centred on a draw from the prior that it stands for. Both stages
      share that draw, as an unseen patch of fish raises presence and amount together.
    - The smoothing parameters are a third of REML's, which allows for their own uncertainty.
    - With a log link a refit falls short by half its variance, so a linear term offsets that.
    """
    posterior = job.uncertainty.method == "posterior"
    counts = None if posterior else job.resampling.counts(job.seed, draws)
    result = {}
    for name, stage in _prepared(job).items():
        likelihood, rotation = job.model.fits[name].likelihood, stage.problem.penalty.rotation
        streams = (generator(job.seed, f"{job.label} {name * posterior}", draw) for draw in draws)
        normal = rotation.T @ np.column_stack([s.standard_normal(len(rotation)) for s in streams])
        centre = stage.solution.coefficients
        if counts is None:
            spread = stage.covariance @ (stage.solution.cholesky @ normal)
            result[name] = rotation @ (centre[:, None] + spread)
            continue
        normal[0] = 0  # the intercept has no prior to speak of
        weights = counts[stage.rows]
        if job.uncertainty.reselect_smoothness:
            pairs = zip(counts.T, normal.T, strict=True)
            drawn = np.column_stack([_reselected(job, name, *pair) for pair in pairs])
        else:
            pulls = np.sqrt(stage.precision)[:, None] * normal + stage.recentring[:, None]
            drawn = refit(
                stage.problem, likelihood, stage.precision, centre, stage.covariance, weights, pulls
            )
        if isinstance(likelihood, Lognormal):  # each resample has its own mean correction
            squares = likelihood.deviance(stage.problem.y, stage.solution.eta)
            resampled = np.array([w @ squares / max(w.sum(), 1) for w in weights.T])
            drawn[0] += likelihood.correction * (resampled / max(squares.mean(), 1e-300) - 1)
        result[name] = rotation @ drawn
    return result


def _reselected(job: Job, name: str, counts: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """One refit with smoothness chosen again.

    REML sees each resampled haul once: it would take exact copies for signal.
    """
    fit, stage = job.model.fits[name], _prepared(job)[name]
    if counts[stage.rows].any():
        distinct = job.model.problem(name, job.sample[counts > 0])[0]
        fit = choose_smoothness(distinct, fit.likelihood, fit.log_lambda)
    precision = _loosened(stage.problem, fit)
    pull = np.sqrt(precision) * normal + stage.recentring
    start, weights = stage.solution.coefficients, counts[stage.rows]
    solution = solve(stage.problem, fit.likelihood, precision, start, weights=weights, pull=pull)
    return solution.coefficients if solution.converged and fit.converged else normal * np.nan
