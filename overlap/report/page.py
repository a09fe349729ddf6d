"""report.html: one page, with everything in it, made from a run's record and files."""

import base64
import io
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from PIL import Image

from overlap.core.periods import TIME
from overlap.core.workers import Workers
from overlap.report.methods import methods_text
from overlap.report.results import Results
from overlap.report.style import number, unit_text

_MOST_ROWS = 60
_WIDEST_PIXELS = 1400


@dataclass(frozen=True)
class _Table:
    caption: str
    header: list[tuple[str, bool]]  # each name, and whether its column is numeric
    rows: list[list[str]]
    folded: bool


def _cell(value: Any, column: str) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, str | bool):
        return {True: "yes", False: "no"}.get(value, str(value))  # type: ignore[arg-type]
    if column in ("year", "quarter"):
        return str(int(value))
    return (
        f"{value:.3f}"
        if column == "rhat"
        else number(value if abs(value) >= 100 else float(f"{value:.3g}"))
    )


def _table(
    results: Results,
    file: str,
    caption: str,
    columns: str = "",
    *,
    last: bool = False,
    folded: bool = False,
) -> _Table:
    frame = results.table(file)
    if last:
        for time in frame.columns.intersection(TIME):
            end = "last" if time == "season" else "max"  # seasons are written in their order
            sites = frame["site"] if "site" in frame else pd.Series("", frame.index)
            own = frame[time].groupby(sites).transform(end)
            frame = frame[frame[time] == own]
    frame = (frame.filter(columns.split()) if columns else frame).dropna(axis=1, how="all")
    shown = f"The first {_MOST_ROWS} of {len(frame):,} rows. " * (len(frame) > _MOST_ROWS)
    header = [(name.replace("_", " "), frame[name].dtype.kind in "fi") for name in frame]
    rows = [
        [_cell(value, name) for name, value in row.items()]
        for row in frame.head(_MOST_ROWS).to_dict("records")
    ]
    return _Table(f"{caption} {shown}From {file}.", header, rows, folded)


def _picture(folder: Path, figure: dict[str, str]) -> dict[str, Any]:
    with Image.open(folder / figure["file"]) as image:
        small, buffer = image.convert("RGB"), io.BytesIO()
    small.thumbnail((_WIDEST_PIXELS, 3 * _WIDEST_PIXELS), Image.Resampling.HAMMING)
    small.save(buffer, "WEBP", quality=72, method=1)
    return figure | {
        "data": base64.b64encode(buffer.getvalue()).decode(),
        "width": small.width,
        "height": small.height,
    }


