"""Whole-area indices from the surfaces, beside design-based ones from the hauls alone."""

import numpy as np
import pandas as pd
from scipy import special

from grids.ices import rectangle_numbers
from grids.projection import wrap_longitude
from overlap.core.summaries import mean_of_draws, with_intervals
from overlap.core.workers import Workers, one_thread
from overlap.surface.surfaces import Surfaces

MODELLED = ["mean_density", "centre_lon", "centre_lat", "effective_area_km2"]


def survey_indices(surfaces: Surfaces, *, jobs: int | None = None) -> pd.DataFrame:
    """A row per prey, period and `index`, with `estimate`, `lower` and `upper`.

    From the model: mean_density over its support, the centre of gravity (centre_lon and
    centre_lat), and effective_area_km2. From the hauls: stratified_mean and pennington.
    """
    grid, cells = surfaces.grid, surfaces.cells
    area, middle = grid.area_km2[cells], grid.centres[cells].mean(axis=0)
    moments = (area[:, None] * np.column_stack([area * 0 + 1, grid.centres[cells] - middle])).T
    west = -180 if np.ptp(grid.lonlat[cells, 0]) < 180 else 0  # keep intervals whole at 180

    supported = {prey: area[surfaces.area_numbers(prey) >= 0].sum() for prey in surfaces.prey}

    def measure(draw: int | None) -> np.ndarray:
        found = []
        for prey in surfaces.prey:
            density = surfaces.matrix(prey, draw)
            total, *turning = moments.astype(density.dtype) @ density
            with np.errstate(invalid="ignore", divide="ignore"):
                density /= total
                effective = 1 / (area.astype(density.dtype) @ np.square(density, out=density))
                lon, lat = grid.unproject((turning / total).T + middle).T
                found.append(
                    np.column_stack(
                        [total / supported[prey], wrap_longitude(lon, west), lat, effective]
                    )
                )
        return np.array(found)

    with one_thread():
        estimate = measure(None)
    batches = surfaces.over_draws(
        lambda draws: [measure(d) for d in draws], "Indices", Workers(jobs, progress=False)
    )
    draws = np.reshape([found for batch in batches for found in batch], (-1, *estimate.shape))
    if surfaces.has_fields and surfaces.draws:  # the estimated surface is too smooth for these
        estimate[..., 1:] = mean_of_draws(np.moveaxis(draws, 0, -1))[..., 1:]
    prey, index = {"prey": surfaces.prey}, {"index": MODELLED}
    table = with_intervals(
        surfaces.by_period(estimate, prey, index),
        surfaces.by_period(
            np.moveaxis(draws, 0, -1), prey, index | {"draw": range(surfaces.draws)}
        ),
    )
    designed = _design_based(surfaces)
    return pd.concat(
        [table, designed.assign(surveyed=True).filter(table.columns)], ignore_index=True
    )


def _design_based(surfaces: Surfaces) -> pd.DataFrame:
    records, time, rows = surfaces.scene.records, list(surfaces.axes), []
    for prey in surfaces.prey:
        parts = []
        for patch in surfaces.patches_of(prey):
            y, offset = patch.model.observed(surfaces.sample(patch))
            parts.append(
                records[["lon", "lat", *time]].iloc[patch.rows].assign(rate=y / np.exp(offset))
            )
        hauls = pd.concat(parts)
        for period, group in hauls.groupby(time) if time else [((), hauls)]:
            box = rectangle_numbers(group["lon"], group["lat"])
            found = {
                "stratified_mean": stratified_mean(group["rate"], box),
                "pennington": pennington(group["rate"].to_numpy()),
            }
            for index, (mean, variance) in found.items():
                # A lognormal interval, since a normal one would reach below zero.
                reach = np.exp(1.96 * np.sqrt(np.log1p(variance / mean**2))) if mean > 0 else np.nan
                rows.append((prey, *period, index, mean, mean / reach, mean * reach))
    return pd.DataFrame(rows, columns=["prey", *time, "index", "estimate", "lower", "upper"])


def stratified_mean(rates: pd.Series, strata: pd.Series) -> tuple[float, float]:
    """The mean of the strata's means, and its variance.

    A stratum of one haul is given the variance between the strata's means, which errs high.
    """
    groups = rates.groupby(strata)
    means = groups.mean()
    variances = (groups.var() / groups.size()).fillna(means.var())
    return means.mean(), variances.sum(skipna=False) / len(means) ** 2


def pennington(rates: np.ndarray) -> tuple[float, float]:
    """Pennington's delta-lognormal mean, and its variance.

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
    return float(scale * finney(spread / 2)), float(
        scale**2 * max(finney(spread / 2) ** 2 - second, 0)
    )
