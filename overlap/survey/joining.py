"""Joining a table of catches to a table of hauls."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.survey.rows import haul_names
from overlap.tables import Table, label_key, plain
from overlap.tables.names import spellings
from overlap.tables.times import read_times

_PARTS = ("vessel", "gear", "quarter")
_IDENTIFYING = {
    *spellings("haul"),
    *(
        word + end
        for word in ("survey", "cruise", "trip", "leg")
        for end in ("", "id", "name", "no")
    ),
}
_OWN_NAMES = "haul's name"


def _has_year(table: Table) -> bool:
    return table.find("year") is not None or read_times(table) is not None


def _values(table: Table, name: str) -> pd.Series:
    """A column in a form that does not depend on how either table writes it."""
    if name == _OWN_NAMES:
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
        texts = table.taking(part, column).codes(part)
    return (
        texts.map({text: label_key(text) for text in texts.dropna().unique()})
        .astype("string")
        .fillna("")
    )


def _keys(tables: Sequence[Table], names: list[str]) -> pd.DataFrame:
    frames = [pd.DataFrame({name: _values(table, name) for name in names}) for table in tables]
    return pd.concat(frames, ignore_index=True).astype(str)


def key_names(hauls: Sequence[Table], catches: Sequence[Table]) -> tuple[list[str], list[str]]:
    """The columns to join on, and the others that the tables share."""
    tables = [*hauls, *catches]
    shared = [
        n for n in map(plain, tables[0].columns) if all(n in map(plain, t.columns) for t in tables)
    ]
    names = [name for name in shared if name in _IDENTIFYING]
    own = [{plain(column) for column in table.each("haul")} for table in tables]
    # A station's number is not a haul's: two names are paired only if neither table has both.
    named = all("haul" in table.aliases for table in tables)
    if all(own) and (named or not set().union(*own) & set(shared)):
        names = [_OWN_NAMES, *(name for name in names if name not in spellings("haul"))]
    has_own = bool(names)
    names += [part for part in _PARTS if all(table.find(part) for table in tables)]
    names += ["year"] if all(map(_has_year, tables)) else []
    spoken_for = {*names, *(plain(tables[0].find(part)) for part in (*_PARTS, "year"))}
    rest = [name for name in shared if name not in spoken_for.union(*own)]
    if not has_own or len(_keys(hauls, names).drop_duplicates()) < _distinct_rows(hauls):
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
    """Over all the tables' rows: which hauls are copies, and each catch's haul, or -1."""
    names, rest = key_names(hauls, catches)
    ours, theirs = _keys(hauls, names), _keys(catches, names)
    copies = ours.duplicated().to_numpy()
    if (~copies).sum() < _distinct_rows(hauls):
        raise InputError(
            f"{hauls[0].label} has different hauls with the same {listed(names)}, such as "
            f"{listed(ours[copies].iloc[0])}, so their catches cannot be told apart. Give each "
            "haul one row, or name what tells them apart in columns.haul."
        )
    places = pd.MultiIndex.from_frame(ours[~copies]).get_indexer(pd.MultiIndex.from_frame(theirs))
    if (places < 0).all():
        raise InputError(
            f"No row of {catches[0].label} has a haul in {hauls[0].label}, by {listed(names)}: one "
            f"has {listed(theirs.iloc[0])} and the other {listed(ours.iloc[0])}. Set columns.haul."
        )
    haul = np.where(places < 0, -1, np.flatnonzero(~copies)[places])
    for name in rest:
        stated = _keys(hauls, [name])[name].to_numpy()[haul]
        again = _keys(catches, [name])[name].to_numpy()
        numbers = [pd.to_numeric(texts, errors="coerce") for texts in (stated, again)]
        if differing := int(
            ((stated != again) & ~np.isclose(*numbers) & (haul >= 0) & (again != "")).sum()
        ):
            warn(
                "repeated-rows",
                f"{differing:,} catch rows differ from their haul in {name}; the haul's is used. "
                "If it tells hauls apart, list it in columns.haul.",
            )
    return copies, haul
