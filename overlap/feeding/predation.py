"""The timing, specialisation and intensity of predation (Rindorf and Gislason 2005)."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.labelled import aligned, checked


def _arrays(dim: str, **values: Any) -> list[xr.DataArray]:
    """Return the inputs as aligned arrays. Unlabelled series are taken to run along `dim`."""
    arrays = [xr.DataArray(checked(value, name)) for name, value in values.items()]
    arrays = aligned(*(a.rename({a.dims[0]: dim}) if a.dims == ("dim_0",) else a for a in arrays))
    if not any(dim in array.dims for array in arrays):
        raise InputError(f"The inputs have no dimension '{dim}'. Name theirs with dim.")
    return arrays


@public()
def diel_pattern(fresh: Any, old: Any, *, dim: str = "hour") -> xr.DataArray:
    """Return the share of prey that are fresh at each time of day, divided by its daily mean.

    Parameters
    ----------
    fresh, old
        The amounts of freshly eaten and of older prey in stomachs at each time.
    dim
        The dimension that holds the times.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> diel_pattern([3, 1], [1, 3]).values.tolist()
    [1.5, 0.5]
    """
    fresh, old = _arrays(dim, fresh=fresh, old=old)
    share = fresh / (fresh + old).where(fresh + old > 0)
    if blank := int(share.isnull().sum()):
        warn(
            "consumption-assumption",
            f"{blank} times have no prey at all, and are left out of the day's mean.",
        )
    return (share / share.mean(dim).where(share.mean(dim) > 0)).rename("diel_pattern")


@public()
def specialisation_ratio(
    fresh_fish: Any, old_fish: Any, old_other: Any, *, dim: str = "stomach"
) -> xr.Dataset:
    """Whether the predators that have just eaten fish are those that ate fish before.

    The inputs say what each stomach holds. The relative occurrence of old fish is (stomachs with
    old fish + 1) / (stomachs with other old prey + 1). `with_fresh` is its value among
    stomachs with fresh fish, and `without_fresh` among the rest. Their `ratio` points to
    specialists if it is well above 1.

    Parameters
    ----------
    fresh_fish, old_fish, old_other
        For each stomach, how much of each it holds.
    dim
        The dimension that holds the stomachs.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> fish, other = [1] * 5 + [0] * 5, [0] * 5 + [1] * 5
    >>> specialisation_ratio(fish, fish, other)["ratio"].item()
    36.0
    """
    fresh, fish, other = _arrays(dim, fresh_fish=fresh_fish, old_fish=old_fish, old_other=old_other)

    if unknown := int((fresh + fish + other).isnull().sum()):
        warn("left-out", f"{unknown} stomachs have a missing value, and were left out.")
    fresh = fresh.where((fish + other).notnull())

    def occurrence(among: xr.DataArray) -> xr.DataArray:
        return (((fish > 0) & among).sum(dim) + 1) / (((other > 0) & among).sum(dim) + 1)

    if (((fresh > 0) & (fish + other > 0)).sum(dim) < 5).any():
        warn(
            "implausible-result",
            "Fewer than five stomachs hold both fresh fish and old prey, so the ratio says little.",
        )
    fed, unfed = occurrence(fresh > 0), occurrence(fresh == 0)
    return xr.Dataset({"with_fresh": fed, "without_fresh": unfed, "ratio": fed / unfed})


@public()
def aggregative_response(
    predator_catch: Any, prey_catch: Any, *, dim: str = "location"
) -> xr.Dataset:
    """The regression of log predator catch on log prey catch over locations.

    Gives `slope` with its 95% limits `lower` and `upper`, `intercept`, `correlation` and `p`. A
    positive slope means that predators gather where prey is dense.

    Parameters
    ----------
    predator_catch, prey_catch
        The catches at each location.
    dim
        The dimension that holds the locations.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> round(aggregative_response([1, 2.1, 3.9, 8], [1, 4, 16, 64])["slope"].item(), 2)
    0.49
    """
    predator, prey = _arrays(dim, predator_catch=predator_catch, prey_catch=prey_catch)
    usable = (predator > 0) & (prey > 0)
    if not usable.all():
        warn(
            "left-out",
            f"{int((~usable).sum())} pairs of catches hold a zero or a gap, and have no logarithm; "
            "left out.",
        )
    count = usable.sum(dim)
    if (count < 3).any():
        raise InputError("An aggregative response needs three locations where both were caught.")
    x, y = (xr.apply_ufunc(np.log, catch.where(usable)) for catch in (prey, predator))
    slope, r = xr.cov(x, y, dim) / x.var(dim, ddof=1), xr.corr(x, y, dim)
    se = ((1 - r**2).clip(min=0) / (count - 2) * y.var(dim) / x.var(dim)) ** 0.5
    margin = se * xr.apply_ufunc(stats.t.ppf, 0.975, count - 2)
    p = 2 * xr.apply_ufunc(stats.t.sf, abs(slope / se), count - 2)
    intercept = y.mean(dim) - slope * x.mean(dim)
    slopes = {"slope": slope, "lower": slope - margin, "upper": slope + margin}
    return xr.Dataset(slopes | {"intercept": intercept, "correlation": r, "p": p})


@public()
def predation_index(
    predator_catch: Any, eaten: Any, prey_catch: Any, *, dim: str = "size"
) -> xr.DataArray:
    """Return a mortality index: sum(predator_catch * eaten) / prey_catch, summing over sizes.

    Parameters
    ----------
    predator_catch, eaten
        For each size of predator, its catch and the prey that one eats.
    prey_catch
        The catch of the prey.
    dim
        The dimension that holds the sizes.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> predation_index([10, 5], [1, 2], 40).item()
    0.5
    """
    predator, eaten, prey = _arrays(
        dim, predator_catch=predator_catch, eaten=eaten, prey_catch=prey_catch
    )
    consumed = (predator * eaten).sum(dim, skipna=False)
    return (consumed / prey.where(prey > 0)).rename("predation_index")
