"""Availability is weights times density."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from overlap.core.errors import InputError, listed, warn
from overlap.core.seeds import generator
from overlap.core.settings import MAX_VALUES
from overlap.core.summaries import summarise
from overlap.core.workers import Workers, one_thread
from overlap.kernels.shapes import RandomWalk
from overlap.kernels.weights import Weights
from overlap.surface.surfaces import Surfaces, period_table

_LOW_COVERAGE = 0.5
_VAGUE = 100
_MUCH_EXTRAPOLATED = 0.25


class _Average:
    """One set of weights, ready to meet each prey's density."""

    def __init__(self, surfaces: Surfaces, weights: Weights) -> None:
        self.weights, self.matrix = weights, weights.matrix[:, surfaces.cells]
        self.coverage, self.area_means = {}, {}
        for prey in surfaces.prey:
            numbers = surfaces.area_numbers(prey)
            member = (numbers[:, None] == np.arange(numbers.max() + 1)).astype(np.float32)
            by_area = self.matrix @ member
            self.coverage[prey] = by_area.sum(axis=1)
            area = member.T * surfaces.grid.area_km2[surfaces.cells]
            means = (area / area.sum(axis=1, keepdims=True)).astype(np.float32)
            self.area_means[prey] = means, by_area.argmax(axis=1), np.append(numbers >= 0, False)
        self.places = self._places(surfaces) if isinstance(weights.kernel, RandomWalk) else None

    def _places(self, surfaces: Surfaces) -> np.ndarray:
        """The cell where each animal fed in each draw; one past the last if it was none."""
        matrix, places = sparse.csr_array(self.matrix), []
        for row, site in enumerate(self.weights.sites.index):
            part = slice(*matrix.indptr[row : row + 2])
            chance = generator(surfaces.seed, f"place of {site}").random(surfaces.draws)
            found = np.searchsorted(np.cumsum(matrix.data[part], dtype=float), chance)
            places.append(np.append(matrix.indices[part], len(surfaces.cells))[found])
        return np.array(places)

    def of(self, prey: str, density: np.ndarray, draw: int | None) -> np.ndarray:
        """Availability over (site, period)."""
        coverage = self.coverage[prey][:, None]
        if self.places is None:
            if not self.weights.kernel.normalise:
                total = self.weights.sites["total"].to_numpy()[:, None]
                return self.matrix @ density * np.where(coverage > 0, total, np.nan)
            return self.matrix @ density / np.where(coverage > 0, coverage, np.nan)
        means, area, supported = self.area_means[prey]
        elsewhere = np.where(coverage > 0, (means @ density)[area], np.nan)
        if draw is None:
            return self.matrix @ density + np.maximum(1 - coverage, 0) * elsewhere
        cells = self.places[:, draw]
        return np.where(supported[cells, None], density.take(cells, axis=0, mode="clip"), elsewhere)


def check_same_grid(surfaces: Surfaces, weights: Weights) -> None:
    if not isinstance(surfaces, Surfaces) or not isinstance(weights, Weights):
        raise InputError(
            "Give the surfaces first, then weights from predator_weights or rectangle_weights."
        )
    ours, theirs = ((g.crs, g.cell_km, g.origin, g.shape) for g in (surfaces.grid, weights.grid))
    if ours != theirs:
        raise InputError("The weights were made for another grid. Make them from these surfaces.")


def compute_availability(
    surfaces: Surfaces, weights: Weights, *, jobs: int | None = None, progress: bool = True
) -> xr.Dataset:
    """The prey available to each site, or the index of each rectangle.

    Returns
    -------
    xarray.Dataset
        `availability` over (site, prey, year, quarter, draw), its `estimate` from the fit to all
        data, `coverage`, the share of a site's weight at sea that lies on supported cells, and
        `extrapolated`, the share of the estimate from cells beyond 99% of hauls in a covariate.
        `summarise` makes a table of it.
    """
    return availabilities(surfaces, [weights], Workers(jobs, progress=progress))[0]


