"""Each prey's trend and latest levels: for each predator's population, or for the whole area."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import collected
from overlap.core.periods import TIME
from overlap.core.ratios import FEWEST_DRAWS, Interval, q_values
from overlap.core.summaries import limits
from overlap.indices.availability import population_mean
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
    trends,
)
from overlap.report.causes import NOTE
from overlap.report.findings import Finding
from overlap.report.results import MEAN_FILE, Results
from overlap.report.trust import Judge, width_gravity
from overlap.report.words import capital, counted, period_words, ranged, unit_words

UNKNOWN = "not known"  # the claim of a trend whose interval allows a large rise and a large fall
_CLEAR_SHARE = 0.9  # a place is clearly the highest if it is so in this share of the draws


@dataclass(frozen=True)
class _Pair:
    """A prey and a predator, which is "" for the whole area.

    `mean` is the population's mean over its sites. `latest` is the same, unless sites have years of
    their own: then it is the mean of each one's last value. `highest` words where that is highest.
    """

    results: Results
    predator: str
    prey: str
    source: str
    mean: xr.Dataset
    latest: xr.Dataset
    highest: str

    @cached_property
    def trends(self) -> pd.DataFrame:
        """The trend in each season, and last that over all seasons, in the column `season`."""
        if self.mean.sizes.get("year", 1) < 2:
            return pd.DataFrame(columns=["p"])
        with collected():  # trends.csv marks any undefined trend
            table = trends(self.mean, all_seasons=True).query("years > 1")
        defined = table["estimate"].notna()
        table = (table[defined] if defined.any() else table[-1:]).copy()
        turned = table["turn_year"].notna()
        table.loc[turned, "p"] = _ratio(table[turned], "after").p
        return table.assign(season=table.get(season_dim(self.mean), ""))

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.results, self.prey, self.predator)

    @property
    def subject(self) -> str:
        names = self.results.names
        where = f"Within reach of {names(self.predator)}" if self.predator else "In the whole area"
        return f"{where}, {names(self.prey)}"

    def finding(self, topic: str, value: Interval, **fields: Any) -> Finding:
        return Finding(topic, self.source, value, self.predator, self.prey, **fields)

    def in_season(self, season: Any) -> str:
        """Return a phrase such as " in quarter 1", or nothing for the whole year."""
        period = {season_dim(self.mean): season} if season != "" else self.results.in_full({})
        words = period_words(period | {"year": None}) if season != ALL else ""
        return f" in {words}" * bool(words)


def prey_findings(results: Results) -> list[Finding]:
    """Return the findings on trends and levels, and one on how many trends chance would give."""
    pairs = list(_pairs(results))
    p = np.concatenate([[], *(pair.trends["p"].to_numpy(float) for pair in pairs)])
    q, findings = iter(q_values(p) if len(p) else ()), list[Finding]()
    for pair in pairs:
        if len(table := pair.trends):
            findings += _trend_findings(pair, table.assign(q=[next(q) for _ in range(len(table))]))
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


def _pairs(results: Results) -> Iterator[_Pair]:
    for predator, facts in results.predators.items():
        source = facts["file"].removesuffix(".csv") + ".nc"
        animals = results.population(predator)["animals"]
        for prey, sites in zip(results.units, results.draws_by_prey(source), strict=True):
            sites = sites.squeeze("prey", drop=True)
            mean = latest = population_mean(sites, animals)
            if _has_own_years(sites):  # as whales do, each sampled once
                sites = _last_known(sites)
                latest = population_mean(sites, animals)
            labels = [results.names.site(code, predator) for code in sites["site"].values]
            yield _Pair(
                results, predator, prey, source, mean, latest, _highest(sites, latest, labels)
            )
    if not results.predators and results.has(MEAN_FILE):
        file = results.boxes_file or MEAN_FILE
        each = zip(results.draws_by_prey(MEAN_FILE), results.draws_by_prey(file), strict=True)
        for prey, (whole, boxes) in zip(results.units, each, strict=True):
            mean, boxes = whole.isel(area=0, prey=0, drop=True), boxes.squeeze("prey", drop=True)
            codes = boxes[boxes["estimate"].dims[0]].values
            labels = [f"rectangle {code}" if file == "rectangles.nc" else code for code in codes]
            yield _Pair(results, "", prey, MEAN_FILE, mean, mean, _highest(boxes, mean, labels))


def _has_own_years(sites: xr.Dataset) -> bool:
    """Whether the sites differ in the years for which they were asked."""
    if "wanted" not in sites or "year" not in sites.dims:
        return False
    years = sites["wanted"].any(set(sites["wanted"].dims) - {"site", "year"})
    return bool((years != years.isel(site=0, drop=True)).any())


def _last_known(sites: xr.Dataset) -> xr.Dataset:
    """Return each site's values in its last surveyed period, or else its last predicted one.

    The result is marked as `surveyed` only if no site needed a predicted period.
    """
    flat = sites.stack(period=[name for name in TIME if name in sites.dims], create_index=False)
    known, seen = flat["estimate"].notnull(), surveyed_only(flat["estimate"]).notnull()
    last = seen.where(seen.any("period"), known).cumsum("period").argmax("period")
    surveyed = (seen.any("period") == known.any("period")).all().item()
    return flat.isel(period=last).reset_coords(drop=True).assign_coords(surveyed=surveyed)


def _latest_periods(mean: xr.Dataset) -> list[dict[str, Any]]:
    """Return each season's last surveyed period, in order; or else the last that is predicted."""
    times = [name for name in TIME if name in mean.dims]
    if not times:
        return [{}]
    known = surveyed_only(mean["estimate"]).to_series().dropna()
    periods = (known if len(known) else mean["estimate"].to_series().dropna()[-1:]).index.to_frame()
    seasons = [name for name in times if name != "year"]
    return (periods.drop_duplicates(seasons, keep="last") if seasons else periods[-1:]).to_dict(
        "records"
    )


