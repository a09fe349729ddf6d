"""The user's own density, which takes the place of the hauls and the models."""

from functools import partial

from overlap.core.errors import listed
from overlap.density.interface import Density
from overlap.report.results import Results
from overlap.study.file import Study
from overlap.study.inputs import DENSITY, GRID
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, own_density


class DensityStage(Stage):
    name, until = "density", "surfaces"
    sections = (DENSITY,)

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return None if study[DENSITY] is None else (study[DENSITY], study[GRID], study.seed)

    def preview(self, preview: Preview) -> list[str]:
        density = own_density(preview.study)
        density.report_no_draws()
        _outline_density(preview, density)
        return [repr(density)]

    def store(self, run: Run) -> Facts:
        density = run.density
        if "response" in run.stages:
            run.preview_from("surfaces", partial(_outline_density, density=density))
        return {"crs": density.grid.crs.to_string(), "credit": density.credit}

    def methods(self, results: Results) -> str:
        facts = results.stages["surfaces"]
        text = (
            f"The density of {listed(facts['units'], 99)} was given, and was used on "
            f"{facts['cells']:,} sea cells of {facts['cell_km']:g} km."
        )
        if not facts["draws"]:
            return f"{text} It has no draws, so there are no intervals."
        return f"{text} Intervals are percentiles of its {facts['draws']:,} draws."


def _outline_density(preview: Preview, density: Density) -> None:
    """Give the preview the density's cells, periods, prey and number of draws."""
    preview.domain, preview.axes = density, density.axes
    preview.prey, preview.draws = density.prey, density.draws
