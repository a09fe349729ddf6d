"""Likelihoods for the amounts in a diet, given their expected values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.special import gammaln

from overlap.core.errors import InputError, warn
from overlap.diet.samples import Diet
from overlap.inference.autodiff import Array, jnp, log_gamma
from overlap.inference.priors import Prior
from overlap.response import tweedie
from overlap.response.forms import LOG_ZERO, Logs, log_sum

LikelihoodName = Literal[
    "poisson",
    "zero-inflated-poisson",
    "multinomial",
    "lognormal",
    "negative-binomial",
    "dirichlet-multinomial",
    "tweedie",
    "binomial",
]
Random = np.random.Generator


class Likelihood(ABC):
    """A likelihood bound to a diet's amounts `y`, shape (sample, category), 0 where not `known`."""

    priors: ClassVar[dict[str, Prior]] = {}  # default priors of the likelihood's parameters
    each_prey: ClassVar[tuple[str, ...]] = ()  # parameters that by default are not shared
    whole_sample: ClassVar[tuple[str, ...]] = ()  # parameters that are always shared
    counts: ClassVar[bool] = True
    conditional: ClassVar[bool] = False  # conditions on each sample's total
    overdispersed: ClassVar[bool] = False  # has a parameter for variation between samples
    deviance_power: ClassVar[float] = 1  # p in variance = mean^p, for cross-validated deviance
    pools: ClassVar[bool] = True  # can model unidentified items as one pooled count
    needs_depletion: ClassVar[bool] = False
    fits_total: ClassVar[bool] = False  # a composition's total is a parameter, not the sample's
    sample_level: ClassVar[str | None] = None  # a parameter for scatter that a sample's prey share
    # The likelihood to suggest if this one does not suit a composition scaled to sample totals
    for_composition: ClassVar[str | None] = None
    biases_composition: ClassVar[bool] = False
    remedy: ClassVar[str] = "random effects"  # the remedy to suggest for overdispersion

    def __init__(self, diet: Diet) -> None:
        self.known = ~np.isnan(diet.eaten)
        self.y = np.nan_to_num(diet.eaten)
        self.total = self.y.sum(axis=-1, keepdims=True)
        self.hidden = np.where(self.known, 0, LOG_ZERO)
        self.log_factorial = gammaln(self.y + 1)
        self.identified = np.nan_to_num(diet.identified)

    def information(self, log_mean: Array, logs: Logs) -> Array:
        """Return each amount's approximate information on its log mean, shape (sample, prey)."""
        return jnp.exp(log_mean)

    @abstractmethod
    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        """Return each sample's log density, given log expected amounts and log parameters."""

    @abstractmethod
    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        """Simulate a replicate diet, given the parameter `values` on their natural scale."""

    @staticmethod
    def average(values: Mapping[Any, Any]) -> Any:
        """Return the ratio of the mean amount to the form's prediction."""
        return 1.0

    @classmethod
    def check(cls, diet: Diet) -> None:
        """Raise an error or warn if this likelihood does not suit the diet."""
        if cls.counts and not diet.shares and (diet.eaten % 1 > 0).any():
            warn(
                "diet-unit",
                "The diet is not in whole numbers, yet the likelihood takes each unit as one item, "
                "so the intervals depend on the unit. For mass or energy use likelihood = "
                "'tweedie'; for shares set shares = true or a sample_size.",
            )

    def _summed(self, cells: Array) -> Array:
        return jnp.where(self.known, cells, 0).sum(axis=-1)

    def _poisson(self, log_mean: Array) -> Array:
        return self.y * log_mean - jnp.exp(log_mean) - self.log_factorial

    def _log_rising(self, start: Array) -> Array:
        """Return log(Gamma(start + y) / Gamma(start)), summed within each sample.

        It is costly, so the many zeros in y, which contribute 0, are skipped.
        """
        eaten = np.nonzero(self.y)
        start = jnp.broadcast_to(start, self.y.shape)[eaten]
        rising = log_gamma(start + self.y[eaten]) - log_gamma(start)
        return jnp.zeros(len(self.y)).at[eaten[0]].add(rising)


def _counts(random: Random, mean: np.ndarray) -> np.ndarray:
    return random.poisson(np.minimum(mean, 1e15))


