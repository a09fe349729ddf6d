"""Each prey's trend and latest levels: for each predator's population, or for the whole area."""

from collections.abc import Iterator

import numpy as np

from overlap.core.ratios import Interval, q_values
from overlap.core.summaries import limits
from overlap.indices.trends import season_dim
from overlap.report.findings import Finding
from overlap.report.pairs import Pair, latest_periods, pairs_of
from overlap.report.results import Results
from overlap.report.trend_findings import trend_findings
from overlap.report.words import counted, period_words, ranged, unit_words


def prey_findings(results: Results) -> list[Finding]:
    """Return the findings on trends and levels, and one on how many trends chance would give."""
    pairs = list(pairs_of(results))
    p = np.concatenate([[], *(pair.trends["p"].to_numpy(float) for pair in pairs)])
    q, findings = iter(q_values(p) if len(p) else ()), list[Finding]()
    for pair in pairs:
        if len(table := pair.trends):
            findings += trend_findings(pair, table.assign(q=[next(q) for _ in range(len(table))]))
        findings += _level_findings(pair)
    dated = dict.fromkeys(p.predator for p in pairs if len(p.trends) and p.latest is not p.mean)
    for name in map(results.names, dated):
        text = f"The trends of {name} leave out the sites that have a year of their own."
        findings.append(Finding("note", "run.json", predicate=text))
    if tested := int(np.isfinite(p).sum()):
        by_season = any(len(pair.trends) > 1 for pair in pairs)
        findings += _chance(tested, int((p < 0.05).sum()), by_season=by_season)
    return findings


def _chance(tested: int, clear: int, *, by_season: bool) -> list[Finding]:
    by_chance, seasons = 0.05 * tested, ", counting each season" * by_season
    text = (
        f"Of {counted(tested, 'trend')} tested{seasons}, {clear} "
        f"{'is' if clear == 1 else 'are'} clear. If nothing had changed, chance alone would give "
        f"{by_chance:.2g} on average."
    )
    counts = {"trends tested": tested, "trends clear": clear, "clear by chance": by_chance}
    numbers = [Finding(name, "findings.csv", Interval.exactly(n)) for name, n in counts.items()]
    return [*numbers, Finding("chance", "findings.csv", predicate=text)]


def _level_findings(pair: Pair) -> Iterator[Finding]:
    results, periods = pair.results, latest_periods(pair.latest)
    for period in periods:
        level = pair.latest.sel(period)
        value = Interval(level["estimate"].item(), *limits(level["availability"].to_numpy()))
        shares = {name: float(level.get(name, np.nan)) for name in ("extrapolated", "coverage")}
        own_times = bool(results.last_period) and not period
        when = "at each site's own time" if own_times else period_words(results.in_full(period))
        surveyed = bool(level.get("surveyed", True))
        predicted = ", which is only predicted" * (not surveyed)
        units, last = results.units[pair.prey], period == periods[-1]
        text = f"{ranged(value)} {unit_words(units)} {'in ' * bool(when and not own_times)}{when}"
        highest = f"; {pair.highest}" * bool(last and pair.highest)
        yield pair.finding(
            "level",
            value,
            season=period.get(season_dim(pair.mean), ""),
            last_year=period.get("year"),
            units=units,
            claim="latest" * last,
            subject=f"{pair.subject} was",
            predicate=f"{text.strip()}{predicted}{highest}.",
            verdict=pair.judge.level(value, surveyed=surveyed, **shares),
            about=shares,
        )
