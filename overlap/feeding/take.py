"""Map consumption, by spreading each site's total in proportion to usage times prey density."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from grids.grid import Grid
from grids.ices import rectangle_polygons, rectangles_at
from grids.polygons import project_polygons
from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.labelled import aligned, along, along_prey
from overlap.density.opening import AnyDensity, as_maps

_MAX_VALUES = 200_000_000
_OUTSIDE = "outside"


def _shares(consumed: xr.DataArray, usage: xr.DataArray, source: AnyDensity) -> list[xr.DataArray]:
    """Return the aligned consumption, and the share of it that falls in each cell."""
    density = as_maps(source)
    if "prey" not in density.coords and density.name in np.atleast_1d(consumed["prey"]).tolist():
        density = density.assign_coords(prey=density.name)
    if "site" in consumed.dims:
        if "site" not in usage.dims:
            raise InputError(
                "Consumption is by site, so usage must be too: use usage(by_site=True)."
            )
        usage = along(usage, "site", consumed["site"].to_numpy().tolist(), "usage")
    elif "site" in usage.dims:
        raise InputError("Usage is by site, so consumption needs a 'site' dimension too.")
    density = along_prey(density, np.atleast_1d(consumed["prey"]).tolist(), "density")
    consumed, usage, density = aligned(consumed, usage, density)
    if extra := set(density.dims) - {*consumed.dims, "prey", "y", "x"}:
        raise InputError(
            f"Density varies over {extra} and consumption does not. Select one of each."
        )
    grid = Grid.of(density)
    encounters = (usage * density * grid.label(grid.area_km2)).fillna(0)
    total = encounters.sum(["y", "x"])
    if ((total == 0) & (consumed > 0)).any():
        raise InputError(
            "Some prey is eaten by a site whose usage meets none of it. Check the maps."
        )
    return [consumed, encounters / total.where(total > 0, 1)]


def check_map_size(size: int) -> None:
    if size > _MAX_VALUES:
        raise InputError(
            f"The map of the take would hold {size:,} values; the limit is {_MAX_VALUES:,}. Raise "
            "cell_km, or take fewer years. In Python map consumption.mean('draw'), or use "
            "take_by_rectangle."
        )


def _over_sites(consumed: xr.DataArray, shares: xr.DataArray) -> xr.DataArray:
    """Multiply consumption by its spatial shares, and sum over any sites."""
    sizes = {**consumed.sizes, **shares.sizes}
    check_map_size(int(np.prod([size for dim, size in sizes.items() if dim != "site"])))
    return xr.dot(consumed, shares, dim=["site"] if "site" in consumed.dims else []).rename("take")


@public()
def take_map(consumed: xr.DataArray, usage: xr.DataArray, density: AnyDensity) -> xr.DataArray:
    """Return the amount consumed in each cell, shape (..., y, x). It sums to `consumed`.

    Parameters
    ----------
    consumed
        From `consumption`.
    usage
        From the weights' `usage` method. It must be by site if `consumed` is.
    density
        Maps of the prey, fitted surfaces, or the cube that the weights were made on.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import overlap, pandas as pd, xarray as xr
    >>> cube = overlap.simulated_cube().sel(year=2024)
    >>> sites = pd.DataFrame({"site": ["farnes"], "lon": [-1.6], "lat": [55.6]})
    >>> usage = overlap.predator_weights(cube, sites).usage()
    >>> eaten = xr.DataArray([[5.0]], {"prey": ["cod"], "year": [2024]})
    >>> round(overlap.feeding.take_map(eaten, usage, cube).sum().item(), 3)
    5.0
    """
    take = _over_sites(*_shares(consumed, usage, density)).transpose(..., "y", "x")
    return take.assign_attrs(long_name="amount taken in each cell")


@public()
def take_by_rectangle(
    consumed: xr.DataArray, usage: xr.DataArray, density: AnyDensity
) -> xr.DataArray:
    """Return the amount consumed in each ICES rectangle, and "outside" them all.

    A cell that straddles rectangles is split between them by area.

    Parameters
    ----------
    consumed
        From `consumption`.
    usage
        From the weights' `usage` method. It must be by site if `consumed` is.
    density
        Maps of the prey, fitted surfaces, or the cube that the weights were made on.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import overlap, pandas as pd, xarray as xr
    >>> cube = overlap.simulated_cube().sel(year=2024)
    >>> sites = pd.DataFrame({"site": ["farnes"], "lon": [-1.6], "lat": [55.6]})
    >>> usage = overlap.predator_weights(cube, sites).usage()
    >>> eaten = xr.DataArray([[5.0]], {"prey": ["cod"], "year": [2024]})
    >>> overlap.feeding.take_by_rectangle(eaten, usage, cube).dims
    ('rectangle', 'prey', 'year')
    """
    consumed, shares = _shares(consumed, usage, density)
    grid = Grid.of(shares)
    flat = shares.transpose(..., "y", "x").to_numpy().reshape(-1, grid.size)
    centres = grid.centres[flat.any(axis=0)]
    corners = np.vstack(
        [centres + np.array([i, j]) * grid.cell_m / 2 for i in (-1, 0, 1) for j in (-1, 0, 1)]
    )
    names = rectangles_at(*grid.unproject(corners).T)
    split = sparse.lil_array((len(names), grid.size))
    for row, polygon in enumerate(project_polygons(rectangle_polygons(names), grid.crs)):
        cells, share = grid.shares(polygon)
        split[row, cells] = share
    covered = split.sum(axis=0)
    whole = covered > 0.999  # any shortfall is rounding error in the outlines
    inside = split.tocsr() @ (flat / np.where(whole, covered, 1)).T
    totals = np.vstack([inside, flat @ np.where(whole, 0, 1 - covered)])
    rest = shares.isel(y=0, x=0, drop=True).drop_vars("crs")
    coords = {"rectangle": pd.Index([*names, _OUTSIDE]), **rest.coords}
    array = xr.DataArray(totals.reshape(-1, *rest.shape), coords, ("rectangle", *rest.dims))
    return _over_sites(consumed, array[totals.any(axis=1)]).transpose("rectangle", ...)
