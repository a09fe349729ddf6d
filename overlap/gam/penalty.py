"""The Gaussian prior on a model's coefficients, and the parameters that set it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from overlap.gam.fields import Fields

# Limits on log precision. The ridge's floor holds a smooth's prior SD to 2 on the link scale,
# so that one huge catch beside unsampled water cannot send it off to absurd values.
_RIDGE_FLOOR, _FLOOR, _CEILING = np.log(0.25), -8.0, 14.0


@dataclass(frozen=True)
class Precision:
    """The prior precision matrix Q: diagonal, except for an AR(1) link between successive periods.

    The periods' coefficients come last, `per_period` of them for each. The prior mean of period t
    is `carried[t]` times the coefficients of period t - 1. `weights` are the precisions about the
    prior means. So Q = A' diag(weights) A, where A b = `innovations(b)`.
    """

    weights: np.ndarray
    carried: np.ndarray
    per_period: int

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The AR(1) slope of each coefficient after the first period; empty if uncorrelated."""
        return np.repeat(self.carried[1:], self.per_period if self.carried.any() else 0)

    @property
    def later(self) -> slice:
        """The coefficients whose prior mean depends on the previous period."""
        return slice(len(self.weights) - len(self._slopes), None)

    @property
    def earlier(self) -> slice:
        """The previous period's counterpart of each coefficient in `later`."""
        return slice(self.later.start - self.per_period, len(self.weights) - self.per_period)

    @property
    def coupling(self) -> np.ndarray:
        """The off-diagonal entries of Q, between `earlier` and `later`."""
        return -self._slopes * self.weights[self.later]

    @property
    def diagonal(self) -> np.ndarray:
        result = self.weights.copy()
        result[self.earlier] -= self._slopes * self.coupling
        return result

    def innovations(self, b: np.ndarray) -> np.ndarray:
        """Return A b: each coefficient minus its conditional prior mean."""
        result = b.copy()
        result[..., self.later] -= self._slopes * b[..., self.earlier]
        return result

    def _transpose_times(self, values: np.ndarray) -> np.ndarray:
        """Multiply `values` by A', in place."""
        values[..., self.earlier] -= self._slopes * values[..., self.later]
        return values

    def times(self, b: np.ndarray) -> np.ndarray:
        return self._transpose_times(self.weights * self.innovations(b))

    def prior_gradient(self, normal: np.ndarray) -> np.ndarray:
        """Return Q b for a draw b from the prior, made from the standard normals `normal`."""
        return self._transpose_times(np.sqrt(self.weights) * normal)

    def whitened(self, prior_gradients: np.ndarray) -> np.ndarray:
        """Invert `prior_gradient`, returning the standard normals."""
        result = prior_gradients.copy()
        end = len(self.weights)
        for slope in self.carried[:0:-1] if self.carried.any() else ():
            start = end - self.per_period
            result[..., start - self.per_period : start] += slope * result[..., start:end]
            end = start
        return result / np.sqrt(self.weights)


@dataclass(frozen=True)
class Penalty:
    """All the penalties of a basis, made diagonal by one `rotation` of the terms' coefficients.

    A tensor product's penalties are Kronecker sums, so they share their eigenvectors. `parameters`
    always means the log smoothing parameters followed by the fields' parameters.
    """

    rotation: np.ndarray
    fixed: np.ndarray  # the precisions that REML does not choose
    eigenvalues: np.ndarray  # each penalty's eigenvalues; shape (smoothing parameter, coefficient)
    is_ridge: np.ndarray
    fields: Fields

    def of_fields(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[len(self.eigenvalues) :]

    def precision(self, parameters: np.ndarray) -> Precision:
        of_terms = self.fixed + np.exp(parameters[: len(self.eigenvalues)]) @ self.eigenvalues
        of_fields, carried = self.fields.prior(self.of_fields(parameters))
        return Precision(np.r_[of_terms, of_fields], carried, self.fields.per_period)

    def negative_log_prior(self, parameters: np.ndarray) -> np.ndarray:
        """Return each parameter's negative log prior. Smoothing parameters have a flat prior."""
        of_fields = self.fields.negative_log_prior(self.of_fields(parameters))
        return np.r_[np.zeros(len(self.eigenvalues)), of_fields]

    def limits(self) -> np.ndarray:
        """Return each parameter's starting value, lower and upper bound; shape (parameter, 3)."""
        rows = [[-1, _RIDGE_FLOOR if ridge else _FLOOR, _CEILING] for ridge in self.is_ridge]
        return np.vstack([np.reshape(rows, (-1, 3)), self.fields.limits()])

    def rotated(self, coefficients: np.ndarray) -> np.ndarray:
        """Rotate coefficients from the original basis to the one where the penalty is diagonal."""
        of_terms, of_fields = np.split(coefficients, [len(self.rotation)], axis=-1)
        return np.concatenate([of_terms @ self.rotation, of_fields], axis=-1)

    def unrotated(self, coefficients: np.ndarray) -> np.ndarray:
        of_terms, of_fields = np.split(coefficients, [len(self.rotation)], axis=-1)
        return np.concatenate([of_terms @ self.rotation.T, of_fields], axis=-1)
