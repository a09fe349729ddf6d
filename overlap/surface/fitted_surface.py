"""A fitted surface: one prey's model in one area, with or without its draws."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from overlap.gam.basis import Columns
from overlap.surface.extrapolation import Edges
from overlap.surface.model import ByStage, Model
from overlap.survey.fleets import fleet_name


def surface_label(prey: str, area: str) -> str:
    return f"{prey} in area {area}" if area else prey


class Benchmark(NamedTuple):
    """The factors that scale a surface to the hauls' total, in each of the `levels` of `season`.

    With no `season` there is one level. The factors include `steps`: for each random effect that
    maps leave out, the ratio of its mean level, such as the mean vessel, to its median one.
    """

    season: str | None
    levels: list[Any]
    estimate: np.ndarray
    draws: np.ndarray  # shape (level, draw)
    steps: dict[str, float]
    table: pd.DataFrame  # of the totals that were compared, for the checks

    def rows(self, periods: pd.DataFrame) -> np.ndarray:
        """Return the level of each row of `periods`. A season with no hauls takes the last."""
        if self.season is None:
            return np.zeros(len(periods), dtype=int)
        return pd.Index(self.levels).get_indexer(periods[self.season])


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

    @property
    def reference_fleet(self) -> str:
        """The fleet in whose units it predicts; empty if the model takes all fleets to be alike."""
        return fleet_name([self.reference[name] for name in self.model.fleet_columns])

    def steps_back(self, places: Columns) -> np.ndarray:
        """Return the factors that undo the benchmark's `steps` where a place names a level."""
        result, levels = np.ones(1), self.model.basis.levels
        for name, step in self.benchmark.steps.items() if self.benchmark else ():
            if name in places:
                result = result / np.where(pd.Index(places[name]).isin(levels[name]), step, 1)
        return result

    def factors(self, sample: pd.DataFrame) -> np.ndarray:
        """Return the benchmark's factor for each haul, with its own vessel."""
        if self.benchmark is None:
            return np.ones(len(sample))
        return self.benchmark.estimate[self.benchmark.rows(sample)] * self.steps_back(sample)

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))
