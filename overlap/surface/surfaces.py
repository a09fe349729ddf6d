"""Fitted density surfaces with their draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.periods import Axes, period_numbers, period_table
from overlap.core.storage import atomic
from overlap.core.workers import Workers, one_thread
from overlap.density.interface import ESTIMATE, Density
from overlap.density.maps import MapsSummary, as_dataset, write_draws
from overlap.density.reduction import summarised
from overlap.surface.catchability import catchability_table, of_hauls
from overlap.surface.domain import SurveyDomain
from overlap.surface.extrapolation import beyond_hauls
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.points import predict_points
from overlap.surface.prediction import Predictor
from overlap.surface.stored import read_surfaces, write_surfaces
from overlap.surface.thin import fewest_hauls
from overlap.survey.dates import shares_of_year
from overlap.survey.fleets import fleets_of
from overlap.tables import Source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surfaces(Density):
    """Prey densities over a grid and periods, made by `fit_surfaces`.

    Draws are held as coefficients, and turned into densities one at a time when needed. The public
    members are `prey`, `units`, `grid`, `cube`, `density`, `predict`, `catchability`, `save` and
    `write_draws`.
    """

    described_as: ClassVar = "surfaces, from fit_surfaces"

    domain: SurveyDomain
    fitted_surfaces: list[FittedSurface]
    _predictors: dict[int, Predictor] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        domain: SurveyDomain,
        fitted_surfaces: list[FittedSurface],
        axes: Axes,
        units: dict[str, str],
        **rest: Any,
    ) -> "Surfaces":
        """Assemble the fitted surfaces. `rest` holds draws, seed, method, credit and ages."""
        cells = np.unique(np.concatenate([surface.cells for surface in fitted_surfaces]))
        periods = period_table(axes)
        areas = {prey: np.full(len(cells), -1, np.int16) for prey in units}
        surveyed = {prey: np.ones(len(periods), dtype=bool) for prey in units}
        for surface in fitted_surfaces:
            numbers = areas[surface.prey]
            numbers[np.searchsorted(cells, surface.cells)] = numbers.max() + 1
            seen = period_numbers(periods, domain.records[list(axes)].iloc[surface.rows])
            hauls = np.bincount(seen[seen >= 0], minlength=len(periods))
            surveyed[surface.prey] &= (hauls > 0) & (hauls >= fewest_hauls(hauls.max()))
        return cls(
            grid=domain.grid,
            cells=cells,
            depth=domain.layers.get("depth"),
            seasons=domain.seasons,
            own_cells=domain.own_cells,
            axes=axes,
            units=units,
            areas=areas,
            surveyed=surveyed,
            domain=domain,
            fitted_surfaces=fitted_surfaces,
            **rest,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches out of a pickle, since they are large and quick to rebuild."""
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"_predictors": {}}

    def surfaces_of(self, prey: str) -> list[FittedSurface]:
        self.check_prey(prey)
        return [surface for surface in self.fitted_surfaces if surface.prey == prey]

    def sample(self, surface: FittedSurface) -> pd.DataFrame:
        return self.domain.sample(surface.prey, surface.rows, surface.model.formula.names)

    def places(self, surface: FittedSurface, periods: slice = slice(None)) -> dict[str, np.ndarray]:
        return self.domain.places(surface.model.formula.names, surface.cells, self.periods[periods])

    def _predictor(self, surface: FittedSurface) -> Predictor:
        if (number := self.fitted_surfaces.index(surface)) not in self._predictors:
            self._predictors[number] = Predictor(surface, self.places(surface), self.periods)
        return self._predictors[number]

    def _merge(self, prey: str, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Merge one array for each of a prey's fitted surfaces into one of shape (..., cell)."""
        if parts[0].shape[-1] == len(self.cells):
            return parts[0]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        whole = np.zeros((*shape, len(self.cells)), parts[0].dtype)
        for number, part in enumerate(parts):
            whole[..., self.areas[prey] == number] = part
        return whole

    def _each(self, prey: str, predict: Callable[[FittedSurface, Predictor], Any]) -> list[Any]:
        return [predict(surface, self._predictor(surface)) for surface in self.surfaces_of(prey)]

    def read(self, prey: str, periods: slice, draws: Sequence[int]) -> Iterator[np.ndarray]:
        def stream(surface: FittedSurface, predictor: Predictor) -> Iterable[np.ndarray]:
            if list(draws) == [ESTIMATE]:
                return [predictor.estimate(periods)]
            return predictor.draws(self.seed, draws, periods)

        return (self._merge(prey, parts) for parts in zip(*self._each(prey, stream), strict=True))

    def presence(self, prey: str, periods: slice) -> np.ndarray:
        return self._merge(prey, self._each(prey, lambda _, p: p.presence(periods)))

    @property
    def too_smooth(self) -> bool:
        return any(surface.model.formula.fields for surface in self.fitted_surfaces)

    def extrapolated(self, prey: str, periods: slice) -> dict[str, np.ndarray]:
        """Return, for each covariate, a mask of where it is below or above 99% of the hauls."""
        fitted_surfaces = self.surfaces_of(prey)
        each = [
            beyond_hauls(p.model.formula, self.sample(p), self.places(p, periods))
            for p in fitted_surfaces
        ]
        nowhere = [np.zeros(len(surface.cells), dtype=bool) for surface in fitted_surfaces]
        return {
            name: self._merge(prey, [f.get(name, no) for f, no in zip(each, nowhere, strict=True)])
            for name in dict.fromkeys(name for masks in each for name in masks)
        }

    def rates(self, surface: FittedSurface) -> np.ndarray:
        """Return the catch rate of each haul behind a surface, in the reference's units."""
        y, offset = surface.model.observed(sample := self.sample(surface))
        return y / np.exp(offset) / of_hauls(surface, sample)

    def catches(self, prey: str) -> pd.DataFrame:
        domain, parts = self.domain, []
        for surface in self.surfaces_of(prey):
            hauls = domain.records.iloc[surface.rows]
            fleets = pd.Series(fleets_of(hauls, surface.model.fleet_columns), hauls.index)
            own = fleets == surface.reference_fleet
            for name in set(domain.time) - {"year"}:
                for _, in_season in fleets.groupby(hauls[name]):
                    if not own[in_season.index].any():
                        own[in_season.index] = in_season == in_season.mode().iloc[0]
            about = hauls[["lon", "lat", "x", "y", *domain.time]]
            parts.append(
                about.assign(
                    share_of_year=shares_of_year(hauls, domain.seasons),
                    rate=self.rates(surface),
                    reference=own,
                )
            )
        hauls = pd.concat(parts)
        if domain.area is None:
            return hauls
        return hauls[domain.area[self.grid.locate(hauls[["x", "y"]].to_numpy() * 1e3)]]

    def _overview(self) -> pd.DataFrame:
        rows = [
            (p.label, self.units[p.prey], p.model.family.name, len(p.rows), int(p.failed.sum()))
            for p in self.fitted_surfaces
        ]
        return pd.DataFrame(rows, columns=["prey", "units", "family", "hauls", "failed_draws"])

    @public()
    def predict(self, points: Source, *, extrapolate: bool = False) -> xr.Dataset:
        """Predict density at any positions and periods.

        Parameters
        ----------
        points
            A table with lon, lat and the period (or a date), and any of the model's covariates.
            A covariate that it lacks is taken from the map, or held at its reference value.
        extrapolate
            Predict off the survey's support too. Otherwise such points are NaN, with a warning.

        Returns
        -------
        xarray.Dataset
            `estimate` and `presence` over (prey, point), and `density` over (prey, point, draw).

        Examples
        --------
        >>> import overlap, pandas as pd
        >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
        >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
        >>> surfaces = overlap.fit_surfaces(hauls, **quick)
        >>> surfaces.predict(pd.DataFrame({"lon": [1.0], "lat": [56.0]}))["density"].shape
        (1, 1, 5)
        """
        with one_thread(), np.errstate(invalid="ignore"):
            return predict_points(
                self, self.domain, self.fitted_surfaces, points, extrapolate=extrapolate
            )

    @public()
    def catchability(self) -> pd.DataFrame:
        """Return what each survey and gear catches, over what the reference would in its place.

        Returns
        -------
        pandas.DataFrame
            A row for each prey, survey and gear, as in catchability.csv: the ratio's `estimate`,
            `lower` and `upper`, how far that fleet meets the others, and anything that its ratio
            is `confounded_with`. It is empty if the models have neither survey nor gear.

        Examples
        --------
        >>> import overlap
        >>> table = overlap.simulated_survey().assign(survey=["old", "new"] * 600)
        >>> table.loc[table["survey"] == "new", "cod"] *= 3
        >>> keys = {"formula": "s(depth) + f(survey)", "reference": {"survey": "old"}}
        >>> quick = dict(surface=keys, uncertainty={"draws": 5}, jobs=1)
        >>> surfaces = overlap.fit_surfaces(overlap.read_survey(table, ["cod"]), **quick)
        >>> surfaces.catchability()["estimate"].round().tolist()
        [3.0, 1.0]
        """
        with one_thread():
            return catchability_table(self.domain, self.fitted_surfaces, self.units)

    @public()
    def cube(
        self, *, jobs: int | None = None, scheduler: str | None = None, progress: bool = False
    ) -> xr.Dataset:
        """Return the maps of every prey and period.

        Parameters
        ----------
        jobs, scheduler, progress
            As for `compute_availability`.

        Returns
        -------
        xarray.Dataset
            `density`, `presence` and `cv` over (prey, year, quarter, y, x); NaN off the support.

        Examples
        --------
        >>> import overlap
        >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
        >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
        >>> list(overlap.fit_surfaces(hauls, **quick).cube())
        ['density', 'presence', 'cv']
        """
        workers = Workers(jobs, scheduler, progress)
        return as_dataset(self, summarised(self, MapsSummary(self), workers))

    @public()
    def write_draws(self, path: str | Path) -> None:
        """Write every draw's maps as NetCDF, for other programs or for `open_density`.

        Parameters
        ----------
        path
            The file to write. It holds `density` over (prey, year, quarter, draw, y, x), and
            `estimate`.

        Examples
        --------
        >>> import overlap
        >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
        >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
        >>> overlap.fit_surfaces(hauls, **quick).write_draws("draws.nc")
        >>> overlap.open_density("draws.nc").draws
        5
        """
        with atomic(path) as temporary:
            write_draws(self, temporary)

    @public()
    def save(self, path: str | Path) -> None:
        """Write the models, their data and their draws to one .npz file, without pickle.

        Parameters
        ----------
        path
            The file to write, which `load_surfaces` reads.

        Examples
        --------
        >>> import overlap
        >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
        >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
        >>> overlap.fit_surfaces(hauls, **quick).save("surfaces.npz")
        """
        write_surfaces(path, self, self.domain, self.fitted_surfaces)


@public()
def load_surfaces(path: str | Path) -> Surfaces:
    """Open saved surfaces.

    Parameters
    ----------
    path
        A file written by `Surfaces.save`, such as a run's models/surfaces.npz.

    Returns
    -------
    Surfaces

    Examples
    --------
    >>> import overlap
    >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
    >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
    >>> overlap.fit_surfaces(hauls, **quick).save("surfaces.npz")
    >>> overlap.load_surfaces("surfaces.npz").prey
    ['cod']
    """
    return Surfaces.of(**read_surfaces(path))
