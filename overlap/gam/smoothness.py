"""Choose a stage's smoothing parameters, field parameters and scale by Newton's method on REML."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import optimize

from overlap.gam.distributions import Likelihood
from overlap.gam.hessian import Hessian
from overlap.gam.reml import Point
from overlap.gam.solver import Problem, Solution, mode

_STEPS = 100
_FLAT = 0.02  # gradient tolerance, in log likelihood per unit of a parameter
_NEAR = 0.3  # tolerance on the squared distance to the best parameters, in standard errors
# On a refit's squared distance from its mode. One that stops short still knows the dropped rows.
_REFIT_TOLERANCE = 0.01
_MAX_STEP, _MAX_STEP_OF_FIELDS = 3.0, 1.0  # in the log of a parameter
_LOG_SPREAD_SD = 0.5  # of the groups' prior, which is worth about eight rows


@dataclass(frozen=True)
class Fit:
    """A stage fitted at its chosen smoothing parameters.

    With fields, `coefficients` are the posterior mean rather than the mode, and `variance` is that
    of the summed fields, with shape (node, period). `stalled` means that the line search failed:
    the fit is not `converged`, but its coefficients are right for its `parameters`. `spreads`
    multiply the dispersion of each of the problem's groups.
    """

    likelihood: Likelihood
    parameters: np.ndarray  # the penalty's
    coefficients: np.ndarray  # in the original, unrotated basis
    edf: np.ndarray  # sums over a term's columns to its effective degrees of freedom
    converged: bool
    variance: np.ndarray | None = None
    stalled: bool = False
    spreads: dict[str, float] = field(default_factory=dict)

    def likelihood_of(self, groups: pd.Categorical | None) -> Likelihood:
        """Return the likelihood of rows that belong to `groups`."""
        if groups is None or not self.spreads:
            return self.likelihood
        spreads = np.array([self.spreads.get(name, 1.0) for name in groups.categories])
        return replace(self.likelihood, spread=spreads[groups.codes])


def choose_smoothness(
    problem: Problem,
    likelihood: Likelihood,
    start: np.ndarray | None = None,
    eta: np.ndarray | None = None,
) -> Fit:
    """Fit a stage, estimating its penalty's parameters, scale and shape.

    `start` is an initial guess at the parameters, and `eta` at the linear predictor.

    Fields use up so many degrees of freedom that REML must choose the scale and shape along with
    them. Without fields, the scale and shape are estimated from the residuals.
    """
    has_fields = bool(problem.penalty.fields.terms)
    free = tuple(likelihood.free) if has_fields else ()
    smooths = len(problem.penalty.eigenvalues)
    limits = np.reshape([[getattr(likelihood, n), *likelihood.free[n]] for n in free], (-1, 3))
    first, low, high = np.vstack([problem.penalty.limits(), np.log(limits)]).T
    if start is not None:
        first[: len(start)] = start
    point, before = Point.of(problem, likelihood, free, first, eta=eta), None
    for _ in range(_STEPS):
        if not point.solution.converged:
            break
        rescaled = _rescaled(point)
        if rescaled is not None:
            point = point.moved(point.parameters, rescaled)
        gradient, information = point.derivatives()
        if has_fields and before is not None:
            move, change = point.parameters - before[0], gradient - before[1]
            information = _bfgs_update(information, move, change)
        before, exact = (point.parameters, gradient), gradient
        movable = np.where(gradient > 0, point.parameters > low, point.parameters < high)
        gradient = np.where(movable & (abs(gradient) > _FLAT / 10), gradient, 0)
        if has_fields:
            longest = np.where(np.arange(len(low)) < smooths, _MAX_STEP, _MAX_STEP_OF_FIELDS)
            room = np.clip([low - point.parameters, high - point.parameters], -longest, longest)
            step = _bounded_step(exact, information, room)
        else:
            step = _newton_step(gradient, information)
        stationary = (abs(gradient) <= _FLAT).all() or (has_fields and -exact @ step < _NEAR)
        better = None if stationary else _lower(point, step, gradient, low, high)
        if better is None and rescaled is None:
            # A line search that finds nothing lower has failed, unless there was little to gain.
            move = np.clip(point.parameters + step, low, high) - point.parameters
            converged = bool(stationary or -gradient @ move < _NEAR)
            return replace(_fit(point, converged=converged), stalled=not converged)
        point = better or point
    return _fit(point, converged=False)


def at_smoothness(problem: Problem, like: Fit, near: Solution, nodes: np.ndarray) -> Fit:
    """Refit a stage with fields to some of its rows, with all parameters kept as in `like`.

    `near` is the solution for all rows. Its curvature in the rows that remain hardly changes, so
    one factorisation serves. The fields' variance is updated only at the mesh's `nodes`.
    """
    likelihood, start = like.likelihood_of(problem.groups), near.coefficients
    precision = problem.penalty.precision(like.parameters)
    second, third = likelihood.curvature(problem.y, problem.eta(start))
    hessian = Hessian.of(problem.design, second / likelihood.dispersion, precision)
    peak = mode(problem, likelihood, precision, start, _REFIT_TOLERANCE, hessian)
    by_row = hessian.moments().of_rows * third / likelihood.dispersion / 2
    mean = peak - hessian.solve(problem.design.transpose_times(by_row))
    variance = np.array(like.variance)
    variance[nodes] = hessian.field_variances(nodes)
    natural, converged = problem.from_solver(mean), bool(np.isfinite(mean).all())
    return replace(like, coefficients=natural, converged=converged, variance=variance)


def _fit(point: Point, *, converged: bool) -> Fit:
    problem, solution, likelihood = point.problem, point.solution, point.likelihood
    coefficients, variance = solution.coefficients, None
    if problem.penalty.fields.terms:
        # A skewed posterior's mean lies off its mode, by the next term of Laplace's expansion.
        skew = solution.hessian.solve(point.log_det_gradient)
        coefficients = coefficients + solution.remaining - skew
        variance = solution.hessian.field_variances()
    natural, common = problem.from_solver(coefficients), replace(likelihood, spread=1.0)
    fit = Fit(common, point.of_penalty, natural, point.edf, converged, variance)
    if problem.groups is None or not np.ndim(likelihood.spread):
        return fit
    spreads = pd.Series(likelihood.spread).groupby(problem.groups, observed=True).first()
    return replace(fit, spreads=spreads.to_dict())


def _rescaled(point: Point) -> Likelihood | None:
    """Re-estimate whichever of the likelihood's parameters REML does not choose.

    Return None if they have barely changed.
    """
    old = new = point.likelihood
    if point.problem.groups is not None and old.has_spread:
        new = _with_spreads(point, point.problem.groups)
    if not point.free:
        new = new.estimated(point.problem.y, point.solution.eta, point.edf.sum())
    moved = abs(np.log([new.scale / old.scale, new.shape / old.shape])).max()
    return new if moved > 2e-3 or new.spread is not old.spread else None


def _with_spreads(point: Point, groups: pd.Categorical) -> Likelihood:
    """Take one Newton step of the EM algorithm in the log of each group's spread.

    The logs are kept at a mean of 0 over the rows, as the scale says what is common. A step of
    under a fifth of a standard error is not taken.
    """
    old, codes, step = point.likelihood, groups.codes, 1e-3
    down, level, up = (
        np.bincount(codes, point.expected_misfit(replace(old, spread=old.spread * np.exp(change))))
        for change in (-step, 0, step)
    )
    rows = np.bincount(codes)
    logs = np.bincount(codes, np.log(old.spread) * np.ones(len(codes))) / np.maximum(rows, 1)
    gradient = (up - down) / (2 * step) + logs / _LOG_SPREAD_SD**2
    information = np.maximum((up - 2 * level + down) / step**2, 0) + 1 / _LOG_SPREAD_SD**2
    moves = np.clip(-gradient / information, -1, 1)
    moves -= np.average(moves, weights=rows)
    if (moves**2 * information).max() < 0.2**2:
        return old
    return replace(old, spread=np.exp(logs + moves)[codes])


def _bfgs_update(information: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the BFGS update of `information`, given a `move` and the gradient's `change`."""
    expected = information @ move
    if move @ change <= 0 or move @ expected <= 0:
        return information
    seen = np.outer(change, change) / (move @ change)
    return information - np.outer(expected, expected) / (move @ expected) + seen


def _newton_step(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return a Newton step of bounded length in the parameters whose gradient is not zero."""
    moving, step = gradient != 0, np.zeros(len(gradient))
    values, vectors = np.linalg.eigh(information[np.ix_(moving, moving)])
    lengths = gradient[moving] @ vectors / np.maximum(abs(values), 1e-6)
    step[moving] = -vectors @ np.clip(lengths, -_MAX_STEP, _MAX_STEP)
    return step


def _bounded_step(gradient: np.ndarray, information: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Minimise the quadratic model between the bounds in `room`.

    A field's range often lies at its limit, where a Newton step that is merely clipped fails.
    """
    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(abs(values), 1e-3))
    return optimize.lsq_linear((vectors * roots).T, -gradient @ vectors / roots, room, "bvls").x


def _lower(
    point: Point, step: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Point | None:
    """Search along `step`, then down the gradient, for a lower REML criterion; None on failure.

    At a bound, a Newton step can fail where steepest descent succeeds.
    """
    for direction in (step, -gradient / abs(gradient).max()):
        for shortening in (1, 3, 9, 27):
            trial = point.moved(np.clip(point.parameters + direction / shortening, low, high))
            if trial.value < point.value - 1e-4:
                return trial
    return None
