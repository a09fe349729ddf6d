"""Redraw the figures and the page from a finished folder, without the study or its inputs."""

import json
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from grids.paths import readable
from overlap.core import storage
from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, warn_again
from overlap.core.periods import TIME
from overlap.core.storage import file_name
from overlap.core.workers import Workers
from overlap.report.fonts import check_font
from overlap.report.results import Results, warning_entries
from overlap.study.drawing import draw_figures, figures_entry, write_report
from overlap.study.inputs import Output
from overlap.study.outputs import FORMAT_VERSION, opened

_ELSEWHERE = "copy the folder to a place that you can write to, and draw the copy"


@public(Output)
def redraw_report(
    folder: str | Path,
    *,
    figures: Sequence[str] | None = None,
    figure_width_cm: float | None = None,
    font: str | None = None,
    font_size: float | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> Path:
    """Do what ``overlap report`` does: draw a finished run's figures and page again.

    Parameters
    ----------
    folder
        The results of a run. Its study and inputs are not needed.
    figures, figure_width_cm, font, font_size
        As in a study's ``[output]``. They replace the run's own settings.
    jobs, progress
        As for `compute_availability`.

    Returns
    -------
    pathlib.Path
        The page.

    Examples
    --------
    >>> import overlap, pandas as pd
    >>> study = {"survey": {"files": overlap.simulated_survey()}, "prey": {"cod": {}}}
    >>> overlap.redraw_report(overlap.run_study(study, "out", until="hauls", progress=False)).name
    'report.html'
    """
    changes = Output(**Output.given(locals())).model_dump(exclude_unset=True)
    folder, workers = Path(folder), Workers(jobs, None, progress)
    record = _finished_record(folder)
    record["settings"]["output"] |= changes
    if font := record["settings"]["output"].get("font"):
        check_font(font)
    with opened(folder, (), _ELSEWHERE) as outputs, collected() as caught:
        # Random keys match no study's, so the next run redraws the figures in its study's style.
        keys = {figures_entry(stage): uuid.uuid4().hex for stage in record["stages"]}
        before = Results(folder, record)
        added, record["figure_seconds"] = draw_figures(outputs, before, keys, workers)
        record["stages"] = {name: stage | added[name] for name, stage in record["stages"].items()}
        kept = [w for w in before.warnings if w.code != "missing-font"]
        record |= warning_entries([*kept, *caught])
        write_report(outputs, Results(folder, record), workers)
        outputs.write("run.json", json.dumps(record, indent=1, ensure_ascii=False))
    warn_again(map(vars, caught))
    return folder / "report.html"


def _finished_record(folder: Path) -> dict[str, Any]:
    """Read the run.json of a complete run, and drop the figures from its lists of files."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        version, status = record["format_version"], record["status"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} holds no readable run.json. Give the folder that overlap run wrote."
        ) from None
    storage.check_version(folder / "run.json", version, FORMAT_VERSION)
    if status != "complete":
        raise InputError(f"The run in {folder} is not finished. Give overlap run its study again.")
    for stage in record["stages"].values():
        stage["files"] = [name for name in stage["files"] if not name.startswith("maps/")]
        for name in stage["files"]:
            needed = name.endswith((".csv", ".nc")) and "export/" not in name
            if needed and not (folder / name).is_file():
                raise InputError(f"{folder / name} is missing. Run the study again to restore it.")
    if "surfaces" in record["stages"] and "units" not in record["stages"]["surfaces"]:
        _add_facts(folder, record)
    return record


def _add_facts(folder: Path, record: dict[str, Any]) -> None:
    """Add to `record` the facts that figures need, which release 0.1.0 did not store."""
    stages, settings = record["stages"], record["settings"]
    with xr.open_dataset(readable(folder / "surfaces.nc")) as maps:
        prey, units = (maps[name].to_numpy().tolist() for name in ("prey", "prey_units"))
        last = {name: maps[name].to_numpy().tolist()[-1] for name in TIME if name in maps.dims}
        cells = int(maps["density"].isel(prey=0).sel(last).count())
    stages["surfaces"] |= {
        "units": dict(zip(prey, units, strict=True)),
        "draws": settings["uncertainty"]["draws"],
        "cell_km": settings["grid"]["cell_km"],
        "cells": cells,
        "last_period": last,
        "coast": "none" if settings["grid"]["coast"] == "none" else None,
    }
    settings["grid"].setdefault("area", None)
    for name, facts in stages.get("availability", {}).get("predators", {}).items():
        facts.setdefault("file", f"availability/{file_name(name)}.csv")
        facts.setdefault("sites", Results(folder, record).table(facts["file"])["site"].nunique())
    if "overlap" in stages:
        measured = Results(folder, record).table("overlap.csv")["predator"]
        stages["overlap"]["predators"] = measured.unique().tolist()
