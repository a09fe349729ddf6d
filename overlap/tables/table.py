"""Look up a table's columns by role and parse them, with errors that name the file, row and value.

A role (`part` or `name` in the code) is what a column means, such as "lon" or "effort", whatever
the file calls it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.units import unit_in_name
from overlap.tables import values
from overlap.tables.column_log import ColumnLog
from overlap.tables.missing import without_codes
from overlap.tables.names import one_spelling, plain, spellings
from overlap.tables.settings import TableSettings
from overlap.tables.write import GUARDED

# Roles that are also found under these stems with a unit, as in depth_ft
_WITH_UNITS = {
    "depth": tuple(spellings("depth")),
    "length_cm": ("length",),
    "density": ("density",),
    "catch": ("catch", "cpue"),
}
_GUARDED = re.compile(GUARDED)


def _trimmed(cell: object) -> str | None:
    """Return a cell's text without its spaces or a guard against formulas; None if missing."""
    text = _GUARDED.sub(r"\1", str(cell).strip())
    return None if text.lower() in values.MISSING else text


def _stem(column: str) -> str | None:
    stem, unit = unit_in_name(column)
    return unit and plain(stem)


@dataclass(frozen=True, eq=False)
class Table:
    """A table's raw cells, indexed by their row number in the file.

    `aliases` maps a role to the columns assigned to it; an empty list marks the role as absent.
    `settings` holds the user's settings, if this kind of table takes any. `short_rows` counts the
    rows with fewer cells than the header. `row_of_units` has what stood under each column's name,
    and `ignored` the columns that the settings took out of `cells`.
    """

    label: str
    cells: pd.DataFrame
    short_rows: int = 0
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    settings: TableSettings | None = None
    log: ColumnLog = field(default_factory=ColumnLog)
    row_of_units: Mapping[str, str] = field(default_factory=dict)
    ignored: pd.DataFrame = field(default_factory=pd.DataFrame)

    @cached_property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    @cached_property
    def _by_name(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for column in self.columns:
            by_key.setdefault(plain(column), []).append(column)
        return by_key

    def rows(self, keep: np.ndarray | pd.Series) -> "Table":
        return replace(self, cells=self.cells[keep])

    @property
    def assigned_columns(self) -> set[str]:
        """The columns that `aliases` assigns to some role."""
        return {column for named in self.aliases.values() for column in named}

    def with_alias(self, part: str, *columns: str) -> "Table":
        """Return a copy of the table with `columns` assigned to the role `part`."""
        return replace(self, aliases={**self.aliases, part: columns})

    def report_short_rows(self) -> None:
        if self.short_rows:
            warn(
                "counted-as-unknown",
                f"{self.label}: {self.short_rows} rows end early; their last cells count as empty.",
            )

    def find(self, name: str, *others: str) -> str | None:
        """Return the column for the role `name`, or None if there is none.

        An alias comes first, then the exact name, then other spellings and synonyms, then `others`.
        """
        column = self._column_for(name, others)
        if column is not None and column != name:
            self.log.looked_up[column] = name
        return column

    def _column_for(self, name: str, others: Sequence[str]) -> str | None:
        if name in self.aliases:
            if len(named := self.aliases[name]) > 1:
                raise InputError(f"{self.label}: columns.{name} names {listed(named)}. Keep one.")
            return named[0] if named else None
        if self.columns.count(name) == 1:
            return name
        assigned = self.assigned_columns
        for spelling in [*spellings(name), *map(plain, others)]:
            matches = [
                column for column in self._by_name.get(spelling, ()) if column not in assigned
            ]
            if len(matches) > 1:
                raise InputError(f"{self.label} has two columns for '{name}': {matches}. Keep one.")
            if matches:
                return matches[0]
        stems = _WITH_UNITS.get(name, ())
        free = [column for column in self.columns if column not in assigned and stems]
        with_unit = [c for c in free if plain(c).startswith(stems) and _stem(c) in stems]
        return with_unit[0] if len(with_unit) == 1 else None

    def each(self, name: str) -> list[str]:
        """Return all columns of a role that may have several, such as cruise and haul number."""
        return list(self.aliases.get(name) or filter(None, [self.find(name)]))

    def need(self, name: str, *others: str) -> str:
        """Return the column as `find` does, but raise InputError if there is none."""
        column = self.find(name, *others)
        if column is None:
            remedy = "rename one" if self.settings is None else "say in columns which one it is"
            raise InputError(
                f"{self.label} has no column '{name}'. Its columns are {listed(self.columns, 30)}. "
                + suggestion(name, self.columns).partition("Choose")[0]
                + f" Add the column or {remedy}."
            )
        return column

    def raw(self, name: str) -> pd.Series:
        """Return a column's unparsed cells, and log the column as read."""
        column = self.need(name)
        self.log.note_read(column)
        return self.cells[column]

    def refuse(self, bad: np.ndarray | pd.Series, name: str, rule: str) -> None:
        """Raise InputError for the first row marked in `bad`, quoting its value and the `rule`."""
        rows = np.flatnonzero(bad)
        if len(rows):
            column = self.need(name)
            more = f" ({len(rows) - 1} more rows like it)" if len(rows) > 1 else ""
            raise InputError(
                f"{self.label}, row {self.cells.index[rows[0]]}: {column} is "
                f"'{self.cells[column].iloc[rows[0]]}', but {rule}{more}."
            )

    def parsed(self, name: str, parse: Callable[[pd.Series], pd.Series]) -> pd.Series:
        """Apply `parse` to the distinct texts of a column, and return a result for every row."""
        codes, distinct = pd.factorize(self.raw(name))
        if distinct.dtype.kind == "f":
            distinct = [f"{number:.15g}" for number in distinct]
        try:
            parsed = parse(pd.Series(list(map(_trimmed, distinct)), dtype="string"))
        except values.Unreadable as problem:
            self.refuse(np.append(problem.bad, False)[codes], name, problem.rule)
            raise
        return values.expand(parsed, codes, self.cells.index)

    def text(
        self,
        name: str,
        *,
        required: bool = False,
        then: Callable[[pd.Series], pd.Series] = pd.Series.copy,
    ) -> pd.Series:
        """Return a column as trimmed text, after applying `then` to its distinct values."""
        texts = self.parsed(
            name, lambda t: then(t.str.normalize("NFC")).astype(object).where(t.notna())
        )
        if required:
            self.refuse(texts.isna(), name, "every row needs a value")
        return texts

    def codes(self, name: str, *, required: bool = False) -> pd.Series:
        """Return a column of identifiers as text, with "12.0" read as "12"."""
        return self.text(
            name,
            required=required,
            then=lambda t: t.str.replace(r"^(-?\d+)\.0$", r"\1", regex=True),
        )

    def labels(self, name: str) -> pd.Series:
        """Like `codes`, but require a value in every row, and give each label one spelling."""
        texts = self.codes(name, required=True).astype(str)
        self.refuse(
            texts.str.fullmatch(r"\d(?:[.,]\d+)?E\+\d\d"),
            name,
            "a spreadsheet has made a number of a code such as 41E7. Import the column as text",
        )
        return one_spelling(texts, self.about(name))

    def about(self, name: str) -> str:
        """Return "table: column", to name a column in a message."""
        return f"{self.label}: {self.need(name)}"

    def as_written(self, name: str) -> pd.Series:
        """Return a column as finite numbers or NaN, keeping missing-value codes such as -9999."""
        column = self.raw(name)
        if column.dtype.kind in "fiub":
            numbers = column.astype(float)
        else:
            numbers = self.parsed(name, lambda t: values.parse_numbers(t, lambda: self._marks))
        self.refuse(np.isinf(numbers), name, "it must be a finite number, or empty if unknown")
        return numbers

    def mask_codes(
        self, numbers: pd.Series, name: str, legal: tuple[float, float] = (-np.inf, np.inf)
    ) -> pd.Series:
        """Replace common missing-value codes in `numbers` with NaN, unless `missing` is []."""
        if self.settings is not None and self.settings.missing == []:
            return numbers
        kept = without_codes(numbers.to_numpy(), self.about(name), legal=legal)
        return pd.Series(kept, numbers.index)

    def numbers(
        self,
        name: str,
        *,
        required: bool = False,
        least: float | None = None,
        above: float | None = None,
    ) -> pd.Series:
        """Return a column as finite numbers, NaN where missing.

        `least` is an inclusive lower limit, and `above` an exclusive one.
        """
        lowest = next((limit for limit in (least, above) if limit is not None), -np.inf)
        numbers = self.mask_codes(self.as_written(name), name, (lowest, np.inf))
        self.refuse(numbers.isna() & required, name, "every row needs a number")
        remedy = "" if self.settings is None else ". If it is a code, list it in missing"
        if least is not None:
            self.refuse(numbers < least, name, f"it must be {least:g} or more{remedy}")
        if above is not None:
            self.refuse(numbers <= above, name, f"it must be above {above:g}{remedy}")
        return numbers

    def whole(self, name: str, low: int, high: int, *, required: bool = False) -> pd.Series:
        """Return a column as whole numbers from `low` to `high`, NaN where missing."""
        numbers = self.mask_codes(self.as_written(name), name, (low, high))
        self.refuse(numbers.isna() & required, name, "every row needs a number")
        bad = numbers.notna() & ~(numbers.between(low, high) & (numbers % 1 == 0))
        self.refuse(bad, name, f"it must be a whole number from {low} to {high}")
        return numbers

    def covariate(self, name: str) -> pd.Series:
        """Return a column as numbers if most distinct values are numeric, or else as labels."""
        if self.raw(name).dtype.kind in "fiub":
            return self.numbers(name)
        texts = self.text(name)
        distinct = pd.Series(texts.dropna().unique(), dtype=str)
        codes = distinct[distinct.str.fullmatch(r"-9{2,}(?:\.0+)?")]
        rest = distinct.drop(codes.index)
        numeric = rest.str.fullmatch("[-+\u2212(]?[0-9.,' ]+(?:[eE][-+]?[0-9]+)?[)-]?")
        if rest.empty or numeric.mean() > 0.5:
            return self.numbers(name)
        if len(codes) and (self.settings is None or self.settings.missing != []):
            warn(
                "counted-as-unknown",
                f"{self.about(name)} holds {listed(codes)} among labels, which counts as missing.",
            )
            texts = texts.mask(texts.isin(codes))
        return one_spelling(texts, self.about(name))

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that are used unambiguously in the first 2,000 rows."""
        sample = self.cells.head(2000).select_dtypes(exclude="number").to_numpy().ravel()
        return values.decimal_marks(pd.Series(list(set(map(str, sample))), dtype=str).str.strip())
