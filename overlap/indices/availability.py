"""Compute the prey available to each site: the mean density under the site's weights."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import TIME
from overlap.core.seeds import generator
from overlap.core.settings import MAX_VALUES
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.maps import extrapolation_mask
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, summarised
from overlap.indices.metrics import inner
from overlap.kernels.weights import Weights

_LOW_COVERAGE = 0.5
_WIDE = 100
_WEIGHTS_WORTH_TRANSPOSING = 4  # non-zero weights per cell
_MUCH_EXTRAPOLATED = 0.25


@public()
def compute_availability(
    surfaces: AnyDensity,
    weights: Weights,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Compute the prey available to each site, or the index of each rectangle.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    weights
        From `predator_weights` or `rectangle_weights`, made on the same `surfaces`.
    jobs, scheduler
        Local cores, by default as many as suit the memory; or the address of a Dask scheduler.
    progress
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        `availability` over (site, prey, year, quarter, draw), its `estimate` from the fit to all
        data, `coverage`, the share of a site's weight at sea that lies on supported cells, and
        `extrapolated`, the share of the estimate from cells beyond 99% of hauls in a covariate.
        `summarise` makes a table of it.

    Examples
    --------
    >>> import overlap
    >>> cube = overlap.simulated_cube()
    >>> overlap.compute_availability(cube, overlap.rectangle_weights(cube))["availability"].dims
    ('rectangle', 'prey', 'year', 'draw')
    """
    density = as_density(surfaces)
    summary = AvailabilitySummary(density, weights)
    return summarised(density, summary, Workers(jobs, scheduler, progress))


