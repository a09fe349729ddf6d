"""Convert numbers, mappings and tables to labelled arrays, and align them without losing data."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, listed, suggestion

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def checked(values: Any, name: str, *, above: float | None = None, most: float = np.inf) -> Any:
    """Return `values`, or raise `InputError` if any is infinite or out of range.

    Values must be at most `most`, and greater than `above` (by default, 0 or more). NaN is allowed.
    """
    if isinstance(values, list | tuple):
        values = np.array(values)
    try:
        numbers = np.asarray("" if values is None else values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from None
    bad = (
        np.isinf(numbers) | (numbers > most) | (numbers < 0 if above is None else numbers <= above)
    )
    if bad.any():
        rule = "0 or more" if above is None else f"above {above:g}"
        limit = f", up to {most:g}" if np.isfinite(most) else ""
        raise InputError(
            f"{name} holds {numbers[bad].flat[0]:g}. It must be finite and {rule}{limit}."
        )
    return values


def along(
    values: Any,
    dim: str,
    labels: Sequence[Any],
    name: str,
    *,
    default: float | None = None,
    above: float | None = None,
) -> xr.DataArray:
    """Return `values` as an array with one entry for each of `labels` along `dim`, in that order.

    Without a `default`, a missing label is an error. With one, missing labels take that value and
    an unknown label is an error.
    """
    labels = list(labels)
    if isinstance(values, Mapping | pd.Series):
        parts = [_as_array(part, "sample", name) for _, part in values.items()]
        index = pd.Index(list(values.keys()), name=dim)
        values = xr.concat(xr.broadcast(*parts), index) if parts else xr.DataArray([], {dim: index})
    elif not isinstance(values, xr.DataArray):
        if np.ndim(values) > 1 or (np.ndim(values) and len(values) != len(labels)):
            raise InputError(f"{name} needs one number, or one for each of {listed(labels, 20)}.")
        values = _as_array(values, dim, name)
    if dim not in values.coords and values.sizes.get(dim, len(labels)) != len(labels):
        raise InputError(f"{name} needs a value for each of {listed(labels, 20)}.")
    if dim not in values.dims:
        values = values.expand_dims(dim if dim in values.coords else {dim: labels})
    elif dim not in values.coords:
        values = values.assign_coords({dim: labels})
    given = values[dim].to_numpy().tolist()
    if default is None and (missing := [label for label in labels if label not in given]):
        raise InputError(f"{name} has no value for {listed(missing)}. It has {listed(given, 20)}.")
    for label in (label for label in given if default is not None and label not in labels):
        raise InputError(
            f"{name} names '{label}', which is not a {dim} here. {suggestion(label, labels)}"
        )
    fill = np.nan if default is None else default
    ordered = values.astype(float).reindex({dim: labels}, fill_value=fill)
    return checked(_object_labels(ordered), name, above=above)


def _as_array(values: Any, dim: str, name: str) -> xr.DataArray:
    """Return a number, or a list along `dim`, as an array."""
    if isinstance(values, xr.DataArray):
        return values
    return xr.DataArray(checked(values, name), dims=(dim,)[: np.ndim(values)])


def _object_labels(array: xr.DataArray) -> xr.DataArray:
    """Convert pandas string indexes to NumPy object arrays, as xarray cannot join the former."""
    texts = {d: i for d, i in array.indexes.items() if isinstance(i.dtype, pd.StringDtype)}
    return array.assign_coords({d: np.array(i.tolist(), dtype=object) for d, i in texts.items()})


def along_prey(values: Any, prey: Sequence[str], name: str, **options: Any) -> xr.DataArray:
    return along(values, "prey", prey, name, **options)


def paired(values: Labelled, count: int) -> Labelled:
    """Resample to `count` evenly spaced draws, so that independent sets of draws can be paired."""
    if "draw" not in values.dims:
        return values
    chosen = (np.arange(count) + 0.5) * values.sizes["draw"] // count
    return values.isel(draw=chosen.astype(int)).assign_coords(draw=np.arange(count))


def aligned(*arrays: xr.DataArray) -> list[xr.DataArray]:
    """Align arrays and pair their draws. Raise if labels differ along a shared dimension."""
    count = max(array.sizes.get("draw", 1) for array in arrays)
    arrays = tuple(_object_labels(paired(array, count)) for array in arrays)
    if (rows := next((array for array in arrays if _keys(array)), None)) is not None:
        arrays = tuple(_by_rows(array, rows) for array in arrays)
    for dim in {dim for array in arrays for dim in array.indexes}:
        sets = [set(array.indexes[dim]) for array in arrays if dim in array.indexes]
        if odd := set.union(*sets) - set.intersection(*sets):
            raise InputError(
                f"The inputs differ along '{dim}': only some have {listed(odd)}. Select the same "
                "in each."
            )
    return list(xr.align(*arrays, join="left"))


def _keys(array: xr.DataArray) -> list[str]:
    """Return the names of the key columns that a table left as coordinates along `sample`."""
    return [
        str(name) for name, c in array.coords.items() if c.dims == ("sample",) and name != "sample"
    ]


def _by_rows(array: xr.DataArray, rows: xr.DataArray) -> xr.DataArray:
    """Select from `array` at the keys of each sample in `rows`.

    `array` may hold the keys as dimensions, or as coordinates along `sample` in any order.
    """
    wanted = {key: rows[key].variable for key in _keys(rows) if key in (*array.dims, *_keys(array))}
    if not wanted and not _keys(array):
        return array
    try:
        if not _keys(array):
            return array.sel(wanted).drop_vars(wanted).assign_coords(wanted)
        index = pd.MultiIndex.from_arrays([array[key].to_numpy() for key in _keys(array)])
        positions = pd.Series(range(len(index)), index)
        labels = list(zip(*(wanted[key].values for key in _keys(array)), strict=True))
        return array.isel(sample=positions.loc[labels].to_numpy())
    except KeyError:
        raise InputError(
            f"The inputs do not have the same {listed(_keys(rows))}. Select the same rows in each."
        ) from None


def labels_of(values: Any) -> list[Any]:
    """Return the prey names in a mapping, Series or array, or the indices of a plain list."""
    if isinstance(values, xr.DataArray) and "prey" in values.coords:
        return np.atleast_1d(values["prey"]).tolist()
    if not isinstance(values, Sized):
        raise InputError(f"Give a value for each prey, not {values!r:.60}.")
    return list(values.keys() if isinstance(values, Mapping | pd.Series) else range(len(values)))
