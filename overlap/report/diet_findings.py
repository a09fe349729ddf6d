"""The findings on the diet, consumption and scenarios: sentences, and the numbers in them."""

from collections.abc import Iterator

import numpy as np

from overlap.core.ratios import Interval
from overlap.report import consumption, evidence
from overlap.report.findings import Finding
from overlap.report.results import EVIDENCE_FILE, POSTERIOR_FILE, SCALES_FILE, TOTALS_FILE, Results
from overlap.report.trust import diet_verdict
from overlap.report.words import ranged


def diet_findings(results: Results) -> Iterator[Finding]:
    eaten, verdict = consumption.eaten(results), diet_verdict(results)
    text = " ".join(filter(None, [*evidence.sentences(results), _most_eaten(results, eaten)]))
    yield Finding("point", EVIDENCE_FILE, subject="Diet.", predicate=text, verdict=verdict)
    for text in evidence.scale_sentences(results):
        yield Finding("point", SCALES_FILE, subject="Distance.", predicate=text)
        for row in results.table(SCALES_FILE).itertuples():
            yield Finding(f"skill at {row.scale_km:g} km", SCALES_FILE, Interval.exactly(row.skill))
    for row in evidence.rows(results):
        claim = "responds" if row.responds else "no response shown"
        error = f" (SE {evidence.percent(row.skill_se)})" * bool(np.isfinite(row.skill_se))
        text = f"{evidence.percent(row.skill)}{error}: {claim}"
        skill = Interval.exactly(row.skill)
        about = {"prey": row.prey, "claim": claim, "predicate": text, "about": {"se": row.skill_se}}
        yield Finding("skill", EVIDENCE_FILE, skill, **about)
        exponent = Interval(row.m, row.m_lower, row.m_upper)
        yield Finding("exponent", EVIDENCE_FILE, exponent, prey=row.prey, claim=row.switching)
    for prey, (share, doubled) in eaten.items():
        yield Finding(
            "diet verdict", POSTERIOR_FILE, prey=prey, verdict=diet_verdict(results, prey)
        )
        if len(eaten) > 1:
            value = Interval.exactly(share)
            yield Finding("share", POSTERIOR_FILE, value, prey=prey, predicate=f"{share:.1%}")
        if doubled and prey in evidence.responding(results):
            text = f"\u00d7{ranged(doubled, 2)}"
            yield Finding("doubling", POSTERIOR_FILE, doubled, prey=prey, predicate=text)


def _most_eaten(results: Results, eaten: dict[str, consumption.Eaten]) -> str:
    modelled = [prey for prey in eaten if eaten[prey].doubled]  # leaves out "all other food"
    most = max(modelled, key=lambda prey: eaten[prey].share)
    name, share, basis = results.names(most), eaten[most].share, consumption.share_basis(results)
    text = f"Of these prey {name} was eaten most, at {share:.0%} of the diet {basis}."
    return text * (len(eaten) > 1)


def consumption_findings(results: Results) -> Iterator[Finding]:
    total = consumption.total_consumption(results)
    text = consumption.consumption_sentence(results, total)
    yield Finding("point", TOTALS_FILE, subject="Consumption.", predicate=text)
    if animals := results.stages["consumption"].get("animals"):
        yield Finding("animals", "run.json", Interval.exactly(animals))
    for prey, amount in total.amounts.items():
        units = f"{total.unit} {total.basis}"
        yield Finding(
            "eaten", TOTALS_FILE, amount, prey=prey, units=units, predicate=ranged(amount)
        )
    for name, lead, text, ratios in consumption.scenario_sentences(results):
        about = {"scenario": name}
        yield Finding("point", TOTALS_FILE, subject=f"{lead}.", predicate=text, about=about)
        for prey, ratio in ratios.items():
            yield Finding("scenario", TOTALS_FILE, ratio, prey=prey, about=about)
