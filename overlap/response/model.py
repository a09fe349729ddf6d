"""A form, a likelihood and a treatment of availability error, as one density.

A *point* holds the free parameters, then the random effects, then any latent availability.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from overlap.core.workers import Workers
from overlap.diet.samples import Diet
from overlap.inference.autodiff import Array, compiled, jnp, with_gradient
from overlap.inference.climbing import climb
from overlap.inference.nuts import Length, sample
from overlap.response.depletion import log_survival
from overlap.response.forms import log_sum, logged
from overlap.response.latent import GammaLatent, Latent
from overlap.response.parameters import Parameters, Term
from overlap.response.settings import ResponseSettings

_FEWEST_FOR_THREADS = 1000  # amounts; with fewer, chains only queue for the interpreter


class Model:
    """`shear` is 1 in the sampler's coordinates and 0 in the parameters' own; see `Parameters`."""

    def __init__(self, settings: ResponseSettings, diet: Diet) -> None:
        self.settings, self.diet = settings, diet
        self.parameters, self.likelihood = Parameters(settings, diet), settings.scatter(diet)
        self.latent: Latent | None = None
        if settings.availability_error == "latent":
            self.latent = (GammaLatent if diet.supply.gamma else Latent)(diet.supply)
        self.log_n = logged(diet.supply.mean)
        self.count = len(self.parameters.slots)
        self.first_latent = self.count + self.parameters.random_count
        self.size = self.first_latent + (self.log_n.size if self.latent else 0)
        self.log_traits = {name: np.log(values) for name, values in diet.traits.items()}

    def coefficients(self, point: Array) -> tuple[list[Array], Array]:
        """Each term's over (..., level, prey), and the log density of the random ones."""
        xp, found, log_density = point.__array_namespace__(), [], 0.0
        for term in self.parameters.terms:
            if term.sd is None:
                found.append(point[..., term.where] @ term.serves)
                continue
            # In units of its rough posterior SD, a value hardly depends on the SD of its kind.
            information = (term.columns**2).T @ self.likelihood.information @ term.serves.T
            sd = xp.exp(point[..., term.sd, None, None])
            shrinkage = 1 / xp.sqrt(1 + information * sd**2)
            standard = point[..., self.count + term.where] * shrinkage
            log_density += (xp.log(shrinkage) - standard**2 / 2).sum(axis=(-2, -1))
            found.append(sd * standard @ term.serves)
        return found, log_density

    def _logs(self, point: Array, shear: Array) -> dict[str, Array]:
        """The log of every parameter, over prey, and over samples where it varies."""
        logs = self.parameters.logs(point[: self.count], shear)[0]
        shifts: dict[str, Array] = {}
        for term, values in zip(self.parameters.terms, self.coefficients(point)[0], strict=True):
            name = term.effect.parameter
            shifts[name] = shifts.get(name, 0.0) + _by_sample(term, values)
        logs |= self.log_traits | {"typical": self.parameters.typical.availability}
        logs = self.settings.form.shifted(logs, shifts, jnp)
        for name in self.parameters.shared & set(logs) - {*self.settings.form.parameters}:
            logs[name] = logs[name][..., :1]  # so that it serves unidentified items too
        return logs

    def expected(self, point: Array, log_n: Array, shear: Array) -> tuple[Array, dict[str, Array]]:
        """The logs of the amounts over (sample, category), and of the likelihood's parameters."""
        form, likelihood, diet = self.settings.form, self.likelihood, self.diet
        own_rows = len(diet.row) == len(log_n)
        logs, met = self._logs(point, shear), log_n if own_rows else log_n[diet.row]
        own = {name: logs[name] for name in likelihood.priors if name in logs}
        if self.settings.depletion:
            appetite, handling = form.log_appetite(logs, met)
            m, exposure = jnp.exp(logs["m"]), diet.exposure[:, None]
            own["survival"] = log_survival(appetite - met, handling, met, m, exposure)
            log_mean = met + jnp.log(-jnp.expm1(own["survival"]))
        elif own_rows or self.settings.effects or "energy" in logs:
            log_mean = form.log_intake(logs, met) + np.log(diet.exposure)[:, None]
        else:  # all samples of a row have one intake
            log_mean = form.log_intake(logs, log_n)[diet.row] + np.log(diet.exposure)[:, None]
        log_mean += logs.get("total", 0.0) - logs.get("correction", 0.0)
        if self.settings.unidentified:
            chance = logs["p_identified"]
            missed = log_mean + jnp.log(jnp.maximum(-jnp.expm1(chance), 1e-300))
            log_mean = jnp.concatenate([log_mean + chance, log_sum(missed, jnp)], axis=-1)
        if likelihood.conditional or (form.relative and not likelihood.fits_total):
            if not form.relative or not likelihood.known.all() or "correction" in logs:
                log_mean -= log_sum(log_mean + likelihood.hidden, jnp)
            log_mean += logged(likelihood.total)
        return log_mean, own

    def pointwise(self, point: Array, log_n: Array, shear: Array = 1.0) -> Array:
        """Each sample's log likelihood."""
        return self.likelihood.log_density(*self.expected(point, log_n, shear))

    def joint(self, point: Array, log_n: Array, shear: Array = 1.0) -> Array:
        """The log density of the diet and the random effects."""
        return self.pointwise(point, log_n, shear).sum() + self.coefficients(point)[1]

    def met(self, point: Array, log_n: Array) -> Array:
        """The log availability at a point: its latent values if it has any, else `log_n`."""
        latent = self.latent
        return latent.log_n(latent.errors(point[self.first_latent :])) if latent else log_n

    def _log_posterior(self, point: Array, log_n: Array) -> Array:
        log_prior = self.parameters.priors.log_density(point[: self.count])
        if self.latent:
            z = point[self.first_latent :].reshape(log_n.shape)
            log_prior += self.latent.log_density(z).sum()
        return self.joint(point, self.met(point, log_n)) + log_prior

    @cached_property
    def log_posterior(self) -> Callable[..., tuple[float, np.ndarray]]:
        """Of a point, given any fixed log availability; with its gradient."""
        return with_gradient(self._log_posterior)

    def peak(self, log_n: np.ndarray, random: np.random.Generator) -> tuple[float, np.ndarray]:
        """The height and place of the posterior's peak that is reached from a random start."""
        free = self.parameters.priors.quantiles(random.uniform(0.25, 0.75, self.count))
        start = np.concatenate([free, random.uniform(-0.5, 0.5, self.size - self.count)])
        return climb(lambda point: self.log_posterior(point, log_n), start, steps=150)

    def sample(
        self, log_n: np.ndarray, length: Length, random: np.random.Generator, workers: Workers
    ) -> dict[str, np.ndarray]:
        peaks = [self.peak(log_n, random) for _ in range(length.chains)]
        if self.diet.eaten.size < _FEWEST_FOR_THREADS:
            workers = replace(workers, jobs=1)
        return sample(
            lambda point: self.log_posterior(point, log_n),
            peaks,
            self.count,
            length,
            random,
            workers,
        )

    @cached_property
    def evaluate(self) -> Callable[..., Any]:
        """`pointwise`, and what `expected` gives."""

        def both(point: Array, log_n: Array, shear: Array) -> tuple[Array, ...]:
            expected = self.expected(point, log_n, shear)
            return self.likelihood.log_density(*expected), *expected

        return compiled(both)


def _by_sample(term: Term, coefficients: Array) -> Array:
    if term.effect.grouping:  # one level a sample, out of perhaps thousands
        return coefficients[term.columns.argmax(axis=1)]
    return term.columns @ coefficients
