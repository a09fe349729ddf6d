"""Find each prey's density in a user's maps: NetCDF, Zarr, GeoTIFF or xarray."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from grids.axes import has_units, in_degrees
from grids.maps import as_raster, map_names, on_axes, open_maps, stated_crs
from grids.pixels import Lattice, Pixels
from grids.projection import parse_crs
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import Seasons, get_seasons
from overlap.density.calendar import layer_times, simplified, time_dims
from overlap.density.levels import check_keys, renamed, selected
from overlap.density.own_cells import own_map
from overlap.density.scales import link_by_name
from overlap.density.settings import DensitySettings, Link
from overlap.tables import plain
from overlap.tables.missing import raster_codes
from overlap.tables.places import metres_in_a_unit

DRAW_NAMES = ("draw", "draws", "sim", "iter", "iteration", "sample", "replicate", "member")
_PREY_NAMES = ("prey", "species", "taxon", "category")
_NO_DENSITY = re.compile(
    r"(?i)^(depth|bathy|mask|(cell_?)?area|lon|lat|presence)(itude|o)?(_|$)|(^|_)(cv|sd|se)$"
)


@dataclass(frozen=True, eq=False)
class Source:
    """One prey's arrays on the user's own pixels, which need not be loaded yet.

    Each array has y, x and the time dimensions whose layers `times` lists. `draws` also has `draw`.
    Among the `extras`, `depth` and `fitted_area` have no time. `named` is true if the user gave the
    prey's name, and false if it was made up from a file name or a generic variable name. `own`
    has any areas and regions by pixel, and `factor` converts the values to `units`.
    """

    label: str
    pixels: Pixels
    times: pd.DataFrame
    estimate: xr.DataArray | None
    draws: xr.DataArray | None
    units: str = "1"
    link: Link = "identity"
    seasons: Seasons = field(default_factory=dict)
    extras: dict[str, xr.DataArray] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    named: bool = True
    own: pd.DataFrame = field(default_factory=pd.DataFrame)
    factor: float = 1.0

    @property
    def main(self) -> xr.DataArray:
        """The draws, or else the estimate. Its time dimensions are in the order of `times`."""
        array = self.estimate if self.draws is None else self.draws
        assert array is not None
        return array


def map_sources(given: Any, settings: DensitySettings) -> dict[str, Source]:
    """Open a file or an xarray object, and return a `Source` for each prey in it."""
    label = str(given) if isinstance(given, str | Path) else "The cube"
    check_keys(settings, label, {"where", "columns", "column_units"})
    wanted = settings.variable
    if isinstance(given, xr.DataArray):
        if wanted not in (None, given.name):
            warn(
                "no-effect",
                f"variable = '{wanted}' has no effect, since the cube is a single array.",
            )
        unnamed = "density" if "prey" in given.coords else "prey"
        name = unnamed if given.name is None else str(given.name)
        dataset, wanted = given.to_dataset(name=name), name
    else:
        dataset = open_maps(given, wanted)
    if settings.columns or settings.where:
        dataset = selected(renamed(dataset, settings, label), settings, label)
    sources = {}
    names = _density_names(dataset, wanted, label)
    if idle := settings.column_units.keys() - set(names):
        warn("no-effect", f"column_units: {label} has no density called {listed(idle)}.")
    for name in names:
        for prey, part in _by_prey(dataset, name).items():
            if prey in sources:
                raise InputError(f"{label} has several variables for each prey. Set variable.")
            sources[prey] = _source(part, name, label, settings)
    return sources


def _density_names(dataset: xr.Dataset, wanted: str | None, label: str) -> list[str]:
    """Return the names of the variables that hold densities: `wanted`, or else a guess."""
    names = map_names(dataset)
    if not names:
        raise InputError(
            f"{label} holds no map: its dimensions are {listed(dataset.dims) or 'none'}. A density "
            "needs lat and lon, or y and x with a CRS, each with its coordinates."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"{label} has no map '{wanted}'. {suggestion(wanted, names)}")
    if wanted is not None:
        return [wanted]
    standard: list[str] = [name for name in ("density", "estimate", "est") if name in names]
    return standard[:1] or [name for name in names if not _NO_DENSITY.search(name)] or names


def _by_prey(dataset: xr.Dataset, name: str) -> dict[str, xr.Dataset]:
    """Split `dataset` by the prey coordinate of the variable `name`, if it has one."""
    array = dataset[name]
    dim = next((str(d) for d in (*array.dims, *array.coords) if plain(d) in _PREY_NAMES), None)
    if dim is None:
        return {name: dataset}
    if dim not in array.coords:
        raise InputError(f"The dimension '{dim}' has no labels. Give it the prey's names.")
    if dim not in array.dims:
        return {_text(array[dim].item()): dataset}
    names = [_text(value) for value in array[dim].to_numpy().tolist()]
    if len(set(names)) < len(names):
        raise InputError(f"The dimension '{dim}' repeats a name: {listed(names)}.")
    return {prey: dataset.isel({dim: number}) for number, prey in enumerate(names)}


def _text(value: Any) -> str:
    return value.decode().strip() if isinstance(value, bytes) else str(value)


def _source(dataset: xr.Dataset, name: str, label: str, settings: DensitySettings) -> Source:
    array = dataset[name]
    crs = parse_crs(settings.crs) if settings.crs else stated_crs(array, dataset.attrs)
    codes = raster_codes(label, settings.missing)
    array = on_axes(array, label, crs, codes)
    if settings.crs and crs and crs.is_projected and in_degrees(array):
        warn(
            "no-effect",
            f"{label} is in degrees, so crs has no effect. For the maps' system set grid.crs.",
        )
    if crs is None and not in_degrees(array):
        raise InputError(
            f"{label} has x and y but no coordinate system. Set crs, or give it a 'crs' attribute "
            "such as 'EPSG:3035'. If they are degrees, call them lon and lat."
        )

    def opened(variable: str) -> xr.DataArray:
        straight = on_axes(dataset[variable], label, crs, codes)
        return _standard_dims(as_raster(straight, label, crs).values, label)

    raster = as_raster(array, label, crs)
    values = _standard_dims(raster.values, label)
    x, y = values["x"].to_numpy(), values["y"].to_numpy()
    if raster.crs.is_projected and not has_units(array):
        unit = metres_in_a_unit(x, y[:1], label)
        x, y = x * unit, y * unit
    others = [n for n in map_names(dataset) if n != name]
    estimate, draws = (None, values) if "draw" in values.dims else (values, None)
    if draws is not None and name == "density" and "estimate" in others:
        estimate = opened("estimate")
        if set(estimate.dims) != set(draws.dims) - {"draw"}:
            raise InputError(f"{label}: estimate must have the dimensions of density, less draw.")
    fixed = {n: opened(n) for n in ("depth", "fitted_area") if n in others}
    extras: dict[str, xr.DataArray] = {n: extra for n, extra in fixed.items() if extra.ndim == 2}
    if "extrapolated" in others and {*opened("extrapolated").dims} == {*values.dims} - {"draw"}:
        extras["extrapolated"] = opened("extrapolated")
    units = _text(array["prey_units"].item()) if "prey_units" in array.coords else None
    link = link_by_name(label, name, str(array.attrs.get("units")), settings.link)
    pixels, own = Lattice(x, y, raster.crs), pd.DataFrame()
    area = next((opened(n) for n in ("cell_area", "area_km2", "area") if n in others), None)
    if area is not None and area.ndim == 2:
        sizes = area.transpose("y", "x").to_numpy()
        own = own_map(sizes, str(area.attrs.get("units", "")), pixels.area_km2, label)
    if settings.link == "logit-log":
        raise InputError("link = 'logit-log' is for a table with est1 and est2.")
    coast = array["crs"].attrs.get("coast") if "crs" in array.coords else None
    labelled = set(map(plain, array.coords)) & set(_PREY_NAMES)
    return Source(
        label,
        pixels,
        simplified(layer_times(values, label)),
        estimate,
        draws,
        settings.column_units.get(name) or units or str(array.attrs.get("units") or "1"),
        link,
        get_seasons(array),
        extras,
        dataset.attrs | array.attrs | {"coast": coast},
        named=bool(labelled)
        or name not in ("density", "estimate", "est", "prey", Path(label).stem),
        own=own,
    )


def _standard_dims(values: xr.DataArray, label: str) -> xr.DataArray:
    """Keep only the dimensions y, x, time and `draw`: drop others of size 1 and refuse the rest."""
    known = {"y", "x", *time_dims(values)}
    values = values.isel({d: 0 for d in values.dims if d not in known and values.sizes[d] == 1})
    values = values.drop_vars(set(values.coords) & {"draw"} - set(values.dims))
    others = [dim for dim in values.dims if dim not in known]
    if len(others) > 1 or (others and plain(others[0]) not in DRAW_NAMES):
        raise InputError(
            f"{label} has the dimensions {listed(others)}. Beside space it may have prey, year, "
            "quarter, season, time and draw. Rename the others, or select or sum over them."
        )
    if not all(values.sizes.values()):
        raise InputError(f"{label} is empty: its sizes are {dict(values.sizes)}.")
    return values.rename({dim: "draw" for dim in others if dim != "draw"})
