"""Smoothing parameters by REML: Newton's method on the Laplace approximation."""

from dataclasses import dataclass

import numpy as np

from overlap.gam.basis import Penalty
from overlap.gam.families import Likelihood
from overlap.gam.solver import Problem, Solution, solve

# Limits on log precision. The ridge's floor holds a smooth's prior SD to 2 on the link scale,
# so that one huge catch beside unsampled water cannot send it off to absurd values.
_RIDGE_FLOOR, _FLOOR, _CEILING = np.log(0.25), -8.0, 14.0
_STEPS = 100
_FLAT = 0.02  # change in log likelihood per unit of log precision


@dataclass(frozen=True)
class Fit:
    """A stage at its chosen smoothness."""

    likelihood: Likelihood
    log_lambda: np.ndarray
    coefficients: np.ndarray  # in the basis's own columns
    edf: np.ndarray  # sums over a term's columns to its effective degrees of freedom
    converged: bool


def lowest_log_lambda(penalty: Penalty) -> np.ndarray:
    return np.where(penalty.is_ridge, _RIDGE_FLOOR, _FLOOR)


def criterion(solution: Solution, precision: np.ndarray) -> float:
    """Minus the restricted log likelihood, up to a constant."""
    half_log_ratio = np.log(np.diag(solution.cholesky)).sum() - np.log(precision).sum() / 2
    return solution.objective + half_log_ratio if solution.converged else np.inf


def derivatives(
    problem: Problem,
    likelihood: Likelihood,
    log_lambda: np.ndarray,
    solution: Solution,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The criterion's exact gradient, and its Hessian at fixed weights."""
    penalty, b = problem.penalty, solution.coefficients
    parts = np.exp(log_lambda)[:, None] * penalty.spectra
    shares = parts / penalty.precision(log_lambda)
    gradient = (parts @ (b**2 + np.diag(covariance)) - shares.sum(axis=1)) / 2
    moves = -(parts * b) @ covariance
    hessian = np.diag(gradient) + moves @ (parts * b).T
    hessian += (shares @ shares.T - parts @ covariance**2 @ parts.T) / 2
    third = likelihood.curvature(problem.y, solution.eta)[1] / likelihood.scale
    if third.any():  # the weights move with the coefficients
        leverage = problem.design.variances(penalty.rotation @ covariance @ penalty.rotation.T)
        gradient += (
            moves @ (problem.design.transpose_times(leverage * third) @ penalty.rotation) / 2
        )
    return gradient, hessian


def choose_smoothness(
    problem: Problem, likelihood: Likelihood, start: np.ndarray | None = None
) -> Fit:
    """Fit a stage with its smoothness, scale and shape. `start` is a guess at log lambda."""
    penalty, y = problem.penalty, problem.y
    floor = lowest_log_lambda(penalty)
    log_lambda = np.full(len(floor), -1.0) if start is None else start
    b = np.zeros(problem.design.shape[1])
    b[0] = likelihood.link(np.array((y.sum() + 0.01) / (np.exp(problem.offset).sum() + 0.02)))

    def at(log_lambda: np.ndarray, start: np.ndarray) -> tuple[Solution, float]:
        precision = penalty.precision(log_lambda)
        solution = solve(problem, likelihood, precision, start, tolerance=1e-9)
        return solution, criterion(solution, precision)

    solution, value = at(log_lambda, b)
    converged = False
    for _ in range(_STEPS):
        covariance = solution.covariance()
        edf = 1 - np.diag(covariance) * penalty.precision(log_lambda)
        if not solution.converged:
            break
        update = likelihood.estimated(y, solution.eta, edf.sum())
        moved = abs(
            np.log([update.scale / likelihood.scale, update.shape / likelihood.shape])
        ).max()
        if moved > 2e-3:
            likelihood = update
            solution, value = at(log_lambda, solution.coefficients)
            covariance = solution.covariance()
        gradient, hessian = derivatives(problem, likelihood, log_lambda, solution, covariance)
        free = np.where(gradient > 0, log_lambda > floor, log_lambda < _CEILING)
        free &= abs(gradient) > _FLAT / 10
        improved = False
        if (abs(gradient[free]) > _FLAT).any():
            values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            step = np.zeros(len(free))
            step[free] = -vectors @ np.clip(
                gradient[free] @ vectors / np.maximum(abs(values), 1e-6), -3, 3
            )
            # Against a limit a Newton step can fail where steepest descent does not.
            descent = -gradient * free / abs(gradient[free]).max()
            for move in [step / 3**i for i in range(4)] + [descent / 3**i for i in range(4)]:
                proposal = np.clip(log_lambda + move, floor, _CEILING)
                trial, score = at(proposal, solution.coefficients)
                if improved := score < value - 1e-4:
                    log_lambda, solution, value = proposal, trial, score
                    break
        if converged := not improved and moved <= 2e-3:
            break
    return Fit(
        likelihood, log_lambda, penalty.rotation @ solution.coefficients, edf, bool(converged)
    )
