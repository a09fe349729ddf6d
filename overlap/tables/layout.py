"""Split text into rows and columns, finding separators, headers, stacked tables and stray rows."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.units import is_unit
from overlap.tables.column_log import ColumnLog, register_log
from overlap.tables.files import Text, split_sheet, texts
from overlap.tables.names import plain, spellings
from overlap.tables.r_files import R_SUFFIXES, r_frames
from overlap.tables.table import Table
from overlap.tables.values import MISSING

Source: TypeAlias = str | Path | pd.DataFrame
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_LINES = 60
_FEWEST_IN_A_BLOCK = 8  # the names that a line above the likeliest header needs, to be a header too
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d")
# Text that is data rather than a unit: "<5", "~5", a spreadsheet error, infinity or "trace"
_NO_UNIT = re.compile(r"[<>~\u2264\u2265]|#[A-Z]{3}|[-+]?inf(inity)?$|tr(ace)?\.?$", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(source: Source | Table, expect: Collection[str], what: str = "table") -> Table:
    """Read the single table in `source`. The column names in `expect` help to find its header."""
    if isinstance(source, Table):
        return source
    tables = list(read_tables(source, expect, what))
    first = tables[0]
    if len({table.label for table in tables}) > 1:
        raise InputError(
            f"{source} holds several tables: {listed(t.label for t in tables)}. Name one after a "
            "#, as in book.xlsx#Sheet, or save the table alone."
        )
    if any(table.columns != first.columns for table in tables):
        raise InputError(f"{source} has a second header with other columns. Keep one table.")
    cells, short_rows = pd.concat(t.cells for t in tables), sum(t.short_rows for t in tables)
    table = replace(first, cells=cells, short_rows=short_rows)
    if table.cells.empty:
        raise InputError(f"{table.label} has a header but no rows.")
    table.report_short_rows()
    return table


def read_tables(source: Source, expect: Collection[str], what: str = "table") -> Iterator[Table]:
    """Read every sheet, archive member and stacked block that has some expected columns."""
    known = {spelling for name in expect for spelling in spellings(name)}
    tables: Iterable[Table]
    if isinstance(source, pd.DataFrame):
        tables = [_from_frame(source, f"the {what}")]
    elif not isinstance(source, str | Path):
        raise InputError(f"The {what} is a {type(source).__name__}. Give a path or a DataFrame.")
    elif split_sheet(source)[0].suffix.lower() in R_SUFFIXES:
        frames = [_from_frame(f, label) for label, f in r_frames(*split_sheet(source)).items()]
        matches = [len(known.intersection(map(plain, frame.columns))) for frame in frames]
        tables = _likeliest(frames, matches)
    else:
        tables = _from_texts(source, known)
    for table in tables:
        yield replace(table, log=register_log(ColumnLog(table.label, table.columns)))


def _from_frame(frame: pd.DataFrame, label: str) -> Table:
    named = any(name is not None and name not in frame for name in frame.index.names)
    cells = frame.reset_index(drop=not named)
    return Table(label, cells.set_axis(cells.index + 1).rename(columns=str))


def _likeliest(candidates: list[Any], matches: list[int]) -> list[Any]:
    """Keep the candidates with enough expected columns, to skip disclaimers and sheets of notes."""
    enough = min(max(matches), max(2, max(matches) // 3))
    return [one for one, count in zip(candidates, matches, strict=True) if count >= enough]


def _from_texts(source: str | Path, known: set[str]) -> Iterator[Table]:
    heads = [(text, *_find_header(text.body, known)) for text in texts(source) if text.body.strip()]
    if not heads:
        raise InputError(f"{source} is empty: it holds no table.")
    for text, _, separator, line in _likeliest(heads, [matches for _, matches, _, _ in heads]):
        text.report_guess()
        yield from _blocks(text, separator, line)


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _find_header(body: str, known: set[str]) -> tuple[int, str, int]:
    """Return the likeliest header's count of `known` names, its separator and its line index."""
    lines = body[:200_000].split("\n")[:_HEADER_SEARCH_LINES]
    candidates: list[tuple[tuple[float, ...], str, int]] = []
    for separator in _SEPARATORS:
        rows = [_fields(line, separator) for line in lines]
        widths = [len(row) for row in rows if any(row)]
        usual = max(set(widths), key=lambda width: (widths.count(width), width), default=0)
        for number, row in enumerate(rows):
            # A title can hold column names too, so a space-separated header must match the data
            # in its number of fields.
            if any(row) and (separator != " " or (usual > 1 and usual - len(row) in (0, 1))):
                matches = len(known.intersection(map(plain, row)))
                # On equal matches, spaces beat a header of one field but lose to one of two.
                width = sum(map(bool, row)) if separator != " " else 1.5
                candidates.append(((matches, width, -number), separator, number))
    rank, separator, line = max(candidates, key=lambda option: option[0], default=((0,), ",", 0))
    return int(rank[0]), separator, line


def _blocks(text: Text, separator: str, header: int) -> Iterator[Table]:
    """Yield the tables stacked in `text`. Each starts with a line that begins like the header."""
    lines = text.body.split("\n")
    if separator == " ":
        lines = [line.strip(" ") for line in lines]
    lead, mark, _ = lines[header].partition(separator)
    header_start = re.compile(
        rf"\W*{re.escape(plain(lead)) or '(?!)'}\W*?{re.escape(mark)}", re.IGNORECASE
    )

    def is_header(number: int, line: str) -> bool:
        if not header_start.match(line) or _has_number(line, separator):
            return False
        if number > header:
            return True
        # Above the likeliest header there may be a short block, or only a title.
        return bool(mark.strip(" ")) and sum(map(bool, _fields(line, mark))) >= _FEWEST_IN_A_BLOCK

    starts = [n for n, line in enumerate(lines) if n == header or is_header(n, line)]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        yield _block(text.label, lines[start:end], start + 1, separator)