def _highest(places: xr.Dataset, mean: xr.Dataset, labels: list[str]) -> str:
    """Say at which of `places` the prey was highest in the latest period."""
    for period in _latest_periods(mean)[-1:]:
        estimate, draws = (
            places[name].sel(period).to_numpy() for name in ("estimate", "availability")
        )
        if np.isfinite(estimate).sum() > 1 and (estimate == np.nanmax(estimate)).sum() == 1:
            best = int(np.nanargmax(estimate))
            wins = np.nan_to_num(draws, nan=-1).argmax(axis=0) == best
            clearly = len(wins) >= FEWEST_DRAWS and wins.mean() >= _CLEAR_SHARE
            return f"{'' if clearly else 'perhaps '}highest at {labels[best]}"
    return ""


def _level_findings(pair: _Pair) -> Iterator[Finding]:
    results, periods = pair.results, _latest_periods(pair.latest)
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


def _ratio(row: Any, name: str = "") -> Interval:
    """Return a ratio with its limits, from rows of a table of trends."""
    columns = (name, f"{name}_lower", f"{name}_upper") if name else Interval._fields
    return Interval(*(row[column] for column in columns))


def _change_words(value: Interval, *, hedged: bool = False) -> str:
    if value.estimate > 1:
        return f"{'may have risen' if hedged else 'rose'} {ranged(value, 2, '-fold')}"
    return f"{'may have fallen' if hedged else 'fell'} to {ranged(value, 2, ' times its level')}"


def _trend_words(pair: _Pair, row: pd.Series, *, hedged: bool = False) -> str:
    """Word one row of a table of trends, to follow the name of its prey."""
    within, first, last = pair.in_season(row["season"]), row["first_year"], row["last_year"]
    if row["pattern"] in (PEAK, TROUGH):
        before, after = (
            _change_words(_ratio(row, leg), hedged=hedged) for leg in ("before", "after")
        )
        return f"{before}{within} from {first} to {row['turn_year']}, and then {after} by {last}"
    span = f"{within} from {first} to {last}"
    if row["pattern"] in CLEAR:
        return _change_words(_ratio(row), hedged=hedged) + span
    if np.isnan(row["estimate"]):
        return f"reaches zero{within} between {first} and {last}, so no trend can be fitted"
    ratio = f"\u00d7{ranged(_ratio(row), 2)}"
    if pair.results.draws < FEWEST_DRAWS:
        return f"changed {ratio}{span}, but there are too few draws to tell a change"
    if width_gravity(_ratio(row)) < NOTE:
        return f"has no known trend{span}: {ratio}"
    return f"showed no clear change{span}: {ratio}"


def _season_words(pair: _Pair, row: pd.Series, lead: pd.Series) -> str:
    """Word a season's trend in brief, to follow the statement that `lead` makes."""
    span = ["first_year", "last_year"]
    if row["pattern"] in (PEAK, TROUGH) or row[span].tolist() != lead[span].tolist():
        return f"{capital(_trend_words(pair, row))}."
    claim = f"a clear {row['pattern']}" if row["pattern"] in CLEAR else "not clear"
    season = capital(pair.in_season(row["season"]).strip())
    return f"{season}: \u00d7{ranged(_ratio(row), 2)}, {claim}."


def _trend_findings(pair: _Pair, table: pd.DataFrame) -> Iterator[Finding]:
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
    value, coverage = _ratio(lead, "after" * turned), float(pair.mean.get("coverage", np.nan))
    parts = [value, _ratio(lead, "before" * turned)]
    widest = max(parts, key=lambda part: part.upper / part.lower)
    verdict = pair.judge.trend(widest, clear=is_clear, q=lead["q"], coverage=coverage)
    known = width_gravity(value) == NOTE and pd.notna(lead["p"])
    words = [_trend_words(pair, row, hedged=pair.judge.distrusts_the_model) for row in stated]

    def numbers(topic: str, row: pd.Series, ratio: str = "", **fields: Any) -> Finding:
        span = {name: row[name] for name in ("season", "first_year", "last_year")}
        about = {"q": np.nan if ratio else row["q"], "coverage": coverage}
        return pair.finding(topic, _ratio(row, ratio), about=about, **span | fields)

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
            text = f"{name}{pair.in_season(lead['season'])}: {ranged(_ratio(lead, ratio), 2)}"
            yield numbers(f"{ratio} over mean", lead, ratio, predicate=f"{text} times the mean.")
    for row in stated if together else seasons:
        yield from _series(pair, row["season"])


def _series(pair: _Pair, season: Any) -> Iterator[Finding]:
    """Yield the yearly values behind a trend, which the report draws beside it."""
    both = [pair.mean["estimate"].expand_dims(draw=[-1]), pair.mean["availability"]]
    array = surveyed_only(xr.concat(both, "draw", coords="minimal", compat="override"))
    if season != "":
        array = season_mean(array) if season == ALL else array.sel({season_dim(array): season})
    array, units = array.dropna("year", how="all").transpose("year", "draw"), pair.results.units
    for year, values in zip(array["year"].values, array.to_numpy(), strict=True):
        value = Interval(values[0], *limits(values[1:]))
        yield pair.finding("series", value, season=season, last_year=year, units=units[pair.prey])
