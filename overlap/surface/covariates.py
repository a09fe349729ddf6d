"""Sample covariates at the hauls and on the grid, by period and in the hauls' own units."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from grids.grid import Grid
from grids.rasters import Points
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons, period_numbers
from overlap.core.units import converted, convertible, kind_of
from overlap.density.calendar import grouped, in_periods, is_monthly, one_month_a_year, simplified
from overlap.surface.covariate_files import CovariateSource
from overlap.surface.default import varying_times
from overlap.survey.dates import months_of
from overlap.survey.hauls import Hauls
from overlap.tables import plain

_TEMPERATURES = ("degC", "K", "degF")
_MOST_SLOPE = 2.5  # of the hauls' own values on the covariate's, or its inverse


class Attached(NamedTuple):
    """A covariate's values at the hauls and on the grid.

    `layer` has shape (cell,), or (period, cell) if there are `periods`.
    """

    at_hauls: pd.Series
    layer: np.ndarray
    periods: pd.DataFrame | None


def _report_other_months(
    label: str, months: pd.Series, fished: pd.Series, seasons: Seasons
) -> None:
    """Warn if a covariate has one month a year, and hauls are from other times of the year.

    `fished` has each haul's quarter, or its season if there are `seasons`.
    """
    of_month = {month: name for name, own in (seasons or {}).items() for month in own}
    covered = months.map(of_month) if seasons else (months + 2) // 3
    if len(months) and set(covered) != set(fished.dropna()):
        warn(
            "as-read",
            f"{label} has one layer a year, of month {listed(sorted(set(months)))}, which stands "
            "for hauls from other times of the year. Unless those are yearly means, give the "
            "months of the survey.",
        )


def _by_period(
    name: str, source: CovariateSource, records: pd.DataFrame, seasons: Seasons, years: list[int]
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return a covariate's periods and the layers to average in each.

    Only layers from the surveyed times of year are used.
    """
    times = simplified(source.times).loc[~pd.Series(source.empty, source.times.index)]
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
    if one_month_a_year(source.times) and within in records:
        _report_other_months(
            label, source.times["month"][keep.index[keep]], records[within], seasons
        )
    if within in periods and within in records:
        keep &= periods[within].isin(records[within]) & (periods[within] != NO_SEASON)
    elif within in periods:
        warn(
            "filled",
            f"{label} varies within the year, but the hauls have no dates, so it is averaged.",
        )
    if is_monthly(times) and months is not None:
        keep &= times["month"].isin(months)
        if (
            keep.any()
            and not source.scattered
            and (absent := set(months.dropna()) - set(times["month"]))
        ):
            warn(
                "filled",
                f"{label} has no values for month {listed(sorted(map(int, absent)))}, in which "
                "there are hauls. Only the survey's other months are used.",
            )
    if not keep.any():
        raise InputError(f"{label} has no values at the times of the survey. Check its dates.")
    varying = varying_times(records, [time for time in ("year", within) if time in records])
    kept = periods.loc[keep, [time for time in periods if time == "year" or time in varying]]
    if is_monthly(times) and "year" in kept and not source.scattered:
        # A period that lacks some months is left out.
        counts = times["month"][keep].groupby([kept[time] for time in kept]).transform("nunique")
        usual = counts.groupby(kept[within]).transform("max") if within in kept else counts.max()
        kept = kept[counts == usual]
    return grouped(kept)


