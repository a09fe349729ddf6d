"""From hauls to surfaces: plan, fit, choose, and draw."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, suggestion, warn
from overlap.core.settings import MAX_VALUES
from overlap.core.storage import Checkpoints
from overlap.core.workers import Workers, one_thread
from overlap.gam.formula import parse_formula
from overlap.surface.checks.adequacy import report_missing_terms
from overlap.surface.checks.validation import fit_candidate, spatial_folds
from overlap.surface.default import varying_times
from overlap.surface.draws import BATCH, Job, draw_batch, forget, joined
from overlap.surface.extrapolation import measure_edges
from overlap.surface.model import PER_EFFORT, Model
from overlap.surface.plan import Plan, make_plans
from overlap.surface.prediction import Patch
from overlap.surface.priors import prior_streams
from overlap.surface.resampling import Resampling
from overlap.surface.scene import Scene, adopt_column, lay_out
from overlap.surface.settings import Checks, Covariate, GridSettings, SurfaceSettings, Uncertainty
from overlap.surface.support import (
    predicted_periods,
    reference_values,
    report_clamping,
    report_periods,
    report_stray_periods,
    supported_cells,
)
from overlap.surface.surfaces import Surfaces, period_table
from overlap.survey.hauls import Hauls

Keys = Mapping[str, Any] | None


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
    grid, covariates, surface, uncertainty
        The keys of the study file's sections of the same names. A covariate's `file` can also be
        a DataArray or a DataFrame.
    prey
        For some prey, keys that override those of `surface`.
    seed
        The draws depend on it alone, not on `jobs` or `scheduler`.
    jobs, scheduler
        The number of local cores to use (all by default), or the address of a Dask scheduler.
    """
    if not isinstance(hauls, Hauls):
        raise InputError(
            f"fit_surfaces takes what read_survey returns, not a {type(hauls).__name__}."
        )
    setup = prepare(hauls, grid, covariates, surface, prey, uncertainty)
    return fit_prepared(setup, seed, Checks(), Workers(jobs, scheduler, progress), Checkpoints())


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that can be checked without fitting."""

    hauls: Hauls
    scene: Scene
    plans: list[Plan]
    uncertainty: Uncertainty


def prepare(
    hauls: Hauls, grid: Any, covariates: Keys, surface: Any, prey: Keys, uncertainty: Any
) -> Setup:
    shared = SurfaceSettings.of(surface, "surface").model_dump(exclude_unset=True)
    for name in (prey or {}).keys() - set(hauls.prey):
        raise InputError(f"The survey has no prey '{name}'. {suggestion(name, hauls.prey)}")
    settings = {
        name: SurfaceSettings.of(shared | dict((prey or {}).get(name, {})), f"prey.{name}")
        for name in hauls.prey
    }
    layers = {
        name: Covariate.of(
            c if isinstance(c, Mapping | Covariate) else {"file": c}, f"covariates.{name}"
        )
        for name, c in (covariates or {}).items()
    }
    draws = Uncertainty.of(uncertainty, "uncertainty")
    formulas = [parse_formula(text) for s in settings.values() for text in s.formulas if text]
    factors = {m.variable.name for formula in formulas for m in formula.margins if not m.numeric}
    scene = lay_out(hauls, GridSettings.of(grid, "grid"), layers, factors)
    if draws.block:
        adopt_column(scene.records, draws.block, hauls.unreadable)
        if scene.records[draws.block].isna().any():
            raise InputError(
                f"Some hauls have no {draws.block}, so they are in no block. Use block_km."
            )
    plans = make_plans(scene, hauls, settings, layers)
    for plan in plans:
        for family, basis in plan.candidates:
            reference_values(scene, plan, family, basis)
    largest = [max((basis for _, basis in plan.candidates), key=lambda b: b.size) for plan in plans]
    axes = predicted_periods(scene, plans, largest)
    report_stray_periods(scene, axes)
    periods = len(period_table(axes))
    if (size := len(hauls.prey) * periods * scene.grid.size) > MAX_VALUES:
        raise InputError(
            f"{len(hauls.prey)} prey, {periods} periods and {scene.grid.size:,} cells make "
            f"{size:,} "
            f"values; the limit is {MAX_VALUES:,}. Raise cell_km, or run fewer prey or years at "
            "once."
        )
    if (size := 2 * draws.draws * sum(basis.size for basis in largest)) > MAX_VALUES:
        raise InputError(
            f"The draws would hold {size:,} coefficients; the limit is {MAX_VALUES:,}. Ask for "
            "fewer."
        )
    return Setup(hauls, scene, plans, draws)


def _resumed(
    function: Callable[..., Any],
    tasks: dict[str, tuple[Any, ...]],
    label: str,
    workers: Workers,
    saved: Checkpoints,
) -> dict[str, Any]:
    """The result of each named task, running only those that have no checkpoint."""
    results = {name: saved.get(name) for name in tasks}
    left = [name for name, result in results.items() if result is None]
    for number, result in enumerate(workers.map(function, [tasks[name] for name in left], label)):
        saved.put(left[number], result)
        results[left[number]] = result
    return results


def fit_prepared(
    setup: Setup, seed: int, checks: Checks, workers: Workers, saved: Checkpoints
) -> Surfaces:
    if seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    scene, plans, records = setup.scene, setup.plans, setup.scene.records
    fold = spatial_folds(records, checks.folds or Checks().folds, checks.block_km, seed)
    tasks = {
        f"fit-{i}-{j}": (
            scene.sample(plan.prey, plan.rows, basis.formula.names),
            family,
            basis,
            fold[plan.rows] if plan.settings.select == "cv" and len(plan.candidates) > 1 else None,
        )
        for i, plan in enumerate(plans)
        for j, (family, basis) in enumerate(plan.candidates)
    }
    fitted = _resumed(fit_candidate, tasks, "Fitting", workers, saved)
    chosen = [
        _choose(plan, [fitted[f"fit-{i}-{j}"] for j in range(len(plan.candidates))])
        for i, plan in enumerate(plans)
    ]
    bases = [model.basis for model, _ in chosen]
    axes = predicted_periods(scene, plans, bases)
    patches, units = [], dict(setup.hauls.units)
    for plan, (model, table), cells in zip(
        plans, chosen, supported_cells(scene, plans, bases), strict=True
    ):
        if not len(cells):
            raise InputError(f"{plan.label} has no cell of its own. Merge that area with another.")
        report_periods(scene, plan, period_table(axes), cells)
        reference = reference_values(scene, plan, model.family, model.basis)
        with one_thread():
            sample = scene.sample(plan.prey, plan.rows, model.formula.names)
            edges = measure_edges(model, sample, scene.layers)
        patches.append(
            Patch(plan.prey, plan.area, model, plan.rows, cells, reference, table, edges)
        )
        if model.formula.offsets not in ((), PER_EFFORT):
            units[plan.prey] = "catch per unit " + " and ".join(
                v.name for v in model.formula.offsets
            )
    uncertainty = setup.uncertainty
    with one_thread():
        report_missing_terms(scene, patches, seed)
    report_clamping(scene, [p.model.narrowest_basis for p in patches], [p.cells for p in patches])
    if uncertainty.draws:
        areas = sorted({plan.settings.areas for plan in plans if plan.settings.areas})
        # A cruise that the default takes as one is resampled as one.
        times = [t for t in scene.time if t in axes or t in varying_times(records, scene.time)]
        resampling = Resampling.of(records, uncertainty, [*times, *areas])
        patches = with_draws(scene, patches, resampling, uncertainty, seed, workers, saved)
    surfaces = Surfaces(
        scene, patches, axes, units, uncertainty.draws, seed, uncertainty.method, setup.hauls.credit
    )
    _report_extremes(surfaces, workers)
    return surfaces


def _choose(plan: Plan, fitted: list[dict[str, Any]]) -> tuple[Model, pd.DataFrame]:
    table = pd.DataFrame([candidate["scores"] for candidate in fitted])
    if not table["converged"].any():
        raise InputError(
            f"The model of {plan.label} did not converge. Lower k, drop a term, or try another "
            "family."
        )
    if not table["converged"].all():
        warn(
            f"{plan.label}: {(~table['converged']).sum()} candidate models did not converge and "
            "were set aside."
        )
    score = table["aic"]
    if "cv_deviance" in table:  # a candidate that failed in a fold was scored on other hauls
        score = table["cv_deviance"].where(table["cv_hauls"] == table["cv_hauls"].max())
    best = int(score.fillna(1e300).where(table["converged"]).idxmin())
    model = Model.from_plain(fitted[best]["model"], plan.candidates[best][1].mesh)
    return model, table.assign(chosen=table.index == best)


def _report_extremes(surfaces: Surfaces, workers: Workers) -> None:
    def over_largest_catch(prey: str) -> float:
        observed = (
            patch.model.observed(surfaces.sample(patch)) for patch in surfaces.patches_of(prey)
        )
        return surfaces.matrix(prey).max() / max(
            (y / np.exp(offset)).max() for y, offset in observed
        )

    ratios = list(
        workers.map(
            over_largest_catch, [(prey,) for prey in surfaces.prey], "Predicting", threads=True
        )
    )
    for prey, ratio in zip(surfaces.prey, ratios, strict=True):
        if not ratio <= 2:
            warn(
                f"{prey}: the surface reaches {ratio:.3g} times the largest catch, where "
                "covariates combine as in no haul. Look at its map; lower k or support_km."
            )


def with_draws(
    scene: Scene,
    patches: list[Patch],
    resampling: Resampling,
    uncertainty: Uncertainty,
    seed: int,
    workers: Workers,
    saved: Checkpoints,
) -> list[Patch]:
    """The patches again, each with its draws."""
    everything, firsts = range(uncertainty.draws), range(0, uncertainty.draws, BATCH)
    joint = uncertainty.method != "posterior"
    with one_thread():
        streams = prior_streams({patch.label: patch.model for patch in patches}, joint=joint)
    jobs = [
        Job(
            uuid.uuid4().hex,
            patch.label,
            patch.model,
            scene.sample(patch.prey, patch.rows, patch.model.formula.names),
            replace(resampling, unit_of_record=resampling.unit_of_record[patch.rows]),
            streams[patch.label],
            uncertainty,
            seed,
        )
        for patch in patches
    ]
    tasks: dict[str, tuple[Any, ...]] = {
        f"draws-{number}-{first}": (job, everything[first : first + BATCH])
        for number, job in enumerate(jobs)
        for first in firsts
    }
    try:
        batches = _resumed(draw_batch, tasks, f"Drawing, in batches of {BATCH}", workers, saved)
    finally:
        forget()
    drawn = []
    for number, (patch, job) in enumerate(zip(patches, jobs, strict=True)):
        mine = [batches.pop(f"draws-{number}-{first}") for first in firsts]
        drawn.append(replace(patch, draws=joined(job, mine)))
        if failed := int(drawn[-1].failed.sum()):
            warn(
                f"{patch.label}: {failed} of {uncertainty.draws} refits failed. Those draws are "
                "empty."
            )
    if not joint and len({patch.prey for patch in patches}) > 1:
        warn("Posterior draws are independent between prey. A bootstrap keeps their correlation.")
    return drawn
