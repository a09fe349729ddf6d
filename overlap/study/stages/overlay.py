"""A copy of the polygons that the user wants drawn over the maps."""

from functools import partial
from typing import Any

from overlap.density.formats import write_geopackage
from overlap.indices.areas import NAMING_COLUMNS
from overlap.kernels.mapped import named_polygons
from overlap.report.results import OVERLAY_FILE
from overlap.study.file import Study
from overlap.study.inputs import OUTPUT, is_spatial
from overlap.study.stages.base import Facts, Stage


class OverlayStage(Stage):
    """Copies the polygons, so that figures can be redrawn from the folder of results alone."""

    name, until = "overlay", "surfaces"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (study[OUTPUT].overlay,) if _has_polygons(study) else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return [OVERLAY_FILE]

    @staticmethod
    def check(study: Study) -> None:
        if _has_polygons(study):
            named_polygons(study[OUTPUT].overlay, None, *NAMING_COLUMNS)

    def store(self) -> Facts:
        named = named_polygons(self.run.study[OUTPUT].overlay, None, *NAMING_COLUMNS)
        shapes = named.rename_axis("site").reset_index(name="geometry")
        self.run.write(OVERLAY_FILE, partial(write_geopackage, shapes, "overlay"))
        return {}


def _has_polygons(study: Study) -> bool:
    """Whether the study has maps, and the overlay is the user's own polygons."""
    return is_spatial(study) and not isinstance(study[OUTPUT].overlay, str | None)
