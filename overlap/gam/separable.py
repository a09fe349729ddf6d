"""Evaluate the terms' linear predictor at every place and period without the full design matrix.

Each term is a tensor product of spatial margins and temporal margins. Its coefficients are first
contracted with the temporal margins, and the result is multiplied by the spatial design matrix.
A purely spatial term is evaluated once for all periods. Only a term with a dynamic covariate, one
that varies in both space and time, needs a row for each place in each period.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from overlap.gam.basis import Basis, Columns
from overlap.gam.formula import Margin, Term

Part = tuple[Term, slice]


class Separable:
    """Evaluates a basis's terms, without its fields, at every place in every period.

    `places` holds covariates of shape (place,), or (period, place) if they are dynamic. `when`
    holds those of shape (period,). `parts` splits the places into blocks.
    """

    def __init__(
        self, basis: Basis, places: Columns, when: Columns, periods: int, parts: list[slice]
    ):
        self._basis, self._places, self._when, self._parts = basis, places, when, parts
        static: list[Part] = []
        timed: list[Part] = []
        self._dynamic: list[Part] = []
        for term, where in zip(basis.terms, basis.slices, strict=True):
            ranks = [np.ndim(places.get(margin.variable.name, 0)) for margin in term.margins]
            kind = self._dynamic if 2 in ranks else static if all(ranks) else timed
            kind.append((term, where))
        self._static = self._spatial_design([term.margins for term, _ in static])
        self._static_indices = np.r_[tuple(where for _, where in static)]
        spatial = [[m for m in term.margins if m.variable.name in places] for term, _ in timed]
        self._timed = self._spatial_design(spatial)
        self._folds = [self._fold(*part, periods) for part in timed]
        self._last_dynamic: tuple[slice | None, list[sparse.csr_array]] = None, []

    def _spatial_design(self, products: Sequence[Sequence[Margin]]) -> list[tuple[np.ndarray, ...]]:
        """Return the design matrix of some products of spatial margins, in blocks of places.

        Each block holds the indices of its non-zero columns, and values of shape (column, place).
        """
        names = {margin.variable.name for margins in products for margin in margins}
        blocks: list[tuple[np.ndarray, ...]] = []
        for part in self._parts:
            data = {name: self._places[name][part] for name in names}
            count = part.stop - part.start
            columns = [self._basis.product(margins, data, count) for margins in products]
            dense = np.hstack([np.empty((count, 0)), *columns], dtype=np.float32)
            used = np.flatnonzero(dense.any(axis=0))
            blocks.append((used, np.ascontiguousarray(dense[:, used].T)))
        return blocks

    def _fold(self, term: Term, where: slice, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a term's coefficient indices and the design matrix of its temporal margins.

        Their shapes are (temporal column, spatial column) and (period, temporal column).
        """
        in_time = [margin.variable.name not in self._places for margin in term.margins]
        margins = [margin for margin, timed in zip(term.margins, in_time, strict=True) if timed]
        columns = self._basis.product(margins, self._when, periods)
        numbers = self._basis.coefficient_numbers(term, where)
        order = np.argsort(np.logical_not(in_time), kind="stable").tolist()
        return numbers.transpose(order).reshape(columns.shape[1], -1), columns

    def _dynamic_designs(self, periods: slice) -> list[sparse.csr_array]:
        """Return each period's design for the dynamic terms, caching the latest `periods`."""
        cached, designs = self._last_dynamic
        if cached != periods:
            designs = [self._period_design(period) for period in range(periods.start, periods.stop)]
            self._last_dynamic = periods, designs
        return designs

    def _period_design(self, period: int) -> sparse.csr_array:
        count = self._parts[-1].stop
        data = {name: np.full(count, values[period]) for name, values in self._when.items()}
        data |= {name: v[period] if v.ndim == 2 else v for name, v in self._places.items()}
        columns = [self._basis.product(term.margins, data, count) for term, _ in self._dynamic]
        return sparse.csr_array(np.hstack(columns), dtype=np.float32)

    def each(
        self, coefficients: np.ndarray, periods: slice, dtype: type
    ) -> Iterator[Iterator[np.ndarray]]:
        """Yield, for each row of `coefficients`, an iterator over blocks of the linear predictor.

        Each block has shape (period, place).
        """
        # In double precision, so that a row's result does not depend on the rows beside it.
        of_static = coefficients[:, self._static_indices].astype(float)
        static: list[np.ndarray] = [
            (of_static[:, used] @ values.astype(float)).astype(dtype)
            for used, values in self._static
        ]
        for row, b in enumerate(coefficients):
            yield self._blocks(b, [block[row] for block in static], periods, dtype)

    def _blocks(
        self, b: np.ndarray, static: list[np.ndarray], periods: slice, dtype: type
    ) -> Iterator[np.ndarray]:
        nothing = np.empty((periods.stop - periods.start, 0))
        folds = [columns[periods] @ b[numbers] for numbers, columns in self._folds]
        folded: np.ndarray = np.hstack([nothing, *folds], dtype=dtype)
        if self._dynamic:
            of_dynamic = b[np.r_[tuple(where for _, where in self._dynamic)]].astype(dtype)
            dynamic = np.array([design @ of_dynamic for design in self._dynamic_designs(periods)])
        for part, fixed, (used, values) in zip(self._parts, static, self._timed, strict=True):
            eta = folded[:, used] @ values
            eta += fixed
            if self._dynamic:
                eta += dynamic[:, part]
            yield eta
