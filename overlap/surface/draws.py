"""Draw a model's coefficients, by bootstrap refits or from the Gaussian posterior."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from overlap.core.seeds import generator
from overlap.core.workers import worker_cached
from overlap.gam.distributions import Likelihood
from overlap.gam.fields import level_numbers
from overlap.gam.penalty import Precision
from overlap.gam.smoothness import choose_smoothness
from overlap.gam.solver import TOLERANCE, Problem, Solution, refit, solve
from overlap.surface.model import ByStage, Model
from overlap.surface.resampling import Resampling, Streams, standard_normals
from overlap.surface.settings import Uncertainty

_UNDERSMOOTHING = 3
_USUAL_LEVEL_SD = 1.0
_TOLERANCE_WITH_FIELDS = 1e-4  # per coefficient: a refit may be off by 1% of a standard error


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that a worker needs to draw from one model. `token` is its key in the cache."""

    token: str
    label: str
    model: Model
    sample: pd.DataFrame
    resampling: Resampling  # of the sample's rows
    streams: dict[str, Streams]  # of each stage's prior draws
    uncertainty: Uncertainty
    seed: int


@dataclass(frozen=True)
class _Stage:
    """One stage's problem and solution, which a worker caches between batches of draws."""

    problem: Problem
    likelihood: Likelihood
    rows: np.ndarray
    precision: Precision
    solution: Solution


def _cached_stages(job: Job) -> dict[str, _Stage]:
    return worker_cached(job.token, lambda: {name: _stage(job, name) for name in job.model.fits})


def _stage(job: Job, name: str) -> _Stage:
    fit, problem = job.model.fits[name], job.model.problem(name, job.sample)
    precision = _precision(job, fit.parameters)
    # Refits with fields need only a start and a guide, so the posterior mean does as their mode.
    rough = job.model.formula.fields and job.uncertainty.method != "posterior"
    likelihood, start = fit.likelihood_of(problem.groups), problem.to_solver(fit.coefficients)
    solution = solve(problem, likelihood, precision, start, tolerance=np.inf if rough else None)
    return _Stage(problem, likelihood, job.model.rows(name, job.sample), precision, solution)


def _precision(job: Job, parameters: np.ndarray) -> Precision:
    """Return the prior precision to draw with.

    Bootstrap refits without fields are undersmoothed, to admit variation that the smooths miss.
    """
    penalty = job.model.basis.penalty
    if job.uncertainty.method != "posterior" and not job.model.formula.fields:
        parameters = np.maximum(parameters - np.log(_UNDERSMOOTHING), penalty.limits()[:, 1])
    return penalty.precision(parameters)


def draw_batch(job: Job, draws: range) -> ByStage:
    """Return each stage's coefficients, shape (coefficient, draw); NaN where a refit failed.

    Resampling captures the noise in the catches, but not the uncertainty where there are no hauls.
    So each refit's penalty is centred on a draw from the equivalent Gaussian prior. With normal
    errors, this gives a draw from the posterior.
    """
    posterior = job.uncertainty.method == "posterior"
    counts = None if posterior else job.resampling.counts(job.seed, draws).T
    result = {}
    for name, stage in _cached_stages(job).items():
        penalty, likelihood = stage.problem.penalty, stage.likelihood
        unrotated = standard_normals(job.model.basis, job.streams[name], job.seed, draws)
        normal = penalty.rotated(unrotated)
        if counts is None:
            randoms = [generator(job.seed, f"{job.label} {name} catches", draw) for draw in draws]
            noise = np.array([random.standard_normal(len(stage.rows)) for random in randoms])
            drawn = stage.solution.gaussian(
                stage.problem, likelihood, stage.precision, normal, noise
            )
        else:
            normal[:, 0] = 0  # the intercept's prior is almost flat
            drawn = _bootstrap(job, name, counts, normal)
        if name != "presence" and (errors := job.resampling.log_errors(draws)) is not None:
            drawn += _effect_of(stage, errors[:, stage.rows])
        drawn = stage.problem.from_solver(drawn)
        result[name] = drawn.T.astype("f4" if penalty.fields.terms else float)
    return result


def _effect_of(stage: _Stage, log_errors: np.ndarray) -> np.ndarray:
    """Return how the coefficients move, to first order, with errors in the catches' logs."""
    likelihood, eta = stage.likelihood, stage.solution.eta
    in_eta = likelihood.link(likelihood.mean(eta) * np.exp(log_errors)) - eta
    weights = likelihood.curvature(stage.problem.y, eta)[0] / likelihood.dispersion
    return stage.solution.hessian.solve(stage.problem.design.transpose_times(weights * in_eta))


