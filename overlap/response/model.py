"""The log posterior of a response, from its form, likelihood and treatment of availability error.

A *point* is the vector of all unknowns: the free parameters, then the standardised random effects,
then the standardised errors of any latent availability. `Centring` maps the sampler's coordinates
to a point. `log_n` is log availability, shape (row, prey).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from overlap.diet.samples import Diet
from overlap.inference.autodiff import Array, compiled, jnp, with_gradient
from overlap.inference.nuts import ChainSettings, sample
from overlap.inference.optimise import maximise
from overlap.response.centring import Centring
from overlap.response.depletion import log_survival
from overlap.response.forms import log_sum, safe_log
from overlap.response.latent import GammaLatent, Latent
from overlap.response.parameters import Parameters
from overlap.response.scatter import same_groups
from overlap.response.settings import ResponseSettings


class Model:
    """A functional response model, bound to a diet.

    Methods take `shear`, which is 1 if the free parameters are in the sampler's coordinates and 0
    if they are in the user's units. See `Parameters`.
    """

    def __init__(self, settings: ResponseSettings, diet: Diet) -> None:
        self.settings, self.diet = settings, diet
        self.parameters, self.likelihood = Parameters(settings, diet), settings.family(diet)
        self.latent: Latent | None = None
        if settings.availability_error == "latent":
            self.latent = (GammaLatent if diet.availability.gamma else Latent)(diet.availability)
        self.log_n = safe_log(diet.availability.mean)
        self.count = len(self.parameters.slots)
        self.random_terms = [term for term in self.parameters.terms if term.effect.random]
        self.first_latent = self.count + self.parameters.random_count
        self.size = self.first_latent + (self.log_n.size if self.latent else 0)
        self.log_traits = {name: np.log(values) for name, values in diet.traits.items()}
        self.centring = Centring(self)

    def logs(self, point: Array, shear: Array) -> dict[str, Array]:
        """Return each parameter's log, shape (prey,), or (sample, prey) if it varies by sample."""
        logs = self.parameters.logs(point[: self.count], shear)[0]
        shifts: dict[str, Array] = {}
        for term in self.parameters.terms:
            name = term.effect.parameter
            shifts[name] = shifts.get(name, 0.0) + term.by_sample(term.coefficients(point))
        logs |= self.log_traits | {"typical": self.parameters.typical.availability}
        logs = self.settings.form.shifted(logs, shifts, jnp)
        for name in self.parameters.shared & set(logs) - {*self.settings.form.parameters}:
            logs[name] = logs[name][..., :1]  # length 1 broadcasts to unidentified items too
        return logs

    def expected(self, point: Array, log_n: Array, shear: Array) -> tuple[Array, dict[str, Array]]:
        """Return the log expected amounts, shape (sample, category), and likelihood parameters.

        The parameters are logs too. With depletion they include `survival`.
        """
        form, likelihood, diet = self.settings.form, self.likelihood, self.diet
        one_to_one = len(diet.row) == len(log_n)
        logs, by_sample = self.logs(point, shear), log_n if one_to_one else log_n[diet.row]
        params = {name: logs[name] for name in likelihood.priors if name in logs}
        if self.settings.depletion:
            log_u, handling = form.log_u(logs, by_sample)
            m, exposure = jnp.exp(logs["m"]), diet.exposure[:, None]
            params["survival"] = log_survival(log_u - by_sample, handling, by_sample, m, exposure)
            log_mean = by_sample + jnp.log(-jnp.expm1(params["survival"]))
        elif one_to_one or self.parameters.terms or "energy" in logs:
            log_mean = form.log_intake(logs, by_sample) + np.log(diet.exposure)[:, None]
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
            log_mean += safe_log(likelihood.total)
        return log_mean, params

    def pointwise(self, point: Array, log_n: Array, shear: Array = 1.0) -> Array:
        """Each sample's log likelihood."""
        return self.likelihood.log_density(*self.expected(point, log_n, shear))

    @property
    def row_scatter(self) -> np.ndarray:
        """The indices in a point of the row-level scatter, shape (row, prey); (row, 0) if none."""
        first_sample = np.unique(self.diet.row, return_index=True)[1]
        for term in self.random_terms if self.settings.scatter else ():
            if self.parameters.on_attack(term) and same_groups(term.design, self.diet.row):
                return term.where[term.design[first_sample]]
        return np.zeros((len(first_sample), 0), int)

    def log_availability(self, point: Array, log_n: Array) -> Array:
        """Return log availability at a point: its latent values if it has any, else `log_n`."""
        return self.latent.log_n(self.errors(point)) if self.latent else log_n

    def errors(self, point: Array) -> Array:
        """Return the standardised errors of latent availability, shape (..., row, prey)."""
        return point[..., self.first_latent :].reshape(*point.shape[:-1], *self.log_n.shape)

    def joint(self, sampled: Array, log_n: Array, shear: Array = 1.0) -> Array:
        """Return the log likelihood plus the log density of random effects and latent errors."""
        point, log_density = self.centring(sampled, log_n, shear)
        return self.pointwise(point, self.log_availability(point, log_n), shear).sum() + log_density

    def _log_posterior(self, sampled: Array, log_n: Array) -> Array:
        log_prior = self.parameters.priors.log_density(sampled[: self.count])
        return self.joint(sampled, log_n) + log_prior

    @cached_property
    def log_posterior(self) -> Callable[..., tuple[float, np.ndarray]]:
        """A function of (sampler coordinates, log_n) giving the log posterior and its gradient."""
        return with_gradient(self._log_posterior)

    @cached_property
    def _point(self) -> Callable[..., np.ndarray]:
        return compiled(lambda sampled, log_n: self.centring(sampled, log_n, 1.0)[0])

    def points(self, sampled: np.ndarray, log_n: np.ndarray) -> np.ndarray:
        """Convert the sampler's coordinates to points, along the last axis."""
        if self.size == self.count:
            return sampled
        return np.apply_along_axis(self._point, -1, sampled, log_n)

    def find_mode(self, log_n: np.ndarray, random: np.random.Generator) -> tuple[float, np.ndarray]:
        """Maximise the log posterior from a random start, and return the maximum and the mode."""
        free = self.parameters.priors.quantiles(random.uniform(0.25, 0.75, self.count))
        start = np.r_[free, random.uniform(-0.5, 0.5, self.centring.size - self.count)]
        return maximise(lambda sampled: self.log_posterior(sampled, log_n), start, steps=150)

    def sample(
        self, log_n: np.ndarray, settings: ChainSettings, random: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Run NUTS from a mode for each chain. Return the points and the sampler's statistics."""
        modes = [self.find_mode(log_n, random) for _ in range(settings.chains)]

        def density(sampled: np.ndarray) -> tuple[float, np.ndarray]:
            return self.log_posterior(sampled, log_n)

        run = sample(density, modes, self.centring.leading, settings, random)
        return run | {"point": self.points(run["point"], log_n)}

    @cached_property
    def evaluate(self) -> Callable[..., Any]:
        """A compiled function of (point, log_n) that gives `pointwise`, then `expected`."""

        def both(point: Array, log_n: Array) -> tuple[Array, ...]:
            expected = self.expected(point, log_n, 1.0)
            return self.likelihood.log_density(*expected), *expected

        return compiled(both)
