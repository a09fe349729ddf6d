"""The study file: its sections, and its paths made absolute."""

import glob
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pydantic

from overlap.core.errors import InputError, existing, suggestion
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.density.settings import CELL_KM, DensitySettings, GridSettings
from overlap.indices.areas import WHOLE
from overlap.indices.overlaps import OverlapSettings
from overlap.kernels.shapes import KERNELS, Kernel, make_kernel
from overlap.report.overlay import DIVISIONS
from overlap.response.settings import ResponseSettings
from overlap.study.syntax import read_toml
from overlap.surface.settings import Checks, Covariate, SurfaceSettings, Uncertainty
from overlap.survey.read import matching_files
from overlap.survey.settings import Prey, Selection
from overlap.tables.settings import TableSettings

Section = dict[str, Any]
RECTANGLES, POSITIONS = "rectangles", "positions"
_OF_A_TRACK = ("min_km", "max_speed_km_h")
_FROM_TRACK = {"power-law": "exponent", "random-walk": "diffusion_km2_per_h"}


class Consumption(Settings):
    energy_density: dict[str, Positive]
    need: Positive
    other: NonNegative = 0.0
    animals: NonNegative | dict[str, NonNegative] | None = None
    need_sd: NonNegative | None = None
    animals_sd: NonNegative | dict[str, NonNegative] | None = None
    days: Positive = 1.0
    item_mass: dict[str, Positive] | None = None
    covariates: dict[str, float | str] | None = None
    units: str | None = None


class Output(Settings):
    figures: list[Literal["png", "pdf", "svg"]] = pydantic.Field(default=["png", "pdf"])
    geotiff: bool | None = None
    draws: bool = False
    figure_width_cm: float | None = pydantic.Field(default=None, ge=7, le=60)
    font: str | None = None
    font_size: float = pydantic.Field(default=9.0, ge=4, le=24)
    names: dict[str, str] = pydantic.Field(default={})
    overlay: Any = None


class Areas(Settings):
    """Polygons, and the column that names them."""

    file: Any
    variable: str | None = None


class _Sections(Settings):
    title: str = "Prey availability"
    credit: str = ""
    seed: int = pydantic.Field(default=1, ge=0, lt=2**63)
    survey: Section | None = None
    density: Section | None = None
    prey: dict[str, Section | str | int] = pydantic.Field(default={})
    grid: Section = pydantic.Field(default={})
    covariates: dict[str, Section] = pydantic.Field(default={})
    surface: Section = pydantic.Field(default={})
    uncertainty: Section = pydantic.Field(default={})
    checks: Section = pydantic.Field(default={})
    predators: dict[str, Section] = pydantic.Field(default={})
    areas: dict[str, Section] = pydantic.Field(default={})
    overlap: Section = pydantic.Field(default={})
    response: Section | None = None
    consumption: Section | None = None
    scenarios: dict[str, dict[str, NonNegative]] = pydantic.Field(default={})
    output: Section = pydantic.Field(default={})


@dataclass(frozen=True)
class Predator:
    """With a `track`, `kernel` holds a stand-in for the parameter that the track will give."""

    kernel: Kernel
    sites: Any
    track: Any
    track_settings: Section
    sensitivity: dict[str, list[float]]
    reading: TableSettings


@dataclass(frozen=True)
class Study:
    """Every file that the study reads is a `Path` here, which is how a run finds its inputs."""

    title: str
    credit: str
    seed: int
    folder: Path
    files: list[Any]
    catches: list[Any]
    selection: Selection
    prey: dict[str, Prey]
    grid: GridSettings
    covariates: dict[str, Covariate]
    surface: SurfaceSettings
    overrides: dict[str, Section]
    uncertainty: Uncertainty
    checks: Checks
    predators: dict[str, Predator]
    overlap: OverlapSettings
    diet: Any
    availability: Any  # a predator's name, RECTANGLES or POSITIONS as text, or a table
    response: ResponseSettings | None
    consumption: Consumption | None
    scenarios: dict[str, dict[str, float]]
    output: Output
    density: DensitySettings | None
    areas: dict[str, Areas]

    @property
    def spatial(self) -> bool:
        """Whether it has a density: fitted to a survey, or the user's own."""
        return bool(self.files) or self.density is not None

    @property
    def at_positions(self) -> bool:
        """Whether each diet sample meets the density at its own place."""
        named = isinstance(self.availability, str) and self.availability not in self.predators
        return named and self.availability == POSITIONS

    def sections(self) -> Section:
        """The settings, defaults included, laid out as in a study file."""
        survey = {
            "survey": {"files": self.files, "catches": self.catches, **dict(self.selection)},
            "prey": {name: dict(entry) | self.overrides[name] for name, entry in self.prey.items()},
            **{n: getattr(self, n) for n in ("covariates", "surface", "uncertainty", "checks")},
        }
        usual = {"cell_km": CELL_KM} if self.files and self.grid.area is None else {}
        spatial = {
            **(survey if self.files else {"density": self.density}),
            "grid": dict(self.grid) | ({} if self.grid.cell_km else usual),
            "areas": self.areas,
            "overlap": self.overlap,
            "predators": {
                name: {
                    "kernel": p.kernel.name,
                    **dict(p.kernel),
                    "sites": p.sites,
                    "track": p.track,
                    "sensitivity": p.sensitivity,
                    **{key: getattr(p.reading, key) for key in p.reading.reading_keys},
                }
                | (
                    {}
                    if p.track is None
                    else p.track_settings | {_FROM_TRACK[p.kernel.name]: "from the track"}
                )
                for name, p in self.predators.items()
            },
        }
        tables = {"diet": self.diet, "availability": self.availability}
        return {
            **{
                name: getattr(self, name)
                for name in ("title", "credit", "seed", "consumption", "scenarios", "output")
            },
            **(spatial if self.spatial else {}),
            "response": self.response and tables | dict(self.response),
        }


