"""Open a user's files or arrays as a `Cube`: a density on the package's own kind of grid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from grids.grid import Grid
from grids.maps import holds_maps
from grids.pixels import grid_over
from grids.projection import arc_km, geocentric_km
from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import Axes, Seasons, period_numbers, period_table
from overlap.core.units import converted, convertible
from overlap.density.area import Centres, at_sea, read_area
from overlap.density.calendar import density_periods
from overlap.density.cube import Cube
from overlap.density.interface import Density, PredictionDomain
from overlap.density.own_cells import on_grid
from overlap.density.predictions import check_tables, table_sources
from overlap.density.regridding import crop_to_grid, refuse_codes
from overlap.density.settings import DensitySettings, GridSettings
from overlap.density.sources import Source, map_sources
from overlap.tables import Table

MapSource: TypeAlias = xr.DataArray | xr.Dataset | str | Path | pd.DataFrame
AnyDensity: TypeAlias = Density | MapSource
_WIDEST_KM = 9000.0  # the greatest extent that one projection can hold
_FEW_DRAWS = 20


@public(DensitySettings)
def open_density(
    file: MapSource | Mapping[str, MapSource],
    *,
    variable: str | None = None,
    prey: str | list[str] | None = None,
    units: str | Mapping[str, str] | None = None,
    link: Literal["identity", "log", "log10", "logit-log"] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
    columns: Mapping[str, str | list[str]] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: list[float | str] | Mapping[str, Any] | None = None,
    ignore: list[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    seasons: Mapping[str, list[int]] | None = None,
    grid: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> Cube:
    """Open your own density, for any function that takes surfaces.

    Those functions also take an array directly. Open it first to set options, or to use it twice.

    Parameters
    ----------
    file
        An xarray cube; a NetCDF, Zarr or GeoTIFF; a table of predictions; or one of these for each
        prey. A cube has (lat, lon), or (y, x) with a CRS, and may have prey, year, quarter, season,
        time and draw. It need not fit in memory.
    variable
        The variable, band or column that holds the density.
    prey
        The prey to use, or a name for the only one.
    units
        The units of all prey, or of each. By default the cube's own, which are converted to any
        others of their kind.
    link
        The scale of the values, if they are not densities.
    crs
        The coordinate system of x and y, if the file states none.
    xy_units, columns, where, missing, ignore, column_units
        How to read the file, as for `read_survey`. In a cube, `columns` and `where` name
        dimensions.
    seasons
        The months of each season, for a cube by season or by date.
    grid
        The keys of a study's ``[grid]``: area, cell_km, coast, crs and margin_km.
    seed
        For uncertain kernels and whales' feeding places. By default the file's own, or 1.

    Returns
    -------
    Cube
        With `prey`, `units` and `density`.

    Examples
    --------
    >>> import overlap
    >>> overlap.open_density(overlap.simulated_cube(), prey="cod").units
    {'cod': 'kg km-2'}
    """
    settings = DensitySettings(**DensitySettings.given(locals()))
    return open_cube(settings, GridSettings.of(grid, "grid"), seed)


def as_density(given: AnyDensity) -> Density:
    return given if isinstance(given, Density) else open_density(given)


def as_maps(given: AnyDensity) -> xr.DataArray:
    """Return `given` unchanged if it is an array on a model grid, or else its estimate as maps."""
    if isinstance(given, xr.DataArray) and "crs" in given.coords and {"y", "x"} <= set(given.dims):
        attrs, steps = given["crs"].attrs, np.concatenate([np.diff(given[a]) for a in "yx"])
        in_metres = given["x"].attrs.get("units") == "m" and np.allclose(abs(steps), abs(steps[0]))
        if "coast" in attrs or ("crs_wkt" in attrs and in_metres):
            return given
    return as_density(given).density()


def as_domain(given: PredictionDomain | MapSource) -> PredictionDomain:
    return given if isinstance(given, PredictionDomain) else open_density(given)


def open_cube(settings: DensitySettings, lattice: GridSettings, seed: int | None) -> Cube:
    """Find each prey's source, choose a grid, and set up regridding onto it."""
    if seed is not None and seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    sources = _in_units(_sources(settings, lattice), settings.units)
    first = next(iter(sources.values()))
    seasons = settings.seasons or first.seasons
    axes, layers = _periods(sources, seasons)
    if settings.seasons and "season" not in axes:
        raise InputError(
            f"seasons needs a density by season or by date, which {first.label} is not."
        )
    if settings.missing != []:
        for source in sources.values():
            refuse_codes(source)
    grid, inside, own = _grid(list(sources.values()), lattice)
    shares: dict[Any, sparse.csr_array] = {}  # prey mostly lie on the same pixels
    cropped = {}
    for prey, source in sources.items():
        key = source.pixels.key
        if key not in shares:
            shares[key] = source.pixels.area_shares(grid)
        cropped[prey] = crop_to_grid(source, shares[key], layers[prey], period_table(axes), prey)
        own = on_grid(source.own, shares[key], grid) if own is None else own
    valued = np.any([part.cells for part in cropped.values()], axis=0) & inside
    if not valued.any():
        raise InputError(f"{first.label} has no value in any cell of the area. Check both.")
    grid, valued = at_sea(grid, valued, first.label)
    cells, depth = np.flatnonzero(valued), next(iter(cropped.values())).cell_means("depth")
    for prey in (prey for prey, part in cropped.items() if not part.cells[cells].any()):
        raise InputError(f"{prey} has no value in any cell of the area's sea. Leave it out.")
    attrs = first.attrs if "package_version" in first.attrs else {}
    return Cube(
        grid=grid,
        cells=cells,
        depth=None if depth is None or not (depth > 0).any() else depth,
        seasons=seasons,
        own_cells=own,
        axes=axes,
        units={prey: source.units for prey, source in sources.items()},
        areas={prey: part.fitted_areas(cells) for prey, part in cropped.items()},
        surveyed={prey: part.surveyed() for prey, part in cropped.items()},
        draws=_draw_count(sources),
        seed=int(attrs.get("seed", 1)) if seed is None else seed,
        method="as given with the density",
        credit=str(first.attrs.get("acknowledgement", "")),
        layers={prey: part.onto(cells) for prey, part in cropped.items()},
        smoother_than_draws=bool(attrs.get("estimate_too_smooth", first.draws is not None)),
    )


