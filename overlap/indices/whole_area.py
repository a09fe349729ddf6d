"""Indices of the whole surveyed area: its mean density, centre of gravity and area occupied.

Design-based means, from the hauls alone, stand beside the modelled one for comparison.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from grids.ices import rectangle_numbers
from grids.projection import wrap_longitude
from overlap.core.arguments import public
from overlap.core.errors import listed, warn
from overlap.core.periods import period_text
from overlap.core.ratios import FEWEST_DRAWS, interval_of
from overlap.core.summaries import mean_of_draws, with_intervals
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, summarised
from overlap.indices.regions import Support, supports
from overlap.indices.trends import change_weights, season_dim, surveyed_only

MODELLED = ["mean_density", "centre_lon", "centre_lat", "effective_area_km2"]
_RATIO_WORTH_A_WARNING = 1.5


@public()
def survey_indices(
    surfaces: AnyDensity,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return indices of the whole area, from the density and from the hauls alone.

    Parameters
    ----------
    surfaces
        Fitted surfaces, or your own cube.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    pandas.DataFrame
        A row per prey, period and `index`, with `estimate`, `lower` and `upper`. From the density
        come mean_density, the centre of gravity and effective_area_km2; and from any hauls,
        stratified_mean and pennington.

    Examples
    --------
    >>> import overlap
    >>> overlap.survey_indices(overlap.simulated_cube())["index"].unique().tolist()
    ['mean_density', 'centre_lon', 'centre_lat', 'effective_area_km2']
    """
    density = as_density(surfaces)
    return summarised(density, WholeArea(density), Workers(jobs, scheduler, progress))


def _indices(regions: dict[str, Support], draw_slice: DrawSlice, prey: str) -> np.ndarray:
    """Return one draw's `MODELLED` indices, shape (period, index), the centre in projected km."""
    region = regions[prey]
    distribution = region.distribution(draw_slice, prey)
    centre = distribution.centre + region.middle
    effective_area_km2 = 1 / distribution.square
    return np.column_stack([distribution.total / region.size, centre, effective_area_km2])


class WholeArea:
    """The summary that gives the table of `survey_indices`."""

    def __init__(self, density: Density) -> None:
        self._density = density
        # The estimate comes last, as one more draw.
        shape = (len(density.prey), len(density.periods), len(MODELLED), density.draws + 1)
        self._values = np.empty(shape)

    def reducers(self) -> Iterator[Reduction]:
        density = self._density
        read = partial(_indices, supports(density, density.prey))
        yield Reducer(read, density.prey, range(ESTIMATE, density.draws)), self._collect

    def _collect(self, part: PartialResult) -> None:
        of_prey = self._values[self._density.prey.index(part.prey), part.periods]
        of_prey[..., part.draws] = np.moveaxis(part.values, 0, -1)

    def mean_density(self) -> xr.Dataset:
        """Return the mean density's estimate and draws, laid out as one site's availability."""
        density, means = self._density, self._values[None, :, :, 0].astype(np.float32)
        labels = {"area": ["all"], "prey": density.prey}
        draws = density.by_period(means[..., :-1], labels, {"draw": np.arange(density.draws)})
        estimate = density.by_period(means[..., ESTIMATE], labels, {})
        variables = {"estimate": estimate, "availability": draws}
        return xr.Dataset(variables, attrs={"title": "Mean density"} | density.provenance)

    def result(self) -> pd.DataFrame:
        density, values = self._density, self._values.copy()
        density.report_no_draws()
        east, north = values[:, :, 1], values[:, :, 2]
        lon, lat = density.grid.unproject(np.column_stack([east.ravel(), north.ravel()]) * 1e3).T
        # Across 180 degrees, use longitudes from 0 to 360 so that intervals are not split.
        across_180 = np.ptp(density.grid.lonlat[density.cells, 0]) >= 180
        east[:] = wrap_longitude(lon, 0 if across_180 else -180).reshape(east.shape)
        north[:] = lat.reshape(north.shape)
        if density.too_smooth and density.draws:
            # A smoothed estimate biases the centre and the area, so those are the draws' mean.
            values[:, :, 1:, ESTIMATE] = mean_of_draws(values[:, :, 1:, :-1])
        array = density.by_period(
            values, {"prey": density.prey}, {"index": MODELLED, "draw": range(density.draws + 1)}
        )
        table = with_intervals(array.isel(draw=ESTIMATE), array.isel(draw=slice(-1)))
        if (designed := design_based(density)).empty:
            return table
        _report_disagreement(self.mean_density(), designed)
        if "surveyed" in table:
            keys = ["prey", *density.axes]
            designed = designed.merge(table[[*keys, "surveyed"]].drop_duplicates(), "left", keys)
        return pd.concat([table, designed], ignore_index=True)


