"""Read the haul details, covariates and catches from the rows of one plain survey table."""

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
from overlap.survey.units import UNNAMED_EFFORT, unit_in_name
from overlap.tables import Table, plain
from overlap.tables.column_log import ColumnLog
from overlap.tables.names import spellings
from overlap.tables.places import has_positions, read_positions
from overlap.tables.times import stated_periods

IDENTITY = ("haul", "lon", "lat", "time", "year", "quarter", "survey", "vessel", "gear", "effort")
EFFORT_UNIT = "unit of effort"
_LABELS_OR_NUMBERS = ("survey", "season")
_FEWEST_CLASSES = 6  # of length, to tell that they are wider than 1 cm
_INTERVALS = ("interval", "log", "logdistance", "edsu", "esdu")  # of an acoustic transect


class Catches(NamedTuple):
    """The catches in a table, with one row for each of its rows.

    `amounts` holds the catch of each prey, and `of_prey` whether the row belongs to each prey.
    `kinds` holds the prey, size and layer, which distinguish the rows of one haul. `nonempty` is
    whether the row has a catch of anything. `sizes` holds its length and age, if they are needed.
    """

    amounts: pd.DataFrame
    kinds: pd.DataFrame
    of_prey: pd.DataFrame
    nonempty: pd.Series
    sizes: pd.DataFrame


def prey_columns(table: Table, prey: dict[str, Prey]) -> list[str | None]:
    """Return the column for each taxon of each prey, or None for a taxon that has no column."""
    return [table.find(str(taxon)) for name, entry in prey.items() for taxon in entry.taxa(name)]


def is_long(table: Table, prey: dict[str, Prey]) -> bool:
    """Return whether the table has a row per species (long), not a column per prey (wide)."""
    wide = all(prey_columns(table, prey))
    return table.find("prey") is not None and (not wide or "prey" in table.aliases)


def haul_names(table: Table) -> pd.Series | None:
    """Return each row's haul name, joining several columns with ":", or None if there are none."""
    columns = table.each("haul")
    if not columns and "haul" not in table.aliases and table.find("layer"):
        columns = list(filter(None, [table.find(*_INTERVALS)]))
    if not columns:
        return None
    parts = [table.with_alias("haul", column).codes("haul") for column in columns]
    return reduce(lambda names, part: names + ":" + part, parts)


def describe_hauls(table: Table) -> pd.DataFrame:
    """Return each row's position and period, and any haul, fleet, vessel, rectangle or effort."""
    rows = pd.concat([read_places(table), stated_periods(table)], axis=1)
    if (names := haul_names(table)) is not None:
        rows["haul"] = names
    for name in ("vessel", "gear", "rectangle"):
        if table.find(name):
            rows[name] = table.codes(name)
    for name in _LABELS_OR_NUMBERS:
        if table.find(name):
            rows[name] = table.covariate(name)
    if table.find("effort"):
        rows["effort"] = table.numbers("effort", least=0)
        stated = table.find("effort_units", "effort_unit")
        in_name = unit_in_name(table.need("effort")) or UNNAMED_EFFORT
        rows[EFFORT_UNIT] = table.text(stated, then=lambda t: t.str.lower()) if stated else in_name
    return rows


def read_places(table: Table) -> pd.DataFrame:
    """Return lon and lat, using the centres of ICES rectangles if the table gives only those."""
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
    """Return depth and every column that has no other role, as covariates for formulas.

    A column that cannot be parsed is added to `unreadable`, with its error message.
    """
    parts = [*RESERVED, *_LABELS_OR_NUMBERS, "date"]
    parts += ["prey", "catch", "length_cm"] if is_long(table, prey) else []
    taken = {column for part in parts for column in table.each(part)}
    taken |= {column for column in prey_columns(table, prey) if column}
    names = {plain(name) for name in (*prey, *RESERVED, *_LABELS_OR_NUMBERS)}
    # Use a separate log, since a column counts as read only if a formula uses it.
    unlogged = replace(table, aliases={}, log=ColumnLog())
    values = pd.DataFrame(index=table.cells.index)
    for name in [*(["depth"] if table.find("depth") else []), *table.columns]:
        try:
            if name == "depth" and table.find("depth"):
                values[name] = table.numbers("depth", least=0)
            elif name not in taken and plain(name) not in names:
                values[name] = unlogged.covariate(name)
        except InputError as error:
            unreadable[name] = str(error)
    return values


