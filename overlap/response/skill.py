"""Cross-validated skill: how much availability improves the prediction of held-out diets.

The predictions with and without availability are both of the mean diet in a new group, averaged
over availability error and scatter. So the form is fitted directly to that mean, by
quasi-likelihood, which takes a fraction of a second.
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
from overlap.response.forms import safe_log
from overlap.response.model import Model
from overlap.response.parameters import FREE_M
from overlap.response.settings import ResponseSettings

_FOLDS, _REPEATS, _FEWEST_GROUPS = 5, 8, 4
_TIMES = (*TIME, "month", "date")
_LEAST_LOG_MEAN = -40.0  # relative to the overall mean amount


def held_out_groups(diet: Diet) -> dict[str, np.ndarray]:
    """Return each sample's cross-validation group, by the coarsest key of place and of time.

    Year is preferred to other time keys. If no key has enough levels, the groups are the rows of
    availability. If those are too few as well, the result is empty.
    """
    coords = diet.availability.coords
    codes = {name: pd.factorize(keys)[0][diet.row] for name, keys in coords.items()}
    enough = [name for name in codes if codes[name].max() + 1 >= _FEWEST_GROUPS]
    enough.sort(key=lambda name: (name != "year", codes[name].max()))
    times, places = ([n for n in enough if (n in _TIMES) == timed] for timed in (True, False))
    if chosen := [*places[:1], *times[:1]]:
        return {name: codes[name] for name in chosen}
    return {"row": diet.row} if diet.row.max() + 1 >= _FEWEST_GROUPS else {}


def _mean_settings(settings: ResponseSettings) -> ResponseSettings:
    """Return settings without grouped random effects, latent error or likelihood parameters."""
    names, effects = [*settings.form.parameters, "p_identified"], {}
    for name in set(settings.effects) & set(names):
        terms = parse_effects(settings.effects[name]).terms
        if kept := [term.label for term in terms if term.margins[0].kind != "random"]:
            effects[name] = " + ".join(kept)
    of_shares = settings.form.relative or settings.family.conditional
    changes = {
        "likelihood": "multinomial" if of_shares else "poisson",
        "availability_error": "fixed",
        "scatter": False,
        "effects": dict(sorted(effects.items())),
        "priors": {n: p for n, p in settings.priors.items() if n in names} | {"m": str(FREE_M)},
    }
    return settings.model_copy(update=changes)


class HeldOut:
    """Blocked cross-validation: a sample is predicted by a fit without its place or its time."""

    def __init__(self, settings: ResponseSettings, diet: Diet, seed: int) -> None:
        self._model = Model(_mean_settings(settings), diet)
        self._power = settings.family.deviance_power
        self.groups, self._seed = held_out_groups(diet), seed
        self._unit = np.nanmean(diet.eaten)
        self._y = np.nan_to_num(diet.eaten) / self._unit
        self._counted = ~np.isnan(diet.eaten) & ((self._y > 0) | (self._power < 2))
        self._saturated = self._quasi_likelihood(np.maximum(safe_log(self._y), _LEAST_LOG_MEAN))
        means = np.log(self._y.mean(axis=0) + 1e-9)
        spread = 2 * (self._saturated - self._quasi_likelihood(means)) * self._counted
        # One dispersion per prey, or the data on a rare prey would count for less than the priors.
        self._dispersion = np.maximum(spread.mean(axis=0), 1e-6 * self._y.mean(axis=0) + 1e-12)
        self._objective, self._eval = with_gradient(self._log_posterior), compiled(self._deviance)

    def _quasi_likelihood(self, log_mean: Array) -> Array:
        xp, power = log_mean.__array_namespace__(), self._power
        rising = log_mean if power == 1 else xp.exp((1 - power) * log_mean) / (1 - power)
        falling = log_mean if power == 2 else xp.exp((2 - power) * log_mean) / (2 - power)
        return self._y * rising - falling

    def _deviance(self, sampled: Array, log_n: Array) -> tuple[Array, Array]:
        """Return the deviance, shape (sample, category), and the log density of any smooths."""
        point, log_density = self._model.centring(sampled, log_n, 1.0)
        log_mean = self._model.expected(point, log_n, 1.0)[0] - np.log(self._unit)
        shortfall = self._saturated - self._quasi_likelihood(jnp.maximum(log_mean, _LEAST_LOG_MEAN))
        return jnp.where(self._counted, 2 * shortfall, 0), log_density

    def _log_posterior(self, sampled: Array, log_n: Array, train: Array) -> Array:
        deviance, log_density = self._deviance(sampled, log_n)
        log_prior = self._model.parameters.priors.log_density(sampled[: self._model.count])
        return log_prior + log_density - (train[:, None] * deviance / self._dispersion).sum() / 2

    def _fitted(self, log_n: np.ndarray, train: np.ndarray, start: np.ndarray) -> np.ndarray:
        weights = train.astype(float)
        return maximise(lambda at: self._objective(at, log_n, weights), start, tolerance=1e-6)[1]

    def deviances(self, availability: np.ndarray) -> np.ndarray:
        """Return held-out deviances, shape (sample, prey), for availability (row, prey)."""
        model, log_n = self._model, safe_log(availability)
        start = np.zeros(model.size)
        start[: model.count] = model.parameters.priors.quantiles(np.full(model.count, 0.5))
        start = self._fitted(log_n, np.ones(len(self._y)), start)
        total = np.full(self._y.shape, 0.0 if self.groups else np.nan)
        for test, train in self._splits():
            total[test] += self._eval(self._fitted(log_n, train, start), log_n)[0][test]
        return total[:, : log_n.shape[1]] / _REPEATS

    def _splits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (test, training) masks of the samples. Repeats average over the random folds."""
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
        """Return sum(gain) / sum(null), and its standard error between held-out groups.

        `gain` is the reduction in deviance and `null` the null deviance, each by sample.
        """
        if not null.sum() > 0:
            return np.nan, np.nan
        share = gain.sum() / null.sum()
        residuals = [np.bincount(groups, gain - share * null) for groups in self.groups.values()]
        variance = max(len(each) * each.var(ddof=1) for each in residuals)
        return float(share), float(np.sqrt(variance) / null.sum())