def _sources(settings: DensitySettings, lattice: GridSettings) -> dict[str, Source]:
    """Return the source of each selected prey, by name."""
    tables: list[Table] = []

    def read(file: Any) -> dict[str, Source]:
        if not isinstance(file, MapSource):
            raise InputError(
                f"The density is of type {type(file).__name__}. Give a cube, a table or a path."
            )
        if holds_maps(file):
            return map_sources(file, settings)
        found, table = table_sources(file, settings, lattice.crs)
        tables.append(table)
        return found

    if isinstance(settings.file, Mapping) and not isinstance(settings.file, xr.Dataset):
        sources = {name: _one_of(read(file), name) for name, file in settings.file.items()}
    else:
        sources = read(settings.file)
    if tables:
        check_tables(settings, tables)
    names = list(sources) if settings.prey is None else settings.prey
    if not names:
        raise InputError("The density has no prey. Name a file for at least one.")
    if len(sources) == len(names) == 1 and not (only := next(iter(sources.values()))).named:
        return {names[0]: only}
    for name in set(names) - set(sources):
        raise InputError(f"The density has no prey '{name}'. {suggestion(name, sources)}")
    return {name: sources[name] for name in names}


def _one_of(sources: dict[str, Source], name: str) -> Source:
    """Pick the source for the prey `name` from those found in its file."""
    if len(sources) > 1 and name not in sources:
        raise InputError(f"The file for '{name}' holds {listed(sources)}. Set variable to one.")
    return replace(sources.get(name) or next(iter(sources.values())), named=True)


