"""The functional responses, which are one family.

With u = attack N^m, the intake of prey i is u_i / (1 + sum_j handling_j u_j). A form says how its
parameters make those two, and what follows from that.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr

from overlap.core.errors import InputError, warn
from overlap.inference.autodiff import Array, jax
from overlap.inference.priors import Prior

FormName = Literal["rate", "saturation", "composition", "energy"]
# The log of nothing. Its exponential is exactly 0, and unlike -inf it can be multiplied by 0.
NOTHING = -1e5
Logs = Mapping[str, Array]
SCATTER = "scatter"  # a factor on u, which is 1 but for its random effects


def logged(amount: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(amount), NOTHING)


@dataclass(frozen=True)
class Scales:
    """The logs of typical values in the data, on which default priors are centred."""

    availability: np.ndarray
    energy: np.ndarray
    intake: float


class Form(ABC):
    parameters: ClassVar[tuple[str, ...]]
    shared: ClassVar[tuple[str, ...]] = ()
    # The parameter that multiplies N^m, and so depends on the units of N
    multiplier: ClassVar[str | None] = None
    relative: ClassVar[bool] = False  # it gives shares of the diet, and no intake
    takes_energy: ClassVar[bool] = False
    # If it cannot give unlike prey at an m of 0, the nearest form that can
    free_form: ClassVar[FormName | None] = None

    @abstractmethod
    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        """The logs of attack and handling."""

    @abstractmethod
    def priors(self, typical: Scales) -> dict[str, Prior]:
        """The defaults, but for m's."""

    def log_appetite(self, logs: Logs, log_n: Array) -> tuple[Array, Array]:
        """The logs of u and of handling."""
        xp = logs["m"].__array_namespace__()
        m = xp.exp(logs["m"])
        attack, handling = self.pieces(logs, m)
        appetite = attack + logs.get(SCATTER, 0.0) + m * log_n
        return xp.where(log_n < NOTHING / 2, NOTHING, appetite), handling

    def log_intake(self, logs: Logs, log_n: Array) -> Array:
        """Over (..., prey)."""
        xp = logs["m"].__array_namespace__()
        appetite, handling = self.log_appetite(logs, log_n)
        searching = -np.inf if self.relative else 0.0
        return appetite - log_sum(appetite + handling, xp, searching)

    def shifted(self, logs: dict[str, Any], shifts: Logs, xp: Any) -> dict[str, Any]:
        """Log parameters with their effects. One on m turns the curve about the typical N."""
        moved = logs | {name: logs.get(name, 0.0) + shift for name, shift in shifts.items()}
        if self.multiplier and "m" in shifts:
            steeper = xp.exp(moved["m"]) - xp.exp(logs["m"])
            moved[self.multiplier] = moved[self.multiplier] - steeper * logs["typical"]
        return moved

    def natural_pieces(self, values: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
        """Attack and handling, from parameters in the user's units."""
        names = [name for name in (*self.parameters, "energy") if name in values]
        attack, handling = self.pieces({name: logged(values[name]) for name in names}, values["m"])
        each = xr.ones_like(values["prey"], float)
        return np.exp(attack) * values.get(SCATTER, 1.0) * each, np.exp(handling) * each

    def inverse(
        self, values: xr.Dataset, eaten: xr.DataArray, known: xr.DataArray | None
    ) -> xr.DataArray:
        """The availability that gives an intake; or given one prey's, that gives its shares."""
        attack, handling = self.natural_pieces(values)
        if known is not None:
            scale = (attack * known ** values["m"] / eaten).squeeze("prey", drop=True)
        elif self.relative:
            raise InputError(
                "Diet shares cannot identify the level of availability, only how the prey compare. "
                "Give one prey's availability, as known={'name': value}."
            )
        else:
            searching = 1 - (eaten * handling).sum("prey", skipna=False)
            if beyond := int((searching <= 0).sum()):
                warn(
                    "implausible-result",
                    f"In {beyond:,} of {searching.size:,} cases intake is at or above saturation, "
                    "where no availability fits; they are NaN.",
                )
            scale = 1 / searching.where(searching > 0)
        return (eaten * scale / attack) ** (1 / values["m"])


def log_sum(logs: Array, xp: Any, extra: float = -np.inf) -> Array:
    """The log of the sum over the last axis, with one more term, without overflow."""
    largest = xp.max(logs, axis=-1, keepdims=True, initial=extra)
    if xp is not np:
        largest = jax.lax.stop_gradient(largest)
    total = xp.exp(logs - largest).sum(axis=-1, keepdims=True) + xp.exp(extra - largest)
    return largest + xp.log(total)


class Rate(Form):
    """u_i / (1 + sum t_j u_j), with u = a N^m."""

    parameters = ("a", "t", "m")
    multiplier = "a"

    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        return logs["a"], logs["t"]

    def priors(self, typical: Scales) -> dict[str, Prior]:
        return {
            "a": Prior("lognormal", typical.intake, 3),
            "t": Prior("lognormal", -typical.intake, 2, may_be_zero=True),
        }


class Saturation(Form):
    """cmax_i v_i / (1 + sum v_j), with v = (N / nhalf)^m."""

    parameters = ("nhalf", "cmax", "m")

    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        return logs["cmax"] - m * logs["nhalf"], -logs["cmax"]

    def priors(self, typical: Scales) -> dict[str, Prior]:
        return {
            "nhalf": Prior("lognormal", typical.availability, 2),
            "cmax": Prior("lognormal", typical.intake, 2),
        }


class Composition(Form):
    """u_i / sum u_j, with u = a N^m."""

    parameters = ("a", "m")
    multiplier = "a"
    relative = True

    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        return logs["a"], 0.0

    def priors(self, typical: Scales) -> dict[str, Prior]:
        return {"a": Prior("lognormal", 0, 3)}


class Energy(Form):
    """w_i / (e_i (1 + t sum w_j)), with w = (a e N)^m and e the energy of an item."""

    parameters = ("a", "t", "m")
    shared = ("m", "t")
    takes_energy, free_form = True, "rate"

    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        energy = logs.get("energy", 0.0)
        return m * (logs["a"] + energy) - energy, logs["t"] + energy

    def priors(self, typical: Scales) -> dict[str, Prior]:
        return {
            "a": Prior("lognormal", typical.intake - typical.availability - typical.energy, 3),
            "t": Prior("lognormal", -typical.intake, 2, may_be_zero=True),
        }


FORMS: dict[str, Form] = {
    "rate": Rate(),
    "saturation": Saturation(),
    "composition": Composition(),
    "energy": Energy(),
}
