"""Word a pair's trend, and give the numbers and the series behind it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.ratios import FEWEST_DRAWS, Interval
from overlap.core.summaries import limits
from overlap.indices.trends import (
    ALL,
    CLEAR,
    DIFFER,
    PEAK,
    TROUGH,
    UNCLEAR,
    season_dim,
    season_mean,
    surveyed_only,
)
from overlap.report.causes import NOTE
from overlap.report.findings import Finding
from overlap.report.pairs import Pair, ratio_of
from overlap.report.trust import width_gravity
from overlap.report.words import capital, ranged

UNKNOWN = "not known"  # the claim of a trend whose interval allows a large rise and a large fall


def trend_findings(pair: Pair, table: pd.DataFrame) -> Iterator[Finding]:
    """Yield the statement on a pair's trend, then the numbers behind it and its series.

    The statement is on all seasons together, unless they differ, or one has a clear trend of
    another kind or over other years. It is then on the clear seasons, and graded by the clearest.
    """
    rows = [row for _, row in table.iterrows()]
    overall, seasons = rows[-1], [row for row in rows if row["season"] != ALL]
    clear = sorted((row for row in seasons if row["pattern"] in CLEAR), key=lambda row: row["p"])
    pooled = overall["season"] == ALL and overall["pattern"] != DIFFER
    alike = ["pattern", "first_year", "last_year"]
    together = pooled and all(row[alike].tolist() == overall[alike].tolist() for row in clear)
    stated = [overall] if together else clear or seasons[:1]
    lead = stated[0]
    turned, is_clear = lead["pattern"] in (PEAK, TROUGH), lead["pattern"] in CLEAR
    value, coverage = ratio_of(lead, "after" * turned), float(pair.mean.get("coverage", np.nan))
    parts = [value, ratio_of(lead, "before" * turned)]
    widest = max(parts, key=lambda part: part.upper / part.lower)
    verdict = pair.judge.trend(widest, clear=is_clear, q=lead["q"], coverage=coverage)
    known = width_gravity(value) == NOTE and pd.notna(lead["p"])
    words = [_trend_words(pair, row, hedged=pair.judge.distrusts_the_model) for row in stated]

    def numbers(topic: str, row: pd.Series, ratio: str = "", **fields: Any) -> Finding:
        span = {name: row[name] for name in ("season", "first_year", "last_year")}
        about = {"q": np.nan if ratio else row["q"], "coverage": coverage}
        return pair.finding(topic, ratio_of(row, ratio), about=about, **span | fields)

    yield replace(
        numbers("trend", lead, first_year=lead["turn_year" if turned else "first_year"]),
        value=value,
        claim=lead["pattern"] if is_clear else UNCLEAR if known else UNKNOWN,
        subject=pair.subject,
        predicate=f"{'; and '.join(words)}.",
        verdict=verdict,
    )
    for row in seasons if len(rows) > 1 else ():
        text = "" if any(row is each for each in stated) else _season_words(pair, row, lead)
        yield numbers("trend in a season", row, claim=row["pattern"], predicate=text)
    for row in (row for row in rows if row["pattern"] in (PEAK, TROUGH)):
        yield numbers("before a turn", row, "before", last_year=row["turn_year"])
        yield numbers("after a turn", row, "after", first_year=row["turn_year"])
    for ratio, name in (("recent", "The last 3 surveyed years"), ("latest", lead["last_year"])):
        if pd.notna(lead[ratio]) and lead["years"] > 2:
            text = f"{name}{pair.in_season(lead['season'])}: {ranged(ratio_of(lead, ratio), 2)}"
            yield numbers(f"{ratio} over mean", lead, ratio, predicate=f"{text} times the mean.")
    for row in stated if together else seasons:
        yield from _series(pair, row["season"])


def _change_words(value: Interval, *, hedged: bool = False) -> str:
    if value.estimate > 1:
        return f"{'may have risen' if hedged else 'rose'} {ranged(value, 2, '-fold')}"
    return f"{'may have fallen' if hedged else 'fell'} to {ranged(value, 2, ' times its level')}"


def _trend_words(pair: Pair, row: pd.Series, *, hedged: bool = False) -> str:
    """Word one row of a table of trends, to follow the name of its prey."""
    within, first, last = pair.in_season(row["season"]), row["first_year"], row["last_year"]
    if row["pattern"] in (PEAK, TROUGH):
        before, after = (
            _change_words(ratio_of(row, leg), hedged=hedged) for leg in ("before", "after")
        )
        return f"{before}{within} from {first} to {row['turn_year']}, and then {after} by {last}"
    span = f"{within} from {first} to {last}"
    if row["pattern"] in CLEAR:
        return _change_words(ratio_of(row), hedged=hedged) + span
    if np.isnan(row["estimate"]):
        return f"reaches zero{within} between {first} and {last}, so no trend can be fitted"
    ratio = f"\u00d7{ranged(ratio_of(row), 2)}"
    if pair.results.draws < FEWEST_DRAWS:
        return f"changed {ratio}{span}, but there are too few draws to tell a change"
    if width_gravity(ratio_of(row)) < NOTE:
        return f"has no known trend{span}: {ratio}"
    return f"showed no clear change{span}: {ratio}"


def _season_words(pair: Pair, row: pd.Series, lead: pd.Series) -> str:
    """Word a season's trend in brief, to follow the statement that `lead` makes."""
    span = ["first_year", "last_year"]
    unusual = row["pattern"] in (PEAK, TROUGH) or np.isnan(row["estimate"])
    if unusual or row[span].tolist() != lead[span].tolist():
        return f"{capital(_trend_words(pair, row))}."
    claim = f"a clear {row['pattern']}" if row["pattern"] in CLEAR else "not clear"
    season = capital(pair.in_season(row["season"]).strip())
    return f"{season}: \u00d7{ranged(ratio_of(row), 2)}, {claim}."


def _series(pair: Pair, season: Any) -> Iterator[Finding]:
    """Yield the yearly values behind a trend, which the report draws beside it."""
    both = [pair.mean["estimate"].expand_dims(draw=[-1]), pair.mean["availability"]]
    array = surveyed_only(xr.concat(both, "draw", coords="minimal", compat="override"))
    if season != "":
        array = season_mean(array) if season == ALL else array.sel({season_dim(array): season})
    array, units = array.dropna("year", how="all").transpose("year", "draw"), pair.results.units
    for year, values in zip(array["year"].values, array.to_numpy(), strict=True):
        value = Interval(values[0], *limits(values[1:]))
        yield pair.finding("series", value, season=season, last_year=year, units=units[pair.prey])
