"""The peak of a log density, its curvature there, and its profiles."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

_DROP = stats.chi2.ppf(0.95, 1) / 2
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the log, and its gradient


def maximise(
    density: LogDensity,
    start: np.ndarray,
    bounds: np.ndarray | None = None,
    *,
    scale: np.ndarray | float = 1.0,
    steps: int = 2000,
    tolerance: float = 1e-10,
) -> tuple[float, np.ndarray]:
    """The height and the place of the peak that is reached from a start, in steps of `scale`.

    L-BFGS-B can stop on a slope after a step into overflow, so it starts again until it stays put.
    """
    limits = None if bounds is None else (bounds.T / scale).T
    place, (height, slope) = start, density(start)
    while steps > 0 and np.isfinite(height):
        size = max(float(np.linalg.norm(slope * scale)), 1.0)  # so that the first step is short

        def loss(scaled: np.ndarray, top: float = height, size: float = size) -> tuple[float, Any]:
            value, gradient = density(scaled * scale)
            fall = (top - value) / size
            return (fall, -gradient * scale / size) if fall < 100 else (100.0, 0 * scaled)

        options = {"ftol": tolerance / size, "gtol": 1e-6 / size, "maxcor": 20, "maxiter": steps}
        found = optimize.minimize(
            loss, place / scale, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        gain, place = -found.fun * size, found.x * scale
        height += gain
        if gain < 1:
            break
        slope, steps = found.jac * size / scale, steps - found.nit
    return height, place


def curvature(density: LogDensity, point: np.ndarray, count: int | None = None) -> np.ndarray:
    """Minus the Hessian in the first `count` values, from differences of the gradient."""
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
    """Walk one parameter outwards, refitting the rest, until the likelihood has fallen enough."""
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
