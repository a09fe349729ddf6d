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
    """Return the unit that the setting `column_units` gives to `name`, or None.

    `name` is a role, such as "effort". The setting may name the role, or the one column that has
    it.
    """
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
    """Return each row's unit of the column `name` as text, or NaN where none is stated.

    The setting `column_units` overrides all else. Without it, the unit may come from a column of
    units, from a row of units under the header, or from the column's own name. Those that are
    present must agree.

    A unit in the name counts only if it is of one of the `kinds`, such as "area", or "rate" for any
    amount over another. The column of units is called NAME_units, NAME_unit or one of `columns`.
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
        _warn_of_possible_unit(table, column, in_row, kinds)
    return units


def _is_of(unit: str | None, kinds: Collection[str]) -> bool:
    if not (unit and kinds):
        return False
    return ("rate" if split_rate(unit)[1] else kind_of(unit)) in kinds


def _warn_of_possible_unit(table: Table, column: str, in_row: str, kinds: Collection[str]) -> None:
    """Warn if a column has no known unit, but the table holds something that may be one.

    `in_row` is the column's cell in the row of units, or empty.
    """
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
    """Return the unused columns whose first 100 rows hold only units of the given `kinds`.

    A column that is named as another's units, such as depth_units, is left out.
    """
    taken, found = {*table.log.parts, *table.assigned_columns}, []
    others_units = {plain(c) + end for c in table.columns for end in ("unit", "units")}
    for column, cells in table.cells.head(100).items():
        texts = {str(cell).strip() for cell in cells.dropna()} - {""}
        words = all(re.match("[a-z]|[A-Z][A-Za-z]", text) for text in texts)  # G is not grams
        if texts and words and column not in taken and plain(str(column)) not in others_units:
            found += [str(column)] * all(is_unit(text) and _is_of(text, kinds) for text in texts)
    return found


def _clash(whole: str, other: str) -> bool:
    """Return whether two units disagree, comparing numerators and denominators separately.

    A part that either lacks is skipped, so "kg" agrees with "kg/km2".
    """
    pairs = zip(split_rate(whole), split_rate(other), strict=True)
    return any(
        not (convertible(a, b) and converted(1.0, a, b) == 1)
        for a, b in pairs
        if kind_of(a) and kind_of(b)
    )


def in_unit(values: pd.Series, units: pd.Series, target: str, about: str) -> pd.Series:
    """Convert each value from its own unit to `target`. A value with no unit is left as it is.

    `about` names the column in the error for a unit that cannot be converted.
    """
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
    """Convert `values` to the commonest of their `units`. Return them and that unit, or None."""
    units = units.where(values.notna() & (values != 0)) if units.nunique() > 1 else units
    if units.isna().all():
        return values, None
    if units.nunique() > 1:
        blank = units.isna() & values.notna() & (values != 0)
        table.refuse(blank, name, "it has no unit, where other rows have several")
    usual = units.mode().iloc[0]
    return in_unit(values, units, usual, table.about(name)), usual
