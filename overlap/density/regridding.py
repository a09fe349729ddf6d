"""Match one prey's source to a grid: find the cells that it supports, and set up regridding."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from grids.pixels import Regridder, bounding_window, half_covered
from overlap.core.errors import InputError, warn
from overlap.core.periods import period_texts
from overlap.density.calendar import time_dims
from overlap.density.cube import Layers, Stack
from overlap.density.sources import Source
from overlap.tables.missing import codes_among

_DRAWS_TRIED = 10  # to find one with values


class CroppedSource(NamedTuple):
    """A source cropped to the pixels that overlap the grid.

    `shares` holds the share of each cell in each pixel, with shape (cell, pixel). `layers` lists
    the time layers of each period. `known` marks the pixels with a value in every period, apart
    from the `missing` periods, which have no values. `cells` marks the cells that they support.
    """

    source: Source
    shares: sparse.csr_array
    layers: list[np.ndarray]
    known: np.ndarray
    missing: np.ndarray
    cells: np.ndarray

    def cell_means(self, name: str) -> np.ndarray | None:
        """Return the mean of the extra map `name` in every cell of the grid; None if absent."""
        if name not in self.source.extras:
            return None
        values = self.source.extras[name].variable.compute().transpose("y", "x").to_numpy().ravel()
        total, weight = self.shares @ np.nan_to_num(values), self.shares @ np.isfinite(values)
        return total / np.where(weight > 0, weight, np.nan)

    def fitted_areas(self, cells: np.ndarray) -> np.ndarray:
        """Return the index of the fitted area of each of `cells`, or -1 outside the support."""
        numbers = self.cell_means("fitted_area")
        area = 0 if numbers is None else np.nan_to_num(numbers[cells]).round()
        return np.where(self.cells[cells], area, -1).astype(np.int16)

    def surveyed(self) -> np.ndarray:
        """Return a mask of the periods that have values and are not marked as unsurveyed."""
        array = self.source.main
        if "surveyed" not in array.coords:
            return ~self.missing
        times = {dim: array.sizes[dim] for dim in time_dims(array)}
        marks = array["surveyed"].variable.set_dims(times).to_numpy().ravel()
        return np.array([marks[rows].any() for rows in self.layers]) & ~self.missing

    def onto(self, cells: np.ndarray) -> Layers:
        """Build the `Layers` that read the source's arrays onto `cells`."""
        source = self.source

        def stack(array: xr.DataArray | None, of: Source = source) -> Stack | None:
            return None if array is None else _stack(of, array, self.layers)

        shares = self.shares[cells].multiply(self.known).multiply(self.cells[cells, None])
        regridder = Regridder.of(sparse.csr_array(shares))
        far = stack(source.extras.get("extrapolated"), replace(source, link="identity", factor=1))
        return Layers(regridder, stack(source.estimate), stack(source.draws), far, self.missing)


def _stack(source: Source, array: xr.DataArray, layers: list[np.ndarray]) -> Stack:
    return Stack(
        source.label, array.variable, time_dims(source.main), layers, source.link, source.factor
    )


def crop_to_grid(
    source: Source,
    shares: sparse.csr_array,
    layers: list[np.ndarray],
    periods: pd.DataFrame,
    prey: str,
) -> CroppedSource:
    """Crop `source` to the grid, and find and warn of the pixels and periods that lack values."""
    if not shares.nnz:
        raise InputError(f"{source.label} lies outside the area. Check both, and their systems.")
    source, shares = _crop(source, shares)
    stack = _stack(source, source.main if source.estimate is None else source.estimate, layers)
    ever, always = np.zeros(stack.pixels, bool), np.ones(stack.pixels, bool)
    missing = np.ones(len(layers), bool)
    for period in range(len(layers)):
        for draw in range(min(stack.draws or 1, _DRAWS_TRIED)):
            (values,) = next(stack.read(slice(period, period + 1), [draw]))
            if (known := ~np.isnan(values)).any():
                stack.check(values)
                ever, always, missing[period] = ever | known, always & known, False
                break
    if not (ever & always).any():
        raise InputError(f"{source.label}: {prey} has no pixel with a value in every period.")
    if partly := int((ever & ~always).sum()):
        warn(
            "left-out",
            f"{prey}: {partly:,} of {ever.sum():,} pixels lack a value in some periods. They are "
            "left out of all, so that periods can be compared. If the prey was absent, write 0.",
            prey=[prey],
        )
    if missing.any():
        warn(
            "thin-period",
            f"{prey} has no density in {period_texts(periods[missing])}, so those are empty.",
            prey=[prey],
            periods=periods[missing].to_dict("records"),
        )
    return CroppedSource(source, shares, layers, always, missing, half_covered(shares, always))


def refuse_codes(source: Source) -> None:
    """Raise an error if the first map holds what looks like a missing-value code.

    A code such as -9999 would pass for a logarithm, and 9999 for a density.
    """
    first = source.main.variable.isel({dim: 0 for dim in source.main.dims if dim not in ("y", "x")})
    if codes := [code for code in codes_among(first.to_numpy()) if abs(code) >= 999]:
        raise InputError(
            f"{source.label} holds {codes[0]:.6g}, which no density can be. If it means missing, "
            f"set missing = [{codes[0]:.6g}]; if it is real, missing = []."
        )


def _crop(source: Source, shares: sparse.csr_array) -> tuple[Source, sparse.csr_array]:
    """Crop `source` and `shares` to the bounding box of the pixels that overlap the grid."""
    (rows, columns), row, column = bounding_window(shares.indices, source.pixels.shape[1])
    height, width = row.max() + 1, column.max() + 1
    shape = (shares.shape[0], int(height) * int(width))

    def cut(array: xr.DataArray | None) -> Any:
        return None if array is None else array.isel(y=rows, x=columns)

    extras = {name: cut(array) for name, array in source.extras.items()}
    source = replace(source, estimate=cut(source.estimate), draws=cut(source.draws), extras=extras)
    return source, sparse.csr_array((shares.data, row * width + column, shares.indptr), shape)
