"""Build report.html, one self-contained page, from a run's record and files."""

import base64
import hashlib
import io
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup
from PIL import Image

from overlap.core.workers import Workers
from overlap.report.causes import NOTE, by_cause
from overlap.report.explorer import explorer_data
from overlap.report.findings import Finding
from overlap.report.first_screen import first_screen
from overlap.report.results import Results
from overlap.report.tables import PageSection

_WIDEST_PIXELS = {"shown": 1400, "folded": 1100}
_WIDE_FROM_PIXELS = 1300
_CSS_PIXELS = {"main": 0.85, "other": 0.6}  # per pixel of a figure's PNG


class _Image(NamedTuple):
    data: str
    width: int
    height: int
    wide: bool


def _embedded(file: Path, widest: int, main: bool) -> _Image:
    """Shrink an image to at most `widest` pixels across, and encode it as base64 WebP."""
    with Image.open(file) as image:
        small, buffer = image.convert("RGB"), io.BytesIO()
    width, height = (round(side * _CSS_PIXELS["main" if main else "other"]) for side in small.size)
    wide = main or small.width > _WIDE_FROM_PIXELS
    small.thumbnail((widest, 3 * widest), Image.Resampling.HAMMING)
    small.save(buffer, "WEBP", quality=64, method=2)
    return _Image(base64.b64encode(buffer.getvalue()).decode(), width, height, wide)


def _text(name: str) -> Markup:
    return Markup((resources.files("overlap.report") / name).read_text(encoding="utf-8"))


def _scripts() -> list[Markup]:
    """Return the page's scripts. BokehJS is read from Bokeh's files, without importing Bokeh."""
    folder = Path(str(metadata.distribution("bokeh").locate_file("bokeh/server/static/js")))
    library = [(folder / f"{name}.min.js").read_text("utf-8") for name in ("bokeh", "bokeh-api")]
    return [*map(Markup, library), _text("charts.js"), _text("explorer.js")]


def _script_hashes(scripts: list[Markup]) -> str:
    """Return the hashes by which the page's Content Security Policy allows only these scripts."""
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()) for script in scripts)
    return " ".join(f"'sha256-{digest.decode()}'" for digest in digests) or "'none'"


def _joined(sections: list[PageSection], figures: list[dict[str, str]]) -> list[dict[str, Any]]:
    """Merge sections and figures by heading, in order. Drop headings with no table or figure."""
    joined = []
    for heading in dict.fromkeys(section.heading for section in sections):
        parts = [section for section in sections if section.heading == heading]
        tables = [table for part in parts for table in part.tables]
        groups: dict[str, list[dict[str, str]]] = {}
        for figure in (figure for figure in figures if figure["heading"] == heading):
            groups.setdefault(figure["group"], []).append(figure)
        if tables or groups:
            text, shown = " ".join(filter(None, (p.text for p in parts))), groups.pop("", [])
            joined.append(
                {"title": heading, "text": text, "tables": tables, "shown": shown, "groups": groups}
            )
    return joined


def report_page(
    results: Results,
    findings: list[Finding],
    sections: list[PageSection],
    methods: list[str],
    workers: Workers,
) -> str:
    """Return the page's HTML: the findings, and then the stages' sections and methods."""
    figures = [figure for stage in results.stages.values() for figure in stage["figures"]]
    tasks = [
        (
            results.folder / f["file"],
            _WIDEST_PIXELS["folded" if f["group"] else "shown"],
            f.get("main"),
        )
        for f in figures
    ]
    images = workers.map(_embedded, tasks, "The page")
    explorer, scripts = explorer_data(results), []
    credits = [results.credit]
    if "surfaces" in results.stages and results.stages["surfaces"]["coast"] is None:
        credits.append("Shoreline: GSHHG, by Paul Wessel and Walter Smith")
    if explorer:
        scripts = _scripts()
        credits.append("The explorer draws with BokehJS, which is under the BSD licence.")
    causes = [
        (cause, [results.names.in_text(warning.message) for warning in group])
        for cause, group in by_cause(results.warnings).items()
    ]
    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    engine.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return engine.from_string(str(_text("page.html"))).render(
        record=results.record,
        style=_text("page.css"),
        first=first_screen(results, findings),
        simulated="simulated" in results.credit.lower(),
        explorer=explorer,
        scripts=scripts,
        allowed=Markup(_script_hashes(scripts)),
        grave=[pair for pair in causes if pair[0].gravity < NOTE],
        notes=[pair for pair in causes if pair[0].gravity == NOTE],
        sections=_joined(sections, figures),
        images={figure["file"]: image for figure, image in zip(figures, images, strict=True)},
        methods=[results.names.in_text(text) for text in methods if text],
        credits=list(filter(None, credits)),
    )
