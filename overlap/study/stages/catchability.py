"""The catchability of each survey and gear, if the models tell any apart."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from overlap.core.errors import listed
from overlap.report.figures import Picture, series_figure
from overlap.report.results import CATCHABILITY_FILE, Results
from overlap.report.tables import PageSection, page_table
from overlap.report.words import unit_words
from overlap.study.file import Study
from overlap.study.stages.base import Facts, Inputs, Run, Stage
from overlap.surface.surfaces import Surfaces
from overlap.survey.fleets import FLEET


class CatchabilityStage(Stage):
    name, until = "catchability", "surfaces"
    page_rank, heading = 70, "Surveys and gears"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (keys["models"],) if "models" in keys else None

    def files(self, study: Study) -> list[str]:
        return [CATCHABILITY_FILE]

    def store(self, run: Run) -> Facts:
        assert isinstance(run.density, Surfaces)
        if len(table := run.density.catchability()):
            run.write(CATCHABILITY_FILE, table)
        fleets = (surface.reference_fleet for surface in run.density.fitted_surfaces)
        return {"reference": list(dict.fromkeys(filter(None, fleets)))}

    def pictures(self, results: Results) -> Iterator[Picture]:
        if results.has(CATCHABILITY_FILE):
            caption = f"What each survey and gear catches, over the reference{results.intervals}"
            yield Picture("catchability", caption, partial(_plot, results))

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        if not results.has(CATCHABILITY_FILE):
            return
        text = (
            f"All densities are what {listed(results.stages[self.name]['reference'])} would catch. "
            "Each estimate here is what a survey and gear caught, in its own units, over what the "
            "reference would have caught at the same places and times. It can be told only as far "
            "as they meet. A spread above 1 means that its catches vary more, and count for less."
        )
        table = results.names.shown(results.table(CATCHABILITY_FILE))
        table["units"] = table["units"].map(unit_words)
        caption = f"Relative catchability{results.intervals}"
        yield PageSection(
            self.heading, text, [page_table(table, caption, CATCHABILITY_FILE, folded=False)]
        )

    def methods(self, results: Results) -> str:
        return results.has(CATCHABILITY_FILE) * (
            "Each survey and gear had its own effect in each stage, and its own dispersion. "
            f"Densities are in the units of {listed(results.stages[self.name]['reference'])}."
        )


def _plot(results: Results) -> Figure:
    table = results.table(CATCHABILITY_FILE)
    names = table[["area", *FLEET]].fillna("").agg(" ".join, axis=1).str.split().str.join(" ")
    names += (" (confounded with " + table["confounded_with"].astype("string") + ")").fillna("")
    options: dict[str, Any] = {"line": "fleet", "label": "times the reference", "log": True}
    return series_figure(results, table.assign(fleet=names), "Relative catchability", **options)
