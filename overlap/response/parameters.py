"""Which parameters are fixed, shared or each prey's own, and their priors."""

from dataclasses import dataclass

import numpy as np

from overlap.errors import InputError, listed, suggestion
from overlap.response.diet import Diet
from overlap.response.forms import FORMS, NOTHING
from overlap.response.priors import Prior, Priors, parse_prior
from overlap.response.settings import Choice, ResponseSettings
from overlap.tables import plain

_CHANCES = ("p_eat", "p_identified")


@dataclass(frozen=True)
class Slot:
    """One free number, and the prey that share it."""

    name: str
    prey: tuple[int, ...]
    prior: Prior
    default: bool


class Parameters:
    """The map from the sampler's numbers to the log of every parameter, over (name, prey).

    Under a default prior the sampler holds log(a N^m) at each prey's typical N in place of log a.
    That makes the prior, and so the fit, the same in any units of availability.
    """

    def __init__(self, settings: ResponseSettings, diet: Diet, *, shear: bool = True) -> None:
        self.names, self.prey = settings.parameters, diet.prey
        self._settings, count = settings, len(diet.prey)
        mean = np.ma.masked_equal(diet.supply.mean, 0)
        self._log_typical = np.ma.log(mean).mean(axis=0).filled(0)
        self._log_energy = (
            np.zeros(count) if diet.energy is None else np.log(diet.energy).mean(axis=0)
        )
        per_exposure = diet.eaten[:, :count] * np.exp(self._log_energy) / diet.exposure[:, None]
        self._log_intake = np.log(per_exposure.sum(axis=1).mean() or 1)
        self.slots: list[Slot] = []
        self.fixed, self.shared = np.zeros((len(self.names), count)), set[str]()
        self.reference: int | None = None
        for row, name in enumerate(self.names):
            groups, choices = self._groups(name), self._choices(name)
            if name == "a" and settings.model == "composition":
                self.reference = self._anchor(groups, choices, diet)
            if len(groups) == 1 and (count > 1 or name == settings.own_parameter):
                self.shared.add(name)
            # Fixed values first, since a default prior may be relative to one.
            for group in sorted(groups, key=lambda g: not isinstance(choices[g[0]], float)):
                self._add(row, group, {choices[i] for i in group})
        if not self.slots:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
        self.priors = Priors([slot.prior for slot in self.slots])
        # Dense matrices are the quickest way to scatter and gather so few numbers.
        self._spread = np.zeros((len(self.slots), self.fixed.size))
        self._shear = np.zeros((count, count))
        for number, slot in enumerate(self.slots):
            members = list(slot.prey)
            self._spread[number, self.names.index(slot.name) * count + np.array(members)] = 1
            if (
                shear
                and slot.name == "a"
                and slot.default
                and FORMS[settings.model].parts["a"] == "outer"
            ):
                self._shear[np.ix_(members, members)] = -self._log_typical[members, None] / len(
                    members
                )
                if self.reference is not None:
                    self._shear[self.reference, members] += self._log_typical[self.reference]
        self._m, self._sheared = self.names.index("m"), bool(self._shear.any())

    def _number(self, name: str, where: str) -> int:
        known = [plain(prey) for prey in self.prey]
        if plain(name) not in known:
            raise InputError(
                f"{where} names '{name}', which is not a prey. {suggestion(name, self.prey)}"
            )
        return known.index(plain(name))

    def _choices(self, name: str) -> list[Choice | None]:
        given = self._settings.priors.get(name)
        if not isinstance(given, dict):
            return [given] * len(self.prey)
        own = {
            self._number(key, f"priors.{name}"): value
            for key, value in given.items()
            if key != "default"
        }
        return [own.get(i, given.get("default")) for i in range(len(self.prey))]

    def _groups(self, name: str) -> list[tuple[int, ...]]:
        settings, everyone = self._settings, tuple(range(len(self.prey)))
        usual = name in (*FORMS[settings.model].shared, settings.own_parameter)
        shared = settings.shared.get(
            name, usual and not isinstance(settings.priors.get(name), dict)
        )
        if shared is True:
            return [everyone]
        if name == settings.own_parameter and (name == "concentration" or settings.unidentified):
            raise InputError(
                f"{name} belongs to a whole sample here, so it cannot differ between prey."
            )
        groups = [
            tuple(self._number(prey, f"shared.{name}") for prey in group)
            for group in shared or []
            if group
        ]
        grouped = [i for group in groups for i in group]
        if len(set(grouped)) < len(grouped):
            raise InputError(f"shared.{name} has a prey in two groups. Put it in one.")
        return groups + [(i,) for i in everyone if i not in grouped]

    def _anchor(
        self, groups: list[tuple[int, ...]], choices: list[Choice | None], diet: Diet
    ) -> int:
        """Shares fix only the ratios of a. If none is fixed, the most eaten prey's is 1."""
        fixed = [i for i, choice in enumerate(choices) if isinstance(choice, float)]
        if fixed:
            return fixed[0]
        if any(isinstance(choice, str) for choice in choices) and None not in choices:
            raise InputError(
                "A composition needs one a fixed, as the scale for the others' priors. Write, for "
                f'instance, a = {{ default = "{choices[0]}", {self.prey[-1]} = 1 }}.'
            )
        most = max(
            (i for i, c in enumerate(choices) if c is None), key=lambda i: diet.eaten[:, i].sum()
        )
        for i in next(group for group in groups if most in group):
            choices[i] = 1.0
        return most

    def _add(self, row: int, group: tuple[int, ...], choices: set[Choice | None]) -> None:
        name = self.names[row]
        if len(choices) > 1:
            raise InputError(
                f"{listed(self.prey[i] for i in group)} share {name}, so they need one prior for "
                "it."
            )
        choice = choices.pop()
        top = 1 if name in _CHANCES else np.inf
        if isinstance(choice, float):
            if not (np.isfinite(choice) and (0 < choice <= top or (name == "t" and choice == 0))):
                raise InputError(
                    f"{name} is fixed at {choice:g}. It must be above 0{', up to 1' * (top == 1)}."
                )
            self.fixed[row, list(group)] = np.log(choice) if choice else NOTHING
            return
        prior = self._default(name, list(group)) if choice is None else parse_prior(choice)
        if prior.bounds[1] > top:
            raise InputError(
                f"{name} is a probability, so '{choice}' will not do. Use uniform(0, 1) or beta(a, "
                "b)."
            )
        self.slots.append(Slot(name, group, prior, choice is None))

    def _default(self, name: str, group: list[int]) -> Prior:
        if name in _CHANCES:
            return Prior("uniform", 0, 1)
        typical, intake = self._log_typical[group].mean(), self._log_intake
        attack = {
            "rate": intake,
            "composition": self.fixed[0, self.reference or 0],
            "energy": intake - typical - self._log_energy[group].mean(),
        }
        centre, spread = {
            "a": (attack.get(self._settings.model, 0), 3),
            "t": (-intake, 2),
            "nhalf": (typical, 2),
            "cmax": (intake, 2),
            "m": (0, 0.6),
            "sigma": (np.log(0.5), 1),
            "size": (np.log(5), 2),
            "concentration": (np.log(20), 2),
        }[name]
        return Prior("lognormal", float(centre), spread)

    def logs(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Log parameters over (..., name, prey), and what `gradient` needs to go back."""
        values, slope = self.priors.log_values(free)
        logs = self.fixed + (values @ self._spread).reshape(*free.shape[:-1], *self.fixed.shape)
        if self._sheared:
            logs[..., 0, :] += np.exp(logs[..., self._m, :]) @ self._shear
        return logs, slope

    def gradient(
        self, by_log: np.ndarray, logs: np.ndarray, slope: np.ndarray | float
    ) -> np.ndarray:
        if self._sheared:
            by_log[self._m] += np.exp(logs[self._m]) * (self._shear @ by_log[0])
        return self._spread @ by_log.ravel() * slope

    def of_slots(self, logs: np.ndarray) -> np.ndarray:
        """Each slot's log value, from logs over (..., name, prey)."""
        return np.stack(
            [logs[..., self.names.index(s.name), s.prey[0]] for s in self.slots], axis=-1
        )

    def label(self, number: int | np.integer) -> str:
        slot = self.slots[number]
        owners = (
            ""
            if slot.name in self.shared
            else f" of {' and '.join(self.prey[i] for i in slot.prey)}"
        )
        return slot.name + owners
