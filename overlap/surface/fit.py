"""Fit surfaces to hauls: fit the candidate models, choose the best, and draw from it."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.periods import Axes, period_table
from overlap.core.storage import Checkpoints
from overlap.core.workers import Workers, clear_worker_cache, one_thread
from overlap.density.interface import BATCH, ESTIMATE, failure_code
from overlap.gam.basis import Basis
from overlap.surface.catchability import reference_units, report_areas_apart
from overlap.surface.checks.residuals import report_missing_terms
from overlap.surface.checks.validation import held_out, scores, spatial_folds
from overlap.surface.default import varying_times
from overlap.surface.domain import SurveyDomain
from overlap.surface.draws import Job, centred_draws, draw_batch
from overlap.surface.extrapolation import measure_edges
from overlap.surface.family import Family
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.meeting import report_confounding
from overlap.surface.model import PER_EFFORT, ByStage, Model, fit_model, fitting_bytes
from overlap.surface.plan import Plan
from overlap.surface.resampling import Resampling, prior_streams
from overlap.surface.settings import Checks, Uncertainty
from overlap.surface.setup import Keys, Setup, prepare
from overlap.surface.strata import Strata
from overlap.surface.support import (
    predicted_periods,
    reference_values,
    report_clamping,
    supported_cells,
)
from overlap.surface.surfaces import Surfaces
from overlap.surface.thin import report_periods
from overlap.surface.totals import benchmark
from overlap.survey.hauls import Hauls


@public()
def fit_surfaces(
    hauls: Hauls,
    *,
    grid: Keys = None,
    covariates: Keys = None,
    surface: Keys = None,
    prey: Keys = None,
    uncertainty: Keys = None,
    seed: int = 1,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Surfaces:
    """Fit a density surface for every prey, and draw from its uncertainty.

    Parameters
    ----------
    hauls
        From `read_survey`.
    grid
        The keys cell_km, crs, margin_km, coast, and area: polygons or a table of cell centres.
    covariates
        By name, a raster or a table, which may vary by period; or the keys file, variable, scale
        and reach_km.
    surface
        The keys family, formula, select, support_km, areas, reference, years and benchmark.
    prey
        For some prey, keys that override those of `surface`.
    uncertainty
        The keys method, draws, block_km, block and reselect_smoothness.
    seed
        The draws depend on it alone, not on `jobs` or `scheduler`.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    Surfaces
        With `density`, `cube`, `predict`, `save` and `write_draws`.

    Examples
    --------
    >>> import overlap
    >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
    >>> surfaces = overlap.fit_surfaces(
    ...     hauls, surface={"formula": "te(x, y, k=5) + f(year)"}, uncertainty={"draws": 5}, jobs=1
    ... )
    >>> surfaces.density("cod").dims
    ('year', 'y', 'x')
    """
    setup = prepare(hauls, grid, covariates, surface, prey, uncertainty)
    return fit_prepared(setup, seed, Checks(), Workers(jobs, scheduler, progress), Checkpoints())


def _run_resumable(
    function: Callable[..., Any],
    tasks: dict[str, tuple[Any, ...]],
    label: str,
    workers: Workers,
    saved: Checkpoints,
    **options: Any,
) -> dict[str, Any]:
    """Return the result of each named task, running only those that have no checkpoint."""
    results = {name: saved.get(name) for name in tasks}
    pending = [name for name, result in results.items() if result is None]
    outputs = workers.map(function, [tasks[name] for name in pending], label, **options)
    for number, result in enumerate(outputs):
        saved.put(pending[number], result)
        results[pending[number]] = result
    return results


def fit_prepared(
    setup: Setup, seed: int, checks: Checks, workers: Workers, saved: Checkpoints
) -> Surfaces:
    """Fit the surfaces of a validated `Setup` and make their draws, resuming from `saved`."""
    if seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    domain, plans, records = setup.domain, setup.plans, setup.domain.records
    fold = spatial_folds(records, checks.folds or Checks().folds, checks.block_km, seed)
    tasks = {}
    for i, plan in enumerate(plans):
        by_cv = plan.settings.select == "cv" and len(plan.candidates) > 1
        for j, (family, basis) in enumerate(plan.candidates):
            sample = domain.sample(plan.prey, plan.rows, basis.formula.names)
            tasks[f"fit-{i}-{j}"] = sample, family, basis, fold[plan.rows] if by_cv else None
    size = max(fitting_bytes(len(p.rows), basis) for p in plans for _, basis in p.candidates)
    fitted = _run_resumable(_fit_candidate, tasks, "Fitting", workers, saved, task_bytes=size)
    chosen = [
        _choose(plan, [fitted[f"fit-{i}-{j}"] for j in range(len(plan.candidates))])
        for i, plan in enumerate(plans)
    ]
    bases = [model.basis for model, _ in chosen]
    axes = predicted_periods(domain, plans, bases)
    periods, fitted_surfaces, units = period_table(axes), [], dict(setup.hauls.units)
    for plan, (model, table), cells in zip(
        plans, chosen, supported_cells(domain, plans, bases, periods), strict=True
    ):
        report_periods(domain, plan, periods, cells)
        reference = reference_values(domain, plan, model.family, model.basis)
        with one_thread():
            sample = domain.sample(plan.prey, plan.rows, model.formula.names)
            edges = measure_edges(model, sample, domain.layers)
        fitted_surfaces.append(
            FittedSurface(plan.prey, plan.area, model, plan.rows, cells, reference, table, edges)
        )
        fleet = {name: reference[name] for name in model.fleet_columns}
        units[plan.prey] = reference_units(setup.hauls, records.iloc[plan.rows], plan.prey, fleet)
        if model.formula.offsets not in ((), PER_EFFORT):
            offsets = " and ".join(variable.name for variable in model.formula.offsets)
            units[plan.prey] = f"catch per unit {offsets}"
    uncertainty = setup.uncertainty
    with one_thread():
        report_missing_terms(domain, fitted_surfaces, seed)
    report_confounding(domain, fitted_surfaces)
    report_areas_apart(domain, fitted_surfaces)
    narrowest = [surface.model.narrowest_basis for surface in fitted_surfaces]
    report_clamping(domain, narrowest, [surface.cells for surface in fitted_surfaces], periods)
    resamplings: list[Resampling] = []
    if uncertainty.draws:
        areas = sorted({plan.settings.areas for plan in plans if plan.settings.areas})
        # A cruise that spans two quarters is one stratum if the model treats it as one period.
        times = [t for t in domain.time if t in axes or t in varying_times(records, domain.time)]
        resampling = Resampling.of(records, uncertainty, [*times, *areas])
        errors = setup.hauls.key_errors
        resamplings = [resampling.subset(plan.rows, errors.get(plan.prey)) for plan in plans]
        draws = draw_coefficients(
            domain, fitted_surfaces, resamplings, uncertainty, seed, workers, saved
        )
        for number, drawn in enumerate(draws):
            fitted_surfaces[number] = replace(fitted_surfaces[number], draws=drawn)
    _add_benchmarks(domain, plans, fitted_surfaces, axes, resamplings, seed, workers)
    surfaces = Surfaces.of(
        domain,
        fitted_surfaces,
        axes,
        units,
        draws=uncertainty.draws,
        seed=seed,
        method=uncertainty.method,
        credit=setup.hauls.credit,
        ages=setup.hauls.ages,
    )
    _report_failures(surfaces)
    with one_thread():
        _report_extremes(surfaces)
    return surfaces


def _fit_candidate(
    sample: pd.DataFrame, family: Family, basis: Basis, fold: np.ndarray | None
) -> dict[str, object]:
    """Fit one candidate and score it, in a form that can be stored."""
    model = fit_model(sample, basis, family)
    row: dict[str, object] = {
        "family": family.name,
        "formula": basis.formula.text,
        "converged": model.converged,
        "aic": model.aic(sample),
    }
    if fold is not None:
        row |= scores(held_out(model, sample, fold, model.starts(model.solved(sample))))
    usable = all(fit.converged or fit.stalled for fit in model.fits.values())
    return {"model": model.to_plain(), "scores": row, "usable": usable}


def _choose(plan: Plan, fitted: list[dict[str, Any]]) -> tuple[Model, pd.DataFrame]:
    """Return the best candidate, by AIC or cross-validation, and the table of all their scores."""
    table = pd.DataFrame([candidate["scores"] for candidate in fitted])
    eligible = table["converged"]
    if not eligible.any():
        eligible = pd.Series([candidate["usable"] for candidate in fitted])
        remedy = "Lower k, drop a term, or try another family."
        if not eligible.any():
            raise InputError(f"The model of {plan.label} did not converge. {remedy}")
        warn(
            "smoothness-not-converged",
            f"{plan.label}: the search for the smoothness stopped short of the best. {remedy}",
            prey=[plan.prey],
        )
    if not eligible.all():
        warn(
            "fits-set-aside",
            f"{plan.label}: {(~eligible).sum()} candidate models did not converge and were set "
            "aside.",
            prey=[plan.prey],
        )
    score = table["aic"]
    if "cv_deviance" in table:  # a candidate that failed in a fold was scored on other hauls
        score = table["cv_deviance"].where(table["cv_hauls"] == table["cv_hauls"].max())
    best = int(score.fillna(1e300).where(eligible).idxmin())
    model = Model.from_plain(fitted[best]["model"], plan.candidates[best][1].mesh)
    return model, table.assign(chosen=table.index == best)


def _add_benchmarks(
    domain: SurveyDomain,
    plans: list[Plan],
    surfaces: list[FittedSurface],
    axes: Axes,
    resamplings: list[Resampling],
    seed: int,
    workers: Workers,
) -> None:
    """Give a benchmark, in place, to each of `surfaces` that should have one."""
    tasks = {}
    for number, (plan, surface) in enumerate(zip(plans, surfaces, strict=True)):
        asked = plan.settings.benchmark
        if asked or (asked is None and surface.model.formula.fields):
            units = resamplings[number] if resamplings else None
            tasks[number] = surface, Strata.of(domain, surface, axes), units, seed
    size = max(fitting_bytes(len(surface.rows), surface.model.basis) for surface in surfaces)
    found = workers.map(benchmark, list(tasks.values()), "Benchmarking", task_bytes=size)
    for number, factors in zip(tasks, found, strict=True):
        surfaces[number] = replace(surfaces[number], benchmark=factors)


def _report_failures(surfaces: Surfaces) -> None:
    for surface in surfaces.fitted_surfaces:
        if failed := int(surface.failed.sum()):
            warn(
                failure_code(failed, surfaces.draws),
                f"{surface.label}: {failed} of {surfaces.draws} refits failed. Those draws are "
                "empty.",
                prey=[surface.prey],
            )


def _report_extremes(surfaces: Surfaces) -> None:
    """Warn if a prey's estimated density exceeds twice its largest catch rate anywhere."""
    for prey in surfaces.prey:
        highest = max(
            next(surfaces.read(prey, tile, [ESTIMATE])).max() for tile in surfaces.tiles()
        )
        ratio = highest / max(surfaces.rates(each).max() for each in surfaces.surfaces_of(prey))
        if not ratio <= 2:
            warn(
                "peak-above-catches",
                f"{prey}: the surface reaches {ratio:.3g} times the largest catch, where "
                "covariates combine as in no haul. Look at its map; lower k or support_km.",
                prey=[prey],
            )


