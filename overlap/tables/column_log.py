"""Record which columns of each table were read, and in what role, for a summary to the user."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from overlap.core.errors import listed
from overlap.tables.names import plain


@dataclass(eq=False)
class ColumnLog:
    """A record of how one table's columns were used.

    `parts` maps each column that was read to its role, such as "lon". `looked_up` maps a column to
    the role that it was last looked up for, whether or not it was then read. `matched` holds each
    pair of a column and a value in the user's `where` filters that occurs in some row; and the keys
    `missing` and `column_units`, paired with each entry that had an effect.
    """

    label: str = ""
    columns: list[str] = field(default_factory=list)
    looked_up: dict[str, str] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    matched: set[tuple[str, object]] = field(default_factory=set)

    def note_read(self, column: str) -> None:
        self.parts.setdefault(column, self.looked_up.get(column, column))


_ACTIVE_LOGS: ContextVar[list[ColumnLog] | None] = ContextVar("column_logs", default=None)


@contextmanager
def collect_logs() -> Iterator[list[ColumnLog]]:
    """Collect the logs of all tables that are opened inside the `with` block."""
    logs: list[ColumnLog] = []
    token = _ACTIVE_LOGS.set(logs)
    try:
        yield logs
    finally:
        _ACTIVE_LOGS.reset(token)


def register_log(log: ColumnLog) -> ColumnLog:
    """Add `log` to the list of any enclosing `collect_logs` block, and return it."""
    if (logs := _ACTIVE_LOGS.get()) is not None:
        logs.append(log)
    return log


def note_covariates(logs: list[ColumnLog], modelled: Collection[str]) -> None:
    """Mark the columns in `modelled` as read covariates, skipping tables that were never read."""
    names = {plain(name) for name in modelled}
    for log in (log for log in logs if log.parts):
        log.parts = {c: "covariate" for c in log.columns if plain(c) in names} | log.parts


def summary_lines(logs: list[ColumnLog]) -> list[str]:
    """Return lines that list each table's read and ignored columns, grouping tables that match."""
    merged: dict[tuple[str, tuple[str, ...]], dict[str, str]] = {}
    for log in (log for log in logs if log.parts):
        merged.setdefault((log.label, tuple(log.columns)), {}).update(log.parts)
    labels: dict[tuple[str, str], list[str]] = {}
    for (label, columns), parts in merged.items():
        read = [
            c if plain(parts[c]) == plain(c) else f"{c} as {parts[c]}"
            for c in columns
            if c in parts
        ]
        ignored = [column for column in columns if column not in parts]
        labels.setdefault((listed(read, 80), listed(ignored, 80)), []).append(label)
    lines = []
    for (read_text, ignored_text), alike in labels.items():
        lines += [f"Columns of {listed(alike, 1)}", f"  read: {read_text}"]
        lines += [f"  ignored: {ignored_text}"] if ignored_text else []
    return lines