class _WeightedMean:
    """Computes availability as the weighted mean of density over a prey's supported cells.

    If the kernel is not normalised, the weighted sum is used instead.
    """

    def __init__(self, density: Density, weights: Weights) -> None:
        self.matrix = weights.at(density.cells)
        self.coverage = {
            prey: self.matrix @ (density.areas[prey] >= 0).astype(np.float32)
            for prey in density.prey
        }
        self._total = None if weights.kernel.normalise else weights.sites["total"].to_numpy()

    def _sums(self, values: np.ndarray) -> np.ndarray:
        if not sparse.issparse(self.matrix):
            return inner(values, self.matrix)
        if self.matrix.nnz > _WEIGHTS_WORTH_TRANSPOSING * values.shape[1]:
            return (self.matrix @ values.T).T
        return np.array([self.matrix @ row for row in values])

    def of(self, prey: str, values: np.ndarray) -> np.ndarray:
        """Return availability, shape (period, site), from `values` of shape (period, cell)."""
        coverage = np.where(self.coverage[prey] > 0, self.coverage[prey], np.nan)
        if self._total is None:
            return self._sums(values) / coverage
        return self._sums(values) * np.where(coverage > 0, self._total, np.nan)

    def drawn(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        return self.of(prey, draw_slice.values[prey])

    def estimated(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return the estimate and its extrapolated part, with shape (period, 2, site)."""
        values = draw_slice.values[prey]
        far = draw_slice.cached(
            ("far", prey), lambda: extrapolation_mask(draw_slice.density, prey, draw_slice.periods)
        )
        return np.stack([self.of(prey, values), self.of(prey, values * far)], axis=1)


class _SampledPlace(_WeightedMean):
    """Computes availability to an animal that fed at one place, which each draw samples.

    A place outside the support takes the mean density of the fitted area that holds most of the
    animal's weight.
    """

    def __init__(self, density: Density, weights: Weights) -> None:
        super().__init__(density, weights)
        self._areas, self._means, self._home = density.areas, {}, {}
        for prey, numbers in density.areas.items():
            member = (numbers[:, None] == np.arange(numbers.max() + 1)).astype(np.float32)
            area = member * density.area_km2[:, None]
            self._means[prey] = area / np.maximum(area.sum(axis=0, dtype=float), 1e-30).astype("f4")
            self._home[prey] = (self.matrix @ member).argmax(axis=1)
        matrix, places = sparse.csr_array(self.matrix), []
        for row, site in enumerate(weights.sites.index):
            part = slice(*matrix.indptr[row : row + 2])
            chance = generator(density.seed, f"place of {site}").random(density.draws)
            index = np.searchsorted(np.cumsum(matrix.data[part], dtype=float), chance)
            places.append(np.append(matrix.indices[part], -1)[index])
        self._places = np.array(places)  # the feeding cell by (site, draw); -1 if unsupported

    def _area_mean(self, prey: str, values: np.ndarray) -> np.ndarray:
        means = (values @ self._means[prey])[:, self._home[prey]]
        return np.where(self.coverage[prey] > 0, means, np.nan)

    def of(self, prey: str, values: np.ndarray) -> np.ndarray:
        outside = np.maximum(1 - self.coverage[prey], 0)
        return self._sums(values) + outside * self._area_mean(prey, values)

    def drawn(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        cells, values = self._places[:, draw_slice.draw], draw_slice.values[prey]
        supported = (cells >= 0) & (self._areas[prey][cells] >= 0)
        return np.where(supported, values[:, cells], self._area_mean(prey, values))


def check_size(shape: tuple[int, int, int], draws: int) -> None:
    """Refuse a result that is too large. `shape` is the number of (sites, prey, periods)."""
    if (size := int(np.prod(shape)) * draws) > MAX_VALUES:
        raise InputError(
            f"Sites, prey, periods and draws make {size:,} values; the limit is {MAX_VALUES:,}. "
            "Ask for fewer draws, or run the sites in groups."
        )


class AvailabilitySummary:
    """The summary that gives the Dataset of `compute_availability`."""

    def __init__(self, density: Density, weights: Weights) -> None:
        weights.check_grid(density.grid)
        _report_unsurveyed_times(density, weights)
        shape = (len(weights.sites), len(density.prey), len(density.periods))
        check_size(shape, density.draws)
        self._density, self._weights = density, weights
        self._wanted = weights.wanted_periods(density.axes)
        self._kind = _SampledPlace if weights.kernel.samples_places else _WeightedMean
        self._mean = self._kind(density, weights)
        self._estimate = np.empty((2, *shape), np.float32)
        self._drawn = np.empty((*shape, density.draws), np.float32)
        self.coverage = pd.DataFrame(self._mean.coverage, index=weights.sites.index)
        self._of_predators = weights.sites.index.name == "site"
        if self._of_predators:
            _report_coverage(self.coverage, walks=weights.kernel.samples_places)

    def reducers(self) -> Iterator[Reduction]:
        density, weights = self._density, self._weights
        yield Reducer(self._mean.estimated, density.prey, [ESTIMATE]), self._collect_estimate
        if not weights.kernel.uncertain:
            yield Reducer(self._mean.drawn, density.prey, range(density.draws)), self._collect_draws
            return
        for variant, draws in weights.variants(density.draws, density.seed):
            read = self._kind(density, variant).drawn
            yield Reducer(read, density.prey, draws, nbytes=variant.nbytes), self._collect_draws

    def _collect_estimate(self, part: PartialResult) -> None:
        prey = self._density.prey.index(part.prey)
        self._estimate[:, :, prey, part.periods] = np.moveaxis(part.values[0], 0, -1)

    def _collect_draws(self, part: PartialResult) -> None:
        of_prey = self._drawn[:, self._density.prey.index(part.prey)]
        of_prey[:, part.periods, part.draws] = part.values.T

    def result(self) -> xr.Dataset:
        density, sites = self._density, self._weights.sites.index
        density.report_no_draws()
        site = {str(sites.name): sites.to_numpy(dtype=str)}
        labels = site | {"prey": density.prey}
        mask = np.where(self._wanted, np.float32(1), np.float32(np.nan))[:, None]
        self._drawn *= mask[..., None]
        estimate, far = self._estimate * mask
        share = np.minimum(np.divide(far, estimate, out=far * 0, where=estimate > 0), 1)

        def described(values: np.ndarray, name: str, units: str, **after: Any) -> xr.DataArray:
            array = density.by_period(values, labels, after)
            return array.assign_attrs(units=units, long_name=name)

        units, draw = density.unit_text(), np.arange(density.draws)
        about = {"units": "1", "long_name": "share of the weight at sea on supported cells"}
        beyond = "share of the estimate from cells beyond 99% of the hauls"
        variables = {
            "availability": described(
                self._drawn, "prey availability in each draw", units, draw=draw
            ),
            "estimate": described(estimate, "estimated prey availability", units),
            "coverage": (tuple(labels), np.minimum(self.coverage.to_numpy(), 1), about),
            "extrapolated": described(share, beyond, "1"),
        }
        if not self._wanted.all():
            variables["wanted"] = density.by_period(self._wanted, site, {}).assign_attrs(
                long_name="whether this is the site's own period"
            )
        attrs = {"title": "Prey availability", "kernel": self._weights.kernel.name}
        dataset = xr.Dataset(variables, attrs=attrs | density.provenance)
        if self._of_predators:
            _report_extrapolation(density, dataset["extrapolated"])
        if self._of_predators and density.draws and self._kind is _WeightedMean:
            _report_wide(self._drawn, estimate, sites, density.prey)
        return dataset


def population_mean(sites: xr.Dataset, animals: pd.Series) -> xr.Dataset:
    """Average a Dataset of availability over its sites, weighted by their numbers of `animals`.

    The weights are the same in every year, so that a trend is not mixed with a shift of animals
    between sites. So in each season, a site with fewer years than another is left out, and a year
    that any of the rest lacks has no mean. `coverage` is that of all the sites.
    """
    counts = xr.DataArray(animals.reindex(sites["site"]).fillna(0).to_numpy(float), dims="site")
    counts = counts.where(counts.sum() > 0, 1)
    estimate = sites["estimate"].reset_coords(drop=True)
    years = estimate.notnull().sum({"year"} & set(estimate.dims)) * (counts > 0)
    weights = counts * (years == years.max("site"))

    def mean(values: xr.DataArray) -> xr.DataArray:
        total = (values * weights).where(weights > 0, 0).sum("site", skipna=False)
        return total / weights.sum("site")

    means = sites[["availability", "estimate"]].map(mean)
    means["coverage"] = sites["coverage"].weighted(counts).mean("site")
    if "extrapolated" in sites:
        means["extrapolated"] = mean(sites["extrapolated"] * estimate) / means["estimate"]
    return means


def _report_unsurveyed_times(density: Density, weights: Weights) -> None:
    """Warn of sites dated in a year or season with no hauls, if the density lacks that axis."""
    names = [name for name in TIME if name in weights.sites and name not in density.axes]
    hauls = density.catches(density.prey[0]) if names else None
    for name in (name for name in names if hauls is not None and name in hauls):
        stated = weights.sites[name].dropna()
        if len(odd := stated.index[~stated.isin(hauls[name])]):  # type: ignore[index]
            warn(
                "thin-period",
                f"The survey has no hauls in the {name} of {listed(odd)}, which take its surfaces "
                "all the same.",
                sites=odd,
            )


def check_covered(sites: pd.Index, coverage: np.ndarray) -> None:
    if len(lost := sites[coverage == 0]):
        raise InputError(
            f"The sites {listed(lost)} have no weight on any surveyed cell. Check their positions, "
            "widen the kernel, or raise support_km."
        )


def _report_coverage(coverage: pd.DataFrame, *, walks: bool) -> None:
    check_covered(coverage.index, coverage.max(axis=1).to_numpy())
    least = coverage.min(axis=1).sort_values()
    if walks and len(low := least[least < 0.995]):
        shares = listed(f"{site} ({1 - share:.0%})" for site, share in low.items())
        warn(
            "outside-survey",
            f"Some feeding places lie outside the survey and take its area's mean: {shares}.",
            sites=low.index,
        )
    elif len(low := least[least < _LOW_COVERAGE]):
        shares = listed(f"{site} ({share:.0%})" for site, share in low.items())
        warn(
            "outside-survey",
            f"The survey covers under half of the weight of {shares}. Availability describes that "
            "part.",
            sites=low.index,
        )


def _report_extrapolation(density: Density, shares: xr.DataArray) -> None:
    usual = shares.mean(list(density.axes)).to_series().sort_values(ascending=False)
    if len(large := usual[usual > _MUCH_EXTRAPOLATED]):
        each = (
            density.extrapolated(p, t) for p in large.index.unique("prey") for t in density.tiles()
        )
        names = dict.fromkeys(n for masks in each for n, far in (masks or {}).items() if far.any())
        named = listed(f"{p} at {site} ({share:.0%})" for (site, p), share in large.items())
        warn(
            "extrapolated",
            f"Much of the availability is extrapolated, to cells where {' or '.join(names)} is "
            f"beyond 99% of the hauls: {named}. The intervals are wider for it, but only hauls "
            "there can tell.",
            prey=large.index.unique("prey"),
            sites=large.index.unique("site"),
        )


def _report_wide(drawn: np.ndarray, estimate: np.ndarray, sites: pd.Index, prey: list[str]) -> None:
    """Warn where the upper 95% limit is at least `_WIDE` times the estimate."""
    upper = np.quantile(drawn, 0.975, axis=-1)
    wide = ((upper >= _WIDE * estimate) & (upper > 0)).any(axis=2) & (estimate > 0).any(axis=2)
    if named := [f"{prey[j]} at {sites[i]}" for i, j in np.argwhere(wide)]:
        warn(
            "wide-interval",
            f"The upper limit is over {_WIDE} times the estimate for {listed(named)}. The data "
            "say little there.",
            prey=compress(prey, wide.any(axis=0)),
            sites=sites[wide.any(axis=1)],
        )
