"""The sections of a study file that several stages read."""

import glob
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pydantic

from overlap.core.errors import InputError, suggestion
from overlap.core.settings import Settings
from overlap.density.settings import CELL_KM, DensitySettings, GridSettings
from overlap.report.outlines import DIVISIONS
from overlap.response.settings import ResponseSettings
from overlap.study.file import (
    SPATIAL,
    Keys,
    Section,
    Study,
    each,
    keys_of,
    optional,
    required,
    split,
    table_of,
)
from overlap.surface.settings import Checks, Covariate, SurfaceSettings, Uncertainty
from overlap.survey.read import matching_files
from overlap.survey.settings import Prey, Selection

RECTANGLES, POSITIONS = "rectangles", "positions"


def is_spatial(study: Study) -> bool:
    return study.has(*SPATIAL)


@dataclass(frozen=True)
class Survey:
    files: list[Any]
    catches: list[Any]
    ages: list[Any]
    selection: Selection


def _read_survey(values: Any, where: str, study: Study) -> Survey:
    sources, selection = split(values, where, ["files", "catches", "ages"], Selection.model_fields)
    if not (files := _files(required(sources, where, "files"), study.folder)):
        raise InputError("survey.files is empty. Name the survey's files.")
    catches, ages = (_files(sources.get(key, []), study.folder) for key in ("catches", "ages"))
    return Survey(files, catches, ages, Selection.of(selection, where))


def _survey_layout(survey: Survey, study: Study) -> Keys:
    sources = {"files": survey.files, "catches": survey.catches, "ages": survey.ages}
    return sources | dict(survey.selection)


def _files(given: Any, folder: Path) -> list[Any]:
    """Expand paths and glob patterns into a list of files. A DataFrame is passed through."""
    files: list[Any] = []
    for pattern in given if isinstance(given, list) else [given]:
        if not isinstance(pattern, str | Path):
            files.append(pattern)
        elif glob.has_magic(str(pattern)) and not (folder / pattern).exists():
            files += map(Path, matching_files(Path(glob.escape(str(folder))) / pattern))
        else:
            files.append(folder / pattern)
    return files


def _read_covariate(values: Any, where: str, study: Study) -> Covariate:
    keys = keys_of(values, where)
    files = _files(required(keys, where, "file"), study.folder)
    return Covariate.of(keys | {"file": files[0] if len(files) == 1 else files}, where)


class PreySection(NamedTuple):
    """The [prey] section: what to read from the survey, and overrides of [surface], by prey."""

    species: dict[str, Prey]
    overrides: dict[str, Keys]


def _read_prey(values: Any, where: str, study: Study) -> PreySection:
    prey, shared = PreySection({}, {}), study[SURFACE].model_dump(exclude_unset=True)
    for name, entry in keys_of(values, where).items():
        keys, place = entry if isinstance(entry, dict) else {"species": entry}, f"prey.{name}"
        species, prey.overrides[name] = split(
            keys, place, Prey.model_fields, SurfaceSettings.model_fields
        )
        prey.species[name] = Prey.of(species, place)
        SurfaceSettings.of(shared | prey.overrides[name], place)
    return prey


def _prey_layout(prey: PreySection, study: Study) -> Keys:
    return {name: dict(entry) | prey.overrides[name] for name, entry in prey.species.items()}


def selections(study: Study) -> list[str | None]:
    """Return the `select` setting (how a model is chosen) of [surface] and of each prey."""
    return [study[SURFACE].select, *(keys.get("select") for keys in study[PREY].overrides.values())]


def _read_density(values: Any, where: str, study: Study) -> DensitySettings:
    keys = study.located(keys_of(values, where), "file")
    if type(by_prey := keys.get("file")) is dict:
        keys["file"] = study.located(by_prey, *by_prey)
    return DensitySettings.of(keys, where)


