"""Detect sentinel codes, such as -9999, that stand for missing values."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, warn
from overlap.tables.settings import Missing

_NINES = [float("9" * digits + end) for digits in range(1, 8) for end in ("", ".9", ".99", ".999")]
_OTHERS = [888, 7777, 8888, 9998, 999.25, 32767, 32768, 65535, 2**31 - 1, 99999999, 1e9, 1e10]
_CODES = np.array([sign * size for size in _NINES + _OTHERS for sign in (-1, 1)], np.float32)
_CODES = np.append(_CODES[(_CODES < 0) | (_CODES >= 99)], np.float32(255))
_ROUND = (1e8, 1e9, 1e10)
_FILLS_FROM = 1e19  # files fill their gaps with 1e20, 1e30, 9.97e36 and the like
_UNBOUNDED = (-np.inf, np.inf)
_FEWEST_OTHERS = 10  # ordinary values needed to judge a code that could be a real value


def without_codes(
    values: np.ndarray, where: str, legal: tuple[float, float] = _UNBOUNDED
) -> np.ndarray:
    """Replace common missing-value codes with NaN where they stand out from the data, and warn.

    A code that is close to the other values is kept, such as -999 among depths of 800 to 1,200 m.
    One outside the `legal` range is always replaced. `where` names the data in warnings.

    >>> without_codes(np.array([5.5, -9999, 7]), "temp"), without_codes(np.r_[-1e3, -999, -998], "")
    (array([5.5, nan, 7. ]), array([-1000.,  -999.,  -998.]))
    """
    for code, count, others in _suspects(values):
        message = f"{where} holds {code:g} " + ("once" if count == 1 else f"{count:,} times")
        if _is_code(code, count, others, legal):
            values = np.where(values == code, np.nan, values)
            warn(
                "counted-as-unknown",
                f"{message}, which counts as missing. If that value is real, set missing = [].",
            )
        elif _is_odd(code, count, others):
            warn(
                "suspect-records",
                f"{message}, which is kept. If it means missing, set missing = [{code:g}].",
            )
    return values


def raster_codes(label: str, missing: Missing) -> list[float]:
    """Return the user's missing-value codes for a raster, as numbers."""
    if isinstance(missing, dict):
        raise InputError(f"{label} is a raster, which has no columns. Give missing as a list.")
    try:
        return [float(code) for code in missing or ()]
    except ValueError:
        raise InputError(
            f"{label} is a raster, so its codes for missing must be numbers."
        ) from None


def cleaner(label: str, missing: Missing) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that masks common codes in a raster's values, unless `missing` is []."""
    return np.asarray if missing == [] else partial(without_codes, where=label)


def codes_among(values: np.ndarray) -> list[float]:
    """Return the codes in `values` that `without_codes` would treat as missing."""
    return [suspect[0] for suspect in _suspects(values) if _is_code(*suspect, _UNBOUNDED)]


def _suspects(values: np.ndarray) -> Iterator[tuple[float, int, np.ndarray]]:
    """Yield each common code in `values`, its count, and the finite values that are not codes."""
    flat = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        single = flat.astype(np.float32)  # so that -99.9 matches however it was stored
    suspect = pd.Index(single).isin(_CODES) | (abs(flat) >= _FILLS_FROM)
    if suspect.any():
        others = flat[~suspect].astype(float)
        for code, count in zip(*np.unique(flat[suspect], return_counts=True), strict=True):
            # A round size among others like it, such as a cell of 1e8 m2, is no code.
            if not (code in _ROUND and code < 20 * others.max(initial=0)):
                yield float(code), int(count), others


def _gap(code: float, others: np.ndarray) -> float:
    """Return how far `code` lies outside the range of `others`, as a multiple of that range."""
    beyond = max(others.min() - code, code - others.max(), 0)
    return beyond / max(np.ptp(others), 1e-9)


def _is_code(code: float, count: int, others: np.ndarray, legal: tuple[float, float]) -> bool:
    """Return whether `code`, which occurs `count` times, should be treated as missing."""
    if abs(code) >= _FILLS_FROM or not legal[0] <= code <= legal[1]:
        return True
    if not len(others):
        return code <= -999
    if code <= -99 and legal[0] == -np.inf:  # not for longitudes, where -99 is ordinary
        return others.min() >= 0 or _gap(code, others) > (0.25 if code <= -999 else 1)
    if len(others) < _FEWEST_OTHERS:
        return False
    if code >= 999 and count > 1:  # a real maximum seldom occurs twice
        return _gap(code, others) > 0
    if legal[0] == 0 and code < 9999:  # one catch can be far larger than the rest
        return False
    return _gap(code, others) > (1 if count > 1 or code >= 9999 else 10)


def _is_odd(code: float, count: int, others: np.ndarray) -> bool:
    """Return whether `code` is an outlier, or is far commoner than any other non-zero value."""
    if len(others) < _FEWEST_OTHERS:
        return False
    if _gap(code, others) > (0 if code >= 999 else 1):
        return True
    return count >= 5 and count > 4 * pd.Series(others[others != 0]).value_counts().max()
