"""Apply a user's `TableSettings` to tables: column names, missing-value codes and row filters."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from grids.projection import parse_crs
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.tables.column_log import ColumnLog
from overlap.tables.names import label_key, plain
from overlap.tables.places import xy_columns
from overlap.tables.settings import Codes, Condition, Missing, TableSettings, Value, as_list
from overlap.tables.table import Table
from overlap.tables.times import read_times
from overlap.tables.values import FALSE, TRUE

_DAY = r"\d{4}-\d\d-\d\d"


def applied(
    settings: TableSettings, tables: Sequence[Table], parts: Collection[str]
) -> list[Table]:
    """Apply the column names and missing-value codes in `settings` to `tables`, and check them.

    `parts` lists the roles, such as "lon", that the `columns` setting may assign.
    """
    for part in settings.columns.keys() - set(parts):
        raise InputError(f"columns names '{part}', which is not used. {suggestion(part, parts)}")
    tables = [described(settings, table) for table in tables]
    check_named(settings, [[*table.columns, *table.ignored] for table in tables])
    projected = settings.crs is not None and parse_crs(settings.crs).is_projected
    if projected and tables and not any(map(xy_columns, tables)):
        raise InputError(
            f"crs is for positions given as x and y, which {tables[0].label} lacks. Name them in "
            "columns, or remove crs."
        )
    return tables


def described(settings: TableSettings, table: Table) -> Table:
    """Apply the column names and missing-value codes in `settings` to one table.

    A named column that is absent is not an error here, since another table may have it.
    """
    out = table.cells.columns.isin([_lookup(table.columns, name) for name in settings.ignore])
    if out.any():
        table = replace(table, cells=table.cells.loc[:, ~out], ignored=table.cells.loc[:, out])
    aliases = {}
    for part, given in settings.columns.items():
        names = list(filter(None, as_list(given)))
        columns = list(filter(None, (_lookup(table.columns, name) for name in names)))
        if columns or not names:
            aliases[part] = columns
    return _mask_user_codes(replace(table, aliases=aliases, settings=settings), settings.missing)


def check_named(settings: TableSettings, headers: Sequence[Sequence[str]]) -> None:
    """Refuse a column that the settings name and no table has."""
    for name in (name for name in settings.ignore if _lookup(settings.named_columns, name)):
        raise InputError(f"ignore names '{name}', which columns or where names too. Keep one.")
    columns = list(dict.fromkeys(column for header in headers for column in header))
    by_column = settings.missing if isinstance(settings.missing, dict) else {}
    for name in (*settings.named_columns, *by_column, *settings.ignore):
        if _lookup(columns, name) is None:
            raise InputError(
                f"The settings name the column '{name}', but there is no column '{name}' among "
                f"{listed(columns, 30)}. {suggestion(name, columns).partition('Choose')[0]}".strip()
            )


def check_alike(settings: TableSettings, logs: Sequence[ColumnLog]) -> None:
    """Refuse a column in `where` or `columns` that some tables have and others lack.

    `logs` must come from tables that hold the same kind of record.
    """
    keys = {f"where names {name}": [name] for name in settings.where}
    for part, given in settings.columns.items():
        names = as_list(given)
        keys[f"columns.{part} names {listed(names)}"] = list(filter(None, names))
    for key, names in keys.items():
        lacking = [log for log in logs if not any(_lookup(log.columns, name) for name in names)]
        if 0 < len(lacking) < len(logs):
            raise InputError(
                f"{key}, which {lacking[0].label} lacks but other files have. Give it to them all; "
                "or for columns, list what each file calls it."
            )


def check_read(settings: TableSettings, logs: Sequence[ColumnLog]) -> None:
    """Refuse a named column that was never read, and warn of other settings that had no effect.

    Call this after the tables have been read.
    """
    read = [column for log in logs for column in log.parts]
    for part, given in settings.columns.items():
        for name in filter(None, as_list(given)):
            if _lookup(read, name) is None:
                raise InputError(
                    f"columns.{part} names '{name}', but nothing here takes a column for {part}. "
                    "Remove that key."
                )
    matched = {pair for log in logs for pair in log.matched}
    for name, condition in settings.where.items():
        values = [*(condition.among or ()), *condition.but]
        if absent := [value for value in values if (plain(name), value) not in matched]:
            shown = [f"{value:g}" if isinstance(value, float) else value for value in absent]
            warn("no-effect", f"where: no row has {listed(shown)} as its {name}.")
    check_units_read(settings, logs)
    if logs and settings.missing and ("missing", "") not in matched:
        warn("no-effect", "missing: no cell holds any of those codes.")


def check_units_read(settings: TableSettings, logs: Sequence[ColumnLog]) -> None:
    matched = {pair for log in logs for pair in log.matched}
    if idle := [key for key in settings.column_units if ("column_units", key) not in matched]:
        warn("no-effect", f"column_units: nothing here takes a unit for {listed(idle)}.")


def _lookup(columns: Collection[str], name: str) -> str | None:
    """Return the column called `name`, ignoring case and punctuation but not using synonyms."""
    alike = (column for column in columns if plain(column) == plain(name))
    return name if name in columns else next(alike, None)


def _matches(cells: pd.Series, wanted: Sequence[Value]) -> np.ndarray:
    """Return whether each cell equals each `wanted` number or label, with shape (row, value)."""
    codes, distinct = pd.factorize(cells)
    keys = pd.Series([label_key(cell) for cell in distinct], dtype=object)
    numbers = pd.to_numeric(keys.str.replace(",", ".").str.replace("\u2212", "-"), errors="coerce")
    equal = np.zeros((len(distinct) + 1, len(wanted)), dtype=bool)
    for place, value in enumerate(wanted):
        if isinstance(value, bool):
            equal[:-1, place] = keys.isin(TRUE if value else FALSE)
        elif isinstance(value, str) and re.fullmatch(_DAY, value):  # at any time of that day
            equal[:-1, place] = keys.str.startswith(value)
        elif isinstance(value, str):
            equal[:-1, place] = keys == label_key(value)
        elif cells.dtype == np.float32:
            equal[:-1, place] = np.asarray(distinct) == np.float32(value)
        else:
            equal[:-1, place] = numbers == value
    return equal[codes]


def _mask_user_codes(table: Table, missing: Missing) -> Table:
    """Replace the codes that the user listed in `missing` with NaN, and warn with their counts."""
    if not missing:
        return table
    by_column: dict[str | None, Codes] = (
        {_lookup(table.columns, name): codes for name, codes in missing.items()}
        if isinstance(missing, dict)
        else dict.fromkeys(table.columns, missing)
    )
    cells, counts = table.cells.copy(), []
    for place, column in enumerate(table.columns):
        if column in by_column:
            coded = _matches(cells.iloc[:, place], by_column[column]).any(axis=1)
            if coded.any():
                cells.isetitem(place, cells.iloc[:, place].mask(coded))
                counts.append(f"{coded.sum():,} in {column}")
    if counts:
        table.log.matched.add(("missing", ""))
        warn(
            "counted-as-unknown",
            f"{table.label}: cells that hold your codes count as missing: {listed(counts)}.",
        )
    return replace(table, cells=cells)


def unwanted(table: Table, codes: Sequence[float] = ()) -> dict[str, np.ndarray]:
    """Return, for each column that `where` names, a mask of the rows that fail its condition.

    `codes` are this file format's missing-value codes, which fail any `min` or `max`.
    """
    conditions = table.settings.where if table.settings else {}
    return {
        column: ~_meets(table, column, condition, codes)
        for name, condition in conditions.items()
        if (column := _lookup(table.columns, name))
    }


def first_failing(table: Table, failing: dict[str, np.ndarray] | None = None) -> np.ndarray:
    """Return, for each row, the first column whose filter it fails, or "" if it fails none.

    `failing` defaults to `unwanted(table)`.
    """
    failing = unwanted(table) if failing is None else failing
    if not failing:
        return np.full(len(table.cells), "")
    return np.select(list(failing.values()), list(failing), "")


def _meets(table: Table, column: str, condition: Condition, codes: Sequence[float]) -> np.ndarray:
    """Return a mask of the rows whose `column` meets `condition`, and log the column as read."""
    cells = table.cells.iloc[:, table.columns.index(column)]
    values = [*(condition.among or ()), *condition.but]
    holds = _matches(cells, values)
    table.log.matched |= {(plain(column), value) for value in compress(values, holds.sum(axis=0))}
    among, but = np.split(holds, [len(condition.among or ())], axis=1)
    passes = ~but.any(axis=1) & (condition.among is None or among.any(axis=1))
    low, high = condition.min, condition.max
    if low is not None or high is not None:
        if isinstance(low, str) or isinstance(high, str):
            stated = read_times(Table(table.label, cells.to_frame(), aliases={"time": [column]}))
            low, high = _time_limit(low, column, end=False), _time_limit(high, column, end=True)
        else:
            stated = table.with_alias("filter", column).numbers("filter")
        if stated is None:
            raise InputError(f"where: {column} holds no dates. Give its limits as numbers.")
        passes &= (low is None or stated >= low) & (high is None or stated <= high)
        passes &= ~_matches(cells, codes).any(axis=1)
    table.log.looked_up.setdefault(column, "filter")
    table.log.parts.setdefault(column, table.log.looked_up[column])
    return np.asarray(passes)


def _time_limit(limit: float | str | None, column: str, *, end: bool) -> pd.Timestamp | None:
    """Convert a `where` limit to a time. A day given as the `end` includes all of that day."""
    if limit is None:
        return None
    with suppress(ValueError):
        if re.match(_DAY, str(limit)):
            period = pd.Period(str(limit))
            return period.end_time if end else period.start_time
    raise InputError(
        f"where: the limit '{limit}' of {column} must be a number, or a date like 2024-01-31."
    )


def without_shared_filters(table: Table, others: Sequence[Table]) -> Table:
    """Drop from `table` the `where` filters on columns that `others` have, and that apply there."""
    assert table.settings is not None
    shared = {plain(column) for other in others for column in other.columns}
    where = {name: c for name, c in table.settings.where.items() if plain(name) not in shared}
    return replace(table, settings=table.settings.model_copy(update={"where": where}))


def filtered(table: Table) -> Table:
    """Drop the rows that `where` rules out, and warn with their number."""
    failing = unwanted(table)
    if not failing:
        return table
    out = np.any(list(failing.values()), axis=0)
    if out.all():
        raise InputError(f"where leaves no row of {table.label}. Check {listed(failing)}.")
    if out.any():
        warn("left-out", f"{table.label}: where left out {out.sum():,} of {len(out):,} rows.")
    return table.rows(~out)
