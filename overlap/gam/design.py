"""The design matrix X at the hauls, stored period by period.

Within a period all fields multiply the same spatial modes, so their coefficients are summed first
and the modes are stored once. The code uses these sets of coefficients:

- *specific*: those of the field that belongs to one period alone.
- *shared*: all the others: those of the terms, the trend, and the lasting and seasonal fields.
- *pooled*: the terms' and the trend's, then for each season the sum of the other two fields'.
- *local*: the pooled coefficients that one period uses. Its specific ones, and the trend's times
  its year, are added to the modes'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from overlap.gam.basis import Basis, Columns
from overlap.gam.blocks import Block, Factored
from overlap.gam.formula import Field
from overlap.gam.penalty import Penalty


class Part(NamedTuple):
    """Some pooled coefficients that add, times `factor`, to a run of local ones."""

    local: slice
    pooled: Any  # a slice, or indices
    factor: float = 1.0


@dataclass(frozen=True)
class Period:
    """One period's rows of the design matrix, and the linear map A from pooled to local.

    A is the sum of `parts`. There are `size` local coefficients, with the modes' last.
    """

    size: int
    parts: list[Part]
    blocks: list[Block]

    @classmethod
    def of_all(cls, size: int, blocks: list[Block]) -> "Period":
        """Return a period whose local coefficients are all the pooled ones."""
        return cls(size, [Part(slice(None), slice(None))], blocks)

    def local(self, pooled: np.ndarray) -> np.ndarray:
        """Apply A along the last axis."""
        local = np.zeros((*pooled.shape[:-1], self.size), pooled.dtype)
        for part in self.parts:
            local[..., part.local] += _scaled(pooled[..., part.pooled], part.factor)
        return local

    def add_vectors(self, pooled: np.ndarray, local: np.ndarray) -> None:
        """Add A' `local` to `pooled`, along the last axis."""
        for part in self.parts:
            pooled[..., part.pooled] += _scaled(local[..., part.local], part.factor)

    def local_matrix(self, pooled: np.ndarray) -> np.ndarray:
        """Return A `pooled` A'."""
        local = np.zeros((self.size, self.size), pooled.dtype)
        for here, there, factor in self._squares:
            local[here] += _scaled(pooled[there], factor)
        return local

    def add_matrix(self, pooled: np.ndarray, local: np.ndarray) -> None:
        """Add A' `local` A to `pooled`."""
        for here, there, factor in self._squares:
            pooled[there] += _scaled(local[here], factor)

    @cached_property
    def _squares(self) -> list[tuple[Any, Any, float]]:
        """For each pair of parts: its index in a local matrix and in a pooled one, and a factor."""
        squares = []
        for rows, columns in product(self.parts, repeat=2):
            there: Any = rows.pooled, columns.pooled
            if not any(isinstance(index, slice) for index in there):
                there = np.ix_(*there)
            squares.append(((rows.local, columns.local), there, rows.factor * columns.factor))
        return squares

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return X' W X for this period's local coefficients."""
        size = self.size
        if len(self.blocks) == 1 and isinstance(self.blocks[0].columns, slice):
            return self.blocks[0].gram(weights[self.blocks[0].rows])
        result = np.zeros(size * size)
        for block, index in zip(self.blocks, self._flat_indices, strict=True):
            np.add.at(result, index, block.gram(weights[block.rows]).ravel())
        return result.reshape(size, size)

    @cached_property
    def _flat_indices(self) -> list[np.ndarray]:
        """The flat indices of each block's entries in the Gram matrix, which are fast to index."""
        numbers = np.arange(self.size**2, dtype=np.intp).reshape(self.size, -1)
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
            return cls(basis.penalty, [Period.of_all(terms.shape[1], terms.blocks)], count)
        of_terms = terms.sparse()
        of_nodes = fields.mesh.interpolation(np.column_stack([data["x"], data["y"]]))
        number, periods = fields.period_of(data, count), []
        of_trend = slice(terms.shape[1], terms.shape[1] + fields.trend_modes)
        modes = fields.modes.astype(float)
        for period, season in enumerate(fields.season):
            rows = np.flatnonzero(number == period)
            used = np.unique(of_terms[rows].indices)
            first, size = of_trend.stop + season * fields.width, len(used) + fields.width
            parts = [
                Part(slice(len(used)), used),
                Part(slice(len(used), size), slice(first, first + fields.width)),
            ]
            if fields.trend_modes:
                first_modes = slice(len(used), len(used) + fields.trend_modes)
                parts.append(Part(first_modes, of_trend, float(fields.factors[0, period])))
            block = _block(rows, of_terms[rows][:, used], of_nodes[rows], modes)
            periods.append(Period(size, parts, [block] if len(rows) else []))
        return cls(basis.penalty, periods, count)

    @cached_property
    def single(self) -> "Design":
        """A copy in single precision, which is twice as fast."""
        periods = []
        for period in self.periods:
            blocks = [replace(block, values=block.values.astype("f4")) for block in period.blocks]
            periods.append(replace(period, blocks=blocks))
        return replace(self, periods=periods)

    def subset(self, kept: np.ndarray) -> "Design":
        """Return the design of the rows where `kept` is true."""
        numbers, periods = np.cumsum(kept) - 1, []
        for period in self.periods:
            blocks = [block.subset(kept, numbers) for block in period.blocks]
            periods.append(replace(period, blocks=[block for block in blocks if len(block.rows)]))
        return Design(self.penalty, periods, int(kept.sum()))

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
            local = period.local(pooled)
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
            local = np.zeros((*like.shape[:-1], period.size), like.dtype)
            for block in period.blocks:
                local[..., block.columns] += block.transpose_times(values(block))
            period.add_vectors(pooled, local)
            self.by_period(result)[..., number, :] = local[..., self.specific_modes]
        result[..., : self.shared] = self.unpool(pooled)
        return result

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        """X' v."""
        like = np.empty((*values.shape[:-1], self.size))
        return self.gather(lambda block: values[..., block.rows], like)


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    return values if factor == 1 else values * factor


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
