"""Draws of a model's coefficients: bootstrap refits, or the Gaussian posterior."""

import threading
from dataclasses import dataclass

import numpy as np
import pandas as pd

from overlap.errors import warn
from overlap.seeds import generator
from overlap.surface.families import Lognormal
from overlap.surface.model import Model
from overlap.surface.scene import TIME
from overlap.surface.settings import Uncertainty
from overlap.surface.smoothness import choose_smoothness
from overlap.surface.solver import Problem, Solution, refit, solve

# Draws are made in fixed batches, so their rounding does not depend on who computes them.
BATCH = 25
_FEW_UNITS = 5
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
                f"{few} of {len(sizes)} periods have fewer than {_FEW_UNITS} {kind} to resample, so "
                "their intervals are too narrow. Consider method = 'posterior'."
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


def _prepared(job: Job) -> dict[str, tuple[Problem, np.ndarray, Solution]]:
    """Each stage's problem and factorised fit, which a worker keeps from batch to batch."""
    if getattr(_last, "token", None) != job.token:
        _last.token, _last.stages = None, {}
        for stage, fit in job.model.fits.items():
            problem, rows = job.model.problem(stage, job.sample)
            precision = problem.penalty.precision(fit.log_lambda)
            start = fit.coefficients @ problem.penalty.rotation
            _last.stages[stage] = problem, rows, solve(problem, fit.likelihood, precision, start)
        _last.token = job.token
    return _last.stages


def forget() -> None:
    """Free the design that this thread kept."""
    _last.__dict__.clear()


def draw_batch(job: Job, draws: range) -> dict[str, np.ndarray]:
    """Each stage's coefficients, a column per draw; NaN where a refit failed.

    Resampling shows the noise in the catches, but not what the penalty smooths away. So each
    refit's penalty is centred on a draw from the prior that it stands for. The refits then have
    covariance H^-1 (J + S) H^-1, J being the variance of the score, rather than H^-1 J H^-1.
    """
    posterior = job.uncertainty.method == "posterior"
    counts = None if posterior else job.resampling.counts(job.seed, draws)
    result = {}
    for stage, (problem, rows, solution) in _prepared(job).items():
        fit, rotation = job.model.fits[stage], problem.penalty.rotation
        purpose = f"{job.label} {stage}"
        noise = [
            generator(job.seed, purpose, draw).standard_normal(len(rotation)) for draw in draws
        ]
        normal = rotation.T @ np.column_stack(noise)
        precision, covariance = problem.penalty.precision(fit.log_lambda), solution.covariance()
        if counts is None:
            drawn = solution.coefficients[:, None] + covariance @ (solution.cholesky @ normal)
            result[stage] = rotation @ drawn
            continue
        normal[0] = 0  # the intercept has no prior to speak of
        weights = counts[rows]
        if job.uncertainty.reselect_smoothness:
            drawn = np.column_stack(
                [
                    _reselected(job, stage, solution, *pair)
                    for pair in zip(counts.T, normal.T, strict=True)
                ]
            )
        else:
            pulls = np.sqrt(precision)[:, None] * normal
            drawn = refit(
                problem,
                fit.likelihood,
                precision,
                solution.coefficients,
                covariance,
                weights,
                pulls,
            )
        if isinstance(fit.likelihood, Lognormal):  # each resample has its own mean correction
            squares = fit.likelihood.deviance(problem.y, solution.eta)
            resampled = np.array([w @ squares / max(w.sum(), 1) for w in weights.T])
            drawn[0] += fit.likelihood.correction * (resampled / max(squares.mean(), 1e-300) - 1)
        result[stage] = rotation @ drawn
    return result


def _reselected(
    job: Job, stage: str, full: Solution, counts: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """One refit with smoothness chosen again.

    REML sees each resampled haul once: it would take exact copies for signal and undersmooth.
    """
    fit, (problem, rows, _) = job.model.fits[stage], _prepared(job)[stage]
    if counts[rows].any():
        distinct = job.model.problem(stage, job.sample[counts > 0])[0]
        fit = choose_smoothness(distinct, fit.likelihood, fit.log_lambda)
    precision = problem.penalty.precision(fit.log_lambda)
    solution = solve(
        problem,
        fit.likelihood,
        precision,
        full.coefficients,
        weights=counts[rows],
        pull=np.sqrt(precision) * normal,
    )
    return solution.coefficients if solution.converged and fit.converged else normal * np.nan
