"""The ten overlap metrics of Carroll et al. (2019), with areas as weights throughout."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.labelled import aligned

_ROWS_AT_ONCE = 3
_SMALL_PRODUCT, _SHORTEST_PIECE = 500_000, 500
METRICS = [
    "area",
    "range",
    "schoener",
    "bhattacharyya",
    "local_collocation",
    "asymmetric_alpha",
    "biomass_weighted",
    "hurlbert",
    "ab_ratio",
    "global_collocation",
]


def columns(rows: np.ndarray, cells: slice | np.ndarray) -> np.ndarray:
    """Return `rows[:, cells]`, keeping each row contiguous in memory."""
    return rows[:, cells] if isinstance(cells, slice) else rows.take(cells, axis=1)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right.T`. For a few very long rows, BLAS is far faster piece by piece."""
    step = _SMALL_PRODUCT // (len(left) * len(right))
    if step < _SHORTEST_PIECE:
        return left @ right.T
    pieces = [slice(first, first + step) for first in range(0, left.shape[1], step)]
    return np.sum([left[:, piece] @ right[:, piece].T for piece in pieces], axis=0)


class Region:
    """A set of cells, with their areas and positions.

    `size` is the total area. `moments` holds x, y and x^2 + y^2, measured from the mean position
    `middle`, and has shape (3, cell).
    """

    def __init__(self, area: np.ndarray, places: np.ndarray) -> None:
        self.area, self.size, self.middle = area, area.sum(dtype=float), places.mean(axis=0)
        about = places - self.middle
        self.moments = np.array([*about.T, (about**2).sum(axis=1)], dtype=area.dtype)


class Distribution:
    """The spatial distribution of each row of `density`, which has shape (row, cell).

    `mass` is the share of a row's `total` in each cell. `centre` is the centre of gravity, relative
    to the region's middle, and `inertia` is the mean squared distance from it.
    """

    @np.errstate(invalid="ignore", divide="ignore")
    def __init__(self, density: np.ndarray, region: Region) -> None:
        self.density, self.region, self.total = density, region, density @ region.area
        self.mass = density * region.area
        self.mass *= 1 / self.total[:, None]
        self.square = np.vecdot(self.mass, density) / self.total  # the integral of pdf^2
        moments = inner(self.mass, region.moments).astype(float)
        self.centre = moments[:, :2]
        self.inertia = moments[:, 2] - (self.centre**2).sum(axis=1)


class Occurrence:
    """The distribution of a predator or a prey, with the cells where it counts as present.

    It is present where its density exceeds `above`, or if that is None, `share` times its mean.
    """

    @np.errstate(invalid="ignore")
    def __init__(self, distribution: Distribution, above: float | None, share: float) -> None:
        density, total, region = distribution.density, distribution.total, distribution.region
        limit = share * total[:, None] / float(region.size) if above is None else above
        self.distribution, self.root = distribution, np.sqrt(distribution.mass)
        self.present = (density > limit).astype(density.dtype)
        self.occupied = np.where(np.isnan(total), np.nan, self.present @ region.area)


class PredatorUse:
    """A predator's `Occurrence`, restricted to the cells that it uses if they are few.

    If `paired`, its rows are periods, and each is compared with the prey in the same period.
    Otherwise each row is a separate predator, and is compared with every row of the prey.
    """

    def __init__(self, predator: Occurrence, *, paired: bool) -> None:
        whole, area = predator.distribution, predator.distribution.region.area
        used = np.flatnonzero((whole.density > 0).any(axis=0))
        self.cells: Any = used if 0 < len(used) < len(area) / 4 else slice(None)
        self.paired, self.occupied, self.square = paired, predator.occupied, whole.square
        self.centre, self.inertia = whole.centre, whole.inertia
        self.mass, self.root = columns(whole.mass, self.cells), columns(predator.root, self.cells)
        self.pdf = self.mass / area[self.cells]
        self.range_area = columns(predator.present * area, self.cells)
        self.peak = self.pdf.max(axis=1)

    def sums(self, predator: np.ndarray, prey: np.ndarray) -> np.ndarray:
        """Return the dot products of predator and prey rows, with shape (predator, prey row)."""
        return np.vecdot(predator, prey)[None] if self.paired else inner(predator, prey)

    def schoener(self, mass: np.ndarray) -> np.ndarray:
        """Return Schoener's D, the sum of min(self.mass, mass), shape (predator, prey row).

        The predator's rows are taken a few at a time, so that they stay in cache.
        """
        ones = np.ones(mass.shape[1], mass.dtype)
        if self.paired:
            return (np.minimum(self.mass, mass) @ ones)[None]
        groups = [self.mass[i : i + _ROWS_AT_ONCE] for i in range(0, len(self.mass), _ROWS_AT_ONCE)]
        return np.hstack([[np.minimum(rows, row) @ ones for row in mass] for rows in groups]).T


