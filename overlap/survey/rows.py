"""Read the haul details, covariates and catches from the rows of one plain survey table."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import pandas as pd

from grids.ices import rectangle_corner
from overlap.core.errors import InputError, listed, warn
from overlap.core.units import EFFORTS, kind_of
from overlap.survey.hauls import RESERVED, Ledger
from overlap.survey.settings import Prey
from overlap.survey.species import key_of, possible_lengths
from overlap.survey.units import UNNAMED_EFFORT
from overlap.tables import Table, plain
from overlap.tables.column_log import ColumnLog
from overlap.tables.names import spellings
from overlap.tables.places import has_positions, read_positions
from overlap.tables.times import stated_periods
from overlap.tables.units import in_unit, measured, unit_by_key, units_of

IDENTITY = ("haul", "lon", "lat", "time", "year", "quarter", "survey", "vessel", "gear", "effort")
EFFORT_UNIT = "unit of effort"
_STANDARD_EFFORT: dict[str | None, str] = {"area": "km2", "volume": "m3"}
_LABELS_OR_NUMBERS = ("survey", "season")
_DEEPEST_M = 11_000
_FEWEST_CLASSES = 6  # of length, to tell that they are wider than 1 cm
_OF_CATCHES = ("mass", "count", "rate")  # the kinds of their units
_INTERVALS = ("interval", "log", "logdistance", "edsu", "esdu")  # of an acoustic transect


class Catches(NamedTuple):
    """The catches in a table, with one row for each of its rows.

    `amounts` holds the catch of each prey, and `of_prey` whether the row belongs to each prey.
    `kinds` holds the prey, size and layer, which distinguish the rows of one haul. `nonempty` is
    whether the row has a catch of anything. `sizes` holds its length and age, if they are needed.
    `units` holds the unit of each of the `amounts`, where that is stated.
    """

    amounts: pd.DataFrame
    kinds: pd.DataFrame
    of_prey: pd.DataFrame
    nonempty: pd.Series
    sizes: pd.DataFrame
    units: pd.DataFrame


@dataclass(frozen=True)
class RawSurvey:
    """Hauls and catch rows, before the catches are summed.

    `haul` gives each catch row's index in `hauls`. `ledger` tracks the hauls that are kept, and
    `rows` the catch rows; any catch row with no haul is already left out.
    """

    hauls: pd.DataFrame
    ledger: Ledger
    catches: Catches
    haul: np.ndarray
    rows: Ledger
    unreadable: dict[str, str]
    units: dict[str, str]  # of the covariates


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
    if table.each("effort"):
        rows["effort"], rows[EFFORT_UNIT] = _effort(table)
    return rows


def _effort(table: Table) -> tuple[pd.Series, pd.Series | str]:
    """Return the effort and its unit. Several columns, such as distance and width, multiply."""
    columns = table.each("effort")
    if len(columns) == 1:
        units = units_of(table, "effort", EFFORTS)
        effort = table.numbers("effort", least=0)
        return effort, units.map(str.lower, "ignore") if units.notna().any() else UNNAMED_EFFORT
    factors = [table.with_alias("factor of effort", column) for column in columns]
    effort = reduce(mul, (factor.numbers("factor of effort", least=0) for factor in factors))
    if whole := unit_by_key(table, "effort"):
        return effort, whole
    kinds = (*EFFORTS, "speed")
    each = [units_of(factor, "factor of effort", kinds).astype("string") for factor in factors]
    bare = [column for column, units in zip(columns, each, strict=True) if units.isna().all()]
    if 0 < len(bare) < len(columns):
        raise InputError(
            f"{table.label}: effort is a product of columns with units, but {listed(bare)} has "
            f'none. State it, as in column_units = {{ "{bare[0]}" = "m" }}, with "1" for a count.'
        )
    product = reduce(lambda first, second: first + " " + second, each).astype(object)
    if product.isna().all():
        return effort, UNNAMED_EFFORT
    unit = _STANDARD_EFFORT.get(kind_of(product.dropna().iloc[0]), product.dropna().iloc[0])
    return in_unit(effort.where(product.notna()), product, unit, f"{table.label}: effort"), unit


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
    table: Table, prey: dict[str, Prey], unreadable: dict[str, str], units: dict[str, str]
) -> pd.DataFrame:
    """Return depth and every column that has no other role, as covariates for formulas.

    A column that cannot be parsed is added to `unreadable`, with its error message. One whose unit
    is stated is converted to that in `units`, or else added to them.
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
                values[name] = _depths(table)
            elif name not in taken and plain(name) not in names:
                values[name] = unlogged.covariate(name)
                if (
                    values[name].dtype.kind == "f"
                    and (stated := units_of(table, name)).notna().any()
                ):
                    unit = units.setdefault(name, stated.dropna().iloc[0])
                    values[name] = in_unit(values[name], stated, unit, table.about(name))
        except InputError as error:
            unreadable[name] = str(error)
    return values


def _depths(table: Table) -> pd.Series:
    metres = measured(table, "depth", "m", least=0)
    table.refuse(
        metres > _DEEPEST_M, "depth", "no sea is that deep. State its unit in column_units"
    )
    return metres


def read_catches(table: Table, prey: dict[str, Prey], labels: dict[str, set[str]]) -> Catches:
    """Read a wide or long table's catches. `labels` has each prey's species labels, if long."""
    kinds = pd.DataFrame({"prey": "", "size": "", "layer": ""}, table.cells.index, dtype=object)
    sizes = pd.DataFrame(index=table.cells.index)
    if table.find("layer"):
        kinds["layer"] = table.codes("layer").fillna("")
    if not is_long(table, prey):
        read = {name: _wide(table, name, entry) for name, entry in prey.items()}
        amounts, units = (pd.DataFrame({name: read[name][n] for name in read}) for n in (0, 1))
        of_prey = pd.DataFrame(True, amounts.index, list(prey))
        return Catches(amounts, kinds, of_prey, (amounts != 0).any(axis=1), sizes, units)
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
    stated = units_of(table, "catch", _OF_CATCHES, ["units", "unit"])
    units = pd.DataFrame({name: stated.where(of_prey[name]) for name in prey})
    return Catches(amounts, kinds, of_prey, species.notna() & (catch != 0), sizes, units)


def read_lengths(table: Table) -> np.ndarray:
    if plain(table.need("length_cm")).endswith("mm") and not unit_by_key(table, "length_cm"):
        return table.numbers("length_cm", least=0).to_numpy() / 10
    return measured(table, "length_cm", "cm", least=0).to_numpy().round(9)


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


def _wide(table: Table, name: str, entry: Prey) -> tuple[pd.Series, pd.Series]:
    """Return a prey's catch from a wide table, summed over its taxa's columns, and its units."""
    if entry.needs_length or entry.age is not None:
        raise InputError(f"Prey '{name}' needs sizes, but {table.label} has a column per prey.")
    columns = [table.need(str(taxon)) for taxon in entry.taxa(name)]
    parts = [table.with_alias(name, column) for column in columns]
    total, units = (
        parts[0].numbers(name, least=0),
        units_of(parts[0], name, _OF_CATCHES, ["catch_units"]),
    )
    for part in parts[1:]:
        more, own = part.numbers(name, least=0), units_of(part, name, _OF_CATCHES)
        total += (
            in_unit(more, own, units.iloc[0], part.about(name)) if units.nunique() == 1 else more
        )
    return total, units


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
