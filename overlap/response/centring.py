"""The coordinates in which random effects and latent availability are sampled: partial centring.

Where the diet pins down the sum of several unknowns, each is tied to the others and to their SDs,
and a sampler crawls. So the sampler holds each as its distance from a rough conditional mean, in
rough conditional SDs. However rough those are, this is only a change of variables: it alters the
speed, and never the posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from overlap.inference.autodiff import Array, jax, jnp
from overlap.response.forms import log_sum, logged
from overlap.response.latent import Latent
from overlap.response.parameters import Term

if TYPE_CHECKING:
    from overlap.response.model import Model

_TINY, _MOST_LEADING, _LEAST_LOG_MEAN = 1e-9, 250, -100


@dataclass(frozen=True)
class _Groups:
    """The number of each member's group."""

    of: np.ndarray

    @property
    def count(self) -> int:
        return int(self.of.max()) + 1

    @property
    def _trivial(self) -> bool:
        return np.array_equal(self.of, np.arange(len(self.of)))

    def sums(self, values: Array) -> Array:
        if self._trivial:
            return values
        return jnp.zeros((self.count, *values.shape[1:])).at[self.of].add(values)

    def spread(self, values: Array) -> Array:
        return values if self._trivial else values[self.of]

    def within(self, other: "_Groups") -> bool:
        return len(set(zip(self.of, other.of, strict=True))) == self.count


@dataclass(frozen=True)
class _Layer:
    """Unknowns that add to the log of every prey's u, in groups of samples.

    `sd` gives their SD from the free parameters and m. A point holds them at `span`, in standard
    units times `scale`.
    """

    of_samples: np.ndarray
    span: slice
    sd: Callable[[Array, Array], Array]
    log_prior: Callable[[Array], Array]
    scale: np.ndarray | float = 1.0

    @classmethod
    def of_effect(cls, term: Term) -> "_Layer":
        return cls(term.design, term.span, lambda free, _: jnp.exp(free[term.sd]), _log_normal)

    @classmethod
    def of_own_errors(cls, latent: Latent, row: np.ndarray, first: int) -> "_Layer":
        own_sd = latent.correlation.own_sd.reshape(latent.scale.shape)
        sdlog = latent.scale * own_sd
        return cls(row, slice(first, None), lambda _, m: m * sdlog, latent.log_density, own_sd)


def _log_normal(standard: Array) -> Array:
    return -(standard**2) / 2


