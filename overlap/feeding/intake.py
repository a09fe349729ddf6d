"""Consumption from a functional response and an energy need (Smout 2005, section 4.2.5)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.labelled import aligned, along, along_prey, checked
from overlap.core.seeds import generator
from overlap.diet.availability import as_array
from overlap.response.predict import MOST_DRAWS, Response

BASELINE = "baseline"


@public()
def consumption(
    response: Response,
    availability: Any,
    *,
    energy_density: Any,
    need: Any,
    other: Any = 0.0,
    animals: Any = 1.0,
    days: float = 1.0,
    item_mass: Any = None,
    covariates: Mapping[str, Any] | None = None,
    need_sd: Any = None,
    animals_sd: Any = None,
    seed: int = 1,
) -> xr.DataArray:
    """Return the mass of each prey eaten by predators that meet their energy need.

    The result has shape (..., prey, draw). The diet is averaged over any scatter and random
    effects, except that groups in the fitted data keep their own effects.

    Parameters
    ----------
    availability
        A value for each prey, a table, or an array with a `prey` dimension.
    days
        The time over which to sum.
    response
        Fitted to diet by mass or energy; or to counts, with the mass or the energy of an item.
    energy_density
        Energy per unit mass of each prey, such as kcal per kg.
    need, other
        One animal's daily need, and the part of it met by prey outside the model.
    animals
        A number, or one for each site. With the defaults the result is per animal per day.
    item_mass
        The mass of one item of each prey, if the response is to counts and does not hold it.
    covariates
        The predators' values, if the response has effects.
    need_sd, animals_sd
        The standard errors of `need` and `animals`, which are then lognormal. A single number
        gives one error shared by all sites; if `animals` is by site, it is the standard error of
        their total. A number for each site gives independent errors.
    seed
        The random seed for those errors.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> even = Response.from_parameters("composition", ["cod", "sandeel"], a=1, m=1)
    >>> consumption(even, [1, 1], energy_density=[500, 1500], need=5000).values.ravel().tolist()
    [2.5, 2.5]
    """
    density = along_prey(energy_density, response.prey, "energy_density", above=0)
    energy = xr.ones_like(density) * energy_per_unit(response, density, item_mass)
    diet = response.at(covariates).mean_shares(availability, energy)
    need, other = by_site(need, "need", diet), by_site(other, "other", diet)
    animals = by_site(animals, "animals", diet)
    _, need, other = aligned(diet, need, other)
    if starved := int((response.as_prey_array(availability) == 0).all("prey").sum()):
        warn(
            "consumption-assumption",
            f"In {starved:,} cases no prey at all is available, so consumption is NaN.",
        )
    net_need = checked(need - other, "need less other")
    need_error = _noise(net_need, need_sd, "need_sd", diet, seed)
    of_total = "site" in animals.dims and np.isscalar(animals_sd)
    stated = animals.sum("site") if of_total else animals
    count_error = _noise(stated, animals_sd, "animals_sd", diet, seed)
    diet, density, *factors = aligned(diet, density, net_need, need_error, animals, count_error)
    total_need = math.prod(factors) * checked(days, "days")
    return (diet * total_need / density).transpose(..., "prey", "draw").rename("consumption")


def _noise(mean: xr.DataArray, sd: Any, name: str, diet: xr.DataArray, seed: int) -> xr.DataArray:
    """Return lognormal multipliers with mean 1 that give `mean` the standard deviation `sd`.

    The draws are evenly spaced quantiles in a random order.
    """
    if sd is None:
        return xr.DataArray(1.0)
    count = diet.sizes["draw"] if diet.sizes["draw"] > 1 else MOST_DRAWS
    sd = by_site(sd, name, diet)
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    shuffled = generator(seed, name).permuted(np.tile(quantiles, (*sd.shape, 1)), axis=-1)
    z = xr.DataArray(shuffled, sd.coords, (*sd.dims, "draw"))
    _, mean, sd, z = aligned(diet, mean, sd, z)
    cv = sd / mean.where(mean != 0, np.inf)
    if (cv > 1).any():
        warn(
            "consumption-assumption",
            f"{name} is up to {cv.max().item():.2g} times its mean. Check that it is an SD.",
        )
    sdlog = np.sqrt(np.log1p(cv**2))
    return np.exp(sdlog * z - sdlog**2 / 2)


def energy_per_unit(response: Response, density: xr.DataArray, item_mass: Any) -> Any:
    """Return the energy in one unit of the diet: an item, a unit of mass or of energy."""
    params, measure = response.parameters, response.measure
    if item_mass is not None and measure in ("mass", "energy"):
        warn(
            "consumption-assumption",
            f"The diet was fitted as {measure}, but item_mass takes it for counts. Unless it is, "
            "remove item_mass.",
        )
    if item_mass is not None:
        return along_prey(item_mass, response.prey, "item_mass", above=0) * density
    if "item_mass" in params or "energy" in params:
        return params["item_mass"] * density if "item_mass" in params else params["energy"]
    if measure == "count":
        raise InputError(
            "The diet is counts, and a small fish would count for as much as a large one. Give "
            "item_mass for each prey; or if the numbers are masses, fit with measure = 'mass'."
        )
    if measure is None:
        warn(
            "consumption-assumption",
            "Consumption takes the diet to be by mass. Say so with measure = 'mass', or if it is "
            "counts give item_mass for each prey.",
        )
    return 1.0 if measure == "energy" else density


def by_site(value: Any, name: str, diet: xr.DataArray) -> xr.DataArray:
    """Return `value` as a DataArray. A list or a mapping is read as one value for each site."""
    keys = value.index.names if isinstance(value, pd.Series) else []
    if any(keys) and keys != ["site"] and set(keys) - {"site"} <= set(diet.coords):
        value = value.to_xarray()
    if isinstance(value, xr.DataArray) or (not isinstance(value, Mapping) and not np.ndim(value)):
        return xr.DataArray(checked(value, name))
    if "site" not in diet.coords:
        raise InputError(f"{name} is given by site, but the availability has no sites.")
    sites = list(dict.fromkeys(np.atleast_1d(diet["site"]).tolist()))
    named = value.keys() if isinstance(value, Mapping | pd.Series) else []
    if unused := [site for site in named if site not in sites]:
        warn(
            "consumption-assumption",
            f"{name} names {listed(unused)}, which the availability lacks. Those do not count.",
        )
    array = along(value, "site", sites, name)
    return array if diet["site"].ndim else array.squeeze("site", drop=True)


@public()
def scenario_consumption(
    response: Response,
    availability: Any,
    scenarios: Mapping[str, Mapping[str, float]],
    *,
    energy_density: Any,
    need: Any,
    other: Any = 0.0,
    animals: Any = 1.0,
    days: float = 1.0,
    item_mass: Any = None,
    covariates: Mapping[str, Any] | None = None,
    need_sd: Any = None,
    animals_sd: Any = None,
    seed: int = 1,
) -> xr.DataArray:
    """Return `consumption` along a `scenario` dimension, starting with "baseline".

    Each scenario multiplies the availability of the prey that it names. All share the same draws,
    so differences between scenarios have valid intervals.

    Parameters
    ----------
    response, availability
        As for `consumption`.
    scenarios
        Maps each scenario's name to its multipliers, by prey.
    energy_density, need, other, animals, days, item_mass, covariates, need_sd, animals_sd, seed
        As for `consumption`.

    Returns
    -------
    xarray.DataArray
        Of shape (scenario, ..., prey, draw).

    Examples
    --------
    >>> even = Response.from_parameters("composition", ["cod", "sandeel"], a=1, m=1)
    >>> poor = {"poor": {"sandeel": 0.25}}
    >>> take = scenario_consumption(even, [1, 1], poor, energy_density=1, need=10)
    >>> take.sel(prey="cod").values.round(3).ravel().tolist()
    [5.0, 8.0]
    """
    consumed = consumption(
        response,
        scaled(response, availability, scenarios),
        energy_density=energy_density,
        need=need,
        other=other,
        animals=animals,
        days=days,
        item_mass=item_mass,
        covariates=covariates,
        need_sd=need_sd,
        animals_sd=animals_sd,
        seed=seed,
    )
    return consumed.transpose("scenario", ...)


def scaled(
    response: Response, availability: Any, scenarios: Mapping[str, Mapping[str, float]]
) -> xr.DataArray:
    """Return availability times each scenario's multipliers, with the baseline first."""
    if BASELINE in scenarios:
        raise InputError(f"'{BASELINE}' is the unchanged case. Give that scenario another name.")
    cases = {BASELINE: {}, **scenarios}
    factors = [
        along_prey(case, response.prey, f"scenario '{name}'", default=1)
        for name, case in cases.items()
    ]
    return response.as_prey_array(availability) * xr.concat(
        factors, pd.Index(list(cases), name="scenario")
    )


@public()
def mortality_index(consumed: xr.DataArray, availability: Any) -> xr.DataArray:
    """Return consumption divided by availability, which is proportional to a prey's mortality.

    Parameters
    ----------
    consumed
        From `consumption`.
    availability
        A value for each prey, a table, or an array with a `prey` dimension.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> mortality_index(xr.DataArray([6.0], {"prey": ["cod"]}), {"cod": 3}).item()
    2.0
    """
    available = along_prey(
        as_array(availability), consumed["prey"].to_numpy().tolist(), "availability"
    )
    consumed, available = aligned(consumed, available)
    return (consumed / available.where(available > 0)).rename("mortality_index")
