"""A differentiable Tweedie (compound Poisson-gamma) log density, for powers between 1 and 2."""

import numpy as np
from scipy.special import gammaln

from overlap.inference.autodiff import Array, elementwise, jnp, log_gamma

_ITEMS = np.arange(1.0, 25)
_FEW, _MANY = 6, 9  # between these modal numbers of items, the sum blends into an integral


def log_density(
    y: np.ndarray, log_mean: Array, log_dispersion: Array, power: Array, level_sd: Array | None
) -> Array:
    """Return each sample's log density, for amounts `y` of shape (sample, prey).

    If `level_sd` is given, a sample's means share a lognormal factor with that log-scale SD, which
    is integrated out.
    """
    eaten = np.nonzero(y)
    log_factor = jnp.where(y > 0, (1 - power) * log_mean, 0)
    y_term = (y * jnp.exp(log_factor - log_dispersion)).sum(axis=-1) / (power - 1)
    mu_term = jnp.exp((2 - power) * log_mean - log_dispersion).sum(axis=-1) / (2 - power)
    series = _log_series(y[eaten], jnp.broadcast_to(log_dispersion, y.shape)[eaten], power)
    free_of_mean = jnp.zeros(len(y)).at[eaten[0]].add(series)
    if level_sd is None:
        return free_of_mean - y_term - mu_term
    return free_of_mean + _integrate_level(y_term, mu_term, power, level_sd)


def _log_series(y: np.ndarray, log_dispersion: Array, power: Array) -> Array:
    """Return the log of the series over the unknown number of items in a positive amount `y`."""
    shape = (2 - power) / (power - 1)
    log_peak = (2 - power) * np.log(y) - log_dispersion - jnp.log(2 - power)
    few = elementwise(_log_first_terms)(jnp.minimum(log_peak, np.log(_MANY)), shape)
    # Laplace's approximation around the largest term, with Stirling's series for the factorial
    log_peak = jnp.maximum(log_peak, np.log(_FEW))
    peak = jnp.exp(log_peak)
    largest = peak * (1 + shape * (log_peak + jnp.log(shape))) - log_gamma(peak * shape)
    many = largest - jnp.log1p(shape) / 2 - (2 + 1 / (1 + shape)) / (24 * peak)
    step = jnp.minimum((peak - _FEW) / (_MANY - _FEW), 1)
    blend = step**2 * (3 - 2 * step)
    return (1 - blend) * few + blend * many - np.log(y)


def _log_first_terms(log_peak: Array, shape: Array) -> Array:
    """Return the log sum of the series' first terms, as a polynomial in a ratio from 0 to 1."""
    at_many = (1 + shape) * np.log(_MANY) + shape * jnp.log(shape)
    terms = jnp.exp(_ITEMS * at_many - gammaln(_ITEMS + 1) - log_gamma(_ITEMS * shape))
    log_ratio = (1 + shape) * (log_peak - np.log(_MANY))
    return log_ratio + jnp.log(jnp.polyval(terms[::-1], jnp.exp(log_ratio), unroll=4))


def _integrate_level(y_term: Array, mu_term: Array, power: Array, sd: Array) -> Array:
    """Return log E[exp(-y_term - mu_term)] over a sample's level, by Laplace's approximation.

    The level is the log of a lognormal factor, with mean 1, on all of the sample's means.
    """
    centre, precision = -(sd**2) / 2, 1 / (sd**2 + 1e-12)

    def at(level: Array) -> tuple[Array, Array, Array]:
        low, high = y_term * jnp.exp((1 - power) * level), mu_term * jnp.exp((2 - power) * level)
        slope = (power - 1) * low - (2 - power) * high
        return -low - high, slope, (power - 1) ** 2 * low + (2 - power) ** 2 * high

    unshrunk = jnp.log((power - 1) * y_term + 1e-30) - jnp.log((2 - power) * mu_term + 1e-30)
    curvature = at(unshrunk)[2]
    level = (curvature * unshrunk + precision * centre) / (curvature + precision)
    for _ in range(3):
        _, slope, curvature = at(level)
        level += jnp.clip((slope - precision * (level - centre)) / (curvature + precision), -2, 2)
    height, _, curvature = at(level)
    return height - precision * (level - centre) ** 2 / 2 - jnp.log1p(curvature / precision) / 2
