"""Gather and rank a run's findings, and lay them out as the first screen of its report."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from overlap.core.ratios import Interval
from overlap.indices.trends import CLEAR, UNCLEAR
from overlap.report import consumption
from overlap.report.causes import DOUBT
from overlap.report.diet_findings import consumption_findings, diet_findings
from overlap.report.findings import Finding
from overlap.report.impacts import impact_findings
from overlap.report.prey_findings import prey_findings
from overlap.report.results import Results
from overlap.report.sparkline import sparkline
from overlap.report.trend_findings import UNKNOWN
from overlap.report.trust import UNEXPLAINED
from overlap.report.words import capital, counted, joined

_LEADING, _MOST_LISTED, _MOST_DOUBTS = 3, 10, 6
_DOUBTED = ("trend", "level", "point")  # topics, with the one whose doubts matter most first


def findings_of(results: Results) -> list[Finding]:
    """Return everything that the first screen says."""
    findings = prey_findings(results) if "surfaces" in results.stages else []
    if "response" in results.stages:
        findings += diet_findings(results)
    if "consumption" in results.stages:
        findings += consumption_findings(results)
    if "impacts" in results.stages:
        findings += impact_findings(results)
    ranks = {id(finding): rank for rank, finding in enumerate(_most_telling(findings), 1)}
    ranked = [replace(finding, rank=ranks.get(id(finding), 0)) for finding in findings]
    return [*_doubts(results, findings), *_scope(results), *ranked]


def _most_telling(findings: list[Finding]) -> list[Finding]:
    """Return the clear trends: the soundest first, and then by the least change that each allows.

    If they are few, add the narrow trends that are not clear, and then levels, the narrowest first.
    None of those is added if it is weak.
    """

    def order(finding: Finding) -> tuple[bool, int, float]:
        assert finding.verdict
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = np.log(finding.value[1:])
            size = -max(lower, -upper) if finding.claim in CLEAR else upper - lower
        return finding.topic == "level", -finding.verdict.gravity, np.nan_to_num(size)

    trends = [finding for finding in findings if finding.topic == "trend"]
    clear = sorted((finding for finding in trends if finding.claim in CLEAR), key=order)
    others = [f for f in trends if f.claim == UNCLEAR] + [
        f for f in findings if f.claim == "latest"
    ]
    others = [finding for finding in others if finding.verdict and finding.verdict.gravity > DOUBT]
    return (clear + sorted(others, key=order))[: np.clip(len(clear), _LEADING, _MOST_LISTED)]


def _doubts(results: Results, findings: list[Finding]) -> list[Finding]:
    """Word the gravest doubts, one for each cause. Of equals, those with a known cause lead."""
    causes: dict[tuple[str, str], list[tuple[int, Finding]]] = defaultdict(list)
    for finding in (finding for finding in findings if finding.topic in _DOUBTED):
        for doubt in finding.verdict.doubts if finding.verdict else ():
            causes[doubt.cause, doubt.remedy].append((doubt.gravity, finding))
    doubts = []
    for (cause, remedy), group in causes.items():
        # Name only the statements that it does most harm to.
        harm = [(gravity, _DOUBTED.index(finding.topic)) for gravity, finding in group]
        worst = [
            finding for (_, finding), each in zip(group, harm, strict=True) if each == min(harm)
        ]
        order = *min(harm), cause == UNEXPLAINED, -len(worst)
        doubts.append((order, _what_is_doubted(results, worst), f"{capital(cause)}. {remedy}"))
    whys: dict[str, list[str]] = defaultdict(list)
    for order, what, why in sorted(doubts, key=lambda doubt: doubt[0]):
        if not (order[2] and what in whys):  # a known cause leaves nothing unexplained
            whys[what].append(why)
    return [
        Finding("doubt", "findings.csv", subject=what, predicate=" ".join(why[:2]))
        for what, why in list(whys.items())[:_MOST_DOUBTS]
    ]


def _what_is_doubted(results: Results, group: list[Finding]) -> str:
    """Name the statements in `group`. A predator is named unless they concern all predators."""
    if group[0].topic == "point":
        return "The findings on the diet are uncertain."
    predators: dict[str, dict[str, None]] = defaultdict(dict)
    for finding in group:
        predators[finding.prey][finding.predator] = None
    prey: dict[str, list[str]] = defaultdict(list)
    for code, some in predators.items():
        around = f" around {joined(map(results.names, some))}" * (
            len(some) < len(results.predators)
        )
        prey[around].append(results.names(code))
    parts = [
        ("every prey" if len(names) == len(results.units) > 2 else joined(names, 2)) + around
        for around, names in sorted(prey.items())
    ]
    state = "not known" if all(finding.claim == UNKNOWN for finding in group) else "uncertain"
    return f"The {group[0].topic} is {state} for {'; and for '.join(parts)}."


def _scope(results: Results) -> list[Finding]:
    """Say what data the results are based on, and count them."""
    hauls = results.facts("models").get("hauls") or results.facts("hauls").get("hauls")
    given = {"survey record": hauls, "diet sample": results.facts("response").get("samples")}
    counts = {noun: count for noun, count in given.items() if count}
    parts = ["a given prey density"] * ("density" in results.stages)
    parts += [counted(count, noun) for noun, count in counts.items()]
    if parts and results.when:
        parts[0] += f" from {results.when}"
    bracketed = "response" in results.stages or results.facts("surfaces").get("draws")
    text = f"Based on {', and '.join(parts)}." + " Brackets hold 95% intervals." * bool(bracketed)
    text += " Trends are lines fitted through all the years." * results.has("trends.csv")
    if hauls and results.predators:
        text += " Prey within reach is the survey's catch rate where a predator feeds."
    numbers = [Finding(f"{noun}s", "run.json", Interval.exactly(n)) for noun, n in counts.items()]
    return [Finding("scope", "run.json", predicate=text), *numbers]


def first_screen(results: Results, findings: list[Finding]) -> dict[str, Any]:
    """Arrange the findings for the page's template."""
    by_topic: dict[str, list[Finding]] = defaultdict(list)
    by_pair: dict[tuple[str, str], dict[str, list[Finding]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for finding in findings:
        by_topic[finding.topic].append(finding)
        by_pair[finding.predator, finding.prey][finding.topic].append(finding)

    def item(finding: Finding) -> dict[str, Any]:
        pair = by_pair[finding.predator, finding.prey]
        seasons = pair["trend in a season"] if finding.topic == "trend" else []
        return {"finding": finding, "series": sparkline(pair["series"]), "seasons": seasons}

    def table(predator: str, prey: list[str], columns: dict[str, list[str]]) -> dict[str, Any]:
        """`columns` holds the topics under each heading. Empty columns are left out."""
        rows = [by_pair[predator, code] for code in prey]
        kept = {
            h: topics for h, topics in columns.items() if any(r[t] for r in rows for t in topics)
        }
        cells = [
            [[f for topic in topics for f in row[topic]] for topics in kept.values()]
            for row in rows
        ]
        names = [(capital(results.names(code)), results.names.taxon(code)) for code in prey]
        series = [sparkline(row["series"]) if "Trend" in kept else "" for row in rows]
        return {"headings": list(kept), "rows": list(zip(names, series, cells, strict=True))}

    tables = {}
    for predator in dict.fromkeys(finding.predator for finding in by_topic["level"]):
        trend = ["trend", "trend in a season", "recent over mean", "latest over mean"]
        columns = {"Trend": trend, "Latest level": ["level"]}
        tables[_title(results, predator)] = table(predator, list(results.units), columns)
    if eaten := [finding.prey for finding in by_topic["diet verdict"]]:
        tables["The diet"] = table("", eaten, _diet_columns(results, by_topic["eaten"]))
    items = [item(finding) for finding in sorted(findings, key=lambda f: f.rank) if finding.rank]
    return {
        "leading": items[:_LEADING],
        "following": items[_LEADING:],
        "tables": tables,
        "notes": " ".join([*(note.statement for note in by_topic["note"]), _notes(results)]),
        **{topic: by_topic[topic] for topic in ("scope", "impact", "point", "doubt", "chance")},
    }


def _title(results: Results, predator: str) -> str:
    if not predator:
        return "Prey in the whole area"
    sites, animals = results.predators[predator]["sites"], results.population(predator)["animals"]
    basis = f": the mean of {counted(sites, 'site')}" * (sites > 1)
    weighted = ", weighted by animals" * (animals.nunique() > 1)
    return f"Prey within reach of {results.names(predator)}{basis}{weighted}"


def _diet_columns(results: Results, eaten: list[Finding]) -> dict[str, list[str]]:
    noun = "share" if results.stages["response"]["settings"]["model"] == "composition" else "intake"
    return {
        "Explained by availability, in diets that were held back": ["skill"],
        f"Share of the diet {consumption.share_basis(results)}": ["share"],
        f"Factor on its {noun} if it were twice as common": ["doubling"],
        f"Eaten, in {eaten[0].units if eaten else ''}": ["eaten"],
        "How far to trust it": ["diet verdict"],
    }


def _notes(results: Results) -> str:
    """Define the terms that the findings use."""
    notes = []
    if results.predators:
        notes.append(
            "Prey in reach, or availability, is the mean density where the predator feeds."
        )
    for name in (name for name, kernel in results.predators.items() if not kernel["normalise"]):
        notes.append(f"For {results.names(name)} it is a sum over units of 25 km², not a mean.")
    if "year" in results.facts("surfaces").get("last_period", ()):
        notes.append("A trend is the change along a line fitted to the years, and is no forecast.")
    if "hauls" in results.stages and "surfaces" in results.stages:
        notes.append(
            "Density is what the survey would record, so compare places and years, not species."
        )
    if "m2 nmi-2" in results.facts("surfaces").get("units", {}).values():
        notes.append(
            "A value in m² per square nautical mile is the strength of an echo, not a mass."
        )
    if "consumption" in results.stages:
        notes += [consumption.averaging(results), consumption.mass_unit(results)[1]]
    return " ".join([*notes, "All of this is in findings.csv."])
