"""The `Hauls` result, and the ledger that counts the records used and left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from grids.ices import rectangle_names
from overlap.core.display import Displayed
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import Seasons
from overlap.survey.dates import (
    DAY_OF_YEAR,
    dates_of,
    days_of_year,
    months_of,
    own_seasons,
    stated_seasons,
)
from overlap.survey.fleets import fleet_columns, units_column, with_unknown_labels
from overlap.survey.plausible import at_null_island, report_odd_hauls, report_years_without
from overlap.survey.settings import Selection
from overlap.tables import label_key, plain
from overlap.tables.periods import in_seasons

COLUMNS = ("haul", "year", "quarter", "lon", "lat", "depth", "rectangle")
RESERVED = (*COLUMNS, "x", "y", "effort", "time", "vessel", "gear")
FILE = "name of file"  # a column for the hauls of several plain files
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
        The units of each prey's column. If surveys differ in them these are the commonest, and
        the table has each haul's as `units of PREY`.
    records
        How many records of each kind were read, used and left out, by reason.
    credit
        The acknowledgement of the data's source, or empty for a plain table.
    unreadable
        Columns that could not be read, with the error message to give if a formula uses one.
    seasons
        The months, if known, of each of the user's own seasons. With them `season` replaces
        `quarter`.
    quarters
        The quarters that were asked for, if any were. They are modelled however few their hauls.
    ages
        For each prey that is an age group: the name of its stock, and its first and last age.
    key_errors
        For each prey that rests on an age-length key: draws of the error in the log of each haul's
        catch, with shape (haul, draw).
    unused
        The columns of plain tables that count only if a formula names them.
    column_units
        The units of any of those that state one.
    """

    table: pd.DataFrame
    units: dict[str, str]
    records: pd.DataFrame
    credit: str = ""
    unreadable: dict[str, str] = field(default_factory=dict)
    seasons: Seasons = field(default_factory=dict)
    quarters: Sequence[int] = ()
    ages: dict[str, tuple[str, int, float]] = field(default_factory=dict)
    key_errors: dict[str, np.ndarray] = field(default_factory=dict)
    unused: Sequence[str] = ()
    column_units: dict[str, str] = field(default_factory=dict)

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

    def subset(self, kept: np.ndarray) -> "Hauls":
        errors = {prey: values[kept] for prey, values in self.key_errors.items()}
        return replace(self, table=self.table[kept].reset_index(drop=True), key_errors=errors)

    def tidy(self) -> pd.DataFrame:
        """Return the table with the columns of hauls.csv."""
        names = ["season" if c == "quarter" and self.seasons else c for c in COLUMNS]
        names += [*fleet_columns(self.table), *self.table.filter(map(units_column, self.prey))]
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

    def select(self, hauls: pd.DataFrame, selection: Selection) -> Seasons:
        """Leave out the hauls that `selection` excludes, and those with no position or period.

        Return any seasons. This sets in `hauls` each one's season, its year and its day of year.
        """
        wanted = {"year": selection.years, "quarter": selection.quarters, "gear": selection.gear}
        for column, choice in wanted.items():
            if choice is not None and column not in hauls:
                raise InputError(f"The survey has no {column} to select by. Add that column.")
        for column in {"year", "quarter"} & set(hauls):
            self.leave_out(hauls[column].isna(), "no year or quarter", loud=True)
        dates, seasons = dates_of(hauls), selection.seasons or own_seasons(hauls[self.kept])
        if seasons:
            given = _times_in_the_year(hauls)
            undated = given.filter(["month", "season"]).isna().all(axis=1)
            self.leave_out(undated, "no month or season", loud=True)
            for name, values in in_seasons(given, seasons, "The survey").items():
                hauls[name] = values
        if dates is not None and plain(DAY_OF_YEAR) not in map(plain, hauls):
            hauls[DAY_OF_YEAR] = days_of_year(dates, hauls["year"])
        if selection.years is not None:
            self.leave_out(~hauls["year"].between(*selection.years), "other year")
        if selection.quarters is not None:
            self.leave_out(~hauls["quarter"].isin(selection.quarters), "other quarter")
        if seasons:
            self.leave_out(
                ~hauls["season"].isin(list(seasons)), "in none of the seasons", loud=True
            )
        if selection.gear is not None:
            gear = hauls["gear"].map({name: label_key(name) for name in hauls["gear"].unique()})
            if absent := [name for name in selection.gear if label_key(name) not in set(gear)]:
                warn("no-effect", f"gear: no haul has {listed(absent)}.")
            self.leave_out(~gear.isin(list(map(label_key, selection.gear))), "other gear")
        self.leave_out(hauls["lon"].isna() | hauls["lat"].isna(), "no position", loud=True)
        self.leave_out(at_null_island(hauls), "0, 0 in place of a position", loud=True)
        return seasons

    def rows(self) -> list[tuple[str, str, str, int]]:
        """Return the summary as (record, status, reason, count) rows."""
        return [
            (self.record, "read", "", len(self.kept) + self._unread),
            (self.record, "used", "", int(self.kept.sum())),
            *((self.record, "left out", reason, n) for reason, n in self.reasons.items()),
            *self.notes,
        ]