@np.errstate(invalid="ignore", divide="ignore")
def between(x: PredatorUse, prey: Occurrence) -> np.ndarray:
    """Return the `METRICS` of predator `x` and `prey`, with shape (predator, prey row, metric)."""
    y, size = prey.distribution, prey.distribution.region.size

    def expand(values: np.ndarray) -> np.ndarray:
        return values[None] if x.paired else values[:, None]

    mass = columns(y.mass, x.cells)
    product, both = x.sums(x.pdf, mass), x.sums(x.range_area, columns(prey.present, x.cells))
    either = expand(x.occupied) + prey.occupied - both
    both = np.where(np.isnan(either), np.nan, both)
    apart = ((expand(x.centre) - y.centre) ** 2).sum(axis=-1)
    spread = np.maximum(expand(x.inertia) + y.inertia, 0)
    values = (
        both / size,
        both / prey.occupied,
        x.schoener(mass),
        x.sums(x.root, columns(prey.root, x.cells)),
        product / np.sqrt(expand(x.square) * y.square),
        product / y.square,
        product / expand(x.peak),
        product * np.where(either > 0, either, np.nan),
        product * size - 1,
        np.where(apart + spread == 0, 1, spread / (apart + spread)),
    )
    return np.stack(values, axis=-1)


@public()
def overlap_metrics(
    predator: ArrayLike,
    prey: ArrayLike,
    *,
    x: ArrayLike,
    y: ArrayLike,
    area: ArrayLike = 1.0,
    thresholds: tuple[float, float] = (0.0, 0.0),
) -> pd.Series:
    """Return the ten overlap metrics between two densities on the same cells.

    Parameters
    ----------
    predator, prey
        Densities. A cell counts only if both are known there.
    x, y, area
        The cells' positions and areas.
    thresholds
        The densities above which the predator and the prey are present.

    Returns
    -------
    pandas.Series
        By the metrics' names.

    Examples
    --------
    >>> overlap_metrics([1, 1, 0], [0, 1, 1], x=[0, 1, 2], y=0)["schoener"].item()
    0.5
    """
    given: list[Any] = [
        a.to_xarray() if isinstance(a, pd.Series) else a for a in (predator, prey, x, y, area)
    ]
    if labelled := [a for a in given if isinstance(a, xr.DataArray)]:
        broadcast = iter(xr.broadcast(*aligned(*labelled)))
        given = [next(broadcast) if isinstance(a, xr.DataArray) else a for a in given]
    try:
        arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in given))
    except (TypeError, ValueError):
        raise InputError("predator, prey, x, y and area must describe the same cells.") from None
    cells = np.reshape(arrays, (5, -1))
    known = ~np.isnan(cells[:2])
    if partly := int((known[0] != known[1]).sum()):
        warn("left-out", f"{partly:,} cells have only one of the two densities, and were left out.")
    cells = cells[:, known.all(axis=0)]
    in_range = (cells[:2] >= 0).all() and (cells[4] > 0).all()
    if not (cells.size and np.isfinite(cells).all() and in_range):
        raise InputError(
            "Densities must be finite and not negative, and areas above 0, in some shared cell."
        )
    region = Region(cells[4], cells[2:4].T)
    of_predator = Occurrence(Distribution(cells[[0]], region), thresholds[0], 0)
    of_prey = Occurrence(Distribution(cells[[1]], region), thresholds[1], 0)
    return pd.Series(between(PredatorUse(of_predator, paired=True), of_prey)[0, 0], index=METRICS)
