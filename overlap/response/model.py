"""A form, a likelihood and a treatment of availability error, as one density with its gradient."""

from typing import Any

import numpy as np
from scipy import optimize, special

from overlap.errors import InputError
from overlap.response.diet import Diet
from overlap.response.forms import FORMS, logged
from overlap.response.likelihoods import LIKELIHOODS
from overlap.response.parameters import Parameters
from overlap.response.settings import ResponseSettings
from overlap.response.supply import Supply


class Latent:
    """True availability as log N = centre + root z, with z over (row, prey) near N(0, 1)."""

    def __init__(self, supply: Supply) -> None:
        self.gamma = supply.gamma
        self.centre, self.scale = logged(supply.mean)[0], np.maximum(supply.cv, 1e-4)
        if not self.gamma:
            meanlog, self.scale = supply.lognormal
            self.centre = np.where(supply.mean > 0, meanlog, self.centre)
        self._shape, self._steepness = (
            np.maximum(self.scale, 1e-4) ** -2,
            -1 / np.maximum(self.scale, 1e-4),
        )
        self.root = None
        if supply.draws is not None:
            loosened = supply.correlation * (1 - 1e-6) + 1e-6 * np.eye(len(supply.prey))
            self.root = self.scale[:, :, None] * np.linalg.cholesky(loosened)

    def log_n(self, z: np.ndarray) -> np.ndarray:
        return self.centre + (
            self.scale * z if self.root is None else (self.root @ z[..., None])[..., 0]
        )

    def back(self, slope: np.ndarray) -> np.ndarray:
        return self.scale * slope if self.root is None else (slope[:, None] @ self.root)[:, 0]

    def log_density(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to `constant`, and its gradient."""
        if not self.gamma:
            return -z * z / 2, -z
        x = self.scale * z
        excess = np.expm1(x)
        return (x - excess) * self._shape, excess * self._steepness

    @property
    def constant(self) -> np.ndarray | float:
        k = self._shape if self.gamma else None
        return (
            -np.log(2 * np.pi) / 2 if k is None else (k - 0.5) * np.log(k) - k - special.gammaln(k)
        )


class Model:
    """`availability` replaces the supply's mean, for a fit to one draw of it."""

    def __init__(
        self,
        settings: ResponseSettings,
        diet: Diet,
        availability: np.ndarray | None = None,
        *,
        shear: bool = True,
    ) -> None:
        self.settings, self.diet = settings, diet
        self.parameters = Parameters(settings, diet, shear=shear)
        self.form, self.likelihood = (
            FORMS[settings.model],
            LIKELIHOODS[settings.likelihood](diet.eaten),
        )
        self.log_n, absent = logged(diet.supply.mean if availability is None else availability)
        self._absent = absent[diet.row]
        self._log_energy = None if diet.energy is None else np.log(diet.energy)
        exposure = diet.eaten.sum(axis=1) if settings.model == "composition" else diet.exposure
        self._log_exposure = np.add(*logged(exposure))[:, None]
        self.latent = Latent(diet.supply) if settings.availability_error == "latent" else None
        self.count = len(self.parameters.slots)
        self.size = self.count + (self.log_n.size if self.latent else 0)
        self._ones = np.ones(len(diet.row))
        self._own_rows = len(diet.row) == len(self.log_n)
        self._own_width = 1 if settings.own_parameter in self.parameters.shared else len(diet.prey)
        if ((diet.eaten[:, : len(diet.prey)] > 0) & (self._absent < 0)).any():
            raise InputError(
                "In some draws a prey's availability is zero where it was eaten. Use "
                "availability_error = 'latent', or a surface family whose density is never zero."
            )

    def to_rows(self, by_sample: np.ndarray) -> np.ndarray:
        """Sum over the samples that share a row of availability, which are on the first axis."""
        if self._own_rows:
            return by_sample
        total = np.zeros((len(self.log_n), *by_sample.shape[1:]))
        np.add.at(total, self.diet.row, by_sample)
        return total

    def _forward(self, logs: np.ndarray, log_n: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """Log mean amounts, the likelihood's own log parameter, and the way back for gradients."""
        named = {name: logs[..., i, None, :] for i, name in enumerate(self.parameters.names)}
        met = log_n if self._own_rows else log_n[..., self.diet.row, :]
        log_mean, back = self.form.log_intake(named, met, self._absent, self._log_energy)
        log_mean = log_mean + self._log_exposure
        own = named[name][..., : self._own_width] if (name := self.settings.own_parameter) else None
        if not self.settings.unidentified:
            return log_mean, own, back
        log_p = named["p_identified"]
        missed = log_mean + np.log(np.maximum(-np.expm1(log_p), 1e-300))
        pooled = np.logaddexp.reduce(missed, axis=-1, keepdims=True)

        def back_through_pool(slope: np.ndarray) -> dict[str, np.ndarray]:
            known, unknown = slope[:, :-1], slope[:, -1:]
            by_p = known - unknown * np.exp(np.minimum(log_mean + log_p - pooled, 700))
            return back(known + unknown * np.exp(missed - pooled)) | {"p_identified": by_p}

        return np.concatenate([log_mean + log_p, pooled], axis=-1), own, back_through_pool

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' part of points in the sampler's space, and the latent part."""
        return point[..., : self.count], point[..., self.count :].reshape(
            *point.shape[:-1], -1, len(self.diet.prey)
        )

    def density(self, point: np.ndarray, *, prior: bool = True) -> tuple[float, np.ndarray]:
        """The log posterior, or without `prior` the log likelihood, and its exact gradient."""
        parameters, free = self.parameters, point[: self.count]
        logs, stretch = parameters.logs(free)
        z = point[self.count :].reshape(self.log_n.shape) if self.latent else point
        log_mean, own, back = self._forward(
            logs, self.latent.log_n(z) if self.latent else self.log_n
        )
        terms, slope, by_own = self.likelihood(log_mean, own)
        slopes, by_log = back(slope), np.zeros(logs.shape)
        for i, name in enumerate(parameters.names):
            if name in slopes:
                by_log[i] = self._ones @ slopes[name]
            else:
                by_log[i, : self._own_width] = by_own.sum(axis=None if self._own_width == 1 else 0)
        value, gradient = terms.sum(), parameters.gradient(by_log, logs, stretch)
        if prior:
            extra, push = parameters.priors.log_density(free)
            value, gradient = value + extra, gradient + push
        if not self.latent:
            return value, gradient
        terms, by_z = self.latent.log_density(z)
        by_z += self.latent.back(self.to_rows(slopes["availability"]))
        return value + terms.sum(), np.concatenate([gradient, by_z.ravel()])

    def climb(
        self,
        start: np.ndarray,
        *,
        prior: bool = True,
        bounds: np.ndarray | None = None,
        steps: int = 2000,
    ) -> tuple[float, np.ndarray]:
        """The height and the place of the peak of `density` that is reached from a start."""

        @np.errstate(all="ignore")
        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.density(point, prior=prior)
            return (
                (-value, -gradient) if np.isfinite(value + gradient.sum()) else (1e100, 0 * point)
            )

        options = {"ftol": 1e-13, "gtol": 1e-6, "maxcor": 20, "maxiter": steps}
        found = optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return -found.fun, found.x

    @np.errstate(all="ignore")
    def curvature(self, point: np.ndarray, *, prior: bool = True) -> np.ndarray:
        """Minus the Hessian of `density`, from differences of its gradient."""
        ends = [
            [self.density(point + side * h, prior=prior)[1] for h in 1e-5 * np.eye(self.size)]
            for side in (-1, 1)
        ]
        slopes = np.nan_to_num(np.subtract(ends[0], ends[1]) / 2e-5, posinf=0, neginf=0)
        return (slopes + slopes.T) / 2

    def pointwise(self, free: np.ndarray, log_n: np.ndarray) -> np.ndarray:
        """Each sample's log likelihood over (..., sample)."""
        log_mean, own, _ = self._forward(self.parameters.logs(free)[0], log_n)
        return self.likelihood(log_mean, own)[0] @ np.ones(log_mean.shape[-1])

    def replicate(
        self, free: np.ndarray, log_n: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected amounts over (..., sample, category), and a simulated diet."""
        log_mean, own, _ = self._forward(self.parameters.logs(free)[0], log_n)
        mean, own = np.exp(log_mean), None if own is None else np.exp(own)
        if self.likelihood.conditional:
            mean = (
                mean * self.likelihood.total / np.maximum(mean.sum(axis=-1, keepdims=True), 1e-300)
            )
        return mean * self.likelihood.average(own), self.likelihood.simulate(random, mean, own)
