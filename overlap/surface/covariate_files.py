"""Open a covariate's rasters or table, as a stack of maps that can be sampled anywhere."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grids.maps import holds_maps, open_layers
from grids.projection import WGS84, geocentric_km, parse_crs, transformer
from grids.rasters import Points, Raster
from overlap.core.errors import InputError, listed, warn
from overlap.core.units import converted, convertible
from overlap.density.calendar import grouped, layer_times, simplified, table_times, time_dims
from overlap.density.levels import check_keys, labels_along, selected
from overlap.surface.settings import Covariate
from overlap.survey.read import matching_files
from overlap.tables import Table, read_table
from overlap.tables.missing import cleaner, raster_codes
from overlap.tables.places import PARTS, has_positions, read_places
from overlap.tables.reading import applied, check_read, filtered
from overlap.tables.settings import as_list
from overlap.tables.units import in_one_unit, units_of
from overlap.tables.unused import Setting, how_they_differ, label_columns, unused_values, warn_of

TIMES = ("time", "date", "year", "quarter", "month", "season")
_TIMELESS = pd.DataFrame(index=[0])


@dataclass(frozen=True, eq=False)
class CovariateSource:
    """A covariate's source, as a stack of maps (layers).

    `times` has a row for each layer, and no columns if the covariate is fixed. `at(layers, lon,
    lat, nearest)` samples the mean of those layers. `empty` marks any layers with no values.
    `scattered` marks points that move between layers, which need not cover every month.
    `grid_table` names its table, if that is the grid's.
    """

    times: pd.DataFrame
    at: Callable[[np.ndarray, np.ndarray, np.ndarray, bool], np.ndarray]
    units: str | None = None
    units_by_key: bool = False
    scale: float = 1.0
    offset: float = 0.0
    empty: Sequence[bool] | bool = False
    scattered: bool = False
    grid_table: str = ""


def open_covariate(name: str, covariate: Covariate, crs: object = None) -> CovariateSource:
    """Open a covariate's rasters or table. `crs` is the system of a table's x and y."""
    label, variable = f"The covariate '{name}'", covariate.variable
    files: list[Any] = []
    for given in as_list(covariate.file):
        files += matching_files(given) if isinstance(given, str | Path) else [given]
    if files and all(map(holds_maps, files)):
        check_keys(covariate, label, {"where"})
        if covariate.reach_km:
            raise InputError(f"{label} is a raster, and reach_km is for a table.")
        parts = [_from_raster(file, covariate, label, alone=len(files) == 1) for file in files]
        source = parts[0] if len(parts) == 1 else _stacked(parts, label)
    elif len(files) == 1:
        column = name if variable is None else str(variable)
        expect = [*PARTS, "year", column, *covariate.named_columns]
        table = read_table(files[0], expect, f"table of {name}")
        table = filtered(*applied(covariate, [table], [*PARTS, *TIMES]))
        source = from_table(table, column, crs, covariate.reach_km, fixed=name == "depth")
        _report_unused(table, column, crs)
        check_read(covariate, [table.log])
    else:
        raise InputError(f"{label} needs one table, or one or more rasters. Check its file.")
    if covariate.units:
        source = replace(source, units=covariate.units, units_by_key=True)
    return replace(source, scale=covariate.scale, offset=covariate.offset)


def _from_raster(file: Any, covariate: Covariate, label: str, *, alone: bool) -> CovariateSource:
    stated = covariate.crs and parse_crs(covariate.crs)
    variable = None if covariate.variable is None else str(covariate.variable)
    whole = open_layers(file, variable, stated, raster_codes(label, covariate.missing))
    values = selected(whole.values, covariate, label)
    raster = Raster(values.squeeze(), whole.crs, cleaner(label, covariate.missing))
    dims = time_dims(raster.values)
    for other in map(str, set(raster.values.dims) - {*dims, "y", "x"}):
        levels = [
            f"{v:g}" if isinstance(v, float) else repr(v) for v in labels_along(values, other)
        ]
        raise InputError(
            f"{label} has the dimension {other} ({listed(levels)}), beside space and time. Choose "
            f"one, as in where = {{ {other} = {levels[0]} }}; a depth may also be 'bottom'."
        )
    shape = [raster.values.sizes[dim] for dim in dims]

    def at(layers: np.ndarray, lon: np.ndarray, lat: np.ndarray, nearest: bool) -> np.ndarray:
        places: Any = [dict(zip(dims, np.unravel_index(n, shape), strict=True)) for n in layers]
        return raster.mean_of(places, lon, lat).at(lon, lat, nearest=nearest)

    lone = [dim for dim in time_dims(values) if dim not in dims and dim != "band"]
    if not alone:
        layers = values.squeeze("band", drop=True) if values.sizes.get("band") == 1 else values
        times = layer_times(layers, str(file))
        times = times if "year" in times else times.assign(year=_year_in_name(file))
    elif dims:
        times = layer_times(raster.values.reset_coords(drop=True), label)
    else:
        times = _TIMELESS
    if lone and alone:
        warn("filled", f"{label} has only one {lone[0]}, whose map is used for every {lone[0]}.")
    return CovariateSource(times, at, str(values.attrs.get("units") or "") or None)


def _year_in_name(file: Any) -> int:
    years = (
        re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", Path(file).stem)
        if isinstance(file, str | Path)
        else []
    )
    if len(set(years)) != 1:
        raise InputError(
            f"{file!s:.200} is one of several files, but has no time. Give it a date, or put its "
            "year in its name."
        )
    return int(years[0])


def _stacked(parts: list[CovariateSource], label: str) -> CovariateSource:
    """Join the layers of several files, in the units of the first."""
    times, units = pd.concat([part.times for part in parts], ignore_index=True), parts[0].units
    if times.isna().any(axis=None) or ("month" not in times and times.duplicated().any()):
        raise InputError(f"{label}: its files repeat a period, or are not all dated alike.")
    for other in (part.units for part in parts if part.units != units):
        if not convertible(other or "", units or ""):
            raise InputError(f"{label}: its files are in {units} and in {other}. Make them alike.")
    file = np.repeat(np.arange(len(parts)), [len(part.times) for part in parts])

    def at(layers: np.ndarray, lon: np.ndarray, lat: np.ndarray, nearest: bool) -> np.ndarray:
        total = np.zeros(len(lon))
        for number in np.unique(file[layers]):
            own, part = layers[file[layers] == number], parts[number]
            values = part.at(own - np.searchsorted(file, number), lon, lat, nearest)
            total += len(own) * converted(values, part.units or "", units or "")
        return total / len(layers)

    return CovariateSource(times, at, units)


def _places(table: Table, crs: object) -> pd.DataFrame:
    """Return each row's lon and lat. A table by period with no positions holds everywhere."""
    if not has_positions(table) and any(map(table.find, TIMES)):
        return pd.DataFrame({"lon": 0.0, "lat": 0.0}, range(len(table.cells)))
    x, y, system = read_places(table, crs)
    lon, lat = transformer(system, WGS84).transform(x, y)
    return pd.DataFrame({"lon": lon, "lat": lat})


