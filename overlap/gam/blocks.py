"""A sparse design matrix stored as dense blocks of rows, so that BLAS does the work."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

_CHUNK_ROWS = 20_000


def row_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the inner product of each row of `a` with that of `b`.

    Empty arrays bypass `einsum`, which would read memory beyond them and could return NaN.
    """
    return np.einsum("ij,ij->i", a, b) if a.size else np.zeros(len(a), np.result_type(a, b))


@dataclass(frozen=True)
class Block:
    """Some rows of a design matrix X, keeping only the columns in which they are not all zero."""

    rows: np.ndarray
    columns: Any  # indices, or a slice
    values: np.ndarray

    @cached_property
    def square(self) -> Any:
        """The index of this block's submatrix in a matrix of shape (column, column)."""
        both = self.columns, self.columns
        return both if isinstance(self.columns, slice) else np.ix_(*both)

    def subset(self, kept: np.ndarray, numbers: np.ndarray) -> "Block":
        """Keep the rows of X where `kept` is true, and give them their new `numbers`."""
        own = kept[self.rows]
        return replace(self, rows=numbers[self.rows[own]], values=self.values[own])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b, for each row of coefficients."""
        return (self.values @ coefficients.astype(self.values.dtype, copy=False).T).T

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        """X' v, for each row of values."""
        return values.astype(self.values.dtype, copy=False) @ self.values

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' W X, for weights that are not negative."""
        scaled = self.values * np.sqrt(weights, dtype=self.values.dtype)[:, None]
        return scaled.T @ scaled

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of X V X'."""
        return row_products(self.values @ covariance, self.values)


@dataclass(frozen=True)
class Factored(Block):
    """A block stored as the product X = `mix` @ `values`, where `mix` is tall and sparse."""

    mix: sparse.csr_array

    def subset(self, kept: np.ndarray, numbers: np.ndarray) -> Block:
        own = kept[self.rows]
        return replace(self, rows=numbers[self.rows[own]], mix=self.mix[own])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return (self.mix @ super().times(coefficients).T).T

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        return super().transpose_times((self.mix.T @ values.T).T)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        between = self.mix.T @ self.mix.multiply(weights[:, None])
        return self.values.T @ (between @ self.values)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        between = self.values @ covariance @ self.values.T
        result = np.empty(len(self.rows))
        for first in range(0, len(result), _CHUNK_ROWS):
            mix = self.mix[first : first + _CHUNK_ROWS]
            counts = np.diff(mix.indptr)
            used = np.arange(counts.max()) < counts[:, None]
            index, weight = np.zeros(used.shape, int), np.zeros(used.shape)
            index[used], weight[used] = mix.indices, mix.data
            pairs = between[index[:, :, None], index[:, None, :]]
            result[first : first + _CHUNK_ROWS] = np.einsum("ij,ijk,ik->i", weight, pairs, weight)
        return result


@dataclass(frozen=True)
class Blocks:
    """A design matrix in blocks, which are narrow because nearby rows touch few B-splines."""

    blocks: list[Block]
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, rows: Callable[[np.ndarray], np.ndarray], order: np.ndarray, height: int
    ) -> "Blocks":
        """Cut a matrix into blocks of about `height` rows.

        Parameters
        ----------
        rows
            Gives the dense matrix for some row numbers.
        order
            Every row number, with similar rows next to each other.
        """
        blocks = []
        for part in np.array_split(order, max(1, round(len(order) / height))):
            dense = rows(part)
            columns = np.flatnonzero(dense.any(axis=0))
            blocks.append(Block(part, columns, np.ascontiguousarray(dense[:, columns])))
        return cls(blocks, (len(order), dense.shape[1]))

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b, for each row of coefficients."""
        result = np.empty((*coefficients.shape[:-1], self.shape[0]))
        for block in self:
            result[..., block.rows] = block.times(coefficients[..., block.columns])
        return result

    def sparse(self) -> sparse.csr_array:
        parts = []
        for block in self:
            narrow = sparse.csr_array(block.values)
            layout = (narrow.data, block.columns[narrow.indices], narrow.indptr)
            parts.append(sparse.csr_array(layout, shape=(len(block.rows), self.shape[1])))
        order = np.concatenate([block.rows for block in self])
        return sparse.vstack(parts, format="csr")[np.argsort(order)]
