"""Randomised quantile residuals, and Moran's test of their spatial autocorrelation."""

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import KDTree

from overlap.surface.domain import PERIOD
from overlap.surface.model import Model

_NEIGHBOURS = 5


def quantile_residuals(
    model: Model, sample: pd.DataFrame, etas: dict[str, np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """Return Dunn and Smyth's randomised residuals: standard normal if the model is right."""
    y = model.observed(sample)[0] / model.unit
    low, high = np.zeros(len(y)), np.ones(len(y))
    for stage, fit in model.fits.items():  # each stage narrows the haul's range of probability
        rows = y > 0 if stage == "positive" else slice(None)
        response = (y > 0) * 1.0 if stage == "presence" else y
        below, upto = fit.likelihood.cdf(response[rows], etas[stage][rows])
        start, width = low[rows].copy(), high[rows] - low[rows]
        low[rows], high[rows] = start + width * below, start + width * upto
    return special.ndtri(np.clip(low + random.random(len(y)) * (high - low), 1e-15, 1 - 1e-15))


def autocorrelation(sample: pd.DataFrame, residual: np.ndarray) -> tuple[float, float]:
    """Return Moran's I and its one-sided p-value.

    Each haul's neighbours are the nearest five in the same period.
    """
    n = len(sample)
    if n <= 2 * _NEIGHBOURS:
        return np.nan, np.nan
    apart = np.broadcast_to(sample.get(PERIOD, 0) * 1e5, n)
    points = np.column_stack([sample["x"], sample["y"], apart])
    distance, near = KDTree(points).query(points, _NEIGHBOURS + 1)
    rows = np.broadcast_to(np.arange(n)[:, None], near.shape)
    linked = (distance < 1e5) & (near != rows)
    if not linked.any():
        return np.nan, np.nan
    w = sparse.csr_array((np.ones(linked.sum()), (rows[linked], near[linked])), shape=(n, n))
    z, both = residual - residual.mean(), w + w.T
    s0, s1, s2 = w.sum(), both.multiply(both).sum() / 2, (both.sum(axis=1) ** 2).sum()
    moran, expected = n / s0 * (z @ (w @ z)) / (z @ z), -1 / (n - 1)
    variance = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - expected**2
    return moran, special.ndtr((expected - moran) / np.sqrt(variance))
