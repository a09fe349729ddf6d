"""Predict density at positions and periods that the user gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial import KDTree

from grids.ices import rectangle_names
from grids.polygons import convex_hull
from overlap.core.errors import InputError, collected, listed, warn, warn_again
from overlap.core.periods import period_numbers, period_texts
from overlap.core.settings import MAX_VALUES
from overlap.density.interface import Density
from overlap.gam.basis import Basis
from overlap.surface.domain import SurveyDomain
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.prediction import Predictor
from overlap.survey.fleets import level_text
from overlap.tables import Source, Table, label_key, read_table
from overlap.tables.periods import periods_of
from overlap.tables.places import read_positions

_AVERAGE = object()  # stands for a new level of a random effect, whose effect is zero


def predict_points(
    surfaces: Density,
    domain: SurveyDomain,
    fitted_surfaces: list[FittedSurface],
    source: Source,
    *,
    extrapolate: bool,
) -> xr.Dataset:
    """Return the Dataset of `Surfaces.predict` for the table of points in `source`."""
    prey = surfaces.prey
    table = read_table(source, ["lon", "lat", *surfaces.axes], "table of points")
    points = _positions(domain, table)
    if (size := len(prey) * len(points) * surfaces.draws) > MAX_VALUES:
        raise InputError(
            f"Prey, points and draws make {size:,} values; the limit is {MAX_VALUES:,}. Predict "
            "the points in groups."
        )
    period = _period_numbers(surfaces, domain, table)
    cell = points["cell"].to_numpy()
    mapped = _from_maps(domain, fitted_surfaces, cell, surfaces.periods, period)
    estimate, presence = np.full((2, len(prey), len(points)), np.nan)
    density = np.full((len(prey), len(points), surfaces.draws), np.nan, np.float32)
    with collected() as warnings:  # so that a warning common to all prey is given once
        for row, name in enumerate(prey):
            fits = [surface for surface in fitted_surfaces if surface.prey == name]
            for surface, places, rows in _points_by_surface(
                domain, fits, table, points, mapped, extrapolate
            ):
                rows = rows[period[rows] >= 0]
                if not len(rows):
                    continue
                # A place that is asked for in many periods is predicted once, in all of them.
                place = places.iloc[rows].groupby(list(places), sort=False).ngroup().to_numpy()
                distinct = places.iloc[rows].drop_duplicates()
                columns = {column: distinct[column].to_numpy() for column in distinct}
                predictor = Predictor(surface, columns, surfaces.periods)
                chosen = period[rows], place
                estimate[row, rows] = predictor.estimate()[chosen]
                presence[row, rows] = predictor.presence()[chosen]
                for draws in surfaces.batches():
                    drawn = predictor.draws(surfaces.seed, draws, slice(0, len(surfaces.periods)))
                    for draw, values in zip(draws, drawn, strict=True):
                        density[row, rows, draw] = values[chosen]
    warn_again(map(vars, warnings))
    dims, units = ("prey", "point"), {"units": surfaces.unit_text()}
    return xr.Dataset(
        {
            "estimate": (dims, estimate, units | {"long_name": "estimated prey density"}),
            "presence": (dims, presence, {"units": "1", "long_name": "probability of a catch"}),
            "density": ((*dims, "draw"), density, units | {"long_name": "density in each draw"}),
        },
        {
            "prey": prey,
            "prey_units": ("prey", list(surfaces.units.values())),
            "point": np.arange(len(points)),
            "draw": np.arange(surfaces.draws),
            **{name: ("point", points[name].to_numpy()) for name in ("lon", "lat")},
        },
        {"title": "Prey density at points", **surfaces.provenance},
    )


def _positions(domain: SurveyDomain, table: Table) -> pd.DataFrame:
    """Return each point's coordinates, ICES rectangle and `cell` (the nearest, if off the grid)."""
    if table.cells.empty:
        raise InputError(f"{table.label} has no rows.")
    grid, (lon, lat) = domain.grid, (c.to_numpy() for c in read_positions(table, required=True))
    metres = grid.project(lon, lat)
    if lost := int((~np.isfinite(metres).all(axis=1)).sum()):
        raise InputError(f"{lost:,} points lie beyond the grid's projection. Check lon and lat.")
    cell = grid.locate(np.clip(metres, grid.centres[0], grid.centres[-1]))
    (x, y), rectangle = metres.T / 1e3, rectangle_names(lon, lat)
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "x": x, "y": y, "rectangle": rectangle, "cell": cell}
    )


