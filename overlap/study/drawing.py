"""Drawing each stage's figures, unless they are there already."""

import time
from typing import Any

from overlap.core.errors import collected, listed, warn
from overlap.core.workers import Workers
from overlap.report.catalogue import pictures_of
from overlap.report.files import render
from overlap.report.fonts import USUAL
from overlap.report.results import Results
from overlap.report.style import USUAL_POINTS, Look
from overlap.study.context import Facts
from overlap.study.file import Study
from overlap.study.fingerprints import Fingerprints
from overlap.study.outputs import Outputs

_FIGURE_BYTES = 200e6
_BYTES_PER_CELL = 600  # of a map of many periods
_OF_THE_LOOK = {"figures", "figure_width_cm", "font", "font_size", "names", "overlay"}


def figures_entry(stage: str) -> str:
    return f"figures of {stage}"


def figure_keys(study: Study, keys: dict[str, str], prints: Fingerprints) -> dict[str, str]:
    look = {key: value for key, value in study.output if key in _OF_THE_LOOK}
    shared = look, study.credit, study.consumption and study.consumption.units
    return {figures_entry(stage): prints.of(key, shared) for stage, key in keys.items()}


def _look(output: dict[str, Any]) -> Look:
    width = output.get("figure_width_cm")
    points, font = output.get("font_size", USUAL_POINTS), output.get("font") or USUAL
    return Look(width and width / 2.54, points, (font,))


def draw_figures(
    outputs: Outputs, results: Results, keys: dict[str, str], workers: Workers
) -> tuple[dict[str, Facts], float]:
    """What each stage's entry in run.json gains, and the seconds that it took."""
    started, output = time.monotonic(), results.record["settings"]["output"]
    records = {
        s: outputs.finished(figures_entry(s), keys[figures_entry(s)]) for s in results.stages
    }
    fresh: dict[str, dict[str, Any]] = {
        stage: {
            "key": keys[figures_entry(stage)],
            "files": [],
            "figures": [],
            "warnings": [],
            "lost": [],
        }
        for stage, record in records.items()
        if record is None
    }
    pictures = [(s, p) for s in fresh if output["figures"] for p in pictures_of(results, s)]
    formats = list(dict.fromkeys(["png", *output["figures"]]))
    cells = results.stages.get("surfaces", {}).get("cells", 0)
    drawn = workers.map(
        render,
        [(picture.draw, formats, _look(output)) for _, picture in pictures],
        "Figures",
        task_bytes=_FIGURE_BYTES + _BYTES_PER_CELL * cells,
    )
    for (stage, picture), (files, lost) in zip(pictures, drawn, strict=True):
        with collected() as found:
            for kind, content in files.items():
                outputs.write(f"maps/{picture.name}.{kind}", content)
        fresh[stage]["files"] += [f"maps/{picture.name}.{kind}" for kind in files]
        fresh[stage]["warnings"] += map(vars, found)
        fresh[stage]["lost"] += sorted(lost)
        if files:
            about = {"caption": picture.caption, "group": picture.group}
            fresh[stage]["figures"].append({"file": f"maps/{picture.name}.png", **about})
    gains, words = {}, set()
    for stage in results.stages:
        if stage in fresh:
            outputs.finish(figures_entry(stage), fresh[stage])
        record = records[stage] or fresh[stage]
        for warning in record["warnings"]:
            warn(**warning)
        words |= set(record.get("lost", ()))
        gains[stage] = {
            "files": [*results.stages[stage]["files"], *record["files"]],
            "figures": record["figures"],
        }
    if words:
        warn(
            "missing-font",
            f"The words {listed(sorted(words))} cannot be drawn properly in figures. Install a "
            "font for their script, such as Noto Sans, and Matplotlib 3.11 if it joins its "
            "letters; or give other names under output.names.",
        )
    return gains, round(time.monotonic() - started, 1)