def draw_coefficients(
    domain: SurveyDomain,
    fitted_surfaces: list[FittedSurface],
    resamplings: list[Resampling],
    uncertainty: Uncertainty,
    seed: int,
    workers: Workers,
    saved: Checkpoints,
) -> list[ByStage]:
    """Return the coefficient draws of each fitted surface."""
    all_draws, firsts = range(uncertainty.draws), range(0, uncertainty.draws, BATCH)
    joint = uncertainty.method != "posterior"
    models = {surface.label: surface.model for surface in fitted_surfaces}
    with one_thread():
        streams = prior_streams(models, joint=joint)
    jobs = []
    for surface, units in zip(fitted_surfaces, resamplings, strict=True):
        token, label, model = uuid.uuid4().hex, surface.label, surface.model
        sample = domain.sample(surface.prey, surface.rows, model.formula.names)
        jobs.append(Job(token, label, model, sample, units, streams[label], uncertainty, seed))
    tasks: dict[str, tuple[Any, ...]] = {
        f"draws-{number}-{first}": (job, all_draws[first : first + BATCH])
        for number, job in enumerate(jobs)
        for first in firsts
    }
    size = max(fitting_bytes(len(surface.rows), surface.model.basis) for surface in fitted_surfaces)
    try:
        label = f"Drawing, in batches of {BATCH}"
        batches = _run_resumable(
            draw_batch, tasks, label, workers, saved, task_bytes=size, alike=len(firsts)
        )
    finally:
        clear_worker_cache()
    drawn = [
        centred_draws(job, [batches.pop(f"draws-{number}-{first}") for first in firsts])
        for number, job in enumerate(jobs)
    ]
    if not joint and len({surface.prey for surface in fitted_surfaces}) > 1:
        warn(
            "conditional-result",
            "Posterior draws are independent between prey. A bootstrap keeps their correlation.",
        )
    return drawn
