"""Apply the keys for reading to a user's maps: `where` along their dimensions, and `columns`."""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from grids.lazy import deepest
from overlap.core.errors import InputError, listed
from overlap.tables import Table, plain
from overlap.tables.reading import unwanted
from overlap.tables.settings import TableSettings

Maps = TypeVar("Maps", xr.Dataset, xr.DataArray)
_VERTICAL = ("depth", "lev", "z", "sigma", "srho", "stocean", "layer", "pres")


def check_keys(settings: TableSettings, label: str, allowed: set[str]) -> None:
    if keys := set(settings.reading_keys) - {"missing", "crs", *allowed}:
        raise InputError(f"{label} is a raster, and {listed(sorted(keys))} is for a table.")


def renamed(maps: xr.Dataset, settings: TableSettings, label: str) -> xr.Dataset:
    """Give the dimensions that `columns` names the names of their parts."""
    for part, name in settings.columns.items():
        maps = maps.rename({_dimension(maps, str(name), label): part})
    return maps


def _dimension(maps: Maps, name: str, label: str) -> str:
    """Return the dimension called `name`. Any vertical one answers to "depth"."""
    dims = [str(dim) for dim in maps.dims]
    found = [dim for dim in dims if plain(dim) == plain(name)]
    if not found and name == "depth":
        found = [dim for dim in dims if plain(dim).startswith(_VERTICAL)]
    if not found:
        raise InputError(f"{label} has no dimension '{name}'. It has {listed(dims)}.")
    return found[0]


def labels_along(maps: Maps, dim: str) -> pd.Series:
    """Return a dimension's labels as a user would type them. Depths are downwards and rounded."""
    labels = pd.Series(maps[dim].to_numpy())
    if labels.dtype.kind in "fi" and plain(dim).startswith(_VERTICAL):
        return labels.abs().map(lambda depth: float(f"{depth:.4g}"))
    return labels.astype(str) if labels.dtype.kind == "M" else labels


def _gives_depths(maps: Maps, dim: str) -> bool:
    """Return whether levels are measured from the surface, and not numbered or above the bed."""
    values = maps[dim].to_numpy()
    if dim not in maps.coords or values.dtype.kind not in "fi":
        return False
    numbered = values[0] in (0, 1) and (np.diff(values) == 1).all() and plain(dim) != "depth"
    return not (numbered or (maps[dim].attrs.get("positive") == "up" and values.min() >= 0))


def selected(maps: Maps, settings: TableSettings, label: str) -> Maps:
    """Keep the layers that `where` asks for. A depth may also be "surface" or "bottom"."""
    for name, condition in settings.where.items():
        dim = _dimension(maps, name, label)
        labels = labels_along(maps, dim)
        if condition.among in (["surface"], ["bottom"]) and not _gives_depths(maps, dim):
            raise InputError(
                f"{label}: {dim} does not hold depths, so it is not known which end is the "
                f"{condition.among[0]}. Choose one of {listed(labels)}, or give it depths."
            )
        if condition.among == ["surface"]:
            maps = maps.isel({dim: labels.argmin()}, drop=True)
        elif condition.among == ["bottom"] and isinstance(maps, xr.DataArray):
            maps = deepest(maps, dim, np.argsort(labels.to_numpy()))
        else:
            table = Table(
                label, labels.to_frame(dim), settings=TableSettings(where={dim: condition})
            )
            if (out := unwanted(table)[dim]).all():
                raise InputError(
                    f"where leaves no layer of {label}, whose {dim} is {listed(labels, 30)}."
                )
            maps = maps.isel({dim: np.flatnonzero(~out)})
    return maps
