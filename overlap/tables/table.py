"""A table's columns by meaning, with complaints that name the file, row and value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from grids.projection import wrap_longitude
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.tables import values
from overlap.tables.names import plain, spellings
from overlap.tables.write import FORMULA_START


@dataclass(frozen=True, eq=False)
class Table:
    """Raw cells, indexed by their row in the file. `aliases` are the user's own column names."""

    label: str
    cells: pd.DataFrame
    short_rows: int = 0
    aliases: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def rows(self, keep: np.ndarray | pd.Series) -> "Table":
        return replace(self, cells=self.cells[keep])

    def report_short_rows(self) -> None:
        if self.short_rows:
            warn(
                f"{self.label}: {self.short_rows} rows end early; their last cells count as empty."
            )

    def find(self, name: str, *others: str) -> str | None:
        """The column for a name, whatever its case or synonym; None if there is none."""
        if name in self.aliases:
            return (
                replace(self, aliases={}).need(self.aliases[name]) if self.aliases[name] else None
            )
        if self.columns.count(name) == 1:
            return name
        for spelling in [*spellings(name), *map(plain, others)]:
            found = [column for column in self.columns if plain(column) == spelling]
            if len(found) > 1:
                raise InputError(f"{self.label} has two columns for '{name}': {found}. Keep one.")
            if found:
                return found[0]
        return None

    def need(self, name: str, *others: str) -> str:
        column = self.find(name, *others)
        if column is None:
            raise InputError(
                f"{self.label} has no column '{name}'. Its columns are {listed(self.columns, 30)}. "
                + suggestion(name, self.columns).partition("Choose")[0]
                + " Add the column or rename one."
            )
        return column

    def refuse(self, bad: np.ndarray | pd.Series, name: str, rule: str) -> None:
        """Raise for the first marked row, if there is one."""
        rows = np.flatnonzero(bad)
        if len(rows):
            column = self.need(name)
            more = f" ({len(rows) - 1} more rows like it)" if len(rows) > 1 else ""
            raise InputError(
                f"{self.label}, row {self.cells.index[rows[0]]}: {column} is "
                f"'{self.cells[column].iloc[rows[0]]}', but {rule}{more}."
            )

    def _parsed(self, name: str, parse: Callable[[pd.Series], pd.Series]) -> pd.Series:
        """Parse each distinct text of a column once."""
        codes, distinct = pd.factorize(self.cells[self.need(name)])
        if distinct.dtype.kind == "f":
            distinct = [f"{number:.15g}" for number in distinct]
        texts = pd.Series(list(map(str, distinct)), dtype="string").str.strip()
        texts = texts.str.replace(f"^'({FORMULA_START})", r"\1", regex=True)
        try:
            parsed = parse(texts.mask(texts.str.lower().isin(values.MISSING)))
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
        """A column as trimmed text, or as what a function of its distinct texts makes of them."""
        texts = self._parsed(
            name, lambda t: then(t.str.normalize("NFC")).astype(object).where(t.notna())
        )
        if required:
            self.refuse(texts.isna(), name, "every row needs a value")
        return texts

    def labels(self, name: str) -> pd.Series:
        """A column of names that identify rows, with one spelling for each."""
        texts = self.text(name, required=True).astype(str)
        self.refuse(
            texts.str.fullmatch(r"\d(?:[.,]\d+)?E\+\d\d"),
            name,
            "a spreadsheet has made a number of a code such as 41E7. Import the column as text",
        )
        texts = texts.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        return texts.groupby(texts.str.casefold()).transform("first")

    def numbers(
        self,
        name: str,
        *,
        required: bool = False,
        least: float | None = None,
        above: float | None = None,
    ) -> pd.Series:
        """A column as finite numbers, NaN where missing."""
        column = self.cells[self.need(name)]
        if column.dtype.kind in "fiub":
            numbers = column.astype(float)
        else:
            numbers = self._parsed(name, lambda t: values.parse_numbers(t, lambda: self._marks))
        self.refuse(np.isinf(numbers), name, "it must be a finite number, or empty if unknown")
        self.refuse(numbers.isna() & required, name, "every row needs a number")
        if least is not None:
            self.refuse(numbers < least, name, f"it must be {least:g} or more")
        if above is not None:
            self.refuse(numbers <= above, name, f"it must be above {above:g}")
        return numbers

    def whole(self, name: str, low: int, high: int, *, required: bool = False) -> pd.Series:
        """A column of whole numbers within limits, NaN where missing."""
        numbers = self.numbers(name, required=required)
        bad = numbers.notna() & ~(numbers.between(low, high) & (numbers % 1 == 0))
        self.refuse(bad, name, f"it must be a whole number from {low} to {high}")
        return numbers

    def covariate(self, name: str) -> pd.Series:
        """A column as numbers, or as text if most of it is not numeric."""
        if self.cells[self.need(name)].dtype.kind in "fiub":
            return self.numbers(name)
        texts = self.text(name)
        distinct = pd.Series(texts.dropna().unique(), dtype=str)
        numeric = distinct.str.fullmatch("[-+\u2212(]?[0-9.,' ]+(?:[eE][-+]?[0-9]+)?[)-]?")
        return self.numbers(name) if distinct.empty or numeric.mean() > 0.5 else texts

    @cached_property
    def _marks(self) -> set[str]:
        sample = self.cells.head(2000).select_dtypes(exclude="number").to_numpy().ravel()
        return values.decimal_marks(pd.Series(list(set(map(str, sample))), dtype=str).str.strip())

    def positions(self, *, required: bool = False) -> tuple[pd.Series, pd.Series]:
        """Longitude in [-180, 180) and latitude, in degrees."""
        lon, lat = self.numbers("lon", required=required), self.numbers("lat", required=required)
        swapped = ". Longitude and latitude look swapped" if not (lon.abs() > 90).any() else ""
        self.refuse(lat.abs() > 90, "lat", f"a latitude is -90 to 90 decimal degrees{swapped}")
        self.refuse((lon < -180) | (lon > 360), "lon", "a longitude is -180 to 360 decimal degrees")
        return pd.Series(wrap_longitude(lon), index=lon.index), lat

    def times(self) -> pd.Series | None:
        """Times from a column of dates and times, or one of each; None if there is neither."""
        date, time = self.find("date"), self.find("time")
        clock = None
        if time is not None:
            texts = self.text(time)
            if texts.dropna().astype(str).str.fullmatch(r"\d\d?:\d\d(?::[\d.]+)?|\d{1,4}").all():
                clock, time = texts, None
        column = time or date
        if column is None:
            return None
        codes = pd.factorize(self.cells[column])[0]

        def agrees(distinct: pd.Series) -> bool:
            dates = values.expand(distinct, codes, self.cells.index).dt
            stated = {p: self.numbers(p) for p in ("month", "quarter", "day") if self.find(p)}
            return all(not (abs(getattr(dates, p) - n) > 0).any() for p, n in stated.items())

        times = self._parsed(column, lambda texts: values.parse_times(texts, agrees))
        if clock is not None:
            hhmm = (
                clock.astype("string")
                .str.zfill(4)
                .str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
            )
            full = hhmm.str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
            if blank := int((clock.isna() & times.notna()).sum()):
                warn(
                    f"{self.label}: {blank:,} rows have a date but no time, and count as midnight."
                )
            times = times.dt.normalize() + pd.to_timedelta(full.fillna("0:00:00"))
        return times

    def periods(self) -> pd.DataFrame:
        """Whichever of year, quarter and time the table states or implies."""
        found = pd.DataFrame(index=self.cells.index)
        times = self.times()
        if times is not None:
            found = found.assign(time=times, year=times.dt.year, quarter=times.dt.quarter)
        if self.find("year"):
            found["year"] = self.whole("year", 1000, 9999)
        if self.find("quarter"):
            numbers = (
                self.text("quarter").astype("string").str.replace(r"^[Qq]|[.,]0+$", "", regex=True)
            )
            bad = numbers.notna() & ~numbers.isin(list("1234"))
            self.refuse(bad, "quarter", "it must be 1, 2, 3 or 4")
            found["quarter"] = numbers.astype(float)
        elif times is None and self.find("month"):
            found["quarter"] = (self.whole("month", 1, 12) + 2) // 3
        return found
