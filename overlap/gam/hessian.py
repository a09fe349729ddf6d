"""Factorise the penalised Hessian by block elimination, at a cost linear in the number of periods.

A period's own field interacts only with the shared coefficients and, if fields are correlated in
time, with the adjacent periods. Eliminating the periods one by one leaves a dense Schur complement
for the shared coefficients. Without fields, that is the whole Hessian. `design.py` defines the
shared, pooled and local coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from overlap.gam.blocks import row_products
from overlap.gam.design import Design, Period
from overlap.gam.penalty import Precision

# Single precision is used while the data's total curvature is under this many times the weakest
# prior's. Its rounding then moves the log determinant by about 0.001.
_MOST_CURVATURE_IN_SINGLE = 3e5


class Link(NamedTuple):
    """The distribution of one period's field, given the pooled coefficients and the next period."""

    covariance: np.ndarray
    given: Period  # picks out the pooled coefficients that it depends on
    slopes: np.ndarray  # minus its regression coefficients on those
    coupling: np.ndarray | None  # the diagonal of the Hessian block linking it to the next period


class Moments(NamedTuple):
    """The parts of the inverse Hessian that REML needs."""

    variances: np.ndarray  # of each coefficient
    lagged: np.ndarray  # the covariances between `Precision.earlier` and `Precision.later`
    of_rows: np.ndarray  # the variance of each row's linear predictor


