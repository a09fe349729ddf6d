"""Read stomach data as published, with a separate table of predators and mixed weight units."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.units import converted, kind_of
from overlap.diet.settings import DietSettings
from overlap.tables import Table, label_key, plain
from overlap.tables.column_log import ColumnLog, register_log
from overlap.tables.reading import filtered
from overlap.tables.settings import as_list
from overlap.tables.values import FALSE

ITEM_PARTS = ("prey", "amount", "units")
_WEIGHTS = ("preyweight", "preymass", "wetweight", "wetmass", "mass", "weight")
_UNITS = ("unitwgt", "weightunit", "weightunits", "unitweight", "massunit", "massunits", "unit")
_A_COUNT = re.compile(r"count|number|^no?$")


def with_item_columns(table: Table, settings: DietSettings) -> Table:
    """Choose the item table's amount and unit columns, before the predators' columns are joined."""
    weights = [c for name in _WEIGHTS for c in table.columns if plain(c) == name]
    amount = next(iter(table.each("amount")), None)
    counted = amount is not None and bool(_A_COUNT.search(plain(amount)))
    of_items = [c for c in weights if c not in map(table.find, settings.sample_columns)]
    by_mass = settings.measure == "mass" and table.find("prey") and "amount" not in table.aliases
    if by_mass and of_items and (amount is None or counted):
        warn(
            "as-read",
            f"{table.label}: the amount is {of_items[0]}. For another, set columns.amount.",
        )
        table, amount, counted = table.with_alias("amount", of_items[0]), of_items[0], False
    if "units" in table.aliases:
        return table
    column = table.find("units", *_UNITS)
    if not column or counted or settings.measure == "count":
        return table.with_alias("units")
    sizes = table.text(column).map(_kilograms, "ignore").dropna().nunique()
    of_another = bool(weights) and amount not in weights
    if of_another and sizes > 1:
        warn(
            "ambiguous-catch",
            f"{table.about(column)} has several units, which are taken as those of {weights[0]}. "
            f"If they are the amount's, set columns.units = '{column}'.",
        )
    return table.with_alias("units", *[column] * (sizes > 0 and not of_another))


def _kilograms(unit: str) -> float:
    first = unit.split()[0]  # as in "g wet"
    return converted(1.0, first, "kg") if kind_of(first) == "mass" else np.nan


def with_predator_names(predators: Table, settings: DietSettings) -> Table:
    """Add a copy of column NAME wherever the settings refer to it as predator_NAME."""
    spelt = {f"predator{plain(column)}": column for column in predators.columns}
    named = [*settings.named_columns, *settings.sample_columns]
    copies = {
        name: predators.cells[spelt[plain(name)]]
        for name in named
        if plain(name) in spelt and not predators.find(name)
    }
    return replace(predators, cells=predators.cells.assign(**copies))


def unit_factors(table: Table, weighed: np.ndarray) -> np.ndarray:
    """Return the factor that converts each row to the table's commonest unit.

    If units differ, each row marked in `weighed` must have a recognised unit.
    """
    if not table.find("units"):
        return np.ones(len(weighed))
    names = table.text("units").where(weighed)
    if names.dropna().map(plain).nunique() < 2:
        if names.notna().any() and (lacking := int((names.isna() & weighed).sum())):
            usual = names.dropna().iloc[0]
            warn(
                "filled",
                f"{table.about('units')} is empty for {lacking:,} amounts, taken as {usual}.",
            )
        return np.ones(len(weighed))
    sizes = names.map(_kilograms, "ignore").astype(float)
    table.refuse(
        sizes.isna() & weighed,
        "units",
        "where units differ each needs one such as g or mg. "
        "If these are not the amount's, set columns.units to ''",
    )
    usual = names.mode().iloc[0]
    factors = (sizes / _kilograms(usual)).fillna(1).to_numpy()
    if (changed := factors != 1).any():
        warn(
            "as-read",
            f"{table.about('units')}: {changed.sum():,} amounts in "
            f"{listed(names[changed].unique())} were converted to {usual}.",
        )
    return factors


def with_predators(
    items: Table, predators: Table, settings: DietSettings
) -> tuple[Table, list[str]]:
    """Join prey items to their predators, and return the joined table and the join keys.

    A predator with no items gets a blank row. Where both tables have a column, the predator's is
    used, unless the column describes the item (its prey, amount or units).
    """
    item_cols = {part: column for part in ITEM_PARTS if (column := items.find(part))}
    by_plain = {plain(column): column for column in predators.columns}
    both = {c: by_plain[plain(c)] for c in items.columns if plain(c) in by_plain}
    clashing = [both.pop(column) for column in item_cols.values() if column in both]
    for name in {*settings.where, *settings.sample_columns}:
        if plain(name) in map(plain, clashing):
            warn(
                "as-read",
                f"Both tables have {name}, and the item's is used. For the other, write "
                f"predator_{name}.",
            )
    predators = _without(predators, clashing)
    # Use throwaway logs, so that a column that is only compared is not recorded as read.
    compared = replace(items, log=ColumnLog()), replace(predators, log=ColumnLog())
    keys = _join_keys(*compared, both, settings)
    row = _row_keys(predators, [both[key] for key in keys]).get_indexer(_row_keys(items, keys))
    items.refuse(
        row < 0, keys[0], f"{predators.label} has no such predator. Add it, or remove this"
    )
    _report_conflicts(*compared, both, row)
    row = pd.Series(row, items.cells.index)
    items, wanted = filtered(_without(items, list(both))), filtered(predators)
    _report_regurgitated(wanted, settings)
    kept = predators.cells.index.isin(wanted.cells.index)
    row = row[items.cells.index].loc[lambda number: kept[number]]
    cells = items.cells.loc[row.index].join(predators.cells.iloc[row].set_axis(row.index))
    empty = predators.cells[kept & ~np.isin(np.arange(len(kept)), row)]
    if len(empty):
        warn(
            "counted-as-zero",
            f"{predators.label}: {len(empty):,} of {kept.sum():,} predators have no items, and "
            "their stomachs count as zero.",
        )
        if "prey" not in item_cols:  # a column per prey
            described = set(map(items.find, settings.sample_columns))
            empty = empty.assign(**{c: "0" for c in items.columns if c not in described})
        cells = pd.concat([cells, empty.rename(lambda number: f"{number} of {predators.label}")])
    aliases = {**items.aliases, **predators.aliases} | {
        part: [item_cols[part]] if part in item_cols else [] for part in ITEM_PARTS
    }
    label = f"{items.label} (with {Path(predators.label).name})"
    log = register_log(ColumnLog(label, list(cells.columns)))
    return Table(label, cells, 0, aliases, items.settings, log), [both[key] for key in keys]


def _without(table: Table, columns: list[str]) -> Table:
    return replace(table, cells=table.cells.drop(columns=columns))


def _row_keys(table: Table, columns: list[str]) -> pd.Index:
    return pd.MultiIndex.from_arrays([table.codes(c).map(label_key, "ignore") for c in columns])


def _join_keys(
    items: Table, predators: Table, both: dict[str, str], settings: DietSettings
) -> list[str]:
    """Return the item table's columns that identify a predator.

    The sample columns are used if they are unique among the predators. Otherwise the key is
    inferred from `both`, which maps each shared column's name in `items` to its name in
    `predators`.
    """

    def is_key(columns: list[str]) -> bool:
        return bool(columns) and _row_keys(predators, [both[c] for c in columns]).is_unique

    named = settings.columns.get("sample", "sample")
    spelt = {plain(name) for name in as_list(named)}
    if is_key(given := [column for column in both if plain(column) in spelt]):
        return given
    filled = [
        c for c in both if predators.text(both[c]).notna().all() and items.text(c).notna().all()
    ]
    # A weight or a length may be unique by chance, but the items will not share it.
    matched = {
        c: _row_keys(items, [c]).isin(_row_keys(predators, [both[c]])).mean() for c in filled
    }
    filled = [column for column in filled if matched[column] > 0.5]
    alone = [column for column in filled if is_key([column])]
    keys = sorted(alone, key=matched.__getitem__, reverse=True)[:1] or filled
    if not is_key(keys):
        raise InputError(
            f"{predators.label} must have one row for each predator, but the columns that it "
            f"shares with {items.label} ({listed(both) or 'none'}) do not tell its rows apart. "
            "Remove any repeats, and name the key, as in columns = { sample = 'stomach' }."
        )
    warn("as-read", f"{items.label} is joined to {predators.label} on {listed(keys, 20)}.")
    return keys


def _report_conflicts(
    items: Table, predators: Table, both: dict[str, str], row: np.ndarray
) -> None:
    """Warn if an item and its predator disagree in a column that both tables have."""
    differing = []
    for item_column, predator_column in both.items():
        one = items.codes(item_column).map(label_key, "ignore").to_numpy(object)
        other = predators.codes(predator_column).map(label_key, "ignore").to_numpy(object)
        if count := int((pd.notna(one) & (one != other[row])).sum()):
            differing.append(f"{item_column} ({count:,} rows)")
    if differing:
        warn(
            "left-out",
            f"{items.label} differs from {predators.label} in {listed(differing)}. The predator's "
            "value is used, and the item's is not used.",
        )


def _report_regurgitated(predators: Table, settings: DietSettings) -> None:
    column = predators.find("regurgitated")
    if column is None or plain(column) in map(plain, settings.where):
        return
    marks = predators.codes(column).dropna().map(label_key)
    if count := len(marked := marks[~marks.isin(FALSE)]):
        values = ", ".join(mark if mark.isdecimal() else repr(mark) for mark in marked.unique())
        warn(
            "incomplete-stomachs",
            f"{predators.label}: {count:,} predators had regurgitated, and are used as they are, "
            f"so their intake is too low. To leave them out, set where = {{ {column} = "
            f"{{ but = [{values}] }} }}.",
        )
