"""Split each haul's catch by age, using the ages in its catch rows or an age-length key."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed
from overlap.core.periods import TIME, period_numbers
from overlap.core.workers import Workers, one_thread
from overlap.survey.age_shares import shares_by_key
from overlap.survey.aged_fish import is_prey
from overlap.survey.hauls import Catch, Ledger, Survey
from overlap.survey.settings import Prey
from overlap.survey.species import english_name, key_of, possible_lengths

Ages = dict[str, tuple[str, int, float]]  # by prey: its stock, first age and last age
_MOST_LOG_ERROR = 3.0  # the limit on |log(draw / estimate)| of a haul's catch at age


def at_age(
    survey: Survey, prey: Mapping[str, Prey], aged: list[pd.DataFrame], workers: Workers
) -> tuple[Survey, Ages, dict[str, np.ndarray]]:
    """Restrict the catch rates of each prey that has an `age` to the fish of those ages.

    `aged` has the tables of aged fish from `aged_fish.py`. Return the new survey, each such prey's
    stock and ages, and draws of the keys' errors in the log catches, shape (haul, draw). The last
    two become `Hauls.ages` and `Hauls.key_errors`.
    """
    prey = {name: entry for name, entry in prey.items() if entry.age is not None}
    sizes = {name: _sizes(survey.catches[name]) for name in prey}
    unaged = {name: rows[rows["age"].isna()] for name, rows in sizes.items()}
    species: dict[str, dict[str, Prey]] = defaultdict(dict)
    for name in (name for name in prey if len(unaged[name])):
        species[_species(name, prey[name])][name] = prey[name]
    shares, records = {}, survey.records
    if species:
        hauls = survey.table.filter([*TIME, "lon", "lat", "vessel"])
        one_of_each = dict(next(iter(group.items())) for group in species.values())
        fish, ledger = _usable_fish(aged, hauls, one_of_each)
        with one_thread():
            shares = shares_by_key(hauls, fish, species, unaged, workers)
        records = records + ledger.rows()
    catches, errors = dict(survey.catches), {}
    for name, entry in prey.items():
        catch, rows = catches[name], sizes[name]
        stated = rows.dropna(subset="age")
        amounts = stated["amount"] * _within(name, entry, stated)
        count, known = len(catch.rate), ~np.isnan(catch.rate)
        total = np.bincount(rows["haul"], rows["amount"], count)
        at_ages = np.bincount(stated["haul"], amounts, count) + np.atleast_2d(shares.get(name, 0))
        estimate = at_ages.mean(axis=0)
        rate = catch.rate * estimate / np.where(total > 0, total, 1)
        catches[name] = Catch(np.where(known, rate, np.nan), catch.units)
        if name in shares:
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.where(estimate > 0, np.log(at_ages / estimate), 0)
            errors[name] = logs.clip(-_MOST_LOG_ERROR, _MOST_LOG_ERROR).T.astype(np.float32)
    ages = {name: (stock, *prey[name].ages) for name, stock in _stocks(prey).items()}
    return survey._replace(catches=catches, records=records), ages, errors


def _sizes(catch: Catch) -> pd.DataFrame:
    """Return the rows of `catch.sizes` with an amount above 0, in hauls with a known catch."""
    assert catch.sizes is not None
    rows = catch.sizes.astype({"age": float})
    return rows[(rows["amount"] > 0) & ~np.isnan(catch.rate[rows["haul"]])]


def _species(name: str, entry: Prey) -> str:
    return " and ".join(sorted(map(key_of, entry.taxa(name))))


def _stocks(prey: Mapping[str, Prey]) -> dict[str, str]:
    """Name the stock of each prey. Prey are of one stock if they differ only in age."""
    stocks: dict[Any, str] = {}
    result = {}
    for name, entry in prey.items():
        taxa = entry.taxa(name)
        label = " and ".join(english_name(taxon) or str(taxon) for taxon in taxa)
        others = entry.model_dump(exclude={"age", "species", "column"})
        key = _species(name, entry), str(others)
        distinct = f"{label} as in {name}" if label in stocks.values() else label
        result[name] = stocks.setdefault(key, distinct)
    return result


def _within(name: str, entry: Prey, rows: pd.DataFrame) -> pd.Series:
    """Return 1 for the rows whose stated age is among the prey's ages, and 0 for the others.

    Refuse a prey whose ages would split a plus group.
    """
    first, last = entry.ages
    youngest = rows["age"][rows["plus"].eq(True)].min()
    if youngest < first or youngest <= last < np.inf:
        raise InputError(
            f"Prey '{name}': the catches put all fish of {youngest:.0f} and older together. Use "
            f"younger ages, and age = [{youngest:.0f}, inf]."
        )
    return rows["age"].between(first, last) * 1.0


def _usable_fish(
    aged: list[pd.DataFrame], hauls: pd.DataFrame, prey: Mapping[str, Prey]
) -> tuple[pd.DataFrame, Ledger]:
    """Return the aged fish that the keys can use, and a ledger of those left out, by reason.

    `prey` has one prey for each species that needs a key.
    """
    if not aged:
        raise InputError(
            f"An age needs aged fish, for {listed(prey)}. Add the CA records to the files, or give "
            "a table of aged fish as ages."
        )
    fish = pd.concat(aged, ignore_index=True)
    marks = fish.reindex(columns=list(map(is_prey, prey))).eq(True)
    fish, ledger = fish.assign(**marks), Ledger("age rows", len(fish))
    ledger.leave_out(~marks.any(axis=1), "other species")
    for fault in filter(None, fish["fault"].unique()):
        ledger.leave_out(fish["fault"] == fault, fault)
    periods = hauls.filter(TIME).drop_duplicates()
    fish = fish.assign(**{time: np.nan for time in periods if time not in fish})
    ledger.leave_out(period_numbers(periods, fish) < 0, "no haul was used in their period")
    ledger.leave_out(fish["age"].isna(), "no age")
    for name, entry in prey.items():
        rows = ledger.kept & fish[is_prey(name)]
        taxa = [entry.taxa(name)[0] if len(entry.taxa(name)) == 1 else name] * rows.sum()
        lengths = fish["length_cm"][rows].to_numpy()
        fish.loc[rows, "length_cm"] = possible_lengths(name, lengths, taxa, "They are left out.")
    ledger.leave_out(~(fish["length_cm"] > 0) | ~(fish["count"] > 0), "no length or number")
    return fish[ledger.kept].astype({"plus": bool}), ledger
