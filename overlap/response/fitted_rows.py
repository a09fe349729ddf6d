"""Carry what a fit has learnt about the errors in availability into its predictions.

Each draw of the parameters belongs with its own draw of availability: if that has twice the cod,
the attack rate a is lower to match. Pairing it with an unrelated draw would count the error twice.
"""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from overlap.core.labelled import paired
from overlap.diet.effects import Effect

ERROR_FACTORS = "error_factors"  # scores on the factors of the error that rows share
PROBABILITIES = (0.16, 0.5, 0.84)  # probabilities of the stored quantiles of the stated error
_SAME_SPREAD = 1.1


def row_keys(posterior: xr.Dataset) -> Effect:
    """Return the grouping that has one group for each of a fit's rows of availability."""
    return Effect(**json.loads(posterior.attrs["rows"]))


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The availability and error factors of the fitted rows: as `stated`, and posterior `draws`."""

    keys: Effect
    stated: xr.Dataset
    draws: xr.Dataset

    @classmethod
    def of(cls, draws: xr.Dataset, constants: xr.Dataset) -> "FittedRows | None":
        """Return None for fixed availability without scatter, or for an older file format."""
        if "quantiles" not in constants:
            return None
        names = [name for name in ("availability", ERROR_FACTORS) if name in constants]
        learnt = xr.Dataset({name: draws.get(name, constants.get(name)) for name in names})
        stated = constants[["quantiles", *names]]
        return cls(row_keys(draws), stated.drop_vars("row"), learnt.drop_vars("row"))

    def updated(self, array: xr.DataArray, count: int) -> xr.DataArray:
        """Return the availability `array`, adjusted to match `count` draws of the parameters.

        A fitted row gets each posterior draw's availability, times the factor by which `array`
        differs from the stated value. So a scenario keeps its meaning, and any spread beyond the
        stated error is kept.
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
        stated, posterior = self.stated.isel(row=row), learnt["availability"].isel(row=row)
        if drawn:
            factor = _factor_on_draws(array, stated["quantiles"])
        else:
            factor = array / stated["availability"].where(stated["availability"] > 0)
        fitted = (row >= 0) & factor.notnull()
        return xr.where(fitted, posterior * factor, moved).transpose(*array.dims, ...)

    def _with_shared_errors(self, array: xr.DataArray, learnt: xr.DataArray) -> xr.DataArray:
        """Shift each draw along the shared error factors, from its stated to its fitted scores."""
        given = self.stated[ERROR_FACTORS].rename(given_draw="draw")
        logs = xr.ufuncs.log(array.where(array > 0))
        errors = (logs - logs.sum("draw") / logs.count("draw").clip(1)).fillna(0)
        slopes = xr.dot(errors, given, dim="draw", optimize=True) / (given**2).sum("draw")
        return array * np.exp(xr.dot(slopes, learnt - given, dim="factor", optimize=True))


def _factor_on_draws(draws: xr.DataArray, stated: xr.DataArray) -> xr.DataArray:
    """Return the ratio of medians, `draws` to `stated`, with any spread beyond the stated error.

    `stated` holds the quantiles at `PROBABILITIES`.
    """
    complete = draws.where(draws.notnull().any("draw"), 0)
    given = complete.quantile(PROBABILITIES, "draw").rename(quantile="chance").drop_vars("chance")
    given, stated = given.where(given > 0), stated.where(stated > 0)
    width, known = (xr.ufuncs.log(q.isel(chance=-1) / q.isel(chance=0)) for q in (given, stated))
    share_known = (_SAME_SPREAD * known / width.where(width > 0)) ** 2  # of the variance
    beyond = (1 - share_known).clip(0).fillna(0) ** 0.5
    median = given.isel(chance=1)
    return (median / stated.isel(chance=1) * (draws / median) ** beyond).where(draws.notnull())
