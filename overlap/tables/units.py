"""Find the unit of a table's column, wherever it is stated, and convert the column's values."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from overlap.core.errors import InputError
from overlap.core.units import converted, convertible, is_unit, kind_of, split_rate, unit_in_name
from overlap.tables.names import plain
from overlap.tables.table import Table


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
    in_row, in_name = table.row_of_units.get(column), unit_in_name(column)[1] if kinds else None
    if in_name and ("rate" if split_rate(in_name)[1] else kind_of(in_name)) not in kinds:
        in_name = None
    for unit in filter(None, (in_row if in_row and is_unit(in_row) else None, in_name)):
        for other in (other for other in units.dropna().unique() if _clash(unit, other)):
            raise InputError(
                f"{table.about(name)} is said to be in both {unit} and {other}. Correct one, or "
                f'settle it with column_units = {{ "{column}" = "{other}" }}.'
            )
        units = units.fillna(unit)
    return units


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
