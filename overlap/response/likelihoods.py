"""How observed amounts scatter around predicted ones. Amounts need not be whole numbers."""

from typing import Any, ClassVar, Literal

import numpy as np
from scipy.special import digamma, gammaln

from overlap.response.forms import logged

LikelihoodName = Literal[
    "poisson",
    "zero-inflated-poisson",
    "multinomial",
    "lognormal",
    "negative-binomial",
    "dirichlet-multinomial",
]
Result = tuple[np.ndarray, np.ndarray, Any]


class Poisson:
    """A likelihood is bound to the amounts `y`, over (sample, category).

    Called with the log means and the log of its own `parameter`, it gives terms that sum over
    categories to each sample's log likelihood, and their gradients in those two.
    """

    parameter: ClassVar[str | None] = None
    conditional: ClassVar[bool] = False  # on each sample's total

    def __init__(self, y: np.ndarray) -> None:
        self.y, self.total = y, y.sum(axis=-1, keepdims=True)
        self.constant = -gammaln(y + 1)
        if self.conditional:
            self.constant += gammaln(self.total + 1) / y.shape[-1]

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        mean = np.exp(log_mean)
        return self.y * log_mean - mean + self.constant, self.y - mean, None

    @staticmethod
    def average(own: Any) -> Any:
        """The mean amount over the predicted one, given the parameter in natural units."""
        return 1.0

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        return random.poisson(np.minimum(mean, 1e15))


class ZeroInflatedPoisson(Poisson):
    """Each prey is in each stomach with probability p_eat."""

    parameter = "p_eat"

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        fed, slope, _ = super().__call__(log_mean, None)
        fed = fed + own
        value = np.where(
            self.y > 0, fed, np.logaddexp(fed, np.log(np.maximum(-np.expm1(own), 1e-300)))
        )
        belief = np.exp(fed - value)
        return value, belief * slope, belief - (self.y == 0) * np.exp(own - np.maximum(value, -700))

    @staticmethod
    def average(own: Any) -> Any:
        return own

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        return super().simulate(random, mean, None) * (random.random(mean.shape) < own)


class NegativeBinomial(Poisson):
    """Variance mean + mean^2 / size."""

    parameter = "size"

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        size, y = np.exp(own), self.y
        both = np.logaddexp(log_mean, own)
        value = gammaln(y + size) - gammaln(size) + size * (own - both) + y * (log_mean - both)
        slope = y - (y + size) * np.exp(log_mean - both)
        return (
            value + self.constant,
            slope,
            size * (digamma(y + size) - digamma(size) + own - both) - slope,
        )

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        return super().simulate(random, mean * random.gamma(own, 1 / own, mean.shape), None)


class Lognormal(Poisson):
    """The prediction is the median. A prey that was not available, and so not eaten, is skipped."""

    parameter = "sigma"

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        log_y, seen = logged(self.y)[0], self.y > 0
        z = seen * (log_y - log_mean) * np.exp(-own)
        return (
            -(z**2) / 2 - seen * (own + log_y + np.log(2 * np.pi) / 2),
            z * np.exp(-own),
            z**2 - seen,
        )

    @staticmethod
    def average(own: Any) -> Any:
        return np.exp(own**2 / 2)

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        return mean * random.lognormal(0, own, mean.shape)


class Multinomial(Poisson):
    conditional = True

    @staticmethod
    def _log_shares(log_mean: np.ndarray) -> np.ndarray:
        moved = log_mean - log_mean.max(axis=-1, keepdims=True)
        return moved - np.log(np.exp(moved).sum(axis=-1, keepdims=True))

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        log_share = self._log_shares(log_mean)
        return self.y * log_share + self.constant, self.y - self.total * np.exp(log_share), None

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        weight = mean + 1e-300
        return random.multinomial(
            self.total[:, 0].round().astype(int), weight / weight.sum(axis=-1, keepdims=True)
        )


class DirichletMultinomial(Multinomial):
    """Shares that vary between samples: the less so, the higher the concentration."""

    parameter = "concentration"

    def __call__(self, log_mean: np.ndarray, own: Any) -> Result:
        log_share, whole, y = self._log_shares(log_mean), np.exp(own), self.y
        alpha = np.exp(np.maximum(log_share + own, -300))
        value = gammaln(y + alpha) - gammaln(alpha)
        value += (gammaln(whole) - gammaln(self.total + whole)) / y.shape[-1]
        slope = alpha * (digamma(y + alpha) - digamma(alpha))
        overall = whole * (digamma(whole) - digamma(self.total + whole)) / y.shape[-1]
        return (
            value + self.constant,
            slope - np.exp(log_share) * slope.sum(axis=-1, keepdims=True),
            slope + overall,
        )

    def simulate(self, random: np.random.Generator, mean: np.ndarray, own: Any) -> np.ndarray:
        share = mean / np.maximum(mean.sum(axis=-1, keepdims=True), 1e-300)
        return super().simulate(random, random.gamma(share * own) + 1e-200 * share, None)


LIKELIHOODS: dict[str, type[Poisson]] = {
    "poisson": Poisson,
    "zero-inflated-poisson": ZeroInflatedPoisson,
    "multinomial": Multinomial,
    "lognormal": Lognormal,
    "negative-binomial": NegativeBinomial,
    "dirichlet-multinomial": DirichletMultinomial,
}
