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
from overlap.surface.model import Model
from overlap.surface.patch import Patch
from overlap.surface.scene import Scene

FORMAT_VERSION = 3
_OF_THE_DENSITY = ("axes", "units", "draws", "seed", "method", "credit")
_OF_THE_SCENE = ("records", "layers", "seasons", "moving", "area")


def write_surfaces(path: str | Path, density: Density, scene: Scene, patches: list[Patch]) -> None:
    grid, coast = scene.grid, scene.grid.coast
    if coast_kind(coast) == "own":
        land = read_polygons(coast)
        coast = {"crs": land.crs.to_wkt(), "wkb": land.geometry.to_wkb(hex=True).tolist()}
    meshes = list(dict.fromkeys(patch.model.basis.mesh for patch in patches))
    content = {name: getattr(density, name) for name in _OF_THE_DENSITY}
    content |= {name: getattr(scene, name) for name in _OF_THE_SCENE}
    content["grid"] = [grid.crs.to_wkt(), grid.cell_km, grid.origin, grid.shape, coast]
    content["grid"] += [grid.offset, grid.wet]
    content["meshes"] = [mesh and mesh.to_plain() for mesh in meshes]
    content["patches"] = [
        {part.name: getattr(patch, part.name) for part in fields(patch)}
        | {"model": patch.model.to_plain(), "mesh": meshes.index(patch.model.basis.mesh)}
        for patch in patches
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
    scene = Scene(grid, **{name: content[name] for name in _OF_THE_SCENE})
    meshes, patches = [mesh and Mesh.from_plain(mesh) for mesh in content["meshes"]], []
    for stored in content["patches"]:
        model = Model.from_plain(stored.pop("model"), meshes[stored.pop("mesh")])
        patches.append(Patch(model=model, **stored))
    return {"scene": scene, "patches": patches} | {name: content[name] for name in _OF_THE_DENSITY}


def _upgrade_format_1(content: dict[str, Any]) -> None:
    """It had no fields or seasons, and its draws were not widened where they extrapolate."""
    content |= {"seasons": {}, "meshes": [None]}
    for patch in content["patches"]:
        patch |= {"mesh": 0, "edges": {}}
        for fit in patch["model"]["fits"].values():
            fit["parameters"] = fit.pop("log_lambda")


def _upgrade_format_2(content: dict[str, Any]) -> None:
    """It had no area of the user's own, and no covariates by period."""
    content |= {"moving": {}, "area": None}
    content["grid"] += [(0.0, 0.0), None]
