"""A model's density over cells and periods."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.basis import Basis, Columns
from overlap.gam.formula import Margin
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
        self.patch, self._dtype, self._periods = patch, dtype, len(periods)
        spatial = {m for m in patch.model.formula.margins if m.variable.name in layers}
        on_cells = {m.variable.name: layers[m.variable.name][patch.cells] for m in spatial}
        when = {name: periods[name].to_numpy() for name in periods}
        when |= {name: np.full(len(periods), value) for name, value in patch.reference.items()}
        self._designs, self._folds = {}, {}
        for stage in patch.model.fits:
            basis, height = patch.model.basis_of(stage), max(2000, 20_000 // len(periods))
            self._designs[stage] = basis.blocks(on_cells, len(patch.cells), spatial, dtype, height)
            self._folds[stage] = list(_folds(basis, spatial, when, len(periods)))

    def _over_cells(
        self, function: Callable[[dict[str, np.ndarray]], np.ndarray], draw: int | None
    ) -> np.ndarray:
        """A function of the stages' linear predictors, block by block so that it stays in cache."""
        folded: dict[str, np.ndarray] = {}
        for stage, fit in self.patch.model.fits.items():
            b = fit.coefficients if draw is None else self.patch.draws[stage][:, draw]
            folded[stage] = np.vstack(
                [b[i] @ timed for i, timed in self._folds[stage]], dtype=self._dtype
            )
        result: np.ndarray = np.empty((len(self.patch.cells), self._periods), self._dtype)
        for blocks in zip(*self._designs.values(), strict=True):
            pairs = zip(folded, blocks, strict=True)
            result[blocks[0].rows] = function(
                {s: b.values @ folded[s][b.columns] for s, b in pairs}
            )
        return result

    def density(self, draw: int | None = None) -> np.ndarray:
        """Over (cell, period), for a draw or for the estimate."""
        return self._over_cells(self.patch.model.expected, draw)

    def presence(self) -> np.ndarray:
        return self._over_cells(self.patch.model.presence, None)


def _folds(
    basis: Basis, spatial: set[Margin], when: Columns, periods: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each term, its coefficients' numbers over (space, time), and its margins over time."""
    for term, where in zip(basis.terms, basis.slices, strict=True):
        order = np.argsort([margin not in spatial for margin in term.margins], kind="stable")
        timed = basis.product([m for m in term.margins if m not in spatial], when, periods)
        index = np.arange(where.start, where.stop).reshape([basis.width(m) for m in term.margins])
        yield index.transpose(order.tolist()).reshape(-1, timed.shape[1]), timed.T