def attach(
    name: str,
    source: CovariateSource,
    records: pd.DataFrame,
    grid: Grid,
    hauls: Hauls,
    years: list[int],
    *,
    categorical: bool,
) -> Attached:
    """Sample a covariate at the hauls and on the grid.

    A haul keeps any value that the survey recorded, and otherwise takes the covariate's value in
    its period. `years` lists any years to be predicted besides the survey's.
    """

    def at(layers: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        values = source.at(layers, lon, lat, categorical)
        if values.dtype.kind != "f" and (source.scale, source.offset) != (1, 0):
            raise InputError(
                f"The covariate '{name}' is text, which has no scale. Remove that key."
            )
        return values * source.scale + source.offset if values.dtype.kind == "f" else values

    periods, layers = _by_period(name, source, records, hauls.seasons, years)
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
    if (
        source.units
        and sampled.dtype.kind == "f"
        and (target := _units_of_hauls(name, source, hauls, records, sampled))
    ):
        sampled, *maps = (converted(each, source.units, target) for each in (sampled, *maps))
    at_hauls = _merge_recorded(name, source, records, sampled)
    if periods.columns.empty:
        return Attached(at_hauls, maps[0], None)
    return Attached(at_hauls, np.array(maps, dtype=np.float32), periods)


def _units_of_hauls(
    name: str, source: CovariateSource, hauls: Hauls, records: pd.DataFrame, sampled: pd.Series
) -> str | None:
    """Return the unit to convert a covariate to, or None. A user's own scale takes its place.

    If the hauls state no unit for a temperature, their values show which it is.
    """
    units = source.units or ""
    stated = {plain(column): unit for column, unit in hauls.column_units.items()}
    target = "m" if name == "depth" else stated.get(plain(name))
    by_user = abs(source.scale) != 1 or (source.offset and kind_of(units) == "temperature")
    if target and not by_user and convertible(units, target):
        return target
    if target and units not in (target, "1") and not by_user:
        warn(
            "suspect-units",
            f"The covariate '{name}' is in {units}, which cannot be converted to {target}, and is "
            "taken to be in that already. If it is not, state its units.",
        )
    measured = name in records and records[name].dtype.kind == "f"
    if target or by_user or not measured or kind_of(units) != "temperature":
        if source.units_by_key and (by_user or not target):
            reason = (
                "its scale or offset takes their place"
                if by_user
                else "the hauls state no unit for it in the survey's column_units"
            )
            warn("no-effect", f"The units of the covariate '{name}' convert nothing: {reason}.")
        return None
    own, given = records[name].median(), sampled.median()
    target = min((units, *_TEMPERATURES), key=lambda unit: abs(converted(given, units, unit) - own))
    if converted(given, units, target) != given:
        warn(
            "as-read", f"The covariate '{name}' was converted from {units} to the hauls' {target}."
        )
    return target


def _merge_recorded(
    name: str, source: CovariateSource, records: pd.DataFrame, sampled: pd.Series
) -> pd.Series:
    """Check the `sampled` values, and use them wherever the survey recorded no value itself."""
    if sampled.isna().all():
        raise InputError(
            f"The covariate '{name}' has no finite value at any haul. Check its area and its "
            "coordinate system."
        )
    if name == "depth" and sampled.dtype.kind == "f" and sampled.median() < 0:
        raise InputError(
            f"{source.grid_table}: depth is negative. If it is elevation, add under [covariates]: "
            f"depth = {{ file = '{source.grid_table}', scale = -1 }}"
            if source.grid_table
            else "The covariate 'depth' is negative at the hauls. For elevation set scale = -1."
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
    """Refuse a covariate whose level or slope is far from that of the values at the hauls.

    A model fitted on one scale and predicted on another would be silently wrong.
    """
    both = recorded.notna() & sampled.notna()
    if recorded.dtype.kind not in "fiu" or sampled.dtype.kind != "f" or not both.any():
        return
    recorded, sampled = recorded[both], sampled[both]
    hauls, maps = recorded.median(), sampled.median()
    remedy = (
        "Remove any scale that stands for a unit. State the covariate's units, and those of the "
        "hauls' column in the survey's column_units. For another sign, set scale = -1."
    )
    if abs(hauls - maps) > max((recorded - hauls).abs().median(), 0.3 * abs(hauls)):
        raise InputError(
            f"The hauls record a median {name} of {hauls:.4g}, but the covariate gives {maps:.4g} "
            f"there. {remedy}"
        )
    if len(sampled) >= 20 and np.ptp(sampled) and np.ptp(recorded):
        slope = recorded.cov(sampled) / sampled.var()
        if abs(recorded.corr(sampled)) > 0.7 and not 1 / _MOST_SLOPE < slope < _MOST_SLOPE:
            raise InputError(
                f"The hauls' {name} changes by {slope:.3g} for each unit of the covariate's, so "
                f"they are not on one scale. {remedy}"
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