def from_table(
    table: Table, column: str, crs: object, reach_km: float | None = None, *, fixed: bool = False
) -> CovariateSource:
    """Read a covariate from a table. It is by period if the periods make a difference to it.

    The scattered points of a `fixed` one, such as soundings, are pooled whatever their dates.
    """
    everywhere, values, units = not has_positions(table), table.covariate(column), None
    if numeric := values.dtype.kind == "f":
        stated = units_of(table, column, ["length"] * fixed, ["units", "unit"])
        values, units = in_one_unit(table, column, values, stated)
    rows = _places(table, crs).assign(value=values.to_numpy())
    recurring = rows.duplicated(["lon", "lat"], keep=False).mean() > 0.5
    dated = everywhere or recurring or (numeric and not fixed)
    periods = table_times(table).reset_index(drop=True) if dated else pd.DataFrame()
    times, layers = _TIMELESS, [rows.index.to_numpy()]
    if not periods.columns.empty and (everywhere or _varies(table, rows, periods, recurring)):
        times, layers = grouped(periods)
    known = rows["value"].notna()
    if known.sum() < 2:
        raise InputError(f"{table.label} has fewer than two values of {column}.")
    empty = [not known[layer].any() for layer in layers]
    if not known.all():
        warn("left-out", f"{table.label}: {(~known).sum():,} points have no {column}; left out.")
    if empty.count(False) > 1 and not numeric:
        raise InputError(
            f"{table.label}: {column} is text, which cannot vary by period. Use numbers."
        )
    if everywhere and reach_km:
        warn("no-effect", f"reach_km has no effect, since {table.label} has no positions.")

    def at(indices: np.ndarray, lon: np.ndarray, lat: np.ndarray, nearest: bool) -> np.ndarray:
        part = rows.loc[np.concatenate([layers[number] for number in indices])].dropna()
        if len(part) < (1 if everywhere else 2):
            raise InputError(f"{table.label} has too few values of {column} in some period.")
        if everywhere:
            return np.full(len(lon), part["value"].mean())
        if len(indices) > 1:
            part = part.groupby(["lon", "lat"], as_index=False).mean()
        elif recurring:
            part = part.drop_duplicates()
        east, north, numbers = (each.to_numpy() for _, each in part.items())
        return Points(east, north, numbers, reach_km).at(lon, lat, nearest=nearest)

    return CovariateSource(times, at, units, empty=empty, scattered=not recurring)