def availabilities(
    surfaces: Surfaces, sets: Sequence[Weights], workers: Workers
) -> list[xr.Dataset]:
    """Several sets of weights at the cost of one pass through the draws."""
    for weights in sets:
        check_same_grid(surfaces, weights)
        for name in set(weights.sites) & set(surfaces.scene.records) - set(surfaces.axes):
            own = weights.sites[name].dropna()
            if len(odd := own.index[~own.isin(surfaces.scene.records[name])]):
                warn(
                    f"The survey has no hauls in the {name} of {listed(odd)}, which take its "
                    "surfaces all the same."
                )
    shapes = [
        (len(w.sites), len(surfaces.prey), len(surfaces.periods), surfaces.draws) for w in sets
    ]
    if (size := sum(int(np.prod(shape)) for shape in shapes)) > MAX_VALUES:
        raise InputError(
            f"Sites, prey, periods and draws make {size:,} values; the limit is {MAX_VALUES:,}. "
            "Ask for fewer draws, or run the sites in groups."
        )
    wanted = [wanted_periods(surfaces.axes, weights) for weights in sets]
    averages = [_Average(surfaces, weights) for weights in sets]
    with one_thread():
        estimates = _estimates(surfaces, averages)
    for average in averages:
        _report_coverage(average)
    drawn = [np.empty(shape, np.float32) for shape in shapes]

    def fill(targets: list[tuple[_Average, np.ndarray]], draws: np.ndarray) -> None:
        for number, prey in enumerate(surfaces.prey):
            for draw in draws:
                density = surfaces.matrix(prey, draw)
                for average, values in targets:
                    values[:, number, :, draw] = average.of(prey, density, draw)

    pairs = list(zip(averages, drawn, strict=True))
    if certain := [pair for pair in pairs if not pair[0].weights.kernel.uncertain]:
        list(surfaces.over_draws(partial(fill, certain), "Availability", workers))
    for average, values in (pair for pair in pairs if pair[0].weights.kernel.uncertain):
        for variant, draws in average.weights.variants(surfaces.draws, surfaces.seed):
            task = partial(fill, [(_Average(surfaces, variant), values)])
            list(surfaces.over_draws(task, "Availability", workers, draws))
    each = zip(averages, estimates, drawn, wanted, strict=True)
    return [_labelled(surfaces, *parts) for parts in each]


class _Estimate(NamedTuple):
    """Over (site, prey, period)."""

    whole: np.ndarray
    extrapolated: np.ndarray


def _estimates(surfaces: Surfaces, averages: list[_Average]) -> list[_Estimate]:
    shapes = [(len(a.weights.sites), len(surfaces.prey), len(surfaces.periods)) for a in averages]
    found = [_Estimate(np.empty(shape, "f4"), np.empty(shape, "f4")) for shape in shapes]
    for number, prey in enumerate(surfaces.prey):
        density = surfaces.matrix(prey).astype(np.float32)
        far = np.any([np.zeros(len(density), bool), *surfaces.extrapolated(prey).values()], axis=0)
        for estimate, average in zip(found, averages, strict=True):
            estimate.whole[:, number] = average.of(prey, density, None)
            estimate.extrapolated[:, number] = average.of(prey, density * far[:, None], None)
    return found


def own_periods(axes: dict[str, np.ndarray], weights: Weights) -> np.ndarray:
    """Over (site, period): a site with a date or period of its own wants only that one."""
    periods = period_table(axes)
    wanted = np.ones((len(weights.sites), len(periods)), dtype=bool)
    for name in set(weights.sites) & set(periods):
        own = weights.sites[name].to_numpy(dtype=object)[:, None]
        wanted &= pd.isna(own) | (own == periods[name].to_numpy(dtype=object))
    return wanted


def wanted_periods(axes: dict[str, np.ndarray], weights: Weights) -> np.ndarray:
    """The sites' own periods, of which each must have one."""
    wanted = own_periods(axes, weights)
    if len(lost := weights.sites.index[~wanted.any(axis=1)]):
        known = "; ".join(f"{name}s {listed(values, 30)}" for name, values in axes.items())
        raise InputError(
            f"The sites {listed(lost)} have a period that the surfaces lack. Those have {known}. "
            "Correct the sites' dates, or remove that column to get every period."
        )
    return wanted


def _report_coverage(average: _Average) -> None:
    sites = average.weights.sites
    if sites.index.name == "rectangle":
        return
    coverage = pd.DataFrame(average.coverage, index=sites.index)
    if len(lost := coverage.index[coverage.max(axis=1) == 0]):
        raise InputError(
            f"The sites {listed(lost)} have no weight on any surveyed cell. Check their positions, "
            "widen the kernel, or raise support_km."
        )
    least = coverage.min(axis=1).sort_values()
    if average.places is not None and len(low := least[least < 0.995]):
        shares = listed(f"{site} ({1 - share:.0%})" for site, share in low.items())
        warn(f"Some feeding places lie outside the survey and take its area's mean: {shares}.")
    elif len(low := least[least < _LOW_COVERAGE]):
        shares = listed(f"{site} ({share:.0%})" for site, share in low.items())
        warn(
            f"The survey covers under half of the weight of {shares}. Availability describes that "
            "part."
        )


