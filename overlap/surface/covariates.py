"""Read covariates from rasters or tables, and sample them at the hauls and on the grid.

A covariate is either fixed or varies by period.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from grids.grid import Grid
from grids.maps import holds_maps, open_layers
from grids.projection import WGS84, parse_crs, transformer
from grids.rasters import Points, Raster
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons, period_numbers
from overlap.density.calendar import (
    grouped,
    in_periods,
    is_monthly,
    layer_times,
    table_times,
    time_dims,
)
from overlap.surface.default import varying_times
from overlap.surface.settings import Covariate
from overlap.survey.dates import months_of
from overlap.tables import Table, read_table
from overlap.tables.missing import cleaner, raster_codes
from overlap.tables.places import PARTS, read_places
from overlap.tables.reading import applied, check_read, filtered

_TIMES = ("time", "date", "year", "quarter", "month", "season")


@dataclass(frozen=True, eq=False)
class CovariateSource:
    """A covariate's source, as a stack of maps (layers).

    `times` has a row for each layer, and no columns if the covariate is fixed. `mean_of(layers,
    lon, lat)` returns the mean of those layers, ready to be sampled at `lon` and `lat`.
    """

    times: pd.DataFrame
    mean_of: Callable[[np.ndarray, np.ndarray, np.ndarray], Raster | Points]
    scale: float = 1.0


class Attached(NamedTuple):
    """A covariate's values at the hauls and on the grid.

    `layer` has shape (cell,), or (period, cell) if there are `periods`.
    """

    at_hauls: pd.Series
    layer: np.ndarray
    periods: pd.DataFrame | None


def open_covariate(name: str, covariate: Covariate, crs: object = None) -> CovariateSource:
    """Open a covariate's raster or table. `crs` is the coordinate system of a table's x and y."""
    source, label = covariate.file, f"The covariate '{name}'"
    variable = None if covariate.variable is None else str(covariate.variable)
    if isinstance(source, pd.DataFrame) or not holds_maps(source):
        expect = [*PARTS, variable or name, *covariate.named_columns]
        table = read_table(source, expect, f"table of {name}")  # type: ignore[arg-type]
        table = filtered(*applied(covariate, [table], [*PARTS, *_TIMES]))
        layered = from_table(table, variable or name, crs, covariate.reach_km, covariate.scale)
        check_read(covariate, [table.log])
        return layered
    for_tables = {*covariate.reading_keys, *(["reach_km"] if covariate.reach_km else [])}
    if keys := for_tables - {"missing", "crs"}:
        raise InputError(f"{label} is a raster, and {listed(sorted(keys))} is for a table.")
    stated = covariate.crs and parse_crs(covariate.crs)
    whole = open_layers(source, variable, stated, raster_codes(label, covariate.missing))
    raster = Raster(whole.values.squeeze(), whole.crs, cleaner(label, covariate.missing))
    dims = time_dims(raster.values)
    if others := set(raster.values.dims) - {*dims, "y", "x"}:
        raise InputError(
            f"{label} has the dimensions {listed(sorted(map(str, others)))}. It may have only "
            "space and time; select or average over any others first."
        )
    if lone := [dim for dim in time_dims(whole.values) if dim not in dims and dim != "band"]:
        warn("filled", f"{label} has only one {lone[0]}, whose map is used for every {lone[0]}.")
    shape = [raster.values.sizes[dim] for dim in dims]

    def mean_of(layers: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> Raster:
        places = [dict(zip(dims, np.unravel_index(n, shape), strict=True)) for n in layers]
        return raster.mean_of(places, lon, lat)  # type: ignore[arg-type]

    varying = raster.values.reset_coords(drop=True)
    times = layer_times(varying, label) if dims else pd.DataFrame(index=[0])
    return CovariateSource(times, mean_of, covariate.scale)


def from_table(
    table: Table, column: str, crs: object, reach_km: float | None = None, scale: float = 1.0
) -> CovariateSource:
    """Read a covariate from a table of points. It varies in time if places recur across periods."""
    x, y, system = read_places(table, crs)
    lon, lat = transformer(system, WGS84).transform(x, y)
    rows = pd.DataFrame({"lon": lon, "lat": lat, "value": table.covariate(column).to_numpy()})
    times, layers = pd.DataFrame(index=[0]), [rows.index.to_numpy()]
    if rows.duplicated(["lon", "lat"], keep=False).mean() > 0.5:
        stated = table_times(table).reset_index(drop=True)
        if len(stated.drop_duplicates()) > 1 and not stated.columns.empty:
            times, layers = grouped(stated)
        elif rows.groupby(["lon", "lat"])["value"].nunique().median() > 1:
            warn(
                "filled",
                f"{table.label} has several values of {column} at each place, and they are pooled. "
                "If they are of different periods, give it a column year or date.",
            )
    known = rows["value"].notna()
    if known.sum() < 2:
        raise InputError(f"{table.label} has fewer than two values of {column}.")
    if not known.all():
        warn("left-out", f"{table.label}: {(~known).sum():,} points have no {column}; left out.")
    numeric = rows["value"].dtype.kind == "f"
    if scale != 1 and not numeric:
        raise InputError(f"{table.label}: {column} is text, which has no scale. Remove that key.")
    if len(times) > 1 and not numeric:
        raise InputError(
            f"{table.label}: {column} is text, which cannot vary by period. Use numbers."
        )

    def mean_of(indices: np.ndarray, *_: np.ndarray) -> Points:
        part = rows.loc[np.concatenate([layers[number] for number in indices])].dropna()
        if len(part) < 2:
            raise InputError(f"{table.label} has fewer than two values of {column} in some period.")
        if len(indices) > 1:
            part = part.groupby(["lon", "lat"], as_index=False).mean()
        lon, lat, values = (column.to_numpy() for _, column in part.items())
        return Points(lon, lat, values, reach_km)

    return CovariateSource(times, mean_of, scale)


def _by_period(
    name: str, times: pd.DataFrame, records: pd.DataFrame, seasons: Seasons, years: list[int]
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return a covariate's periods and the layers to average in each.

    Only layers from the surveyed times of year are used.
    """
    label, within = f"The covariate '{name}'", "season" if seasons else "quarter"
    if len(times) > 1 and name == "depth":
        raise InputError("The covariate 'depth' cannot vary in time. Give one map of it.")
    periods, months = in_periods(times, seasons, label), months_of(records)
    if "year" in periods and "year" not in records:
        raise InputError(f"{label} varies by year, but the survey has no years. Give it some.")
    keep = pd.Series(True, periods.index)
    if "year" in periods:
        span = [*records["year"].agg(["min", "max"]), *years]
        keep &= periods["year"].between(min(span), max(span))
    if within in periods and within in records:
        keep &= periods[within].isin(records[within]) & (periods[within] != NO_SEASON)
    elif within in periods:
        warn(
            "filled",
            f"{label} varies within the year, but the hauls have no dates, so it is averaged.",
        )
    if is_monthly(times) and months is not None:
        keep &= times["month"].isin(months)
    if not keep.any():
        raise InputError(f"{label} has no values at the times of the survey. Check its dates.")
    varying = varying_times(records, [time for time in ("year", within) if time in records])
    kept = periods.loc[keep, [time for time in periods if time == "year" or time in varying]]
    if is_monthly(times) and "year" in kept:  # a period that lacks some months is left out
        counts = times["month"][keep].groupby([kept[time] for time in kept]).transform("nunique")
        usual = counts.groupby(kept[within]).transform("max") if within in kept else counts.max()
        kept = kept[counts == usual]
    return grouped(kept)


