"""Draw each stage's figures, unless they are up to date, and assemble the report page."""

import time
from typing import Any

from overlap.core.errors import collected, listed, warn, warn_again
from overlap.core.workers import Workers
from overlap.report.figures import render
from overlap.report.findings import findings_table
from overlap.report.first_screen import findings_of
from overlap.report.fonts import USUAL
from overlap.report.page import report_page
from overlap.report.results import FINDINGS_FILE, Results
from overlap.report.style import USUAL_POINTS, FigureStyle
from overlap.study.file import Study
from overlap.study.fingerprints import Fingerprints
from overlap.study.inputs import OUTPUT
from overlap.study.outputs import Outputs
from overlap.study.schedule import STAGES
from overlap.study.stages.base import Facts
from overlap.study.stages.consumption import CONSUMPTION
from overlap.tables.write import csv_text

_FIGURE_BYTES = 200e6
_BYTES_PER_CELL = 600  # of a map of many periods
_STYLE_KEYS = {"figures", "figure_width_cm", "font", "font_size", "names", "overlay"}


def figures_entry(stage: str) -> str:
    """Return the name under which the manifest records a stage's figures."""
    return f"figures of {stage}"


def figure_keys(study: Study, keys: dict[str, str], prints: Fingerprints) -> dict[str, str]:
    """Return a digest for each stage's figures, from the stage's digest and the figure style."""
    look = {key: value for key, value in study[OUTPUT] if key in _STYLE_KEYS}
    consumption = study[CONSUMPTION]
    shared = look, study.credit, consumption and consumption.units
    return {figures_entry(stage): prints.of(key, shared) for stage, key in keys.items()}


def _look(output: dict[str, Any]) -> FigureStyle:
    width = output.get("figure_width_cm")
    points, font = output.get("font_size", USUAL_POINTS), output.get("font") or USUAL
    return FigureStyle(width and width / 2.54, points, (font,))


def draw_figures(
    outputs: Outputs, results: Results, keys: dict[str, str], workers: Workers
) -> tuple[dict[str, Facts], float]:
    """Draw and write the figures that are out of date.

    Return what to add to each stage's entry in run.json, and the seconds that drawing took.
    """
    started, output = time.monotonic(), results.settings["output"]
    entries = {stage: figures_entry(stage) for stage in results.stages}
    records = {stage: outputs.finished(entry, keys[entry]) for stage, entry in entries.items()}
    fresh: dict[str, dict[str, Any]] = {
        stage: {"key": keys[entry], "files": [], "figures": [], "warnings": [], "lost": []}
        for stage, entry in entries.items()
        if records[stage] is None
    }
    pictures = [(s, p) for s in fresh if output["figures"] for p in STAGES[s].pictures(results)]
    formats = list(dict.fromkeys(["png", *output["figures"]]))
    task_bytes = _FIGURE_BYTES + _BYTES_PER_CELL * results.facts("surfaces").get("cells", 0)
    tasks = [(picture.draw, formats, _look(output)) for _, picture in pictures]
    drawn = workers.map(render, tasks, "Figures", task_bytes=task_bytes)
    for (stage, picture), (files, lost) in zip(pictures, drawn, strict=True):
        with collected() as caught:
            for kind, content in files.items():
                outputs.write(f"maps/{picture.name}.{kind}", content)
        fresh[stage]["files"] += [f"maps/{picture.name}.{kind}" for kind in files]
        fresh[stage]["warnings"] += map(vars, caught)
        fresh[stage]["lost"] += sorted(lost)
        if files:
            about = {"caption": picture.caption, "group": picture.group, "main": picture.main}
            about["heading"] = picture.heading or STAGES[stage].heading
            fresh[stage]["figures"].append({"file": f"maps/{picture.name}.png", **about})
    additions, words = {}, set()
    for stage, entry in entries.items():
        if stage in fresh:
            outputs.finish(entry, fresh[stage])
        record = records[stage] or fresh[stage]
        warn_again(record["warnings"])
        words |= set(record.get("lost", ()))
        written = [*results.stages[stage]["files"], *record["files"]]
        additions[stage] = {"files": written, "figures": record["figures"]}
    if words:
        warn(
            "missing-font",
            f"The words {listed(sorted(words))} cannot be drawn properly in figures. Install a "
            "font for their script, such as Noto Sans, and Matplotlib 3.11 if it joins its "
            "letters; or give other names under output.names.",
        )
    return additions, round(time.monotonic() - started, 1)


def write_report(outputs: Outputs, results: Results, workers: Workers) -> None:
    """Write the findings, and the page that words them above each stage's sections and methods.

    The findings belong to no stage, since their verdicts depend on the warnings of all.
    """
    findings = findings_of(results)
    outputs.write(FINDINGS_FILE, csv_text(findings_table(findings)))
    stages = [STAGES[name] for name in results.stages]
    ranked = sorted(stages, key=lambda stage: stage.page_rank)
    sections = [section for stage in ranked for section in stage.page_sections(results)]
    methods = [stage.methods(results) for stage in stages]
    outputs.write("report.html", report_page(results, findings, sections, methods, workers))
