"""Compatibility with the different ArviZ and nutpie releases that each Python version gets."""

import importlib
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def import_quietly(library: str) -> Any:
    """Import ArviZ, or something that imports it, without its notice of a coming release."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return importlib.import_module(library)


def _arviz_1() -> bool:
    return not import_quietly("arviz").__version__.startswith("0.")


def for_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return `groups` in ArviZ's container: a DataTree, or an InferenceData before ArviZ 1."""
    if _arviz_1():
        return xr.DataTree.from_dict(groups)
    return import_quietly("arviz").InferenceData(**groups)


def psis_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Pareto-smoothed leave-one-out (PSIS-LOO) log weights, and the Pareto shapes k.

    Draws are on the last axis of `log_likelihood`.

    >>> psis_weights(np.linspace(0, 1, 100)[None])[0][0].argmax().item()
    0
    """
    if _arviz_1():
        return import_quietly("arviz_stats.base").array_stats.psislw(log_likelihood)
    return import_quietly("arviz").psislw(-log_likelihood)


def mass_matrix(*, low_rank: bool) -> dict[str, Any]:
    """Return the keyword that selects a low-rank or diagonal mass matrix in this nutpie."""
    if "adaptation" in inspect.signature(import_quietly("nutpie").sample).parameters:
        return {"adaptation": "low_rank" if low_rank else "diag"}
    return {"low_rank_modified_mass_matrix": low_rank}