def _bootstrap(job: Job, name: str, counts: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Refit one stage to each resample in `counts`. The result has shape (draw, coefficient)."""
    stage = _cached_stages(job)[name]
    likelihood, weights, precision = stage.likelihood, counts[:, stage.rows], stage.precision
    if job.uncertainty.reselect_smoothness:
        resamples = zip(counts, normal, strict=True)
        drawn = np.array([_refit_by_reml(job, name, *resample) for resample in resamples])
    else:
        problem, hessian, start = stage.problem, stage.solution.hessian, stage.solution.coefficients
        prior_gradients = precision.prior_gradient(normal)
        tolerance = (_TOLERANCE_WITH_FIELDS if job.model.formula.fields else TOLERANCE) * len(start)
        drawn = refit(
            problem, likelihood, precision, start, hessian, weights, prior_gradients, tolerance
        )
    if likelihood.correction:  # each resample has its own mean correction
        squares = likelihood.deviance(stage.problem.y, stage.solution.eta) / likelihood.spread
        resampled = np.array([w @ squares / max(w.sum(), 1) for w in weights])
        drawn[:, 0] += likelihood.correction * (resampled / max(squares.mean(), 1e-300) - 1)
    return drawn


def _refit_by_reml(job: Job, name: str, counts: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Refit one stage to one resample, choosing the smoothing parameters again.

    REML is given each resampled haul only once, since it would mistake exact copies for signal.
    """
    fit, stage = job.model.fits[name], _cached_stages(job)[name]
    if counts[stage.rows].any():
        distinct = job.model.problem(name, job.sample[counts > 0])
        fit = choose_smoothness(distinct, fit.likelihood, fit.parameters)
    precision = _precision(job, fit.parameters)
    solution = solve(
        stage.problem,
        fit.likelihood_of(stage.problem.groups),
        precision,
        stage.solution.coefficients,
        weights=counts[stage.rows],
        prior_gradient=precision.prior_gradient(normal),
    )
    return solution.coefficients if solution.converged and fit.converged else normal * np.nan


def centred_draws(job: Job, batches: list[ByStage]) -> ByStage:
    """Concatenate the batches of draws, and centre them on the fitted coefficients.

    A refit is biased: it lacks a third of the hauls, and a log link adds a downward bias. Shifting
    the draws so that their mean is the fit is the usual bootstrap bias correction.
    """
    result = {}
    for name, fit in job.model.fits.items():
        drawn = np.hstack([batch[name] for batch in batches])
        good = ~np.isnan(drawn[0])
        if (count := good.sum()) > 1:
            drawn -= drawn[:, good].mean(axis=1, keepdims=True)
            drawn *= np.sqrt(count / (count - 1))
            drawn += fit.coefficients[:, None]
        _fill_unsampled_levels(job, name, drawn)
        result[name] = drawn
    return result


def _fill_unsampled_levels(job: Job, name: str, drawn: np.ndarray) -> None:
    """Redraw, in place, the coefficients of factor levels for which a stage has no data.

    They are given the spread of the levels that do have data. For example, a year with no catch
    says nothing of the amount when present. The factor's prior is wide, so as not to shrink the
    sampled levels, and would allow that year a hundred times the amount of the others.
    """
    basis, fitted = job.model.basis, job.model.fits[name].coefficients
    seen = job.sample.iloc[job.model.rows(name, job.sample)]
    for term, where in zip(basis.terms, basis.slices, strict=True):
        if {margin.kind for margin in term.margins} != {"factor"}:
            continue
        names = [margin.variable.name for margin in term.margins]
        sampled = where.start + level_numbers(basis.levels, names, seen, len(seen))
        table = basis.coefficient_numbers(term, where)
        along = names.index("year") if "year" in names else 0
        for siblings in np.moveaxis(table, along, -1).reshape(-1, table.shape[along]):
            known = np.intersect1d(siblings, sampled)
            count = len(known)
            if count < 2:
                continue
            # The predictive variance of a new level, with one pseudo-level of the usual SD added
            variance = (fitted[known].var() + _USUAL_LEVEL_SD**2 / count) * (1 + 1 / count)
            shift = drawn[known].mean(axis=0) - fitted[known].mean()
            for level in np.setdiff1d(siblings, known):
                random = generator(job.seed, f"{job.label} {name} level", level)
                drawn[level] = random.normal(fitted[level], np.sqrt(variance), len(shift)) + shift
