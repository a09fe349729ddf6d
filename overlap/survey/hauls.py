"""The `Hauls` result, and the ledger that counts the records used and left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from grids.ices import rectangle_names
from overlap.core.display import Displayed
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import NO_SEASON, Seasons
from overlap.survey.plausible import at_null_island, report_odd_hauls
from overlap.survey.settings import Selection
from overlap.tables import label_key, plain
from overlap.tables.periods import in_seasons

COLUMNS = ("haul", "year", "quarter", "lon", "lat", "depth", "rectangle")
RESERVED = (*COLUMNS, "x", "y", "effort", "time", "vessel", "gear")
_UNWANTED = "where, by {}"


@dataclass(frozen=True, eq=False, repr=False)
class Hauls(Displayed):
    """A survey, ready to be modelled.

    Attributes
    ----------
    table
        One row per haul: its position, period, effort and covariates, and a column per prey
        with the catch per unit of effort, NaN when unknown.
    units
        The units of each prey's column.
    records
        How many records of each kind were read, used and left out, by reason.
    credit
        The acknowledgement of the data's source, or empty for a plain table.
    unreadable
        Columns that could not be read, with the error message to give if a formula uses one.
    seasons
        The months of each of the user's own seasons. With them `season` replaces `quarter`.
    quarters
        The quarters that were asked for, if any were. They are modelled however few their hauls.
    """

    table: pd.DataFrame
    units: dict[str, str]
    records: pd.DataFrame
    credit: str = ""
    unreadable: dict[str, str] = field(default_factory=dict)
    seasons: Seasons = field(default_factory=dict)
    quarters: Sequence[int] = ()

    described_as: ClassVar = "what read_survey returns"

    def _headline(self) -> str:
        years = sorted(self.table["year"].unique()) if "year" in self.table else []
        span = (
            f", {years[0]} to {years[-1]}" if len(years) > 1 else "".join(f", {y}" for y in years)
        )
        read = self.records["count"].iloc[0]
        return f"Hauls: {len(self.table):,} of the {read:,} that were read{span}"

    def _overview(self) -> pd.DataFrame:
        rates = self.table[self.prey]
        columns = {"known": rates.count(), "caught": (rates > 0).sum(), "mean": rates.mean()}
        return pd.DataFrame(columns | {"units": self.units}).reset_index(names="prey")

    @property
    def prey(self) -> list[str]:
        """The names of the prey, each of which has a column in `table`."""
        return list(self.units)

    def tidy(self) -> pd.DataFrame:
        """Return the table with the columns of hauls.csv."""
        names = ["season" if c == "quarter" and self.seasons else c for c in COLUMNS]
        absent = {"year", "quarter"} - set(self.table)
        return self.table.reindex(columns=[c for c in (*names, *self.prey) if c not in absent])


class Ledger:
    """Track which records are kept, and count the rest under the first reason that applies.

    `notes` holds any extra rows for the summary that `rows` returns.
    """

    def __init__(self, record: str, count: int) -> None:
        self.record, self.kept = record, np.ones(count, dtype=bool)
        self.reasons: dict[str, int] = {}
        self._unread, self.notes = 0, list[tuple[str, str, str, int]]()

    def note_unwanted(self, counts: Mapping[str, int]) -> None:
        """Add `counts`, by column, of records that `where` dropped before the ledger was made."""
        self.reasons |= {_UNWANTED.format(column): count for column, count in counts.items()}
        self._unread += sum(counts.values())

    def leave_out_unwanted(self, columns: np.ndarray | pd.Series) -> None:
        """Leave out records that fail `where`. `columns` has each one's failed column, or ""."""
        for column in filter(None, pd.unique(columns)):
            self.leave_out(columns == column, _UNWANTED.format(column))

    def leave_out(self, bad: np.ndarray | pd.Series, reason: str, *, loud: bool = False) -> None:
        """Leave out the records marked in `bad` for `reason`, with a warning if `loud`."""
        count = int((self.kept & np.asarray(bad)).sum())
        if count:
            self.reasons[reason] = self.reasons.get(reason, 0) + count
            self.kept &= ~np.asarray(bad)
            if loud:
                warn(
                    "left-out",
                    f"{count:,} of {len(self.kept):,} {self.record} were left out: {reason}.",
                )

    def select(self, hauls: pd.DataFrame, selection: Selection) -> None:
        """Leave out the hauls that `selection` excludes, and those with no position or period.

        If the user defined seasons, this also sets each haul's season and its year in `hauls`.
        """
        wanted = {"year": selection.years, "quarter": selection.quarters, "gear": selection.gear}
        for column, choice in wanted.items():
            if choice is not None and column not in hauls:
                raise InputError(f"The survey has no {column} to select by. Add that column.")
        for column in {"year", "quarter"} & set(hauls):
            self.leave_out(hauls[column].isna(), "no year or quarter", loud=True)
        if selection.seasons:
            given = hauls.rename(columns=lambda c: "season" if plain(c) == "season" else c)
            given = given.filter(["time", "year", "season"]).assign(month=_months(hauls))
            self.leave_out(given["month"].isna(), "no month", loud=True)
            for name, values in in_seasons(given, selection.seasons, "The survey").items():
                hauls[name] = values
        if selection.years is not None:
            self.leave_out(~hauls["year"].between(*selection.years), "other year")
        if selection.quarters is not None:
            self.leave_out(~hauls["quarter"].isin(selection.quarters), "other quarter")
        if selection.seasons:
            self.leave_out(hauls["season"] == NO_SEASON, "in none of the seasons", loud=True)
        if selection.gear is not None:
            gear = hauls["gear"].map({name: label_key(name) for name in hauls["gear"].unique()})
            if absent := [name for name in selection.gear if label_key(name) not in set(gear)]:
                warn("no-effect", f"gear: no haul has {listed(absent)}.")
            self.leave_out(~gear.isin(list(map(label_key, selection.gear))), "other gear")
        self.leave_out(hauls["lon"].isna() | hauls["lat"].isna(), "no position", loud=True)
        self.leave_out(at_null_island(hauls), "0, 0 in place of a position", loud=True)

    def rows(self) -> list[tuple[str, str, str, int]]:
        """Return the summary as (record, status, reason, count) rows."""
        return [
            (self.record, "read", "", len(self.kept) + self._unread),
            (self.record, "used", "", int(self.kept.sum())),
            *((self.record, "left out", reason, n) for reason, n in self.reasons.items()),
            *self.notes,
        ]


