"""Plan and validate the candidate models of each prey and area, before anything is fitted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from grids.mesh import Mesh
from overlap.core.errors import InputError, warn
from overlap.core.workers import one_thread
from overlap.gam.basis import Basis
from overlap.gam.formula import Formula, parse_formula
from overlap.surface.default import default_formula
from overlap.surface.domain import SurveyDomain
from overlap.surface.families import NegativeBinomial
from overlap.surface.family import Family
from overlap.surface.fitted_surface import surface_label
from overlap.surface.layout import require_column
from overlap.surface.settings import SurfaceSettings
from overlap.survey.fleets import level_text
from overlap.survey.hauls import Hauls

FEWEST_CATCHES = 5
_FEW_CATCHES = 30


@dataclass(frozen=True, eq=False)
class Plan:
    """One prey in one area: the records to use, and the candidate models."""

    prey: str
    area: str
    rows: np.ndarray
    candidates: list[tuple[Family, Basis]]
    settings: SurfaceSettings

    @property
    def label(self) -> str:
        return surface_label(self.prey, self.area)


def make_plans(
    domain: SurveyDomain,
    hauls: Hauls,
    settings: Mapping[str, SurfaceSettings],
    covariates: Collection[str],
) -> list[Plan]:
    """Return a plan for each prey in each of its separately fitted areas."""
    records = domain.records
    if "depth" in hauls.unreadable and any(s.formula is None for s in settings.values()):
        raise InputError(hauls.unreadable["depth"])
    asked = [year for s in settings.values() if s.years for year in s.years]
    plans, regions = [], []
    for prey, options in settings.items():
        _check_caught(prey, records[prey])
        areas = pd.Series("", index=records.index)
        if options.areas:
            require_column(records, options.areas, hauls.unreadable)
            areas = records[options.areas].map(level_text, na_action="ignore")
            if areas.isna().any():
                warn(
                    "left-out",
                    f"{areas.isna().sum():,} hauls have no {options.areas} and were left out.",
                )
        for area in sorted(areas.dropna().unique()):
            known = (records[prey].notna() & (areas == area)).to_numpy()
            if known.any():
                blank = Plan(prey, area, np.flatnonzero(known), [], options)
                plans.append(_add_candidates(domain, hauls, blank, covariates, asked))
                regions.append((areas == area).to_numpy())
    return _add_meshes(domain, plans, regions)


def _add_meshes(domain: SurveyDomain, plans: list[Plan], regions: list[np.ndarray]) -> list[Plan]:
    """Add a mesh to each basis with fields. `regions` masks the records in each plan's area."""
    meshes: dict[tuple[Any, ...], Mesh] = {}

    def with_mesh(plan: Plan, region: np.ndarray, basis: Basis) -> Basis:
        if not basis.formula.fields:
            return basis
        reach, modes = plan.settings.support_km, basis.fields.width
        if (key := (plan.settings.areas, plan.area, reach, modes)) not in meshes:
            points = domain.records[["x", "y"]].to_numpy()[region]
            if domain.area is not None:  # the user's area may extend beyond the hauls' hull
                cells = domain.support(np.flatnonzero(region), reach)[0]
                points = np.vstack([points, domain.grid.centres[cells] / 1e3])
            with one_thread():
                meshes[key] = Mesh.around(points, reach, modes, domain.grid.crs, domain.grid.coast)
        return replace(basis, mesh=meshes[key])

    return [
        replace(plan, candidates=[(f, with_mesh(plan, region, b)) for f, b in plan.candidates])
        for plan, region in zip(plans, regions, strict=True)
    ]


def smooth_in_year(formula: Formula) -> bool:
    """Return whether year is a smooth or linear term, so unsurveyed years can be predicted."""
    kinds = {margin.kind for margin in formula.margins if margin.variable.name == "year"}
    return "factor" not in kinds and bool(kinds & {"spline", "linear"})


def _check_caught(prey: str, rates: pd.Series) -> None:
    caught, known = int((rates > 0).sum()), int(rates.notna().sum())
    if not caught:
        raise InputError(
            f"Prey '{prey}' was never caught: none in {known:,} hauls, and unknown in "
            f"{len(rates) - known:,}. Check its species and lengths, or remove it."
        )
    if caught < FEWEST_CATCHES:
        raise InputError(
            f"Prey '{prey}' was caught in only {caught} of {known:,} hauls; a surface needs at "
            f"least {FEWEST_CATCHES}. Add years, pool it with another prey, or remove it."
        )


