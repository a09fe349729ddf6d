"""The terms' linear predictor at every place in every period, without forming that design.

A term is a product of margins over places and margins over periods. So its coefficients are first
folded with the periods' margins, and then meet the design of the places alone. A term with no
periods is worked out once for all. Only one with a covariate that moves needs a row for each.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from overlap.gam.basis import Basis, Columns
from overlap.gam.formula import Margin, Term

Part = tuple[Term, slice]


class _OverPlaces:
    """Some products of margins, in blocks of places. Each keeps only the columns that it uses."""

    def __init__(
        self,
        basis: Basis,
        products: Sequence[Sequence[Margin]],
        places: Columns,
        parts: list[slice],
    ) -> None:
        self.blocks: list[tuple[np.ndarray, np.ndarray]] = []
        for part in parts:
            data = {m.variable.name: places[m.variable.name][part] for ms in products for m in ms}
            count = part.stop - part.start
            columns = [basis.product(margins, data, count) for margins in products]
            dense = np.hstack([np.empty((count, 0)), *columns], dtype=np.float32)
            used = np.flatnonzero(dense.any(axis=0))
            self.blocks.append((used, np.ascontiguousarray(dense[:, used].T)))


class Separable:
    """A layer in `places` lies over places, or if it moves over (period, place)."""

    def __init__(
        self, basis: Basis, places: Columns, when: Columns, periods: int, parts: list[slice]
    ):
        self._basis, self._places, self._when, self._parts = basis, places, when, parts
        lasting: list[Part] = []
        timed: list[Part] = []
        self._moving: list[Part] = []
        for term, where in zip(basis.terms, basis.slices, strict=True):
            ranks = [np.ndim(places.get(margin.variable.name, 0)) for margin in term.margins]
            kind = self._moving if 2 in ranks else lasting if all(ranks) else timed
            kind.append((term, where))
        self._lasting = _OverPlaces(basis, [term.margins for term, _ in lasting], places, parts)
        self._lasting_numbers = np.r_[tuple(where for _, where in lasting)]
        spatial = [[m for m in term.margins if m.variable.name in places] for term, _ in timed]
        self._timed = _OverPlaces(basis, spatial, places, parts)
        self._folds = [self._fold(*part, periods) for part in timed]
        self._last_moving: tuple[slice | None, list[sparse.csr_array]] = None, []

    def _fold(self, term: Term, where: slice, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """A term's coefficients' numbers over (time, space), and its margins over periods."""
        in_time = [margin.variable.name not in self._places for margin in term.margins]
        margins = [margin for margin, mine in zip(term.margins, in_time, strict=True) if mine]
        columns = self._basis.product(margins, self._when, periods)
        numbers = np.arange(where.start, where.stop).reshape(
            [*map(self._basis.width, term.margins)]
        )
        order = np.argsort(np.logical_not(in_time), kind="stable").tolist()
        return numbers.transpose(order).reshape(columns.shape[1], -1), columns

    def _moving_designs(self, periods: slice) -> list[sparse.csr_array]:
        """For each period, over (place, coefficient)."""
        kept, designs = self._last_moving
        if kept != periods:
            designs = [self._moving_design(period) for period in range(periods.start, periods.stop)]
            self._last_moving = periods, designs
        return designs

    def _moving_design(self, period: int) -> sparse.csr_array:
        count = self._parts[-1].stop
        data = {name: np.full(count, values[period]) for name, values in self._when.items()}
        data |= {name: v[period] if v.ndim == 2 else v for name, v in self._places.items()}
        columns = [self._basis.product(term.margins, data, count) for term, _ in self._moving]
        return sparse.csr_array(np.hstack(columns), dtype=np.float32)

    def each(
        self, coefficients: np.ndarray, periods: slice, dtype: type
    ) -> Iterator[Iterator[np.ndarray]]:
        """For each row of coefficients, block by block: the predictor over (period, place)."""
        # In double precision, so that a row's result does not depend on the rows beside it.
        of_lasting = coefficients[:, self._lasting_numbers].astype(float)
        lasting: list[np.ndarray] = [
            (of_lasting[:, used] @ values.astype(float)).astype(dtype)
            for used, values in self._lasting.blocks
        ]
        for row, b in enumerate(coefficients):
            yield self._blocks(b, [block[row] for block in lasting], periods, dtype)

    def _blocks(
        self, b: np.ndarray, lasting: list[np.ndarray], periods: slice, dtype: type
    ) -> Iterator[np.ndarray]:
        nothing = np.empty((periods.stop - periods.start, 0))
        folds = [columns[periods] @ b[numbers] for numbers, columns in self._folds]
        folded: np.ndarray = np.hstack([nothing, *folds], dtype=dtype)
        if self._moving:
            own = b[np.r_[tuple(where for _, where in self._moving)]].astype(dtype)
            moving = np.array([design @ own for design in self._moving_designs(periods)])
        for part, fixed, (used, values) in zip(
            self._parts, lasting, self._timed.blocks, strict=True
        ):
            eta = folded[:, used] @ values
            eta += fixed
            if self._moving:
                eta += moving[:, part]
            yield eta