class Centring:
    """From the sampler's coordinates to a model's point.

    Those hold the parameters, the factors that latent errors share, the random effects, and each
    latent value's own error. A *unit* is the samples that share their group in every layer.
    """

    def __init__(self, model: "Model") -> None:
        self._model, latent, on_attack = model, model.latent, model.parameters.on_attack
        self._loadings = latent.correlation.loadings if latent else np.zeros((0, 0))
        factors = self._loadings.shape[1]
        self._splits, self.size = [model.count, model.count + factors], model.size + factors
        # So much is known of the effects with few groups that they stay tied to the parameters.
        ends = [term.span.stop for term in model.random_terms if term.span.stop <= _MOST_LEADING]
        self.leading = max(ends, default=model.count) + factors
        self._others = [term for term in model.random_terms if not on_attack(term)]
        layers = (
            [_Layer.of_own_errors(latent, model.diet.row, model.first_latent)] if latent else []
        )
        layers += map(_Layer.of_effect, filter(on_attack, model.random_terms))
        self._layers = sorted(layers, key=lambda layer: layer.of_samples.max())  # coarse to fine
        if layers:
            each = [layer.of_samples for layer in self._layers]
            unit = pd.MultiIndex.from_arrays(each).factorize()[0]
            self._units, self._first = _Groups(unit), np.unique(unit, return_index=True)[1]
            self._groups = [_Groups(groups[self._first]) for groups in each]

    def __call__(self, sampled: Array, log_n: Array, shear: Array) -> tuple[Array, Array]:
        """The point, and the log density of all but its parameters in the sampler's coordinates."""
        model = self._model
        free, factors, rest = jnp.split(sampled, self._splits)
        raw, point = jnp.concatenate([free, rest]), jnp.concatenate([free, jnp.zeros_like(rest)])
        logs = model.parameters.logs(free, shear)[0]
        information = model.likelihood.information(logged(model.likelihood.identified), logs)
        log_density = _log_normal(factors).sum()
        for term in self._others:  # which are only scaled
            known = jnp.exp(2 * free[term.sd]) * _information_on(term, information)
            standard = raw[term.span] / jnp.sqrt(1 + known)
            point = point.at[term.span].set(standard)
            log_density += (_log_normal(standard) - jnp.log1p(known) / 2).sum()
        if not self._layers:
            return point, log_density
        if self._loadings.size:
            point = point.at[model.first_latent :].set(self._loadings @ factors)
        m, variance, sds = jnp.exp(logs["m"]), 0.0, []
        for layer, groups in zip(self._layers, self._groups, strict=True):
            sd = jnp.broadcast_to(layer.sd(free, m), (groups.count, len(m)))
            variance += groups.spread(sd**2)
            sds.append(_with_level(sd, 0.0))
        residuals, weights = self._working_data(point, model.met(point, log_n), shear, variance)
        for layer, groups, sd, weight in zip(
            self._layers, self._groups, sds, self._weights_by_layer(weights, sds), strict=True
        ):
            level = (weight * residuals).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
            standard, log_jacobian = _conditional(
                _with_level(raw[layer.span].reshape(groups.count, -1), 0.0),
                sd,
                groups.sums(weight),
                groups.sums(weight * (residuals - level)),
            )
            residuals -= groups.spread(sd * standard)
            point = point.at[layer.span].add((standard[:, :-1] * layer.scale).ravel())
            log_density += layer.log_prior(standard[:, :-1]).sum() + log_jacobian
        return point, log_density

    def _working_data(
        self, point: Array, log_n: Array, shear: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Over (unit, prey): what the layers must add to each log u, and the precision of that.

        They describe the likelihood near each unit's peak, under the layers' summed `variance`.
        A busy predator's intake hardly shows a change that all prey share, and shares do not show
        it at all. A last column, with nothing to add, has the precision of that common level.
        """
        model, diet, units = self._model, self._model.diet, self._units
        known = ~np.isnan(diet.identified) & (diet.available > 0)
        logs = model.parameters.logs(point[: model.count], shear)[0]
        log_mean = jnp.maximum(model.expected(point, log_n, shear)[0], _LEAST_LOG_MEAN)
        log_mean, likelihood = log_mean[:, : len(diet.prey)], model.likelihood
        each, slope = jax.jvp(
            lambda at: known * likelihood.information(at, logs), [log_mean], [0 * log_mean + 1]
        )
        # The score is seen less expected, both in units of information, which goes as mean^power.
        seen = units.sums(each * likelihood.identified * jnp.exp(-log_mean))
        expected = units.sums(each) + _TINY
        power = (units.sums(slope) + _TINY) / expected

        def score_and_curvature(shift: Array) -> tuple[Array, Array]:
            above, below = seen * jnp.exp((power - 1) * shift), expected * jnp.exp(power * shift)
            return above - below, (1 - power) * above + power * below + _TINY

        shift = jnp.log1p(variance * seen) - jnp.log1p(variance * expected)
        score, weights = score_and_curvature(shift)
        shift += jnp.tanh((variance * score - shift) / (variance * weights + 1))
        score, weights = score_and_curvature(shift)
        residuals = shift + score / weights
        if model.settings.form.relative or model.likelihood.conditional:
            return _with_level(residuals, 0.0), _with_level(weights, 0.0)
        appetite, handling = model.settings.form.log_appetite(
            model.logs(point, shear), log_n[diet.row]
        )
        shown = jnp.exp(-2 * log_sum((appetite + handling)[self._first], jnp, 0.0))
        level = weights.sum(axis=1, keepdims=True) * shown / (1.001 - shown)
        return _with_level(residuals, 0.0), _with_level(weights, level)

    def _weights_by_layer(self, weights: Array, sds: list[Array]) -> list[Array]:
        """To each layer, the finer ones within it are more noise."""
        found = []
        for number, outer in enumerate(self._groups):
            weight = weights
            for inner, sd in list(zip(self._groups, sds, strict=True))[:number:-1]:
                if inner.within(outer):
                    weight /= inner.spread(1 + sd**2 * inner.sums(weight))
            found.append(weight)
        return found


def _with_level(values: Array, level: Array) -> Array:
    return jnp.concatenate([values, jnp.broadcast_to(level, (len(values), 1))], axis=1)


def _information_on(term: Term, of_samples: Array) -> Array:
    """From what each sample says about each prey, to what all say about each coefficient."""
    if term.effect.grouping:
        return (_Groups(term.design).sums(of_samples) @ term.serves.T).ravel()
    return ((term.design**2).T @ of_samples @ term.serves.T).ravel()


def _conditional(raw: Array, sd: Array, weight: Array, score: Array) -> tuple[Array, Array]:
    """Standard normal effects over (group, prey), given normal data with a free common level.

    Their precision is a diagonal less a matrix of rank one, so its root has a closed form. `raw`
    is their distance from their mean. Gives the effects, and the log Jacobian.
    """
    diagonal, total = 1 + sd**2 * weight, weight.sum(axis=1, keepdims=True)
    shrinkage = 1 / jnp.sqrt(diagonal)
    common = sd * weight * shrinkage / jnp.sqrt(total)
    narrowing = jnp.sqrt((weight / diagonal).sum(axis=1, keepdims=True) / total)

    def widened(values: Array) -> Array:
        along = (common * values).sum(axis=1, keepdims=True)
        return values + common * along / (narrowing * (1 + narrowing))

    standard = shrinkage * widened(raw + widened(shrinkage * sd * score))
    return standard, jnp.log(shrinkage).sum() - jnp.log(narrowing).sum()
