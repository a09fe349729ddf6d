"""The summary at the top of the report: the main findings, and how reliable they are."""

from dataclasses import dataclass, field

import pandas as pd

from overlap.report import consumption, evidence
from overlap.report.causes import CARE, DOUBT, NOTE
from overlap.report.changes import FEWEST_DRAWS
from overlap.report.levels import Level, Levels, levels_of
from overlap.report.results import Results
from overlap.report.trust import Verdict, density_verdict, diet_verdict
from overlap.report.words import capital, counted, joined, period_words, rounded, unit_words

_TIMES = "\u00d7"
_SIDES = {1: "higher", -1: "lower", 0: "no clear change"}
_IN_A_SENTENCE = {
    "higher": "more",
    "lower": "less",
    "perhaps higher": "perhaps more",
    "perhaps lower": "perhaps less",
    "no clear change": "no clear change in",
}
_MOST_COLUMNS = 4  # of results, beside the prey and its verdict


@dataclass(frozen=True)
class Cell:
    """A table cell: a value with its limits, and a line of `detail`. `mark` is its CSS class."""

    value: str = ""
    limits: str = ""
    detail: str = ""
    mark: str = ""


@dataclass(frozen=True)
class Column:
    title: str
    detail: str
    cells: dict[str, Cell]


@dataclass(frozen=True)
class Findings:
    """The content of the summary.

    Each of `points` is a heading and its text. Each of `tables` has a row for each of `prey`.
    """

    scope: str
    points: list[tuple[str, str]] = field(default_factory=list)
    prey: dict[str, Cell] = field(default_factory=dict)
    tables: list[list[Column]] = field(default_factory=list)
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def findings_of(results: Results) -> Findings:
    stages, names = results.stages, results.names
    levels = levels_of(results) if "surfaces" in stages else []
    verdicts = {
        prey: density_verdict(results, prey, [of.by_prey[prey].reach for of in levels])
        for prey in (results.units if levels else ())
    }
    weak = {prey for prey, verdict in verdicts.items() if verdict.gravity == DOUBT}
    points = [_level_point(results, of, weak) for of in levels]
    columns = [column for of in levels for column in _level_columns(results, of, weak)]
    notes = [_definitions(results, levels)] if levels else []
    if "response" in stages:
        eaten, verdict = consumption.eaten(results), diet_verdict(results)
        verdicts |= {prey: diet_verdict(results, prey) for prey in eaten if prey not in verdicts}
        sureness = f" {verdict.word}: {verdict.reason[0].lower()}{verdict.reason[1:]}."
        sentences = [*evidence.sentences(results), _most_eaten(results, eaten)]
        points.append(("Diet", " ".join(filter(None, sentences)) + sureness * bool(levels)))
        points += [("Distance", text) for text in evidence.scale_sentences(results)]
        columns += _diet_columns(
            results, eaten, with_doubling=len(columns) + ("consumption" in stages) < 2
        )
    if "consumption" in stages:
        take = consumption.take(results)
        points += [("Consumption", consumption.consumption_sentence(results, take))]
        points += consumption.scenario_sentences(results)
        cells = {prey: Cell(rounded(a.estimate), a.limits()) for prey, a in take.amounts.items()}
        columns.append(Column("Eaten", f"{take.unit} {take.basis}", cells))
        notes += ["Consumption is the mean over the periods.", take.assumed]
    if not verdicts:
        return Findings(_scope(results))
    points.append(("How sure", _reliability(results, verdicts)))
    units = {code: unit_words(unit) for code, unit in results.units.items()} if levels else {}
    prey = {p: Cell(capital(names(p)), names.taxon(p), units.get(p, "")) for p in verdicts}
    tables = [columns[n : n + _MOST_COLUMNS] for n in range(0, len(columns), _MOST_COLUMNS)]
    return Findings(_scope(results), points, prey, tables, verdicts, list(filter(None, notes)))


def _scope(results: Results) -> str:
    """Say what data the results are based on."""
    stages, parts = results.stages, []
    if "hauls" in stages:
        parts.append(counted(stages["hauls"]["hauls"], "survey record"))
    elif "density" in stages:
        parts.append("a given prey density")
    if parts and results.when:
        parts[0] += f" from {results.when}"
    if "response" in stages:
        parts.append(counted(stages["response"]["samples"], "diet sample"))
    bracketed = "response" in stages or ("surfaces" in stages and results.draws)
    return f"Based on {', and '.join(parts)}." + " Brackets hold 95% intervals." * bool(bracketed)


def _when(results: Results, level: Level) -> str:
    if level.when is None:
        return "at each site's own time"
    words = period_words(results.in_full(level.when))
    return f"in {words}" if words else ""


def _claim(prey: str, level: Level, weak: set[str]) -> str:
    """Name the direction of a change, with "perhaps" if the prey's results are `weak`."""
    return "perhaps " * bool(level.side and prey in weak) + _SIDES[level.side]


