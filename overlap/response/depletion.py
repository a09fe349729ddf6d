"""Intake when the prey that are eaten are not replaced.

As a function of time spent searching, each prey declines independently, in closed form. Searching
and handling time must sum to the exposure. That leaves one equation in one unknown for any number
of prey, which Newton's method solves.
"""

from typing import Any

import numpy as np
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.labelled import checked
from overlap.inference.autodiff import Array, compiled, jax, jnp
from overlap.response.forms import safe_log
from overlap.response.predict import Response

_MOST_VALUES, _MOST_STEPS = 100_000_000, 200
# With m < 1 a prey would run out in finite time. Once (fraction left)^(1 - m) falls to this value,
# the rest decays exponentially instead.
_LAST = 1e-6


def log_survival(
    log_risk: Array, log_handling: Array, log_n: Array, m: Array, exposure: Array
) -> Array:
    """Return the log of the fraction of prey left after `exposure`, shape (..., prey).

    `log_n` is the log of the starting density N, and `log_risk` is log(u / N) at the start, with u
    = attack * N^m. `exposure` is the time spent searching and handling together.
    """
    risk, workload = jnp.exp(log_risk), jnp.exp(log_handling + log_n)

    def after(searching: Array) -> Array:
        """Return the log of the fraction left after a time spent `searching`.

        That is -log(1 + (m - 1) * risk * searching) / (m - 1), by a series where m is near 1 or
        little has been eaten.
        """
        dose = risk * searching
        bend = (m - 1) * dose
        slight = abs(bend) < 1e-4
        safe = jnp.where(slight, 1, bend)
        floor = jnp.maximum(safe, _LAST - 1)
        ratio = (jnp.log1p(floor) + (safe - floor) / _LAST) / safe
        return -dose * jnp.where(slight, 1 - bend / 2 + bend**2 / 3, ratio)

    def spent(searching: Array) -> Array:
        """Return the time spent `searching` plus the time to handle the prey caught in it."""
        return searching - (workload * jnp.expm1(after(searching))).sum(axis=-1, keepdims=True)

    def newton(searching: Array) -> Array:  # `spent` is concave, so steps from 0 never overshoot
        time, slope = jax.jvp(spent, (searching,), (jnp.ones_like(searching),))
        return searching + (exposure - time) / slope

    def unconverged(state: tuple[Array, Array, Array]) -> Array:
        step, before, now = state
        return (step < _MOST_STEPS) & (now - before > 1e-7 * now).any()

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return state[0] + 1, state[2], jax.lax.stop_gradient(newton(state[2]))

    start = jnp.zeros((*jnp.broadcast_shapes(risk.shape, jnp.shape(exposure))[:-1], 1))
    root = jax.lax.while_loop(unconverged, advance, (0, start - 1, start))[2]
    return after(newton(newton(jax.lax.stop_gradient(root))))  # these steps carry the derivatives


@public()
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
    """Return the prey `remaining` and `eaten` per unit area, with dims (hour, ..., prey, draw).

    Availability must be a true density, in the intake's units per unit of `area`, and the intake
    must be per hour. The solution is exact, and is given every `step_hours`. With `average`, as in
    `Response.predict`, intake allows for animals that are not feeding.

    Parameters
    ----------
    response
        Fitted, or from `Response.from_parameters`.
    availability
        A value for each prey, a table, or an array with a `prey` dimension.
    hours, step_hours
        The total duration, and the interval between outputs.
    predators, area
        The number of predators, and the area in which they feed.
    average
        As for `Response.predict`.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import overlap
    >>> linear = overlap.Response.from_parameters("rate", ["cod"], a=1, t=0, m=1)
    >>> patch = overlap.response.deplete(linear, [100], hours=1)
    >>> patch["remaining"].values.round(1).ravel().tolist()
    [100.0, 36.8]
    """
    if response.form.relative:
        raise InputError(
            "A composition gives shares of the diet and no intake, so it cannot deplete."
        )
    intervals = checked(hours, "hours", above=0) / checked(step_hours, "step_hours", above=0)
    steps = int(np.ceil(intervals))
    pressure = checked(predators, "predators") / checked(area, "area", above=0)
    stock, values = response.with_fitted_rows(availability)
    attack, handling = response.form.natural_pieces(values)
    feeding = response.mean_intake_factor(values) if average else 1.0
    risk = feeding * attack * stock.where(stock != 0, 1) ** (values["m"] - 1)
    parts = xr.broadcast(safe_log(risk), safe_log(handling / feeding), safe_log(stock), values["m"])
    if (steps + 1) * parts[0].size > _MOST_VALUES:
        raise InputError(
            f"{steps:,} steps would hold over {_MOST_VALUES:,} values. Raise step_hours."
        )
    times = np.minimum(np.arange(steps + 1) * step_hours, hours)
    parts = tuple(part.transpose(..., "prey") for part in parts)
    solve, arrays = compiled(log_survival), [part.to_numpy() for part in parts]
    by_hour = np.stack([solve(*arrays, float(pressure * time)) for time in times])
    logs = xr.DataArray(by_hour, {**parts[0].coords, "hour": times}, ("hour", *parts[0].dims))
    result = xr.Dataset({"remaining": np.exp(logs) * stock, "eaten": -np.expm1(logs) * stock})
    return result.transpose("hour", ..., "prey", "draw")
