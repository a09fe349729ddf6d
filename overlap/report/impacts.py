"""Show impacts: as findings, tables, figures and the explorer's data."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from overlap.core.periods import TIME
from overlap.core.ratios import FEWEST_DRAWS, Interval
from overlap.core.storage import file_name
from overlap.report.atlas import Scale
from overlap.report.consumption import consumption_basis, mass_unit
from overlap.report.evidence import responding
from overlap.report.figures import Picture
from overlap.report.findings import Finding
from overlap.report.maps import cell_map
from overlap.report.outlines import Overlay, overlay_of
from overlap.report.results import MOST_PANELS, Results
from overlap.report.series import plot_ranges
from overlap.report.tables import Table, page_table
from overlap.report.trust import Judge
from overlap.report.words import capital, counted, joined, rounded

IMPACTS_FILE, POLYGONS_FILE = "impacts.csv", "impacts_by_polygon.csv"
FEEDING_FILE = "impacts_on_feeding.csv"
AMOUNTS = ("consumption", "taken_inside")  # these are summed over sites, and the rest averaged
ASSUMED = (
    "Impacts assume that prey do not move, and that displaced animals do not compete. Where the "
    "survey gives no density, prey do not count."
)
_MOST_NAMED, _MOST_RANKED, _LEAST_PERCENT = 3, 10, 0.005
_NO_RATIO = ("taken_inside", "need_not_met")
_LIMITS = list(Interval._fields)


def draws_file(impact: str, predator: str) -> str:
    return f"layers/impacts/{file_name(impact)}/{file_name(predator)}.nc"


def outlines_file(impact: str) -> str:
    return f"layers/impacts/{file_name(impact)}.gpkg"


def _means(results: Results) -> pd.DataFrame:
    """Return the rows that stand for all periods. The population's `site` is ""."""
    table = results.table(IMPACTS_FILE).fillna({"site": ""})
    return table[table.filter(TIME).isna().all(axis=1)]


def _percent(share: float, sign: str = "", least: float = _LEAST_PERCENT) -> str:
    text = rounded(abs(100 * share), 2) if abs(100 * share) > least else "0"
    return ("" if text == "0" else "\u2212" if share < 0 else sign) + f"{text}%"


def change_words(ratio: Interval) -> str:
    """
    >>> change_words(Interval(1.021, 1.0, 1.05)), change_words(Interval.exactly(1))
    ('+2.1% (0% to +5%)', '0%')
    """
    if np.isnan(ratio.estimate):
        return "not known"
    estimate, lower, upper = (_percent(value - 1, "+") for value in np.nan_to_num(ratio))
    return (
        estimate if np.isnan(ratio.lower) or lower == upper else f"{estimate} ({lower} to {upper})"
    )


def _sentence(results: Results, name: str, predator: str, rows: pd.DataFrame) -> str:
    """Word an impact on a population: its use, the greatest changes, and what they leave out."""
    use = rows["estimate"][rows["quantity"] == "usage_share"].item()
    text = f"{_percent(use)} of its use of the mapped sea lies inside. "
    facts = results.stages["impacts"]["impacts"][name]
    text += _premise(results, facts["avoid"].get(predator, (0, 0)), facts["prey"])
    text += _change_sentence(results, rows[rows["quantity"] == "ratio"])
    prey = rows["prey"].dropna().unique()
    if weak := [results.names(p) for p in prey if Judge(results, p, predator).distrusts_the_model]:
        text += f" Do not quote the change for {joined(weak)}, as the map behind it is in doubt."
    for km in rows["estimate"][rows["quantity"] == "extra_km"]:
        text += f" Those that go round travel {rounded(km, 2)} km farther each way."
    text += _hours_sentence(results, name, predator)
    if (unsupported := facts["unsupported"]) >= 0.005:
        text += f" The survey does not support {unsupported:.0%} of the area."
    return text


def _premise(results: Results, avoid: Sequence[float], prey: dict[str, Sequence[float]]) -> str:
    """State what the study assumed, as the start of a sentence."""
    share = " to ".join(map(_percent, dict.fromkeys(avoid)))
    parts = [f"{share} of that moves elsewhere"] * (max(avoid) > 0)
    for name, ends in prey.items():
        factor = " to ".join(f"{end:g}" for end in dict.fromkeys(ends))
        parts.append(f"{results.names(name)} inside is \u00d7{factor}")
    return f"If {joined(parts)}, " if parts else "With no avoidance and no change in prey, "