def load_study(source: str | Path | Mapping[str, Any], *, draws: int | None = None) -> Study:
    if isinstance(source, Mapping):
        return _build(_Sections(**source), Path(), draws)
    path = existing(source)
    sections = read_toml(path)
    try:
        return _build(_Sections(**sections), path.parent, draws)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _split(section: Mapping[str, Any], where: str, *groups: Any) -> list[Section]:
    """Share out a section's keys among groups of known ones."""
    known = [key for group in groups for key in group]
    for key in section.keys() - set(known):
        raise InputError(f"{where}: unknown key '{key}'. {suggestion(key, known)}")
    return [{key: value for key, value in section.items() if key in group} for group in groups]


def _needed(section: Section, where: str, key: str) -> Any:
    if key not in section:
        raise InputError(f"{where}: the key '{key}' is missing. Add it.")
    return section[key]


def _files(given: Any, folder: Path) -> list[Any]:
    """Those that some paths or patterns name. A DataFrame stays as it is."""
    files: list[Any] = []
    for pattern in given if isinstance(given, list) else [given]:
        if not isinstance(pattern, str | Path):
            files.append(pattern)
        elif glob.has_magic(str(pattern)) and not (folder / pattern).exists():
            files += map(Path, matching_files(Path(glob.escape(str(folder))) / pattern))
        else:
            files.append(folder / pattern)
    return files


def _build(raw: _Sections, folder: Path, draws: int | None) -> Study:
    def located(section: Mapping[str, Any], *keys: str) -> Section:
        return {
            k: folder / v if k in keys and isinstance(v, str | Path) else v
            for k, v in section.items()
        }

    _check_sections(raw)
    where, selection = _split(
        raw.survey or {}, "survey", ["files", "catches"], Selection.model_fields
    )
    files = _files(_needed(where, "survey", "files") if raw.survey is not None else [], folder)
    if raw.survey is not None and not files:
        raise InputError("survey.files is empty. Name the survey's files.")
    surface = SurfaceSettings.of(raw.surface, "surface")
    prey, overrides = {}, {}
    for name, entry in raw.prey.items():
        keys = entry if isinstance(entry, dict) else {"species": entry}
        own, overrides[name] = _split(
            keys, f"prey.{name}", Prey.model_fields, SurfaceSettings.model_fields
        )
        prey[name] = Prey.of(own, f"prey.{name}")
        SurfaceSettings.of(raw.surface | overrides[name], f"prey.{name}")
    tables, response = _split(
        raw.response or {}, "response", ["diet", "availability"], ResponseSettings.model_fields
    )
    if raw.response is not None:
        source = _needed(tables, "response", "availability")
        made = [*raw.predators, RECTANGLES, POSITIONS] if files or raw.density else []
        ours = isinstance(source, str) and source in made
        if isinstance(source, str) and raw.predators and not ours and not Path(source).suffix:
            raise InputError(
                f"response.availability is '{source}', which is no predator. "
                f"{suggestion(source, made)}"
            )
        if isinstance(source, str) and source in (RECTANGLES, POSITIONS) and not made:
            raise InputError(f"availability = '{source}' needs a [survey] or a [density].")
        tables = located(tables, "diet", *([] if ours else ["availability"]))
    overlap = OverlapSettings.of(raw.overlap, "overlap")
    if files:  # a density's prey are known only once it is open
        overlap.check_names(raw.predators, prey)
    density = None if raw.density is None else located(raw.density, "file")
    if density and type(density.get("file")) is dict:
        density["file"] = located(density["file"], *density["file"])
    open_water = isinstance(coast := raw.grid.get("coast"), str) and coast == "none"
    divisions = isinstance(overlay := raw.output.get("overlay"), str) and overlay == DIVISIONS
    return Study(
        raw.title,
        raw.credit,
        raw.seed,
        folder,
        files,
        _files(where.get("catches", []), folder),
        Selection.of(selection, "survey"),
        prey,
        GridSettings.of(located(raw.grid, "area", *([] if open_water else ["coast"])), "grid"),
        {
            name: Covariate.of(located(c, "file"), f"covariates.{name}")
            for name, c in raw.covariates.items()
        },
        surface,
        overrides,
        Uncertainty.of(
            raw.uncertainty | ({} if draws is None else {"draws": draws}), "uncertainty"
        ),
        Checks.of(raw.checks, "checks"),
        {
            name: _predator(name, located(p, "sites", "track", "file"))
            for name, p in raw.predators.items()
        },
        overlap,
        None if raw.response is None else _needed(tables, "response", "diet"),
        tables.get("availability"),
        None
        if raw.response is None
        else ResponseSettings.of(located(response, "samples"), "response"),
        None if raw.consumption is None else Consumption.of(raw.consumption, "consumption"),
        raw.scenarios,
        Output.of(located(raw.output, *([] if divisions else ["overlay"])), "output"),
        None if density is None else DensitySettings.of(density, "density"),
        {name: Areas.of(located(a, "file"), f"areas.{name}") for name, a in raw.areas.items()},
    )


