"""A model's density over places and periods."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from overlap.core.seeds import generator
from overlap.gam.basis import Basis, Columns
from overlap.gam.formula import Margin
from overlap.surface.extrapolation import Edges, added_sds
from overlap.surface.model import ByStage, Model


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
    edges: Edges
    draws: ByStage = field(default_factory=dict)

    @property
    def label(self) -> str:
        return patch_label(self.prey, self.area)

    @property
    def failed(self) -> np.ndarray:
        """Whether each draw has a refit that did not converge."""
        return np.isnan(sum(coefficients[0] for coefficients in self.draws.values()))

    def places(self, layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The layers that its model uses, at its cells."""
        names = ["x", "y", *(name for name in self.model.formula.names if name in layers)]
        return {name: layers[name][self.cells] for name in names}


class Predictor:
    """Every term is a product of margins over places and margins over periods.

    So the design of all places in all periods is never formed: the coefficients are first folded
    with the periods' margins, and then meet the design of the places alone. Fields are summed at
    their mesh's nodes, and interpolated. The work goes block by block, so that it stays in cache.
    """

    def __init__(self, patch: Patch, places: Columns, periods: pd.DataFrame, dtype: type) -> None:
        self.patch, self._dtype = patch, dtype
        self._shape = count, _ = len(places["x"]), len(periods)
        model, self._fields = patch.model, patch.model.basis.fields
        spatial = {m for m in model.formula.margins if m.variable.name in places}
        when = {name: periods[name].to_numpy() for name in periods}
        when |= {name: np.full(len(periods), value) for name, value in patch.reference.items()}
        self._designs, self._folds, self._added = {}, {}, added_sds(model, patch.edges, places)
        for stage in model.fits:
            basis, height = model.basis_of(stage), max(2000, 20_000 // len(periods))
            self._designs[stage] = basis.blocks(places, count, spatial, dtype, height).blocks
            self._folds[stage] = list(_folds(basis, spatial, when, len(periods)))
        self._rows = [block.rows for block in self._designs[stage]]
        if self._fields.terms:
            self._period = self._fields.period_of(when, len(periods))
            weights = self._fields.mesh.interpolation(np.column_stack([places["x"], places["y"]]))
            # Noise is independent between nodes, so it keeps its variance if the squares sum to 1.
            for_noise = weights.multiply(weights.power(2).sum(axis=1)[:, None] ** -0.5)
            both = sparse.hstack([weights, for_noise], format="csr", dtype=dtype)
            self._smooth = [weights[rows].astype(dtype) for rows in self._rows]
            self._rough = [both[rows] for rows in self._rows]

    def _terms(self, stage: str, b: np.ndarray) -> Iterator[np.ndarray]:
        """Block by block, the linear predictor without the fields."""
        parts = [b[index] @ timed for index, timed in self._folds[stage]]
        folded: np.ndarray = np.vstack(parts, dtype=self._dtype)
        return (block.values @ folded[block.columns] for block in self._designs[stage])

    def _in_periods(self, at_nodes: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(at_nodes[:, self._period], self._dtype)

    def _fitted(self, function: Callable[[ByStage, ByStage], np.ndarray]) -> np.ndarray:
        """A function of the stages' linear predictors and of their fields' variances."""
        fits, fields = self.patch.model.fits, self._fields
        terms = {stage: self._terms(stage, fit.coefficients) for stage, fit in fits.items()}
        at_nodes = {
            stage: (fields.at_nodes(fit.coefficients[-fields.size :]), fit.variance)
            for stage, fit in fits.items()
            if fit.variance is not None
        }
        result: np.ndarray = np.empty(self._shape, self._dtype)
        for number, rows in enumerate(self._rows):
            etas, variances = {stage: next(blocks) for stage, blocks in terms.items()}, {}
            for stage, (mean, variance) in at_nodes.items():
                etas[stage] += self._smooth[number] @ self._in_periods(mean)
                variances[stage] = self._smooth[number] @ self._in_periods(variance)
            result[rows] = function(etas, variances)
        return result

    def estimate(self) -> np.ndarray:
        """Density over (place, period)."""
        return self._fitted(self.patch.model.estimate)

    def presence(self) -> np.ndarray:
        return self._fitted(self.patch.model.presence)

    def _drawn(self, stage: str, seed: int, draw: int) -> Iterator[np.ndarray]:
        """Block by block, a draw's linear predictor.

        It gains the fields' variation at scales finer than their modes, which the fit took for
        noise in the catches.
        """
        fit, fields = self.patch.model.fits[stage], self._fields
        b = self.patch.draws[stage][:, draw]
        if fields.terms:
            random = generator(seed, f"{self.patch.label} {stage} unresolved", draw)
            variances = fields.unresolved(self.patch.model.basis.penalty.of_fields(fit.parameters))
            parts = [fields.at_nodes(b[-fields.size :]), fields.noise(variances, random)]
            at_nodes = self._in_periods(np.vstack(parts))
        for number, eta in enumerate(self._terms(stage, b)):
            if fields.terms:
                eta += self._rough[number] @ at_nodes
                eta -= fit.likelihood.gain_from_noise(eta, float(sum(variances)))
            yield eta

    def draw(self, seed: int, draw: int) -> np.ndarray:
        """One draw of density over (place, period)."""
        model = self.patch.model
        stages = {stage: self._drawn(stage, seed, draw) for stage in model.fits}
        result: np.ndarray = np.empty(self._shape, self._dtype)
        for rows in self._rows:
            result[rows] = model.expected({stage: next(etas) for stage, etas in stages.items()})
        (down, up), random = self._added, generator(seed, f"{self.patch.label} beyond", draw)
        normal = random.standard_normal(up.shape[1], np.float32)
        astray = down @ np.minimum(normal, 0) + up @ np.maximum(normal, 0)
        far = np.flatnonzero(astray)
        result[far] *= np.exp(astray[far, None])
        return result


def _folds(
    basis: Basis, spatial: set[Margin], when: Columns, periods: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each term, its coefficients' numbers over (space, time), and its margins over time."""
    for term, where in zip(basis.terms, basis.slices, strict=True):
        order = np.argsort([margin not in spatial for margin in term.margins], kind="stable")
        timed = basis.product([m for m in term.margins if m not in spatial], when, periods)
        index = np.arange(where.start, where.stop).reshape([basis.width(m) for m in term.margins])
        yield index.transpose(order.tolist()).reshape(-1, timed.shape[1]), timed.T
