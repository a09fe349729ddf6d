"""One way in for every kind of survey."""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, warn
from overlap.core.workers import Workers
from overlap.survey.datras import Records, read_datras
from overlap.survey.exchange import HEADERS, Block
from overlap.survey.hauls import RESERVED, Hauls
from overlap.survey.plain import read_plain
from overlap.survey.settings import Prey, PreyList, Selection, prey_entries
from overlap.tables import Source, Table, read_tables
from overlap.tables.files import split_sheet

_BYTES_WORTH_SHARING = 3e6  # between workers, which take seconds to start
_MEMORY_PER_BYTE = 250  # of a zipped file, while it is read


def matching_files(pattern: str | Path) -> list[str]:
    """The files that a path or a pattern such as ``data/*.zip`` names, in order."""
    if split_sheet(pattern)[0].exists() or not glob.has_magic(str(pattern)):
        return [str(pattern)]
    found = sorted(glob.glob(str(pattern), recursive=True))
    if not found:
        raise InputError(
            f"No file matches {pattern}. Check the path; in a study file it is relative to that "
            "file."
        )
    return found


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
    columns: Mapping[str, str] | None = None,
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
        The first and the last to use.
    quarters, gear
        Those to use; by default all.
    seasons
        The months of each of your own, in place of quarters.
    validity
        The DATRAS HaulVal codes to use; by default V.
    columns
        A plain table's own names, such as ``{"effort": "hours"}``.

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
    return read_hauls(files, prey_entries(prey), chosen, Workers(1, progress=False))


def _read_one(
    source: Source, expect: list[str], what: str
) -> tuple[list[Records], list[Table], list[str]]:
    """A source's DATRAS blocks, its other tables, and the warnings that reading them gave."""
    records, tables = [], []
    with collected() as messages:
        for table in read_tables(source, expect, what):
            block = Block(table)
            if block.kind and block.found.keys() & {"number", "station"}:
                records.append(Records.of(block))
            else:
                tables.append(table)
            # ICES serves HH with two names too many, so only uneven rows are worth a word there.
            if not (block.kind and table.short_rows == len(table.cells)):
                table.report_short_rows()
    return records, tables, messages


def read_hauls(
    files: Source | Sequence[Source], entries: dict[str, Prey], chosen: Selection, workers: Workers
) -> Hauls:
    sources: list[Source] = []
    for given in [files] if isinstance(files, str | Path | pd.DataFrame) else files:
        sources += matching_files(given) if isinstance(given, str | Path) else [given]
    expect = [*HEADERS, *RESERVED, "prey", *chosen.columns.values()]
    expect += [str(taxon) for name, entry in entries.items() for taxon in entry.taxa(name)]
    paths = [split_sheet(source)[0] for source in sources if isinstance(source, str | Path)]
    sizes = [path.stat().st_size for path in paths if path.is_file()]
    if sum(sizes) < _BYTES_WORTH_SHARING:
        workers = Workers(1, progress=False)
    tasks = [(source, expect, f"survey table {n}") for n, source in enumerate(sources, 1)]
    records, tables = list[Records](), list[Table]()
    task_bytes = _MEMORY_PER_BYTE * max(sizes, default=0)
    for blocks, others, messages in workers.map(_read_one, tasks, "Reading", task_bytes=task_bytes):
        records += blocks
        tables += others
        for message in messages:
            warn(message)
    if tables and any(block.hauls is not None or block.catches is not None for block in records):
        raise InputError(
            f"{tables[0].label} is not a DATRAS table, but other files are. Read one kind at a "
            "time."
        )
    if not tables:
        return read_datras(records, entries, chosen)
    for table in tables:
        if table.cells.empty:
            raise InputError(f"{table.label} has a header but no rows.")
    return read_plain(tables, entries, chosen)