def _has_number(line: str, separator: str) -> bool:
    return any(_NUMBER.fullmatch(field.strip()) for field in _fields(line, separator))


def _block(label: str, lines: list[str], first_line: int, separator: str) -> Table:
    """Parse a header line and the lines below it. `first_line` is the header's line number."""
    names = [name.strip() for name in _fields(lines[0], separator)]
    comments = ("```", "#")  # such lines are skipped, unless they have a full row of cells
    rows = [
        "" if line.startswith(comments) and line.count(separator) < len(names) - 1 else line
        for line in lines[1:]
    ]
    body = "\n".join(rows)
    try:
        widths, numbers = _widths(rows, separator, quoted='"' in body or separator == " ")
        cells = pd.read_csv(
            io.BytesIO(f"{body}\n".encode()),
            sep=separator,
            header=None,
            names=range(max(widths.max(initial=1), len(names))),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )[: len(widths)]
        cells.index = numbers + first_line
    except (csv.Error, ValueError):
        raise InputError(f"{label} has a quotation mark that is never closed. Remove it.") from None
    kept = _filled(cells)
    if kept[-1:].any() and lines[-1] and widths[-1] < min(len(names), np.median(widths[kept])):
        raise InputError(
            f"{label}, row {cells.index[-1]}: the file ends in mid-row. Save it again."
        )
    cells, widths = cells[kept], widths[kept]
    extra = _filled(cells.iloc[:, len(names) :])
    if extra.any():
        if not _has_row_names(cells, widths, len(names), body):
            raise InputError(
                f"{label}, row {cells.index[extra][0]}: {widths[extra][0]} cells under "
                f"{len(names)} column names. Quote any value that holds '{separator}'."
            )
        names.insert(0, "")
    cells = cells.iloc[:, : len(names)].set_axis(names, axis=1)
    cells = cells.loc[:, [name not in ("", "Unnamed: 0", "...1") for name in names]]
    cells, units = _without_units_and_totals(label, cells)
    return Table(label, cells, int((widths < len(names)).sum()), row_of_units=units)


def _widths(rows: list[str], separator: str, *, quoted: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of cells in each record, and the line on which each record ends."""
    if not quoted:
        counts = np.array([row.count(separator) + 1 for row in rows], dtype=int)
        return counts, np.arange(1, len(rows) + 1)
    reader = csv.reader(rows, delimiter=separator, skipinitialspace=True)
    pairs = np.array([(len(row), reader.line_num) for row in reader], dtype=int).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]


def _filled(cells: pd.DataFrame) -> np.ndarray:
    """Return a mask of the rows that have at least one non-blank cell."""
    filled = np.zeros(len(cells), dtype=bool)
    for _, column in cells.items():
        unsure = np.flatnonzero(~filled)
        filled[unsure] = [isinstance(c, str) and bool(c.strip()) for c in column.to_numpy()[unsure]]
    return filled


def _has_row_names(cells: pd.DataFrame, widths: np.ndarray, named: int, body: str) -> bool:
    """Return whether the first column holds row names, which R's write.table gives no header."""
    first = cells[0].astype(str)
    counted = first.tolist() == [str(row + 1) for row in range(len(first))]
    return bool((widths == named + 1).all() and first.is_unique and (counted or body[0] == '"'))


def _holds_data(cells: pd.DataFrame, top: list[str], wordy: list[str]) -> bool:
    """Return whether the first row, `top`, is a record rather than a row of units.

    `wordy` lists the cells of that row that hold text where the next row has a number.
    """
    if any(_NUMBER.fullmatch(cell) or _DATE.match(cell) for cell in top):
        return True
    below = cells.iloc[1:].astype(str)
    labels = [(n, cell) for n, cell in enumerate(top) if cell.lower() not in MISSING]
    recurs = any((below.iloc[:, n].str.strip() == cell).any() for n, cell in labels)
    return recurs or any(map(_NO_UNIT.match, wordy))


def _without_units_and_totals(
    label: str, cells: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Take off a row of units under the header, and a row of totals. Return the units too."""
    units: dict[str, str] = {}
    if len(cells) < 2:
        return cells, units
    top, second, foot = ([str(cell).strip() for cell in cells.iloc[row]] for row in (0, 1, -1))
    above = [a for a, b in zip(top, second, strict=True) if _NUMBER.fullmatch(b)]
    wordy = [cell for cell in above if cell.lower() not in MISSING and not cell[0].isdigit()]
    enough = len(wordy) >= len(above) / 2 or all(map(is_unit, wordy))
    if wordy and enough and not _holds_data(cells, top, wordy):
        warn(
            "left-out",
            f"{label}, row {cells.index[0]}: taken as a row of units ({listed(wordy)}).",
        )
        units = dict(zip(cells.columns, (cell.strip("()[]") for cell in top), strict=True))
        cells = cells.iloc[1:]
    if _TOTAL.fullmatch(next(filter(None, foot), "")):
        warn("left-out", f"{label}, row {cells.index[-1]}: left out as a row of totals.")
        cells = cells.iloc[:-1]
    return cells, units
