"""Knowing the axes of a map, by their names, their standard names or their units."""

import re
from typing import Any

import xarray as xr

from grids.errors import InputError

_PROJECTED = (
    {"x", "easting", "projection_x_coordinate"},
    {"y", "northing", "projection_y_coordinate"},
)
_DEGREES = (
    re.compile(r"(nav_|[xtuv])?(lon|long|longitude)(_(rho|psi|[tuv]|\d))?|deg(ree)?s?[_ ]?e(ast)?"),
    re.compile(r"(nav_|[xtuv])?(lat|latitude)(_(rho|psi|[tuv]|\d))?|deg(ree)?s?[_ ]?n(orth)?"),
)
_METRES = {
    r"k(ilo)?[- ]?m(et(er|re))?s?": 1e3,
    r"m(et(er|re))?s?": 1.0,
    r"nmi|nautical[_ ]miles?": 1852.0,
    r"ft|foot|feet": 0.3048,
    r"us[_ -]?(survey[_ ])?(ft|foot|feet)": 1200 / 3937,
}
_LENGTH = re.compile(r"([\d.]+(?:e\+?\d+)?)?[ *]*(.+?)\.?(?:[_ ](?:east|north)(?:ing)?)?")


def _marks(coord: xr.DataArray) -> list[str]:
    stated = (coord.attrs.get(key, "") for key in ("standard_name", "units"))
    return [str(mark).strip().lower() for mark in (coord.name, *stated)]


def is_degrees(coord: xr.DataArray, axis: int) -> bool:
    """Whether it says that it is a longitude (axis 0) or a latitude (1), and not a rotated one."""
    marks = _marks(coord)
    return not marks[1].startswith("grid_") and any(map(_DEGREES[axis].fullmatch, marks))


def metres_in(coord: xr.DataArray) -> float | None:
    """The metres in the unit that an axis states, if that is a length.

    >>> [metres_in(xr.DataArray(0, attrs={"units": u})) for u in ("Kilometers", "100 m", "K")]
    [1000.0, 100.0, None]
    """
    if found := _LENGTH.fullmatch(_marks(coord)[2]):
        for spelt, metres in _METRES.items():
            if re.fullmatch(spelt, found[2]):
                return metres * float(found[1] or 1)
    return None


def space_dims(values: xr.DataArray) -> list[list[Any]]:
    """The dimensions that could be x, and those that could be y."""

    def is_axis(coord: xr.DataArray, axis: int) -> bool:
        named = set(_marks(coord)[:2]) & _PROJECTED[axis]
        lettered = str(coord.attrs.get("axis")).upper() == "XY"[axis] and metres_in(coord)
        return bool(named or lettered or is_degrees(coord, axis))

    labelled = [dim for dim in values.dims if dim in values.coords and values.sizes[dim] > 1]
    return [[dim for dim in labelled if is_axis(values[dim], axis)] for axis in (0, 1)]


def has_units(values: xr.DataArray) -> bool:
    """Whether its x axis states its unit."""
    return any(values[dim].attrs.get("units") for dim in space_dims(values)[0])


def in_degrees(values: xr.DataArray) -> bool:
    """Whether an array's own axes say that they are longitude and latitude."""
    across = [values[dim] for dim in space_dims(values)[0]]
    return any(is_degrees(x, 0) or "degree" in _marks(x)[2] for x in across)


def projected_unit(coord: xr.DataArray, usual: float, label: str) -> float:
    """The metres in a unit of a projected axis: its own, or else the `usual` of its system."""
    metres = metres_in(coord)
    if metres is None and _marks(coord)[2] not in ("", "1", "none", "unknown"):
        raise InputError(
            f"{label}: {coord.name} is in '{coord.attrs['units']}', which is no length that "
            "overlap knows. Set its units to m or km."
        )
    return metres or usual