@dataclass(frozen=True)
class Hessian:
    """The factorised Hessian, with one `Link` for each period that has a field of its own.

    `design` and the links are in single precision, of type `dtype`, where that is accurate enough.
    """

    design: Design
    links: list[Link]
    covariance: np.ndarray  # of the shared coefficients
    log_determinant: float
    dtype: Any

    @classmethod
    def of(cls, design: Design, curvature: np.ndarray, precision: Precision) -> "Hessian":
        """Factorise X' W X + `precision`, where W = diag(`curvature`).

        Raises `LinAlgError` if that matrix is not positive definite.
        """
        fields, diagonal = design.penalty.fields, precision.diagonal
        weakest = diagonal[1:].min(initial=np.inf)  # but for the intercept's, which is flat
        single = bool(fields.terms) and curvature.sum() < _MOST_CURVATURE_IN_SINGLE * weakest
        design, dtype = (design.single, np.float32) if single else (design, float)
        couplings = iter(precision.coupling.reshape(-1, max(fields.per_period, 1)).astype(dtype))
        pooled = np.zeros((design.pooled_size,) * 2, dtype)
        everything = Period.of_all(design.pooled_size, [])
        links: list[Link] = []
        log_determinant = 0.0
        for period, prior in zip(design.periods, design.by_period(diagonal), strict=True):
            gram = period.gram(curvature).astype(dtype, copy=False)
            if not fields.per_period:
                period.add_matrix(pooled, gram)
                continue
            cross = gram[design.specific_modes]
            inner = cross[:, design.specific_modes] + np.diag(prior)
            if fields.correlated:  # elimination fills in the columns that earlier periods used
                narrow, cross = cross, np.zeros((len(cross), len(pooled)), dtype)
                period.add_vectors(cross, narrow)
            if links and (coupling := links[-1].coupling) is not None:
                inner -= coupling[:, None] * links[-1].covariance * coupling
                cross -= coupling[:, None] * links[-1].slopes
            root, log = _inverse_root(inner)
            root = root.astype(dtype, copy=False)
            whitened = root @ cross
            if fields.correlated:
                pooled -= whitened.T @ whitened
            else:
                gram -= whitened.T @ whitened
            period.add_matrix(pooled, gram)
            given = everything if fields.correlated else period
            links.append(Link(root.T @ root, given, root.T @ whitened, next(couplings, None)))
            log_determinant += log
        shared = design.unpool(np.ascontiguousarray(design.unpool(pooled).T, float))
        shared[np.diag_indices_from(shared)] += diagonal[: design.shared]
        root, log = _inverse_root(shared)
        return cls(design, links, root.T @ root, log_determinant + log, dtype)

    @cached_property
    def _single_covariance(self) -> np.ndarray:
        return self.covariance.astype("f4")

    def holding(self, columns: slice) -> "Hessian":
        """Return the Hessian, for `solve` alone, with some shared coefficients held fixed."""
        return replace(self, covariance=self._given(columns))

    def _given(self, columns: slice) -> np.ndarray:
        """Return the shared coefficients' covariance, conditional on those in `columns`."""
        cross = self.covariance[columns]
        result = self.covariance - cross.T @ np.linalg.solve(cross[:, columns], cross)
        result[columns] = result[:, columns] = 0
        return result

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the inverse Hessian times each row of `gradient`."""
        design, dtype, result = self.design, self.dtype, gradient.copy()
        specific = np.moveaxis(design.by_period(gradient), -2, 0).astype(dtype, order="C")
        passed = np.zeros((*gradient.shape[:-1], design.pooled_size), dtype)
        for number, link in enumerate(self.links):
            link.given.add_vectors(passed, specific[number] @ link.slopes)
            specific[number] = specific[number] @ link.covariance
            if link.coupling is not None:
                specific[number + 1] -= specific[number] * link.coupling
        covariance = self._single_covariance if gradient.dtype == "f4" else self.covariance
        shared = (gradient[..., : design.shared] - design.unpool(passed)) @ covariance
        pooled = design.pool(shared).astype(dtype)
        for number, link in reversed(list(enumerate(self.links))):
            specific[number] -= (link.slopes @ link.given.local(pooled).T).T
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
        pooled = design.pool(np.ascontiguousarray(design.pool(covariance).T, self.dtype))
        slopes = cov = np.empty(0)
        for number, period in reversed(list(enumerate(design.periods))):
            local, lagged = period.local_matrix(pooled), np.empty(0)
            if not self.links:
                yield number, local, np.empty(0), lagged
                continue
            link, next_slopes, next_cov = self.links[number], slopes, cov
            slopes, cov = link.slopes, link.covariance
            if link.coupling is not None:
                on_next = -link.covariance * link.coupling
                with_next = on_next @ next_cov
                slopes, cov = slopes + on_next @ next_slopes, cov + with_next @ on_next.T
            chained = design.penalty.fields.correlated
            product = slopes @ (pooled if chained else local)
            specific = cov + product @ slopes.T
            if link.coupling is not None:
                lagged = np.diag(with_next) + row_products(product, next_slopes)
            product = period.local(product) if chained else product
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

    def field_variances(self, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the variance of the summed fields, conditional on the terms' coefficients.

        The result has shape (node, period).
        """
        design, fields = self.design, self.design.penalty.fields
        modes, varying = fields.modes[nodes], fields.varying_modes
        coarse, fine = map(np.ascontiguousarray, np.hsplit(modes, [varying]))
        of_fine: dict[int, np.ndarray] = {}
        result = np.empty((len(modes), len(design.periods)), np.float32)
        for number, local, _, _ in self._backwards(self._given(slice(design.terms))):
            of_modes = local[-fields.width :, -fields.width :].astype(np.float32)
            if (season := fields.season[number]) not in of_fine:
                of_fine[season] = row_products(fine @ of_modes[varying:, varying:], fine)
            of_modes[varying:] *= 2  # for the two blocks between coarse and fine modes
            of_coarse = row_products(modes @ of_modes[:, :varying], coarse)
            result[:, number] = of_coarse + of_fine[season]
        return np.maximum(result, 0)


def _inverse_root(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of the lower Cholesky factor of `matrix`, and log(det(`matrix`))."""
    root, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(np.diag(root)).all():
        raise linalg.LinAlgError("the Hessian is not positive definite")
    log_determinant = 2 * np.log(np.diag(root)).sum()
    return linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0], log_determinant