def months_of(hauls: pd.DataFrame) -> pd.Series | None:
    """Return each haul's month, from dates or a column of months 1 to 12, or else None."""
    if "time" in hauls:
        return hauls["time"].dt.month
    stated = next((hauls[column] for column in hauls if plain(column) == "month"), None)
    return stated if stated is not None and stated.dropna().isin(range(1, 13)).all() else None


def date_range(hauls: pd.DataFrame) -> str:
    """Describe the span of the survey's dates as text, or of its years if it has no dates."""
    times = hauls.get("time")
    if times is None and {"year", "month", "day"} <= set(hauls) and "quarter" in hauls:
        times = pd.to_datetime(hauls[["year", "month", "day"]], errors="coerce")
    if times is not None and times.notna().any():
        return f"{times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"
    if "year" in hauls:
        return f"the years {hauls['year'].min()} to {hauls['year'].max()}"
    return "none"


def _months(hauls: pd.DataFrame) -> pd.Series:
    months = months_of(hauls)
    if months is None:
        raise InputError(
            "seasons needs each haul's month. Give the survey a date, or a month from 1 to 12."
        )
    return months


def assemble(
    hauls: pd.DataFrame,
    catches: dict[str, tuple[np.ndarray, str]],
    ledgers: list[Ledger],
    seasons: Seasons,
    credit: str = "",
    unreadable: dict[str, str] | None = None,
) -> Hauls:
    """Build `Hauls` from the hauls that the first ledger kept.

    `catches` maps each prey to its catch rate in every haul, and the units of that rate.
    """
    kept = ledgers[0].kept
    if not kept.any():
        reasons = "; ".join(f"{n} for {reason}" for reason, n in ledgers[0].reasons.items())
        raise InputError(f"No haul is left to use. Left out: {reasons or 'none was read'}.")
    for name in set(catches) & set(RESERVED):
        raise InputError(f"A prey cannot be called '{name}'. Choose another name.")
    table = hauls[kept].reset_index(drop=True)
    if seasons:
        table = table.drop(columns="quarter", errors="ignore")
    table = table.astype(dict.fromkeys({"year", "quarter"} & set(table), int))
    names = rectangle_names(table["lon"], table["lat"])
    if "rectangle" in table:
        stated = table["rectangle"].to_numpy()
        swapped = rectangle_names(table["lat"], table["lon"])
        if (stated == swapped).mean() > 0.5 > (stated == names).mean():
            raise InputError(
                "Longitude and latitude are swapped: only the other way round do the positions "
                "fall in their stated ICES rectangles. Swap the two columns' names."
            )
    table["rectangle"] = names
    report_odd_hauls(table)
    rows = [row for ledger in ledgers for row in ledger.rows()]
    for name, (rate, _) in catches.items():
        table[name] = rate[kept]
        unknown = int(table[name].isna().sum())
        if unknown:
            rows.append((f"catches of {name}", "left out", "catch unknown", unknown))
    records = pd.DataFrame(rows, columns=["record", "status", "reason", "count"])
    units = {name: units for name, (_, units) in catches.items()}
    return Hauls(table, units, records, credit, unreadable or {}, seasons)
