"""The entry point for reading a survey, from either DATRAS files or plain tables."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from overlap.core.arguments import public
from overlap.core.errors import InputError, OverlapWarning, collected, warn_again
from overlap.core.workers import Workers
from overlap.survey.datras import Records, check_settings, read_datras
from overlap.survey.exchange import HEADERS, Block, kind_of
from overlap.survey.hauls import RESERVED, Hauls
from overlap.survey.plain import read_plain
from overlap.survey.settings import Prey, PreyList, Selection, prey_entries
from overlap.tables import Source, Table, read_tables
from overlap.tables.column_log import ColumnLog, collect_logs, register_log
from overlap.tables.files import split_sheet
from overlap.tables.reading import check_alike, check_named, check_read

_MIN_PARALLEL_BYTES = 3e6  # below this total size, use no workers: they take seconds to start
_MEMORY_PER_BYTE = 250  # bytes of memory needed to read each byte of a zipped file


def matching_files(pattern: str | Path) -> list[str]:
    """Return the sorted files that match a path or a pattern such as ``data/*.zip``."""
    if split_sheet(pattern)[0].exists() or not glob.has_magic(str(pattern)):
        return [str(pattern)]
    paths = sorted(glob.glob(str(pattern), recursive=True))
    if not paths:
        raise InputError(
            f"No file matches {pattern}. Check the path; in a study file it is relative to that "
            "file."
        )
    return paths


@public(Selection)
def read_survey(
    files: Source | Sequence[Source],
    prey: PreyList,
    *,
    years: tuple[int, int] | None = None,
    quarters: Sequence[int] | None = None,
    seasons: Mapping[str, Sequence[int]] | None = None,
    gear: Sequence[str] | None = None,
    validity: Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    catches: Source | Sequence[Source] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
    standard_species: Sequence[str | int] | Mapping[str, Sequence[str | int]] | None = None,
    swept_area: Literal["wings", "doors"] | None = None,
) -> Hauls:
    """Read DATRAS files or plain tables as catch per unit of effort.

    Parameters
    ----------
    files
        Paths, patterns such as ``"data/*.zip"``, or DataFrames.
    prey
        Names of species or columns, or a mapping from each prey's name to its species or to the
        keys of a study's ``[prey]`` entry.
    years
        The first and the last year to use.
    quarters, gear
        The quarters and the gears to use; by default all.
    seasons
        The months of each season that you define, to use in place of quarters.
    validity
        The DATRAS HaulVal codes to use; by default V, and N for no oxygen.
    columns
        Your table's column names, such as ``{"effort": "hours"}``. For the weights in DATRAS,
        ``{"catch": "CatCatchWgt"}``.
    catches
        Tables of catches, to join to the hauls in `files`. A haul without a row caught none.
    where
        The rows to use, such as ``{"leg": [1, 2], "performance": {"min": 0}}``.
    missing
        Your own codes for a missing value, in every column or by column.
    crs, xy_units
        The coordinate system and the unit of positions that are given as x and y.
    standard_species
        The standard species of a DATRAS survey, or a mapping from each survey's name to its list.
    swept_area
        Gives DATRAS catches per km2, swept between the wings or the doors, in place of per hour.

    Returns
    -------
    Hauls
        With `table`, `records`, `units` and `credit`.

    Examples
    --------
    >>> table = pd.DataFrame({"Longitude": [1, 2], "Latitude": [56, 57], "cod": [0, 12]})
    >>> read_survey(table, ["cod"]).table[["rectangle", "cod"]].to_numpy().tolist()
    [['41F1', 0.0], ['43F2', 12.0]]
    """
    chosen = Selection(**Selection.given(locals()))
    return read_hauls(files, catches, prey_entries(prey), chosen, Workers(1, progress=False))


class _Opened(NamedTuple):
    """A source's DATRAS blocks and its other tables, with the logs and warnings of both."""

    records: list[Records]
    tables: list[Table]
    logs: list[ColumnLog]
    warnings: list[OverlapWarning]


def _read_one(source: Source, expect: list[str], what: str, chosen: Selection) -> _Opened:
    """Read one source, perhaps in a worker. Logs and warnings are returned for the main process."""
    records, tables = [], []
    with collected() as warnings, collect_logs() as logs:
        for table in read_tables(source, expect, what):
            if kind := kind_of(table):
                check_settings(chosen)
                records.append(Records.of(Block(table, kind, chosen)))
            else:
                table.log.looked_up.clear()
                tables.append(table)
            # ICES's HH header has two names too many, so do not warn if every DATRAS row is short.
            if not (kind and table.short_rows == len(table.cells)):
                table.report_short_rows()
    return _Opened(records, tables, logs, warnings)


def _sources(files: Source | Sequence[Source] | None) -> list[Source]:
    sources: list[Source] = []
    for given in [files] if isinstance(files, str | Path | pd.DataFrame) else files or ():
        sources += matching_files(given) if isinstance(given, str | Path) else [given]
    return sources


def read_hauls(
    files: Source | Sequence[Source],
    catches: Source | Sequence[Source] | None,
    entries: dict[str, Prey],
    chosen: Selection,
    workers: Workers,
) -> Hauls:
    """Do the work of `read_survey`, given parsed settings and a pool of workers."""
    first, second = _sources(files), _sources(catches)
    expect = [*HEADERS, *RESERVED, "prey", "catch", *chosen.named_columns]
    expect += [str(taxon) for name, entry in entries.items() for taxon in entry.taxa(name)]
    paths = [split_sheet(source)[0] for source in first + second if isinstance(source, str | Path)]
    sizes = [path.stat().st_size for path in paths if path.is_file()]
    if sum(sizes) < _MIN_PARALLEL_BYTES:
        workers = Workers(1, progress=False)
    tasks = [
        (source, expect, f"{what} {number}", chosen)
        for what, sources in (("survey table", first), ("table of catches", second))
        for number, source in enumerate(sources, 1)
    ]
    task_bytes = _MEMORY_PER_BYTE * max(sizes, default=0)
    opened = list(workers.map(_read_one, tasks, "Reading", task_bytes=task_bytes))
    logs = [register_log(log) for one in opened for log in one.logs]
    warn_again(vars(warning) for one in opened for warning in one.warnings)
    records = [block for one in opened for block in one.records]
    tables = [table for one in opened[: len(first)] for table in one.tables]
    of_catches = [table for one in opened[len(first) :] for table in one.tables]
    for table in (*tables, *of_catches):
        if not tables or any(b.hauls is not None or b.catches is not None for b in records):
            raise InputError(
                f"{table.label} is not a DATRAS table, but other files are. Read them apart."
            )
        if table.cells.empty:
            raise InputError(f"{table.label} has a header but no rows.")
    if tables:
        hauls = read_plain(tables, of_catches, entries, chosen)
        check_read(chosen, logs)
        return replace(hauls, quarters=chosen.quarters or [])
    # The weights go by either of ICES's names for them, whichever the files have.
    columns = {part: name for part, name in chosen.columns.items() if part != "catch"}
    named = chosen.model_copy(update={"columns": columns})
    check_named(named, [log.columns for log in logs])
    check_read(named, logs)
    filters = named.model_copy(update={"columns": {}})  # missing swept areas are counted later
    for kind in ("HH", "HL", "CPUE"):
        check_alike(filters, [block.log for block in records if block.kind == kind])
    return replace(read_datras(records, entries, chosen), quarters=chosen.quarters or [])
