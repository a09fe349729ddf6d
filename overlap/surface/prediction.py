"""A model's density over cells and periods."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from overlap.surface.model import Model


def patch_label(prey: str, area: str) -> str:
    return f"{prey} in area {area}" if area else prey


@dataclass(frozen=True, eq=False)
class Patch:
    """One prey's model in one area, with the records it used and the cells it supports.

    `draws` holds each stage's coefficients, a column per draw. `candidates` holds the scores of
    the models that were compared, if there were several.
    """

    prey: str
    area: str
    model: Model
    rows: np.ndarray
    cells: np.ndarray
    reference: dict[str, Any]
    candidates: pd.DataFrame
    draws: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return patch_label(self.prey, self.area)

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))


class Predictor:
    """Every term is a product of margins over cells and margins over periods.

    So the design of all cells in all periods is never formed: the coefficients are first folded
    with the periods' margins, and then meet the design of the cells alone.
    """

    def __init__(
        self, patch: Patch, layers: Mapping[str, np.ndarray], periods: pd.DataFrame, dtype: type
    ) -> None:
        self.patch, basis = patch, patch.model.basis
        spatial = {m for m in basis.formula.margins if m.variable.name in layers}
        on_cells = {m.variable.name: layers[m.variable.name][patch.cells] for m in spatial}
        self._design = basis.blocks(on_cells, len(patch.cells), spatial, dtype)
        when = {name: periods[name].to_numpy() for name in periods}
        when |= {name: np.full(len(periods), value) for name, value in patch.reference.items()}
        self._folds = []
        for term, where in zip(basis.terms, basis.slices, strict=True):
            order = sorted(range(len(term.margins)), key=lambda i: term.margins[i] not in spatial)
            timed = basis.product([m for m in term.margins if m not in spatial], when, len(periods))
            index = np.arange(where.start, where.stop).reshape(
                [basis.width(m) for m in term.margins]
            )
            self._folds.append((index.transpose(order).reshape(-1, timed.shape[1]), timed.T))

    def predictors(self, draw: int | None = None) -> dict[str, np.ndarray]:
        """Each stage's linear predictor over (cell, period), for a draw or for the estimate."""
        result = {}
        for stage, fit in self.patch.model.fits.items():
            b = fit.coefficients if draw is None else self.patch.draws[stage][:, draw]
            result[stage] = self._design.times(
                np.vstack([b[i] @ timed for i, timed in self._folds])
            )
        return result

    def density(self, draw: int | None = None) -> np.ndarray:
        return self.patch.model.expected(self.predictors(draw))