def _in_units(sources: dict[str, Source], given: str | dict[str, str] | None) -> dict[str, Source]:
    """Give each source the units that were `given`, converting any of their kind that it states."""
    stated = dict.fromkeys(sources, given) if isinstance(given, str) else given or {}
    for name in stated.keys() - sources.keys():
        raise InputError(f"units names '{name}'. {suggestion(name, sources)}")
    result = dict(sources)
    for prey, units in stated.items():
        own, factor = sources[prey].units, 1.0
        if own not in ("1", units) and convertible(own, units):
            factor = converted(1.0, own, units)
        elif own not in ("1", units):
            warn(
                "ambiguous-catch",
                f"{prey} is in {own}, which is only renamed {units}.",
                prey=[prey],
            )
        if factor != 1:
            warn(
                "as-read",
                f"{prey} was converted from {own} to {units}. If the file's unit is wrong, state "
                "the true one in column_units.",
            )
        result[prey] = replace(sources[prey], units=units, factor=factor)
    return result


def _draw_count(sources: dict[str, Source]) -> int:
    counts = {p: 0 if s.draws is None else s.draws.sizes["draw"] for p, s in sources.items()}
    if len(set(counts.values())) > 1:
        each = listed(f"{prey} {count}" for prey, count in counts.items())
        raise InputError(f"The prey differ in their number of draws: {each}. Give all the same.")
    count = max(counts.values())
    if 0 < count < _FEW_DRAWS:
        warn(
            "few-draws", f"The density has only {count} draws, so its 95% intervals are too narrow."
        )
    return count


def _periods(
    sources: dict[str, Source], seasons: Seasons
) -> tuple[Axes, dict[str, list[np.ndarray]]]:
    """Return the time axes, and for each prey the indices of the layers in each period."""
    by_prey = {prey: density_periods(s.times, seasons, s.label) for prey, s in sources.items()}
    kinds = {prey: " and ".join(table) or "nothing" for prey, (table, _) in by_prey.items()}
    if len(set(kinds.values())) > 1:
        each = listed(f"{prey} by {kind}" for prey, kind in kinds.items())
        raise InputError(f"The prey vary over different times: {each}. Make them the same.")
    everything = pd.concat(table for table, _ in by_prey.values())
    axes = {name: np.array(sorted(set(everything[name]))) for name in everything}
    if "season" in axes:
        axes["season"] = np.array([name for name in seasons if name in axes["season"]])
    layers = {}
    for prey, (table, groups) in by_prey.items():
        numbers = period_numbers(table, period_table(axes))
        layers[prey] = [groups[n] if n >= 0 else np.array([], int) for n in numbers]
    return axes, layers


def _grid(
    sources: list[Source], settings: GridSettings
) -> tuple[Grid, np.ndarray, pd.DataFrame | None]:
    """Return the grid, a mask of its cells in the user's area, and what that area says of them."""
    coast, margin, noted = settings.coast, settings.margin_km, sources[0].attrs.get("coast")
    if coast is None and noted == "none":
        coast = "none"
    elif coast is None and noted == "own":
        warn(
            "as-read",
            "The density was made with a coast of your own. Give it again as the grid's coast.",
        )
    area = read_area(settings)
    outline = area.outline() if area else np.hstack([s.pixels.outline() for s in sources])
    points = geocentric_km(*outline)
    if not np.isfinite(points).all() or arc_km(points[0], points).max() > _WIDEST_KM:
        raise InputError(
            f"{sources[0].label} spans too much of the globe for one projection. Select a region "
            "of it, or set the grid's area."
        )
    if margin is None and noted and not area:  # a map written by this package has a margin already
        margin = 0
    grid = grid_over(
        [source.pixels for source in sources],
        outline,
        cell_km=settings.cell_km,
        crs=settings.crs,
        margin_km=margin,
        coast=coast,
    )
    own = area.finished(grid) if isinstance(area, Centres) else None
    return grid, area.holds(grid) if area else np.ones(grid.size, dtype=bool), own
