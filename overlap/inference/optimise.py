"""Maximise a log density, and find its curvature and profile likelihood limits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

_DROP = stats.chi2.ppf(0.95, 1) / 2  # the fall in log likelihood at a 95% limit
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]  # returns the value and its gradient


def maximise(
    density: LogDensity,
    start: np.ndarray,
    bounds: np.ndarray | None = None,
    *,
    scale: np.ndarray | float = 1.0,
    steps: int = 2000,
    tolerance: float = 1e-10,
) -> tuple[float, np.ndarray]:
    """Return the value and position of the local maximum reached from `start`.

    `scale` is the typical step in each parameter. L-BFGS-B can stop early after a step that
    overflows, so it is restarted until a run gains less than 1 in log density.
    """
    limits = None if bounds is None else (bounds.T / scale).T
    point, (best, slope) = start, density(start)
    while steps > 0 and np.isfinite(best):
        size = max(float(np.linalg.norm(slope * scale)), 1.0)  # so that the first step is short

        def loss(scaled: np.ndarray, base: float = best, size: float = size) -> tuple[float, Any]:
            value, gradient = density(scaled * scale)
            fall = (base - value) / size
            return (fall, -gradient * scale / size) if fall < 100 else (100.0, 0 * scaled)

        options = {"ftol": tolerance / size, "gtol": 1e-6 / size, "maxcor": 20, "maxiter": steps}
        result = optimize.minimize(
            loss, point / scale, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        gain, point = -result.fun * size, result.x * scale
        best += gain
        if gain < 1:
            break
        slope, steps = result.jac * size / scale, steps - result.nit
    return best, point


def curvature(density: LogDensity, point: np.ndarray, count: int | None = None) -> np.ndarray:
    """Return minus the Hessian in the first `count` parameters, by differencing the gradient."""
    steps = 1e-5 * np.eye(count or len(point), len(point))
    slopes = np.array([density(point - h)[1] - density(point + h)[1] for h in steps]) / 2e-5
    return (slopes[:, : len(steps)] + slopes[:, : len(steps)].T) / 2


def profile_limit(
    density: LogDensity,
    point: np.ndarray,
    best: float,
    covariance: np.ndarray,
    bounds: np.ndarray,
    i: int,
    side: int,
) -> float:
    """Return the lower (`side` -1) or upper (+1) 95% profile likelihood limit of parameter `i`.

    `point` is the maximum and `best` its log likelihood. The parameter steps outwards, with the
    others refitted, until the limit is bracketed. The limit is infinite if a bound comes first.
    """
    known, tolerance = {point[i]: (best, point)}, 1e-5
    scale = np.minimum(np.diag(np.linalg.inv(covariance)) ** -0.5, 1)

    def excess(value: float) -> float:
        if value not in known:
            near = known[min(known, key=lambda other: abs(other - value))][1]
            held = bounds.copy()
            held[i] = value
            along = near + covariance[i] / covariance[i, i] * (value - near[i])
            guesses = [np.clip(guess, *held.T) for guess in (along, near)]
            start = max(guesses, key=lambda guess: density(guess)[0])
            known[value] = maximise(density, start, held, scale=scale, tolerance=tolerance)
        return np.sqrt(max(best - known[value][0], 0)) - np.sqrt(_DROP)

    edge, inner, step = bounds[i, int(side > 0)], point[i], min(2.2 * covariance[i, i] ** 0.5, 1)
    while inner != edge:
        outer = float(np.clip(inner + side * step, *bounds[i]))
        if excess(outer) > 0:
            return optimize.brentq(excess, inner, outer, xtol=1e-3 * step)
        inner, step = outer, step * 1.6
    return side * np.inf
