"""A sparse design held as dense blocks of rows, so that BLAS does the work."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Block:
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Blocks:
    """Rows that lie close together touch few B-splines; each block keeps only those columns.

    Parameters
    ----------
    rows
        Gives the dense matrix for some row numbers.
    order
        Every row number, with similar rows next to each other.
    """

    def __init__(
        self, rows: Callable[[np.ndarray], np.ndarray], order: np.ndarray, height: int
    ) -> None:
        self.blocks: list[Block] = []
        for part in np.array_split(order, max(1, round(len(order) / height))):
            dense = rows(part)
            columns = np.flatnonzero(dense.any(axis=0))
            self.blocks.append(Block(part, columns, np.ascontiguousarray(dense[:, columns])))
        self.shape = (len(order), dense.shape[1])

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        result = np.empty(self.shape[0])
        for block in self:
            result[block.rows] = block.values @ coefficients[block.columns]
        return result

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        """X' v."""
        result = np.zeros(self.shape[1])
        for block in self:
            result[block.columns] += values[block.rows] @ block.values
        return result

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """X' W X, for weights that are not negative."""
        result, roots = np.zeros((self.shape[1],) * 2), np.sqrt(weights)
        for block in self:
            scaled = block.values * roots[block.rows, None]
            result[np.ix_(block.columns, block.columns)] += scaled.T @ scaled
        return result

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of X V X'."""
        result = np.empty(self.shape[0])
        for block in self:
            product = block.values @ covariance[np.ix_(block.columns, block.columns)]
            result[block.rows] = np.einsum("ij,ij->i", product, block.values)
        return result
