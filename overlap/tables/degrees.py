"""Read longitudes and latitudes, written as decimal degrees or as degrees and minutes."""

import re

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.tables.names import plain
from overlap.tables.table import Table
from overlap.tables.values import Unreadable

_LIMIT = {"lon": 360, "lat": 90}
_SIDES = {"lon": "EW", "lat": "NS"}
_SIDE_NAMES = {"lon": ("ew", "eastwest", "hemisphere"), "lat": ("ns", "northsouth", "hemisphere")}
_STEMS = {"lon": ["lon", "long", "longitude"], "lat": ["lat", "latitude"]}
_MINUTES = ("min", "mins", "minute", "minutes", "decmin", "m", "mm")
_SECONDS = ("sec", "secs", "second", "seconds", "s", "ss")
_HEMISPHERE = ("hem", "hemi", "hemisphere", "dir", "direction", "ns", "ew", "h")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_DMS_PATTERN = (
    rf"^([NSEW]?)\s*([-+\u2212]?){_NUMBER}(?:(?:\s*[°º:D]\s*|\s+){_NUMBER}"
    rf"(?:(?:\s*['\u2032\u2019:M]\s*|\s+){_NUMBER})?)?[\s°º'\"\u2032\u2033\u2019]*([NSEW]?)$"
)
_FEWEST_FRACTIONS = 25  # the chance that so many are all under 0.6 is three in a million


def read_degrees(table: Table, axis: str) -> pd.Series:
    """Return decimal degrees for `axis`, which is "lon" or "lat".

    Minutes, seconds and the hemisphere may each have a column of their own.
    """
    first, *named = table.each(axis) or [table.need(axis)]
    table = table.with_alias(axis, first)
    degrees = _one_column(table, axis)
    whole = bool((degrees.dropna() % 1 == 0).all())
    if named and (not whole or len(named) > 2):
        raise InputError(
            f"{table.label}: columns.{axis} names {listed([first, *named])}. Give one column, or "
            "whole degrees, minutes and any seconds."
        )
    finer = named or (_finer_columns(table, axis, first) if whole else [])
    side = _companion(table, axis, first, _HEMISPHERE) or table.find(*_SIDE_NAMES[axis])
    if finer:
        degrees = _with_minutes(table, axis, degrees, finer, signed=side is not None)
    else:
        _warn_hidden_minutes(table, axis, degrees)
    if side is not None:
        letters = table.with_alias("hemisphere", side).text("hemisphere", then=lambda t: t.str[0])
        letters = letters.astype("string").str.upper()
        stated = letters.isin(list(_SIDES[axis]))
        if stated.any() and stated.sum() >= letters.notna().sum() / 2:
            rule = f"it must be {' or '.join(_SIDES[axis])}"
            table.refuse(~stated & (degrees > 0), side, rule)
            degrees = degrees.mask(letters.isin([_SIDES[axis][1]]), -degrees.abs())
    return degrees


def _one_column(table: Table, axis: str) -> pd.Series:
    """Return degrees from a single column, of numbers or of text such as 55°19.3'N."""
    cells, limit = table.raw(axis), _LIMIT[axis]
    if cells.dtype.kind not in "fiub":
        distinct = pd.Series(cells.dropna().unique(), dtype=str).str.strip().str.upper()
        if distinct.str.contains(r"[°º:]|\d\s+\d|^[NSEW]\s*\d|\d\W*[NSEW]$").any():
            return table.parsed(axis, lambda texts: _from_text(texts, axis))
    return table.mask_codes(table.as_written(axis), axis, (-limit, limit))


