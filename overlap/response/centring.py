"""The coordinates in which random effects and latent availability are sampled: partial centring.

Where the diet pins down the sum of several unknowns, each is tied to the others and to their SDs,
and a sampler crawls. So the sampler holds each as its distance from a rough conditional mean, in
rough conditional SDs. However rough those are, this is only a change of variables: it alters the
speed, and never the posterior.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from overlap.inference.autodiff import Array, jax, jnp
from overlap.response.forms import log_sum, logged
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


class Centring:
    """From the sampler's coordinates to a model's point.

    Those hold the parameters, the factors that latent errors share, the random effects, and each
    latent value's own error. A *layer* is a set of these that adds to the log of every prey's u in
    groups of samples. A *unit* is the samples that share their group in every layer.
    """

    def __init__(self, model: "Model") -> None:
        self._model, diet = model, model.diet
        self._loadings = model.latent.correlation.loadings if model.latent else np.zeros((0, 0))
        factors = self._loadings.shape[1]
        self._splits, self.size = [model.count, model.count + factors], model.size + factors
        # So much is known of the effects with few groups that they stay tied to the parameters.
        ends = [term.span.stop for term in model.random_terms if term.span.stop <= _MOST_LEADING]
        self.leading = max(ends, default=model.count) + factors
        layers: list[tuple[Term | None, np.ndarray]] = [
            (term, term.design) for term in model.random_terms if model.parameters.on_attack(term)
        ]
        layers += [(None, diet.row)] if model.latent else []
        layers.sort(key=lambda layer: (layer[1].max(), layer[0] is not None))  # coarse to fine
        self._terms = [term for term, _ in layers]
        if layers:
            unit = pd.MultiIndex.from_arrays([groups for _, groups in layers]).factorize()[0]
            self._units, self._first = _Groups(unit), np.unique(unit, return_index=True)[1]
            self._groups = [_Groups(groups[self._first]) for _, groups in layers]

    def __call__(self, sampled: Array, log_n: Array, shear: Array) -> tuple[Array, Array]:
        """The point, and the log density of all but its parameters in the sampler's coordinates."""
        model, latent = self._model, self._model.latent
        free, factors, rest = jnp.split(sampled, self._splits)
        raw, point = jnp.concatenate([free, rest]), jnp.concatenate([free, jnp.zeros_like(rest)])
        logs = model.parameters.logs(free, shear)[0]
        information = model.likelihood.information(logged(model.likelihood.identified), logs)
        log_density = -(factors**2).sum() / 2
        for term in model.random_terms:
            if not model.parameters.on_attack(term):
                known = jnp.exp(2 * free[term.sd]) * _information_on(term, information)
                standard = raw[term.span] / jnp.sqrt(1 + known)
                point = point.at[term.span].set(standard)
                log_density -= (jnp.log1p(known) + standard**2).sum() / 2
        if not self._terms:
            return point, log_density
        own = slice(model.first_latent, None)
        if self._loadings.size:
            point = point.at[own].set(self._loadings @ factors)
        own_sd = latent.correlation.own_sd.reshape(model.log_n.shape) if latent else 0.0
        sds = [
            jnp.exp(free[term.sd]) if term else jnp.exp(logs["m"]) * latent.scale * own_sd
            for term in self._terms
        ]
        sds = [
            _with_level(jnp.broadcast_to(sd, (groups.count, len(model.diet.prey))), 0.0)
            for sd, groups in zip(sds, self._groups, strict=True)
        ]
        variance = sum(groups.spread(sd**2) for sd, groups in zip(sds, self._groups, strict=True))
        residuals, weights = self._working_data(
            point, model.met(point, log_n), shear, variance[:, :-1]
        )
        for term, groups, sd, weight in zip(
            self._terms, self._groups, sds, self._weights_by_layer(weights, sds), strict=True
        ):
            span = term.span if term else own
            level = (weight * residuals).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
            standard, log_jacobian = _conditional(
                _with_level(raw[span].reshape(groups.count, -1), 0.0),
                sd,
                groups.sums(weight),
                groups.sums(weight * (residuals - level)),
            )
            residuals -= groups.spread(sd * standard)
            standard = standard[:, :-1]
            prior = -(standard**2) / 2 if term else latent.log_density(standard)
            point = point.at[span].add((standard if term else standard * own_sd).ravel())
            log_density += prior.sum() + log_jacobian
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
