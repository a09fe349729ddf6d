"""Read one draw of the density: the prey inside each zone, and what an impact does to its reach.

Those who stay use the sea as before. Those who avoid a zone use the rest of their range, in
proportion to use there, or at the distances round it. The population is the mixture of the two.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from overlap.core.errors import collected, warn
from overlap.density.interface import Density
from overlap.density.reduction import DrawSlice
from overlap.impacts.barrier import Barrier, detoured
from overlap.impacts.zones import Zones
from overlap.indices.metrics import inner
from overlap.kernels.weights import Weights

_LEAST_KNOWN = 0.001  # with less of some use on supported cells, nothing is known of its prey
WHOLE_RANGE = 0.999  # with this share of its use inside, a site's animals have nowhere to go


@dataclass(frozen=True)
class Change:
    """The share that avoids, and each prey's multiplier inside: by draw, then the estimate's."""

    avoid: np.ndarray
    prey: Mapping[str, np.ndarray]

    def of(self, prey: str, draw: int) -> tuple[float, float]:
        return self.avoid[draw], self.prey[prey][draw] if prey in self.prey else 1.0


def animals_in(density: Density, weights: Weights) -> np.ndarray:
    """Return the animals by (period, site). A site that was not counted has its mean count."""
    with collected():  # these warnings are about consumption
        counts = weights.animals(density.axes).T
    if lacking := int(np.isnan(counts).sum()):
        warn(
            "filled", f"In {lacking:,} periods of sites with no count, impacts use the mean count."
        )
    return np.where(np.isnan(counts), weights.sites["animals"].to_numpy(), counts)


class Reading:
    """The weights of one predator in and around the zones. `barriers` are by the zone's number."""

    def __init__(
        self,
        density: Density,
        weights: Weights,
        zones: Zones,
        change: Change,
        barriers: Mapping[int, Barrier],
    ) -> None:
        self._change, self._normalise = change, weights.kernel.normalise
        self.animals, self._totals = animals_in(density, weights), weights.sites["total"].to_numpy()
        self._wanted = np.where(weights.period_mask(density.axes).T, 1, np.nan)
        self._surveyed, self._matrix = density.surveyed, weights.at(density.cells)
        inside = [zones.shares.multiply(weights.rows([site])) for site in range(len(weights.sites))]
        self._inside = sparse.csr_array(sparse.vstack(inside), dtype=float)[:, density.cells]
        self.usage_share = np.array([part.sum(axis=1, dtype=float) for part in inside]).clip(0, 1)
        self.extra_km, self._around = np.full(self.usage_share.shape, np.nan), {}
        routed_round = lru_cache(1)(partial(detoured, weights))  # a lone polygon is the union too
        for zone, barrier in barriers.items():
            routed, self.extra_km[:, zone] = routed_round(barrier)
            rows, shares = routed.rows(slice(None)), zones.shares[[zone]].toarray()
            outside = np.maximum(1 - (rows * shares).sum(axis=1, keepdims=True), 1e-9)
            use = rows * (1 - shares) / outside
            self._around[zone] = use[:, density.cells].astype(np.float32)
        self._supported = {
            prey: self._sums((density.areas[prey] >= 0).astype(np.float32)[None])
            for prey in density.prey
        }

    @property
    def nbytes(self) -> int:
        sizes = (self._matrix, self._inside, *self._around.values())
        return sum(12 * each.nnz if sparse.issparse(each) else each.nbytes for each in sizes)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` over the usual use, its part inside, and the avoiders' use.

        The result has shape (3, period, site, zone).
        """
        # Sparse products add in turn, so single precision would make a small change of none.
        matrix, precise = self._matrix, np.ascontiguousarray(values.T, float)
        usual = (matrix @ precise).T if sparse.issparse(matrix) else inner(values, matrix)
        inside = (self._inside @ precise).T.reshape(len(values), *self.usage_share.shape)
        usual = np.broadcast_to(usual[..., None].astype(float), inside.shape)
        displaced = np.where(self.usage_share < WHOLE_RANGE, 1 - self.usage_share, np.nan)
        avoiding = (usual - inside) / displaced
        for zone, use in self._around.items():
            avoiding[..., zone] = np.where(np.isnan(displaced[:, zone]), np.nan, inner(values, use))
        return np.array([usual, inside, avoiding])

    def _numbers(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return the share of prey inside and the ratio, with shape (period, 2, site, zone).

        The last site is the population.
        """
        avoid, multiplier = self._change.of(prey, draw_slice.draw)
        usual, inside, avoiding = self._sums(draw_slice.values[prey])
        cover, cover_inside, cover_of_avoiders = self._supported[prey]
        after, cover_after = usual + (1 - avoid) * (multiplier - 1) * inside, cover
        if avoid:
            after = after + avoid * (avoiding - usual)
            cover_after = cover + avoid * (cover_of_avoiders - cover)
            after = np.where(cover_of_avoiders > _LEAST_KNOWN * cover, after, np.nan)
        means = np.array([usual / cover, inside / cover, after / cover_after])
        sites = means * self._wanted[draw_slice.periods, :, None]
        animals = self.animals[draw_slice.periods]
        weight = (animals * self._worth(prey))[..., None]
        population = np.where(weight > 0, sites * weight, 0).sum(axis=2, keepdims=True)
        usual, inside, after = np.concatenate([sites, population], axis=2)
        numbers = np.stack([inside / usual, after / usual], axis=1).astype(np.float32)
        if avoid or multiplier != 1:
            known, used = map(self.with_population, (cover_inside[0], self.usage_share))
            unknown = known < _LEAST_KNOWN * used
            numbers[:, :, unknown] = np.nan
        return numbers

    def with_population(self, by_site: np.ndarray) -> np.ndarray:
        """Add a last row, with the mean over all animals in all periods."""
        animals = self.animals.sum(axis=0)
        return np.vstack([by_site, animals @ by_site / animals.sum()])

    def _worth(self, prey: str) -> np.ndarray:
        """Return each site's availability for a mean density of one, or 0 with no support."""
        cover = self._supported[prey][0, 0, :, 0]
        return 1.0 * (cover > 0) if self._normalise else self._totals * cover

    def _shares_of_periods(self, prey: str) -> np.ndarray:
        """Return each period's share of the animals in all the surveyed ones."""
        animals = self.animals.sum(axis=1) * self._surveyed[prey]
        return animals / (animals.sum() or 1)

    def _cached(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        return draw_slice.cached((id(self), prey), lambda: self._numbers(draw_slice, prey))

    def together(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return the numbers of all zones together, with shape (period, 2, site)."""
        return self._cached(draw_slice, prey)[..., -1].copy()

    def summed(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return every zone's numbers summed over the surveyed periods, and the sum of weights.

        For the population, a period is weighted by its animals.
        """
        numbers = self._cached(draw_slice, prey)
        weight = np.isfinite(numbers) * self._surveyed[prey][draw_slice.periods, None, None, None]
        weight = weight.astype(np.float32)
        weight[:, :, -1] *= self._shares_of_periods(prey)[draw_slice.periods, None, None]
        return np.array([np.nansum(numbers * weight, axis=0), weight.sum(axis=0)])

    def costs(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return the share of the population's prey in reach that each cell's loss would cost.

        This is the ratio's first-order term, as these periods' part of its mean.
        """
        avoid, multiplier = self._change.of(prey, draw_slice.draw)
        values, cover = draw_slice.values[prey], self._supported[prey][0, 0, :, 0]
        cover, usual = np.where(cover > 0, cover, np.inf), self._sums(values)[0, ..., 0]
        per_sum = self.animals[draw_slice.periods] * self._worth(prey) / cover
        per_sum = per_sum / (per_sum * usual).sum(axis=1, keepdims=True)
        lost = (1 - (1 - avoid) * multiplier) * values * (per_sum @ self._matrix)
        regained = avoid * (per_sum * usual / cover) @ self._matrix
        shares = self._shares_of_periods(prey)[draw_slice.periods, None]
        return np.nansum(shares * (lost - regained), axis=0)