def _from_text(texts: pd.Series, axis: str) -> pd.Series:
    """Parse degrees, minutes, seconds and a hemisphere letter into signed decimal degrees.

    >>> _from_text(pd.Series(["2°30.6'W", "E 3 15 36", "-0 30"]), "lon").tolist()
    [-2.51, 3.26, -0.5]
    """
    parts = texts.str.upper().str.extract(_DMS_PATTERN)
    side, negative = (parts[0] + parts[5]).fillna(""), ~parts[1].fillna("").isin(["", "+"])
    degrees, minutes, seconds = (parts[n].str.replace(",", ".").astype(float) for n in (2, 3, 4))
    bad = degrees.isna() | (minutes > 60) | (seconds > 60) | ~side.isin(["", *_SIDES[axis]])
    bad |= (minutes.notna() & (degrees % 1 > 0)) | (negative & side.isin([_SIDES[axis][0]]))
    if (bad & texts.notna()).any():
        example = f"55.322 or 55°19.3'{_SIDES[axis][0]}"
        raise Unreadable(bad & texts.notna(), f"it must be written like {example}")
    size = degrees + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600
    return size.mask(negative | side.isin([_SIDES[axis][1]]), -size)


def _companion(table: Table, axis: str, first: str, words: tuple[str, ...]) -> str | None:
    """Find a column named like the degrees column `first`, plus a prefix or suffix in `words`."""
    stems = [re.sub(r"deg(rees)?$|(?<=[tneg])dd?$", "", plain(first)), *_STEMS[axis]]
    return table.find(*(n for stem in stems for word in words for n in (stem + word, word + stem)))


def _finer_columns(table: Table, axis: str, first: str) -> list[str]:
    """Return the columns of minutes and seconds that go with the degrees column `first`, if any."""
    minutes = _companion(table, axis, first, _MINUTES)
    if minutes is None or _companion(table, axis, first, ("max",)):  # then "min" means minimum
        return []
    return [minutes, *filter(None, [_companion(table, axis, first, _SECONDS)])]


def _with_minutes(
    table: Table, axis: str, degrees: pd.Series, columns: list[str], *, signed: bool
) -> pd.Series:
    """Add the minutes and any seconds in `columns` to whole `degrees`.

    The result is negative if any component is. `signed` means that there is a hemisphere column.
    """
    size, negative = degrees.abs(), pd.Series(np.signbit(degrees), degrees.index)
    for column, unit, per_degree in zip(columns, ("minutes", "seconds"), (60, 3600), strict=False):
        part = f"{unit} of {axis}"
        aliased = table.with_alias(part, column)
        numbers = aliased.mask_codes(aliased.as_written(part), part, (-60, 60))
        aliased.refuse(numbers.abs() > 60, part, f"{unit} run from 0 to 60")
        size, negative = size + numbers.abs() / per_degree, negative | (numbers < 0)
    at_zero = degrees == 0
    if not signed and at_zero.any() and (degrees < 0).any() and not negative[at_zero].any():
        warn(
            "suspect-records",
            f"{table.about(axis)} is 0 with no sign in {at_zero.sum():,} rows, which count as "
            f"{_SIDES[axis][0]}. If some are {_SIDES[axis][1]}, make their minutes negative.",
        )
    return size.mask(negative, -size)


def _warn_hidden_minutes(table: Table, axis: str, degrees: pd.Series) -> None:
    """Warn if the decimals look like minutes, or if whole degrees may have minutes elsewhere."""
    fractions = (degrees.dropna().abs() % 1).round(6)
    wide = degrees.max() - degrees.min() > 1.5
    if wide and fractions.max() < 0.6 and fractions.nunique() >= _FEWEST_FRACTIONS:
        warn(
            "suspect-units",
            f"{table.about(axis)} never has decimals above .6, so they may be minutes. They are "
            "read as decimals of a degree; write minutes as in 55°19.3', or in their own column.",
        )
    elif fractions.max() == 0 and len(fractions) >= 3:
        pattern = rf"^(?:{axis}|min)|min(?:s|utes)?$"
        others = (column for column in table.columns if column != table.need(axis))
        matches = [column for column in others if re.search(pattern, plain(column))]
        if matches and table.settings is not None:
            warn(
                "suspect-units",
                f"{table.about(axis)} has whole degrees only. If its minutes are in "
                f"{listed(matches)}, set columns.{axis} to a list of both columns.",
            )