def _grid_layout(grid: GridSettings, study: Study) -> Keys:
    default = study.has("survey") and grid.area is None and not grid.cell_km
    return dict(grid) | ({"cell_km": CELL_KM} if default else {})


@dataclass(frozen=True)
class ResponseSection:
    """The [response] section.

    `availability` is a table or its path; or a string: a predator's name, RECTANGLES or POSITIONS.
    """

    diet: Any
    availability: Any
    settings: ResponseSettings
    predator: str  # empty unless the availability is a predator's

    @property
    def at_positions(self) -> bool:
        """Whether availability is taken from the density at each diet sample's position."""
        named = isinstance(self.availability, str) and not self.predator
        return named and self.availability == POSITIONS


def _read_response(values: Any, where: str, study: Study) -> ResponseSection:
    tables, keys = split(values, where, ["diet", "availability"], ResponseSettings.model_fields)
    source, predators = required(tables, where, "availability"), study.raw.get("predators") or ()
    keywords = [*predators, RECTANGLES, POSITIONS] if is_spatial(study) else []
    if isinstance(source, str) and source not in keywords:
        if predators and not Path(source).suffix:
            raise InputError(
                f"response.availability is '{source}', which is no predator. "
                f"{suggestion(source, keywords)}"
            )
        if source in (RECTANGLES, POSITIONS):
            raise InputError(f"availability = '{source}' needs a [survey] or a [density].")
    tables = study.located(study.located(tables, "diet"), "availability", unless=keywords)
    return ResponseSection(
        required(tables, where, "diet"),
        tables["availability"],
        ResponseSettings.of(study.located(keys, "samples"), where),
        source if isinstance(source, str) and source in predators else "",
    )


def _response_layout(response: ResponseSection | None, study: Study) -> Keys | None:
    if response is None:
        return None
    return {"diet": response.diet, "availability": response.availability, **dict(response.settings)}


class Output(Settings):
    figures: list[Literal["png", "pdf", "svg"]] = pydantic.Field(default=["png", "pdf"])
    """The formats of the figures: any of `"png"`, `"pdf"` and `"svg"`. PNG comes with any other;
    `[]` draws none.
    """
    geotiff: bool | None = None
    """Whether to write the maps as GeoTIFF too.

    Default: true if the `geotiff` extra is installed, up to 100,000,000 values a prey.
    """
    draws: bool = False
    """Write every draw's maps to `draws.nc`."""
    figure_width_cm: float | None = pydantic.Field(default=None, ge=7, le=60)
    """The width of every figure. Panels are arranged to fit.

    Default: each figure's own.
    """
    font: str | None = None
    """An installed font for the figures.

    Default: DejaVu Sans.
    """
    font_size: float = pydantic.Field(default=9.0, ge=4, le=24)
    """The font's size in points."""
    names: dict[str, str] = pydantic.Field(default={})
    """What to call a prey, predator, site, area or scenario: `{ dn = "Donna Nook" }`.

    Default: [from the study](report.md#names).
    """
    overlay: Any = None
    """`"ices-divisions"`, or a file of polygons to outline and name on maps."""


SURVEY = Section("survey", optional(_read_survey), ["prey"], _survey_layout)
PREY = Section("prey", _read_prey, ["survey"], _prey_layout)
COVARIATES = Section("covariates", each(_read_covariate), ["survey"])
SURFACE = Section("surface", table_of(SurfaceSettings), ["survey"])
UNCERTAINTY = Section("uncertainty", table_of(Uncertainty), ["survey"])
CHECKS = Section("checks", table_of(Checks), ["survey"])
DENSITY = Section("density", optional(_read_density))
GRID = Section(
    "grid", table_of(GridSettings, "area", "coast", unless=["none"]), SPATIAL, _grid_layout
)
RESPONSE = Section("response", optional(_read_response), layout=_response_layout)
OUTPUT = Section("output", table_of(Output, "overlay", unless=[DIVISIONS]))