def _level_point(results: Results, of: Levels, weak: set[str]) -> tuple[str, str]:
    """Return a heading and a sentence on each prey's change, or else on its latest level."""
    names, levels = results.names, of.by_prey
    lead = f"Prey within reach of {names(of.predator)}" if of.predator else "Prey in the whole area"
    first = next(iter(levels.values()))
    changed = {prey: level for prey, level in levels.items() if level.change}
    if not changed or results.draws < FEWEST_DRAWS:
        amounts = [
            f"{names(prey)} {level.latest.text()} {unit_words(results.units[prey])}"
            for prey, level in levels.items()
        ]
        text = capital(f"{_when(results, first)}: {joined(amounts, 2)}.".removeprefix(": "))
        if len(levels) == 1 and first.highest:
            doubt = "" if first.clearly_highest else ", but not clearly"
            text += f" It is highest at {first.highest}{doubt}."
        return lead, text + " There are too few draws to tell a change." * bool(changed)
    claims = {prey: _claim(prey, level, weak) for prey, level in changed.items()}
    groups = {c: [names(prey) for prey in claims if claims[prey] == c] for c in _IN_A_SENTENCE}
    parts = [f"{_IN_A_SENTENCE[claim]} {joined(prey)}" for claim, prey in groups.items() if prey]
    if len(groups[_SIDES[0]]) > 3:
        rest = f"the other {len(groups[_SIDES[0]])}" if len(parts) > 1 else "any prey"
        parts[-1] = f"no clear change in {rest}"
    since = joined(sorted({str(level.since) for level in changed.values()}))
    return lead, f"{capital(_when(results, first))} against {since}: {'; '.join(parts)}."


def _level_columns(results: Results, of: Levels, weak: set[str]) -> list[Column]:
    """Return a column of the latest levels, and one of changes if there are any."""
    first = next(iter(of.by_prey.values()))
    who = capital(results.names(of.predator)) if of.predator else "Density"
    latest, changes = {}, {}
    for prey, level in of.by_prey.items():
        where = f"{'' if level.clearly_highest else 'perhaps '}highest at {level.highest}"
        details = [where * bool(level.highest), _when(results, level) * (level.when != first.when)]
        latest[prey] = Cell(
            rounded(level.latest.estimate), level.latest.limits(), "; ".join(filter(None, details))
        )
        if level.change:
            enough = results.draws >= FEWEST_DRAWS
            word = _claim(prey, level, weak) if enough else "too few draws to tell"
            word += f" since {level.since}" * (level.since != first.since)
            value = _TIMES + level.change.value(2)
            changes[prey] = Cell(
                value, level.change.limits(2), word, {1: "up", -1: "down"}.get(level.side, "")
            )
    title = f"{who}: prey in reach" if of.predator else who
    columns = [Column(title, ", ".join(filter(None, [_when(results, first), of.basis])), latest)]
    if changes:
        since = next(level.since for level in of.by_prey.values() if level.since)
        columns.append(Column(f"{who}: change", f"as a multiple of {since}", changes))
    return columns


def _definitions(results: Results, levels: list[Levels]) -> str:
    text = ""
    if levels[0].predator:
        text = "Prey in reach, or availability, is the mean density where the predator feeds. "
        for name, kernel in results.predators.items():
            if not kernel["normalise"]:
                text += f"For {results.names(name)} it is a sum over units of 25 km², not a mean. "
    if "hauls" in results.stages:
        text += "Density is what the survey would record, so compare places and years, not species."
    if "m2 nmi-2" in results.units.values():
        text += " A value in m² per square nautical mile is the strength of an echo, not a mass."
    return text.strip()


def _most_eaten(results: Results, eaten: dict[str, consumption.Eaten]) -> str:
    modelled = [prey for prey in eaten if eaten[prey].doubled]  # leaves out "all other food"
    most = max(modelled, key=lambda prey: eaten[prey].share)
    share, basis = eaten[most].share, consumption.share_basis(results)
    text = (
        f"Of these prey {results.names(most)} was eaten most, at {share:.0%} of the diet {basis}."
    )
    return text * (len(eaten) > 1)


def _diet_columns(
    results: Results, eaten: dict[str, consumption.Eaten], *, with_doubling: bool
) -> list[Column]:
    skills = {
        row.prey: Cell(
            evidence.percent(row.skill),
            f"(SE {evidence.percent(row.skill_se)})" if pd.notna(row.skill_se) else "",
            "responds" if row.responds else "no response shown",
        )
        for row in evidence.rows(results)
    }
    shares = {prey: Cell(f"{one.share:.1%}") for prey, one in eaten.items() if len(eaten) > 1}
    doubled = {
        prey: Cell(_TIMES + one.doubled.value(2), one.doubled.limits(2))
        for prey, one in eaten.items()
        if one.doubled and with_doubling and prey in evidence.responding(results)
    }
    noun = "share" if results.stages["response"]["settings"]["model"] == "composition" else "intake"
    factor = f"the factor on its {noun}, from median prey levels"
    columns = [
        Column("Explained by availability", "in diets that were held back", skills),
        Column("Share of the diet", f"{consumption.share_basis(results)}, in all samples", shares),
        Column("If it were twice as common", factor, doubled),
    ]
    return [column for column in columns if column.cells]


def _reliability(results: Results, verdicts: dict[str, Verdict]) -> str:
    """Sum up the verdicts on all prey in one sentence."""
    phrases = {NOTE: "sound", CARE: "to be used with care", DOUBT: "too weak to rely on"}
    groups = {g: [results.names(p) for p, v in verdicts.items() if v.gravity == g] for g in phrases}
    groups = {gravity: prey for gravity, prey in groups.items() if prey}
    if len(groups) == 1:
        gravity = next(iter(groups))
        reasons = {verdict.reason for verdict in verdicts.values()}
        reason = reasons.pop() if len(reasons) == 1 else ""
        why = f": {reason[0].lower()}{reason[1:]}" if reason else ""
        return f"The results{' for every prey' * (len(verdicts) > 1)} are {phrases[gravity]}{why}."
    largest = max(groups, key=lambda gravity: len(groups[gravity]))
    parts = [f"{phrases[g]} for {joined(prey, 4)}" for g, prey in groups.items() if g != largest]
    most = groups[largest]
    rest = joined(most) if len(most) <= 2 else f"the other {len(most)}"
    return f"The results are {'; '.join(parts)}; and {phrases[largest]} for {rest}."
