"""The effect on a prey cohort of predation at one age (Cairns 1992)."""

from typing import Any

import numpy as np
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.labelled import aligned, along, checked


@public()
def cohort_impact(
    take_tonnes: Any,
    *,
    take_age: int,
    recruits: Any,
    natural_mortality: Any,
    fishing_mortality: Any = 0.0,
    weight_inf_kg: Any,
    growth_rate: Any,
    age_zero: float = 0.0,
    ages: range = range(1, 21),
) -> xr.Dataset:
    """Follow a cohort with and without predators removing `take_tonnes` as it reaches `take_age`.

    Parameters
    ----------
    take_tonnes, take_age
        The mass that predators consume, and the age at which they do so.
    ages
        Successive years over which to follow the cohort.
    recruits
        The number of fish at the first of `ages`.
    natural_mortality, fishing_mortality
        Instantaneous yearly rates: one number, or one for each age.
    weight_inf_kg, growth_rate, age_zero
        Von Bertalanffy growth: weight_inf_kg (1 - exp(-growth_rate (age - age_zero)))^3.

    Returns
    -------
    xarray.Dataset
        `biomass` at the start of each age and the fishery's `yield` during it (Baranov), in tonnes
        over (case, age); and the shares `peak_biomass_lost` and `yield_lost`.

    Examples
    --------
    >>> cohort = dict(recruits=1e6, natural_mortality=0.2, weight_inf_kg=1, growth_rate=0.3)
    >>> round(cohort_impact(10, take_age=2, **cohort)["peak_biomass_lost"].item(), 3)
    0.133
    """
    years = list(ages)
    if take_age not in years or np.any(np.diff(years) != 1) or age_zero >= years[0]:
        raise InputError(
            "ages must be successive years that include take_age and start after age_zero."
        )
    consumed, start, weight_inf, growth, natural, fishing = aligned(
        xr.DataArray(checked(take_tonnes, "take_tonnes")),
        xr.DataArray(checked(recruits, "recruits", above=0)),
        xr.DataArray(checked(weight_inf_kg, "weight_inf_kg", above=0)),
        xr.DataArray(checked(growth_rate, "growth_rate", above=0)),
        along(natural_mortality, "age", years, "natural_mortality"),
        along(fishing_mortality, "age", years, "fishing_mortality"),
    )
    age, total = natural["age"], natural + fishing
    tonnes_each = weight_inf * (1 - np.exp(-growth * (age - age_zero))) ** 3 / 1000
    untouched = start * np.exp(total - total.cumsum("age", skipna=False)) * tonnes_each
    share = consumed / untouched.sel(age=take_age, drop=True)
    if excess := int((share > 1).sum()):
        warn(
            "implausible-result",
            f"In {excess:,} of {share.size:,} cases the take exceeds the cohort, which is wiped "
            "out.",
        )
    left = untouched * (1 - share.clip(max=1) * (age >= take_age))
    biomass = xr.concat(xr.broadcast(untouched, left), "case").assign_coords(
        case=["without", "with"]
    )
    caught = biomass * fishing / total.where(total > 0, 1) * (1 - np.exp(-total))

    def lost(amount: xr.DataArray) -> xr.DataArray:
        before = amount.sel(case="without", drop=True)
        return 1 - amount.sel(case="with", drop=True) / before.where(before > 0)

    losses = {"peak_biomass_lost": lost(biomass.max("age")), "yield_lost": lost(caught.sum("age"))}
    return xr.Dataset({"biomass": biomass, "yield": caught, **losses})
