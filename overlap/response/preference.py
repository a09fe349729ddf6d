"""Chesson's preference, and how it shifts with availability."""

from typing import Any

import xarray as xr

from overlap.core.errors import InputError
from overlap.core.labelled import along_prey, labels_of, together
from overlap.diet.availability import as_array
from overlap.response.predict import Response


def chesson_index(diet: Any, availability: Any) -> xr.DataArray:
    """Each prey's share of the diet as it would be if all were equally available.

    A prey that is not available has no index, and the rest sum to 1.

    >>> chesson_index({"cod": 2, "sprat": 2}, {"cod": 1, "sprat": 3}).values.round(2).tolist()
    [0.75, 0.25]
    """
    diet = as_array(diet)
    prey = labels_of(diet)
    eaten, available = together(
        along_prey(diet, prey, "diet"), along_prey(as_array(availability), prey, "availability")
    )
    if ((eaten > 0) & (available == 0)).any():
        raise InputError(
            "Some prey is in the diet where its availability is zero. Correct one of them."
        )
    rate = (eaten / available.where(available > 0)).where(available != 0, 0)
    total = rate.sum("prey", skipna=False)
    return (rate / total.where(total > 0)).where(available > 0).rename("preference")


def preference(response: Response, availability: Any) -> xr.DataArray:
    """Chesson's index of the predicted diet, over (..., prey, draw)."""
    return chesson_index(
        response.predict(availability, average=True), response.aligned(availability)[0]
    ).transpose(..., "prey", "draw")


def switching(response: Response, availability: Any) -> xr.DataArray:
    """The slope of each prey's preference against the log of its own availability.

    It is (m - 1) p (1 - p): positive where a predator turns to a prey as that becomes common.
    """
    index = preference(response, availability)
    return (index * (1 - index) * (response.aligned(availability)[1]["m"] - 1)).rename("switching")
