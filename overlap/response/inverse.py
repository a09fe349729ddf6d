"""Invert the response, from intake to availability (Smout et al. 2013)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError, suggestion, warn
from overlap.core.labelled import aligned, along_prey, checked, labels_of, paired
from overlap.diet.availability import as_array
from overlap.response.predict import Response


@public()
def intake_threshold(
    response: Response, prey: str, others: Any, *, share: float = 0.75, energy: Any = None
) -> xr.DataArray:
    """The availability of one prey below which energy intake is under a share of its maximum.

    The maximum is the intake when the most rewarding prey is unlimited. The threshold is 0 where
    the others suffice alone, and infinite where no amount of this prey is enough.

    Parameters
    ----------
    response
        Fitted, or from `Response.from_parameters`.
    prey
        The prey whose threshold is wanted.
    share
        The fraction of the maximum intake that defines the threshold.
    others
        The availability of the other prey. An array of their levels traces the contour.
    energy
        Energy per unit eaten of each prey. The energy model has its own; otherwise it is 1.

    Returns
    -------
    xarray.DataArray
        With dimensions (..., draw).

    Examples
    --------
    >>> import overlap
    >>> holling = overlap.Response.from_parameters("rate", ["cod", "sprat"], a=[2, 1], t=0.5, m=1)
    >>> round(overlap.response.intake_threshold(holling, "cod", {"sprat": 0}).item(), 3)
    3.0
    """
    if response.form.relative:
        raise InputError(
            "A composition gives shares of the diet and no intake, so it has no threshold."
        )
    if prey not in response.prey:
        raise InputError(f"The response has no prey '{prey}'. {suggestion(prey, response.prey)}")
    others = as_array(others)
    omitted = (prey, None if response.other in labels_of(others) else response.other)
    rest = along_prey(others, [name for name in response.prey if name not in omitted], "others")
    available, p = response.with_fitted_rows(
        rest.reindex(prey=[*rest["prey"].values, prey], fill_value=0.0)
    )
    if energy is not None and not response.form.takes_energy:
        raise InputError("energy is for model = 'energy'. Remove it.")
    if energy is not None:
        p["energy"] = paired(along_prey(energy, response.prey, "energy", above=0), p.sizes["draw"])
    p = p.drop_dims([dim for dim in p.dims if str(dim).endswith(" level")])  # effects' levels
    p = p.broadcast_like(p["prey"])
    (attack, handling), worth = response.form.natural_pieces(p), p.get("energy", 1.0)
    if (handling == 0).any():
        raise InputError("With a handling time of 0 intake has no maximum, so it has no threshold.")
    target = checked(share, "share", above=0, most=1) * (worth / handling).max("prey")
    # Energy intake exceeds the target where sum(u * (worth - target * handling)) > target.
    surplus = attack * (worth - target * handling)
    lacking = target - (surplus * available ** p["m"]).sum("prey", skipna=False)
    gain, m = surplus.sel(prey=prey, drop=True), p["m"].sel(prey=prey, drop=True)
    level = (lacking.clip(min=0) / gain.where(gain > 0)) ** (1 / m)
    level = level.where(gain > 0, xr.where(lacking > 0, np.inf, lacking * 0))
    labels = [dim for dim in available.dims if dim not in ("prey", "draw")]
    return abs(level).transpose(..., *labels, "draw").rename("threshold")


@public()
def infer_availability(
    response: Response, diet: Any, *, known: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """Return the availability at which the response gives `diet`, with dims (..., prey, draw).

    Without `known`, `diet` must be intake per unit of exposure by animals that fed. Shares alone
    cannot fix the level of availability: a whole curve of levels gives the same shares. For
    shares, or any composition model, `known` must give the availability of one eaten prey.

    The draws carry the parameters' uncertainty, and the diet's only if it has draws of its own.

    Parameters
    ----------
    response
        Fitted, or from `Response.from_parameters`.
    diet
        The intake or the share of each prey.
    known
        One prey's availability, by its name.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import overlap
    >>> holling = overlap.Response.from_parameters("rate", ["cod", "sprat"], a=[2, 1], t=0.5, m=1)
    >>> intake = holling.predict([3, 5]).squeeze("draw")
    >>> overlap.response.infer_availability(holling, intake).values.round(3).ravel().tolist()
    [3.0, 5.0]
    """
    eaten, p = response.pair_draws(along_prey(as_array(diet), response.prey, "diet"))
    attack, handling = response.form.natural_pieces(p)
    if known is not None:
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
        eaten, level = aligned(eaten, level.squeeze("prey", drop=True))
        level = level.expand_dims(prey=names)
        scale = (attack * level ** p["m"] / eaten).squeeze("prey", drop=True)
    elif response.form.relative:
        raise InputError(
            "Diet shares cannot identify the level of availability, only how the prey compare. "
            "Give one prey's availability, as known={'name': value}."
        )
    else:
        scale = 1 / _searching_share(eaten, handling)
    inferred = (eaten * scale / attack) ** (1 / p["m"])
    return inferred.transpose(..., "prey", "draw").rename("availability")


def _searching_share(eaten: xr.DataArray, handling: xr.DataArray) -> xr.DataArray:
    """Return the share of time left for searching at the intake `eaten`, or NaN if none is."""
    if np.allclose(eaten.sum("prey"), 1) and eaten.sizes["prey"] > 1:
        warn("diet-unit", "The diet sums to 1 but is read as intake. If it is shares, give known.")
    searching = 1 - (eaten * handling).sum("prey", skipna=False)
    if beyond := int((searching <= 0).sum()):
        warn(
            "implausible-result",
            f"In {beyond:,} of {searching.size:,} cases intake is at or above saturation, "
            "where no availability fits; they are NaN.",
        )
    return searching.where(searching > 0)
