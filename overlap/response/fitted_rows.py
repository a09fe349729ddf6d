"""What a fit has learnt about the errors of availability, carried into its predictions.

A draw of the parameters belongs with its own draw of availability: if that has twice the cod, a is
lower to match. Pairing it with an unrelated draw would count the error twice.
"""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from overlap.core.labelled import paired
from overlap.diet.effects import Effect

ERROR_FACTORS = "error_factors"  # how far availability lies along the errors that rows share


def row_keys(posterior: xr.Dataset) -> Effect:
    """The grouping whose groups are a fit's rows of availability."""
    return Effect(**json.loads(posterior.attrs["rows"]))


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows' `availability` and its error factors: as `stated`, and in each of the `draws`."""

    keys: Effect
    stated: xr.Dataset
    draws: xr.Dataset

    @classmethod
    def of(cls, draws: xr.Dataset, constants: xr.Dataset) -> "FittedRows | None":
        """None if the fit took availability as the whole truth, or is of an older format."""
        if "median" not in constants:
            return None
        learnt = xr.Dataset({n: draws.get(n, constants.get(n)) for n in _held(constants)})
        stated = constants[["median", *_held(constants)]]
        return cls(row_keys(draws), stated.drop_vars("row"), learnt.drop_vars("row"))

    def updated(self, array: xr.DataArray, count: int) -> xr.DataArray:
        """Availability for each of so many draws of the parameters.

        At a fitted row it is that draw's own, times any factor by which `array` differs from what
        was stated. So a scenario keeps its meaning.
        """
        learnt, drawn = paired(self.draws, count), array.sizes.get("draw", 1) > 1
        moved = array
        if drawn and self.stated.sizes.get("given_draw") == count:
            moved = self._with_shared_errors(array, learnt[ERROR_FACTORS])
        if not set(self.keys.variables) <= set(array.coords):
            return moved
        row = self.keys.groups(array.coords)
        if (row < 0).all():
            return moved
        stated = self.stated["median" if drawn else "availability"]
        correction = (learnt["availability"] / stated.where(stated > 0)).isel(row=row)
        centre = array.fillna(0) if "draw" not in array.dims else _median(array)
        fitted = (row >= 0) & correction.notnull() & array.notnull()
        return xr.where(fitted, centre * correction, moved).transpose(*array.dims, ...)

    def _with_shared_errors(self, array: xr.DataArray, learnt: xr.DataArray) -> xr.DataArray:
        """Move each draw along the errors that it shares with the fitted rows, to the fit's own."""
        given = self.stated[ERROR_FACTORS].rename(given_draw="draw")
        logs = np.log(array.where(array > 0))
        errors = (logs - logs.sum("draw") / logs.count("draw").clip(1)).fillna(0)
        slopes = xr.dot(errors, given, dim="draw", optimize=True) / (given**2).sum("draw")
        return array * np.exp(xr.dot(slopes, learnt - given, dim="factor", optimize=True))


def _held(constants: xr.Dataset) -> list[str]:
    return [name for name in ("availability", ERROR_FACTORS) if name in constants]


def _median(array: xr.DataArray) -> xr.DataArray:
    """Of the draws that did not fail; 0 if all did."""
    return array.where(array.notnull().any("draw"), 0).median("draw")
