"""Compute availability around each diet sample's position, in the period when it was taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from grids.grid import Grid
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import Axes, period_numbers, period_texts
from overlap.core.workers import Workers
from overlap.density.interface import ESTIMATE, Density, PredictionDomain
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, run_reducers
from overlap.diet.availability_table import BLOCK, POSITION, AvailabilityTable, period_labels
from overlap.tables import Table
from overlap.tables.places import read_positions

_BLOCKS_ACROSS = 6
_NEAR_CELLS, _NEAR_KM = 1.5, 10  # a sample may snap to a cell centre within the larger of these


@dataclass(frozen=True, eq=False)
class Coverage:
    """The cells and periods that a density covers, which is enough to join a diet to it."""

    domain: PredictionDomain
    axes: Axes
    cells: dict[str, np.ndarray]  # for each prey, the grid cells that have a density
    uncertain: bool = False  # whether the placeholder availability has an error

    @classmethod
    def of(cls, density: Density) -> "Coverage":
        cells = {prey: density.cells[density.areas[prey] >= 0] for prey in density.prey}
        return cls(density, density.axes, cells)

    def with_keys(self, table: Table) -> tuple[Table, AvailabilityTable]:
        """Return the diet with position and block keys, and a placeholder availability table.

        The placeholder is 1 wherever there is a density, and NaN elsewhere. Blocks are squares that
        tile the samples' extent. Diets may differ between blocks for reasons other than
        availability, and cross-validation holds out whole blocks.
        """
        grid, seasons = self.domain.grid, self.domain.seasons
        lon, lat = read_positions(table)
        labels = lon.map("{:.5f}".format) + " " + lat.map("{:.5f}".format)
        points = _projected(grid, labels)
        snaps = {prey: _nearest(grid, cells, points) for prey, cells in self.cells.items()}
        covered = np.column_stack([np.isfinite(near[:, 0]) for near in snaps.values()])
        if not covered.any():
            raise InputError(
                f"No sample in {table.label} lies where there is a density. Check the positions, "
                "and whether longitude and latitude are swapped or lack a sign."
            )
        inside = covered.sum(axis=1) > 0
        side = np.ptp(points[inside], axis=0).max() * 1.001 / _BLOCKS_ACROSS or 1.0
        squares = np.where(inside[:, None], points - points[inside].min(axis=0), 0) // side
        keys = pd.DataFrame({POSITION: labels, BLOCK: [f"{x:.0f}-{y:.0f}" for x, y in squares]})
        table = replace(table, cells=table.cells.assign(**keys))
        periods = period_labels(table, seasons)
        for name, known in self.axes.items():
            if name in periods:
                keys[name] = periods[name]
                covered &= keys[name].isin(list(map(str, known))).to_numpy()[:, None]
            elif len(known) > 1:
                raise InputError(
                    f"The density varies by {name}, which {table.label} lacks. Add that column or "
                    f"a date, or fit only one {name}."
                )
        first = ~keys.duplicated().to_numpy()
        ones = np.where(covered[first], 1.0, np.nan)
        keys = keys[first].reset_index(drop=True)
        sd = ones if self.uncertain else None
        return table, AvailabilityTable(keys, list(self.cells), ones, sd, seasons=seasons)


def _projected(grid: Grid, labels: pd.Series) -> np.ndarray:
    lon, lat = labels.str.split(expand=True).astype(float).to_numpy().T
    points = grid.project(lon, lat)
    return np.where(np.isfinite(points), points, 1e12)  # put unknown positions far from all cells


def _nearest(grid: Grid, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Keep points inside `cells`, snap nearby ones to the nearest centre, and set others to NaN."""
    limit = max(_NEAR_CELLS * grid.cell_m, _NEAR_KM * 1e3)
    distance, number = KDTree(grid.centres[cells]).query(points)
    centres = np.where(distance[:, None] <= limit, grid.centres[cells[number]], np.nan)
    return np.where(np.isin(grid.locate(points), cells)[:, None], points, centres)


