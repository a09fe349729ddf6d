"""Local depletion: predators eating down a closed patch (Smout 2005, section 5.4.6)."""

from typing import Any

import numpy as np
import xarray as xr

from overlap.errors import InputError
from overlap.labelled import checked
from overlap.response.predict import Response

_MOST_VALUES = 100_000_000


def deplete(
    response: Response,
    availability: Any,
    *,
    hours: float = 14 * 24,
    step_hours: float = 1.0,
    predators: float = 1.0,
    area: float = 1.0,
    average: bool = True,
) -> xr.Dataset:
    """What is `remaining` and what has been `eaten`, per unit area, over (hour, ..., prey, draw).

    Availability must be a true density, in the intake's units per unit of `area`, and the intake
    must be per hour. Within a step each prey dies at a constant rate, so it never goes below zero.
    With `average`, as in `Response.predict`, intake allows for animals that are not feeding.
    """
    if response.model == "composition":
        raise InputError(
            "A composition gives shares of the diet and no intake, so it cannot deplete."
        )
    steps = int(
        np.ceil(checked(hours, "hours", above=0) / checked(step_hours, "step_hours", above=0))
    )
    pressure = checked(predators, "predators") / checked(area, "area", above=0)
    first = response.predict(availability)
    if (steps + 1) * first.size > _MOST_VALUES:
        raise InputError(
            f"{steps:,} steps would hold over {_MOST_VALUES:,} values. Raise step_hours."
        )
    stock = response.aligned(availability)[0].broadcast_like(first).transpose(*first.dims)
    times = np.minimum(np.arange(steps + 1) * step_hours, hours)
    remaining, eaten = np.empty((steps + 1, *stock.shape)), np.zeros((steps + 1, *stock.shape))
    remaining[0] = stock
    for step, span in enumerate(np.diff(times)):
        now = remaining[step]
        intake = response.predict(stock.copy(data=now), average=average).to_numpy()
        with np.errstate(over="ignore"):
            meal = -now * np.expm1(-span * pressure * intake / np.where(now > 0, now, 1))
        remaining[step + 1], eaten[step + 1] = now - meal, eaten[step] + meal
    dims = ("hour", *stock.dims)
    return xr.Dataset(
        {"remaining": (dims, remaining), "eaten": (dims, eaten)}, {**stock.coords, "hour": times}
    )
