"""Matern random fields, represented by the modes (Laplacian eigenvectors) of a mesh.

A field of smoothness 1 has independent coefficients on these modes, with variances in proportion
to (8 / range^2 + eigenvalue)^-2 (Solin and Kok 2019).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from grids.mesh import Mesh
from overlap.gam.formula import Field, times_of

# Weak priors. The range is lognormal about a fraction of sqrt(mesh area), the SD is exponential,
# and the correlation time (`memory`) is lognormal about 1 year.
_MEDIAN_RANGE, _LOG_RANGE_SD = 0.25, 1.0
_MEAN_SD = 1.0
_LOG_MEMORY_SD = 1.5


class MaternParameters(NamedTuple):
    """One field's parameters. Its correlation in time is exp(-years apart / `memory`)."""

    range_km: float
    sd: float
    memory: float = 0.0


def level_numbers(
    levels: Mapping[str, list[Any]], names: Iterable[str], data: Any, count: int
) -> np.ndarray:
    """Return each row's index among all combinations of the factors `names`, the last fastest."""
    number = np.zeros(count, dtype=int)
    for name in names:
        codes = pd.Index(levels[name], dtype=object).get_indexer(np.asarray(data[name]))
        number = number * len(levels[name]) + codes
    return number


@dataclass(frozen=True, eq=False)
class Fields:
    """The coefficient layout and prior of a formula's random fields, of which there may be none.

    The coefficients are those of the trend, then the time-invariant field's, each season's and each
    period's. The parameters are the logs of each field's `MaternParameters`. `years` are the first
    and last that were sampled, if there is a trend.
    """

    terms: tuple[Field, ...]
    levels: Mapping[str, list[Any]]
    optional_mesh: Mesh | None
    years: Sequence[float] = ()

    @property
    def mesh(self) -> Mesh:
        assert self.optional_mesh is not None
        return self.optional_mesh

    @property
    def times(self) -> tuple[str, ...]:
        return times_of(self.terms)

    @cached_property
    def periods(self) -> pd.DataFrame:
        """A row for each combination of the time levels by which the fields vary, in order."""
        rows = product(*(self.levels[name] for name in self.times))
        return pd.DataFrame(list(rows), columns=list(self.times))

    def period_of(self, data: Any, count: int) -> np.ndarray:
        """Return the index in `periods` of each row of `data`."""
        return level_numbers(self.levels, self.times, data, count)

    def _copy_in_period(self, by: tuple[str, ...]) -> np.ndarray:
        """Return, for each period, the index of the copy that it uses of a field varying `by`."""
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
        """The largest number of modes in any field."""
        return max((term.k for term in self.terms), default=0)

    @property
    def per_period(self) -> int:
        """The number of coefficients that belong to one period alone."""
        return sum(term.k for term in self.terms if term.role == "period")

    @property
    def trend_modes(self) -> int:
        return sum(term.k for term in self.terms if term.slope)

    @cached_property
    def factors(self) -> np.ndarray:
        """What multiplies each field in each period, with shape (field, period).

        That is 1, or for the trend the year, scaled from -0.5 to 0.5. So the trend is a place's own
        change over the whole survey. It is not extended beyond the sampled years.
        """
        factors = np.ones((len(self.terms), len(self.periods)), np.float32)
        if self.trend_modes:
            years = self.periods["year"].to_numpy().clip(*self.years)
            factors[0] = (years - np.mean(self.years)) / (np.ptp(self.years) or 1)
        return factors

    @property
    def correlated(self) -> bool:
        return any(term.correlated for term in self.terms)

    @cached_property
    def season(self) -> np.ndarray:
        """The index of the seasonal field that each period uses."""
        by = next((term.by for term in self.terms if term.role == "season"), ())
        return self._copy_in_period(by)

    def each(self, coefficients: np.ndarray) -> Iterator[tuple[Field, np.ndarray]]:
        """Yield each field with a view of its coefficients, of shape (..., copy, mode)."""
        for term, where in zip(self.terms, self.slices, strict=True):
            part = coefficients[..., where]
            if part.size:
                yield term, part.reshape(*part.shape[:-1], -1, term.k)

    @cached_property
    def _copies_used(self) -> list[np.ndarray]:
        return [self._copy_in_period(term.by) for term in self.terms]

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the sum of the fields at the mesh's nodes, with shape (node, period)."""
        total = np.zeros((len(self.periods), self.width), coefficients.dtype)
        for number, (term, values) in enumerate(self.each(coefficients)):
            total[:, : term.k] += self.factors[number, :, None] * values[self._copies_used[number]]
        varying = self.varying_modes
        coarse, fine = np.hsplit(self.modes, [varying])
        firsts = np.unique(self.season, return_index=True)[1]
        return coarse @ total[:, :varying].T + (fine @ total[firsts, varying:].T)[:, self.season]

    @property
    def varying_modes(self) -> int:
        """The number of modes that differ between a season's periods. The finer ones do not."""
        return max(self.per_period, self.trend_modes)

    def at_rows(self, at_nodes: np.ndarray, data: Any) -> np.ndarray:
        """Interpolate `at_nodes`, of shape (..., node, period), to each row's place and period."""
        weights = self.mesh.interpolation(np.column_stack([data["x"], data["y"]])).tocoo()
        period, periods = self.period_of(data, weights.shape[0]), len(self.periods)
        columns = weights.col.astype(int) * periods + period[weights.row]
        shape = weights.shape[0], weights.shape[1] * periods
        matrix = sparse.coo_array((weights.data, (weights.row, columns)), shape).tocsr()
        return (matrix @ at_nodes.reshape(*at_nodes.shape[:-2], -1).T).T

    @property
    def modes(self) -> np.ndarray:
        return self.mesh.modes[:, : self.width]

    @property
    def _median_range(self) -> float:
        return _MEDIAN_RANGE * np.sqrt(self.mesh.area)

    def _shares(self, range_km: float, k: int) -> np.ndarray:
        """The share of a field's variance in each of the first k modes."""
        kappa2 = 8 / range_km**2
        spectrum = (kappa2 + self.mesh.eigenvalues[:k]) ** -2
        return spectrum / spectrum.sum() * (1 - self._unresolved_share(range_km, k))

    def _unresolved_share(self, range_km: float, k: int) -> float:
        """Return the share of a field's variance beyond the first k modes.

        This is the integral of the spectrum above the kth eigenvalue, as given by Weyl's law.
        """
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
            matern.sd**2 * self._unresolved_share(matern.range_km, term.k)
            for term, matern in zip(self.terms, self.matern_parameters(parameters), strict=True)
        ]

    def noise(self, variances: list[float], random: np.random.Generator) -> np.ndarray:
        """Draw the variation that is too fine for the modes, with shape (node, period).

        It is independent between nodes. Periods that share a copy of a field share its noise.
        """
        total = np.zeros((len(self.periods), len(self.mesh.nodes)), np.float32)
        for number, (term, variance) in enumerate(zip(self.terms, variances, strict=True)):
            normal = random.standard_normal((self.copies(term), total.shape[1]), np.float32)
            sd = np.float32(np.sqrt(variance)) * self.factors[number, :, None]
            total += sd * normal[self._copies_used[number]]
        return total.T

    def drift(self, parameters: np.ndarray, distance_km: np.ndarray) -> np.ndarray:
        """Return the SD of the summed fields' difference between points `distance_km` apart."""
        variance = np.zeros(len(distance_km))
        for matern, factor in zip(self.matern_parameters(parameters), self.factors, strict=True):
            scaled = np.maximum(np.sqrt(8) * distance_km / matern.range_km, 1e-12)
            sill = 2 * matern.sd**2 * float(np.mean(factor**2))
            variance += sill * np.maximum(1 - scaled * special.k1(scaled), 0)
        return np.sqrt(variance)

    @cached_property
    def _gaps(self) -> np.ndarray:
        """The time in years since the previous period, taking seasons as evenly spaced."""
        seasons = len(self.periods) // len(self.levels["year"])
        years = self.periods["year"].to_numpy() + np.arange(len(self.periods)) % seasons / seasons
        return np.diff(years, prepend=-np.inf)

    def prior(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each coefficient's conditional precision, and each period's AR(1) slope."""
        precision, carried = np.empty(self.size), np.zeros(len(self.periods))
        for (term, block), matern in zip(
            self.each(precision), self.matern_parameters(parameters), strict=True
        ):
            block[:] = 1 / (matern.sd**2 * self._shares(matern.range_km, term.k))
            if term.correlated:
                carried = np.exp(-self._gaps / matern.memory)
                block /= 1 - carried[:, None] ** 2
        return precision, carried

    def limits(self) -> np.ndarray:
        """Return each parameter's starting value, lower and upper bound; shape (parameter, 3)."""
        rows = []
        for term in self.terms:
            # Below this range over half of a field is unresolved, and cannot be told from noise.
            shortest = np.sqrt(2 * self.mesh.area / (np.pi * term.k))
            rows.append([max(self._median_range, shortest), shortest, 40 * self._median_range])
            rows.append([0.7, 1e-4, 10])
            rows += [[1, 0.02, 100]] * term.correlated
        return np.log(np.reshape(rows, (-1, 3)))

    def negative_log_prior(self, parameters: np.ndarray) -> np.ndarray:
        """Return each parameter's negative log prior density, up to a constant."""
        parts = []
        for term, matern in zip(self.terms, self.matern_parameters(parameters), strict=True):
            parts.append((np.log(matern.range_km / self._median_range) / _LOG_RANGE_SD) ** 2 / 2)
            parts.append(matern.sd / _MEAN_SD - np.log(matern.sd))
            if term.correlated:
                parts.append((np.log(matern.memory) / _LOG_MEMORY_SD) ** 2 / 2)
        return np.array(parts)
