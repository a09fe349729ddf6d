"""Describe the diet model's results, consumption and the scenarios in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from overlap.core.ratios import Interval
from overlap.report.changes import interval
from overlap.report.evidence import responding
from overlap.report.results import POSTERIOR_FILE, TOTALS_FILE, Results
from overlap.report.words import capital, counted, joined, ranged

_MOST_SCENARIOS, _MOST_LISTED = 4, 4
_TONNES_FROM_KG = 10_000
_LEAST_PER_KG = 100  # kcal or kJ; a smaller energy density may be per gram, not per kg


class Eaten(NamedTuple):
    """A prey's share of the pooled diet, and the factor on its intake if availability doubled."""

    share: float
    doubled: Interval | None


def eaten(results: Results) -> dict[str, Eaten]:
    from overlap.report.responses import doubling  # late, as these load the fitting code
    from overlap.response.result import load_response

    fit = load_response(results.folder / POSTERIOR_FILE)
    amounts = fit.groups.observed_data["eaten"].sum("sample").to_series()
    ratios = {prey: doubling(fit, prey) for prey in fit.prey if prey != fit.other}
    doubled = {prey: interval(np.nanmedian(draws), draws) for prey, draws in ratios.items()}
    return {prey: Eaten(amounts[prey] / amounts.sum(), doubled.get(prey)) for prey in fit.prey}


def share_basis(results: Results) -> str:
    """Say how diet shares are measured, as in "by number"."""
    settings = results.settings
    masses = settings["response"].get("item_mass") or (settings.get("consumption") or {}).get(
        "item_mass"
    )
    measure = settings["response"].get("measure") or ("count" if masses else None)
    return {None: "as recorded", "count": "by number"}.get(measure, f"by {measure}")


class TotalConsumption(NamedTuple):
    """Baseline consumption by prey, in `unit`. `basis` says by whom, and over what time."""

    amounts: dict[str, Interval]
    unit: str
    basis: str


def mass_unit(results: Results) -> tuple[str, str]:
    """Return the unit of consumption, and a sentence on any assumption behind it."""
    needs = results.settings["consumption"]
    if needs.get("units"):
        return needs["units"], ""
    if min(needs["energy_density"].values()) < _LEAST_PER_KG:
        return (
            "units of mass",
            "Masses are in the unit that energy_density is per: name it as consumption.units.",
        )
    return "kg", "Masses assume that energy densities are per kg; if not, set consumption.units."


def consumption_basis(results: Results) -> str:
    """Say over what time and by how many animals, as in "a day by 1,000 animals"."""
    needs, facts = results.settings["consumption"], results.stages["consumption"]
    days = {1: "a day", 365: "a year", 365.25: "a year"}.get(
        needs["days"], f"in {needs['days']:g} days"
    )
    who = f" by {counted(facts['animals'], 'animal')}" if "animals" in facts else ""
    return f"{days}{who}"


def averaging(results: Results) -> str:
    """Say over which periods consumption was averaged."""
    facts = results.stages["consumption"]
    if left_out := facts.get("unsurveyed_periods"):
        others = f"{counted(left_out, 'period')} with little or no survey"
        return f"Consumption is the mean over the surveyed periods, without {others}."
    return "Consumption is the mean over all the periods."


def total_consumption(results: Results) -> TotalConsumption:
    """Read baseline consumption by prey, in tonnes if the amounts in kg are large."""
    rows = results.table(TOTALS_FILE).query("scenario == 'baseline'").set_index("prey")
    unit, numbers = mass_unit(results)[0], rows[["estimate", "lower", "upper"]]
    if unit == "kg" and numbers["estimate"].max() >= _TONNES_FROM_KG:
        unit, numbers = "tonnes", numbers / 1000
    amounts = {prey: Interval(*row) for prey, row in numbers.iterrows()}
    return TotalConsumption(amounts, unit, consumption_basis(results))


def consumption_sentence(results: Results, found: TotalConsumption) -> str:
    most = sorted(found.amounts, key=lambda prey: -found.amounts[prey].estimate)[:2]
    parts = [f"{ranged(found.amounts[p], 3, f' {found.unit}')} of {results.names(p)}" for p in most]
    rest = ", and less of the rest" if len(found.amounts) > 2 else ""
    return f"Eaten {found.basis}: {joined(parts)}{rest}."


class Scenario(NamedTuple):
    """A scenario's code and name, a sentence on its effect, and the ratios that this quotes."""

    code: str
    name: str
    text: str
    ratios: dict[str, Interval]


def scenario_sentences(results: Results) -> Iterator[Scenario]:
    """Say what each scenario does to consumption, relative to the baseline."""
    table, names, scenarios = (
        results.table(TOTALS_FILE),
        results.names,
        results.settings["scenarios"],
    )
    for code, factors in list(scenarios.items())[:_MOST_SCENARIOS]:
        changes = joined(f"{names(prey)} \u00d7{factor:g}" for prey, factor in factors.items())
        ratios = _ratios(table[table["scenario"] == code])
        texts = [f"{names(prey)} \u00d7{ranged(ratio, 2)}" for prey, ratio in ratios.items()]
        text = f"With {changes}, the amounts eaten become {joined(texts, _MOST_LISTED)}."
        if unresponsive := [names(prey) for prey in factors if prey not in responding(results)]:
            ratios = {}
            text = (
                f"No response to {joined(unresponsive)} has been shown, so the diets cannot tell "
                f"what {changes} would do. The model's own figures are under Consumption."
            )
        yield Scenario(code, capital(names(code)), text, ratios)
    if (more := len(scenarios) - _MOST_SCENARIOS) > 0:
        yield Scenario("", "Other scenarios", f"{more} more are under Consumption.", {})


def _ratios(rows: pd.DataFrame) -> dict[str, Interval]:
    """Return each prey's ratio to the baseline, the largest change first."""
    limits = rows.set_index("prey")[["ratio_estimate", "ratio_lower", "ratio_upper"]]
    ratios = [(prey, Interval(*row)) for prey, row in limits.iterrows()]
    return dict(sorted(ratios, key=lambda pair: -abs(np.log(pair[1].estimate + 1e-9))))