def _varies(table: Table, rows: pd.DataFrame, periods: pd.DataFrame, recurring: bool) -> bool:
    """Return whether values differ between periods, at one place or else between neighbours."""
    if len(periods.drop_duplicates()) < 2:
        return False
    if recurring:
        return bool(rows.groupby(["lon", "lat"])["value"].nunique(dropna=False).max() > 1)
    named = simplified(periods).filter(["year", "quarter", "season"])
    period = named.astype(str).agg(" ".join, axis=1)
    setting, values = Setting(geocentric_km(rows["lon"], rows["lat"])), _positive(rows["value"])
    if period.nunique() > len(period) / 4 or not setting.differ(period, values):
        warn(
            "as-read",
            f"{table.label}: its periods are pooled into one map, as they do not clearly differ.",
        )
        return False
    return True


def _positive(values: pd.Series) -> np.ndarray:
    return values.rank().to_numpy()


def _report_unused(table: Table, column: str, crs: object) -> None:
    """Warn of rows that are pooled at one place, and of labels that explain the values."""
    unused, values = unused_values(table), table.covariate(column).reset_index(drop=True)
    places = _places(table, crs)
    periods = table.cells[list(filter(None, map(table.find, TIMES)))].reset_index(drop=True)
    same = places.join(periods).groupby([*places, *periods], dropna=False).ngroup()
    if values.groupby(same).nunique().median() > 1:
        differences = how_they_differ(unused, same.to_numpy(), ["year", "date", "season"])
        warn(
            "repeated-rows" if differences else "filled",
            f"{table.label} has several values of {column} at each place, and they are pooled."
            + (differences or " If they are of different periods, give it a column year or date."),
        )
    elif values.dtype.kind == "f" and has_positions(table):
        labels = label_columns(unused)
        setting = Setting(geocentric_km(places["lon"], places["lat"]), periods)
        for name in setting.explaining(labels, {column: _positive(values)}):
            remedy = f"If it is the year, set columns.year = '{name}'; or choose rows with where"
            warn_of(table.label, name, f"explains {column} beyond chance", remedy)
