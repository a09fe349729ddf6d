"""Proportions and percentages, which say nothing of how much was seen."""

import numpy as np

from overlap.core.errors import InputError, warn
from overlap.diet.settings import DietSettings

_ROUNDING = 0.025  # how far rounded shares may sum from the whole
_FINEST = 10_000


def are_shares(eaten: np.ndarray, settings: DietSettings, label: str) -> bool:
    """As the settings say, or else if all samples sum to 1 or to 100 and cannot be counts."""
    if settings.sample_size is not None:
        if settings.shares is False:
            raise InputError("sample_size is for shares. Remove it, or shares = false.")
        return True
    if settings.shares is not None:
        return settings.shares
    totals = eaten.sum(axis=1)
    totals = totals[totals > 0]
    if eaten.shape[1] < 2 or len(totals) < 2:
        return False
    whole = next((w for w in (1, 100) if np.allclose(totals, w, rtol=_ROUNDING)), None)
    fractional = bool((eaten % 1 > 0).any())
    if whole == 100 and not fractional:
        warn(
            "diet-unit",
            f"{label}: every sample sums to about 100, and is read as that many items. Set "
            "shares = true if these are percentages, or shares = false if they are not.",
        )
    return whole is not None and fractional


def as_counts(eaten: np.ndarray, sizes: np.ndarray | None, label: str) -> np.ndarray:
    """Shares times their sample sizes.

    Without sizes, the smallest share tells how small a one would have been written as zero. The
    likelihood must then find the scatter for itself.
    """
    largest = np.nansum(eaten, axis=1).max()
    if largest > 100 * (1 + _ROUNDING):
        raise InputError(
            f"{label} is read as shares, but a sample sums to {largest:g}. Give proportions or "
            "percentages, or remove shares and sample_size."
        )
    shares = eaten / (1 if largest <= 1 + _ROUNDING else 100)
    if sizes is None:
        smallest = shares[shares > 0].min(initial=1) if (shares == 0).any() else 0
        sizes = np.full(len(shares), round(1 / max(smallest, 1 / _FINEST)))
    return (shares * sizes[:, None]).round(9)
