"""Seabirds as samplers: time and energy budgets (Cairns 1992, equations 4 and 7)."""

from collections.abc import Iterable, Mapping
from operator import mul
from typing import Any

import numpy as np

from overlap.core.arguments import public
from overlap.core.errors import warn
from overlap.core.labelled import checked

Activities = Mapping[str, tuple[Any, Any]] | Iterable[tuple[Any, Any]]


def _daily_budget(
    buffer_cost: Any, assimilation: Any, provisioning: Any, fixed: Activities
) -> tuple[Any, Any, Any, Any]:
    """Return the free hours, the energy needed on a day with no foraging, and two checked inputs.

    Those are `buffer_cost` and `assimilation`.
    """
    pairs = list(fixed.values() if isinstance(fixed, Mapping) else fixed)
    hours = [checked(time, "a fixed activity's hours") for time, _ in pairs]
    costs = [checked(cost, "a fixed activity's cost") for _, cost in pairs]
    free = 24 - checked(sum(hours), "the sum of the fixed activities' hours", most=24)
    buffer = checked(buffer_cost, "buffer_cost")
    efficiency = checked(assimilation, "assimilation", above=0, most=1)
    chicks = efficiency * checked(provisioning, "provisioning")
    return free, sum(map(mul, hours, costs)) + buffer * free + chicks, buffer, efficiency


@public()
def foraging_hours(
    gain_rate: Any,
    *,
    foraging_cost: Any,
    buffer_cost: Any,
    assimilation: Any,
    provisioning: Any,
    fixed: Activities = (),
) -> Any:
    """The hours a day that a bird must forage to balance its energy.

    Warns if a bird cannot do so within the day. The result then exceeds the hours available, or is
    infinite if foraging costs more energy than it gains.

    Parameters
    ----------
    gain_rate
        Energy caught per hour of foraging, in kJ.
    foraging_cost, buffer_cost
        Energy spent per hour foraging, and per hour of the resting that fills the remaining time.
    assimilation
        The share of food energy that the bird can use.
    provisioning
        Food energy carried to the young each day.
    fixed
        Activities of set length, as (hours, cost per hour).

    Returns
    -------
    float or array
        Of the same kind as the inputs.

    Examples
    --------
    >>> gannet = dict(foraging_cost=349, buffer_cost=144, assimilation=0.8, provisioning=1800)
    >>> print(round(foraging_hours(1080, **gannet), 2))
    7.43
    """
    free, need, buffer, efficiency = _daily_budget(buffer_cost, assimilation, provisioning, fixed)
    gained = efficiency * checked(gain_rate, "gain_rate")
    net = gained - checked(foraging_cost, "foraging_cost") + buffer
    with np.errstate(divide="ignore"):
        hours = need / np.maximum(net, 0.0)
    if short := int(np.sum(np.asarray(hours > free * (1 + 1e-12)))):
        warn(
            "implausible-result",
            f"In {short:,} of {np.size(hours):,} cases the bird cannot balance its energy within a "
            "day.",
        )
    return hours


@public()
def gain_rate(
    hours: Any,
    *,
    foraging_cost: Any,
    buffer_cost: Any,
    assimilation: Any,
    provisioning: Any,
    fixed: Activities = (),
) -> Any:
    """The energy caught per hour by a bird that forages `hours` a day: its catch per unit effort.

    This is the inverse of `foraging_hours`, and serves as an index of prey abundance.

    Parameters
    ----------
    hours
        The time spent foraging each day.
    foraging_cost, buffer_cost, assimilation, provisioning, fixed
        As for `foraging_hours`.

    Returns
    -------
    float or array
        In kJ an hour.

    Examples
    --------
    >>> gannet = dict(foraging_cost=349, buffer_cost=144, assimilation=0.8, provisioning=1800)
    >>> round(gain_rate(foraging_hours(1080, **gannet), **gannet))
    1080
    """
    free, need, buffer, efficiency = _daily_budget(buffer_cost, assimilation, provisioning, fixed)
    hours = checked(hours, "hours", above=0)
    checked(hours + 24 - free, "hours plus the fixed activities' hours", most=24 + 1e-9)
    return (need / hours + checked(foraging_cost, "foraging_cost") - buffer) / efficiency