def _check_sections(raw: _Sections) -> None:
    present = {name for name in raw.model_fields_set if getattr(raw, name) not in (None, {})}
    present |= {"density"} if raw.density is not None else set()
    if not present & {"survey", "density", "response"}:
        raise InputError(
            "there is nothing to do. Add a [survey] with its files, a [density], or a [response]."
        )
    if {"survey", "density"} <= present:
        raise InputError("a [density] takes the place of a [survey]. Keep one of them.")
    needs = {
        "survey": ["prey"],
        "consumption": ["response"],
        "scenarios": ["consumption"],
        **{name: ["survey"] for name in ("prey", "covariates", "surface", "uncertainty", "checks")},
        **{name: ["survey", "density"] for name in ("grid", "predators", "areas", "overlap")},
    }
    for section, others in needs.items():
        if section in present and not present & set(others):
            wanted = " or ".join(f"[{other}]" for other in others)
            raise InputError(f"[{section}] needs a {wanted} section. Add that, or remove this one.")
    if WHOLE in raw.areas:
        raise InputError(f"areas.{WHOLE}: that name is kept for the whole area. Choose another.")
    names = [name.casefold() for name in (*raw.prey, *raw.predators)]
    for name in (name for name in names if names.count(name) > 1 or not name.strip()):
        raise InputError(
            f"'{name}' cannot name a prey or predator: each needs a name of its own, whatever its "
            "case."
        )


def _predator(name: str, entry: Section) -> Predator:
    where, kind = f"predators.{name}", _needed(entry, f"predators.{name}", "kernel")
    if not isinstance(kind, str) or kind not in KERNELS:
        raise InputError(f"{where}: kernel is {kind!r}. {suggestion(kind, KERNELS)}")
    own, keys, reading = _split(
        entry,
        where,
        ["kernel", "sites", "track", *_OF_A_TRACK, "sensitivity"],
        KERNELS[kind].model_fields,
        TableSettings.model_fields,
    )
    from_track = {}
    try:
        if "track" in own:
            if kind not in _FROM_TRACK:
                raise InputError("a track can give the kernel 'power-law' or 'random-walk' only.")
            if given := keys.keys() & {
                "exponent",
                "exponent_sd",
                "sigma_km",
                "sigma_sd_km",
                "diffusion_km2_per_h",
            }:
                raise InputError(f"the track gives {given.pop()}. Remove that key, or the track.")
            from_track = {
                k: v
                for k, v in (keys | own).items()
                if k in ("scale_km", "distance", "max_km", *_OF_A_TRACK)
            }
            if kind == "random-walk":
                from_track = {key: own[key] for key in _OF_A_TRACK if key in own}
                from_track["hours"] = _needed(keys, "with a track", "hours")
                keys["diffusion_km2_per_h"] = 1.0
        elif stray := own.keys() & set(_OF_A_TRACK):
            raise InputError(f"{stray.pop()} is for a track. Remove it, or add one.")
        kernel, sensitivity = make_kernel(kind, keys), own.get("sensitivity", {})
        if not isinstance(sensitivity, dict) or not all(
            isinstance(v, list) for v in sensitivity.values()
        ):
            raise InputError(
                "sensitivity must give lists of values, as in { exponent = [1.5, 2.5] }."
            )
        for key, values in sensitivity.items():
            if key not in type(kernel).model_fields:
                kernel.changed(**{key: None})  # which refuses it, even with no values
            for value in values:
                kernel.changed(**{key: value})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if "file" not in keys:
        _needed(own, where, "sites")
    return Predator(
        kernel,
        own.get("sites"),
        own.get("track"),
        from_track,
        sensitivity,
        TableSettings.of(reading, where),
    )
