"""Kernels that come from a map, and not from sites: a raster of usage, or polygons."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from grids.maps import open_raster
from grids.polygons import project_polygons, read_polygons
from grids.projection import parse_crs
from overlap.core.errors import InputError, listed, warn
from overlap.density.interface import PredictionDomain
from overlap.kernels.kernel import Footprints, Kernel
from overlap.tables import Table
from overlap.tables.missing import cleaner, raster_codes
from overlap.tables.reading import applied, check_read, filtered
from overlap.tables.settings import TableSettings


class Usage(Kernel):
    """A raster of the predator's density. Its one site is named "all"."""

    name = "usage"
    file: str | Path | xr.DataArray
    """A raster of the predator's density."""
    variable: str | int | None = None
    """The raster's variable or band."""

    def description(self) -> str:
        return "a raster of usage"

    def footprints(self, domain: PredictionDomain, reading: TableSettings) -> Footprints:
        grid, label = domain.grid, "The usage raster"
        variable = None if self.variable is None else str(self.variable)
        missing, crs = reading.missing, reading.crs and parse_crs(reading.crs)
        raster = open_raster(self.file, variable, raster_codes(label, missing), crs)
        raster = replace(raster, clean=cleaner(label, missing))
        cells, means = np.flatnonzero(grid.sea), raster.cell_means(grid)
        if (means < 0).any():
            raise InputError(f"{label} holds {np.nanmin(means):g}. Usage cannot be negative.")
        if blank := int(np.isnan(means[domain.cells]).sum()):
            warn(
                "outside-survey",
                f"{label} has no value in {blank:,} surveyed cells, which get no weight.",
            )
        usage = np.nan_to_num(means[cells])
        animals = usage @ grid.area_km2[cells]
        places = pd.DataFrame({"site": ["all"], "share": 1.0, "animals": animals})
        return Footprints(grid, places, [(cells, usage)])


class Polygons(Kernel):
    """Polygons, each a site with uniform weight. `variable` is the column that names them."""

    name, even = "polygons", True
    file: Any
    """Polygons, each a site with even weight."""
    variable: str | None = None
    """The column that names them."""

    def description(self) -> str:
        return "even weights within polygons"

    def read(self, domain: PredictionDomain, sites: Table | None, reading: TableSettings) -> None:
        for key in super().read(domain, sites, reading).reading_keys:
            raise InputError(f"The polygons kernel has no use for {key}. Remove it.")

    def footprints(self, domain: PredictionDomain, inputs: None) -> Footprints:
        named = named_polygons(self.file, self.variable)
        merged = union_by_name(project_polygons(named, domain.grid.crs), named.index)
        surveyed = shapely.box(*domain.grid.bounds)
        if outside := [name for name, shape in merged.items() if not shape.intersects(surveyed)]:
            raise InputError(
                f"The polygons {listed(outside)} lie off the grid. Check them, or remove them."
            )
        grid = domain.grid.covering(tuple(shapely.total_bounds(merged.to_numpy())))
        places = pd.DataFrame({"site": merged.index, "share": 1.0, "animals": 1.0})
        return Footprints(grid, places, map(grid.shares, merged))


def union_by_name(shapes: np.ndarray, names: pd.Index) -> pd.Series:
    """Merge the polygons of each name, in order of first appearance. None counts as empty."""
    return gpd.GeoSeries(shapes, index=names).groupby(level=0, sort=False).agg(shapely.union_all)


def named_polygons(
    source: Any, variable: str | None, *others: str, where: Mapping[str, Any] | None = None
) -> gpd.GeoSeries:
    """Read polygons, indexed by name.

    Names come from the column `variable`, or else from site or one of `others`. Without such a
    column the polygons are numbered from 1. `where` chooses among them, as in a table.
    """
    frame = read_polygons(source)
    columns = pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str)
    columns = columns.set_axis(np.arange(1, len(frame) + 1))
    if where:
        settings = TableSettings(where=dict(where))
        chosen = filtered(*applied(settings, [Table("the polygons", columns)], ()))
        check_read(settings, [chosen.log])
        frame, columns = frame.iloc[chosen.cells.index - 1], chosen.cells
    if variable is None:  # a column of measurements, such as an area in km2, cannot hold names
        measured = columns.select_dtypes(float)
        columns = columns.drop(columns=measured.columns[(measured % 1 > 0).any()])
    table = Table("the polygons", columns)
    named = variable or table.find("site", *others)
    names = table.labels(named) if named else columns.index.astype(str)
    return frame.geometry.set_axis(names.to_numpy())
