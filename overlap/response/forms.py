"""The forms of the functional response, which all belong to one family.

With u = attack * N^m, where N is availability, the intake of prey i is

    u_i / (1 + sum_j handling_j u_j)

Each form defines attack and handling in terms of its own parameters. A composition omits the 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr

from overlap.inference.autodiff import Array, jax
from overlap.inference.priors import Prior

FormName = Literal["rate", "saturation", "composition", "energy"]
# Stands for log(0). Its exponential is exactly 0, and unlike -inf it can be multiplied by 0.
LOG_ZERO = -1e5
Logs = Mapping[str, Array]
SCATTER = "scatter"  # a multiplier of u, equal to 1 apart from its random effects


def safe_log(amount: Any) -> Any:
    """Return log(amount), with `LOG_ZERO` in place of -inf."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(amount), LOG_ZERO)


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
    # If this form cannot prefer one prey to another at m = 0, the closest form that can
    free_form: ClassVar[FormName | None] = None

    @abstractmethod
    def pieces(self, logs: Logs, m: Array) -> tuple[Array, Array]:
        """Return log attack and log handling, given the log parameters."""

    @abstractmethod
    def priors(self, typical: Scales) -> dict[str, Prior]:
        """Return the default priors of the form's parameters, except m."""

    def log_u(self, logs: Logs, log_n: Array) -> tuple[Array, Array]:
        """Return log u and log handling."""
        xp = logs["m"].__array_namespace__()
        m = xp.exp(logs["m"])
        attack, handling = self.pieces(logs, m)
        log_u = attack + logs.get(SCATTER, 0.0) + m * log_n
        return xp.where(log_n < LOG_ZERO / 2, LOG_ZERO, log_u), handling

    def log_intake(self, logs: Logs, log_n: Array) -> Array:
        """Return log intake, or log shares for a composition, shape (..., prey)."""
        xp = logs["m"].__array_namespace__()
        log_u, handling = self.log_u(logs, log_n)
        searching = -np.inf if self.relative else 0.0
        return log_u - log_sum(log_u + handling, xp, searching)

    def shifted(self, logs: dict[str, Any], shifts: Logs, xp: Any) -> dict[str, Any]:
        """Add effects to the log parameters. An effect on m pivots the curve at the typical N."""
        moved = logs | {name: logs.get(name, 0.0) + shift for name, shift in shifts.items()}
        if self.multiplier and "m" in shifts:
            steeper = xp.exp(moved["m"]) - xp.exp(logs["m"])
            moved[self.multiplier] = moved[self.multiplier] - steeper * logs["typical"]
        return moved

    def natural_pieces(self, values: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
        """Return attack and handling, not logged, from parameters in the user's units."""
        names = [name for name in (*self.parameters, "energy") if name in values]
        logs = {name: safe_log(values[name]) for name in names}
        attack, handling = self.pieces(logs, values["m"])
        each = xr.ones_like(values["prey"], float)
        return np.exp(attack) * values.get(SCATTER, 1.0) * each, np.exp(handling) * each


def log_sum(logs: Array, xp: Any, extra: float = -np.inf) -> Array:
    """Return log(sum(exp(logs)) + exp(extra)) over the last axis, without overflow."""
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
