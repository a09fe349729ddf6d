"""The stages from survey files to checked surfaces."""

from dataclasses import fields
from functools import partial
from importlib.util import find_spec

import pandas as pd

from overlap.core import storage
from overlap.core.errors import collected
from overlap.core.periods import period_text
from overlap.indices.whole_area import survey_indices
from overlap.report import plot_map, plot_series
from overlap.report.checks import plot_effects, plot_residuals, plot_retrospective
from overlap.report.style import unit_text
from overlap.study.context import HAULS_FILE, SURFACES_FILE, Facts, Run, latest, recent
from overlap.study.formats import write_geotiff
from overlap.study.outputs import file_name
from overlap.study.preview import prepared, preview, read_hauls
from overlap.surface.checks.effects import field_table
from overlap.surface.checks.tables import check_surfaces
from overlap.surface.fit import fit_prepared

_MOST_DOTS = 4000


def hauls(run: Run) -> Facts:
    run.hauls = found = read_hauls(run.study)
    run.write(HAULS_FILE, partial(storage.save, kind="hauls", version=1, content=vars(found)))
    run.write("hauls.csv", found.tidy())
    run.write("records.csv", found.records)
    return {
        "records": found.records.to_dict("records"),
        "hauls": len(found.table),
        "credit": found.credit,
    }


def models(run: Run) -> Facts:
    study, checkpoints = run.study, run.outputs.checkpoints(run.keys["models"])
    setup = prepared(study, run.hauls)
    if "availability" in run.stages:
        with collected():  # the later stages give these warnings themselves
            preview(study, setup, diet="response" in run.stages)
    run.surfaces = surfaces = fit_prepared(
        setup, study.seed, study.checks, run.cluster, checkpoints
    )
    run.workers.release()
    run.write(SURFACES_FILE, surfaces.save)
    fitted = [
        {
            "prey": patch.prey,
            "area": patch.area,
            "units": surfaces.units[patch.prey],
            "family": patch.model.family,
            "formula": patch.model.formula.text,
            "hauls": len(patch.rows),
            "cells": len(patch.cells),
            "converged": {stage: fit.converged for stage, fit in patch.model.fits.items()},
            "fields": field_table(patch.model).drop(columns="correlation").to_dict("records"),
            "reference": patch.reference,
            "draws": surfaces.draws,
            "failed_draws": int(patch.failed.sum()),
        }
        for patch in surfaces.patches
    ]
    return {
        "models": fitted,
        "crs": surfaces.grid.crs.to_string(),
        "periods": len(surfaces.periods),
    }


def surfaces(run: Run) -> Facts:
    fitted, wanted = run.surfaces, run.study.output.geotiff
    cube = fitted.cube(jobs=run.workers.jobs)
    run.write("surfaces.nc", cube)
    indices = survey_indices(fitted, jobs=run.workers.jobs)
    run.write("indices.csv", indices)
    style: Facts = {"coast": fitted.grid.coast, "credit": run.credit}
    for prey, units in fitted.units.items():
        name, density, cv = (
            file_name(prey),
            cube["density"].sel(prey=prey).assign_attrs(units=units),
            cube["cv"].sel(prey=prey),
        )
        if wanted or (wanted is None and find_spec("rasterio")):
            run.write(f"geotiff/{name}_density.tif", partial(write_geotiff, density))
            run.write(f"geotiff/{name}_cv.tif", partial(write_geotiff, cv))
        last = latest(density)
        records = fitted.scene.records
        for dim in fitted.axes:
            records = records[records[dim] == last[dim].item()]
        records = records[["lon", "lat"]].iloc[:: 1 + len(records) // _MOST_DOTS]
        about = f"Expected density of {prey}"
        run.picture(
            f"survey_{name}",
            f"{about} {period_text(last.coords)}".strip()
            + ". White dots are the survey's records.",
            plot_map,
            last,
            title=prey,
            records=records,
            **style,
        )
        if fitted.axes:
            run.picture(
                f"density_{name}",
                f"{about} by period, on one colour scale.",
                plot_map,
                recent(density),
                title=prey,
                group=prey,
                **style,
            )
        if cv.notnull().any():
            run.picture(
                f"uncertainty_{name}",
                f"Uncertainty of {prey}: the SD of density over its mean, across the draws.",
                plot_map,
                recent(cv).assign_attrs(long_name="coefficient of variation"),
                title=f"{prey}: uncertainty",
                cmap="magma",
                group=prey,
                **style,
            )
    means = indices[indices["index"].isin(["mean_density", "stratified_mean", "pennington"])]
    run.picture(
        "indices",
        "The model's mean density over the surveyed area beside two estimates from the hauls "
        "alone, with 95% intervals.",
        plot_series,
        means,
        line="index",
        title="Whole-area indices",
        label=axis_label("mean density", fitted.units),
        log=True,
        credit=run.credit,
    )
    if "year" in fitted.axes:
        for index, label in (
            ("centre_lon", "longitude (°E)"),
            ("centre_lat", "latitude (°N)"),
            ("effective_area_km2", "km²"),
        ):
            title = "Effective area occupied" if "area" in index else "Centre of gravity"
            run.picture(
                f"indices_{index}",
                f"{title}: {label}, with 95% intervals.",
                plot_series,
                indices[indices["index"] == index],
                line=None,
                title=title,
                label=label,
                credit=run.credit,
                group="Centre of gravity and area occupied",
            )
    return {}


def axis_label(name: str, units: dict[str, str]) -> str:
    distinct = set(units.values())
    return (
        f"{name} "
        f"({unit_text(distinct.pop()) if len(distinct) == 1 else 'units differ between prey'})"
    )


def checks(run: Run) -> Facts:
    run.workers.release()  # they have just drawn the largest figures
    found = check_surfaces(
        run.surfaces, jobs=run.workers.jobs, progress=run.workers.progress, **dict(run.study.checks)
    )
    for table in fields(found):
        content: pd.DataFrame = getattr(found, table.name)
        run.write(f"checks/{table.name}.csv", content)
    for prey, rows in found.residuals.groupby("prey", sort=False):
        run.picture(
            f"residuals_{file_name(prey)}",
            f"Residuals of {prey}. If the model is right they follow the line, and form no "
            "patches.",
            plot_residuals,
            rows,
            run.surfaces.grid.coast,
            run.credit,
            group=prey,
        )
    for prey, rows in found.effects.groupby("prey", sort=False):
        run.picture(
            f"effects_{file_name(prey)}",
            f"Each term's effect on {prey}, averaged over its other variables, with 95% intervals.",
            plot_effects,
            rows,
            run.credit,
            group=prey,
        )
    if len(found.retrospective):
        run.picture(
            "retrospective",
            "The yearly index as it would have stood before each of the last surveys.",
            plot_retrospective,
            found.retrospective,
            run.credit,
            group="Retrospective analysis",
        )
    return {}
