"""Priors for positive parameters, on the unbounded scale that the sampler moves in."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from overlap.errors import InputError, suggestion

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
    """A normal prior is cut off at zero."""

    kind: str
    first: float
    second: float

    @property
    def bounds(self) -> tuple[float, float]:
        return {"uniform": (self.first, self.second), "beta": (0, 1)}.get(self.kind, (0, np.inf))

    def free(self, chance: np.ndarray) -> np.ndarray:
        """Quantiles on the unbounded scale: the log, or the logit within bounds."""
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
    found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    kind = found[1].lower() if found else text
    if not found or kind not in _ARGUMENTS:
        raise InputError(
            f"'{text}' is not a prior such as gamma(2, 1). {suggestion(kind, _ARGUMENTS)}"
        )
    try:
        numbers = [float(part) for part in found[2].split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(_ARGUMENTS[kind].split()) or not np.isfinite(numbers).all():
        raise InputError(
            f"The prior '{text}' must be {kind}({_ARGUMENTS[kind]}), with finite numbers."
        )
    prior = Prior("gamma", 1, numbers[0]) if kind == "exponential" else Prior(kind, *numbers)
    lowest = {"uniform": 0 <= prior.first < prior.second, "lognormal": True, "normal": True}
    if prior.second <= 0 or not lowest.get(kind, prior.first > 0):
        raise InputError(
            f"The prior '{text}' is impossible. Parameters are positive, so shapes, rates and SDs "
            "must be above 0, and a uniform needs 0 <= low < high."
        )
    return prior


class Priors:
    """Many priors as one vectorised density, with the change of scale included."""

    def __init__(self, priors: list[Prior]) -> None:
        self.each = priors
        first, second = np.reshape([(p.first, p.second) for p in priors], (-1, 2)).T
        kind = {name: np.array([p.kind == name for p in priors], dtype=bool) for name in _ARGUMENTS}
        self.bounded = kind["uniform"] | kind["beta"]
        self._any_bounded = bool(self.bounded.any())
        low, high = np.reshape([p.bounds for p in priors], (-1, 2)).T
        self.low, self.width = low, np.where(self.bounded, high - low, 1)
        # With x = exp(free), every log density is a sum of multiples of
        # free, x, x^2, free^2 and log(1 + x).
        curve, precision = kind["normal"] / second**2, kind["lognormal"] / second**2
        power = np.where(kind["gamma"] | kind["beta"], first, ~kind["lognormal"])
        rate = kind["gamma"] * second - curve * first
        tail = np.where(kind["beta"], first + second, 2 * kind["uniform"])
        self._constant = -precision @ first**2 / 2
        self._linear = power + precision * first
        self._of_value = np.concatenate([self._linear, -rate, -curve / 2, -precision / 2, -tail])
        self._of_slope = -np.concatenate([rate, curve, precision, tail])

    def log_values(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The log of each parameter, and its derivative in the unbounded value."""
        if not self._any_bounded:
            return free, 1.0
        share = special.expit(free)
        above = self.width * share + 1e-300
        value = self.low + above
        slope = above * (1 - share) / value
        return np.where(self.bounded, np.log(value), free), np.where(self.bounded, slope, 1)

    def log_density(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.exp(np.minimum(free, 300))
        square = x * x
        value = self._of_value @ np.concatenate([free, x, square, free * free, np.log1p(x)])
        slopes = self._of_slope * np.concatenate([x, square, free, x / (1 + x)])
        return value + self._constant, self._linear + slopes.reshape(4, -1).sum(axis=0)

    def quantiles(self, chance: np.ndarray) -> np.ndarray:
        """Unbounded values at chances over (..., parameter)."""
        return np.stack([prior.free(chance[..., i]) for i, prior in enumerate(self.each)], axis=-1)
