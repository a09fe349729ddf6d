"""Maximum likelihood from many starts, with profile intervals."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from overlap.core.errors import InputError, listed, warn
from overlap.inference.autodiff import Array, jax, jnp, with_gradient
from overlap.inference.optimise import curvature, maximise, profile_limit
from overlap.response.latent import by_row
from overlap.response.model import Model

_ROOM = 20.0  # how far a parameter may go from its prior median, on the unbounded scale
_MOST_RANDOM, _MOST_WORK = 3000, 5_000_000
_SURELY_BOUNDED = 0.5  # up to this log-scale SD, sheared parameters get Wald limits


def integration_blocks(model: Model) -> tuple[int, ...]:
    """Return the number and size of the independent blocks of random effects.

    Raise an error if there are too many random effects for Laplace's approximation.
    """
    count = model.size - model.count
    terms = model.random_terms
    # The levels of a lone random effect share no sample, so each is a block of its own.
    blocks = terms[0].where.shape if len(terms) == 1 and terms[0].effect.grouping else (1, count)
    if count > _MOST_RANDOM or blocks[1] * model.diet.eaten.size > _MOST_WORK:
        raise InputError(
            f"{count:,} random effects on so many samples are too many for maximum likelihood. Use "
            "method = 'nuts'."
        )
    return blocks


class _Marginal:
    """The log likelihood of the parameters, with random effects integrated out (Laplace)."""

    def __init__(self, model: Model) -> None:
        self.model, self.random = model, np.zeros(model.size - model.count)
        self._blocks = integration_blocks(model)
        self.joint = with_gradient(lambda point, shear: model.joint(point, model.log_n, shear))
        self._laplace = with_gradient(self._integrated, one_kernel=False)

    def _integrated(self, free: Array, sampled: Array, shear: Array) -> Array:
        """Return Laplace's approximation, given the random effects' mode as it is `sampled`.

        A linear change of variables leaves it as it is, so a linear centring is undone first. Its
        third derivatives would take far longer to compile than all the rest.
        """
        model, held = self.model, jax.lax.stop_gradient(free)
        if model.centring.linear:
            sampled = model.centring(jnp.r_[held, sampled], model.log_n, shear)[0][model.count :]

        def joint(random: Array, free: Array) -> Array:
            point = jnp.r_[free, random.ravel()]
            if not model.centring.linear:
                return model.joint(point, model.log_n, shear)
            return model.pointwise(point, model.log_n, shear).sum() - (random**2).sum() / 2

        slope = jax.jit(jax.grad(joint))

        def precision(random: Array, free: Array) -> Array:
            return -jax.jacfwd(lambda move: slope(random + move, free))(jnp.zeros(self._blocks[1]))

        peak = sampled.reshape(self._blocks)
        # A Newton step from the mode does not move, but lets JAX differentiate through the mode.
        peak += by_row(jnp.linalg.inv(precision(peak, held)), slope(peak, free))
        root = jnp.linalg.cholesky(precision(peak, free))
        return joint(peak, free) - jnp.log(jnp.diagonal(root, 0, 1, 2)).sum()

    def without_random(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and gradient with random effects at their approximate mode.

        That mode is 0 in the sampler's coordinates.
        """
        value, gradient = self.joint(np.r_[free, np.zeros_like(self.random)], 1.0)
        return value, gradient[: len(free)]

    def __call__(self, free: np.ndarray, shear: float = 1.0) -> tuple[float, np.ndarray]:
        if not self.random.size:
            return self.joint(free, shear)

        def given_parameters(random: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.joint(np.r_[free, random], shear)
            return value, gradient[len(free) :]

        self.random = maximise(given_parameters, self.random, tolerance=1e-7)[1]
        return self._laplace(free, self.random, shear)


@dataclass(frozen=True)
class Maximum:
    """A maximum likelihood fit.

    All fields but `summary` are in the sampler's coordinates, which do not depend on the units of
    availability.
    """

    peak: np.ndarray  # the parameters, then any random effects
    log_likelihood: float
    covariance: np.ndarray  # of the parameters
    limits: np.ndarray  # 95% limits, shape (2, parameter); infinite where the data give no bound
    precision: np.ndarray  # the random effects' rows of the joint negative Hessian
    summary: np.ndarray  # the estimate, SD and limits of each parameter as it is reported

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw from the normal approximation, or within the profile limits if one is infinite."""

        def normal(covariance: np.ndarray) -> np.ndarray:
            root = np.linalg.cholesky(covariance)
            return random.standard_normal((count, len(covariance))) @ root.T

        estimate, sd = self.peak[: len(self.covariance)], np.sqrt(np.diag(self.covariance))
        steps, open_ended = normal(self.covariance), np.isinf(self.limits)
        below, above = np.where(open_ended, 3, abs(self.limits - estimate))
        profiled = np.clip(steps / sd / 1.96, -1, 1) * np.where(steps > 0, above, below)
        steps = np.where(open_ended.any(axis=0), profiled, steps)
        # Random effects are normal about their peak, which moves with the parameters.
        with_parameters, of_random = np.hsplit(self.precision, [len(estimate)])
        covariance = np.linalg.inv(of_random)
        moved = normal(covariance) - steps @ (covariance @ with_parameters).T
        return self.peak + np.hstack([steps, moved])


def _bounds(model: Model, middle: np.ndarray) -> np.ndarray:
    rooms = {"m": 4, "a": 5 * _ROOM}
    room = np.array([rooms.get(slot.name, _ROOM) for slot in model.parameters.slots])
    return np.column_stack([middle - room, middle + room])


def _best_start(marginal: _Marginal, middle: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the best optimum from random starts, holding random effects' SDs at `middle`."""
    model = marginal.model
    priors, starts = model.parameters.priors, model.settings.starts
    bounds = _bounds(model, middle)
    spreads = [term.sd for term in model.parameters.terms if term.sd is not None]
    bounds[spreads] = middle[spreads, None]
    points = priors.quantiles(random.uniform(0.05, 0.95, (starts, model.count)))
    peaks = [maximise(marginal.without_random, np.clip(p, *bounds.T), bounds) for p in points]
    best, point = max(peaks, key=lambda peak: peak[0])
    if best == -np.inf:
        raise InputError("The likelihood is zero from every start. Check the fixed parameters.")
    if starts > 1 and sum(value > best - 0.01 for value, _ in peaks) == 1:
        warn(
            "imprecise-fit",
            f"Only one of {starts} starts reached the highest likelihood. Raise starts to be sure "
            "of it.",
        )
    return point


def maximum_likelihood(model: Model, random: np.random.Generator) -> Maximum:
    """Maximise the likelihood and find profile intervals.

    The search uses the sampler's coordinates, in which a and m are nearly uncorrelated. The
    reported intervals are profiled without the shear (see `Parameters`).
    """
    parameters, marginal = model.parameters, _Marginal(model)
    middle = parameters.priors.quantiles(np.full(model.count, 0.5))

    def unsheared(point: np.ndarray) -> np.ndarray:
        return np.where(parameters.priors.bounded, point, parameters.slot_logs(point))

    point = _best_start(marginal, middle, random)
    bounds = _bounds(model, middle)
    best, point = maximise(marginal, point, bounds, tolerance=1e-8)
    gradient = marginal(point)[1]  # this also leaves the random effects at their peak
    peak = np.r_[point, marginal.random]
    precision = curvature(lambda at: marginal.joint(at, 1.0), peak)[model.count :]
    values, vectors = np.linalg.eigh(curvature(marginal, point))
    covariance = vectors / np.maximum(values, 1e-2) @ vectors.T
    slope = np.where((point > bounds[:, 0]) & (point < bounds[:, 1]), gradient, 0)
    if slope @ covariance @ slope > 0.1:
        warn(
            "fit-not-converged",
            "The search stopped short of a maximum. Do not use this fit; try method = 'nuts'.",
        )
    steps = 1e-6 * np.eye(model.count)
    jacobian = (unsheared(point + steps) - unsheared(point - steps)) / 2e-6
    mle, mle_cov = unsheared(point), jacobian.T @ covariance @ jacobian
    low, high = _bounds(model, unsheared(middle)).T
    mle_bounds = np.column_stack([np.minimum(low, mle), np.maximum(high, mle)])
    limit = partial(profile_limit, partial(marginal, shear=0.0), mle, best, mle_cov)
    mle_limits = np.array(
        [[limit(mle_bounds, i, side) for i in range(model.count)] for side in (-1, 1)]
    )
    limits, sd = mle_limits.copy(), np.sqrt(np.diag(covariance))
    for i in np.flatnonzero(parameters.sheared).tolist():
        limit = partial(profile_limit, marginal, point, best, covariance, bounds, i)
        wald = point[i] + 1.96 * np.array([-1, 1]) * sd[i]
        limits[:, i] = [limit(-1), limit(1)] if sd[i] > _SURELY_BOUNDED else wald
    summary = _summary(model, mle, np.sqrt(np.diag(mle_cov)), mle_limits)
    return Maximum(peak, best, covariance, limits, precision, summary)


def _summary(model: Model, estimate: np.ndarray, sd: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Convert estimates, SDs and limits from the unbounded, unsheared scale to reported values."""
    parameters, open_ended = model.parameters, np.isinf(limits).any(axis=0)
    if open_ended.any():
        names = listed(map(parameters.label, np.flatnonzero(open_ended)), 20)
        warn(
            "uninformed-parameter",
            f"The data do not bound {names} on both sides, so intervals for predictions are rough. "
            "Fix or share parameters, or use method = 'nuts'.",
            prey=parameters.prey_of(np.flatnonzero(open_ended)),
        )

    def reported(free: np.ndarray) -> np.ndarray:
        return parameters.reported(parameters.priors.log_values(free))

    slope = (reported(estimate + 1e-6) - reported(estimate - 1e-6)) / 2e-6
    sd = np.where(open_ended, np.nan, slope * sd)
    return np.array([reported(estimate), sd, *reported(limits)])
