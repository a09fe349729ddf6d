"""Distributions of catches, as functions of the linear predictor `eta`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

Pair = tuple[np.ndarray, np.ndarray]
_MAX_SHAPE_RECORDS = 20_000  # records are thinned evenly to this many to estimate a shape
_SCALE_LIMITS = (1e-6, 1e4)


@dataclass(frozen=True)
class Likelihood:
    """The response distribution of one stage, with dispersion `scale` and any further `shape`.

    `spread` multiplies the dispersion. It is 1, or has a value for each row of the data.
    """

    scale: float = 1.0
    shape: float = 1.5
    spread: Any = 1.0
    name: ClassVar[str]
    parameters: ClassVar[int] = 1
    continuous: ClassVar[bool] = True
    has_shape: ClassVar[bool] = False
    log_link: ClassVar[bool] = True
    has_spread: ClassVar[bool] = True  # whether the likelihood can tell groups' spreads apart
    # The parameters that REML can choose together with the penalties, and their limits
    free: ClassVar[dict[str, tuple[float, float]]] = {"scale": _SCALE_LIMITS}

    @property
    def dispersion(self) -> Any:
        """What the loss is divided by."""
        return self.scale * self.spread

    def of_rows(self, rows: Any) -> Self:
        return replace(self, spread=self.spread[rows]) if np.ndim(self.spread) else self

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        """Return the negative log likelihood and its derivative in `eta`.

        Both are at unit scale, and terms that do not depend on `eta` are left out.
        """
        raise NotImplementedError

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        """Return the second and third derivatives of the loss in `eta`."""
        raise NotImplementedError

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        """Return P(Y < y) and P(Y <= y)."""
        raise NotImplementedError

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        """Return a copy with scale and shape estimated at the fitted `eta`."""
        return self

    def changed(self, **values: float) -> Self:
        return replace(self, **values)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, 1e-300))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def mean_times(self, eta: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write mean(eta) * factor to `out`. Draws spend their time here, so it may alter `eta`."""
        return np.multiply(np.exp(eta, out=eta), factor, out=out)

    def gain_from_noise(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the shift in `eta` that moves the mean as much as normal noise of `variance` does.

        This is a second-order approximation.
        """
        return variance / 2

    @property
    def correction(self) -> float:
        """What to add to eta before `mean` gives the expected value."""
        return 0.0

    def deviance(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return 2 * (self.loss(y, eta)[0] - self.loss(y, self.link(y))[0])

    def _with_scale(self, squares: np.ndarray, edf: float) -> Self:
        total = (squares / self.spread).sum()
        return replace(self, scale=max(total / max(len(squares) - edf, 1), 1e-6))


class Binomial(Likelihood):
    """Presence or absence. For a proportion of n trials, set `spread` to 1 / n."""

    name, parameters, continuous, log_link = "binomial", 0, False, False
    free: ClassVar = {}
    has_spread = False

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        small = np.exp(-np.abs(eta))
        small += 1
        slope = np.copysign(1 / small - 0.5, eta) + (0.5 - y)
        return np.log(small) + np.maximum(eta, 0) - y * eta, slope

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        p = special.expit(eta)
        return p * (1 - p), p * (1 - p) * (1 - 2 * p)

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return -self.loss(y, eta)[0] / self.spread

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        absent = special.expit(-eta)
        return absent * y, np.where(y > 0, 1, absent)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(np.clip(mean, 1e-12, 1 - 1e-12))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(np.minimum(-eta, 80)))

    @np.errstate(over="ignore")
    def mean_times(self, eta: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        odds_against = np.exp(np.negative(eta, out=eta), out=eta)
        odds_against += 1
        return np.divide(factor, odds_against, out=out)

    def gain_from_noise(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        gain = np.tanh(eta * 0.5)
        gain *= -variance / 2
        return gain


class Gamma(Likelihood):
    name, has_shape = "gamma", True

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        ratio = y * np.exp(-eta)
        return ratio + eta, 1 - ratio

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        ratio = y * np.exp(-eta)
        return ratio, -ratio

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        """Estimate the scale from Pearson residuals, and the shape from the deviance.

        The scale weights the fit. The shape describes the distribution of the catches.
        """
        deviance = (self.deviance(y, eta) / self.spread).sum()
        half = max(deviance / max(len(y) - edf, 1) / 2, 1e-7)
        shape = optimize.brentq(
            lambda k: np.log(k) - special.digamma(k) - half, 0.4 / half, 1 / half
        )
        return replace(self._with_scale((y * np.exp(-eta) - 1) ** 2, edf), shape=shape)

    def changed(self, **values: float) -> Self:
        """When REML chooses the scale by likelihood, the shape is exactly its inverse."""
        return replace(self, scale=values["scale"], shape=1 / values["scale"])

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        k = self.shape / self.spread
        return k * (np.log(k * y) - self.loss(y, eta)[0]) - np.log(y) - special.gammaln(k)

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        k = self.shape / self.spread
        below = special.gammainc(k, k * y * np.exp(-eta))
        return below, below


class Lognormal(Likelihood):
    name = "lognormal"  # a normal model of the logarithm

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        # A wider spread has a lower median, so that one `correction` gives every row's mean.
        residual = eta - np.log(y) - self.scale * (self.spread - 1) / 2
        return residual**2 / 2, residual

    def deviance(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return 2 * self.loss(y, eta)[0]

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        return np.ones_like(eta), np.zeros_like(eta)

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        return self._with_scale(self.deviance(y, eta), edf)

    @property
    def correction(self) -> float:
        return self.scale / 2

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        variance = self.dispersion
        return -self.loss(y, eta)[0] / variance - np.log(y * np.sqrt(2 * np.pi * variance))

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        below = special.ndtr(-self.loss(y, eta)[1] / np.sqrt(self.dispersion))
        return below, below


class Tweedie(Likelihood):
    """The compound Poisson-gamma distribution. `shape` is the power of the variance function."""

    name, parameters, has_shape = "tweedie", 2, True
    free: ClassVar = {"scale": (np.exp(-9), np.exp(9)), "shape": (1.05, 1.95)}

    def _parts(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        return y * np.exp(np.minimum((1 - self.shape) * eta, 700)), np.exp((2 - self.shape) * eta)

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        a, b = self._parts(y, eta)
        return a / (self.shape - 1) + b / (2 - self.shape), b - a

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        (a, b), p = self._parts(y, eta), self.shape
        return (p - 1) * a + (2 - p) * b, (2 - p) ** 2 * b - (p - 1) ** 2 * a

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        some = slice(None, None, -(-len(y) // _MAX_SHAPE_RECORDS))

        def at(point: np.ndarray) -> Any:
            return replace(self, scale=float(np.exp(point[0])), shape=float(point[1]))

        best = optimize.minimize(
            lambda point: -at(point).of_rows(some).log_density(y[some], eta[some]).mean(),
            [np.log(self.scale), self.shape],
            method="L-BFGS-B",
            bounds=[np.log(self.free["scale"]), self.free["shape"]],
            options={"ftol": 1e-11, "eps": 1e-7},
        )
        return at(best.x)

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Evaluate the series over the Poisson count, summing the terms around the largest."""
        p, caught = self.shape, y[y > 0][:, None]
        alpha = (2 - p) / (p - 1)
        scale = np.reshape(self.of_rows(y > 0).dispersion, (-1, 1))
        peak = caught ** (2 - p) / (scale * (2 - p))
        spread = np.sqrt(peak / (1 + alpha))
        stride = np.maximum(np.floor(spread / 1.5), 1)
        # 32 terms around the peak. Where that is wide, each stands for `stride` of them.
        j = np.maximum(np.round(peak) - 15 * stride, 1) + stride * np.arange(32)
        z = alpha * np.log(caught / (scale * (p - 1))) - np.log(scale * (2 - p))
        codes, distinct = pd.factorize(j.ravel())
        divisors = special.gammaln(distinct + 1) + special.gammaln(distinct * alpha)
        terms = j * z - divisors[codes].reshape(j.shape)
        top = terms.max(axis=1, keepdims=True)
        series = top + np.log(np.exp(terms - top).sum(axis=1, keepdims=True) * stride / caught)
        result = -self.loss(y, eta)[0] / self.dispersion
        result[y > 0] += series[:, 0]
        return result

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        p = self.shape
        rate = np.exp((2 - p) * eta) / (self.dispersion * (2 - p))
        scaled = y * np.exp((1 - p) * eta) / (self.dispersion * (p - 1))
        stride = np.maximum(np.floor(np.sqrt(rate) / 8), 1)
        first, total = np.maximum(np.round(rate) - 100 * stride, 1), np.exp(-rate)
        for step in range(200):
            n = first + step * stride
            chance = stride * np.exp(special.xlogy(n, rate) - rate - special.gammaln(n + 1))
            used = chance > 1e-14
            total[used] += chance[used] * special.gammainc(
                n[used] * (2 - p) / (p - 1), scaled[used]
            )
        return np.where(y > 0, total, 0), total


class NegativeBinomial(Likelihood):
    """Counts with variance mean + mean^2 spread / shape."""

    name, continuous, has_shape = "negative-binomial", False, True
    free: ClassVar = {"shape": (np.exp(-9), np.exp(9))}

    @property
    def dispersion(self) -> Any:
        return self.scale

    @property
    def _size(self) -> Any:
        return self.shape / self.spread

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        mean, k = np.exp(eta), self._size
        return (y + k) * np.log1p(mean / k) - y * eta, k * (mean - y) / (mean + k)

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        share = special.expit(eta - np.log(self._size))
        second = (y + self._size) * share * (1 - share)
        return second, second * (1 - 2 * share)

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        best = optimize.minimize_scalar(
            lambda log: -replace(self, shape=np.exp(log)).log_density(y, eta).sum(), bounds=(-9, 9)
        )
        return replace(self, shape=float(np.exp(best.x)))

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        k = self._size
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return ways - y * np.log(k) - self.loss(y, eta)[0]

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        count, p = np.round(y), special.expit(np.log(self._size) - eta)
        below = np.where(count > 0, special.betainc(self._size, np.maximum(count, 1), p), 0)
        return below, special.betainc(self._size, count + 1, p)


class RootPoisson(Likelihood):
    """Quasi-Poisson with a square-root link. The mean is zero wherever eta is negative."""

    name, log_link, has_spread = "quasi-poisson", False, False
    free: ClassVar = {}  # a quasi-likelihood gives REML no way to choose the scale

    def loss(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        root = np.maximum(eta, 0)
        return root**2 - 2 * special.xlogy(y, root), 2 * root - 2 * y / np.maximum(root, 1e-30)

    def curvature(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        root = np.maximum(eta, 1e-50)
        return 2 * (eta > 0) + 2 * y / root**2, -4 * y / root**3

    def estimated(self, y: np.ndarray, eta: np.ndarray, edf: float) -> Self:
        mean = self.mean(eta)
        return self._with_scale(((y - mean) ** 2 / np.maximum(mean, 1e-100))[eta > 0], edf)

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.sqrt(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum(eta, 0) ** 2

    def mean_times(self, eta: np.ndarray, factor: np.ndarray, out: np.ndarray) -> np.ndarray:
        return np.multiply(self.mean(eta), factor, out=out)

    def gain_from_noise(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.maximum(eta, 0) - np.sqrt(np.maximum(np.maximum(eta, 0) ** 2 - variance, 0))

    def log_density(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.full(len(y), np.nan)  # a quasi-likelihood has none

    def cdf(self, y: np.ndarray, eta: np.ndarray) -> Pair:
        """Use the CDF of `scale` times a Poisson count, which has the same mean and variance."""
        count, rate = np.round(y / self.scale), self.mean(eta) / self.scale
        below = np.where(count > 0, special.gammaincc(np.maximum(count, 1), rate), 0)
        return below, special.gammaincc(count + 1, rate)