def _change_sentence(results: Results, ratios: pd.DataFrame) -> str:
    if ratios["estimate"].isna().all():
        return "the change in prey within reach cannot be estimated; the warnings say why."
    changed = ratios[100 * (abs(ratios[_LIMITS] - 1)).max(axis=1) >= _LEAST_PERCENT]
    if changed.empty:
        return "prey within reach would not change."
    largest = changed.sort_values("estimate", key=lambda ratio: -abs(ratio - 1))[:_MOST_NAMED]
    parts = [
        f"{words} for {results.names(prey)}"
        for words, prey in zip(_in_words(largest, "estimate"), largest["prey"], strict=True)
    ]
    most = " most" * (len(changed) > _MOST_NAMED)
    unclear = [results.names(p) for p in largest.query("lower <= 1 <= upper")["prey"]]
    doubt = f" The direction is not clear for {joined(unclear)}." if unclear else ""
    if results.draws < FEWEST_DRAWS:
        doubt = " There are too few draws to say how sure that is."
    return f"prey within reach would change{most} by {joined(parts)}.{doubt}"


def _hours_sentence(results: Results, name: str, predator: str) -> str:
    if not results.has(FEEDING_FILE):
        return ""
    table = results.table(FEEDING_FILE).query("site.isna()")
    own = table[(table["impact"] == name) & (table["predator"] == predator)]
    rows, short = (own[own["quantity"] == each] for each in ("foraging_hours", "need_not_met"))
    if rows["after"].isna().all():
        return ""
    before, after, lower, upper = rows.iloc[0][["before", "after", "after_lower", "after_upper"]]
    limits = "" if np.isnan(lower) else f" ({rounded(lower)} to {rounded(upper)})"
    text = f" Foraging would go from {rounded(before)} to {rounded(after)} hours a day{limits}."
    if most := np.nanmax(short[["after", "after_upper"]]):
        share = "Up to " * (not np.isnan(lower)) + _percent(most, least=0)
        text += f" {share} of the animals could not meet their need by foraging all day."
    return text


