"""The layout of a model's parameters: fixed, shared or per prey, with their priors and effects.

A *slot* is one free parameter. A *point* is the vector of all unknowns, which starts with the slots
(see `model.py`). A form's *multiplier* is the parameter that scales u = attack * N^m, such as the
attack rate a.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from overlap.core.errors import InputError, listed, suggestion
from overlap.diet.effects import Effect, parse_effects
from overlap.diet.samples import Diet
from overlap.inference.autodiff import Array
from overlap.inference.priors import Prior, Priors, parse_prior
from overlap.response.forms import SCATTER, Scales, safe_log
from overlap.response.scatter import scatter_groupings
from overlap.response.settings import Choice, ResponseSettings
from overlap.tables import plain

Group = tuple[int, ...]
FREE_M = Prior("normal", 1, 1.5)
_EFFECT_SD = 1.5  # the prior SD of a factor level's effect, or of a slope per SD of its covariate


@dataclass(frozen=True)
class Slot:
    """One free parameter, and the indices of the prey that share it.

    `default` is false if the user gave the prior. A `signed` slot is the coefficient of an effect,
    which may be negative and so is reported on the log scale.
    """

    name: str
    prey: Group
    prior: Prior
    default: bool = True
    signed: bool = False

    @property
    def described(self) -> str:
        prior = str(self.prior).removeprefix("log") if self.signed else str(self.prior)
        return f"{prior} by default" if self.default else prior


@dataclass(frozen=True, eq=False)
class Term:
    """An effect, with its design and the position of its coefficients in a point.

    There is one coefficient for each level of the effect and each group of prey that share it.
    `where`, of shape (level, prey group), has their indices in a point. `serves`, of shape (prey
    group, prey), is 1 for the members of each group.

    `design` is the design matrix, of shape (sample, level). For an effect that is a `grouping` it
    is a vector of each sample's level instead. A point holds random coefficients divided by their
    SD, and `sd` is the index of that SD's slot.
    """

    effect: Effect
    design: np.ndarray
    serves: np.ndarray
    where: np.ndarray
    sd: int | None = None

    @property
    def span(self) -> slice:
        return slice(self.where.min(), self.where.max() + 1)

    def coefficients(self, point: Array) -> Array:
        """Return the coefficients held in `point`, shape (..., level, prey)."""
        xp, values = point.__array_namespace__(), point[..., self.span]
        if self.sd is not None:
            values = values * xp.exp(point[..., self.sd, None])
        values = values.reshape(*values.shape[:-1], *self.where.shape)
        return values[..., self.serves.argmax(axis=0)] * self.serves.any(axis=0)

    def by_sample(self, coefficients: Array) -> Array:
        return coefficients[self.design] if self.effect.grouping else self.design @ coefficients


class Parameters:
    """The map from the sampler's coordinates to the log of every parameter.

    Under a default prior, the sampler works with log(a N^m) at each prey's typical N instead of log
    a. This change of variables, the *shear*, makes the prior, and so the fit, independent of the
    units of availability.
    """

    def __init__(self, settings: ResponseSettings, diet: Diet) -> None:
        self.prey, self._settings = diet.prey, settings
        self.typical = _typical(diet)
        self.slots: list[Slot] = []
        self.shared: set[str] = set()
        self.reference: int | None = None
        # For each parameter, by prey: the slot (-1 if fixed), and the log of the fixed value
        self._place: dict[str, np.ndarray] = {}
        self._fixed: dict[str, np.ndarray] = {}
        defaults = _defaults(settings, self.typical)
        for name in settings.parameters:
            self._add_parameter(name, defaults[name], diet)
        self.terms: list[Term] = []
        for name, text in settings.effects.items():
            for term in parse_effects(text).terms:
                self._add_term(*Effect.of(name, term, diet.table))
        if not self.slots:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
        if settings.scatter:
            taken = [term.design for term in self.terms if self.on_attack(term)]
            for grouping in scatter_groupings(settings, diet, taken):
                self._add_term(*grouping)
        self.terms = [  # in a point, random effects come after all the slots
            replace(term, where=term.where + len(self.slots) * term.effect.random)
            for term in self.terms
        ]
        self.priors = Priors([slot.prior for slot in self.slots])
        self.sheared = [s.name == settings.form.multiplier and s.default for s in self.slots]
        self._shear = self._shear_matrix()

    @property
    def of_scatter(self) -> np.ndarray:
        """Which slots are the SDs of scatter."""
        return np.array([slot.name.startswith(f"{SCATTER}:") for slot in self.slots])

    @property
    def random_count(self) -> int:
        return sum(term.where.size for term in self.terms if term.effect.random)

    def on_attack(self, term: Term) -> bool:
        """Return whether `term` is a grouping that multiplies each prey's u by its own factor."""
        of_u = term.effect.parameter in (SCATTER, self._settings.form.multiplier)
        return term.effect.grouping and of_u and len(term.serves) == len(self.prey)

    def _add_parameter(self, name: str, default: Prior, diet: Diet) -> None:
        """Add a slot, or record a fixed value, for each group of prey that shares `name`."""
        settings, groups, choices = self._settings, self._groups(name), self._choices(name)
        if name == settings.form.multiplier and settings.form.relative:
            self.reference = self._anchor(groups, choices, diet)
            default = replace(default, first=safe_log(choices[self.reference]))
        if name == "m" and settings.other:  # m is not identifiable if availability is constant
            i = self._prey_index(settings.other, "other")
            if (i,) in groups and choices[i] is None and (diet.availability.mean[:, i] == 1).all():
                choices[i] = 1.0
        if len(groups) == 1 and (len(self.prey) > 1 or name in settings.family.priors):
            self.shared.add(name)
        place, fixed = np.full(len(self.prey), -1), np.zeros(len(self.prey))
        for group in groups:
            choice = choices[group[0]]
            if any(choices[i] != choice for i in group):
                raise InputError(
                    f"{listed(self.prey[i] for i in group)} share {name}, so they need one prior "
                    "for it."
                )
            if isinstance(choice, float):
                fixed[list(group)] = _fixed_log(name, choice, default)
            else:
                prior = default.of(group) if choice is None else _prior(name, choice, default)
                place[list(group)] = len(self.slots)
                self.slots.append(Slot(name, group, prior, choice is None))
        # Omit a sample-level SD that is fixed at 0, so that the likelihood skips its integral.
        if name != settings.family.sample_level or choices[0] != 0:
            self._place[name], self._fixed[name] = place, fixed

    def _add_term(self, effect: Effect, design: np.ndarray) -> None:
        """Add an effect's term, with a slot for each coefficient, or for their SD if random."""
        groups, levels = self._groups(effect.parameter), len(effect.kept)
        anchored = effect.parameter == self._settings.form.multiplier and self.reference is not None
        if anchored and not effect.grouping:  # the reference prey's coefficient is fixed at 0
            groups = [group for group in groups if self.reference not in group]
        if not groups:
            raise InputError(f"All prey share {effect.parameter}, so {effect.text} moves no share.")
        serves = np.array([np.isin(range(len(self.prey)), group) for group in groups], dtype=float)
        where = np.arange(levels * len(groups)).reshape(levels, len(groups))
        first = len(self.slots)
        if effect.random:
            self.terms.append(Term(effect, design, serves, where + self.random_count, first))
            self.shared.add(f"{effect.name} sd")
            everyone = tuple(range(len(self.prey)))
            self.slots.append(Slot(f"{effect.name} sd", everyone, Prior("normal", 0, 1)))
            return
        self.terms.append(Term(effect, design, serves, where + first))
        for label, column in zip(effect.labels, design.T, strict=True):
            name = f"{effect.name} {label}".strip()
            prior = Prior("lognormal", 0, _EFFECT_SD / (column.std() if effect.ranges else 1))
            self.slots += [Slot(name, group, prior, signed=True) for group in groups]
            if effect.parameter in self.shared:
                self.shared.add(name)

    def _shear_matrix(self) -> np.ndarray:
        """Return the matrix S for which m @ S is added to the prey's log multipliers (log a)."""
        shear, typical = np.zeros((len(self.prey),) * 2), self.typical.availability
        for slot in compress(self.slots, self.sheared):
            members = list(slot.prey)
            shear[np.ix_(members, members)] = -typical[members, None] / len(members)
            if self.reference is not None:
                shear[self.reference, members] += typical[self.reference]
        return shear

    def _prey_index(self, name: str, where: str) -> int:
        known = [plain(prey) for prey in self.prey]
        if plain(name) not in known:
            raise InputError(
                f"{where} names '{name}', which is not a prey. {suggestion(name, self.prey)}"
            )
        return known.index(plain(name))

    def _choices(self, name: str) -> list[Choice | None]:
        """Return each prey's setting for a parameter: a prior, a fixed value or None (default)."""
        given = self._settings.priors.get(name)
        if not isinstance(given, dict):
            return [given] * len(self.prey)
        by_index = {
            self._prey_index(key, f"priors.{name}"): value
            for key, value in given.items()
            if key != "default"
        }
        return [by_index.get(i, given.get("default")) for i in range(len(self.prey))]

    def _groups(self, name: str) -> list[Group]:
        """Return the groups of prey that share one value of the parameter `name`."""
        settings, kind = self._settings, self._settings.family
        usual = name in (*settings.form.shared, *kind.priors, "total")
        by_prey = name in kind.each_prey or isinstance(settings.priors.get(name), dict)
        shared = settings.shared.get(name, usual and not by_prey)
        if shared is True:
            return [tuple(range(len(self.prey)))]
        if name in (*(kind.priors if settings.unidentified else kind.whole_sample), "total"):
            raise InputError(
                f"{name} belongs to a whole sample here, so it cannot differ between prey."
            )
        groups = [
            tuple(self._prey_index(prey, f"shared.{name}") for prey in group)
            for group in shared or []
            if group
        ]
        grouped = [i for group in groups for i in group]
        if len(set(grouped)) < len(grouped):
            raise InputError(f"shared.{name} has a prey in two groups. Put it in one.")
        return groups + [(i,) for i in range(len(self.prey)) if i not in grouped]

    def _anchor(self, groups: list[Group], choices: list[Choice | None], diet: Diet) -> int:
        """Return the index of a composition's reference prey, whose attack rate a is fixed.

        Shares identify only the ratios of the attack rates, so one must be fixed. If the user fixed
        none, `choices` is changed in place: a is set to 1 for the most eaten prey among those with
        no prior from the user, and for any that share its a.
        """
        fixed = [i for i, choice in enumerate(choices) if isinstance(choice, float)]
        if fixed:
            return fixed[0]
        if None not in choices:
            raise InputError(
                "A composition needs one a fixed, as the scale for the others' priors. Write, for "
                f'instance, a = {{ default = "{choices[0]}", {self.prey[-1]} = 1 }}.'
            )
        eaten = np.nansum(diet.eaten, axis=0)
        most = max((i for i, choice in enumerate(choices) if choice is None), key=eaten.item)
        for i in next(group for group in groups if most in group):
            choices[i] = 1.0
        return most

    def logs(self, free: Array, shear: Array = 1.0) -> tuple[dict[str, Array], Array]:
        """Convert the sampler's unbounded values, `free`, to logs of the parameters.

        Return a dict of each parameter's log before any effects, shape (..., prey), and an array of
        each slot's log before the shear, shape (..., slot). `shear` = 0 turns the shear off.
        """
        xp, values = free.__array_namespace__(), self.priors.log_values(free)
        logs = {
            name: xp.where(place < 0, self._fixed[name], values[..., place])
            for name, place in self._place.items()
        }
        if self._shear.any() and (name := self._settings.form.multiplier):
            logs[name] = logs[name] + shear * xp.exp(logs["m"]) @ self._shear
        return logs, values

    def slot_logs(self, free: np.ndarray) -> np.ndarray:
        """Return each slot's log in the user's units, shape (..., slot)."""
        logs, values = self.logs(free)
        each = [
            logs[slot.name][..., slot.prey[0]] if slot.name in logs else values[..., number]
            for number, slot in enumerate(self.slots)
        ]
        return np.stack(each, axis=-1)

    def reported(self, logs: np.ndarray) -> np.ndarray:
        """Convert `slot_logs` to reported values, by exponentiating all but the signed slots."""
        signed = np.array([slot.signed for slot in self.slots])
        return np.where(signed, logs, np.exp(np.where(signed, 0, logs)))

    def prey_of(self, numbers: Iterable[int | np.integer]) -> list[str]:
        """The prey that any of these free parameters belongs to."""
        return [self.prey[i] for number in numbers for i in self.slots[number].prey]

    def label(self, number: int | np.integer) -> str:
        slot = self.slots[number]
        if slot.name in self.shared:
            return slot.name
        return f"{slot.name} of {' and '.join(self.prey[i] for i in slot.prey)}"


