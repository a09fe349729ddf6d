"""A fitted surface: one prey's model in one area, with or without its draws."""

from dataclasses import dataclass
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

    `candidates` holds the scores of the models that were compared, if there were several.
    """

    prey: str
    area: str
    model: Model
    rows: np.ndarray
    cells: np.ndarray
    reference: dict[str, Any]
    candidates: pd.DataFrame
    edges: Edges

    @property
    def label(self) -> str:
        return surface_label(self.prey, self.area)


@dataclass(frozen=True, eq=False)
class SurfaceWithDraws(FittedSurface):
    """A fitted surface with `draws`: each stage's coefficients, shape (coefficient, draw)."""

    draws: ByStage

    @property
    def without_draws(self) -> FittedSurface:
        return FittedSurface(
            **{name: value for name, value in vars(self).items() if name != "draws"}
        )

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))
