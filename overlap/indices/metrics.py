"""The ten overlap metrics of Carroll et al. (2019), with areas as weights throughout."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from overlap.core.errors import InputError, warn
from overlap.core.labelled import together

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


class Spread:
    """Surfaces as rows of density over cells, and what the metrics need of each."""

    @np.errstate(invalid="ignore", divide="ignore")
    def __init__(
        self,
        density: np.ndarray,
        area: np.ndarray,
        places: np.ndarray,
        above: float | None,
        share: float,
    ) -> None:
        total = density @ area
        self.area = area
        limit = share * total[:, None] / area.sum() if above is None else above
        self.present = (density > limit).astype(density.dtype)
        self.occupied = np.where(np.isnan(total), np.nan, self.present @ area)
        self.pdf = density / total[:, None]
        self.root = np.sqrt(self.pdf)
        self.square, self.peak = (self.pdf * self.pdf) @ area, self.pdf.max(axis=1)
        self.centre = self.pdf @ (places * area[:, None])
        self.inertia = self.pdf @ ((places**2).sum(axis=1) * area) - (self.centre**2).sum(axis=1)


@np.errstate(invalid="ignore", divide="ignore")
def between(x: Spread, y: Spread, *, paired: bool) -> np.ndarray:
    """Metrics over (predator, prey row, metric). `paired` sets each row against its own."""
    area = x.area

    def integral(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return ((u * v) @ area)[None] if paired else (u * area) @ v.T

    def mine(values: np.ndarray) -> np.ndarray:
        return values[None] if paired else values[:, None]

    product, both = integral(x.pdf, y.pdf), integral(x.present, y.present)
    either = mine(x.occupied) + y.occupied - both
    both = np.where(np.isnan(either), np.nan, both)
    shared = [np.minimum(rows, y.pdf) @ area for rows in ([x.pdf] if paired else x.pdf)]
    apart = ((mine(x.centre) - y.centre) ** 2).sum(axis=-1)
    spread = np.maximum(mine(x.inertia) + y.inertia, 0)
    values = (
        both / area.sum(),
        both / y.occupied,
        np.array(shared),
        integral(x.root, y.root),
        product / np.sqrt(mine(x.square) * y.square),
        product / y.square,
        product / mine(x.peak),
        product * np.where(either > 0, either, np.nan),
        product * area.sum() - 1,
        np.where(apart + spread == 0, 1, spread / (apart + spread)),
    )
    return np.stack(values, axis=-1)


def overlap_metrics(
    predator: ArrayLike,
    prey: ArrayLike,
    *,
    x: ArrayLike,
    y: ArrayLike,
    area: ArrayLike = 1.0,
    thresholds: tuple[float, float] = (0.0, 0.0),
) -> pd.Series:
    """The ten metrics between two densities on the same cells.

    `x`, `y` and `area` describe the cells. A cell counts only if both densities are known there.
    `thresholds` are the densities above which the predator and the prey are present.

    >>> overlap_metrics([1, 1, 0], [0, 1, 1], x=[0, 1, 2], y=0)["schoener"].item()
    0.5
    """
    given: list[Any] = [
        a.to_xarray() if isinstance(a, pd.Series) else a for a in (predator, prey, x, y, area)
    ]
    if labelled := [a for a in given if isinstance(a, xr.DataArray)]:
        aligned = iter(xr.broadcast(*together(*labelled)))
        given = [next(aligned) if isinstance(a, xr.DataArray) else a for a in given]
    try:
        arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in given))
    except ValueError:
        raise InputError("predator, prey, x, y and area must describe the same cells.") from None
    cells = np.reshape(arrays, (5, -1))
    known = ~np.isnan(cells[:2])
    if partly := int((known[0] != known[1]).sum()):
        warn(f"{partly:,} cells have only one of the two densities, and were left out.")
    cells = cells[:, known.all(axis=0)]
    if (
        not cells.size
        or not np.isfinite(cells).all()
        or (cells[:2] < 0).any()
        or (cells[4] <= 0).any()
    ):
        raise InputError(
            "Densities must be finite and not negative, and areas above 0, in some shared cell."
        )
    places = cells[2:4].T - cells[2:4].mean(axis=1)
    sides = (Spread(cells[[i]], cells[4], places, thresholds[i], 0) for i in (0, 1))
    return pd.Series(between(*sides, paired=True)[0, 0], index=METRICS)
