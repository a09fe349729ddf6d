"""Which columns of a table were read, and as what."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from overlap.core.errors import listed
from overlap.tables.names import plain


@dataclass(eq=False)
class ColumnLog:
    """A log. `sought` has the part that each column was last found for, read or not.

    `met` holds those values of the user's filters that some row has.
    """

    label: str = ""
    columns: list[str] = field(default_factory=list)
    sought: dict[str, str] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    met: set[object] = field(default_factory=set)

    def note_read(self, column: str) -> None:
        self.parts.setdefault(column, self.sought.get(column, column))


_WATCHER: ContextVar[list[ColumnLog] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched() -> Iterator[list[ColumnLog]]:
    """Gather the logs of the tables that are opened."""
    logs: list[ColumnLog] = []
    token = _WATCHER.set(logs)
    try:
        yield logs
    finally:
        _WATCHER.reset(token)


def announce(log: ColumnLog) -> ColumnLog:
    if (logs := _WATCHER.get()) is not None:
        logs.append(log)
    return log


def note_covariates(logs: list[ColumnLog], modelled: Collection[str]) -> None:
    """Count as read the columns that formulas use, in those tables that were read at all."""
    spelt = {plain(name) for name in modelled}
    for log in (log for log in logs if log.parts):
        log.parts = {c: "covariate" for c in log.columns if plain(c) in spelt} | log.parts


def summary_lines(logs: list[ColumnLog]) -> list[str]:
    """Each table's parts and ignored columns. Tables that are alike are listed once."""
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
