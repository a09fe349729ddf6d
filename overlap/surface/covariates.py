"""Covariates at the hauls and on the grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from grids.grid import Grid
from grids.ices import rectangle_names
from grids.rasters import RASTER_SUFFIXES, Points, Raster, open_raster
from overlap.core.errors import InputError, warn
from overlap.surface.settings import Covariate
from overlap.tables import read_table


def open_covariate(name: str, covariate: Covariate) -> Raster | Points:
    source = covariate.file
    variable = None if covariate.variable is None else str(covariate.variable)
    if isinstance(source, xr.DataArray) or (
        not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() in RASTER_SUFFIXES
    ):
        return open_raster(source, variable)
    table = read_table(source, ["lon", "lat", variable or name], f"table of {name}")
    (lon, lat), values = table.positions(required=True), table.covariate(variable or name)
    known = values.notna().to_numpy()
    if known.sum() < 2:
        raise InputError(f"{table.label} has fewer than two values of {variable or name}.")
    if not known.all():
        warn(f"{table.label}: {(~known).sum():,} points have no {variable or name}; left out.")
    lon, lat, values = (column.to_numpy()[known] for column in (lon, lat, values))
    return Points(lon, lat, values, covariate.reach_km)


def position_layers(grid: Grid) -> dict[str, np.ndarray]:
    """What every cell has by its place alone. In formulas x and y are in km."""
    (x, y), (lon, lat) = grid.centres.T / 1e3, grid.lonlat.T
    return {"x": x, "y": y, "lon": lon, "lat": lat, "rectangle": rectangle_names(lon, lat)}


def attach(
    records: pd.DataFrame, grid: Grid, name: str, covariate: Covariate, *, categorical: bool
) -> np.ndarray:
    """A covariate on the grid. Records keep a value of their own, and otherwise take its."""
    source = open_covariate(name, covariate)

    def at(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        values = source.at(lon, lat, nearest=categorical)
        return values * covariate.scale if values.dtype.kind == "f" else values

    lon, lat = records["lon"].to_numpy(), records["lat"].to_numpy()
    sampled = pd.Series(at(lon, lat), index=records.index)
    if (
        sampled.isna().mean() > 0.5
        and (abs(lon) <= 90).all()
        and pd.notna(at(lat, lon)).mean() > 0.5
    ):
        raise InputError(
            f"The covariate '{name}' misses the hauls, but covers them if longitude and latitude "
            "are swapped. Check those two columns in both."
        )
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
            warn(f"{filled:,} hauls have no {name} and take it from the covariate's file.")
        sampled = records[name].fillna(sampled)
    records[name] = sampled
    return at(*grid.lonlat.T)


def _check_agreement(name: str, own: pd.Series, sampled: pd.Series) -> None:
    """A model fitted on one scale and predicted on another would be wrong without a sign."""
    both = own.notna() & sampled.notna()
    if own.dtype.kind not in "fiu" or sampled.dtype.kind != "f" or not both.any():
        return
    ours, theirs = own[both].median(), sampled[both].median()
    if abs(ours - theirs) > max((own[both] - ours).abs().median(), 0.3 * abs(ours)):
        raise InputError(
            f"The hauls record a median {name} of {ours:.4g}, but the covariate gives {theirs:.4g} "
            "there. Set its scale so that both have the same sign and units."
        )


def depth_from_hauls(records: pd.DataFrame, grid: Grid) -> np.ndarray:
    """Depth on the grid, interpolated between the hauls; also fills the hauls that lack it."""
    known, lacking = records[records["depth"].notna()], records["depth"].isna()
    lon, lat, depth = known[["lon", "lat", "depth"]].to_numpy().T
    points = Points(lon, lat, depth, reach_km=np.inf)
    if lacking.any():
        records.loc[lacking, "depth"] = points.at(
            *records.loc[lacking, ["lon", "lat"]].to_numpy().T
        )
        warn(f"{lacking.sum():,} hauls have no depth, and take it from the hauls around them.")
    return points.at(*grid.lonlat.T)
