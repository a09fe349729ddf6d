"""The models: a GAM for each prey, fitted to the hauls, with its draws."""

from functools import partial

import numpy as np

from overlap.core.errors import collected, listed
from overlap.core.periods import period_table
from overlap.density.interface import PredictionDomain
from overlap.report.results import Results
from overlap.study.file import Study
from overlap.study.inputs import CHECKS, COVARIATES, GRID, PREY, SURFACE, UNCERTAINTY, selections
from overlap.study.stages.base import SURFACES_FILE, Facts, Inputs, Preview, Run, Stage
from overlap.surface.checks.effects import field_table
from overlap.surface.fit import fit_prepared
from overlap.surface.setup import Setup, prepare
from overlap.surface.support import predicted_periods, supported_cells
from overlap.surface.thin import naming_strays
from overlap.survey.hauls import Hauls
from overlap.tables.column_log import note_covariates


class ModelsStage(Stage):
    name, until = "models", "surfaces"
    sections = (GRID, COVARIATES, SURFACE, UNCERTAINTY)

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        if "hauls" not in keys:
            return None
        folds = study[CHECKS] if "cv" in selections(study) else None
        model = study[GRID], study[COVARIATES], study[SURFACE], study[PREY].overrides, folds
        return keys["hauls"], *model, study[UNCERTAINTY], study.seed

    def files(self, study: Study) -> list[str]:
        return [SURFACES_FILE]

    def preview(self, preview: Preview) -> list[str]:
        setup = _prepared(preview.study, preview.hauls)
        note_covariates(preview.survey_logs, setup.modelled)
        return _outline_density(preview, setup)

    def store(self, run: Run) -> Facts:
        study = run.study
        with naming_strays():
            setup = _prepared(study, run.hauls)
            if "availability" in run.stages:
                run.preview_from("surfaces", partial(_outline_density, setup=setup))
        checkpoints = run.outputs.checkpoints(run.keys["models"])
        surfaces = fit_prepared(setup, study.seed, study[CHECKS], run.cluster, checkpoints)
        run.density = surfaces
        run.write(SURFACES_FILE, surfaces.save)
        fitted = [
            {
                "prey": surface.prey,
                "area": surface.area,
                "units": surfaces.units[surface.prey],
                "family": surface.model.family.name,
                "formula": surface.model.formula.text,
                "hauls": len(surface.rows),
                "cells": len(surface.cells),
                "converged": {stage: fit.converged for stage, fit in surface.model.fits.items()},
                "fields": field_table(surface.model).drop(columns="correlation").to_dict("records"),
                "reference": surface.reference,
                "benchmarked": surface.benchmark is not None,
                "draws": surfaces.draws,
                "failed_draws": int(surface.failed.sum()),
            }
            for surface in surfaces.fitted_surfaces
        ]
        return {
            "models": fitted,
            "crs": surfaces.grid.crs.to_string(),
            "periods": len(surfaces.periods),
            "hauls": len(setup.hauls.table),
            "quarters": setup.domain.levels("quarter") if "quarter" in setup.domain.time else [],
        }

    def methods(self, results: Results) -> str:
        settings, stages, text = results.settings, results.stages, ""
        models = stages["models"]["models"]
        groups: dict[tuple[str, str], dict[str, None]] = {}
        for model in models:
            groups.setdefault((model["family"], model["formula"]), {})[model["prey"]] = None
        for (family, formula), prey in groups.items():
            text += (
                f" The density of {listed(prey, 99)} was modelled with a {family} GAM, {formula}."
            )
        if any(model["area"] for model in models):
            text += " Areas were fitted separately."
        reach = {
            entry.get("support_km", settings["surface"]["support_km"])
            for entry in settings["prey"].values()
        }
        area = "the records' convex hull" if settings["grid"]["area"] is None else "the given area"
        with_fields = {bool(model.get("fields")) for model in models}
        if True in with_fields:
            text += (
                " Fields were Matern fields of smoothness 1 on the modes of the sea's own "
                "Laplacian, with their range and SD estimated under weak priors. The estimate is "
                "the expected density over the fields, but at most half an SD above its median on "
                "the log scale."
            )
        text += (
            " Smooths were P-splines with a ridge penalty, and smoothness was chosen by REML. "
            f"Predictions were made on {stages['surfaces']['cell_km']:g} km sea cells inside "
            f"{area} and within {' or '.join(f'{km:g}' for km in sorted(reach))} km of one, with "
            "covariates clamped to their sampled range."
        )
        if scaled := [model["prey"] for model in models if model.get("benchmarked")]:
            text += (
                f" The surfaces of {listed(dict.fromkeys(scaled), 99)} were benchmarked: "
                "multiplied, in each season, by the hauls' stratified total over the map's, both "
                "summed over the years. Any draws carry that ratio's error."
            )
        plan = settings["uncertainty"]
        if not plan["draws"]:
            return text + " Uncertainty was not estimated."
        if plan["method"] == "posterior":
            return text + (
                f" Intervals come from {plan['draws']:,} draws of the coefficients from their "
                "Gaussian posterior."
            )
        units = "records"
        if plan["method"] == "block-bootstrap":
            named = f"blocks ({plan['block'] or 'rectangles'})"
            units = f"{plan['block_km']:g} km blocks" if plan["block_km"] else named
        failed = sum(model["failed_draws"] for model in models)
        text += (
            f" Intervals are percentiles of {plan['draws']:,} bootstrap refits, resampling {units} "
            "within periods, with one resample for all prey. Each refit's penalty was centred on a "
            "draw from its prior, and the refits were centred on the fit."
        )
        if plan["reselect_smoothness"]:
            text += " Smoothness was chosen anew in each."
        if False in with_fields:
            text += " Models without fields were refitted with a third of the smoothing parameters."
        if True in with_fields:
            text += (
                " The fields' variation at scales finer than their modes was added to each draw."
            )
        return text + (
            " Draws were widened where a covariate lay beyond 99% of the records. "
            f"{failed or 'No'} refits failed."
        )