def _report_disagreement(means: xr.Dataset, designed: pd.DataFrame) -> None:
    """Warn where the model's trend and that of the stratified mean clearly differ, and by much.

    The stratified mean's errors are independent between years, and taken as lognormal. Years in
    which nothing was caught are left out of both.
    """
    if means.sizes.get("year", 1) < 2 or means.sizes["draw"] < FEWEST_DRAWS:
        return
    keys, clashes = ["prey", *filter(None, [season_dim(means)])], {}
    stratified = designed.query("index == 'stratified_mean' and lower > 0")
    for labels, hauls in stratified.set_index("year").groupby(keys):
        about = dict(zip(keys, labels, strict=True))
        draws = surveyed_only(means["availability"]).sel(
            about | {"area": "all", "year": hauls.index}
        )
        years = draws.dropna("year", how="all")["year"].to_numpy()
        if len(years) < 2:
            continue
        weights, logs = change_weights(years), np.log(hauls.loc[years, ["lower", "upper"]])
        with np.errstate(divide="ignore", invalid="ignore"):
            model = interval_of(np.exp(weights @ np.log(draws.sel(year=years).to_numpy())))
        change = np.exp(weights @ logs.mean(axis=1))
        margin = np.exp(np.linalg.norm(weights * (logs["upper"] - logs["lower"]) / 2))
        apart = change / margin > model.upper or change * margin < model.lower
        if apart and abs(np.log(change / model.estimate)) > np.log(_RATIO_WORTH_A_WARNING):
            name = f"{about['prey']} {period_text(about)}".strip()
            clashes[f"{name} (model {model.estimate:.2g}, hauls {change:.2g})"] = about["prey"]
    if clashes:
        warn(
            "trend-disagrees",
            "The model and the hauls' stratified mean clearly disagree on the factor by which the "
            f"whole area's density changed over the years: {listed(clashes, 20)}.",
            prey=clashes.values(),
        )


def design_based(density: Density) -> pd.DataFrame:
    """Tabulate the stratified and Pennington means by prey and period; empty without hauls."""
    time, rows = list(density.axes), []
    for prey in density.prey:
        if (hauls := density.catches(prey)) is None or not hauls["reference"].any():
            continue
        hauls = hauls[hauls["reference"]]  # the others' rates rest on the model
        for period, group in hauls.groupby(time) if time else [((), hauls)]:
            box = rectangle_numbers(group["lon"], group["lat"])
            estimates = {
                "stratified_mean": stratified_mean(group["rate"], box),
                "pennington": pennington(group["rate"].to_numpy()),
            }
            for index, (mean, variance) in estimates.items():
                # A lognormal interval, since a normal one would reach below zero.
                ratio = np.exp(1.96 * np.sqrt(np.log1p(variance / mean**2))) if mean > 0 else np.nan
                rows.append((prey, *period, index, mean, mean / ratio, mean * ratio))
    return pd.DataFrame(rows, columns=["prey", *time, "index", "estimate", "lower", "upper"])


def stratified_mean(rates: pd.Series, strata: pd.Series) -> tuple[float, float]:
    """Return the unweighted mean of the strata's means, and its variance.

    A stratum of one haul is given the variance between the strata's means, which errs high.
    """
    groups = rates.groupby(strata)
    means = groups.mean()
    variances = (groups.var() / groups.size()).fillna(means.var())
    return means.mean(), variances.sum(skipna=False) / len(means) ** 2


def pennington(rates: np.ndarray) -> tuple[float, float]:
    """Return Pennington's delta-lognormal mean, and its variance.

    >>> pennington(np.array([0, 0, 0, 8.0]))
    (2.0, 4.0)
    """
    logs, n = np.log(rates[rates > 0]), len(rates)
    m = len(logs)
    if m < 2:
        return float(rates.mean()), float(rates.mean() ** 2)

    def finney(t: float) -> float:
        return special.hyp0f1((m - 1) / 2, (m - 1) ** 2 * t / (2 * m))

    spread, scale = logs.var(ddof=1), m / n * np.exp(logs.mean())
    second = (m - 1) / (n - 1) * n / m * finney((m - 2) / (m - 1) * spread)
    correction = finney(spread / 2)
    return float(scale * correction), float(scale**2 * max(correction**2 - second, 0))