def _add_candidates(
    domain: SurveyDomain, hauls: Hauls, plan: Plan, covariates: Collection[str], asked: list[int]
) -> Plan:
    """Return `plan` with its candidate models, and without the rows that lack a variable.

    `asked` holds the first and last years in which any prey is to be predicted.
    """
    records, settings, rows = domain.records, plan.settings, plan.rows
    caught = int((records[plan.prey].to_numpy()[rows] > 0).sum())
    default = default_formula(records.iloc[rows], domain.time, covariates)
    seasons = bool(domain.seasons)
    choices: list[tuple[Family, Formula]] = [
        (family, parse_formula(text or family.default_formula(default, seasons=seasons)))
        for family in settings.families
        for text in settings.formulas
    ]
    if caught < FEWEST_CATCHES:
        warn(
            "too-few-catches",
            f"{plan.label} has {caught} catches, too few for a surface. It gets the area's mean.",
            prey=[plan.prey],
        )
        offsets = (f"offset({variable})" for variable in choices[0][1].offsets)
        choices = [(NegativeBinomial(), parse_formula(" + ".join(["1", *offsets])))]
    elif caught < _FEW_CATCHES:
        warn(
            "too-few-catches",
            f"{plan.label} was caught in only {caught} hauls. Its surface is little more than a "
            "guess.",
            prey=[plan.prey],
        )
    for name in dict.fromkeys(name for _, formula in choices for name in formula.names):
        if name == "quarter" and domain.seasons:
            raise InputError("With seasons set there is no quarter. Write season in the formula.")
        require_column(records, name, hauls.unreadable)
        if name == plan.prey:
            raise InputError(f"The formula for {plan.prey} uses its own catch. Remove that term.")
        lacking = records[name].isna().to_numpy()[rows]
        if lacking.any():
            warn(
                "left-out",
                f"{plan.label}: {lacking.sum():,} hauls have no finite {name} and were left out.",
                prey=[plan.prey],
            )
            rows = rows[~lacking]
    used = records.iloc[rows]
    if caught >= FEWEST_CATCHES:
        _check_caught(plan.label, used[plan.prey])
    candidates = []
    for family, formula in choices:
        _check_formula(domain, used, formula)
        family.check(formula, used, plan.prey)
        # Every period gets a level, so that one without hauls is as uncertain as it should be.
        periods = {name: domain.levels(name) for name in domain.time}
        span = asked or (periods.get("year") if smooth_in_year(formula) else None)
        if span and "year" in periods:
            periods["year"] = sorted({*periods["year"], *range(min(span), max(span) + 1)})
        candidates.append((family, Basis.of(formula, used, periods)))
    return Plan(plan.prey, plan.area, rows, candidates, settings)


def _check_formula(domain: SurveyDomain, used: pd.DataFrame, formula: Formula) -> None:
    for variable in [m.variable for m in formula.margins if m.numeric] + list(formula.offsets):
        values = used[variable.name]
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"'{variable.name}' holds text such as '{values.iloc[0]}', so it can only be a "
                f"factor. Write f({variable.name}) or re({variable.name})."
            )
        bad = ~np.isfinite(variable(values.to_numpy(dtype=float)))
        if bad.any():
            raise InputError(
                f"{variable} is not finite for {bad.sum():,} hauls: haul "
                f"{used['haul'][bad].iloc[0]} has {variable.name} = {values[bad].iloc[0]:g}. "
                f"Correct the value, or shift it as in log({variable.name} + 1)."
            )
    for margin in formula.margins:
        name = margin.variable.name
        if margin.numeric and used[name].nunique() == 1:
            warn(
                "thin-period",
                f"{name} is the same in every haul, so its terms in the formula cannot show a "
                "trend.",
            )
        if name == "lon" and np.ptp(used[name]) > 180:
            raise InputError(
                "The survey crosses 180 degrees, where lon jumps. Use x and y in the formula."
            )
        for other in (*domain.layers, "year", "quarter"):
            if name not in domain.layers and other != name and other.lower() == name.lower():
                raise InputError(f"Write '{other}' for '{name}' in the formula.")
    if "season" in formula.field_times and not domain.seasons:
        raise InputError("A field by season needs survey.seasons. Set them, or write quarter.")
    for variable in formula.offsets:
        if variable.transform != "log" and not variable.name.lower().startswith(("log", "ln")):
            raise InputError(
                f"offset({variable}) is not on the log scale. Write offset(log({variable.name})), "
                "or if the column is a logarithm already, start its name with 'log'."
            )
