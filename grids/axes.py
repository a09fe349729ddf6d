"""Identify a map's axes from their names, CF standard names or units."""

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


def _labels(coord: xr.DataArray) -> list[str]:
    """Return a coordinate's name, standard name and units, in lower case."""
    stated = (coord.attrs.get(key, "") for key in ("standard_name", "units"))
    return [str(mark).strip().lower() for mark in (coord.name, *stated)]


def is_degrees(coord: xr.DataArray, axis: int) -> bool:
    """Return whether `coord` is labelled as an unrotated longitude (axis 0) or latitude (1)."""
    labels = _labels(coord)
    return not labels[1].startswith("grid_") and any(map(_DEGREES[axis].fullmatch, labels))


def metres_in(coord: xr.DataArray) -> float | None:
    """Return the length of an axis's stated unit in metres, or None if it is not a length.

    >>> [metres_in(xr.DataArray(0, attrs={"units": u})) for u in ("Kilometers", "100 m", "K")]
    [1000.0, 100.0, None]
    """
    if match := _LENGTH.fullmatch(_labels(coord)[2]):
        for pattern, metres in _METRES.items():
            if re.fullmatch(pattern, match[2]):
                return metres * float(match[1] or 1)
    return None


def space_dims(values: xr.DataArray) -> list[list[Any]]:
    """The dimensions that could be x, and those that could be y."""

    def is_axis(coord: xr.DataArray, axis: int) -> bool:
        named = set(_labels(coord)[:2]) & _PROJECTED[axis]
        lettered = str(coord.attrs.get("axis")).upper() == "XY"[axis] and metres_in(coord)
        return bool(named or lettered or is_degrees(coord, axis))

    labelled = [dim for dim in values.dims if dim in values.coords and values.sizes[dim] > 1]
    return [[dim for dim in labelled if is_axis(values[dim], axis)] for axis in (0, 1)]


def has_units(values: xr.DataArray) -> bool:
    """Return whether the array's x axis states its units."""
    return any(values[dim].attrs.get("units") for dim in space_dims(values)[0])


def in_degrees(values: xr.DataArray) -> bool:
    """Whether an array's own axes say that they are longitude and latitude."""
    across = [values[dim] for dim in space_dims(values)[0]]
    return any(is_degrees(x, 0) or "degree" in _labels(x)[2] for x in across)


def projected_unit(coord: xr.DataArray, usual: float, label: str) -> float:
    """Return the metres in one unit of a projected axis, or `usual` if it states no unit."""
    metres = metres_in(coord)
    if metres is None and _labels(coord)[2] not in ("", "1", "none", "unknown"):
        raise InputError(
            f"{label}: {coord.name} is in '{coord.attrs['units']}', which is no length that "
            "overlap knows. Set its units to m or km."
        )
    return metres or usual