def _typical(diet: Diet) -> Scales:
    """Return the logs of each prey's typical availability and energy, and of the mean intake."""
    availability = np.ma.log(np.ma.masked_equal(diet.availability.mean, 0)).mean(axis=0).filled(0)
    energy = np.log(diet.traits.get("energy", np.ones((1, len(diet.prey))))).mean(axis=0)
    intake = np.nansum(diet.identified * np.exp(energy), axis=1) / diet.exposure
    return Scales(availability, energy, np.log(intake.mean() or 1))


def _defaults(settings: ResponseSettings, typical: Scales) -> dict[str, Prior]:
    return {
        # Only with scatter can a diet that ignores availability be fitted, at an m near 0.
        "m": FREE_M if settings.scatter else Prior("lognormal", 0, 0.6),
        "total": Prior("lognormal", typical.intake, 2),
        "p_identified": Prior("uniform", 0, 1),
        **settings.form.priors(typical),
        **settings.family.priors,
    }


def _fixed_log(name: str, value: float, default: Prior) -> float:
    low, high = default.bounds
    if not (np.isfinite(value) and (low < value <= high or (default.may_be_zero and value == 0))):
        limit = f", up to {high:g}" if np.isfinite(high) else ""
        raise InputError(f"{name} is fixed at {value:g}. It must be above {low:g}{limit}.")
    return safe_log(value)


def _prior(name: str, text: str, default: Prior) -> Prior:
    prior, (low, high) = parse_prior(text), default.bounds
    if prior.bounds[0] < low or prior.bounds[1] > high:
        raise InputError(
            f"{name} lies between {low:g} and {high:g}, so '{text}' will not do. Use a prior such "
            f"as {default}."
        )
    return prior
