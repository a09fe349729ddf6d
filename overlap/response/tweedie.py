"""The Tweedie density in a form that can be differentiated (Dunn and Smyth 2005)."""

import numpy as np
from scipy.special import gammaln

from overlap.inference.autodiff import Array, jnp, special
from overlap.response.forms import log_sum

_ITEMS = np.arange(1.0, 25)
_FEW, _MANY = 6, 9  # likeliest numbers of items between which the sum gives way to an integral


def log_density(
    y: np.ndarray, log_mean: Array, log_dispersion: Array, power: Array, level_sd: Array | None
) -> Array:
    """Of each sample, from cells over (sample, prey) whose means share a lognormal level."""
    eaten = np.nonzero(y)
    shortfall = jnp.where(y > 0, (1 - power) * log_mean, 0)
    too_low = (y * jnp.exp(shortfall - log_dispersion)).sum(axis=-1) / (power - 1)
    too_high = jnp.exp((2 - power) * log_mean - log_dispersion).sum(axis=-1) / (2 - power)
    series = _log_series(y[eaten], jnp.broadcast_to(log_dispersion, y.shape)[eaten], power)
    free_of_mean = jnp.zeros(len(y)).at[eaten[0]].add(series)
    if level_sd is None:
        return free_of_mean - too_low - too_high
    return free_of_mean + _over_levels(too_low, too_high, power, level_sd)


def _log_series(y: np.ndarray, log_dispersion: Array, power: Array) -> Array:
    """The sum over the unknown number of items in a positive amount."""
    shape = (2 - power) / (power - 1)
    log_peak = (2 - power) * np.log(y) - log_dispersion - jnp.log(2 - power)
    per_item = (1 + shape) * log_peak + shape * jnp.log(shape)
    divisors = gammaln(_ITEMS + 1) + special.gammaln(_ITEMS * shape)
    summed = log_sum(per_item[:, None] * _ITEMS - divisors, jnp)[:, 0]
    # Laplace's approximation around the largest term, with Stirling's series for the factorial
    peak = jnp.exp(jnp.maximum(log_peak, np.log(_FEW)))
    largest = peak * (per_item + 1 - jnp.log(peak)) - special.gammaln(peak * shape)
    integrated = largest - jnp.log1p(shape) / 2 - (2 + 1 / (1 + shape)) / (24 * peak)
    step = jnp.clip((peak - _FEW) / (_MANY - _FEW), 0, 1)
    blend = step**2 * (3 - 2 * step)
    return (1 - blend) * summed + blend * integrated - np.log(y)


def _over_levels(too_low: Array, too_high: Array, power: Array, sd: Array) -> Array:
    """Laplace's approximation to the mean of exp(-too_low - too_high) over a sample's level."""
    centre, precision = -(sd**2) / 2, 1 / (sd**2 + 1e-12)

    def at(level: Array) -> tuple[Array, Array, Array]:
        low, high = too_low * jnp.exp((1 - power) * level), too_high * jnp.exp((2 - power) * level)
        slope = (power - 1) * low - (2 - power) * high
        return -low - high, slope, (power - 1) ** 2 * low + (2 - power) ** 2 * high

    unshrunk = jnp.log((power - 1) * too_low + 1e-30) - jnp.log((2 - power) * too_high + 1e-30)
    curvature = at(unshrunk)[2]
    level = (curvature * unshrunk + precision * centre) / (curvature + precision)
    for _ in range(3):
        _, slope, curvature = at(level)
        level += (slope - precision * (level - centre)) / (curvature + precision)
    height, _, curvature = at(level)
    return height - precision * (level - centre) ** 2 / 2 - jnp.log1p(curvature / precision) / 2
