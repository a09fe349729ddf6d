"""Priors for positive parameters, on the unbounded scale that the sampler moves in."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from overlap.core.errors import InputError, suggestion
from overlap.inference.autodiff import Array

_ARGUMENTS = {
    "gamma": "shape, rate",
    "exponential": "rate",
    "lognormal": "meanlog, sdlog",
    "normal": "mean, sd",
    "uniform": "low, high",
    "beta": "a, b",
}


@dataclass(frozen=True)
class Prior:
    """A prior distribution of family `kind`, with parameters `first` and `second`.

    A normal prior is truncated at zero. In a default prior, `first` may have a value for each prey.
    """

    kind: str
    first: Any
    second: float
    may_be_zero: bool = False  # the parameter can be fixed at 0

    def of(self, prey: tuple[int, ...]) -> "Prior":
        """Return this prior for the `prey`, given by index, that share one parameter.

        If `first` has a value for each prey, it is replaced by the mean of theirs.
        """
        first = np.mean(self.first[list(prey)]) if np.ndim(self.first) else self.first
        return replace(self, first=float(first))

    @property
    def bounds(self) -> tuple[float, float]:
        return {"uniform": (self.first, self.second), "beta": (0, 1)}.get(self.kind, (0, np.inf))

    @property
    def weights(self) -> tuple[float, ...]:
        """The five coefficients of the log prior density, as a function of the unbounded value v.

        Up to a constant, the log density of every family is a weighted sum of v, v^2, e^v, e^2v and
        log(1 + e^v). The coefficients include the Jacobian of the transformation.
        """
        a, b = self.first, self.second
        return {
            "lognormal": (a / b**2, -0.5 / b**2, 0, 0, 0),
            "gamma": (a, 0, -b, 0, 0),
            "normal": (1, 0, a / b**2, -0.5 / b**2, 0),
            "uniform": (1, 0, 0, 0, -2),
            "beta": (a, 0, 0, 0, -a - b),
        }[self.kind]

    def free(self, chance: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities `chance`, on the unbounded scale.

        That scale is the log of the parameter, or for a bounded prior the logit of its position
        between the bounds.
        """
        a, b = self.first, self.second
        match self.kind:
            case "lognormal":
                return a + b * special.ndtri(chance)
            case "uniform":
                return special.logit(chance)
            case "beta":
                return special.logit(np.clip(stats.beta.ppf(chance, a, b), 1e-300, 1 - 1e-15))
            case "gamma":
                return np.log(np.maximum(stats.gamma.ppf(chance, a) / b, 1e-300))
        return np.log(stats.truncnorm.ppf(chance, -a / b, np.inf, a, b))

    def __str__(self) -> str:
        return f"{self.kind}({self.first:.4g}, {self.second:.4g})"


def parse_prior(text: str) -> Prior:
    """Read a prior such as "gamma(80, 50)".

    >>> print(parse_prior("exponential(2)"))
    gamma(1, 2)
    """
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    kind = match[1].lower() if match else text
    if not match or kind not in _ARGUMENTS:
        raise InputError(
            f"'{text}' is not a prior such as gamma(2, 1). {suggestion(kind, _ARGUMENTS)}"
        )
    try:
        numbers = [float(part) for part in match[2].split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(_ARGUMENTS[kind].split()) or not np.isfinite(numbers).all():
        raise InputError(
            f"The prior '{text}' must be {kind}({_ARGUMENTS[kind]}), with finite numbers."
        )
    first, second = numbers[0], numbers[-1]
    prior = Prior("gamma", 1, second) if kind == "exponential" else Prior(kind, first, second)
    valid = {"uniform": 0 <= prior.first < prior.second, "lognormal": True, "normal": True}
    if prior.second <= 0 or not valid.get(kind, prior.first > 0):
        raise InputError(
            f"The prior '{text}' is impossible. Parameters are positive, so shapes, rates and SDs "
            "must be above 0, and a uniform needs 0 <= low < high."
        )
    return prior


class Priors:
    """The joint density of independent priors, on the unbounded scale."""

    def __init__(self, priors: list[Prior]) -> None:
        self.each = priors
        low, high = np.reshape([prior.bounds for prior in priors], (-1, 2)).T
        self.bounded = np.isfinite(high)
        self._low, self._width = low, np.where(self.bounded, high - low, 1)
        self._weights = np.transpose([prior.weights for prior in priors])

    def log_values(self, free: Array) -> Array:
        """Convert unbounded values to the log of each parameter."""
        if not self.bounded.any():
            return free
        xp = free.__array_namespace__()
        share = 1 / (1 + xp.exp(-xp.clip(free, -300, 300)))
        return xp.where(self.bounded, xp.log(self._low + self._width * share), free)

    def log_density(self, free: Array) -> Array:
        """Return the joint log density of unbounded values, up to a constant."""
        xp = free.__array_namespace__()
        x = xp.exp(xp.minimum(free, 300))
        terms = (free, free**2, x, x**2, xp.log1p(x))
        return xp.sum(sum(w * term for w, term in zip(self._weights, terms, strict=True)))

    def quantiles(self, chance: np.ndarray) -> np.ndarray:
        """Return unbounded values at the probabilities `chance`, of shape (..., parameter)."""
        return np.stack([prior.free(chance[..., i]) for i, prior in enumerate(self.each)], axis=-1)
