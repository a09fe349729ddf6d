"""One way in for every kind of survey."""

import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from overlap.core.errors import InputError
from overlap.survey.datras import Records, read_datras
from overlap.survey.exchange import HEADERS, Block
from overlap.survey.hauls import RESERVED, Hauls
from overlap.survey.plain import read_plain
from overlap.survey.settings import PreyList, Selection, prey_entries
from overlap.tables import Source, Table, read_tables
from overlap.tables.files import split_sheet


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


def read_survey(files: Source | Sequence[Source], prey: PreyList, **selection: Any) -> Hauls:
    """Read DATRAS files or plain tables as catch per unit of effort.

    Parameters
    ----------
    files
        Paths, patterns such as ``"data/*.zip"``, or DataFrames.
    prey
        Names of species or columns, or a mapping from each prey's name to its species or to the
        keys of a study's ``[prey]`` entry.
    **selection
        The keys of a study's ``[survey]`` section: years, quarters, seasons, gear, validity,
        columns.

    Examples
    --------
    >>> table = pd.DataFrame({"Longitude": [1, 2], "Latitude": [56, 57], "cod": [0, 12]})
    >>> read_survey(table, ["cod"]).table[["rectangle", "cod"]].to_numpy().tolist()
    [['41F1', 0.0], ['43F2', 12.0]]
    """
    entries, chosen = prey_entries(prey), Selection(**selection)
    sources: list[Source] = []
    for given in [files] if isinstance(files, str | Path | pd.DataFrame) else files:
        sources += matching_files(given) if isinstance(given, str | Path) else [given]
    expect = [*HEADERS, *RESERVED, "prey", *chosen.columns.values()]
    expect += [str(taxon) for name, entry in entries.items() for taxon in entry.taxa(name)]
    records, tables = Records(), list[Table]()
    for number, source in enumerate(sources, 1):
        for table in read_tables(source, expect, f"survey table {number}"):
            block = Block(table)
            if block.kind and block.found.keys() & {"number", "station"}:
                records.add(block)
            else:
                tables.append(table)
            # ICES serves HH with two names too many, so only uneven rows are worth a word there.
            if not (block.kind and table.short_rows == len(table.cells)):
                table.report_short_rows()
    if tables and (records.hauls or records.catches):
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
