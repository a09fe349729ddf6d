"""Drawing each stage's figures, unless they are there already."""

import time
from typing import Any

from overlap.core.errors import collected, warn
from overlap.report.catalogue import pictures_of
from overlap.report.files import render
from overlap.report.results import Results
from overlap.study.context import Facts, Run
from overlap.study.file import Study
from overlap.study.fingerprints import Fingerprints

_FIGURE_BYTES = 200e6
_BYTES_PER_CELL = 600  # of a map of many periods


def _entry(stage: str) -> str:
    return f"figures of {stage}"


def figure_keys(study: Study, keys: dict[str, str], prints: Fingerprints) -> dict[str, str]:
    look = study.output.figures, study.credit
    return {_entry(stage): prints.of(key, look) for stage, key in keys.items()}


def draw_figures(run: Run, results: Results) -> tuple[dict[str, Facts], float]:
    """What each stage's entry in run.json gains, and the seconds that it took."""
    started, wanted = time.monotonic(), run.study.output.figures
    records = {s: run.outputs.finished(_entry(s), run.keys[_entry(s)]) for s in run.stages}
    fresh: dict[str, dict[str, Any]] = {
        stage: {"key": run.keys[_entry(stage)], "files": [], "figures": [], "warnings": []}
        for stage, record in records.items()
        if record is None
    }
    pictures = [(s, picture) for s in fresh if wanted for picture in pictures_of(results, s)]
    formats = list(dict.fromkeys(["png", *wanted]))
    cells = results.stages.get("surfaces", {}).get("cells", 0)
    drawn = run.workers.map(
        render,
        [(picture.draw, formats) for _, picture in pictures],
        "Figures",
        task_bytes=_FIGURE_BYTES + _BYTES_PER_CELL * cells,
    )
    for (stage, picture), files in zip(pictures, drawn, strict=True):
        with collected() as messages:
            for suffix, content in files.items():
                run.write(f"maps/{picture.name}.{suffix}", content)
                fresh[stage]["files"].append(f"maps/{picture.name}.{suffix}")
        fresh[stage]["warnings"] += messages
        if files:
            about = {"caption": picture.caption, "group": picture.group}
            fresh[stage]["figures"].append({"file": f"maps/{picture.name}.png", **about})
    gains = {}
    for stage in run.stages:
        if stage in fresh:
            run.outputs.finish(_entry(stage), fresh[stage])
        record = records[stage] or fresh[stage]
        for message in record["warnings"]:
            warn(message)
        names = [*results.stages[stage]["files"], *record["files"]]
        gains[stage] = {"files": names, "figures": record["figures"]}
    return gains, round(time.monotonic() - started, 1)