def _times_in_the_year(hauls: pd.DataFrame) -> pd.DataFrame:
    """Return whichever of time, year, month and season the hauls have."""
    parts = {"month": months_of(hauls), "season": stated_seasons(hauls)}
    known = {name: values for name, values in parts.items() if values is not None}
    if not known:
        raise InputError(
            "seasons needs each haul's month or season. Give the survey a date, a month from 1 to "
            "12, or a column called season."
        )
    return hauls.filter(["time", "year"]).assign(**known)


class Catch(NamedTuple):
    """A prey's catch `rate` in each haul, and the `units` of each, or of all.

    For an age group the rate is that of all ages. `sizes` then has a row for each part of a catch:
    the index of its `haul`, its `amount`, and its `length_cm` or else its `age`, which with `plus`
    means that age or older.
    """

    rate: np.ndarray
    units: np.ndarray | str
    sizes: pd.DataFrame | None = None


class Survey(NamedTuple):
    """What one reader found: its hauls, the catches in them, and the rows of `Hauls.records`."""

    table: pd.DataFrame
    catches: dict[str, Catch]
    records: list[tuple[str, str, str, int]]
    seasons: Seasons
    credit: str = ""
    unreadable: Mapping[str, str] = {}
    unused: Sequence[str] = ()
    column_units: Mapping[str, str] = {}


def kept_hauls(
    hauls: pd.DataFrame, catches: dict[str, Catch], ledgers: list[Ledger], seasons: Seasons
) -> Survey:
    """Return the hauls that the first ledger kept, with their catches."""
    kept = ledgers[0].kept
    if not kept.any():
        reasons = "; ".join(f"{n} for {reason}" for reason, n in ledgers[0].reasons.items())
        raise InputError(f"No haul is left to use. Left out: {reasons or 'none was read'}.")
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

    def of_kept(rate: np.ndarray, units: np.ndarray | str, sizes: pd.DataFrame | None) -> Catch:
        if sizes is not None:
            sizes = sizes[kept[sizes["haul"]]]
            sizes = sizes.assign(haul=(np.cumsum(kept) - 1)[sizes["haul"]])
        return Catch(rate[kept], units if isinstance(units, str) else units[kept], sizes)

    catches = {name: of_kept(*catch) for name, catch in catches.items()}
    return Survey(table, catches, [row for each in ledgers for row in each.rows()], seasons)


def joined(first: Survey, second: Survey) -> Survey:
    """Put the hauls of two readers in one table."""
    times = [sorted({"year", "quarter", "season"} & set(each.table)) for each in (first, second)]
    if times[0] != times[1]:
        raise InputError(
            f"The DATRAS hauls have the periods {listed(times[0])}, but the plain tables have "
            f"{listed(times[1]) or 'none'}. Give those a date, or set seasons."
        )
    catches = {}
    for name, one in first.catches.items():
        other, sizes = second.catches[name], None
        units = [np.broadcast_to(np.asarray(c.units, object), c.rate.shape) for c in (one, other)]
        if one.sizes is not None and other.sizes is not None:
            later = other.sizes.assign(haul=other.sizes["haul"] + len(first.table))
            sizes = pd.concat([one.sizes, later], ignore_index=True)
        catches[name] = Catch(np.r_[one.rate, other.rate], np.concatenate(units), sizes)
    dated = [each.table.assign(month=months_of(each.table)) for each in (first, second)]
    table = pd.concat(dated, ignore_index=True).drop(columns="time", errors="ignore")
    records = pd.DataFrame(first.records + second.records).groupby([0, 1, 2], sort=False).sum()
    rows = list(records.reset_index().itertuples(index=False, name=None))
    return second._replace(
        table=table.infer_objects(),
        catches=catches,
        records=rows,
        seasons=first.seasons,
        credit=first.credit,
        unused=(),
    )


def assemble(survey: Survey) -> Hauls:
    """Put the catch rates in the table of hauls, and warn of any hauls that look wrong."""
    for name in set(survey.catches) & set(RESERVED):
        raise InputError(f"A prey cannot be called '{name}'. Choose another name.")
    table, rows, units = with_unknown_labels(survey.table), list(survey.records), {}
    report_odd_hauls(table)
    for name, catch in survey.catches.items():
        each = pd.Series(np.atleast_1d(catch.units), dtype=object)
        units[name] = each.mode()[0]
        if each.nunique() > 1:
            table[units_column(name)] = each
        table[name] = catch.rate
        if unknown := int(table[name].isna().sum()):
            rows.append((f"catches of {name}", "left out", "catch unknown", unknown))
    records = pd.DataFrame(rows, columns=["record", "status", "reason", "count"])
    report_years_without(table, list(units))
    hauls = Hauls(table, units, records, survey.credit, dict(survey.unreadable), survey.seasons)
    return replace(hauls, unused=survey.unused, column_units=dict(survey.column_units))
