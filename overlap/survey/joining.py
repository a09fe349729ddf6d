"""Join tables of catches to tables of hauls, inferring the key columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.survey.rows import haul_names
from overlap.tables import Table, label_key, plain
from overlap.tables.names import spellings
from overlap.tables.times import read_times

_PARTS = ("vessel", "gear", "quarter")
_VOYAGES = ("survey", "cruise", "trip", "leg")
_ENDINGS = ("", "id", "name", "no")
_IDENTIFYING = {*spellings("haul"), *(word + end for word in _VOYAGES for end in _ENDINGS)}
_HAUL_NAME = "haul's name"


def _has_year(table: Table) -> bool:
    return table.find("year") is not None or read_times(table) is not None


def _key_values(table: Table, name: str) -> pd.Series:
    """Return a key column as normalised text, so that it matches however each table writes it."""
    if name == _HAUL_NAME:
        texts = haul_names(table)
        assert texts is not None
    elif name == "year" and not table.find("year") and (times := read_times(table)) is not None:
        texts = times.dt.strftime("%Y")
    elif name in (*_PARTS, "year") and table.find(name):
        texts = table.codes(name)
    elif name in (*spellings("time"), "date") and (times := read_times(table)) is not None:
        texts = times.dt.strftime("%Y-%m-%d")
    else:
        column = next(column for column in table.columns if plain(column) == name)
        part = "haul" if column in table.each("haul") else column
        texts = table.with_alias(part, column).codes(part)
    keys = {text: label_key(text) for text in texts.dropna().unique()}
    return texts.map(keys).astype("string").fillna("")


def _keys(tables: Sequence[Table], names: list[str]) -> pd.DataFrame:
    frames = [pd.DataFrame({name: _key_values(table, name) for name in names}) for table in tables]
    return pd.concat(frames, ignore_index=True).astype(str)


def key_names(hauls: Sequence[Table], catches: Sequence[Table]) -> tuple[list[str], list[str]]:
    """Return the columns to join on, and the other columns that all the tables share."""
    tables = [*hauls, *catches]
    shared = [
        n for n in map(plain, tables[0].columns) if all(n in map(plain, t.columns) for t in tables)
    ]
    names = [name for name in shared if name in _IDENTIFYING]
    haul_ids = [{plain(column) for column in table.each("haul")} for table in tables]
    # A station number is not a haul number, so differently named haul columns are paired only
    # if the user named them or neither is in all the tables.
    named = all("haul" in table.aliases for table in tables)
    if all(haul_ids) and (named or not set().union(*haul_ids) & set(shared)):
        names = [_HAUL_NAME, *(name for name in names if name not in spellings("haul"))]
    has_id = bool(names)
    names += [part for part in _PARTS if all(table.find(part) for table in tables)]
    names += ["year"] if all(map(_has_year, tables)) else []
    used = {*names, *(plain(tables[0].find(part)) for part in (*_PARTS, "year"))}
    rest = [name for name in shared if name not in used.union(*haul_ids)]
    if not has_id or len(_keys(hauls, names).drop_duplicates()) < _distinct_rows(hauls):
        names, rest = names + rest, []
    if not names:
        raise InputError(
            f"{catches[0].label} and {hauls[0].label} share no column to join on. List what each "
            "calls the haul in columns.haul."
        )
    return names, rest


def _distinct_rows(tables: Sequence[Table]) -> int:
    rows = pd.concat(table.cells.loc[:, ~table.cells.columns.duplicated()] for table in tables)
    return len(rows.drop_duplicates())


def join(hauls: Sequence[Table], catches: Sequence[Table]) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the duplicate haul rows, and each catch row's haul index, or -1 for none.

    Rows are numbered through the concatenated tables.
    """
    names, rest = key_names(hauls, catches)
    left, right = _keys(hauls, names), _keys(catches, names)
    copies = left.duplicated().to_numpy()
    if (~copies).sum() < _distinct_rows(hauls):
        raise InputError(
            f"{hauls[0].label} has different hauls with the same {listed(names)}, such as "
            f"{listed(left[copies].iloc[0])}, so their catches cannot be told apart. Give each "
            "haul one row, or name what tells them apart in columns.haul."
        )
    identifying = [name for name in names if (left[name] != "").all()]
    for table in catches:
        for name in identifying:
            if (blank := _key_values(table, name) == "").any():
                raise InputError(
                    f"{table.label}, row {table.cells.index[blank][0]}: {name} is empty, so the "
                    f"catch has no haul ({blank.sum():,} rows are like that). Give every row its "
                    "keys; a spreadsheet saves merged cells only in their first row."
                )
    places = pd.MultiIndex.from_frame(left[~copies]).get_indexer(pd.MultiIndex.from_frame(right))
    if (places < 0).all():
        raise InputError(
            f"No row of {catches[0].label} has a haul in {hauls[0].label}, by {listed(names)}: one "
            f"has {listed(right.iloc[0])} and the other {listed(left.iloc[0])}. Set columns.haul."
        )
    haul = np.where(places < 0, -1, np.flatnonzero(~copies)[places])
    for name in rest:
        stated = _keys(hauls, [name])[name].to_numpy()[haul]
        restated = _keys(catches, [name])[name].to_numpy()
        numbers = [pd.to_numeric(texts, errors="coerce") for texts in (stated, restated)]
        differs = (stated != restated) & ~np.isclose(*numbers) & (haul >= 0) & (restated != "")
        if differing := int(differs.sum()):
            warn(
                "repeated-rows",
                f"{differing:,} catch rows differ from their haul in {name}; the haul's is used. "
                "If it tells hauls apart, list it in columns.haul.",
            )
    return copies, haul
