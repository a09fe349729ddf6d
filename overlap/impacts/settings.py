"""What an impact is: its polygons, and what happens to the prey and the predators there."""

import math
from numbers import Real
from typing import Annotated, Any

import numpy as np
import pydantic

from overlap.core.seeds import generator
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.tables.settings import as_list


def _is_number(end: Any) -> bool:
    return isinstance(end, Real) and not isinstance(end, bool) and math.isfinite(end)


def _range_up_to(most: float) -> Any:
    """Return a validator that reads a number or [low, high], from 0 to `most`, as (low, high)."""

    def checked(given: Any) -> Any:
        ends = as_list(given)
        numbers = len(ends) in (1, 2) and all(map(_is_number, ends))
        if not (numbers and 0 <= ends[0] <= ends[-1] <= most):
            limit = "of 0 or more" if np.isinf(most) else f"from 0 to {most:g}"
            raise ValueError(f"it must be a number {limit}, or a range of them as [low, high]")
        return float(ends[0]), float(ends[-1])

    return pydantic.BeforeValidator(checked)


Multiplier = Annotated[tuple[float, float], _range_up_to(np.inf)]
Share = Annotated[tuple[float, float], _range_up_to(1)]


class AreaSettings(Settings):
    """An impact's keys that are the same for all predators."""

    area: Any
    """The polygons."""
    variable: str | None = None
    """The column that names them. Polygons of one name count as one.

    Default: one such as `name`; or else they are numbered.
    """
    where: dict[str, Any] = pydantic.Field(default={})
    """The polygons to use, by column, as [for a table](inputs.md#keys-for-reading)."""
    buffer_km: NonNegative = 0.0
    """A margin to add all round each polygon."""
    prey: dict[str, Multiplier] = pydantic.Field(default={})
    """The factor on some prey's density inside: `{ sandeel = 0.5 }`, or a range `[0.3, 0.7]`."""
    barrier: bool = False
    """Whether the animals that avoid the area also travel round it."""
    size_km2: Positive | None = None
    """For the map of costs: the size of the square whose loss is tried at each cell.

    Default: the median polygon's.
    """


class Impact(AreaSettings):
    """An impact on one predator."""

    avoid: Share = (0.0, 0.0)
    """The share of the predator's use of the polygons that moves elsewhere, or a range of it."""


def drawn(span: tuple[float, float], purpose: str, draws: int, seed: int) -> np.ndarray:
    """Return `draws` + 1 values in the range `span`: one for each draw, and one for the estimate.

    The draws' values are evenly spaced and in random order. The last value is the midpoint.
    """
    steps = generator(seed, purpose).permutation((np.arange(draws) + 0.5) / max(draws, 1))
    return span[0] + (span[1] - span[0]) * np.append(steps, 0.5)
