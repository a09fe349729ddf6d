"""The stages that open a user's density, and that map and index any density."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from grids.coast import coast_kind
from grids.polygons import read_polygons
from overlap.core.errors import InputError, collected, warn
from overlap.core.storage import file_name
from overlap.density.formats import write_geopackage, write_geotiff
from overlap.density.interface import Density
from overlap.density.maps import MapsSummary, write_draws, write_maps
from overlap.density.reduction import Summary
from overlap.indices.areas import NAMING_COLUMNS, WHOLE, AreaIndices, is_per_area
from overlap.indices.whole_area import WholeArea
from overlap.kernels.kernel_weights import named_polygons
from overlap.report.results import COAST_FILE, MEAN_FILE, OVERLAY_FILE
from overlap.study.context import Facts, Run, Stage, density_key
from overlap.study.file import Study
from overlap.study.limits import own_overlay
from overlap.study.preview import preview_on

_MOST_GEOTIFF_VALUES = 100_000_000  # of one prey, unless the study asks for GeoTIFF


class DensityStage(Stage):
    name, until = "density", "surfaces"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return None if study.density is None else (study.density, study.grid, study.seed)

    @staticmethod
    def files(study: Study) -> list[str]:
        return []

    def store(self) -> Facts:
        run, density = self.run, self.run.density
        if "response" in run.stages:
            with collected():  # the later stages give these warnings themselves
                preview_on(run.study, density, density.axes, density.prey, density.draws)
        return {"crs": density.grid.crs.to_string(), "credit": density.credit}


class SurfacesStage(Stage):
    name, until, joint = "surfaces", "surfaces", True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._maps, self._indices = MapsSummary(run.density), WholeArea(run.density)

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        key = density_key(keys)
        return (key, study.output.geotiff, study.output.draws) if key else None

    @staticmethod
    def files(study: Study) -> list[str]:
        draws = ["draws.nc"] if study.output.draws else []
        coast = [COAST_FILE] if coast_kind(study.grid.coast) == "own" else []
        return ["surfaces.nc", "indices.csv", MEAN_FILE, "geotiff/*.tif", *draws, *coast]

    def summaries(self) -> list[Summary[Any]]:
        return [self._maps, self._indices]

    def store(self) -> Facts:
        run, density, coast = self.run, self.run.density, self.run.study.grid.coast
        run.write("surfaces.nc", partial(write_maps, density, self._maps.result()))
        run.write("indices.csv", self._indices.result())
        run.write(MEAN_FILE, self._indices.mean_density())
        if self._wants_geotiff():
            self._geotiffs(run.outputs.folder / "surfaces.nc")
        if run.study.output.draws:
            run.write("draws.nc", partial(write_draws, density))
        if own_coast := coast_kind(coast) == "own":
            run.write(COAST_FILE, partial(write_geopackage, read_polygons(coast).geometry, "land"))
        last = density.periods.iloc[[density.last_surveyed]].to_dict("list")
        return {
            "units": density.units,
            "draws": density.draws,
            "cell_km": density.grid.cell_km,
            "cells": len(density.cells),
            "last_period": {name: values[0] for name, values in last.items()},
            "coast": COAST_FILE if own_coast else density.grid.coast,
        }

    def _wants_geotiff(self) -> bool:
        density, asked = self.run.density, self.run.study.output.geotiff
        if asked is not None or not find_spec("rasterio"):
            return bool(asked)
        if large := len(density.periods) * density.grid.size > _MOST_GEOTIFF_VALUES:
            warn(
                "unusual-output",
                "The maps are too large for GeoTIFF by default. Set output.geotiff = true for it.",
            )
        return not large

    def _geotiffs(self, cube: Path) -> None:
        with xr.open_dataset(cube, decode_coords="all", cache=False) as maps:
            for number, (prey, units) in enumerate(self.run.density.units.items()):
                for name, unit in (("density", units), ("cv", "1")):
                    layers = maps[name].isel(prey=number).assign_attrs(units=unit)
                    self.run.write(
                        f"geotiff/{file_name(prey)}_{name}.tif", partial(write_geotiff, layers)
                    )


class OverlayStage(Stage):
    """Keeps a copy of the user's polygons, so that the folder alone can give the figures."""

    name, until = "overlay", "surfaces"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (study.output.overlay,) if own_overlay(study) else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return [OVERLAY_FILE]

    def store(self) -> Facts:
        named = named_polygons(self.run.study.output.overlay, None, *NAMING_COLUMNS)
        shapes = named.rename_axis("site").reset_index(name="geometry")
        self.run.write(OVERLAY_FILE, partial(write_geopackage, shapes, "overlay"))
        return {}


class AreasStage(Stage):
    name, until, joint = "areas", "surfaces", True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._sets = area_summaries(run.study, run.density)

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        own = study.areas or study.grid.area is not None or study.density is not None
        per_area = study.selection.per_km2 or any(
            is_per_area(prey.units or "") for prey in study.prey.values()
        )
        return (density_key(keys), study.areas) if own or per_area else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return ["areas.csv"]

    def summaries(self) -> list[Summary[Any]]:
        return list(self._sets.values())

    def store(self) -> Facts:
        tables = {name: summary.result() for name, summary in self._sets.items()}
        self.run.write("areas.csv", pd.concat(tables, names=["areas"]).reset_index("areas"))
        return {"sets": list(tables)}


def area_summaries(study: Study, density: Density) -> dict[str, AreaIndices]:
    found = {WHOLE: AreaIndices(density, None, None)}
    for name, areas in study.areas.items():
        try:
            found[name] = AreaIndices(density, areas.file, areas.variable)
        except InputError as error:
            raise InputError(f"areas.{name}: {error}") from None
    return found
