"""Held-out skill: how much better availability predicts new diets than ignoring it does.

Both predictions are of the mean diet in a group that was never seen, over its error and scatter. So
the form is fitted straight to that mean, by quasi-likelihood, which takes a fraction of a second.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from overlap.core.periods import TIME
from overlap.core.seeds import generator
from overlap.diet.effects import parse_effects
from overlap.diet.samples import Diet
from overlap.inference.autodiff import Array, compiled, jnp, with_gradient
from overlap.inference.optimise import maximise
from overlap.response.forms import logged
from overlap.response.model import Model
from overlap.response.parameters import FREE_M
from overlap.response.settings import ResponseSettings

_FOLDS, _REPEATS, _FEWEST_GROUPS = 5, 8, 4
_TIMES = (*TIME, "month", "date")
_LEAST_LOG_MEAN = -40.0  # against the mean amount


def held_out_groups(diet: Diet) -> dict[str, np.ndarray]:
    """Each sample's group, by the coarsest key of time and that of place; or else by its row.

    Years come before the seasons within them. There are none if the rows are too few.
    """
    codes = {
        name: pd.factorize(keys)[0][diet.row] for name, keys in diet.availability.coords.items()
    }
    enough = [name for name in codes if codes[name].max() + 1 >= _FEWEST_GROUPS]
    enough.sort(key=lambda name: (name != "year", codes[name].max()))
    times, places = ([n for n in enough if (n in _TIMES) == timed] for timed in (True, False))
    if chosen := [*places[:1], *times[:1]]:
        return {name: codes[name] for name in chosen}
    return {"row": diet.row} if diet.row.max() + 1 >= _FEWEST_GROUPS else {}


def _for_the_mean(settings: ResponseSettings) -> ResponseSettings:
    """Without random effects, latent error or the likelihood's own parameters."""
    own, effects = [*settings.form.parameters, "p_identified"], {}
    for name in set(settings.effects) & set(own):
        terms = parse_effects(settings.effects[name]).terms
        if kept := [term.label for term in terms if term.margins[0].kind != "random"]:
            effects[name] = " + ".join(kept)
    of_shares = settings.form.relative or settings.family.conditional
    changes = {
        "likelihood": "multinomial" if of_shares else "poisson",
        "availability_error": "fixed",
        "scatter": False,
        "effects": dict(sorted(effects.items())),
        "priors": {n: p for n, p in settings.priors.items() if n in own} | {"m": str(FREE_M)},
    }
    return settings.model_copy(update=changes)


class HeldOut:
    """Cross-validation in which a sample's site and year, say, are both missing from its fit."""

    def __init__(self, settings: ResponseSettings, diet: Diet, seed: int) -> None:
        self._model, self._power = (
            Model(_for_the_mean(settings), diet),
            settings.family.deviance_power,
        )
        self.groups, self._seed = held_out_groups(diet), seed
        self._unit = np.nanmean(diet.eaten)
        self._y = np.nan_to_num(diet.eaten) / self._unit
        self._counted = ~np.isnan(diet.eaten) & ((self._y > 0) | (self._power < 2))
        self._best = self._quasi_likelihood(np.maximum(logged(self._y), _LEAST_LOG_MEAN))
        means = np.log(self._y.mean(axis=0) + 1e-9)
        spread = 2 * (self._best - self._quasi_likelihood(means)) * self._counted
        # Each prey's own, or the data on a rare one would count for less than the priors.
        self._dispersion = np.maximum(spread.mean(axis=0), 1e-6 * self._y.mean(axis=0) + 1e-12)
        self._objective, self._each = with_gradient(self._log_posterior), compiled(self._of_point)

    def _quasi_likelihood(self, log_mean: Array) -> Array:
        xp, power = log_mean.__array_namespace__(), self._power
        rising = log_mean if power == 1 else xp.exp((1 - power) * log_mean) / (1 - power)
        falling = log_mean if power == 2 else xp.exp((2 - power) * log_mean) / (2 - power)
        return self._y * rising - falling

    def _of_point(self, sampled: Array, log_n: Array) -> tuple[Array, Array]:
        """The deviance over (sample, category), and the log density of any smooths."""
        point, log_density = self._model.centring(sampled, log_n, 1.0)
        log_mean = self._model.expected(point, log_n, 1.0)[0] - np.log(self._unit)
        shortfall = self._best - self._quasi_likelihood(jnp.maximum(log_mean, _LEAST_LOG_MEAN))
        return jnp.where(self._counted, 2 * shortfall, 0), log_density

    def _log_posterior(self, sampled: Array, log_n: Array, seen: Array) -> Array:
        deviance, log_density = self._of_point(sampled, log_n)
        log_prior = self._model.parameters.priors.log_density(sampled[: self._model.count])
        return log_prior + log_density - (seen[:, None] * deviance / self._dispersion).sum() / 2

    def _fitted(self, log_n: np.ndarray, seen: np.ndarray, start: np.ndarray) -> np.ndarray:
        weights = seen.astype(float)
        return maximise(lambda at: self._objective(at, log_n, weights), start, tolerance=1e-6)[1]

    def deviances(self, availability: np.ndarray) -> np.ndarray:
        """Held out, over (sample, prey), given availability over (row, prey)."""
        model, log_n = self._model, logged(availability)
        start = np.zeros(model.size)
        start[: model.count] = model.parameters.priors.quantiles(np.full(model.count, 0.5))
        start = self._fitted(log_n, np.ones(len(self._y)), start)
        found = np.full(self._y.shape, 0.0 if self.groups else np.nan)
        for held, seen in self._splits():
            found[held] += self._each(self._fitted(log_n, seen, start), log_n)[0][held]
        return found[:, : log_n.shape[1]] / _REPEATS

    def _splits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The samples to predict, and those to fit. Repeats take out the luck of the folds."""
        random = generator(self._seed, "folds")
        for _ in range(_REPEATS if self.groups else 0):
            folds = [random.permutation(of.max() + 1)[of] % _FOLDS for of in self.groups.values()]
            for numbers in np.unique(folds, axis=1).T:
                alike = np.equal(folds, numbers[:, None])
                yield alike.all(axis=0), ~alike.any(axis=0)

    @cached_property
    def null(self) -> np.ndarray:
        """The deviances when every row has each prey's typical availability."""
        typical = np.exp(self._model.parameters.typical.availability)
        return self.deviances(np.broadcast_to(typical, self._model.log_n.shape))

    def share_of_null(self, gain: np.ndarray, null: np.ndarray) -> tuple[float, float]:
        """A gain over the null's deviance, each by sample; and its SE between held-out groups."""
        if not null.sum() > 0:
            return np.nan, np.nan
        share = gain.sum() / null.sum()
        residuals = [np.bincount(groups, gain - share * null) for groups in self.groups.values()]
        variance = max(len(each) * each.var(ddof=1) for each in residuals)
        return float(share), float(np.sqrt(variance) / null.sum())