def _from_maps(
    domain: SurveyDomain,
    fitted_surfaces: list[FittedSurface],
    cell: np.ndarray,
    periods: pd.DataFrame,
    period: np.ndarray,
) -> pd.DataFrame:
    """Return the values of the models' layers in each point's cell and period."""
    values = {}
    used = {name for surface in fitted_surfaces for name in surface.model.formula.names}
    for name in used & domain.layers.keys():
        rows = [domain.layer_rows(name, periods)[period]] if name in domain.moving else []
        values[name] = domain.layers[name][(*rows, cell)]
    return pd.DataFrame(values, index=range(len(cell)))


def _period_numbers(surfaces: Density, domain: SurveyDomain, table: Table) -> np.ndarray:
    """Return the index of each point's period among the surfaces' periods, or -1."""
    names = list(surfaces.axes)
    stated = periods_of(table, domain.seasons)
    for name in (name for name in domain.time if name in stated and name not in names):
        if odd := int((~stated[name].dropna().isin(domain.levels(name))).sum()):
            warn(
                "thin-period",
                f"The survey has no hauls in the {name} of {odd:,} points, which take its surfaces "
                "all the same.",
            )
    if not names:
        return np.zeros(len(stated), dtype=int)
    for name in names:
        if name not in stated and len(surfaces.axes[name]) > 1:
            raise InputError(f"The surfaces vary by {name}, which {table.label} lacks. Add it.")
        stated[name] = stated.get(name, surfaces.axes[name][0])
    number = period_numbers(surfaces.periods, stated)
    blank = stated[names].isna().any(axis=1).to_numpy()
    if blank.any():
        warn(
            "counted-as-unknown",
            f"{blank.sum():,} points are NaN, because they have no {' or no '.join(names)}.",
        )
    if len(lost := stated[(number < 0) & ~blank][names]):
        periods = period_texts(lost)
        warn(
            "counted-as-unknown",
            f"{len(lost):,} points are NaN, because the surfaces lack their period: {periods}.",
            periods=lost.drop_duplicates().to_dict("records"),
        )
    return number


def _points_by_surface(
    domain: SurveyDomain,
    fitted_surfaces: list[FittedSurface],
    table: Table,
    points: pd.DataFrame,
    maps: pd.DataFrame,
    extrapolate: bool,
) -> Iterator[tuple[FittedSurface, pd.DataFrame, np.ndarray]]:
    """Yield each surface of one prey, its variables at all points, and the rows it predicts."""
    owner, supported = _assign_points(domain, fitted_surfaces, points)
    if off := int((~supported).sum()):
        outcome = "are extrapolated" if extrapolate else "are NaN. Set extrapolate=True to get them"
        warn(
            "conditional-result",
            f"{off:,} of {len(points):,} points lie off the survey's support, and {outcome}.",
        )
    for number, surface in enumerate(fitted_surfaces):
        places = _variables_at_points(domain, surface, table, points, maps)
        assigned = (owner == number) & (supported | extrapolate)
        _report_covariates(surface, places[assigned])
        yield surface, places, np.flatnonzero(assigned & places.notna().all(axis=1).to_numpy())