def _of_populations(table: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    whole = table[table["site"].fillna("") == ""]
    for (name, predator), rows in whole.groupby(["impact", "predator"], sort=False):
        yield str(name), str(predator), rows


def impact_findings(results: Results) -> Iterator[Finding]:
    for name, predator, rows in _of_populations(_means(results)):
        subject = capital(f"{results.names(name)}, for {results.names(predator)}.")
        own: dict[str, Any] = {"predator": predator, "about": {"scenario": name}}
        predicate = _sentence(results, name, predator, rows)
        yield Finding("impact", IMPACTS_FILE, subject=subject, predicate=predicate, **own)
        for _, row in rows.fillna({"prey": ""}).iterrows():
            topic = f"impact {row['quantity'].replace('_', ' ')}"
            yield Finding(topic, IMPACTS_FILE, Interval(*row[_LIMITS]), prey=row["prey"], **own)
    yield Finding("note", IMPACTS_FILE, predicate=ASSUMED)


def _named(results: Results, table: pd.DataFrame) -> pd.DataFrame:
    table = table.fillna({"site": ""})
    shown = results.names.shown(table).assign(impact=table["impact"].map(results.names))
    return shown.assign(site=shown["site"].where(table["site"] != "", "all sites"))


def _in_words(table: pd.DataFrame, estimate: str) -> list[str]:
    return [change_words(Interval(*row)) for row in table[[estimate, "lower", "upper"]].to_numpy()]


def tables(results: Results) -> list[Table]:
    means, keys = _means(results), ["impact", "predator", "site", "prey"]
    ratios, use, prey = (
        means[means["quantity"] == name] for name in ("ratio", "usage_share", "prey_share")
    )
    table = ratios[keys].assign(change=_in_words(ratios, "estimate"))
    for heading, rows, on in (("use inside", use, keys[:-1]), ("prey inside", prey, keys)):
        table = table.merge(rows[on].assign(**{heading: rows["estimate"].map(_percent, "ignore")}))
    table = table.sort_values("site", key=lambda site: site != "", kind="stable")
    caption = "The change in prey within reach, as a mean of the surveyed periods"
    whole = page_table(_named(results, table), caption + results.intervals, IMPACTS_FILE)
    alone = _of_populations(results.table(POLYGONS_FILE))
    return [
        whole,
        *(_ranking(results, *each) for each in alone if each[2]["polygon"].nunique() > 1),
    ]


def _ranking(results: Results, name: str, predator: str, rows: pd.DataFrame) -> Table:
    nowhere_to_go = rows["ratio"].isna() & (rows["prey_share"] > 0)
    rows = rows.assign(size=abs(rows["ratio"] - 1).mask(nowhere_to_go, np.inf))
    ranked = rows.sort_values(["size", "prey_share"], ascending=False).drop_duplicates("polygon")
    top = ranked[:_MOST_RANKED]
    shown = top[["polygon", "area_km2"]].assign(
        **{"not supported": top["unsupported"].map(_percent)},
        **{"use inside": top["usage_share"].map(_percent)},
        prey=top["prey"],
        change=_in_words(top, "ratio"),
    )
    caption = (
        f"Of the {counted(len(ranked), 'polygon')} of {results.names(name)}, those that alone "
        f"matter most to {results.names(predator)}, each with the prey that changes most."
    )
    return page_table(results.names.shown(shown), caption, POLYGONS_FILE, folded=False)


def feeding_table(results: Results) -> Table:
    table = results.table(FEEDING_FILE)
    limits = {"ratio_lower": "lower", "ratio_upper": "upper"}
    table = table[table["site"].isna()].rename(columns=limits)
    change = pd.Series(_in_words(table, "ratio"), table.index)
    unshown = table["prey"].notna() & ~table["prey"].isin(responding(results))
    change = change.mask(unshown, "no response shown").mask(table["quantity"].isin(_NO_RATIO), "")
    table = table.assign(after=table["after"].mask(unshown))
    table = table.assign(change=change, quantity=table["quantity"].str.replace("_", " "))
    caption = f"Feeding of all sites' animals, before and after{results.intervals}"
    if "consumption" in results.stages:
        caption += f" Amounts are in {mass_unit(results)[0]} {consumption_basis(results)}."
    columns = ["impact", "predator", "quantity", "prey", "before", "after", "change"]
    return page_table(_named(results, table)[columns], caption, FEEDING_FILE, folded=False)


def pictures(results: Results) -> Iterator[Picture]:
    for name in results.stages["impacts"]["impacts"]:
        for predator in results.predators:
            stem, what = f"{file_name(name)}_{file_name(predator)}", results.names(name)
            about = results, name, predator
            caption = f"The polygons of {what}, over the sea that {results.names(predator)} uses."
            yield Picture(f"impact_map_{stem}", caption, partial(_plot_area, *about))
            caption = f"What {what} would do to prey within reach of each site{results.intervals}"
            yield Picture(f"impact_{stem}", caption, partial(_plot_changes, *about))
            caption = (
                f"Where an area like one of {what} would cost {results.names(predator)} most. "
                "Where prey are scarce the cost can be below zero: avoiders then feed elsewhere."
            )
            yield Picture(f"impact_cost_{stem}", caption, partial(_plot_costs, *about), what)


def outlines(results: Results, name: str) -> Overlay:
    """Return an impact's polygons without their names, which would hide small ones."""
    return Overlay(overlay_of(results.folder / outlines_file(name), results.grid.crs).lines, [])


def _style(results: Results, name: str) -> dict[str, Any]:
    return results.style | {"overlay": outlines(results, name)}


def _plot_area(results: Results, name: str, predator: str) -> Figure | None:
    if not results.has(file := f"layers/usage_{file_name(predator)}.nc"):
        return None
    usage = results.array(file, "usage")
    usage = usage.mean([dim for dim in usage.dims if dim in TIME], keep_attrs=True)
    title = capital(f"{results.names(name)}, and where {results.names(predator)} feeds")
    return cell_map(usage.where(usage > 0), Scale("YlGnBu"), title=title, **_style(results, name))


def _plot_changes(results: Results, name: str, predator: str) -> Figure | None:
    rows = _means(results).query("quantity == 'ratio'")
    rows = rows[(rows["impact"] == name) & (rows["predator"] == predator)]
    sites = rows["site"].unique()
    rows = rows[rows["site"].isin(sites[1:] if len(sites) == 2 else sites[:MOST_PANELS])]
    if not (abs(rows["estimate"] - 1) > 0).any():
        return None
    rows = _named(results, rows).assign(**(100 * (rows[_LIMITS] - 1)))
    title = capital(f"{results.names(name)}: {results.names(predator)}")
    label = "change in prey within reach, %"
    return plot_ranges(rows.assign(scenario=rows["site"]), title, label, results.credit, mark=0)


def _plot_costs(results: Results, name: str, predator: str) -> Figure | None:
    cost = results.array(draws_file(name, predator), "cost")
    cost = cost.drop_vars("prey_units", errors="ignore")
    km2, cost = rounded(cost.attrs["size_km2"], 2), cost.where(cost != 0)
    if not (cost := cost.dropna("prey", how="all")).size:
        return None
    label = f"% of prey in reach lost to {km2} km² there"
    percent = results.names.labelled((100 * cost).assign_attrs(long_name=label, units=""))
    title = capital(f"{results.names(name)}: the cost to {results.names(predator)}, by place")
    return cell_map(percent, Scale("BrBG_r", signed=True), title=title, **_style(results, name))


def explorer_impacts(results: Results) -> list[dict[str, Any]]:
    """Return for each impact the words on every predator, site and prey. The population is ""."""
    if "impacts" not in results.stages:
        return []
    impacts = []
    for name, rows in _means(results).groupby("impact", sort=False):
        use = rows[rows["quantity"] == "usage_share"].set_index(["predator", "site"])["estimate"]
        ratios = rows[rows["quantity"] == "ratio"]
        labels, words = ratios[["predator", "site", "prey"]].to_numpy(), []
        for (predator, site, prey), change in zip(
            labels, _in_words(ratios, "estimate"), strict=True
        ):
            text = f"{_percent(use[predator, site])} of use inside; change in prey within reach"
            words.append([predator, site, prey, f"{text} {change}"])
        impacts.append({"code": name, "name": capital(results.names(str(name))), "words": words})
    return impacts