def _report_extrapolation(surfaces: Surfaces, shares: xr.DataArray) -> None:
    usual = shares.mean(list(surfaces.axes)).to_series().sort_values(ascending=False)
    if len(large := usual[usual > _MUCH_EXTRAPOLATED]):
        prey = large.index.unique("prey")
        names = dict.fromkeys(
            name for p in prey for name, far in surfaces.extrapolated(p).items() if far.any()
        )
        named = listed(f"{p} at {site} ({share:.0%})" for (site, p), share in large.items())
        warn(
            f"Much of the availability is extrapolated, to cells where {' or '.join(names)} is "
            f"beyond 99% of the hauls: {named}. The intervals are wider for it, but only hauls "
            "there can tell."
        )


def _labelled(
    surfaces: Surfaces,
    average: _Average,
    estimated: _Estimate,
    drawn: np.ndarray,
    wanted: np.ndarray,
) -> xr.Dataset:
    weights = average.weights
    site = {weights.sites.index.name: weights.sites.index.to_numpy(dtype=str)}
    labels = site | {"prey": surfaces.prey}
    mask = np.where(wanted, np.float32(1), np.float32(np.nan))[:, None]
    drawn *= mask[..., None]
    estimate, far = estimated.whole * mask, estimated.extrapolated * mask
    share = np.divide(far, estimate, out=estimate * 0, where=estimate > 0)
    about = {"units": surfaces.unit_text()}
    coverage = np.minimum(np.column_stack(list(average.coverage.values())), 1)
    dataset = xr.Dataset(
        {
            "availability": surfaces.by_period(
                drawn, labels, {"draw": np.arange(surfaces.draws)}
            ).assign_attrs(about, long_name="prey availability in each draw"),
            "estimate": surfaces.by_period(estimate, labels, {}).assign_attrs(
                about, long_name="estimated prey availability"
            ),
            "coverage": (
                tuple(labels),
                coverage,
                {"units": "1", "long_name": "share of the weight at sea on supported cells"},
            ),
            "extrapolated": surfaces.by_period(np.minimum(share, 1), labels, {}).assign_attrs(
                units="1", long_name="share of the estimate from cells beyond 99% of the hauls"
            ),
        },
        attrs={"title": "Prey availability", "kernel": weights.kernel.name, **surfaces.provenance},
    )
    if not wanted.all():
        dataset["wanted"] = surfaces.by_period(wanted, site, {}).assign_attrs(
            long_name="whether this is the site's own period"
        )
    if "site" in site:
        _report_extrapolation(surfaces, dataset["extrapolated"])
    if surfaces.draws and "site" in site and average.places is None:
        vague = (np.quantile(drawn, 0.975, axis=-1) >= _VAGUE * estimate).any(axis=2) & (
            estimate > 0
        ).any(axis=2)
        if named := [f"{surfaces.prey[j]} at {site['site'][i]}" for i, j in np.argwhere(vague)]:
            warn(
                f"The upper limit is over {_VAGUE} times the estimate for {listed(named)}. The "
                "data say little there."
            )
    return dataset


def kernel_variants(
    weights: Weights, values: Mapping[str, Sequence[float]]
) -> dict[tuple[str, float], Weights]:
    """The weights again with one setting changed at a time."""
    return {
        (name, value): weights.remake(weights.kernel.changed(**{name: value}))
        for name in values
        for value in np.atleast_1d(values[name]).tolist()
    }


def sensitivity_table(
    base: xr.Dataset, variants: dict[tuple[str, float], xr.Dataset]
) -> pd.DataFrame:
    reference, tables = summarise(base)["estimate"], []
    for (name, value), dataset in variants.items():
        table = summarise(dataset).drop(columns=["mean", "sd", "shape", "rate"])
        table.insert(0, "value", value)
        table.insert(0, "parameter", name)
        tables.append(table.assign(ratio=table["estimate"] / reference))
    return pd.concat(tables, ignore_index=True)


def kernel_sensitivity(
    surfaces: Surfaces, weights: Weights, **values: Sequence[float]
) -> pd.DataFrame:
    """Availability under other settings of the kernel, such as ``exponent=[1.5, 2.5]``.

    Nothing is refitted. `ratio` compares each estimate with that under the weights as given.
    """
    variants = kernel_variants(weights, values)
    if not variants:
        raise InputError("Name a setting and its values, such as exponent=[1.5, 2.5].")
    base, *others = availabilities(surfaces, [weights, *variants.values()], Workers(progress=False))
    return sensitivity_table(base, dict(zip(variants, others, strict=True)))
