"""A copy of the polygons that the user wants drawn over the maps."""

from functools import partial

from overlap.density.formats import write_geopackage
from overlap.indices.areas import NAMING_COLUMNS
from overlap.kernels.mapped import named_polygons
from overlap.report.results import OVERLAY_FILE
from overlap.study.file import Study
from overlap.study.inputs import OUTPUT, is_spatial
from overlap.study.stages.base import Facts, Inputs, Run, Stage


class OverlayStage(Stage):
    """Copies the polygons, so that figures can be redrawn from the folder of results alone."""

    name, until = "overlay", "surfaces"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (study[OUTPUT].overlay,) if _has_polygons(study) else None

    def files(self, study: Study) -> list[str]:
        return [OVERLAY_FILE]

    def check(self, study: Study) -> None:
        if _has_polygons(study):
            named_polygons(study[OUTPUT].overlay, None, *NAMING_COLUMNS)

    def store(self, run: Run) -> Facts:
        named = named_polygons(run.study[OUTPUT].overlay, None, *NAMING_COLUMNS)
        shapes = named.rename_axis("site").reset_index(name="geometry")
        run.write(OVERLAY_FILE, partial(write_geopackage, shapes, "overlay"))
        return {}


def _has_polygons(study: Study) -> bool:
    """Whether the study has maps, and the overlay is the user's own polygons."""
    return is_spatial(study) and not isinstance(study[OUTPUT].overlay, str | None)