def _prepared(study: Study, hauls: Hauls) -> Setup:
    overrides = study[PREY].overrides
    return prepare(
        hauls, study[GRID], study[COVARIATES], study[SURFACE], overrides, study[UNCERTAINTY]
    )


def _outline_density(preview: Preview, setup: Setup) -> list[str]:
    """Tell the preview which cells and periods the surfaces will have, and describe each model."""
    domain, bases, lines = setup.domain, [plan.candidates[0][1] for plan in setup.plans], []
    axes = predicted_periods(domain, setup.plans, bases)
    supported = supported_cells(domain, setup.plans, bases, period_table(axes))
    cells = np.unique(np.concatenate(supported))
    with collected():  # check the other candidates too, since any of them may be chosen
        for turn in range(1, max(len(plan.candidates) for plan in setup.plans)):
            others = [plan.candidates[turn % len(plan.candidates)][1] for plan in setup.plans]
            periods = period_table(predicted_periods(domain, setup.plans, others))
            supported_cells(domain, setup.plans, others, periods)
    for plan in setup.plans:
        rates = domain.records[plan.prey].iloc[plan.rows]
        lines.append(
            f"Prey {plan.label}: caught in {(rates > 0).sum():,} of {len(rates):,} hauls, mean "
            f"{rates.mean():.5g} {setup.hauls.units[plan.prey]}; {(rates == 0).mean():.0%} zeros"
        )
        lines += [
            f"  {family.name}: {basis.formula.text} ({basis.size} coefficients)"
            for family, basis in plan.candidates
        ]
    preview.domain = PredictionDomain(
        grid=domain.grid, cells=cells, depth=domain.layers.get("depth"), seasons=domain.seasons
    )
    preview.axes, preview.prey, preview.draws = axes, setup.hauls.prey, setup.uncertainty.draws
    return lines
