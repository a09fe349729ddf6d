"""Partial centring: the coordinates in which random effects and latent availability are sampled.

Where the diet determines the sum of several unknowns, they are strongly correlated with each other
and with their SDs, and sampling is slow. So the sampler works with each unknown's distance from an
approximate conditional mean, in approximate conditional SDs. This is only a change of variables: a
poor approximation slows the sampler, but never alters the posterior.

As in `forms`, u = attack * N^m. A *point* is the vector of all the model's unknowns, and `shear`
is 1 or 0; `model.py` defines both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from overlap.inference.autodiff import Array, jax, jnp
from overlap.response.forms import log_sum, safe_log
from overlap.response.latent import Latent
from overlap.response.parameters import Term

if TYPE_CHECKING:
    from overlap.response.model import Model

_TINY, _MOST_LEADING, _LEAST_LOG_MEAN = 1e-9, 250, -100


@dataclass(frozen=True)
class _Groups:
    """A partition into groups. `of` holds each member's group number."""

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
        """Give each member the value of its group."""
        return values if self._trivial else values[self.of]

    def within(self, other: "_Groups") -> bool:
        """Return whether these groups are nested in those of `other`."""
        return len(set(zip(self.of, other.of, strict=True))) == self.count


@dataclass(frozen=True)
class _Layer:
    """A set of random effects or latent errors that add to log u, one per group and prey.

    `of_samples` is each sample's group. `sd` computes the SD from the free parameters and m. A
    point holds the standardised values, multiplied by `scale`, at `span`.
    """

    of_samples: np.ndarray
    span: slice
    sd: Callable[[Array, Array], Array]
    log_prior: Callable[[Array], Array]
    scale: np.ndarray | float = 1.0


def _effect_layer(term: Term) -> _Layer:
    return _Layer(term.design, term.span, lambda free, _: jnp.exp(free[term.sd]), _log_normal)


def _latent_layer(latent: Latent, row: np.ndarray, first: int) -> _Layer:
    """Return the layer for the part of each latent error that is independent of the others.

    `row` is each sample's row of availability, and `first` is where the errors start in a point.
    """
    own_sd = latent.correlation.residual_sd.reshape(latent.scale.shape)
    sdlog = latent.scale * own_sd
    return _Layer(row, slice(first, None), lambda _, m: m * sdlog, latent.log_density, own_sd)


def _log_normal(standard: Array) -> Array:
    return -(standard**2) / 2