class Poisson(Likelihood):
    remedy = "likelihood = 'negative-binomial' (for a composition, 'dirichlet-multinomial')"

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        return self._summed(self._poisson(log_mean))

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        return _counts(random, mean)


class ZeroInflatedPoisson(Likelihood):
    """Each prey is in each stomach with probability p_eat."""

    priors: ClassVar = {"p_eat": Prior("uniform", 0, 1)}
    pools = False
    for_composition, biases_composition = "dirichlet-multinomial", True
    remedy = "likelihood = 'negative-binomial', or 'tweedie' for mass"

    def information(self, log_mean: Array, logs: Logs) -> Array:
        return jnp.exp(log_mean) * (self.identified > 0)

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        fed = self._poisson(log_mean) + logs["p_eat"]
        unfed = jnp.log(jnp.maximum(-jnp.expm1(logs["p_eat"]), 1e-300))
        return self._summed(jnp.where(self.y > 0, fed, jnp.logaddexp(fed, unfed)))

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        return _counts(random, mean) * (random.random(mean.shape) < values["p_eat"])

    @staticmethod
    def average(values: Mapping[Any, Any]) -> Any:
        return values.get("p_eat", 1.0)


class NegativeBinomial(Likelihood):
    """Variance mean + mean^2 / size."""

    priors: ClassVar = {"size": Prior("lognormal", np.log(5), 2)}
    overdispersed = True
    for_composition = "dirichlet-multinomial"

    def information(self, log_mean: Array, logs: Logs) -> Array:
        return jnp.exp(log_mean) / (1 + jnp.exp(log_mean - logs["size"]))

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        size, log_odds = jnp.exp(logs["size"]), log_mean - logs["size"]
        cells = self.y * log_odds - (self.y + size) * jnp.logaddexp(0, log_odds)
        return self._summed(cells - self.log_factorial) + self._log_rising(size)

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        size = values["size"]
        return _counts(random, mean * random.gamma(size, 1 / size, mean.shape))


class Lognormal(Likelihood):
    """The prediction is the median. A prey that was not available, and so not eaten, is skipped."""

    priors: ClassVar = {"sigma": Prior("lognormal", np.log(0.5), 1)}
    counts = pools = False
    overdispersed, deviance_power = True, 2
    for_composition = "tweedie"

    def information(self, log_mean: Array, logs: Logs) -> Array:
        return (self.identified > 0) * jnp.exp(-2 * logs["sigma"])

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        log_y = np.log(np.where(self.y > 0, self.y, 1))
        z = (log_y - log_mean) / jnp.exp(logs["sigma"])
        cells = -(z**2) / 2 - logs["sigma"] - log_y - np.log(2 * np.pi) / 2
        return self._summed(jnp.where(self.y > 0, cells, 0))

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        return mean * random.lognormal(0, values["sigma"], mean.shape)

    @staticmethod
    def average(values: Mapping[Any, Any]) -> Any:
        return np.exp(values.get("sigma", 0.0) ** 2 / 2)

    @classmethod
    def check(cls, diet: Diet) -> None:
        if (missed := (diet.identified == 0) & (diet.available > 0)).any():
            raise InputError(
                f"A lognormal cannot give the zeros of {diet.named(missed)}. Use tweedie."
            )


class Multinomial(Likelihood):
    conditional = True
    remedy = "likelihood = 'dirichlet-multinomial'"

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        log_share = log_mean - log_sum(log_mean + self.hidden, jnp)
        orders = gammaln(self.total[:, 0] + 1)
        return self._summed(self.y * log_share - self.log_factorial) + orders

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        return _multinomial(random, self.total, mean * self.known)