def report_page(results: Results, workers: Workers) -> str:
    record, stages, sections = results.record, results.stages, []

    shown = [(results.folder, figure) for stage in stages.values() for figure in stage["figures"]]
    embedded = {found["file"]: found for found in workers.map(_picture, shown, "The page")}

    def section(
        title: str, figures: list[dict[str, str]], tables: list[_Table], text: str = ""
    ) -> None:
        groups: dict[str, list[dict[str, Any]]] = {"": []}
        for figure in figures:
            groups.setdefault(figure["group"], []).append(embedded[figure["file"]])
        if figures or tables:
            sections.append(
                {
                    "title": title,
                    "text": text,
                    "tables": tables,
                    "figures": groups.pop(""),
                    "groups": groups,
                }
            )

    def figures(stage: str, prefix: str = "", *, wanted: bool = True) -> list[dict[str, str]]:
        return [
            f for f in stages[stage]["figures"] if f["file"].startswith(f"maps/{prefix}") == wanted
        ]

    if "hauls" in stages:
        section("Data", [], [_table(results, "records.csv", "Records read, used and left out.")])
    if "checks" in stages:
        tables = [
            _table(
                results,
                "checks/models.csv",
                "Cv explained is the share of deviance explained in blocks held out of the fit. "
                "Moran's I near 0 means no pattern in the residuals, and Mohn's rho near 0 a "
                "stable last year.",
                "prey area family hauls cv_explained cv_bias moran_i mohn_rho failed_draws",
            ),
            _table(
                results,
                "checks/stages.csv",
                "Each stage's fit.",
                "prey area stage hauls converged edf deviance_explained",
                folded=True,
            ),
            _table(
                results,
                "checks/terms.csv",
                "Each term's effective degrees of freedom, and the share of deviance that it "
                "alone explains.",
                folded=True,
            ),
        ]
        if any(model["fields"] for model in stages["models"]["models"]):
            tables.append(
                _table(
                    results,
                    "checks/fields.csv",
                    "Each field's range, at which its correlation falls to 0.14, and its SD on the "
                    "logit or log scale.",
                    "prey area stage field range_km sd correlation",
                    folded=True,
                )
            )
        if len(results.table("checks/candidates.csv")) > len(stages["models"]["models"]):
            tables.append(
                _table(
                    results,
                    "checks/candidates.csv",
                    "The candidate models.",
                    "prey area family formula aic cv_deviance chosen",
                    folded=True,
                )
            )
        section("Model checks", figures("checks"), tables)
    if "surfaces" in stages:
        units = {prey: unit_text(unit) for prey, unit in results.units.items()}
        units = {prey: "no stated unit" if unit == "1" else unit for prey, unit in units.items()}
        text = "Units: " + "; ".join(
            f"{', '.join(p for p in units if units[p] == u)} in {u}"
            for u in dict.fromkeys(units.values())
        )
        section(
            "Maps",
            figures("surfaces", "indices", wanted=False),
            [],
            f"{text}. Blank sea has no density: it is outside the support.",
        )
        rectangles = figures("availability", "rectangles_") if "availability" in stages else []
        caption, areas = "Whole-area indices in the last period.", []
        tables = [_table(results, "indices.csv", caption, last=True, folded=True)]
        if "areas" in stages:
            caption, areas = "Means and totals by area in the last period.", figures("areas")
            tables.append(_table(results, "areas.csv", caption, last=True, folded=True))
        section("Indices", figures("surfaces", "indices") + areas + rectangles, tables)
    if "availability" in stages:
        columns = (
            "site prey year quarter season estimate lower upper coverage extrapolated surveyed"
        )
        tables = [
            _table(
                results,
                p["file"],
                f"Availability to {name} in the last period{results.intervals}",
                columns,
                last=True,
                folded=True,
            )
            for name, p in stages["availability"]["predators"].items()
        ]
        if "sensitivity.csv" in stages["availability"]["files"]:
            tables.append(
                _table(
                    results,
                    "sensitivity.csv",
                    "Availability under other kernels in the last period.",
                    "predator parameter value site prey estimate ratio",
                    last=True,
                    folded=True,
                )
            )
        section("Availability", figures("availability", "rectangles_", wanted=False), tables)
    if "overlap" in stages:
        section("Overlap", figures("overlap"), [], "All ten metrics are in overlap.csv.")
    if "response" in stages:
        found, priors = (
            stages["response"]["diagnostics"],
            stages["response"]["settings"]["priors_used"],
        )
        tables = [
            _table(results, "response/parameters.csv", "Parameters with 95% intervals."),
            _table(
                results,
                "response/checks.csv",
                "Predictive checks; a p near 0 or 1 is a misfit.",
                folded=True,
            ),
        ]
        text = f"AIC is {found.get('aic', 0):.1f}."
        if "rhat" in found:
            tables.append(
                _Table(
                    "Priors.",
                    [("parameter", False), ("prior", False)],
                    [list(pair) for pair in priors.items()],
                    True,
                )
            )
            text = (
                f"R-hat is at most {found['rhat']:.3f}, with at least {found['ess']:,.0f} "
                f"effective draws and {found['divergences']} divergences."
            )
        section("Functional response", figures("response"), tables, text)
    if "consumption" in stages:
        caption = (
            "Consumption summed over sites and averaged over periods, and its ratio to the "
            "baseline, with 95% intervals."
        )
        section(
            "Consumption and scenarios",
            figures("consumption"),
            [
                _table(
                    results,
                    "consumption_totals.csv",
                    caption,
                    "scenario prey estimate lower upper ratio_estimate ratio_lower ratio_upper",
                )
            ],
        )
    credits = [results.credit]
    if "surfaces" in stages and stages["surfaces"]["coast"] is None:
        credits.append("Shoreline: GSHHG, by Paul Wessel and Walter Smith")
    template = (resources.files("overlap.report") / "page.html").read_text(encoding="utf-8")
    page = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).from_string(template)
    return page.render(
        record=record,
        sections=sections,
        methods=methods_text(record),
        credits=list(filter(None, credits)),
    )