class _LocalMean:
    """The Gaussian-weighted mean of one prey's density around points, each in its own period.

    The Gaussian is separable in x and y, so no (point, cell) matrix of weights is formed.
    """

    def __init__(
        self, density: Density, prey: str, points: np.ndarray, period: np.ndarray, km: float
    ) -> None:
        grid = density.grid
        self.members = [np.flatnonzero(period == each) for each in range(len(density.periods))]
        self._cells, self._shape = density.cells, grid.shape
        self._area = density.area_km2 * (density.areas[prey] >= 0)
        # Correct for the projection's scale: projected metres need not be true metres.
        metres = km * 1e3 * grid.cell_km / np.sqrt(grid.area_km2[grid.locate(points)])
        self._by_x, self._by_y = (
            _gaussian_weights(centres, grid.cell_m, at, metres)
            for centres, at in zip((grid.x, grid.y), points.T, strict=True)
        )
        self._total = self._sums(self._area, np.arange(len(points)))

    def _sums(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        raster = np.zeros(self._shape, np.float32)
        raster.flat[self._cells] = values
        return ((self._by_y[members] @ raster) * self._by_x[members]).sum(axis=1)

    def read(self, draw_slice: DrawSlice, prey: str) -> np.ndarray:
        """Return one draw's means, shape (period, point in that period), padded with zeros."""
        maps = draw_slice.values[prey]
        means = np.zeros((len(maps), max(map(len, self.members))))
        for row, values, members in zip(means, maps, self.members[draw_slice.periods], strict=True):
            row[: len(members)] = self._sums(values * self._area, members) / self._total[members]
        return means

    def collect(self, into: np.ndarray, part: PartialResult) -> None:
        """Store a partial result in `into`, which has shape (draw, point), the estimate last."""
        for number, members in enumerate(self.members[part.periods]):
            into[np.ix_(np.array(part.draws), members)] = part.values[:, number, : len(members)]


def _gaussian_weights(
    centres: np.ndarray, width: float, at: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Return the Gaussian mass along one axis, shape (point, cell), scaled to a maximum of 1."""
    edges = np.r_[centres - width / 2, centres[-1] + width / 2] - at[:, None]
    mass = np.diff(special.erf(edges / (np.sqrt(2) * np.clip(sd, 1e-3, 1e13)[:, None])))
    mass /= mass.max(axis=1, keepdims=True)
    return np.where(mass > 1e-12, mass, 0).astype(np.float32)


def around_samples(
    density: Density,
    joined: AvailabilityTable,
    scales_km: Sequence[float],
    workers: Workers,
    *,
    drawn: bool = False,
) -> list[AvailabilityTable]:
    """Return an availability table for each scale, at the rows that `Coverage.with_keys` made."""
    grid, cells = density.grid, Coverage.of(density).cells
    points, period = _projected(grid, joined.keys[POSITION]), _periods(density, joined.keys)
    draws = range(ESTIMATE, density.draws if drawn else 0)
    values = np.ones((len(scales_km), len(draws), *joined.mean.shape))
    pairs: list[Reduction] = []
    moved = np.zeros(len(points), bool)
    for column, prey in enumerate(joined.prey):
        if prey not in cells:  # other food
            continue
        near = _nearest(grid, cells[prey], points)
        moved |= (near != points).any(axis=1)
        for into, km in zip(values[..., column], scales_km, strict=True):
            around = _LocalMean(density, prey, near, period, km)
            pairs.append((Reducer(around.read, [prey], draws), partial(around.collect, into)))
    run_reducers(density, pairs, workers)
    if (gaps := np.isnan(values[:, ESTIMATE]).any(axis=(0, 2))).any():
        when = period_texts(density.periods.iloc[period[gaps]])
        raise InputError(
            f"The density of some prey is missing in {when}. Leave out those samples with where, "
            "or that prey."
        )
    if not drawn:
        _report_filled(density, joined.prey, period, moved)
        return [replace(joined, mean=each[ESTIMATE]) for each in values]
    return [
        AvailabilityTable.from_draws(joined.keys, joined.prey, each[:-1])
        .centred_on(each[ESTIMATE])
        .complete_draws()
        for each in values
    ]


def _periods(density: Density, keys: pd.DataFrame) -> np.ndarray:
    """Return each row's period number. A time key missing from `keys` has only one value."""
    return period_numbers(density.periods.astype(str).filter(keys.columns), keys)


def _report_filled(
    density: Density, prey: list[str], period: np.ndarray, moved: np.ndarray
) -> None:
    """Warn of samples that were snapped to a nearby cell, or that lie in unsurveyed periods."""
    if moved.any():
        warn(
            "filled",
            f"{moved.sum():,} of {len(moved):,} sampled places lie just off the density's cells, "
            "and take it from the nearest.",
        )
    unseen = {p: ~density.surveyed[p][period] for p in prey if p in density.surveyed}
    if named := [name for name, rows in unseen.items() if rows.any()]:
        rows = np.any(list(unseen.values()), axis=0)
        when = period_texts(density.periods.iloc[period[rows]])
        warn(
            "thin-period",
            f"There was little or no survey of {listed(named)} in {when}, so the availability of "
            f"{rows.sum():,} sampled places is only predicted.",
            prey=named,
            periods=density.periods.iloc[np.unique(period[rows])].to_dict("records"),
        )
