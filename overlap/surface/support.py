"""Decide the cells, periods and reference values for which a model predicts.

A model's *support* is the set of cells that are near its hauls and have all of its covariates.
"""

from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.gam.basis import Basis
from overlap.surface.domain import SurveyDomain
from overlap.surface.family import Family
from overlap.surface.model import fleet_factors
from overlap.surface.plan import Plan, smooth_in_year
from overlap.survey.fleets import level_text
from overlap.tables import label_key, plain

_HAULS_A_PERIOD = 10  # for a period to count towards the choice of the reference survey


def supported_cells(
    domain: SurveyDomain, plans: list[Plan], bases: list[Basis], periods: pd.DataFrame
) -> list[np.ndarray]:
    """Return each plan's supported cells. Where areas overlap, the nearest haul decides."""
    distances = []
    for plan, basis in zip(plans, bases, strict=True):
        names = [name for name in basis.formula.names if name in domain.layers]
        cells, distance = domain.support(plan.rows, plan.settings.support_km)
        if "rectangle" in names and not {"x", "y", "lon", "lat"} & set(names):
            sampled = pd.Series(domain.layers["rectangle"]).isin(basis.levels["rectangle"])
            cells = (domain.grid.sea if domain.area is None else domain.area) & sampled.to_numpy()
        layers = domain.places(names, np.arange(domain.grid.size), periods)
        for name in names:
            values = pd.Series(layers[name].ravel())
            usable = values.isin(basis.levels[name]) if name in basis.levels else values.notna()
            known = usable.to_numpy().reshape(-1, domain.grid.size).all(axis=0)
            if cells.any() and not (cells & known).any():
                raise InputError(
                    f"{plan.label} cannot be predicted anywhere: in every cell {name} lacks a "
                    "usable value, at least in some period. Check its file."
                )
            if lost := int((cells & ~known).sum()):
                kind = "a level that no haul sampled" if name in basis.levels else "no finite value"
                warn(
                    "outside-survey",
                    f"{lost:,} surveyed cells are not predicted, because {name} has {kind} there.",
                )
            cells = cells & known
        if not cells.any():
            raise InputError(
                f"No sea cell lies among the hauls of {plan.label}. They may lie on one line or "
                "within one cell: lower cell_km, or check the positions."
            )
        distances.append(np.where(cells, distance, np.inf))
    result: list[np.ndarray] = []
    for plan, km in zip(plans, distances, strict=True):
        same_prey = [i for i, other in enumerate(plans) if other.prey == plan.prey]
        nearest = np.argmin([distances[i] for i in same_prey], axis=0)
        result.append(np.flatnonzero(np.isfinite(km) & (nearest == same_prey.index(len(result)))))
    for plan in (plan for plan, cells in zip(plans, result, strict=True) if not len(cells)):
        raise InputError(f"{plan.label} has no cell of its own. Merge that area with another.")
    if domain.area is not None:
        _report_area(domain.area, plans, result)
    return result


def _report_area(area: np.ndarray, plans: list[Plan], cells: list[np.ndarray]) -> None:
    """Warn if some cells of the user's area are not predicted."""
    predicted = pd.Series(map(len, cells)).groupby([plan.prey for plan in plans], sort=False).sum()
    if len(short := (area.sum() - predicted)[lambda lost: lost > 0]):
        counts = listed(f"{lost:,} for {prey}" for prey, lost in short.items())
        warn(
            "outside-survey",
            f"Of the area's {area.sum():,} cells some are not predicted, and are in no index: "
            f"{counts}. They lie beyond support_km from any haul, or lack a covariate.",
        )


def report_clamping(
    domain: SurveyDomain, bases: list[Basis], cells: list[np.ndarray], periods: pd.DataFrame
) -> None:
    """Warn of cells where a covariate is clamped to the range that some stage was fitted on."""
    clamped: dict[str, set[int]] = {}
    for basis, supported in zip(bases, cells, strict=True):
        places = domain.places(basis.ranges, supported, periods)
        for name in sorted(basis.ranges.keys() & places.keys()):
            low, high = (basis.limits or basis.ranges)[name]
            beyond = np.atleast_2d((places[name] < low) | (places[name] > high)).any(axis=0)
            clamped.setdefault(name, set()).update(supported[beyond].tolist())
    if counts := [f"{name} in {len(where):,}" for name, where in clamped.items() if where]:
        warn(
            "clamped",
            "In some cells a covariate is clamped to the range over which a prey was sampled or "
            f"caught: {listed(counts)}.",
        )


def predicted_periods(
    domain: SurveyDomain, plans: list[Plan], bases: list[Basis]
) -> dict[str, np.ndarray]:
    """Return the years and quarters (or seasons) to predict, omitting axes that no model uses."""
    used = {name for basis in bases for name in basis.formula.names}
    used |= {time for name in used & domain.moving.keys() for time in domain.moving[name]}
    if domain.seasons and len(domain.levels("season")) == 1:  # a lone season defines the year
        used.add("season")
    periods = {name: np.array(domain.levels(name)) for name in domain.time if name in used}
    by_year = [basis.formula for basis in bases if "year" in basis.formula.names]
    asked = [plan.settings.years for plan in plans if plan.settings.years]
    if asked and "year" not in periods:
        raise InputError("surface.years is set, but no formula has year. Add s(year) or f(year).")
    if "year" in periods:
        first, last = periods["year"][[0, -1]]
        if asked:
            asked += [(first, last)] * (len(asked) < len(plans))  # for prey that set no years
            first, last = min(years[0] for years in asked), max(years[1] for years in asked)
        span = np.arange(first, last + 1)
        if asked or (by_year and all(map(smooth_in_year, by_year))):
            if by_year and (first < periods["year"][0] or last > periods["year"][-1]):
                warn(
                    "thin-period",
                    "Trends are not extended. In years beyond the survey's, smooths stay as in "
                    "its first or last year and f(year) takes its average.",
                )
            periods["year"] = span
        elif by_year and (gaps := sorted(set(span) - set(periods["year"]))):
            warn(
                "thin-period",
                f"There was no survey in {listed(gaps)}. Use s(year) in place of f(year) to "
                "predict them.",
                periods=[{"year": year} for year in gaps],
            )
    return periods


