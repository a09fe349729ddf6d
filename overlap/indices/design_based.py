"""Design-based indices, computed from the hauls alone, to compare with the modelled ones."""

import numpy as np
import pandas as pd
from scipy import special

from grids.ices import rectangle_numbers
from overlap.density.interface import Density


def design_based(density: Density) -> pd.DataFrame:
    """Tabulate the stratified and Pennington means by prey and period; empty without hauls."""
    time, rows = list(density.axes), []
    for prey in density.prey:
        if (hauls := density.catches(prey)) is None or hauls.empty:
            continue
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
