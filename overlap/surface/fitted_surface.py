"""A fitted surface: one prey's model in one area, with or without its draws."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from overlap.gam.basis import Columns
from overlap.surface.extrapolation import Edges
from overlap.surface.model import ByStage, Model


def surface_label(prey: str, area: str) -> str:
    return f"{prey} in area {area}" if area else prey


class Factors(NamedTuple):
    """The factors that scale a surface to the hauls' total, with a row for each season.

    They include the step from the median vessel, or other random effect, to the mean one.
    `with_levels` takes that step back, for a prediction that names its vessel.
    """

    estimate: np.ndarray
    with_levels: np.ndarray
    draws: np.ndarray  # shape (season, draw)


class Benchmark(NamedTuple):
    """`factors` for each of the `levels` of the column `season`; or one row, if that is None."""

    season: str | None
    levels: list[Any]
    factors: Factors


@dataclass(frozen=True, eq=False)
class FittedSurface:
    """A model, with the records that it used and the cells that it supports.

    `candidates` holds the scores of the models that were compared, if there were several. `draws`
    holds each stage's coefficients, with shape (coefficient, draw); it is empty if there are none.
    """

    prey: str
    area: str
    model: Model
    rows: np.ndarray
    cells: np.ndarray
    reference: dict[str, Any]
    candidates: pd.DataFrame
    edges: Edges
    draws: ByStage = field(default_factory=dict)
    benchmark: Benchmark | None = None

    @property
    def label(self) -> str:
        return surface_label(self.prey, self.area)

    @property
    def left_out(self) -> list[str]:
        """The random effects that maps leave out."""
        return [name for name, value in self.reference.items() if value is None]

    def factors(self, periods: pd.DataFrame, *, draws: bool = False) -> Factors:
        """Return the benchmark's factors for each row of `periods`, with `draws` if asked."""
        if self.benchmark is None:
            return Factors(np.ones(len(periods)), np.ones(len(periods)), np.empty((0, 0)))
        season, levels, factors = self.benchmark
        factors = factors if draws else factors._replace(draws=factors.draws[:, :0])
        numbers = np.zeros(len(periods), dtype=int)
        if season:
            numbers = pd.Index(levels).get_indexer(periods[season])
        # A season with no hauls gets the number -1, and so a last row of ones.
        padded = (np.insert(values, len(values), 1, axis=0) for values in factors)
        return Factors(*(values[numbers] for values in padded))

    def with_levels(self, places: Columns) -> np.ndarray:
        """Return whether each place names a level of a random effect that maps leave out."""
        levels, named = self.model.basis.levels, np.zeros(1, dtype=bool)
        for name in places.keys() & self.left_out:
            named = named | pd.Index(places[name]).isin(levels[name])
        return named

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))