def _typical_value(values: pd.Series, basis: Basis, plan: Plan, *, numeric: bool) -> Any:
    """Return the median or mode over the whole survey, so that all prey share one reference."""
    name = str(values.name)
    if numeric:
        usual = float(values.median())
        sampled = basis.ranges[name][0] <= usual <= basis.ranges[name][1]
    else:
        usual = values.mode().tolist()[0]
        sampled = usual in basis.levels[name]
    if not sampled:
        raise InputError(
            f"{plan.label} was never sampled at the survey's usual {name}, {level_text(usual)}. "
            f"Set surface.reference.{name} to a value that all prey share, or drop that term."
        )
    return usual


def reference_values(
    domain: SurveyDomain, plan: Plan, family: Family, basis: Basis
) -> dict[str, Any]:
    """Return the value at which predictions hold each variable that is not mapped or a time.

    A random effect gets None, which leaves it out, unless the user chose a level.
    """
    given = dict(plan.settings.reference)
    free = {
        m.variable.name: m
        for m in basis.formula.margins
        if m.variable.name not in (*domain.layers, *domain.time)
    }
    in_formulas = {name for _, b in plan.candidates for name in b.formula.names}
    for name in given.keys() - in_formulas if basis.formula.terms or basis.formula.fields else ():
        raise InputError(
            f"reference names '{name}', which is not in the formula. {suggestion(name, free)}"
        )
    for name in given.keys() & {*domain.layers, *domain.time}:
        raise InputError(f"reference cannot hold '{name}', which varies over the grid or in time.")
    in_terms = {m.variable.name for _, b in plan.candidates for m in b.formula.margins}
    for name in given.keys() & {v.name for v in basis.formula.offsets} - in_terms:
        raise InputError(
            f"reference cannot hold '{name}': predictions are for one unit of an offset."
        )
    given = {**family.reference, **given}
    held: dict[str, Any] = {}
    fleet = [name for name in fleet_factors(basis.formula) if name in free]
    for name, margin in free.items():
        if name not in given and name in fleet:
            continue
        if name not in given and margin.kind == "random":
            held[name] = None
        elif name not in given:
            held[name] = _typical_value(domain.records[name], basis, plan, numeric=margin.numeric)
            warn(
                "conditional-result",
                f"{name} is not mapped, so predictions hold it at "
                f"{level_text(round(held[name], 4) if margin.numeric else held[name])}. Set "
                "reference to choose.",
            )
        elif margin.numeric:
            held[name], (low, high) = given[name], basis.ranges[name]
            if isinstance(held[name], str) or not low <= held[name] <= high:
                raise InputError(
                    f"reference.{name} is {held[name]}, outside the sampled {low:g} to {high:g}. "
                    "Set a value within that range."
                )
        else:
            levels = {label_key(level_text(level)): level for level in basis.levels[name]}
            if (wanted := label_key(level_text(given[name]))) not in levels:
                raise InputError(
                    f"reference.{name} is '{given[name]}', which no haul has. The levels are "
                    f"{listed(basis.levels[name], 20)}."
                )
            held[name] = levels[wanted]
    return held | _reference_fleet(domain, plan, fleet, held)


def _reference_fleet(
    domain: SurveyDomain, plan: Plan, columns: list[str], given: dict[str, Any]
) -> dict[str, Any]:
    """Complete the reference's survey and gear, from the whole survey so that all prey share them.

    By default the survey is that of the most periods, and the gear is that survey's commonest.
    """
    records, chosen = domain.records, {name: given[name] for name in columns if name in given}

    def of_chosen(hauls: pd.DataFrame) -> pd.DataFrame:
        return hauls[(hauls[list(chosen)] == pd.Series(chosen, dtype=object)).all(axis=1)]

    for name in (name for name in columns if name not in given):
        hauls = of_chosen(records)
        rank = hauls.groupby(name).size().to_frame("hauls")
        if plain(name) == "survey":
            fished = hauls.groupby([name, *domain.time]).size() >= _HAULS_A_PERIOD
            rank.insert(0, "periods", fished.groupby(level=0).sum())
        ranked = rank.sort_values(list(rank), ascending=False, kind="stable")
        chosen[name] = ranked.index.tolist()[0]
        warn(
            "conditional-result",
            f"{name} is not mapped, so predictions hold it at {level_text(chosen[name])}, and are "
            "in its units. Set reference to choose.",
        )
    if of_chosen(records.iloc[plan.rows]).empty:
        wanted = " with ".join(f"the {name} {level_text(level)}" for name, level in chosen.items())
        raise InputError(
            f"{plan.label} was never sampled by {wanted}. Set surface.reference to one that all "
            "prey share, or drop that term."
        )
    return chosen
