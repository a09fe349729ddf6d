"""Indices of the whole surveyed area: its mean density, centre of gravity and area occupied."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from grids.projection import wrap_longitude
from overlap.core.arguments import public
from overlap.core.summaries import mean_of_draws, with_intervals
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import Collector, DrawSlice, PartialResult, Reducer, summarised
from overlap.indices.design_based import design_based
from overlap.indices.regions import Support, supports

MODELLED = ["mean_density", "centre_lon", "centre_lat", "effective_area_km2"]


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

    def reducers(self) -> Iterator[tuple[Reducer, Collector]]:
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
        designed = designed.assign(surveyed=True).filter(table.columns)
        return pd.concat([table, designed], ignore_index=True)
