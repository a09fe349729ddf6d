"""Penalised likelihood at fixed smoothness: one fit by Newton's method, or many refits at once.

Coefficients here are in the penalty's rotated basis, where the penalty is a diagonal precision.
Every loss is convex, so steps that are halved until they descend always converge.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from overlap.gam.basis import Penalty
from overlap.gam.blocks import Blocks
from overlap.gam.families import Likelihood

# A fit has converged when its squared distance to the optimum, in standard errors, is below this.
TOLERANCE = 1e-6
_NEWTON_STEPS = 200
_SHARED_STEPS = 80
_MEMORY = 12


@dataclass(frozen=True)
class Problem:
    """One stage's data."""

    design: Blocks
    y: np.ndarray
    offset: np.ndarray
    penalty: Penalty

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        return self.design.times(self.penalty.rotation @ coefficients) + self.offset

    def hessian(self, curvature: np.ndarray, precision: np.ndarray) -> np.ndarray:
        rotation = self.penalty.rotation
        hessian = rotation.T @ self.design.gram(curvature) @ rotation
        hessian[np.diag_indices_from(hessian)] += precision
        return hessian


@dataclass(frozen=True)
class Solution:
    coefficients: np.ndarray
    eta: np.ndarray
    objective: float
    cholesky: np.ndarray  # lower factor of the penalised Hessian
    converged: bool

    def covariance(self) -> np.ndarray:
        lower = np.tril(linalg.lapack.dpotri(self.cholesky, lower=True)[0])
        return lower + np.tril(lower, -1).T


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def solve(
    problem: Problem,
    likelihood: Likelihood,
    precision: np.ndarray,
    start: np.ndarray,
    *,
    weights: np.ndarray | float = 1.0,
    pull: np.ndarray | float = 0.0,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Minimise sum(weights * loss) / scale + b' diag(precision) b / 2 - pull' b."""
    weights = np.broadcast_to(weights / likelihood.scale, problem.y.shape)
    used = weights > 0

    def evaluate(b: np.ndarray, eta: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = likelihood.loss(problem.y, eta)
        value = weights[used] @ loss[used] + b @ (precision * b / 2 - pull)
        return value, np.where(used, weights * slope, 0)

    b, eta = start, problem.eta(start)
    value, slope = evaluate(b, eta)
    cholesky = np.diag(np.sqrt(precision))
    for _ in range(_NEWTON_STEPS):
        curvature = np.where(used, weights * likelihood.curvature(problem.y, eta)[0], 0)
        gradient = problem.design.transpose_times(slope) @ problem.penalty.rotation
        gradient += precision * b - pull
        try:
            cholesky = linalg.cholesky(problem.hessian(curvature, precision), lower=True)
            step = -linalg.cho_solve((cholesky, True), gradient)
        except (linalg.LinAlgError, ValueError):
            break
        decrement = -gradient @ step
        if decrement < max(tolerance, 1e-14 * abs(value)):
            return Solution(b, eta, value, cholesky, True)
        change = problem.eta(step) - problem.offset
        for length in 0.5 ** np.arange(50):
            trial, slope = evaluate(b + length * step, eta + length * change)
            if trial <= value - 1e-4 * length * decrement:
                break
        else:
            break
        b, eta, value = b + length * step, eta + length * change, trial
    return Solution(b, eta, value, cholesky, False)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def refit(
    problem: Problem,
    likelihood: Likelihood,
    precision: np.ndarray,
    fit: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    pulls: np.ndarray,
) -> np.ndarray:
    """Solve for each column of `weights` and `pulls`; a column that fails comes back as NaN.

    All columns start from the fit to all data and take L-BFGS steps together, with that fit's
    `covariance` as their first inverse Hessian: a step costs two matrix products and no
    factorisation. The few that are slow to converge finish by Newton's method.
    """
    rotation = problem.penalty.rotation
    blocks = [
        (block, problem.y[block.rows], problem.offset[block.rows], weights[block.rows].T.copy())
        for block in problem.design
    ]

    def evaluate(b: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        natural = b @ rotation.T
        value, gradient = np.zeros(len(b)), np.zeros_like(b)
        for block, y, offset, counts in blocks:
            loss, slope = likelihood.loss(y, natural[:, block.columns] @ block.values.T + offset)
            counts = counts[which].astype(float)
            value += np.einsum("ij,ij->i", counts, loss)
            slope *= counts
            gradient[:, block.columns] += slope @ block.values
        pull = pulls.T[which]
        value = value / likelihood.scale + _dots(b, precision * b / 2 - pull)[:, 0]
        return value, gradient @ rotation / likelihood.scale + precision * b - pull

    active = np.arange(weights.shape[1])
    b = np.tile(fit, (len(active), 1))
    result = b.copy()
    value, gradient = evaluate(b, active)
    history: list[tuple[np.ndarray, ...]] = []
    length = np.ones((len(b), 1))
    for _ in range(_SHARED_STEPS):
        step = -_inverse_hessian_times(gradient, covariance, history)
        decrement = -_dots(gradient, step)[:, 0]
        going = ~(np.maximum(decrement, _dots(gradient, gradient @ covariance)[:, 0]) < TOLERANCE)
        if not going.all():
            result[active] = b
            active, b, value, gradient, step, decrement, length = (
                array[going] for array in (active, b, value, gradient, step, decrement, length)
            )
            history = [tuple(array[going] for array in entry) for entry in history]
        if not len(active):
            break
        step *= length
        trial, slope = evaluate(b + step, active)
        better = (trial <= value - 1e-4 * length[:, 0] * decrement)[:, None]
        # A column whose step failed stays put, and tries a shorter one next time round.
        change = np.where(better, slope - gradient, 0)
        bend = _dots(step, change)
        history = [*history[-_MEMORY + 1 :], (step, change, np.where(bend > 0, 1 / bend, 0))]
        b, gradient = np.where(better, b + step, b), gradient + change
        value, length = np.where(better[:, 0], trial, value), np.where(better, 1, length / 3)
    for column, start in zip(active, b, strict=True):
        solution = solve(
            problem, likelihood, precision, start, weights=weights[:, column], pull=pulls[:, column]
        )
        result[column] = solution.coefficients if solution.converged else np.nan
    return result.T


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _inverse_hessian_times(
    gradient: np.ndarray, covariance: np.ndarray, history: list[tuple[np.ndarray, ...]]
) -> np.ndarray:
    """The two-loop recursion of L-BFGS, for every row at once."""
    result, amounts = gradient.copy(), []
    for step, change, inverse in reversed(history):
        amounts.append(inverse * _dots(step, result))
        result -= amounts[-1] * change
    result = result @ covariance
    for (step, change, inverse), amount in zip(history, reversed(amounts), strict=True):
        result += (amount - inverse * _dots(change, result)) * step
    return result
