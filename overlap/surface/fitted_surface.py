"""A fitted surface: one prey's model in one area, with or without its draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from overlap.surface.extrapolation import Edges
from overlap.surface.model import ByStage, Model


def surface_label(prey: str, area: str) -> str:
    return f"{prey} in area {area}" if area else prey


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

    @property
    def label(self) -> str:
        return surface_label(self.prey, self.area)

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))
