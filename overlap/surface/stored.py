"""Surfaces as one file, in today's format and from every earlier one."""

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
from overlap.surface.fitted_surface import SurfaceWithDraws
from overlap.surface.model import Model

FORMAT_VERSION = 3
_OF_THE_DENSITY = ("axes", "units", "draws", "seed", "method", "credit")
_OF_THE_DOMAIN = ("records", "layers", "seasons", "moving", "area")


def write_surfaces(
    path: str | Path,
    density: Density,
    domain: SurveyDomain,
    fitted_surfaces: list[SurfaceWithDraws],
) -> None:
    grid, coast = domain.grid, domain.grid.coast
    if coast_kind(coast) == "own":
        land = read_polygons(coast)
        coast = {"crs": land.crs.to_wkt(), "wkb": land.geometry.to_wkb(hex=True).tolist()}
    meshes = list(dict.fromkeys(surface.model.basis.mesh for surface in fitted_surfaces))
    content = {name: getattr(density, name) for name in _OF_THE_DENSITY}
    content |= {name: getattr(domain, name) for name in _OF_THE_DOMAIN}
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
    """The arguments of `Surfaces.of`."""
    content = storage.load(path, "surfaces", FORMAT_VERSION)
    if "meshes" not in content:
        _upgrade_format_1(content)
    if "moving" not in content:
        _upgrade_format_2(content)
    crs, cell_km, origin, shape, coast, offset, wet = content["grid"]
    if isinstance(coast, dict):
        coast = gpd.GeoSeries.from_wkb(coast["wkb"], crs=coast["crs"])
    grid = Grid(pyproj.CRS(crs), cell_km, tuple(origin), tuple(shape), coast, tuple(offset), wet)
    domain = SurveyDomain(grid, **{name: content[name] for name in _OF_THE_DOMAIN})
    meshes, fitted_surfaces = [mesh and Mesh.from_plain(mesh) for mesh in content["meshes"]], []
    for stored in content["patches"]:
        model = Model.from_plain(stored.pop("model"), meshes[stored.pop("mesh")])
        fitted_surfaces.append(SurfaceWithDraws(model=model, **stored))
    return {"domain": domain, "fitted_surfaces": fitted_surfaces} | {
        name: content[name] for name in _OF_THE_DENSITY
    }


def _upgrade_format_1(content: dict[str, Any]) -> None:
    """It had no fields or seasons, and its draws were not widened where they extrapolate."""
    content |= {"seasons": {}, "meshes": [None]}
    for surface in content["patches"]:
        surface |= {"mesh": 0, "edges": {}}
        for fit in surface["model"]["fits"].values():
            fit["parameters"] = fit.pop("log_lambda")


def _upgrade_format_2(content: dict[str, Any]) -> None:
    """It had no area of the user's own, and no covariates by period."""
    content |= {"moving": {}, "area": None}
    content["grid"] += [(0.0, 0.0), None]
