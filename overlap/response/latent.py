"""Latent availability: the true value is unknown, and its stated error is the prior."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from overlap.diet.availability_table import AvailabilityTable
from overlap.inference.autodiff import Array
from overlap.response.forms import LOG_ZERO, safe_log


class Latent:
    """Lognormal latent availability, log N = centre + scale * x.

    x has shape (row, prey), and is standard normal with the correlation of the stated errors.
    """

    def __init__(self, availability: AvailabilityTable) -> None:
        meanlog, self.scale = availability.lognormal
        self.centre = np.where(availability.mean > 0, meanlog, LOG_ZERO)
        self.correlation = availability.correlation

    def log_n(self, x: Array) -> Array:
        return self.centre + self.scale * x

    def log_density(self, z: Array) -> Array:
        """Return the elementwise log density of independent errors `z`, shape (..., row, prey)."""
        return -(z**2) / 2 - np.log(2 * np.pi) / 2

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.standard_normal((count, *self.centre.shape))

    @cached_property
    def _row_covariance(self) -> np.ndarray:
        return np.linalg.inv(self.correlation.inverse_blocks(self.centre.shape[1]))

    @cached_property
    def row_cholesky(self) -> np.ndarray:
        """The Cholesky factor of the covariance of each row's x, given all other rows."""
        return np.linalg.cholesky(self._row_covariance)

    def expected(self, x: np.ndarray) -> np.ndarray:
        """Return the conditional mean of each row's x, given all other rows."""
        precision_x = self.correlation.solve(x.reshape(*x.shape[:-2], -1)).reshape(x.shape)
        return x - by_row(self._row_covariance, precision_x)


class GammaLatent(Latent):
    """Latent availability with the stated gamma distribution, independent across rows and prey."""

    def __init__(self, availability: AvailabilityTable) -> None:
        super().__init__(availability)
        self.centre, self.scale = safe_log(availability.mean), np.maximum(availability.cv, 1e-4)
        self._shape = self.scale**-2

    def log_density(self, z: Array) -> Array:
        k, log_ratio = self._shape, self.scale * z
        constant = (k - 0.5) * np.log(k) - k - gammaln(k)
        return k * (log_ratio - z.__array_namespace__().expm1(log_ratio)) + constant

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        ratio = random.gamma(self._shape, 1 / self._shape, (count, *self.centre.shape))
        return np.log(np.maximum(ratio, 1e-300)) / self.scale


def by_row(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row's matrix by that row's vector. `vectors` has shape (..., row, prey)."""
    return (matrices @ vectors[..., None])[..., 0]
