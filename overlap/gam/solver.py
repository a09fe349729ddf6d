"""Maximise the penalised likelihood at fixed smoothing parameters.

`solve` makes one fit by Newton's method, and `refit` makes many at once by L-BFGS. Every loss is
convex, so step halving guarantees convergence.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from overlap.gam.blocks import Block, row_products
from overlap.gam.design import Design
from overlap.gam.distributions import Likelihood
from overlap.gam.hessian import Hessian
from overlap.gam.penalty import Penalty, Precision

# A fit has converged when its squared distance to the optimum, in standard errors, is below this.
TOLERANCE = 1e-6
# Fields have thousands of coefficients, and each may be off by half a percent of its SE.
_TOLERANCE_PER_COEFFICIENT = 2e-5
_LEAST_TOLERANCE_IN_SINGLE = 0.01  # rounding hides a smaller gain
_NEWTON_STEPS = 200
_LBFGS_STEPS = 80
_STEPS_WORTH_A_FACTORISATION = 20
_MEMORY = 6  # past steps that L-BFGS keeps


@dataclass(frozen=True)
class Problem:
    """One stage's design matrix, response and offset.

    Each of any `groups` of rows has a spread of its own. The solver's coefficients are rotated, and
    are departures from their `prior_mean`, whose effect `offset` includes.
    """

    design: Design
    y: np.ndarray
    offset: np.ndarray
    groups: pd.Categorical | None = None
    prior_mean: np.ndarray | float = 0.0

    def centred_on(self, prior_mean: np.ndarray) -> "Problem":
        offset = self.offset + self.design.times(prior_mean - self.prior_mean)
        return replace(self, offset=offset, prior_mean=prior_mean)

    def to_solver(self, coefficients: np.ndarray) -> np.ndarray:
        return self.penalty.rotated(coefficients) - self.prior_mean

    def from_solver(self, b: np.ndarray) -> np.ndarray:
        return self.penalty.unrotated(b + self.prior_mean)

    @property
    def penalty(self) -> Penalty:
        return self.design.penalty

    @property
    def tolerance(self) -> float:
        fields = self.penalty.fields.terms
        return _TOLERANCE_PER_COEFFICIENT * self.design.size if fields else TOLERANCE

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        return self.design.times(coefficients) + self.offset

    @np.errstate(all="ignore")
    def has_finite_loss(self, likelihood: Likelihood, coefficients: np.ndarray) -> bool:
        """Return whether a search can start here. A square-root link may give a catch no chance."""
        return bool(np.isfinite(likelihood.loss(self.y, self.eta(coefficients))[0]).all())

    def subset(self, kept: np.ndarray) -> "Problem":
        rows = self.design.subset(kept), self.y[kept], self.offset[kept]
        return Problem(*rows, None if self.groups is None else self.groups[kept], self.prior_mean)

    def flat(self, likelihood: Likelihood) -> np.ndarray:
        """Return intercept-only coefficients that predict roughly the mean response."""
        b = np.zeros(self.design.size)
        b[0] = likelihood.link(np.array((self.y.sum() + 0.01) / (np.exp(self.offset).sum() + 0.02)))
        return b


@dataclass(frozen=True)
class Solution:
    """The result of `solve`: the coefficients, and the factorised Hessian there."""

    coefficients: np.ndarray
    eta: np.ndarray
    objective: float
    hessian: Hessian
    converged: bool
    remaining: np.ndarray  # the Newton step that was too small to take
    remaining_gain: float = 0.0  # by how much it would lower the objective

    def gaussian(
        self,
        problem: Problem,
        likelihood: Likelihood,
        precision: Precision,
        normal: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        """Draw coefficients from the normal approximation to the posterior.

        `normal` holds a standard normal for each coefficient, and `noise` one for each row of data.
        """
        curvature = likelihood.curvature(problem.y, self.eta)[0] / likelihood.dispersion
        of_data = problem.design.transpose_times(np.sqrt(curvature) * noise)
        return self.coefficients + self.hessian.solve(precision.prior_gradient(normal) + of_data)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def solve(
    problem: Problem,
    likelihood: Likelihood,
    precision: Precision,
    start: np.ndarray,
    *,
    weights: np.ndarray | float = 1.0,
    prior_gradient: np.ndarray | float = 0.0,
    tolerance: float | None = None,
    near: Hessian | None = None,
) -> Solution:
    """Minimise sum(weights * loss / dispersion) + b' precision b / 2 - prior_gradient' b.

    `near` is the Hessian of a similar problem, which saves most of the factorisations.
    """
    design, counts = problem.design, np.broadcast_to(weights, problem.y.shape)
    weights, used = counts / likelihood.dispersion, counts > 0
    tolerance = tolerance or problem.tolerance

    def closer(b: np.ndarray, hessian: Hessian | None) -> np.ndarray:
        """Take L-BFGS steps first, since with fields a factorisation costs as much as many."""
        if hessian is None or not design.penalty.fields.terms:
            return b
        prior_gradients = np.broadcast_to(prior_gradient, (1, len(b)))
        arguments = (problem, likelihood, precision, b, hessian, counts[None], prior_gradients)
        return _lbfgs(*arguments, tolerance / 4, _STEPS_WORTH_A_FACTORISATION)[0][0]

    def evaluate(b: np.ndarray, eta: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = likelihood.loss(problem.y, eta)
        value = weights[used] @ loss[used] + b @ (precision.times(b) / 2 - prior_gradient)
        return value, np.where(used, weights * slope, 0)

    b, hessian = start, near
    for _ in range(_NEWTON_STEPS):
        b = closer(b, hessian)
        eta = problem.eta(b)
        value, slope = evaluate(b, eta)
        curvature = np.where(used, weights * likelihood.curvature(problem.y, eta)[0], 0)
        gradient = design.transpose_times(slope) + precision.times(b) - prior_gradient
        try:
            hessian = Hessian.of(design, curvature, precision)
        except linalg.LinAlgError:
            break
        step = -hessian.solve(gradient)
        decrement = -gradient @ step
        if decrement < max(tolerance, 1e-14 * abs(value)):
            return Solution(b, eta, value, hessian, True, step, decrement / 2)
        change = design.times(step)
        for length in 0.5 ** np.arange(50):
            trial = evaluate(b + length * step, eta + length * change)[0]
            if trial <= value - 1e-4 * length * decrement:
                break
        else:
            break
        b = b + length * step
    hessian = hessian or Hessian.of(design, 0 * problem.y, precision)
    return Solution(b, eta, value, hessian, False, 0 * b)


def start_near(
    problem: Problem, likelihood: Likelihood, precision: Precision, eta: np.ndarray
) -> np.ndarray:
    """Return starting coefficients: one Newton step from another model's linear predictor `eta`."""
    slope, curvature = likelihood.loss(problem.y, eta)[1], likelihood.curvature(problem.y, eta)[0]
    hessian = Hessian.of(problem.design, curvature / likelihood.dispersion, precision)
    working = (curvature * (eta - problem.offset) - slope) / likelihood.dispersion
    b = hessian.solve(problem.design.transpose_times(working))
    return b if problem.has_finite_loss(likelihood, b) else problem.flat(likelihood)


