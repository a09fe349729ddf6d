"""Write surfaces to one file, and read them from the current format or any earlier one."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyproj

from grids.coast import coast_kind
from grids.grid import Grid
from grids.mesh import Mesh
from grids.polygons import read_polygons
from overlap.core import storage
from overlap.density.interface import Density
from overlap.surface.domain import SurveyDomain
from overlap.surface.fitted_surface import Benchmark, FittedSurface
from overlap.surface.model import Model

# 4 lets a field be a slope, 5 lets a surface have a benchmark, and 6 adds fleets, ages and
# the areas and regions of a user's cells.
FORMAT_VERSION = 6
_DENSITY_KEYS = ("axes", "units", "draws", "seed", "method", "credit", "ages")
_DOMAIN_KEYS = ("records", "layers", "seasons", "moving", "area", "own_cells")


def write_surfaces(
    path: str | Path, density: Density, domain: SurveyDomain, fitted_surfaces: list[FittedSurface]
) -> None:
    grid, coast = domain.grid, domain.grid.coast
    if coast_kind(coast) == "own":
        land = read_polygons(coast)
        coast = {"crs": land.crs.to_wkt(), "wkb": land.geometry.to_wkb(hex=True).tolist()}
    meshes = list(dict.fromkeys(surface.model.basis.mesh for surface in fitted_surfaces))
    content = {name: getattr(density, name) for name in _DENSITY_KEYS}
    content |= {name: getattr(domain, name) for name in _DOMAIN_KEYS}
    content["grid"] = [grid.crs.to_wkt(), grid.cell_km, grid.origin, grid.shape, coast]
    content["grid"] += [grid.offset, grid.wet]
    content["meshes"] = [mesh and mesh.to_plain() for mesh in meshes]
    content["patches"] = [
        {part.name: getattr(surface, part.name) for part in fields(surface)}
        | {"model": surface.model.to_plain(), "mesh": meshes.index(surface.model.basis.mesh)}
        for surface in fitted_surfaces
    ]
    storage.save(path, "surfaces", FORMAT_VERSION, content)


def read_surfaces(path: str | Path) -> dict[str, Any]:
    """Read a file of surfaces, and return the arguments of `Surfaces.of`."""
    content = storage.load(path, "surfaces", FORMAT_VERSION)
    if "meshes" not in content:
        _upgrade_format_1(content)
    if "moving" not in content:
        _upgrade_format_2(content)
    content = {"ages": {}, "own_cells": None} | content
    crs, cell_km, origin, shape, coast, offset, wet = content["grid"]
    if isinstance(coast, dict):
        coast = gpd.GeoSeries.from_wkb(coast["wkb"], crs=coast["crs"])
    grid = Grid(pyproj.CRS(crs), cell_km, tuple(origin), tuple(shape), coast, tuple(offset), wet)
    domain = SurveyDomain(grid, **{name: content[name] for name in _DOMAIN_KEYS})
    meshes, fitted_surfaces = [mesh and Mesh.from_plain(mesh) for mesh in content["meshes"]], []
    for stored in content["patches"]:
        model = Model.from_plain(stored.pop("model"), meshes[stored.pop("mesh")])
        if stored.get("benchmark"):
            stored["benchmark"] = Benchmark(*stored["benchmark"])
        fitted_surfaces.append(FittedSurface(model=model, **stored))
    of_density = {name: content[name] for name in _DENSITY_KEYS}
    return {"domain": domain, "fitted_surfaces": fitted_surfaces, **of_density}


def _upgrade_format_1(content: dict[str, Any]) -> None:
    """Upgrade format 1 in place. It has no fields, seasons or uncertainty from extrapolation."""
    content |= {"seasons": {}, "meshes": [None]}
    for surface in content["patches"]:
        surface |= {"mesh": 0, "edges": {}}
        for fit in surface["model"]["fits"].values():
            fit["parameters"] = fit.pop("log_lambda")


def _upgrade_format_2(content: dict[str, Any]) -> None:
    """Upgrade format 2 in place. It has no user's area and no time-varying covariates."""
    content |= {"moving": {}, "area": None}
    content["grid"] += [(0.0, 0.0), None]
