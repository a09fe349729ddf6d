"""The response read backwards: from intake to availability (Smout et al. 2013)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from overlap.errors import InputError, suggestion, warn
from overlap.labelled import along_prey, checked, labels_of, paired, together
from overlap.response.predict import Response, as_array


def _pieces(model: str, p: xr.Dataset) -> tuple[Any, Any, Any]:
    """With u = attack N^m: intake = u / (1 + sum handling u). Also the energy of a unit eaten."""
    energy = p.get("energy", 1.0)
    if model == "saturation":
        return p["cmax"] / p["nhalf"] ** p["m"], 1 / p["cmax"], energy
    if model == "energy":
        return (p["a"] * energy) ** p["m"] / energy, p["t"] * energy, energy
    return p["a"], p.get("t", 0.0), energy


def intake_threshold(
    response: Response, prey: str, others: Any, *, share: float = 0.75, energy: Any = None
) -> xr.DataArray:
    """The availability of one prey below which energy intake is under a share of its maximum.

    The maximum is the intake when the most rewarding prey is unlimited. The threshold is 0 where
    the others suffice alone, and infinite where no amount of this prey is enough.

    Parameters
    ----------
    others
        The availability of the other prey. An array of their levels traces the contour.
    energy
        Energy per unit eaten of each prey. The energy model has its own; otherwise it is 1.
    """
    if response.model == "composition":
        raise InputError(
            "A composition gives shares of the diet and no intake, so it has no threshold."
        )
    if prey not in response.prey:
        raise InputError(f"The response has no prey '{prey}'. {suggestion(prey, response.prey)}")
    rest = along_prey(as_array(others), [name for name in response.prey if name != prey], "others")
    available, p = response.aligned(rest.reindex(prey=response.prey, fill_value=0.0))
    if energy is not None:
        p["energy"] = paired(along_prey(energy, response.prey, "energy", above=0), p.sizes["draw"])
    p = p.broadcast_like(p["prey"])
    attack, handling, worth = _pieces(response.model, p)
    if (handling == 0).any():
        raise InputError("With a handling time of 0 intake has no maximum, so it has no threshold.")
    target = checked(share, "share", above=0, most=1) * (worth / handling).max("prey")
    # Intake is over the target where the sum of u (worth - target handling) is.
    surplus = attack * (worth - target * handling)
    lacking = target - (surplus * available ** p["m"]).sum("prey", skipna=False)
    gain, m = surplus.sel(prey=prey, drop=True), p["m"].sel(prey=prey, drop=True)
    level = (lacking.clip(min=0) / gain.where(gain > 0)) ** (1 / m)
    level = level.where(gain > 0, xr.where(lacking > 0, np.inf, lacking * 0))
    return abs(level).transpose(..., "draw").rename("threshold")


def infer_availability(
    response: Response, diet: Any, *, known: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """The availability at which the response gives a diet, over (..., prey, draw).

    Without `known`, `diet` must be intake per unit of exposure by animals that fed. Shares alone
    cannot fix the level of availability: a whole curve of levels gives the same shares. For
    shares, or any composition model, `known` must give the availability of one eaten prey.

    The draws carry the parameters' uncertainty, and the diet's only if it has draws of its own.
    """
    eaten, p = response.aligned(diet)
    p = p.broadcast_like(p["prey"])
    attack, handling, _ = _pieces(response.model, p)
    if known is None:
        if response.model == "composition":
            raise InputError(
                "Diet shares cannot identify the level of availability, only how the prey compare. "
                "Give one prey's availability, as known={'name': value}."
            )
        if np.allclose(eaten.sum("prey"), 1) and len(response.prey) > 1:
            warn("The diet sums to 1 but is read as intake. If it is shares, give known.")
        searching = 1 - (eaten * handling).sum("prey", skipna=False)
        if beyond := int((searching <= 0).sum()):
            warn(
                f"In {beyond:,} of {searching.size:,} cases intake is at or above saturation, "
                "where no availability fits; they are NaN."
            )
        scale = 1 / searching.where(searching > 0)
    else:
        names = labels_of(known)
        if len(names) != 1 or names[0] not in response.prey:
            raise InputError(
                f"known must name exactly one of the prey: {', '.join(response.prey)}."
            )
        if (eaten.sel(prey=names[0]) == 0).any():
            raise InputError(
                f"{names[0]} is missing from some diets, so it cannot set their level. Use another "
                "prey."
            )
        level = paired(along_prey(known, names, "known", above=0), p.sizes["draw"])
        eaten, level = together(eaten, level.squeeze("prey", drop=True))
        scale = (attack * level ** p["m"] / eaten).sel(prey=names[0], drop=True)
    return (
        ((eaten * scale / attack) ** (1 / p["m"]))
        .transpose(..., "prey", "draw")
        .rename("availability")
    )
