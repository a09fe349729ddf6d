"""The Laplace approximation to one stage's REML criterion, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from overlap.gam.distributions import Likelihood
from overlap.gam.hessian import Moments
from overlap.gam.penalty import Precision
from overlap.gam.solver import Problem, Solution, solve, start_near

# The penalty and the likelihood are smooth closed forms, and cheap to differentiate numerically.
_STEP = 1e-4
_TOLERANCE = 1e-7  # of the inner fit, per coefficient, if there are no fields


class _Partials(NamedTuple):
    """Partial derivatives with respect to some parameters, with the coefficients held fixed."""

    slopes: np.ndarray  # of the REML criterion
    # Of the penalised loss's gradient in the coefficients; shape (parameter, coefficient)
    prior_gradients: np.ndarray
    information: np.ndarray  # the prior's curvature, or the outer product of the hauls' scores


@dataclass(frozen=True)
class Point:
    """A stage fitted at one value of `parameters`, with the REML criterion there.

    `parameters` holds the penalty's parameters, then the logs of the likelihood parameters that are
    named in `free`.
    """

    problem: Problem
    likelihood: Likelihood
    free: tuple[str, ...]
    parameters: np.ndarray
    precision: Precision
    solution: Solution

    @classmethod
    def of(
        cls,
        problem: Problem,
        likelihood: Likelihood,
        free: tuple[str, ...],
        parameters: np.ndarray,
        near: Solution | None = None,
        tolerance: float | None = None,
        eta: np.ndarray | None = None,
    ) -> "Point":
        """Solve for the coefficients at `parameters`.

        Start from the linear predictor `eta` if given, else from `near`, else from a constant mean.
        """
        of_penalty, logs = np.split(parameters, [len(parameters) - len(free)])
        likelihood, precision = _with(likelihood, free, logs), problem.penalty.precision(of_penalty)
        start = near.coefficients if near else problem.flat(likelihood)
        if eta is not None:
            start = start_near(problem, likelihood, precision, eta)
        hessian = near.hessian if near else None
        if not problem.penalty.fields.terms:
            tolerance = tolerance or _TOLERANCE
        tolerance = tolerance and tolerance * problem.design.size
        solution = solve(problem, likelihood, precision, start, tolerance=tolerance, near=hessian)
        return cls(problem, likelihood, free, parameters, precision, solution)

    def moved(self, parameters: np.ndarray, likelihood: Likelihood | None = None) -> "Point":
        """Refit at other `parameters`, starting from this solution."""
        likelihood = likelihood or self.likelihood
        return Point.of(self.problem, likelihood, self.free, parameters, self.solution)

    @property
    def of_penalty(self) -> np.ndarray:
        return self.parameters[: len(self.parameters) - len(self.free)]

    @cached_property
    def value(self) -> float:
        """The negative restricted log likelihood plus negative log prior, up to a constant."""
        solution, b = self.solution, self.solution.coefficients
        if not solution.converged:
            return np.inf
        misfit = solution.objective
        if self.free:  # the loss leaves out what depends only on the likelihood's parameters
            log_density = self.likelihood.log_density(self.problem.y, solution.eta)
            misfit = b @ self.precision.times(b) / 2 - log_density.sum()
        log_ratio = solution.hessian.log_determinant - np.log(self.precision.weights).sum()
        # The log determinant is not stationary at the mode, so correct it for the step not taken.
        log_ratio += 2 * self.log_det_gradient @ solution.remaining
        prior = self.problem.penalty.negative_log_prior(self.of_penalty).sum()
        return misfit - solution.remaining_gain + log_ratio / 2 + prior

    @cached_property
    def moments(self) -> Moments:
        return self.solution.hessian.moments()

    @property
    def edf(self) -> np.ndarray:
        """Each coefficient's share of the effective degrees of freedom."""
        return 1 - self._traced(self.precision)

    def _traced(self, precision: Precision) -> np.ndarray:
        """Return the diagonal of the posterior covariance matrix times `precision`."""
        result = self.moments.variances * precision.diagonal
        for side in (precision.earlier, precision.later):
            result[side] += self.moments.lagged * precision.coupling
        return result

    @cached_property
    def log_det_gradient(self) -> np.ndarray:
        """The gradient of log(det(Hessian)) / 2 with respect to the coefficients."""
        third = self.likelihood.curvature(self.problem.y, self.solution.eta)[1]
        by_row = self.moments.of_rows * third / self.likelihood.dispersion / 2
        return self.problem.design.transpose_times(by_row)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact gradient of `value`, and its Hessian at fixed working weights.

        With fields that Hessian would need the full covariance matrix, so the average information
        matrix is returned instead.
        """
        of_penalty, of_likelihood = self._by_penalty(), self._by_likelihood()
        prior_gradients = np.vstack([of_penalty.prior_gradients, of_likelihood.prior_gradients])
        moves = -self.solution.hessian.solve(prior_gradients)
        gradient = np.r_[of_penalty.slopes, of_likelihood.slopes] + moves @ self.log_det_gradient
        if not self.problem.penalty.fields.terms:
            parts = np.exp(self.parameters)[:, None] * self.problem.penalty.eigenvalues
            shares, covariance = parts / self.precision.weights, self.solution.hessian.covariance
            traces = shares @ shares.T - parts @ covariance**2 @ parts.T
            return gradient, np.diag(of_penalty.slopes) + moves @ prior_gradients.T + traces / 2
        information = moves @ prior_gradients.T / 2
        first, rest = slice(len(self.of_penalty)), slice(len(self.of_penalty), None)
        whitened = self.precision.whitened(of_penalty.prior_gradients)
        information[first, first] += whitened @ whitened.T / 2 + of_penalty.information
        information[rest, rest] = of_likelihood.information
        return gradient, information

    def _by_penalty(self) -> _Partials:
        penalty, b, here = self.problem.penalty, self.solution.coefficients, self.of_penalty

        def parts(parameters: np.ndarray) -> np.ndarray:
            precision = penalty.precision(parameters)
            prior_gradient = precision.times(b)
            twice = b @ prior_gradient + (self._traced(precision) - np.log(precision.weights)).sum()
            return np.r_[twice / 2, prior_gradient]

        slopes = _differences(parts, here).reshape(len(here), 1 + len(b))
        down, level, up = (penalty.negative_log_prior(here + step) for step in (-_STEP, 0, _STEP))
        direct = slopes[:, 0] + (up - down) / (2 * _STEP)
        return _Partials(direct, slopes[:, 1:], np.diag((up - 2 * level + down) / _STEP**2))

    def expected_misfit(self, other: Likelihood) -> np.ndarray:
        """Return each row's negative log likelihood under `other`, averaged over the posterior."""
        y, eta = self.problem.y, self.solution.eta
        leverage = self.moments.of_rows * other.curvature(y, eta)[0] / other.dispersion
        return leverage / 2 - other.log_density(y, eta)

    def _by_likelihood(self) -> _Partials:
        y, eta, count = self.problem.y, self.solution.eta, len(self.free)
        here = self.parameters[len(self.of_penalty) :]

        def parts(logs: np.ndarray) -> np.ndarray:
            other = _with(self.likelihood, self.free, logs)
            return np.array([self.expected_misfit(other), other.loss(y, eta)[1] / other.dispersion])

        scores, by_row = _differences(parts, here).reshape(count, 2, len(y)).swapaxes(0, 1)
        gradients = self.problem.design.transpose_times(by_row)
        return _Partials(scores.sum(axis=1), gradients, scores @ scores.T)


def _differences(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """Return the central differences of `function` in each element of `at`, along a new axis 0."""
    steps = _STEP * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / (2 * _STEP) for step in steps])


def _with(likelihood: Likelihood, free: tuple[str, ...], logs: np.ndarray) -> Likelihood:
    """Return `likelihood` with the parameters named in `free` set to exp(`logs`)."""
    if not free:
        return likelihood
    return likelihood.changed(**dict(zip(free, np.exp(logs).tolist(), strict=True)))
