"""`Cube`, the `Density` that reads a user's own layers a few at a time, and regrids them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from grids.pixels import Regridder
from overlap.core.errors import InputError, warn
from overlap.density.interface import ESTIMATE, Density, failure_code
from overlap.density.scales import inverse_link
from overlap.density.settings import Link

_MOST_BYTES = 16_000_000  # read at once
_FILL_VALUES_FROM = 1e19


@dataclass(frozen=True, eq=False)
class Stack:
    """An array read on demand. `layers` lists the time layers to average for each period."""

    label: str
    variable: xr.Variable
    time: list[str]
    layers: list[np.ndarray]
    link: Link = "identity"
    factor: float = 1.0

    @property
    def draws(self) -> int:
        return self.variable.sizes.get("draw", 0)

    @property
    def pixels(self) -> int:
        return self.variable.sizes["y"] * self.variable.sizes["x"]

    def read(self, periods: slice, draws: Sequence[int] = (0,)) -> Iterator[np.ndarray]:
        """Yield each draw as densities on the source's pixels, with shape (period, pixel)."""
        layers = self.layers[periods]
        wanted = np.concatenate(layers).astype(int)
        if not len(wanted):
            yield from (np.full((len(layers), self.pixels), np.nan, np.float32) for _ in draws)
            return
        shape = [self.variable.sizes[dim] for dim in self.time]
        places = np.unravel_index(wanted, shape) if shape else ()
        chosen = {dim: np.unique(place) for dim, place in zip(self.time, places, strict=True)}
        box = [len(index) for index in chosen.values()]
        within = [
            np.searchsorted(c, place) for c, place in zip(chosen.values(), places, strict=True)
        ]
        rows = np.ravel_multi_index(within, box) if shape else wanted
        step = max(1, _MOST_BYTES // int(np.prod(box) * self.pixels * self.variable.dtype.itemsize))
        for first in range(0, len(draws), step):
            some = {"draw": np.array(draws[first : first + step])} if self.draws else {}
            part = self.variable.isel({dim: _as_slice(i) for dim, i in (chosen | some).items()})
            loaded = part.compute(scheduler="synchronous").transpose(*some, *self.time, "y", "x")
            for values in loaded.data if some else [loaded.data]:
                flat = np.asarray(values, np.float32).reshape(-1, self.pixels)
                in_order = len(rows) == len(flat) and (rows == np.arange(len(rows))).all()
                picked = inverse_link(self.link, flat if in_order else flat[rows], self.label)
                yield _means(
                    picked if self.factor == 1 else picked * np.float32(self.factor),
                    list(map(len, layers)),
                )

    def onto(
        self, regridder: Regridder, periods: slice, draws: Sequence[int] = (0,)
    ) -> Iterator[np.ndarray]:
        """Yield each draw regridded, with shape (period, cell).

        If any pixel in use is missing, the whole period is NaN.
        """
        for stored in self.read(periods, draws):
            values = stored.take(regridder.pixels, axis=1)
            self.check(values)
            means = regridder.means(values)
            means[np.isnan(values.min(axis=1))] = np.nan
            yield means

    def check(self, values: np.ndarray) -> None:
        """Raise an error if `values` are negative, or so large that they must be fill values."""
        least, most = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        if least < 0 or most > _FILL_VALUES_FROM:
            raise InputError(
                f"{self.label} holds {least if least < 0 else most:.4g}, which no density can be. "
                "If it holds logarithms, set link = 'log' or 'log10'. If it means missing, make "
                "it NaN."
            )


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    """Files and Dask read an unbroken run much faster as a slice."""
    return slice(int(index[0]), int(index[-1]) + 1) if (np.diff(index) == 1).all() else index


def _means(values: np.ndarray, counts: list[int]) -> np.ndarray:
    """Average consecutive runs of rows, whose lengths are `counts`. An empty run gives NaN."""
    if set(counts) == {1}:
        return values
    runs = np.split(values, np.cumsum(counts)[:-1])
    blank = np.full(values.shape[1], np.nan, np.float32)
    return np.array([run.mean(axis=0) if len(run) else blank for run in runs])


@dataclass(frozen=True, eq=False)
class Layers:
    """One prey's arrays and their regridder. `missing` marks the periods that have no values."""

    regridder: Regridder
    estimate: Stack | None
    draws: Stack | None
    extrapolated: Stack | None
    missing: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cube(Density):
    """Densities from elsewhere, made by `open_density`, which are read only as they are needed.

    The public members are `prey`, `units` and `density`.
    """

    layers: dict[str, Layers]
    smoother_than_draws: bool

    @property
    def too_smooth(self) -> bool:
        return self.smoother_than_draws

    @property
    def estimate_is_mean(self) -> bool:
        return any(layers.estimate is None for layers in self.layers.values())

    @property
    def map_size(self) -> int:
        stacks = [s for data in self.layers.values() for s in (data.estimate, data.draws) if s]
        return max(len(self.cells), *(s.pixels * max(map(len, s.layers)) for s in stacks))

    def read(self, prey: str, periods: slice, draws: Sequence[int]) -> Iterator[np.ndarray]:
        data = self.layers[prey]
        if list(draws) != [ESTIMATE]:
            assert data.draws is not None
            yield from data.draws.onto(data.regridder, periods, draws)
        elif data.estimate is not None and not self.estimate_is_mean:
            yield from data.estimate.onto(data.regridder, periods)
        else:
            yield _mean(self.read(prey, periods, range(self.draws)))

    def extrapolated(self, prey: str, periods: slice) -> dict[str, np.ndarray] | None:
        data = self.layers[prey]
        if data.extrapolated is None:
            return None
        return {"a covariate": next(data.extrapolated.onto(data.regridder, periods)) > 0.5}

    def report_gaps(self, prey: str, empty: np.ndarray) -> None:
        known = ~self.layers[prey].missing
        if gaps := int(empty[known].sum()):
            maps = self.draws * known.sum()
            warn(
                failure_code(gaps, maps),
                f"{prey}: {gaps:,} of {maps:,} maps of a draw in a period lack some or all of "
                "their values. Those draws are empty.",
                prey=[prey],
            )

    def report_no_draws(self) -> None:
        if not self.draws:
            warn(
                "few-draws",
                "The density has no draws, so there are no intervals: lower and upper are empty.",
            )


def _mean(draws: Iterator[np.ndarray]) -> np.ndarray:
    """Return the mean over `draws` in each period, skipping draws that are NaN in that period."""
    total, count = np.zeros((1, 1)), np.zeros((1, 1))
    for values in draws:
        good = ~np.isnan(values[:, :1])
        total, count = total + np.where(good, values, 0), count + good
    return total / np.where(count > 0, count, np.nan)
