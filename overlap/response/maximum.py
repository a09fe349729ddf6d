"""Maximum likelihood from many starts, with profile intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from overlap.errors import InputError, listed, warn
from overlap.response.model import Model
from overlap.seeds import generator

_DROP = stats.chi2.ppf(0.95, 1) / 2
_ROOM = 20.0  # how far a parameter may go from its prior's middle, on the unbounded scale


@dataclass(frozen=True)
class Maximum:
    """On the unbounded scale of `model`, whose numbers are the parameters' own."""

    model: Model
    estimate: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    limits: np.ndarray  # over (2, parameter); infinite where the data set none

    def draws(self, normal: np.ndarray) -> np.ndarray:
        """The normal approximation. A parameter that is open on one side follows its profile."""
        steps = normal @ np.linalg.cholesky(self.covariance).T
        z = steps / np.sqrt(np.diag(self.covariance))
        open_ended = np.isinf(self.limits)
        below, above = np.where(open_ended, 3, abs(self.limits - self.estimate))
        profiled = np.clip(z / 1.96, -1, 1) * np.where(z > 0, above, below)
        return self.estimate + np.where(open_ended.any(axis=0), profiled, steps)


def _climb(model: Model, start: np.ndarray, bounds: np.ndarray) -> tuple[float, np.ndarray]:
    return model.climb(np.clip(start, *bounds.T), prior=False, bounds=bounds)


def _bounds(model: Model, middle: np.ndarray) -> np.ndarray:
    room = np.array(
        [{"m": 4, "a": 5 * _ROOM}.get(slot.name, _ROOM) for slot in model.parameters.slots]
    )
    return np.column_stack([middle - room, middle + room])


def maximise(model: Model, starts: int, seed: int) -> Maximum:
    """Search where a and m are uncorrelated, then profile the parameters as they are reported."""
    priors, plain = model.parameters.priors, Model(model.settings, model.diet, shear=False)
    middle = priors.quantiles(np.full(model.count, 0.5))
    chances = generator(seed, "starts").uniform(0.05, 0.95, (starts, model.count))
    peaks = [_climb(model, start, _bounds(model, middle)) for start in priors.quantiles(chances)]
    best, point = max(peaks, key=lambda peak: peak[0])
    if best < -1e99:
        raise InputError("The likelihood is zero from every start. Check the fixed parameters.")
    if starts > 1 and sum(value > best - 0.01 for value, _ in peaks) == 1:
        warn(
            f"Only one of {starts} starts reached the highest likelihood. Raise starts to be sure "
            "of it."
        )

    def unsheared(point: np.ndarray) -> np.ndarray:
        return np.where(
            priors.bounded, point, model.parameters.of_slots(model.parameters.logs(point)[0])
        )

    bounds = _bounds(plain, unsheared(middle))
    bounds = np.column_stack(
        [np.minimum(bounds[:, 0], unsheared(point)), np.maximum(bounds[:, 1], unsheared(point))]
    )
    best, point = _climb(plain, unsheared(point), bounds)
    values, vectors = np.linalg.eigh(plain.curvature(point, prior=False))
    covariance = vectors / np.maximum(values, 1e-2) @ vectors.T
    limits = np.array(
        [
            [_limit(plain, point, best, covariance, bounds, i, side) for i in range(model.count)]
            for side in (-1, 1)
        ]
    )
    open_ended = [model.parameters.label(i) for i in np.flatnonzero(np.isinf(limits).any(axis=0))]
    if open_ended:
        warn(
            f"The data do not bound {listed(open_ended, 20)} on both sides, so intervals for "
            "predictions are rough. Fix or share parameters, or use method = 'nuts'."
        )
    return Maximum(plain, point, best, covariance, limits)


def _limit(
    model: Model,
    point: np.ndarray,
    best: float,
    covariance: np.ndarray,
    bounds: np.ndarray,
    i: int,
    side: int,
) -> float:
    """Walk one parameter outwards, refitting the rest, until the likelihood has fallen enough."""
    known = {point[i]: point}

    def excess(value: float) -> float:
        near = known[min(known, key=lambda other: abs(other - value))]
        held = bounds.copy()
        held[i] = value
        guesses = (
            near + covariance[i] / covariance[i, i] * (value - near[i]),
            np.where(held[:, 0] == value, value, near),
        )
        with np.errstate(all="ignore"):
            start = max(
                guesses,
                key=lambda g: np.nan_to_num(
                    model.density(np.clip(g, *held.T), prior=False)[0], nan=-np.inf
                ),
            )
        height, known[value] = _climb(model, start, held)
        return np.sqrt(max(best - height, 0)) - np.sqrt(_DROP)

    edge, inner, step = bounds[i, int(side > 0)], point[i], min(np.sqrt(covariance[i, i]), 1)
    while inner != edge:
        outer = float(np.clip(inner + side * step, *bounds[i]))
        if excess(outer) > 0:
            return (
                optimize.brentq(excess, inner, outer, xtol=1e-3 * step)
                if excess(inner) < 0
                else inner
            )
        inner, step = outer, step * 1.6
    return side * np.inf