def mode(
    problem: Problem,
    likelihood: Likelihood,
    precision: Precision,
    start: np.ndarray,
    tolerance: float,
    hessian: Hessian | None = None,
) -> np.ndarray:
    """Return the same coefficients as `solve`, or NaN. `hessian` saves a factorisation."""
    if hessian is None:
        curvature = likelihood.curvature(problem.y, problem.eta(start))[0] / likelihood.dispersion
        hessian = Hessian.of(problem.design, curvature, precision)
    weights, prior_gradients = np.ones((1, len(problem.y))), np.zeros((1, len(start)))
    arguments = problem, likelihood, precision, start, hessian, weights, prior_gradients, tolerance
    (b,), slow = _lbfgs(*arguments, 2 * _STEPS_WORTH_A_FACTORISATION)
    if len(slow):
        solution = solve(problem, likelihood, precision, b, tolerance=tolerance)
        return solution.coefficients if solution.converged else b * np.nan
    return b


def refit(
    problem: Problem,
    likelihood: Likelihood,
    precision: Precision,
    fit: np.ndarray,
    hessian: Hessian,
    weights: np.ndarray,
    prior_gradients: np.ndarray,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """Refit for each row of `weights` and `prior_gradients`. A fit that fails gives a row of NaN.

    All start from `fit`, the coefficients for the full data, and take L-BFGS steps together. The
    few that are slow to converge finish by Newton's method.
    """
    result, slow = _lbfgs(
        problem, likelihood, precision, fit, hessian, weights, prior_gradients, tolerance
    )
    for row in slow:
        solution = solve(
            problem,
            likelihood,
            precision,
            result[row],
            weights=weights[row],
            prior_gradient=prior_gradients[row],
            tolerance=tolerance,
        )
        result[row] = solution.coefficients if solution.converged else np.nan
    return result


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _lbfgs(
    problem: Problem,
    likelihood: Likelihood,
    precision: Precision,
    start: np.ndarray,
    hessian: Hessian,
    weights: np.ndarray,
    prior_gradients: np.ndarray,
    tolerance: float,
    steps: int = _LBFGS_STEPS,
) -> tuple[np.ndarray, np.ndarray]:
    """Run L-BFGS on many problems at once, with `hessian` as the initial Hessian of each.

    A step costs a few matrix products and no factorisation. Returns the coefficients, with shape
    (problem, coefficient), and the indices of the problems that have not converged.
    """
    design, dtype = problem.design, hessian.dtype
    if dtype is np.float32:
        design, tolerance = design.single, max(tolerance, _LEAST_TOLERANCE_IN_SINGLE)
    y, offset = problem.y.astype(dtype), problem.offset.astype(dtype)
    prior_gradients = prior_gradients.astype(dtype, copy=False)
    if np.ndim(likelihood.spread):
        likelihood = replace(likelihood, spread=likelihood.spread.astype(dtype))
    precision = replace(precision, weights=precision.weights.astype(dtype))

    def evaluate(b: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, etas = np.zeros(len(b)), design.block_times(b)

        def slopes(block: Block) -> np.ndarray:
            of_block = likelihood.of_rows(block.rows)
            loss, slope = of_block.loss(y[block.rows], next(etas)[1] + offset[block.rows])
            counts = np.divide(weights[:, block.rows][which], of_block.dispersion, dtype=dtype)
            value[:] += row_products(counts, loss)
            return slope * counts

        gradient = design.gather(slopes, b)
        prior_gradient, penalised = prior_gradients[which], precision.times(b)
        penalty = (b * (penalised / 2 - prior_gradient)).sum(axis=1, dtype=float)
        return value + penalty, gradient + penalised - prior_gradient

    active, rounded = np.arange(len(weights)), start.astype(dtype)
    b = np.tile(rounded, (len(active), 1))
    result = b.copy()
    value, gradient = evaluate(b, active)
    newton = hessian.solve(gradient)
    history: list[tuple[np.ndarray, ...]] = []
    length = np.ones((len(b), 1), dtype)
    for _ in range(steps):
        step = -_inverse_hessian_times(gradient, newton, history)
        decrement = -_dots(gradient, step)[:, 0]
        going = ~(np.maximum(decrement, _dots(gradient, newton)[:, 0]) < tolerance)
        if not going.all():
            result[active] = b
            active, b, value, gradient, newton, step, decrement, length = (
                a[going] for a in (active, b, value, gradient, newton, step, decrement, length)
            )
            history = [tuple(array[going] for array in entry) for entry in history]
        if not len(active):
            break
        step *= length
        trial, slope = evaluate(b + step, active)
        failed = ~(trial <= value - 1e-4 * length[:, 0] * decrement)
        # A row whose step failed stays put, and tries a shorter one next time round.
        step[failed], trial[failed], slope[failed] = 0, value[failed], gradient[failed]
        change, solved = slope - gradient, hessian.solve(slope)
        curvature = _dots(step, change)
        entry = (step, change, solved - newton, np.where(curvature > 0, 1 / curvature, 0))
        history = [*history[-_MEMORY + 1 :], entry]
        b, value, gradient, newton = b + step, trial, slope, solved
        length = np.where(failed[:, None], length / 3, 1)
    result[active] = b
    return result + (start - rounded), active


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return row_products(a, b)[:, None]


def _inverse_hessian_times(
    gradient: np.ndarray, newton: np.ndarray, history: list[tuple[np.ndarray, ...]]
) -> np.ndarray:
    """Apply the two-loop recursion of L-BFGS to every row of `gradient`.

    `newton` is the initial inverse Hessian times `gradient`. `history` holds the same product for
    each change in the gradient, so no further solves are needed.
    """
    rest, result, amounts = gradient.copy(), newton.copy(), []
    for step, change, solved, inverse in reversed(history):
        amounts.append(inverse * _dots(step, rest))
        rest -= amounts[-1] * change
        result -= amounts[-1] * solved
    for (step, change, _, inverse), amount in zip(history, reversed(amounts), strict=True):
        result += (amount - inverse * _dots(change, result)) * step
    return result