def _multinomial(random: Random, total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weight = weight + 1e-300
    share = weight / weight.sum(axis=-1, keepdims=True)
    return random.multinomial(total[:, 0].round().astype(int), share)


class DirichletMultinomial(Likelihood):
    """A multinomial whose shares vary between samples, less so at higher `concentration`."""

    priors: ClassVar = {"concentration": Prior("lognormal", np.log(20), 2)}
    whole_sample = ("concentration",)
    conditional = overdispersed = True

    def information(self, log_mean: Array, logs: Logs) -> Array:
        concentration = jnp.exp(logs["concentration"])
        return jnp.exp(log_mean) * (1 + concentration) / (self.total + concentration + 1)

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        log_alpha = log_mean - log_sum(log_mean, jnp) + logs["concentration"]
        alpha = jnp.exp(jnp.maximum(log_alpha, -300))
        whole, total = self._summed(alpha) + 1e-300, self.total[:, 0]
        orders = gammaln(total + 1) - self.log_factorial.sum(axis=-1)
        overall = log_gamma(whole + total) - log_gamma(whole)
        return self._log_rising(alpha) - overall + orders

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        share = mean / np.maximum(mean.sum(axis=-1, keepdims=True), 1e-300)
        weight = random.gamma(share * values["concentration"]) + 1e-200 * share
        return _multinomial(random, self.total, weight * self.known)


class Tweedie(Likelihood):
    """A Poisson number of items of gamma mass, in a sample whose size varies by `total_sd`.

    Amounts are in units of their overall mean, where the variance is dispersion mean^power.
    """

    priors: ClassVar = {
        "dispersion": Prior("lognormal", 0, 2),
        "power": Prior("uniform", 1.05, 1.95),
        "total_sd": Prior("normal", 0, 1, may_be_zero=True),
    }
    each_prey, whole_sample = ("dispersion",), ("power", "total_sd")
    counts = pools = False
    overdispersed, deviance_power = True, 1.5
    fits_total, sample_level = True, "total_sd"

    @property
    def _unit(self) -> float:
        return self.y[self.known].mean()

    def information(self, log_mean: Array, logs: Logs) -> Array:
        exponent = 2 - jnp.exp(logs["power"][0])
        return jnp.exp(exponent * (log_mean - np.log(self._unit)) - logs["dispersion"])

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        log_density = tweedie.log_density(
            self.y / self._unit,
            log_mean + self.hidden - np.log(self._unit),
            logs["dispersion"],
            jnp.exp(logs["power"][0]),
            jnp.exp(logs["total_sd"][..., 0]) if "total_sd" in logs else None,
        )
        return log_density - (self.y > 0).sum(axis=-1) * np.log(self._unit)

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        sd, power = values.get("total_sd", 0.0), values["power"]
        mean = mean / self._unit * random.lognormal(-(sd**2) / 2, sd, (*mean.shape[:-1], 1))
        items = _counts(random, mean ** (2 - power) / (values["dispersion"] * (2 - power)))
        scale = values["dispersion"] * (power - 1) * mean ** (power - 1)
        return self._unit * scale * random.gamma(items * (2 - power) / (power - 1))


class RoughTweedie(Tweedie):
    """A Poisson quasi-likelihood (Tweedie with power and dispersion 1), which compiles quickly."""

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        return self._summed(self.y * log_mean - jnp.exp(log_mean)) / self._unit


class Binomial(Likelihood):
    """The number eaten out of those offered, which is the availability."""

    pools, needs_depletion = False, True

    def __init__(self, diet: Diet) -> None:
        super().__init__(diet)
        self.offered = diet.available.round().astype(int)

    def log_density(self, log_mean: Array, logs: Logs) -> Array:
        left = self.offered - self.y
        orders = gammaln(self.offered + 1) - self.log_factorial - gammaln(left + 1)
        log_chance = log_mean - np.log(np.maximum(self.offered, 1))
        return self._summed(self.y * log_chance + left * logs["survival"] + orders)

    def simulate(self, random: Random, mean: np.ndarray, values: Logs) -> np.ndarray:
        return random.binomial(self.offered, 1 - values["survival"])

    @classmethod
    def check(cls, diet: Diet) -> None:
        offered = diet.available
        wrong = (offered % 1 > 0) | (diet.identified % 1 > 0) | (diet.identified > offered)
        if wrong.any() or diet.availability.cv.any() or "correction" in diet.traits:
            raise InputError(
                "A binomial needs the exact whole number offered as the availability, and an "
                f"uncorrected whole number of those eaten. Check {diet.named(wrong) or 'both'}."
            )


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "zero-inflated-poisson": ZeroInflatedPoisson,
    "multinomial": Multinomial,
    "lognormal": Lognormal,
    "negative-binomial": NegativeBinomial,
    "dirichlet-multinomial": DirichletMultinomial,
    "tweedie": Tweedie,
    "binomial": Binomial,
}
