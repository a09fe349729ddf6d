"""Consumption from a functional response and an energy need (Smout 2005, section 4.2.5)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.errors import InputError, listed, warn
from overlap.labelled import along, along_prey, checked, together
from overlap.response.predict import Response, as_array

BASELINE = "baseline"


def consumption(
    response: Response,
    availability: Any,
    *,
    energy_density: Any,
    need: Any,
    other: Any = 0.0,
    animals: Any = 1.0,
    days: float = 1.0,
) -> xr.DataArray:
    """The mass of each prey eaten, over (..., prey, draw), when predators meet their need.

    Parameters
    ----------
    response
        Fitted to diet by mass, or the energy model with its energy per item.
    energy_density
        Energy per unit mass of each prey, such as kcal per kg.
    need, other
        One animal's daily need, and the part of it met by prey outside the model.
    animals
        A number, or one for each site. With the defaults the result is per animal per day.

    Examples
    --------
    >>> even = Response.from_parameters("composition", ["cod", "sandeel"], a=1, m=1)
    >>> consumption(even, [1, 1], energy_density=[500, 1500], need=5000).values.ravel().tolist()
    [2.5, 2.5]
    """
    diet = response.predict(availability, average=True)
    diet, density, need, other, animals = together(
        diet,
        along_prey(energy_density, response.prey, "energy_density", above=0),
        *(
            _by_site(v, name, diet)
            for name, v in (("need", need), ("other", other), ("animals", animals))
        ),
    )
    energy = diet * response.parameters.get("energy", density)
    total = energy.sum("prey", skipna=False)
    if starved := int((response.aligned(availability)[0] == 0).all("prey").sum()):
        warn(f"In {starved:,} cases no prey at all is available, so consumption is NaN.")
    wanted = checked(need - other, "need less other") * animals * checked(days, "days")
    return (
        (energy / total.where(total > 0) * wanted / density)
        .transpose(..., "prey", "draw")
        .rename("consumption")
    )


def _by_site(value: Any, name: str, diet: xr.DataArray) -> xr.DataArray:
    """A number or a labelled array as it is; a list or a mapping as a value for each site."""
    if (
        isinstance(value, pd.Series)
        and set(value.index.names) - {"site"} <= set(diet.coords)
        and any(value.index.names)
    ):
        value = value.to_xarray() if value.index.names != ["site"] else value
    if isinstance(value, xr.DataArray) or (not isinstance(value, Mapping) and not np.ndim(value)):
        return xr.DataArray(checked(value, name))
    if "site" not in diet.coords:
        raise InputError(f"{name} is given by site, but the availability has no sites.")
    sites = list(dict.fromkeys(np.atleast_1d(diet["site"]).tolist()))
    if isinstance(value, Mapping | pd.Series) and (
        unused := [site for site, _ in value.items() if site not in sites]
    ):
        warn(f"{name} names {listed(unused)}, which the availability lacks. Those do not count.")
    found = along(value, "site", sites, name)
    return found if diet["site"].ndim else found.squeeze("site", drop=True)


def scenario_consumption(
    response: Response,
    availability: Any,
    scenarios: Mapping[str, Mapping[str, float]],
    **needs: Any,
) -> xr.DataArray:
    """`consumption` over a `scenario` dimension, starting with "baseline".

    Each scenario multiplies the availability of the prey that it names. All share the same draws,
    so differences between scenarios have valid intervals.
    """
    return consumption(response, scaled(response, availability, scenarios), **needs).transpose(
        "scenario", ...
    )


def scaled(
    response: Response, availability: Any, scenarios: Mapping[str, Mapping[str, float]]
) -> xr.DataArray:
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the unchanged case. Give that scenario another name.")
    cases = {BASELINE: {}, **scenarios}
    factors = [
        along_prey(case, response.prey, f"scenario '{name}'", default=1)
        for name, case in cases.items()
    ]
    return response.aligned(availability)[0] * xr.concat(
        factors, pd.Index(list(cases), name="scenario")
    )


def mortality_index(consumed: xr.DataArray, availability: Any) -> xr.DataArray:
    """Consumption over availability, which is proportional to the mortality that a prey suffers."""
    available = along_prey(
        as_array(availability), consumed["prey"].to_numpy().tolist(), "availability"
    )
    consumed, available = together(consumed, available)
    return (consumed / available.where(available > 0)).rename("mortality_index")
