"""The design matrix X at the hauls, stored period by period.

Within a period all fields multiply the same spatial modes, so their coefficients are summed first
and the modes are stored once. The code uses these sets of coefficients:

- *specific*: those of the field that belongs to one period alone.
- *shared*: all the others: those of the terms, the trend, and the lasting and seasonal fields.
- *pooled*: the terms' and the trend's, then for each season the sum of the other two fields'.
- *local*: the pooled coefficients that one period uses, with its specific ones added to the modes'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy import linalg, sparse

from overlap.gam.basis import Basis, Columns
from overlap.gam.blocks import Block, Factored
from overlap.gam.formula import Field
from overlap.gam.penalty import Penalty


@dataclass(frozen=True)
class Period:
    """One period's rows of the design matrix.

    `columns` indexes the pooled coefficients that its blocks use. The modes come last.
    """

    columns: np.ndarray
    blocks: list[Block]

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """The contiguous runs of `columns` as (local, pooled) slices, which are fast to index."""
        starts = np.flatnonzero(np.diff(self.columns, prepend=-2) != 1).tolist()
        runs = pairwise([*starts, len(self.columns)])
        return [(slice(a, b), slice(self.columns[a], self.columns[b - 1] + 1)) for a, b in runs]

    def add_to(self, pooled: np.ndarray, local: np.ndarray) -> None:
        """Add the square matrix `local` to this period's rows and columns of `pooled`."""
        for (rows, pooled_rows), (columns, pooled_columns) in product(self._runs, repeat=2):
            pooled[pooled_rows, pooled_columns] += local[rows, columns]

    def part_of(self, pooled: np.ndarray) -> np.ndarray:
        return pooled.take(self.columns, axis=0).take(self.columns, axis=1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return X' W X for this period's local coefficients."""
        size = len(self.columns)
        if len(self.blocks) == 1 and isinstance(self.blocks[0].columns, slice):
            return self.blocks[0].gram(weights[self.blocks[0].rows])
        result = np.zeros(size * size)
        for block, index in zip(self.blocks, self._flat_indices, strict=True):
            np.add.at(result, index, block.gram(weights[block.rows]).ravel())
        return result.reshape(size, size)

    @cached_property
    def _flat_indices(self) -> list[np.ndarray]:
        """The flat indices of each block's entries in the Gram matrix, which are fast to index."""
        numbers = np.arange(len(self.columns) ** 2, dtype=np.intp).reshape(len(self.columns), -1)
        return [numbers[block.square].ravel() for block in self.blocks]


@dataclass(frozen=True)
class Design:
    """The design matrix of `count` rows, and products with it.

    Coefficients lie along the last axis, and are rotated so that the penalty is diagonal.
    """

    penalty: Penalty
    periods: list[Period]
    count: int

    @classmethod
    def of(cls, basis: Basis, data: Columns, count: int) -> "Design":
        terms, fields = basis.blocks(data, count), basis.fields
        if not fields.terms:
            return cls(basis.penalty, [Period(np.arange(terms.shape[1]), terms.blocks)], count)
        of_terms = terms.sparse()
        of_nodes = fields.mesh.interpolation(np.column_stack([data["x"], data["y"]]))
        number, periods = fields.period_of(data, count), []
        of_trend = terms.shape[1] + np.arange(fields.trend_modes)
        for period, season in enumerate(fields.season):
            rows = np.flatnonzero(number == period)
            used = np.unique(of_terms[rows].indices)
            first = terms.shape[1] + fields.trend_modes + season * fields.width
            columns = np.r_[used, of_trend, first + np.arange(fields.width)]
            modes = fields.modes_in(period).astype(float)
            block = _block(rows, of_terms[rows][:, used], of_nodes[rows], modes)
            periods.append(Period(columns, [block] if len(rows) else []))
        return cls(basis.penalty, periods, count)

    def single(self) -> "Design":
        """Return a copy in single precision, which is twice as fast."""
        periods = []
        for period in self.periods:
            blocks = [replace(block, values=block.values.astype("f4")) for block in period.blocks]
            periods.append(Period(period.columns, blocks))
        return replace(self, periods=periods)

    @property
    def terms(self) -> int:
        """The number of coefficients of the terms, not counting the fields."""
        return len(self.penalty.rotation)

    @property
    def size(self) -> int:
        return self.terms + self.penalty.fields.size

    @property
    def shared(self) -> int:
        """The number of shared coefficients, which come before the period-specific ones."""
        return self.size - len(self.periods) * self.penalty.fields.per_period

    @property
    def pooled_size(self) -> int:
        fields = self.penalty.fields
        return self.terms + fields.trend_modes + (fields.season.max() + 1) * fields.width

    @property
    def specific_modes(self) -> slice:
        """The slice of a period's local coefficients that its own field adds to."""
        fields = self.penalty.fields
        if not fields.per_period:
            return slice(0)
        return slice(-fields.width, fields.per_period - fields.width or None)

    def by_period(self, b: np.ndarray) -> np.ndarray:
        """Return a view of the specific coefficients in `b`, with shape (..., period, mode)."""
        shape = (*b.shape[:-1], len(self.periods), self.penalty.fields.per_period)
        return b[..., self.shared :].reshape(shape)

    def _target(self, pooled: np.ndarray, term: Field) -> np.ndarray:
        """Return a view of the pooled coefficients that a field adds to: (..., season, mode)."""
        if term.slope:
            return pooled[..., None, self.terms : self.terms + term.k]
        fields = self.penalty.fields
        shape = (*pooled.shape[:-1], fields.season.max() + 1, fields.width)
        return pooled[..., self.terms + fields.trend_modes :].reshape(shape)[..., : term.k]

    def pool(self, b: np.ndarray) -> np.ndarray:
        """Map shared coefficients to pooled coefficients."""
        pooled = np.zeros((*b.shape[:-1], self.pooled_size), b.dtype)
        pooled[..., : self.terms] = b[..., : self.terms] @ self.penalty.rotation.T
        for term, values in self.penalty.fields.each(b[..., self.terms : self.shared]):
            self._target(pooled, term)[:] += values
        return pooled

    def unpool(self, pooled: np.ndarray) -> np.ndarray:
        """Apply the transpose of the linear map `pool`."""
        b = np.empty((*pooled.shape[:-1], self.shared), pooled.dtype)
        b[..., : self.terms] = pooled[..., : self.terms] @ self.penalty.rotation
        for term, values in self.penalty.fields.each(b[..., self.terms :]):
            seasons = self._target(pooled, term)
            values[:] = seasons if term.by else seasons.sum(axis=-2, keepdims=True)
        return b

    def block_times(self, b: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """X b, one block at a time."""
        pooled, specific = self.pool(b), self.by_period(b)
        for number, period in enumerate(self.periods):
            local = pooled[..., period.columns]
            local[..., self.specific_modes] += specific[..., number, :]
            for block in period.blocks:
                yield block, block.times(local[..., block.columns])

    def times(self, b: np.ndarray) -> np.ndarray:
        """X b."""
        result = np.empty((*b.shape[:-1], self.count))
        for block, eta in self.block_times(b):
            result[..., block.rows] = eta
        return result

    def gather(self, values: Callable[[Block], np.ndarray], like: np.ndarray) -> np.ndarray:
        """Return X' v, where `values(block)` gives each block's part of v in turn.

        The result has the shape and dtype of `like`.
        """
        result = np.empty_like(like)
        pooled = np.zeros((*like.shape[:-1], self.pooled_size), like.dtype)
        for number, period in enumerate(self.periods):
            local = np.zeros((*like.shape[:-1], len(period.columns)), like.dtype)
            for block in period.blocks:
                local[..., block.columns] += block.transpose_times(values(block))
            pooled[..., period.columns] += local
            self.by_period(result)[..., number, :] = local[..., self.specific_modes]
        result[..., : self.shared] = self.unpool(pooled)
        return result

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        """X' v."""
        like = np.empty((*values.shape[:-1], self.size))
        return self.gather(lambda block: values[..., block.rows], like)


def _block(
    rows: np.ndarray, of_terms: sparse.csr_array, of_nodes: sparse.csr_array, modes: np.ndarray
) -> Block:
    """Build one period's block of the design matrix.

    If rows far outnumber mesh nodes, keep it as sparse interpolation weights times modes at nodes.
    """
    if len(rows) <= 2 * len(modes):
        return Block(rows, slice(None), np.hstack([of_terms.toarray(), of_nodes @ modes]))
    values = linalg.block_diag(np.eye(of_terms.shape[1]), modes)
    return Factored(rows, slice(None), values, sparse.hstack([of_terms, of_nodes], format="csr"))
