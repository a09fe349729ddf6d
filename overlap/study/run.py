"""Running a study: its stages in order, each reused if it is finished and its inputs unchanged."""

import json
import sys
import time
from collections.abc import Callable, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from overlap import __version__
from overlap.core.errors import InputError, collected, suggestion, warn
from overlap.core.workers import Workers
from overlap.report.page import report_page
from overlap.study import diet_stages, predator_stages, survey_stages
from overlap.study.context import Facts, Run
from overlap.study.file import Study, load_study
from overlap.study.fingerprints import Fingerprints
from overlap.study.outputs import FORMAT_VERSION, file_name, opened
from overlap.study.preview import preview

UNTIL = ("hauls", "surfaces", "availability", "response")
# Each stage's work, the value of `until` that first includes it, and files known beforehand
_STAGES: dict[str, tuple[Callable[[Run], Facts], str, str]] = {
    "hauls": (survey_stages.hauls, "hauls", "hauls.csv records.csv"),
    "models": (survey_stages.models, "surfaces", "models/surfaces.npz"),
    "surfaces": (survey_stages.surfaces, "surfaces", "surfaces.nc indices.csv"),
    "checks": (survey_stages.checks, "surfaces", ""),
    "availability": (
        predator_stages.availability,
        "availability",
        "rectangles.csv rectangles.nc rectangles.gpkg",
    ),
    "overlap": (predator_stages.overlap, "availability", "overlap.csv"),
    "response": (diet_stages.response, "response", "response/parameters.csv response/posterior.nc"),
    "consumption": (diet_stages.consumption, "response", "consumption.csv"),
}
_LIBRARIES = (
    "numpy scipy pandas xarray pygam pyproj shapely geopandas jax nutpie arviz basemap-data"
)


def _keys(study: Study, prints: Fingerprints) -> dict[str, str]:
    """For each stage that the study has, a digest of everything that its results depend on."""
    keys, look = {}, (study.output, study.credit)
    if study.files:
        keys["hauls"] = prints.of(study.files, study.selection, study.prey)
        folds = (
            study.checks
            if "cv" in (study.surface.select, *(o.get("select") for o in study.overrides.values()))
            else None
        )
        keys["models"] = prints.of(
            keys["hauls"],
            study.grid,
            study.covariates,
            study.surface,
            study.overrides,
            study.uncertainty,
            study.seed,
            folds,
        )
        keys["surfaces"] = prints.of(keys["models"], look)
        keys["checks"] = prints.of(keys["models"], study.checks, look)
        keys["availability"] = prints.of(keys["models"], study.predators, look)
        if study.overlap.predators or (study.predators and study.overlap.predators is None):
            keys["overlap"] = prints.of(keys["availability"], study.overlap)
    if study.response is not None:
        source = (
            (keys["models"], study.predators.get(study.availability))
            if isinstance(study.availability, str)
            else study.availability
        )
        keys["response"] = prints.of(
            study.diet,
            source,
            study.response,
            sorted({"draws", "tune"} & study.response.model_fields_set),
            study.seed,
            look,
        )
    if study.consumption is not None:
        keys["consumption"] = prints.of(keys["response"], study.consumption, study.scenarios)
    return keys


def run_study(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    until: str | None = None,
    draws: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Path:
    """Do what ``overlap run`` does, and return the folder of results.

    `study` is a study file, or the same as a dict, where a DataFrame can stand for any table.
    `out` is by default results/NAME, after the study file.
    """
    if until is not None and until not in UNTIL:
        raise InputError(f"until is '{until}'. {suggestion(until, UNTIL)}")
    loaded, workers = load_study(study, draws=draws), Workers(jobs, None, progress)
    own = [] if isinstance(study, Mapping) else [Path(study)]
    prints = Fingerprints(loaded.folder)
    prints.of(own)
    keys = _keys(loaded, prints)
    stages = [
        name for name in keys if UNTIL.index(_STAGES[name][1]) <= UNTIL.index(until or UNTIL[-1])
    ]
    if not stages:
        raise InputError(f"The study has no survey, so there is nothing to do until '{until}'.")
    if draws is not None and not loaded.files:
        raise InputError(
            "--draws counts draws of the surfaces, and this study has none. Set draws under "
            "[response]."
        )
    folder = Path(out) if out is not None else Path("results", own[0].stem if own else "study")
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": "incomplete",
        "title": loaded.title,
        "seed": loaded.seed,
        "versions": {"prey-overlap": __version__, "python": sys.version.split()[0]}
        | {n: metadata.version(n) for n in _LIBRARIES.split()},
        "inputs": {prints.name(path): digest for path, digest in prints.inputs.items()},
        "settings": prints.plain(loaded.sections()),
    }
    messages: list[str] = []
    try:
        with opened(folder, prints.inputs) as outputs, collected() as messages:
            names = [
                "run.json",
                "report.html",
                *(name for stage in stages for name in _STAGES[stage][2].split()),
            ]
            if "availability" in stages:
                names += [
                    f"availability/{file_name(p)}.{suffix}"
                    for p in loaded.predators
                    for suffix in ("csv", "nc")
                ]
            for name in names:
                outputs.check_free(name)
            if "response" in stages and not isinstance(loaded.availability, str):
                with collected():
                    preview(loaded, None)

            def save_record() -> None:
                outputs.write(
                    "run.json", json.dumps(prints.plain(record), indent=1, ensure_ascii=False)
                )

            run = Run(
                loaded,
                outputs,
                keys,
                stages,
                workers,
                Workers(jobs, scheduler, progress),
                cache(save_record),
            )
            done = {name: _stage(run, name) for name in stages}
            outputs.remove_stale(keys, ["run.json", "report.html"])
            if "models" in stages:
                outputs.clear_checkpoints()
            prefix = f"{loaded.folder}/" if loaded.folder != Path() else "\0"
            record |= {
                "status": "complete",
                "warnings": [message.replace(prefix, "") for message in messages],
                "stages": done,
            }
            outputs.write("report.html", report_page(record, folder))
            save_record()
    except OSError as error:
        raise InputError(
            f"Writing or reading {error.filename or folder} failed: {error.strerror or error}. "
            "Free some space or correct the permissions, then run again: finished stages and "
            "draws are kept."
        ) from None
    for message in messages:
        warn(message)
    return folder


def _stage(run: Run, name: str) -> dict[str, Any]:
    outputs, started = run.outputs, time.monotonic()
    record = outputs.finished(name, run.keys[name])
    if run.workers.progress:
        print(f"{name}: {'finished already' if record else 'working'}", file=sys.stderr, flush=True)
    reused = record is not None
    if record is None:
        outputs.written.clear()
        with collected() as messages:
            facts = _STAGES[name][0](run) | {"figures": run.draw_pictures()}
        files = [file for file in outputs.written if file != "run.json"]
        record = {"key": run.keys[name], "files": files, "warnings": messages, "facts": facts}
        outputs.finish(name, record)
    for message in record["warnings"]:
        warn(message)
    return {
        "reused": reused,
        "seconds": round(time.monotonic() - started, 1),
        "files": record["files"],
        **record["facts"],
    }
