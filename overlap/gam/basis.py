"""Bind a formula to data, and build its design and penalty matrices from P-splines as in pyGAM."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from pygam import penalties
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from grids.mesh import Mesh
from overlap.gam.blocks import Blocks
from overlap.gam.fields import Fields
from overlap.gam.formula import Formula, Margin, Term, check_size
from overlap.gam.penalty import Penalty

# Fixed prior precisions, on the link scale, for terms that REML does not tune. They keep the effect
# of a year with no catch finite, and shrink a factor's effect with a standard error of 0.2 by 1%.
_INTERCEPT_PRECISION = 1e-4
_FACTOR_PRECISION = 0.25
_LINEAR_PRECISION = 0.01
_BLOCK_ROWS = 400
Columns = Mapping[str, np.ndarray]


@cache
def _splines(count: int) -> BSpline:
    """Return `count` B-splines on even knots over [0, 1]: pyGAM's, but far faster in SciPy."""
    degree = min(3, count - 1)
    knots = np.arange(-degree, count + 1) / (count - degree)
    return BSpline(knots, np.eye(count), degree)


@dataclass(frozen=True)
class Basis:
    """The columns of a model: an intercept, then each term's, then the fields' on `mesh`.

    `ranges` holds the sampled range of each numeric covariate, and `levels` the levels of each
    factor. Covariates are clamped to `ranges`, or to the narrower `limits` if those are given.
    """

    formula: Formula
    ranges: dict[str, list[float]]
    levels: dict[str, list[Any]]
    mesh: Mesh | None = None
    limits: dict[str, list[float]] | None = None

    @classmethod
    def of(
        cls,
        formula: Formula,
        records: pd.DataFrame,
        periods: Mapping[str, Sequence[Any]] | None = None,
        mesh: Mesh | None = None,
    ) -> "Basis":
        """Bind a formula to `records`. `periods` lists time factors' levels, sampled or not."""
        numbers = [margin.variable.name for margin in formula.margins if margin.numeric]
        numbers += ["year" for field in formula.fields if field.slope]
        factors = [margin.variable.name for margin in formula.margins if not margin.numeric]
        ranges = {
            name: [float(records[name].min()), float(records[name].max())] for name in numbers
        }
        levels = {
            name: list((periods or {}).get(name) or sorted(set(records[name].tolist())))
            for name in (*factors, *formula.field_times)
        }
        basis = cls(formula, ranges, levels, mesh)
        check_size(basis.slices[-1].stop, f"The formula {formula.text!r}")
        return basis

    @cached_property
    def fields(self) -> Fields:
        return Fields(self.formula.fields, self.levels, self.mesh, self.ranges.get("year", ()))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return (Term("intercept", ()), *self.formula.terms)

    def width(self, margin: Margin) -> int:
        return max(margin.k, 1) if margin.numeric else len(self.levels[margin.variable.name])

    @cached_property
    def slices(self) -> list[slice]:
        sizes = [math.prod(map(self.width, term.margins)) for term in self.terms]
        ends = np.cumsum(sizes, dtype=object)
        return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop + self.fields.size

    @property
    def columns_by_term(self) -> dict[str, slice]:
        """The coefficients of each term and field by its label, without the intercept."""
        first = self.slices[-1].stop
        fields = [slice(first + where.start, first + where.stop) for where in self.fields.slices]
        labels = [term.label for term in self.formula.terms]
        labels += [field.label for field in self.formula.fields]
        return dict(zip(labels, self.slices[1:] + fields, strict=True))

    def coefficient_numbers(self, term: Term, where: slice) -> np.ndarray:
        """Return the indices `where` of a term's coefficients, with an axis for each margin."""
        return np.arange(where.start, where.stop).reshape([*map(self.width, term.margins)])

    def _unit(self, margin: Margin, values: np.ndarray) -> np.ndarray:
        """Scale transformed `values` to [0, 1] over the sampled range, clamping any outside it."""
        limits = np.array(self.ranges[margin.variable.name])
        low, high = margin.variable(limits)
        moved = margin.variable(np.clip(np.asarray(values, dtype=float), *limits))
        return np.clip((moved - low) / ((high - low) or 1), 0, 1)

    @cached_property
    def _indexes(self) -> dict[str, pd.Index]:
        return {name: pd.Index(levels) for name, levels in self.levels.items()}

    def margin_columns(self, margin: Margin, values: np.ndarray) -> np.ndarray:
        if not margin.numeric:  # a level that was never sampled gets the average effect, zero
            codes = self._indexes[margin.variable.name].get_indexer(values)
            return (codes[:, None] == np.arange(self.width(margin))).astype(float)
        low, high = (self.limits or self.ranges)[margin.variable.name]
        unit = self._unit(margin, np.clip(np.asarray(values, dtype=float), low, high))
        if margin.kind == "linear":
            return unit[:, None] * 2 - 1
        return _splines(margin.k)(unit)

    def product(self, margins: Sequence[Margin], data: Columns, count: int) -> np.ndarray:
        """The row-wise Kronecker product of some margins' columns."""
        each = [self.margin_columns(margin, data[margin.variable.name]) for margin in margins]
        result = each[0] if each else np.ones((count, 1))
        for columns in each[1:]:
            result = np.einsum("ij,ik->ijk", result, columns).reshape(count, -1)
        return result

    def blocks(self, data: Columns, count: int) -> Blocks:
        """Build the terms' design matrix for `count` rows of `data`, in blocks of similar rows.

        Which rows share a block does not depend on `limits`.
        """

        def rows(index: np.ndarray) -> np.ndarray:
            some = {m.variable.name: data[m.variable.name][index] for m in self.formula.margins}
            return np.hstack([self.product(term.margins, some, len(index)) for term in self.terms])

        widest = max(self.terms, key=lambda term: math.prod(map(self.width, term.margins)))
        keys = [
            np.floor(self._unit(m, data[m.variable.name]) * max(m.k - 3, 1) * (1 - 1e-9))
            if m.numeric
            else pd.factorize(data[m.variable.name])[0]
            for m in reversed(widest.margins)
        ]
        order = np.lexsort(keys) if keys else np.arange(count)
        return Blocks.of(rows, order, int(np.clip(count // 40, _BLOCK_ROWS, 5 * _BLOCK_ROWS)))

    @cached_property
    def penalty(self) -> Penalty:
        """The penalties: pyGAM's second differences per spline margin, and a ridge per smooth.

        The ridge penalises the null space, and lets a smooth return to its mean away from data.
        """
        size = self.slices[-1].stop
        rotations, fixed, eigenvalues, is_ridge = [], np.zeros(size), [], []
        for term, where in zip(self.terms, self.slices, strict=True):
            widths = [self.width(margin) for margin in term.margins]
            vectors: list[Any] = [np.eye(1)]
            rows = []
            for axis, margin in enumerate(term.margins):
                if margin.kind != "spline":
                    vectors.append(np.eye(widths[axis]))
                    continue
                values, basis = np.linalg.eigh(penalties.derivative(margin.k, None).toarray())
                values[:2] = 0
                vectors.append(basis)
                rows.append(values[np.indices(widths)[axis].ravel()])
            rotations.append(reduce(np.kron, vectors))
            kinds = {margin.kind for margin in term.margins}
            if kinds & {"spline", "random"}:
                is_ridge += [False] * len(rows) + [True]
                for row in (*rows, 1.0):
                    eigenvalues.append(np.zeros(size))
                    eigenvalues[-1][where] = row
            elif kinds:
                fixed[where] = _LINEAR_PRECISION if "linear" in kinds else _FACTOR_PRECISION
        fixed[0] = _INTERCEPT_PRECISION
        diagonals, ridges = np.reshape(eigenvalues, (-1, size)), np.array(is_ridge, dtype=bool)
        return Penalty(block_diag(*rotations), fixed, diagonals, ridges, self.fields)
