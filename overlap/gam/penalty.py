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
    """Independent coefficients, but that each period's may lean on those of the period before.

    The periods' coefficients come last, `own` for each. A period's prior mean is its `carried`
    times the values before it, and `weights` are the precisions about the prior means.
    """

    weights: np.ndarray
    carried: np.ndarray
    own: int

    @cached_property
    def _slopes(self) -> np.ndarray:
        """For the coefficients of every period but the first; empty if none leans."""
        return np.repeat(self.carried[1:], self.own if self.carried.any() else 0)

    @property
    def later(self) -> slice:
        """The coefficients that lean on others."""
        return slice(len(self.weights) - len(self._slopes), None)

    @property
    def earlier(self) -> slice:
        """The coefficients that those lean on."""
        return slice(self.later.start - self.own, len(self.weights) - self.own)

    @property
    def coupling(self) -> np.ndarray:
        """The matrix's entries between `earlier` and `later`."""
        return -self._slopes * self.weights[self.later]

    @property
    def diagonal(self) -> np.ndarray:
        result = self.weights.copy()
        result[self.earlier] -= self._slopes * self.coupling
        return result

    def innovations(self, b: np.ndarray) -> np.ndarray:
        """Each coefficient less its prior mean."""
        result = b.copy()
        result[..., self.later] -= self._slopes * b[..., self.earlier]
        return result

    def _passed_back(self, values: np.ndarray) -> np.ndarray:
        values[..., self.earlier] -= self._slopes * values[..., self.later]
        return values

    def times(self, b: np.ndarray) -> np.ndarray:
        return self._passed_back(self.weights * self.innovations(b))

    def prior_gradient(self, normal: np.ndarray) -> np.ndarray:
        """The matrix times a draw from the prior, made of standard normal numbers."""
        return self._passed_back(np.sqrt(self.weights) * normal)

    def whitened(self, prior_gradients: np.ndarray) -> np.ndarray:
        """The inverse of `prior_gradient`."""
        result = prior_gradients.copy()
        end = len(self.weights)
        for slope in self.carried[:0:-1] if self.carried.any() else ():
            start = end - self.own
            result[..., start - self.own : start] += slope * result[..., start:end]
            end = start
        return result / np.sqrt(self.weights)


@dataclass(frozen=True)
class Penalty:
    """All of a basis's penalties. One rotation of the terms' coefficients makes theirs diagonal.

    A tensor's penalties are Kronecker sums, and so share their eigenvectors. The parameters are the
    logs of the smoothing parameters, and then the fields'.
    """

    rotation: np.ndarray
    fixed: np.ndarray
    spectra: np.ndarray  # a row for each smoothing parameter
    is_ridge: np.ndarray
    fields: Fields

    def of_fields(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[len(self.spectra) :]

    def precision(self, parameters: np.ndarray) -> Precision:
        of_terms = self.fixed + np.exp(parameters[: len(self.spectra)]) @ self.spectra
        of_fields, carried = self.fields.prior(self.of_fields(parameters))
        return Precision(np.r_[of_terms, of_fields], carried, self.fields.own)

    def negative_log_prior(self, parameters: np.ndarray) -> np.ndarray:
        """Minus the log prior density of each parameter. Smoothing parameters have none."""
        return np.r_[
            np.zeros(len(self.spectra)), self.fields.negative_log_prior(self.of_fields(parameters))
        ]

    def limits(self) -> np.ndarray:
        """Over (parameter, 3): where to start, and the least and the most."""
        rows = [[-1, _RIDGE_FLOOR if ridge else _FLOOR, _CEILING] for ridge in self.is_ridge]
        return np.vstack([np.reshape(rows, (-1, 3)), self.fields.limits()])

    def rotated(self, coefficients: np.ndarray) -> np.ndarray:
        """From the basis's own columns to those in which the penalty is diagonal."""
        of_terms, of_fields = np.split(coefficients, [len(self.rotation)], axis=-1)
        return np.concatenate([of_terms @ self.rotation, of_fields], axis=-1)

    def unrotated(self, coefficients: np.ndarray) -> np.ndarray:
        of_terms, of_fields = np.split(coefficients, [len(self.rotation)], axis=-1)
        return np.concatenate([of_terms @ self.rotation.T, of_fields], axis=-1)
