"""Chesson's preference, and how it shifts with availability."""

from dataclasses import replace
from typing import Any

import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.labelled import aligned, along_prey, labels_of
from overlap.diet.availability import as_array
from overlap.response.predict import Response


@public()
def chesson_index(diet: Any, availability: Any) -> xr.DataArray:
    """Return Chesson's index: each prey's share of the diet if all were equally available.

    A prey that is not available has no index, and the rest sum to 1.

    Parameters
    ----------
    diet
        The amount or the share of each prey.
    availability
        A value for each prey, a table, or an array with a `prey` dimension.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> chesson_index({"cod": 2, "sprat": 2}, {"cod": 1, "sprat": 3}).values.round(2).tolist()
    [0.75, 0.25]
    """
    diet = as_array(diet)
    prey = labels_of(diet)
    eaten, available = aligned(
        along_prey(diet, prey, "diet"), along_prey(as_array(availability), prey, "availability")
    )
    if ((eaten > 0) & (available == 0)).any():
        raise InputError(
            "Some prey is in the diet where its availability is zero. Correct one of them."
        )
    rate = (eaten / available.where(available > 0)).where(available != 0, 0)
    total = rate.sum("prey", skipna=False)
    return (rate / total.where(total > 0)).where(available > 0).rename("preference")


@public()
def preference(response: Response, availability: Any) -> xr.DataArray:
    """Return Chesson's index of a typical group's predicted diet, with dims (..., prey, draw).

    Parameters
    ----------
    response
        Fitted, or from `Response.from_parameters`.
    availability
        A value for each prey, a table, or an array with a `prey` dimension.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import overlap
    >>> holling = overlap.Response.from_parameters("rate", ["cod", "sprat"], a=[2, 1], t=0.5, m=1)
    >>> overlap.response.preference(holling, [1, 1]).values.round(2).ravel().tolist()
    [0.67, 0.33]
    """
    typical = replace(response, random=()).predict(availability, average=True)
    available = response.with_fitted_rows(availability)[0]
    return chesson_index(typical, available).transpose(..., "prey", "draw")


@public()
def switching(response: Response, availability: Any) -> xr.DataArray:
    """The slope of each prey's preference against the log of its own availability.

    It is (m - 1) p (1 - p), where p is Chesson's index. It is positive if the predator prefers a
    prey more as that prey becomes more common.

    Parameters
    ----------
    response
        Fitted, or from `Response.from_parameters`.
    availability
        A value for each prey, a table, or an array with a `prey` dimension.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import overlap
    >>> holling = overlap.Response.from_parameters("rate", ["cod", "sprat"], a=[2, 1], t=0.5, m=1)
    >>> overlap.response.switching(holling, [1, 1]).values.ravel().tolist()
    [0.0, 0.0]
    """
    index = preference(response, availability)
    m = response.with_fitted_rows(availability)[1]["m"]
    return (index * (1 - index) * (m - 1)).rename("switching")
