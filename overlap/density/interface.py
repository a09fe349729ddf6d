"""The `Density` interface, through which fitted surfaces and users' cubes are read alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from grids.grid import Grid
from overlap import __version__
from overlap.core.arguments import public
from overlap.core.display import Displayed
from overlap.core.errors import InputError, suggestion
from overlap.core.periods import Axes, Seasons, period_table, period_text, set_seasons
from overlap.core.settings import MAX_VALUES
from overlap.core.workers import one_thread
from overlap.density.own_cells import SHARE

ESTIMATE = -1  # the draw index that stands for the estimate
BATCH = 25  # draws; fixed, so that rounding does not depend on the number of workers
_TILE_VALUES = 1_000_000  # the target size of one draw of the periods that are read together
_NETCDF_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PredictionDomain:
    """A grid, and the indices of the `cells` where some prey has a density: all a kernel needs."""

    grid: Grid
    """The grid of square cells, with its coordinate system and coast."""
    cells: np.ndarray
    depth: np.ndarray | None = None  # of every cell of the grid
    seasons: Seasons = field(default_factory=dict)
    own_cells: pd.DataFrame | None = None  # by cell of the grid: any `SHARE`, and any regions

    described_as: ClassVar = "a density, from fit_surfaces or open_density"

    @cached_property
    def counted_km2(self) -> np.ndarray:
        """The area that counts in totals, of every cell of the grid."""
        own = {} if self.own_cells is None else self.own_cells
        return self.grid.area_km2 * np.asarray(own.get(SHARE, 1.0))

    @property
    def regions(self) -> pd.DataFrame:
        """Any column of regions that the user's table of cells had, by cell of the grid."""
        own = pd.DataFrame() if self.own_cells is None else self.own_cells
        return own.drop(columns=SHARE, errors="ignore")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Density(PredictionDomain, Displayed, ABC):
    """Prey densities by period and cell, with any draws. A subclass must implement `read`.

    For each prey, `areas` gives the index of the separately fitted area that holds each of `cells`,
    or -1 outside the prey's support, and `surveyed` marks the periods that had enough data to
    stand on their own. `method` says how the draws were made. `ages` gives each prey that is an
    age group the name of its stock, and its first and last age.
    """

    axes: Axes
    units: dict[str, str]
    """The units of each prey's density."""
    areas: dict[str, np.ndarray]
    surveyed: dict[str, np.ndarray]
    draws: int
    seed: int
    method: str
    credit: str
    ages: dict[str, tuple[str, int, float]] = field(default_factory=dict)

    @abstractmethod
    def read(self, prey: str, periods: slice, draws: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield each of `draws` with shape (period, cell). `ESTIMATE` stands for the estimate.

        Values are 0 outside the prey's support, and NaN where the draw failed.
        """

    @property
    def too_smooth(self) -> bool:
        """Whether the estimate is smoother than the true density, so only draws are as patchy."""
        return False

    @property
    def estimate_is_mean(self) -> bool:
        """Whether the estimate has to be computed as the mean of the draws."""
        return False

    def presence(self, prey: str, periods: slice) -> np.ndarray | None:
        """Return the probability of a non-zero catch, shape (period, cell); None if unknown."""
        return None

    def extrapolated(self, prey: str, periods: slice) -> dict[str, np.ndarray] | None:
        """Return, by cause, a mask of where the density is extrapolated; None if unknown."""
        return None

    def catches(self, prey: str) -> pd.DataFrame | None:
        """Return the hauls behind the density; None if unknown.

        They have lon, lat, a period, a `share_of_year` and a `rate` in the density's units.
        `reference` marks those of the reference fleet, or in a season that it never fished, those
        of the commonest fleet.
        """
        return None

    def report_gaps(self, prey: str, empty: np.ndarray) -> None:
        """Warn of failed draws, unless that was done earlier. `empty` counts them by period."""

    def report_no_draws(self) -> None:
        """Warn if there are no draws and so no intervals, unless the user asked for none."""

    @property
    def prey(self) -> list[str]:
        """The names of the prey."""
        return list(self.units)

    def check_prey(self, prey: str) -> None:
        if prey not in self.units:
            raise InputError(f"There is no surface of '{prey}'. {suggestion(prey, self.prey)}")

    @cached_property
    def periods(self) -> pd.DataFrame:
        return period_table(self.axes)

    @cached_property
    def area_km2(self) -> np.ndarray:
        """The area of each of `cells`, in single precision like the draws."""
        return self.counted_km2[self.cells].astype(np.float32)

    @property
    def map_size(self) -> int:
        """The number of values that are read for one period."""
        return len(self.cells)

    def tiles(self, prey_at_once: int = 1) -> list[slice]:
        """Split the periods into runs that are small enough to hold in memory."""
        count, step = len(self.periods), max(1, _TILE_VALUES // (self.map_size * prey_at_once))
        return [slice(first, min(first + step, count)) for first in range(0, count, step)]

    def batches(self) -> list[range]:
        """Split the draws into batches that are read together."""
        return [range(self.draws)[first : first + BATCH] for first in range(0, self.draws, BATCH)]

    @property
    def last_surveyed(self) -> int:
        """The index of the last period that had data."""
        seen = np.flatnonzero(np.any(list(self.surveyed.values()), axis=0))
        return int(seen[-1]) if len(seen) else len(self.periods) - 1

    def unit_text(self) -> str:
        """Return the unit common to all prey, or "1" if they differ (see `prey_units`)."""
        distinct = set(self.units.values())
        return distinct.pop() if len(distinct) == 1 else "1"

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "Conventions": "CF-1.11",
            "source": f"prey-overlap {__version__}",
            "history": f"Made by prey-overlap {__version__}",
            "package_version": __version__,
            "format_version": _NETCDF_VERSION,
            "seed": self.seed,
            "uncertainty": self.method if self.draws else "none: there are no draws",
            "crs_wkt": self.grid.crs.to_wkt(),
            **({"acknowledgement": self.credit} if self.credit else {}),
        }

    def by_period(
        self, values: np.ndarray, before: dict[str, Any], after: dict[str, Any]
    ) -> xr.DataArray:
        """Label `values` of shape (*before, period, *after), unstacking period into time axes."""
        coords = before | self.axes | after
        shaped = values.reshape([len(labels) for labels in coords.values()])
        return self._described(xr.DataArray(shaped, coords, tuple(coords)))

    def as_maps(self, values: np.ndarray, prey: list[str]) -> xr.DataArray:
        """Label `values` of shape (prey, period, grid cell) as maps. They cover the whole grid."""
        shaped = values.reshape(len(prey), *map(len, self.axes.values()), self.grid.size)
        return self._described(self.grid.label(shaped, prey=prey, **self.axes))

    def on_grid(self, prey: str, values: np.ndarray) -> np.ndarray:
        """Expand `values` of shape (..., cell) to the whole grid, with NaN outside the support."""
        full = np.full((*values.shape[:-1], self.grid.size), np.nan, np.float32)
        full[..., self.cells] = np.where(self.areas[prey] >= 0, values, np.nan)
        return full

    def _described(self, array: xr.DataArray) -> xr.DataArray:
        """Add the units of each prey and the seasons' months, and mark the unsurveyed periods."""
        set_seasons(array, self.seasons)
        if "prey" not in array.dims:
            return array
        prey = array["prey"].to_numpy().tolist()
        array = array.assign_coords(prey_units=("prey", [self.units[name] for name in prey]))
        surveyed = np.array([self.surveyed[name] for name in prey])
        if not surveyed.all():
            shape = [len(prey), *map(len, self.axes.values())]
            array = array.assign_coords(surveyed=(("prey", *self.axes), surveyed.reshape(shape)))
        return array

    @public()
    def density(self, prey: str | None = None, *, draw: int | None = None) -> xr.DataArray:
        """Return maps of the estimate, or of one draw.

        Parameters
        ----------
        prey
            The prey to map. By default all of them.
        draw
            The number of the draw, counted from 0. By default the estimate is mapped.

        Returns
        -------
        xarray.DataArray
            Over (prey, year, quarter, y, x), with NaN off the support.

        Examples
        --------
        >>> import overlap
        >>> overlap.open_density(overlap.simulated_cube()).density("cod", draw=0).dims
        ('year', 'y', 'x')
        """
        if draw is not None and not 0 <= draw < self.draws:
            raise InputError(f"draw is {draw}, but there are {self.draws} draws, counted from 0.")
        names = [prey] if prey else self.prey
        shape = (len(names), len(self.periods), self.grid.size)
        if np.prod(shape) > MAX_VALUES:
            raise InputError(
                f"The maps would hold {np.prod(shape):,} values; the limit is {MAX_VALUES:,}. Ask "
                "for one prey, or select fewer years."
            )
        values = np.empty(shape, np.float32)
        with one_thread():
            for row, name in zip(values, names, strict=True):
                self.check_prey(name)
                for tile in self.tiles():
                    (maps,) = self.read(name, tile, [ESTIMATE if draw is None else draw])
                    row[tile] = self.on_grid(name, maps)
        units = self.units[prey] if prey else self.unit_text()
        array = self.as_maps(values, names).rename("density")
        array = array.assign_attrs(long_name="expected prey density", units=units)
        return array.squeeze("prey") if prey else array

    def _headline(self) -> str:
        ends = [period_text(self.periods.iloc[[row]].to_dict("list")) for row in (0, -1)]
        when = f"{len(self.periods)} periods, {ends[0]} to {ends[1]}"
        when = when if len(self.periods) > 1 else ends[0] or "one period"
        draws = f"{self.draws} draws" if self.draws else "no draws, and so no intervals"
        cells = f"{len(self.cells):,} cells of {self.grid.cell_km:g} km"
        return f"{type(self).__name__}: {cells}; {when}; {draws}"

    def _overview(self) -> pd.DataFrame:
        areas = [float(self.area_km2[self.areas[prey] >= 0].sum()) for prey in self.prey]
        return pd.DataFrame({"prey": self.prey, "units": self.units.values(), "area_km2": areas})


def failure_code(failed: int, draws: int) -> str:
    """Return the warning code for `failed` empty draws out of `draws`.

    Draws may fail because they are extreme, so losing a tenth can hide both tails of an interval.
    """
    return "many-draws-failed" if failed >= draws / 10 else "draws-failed"
