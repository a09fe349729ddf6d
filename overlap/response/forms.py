"""The four functional responses, which are one family.

With power = m (log N + inner) + outer, the intake of prey i is

    exp(power_i + top_i) / (c + sum_j exp(power_j + bottom_j))

and a form only says which log parameter plays which part, and whether c is 1 or 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

FormName = Literal["rate", "saturation", "composition", "energy"]
# The log of nothing. Its exponential is exactly 0, and unlike -inf it can be multiplied by 0.
NOTHING = -1e5
Logs = Mapping[str, np.ndarray]


def logged(amount: Any) -> tuple[np.ndarray, np.ndarray]:
    """The log of what is above zero (else 0), and a term to add that is NOTHING where it is not."""
    zero = np.asarray(amount) == 0
    return np.log(np.where(zero, 1, amount)), np.where(zero, NOTHING, 0.0)


@dataclass(frozen=True)
class Form:
    parts: Mapping[str, Literal["inner", "outer", "top", "bottom"]]
    saturates: bool = True
    shared: tuple[str, ...] = ()

    @property
    def parameters(self) -> list[str]:
        return [*self.parts, "m"]

    def log_intake(
        self, logs: Logs, log_n: np.ndarray, absent: np.ndarray, log_energy: np.ndarray | None
    ) -> tuple[np.ndarray, Callable[[np.ndarray], dict[str, np.ndarray]]]:
        """Log intake over (..., prey), and a function that carries a gradient back through it."""
        part = {
            role: -logs[name] if name == "nhalf" else logs[name]
            for name, role in self.parts.items()
        }
        m, inside = np.exp(logs["m"]), log_n + part["inner"] if "inner" in part else log_n
        if log_energy is not None:
            inside, part["top"] = inside + log_energy, -log_energy
        scaled = m * inside
        power = scaled + (absent + part["outer"] if "outer" in part else absent)
        below = power + part["bottom"] if "bottom" in part else power
        largest = below.max(axis=-1, keepdims=True, initial=0 if self.saturates else -np.inf)
        terms, ones = np.exp(below - largest), np.ones((below.shape[-1], 1))
        total = terms @ ones  # quicker than a sum over so short an axis
        if self.saturates:
            total += np.exp(-largest)
        log_intake = (power + part["top"] if "top" in part else power) - (largest + np.log(total))

        def back(slope: np.ndarray) -> dict[str, np.ndarray]:
            bottom = terms * (slope @ ones / -total)
            outer = slope + bottom
            by_part = {"top": slope, "bottom": bottom, "outer": outer, "inner": outer * m}
            found = {
                name: -by_part[role] if name == "nhalf" else by_part[role]
                for name, role in self.parts.items()
            }
            return found | {"m": outer * scaled, "availability": by_part["inner"]}

        return log_intake, back


FORMS: dict[str, Form] = {
    "rate": Form({"a": "outer", "t": "bottom"}),
    "saturation": Form({"nhalf": "inner", "cmax": "top"}),
    "composition": Form({"a": "outer"}, saturates=False),
    "energy": Form({"a": "inner", "t": "bottom"}, shared=("m", "t")),
}
