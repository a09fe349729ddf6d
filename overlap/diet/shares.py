"""Detect diets given as proportions or percentages, and convert them to counts."""

import numpy as np

from overlap.core.errors import InputError, warn
from overlap.diet.settings import DietSettings

_ROUNDING = 0.025  # relative tolerance on the sum of rounded shares
_MAX_SIZE = 10_000


def are_shares(eaten: np.ndarray, settings: DietSettings, label: str) -> bool:
    """Return whether the amounts are proportions or percentages.

    The settings decide if they say. Otherwise every non-empty sample must sum to 1, or every one to
    100, and some amount must be fractional.
    """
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
    """Return the shares multiplied by their sample sizes.

    Without `sizes`, a zero is taken to mean less than the smallest positive share, so the size is
    the reciprocal of that share. `_MAX_SIZE` caps it, and is used if there are no zeros. The
    likelihood must then estimate the dispersion.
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
        sizes = np.full(len(shares), round(1 / max(smallest, 1 / _MAX_SIZE)))
    return (shares * sizes[:, None]).round(9)
