"""Matern random fields on the modes of a mesh.

A field of smoothness 1 has independent coefficients on the Laplacian's eigenvectors, with variances
in proportion to (8 / range^2 + eigenvalue)^-2 (Solin and Kok 2019).
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from grids.mesh import Mesh
from overlap.gam.formula import Field

# The weak priors. A range is lognormal about a share of the sea's width, an SD is exponential, and
# the years over which a correlation fades are lognormal about 1.
_USUAL_RANGE, _LOG_RANGE_SD = 0.25, 1.0
_MEAN_SD = 1.0
_LOG_MEMORY_SD = 1.5


class MaternParameters(NamedTuple):
    """One field's parameters. `memory` is the years over which its correlation falls by e."""

    range_km: float
    sd: float
    memory: float = 0.0


def level_numbers(
    levels: Mapping[str, list[Any]], names: Iterable[str], data: Any, count: int
) -> np.ndarray:
    """Which combination of some factors' levels each row has. The last factor varies fastest."""
    number = np.zeros(count, dtype=int)
    for name in names:
        codes = pd.Index(levels[name], dtype=object).get_indexer(np.asarray(data[name]))
        number = number * len(levels[name]) + codes
    return number


@dataclass(frozen=True, eq=False)
class Fields:
    """The layout of a formula's fields, which may be none.

    Their coefficients are the lasting field's, each season's and then each period's. Their
    parameters are the logs of each field's `MaternParameters`.
    """

    terms: tuple[Field, ...]
    levels: Mapping[str, list[Any]]
    optional_mesh: Mesh | None

    @property
    def mesh(self) -> Mesh:
        assert self.optional_mesh is not None
        return self.optional_mesh

    @property
    def times(self) -> tuple[str, ...]:
        return self.terms[-1].by if self.terms else ()

    @cached_property
    def periods(self) -> pd.DataFrame:
        """The times that have their own sum of fields, in order."""
        rows = product(*(self.levels[name] for name in self.times))
        return pd.DataFrame(list(rows), columns=list(self.times))

    def period_of(self, data: Any, count: int) -> np.ndarray:
        """Which of `periods` each row lies in."""
        return level_numbers(self.levels, self.times, data, count)

    def _copy_in_period(self, by: tuple[str, ...]) -> np.ndarray:
        return level_numbers(self.levels, by, self.periods, len(self.periods))

    def copies(self, term: Field) -> int:
        return int(np.prod([len(self.levels[name]) for name in term.by]))

    @cached_property
    def slices(self) -> list[slice]:
        sizes = [term.k * self.copies(term) for term in self.terms]
        return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop if self.terms else 0

    @property
    def width(self) -> int:
        return max((term.k for term in self.terms), default=0)

    @property
    def own(self) -> int:
        """How many coefficients belong to one period alone."""
        return sum(term.k for term in self.terms if term.role == "period")

    @property
    def correlated(self) -> bool:
        return any(term.correlated for term in self.terms)

    @cached_property
    def season(self) -> np.ndarray:
        """Which seasonal field each of `periods` has."""
        by = next((term.by for term in self.terms if term.role == "season"), ())
        return self._copy_in_period(by)

    def each(self, coefficients: np.ndarray) -> Iterator[tuple[Field, np.ndarray]]:
        """Each field with a view of its coefficients over (..., copy, mode)."""
        for term, where in zip(self.terms, self.slices, strict=True):
            part = coefficients[..., where]
            if part.size:
                yield term, part.reshape(*part.shape[:-1], -1, term.k)

    @cached_property
    def _copies_used(self) -> list[np.ndarray]:
        return [self._copy_in_period(term.by) for term in self.terms]

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """The fields' sum over (node, period)."""
        total = np.zeros((len(self.periods), self.width), coefficients.dtype)
        for (term, values), copy in zip(self.each(coefficients), self._copies_used, strict=True):
            total[:, : term.k] += values[copy]
        return self.modes @ total.T

    def at_rows(self, at_nodes: np.ndarray, data: Any) -> np.ndarray:
        """Values over (node, period), at each row's own place and period."""
        weights = self.mesh.interpolation(np.column_stack([data["x"], data["y"]])).tocoo()
        period = self.period_of(data, weights.shape[0])[weights.row]
        return np.bincount(weights.row, weights.data * at_nodes[weights.col, period])

    @property
    def modes(self) -> np.ndarray:
        return self.mesh.modes[:, : self.width]

    @property
    def _usual_range(self) -> float:
        return _USUAL_RANGE * np.sqrt(self.mesh.area)

    def _shares(self, range_km: float, k: int) -> np.ndarray:
        """The share of a field's variance in each of the first k modes."""
        kappa2 = 8 / range_km**2
        spectrum = (kappa2 + self.mesh.eigenvalues[:k]) ** -2
        return spectrum / spectrum.sum() * (1 - self._finer_share(range_km, k))

    def _finer_share(self, range_km: float, k: int) -> float:
        """The share beyond k modes: the spectrum's integral above Weyl's kth eigenvalue."""
        kappa2 = 8 / range_km**2
        return kappa2 / (kappa2 + 4 * np.pi * k / self.mesh.area)

    def matern_parameters(self, parameters: np.ndarray) -> list[MaternParameters]:
        values = iter(np.exp(parameters).tolist())
        return [
            MaternParameters(*(next(values) for _ in range(2 + term.correlated)))
            for term in self.terms
        ]

    def unresolved(self, parameters: np.ndarray) -> list[float]:
        """Each field's variance at scales too fine for its modes."""
        return [
            found.sd**2 * self._finer_share(found.range_km, term.k)
            for term, found in zip(self.terms, self.matern_parameters(parameters), strict=True)
        ]

    def noise(self, variances: list[float], random: np.random.Generator) -> np.ndarray:
        """Over (node, period): a draw of the unresolved variation, as lasting as its field."""
        total = np.zeros((len(self.periods), len(self.mesh.nodes)), np.float32)
        for term, variance, copy in zip(self.terms, variances, self._copies_used, strict=True):
            normal = random.standard_normal((self.copies(term), total.shape[1]), np.float32)
            total += np.float32(np.sqrt(variance)) * normal[copy]
        return total.T

    def drift(self, parameters: np.ndarray, distance_km: np.ndarray) -> np.ndarray:
        """The SD of the change in the fields' sum over some distances."""
        variance = np.zeros(len(distance_km))
        for found in self.matern_parameters(parameters):
            scaled = np.maximum(np.sqrt(8) * distance_km / found.range_km, 1e-12)
            variance += 2 * found.sd**2 * np.maximum(1 - scaled * special.k1(scaled), 0)
        return np.sqrt(variance)

    @cached_property
    def _gaps(self) -> np.ndarray:
        """The years since the period before, with a year's seasons evenly spaced."""
        seasons = len(self.periods) // len(self.levels["year"])
        years = self.periods["year"].to_numpy() + np.arange(len(self.periods)) % seasons / seasons
        return np.diff(years, prepend=-np.inf)

    def prior(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's precision given the period before, and each period's slope on it."""
        precision, carried = np.empty(self.size), np.zeros(len(self.periods))
        for (term, mine), found in zip(
            self.each(precision), self.matern_parameters(parameters), strict=True
        ):
            mine[:] = 1 / (found.sd**2 * self._shares(found.range_km, term.k))
            if term.correlated:
                carried = np.exp(-self._gaps / found.memory)
                mine /= 1 - carried[:, None] ** 2
        return precision, carried

    def limits(self) -> np.ndarray:
        """Over (parameter, 3): where to start, and the least and the most."""
        rows = []
        for term in self.terms:
            # Below this range over half of a field is unresolved, and cannot be told from noise.
            shortest = np.sqrt(2 * self.mesh.area / (np.pi * term.k))
            rows.append([max(self._usual_range, shortest), shortest, 40 * self._usual_range])
            rows.append([0.7, 1e-4, 10])
            rows += [[1, 0.02, 100]] * term.correlated
        return np.log(np.reshape(rows, (-1, 3)))

    def negative_log_prior(self, parameters: np.ndarray) -> np.ndarray:
        """Minus the log prior density of each parameter, up to a constant."""
        parts = []
        for term, found in zip(self.terms, self.matern_parameters(parameters), strict=True):
            parts.append((np.log(found.range_km / self._usual_range) / _LOG_RANGE_SD) ** 2 / 2)
            parts.append(found.sd / _MEAN_SD - np.log(found.sd))
            if term.correlated:
                parts.append((np.log(found.memory) / _LOG_MEMORY_SD) ** 2 / 2)
        return np.array(parts)
