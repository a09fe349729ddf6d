"""Open a predator's table of sites and its track, which share one `TableSettings`."""

from collections.abc import Iterator
from contextlib import contextmanager

from overlap.core.errors import InputError, listed
from overlap.kernels import sites as of_sites
from overlap.kernels import tracks
from overlap.tables import Source, Table, read_table
from overlap.tables.reading import applied, check_read, filtered
from overlap.tables.settings import TableSettings


@contextmanager
def predator_tables(
    reading: TableSettings, sites: Source | None, track: Source | None = None
) -> Iterator[tuple[Table | None, Table | None]]:
    """Yield the table of sites and the track. On exit, refuse any setting that was not used."""
    kinds = {"table of sites": (sites, of_sites), "track": (track, tracks)}
    given = {what: kind for what, kind in kinds.items() if kind[0] is not None}
    if not given and (keys := set(reading.reading_keys) - {"missing", "crs"}):
        raise InputError(f"{listed(sorted(keys))} would be for a table of sites or a track.")
    opened = [
        read_table(source, [*kind.EXPECTED, *reading.named_columns], what)
        for what, (source, kind) in given.items()
    ]
    parts = [part for _, kind in given.values() for part in kind.PARTS]
    tables = dict(zip(given, map(filtered, applied(reading, opened, parts)), strict=True))
    yield tables.get("table of sites"), tables.get("track")
    check_read(reading, [table.log for table in opened])
