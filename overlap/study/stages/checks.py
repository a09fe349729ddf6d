"""The checks of the fitted surfaces: cross-validation, residuals and retrospective fits."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from overlap.core.settings import warn_unused
from overlap.core.storage import file_name
from overlap.report.checks import plot_effects, plot_residuals, plot_retrospective
from overlap.report.figures import Picture
from overlap.report.results import INTERVALS, Results
from overlap.report.tables import PageSection, from_file
from overlap.report.words import capital
from overlap.study.file import Study
from overlap.study.inputs import CHECKS, selections
from overlap.study.stages.base import Facts, Inputs, Run, Stage
from overlap.surface.checks.tables import ModelChecks, begin_checks, collect_checks
from overlap.surface.surfaces import Surfaces


class ChecksStage(Stage):
    name, until, joint = "checks", "surfaces", True
    sections = (CHECKS,)
    page_rank, heading = 80, "Checks"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (keys["models"], study[CHECKS]) if "models" in keys else None

    def files(self, study: Study) -> list[str]:
        return [f"checks/{table.name}.csv" for table in fields(ModelChecks)]

    def check(self, study: Study) -> None:
        if not study[CHECKS].folds and "cv" in selections(study):
            warn_unused(study[CHECKS], ["folds"], "on select = 'cv', which takes its usual five")
        elif not study[CHECKS].folds:
            warn_unused(study[CHECKS], ["block_km"], "with no folds")

    def begin(self, run: Run) -> None:
        assert isinstance(run.density, Surfaces)
        self._surfaces = run.density
        self._results = begin_checks(self._surfaces, run.study[CHECKS], run.cluster)

    def store(self, run: Run) -> Facts:
        checks = collect_checks(self._surfaces, self._results)
        for table in fields(checks):
            run.write(f"checks/{table.name}.csv", getattr(checks, table.name))
        return {}

    def pictures(self, results: Results) -> Iterator[Picture]:
        advice = "If the model is right they follow the line, and form no patches."
        for prey in results.units:
            stem, name = file_name(prey), results.names(prey)
            draw = partial(_plot_residuals, results, prey)
            yield Picture(f"residuals_{stem}", f"Residuals of {name}. {advice}", draw, name)
            caption = f"Each term's effect on {name}, averaged over its other variables{INTERVALS}"
            yield Picture(f"effects_{stem}", caption, partial(_plot_effects, results, prey), name)
        caption = "The yearly index as it would have stood before each of the last surveys."
        group = "the index as years were added"
        yield Picture("retrospective", caption, partial(_plot_retrospective, results), group)

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        models = results.stages["models"]["models"]
        text = (
            "Each model was fitted again without some blocks of hauls. It should explain more than "
            "0% of what those caught, with little bias. Neighbouring hauls' errors should be "
            "unalike (Moran's I under 0.1), and the last year's index should hardly shift as later "
            "years are added (Mohn's rho)."
        )
        files = {
            "models": (
                "Each prey's checks.",
                "prey area family hauls cv_explained cv_bias moran_i mohn_rho failed_draws",
            ),
            "stages": (
                "Each stage's fit.",
                "prey area stage hauls converged edf deviance_explained",
            ),
            "terms": (
                "Each term's degrees of freedom, and the share of deviance that it alone explains.",
                "",
            ),
        }
        if results.has("checks/totals.csv"):  # older releases did not write it
            files["totals"] = (
                "Each map's mean beside the hauls' stratified mean, over all years and the sea "
                "that was fished. A factor other than 1 scaled the map, to make them agree.",
                "",
            )
        if any(model.get("fields") for model in models):
            files["fields"] = (
                "Each field's range, at which its correlation falls to 0.14, and its SD on the "
                "logit or log scale.",
                "prey area stage field range_km sd correlation",
            )
        if len(results.table("checks/candidates.csv")) > len(models):
            files["candidates"] = (
                "The candidate models.",
                "prey area family formula aic cv_deviance chosen",
            )
        tables = [
            from_file(
                results, f"checks/{name}.csv", *about, folded=name not in ("models", "totals")
            )
            for name, about in files.items()
        ]
        yield PageSection("Checks", text, tables)


def _table(results: Results, name: str, prey: str | None = None) -> pd.DataFrame:
    table = results.table(f"checks/{name}.csv").fillna({"area": ""})
    return results.names.shown(table if prey is None else table[table["prey"] == prey])


def _plot_residuals(results: Results, prey: str) -> Figure:
    table = results.table("checks/residuals.csv", ["prey", "lon", "lat", "residual"])
    rows = table[table["prey"] == prey].assign(prey=capital(results.names(prey)))
    return plot_residuals(rows, **results.style)


def _plot_effects(results: Results, prey: str) -> Figure | None:
    rows = _table(results, "effects", prey).assign(prey=capital(results.names(prey)))
    return plot_effects(rows, results.credit) if len(rows) else None


def _plot_retrospective(results: Results) -> Figure | None:
    rows = _table(results, "retrospective")
    return plot_retrospective(rows, results.credit) if len(rows) else None
