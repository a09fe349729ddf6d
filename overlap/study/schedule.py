"""The stages in order: preview them all, or run those that are unfinished or out of date."""

import sys
import time
from collections.abc import Mapping
from copy import copy
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from overlap.core.arguments import public
from overlap.core.errors import collected, warn_again
from overlap.density.reduction import reduce_over_draws
from overlap.report.fonts import check_font
from overlap.study.file import Study, load_study
from overlap.study.fingerprints import Fingerprints
from overlap.study.inputs import OUTPUT
from overlap.study.stages.ages import AgesStage
from overlap.study.stages.areas import AreasStage
from overlap.study.stages.availability import AvailabilityStage
from overlap.study.stages.base import Facts, Preview, Run, Stage
from overlap.study.stages.catchability import CatchabilityStage
from overlap.study.stages.checks import ChecksStage
from overlap.study.stages.consumption import ConsumptionStage
from overlap.study.stages.density import DensityStage
from overlap.study.stages.hauls import HaulsStage
from overlap.study.stages.impact_feeding import ImpactFeedingStage
from overlap.study.stages.impacts import ImpactsStage
from overlap.study.stages.models import ModelsStage
from overlap.study.stages.overlap import OverlapStage
from overlap.study.stages.overlay import OverlayStage
from overlap.study.stages.response import ResponseStage
from overlap.study.stages.surfaces import SurfacesStage
from overlap.study.stages.trends import TrendsStage
from overlap.surface.thin import naming_strays
from overlap.tables.column_log import collect_logs, summary_lines

# In running order: a stage may use the results of those before it.
_IN_ORDER: list[type[Stage]] = [
    HaulsStage,
    ModelsStage,
    CatchabilityStage,
    DensityStage,
    OverlayStage,
    SurfacesStage,
    AreasStage,
    AvailabilityStage,
    ImpactsStage,
    OverlapStage,
    ChecksStage,
    TrendsStage,
    AgesStage,
    ResponseStage,
    ConsumptionStage,
    ImpactFeedingStage,
]
STAGES = {kind.name: kind() for kind in _IN_ORDER}


def open_study(source: str | Path | Mapping[str, Any], draws: int | None = None) -> Study:
    """Read a study, and let every stage check its settings."""
    sections = [section for stage in STAGES.values() for section in stage.sections]
    study = load_study(source, [*sections, OUTPUT], draws)
    if font := study[OUTPUT].font:
        check_font(font)
    for stage in STAGES.values():
        stage.check(study)
    return study


def stage_keys(study: Study, prints: Fingerprints) -> dict[str, str]:
    """Return, for each stage of the study, a digest of everything that its results depend on."""
    keys: dict[str, str] = {}
    for name, stage in STAGES.items():
        if (inputs := stage.inputs(study, keys)) is not None:
            keys[name] = prints.of(*inputs)
    return keys


@public()
def check_study(study: str | Path | Mapping[str, Any]) -> str:
    """Do what ``overlap check`` does: validate a study and summarise its inputs, with no fitting.

    Parameters
    ----------
    study
        A study file, or the same as a dict, where a DataFrame or an array can stand for any file.

    Returns
    -------
    str
        The summary, with any warnings.

    Examples
    --------
    >>> import overlap
    >>> overlap.check_study({"density": {"file": overlap.simulated_cube()}}).splitlines()[-1]
    'The study is ready to run.'
    """
    with collected() as caught, collect_logs() as logs, naming_strays():
        loaded = open_study(study)
        prints, preview = Fingerprints(loaded.folder), Preview(loaded)
        lines = [
            line for name in stage_keys(loaded, prints) for line in STAGES[name].preview(preview)
        ]
    head = [loaded.title, f"Input files: {len(prints.inputs)}", *summary_lines(logs)]
    warnings = [f"Warning: {warning}" for warning in caught]
    return "\n".join([*head, *lines, *warnings, "The study is ready to run."])


def run_stages(run: Run) -> dict[str, Facts]:
    """Run the unfinished stages, and return every stage's entry in run.json."""
    records = {name: run.outputs.finished(name, run.keys[name]) for name in run.stages}
    pending = [name for name, record in records.items() if record is None]
    entries, seconds = run.entries, dict.fromkeys(run.stages, 0.0)
    for name in run.stages:
        if name not in pending:
            _print_progress(run, f"{name}: finished already")
        elif records[name] is None:
            sharing = [other for other in pending if STAGES[other].joint]
            together, started = sharing if name in sharing else [name], time.monotonic()
            _print_progress(run, f"{', '.join(together)}: working")
            records |= _run_together(run, together)
            seconds[name] = round(time.monotonic() - started, 1)
        record = records[name] or {}
        warn_again(record["warnings"])
        state = {"reused": name not in pending, "seconds": seconds[name], "files": record["files"]}
        entries[name] = state | record["facts"]
    return entries


def _print_progress(run: Run, text: str) -> None:
    if run.workers.progress:
        print(text, file=sys.stderr, flush=True)


def _run_together(run: Run, names: list[str]) -> dict[str, dict[str, Any]]:
    """Run one stage, or all the joint ones with one pass over the draws. Return their records."""
    stages = {name: copy(STAGES[name]) for name in names}  # each keeps this run's summaries
    summaries, early, records = [], {}, {}
    for name, stage in stages.items():
        with collected() as early[name]:
            summaries += stage.summaries(run)
    with collected() as shared:
        if summaries:
            reduce_over_draws(run.density, summaries, run.cluster)
    for stage in stages.values():
        stage.begin(run)
    for name in names:
        run.outputs.written.clear()
        with collected() as late:
            facts = stages.pop(name).store(run)
        files = [file for file in run.outputs.written if file != "run.json"]
        declared = STAGES[name].files(run.study)
        assert all(any(fnmatchcase(file, known) for known in declared) for file in files), files
        records[name] = {
            "key": run.keys[name],
            "files": files,
            "warnings": [vars(warning) for warning in (*early[name], *shared, *late)],
            "facts": facts,
        }
        run.outputs.finish(name, records[name])
    return records
