"""The stages from survey files to fitted and checked models."""

from dataclasses import fields
from functools import partial
from typing import Any

from overlap.core import storage
from overlap.core.errors import collected
from overlap.study.context import HAULS_FILE, SURFACES_FILE, Facts, Stage
from overlap.study.file import Study
from overlap.study.preview import prepared, preview
from overlap.surface.checks.effects import field_table
from overlap.surface.checks.tables import ModelChecks, begin_checks, gathered
from overlap.surface.fit import fit_prepared
from overlap.surface.surfaces import Surfaces
from overlap.survey.read import read_hauls


class HaulsStage(Stage):
    name, until = "hauls", "hauls"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (study.files, study.catches, study.selection, study.prey) if study.files else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return [HAULS_FILE, "hauls.csv", "records.csv"]

    def store(self) -> Facts:
        run, study = self.run, self.run.study
        run.hauls = found = read_hauls(
            study.files, study.catches, study.prey, study.selection, run.workers
        )
        run.write(HAULS_FILE, partial(storage.save, kind="hauls", version=1, content=vars(found)))
        run.write("hauls.csv", found.tidy())
        run.write("records.csv", found.records)
        records = found.records.to_dict("records")
        return {"records": records, "hauls": len(found.table), "credit": found.credit}


class ModelsStage(Stage):
    name, until = "models", "surfaces"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        if "hauls" not in keys:
            return None
        selects = [study.surface.select, *(own.get("select") for own in study.overrides.values())]
        folds = study.checks if "cv" in selects else None
        model = study.grid, study.covariates, study.surface, study.overrides, folds
        return keys["hauls"], *model, study.uncertainty, study.seed

    @staticmethod
    def files(study: Study) -> list[str]:
        return [SURFACES_FILE]

    def store(self) -> Facts:
        run, study = self.run, self.run.study
        setup, checkpoints = prepared(study, run.hauls), run.outputs.checkpoints(run.keys["models"])
        if "availability" in run.stages:
            with collected():  # the later stages give these warnings themselves
                preview(study, setup, diet="response" in run.stages)
        surfaces = fit_prepared(setup, study.seed, study.checks, run.cluster, checkpoints)
        run.density = surfaces
        run.write(SURFACES_FILE, surfaces.save)
        fitted = [
            {
                "prey": surface.prey,
                "area": surface.area,
                "units": surfaces.units[surface.prey],
                "family": surface.model.family,
                "formula": surface.model.formula.text,
                "hauls": len(surface.rows),
                "cells": len(surface.cells),
                "converged": {stage: fit.converged for stage, fit in surface.model.fits.items()},
                "fields": field_table(surface.model).drop(columns="correlation").to_dict("records"),
                "reference": surface.reference,
                "draws": surfaces.draws,
                "failed_draws": int(surface.failed.sum()),
            }
            for surface in surfaces.fitted_surfaces
        ]
        return {
            "models": fitted,
            "crs": surfaces.grid.crs.to_string(),
            "periods": len(surfaces.periods),
        }


class ChecksStage(Stage):
    name, until, joint = "checks", "surfaces", True

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (keys["models"], study.checks) if "models" in keys else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return [f"checks/{table.name}.csv" for table in fields(ModelChecks)]

    def begin(self) -> None:
        assert isinstance(self.run.density, Surfaces)
        self._surfaces = self.run.density
        self._results = begin_checks(self._surfaces, self.run.study.checks, self.run.cluster)

    def store(self) -> Facts:
        run, found = self.run, gathered(self._surfaces, self._results)
        for table in fields(found):
            run.write(f"checks/{table.name}.csv", getattr(found, table.name))
        return {}
