"""Find the unit of a table's column, wherever it is stated, and convert the column's values."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.units import (
    converted,
    convertible,
    doubtful_unit,
    is_unit,
    kind_of,
    split_rate,
    unit_in_name,
)
from overlap.tables.names import plain
from overlap.tables.table import Table
from overlap.tables.values import MISSING


def unit_by_key(table: Table, name: str) -> str | None:
    """Return the unit that the setting `column_units` gives to a role or to its column."""
    given = {plain(key): key for key in (table.settings.column_units if table.settings else ())}
    columns = table.each(name)
    names = [*columns, name] if len(columns) == 1 else [name] * bool(columns)
    for key in filter(None, map(given.get, map(plain, names))):
        assert table.settings is not None
        table.log.matched.add(("column_units", key))
        return table.settings.column_units[key]
    return None


def units_of(
    table: Table, name: str, kinds: Collection[str] = (), columns: Collection[str] = ()
) -> pd.Series:
    """Return each row's unit of a column as text, or NaN where none is stated.

    A key settles it. Otherwise a column of units, a row of units and the column's name must agree.
    The name counts only if its unit is of one of the `kinds`, where "rate" is any amount over
    another. `columns` has more names for the column of units, besides NAME_units.
    """
    column, units = table.need(name), pd.Series(np.nan, table.cells.index, dtype=object)
    if by_key := unit_by_key(table, name):
        return units.fillna(by_key)
    names = [f"{stem}_{end}" for stem in (name, column) for end in ("units", "unit")]
    if of_units := table.find(*names, *columns):
        units = table.text(of_units).astype(object)
    in_row, in_name = table.row_of_units.get(column, ""), unit_in_name(column)[1] or ""
    if doubtful_unit(column) or not _is_of(in_name, kinds):
        in_name = ""
    for unit in filter(is_unit, filter(None, (in_row, in_name))):
        for other in (other for other in units.dropna().unique() if _clash(unit, other)):
            raise InputError(
                f"{table.about(name)} is said to be in both {unit} and {other}. Correct one, or "
                f'settle it with column_units = {{ "{column}" = "{other}" }}.'
            )
        units = units.fillna(unit)
    if kinds and units.isna().all():
        _question(table, column, in_row, kinds)
    return units


def _is_of(unit: str | None, kinds: Collection[str]) -> bool:
    if not (unit and kinds):
        return False
    return ("rate" if split_rate(unit)[1] else kind_of(unit)) in kinds


def _question(table: Table, column: str, in_row: str, kinds: Collection[str]) -> None:
    """Warn of anything that may give the unit of a column for which none was found."""
    remedy = f'State its unit, as in column_units = {{ "{column}" = "..." }}'
    if in_row.lower() not in {*MISSING, "none", "-"}:
        reason = f"'{in_row}', under its name, is not understood"
    elif _is_of(unit := doubtful_unit(column), kinds):
        reason = f"the {unit} in its name may or may not be its unit"
    elif "rate" in kinds and (others := _columns_of_units(table, kinds)):
        reason = f"the column {listed(others)} holds units"
        remedy = f"If they are its own, rename that {column}_units; or else list it in ignore"
    else:
        return
    warn("suspect-units", f"{table.label}: {column} is not converted, but {reason}. {remedy}.")


def _columns_of_units(table: Table, kinds: Collection[str]) -> list[str]:
    """Return the unread columns that start with nothing but units, and are no other's units."""
    taken, found = {*table.log.parts, *table.assigned_columns}, []
    others_units = {plain(c) + end for c in table.columns for end in ("unit", "units")}
    for column, cells in table.cells.head(100).items():
        texts = {str(cell).strip() for cell in cells.dropna()} - {""}
        words = all(re.match("[a-z]|[A-Z][A-Za-z]", text) for text in texts)  # G may be a gear
        if texts and words and column not in taken and plain(str(column)) not in others_units:
            found += [str(column)] * all(is_unit(text) and _is_of(text, kinds) for text in texts)
    return found


def _clash(whole: str, other: str) -> bool:
    """Return whether two units disagree. One may give only the amount of the other's rate."""
    pairs = zip(split_rate(whole), split_rate(other), strict=True)
    return any(
        not (convertible(a, b) and converted(1.0, a, b) == 1)
        for a, b in pairs
        if kind_of(a) and kind_of(b)
    )


def in_unit(values: pd.Series, units: pd.Series, target: str, about: str) -> pd.Series:
    """Convert each value from its own unit to `target`. One with no unit is in that already."""
    values = values.copy()
    for unit in (unit for unit in units.dropna().unique() if unit.lower() != target.lower()):
        if not convertible(unit, target):
            raise InputError(
                f"{about} is in {unit}, which cannot be converted to {target}. Bring it into one "
                "unit, or state its true unit in column_units."
            )
        own = (units == unit).to_numpy()
        values[own] = converted(values[own], unit, target)
    return values


def measured(table: Table, name: str, unit: str, *, least: float | None = None) -> pd.Series:
    """Return a column of lengths or depths in `unit`, which is also its unit if none is stated."""
    stated = units_of(table, name, ["length"])
    return in_unit(table.numbers(name, least=least), stated, unit, table.about(name))


def in_one_unit(
    table: Table, name: str, values: pd.Series, units: pd.Series
) -> tuple[pd.Series, str | None]:
    """Convert a column's `values` to the commonest of their `units`, and return that too."""
    units = units.where(values.notna() & (values != 0)) if units.nunique() > 1 else units
    if units.isna().all():
        return values, None
    if units.nunique() > 1:
        blank = units.isna() & values.notna() & (values != 0)
        table.refuse(blank, name, "it has no unit, where other rows have several")
    usual = units.mode().iloc[0]
    return in_unit(values, units, usual, table.about(name)), usual