def read_catches(table: Table, prey: dict[str, Prey], labels: dict[str, set[str]]) -> Catches:
    """Read a wide or long table's catches. `labels` has each prey's species labels, if long."""
    kinds = pd.DataFrame({"prey": "", "size": "", "layer": ""}, table.cells.index, dtype=object)
    sizes = pd.DataFrame(index=table.cells.index)
    if table.find("layer"):
        kinds["layer"] = table.codes("layer").fillna("")
    if not is_long(table, prey):
        amounts = pd.DataFrame({name: _wide(table, name, entry) for name, entry in prey.items()})
        of_prey = pd.DataFrame(True, amounts.index, list(prey))
        return Catches(amounts, kinds, of_prey, (amounts != 0).any(axis=1), sizes)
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
    if any(entry.age is not None for entry in prey.values()):
        if table.find("age"):
            kinds["size"] += ":" + table.codes("age").fillna("")
            sizes = read_ages(table)
        if table.find("length_cm") or not table.find("age"):
            sizes["length_cm"] = class_middles(read_lengths(table))
    amounts = pd.DataFrame(0.0, table.cells.index, list(prey))
    of_prey = pd.DataFrame({name: species.isin(list(labels[name])) for name in prey})
    for name, entry in prey.items():
        mask = of_prey[name].to_numpy()
        amount = catch.to_numpy()[mask]
        if entry.needs_length:
            length = possible_lengths(name, read_lengths(table.rows(mask)), species[mask])
            unmeasured = np.isnan(length) & (amount != 0)
            per_fish = entry.per_fish(np.nan_to_num(length), 0)
            amount = amount * np.where(unmeasured, np.nan, per_fish)
        amounts.loc[mask, name] = amount
    return Catches(amounts, kinds, of_prey, species.notna() & (catch != 0), sizes)


def read_lengths(table: Table) -> np.ndarray:
    """Return the lengths in cm. They are in mm if their column's name ends in that."""
    in_mm = plain(table.need("length_cm")).endswith("mm")
    return table.numbers("length_cm", least=0).to_numpy() / (10 if in_mm else 1)


def class_middles(length_cm: np.ndarray) -> np.ndarray:
    """Add half a class to lengths that were rounded down, as to the cm below.

    >>> class_middles(np.array([10.0, 12.0])), class_middles(np.array([10.0, 10.3]))
    (array([10.5, 12.5]), array([10. , 10.3]))
    """
    wide = (10.0, 5.0, 2.0) if len(np.unique(length_cm[length_cm > 0])) >= _FEWEST_CLASSES else ()
    width = next((w for w in (*wide, 1.0, 0.5) if not np.nansum(length_cm % w)), 0.0)
    if width > 1:
        warn("as-read", f"Lengths are taken as the lower limits of classes of {width:g} cm.")
    return length_cm + width / 2


def read_ages(table: Table) -> pd.DataFrame:
    """Return each row's `age`, and whether it is a `plus` group, written as 6+."""
    texts = table.codes("age").astype("string")
    bad = texts.notna() & ~texts.str.fullmatch(r"\d{1,3} ?\+?|-9+")
    table.refuse(bad.to_numpy(bool), "age", "it must be whole years, as 3 or 6+, or empty")
    age = texts.str.rstrip(" +").astype(float)
    coded = age.isin([99, 999]) & (not age.between(50, 98).any())
    if coded.any():
        warn(
            "counted-as-unknown",
            f"{table.about('age')}: {coded.sum():,} runs of nines count as missing.",
        )
    return pd.DataFrame(
        {"age": age.where((age >= 0) & ~coded), "plus": texts.str.endswith("+", na=False)}
    )


def _wide(table: Table, name: str, entry: Prey) -> pd.Series:
    """Return a prey's catch from a wide table, summed over the columns of its taxa."""
    if entry.needs_length or entry.age is not None:
        raise InputError(f"Prey '{name}' needs sizes, but {table.label} has a column per prey.")
    columns = [table.need(str(taxon)) for taxon in entry.taxa(name)]
    return sum(table.with_alias(name, column).numbers(name, least=0) for column in columns)


def _report_choice(table: Table) -> None:
    """Warn or raise if it is unclear which column is the catch.

    Tables often have numbers, weights and rates side by side.
    """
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