def _assign_points(
    domain: SurveyDomain, fitted_surfaces: list[FittedSurface], points: pd.DataFrame
) -> tuple[np.ndarray, ...]:
    """Return the index of the surface that predicts each point, and whether it is supported.

    A point at sea is supported if it is in a supported cell, at a haul, or beside a supported cell
    and within the hauls' convex hull.
    """
    grid, km = domain.grid, points[["x", "y"]].to_numpy()
    cell, gaps, supported = grid.locate(km * 1e3), [], np.zeros(len(km), dtype=bool)
    for surface in fitted_surfaces:
        hauls = domain.records[["x", "y"]].to_numpy()[surface.rows]
        among = shapely.intersects_xy(convex_hull(hauls), *km.T)
        to_haul = KDTree(hauls).query(km)[0]
        to_cell = KDTree(grid.centres[surface.cells] / 1e3).query(km)[0]
        inside = np.isin(cell, surface.cells)
        supported |= inside | (to_haul < 1e-6) | (among & (to_cell < 1.5 * grid.cell_km))
        # A surface that contains the point takes it; otherwise that of the nearest haul does.
        gaps.append(np.where(inside, -1, to_haul))
    ashore = shapely.intersects_xy(grid.land, *km.T * 1e3)
    if grid.wet is not None:
        ashore &= ~np.isin(cell, grid.locate(grid.wet))
    return np.argmin(gaps, axis=0), supported & ~ashore


def _variables_at_points(
    domain: SurveyDomain,
    surface: FittedSurface,
    table: Table,
    points: pd.DataFrame,
    maps: pd.DataFrame,
) -> pd.DataFrame:
    """Return a surface's variables at each point: from `table`, else the map or reference value."""
    basis, places = surface.model.narrowest_basis, points[["x", "y"]].copy()
    for name in dict.fromkeys(margin.variable.name for margin in basis.formula.margins):
        mapped = maps.get(name)
        if name in points.columns.drop("cell"):
            places[name] = points[name]
        elif name not in domain.time and table.find(name):
            given = _read_variable(table, name, basis)
            if blank := int(given.isna().sum()):
                source = "reference" if mapped is None else "map"
                warn("filled", f"{blank:,} points have no {name}, and take it from the {source}.")
            default = surface.reference.get(name) if mapped is None else mapped
            places[name] = given.where(given.notna(), _AVERAGE if default is None else default)
        elif mapped is not None:
            places[name] = mapped
    return places


def _report_covariates(surface: FittedSurface, places: pd.DataFrame) -> None:
    """Warn of points where a covariate is missing or clamped."""
    basis = surface.model.narrowest_basis
    for name in places.columns.drop(["x", "y"]):
        if blank := int(places[name].isna().sum()):
            warn(
                "counted-as-unknown", f"{blank:,} points are NaN, because {name} is unknown there."
            )
        if name in basis.ranges:
            low, high = (basis.limits or basis.ranges)[name]
            if beyond := int(((places[name] < low) | (places[name] > high)).sum()):
                warn(
                    "clamped",
                    f"{surface.label}: at {beyond:,} points {name} is clamped to the range over "
                    "which it was sampled or caught.",
                    prey=[surface.prey],
                )


def _read_variable(table: Table, name: str, basis: Basis) -> pd.Series:
    """Read one variable from the table of points, matching any labels to the model's levels."""
    if name in basis.ranges:
        downwards = name == "depth" and basis.ranges[name][1] > 0
        values = table.numbers(name, least=0) if downwards else table.numbers(name)
        return values.reset_index(drop=True)
    levels: dict[str, Any] = {label_key(level_text(level)): level for level in basis.levels[name]}
    numeric = not isinstance(basis.levels[name][0], str)
    texts = (table.numbers(name) if numeric else table.text(name)).map(level_text, "ignore")
    values = texts.map(lambda text: levels.get(label_key(text), _AVERAGE), "ignore").astype(object)
    new = values.map(lambda value: value is _AVERAGE)
    if any(m.kind == "factor" and m.variable.name == name for m in basis.formula.margins):
        table.refuse(new, name, f"the hauls have only {listed(basis.levels[name], 20)}")
    elif new.any():
        warn(
            "conditional-result",
            f"{new.sum():,} points have a {name} that no haul has, and get the average.",
        )
    return values.reset_index(drop=True)
