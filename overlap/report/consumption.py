"""Describe the diet model's results, consumption and the scenarios in words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from overlap.report.changes import Interval, interval
from overlap.report.evidence import responding
from overlap.report.results import POSTERIOR_FILE, Results
from overlap.report.words import capital, counted, joined, rounded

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
    assumed: str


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


def take(results: Results) -> TotalConsumption:
    """Read baseline consumption by prey, in tonnes if the amounts in kg are large."""
    rows = results.table("consumption_totals.csv").query("scenario == 'baseline'").set_index("prey")
    (unit, assumed), numbers = mass_unit(results), rows[["estimate", "lower", "upper"]]
    if unit == "kg" and numbers["estimate"].max() >= _TONNES_FROM_KG:
        unit, numbers = "tonnes", numbers / 1000
    amounts = {prey: Interval(*row) for prey, row in numbers.iterrows()}
    return TotalConsumption(amounts, unit, consumption_basis(results), assumed)


def consumption_sentence(results: Results, found: TotalConsumption) -> str:
    most = sorted(found.amounts, key=lambda prey: -found.amounts[prey].estimate)[:2]
    parts = [
        f"{rounded(found.amounts[p].estimate)} {found.unit} {found.amounts[p].limits()} of "
        f"{results.names(p)}"
        for p in most
    ]
    rest = ", and less of the rest" if len(found.amounts) > 2 else ""
    return f"Eaten {found.basis}: {joined(parts)}{rest}."


def scenario_sentences(results: Results) -> list[tuple[str, str]]:
    """Return each scenario's name, and a sentence on consumption relative to the baseline."""
    table, names = results.table("consumption_totals.csv"), results.names
    scenarios, sentences = results.settings["scenarios"], []
    responsive = responding(results)
    for name, factors in list(scenarios.items())[:_MOST_SCENARIOS]:
        changes = joined(f"{names(prey)} \u00d7{factor:g}" for prey, factor in factors.items())
        text = f"With {changes}, {_ratios(results, table[table['scenario'] == name])}."
        if unresponsive := [names(prey) for prey in factors if prey not in responsive]:
            text = (
                f"No response to {joined(unresponsive)} has been shown, so the diets cannot tell "
                f"what {changes} would do. The model's own figures are under Consumption."
            )
        sentences.append((capital(names(name)), text))
    if more := len(scenarios) - len(sentences):
        sentences.append(("Other scenarios", f"{more} more are under Consumption."))
    return sentences


def _ratios(results: Results, rows: pd.DataFrame) -> str:
    limits = rows.set_index("prey")[["ratio_estimate", "ratio_lower", "ratio_upper"]]
    ratios = {prey: Interval(*row) for prey, row in limits.iterrows()}
    largest = sorted(ratios, key=lambda prey: -abs(np.log(ratios[prey].estimate + 1e-9)))
    texts = [f"{results.names(prey)} \u00d7{ratios[prey].text(2)}" for prey in largest]
    return f"the amounts eaten become {joined(texts, _MOST_LISTED)}"
