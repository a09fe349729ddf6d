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
CHANCES = (0.16, 0.5, 0.84)  # of the quantiles by which the stated error is known again
_SAME_SPREAD = 1.1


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
        if "quantiles" not in constants:
            return None
        learnt = xr.Dataset({n: draws.get(n, constants.get(n)) for n in _held(constants)})
        stated = constants[["quantiles", *_held(constants)]]
        return cls(row_keys(draws), stated.drop_vars("row"), learnt.drop_vars("row"))

    def updated(self, array: xr.DataArray, count: int) -> xr.DataArray:
        """Availability for each of so many draws of the parameters.

        At a fitted row it is that draw's own, times any factor by which `array` differs from what
        was stated. So a scenario keeps its meaning, and so does any spread beyond the stated one.
        """
        learnt, drawn = paired(self.draws, count), array.sizes.get("draw", 1) > 1
        moved = array
        if drawn and self.stated.sizes.get("given_draw") == count:
            moved = self._with_shared_errors(array, learnt[ERROR_FACTORS])
        if not set(self.keys.variables) <= set(array.coords):
            return moved
        row = self.keys.groups({name: array[name] for name in self.keys.variables})
        if (row < 0).all():
            return moved
        stated, own = self.stated.isel(row=row), learnt["availability"].isel(row=row)
        if drawn:
            factor = _factor_on_draws(array, stated["quantiles"])
        else:
            factor = array / stated["availability"].where(stated["availability"] > 0)
        fitted = (row >= 0) & factor.notnull()
        return xr.where(fitted, own * factor, moved).transpose(*array.dims, ...)

    def _with_shared_errors(self, array: xr.DataArray, learnt: xr.DataArray) -> xr.DataArray:
        """Move each draw along the errors that it shares with the fitted rows, to the fit's own."""
        given = self.stated[ERROR_FACTORS].rename(given_draw="draw")
        logs = xr.ufuncs.log(array.where(array > 0))
        errors = (logs - logs.sum("draw") / logs.count("draw").clip(1)).fillna(0)
        slopes = xr.dot(errors, given, dim="draw", optimize=True) / (given**2).sum("draw")
        return array * np.exp(xr.dot(slopes, learnt - given, dim="factor", optimize=True))


def _held(constants: xr.Dataset) -> list[str]:
    return [name for name in ("availability", ERROR_FACTORS) if name in constants]


def _factor_on_draws(draws: xr.DataArray, stated: xr.DataArray) -> xr.DataArray:
    """The ratio of the medians, with whatever spread the draws have beyond the stated `CHANCES`."""
    complete = draws.where(draws.notnull().any("draw"), 0)
    given = complete.quantile(CHANCES, "draw").rename(quantile="chance").drop_vars("chance")
    given, stated = given.where(given > 0), stated.where(stated > 0)
    width, known = (xr.ufuncs.log(q.isel(chance=-1) / q.isel(chance=0)) for q in (given, stated))
    share_known = (_SAME_SPREAD * known / width.where(width > 0)) ** 2  # of the variance
    beyond = (1 - share_known).clip(0).fillna(0) ** 0.5
    median = given.isel(chance=1)
    return (median / stated.isel(chance=1) * (draws / median) ** beyond).where(draws.notnull())
