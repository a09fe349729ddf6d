"""The entry point for reading a survey, from DATRAS files, plain tables or both."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from overlap.core.arguments import public
from overlap.core.errors import InputError, OverlapWarning, collected, warn, warn_again
from overlap.core.workers import Workers
from overlap.survey import aged_fish, datras, plain
from overlap.survey.ages import at_age
from overlap.survey.datras import Records
from overlap.survey.exchange import HEADERS, Block, kind_of
from overlap.survey.hauls import RESERVED, Hauls, Survey, assemble, joined
from overlap.survey.settings import PARTS, Prey, PreyList, Selection, prey_entries
from overlap.tables import Source, Table, read_tables
from overlap.tables.column_log import ColumnLog, collect_logs, register_log
from overlap.tables.files import split_sheet
from overlap.tables.reading import applied, check_alike, check_named, check_read, described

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
    ages: Source | Sequence[Source] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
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
    ages
        Tables of aged fish, for any prey that has an `age`. DATRAS's CA records need not be named.
    where
        The rows to use, such as ``{"leg": [1, 2], "performance": {"min": 0}}``.
    missing
        Your own codes for a missing value, in every column or by column.
    ignore
        Columns to read as if they were not there.
    column_units
        The unit that a column or a part is in, such as ``{"effort": "m2"}``.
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
    return read_hauls(files, catches, ages, prey_entries(prey), chosen, Workers(1, progress=False))


class _Opened(NamedTuple):
    """A source's DATRAS blocks and its other tables, with the logs and warnings of both."""

    records: list[Records]
    tables: list[Table]
    logs: list[ColumnLog]
    warnings: list[OverlapWarning]


def _read_one(
    source: Source, expect: list[str], what: str, chosen: Selection, by_age: bool
) -> _Opened:
    """Read one source, perhaps in a worker. Logs and warnings are returned for the main process."""
    records, tables = [], []
    with collected() as warnings, collect_logs() as logs:
        for table in read_tables(source, expect, what):
            if kind := kind_of(table, by_age=by_age):
                block = Block(table, kind, datras.own_settings(chosen, table.columns))
                records.append(Records.of(block, by_age=by_age))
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
    ages: Source | Sequence[Source] | None,
    entries: dict[str, Prey],
    chosen: Selection,
    workers: Workers,
) -> Hauls:
    """Do the work of `read_survey`, given parsed settings and a pool of workers."""
    groups = {"survey table": files, "table of catches": catches, "table of ages": ages}
    records, logs, opened = _open(groups, entries, chosen, workers)
    others = [table for group in opened for table in group]
    if any(block.kind in ("HH", "HL", "CPUE") for block in records) or not opened[0]:
        named = _check_for_datras(chosen, records, logs, alone=not others)
        own = datras.own_settings(chosen, [name for block in records for name in block.log.columns])
        from_datras, fish = datras.read_datras(records, entries, own)
        others = [described(chosen, table) for table in others]
    else:
        chosen = plain.own_settings(chosen, opened[0][0])
        named, from_datras, fish, others = chosen, None, [], applied(chosen, others, PARTS)
    tables, of_catches, of_ages = ([others.pop(0) for _ in group] for group in opened)
    survey = _with_plain(from_datras, tables, of_catches, entries, chosen)
    if any(entry.age is not None for entry in entries.values()):
        fish += [aged_fish.from_table(table, survey, entries) for table in of_ages]
    elif of_ages:
        warn("no-effect", "ages has no effect, since no prey has an age.")
    check_read(named, logs)
    survey, ages_of_prey, errors = at_age(survey, entries, fish, workers)
    hauls = assemble(survey)
    return replace(hauls, quarters=chosen.quarters or [], ages=ages_of_prey, key_errors=errors)


def _open(
    groups: Mapping[str, Source | Sequence[Source] | None],
    entries: dict[str, Prey],
    chosen: Selection,
    workers: Workers,
) -> tuple[list[Records], list[ColumnLog], list[list[Table]]]:
    """Return the DATRAS blocks of all sources, their logs, and each group's plain tables."""
    sources = {what: _sources(given) for what, given in groups.items()}
    by_age = any(entry.age is not None for entry in entries.values())
    expect = [*HEADERS, *RESERVED, "prey", "catch", "age", *chosen.named_columns]
    expect += [str(taxon) for name, entry in entries.items() for taxon in entry.taxa(name)]
    tasks = [
        (source, expect, f"{what} {number}", chosen, by_age)
        for what, group in sources.items()
        for number, source in enumerate(group, 1)
    ]
    paths = [split_sheet(task[0])[0] for task in tasks if isinstance(task[0], str | Path)]
    sizes = [path.stat().st_size for path in paths if path.is_file()]
    if sum(sizes) < _MIN_PARALLEL_BYTES:
        workers = Workers(1, progress=False)
    task_bytes = _MEMORY_PER_BYTE * max(sizes, default=0)
    opened = list(workers.map(_read_one, tasks, "Reading", task_bytes=task_bytes))
    logs = [register_log(log) for one in opened for log in one.logs]
    warn_again(vars(warning) for one in opened for warning in one.warnings)
    for table in (table for one in opened for table in one.tables if table.cells.empty):
        raise InputError(f"{table.label} has a header but no rows.")
    each = iter(opened)
    tables = [[t for _ in group for t in next(each).tables] for group in sources.values()]
    return [block for one in opened for block in one.records], logs, tables


def _check_for_datras(
    chosen: Selection, records: list[Records], logs: list[ColumnLog], *, alone: bool
) -> Selection:
    """Check the settings against DATRAS files, and return those whose columns must be read."""
    datras.check_settings(chosen, alone=alone)
    filters = chosen.model_copy(update={"columns": {}})  # missing swept areas are counted later
    for kind in ("HH", "HL", "CPUE"):
        check_alike(filters, [block.log for block in records if block.kind == kind])
    # The weights go by either of ICES's names for them, whichever the files have.
    weighed = "catch" in datras.own_settings(chosen, []).columns
    columns = {
        part: name for part, name in chosen.columns.items() if part != "catch" or not weighed
    }
    named = chosen.model_copy(update={"columns": columns})
    check_named(named, [log.columns for log in logs])
    return named


def _with_plain(
    from_datras: Survey | None,
    tables: list[Table],
    of_catches: list[Table],
    entries: dict[str, Prey],
    chosen: Selection,
) -> Survey:
    """Read any plain `tables`, and join them to any DATRAS hauls as a survey of their own."""
    if from_datras is not None and not tables:
        for table in of_catches:
            raise InputError(
                f"{table.label} is not a DATRAS table, and no plain one has its hauls."
            )
        return from_datras
    own = plain.read_plain(tables, of_catches, entries, chosen)
    if from_datras is None:
        return own
    if "survey" not in own.table:
        name = Path(tables[0].label).stem
        warn("as-read", f"The plain tables have no column survey, so theirs is called '{name}'.")
        own = own._replace(table=own.table.assign(survey=name))
    return joined(from_datras, own)