def attach(
    name: str,
    source: CovariateSource,
    records: pd.DataFrame,
    grid: Grid,
    seasons: Seasons,
    years: list[int],
    *,
    categorical: bool,
) -> Attached:
    """Sample a covariate at the hauls and on the grid.

    A haul keeps any value that the survey recorded, and otherwise takes the covariate's value in
    its period. `years` lists any years to be predicted besides the survey's.
    """

    def at(layers: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        values = source.mean_of(layers, lon, lat).at(lon, lat, nearest=categorical)
        return values * source.scale if values.dtype.kind == "f" else values

    periods, layers = _by_period(name, source.times, records, seasons, years)
    period, positions = period_numbers(periods, records), records[["lon", "lat"]].to_numpy()
    parts, maps = [], []
    for number, indices in enumerate(layers):
        rows = np.flatnonzero(period == number)
        values = at(indices, *np.vstack([positions[rows], grid.lonlat]).T)
        parts.append(pd.Series(values[: len(rows)], records.index[rows]))
        maps.append(values[len(rows) :])
    sampled = pd.concat(parts).reindex(records.index)
    lon, lat = positions.T
    missed = sampled[period >= 0].isna().mean() > 0.5 and (abs(lon) <= 90).all()
    if missed and pd.notna(at(layers[0], lat, lon)).mean() > 0.5:
        raise InputError(
            f"The covariate '{name}' misses the hauls, but covers them if longitude and latitude "
            "are swapped. Check those two columns in both."
        )
    at_hauls = _merge_recorded(name, records, sampled)
    if periods.columns.empty:
        return Attached(at_hauls, maps[0], None)
    return Attached(at_hauls, np.array(maps, dtype=np.float32), periods)


def _merge_recorded(name: str, records: pd.DataFrame, sampled: pd.Series) -> pd.Series:
    """Check the `sampled` values, and use them wherever the survey recorded no value itself."""
    if sampled.isna().all():
        raise InputError(
            f"The covariate '{name}' has no finite value at any haul. Check its area and its "
            "coordinate system."
        )
    if name == "depth" and sampled.dtype.kind == "f" and sampled.median() < 0:
        raise InputError(
            "The covariate 'depth' is negative at the hauls. For elevation set scale = -1."
        )
    if name in records and records[name].notna().any():
        _check_agreement(name, records[name], sampled)
        if filled := int((records[name].isna() & sampled.notna()).sum()):
            warn(
                "filled", f"{filled:,} hauls have no {name} and take it from the covariate's file."
            )
        sampled = records[name].fillna(sampled)
    return sampled


def _check_agreement(name: str, recorded: pd.Series, sampled: pd.Series) -> None:
    """Refuse a covariate whose median is far from that of the values recorded at the hauls.

    A model fitted on one scale and predicted on another would be silently wrong.
    """
    both = recorded.notna() & sampled.notna()
    if recorded.dtype.kind not in "fiu" or sampled.dtype.kind != "f" or not both.any():
        return
    hauls, maps = recorded[both].median(), sampled[both].median()
    if abs(hauls - maps) > max((recorded[both] - hauls).abs().median(), 0.3 * abs(hauls)):
        raise InputError(
            f"The hauls record a median {name} of {hauls:.4g}, but the covariate gives {maps:.4g} "
            "there. Set its scale so that both have the same sign and units."
        )


def completed_depth(
    records: pd.DataFrame, grid: Grid, layer: np.ndarray | None, cells: np.ndarray
) -> Attached:
    """Fill missing depths, at hauls and in the mask `cells`, by interpolating between hauls.

    If there is no depth `layer`, the whole grid is interpolated.
    """
    depth, lacking = records["depth"].copy(), records["depth"].isna()
    lon, lat, known = records.loc[~lacking, ["lon", "lat", "depth"]].to_numpy().T
    between = Points(lon, lat, known, reach_km=np.inf)
    if lacking.any():
        depth[lacking] = between.at(*records.loc[lacking, ["lon", "lat"]].to_numpy().T)
        warn(
            "filled",
            f"{lacking.sum():,} hauls have no depth, and take it from the hauls around them.",
        )
    if layer is None:
        return Attached(depth, between.at(*grid.lonlat.T), None)
    layer, gaps = layer.copy(), cells & np.isnan(layer)
    if gaps.any():
        layer[gaps] = between.at(*grid.lonlat[gaps].T)
        warn(
            "filled",
            f"The depth file misses {gaps.sum():,} surveyed cells. They take depth from the hauls.",
        )
    return Attached(depth, layer, None)
