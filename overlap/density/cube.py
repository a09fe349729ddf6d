"""`Cube`, the `Density` that reads from a user's own arrays or files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from grids.pixels import Regridder
from overlap.core.errors import warn
from overlap.density.interface import ESTIMATE, Density, failure_code
from overlap.density.stack import Stack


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
