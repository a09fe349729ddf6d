"""Means and totals over the whole area, and over the user's strata or management areas."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from overlap.core.errors import InputError, listed, prefixed
from overlap.core.settings import Settings
from overlap.core.storage import file_name
from overlap.core.summaries import stacked
from overlap.indices.areas import WHOLE, AreaIndices, area_weights, is_per_area
from overlap.report.figures import Picture, amounts_figure
from overlap.report.results import Results
from overlap.report.tables import VALUES, PageSection, latest
from overlap.study.file import SPATIAL, Section, Study, each, table_of
from overlap.study.inputs import DENSITY, GRID, PREY, SURVEY
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, Summaries, density_key


class Areas(Settings):
    """Polygons, and the column that names them."""

    file: Any
    """Polygons that get [means and totals](areas.md#strata-and-management-areas)."""
    variable: str | None = None
    """The column that names them.

    Default: one such as `name`, `stratum` or `division`; or else they are numbered.
    """


AREAS = Section("areas", each(table_of(Areas, "file")), needs=SPATIAL)


class AreasStage(Stage):
    name, until, joint = "areas", "surfaces", True
    sections = (AREAS,)
    page_rank, heading = 50, "Indices"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        survey, species = study[SURVEY], study[PREY].species.values()
        given = study[AREAS] or study[GRID].area is not None or study[DENSITY] is not None
        swept = survey is not None and survey.selection.per_km2
        per_area = swept or any(is_per_area(prey.units or "") for prey in species)
        return (density_key(keys), study[AREAS]) if given or per_area else None

    def files(self, study: Study) -> list[str]:
        return ["areas.csv", *map(areas_file, study[AREAS])]

    def check(self, study: Study) -> None:
        if WHOLE in study[AREAS]:
            raise InputError(
                f"areas.{WHOLE}: that name is kept for the whole area. Choose another."
            )

    def preview(self, preview: Preview) -> list[str]:
        lines = []
        for name, areas in preview.study[AREAS].items():
            with prefixed(f"areas.{name}"):
                sites = area_weights(preview.domain, areas.file, areas.variable)[0].sites
            preview.check_size(len(sites))
            lines.append(f"Areas {name}: {listed(sites.index)}")
        return lines

    def summaries(self, run: Run) -> Summaries:
        self._sets = {WHOLE: AreaIndices(run.density, None, None)}
        for name, areas in run.study[AREAS].items():
            with prefixed(f"areas.{name}"):
                self._sets[name] = AreaIndices(run.density, areas.file, areas.variable)
        for name in run.density.regions.columns.difference(list(self._sets)):
            self._sets[name] = AreaIndices(run.density, None, name)
        return list(self._sets.values())

    def store(self, run: Run) -> Facts:
        tables = {name: summary.result() for name, summary in self._sets.items()}
        run.write("areas.csv", stacked(tables, "areas"))
        for name in run.study[AREAS]:
            run.write(areas_file(name), self._sets[name].draws)
        return {"sets": list(tables)}

    def pictures(self, results: Results) -> Iterator[Picture]:
        for number, name in enumerate(results.stages["areas"]["sets"]):
            where = f"each area of {results.names(name)}" if number else "the whole area"
            caption = f"The total over {where}{results.intervals}"
            yield Picture(f"areas_{file_name(name)}", caption, partial(_plot_totals, results, name))

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        caption = f"Means and totals by area in the last period{results.intervals}"
        columns = f"areas area index {VALUES} area_km2 coverage"
        yield PageSection("Indices", tables=[latest(results, "areas.csv", caption, columns)])


def areas_file(name: str) -> str:
    return f"layers/draws/areas_{file_name(name)}.nc"


def _plot_totals(results: Results, name: str) -> Figure:
    table = results.table("areas.csv").query("areas == @name")
    weighed = table[table["index"] == "tonnes"]
    counted = table[(table["index"] == "total") & ~table["prey"].isin(weighed["prey"])]
    title = f"Totals: {results.names(name)}"
    return amounts_figure(results, pd.concat([weighed, counted]), title, "total", line="area")
