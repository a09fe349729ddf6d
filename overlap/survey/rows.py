"""The rows of a plain survey table: what each says of its haul, and of its catch."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from grids.ices import rectangle_corner
from overlap.core.errors import InputError, listed, warn
from overlap.survey.hauls import RESERVED
from overlap.survey.settings import Prey
from overlap.survey.species import key_of, possible_lengths
from overlap.tables import Table, plain
from overlap.tables.column_log import ColumnLog
from overlap.tables.names import spellings
from overlap.tables.places import has_positions, read_positions
from overlap.tables.times import stated_periods

IDENTITY = ("haul", "lon", "lat", "time", "year", "quarter", "vessel", "gear", "effort")
_INTERVALS = ("interval", "log", "logdistance", "edsu", "esdu")  # of an acoustic transect


class Catches(NamedTuple):
    """Over a table's rows: each prey's `amounts`, and the `kinds` that tell a haul's rows apart.

    `mine` is whether the row is of each prey, and `some` whether it holds any catch at all.
    """

    amounts: pd.DataFrame
    kinds: pd.DataFrame
    mine: pd.DataFrame
    some: pd.Series


def prey_columns(table: Table, prey: dict[str, Prey]) -> dict[str, list[str | None]]:
    return {name: [table.find(str(t)) for t in entry.taxa(name)] for name, entry in prey.items()}


def is_long(table: Table, prey: dict[str, Prey]) -> bool:
    wide = all(map(all, prey_columns(table, prey).values()))
    return table.find("prey") is not None and (not wide or "prey" in table.aliases)


def haul_names(table: Table) -> pd.Series | None:
    """Each row's haul, from one column or from several together."""
    columns = table.each("haul")
    if not columns and "haul" not in table.aliases and table.find("layer"):
        columns = list(filter(None, [table.find(*_INTERVALS)]))
    if not columns:
        return None
    parts = [table.taking("haul", column).codes("haul") for column in columns]
    return reduce(lambda names, part: names + ":" + part, parts)


def describe_hauls(table: Table) -> pd.DataFrame:
    """What each row says of its haul, in the columns that have a part to play."""
    rows = pd.concat([_positions(table), stated_periods(table)], axis=1)
    if (names := haul_names(table)) is not None:
        rows["haul"] = names
    for name in ("vessel", "gear", "rectangle"):
        if table.find(name):
            rows[name] = table.codes(name)
    if table.find("effort"):
        rows["effort"] = table.numbers("effort", least=0)
    return rows


def _positions(table: Table) -> pd.DataFrame:
    """Positions, or for catches reported by ICES rectangle alone, the rectangles' centres."""
    if has_positions(table) or not table.find("rectangle"):
        return pd.concat(read_positions(table), axis=1, keys=["lon", "lat"])
    names = table.labels("rectangle")
    table.refuse(
        ~names.str.fullmatch(r"\d\d[A-Ma-m]\d"),
        "rectangle",
        "a rectangle is named like 41E7. If a spreadsheet made a number of it, import it as text",
    )
    corners = {name: rectangle_corner(name) for name in names.unique()}
    centres = np.array(names.map(corners).tolist()) + np.array([0.5, 0.25])
    warn(
        "as-read",
        f"{table.label} has no positions, so its records stand at their rectangles' centres.",
    )
    return pd.DataFrame(centres, columns=["lon", "lat"], index=names.index)


def read_covariates(
    table: Table, prey: dict[str, Prey], unreadable: dict[str, str]
) -> pd.DataFrame:
    """Depth, and the columns with no part, for formulas. `unreadable` gains any that fail."""
    parts = [*RESERVED, "date"]
    parts += ["prey", "catch", "length_cm"] if is_long(table, prey) else []
    taken = {column for part in parts for column in table.each(part)}
    taken |= {
        column for columns in prey_columns(table, prey).values() for column in columns if column
    }
    names = {plain(name) for name in (*prey, *RESERVED)}
    # Being at hand for a formula is not being read.
    aside = replace(table, aliases={}, log=ColumnLog())
    found = pd.DataFrame(index=table.cells.index)
    for name in [*(["depth"] if table.find("depth") else []), *table.columns]:
        try:
            if name == "depth" and table.find("depth"):
                found[name] = table.numbers("depth", least=0)
            elif name not in taken and plain(name) not in names:
                found[name] = aside.covariate(name)
        except InputError as error:
            unreadable[name] = str(error)
    return found


def read_catches(table: Table, prey: dict[str, Prey], labels: dict[str, set[str]]) -> Catches:
    """`labels` are those of each prey, for a table with a row for each species."""
    kinds = pd.DataFrame({"prey": "", "size": "", "layer": ""}, table.cells.index, dtype=object)
    if table.find("layer"):
        kinds["layer"] = table.codes("layer").fillna("")
    if not is_long(table, prey):
        amounts = pd.DataFrame({name: _wide(table, name, entry) for name, entry in prey.items()})
        return Catches(
            amounts,
            kinds,
            pd.DataFrame(True, amounts.index, list(prey)),
            (amounts != 0).any(axis=1),
        )
    _report_choice(table)
    species, catch = table.text("prey"), table.numbers("catch", least=0)
    kinds["prey"] = species.map({s: key_of(s) for s in species.dropna().unique()}).fillna("")
    if nameless := int((species.isna() & (catch > 0)).sum()):
        warn(
            "ambiguous-catch",
            f"{table.label}: {nameless:,} catches name no species, and count for no prey.",
        )
    if table.find("length_cm"):
        kinds["size"] = table.codes("length_cm").fillna("")
    amounts = pd.DataFrame(0.0, table.cells.index, list(prey))
    of_prey = pd.DataFrame({name: species.isin(list(labels[name])) for name in prey})
    for name, entry in prey.items():
        mine = of_prey[name].to_numpy()
        amount = catch.to_numpy()[mine]
        if entry.needs_length:
            stated = table.rows(mine).numbers("length_cm", least=0).to_numpy()
            in_mm = plain(table.need("length_cm")).endswith("mm")
            length = possible_lengths(name, stated / (10 if in_mm else 1), species[mine])
            unmeasured = np.isnan(length) & (amount != 0)
            amount = amount * np.where(unmeasured, np.nan, entry.worth(np.nan_to_num(length), 0))
        amounts.loc[mine, name] = amount
    return Catches(amounts, kinds, of_prey, species.notna() & (catch != 0))


def _wide(table: Table, name: str, entry: Prey) -> pd.Series:
    if entry.needs_length:
        raise InputError(f"Prey '{name}' needs lengths, but {table.label} has a column per prey.")
    columns = [table.need(str(taxon)) for taxon in entry.taxa(name)]
    return sum(table.taking(name, column).numbers(name, least=0) for column in columns)


def _report_choice(table: Table) -> None:
    """Numbers, weights and rates often stand side by side."""
    alike = [c for c in table.columns if plain(c) in spellings("catch") or "catch" in plain(c)]
    if "catch" not in table.aliases and table.find("catch") is None and alike:
        raise InputError(
            f"{table.label} has no column 'catch'. Set columns.catch to one of {listed(alike)}."
        )
    if "catch" not in table.aliases and len(alike) > 1 and plain(table.need("catch")) != "catch":
        others = [column for column in alike if column != table.need("catch")]
        warn(
            "ambiguous-catch",
            f"{table.about('catch')} is the catch, not {listed(others)}. See columns.catch.",
        )
