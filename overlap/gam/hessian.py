"""Factorise the penalised Hessian by block elimination, at a cost linear in the number of periods.

A period's own field interacts only with the shared coefficients and, if fields are correlated in
time, with the adjacent periods. Eliminating the periods one by one leaves a dense Schur complement
for the shared coefficients. Without fields, that is the whole Hessian. `design.py` defines the
shared, pooled and local coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from overlap.gam.design import Design
from overlap.gam.penalty import Precision


class Link(NamedTuple):
    """The distribution of one period's field, given the pooled coefficients and the next period."""

    covariance: np.ndarray
    columns: Any  # the pooled coefficients that it depends on
    slopes: np.ndarray  # minus its regression coefficients on `columns`
    coupling: np.ndarray | None  # the diagonal of the Hessian block linking it to the next period


class Moments(NamedTuple):
    """The parts of the inverse Hessian that REML needs."""

    variances: np.ndarray  # of each coefficient
    lagged: np.ndarray  # the covariances between `Precision.earlier` and `Precision.later`
    of_rows: np.ndarray  # the variance of each row's linear predictor


@dataclass(frozen=True)
class Hessian:
    """The factorised Hessian, with one `Link` for each period that has a field of its own."""

    design: Design
    links: list[Link]
    covariance: np.ndarray  # of the shared coefficients
    log_determinant: float

    @classmethod
    def of(cls, design: Design, curvature: np.ndarray, precision: Precision) -> "Hessian":
        """Factorise X' W X + `precision`, where W = diag(`curvature`).

        Raises `LinAlgError` if that matrix is not positive definite.
        """
        fields, diagonal = design.penalty.fields, precision.diagonal
        couplings = iter(precision.coupling.reshape(-1, max(fields.per_period, 1)))
        pooled = np.zeros((design.pooled_size,) * 2)
        links: list[Link] = []
        log_determinant = 0.0
        for period, prior in zip(design.periods, design.by_period(diagonal), strict=True):
            gram = period.gram(curvature)
            if not fields.per_period:
                period.add_to(pooled, gram)
                continue
            cross = gram[design.specific_modes]
            inner = cross[:, design.specific_modes] + np.diag(prior)
            if fields.correlated:  # elimination fills in the columns that earlier periods used
                cross = _widened(cross, period.columns, len(pooled))
            if links and (coupling := links[-1].coupling) is not None:
                inner -= coupling[:, None] * links[-1].covariance * coupling
                cross -= coupling[:, None] * links[-1].slopes
            root, log = _inverse_root(inner)
            whitened = _triangular_times(root, cross)
            if fields.correlated:
                pooled -= whitened.T @ whitened
            else:
                gram -= whitened.T @ whitened
            period.add_to(pooled, gram)
            columns = slice(None) if fields.correlated else period.columns
            slopes = _triangular_times(root, whitened, transposed=True)
            links.append(Link(root.T @ root, columns, slopes, next(couplings, None)))
            log_determinant += log
        shared = design.unpool(np.ascontiguousarray(design.unpool(pooled).T))
        shared[np.diag_indices_from(shared)] += diagonal[: design.shared]
        root, log = _inverse_root(shared)
        return cls(design, links, root.T @ root, log_determinant + log)

    def single(self) -> "Hessian":
        """Return a copy with single-precision links, which is good enough to guide a search."""
        links = [
            link._replace(covariance=link.covariance.astype("f4"), slopes=link.slopes.astype("f4"))
            for link in self.links
        ]
        return replace(self, links=links)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the inverse Hessian times each row of `gradient`."""
        design, result = self.design, gradient.copy()
        dtype = self.links[0].slopes.dtype if self.links else float
        specific = np.moveaxis(design.by_period(gradient), -2, 0).astype(dtype, order="C")
        passed = np.zeros((*gradient.shape[:-1], design.pooled_size), dtype)
        for number, link in enumerate(self.links):
            passed[..., link.columns] += specific[number] @ link.slopes
            specific[number] = specific[number] @ link.covariance
            if link.coupling is not None:
                specific[number + 1] -= specific[number] * link.coupling
        shared = (gradient[..., : design.shared] - design.unpool(passed)) @ self.covariance
        pooled = design.pool(shared).astype(dtype)
        for number, link in reversed(list(enumerate(self.links))):
            specific[number] -= pooled[..., link.columns] @ link.slopes.T
            if link.coupling is not None:
                specific[number] -= (specific[number + 1] * link.coupling) @ link.covariance
        result[..., : design.shared] = shared
        design.by_period(result)[:] = np.moveaxis(specific, 0, -2)
        return result

    def _backwards(
        self, covariance: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each period's covariances, last period first, by backward recursion.

        `covariance` is that of the shared coefficients. Each item holds the period's index, the
        covariance matrix of its local coefficients, the variances of its own field's coefficients,
        and the covariance of each of these with the same mode in the next period.
        """
        design, specific_modes = self.design, self.design.specific_modes
        pooled = design.pool(np.ascontiguousarray(design.pool(covariance).T))
        slopes = cov = np.empty(0)
        for number, period in reversed(list(enumerate(design.periods))):
            local, lagged = period.part_of(pooled), np.empty(0)
            if not self.links:
                yield number, local, np.empty(0), lagged
                continue
            link, next_slopes, next_cov = self.links[number], slopes, cov
            slopes, cov = link.slopes, link.covariance
            if link.coupling is not None:
                on_next = -link.covariance * link.coupling
                with_next = on_next @ next_cov
                slopes, cov = slopes + on_next @ next_slopes, cov + with_next @ on_next.T
            chained = isinstance(link.columns, slice)
            product = slopes @ (pooled if chained else local)
            specific = cov + product @ slopes.T
            if link.coupling is not None:
                lagged = np.diag(with_next) + np.einsum("ij,ij->i", product, next_slopes)
            product = product[:, period.columns] if chained else product
            local[specific_modes] -= product
            local[:, specific_modes] -= product.T
            local[specific_modes, specific_modes] += specific
            yield number, local, np.diag(specific), lagged

    def moments(self) -> Moments:
        design = self.design
        variances, of_rows, lags = np.empty(design.size), np.empty(design.count), []
        variances[: design.shared] = np.diag(self.covariance)
        for number, local, specific, lagged in self._backwards(self.covariance):
            design.by_period(variances)[number] = specific
            lags.append(lagged)
            for block in design.periods[number].blocks:
                of_rows[block.rows] = block.variances(local[block.square])
        return Moments(variances, np.concatenate(lags[::-1]), of_rows)

    def field_variances(self) -> np.ndarray:
        """Return the variance of the summed fields, conditional on the terms' coefficients.

        The result has shape (node, period).
        """
        design, covariance = self.design, self.covariance
        with_terms, fields = covariance[: design.terms], design.penalty.fields
        explained = with_terms.T @ linalg.solve(with_terms[:, : design.terms], with_terms)
        result = np.empty((len(fields.modes), len(design.periods)), np.float32)
        for number, local, _, _ in self._backwards(covariance - explained):
            modes = fields.modes_in(number)
            of_modes = local[-modes.shape[1] :, -modes.shape[1] :].astype(np.float32)
            result[:, number] = np.einsum("ij,ij->i", modes @ of_modes, modes)
        return np.maximum(result, 0)


def _widened(matrix: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    result = np.zeros((len(matrix), width))
    result[:, columns] = matrix
    return result


def _inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of the lower Cholesky factor of `matrix`, and log(det(`matrix`))."""
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(np.diag(root)).all():
        raise linalg.LinAlgError("the Hessian is not positive definite")
    log_determinant = 2 * np.log(np.diag(root)).sum()
    return linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0], log_determinant


def _triangular_times(
    lower: np.ndarray, matrix: np.ndarray, transposed: bool = False
) -> np.ndarray:
    """Return `lower` @ `matrix`, or `lower`.T @ `matrix`, at half the cost of a full product.

    BLAS is given `matrix` transposed, which avoids a copy.
    """
    return linalg.blas.dtrmm(1, lower, matrix.T, side=1, lower=True, trans_a=not transposed).T
