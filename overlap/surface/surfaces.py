"""Fitted density surfaces with their draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from grids.grid import Grid
from grids.mesh import Mesh
from grids.polygons import read_polygons
from overlap import __version__
from overlap.core import storage
from overlap.core.errors import InputError, suggestion
from overlap.core.periods import Seasons, note_seasons
from overlap.core.workers import Workers, one_thread
from overlap.surface.draws import BATCH
from overlap.surface.extrapolation import beyond_hauls
from overlap.surface.model import Model
from overlap.surface.points import predict_points
from overlap.surface.prediction import Patch, Predictor
from overlap.surface.scene import Scene
from overlap.tables import Source

FORMAT_VERSION = 2  # of saved surfaces
_NETCDF_VERSION = 1
Result = TypeVar("Result")


def period_table(axes: dict[str, np.ndarray]) -> pd.DataFrame:
    """Every combination of years and quarters; one row and no columns if there are neither."""
    return pd.DataFrame(list(product(*axes.values())), columns=list(axes))


@dataclass(frozen=True, eq=False, repr=False)
class Surfaces:
    """Prey densities over a grid and periods, made by `fit_surfaces`.

    Draws are held as coefficients, and turned into densities one at a time when needed.
    The public members are `prey`, `units`, `grid`, `cube`, `density`, `predict` and `save`.
    """

    scene: Scene
    patches: list[Patch]
    axes: dict[str, np.ndarray]
    units: dict[str, str]
    draws: int
    seed: int
    method: str
    credit: str
    _predictors: dict[tuple[int, type], Predictor] = field(default_factory=dict)

    def __repr__(self) -> str:
        sizes = f"{len(self.cells):,} cells, {len(self.periods)} periods, {self.draws} draws"
        return f"<Surfaces of {', '.join(self.prey)}: {sizes}>"

    @property
    def prey(self) -> list[str]:
        return list(self.units)

    @property
    def grid(self) -> Grid:
        return self.scene.grid

    @property
    def depth(self) -> np.ndarray | None:
        return self.scene.layers.get("depth")

    @property
    def seasons(self) -> Seasons:
        return self.scene.seasons

    @cached_property
    def periods(self) -> pd.DataFrame:
        return period_table(self.axes)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells that some model supports. Densities are matrices over these and periods."""
        return np.unique(np.concatenate([patch.cells for patch in self.patches]))

    def patches_of(self, prey: str) -> list[Patch]:
        if prey not in self.units:
            raise InputError(f"There is no surface of '{prey}'. {suggestion(prey, self.prey)}")
        return [patch for patch in self.patches if patch.prey == prey]

    def area_numbers(self, prey: str) -> np.ndarray:
        """Which of a prey's areas each of `cells` is in, or -1 where it has no support."""
        numbers = np.full(len(self.cells), -1)
        for number, patch in enumerate(self.patches_of(prey)):
            numbers[np.searchsorted(self.cells, patch.cells)] = number
        return numbers

    def sample(self, patch: Patch) -> pd.DataFrame:
        return self.scene.sample(patch.prey, patch.rows, patch.model.formula.names)

    @property
    def has_fields(self) -> bool:
        """If so the estimate is smoother than any draw, and than the fish themselves."""
        return any(patch.model.formula.fields for patch in self.patches)

    def extrapolated(self, prey: str) -> dict[str, np.ndarray]:
        """For each covariate, whether each of `cells` lies beyond nearly all hauls in it."""
        found: dict[str, np.ndarray] = {}
        for patch in self.patches_of(prey):
            places, mine = patch.places(self.scene.layers), np.searchsorted(self.cells, patch.cells)
            for name, far in beyond_hauls(patch.model.formula, self.sample(patch), places).items():
                found.setdefault(name, np.zeros(len(self.cells), dtype=bool))[mine] = far
        return found

    def last_survey(self) -> "Surfaces":
        """The same in only the last period that has hauls."""
        if not self.axes:
            return self
        surveyed = self.periods.merge(self.scene.records[list(self.axes)].drop_duplicates())
        surveyed = surveyed if len(surveyed) else self.periods
        axes = {name: np.array(surveyed[name].tolist()[-1:]) for name in self.axes}
        return replace(self, axes=axes, _predictors={})

    def _gathered(
        self, prey: str, dtype: type, values: Callable[[Predictor], np.ndarray]
    ) -> np.ndarray:
        result: np.ndarray = np.zeros((len(self.cells), len(self.periods)), dtype)
        for patch in self.patches_of(prey):
            key = (self.patches.index(patch), dtype)
            predictor = self._predictors.get(key) or Predictor(
                patch, patch.places(self.scene.layers), self.periods, dtype
            )
            if dtype is np.float32:
                self._predictors[key] = predictor
            if len(patch.cells) == len(self.cells):
                return values(predictor)
            result[np.searchsorted(self.cells, patch.cells)] = values(predictor)
        return result

    def matrix(self, prey: str, draw: int | None = None) -> np.ndarray:
        """Density over (cell, period), 0 off the prey's support. Draws are single precision."""
        if draw is None:
            return self._gathered(prey, float, Predictor.estimate)
        with np.errstate(invalid="ignore"):
            return self._gathered(prey, np.float32, lambda found: found.draw(self.seed, draw))

    def over_draws(
        self,
        function: Callable[[np.ndarray], Result],
        label: str,
        workers: Workers,
        only: np.ndarray | None = None,
    ) -> Iterator[Result]:
        """Apply a function to batches of the draws, or of some, in order, on the local cores."""
        draws = np.arange(self.draws) if only is None else only
        batches = [(draws[first : first + BATCH],) for first in range(0, len(draws), BATCH)]
        return workers.map(function, batches, label, threads=True)

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "Conventions": "CF-1.11",
            "source": f"prey-overlap {__version__}",
            "history": f"Made by prey-overlap {__version__}",
            "package_version": __version__,
            "format_version": _NETCDF_VERSION,
            "seed": self.seed,
            "uncertainty": self.method,
            "crs_wkt": self.grid.crs.to_wkt(),
            **({"acknowledgement": self.credit} if self.credit else {}),
        }

    def by_period(
        self, values: np.ndarray, before: dict[str, Any], after: dict[str, Any]
    ) -> xr.DataArray:
        """Label values over (before..., period, after...), with year and quarter for period."""
        coords = before | self.axes | after
        array = xr.DataArray(
            values.reshape([len(v) for v in coords.values()]), coords, tuple(coords)
        )
        return self._described(array)

    def _described(self, array: xr.DataArray) -> xr.DataArray:
        """Add the units of each prey and the seasons' months, and mark periods with no hauls."""
        note_seasons(array, self.seasons)
        if "prey" not in array.dims:
            return array
        prey = array["prey"].to_numpy().tolist()
        array = array.assign_coords(prey_units=("prey", [self.units[name] for name in prey]))
        surveyed = np.ones((len(prey), len(self.periods)), dtype=bool)
        for patch in self.patches if self.axes else ():
            if patch.prey in prey:
                seen = pd.MultiIndex.from_frame(
                    self.scene.records[list(self.axes)].iloc[patch.rows]
                )
                surveyed[prey.index(patch.prey)] &= pd.MultiIndex.from_frame(self.periods).isin(
                    seen
                )
        if not surveyed.all():
            shape = [len(prey), *map(len, self.axes.values())]
            array = array.assign_coords(surveyed=(("prey", *self.axes), surveyed.reshape(shape)))
        return array

    def unit_text(self) -> str:
        """The one unit of all prey, or "1" where they differ and `prey_units` must be read."""
        distinct = set(self.units.values())
        return distinct.pop() if len(distinct) == 1 else "1"

    def _mapped(self, matrices: dict[str, np.ndarray], **attrs: str) -> xr.DataArray:
        """Each prey's (cell, period) matrix on the whole grid, NaN off its support."""
        full = np.full((len(matrices), len(self.periods), self.grid.size), np.nan, np.float32)
        for layer, (prey, matrix) in zip(full, matrices.items(), strict=True):
            supported = self.area_numbers(prey) >= 0
            layer[:, self.cells[supported]] = matrix[supported].T
        shaped = full.reshape(len(matrices), *map(len, self.axes.values()), -1)
        return self._described(
            self.grid.label(shaped, prey=list(matrices), **self.axes)
        ).assign_attrs(attrs)

    def density(self, prey: str | None = None, *, draw: int | None = None) -> xr.DataArray:
        """The density of one prey or of all over (prey, year, quarter, y, x), or a draw of it."""
        if draw is not None and not 0 <= draw < self.draws:
            raise InputError(f"draw is {draw}, but there are {self.draws} draws, counted from 0.")
        with one_thread():
            matrices = {
                name: self.matrix(name, draw).astype(np.float32)
                for name in ([prey] if prey else self.prey)
            }
        units = self.units[prey] if prey else self.unit_text()
        array = self._mapped(matrices, long_name="expected prey density", units=units).rename(
            "density"
        )
        return array.squeeze("prey") if prey else array

    def predict(self, points: Source, *, extrapolate: bool = False) -> xr.Dataset:
        """Density at any positions and periods.

        Parameters
        ----------
        points
            A table with lon, lat and the period (or a date), and any of the model's covariates.
            One that it lacks comes from the map, or is held at its reference.
        extrapolate
            Predict off the survey's support too. Otherwise such points are NaN, with a warning.

        Returns
        -------
        xarray.Dataset
            `estimate` and `presence` over (prey, point), and `density` over (prey, point, draw).
        """
        with one_thread(), np.errstate(invalid="ignore"):
            return predict_points(self, points, extrapolate=extrapolate)

    def cube(self, *, jobs: int | None = None, progress: bool = False) -> xr.Dataset:
        """`density`, `presence` and `cv` over (prey, year, quarter, y, x); NaN off the support."""
        presence, cv = {}, {}
        for prey in self.prey:
            presence[prey] = self._gathered(prey, float, Predictor.presence).astype(np.float32)
            cv[prey] = self._variation(prey, Workers(jobs, progress=progress))
        variables = {
            "density": self.density(),
            "presence": self._mapped(
                presence, long_name="probability of a catch above zero", units="1"
            ),
            "cv": self._mapped(
                cv, long_name="coefficient of variation of density over draws", units="1"
            ),
        }
        return xr.Dataset(variables, attrs={"title": "Prey density surfaces", **self.provenance})

    def _variation(self, prey: str, workers: Workers) -> np.ndarray:
        estimate = self.matrix(prey).astype(np.float32)
        scale = np.where(estimate > 1e-12 * estimate.max(), estimate, estimate.max())
        failed = np.any([patch.failed for patch in self.patches_of(prey)], axis=0)

        def sums(draws: np.ndarray) -> np.ndarray:
            totals = np.zeros((2, *estimate.shape), np.float32)
            for draw in (draw for draw in draws if not failed[draw]):
                departure = self.matrix(prey, draw)
                departure -= estimate
                departure /= scale
                totals[0] += departure
                totals[1] += np.square(departure, out=departure)
            return totals.astype(float)

        count = self.draws - int(np.sum(failed))
        if count < 2:
            return estimate * np.nan
        first, second = (
            sum(self.over_draws(sums, f"Mapping {prey}", workers), np.zeros((2, 1, 1))) / count
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = np.sqrt(np.maximum(second - first**2, 0) * count / (count - 1))
            return (spread / (first + estimate / scale)).astype(np.float32)

    def save(self, path: str | Path) -> None:
        """Write the models, their data and their draws to one .npz file, without pickle."""
        grid, coast = self.grid, self.grid.coast
        if coast is not None and not (isinstance(coast, str) and coast == "none"):
            land = read_polygons(coast)
            coast = {"crs": land.crs.to_wkt(), "wkb": land.geometry.to_wkb(hex=True).tolist()}
        content = {
            name: getattr(self, name)
            for name in ("axes", "units", "draws", "seed", "method", "credit")
        }
        content["grid"] = [grid.crs.to_wkt(), grid.cell_km, grid.origin, grid.shape, coast]
        content |= {"records": self.scene.records, "layers": self.scene.layers}
        meshes = list(dict.fromkeys(patch.model.basis.mesh for patch in self.patches))
        content |= {"seasons": self.seasons, "meshes": [m and m.to_plain() for m in meshes]}
        content["patches"] = [
            {f.name: getattr(patch, f.name) for f in fields(patch)}
            | {"model": patch.model.to_plain(), "mesh": meshes.index(patch.model.basis.mesh)}
            for patch in self.patches
        ]
        storage.save(path, "surfaces", FORMAT_VERSION, content)


def load_surfaces(path: str | Path) -> Surfaces:
    """Open a file written by `Surfaces.save`, such as a run's models/surfaces.npz."""
    content = storage.load(path, "surfaces", FORMAT_VERSION)
    crs, cell_km, origin, shape, coast = content.pop("grid")
    if isinstance(coast, dict):
        coast = gpd.GeoSeries.from_wkb(coast["wkb"], crs=coast["crs"])
    grid = Grid(pyproj.CRS(crs), cell_km, tuple(origin), tuple(shape), coast)
    if "meshes" not in content:
        _upgrade_format_1(content)
    scene = Scene(grid, content.pop("records"), content.pop("layers"), content.pop("seasons"))
    meshes, patches = [m and Mesh.from_plain(m) for m in content.pop("meshes")], []
    for stored in content.pop("patches"):
        model = Model.from_plain(stored.pop("model"), meshes[stored.pop("mesh")])
        patches.append(Patch(model=model, **stored))
    return Surfaces(scene, patches, **content)


def _upgrade_format_1(content: dict[str, Any]) -> None:
    """It had no fields or seasons, and its draws were not widened where they extrapolate."""
    content |= {"seasons": {}, "meshes": [None]}
    for patch in content["patches"]:
        patch |= {"mesh": 0, "edges": {}}
        for fit in patch["model"]["fits"].values():
            fit["parameters"] = fit.pop("log_lambda")