class Centring:
    """The map from the sampler's coordinates to a model's point.

    The sampler's coordinates are the parameters, the common factors of the latent errors, the
    random effects, and the independent part of each latent error. A *unit* is a set of samples that
    are in the same group in every layer.
    """

    def __init__(self, model: "Model") -> None:
        self._model, latent, on_attack = model, model.latent, model.parameters.on_attack
        self._loadings = latent.correlation.loadings if latent else np.zeros((0, 0))
        factors = self._loadings.shape[1]
        self._splits, self.size = [model.count, model.count + factors], model.size + factors
        # However large the model, the sampler decorrelates its first `leading` coordinates. These
        # include effects with few groups, which are well determined and so stay correlated with the
        # parameters.
        ends = [term.span.stop for term in model.random_terms if term.span.stop <= _MOST_LEADING]
        self.leading = max(ends, default=model.count) + factors
        self._others = [term for term in model.random_terms if not on_attack(term)]
        layers = [_latent_layer(latent, model.diet.row, model.first_latent)] if latent else []
        layers += map(_effect_layer, filter(on_attack, model.random_terms))
        self._layers = sorted(layers, key=lambda layer: layer.of_samples.max())  # coarse to fine
        if layers:
            each = [layer.of_samples for layer in self._layers]
            unit = pd.MultiIndex.from_arrays(each).factorize()[0]
            self._units, self._first = _Groups(unit), np.unique(unit, return_index=True)[1]
            self._groups = [_Groups(groups[self._first]) for groups in each]

    @property
    def linear(self) -> bool:
        """Whether the map is linear once the parameters are given.

        It is not if the layers' working data depend on other effects or on common factors.
        """
        return not (self._layers and (self._others or self._loadings.size))

    def __call__(self, sampled: Array, log_n: Array, shear: Array) -> tuple[Array, Array]:
        """Return the point, and the log density of its random effects and latent errors.

        The density is in the sampler's coordinates, so it includes the Jacobian.
        """
        model = self._model
        free, factors, rest = jnp.split(sampled, self._splits)
        raw, point = jnp.concatenate([free, rest]), jnp.concatenate([free, jnp.zeros_like(rest)])
        logs = model.parameters.logs(free, shear)[0]
        information = model.likelihood.information(safe_log(model.likelihood.identified), logs)
        log_density = _log_normal(factors).sum()
        for term in self._others:  # these are rescaled, but not shifted
            precision = jnp.exp(2 * free[term.sd]) * _information_on(term, information)
            standard = raw[term.span] / jnp.sqrt(1 + precision)
            point = point.at[term.span].set(standard)
            log_density += (_log_normal(standard) - jnp.log1p(precision) / 2).sum()
        if not self._layers:
            return point, log_density
        if self._loadings.size:
            point = point.at[model.first_latent :].set(self._loadings @ factors)
        m, variance, sds = jnp.exp(logs["m"]), 0.0, []
        for layer, groups in zip(self._layers, self._groups, strict=True):
            sd = jnp.broadcast_to(layer.sd(free, m), (groups.count, len(m)))
            variance += groups.spread(sd**2)
            sds.append(_add_column(sd, 0.0))
        residuals, weights = self._working_data(
            point, model.log_availability(point, log_n), shear, variance
        )
        weights = self._weights_by_layer(weights, sds)
        for layer, groups, sd, weight in zip(self._layers, self._groups, sds, weights, strict=True):
            level = (weight * residuals).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
            white = _add_column(raw[layer.span].reshape(groups.count, -1), 0.0)
            total, score = groups.sums(weight), groups.sums(weight * (residuals - level))
            standard, log_jacobian = _conditional(white, sd, total, score)
            residuals -= groups.spread(sd * standard)
            point = point.at[layer.span].add((standard[:, :-1] * layer.scale).ravel())
            log_density += layer.log_prior(standard[:, :-1]).sum() + log_jacobian
        return point, log_density

    def _working_data(
        self, point: Array, log_n: Array, shear: Array, variance: Array
    ) -> tuple[Array, Array]:
        """Return working residuals of log u and their weights, each of shape (unit, prey + 1).

        As in iteratively reweighted least squares, they approximate the likelihood by a normal
        distribution. A residual is the shift in log u that a unit's diets suggest, and its weight
        is its precision. The approximation is taken near the shift's posterior mode, under a prior
        whose `variance` is the sum of the layers' variances.

        A change in log u common to all prey hardly alters a saturated predator's intake, and does
        not alter shares at all. The last column has a residual of 0 and the precision of that
        common level.
        """
        model, diet, units = self._model, self._model.diet, self._units
        known = ~np.isnan(diet.identified) & (diet.available > 0)
        logs = model.parameters.logs(point[: model.count], shear)[0]
        log_mean = jnp.maximum(model.expected(point, log_n, shear)[0], _LEAST_LOG_MEAN)
        log_mean, likelihood = log_mean[:, : len(diet.prey)], model.likelihood
        each, slope = jax.jvp(
            lambda at: known * likelihood.information(at, logs), [log_mean], [0 * log_mean + 1]
        )
        # `each` is a sample's information on its log mean, and is taken to vary as mean^power.
        # The score is the sum of information * (observed / mean - 1), which is `obs` - `expected`.
        obs = units.sums(each * likelihood.identified * jnp.exp(-log_mean))
        expected = units.sums(each) + _TINY
        power = (units.sums(slope) + _TINY) / expected

        def score_and_curvature(shift: Array) -> tuple[Array, Array]:
            above, below = obs * jnp.exp((power - 1) * shift), expected * jnp.exp(power * shift)
            return above - below, (1 - power) * above + power * below + _TINY

        # Guess the mode, and improve it by one Newton step that tanh keeps under 1.
        shift = jnp.log1p(variance * obs) - jnp.log1p(variance * expected)
        score, weights = score_and_curvature(shift)
        shift += jnp.tanh((variance * score - shift) / (variance * weights + 1))
        score, weights = score_and_curvature(shift)
        residuals = shift + score / weights
        if model.settings.form.relative or model.likelihood.conditional:
            return _add_column(residuals, 0.0), _add_column(weights, 0.0)
        log_u, handling = model.settings.form.log_u(model.logs(point, shear), log_n[diet.row])
        sensitivity = jnp.exp(-2 * log_sum((log_u + handling)[self._first], jnp, 0.0))
        level = weights.sum(axis=1, keepdims=True) * sensitivity / (1.001 - sensitivity)
        return _add_column(residuals, 0.0), _add_column(weights, level)

    def _weights_by_layer(self, weights: Array, sds: list[Array]) -> list[Array]:
        """Return each layer's weights, treating the finer layers nested in it as extra noise."""
        by_layer = []
        for number, outer in enumerate(self._groups):
            weight = weights
            for inner, sd in list(zip(self._groups, sds, strict=True))[:number:-1]:
                if inner.within(outer):
                    weight /= inner.spread(1 + sd**2 * inner.sums(weight))
            by_layer.append(weight)
        return by_layer


def _add_column(values: Array, level: Array) -> Array:
    """Append `level` to `values` as a last column."""
    return jnp.concatenate([values, jnp.broadcast_to(level, (len(values), 1))], axis=1)


def _information_on(term: Term, of_samples: Array) -> Array:
    """Sum information of shape (sample, prey) into the information on each coefficient."""
    if term.effect.grouping:
        return (_Groups(term.design).sums(of_samples) @ term.serves.T).ravel()
    return ((term.design**2).T @ of_samples @ term.serves.T).ravel()


def _conditional(raw: Array, sd: Array, weight: Array, score: Array) -> tuple[Array, Array]:
    """Map `raw` to standardised effects of shape (group, prey). Return them and the log Jacobian.

    The effects have a standard normal prior, and normal working data with a free level common to
    all prey. `raw` is their whitened distance from their conditional mean. Their conditional
    precision is diagonal minus rank one, so its square root has a closed form.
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
