"""Read survey tables that are not from DATRAS.

There are three layouts: wide (a column per prey), long (a row per haul and species), and separate
tables of hauls and catches.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.survey.fleets import fleet_columns, fleets_of
from overlap.survey.hauls import Catch, Ledger, Survey, kept_hauls
from overlap.survey.joining import join
from overlap.survey.labels import labels_of
from overlap.survey.numbering import number_hauls, report_sums, with_layers_aligned
from overlap.survey.plausible import report_lost_hauls
from overlap.survey.rows import (
    EFFORT_UNIT,
    Catches,
    describe_hauls,
    is_long,
    read_catches,
    read_covariates,
)
from overlap.survey.settings import Prey, Selection
from overlap.survey.units import UNNAMED_EFFORT
from overlap.tables import Table, plain
from overlap.tables.names import one_spelling
from overlap.tables.reading import check_alike, first_failing, unwanted

_EFFORT_LIKE = "effort|duration|hauldur|hours|minutes|swept"
_DIFFERS = "differs between the rows of one haul. Make it the same."
_OF_A_HAUL = ("haul", "lon", "lat", "x", "y", "time", "date", "year", "quarter", "vessel", "gear")


@dataclass(frozen=True)
class RawSurvey:
    """Hauls and catch rows, before the catches are summed.

    `haul` gives each catch row's index in `hauls`. `ledger` tracks the hauls that are kept, and
    `rows` the catch rows; any catch row with no haul is already left out.
    """

    hauls: pd.DataFrame
    ledger: Ledger
    catches: Catches
    haul: np.ndarray
    rows: Ledger
    unreadable: dict[str, str]


def check_settings(selection: Selection, table: Table) -> None:
    """Refuse settings that do not apply to plain tables."""
    for key in selection.model_fields_set & {"validity", "standard_species", "swept_area"}:
        if key != "validity" or not set(selection.validity) <= {"V", "N"}:
            raise InputError(
                f"{key} is for DATRAS files, and {table.label} is a plain table. Choose its rows "
                "with where, and name its effort in columns."
            )


def read_plain(
    tables: list[Table], of_catches: list[Table], prey: dict[str, Prey], selection: Selection
) -> Survey:
    """Return the hauls in `tables` with each prey's catch rate, joining any tables `of_catches`."""
    for alike in (tables, of_catches):
        check_alike(selection, [table.log for table in alike])
    of_catches = [_catch_filters(table, tables[0]) for table in of_catches]
    for table in (t for t in of_catches if t.find("effort") and not tables[0].find("effort")):
        raise InputError(
            f"{table.about('effort')} belongs with the hauls, since those that caught nothing need "
            "it too. Move it; or if the catches are rates already, set columns.effort = ''."
        )
    data = _read_separate(tables, of_catches, prey) if of_catches else _read_combined(tables, prey)
    hauls, ledger = data.hauls, data.ledger
    if "haul" not in hauls or hauls["haul"].isna().any():
        hauls["haul"] = (hauls.index + 1).astype(str)
    seasons = ledger.select(hauls, selection)
    per, label = _per_effort(tables, hauls, ledger, selection)
    for name, message in data.unreadable.items():
        if name == "depth" or not message.endswith(_DIFFERS):  # sex or size may vary in a haul
            warn("left-out", f"The column {name} is not used. {message}")
    data.rows.leave_out(~ledger.kept[data.haul], "their haul was left out")
    long = [table for table in of_catches or tables if is_long(table, prey)]
    totals = _totals(data, prey, joined=bool(of_catches))
    if not of_catches:
        nonempty = np.bincount(data.haul, data.catches.nonempty, len(hauls)) > 0
        kinds = data.catches.kinds["prey"].nunique() if long else len(prey)
        report_lost_hauls(hauls[ledger.kept], totals[ledger.kept], nonempty[ledger.kept], kinds)
    effort = hauls["effort"].where(hauls["effort"] > 0) if "effort" in hauls else 1.0
    rates = {}
    for name, entry in prey.items():
        amount = "kg" if entry.length_weight else "catch"
        rate, units = (totals[name] / effort).to_numpy(), amount + (per if entry.units else label)
        sizes = None if entry.age is None else _sizes(data, name)
        rates[name] = Catch(*entry.converted(name, rate, units, ledger.kept), sizes)
    ledgers = [ledger, data.rows] if long or of_catches else [ledger]
    survey = kept_hauls(hauls.drop(columns=EFFORT_UNIT, errors="ignore"), rates, ledgers, seasons)
    return survey._replace(unreadable=data.unreadable)


def _sizes(data: RawSurvey, prey: str) -> pd.DataFrame:
    """Return a prey's catch rows as `Catch.sizes`."""
    sizes = data.catches.sizes.reindex(columns=["length_cm", "age", "plus"])
    rows = sizes.assign(haul=data.haul, amount=data.catches.amounts[prey]).reset_index(drop=True)
    return rows[data.rows.kept & data.catches.of_prey[prey].to_numpy()]


def _catch_filters(catches: Table, hauls: Table) -> Table:
    """Drop from `catches` the `where` filters on columns that `hauls` has too.

    Those filters apply to the hauls, and a haul that is left out loses its catches anyway.
    """
    assert catches.settings is not None
    shared = set(map(plain, hauls.columns))
    where = {name: c for name, c in catches.settings.where.items() if plain(name) not in shared}
    return replace(catches, settings=catches.settings.model_copy(update={"where": where}))


def _stacked(tables: list[Table], parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate one DataFrame per table, indexed by (file number, file label, row)."""
    return pd.concat(parts, keys=list(enumerate(table.label for table in tables)))


def _haul_rows(
    tables: list[Table], prey: dict[str, Prey], unreadable: dict[str, str]
) -> pd.DataFrame:
    """Return the haul columns and covariates of every row of `tables`."""
    parts = [describe_hauls(t).join(read_covariates(t, prey, unreadable)) for t in tables]
    rows = _stacked(tables, parts).drop(columns=list(unreadable), errors="ignore")
    for name in rows.columns[[dtype.kind == "O" for dtype in rows.dtypes]]:
        rows[name] = one_spelling(rows[name], f"The survey's {name}")
    return rows


def _catch_rows(tables: list[Table], prey: dict[str, Prey]) -> Catches:
    long = [table for table in tables if is_long(table, prey)]
    labels = {label for table in long for label in table.text("prey").dropna().unique()}
    if long and len(long) < len(tables):  # a prey with a column need not have rows too
        labels |= {str(taxon) for name, entry in prey.items() for taxon in entry.taxa(name)}
    by_prey = labels_of(prey, labels) if long else {}
    parts = [read_catches(table, prey, by_prey) for table in tables]
    return Catches(*(_stacked(tables, list(each)) for each in zip(*parts, strict=True)))


def _filter_hauls(table: Table, prey: dict[str, Prey]) -> tuple[Table, Counter[str], np.ndarray]:
    """Apply `where` to a table that holds both hauls and catches.

    Return the table without the excluded hauls, their counts by column, and for each remaining row
    the column that excludes its catch, or "". A haul whose only catch is excluded, by sex or size
    for instance, stays as an empty haul.
    """
    failing = unwanted(table)
    if not failing:
        return table, Counter(), first_failing(table, {})
    haul, of_catches = np.arange(len(table.cells)), {}
    if is_long(table, prey) or table.find("layer"):
        columns = [column for part in _OF_A_HAUL for column in table.each(part)]
        haul = table.cells.groupby(columns or haul, dropna=False).ngroup().to_numpy()
        catch_columns = {table.find(part) for part in ("prey", "catch", "length_cm", "layer")}
        for column, out in failing.items():
            if column in catch_columns or pd.Series(out).groupby(haul).nunique().max() > 1:
                of_catches[column] = out
    reason = first_failing(table, {c: out for c, out in failing.items() if c not in of_catches})
    counts = Counter(reason[(reason != "") & ~pd.Series(haul).duplicated().to_numpy()].tolist())
    return table.rows(reason == ""), counts, first_failing(table, of_catches)[reason == ""]


def _read_combined(tables: list[Table], prey: dict[str, Prey]) -> RawSurvey:
    """Read hauls and catches from tables whose rows hold both."""
    filtered, counts, ruled_out = zip(*(_filter_hauls(t, prey) for t in tables), strict=True)
    tables, unreadable = _require_rows(list(filtered)), dict[str, str]()
    described, catches = _haul_rows(tables, prey, unreadable), _catch_rows(tables, prey)
    long = np.repeat([is_long(t, prey) for t in tables], [len(t.cells) for t in tables])
    described = with_layers_aligned(described, catches.kinds)
    repeated = _repeated_in_files(described, catches) & ~long
    haul = np.full(len(described), -1)
    haul[~repeated] = number_hauls(described[~repeated], catches.kinds[~repeated], long[~repeated])
    haul[repeated] = haul.max() + 1 + np.arange(repeated.sum())
    constant = described.groupby(haul).nunique().max() <= 1
    for name in constant.index[~constant]:
        unreadable[name] = f"{name} {_DIFFERS}"
    hauls = described.loc[:, constant].groupby(haul).first().reset_index(drop=True)
    ledger, rows = Ledger("hauls", len(hauls)), Ledger("catch rows", len(haul))
    ledger.note_unwanted(sum(counts, Counter()))
    ledger.leave_out(hauls.index.isin(haul[repeated]), "repeated in another file", loud=True)
    rows.leave_out_unwanted(np.concatenate(ruled_out))
    _leave_out_repeats(tables, catches, haul, rows)
    return RawSurvey(hauls, ledger, catches, haul, rows, unreadable)


def _read_separate(
    tables: list[Table], of_catches: list[Table], prey: dict[str, Prey]
) -> RawSurvey:
    """Read hauls from `tables`, and join the catch tables `of_catches` to them."""
    copies, haul = join(tables, of_catches)
    reasons = [first_failing(table) for table in tables]
    wanted = _require_rows([t.rows(r == "") for t, r in zip(tables, reasons, strict=True)])
    reason, unreadable = np.concatenate(reasons), dict[str, str]()
    hauls = _haul_rows(wanted, prey, unreadable).reset_index(drop=True)
    ledger, rows = Ledger("hauls", len(hauls)), Ledger("catch rows", len(haul))
    ledger.note_unwanted(Counter(reason[reason != ""].tolist()))
    ledger.leave_out(copies[reason == ""], "repeated", loud=True)
    rows.leave_out(haul < 0, "the table of hauls lacks theirs", loud=True)
    rows.leave_out(reason[haul] != "", "their haul was left out")
    haul = np.where(rows.kept, np.cumsum(reason == "")[haul] - 1, 0)
    has_rows = pd.Series(hauls.index.isin(haul[rows.kept]))
    if "year" in hauls:
        unreported = has_rows.groupby(hauls["year"]).transform("sum") == 0
        years = listed(f"{year:.0f}" for year in sorted(hauls["year"][unreported].unique()))
        ledger.leave_out(unreported, f"no catch rows at all for {years}", loud=True)
    if empty := int((ledger.kept & ~has_rows).sum()):
        warn(
            "counted-as-zero",
            f"{empty:,} of {len(hauls):,} hauls have no catch rows, and count as empty nets.",
        )
    catches = _catch_rows(of_catches, prey)
    failing = [first_failing(table) for table in of_catches]
    rows.leave_out_unwanted(np.concatenate(failing))
    _leave_out_repeats(of_catches, catches, haul, rows)
    return RawSurvey(hauls, ledger, catches, haul, rows, unreadable)


def _require_rows(tables: list[Table]) -> list[Table]:
    if all(table.cells.empty for table in tables):
        raise InputError("No haul is left to use: where rules them all out. Check its values.")
    return tables


def _repeated_in_files(described: pd.DataFrame, catches: Catches) -> np.ndarray:
    """Mark the rows that repeat a row of an earlier file, in every column that all files have."""
    file = pd.Series(described.index.get_level_values(0))
    if file.nunique() == 1:
        return np.zeros(len(file), dtype=bool)
    everywhere = described.notna().groupby(level=0).any().all()
    whole = pd.concat([described.loc[:, everywhere], catches.amounts, catches.kinds], axis=1)
    same = pd.util.hash_pandas_object(whole, index=False).to_numpy()
    return (file > file.groupby(same).transform("min")).to_numpy()


def _leave_out_repeats(
    tables: list[Table], catches: Catches, haul: np.ndarray, rows: Ledger
) -> None:
    """Leave out the catch rows whose haul and species are in an earlier file.

    Within one file such rows are summed instead, with a warning.
    """
    file = pd.Series(catches.kinds.index.get_level_values(0)).where(rows.kept)
    kinds = [haul, *(catches.kinds[name].to_numpy() for name in catches.kinds)]
    later = file > file.groupby(kinds).transform("min")
    rows.leave_out(later, "an earlier file has their haul and species", loud=True)
    for number, table in enumerate(tables):
        counted = (file == number).to_numpy() & catches.of_prey.any(axis=1).to_numpy()
        if counted.any():
            in_file = counted[catches.kinds.index.get_level_values(0) == number]
            report_sums(table.rows(in_file), haul[counted], catches.kinds[counted])


def _totals(data: RawSurvey, prey: dict[str, Prey], *, joined: bool) -> pd.DataFrame:
    """Return each haul's total catch of each prey. A haul with no row for a prey counts as zero."""
    kept, size = data.rows.kept, len(data.hauls)
    totals = {}
    for name in prey:
        amounts = data.catches.amounts[name].to_numpy()[kept]
        totals[name] = np.bincount(data.haul[kept], weights=amounts, minlength=size)
        if unknown := int((np.isnan(totals[name]) & data.ledger.kept).sum()):
            warn(
                "counted-as-unknown",
                f"{name}: {unknown:,} empty cells count as unknown catches, not as zeros.",
                prey=[name],
            )
        has_row = data.hauls.index.isin(data.haul[kept & data.catches.of_prey[name].to_numpy()])
        if absent := int((~has_row & data.ledger.kept).sum()):
            data.ledger.notes.append((f"catches of {name}", "used", "no row, so zero", absent))
            if not joined:
                warn(
                    "counted-as-zero",
                    f"{name}: {absent:,} hauls have no row for it, and count as zero.",
                    prey=[name],
                )
    return pd.DataFrame(totals)


def _per_effort(
    tables: list[Table], hauls: pd.DataFrame, ledger: Ledger, selection: Selection
) -> tuple[pd.Series, pd.Series]:
    """Return each haul's unit of effort, as " per ha", and the label for a prey with no units.

    Both are empty if there is no effort to divide by, as in a fleet that has none at all; its
    effort is set to 1. Other hauls without a positive effort are left out.
    """
    if "effort" not in hauls:
        unused = [c for c in hauls if re.search(_EFFORT_LIKE, plain(c)) and not _is_angle(c)]
        if unused and "effort" not in selection.columns:
            warn(
                "ambiguous-catch",
                f"Catches were not divided by {listed(unused)}. If that is their effort, set "
                "columns.effort.",
            )
        return pd.Series("", hauls.index), pd.Series("", hauls.index)
    fleet = pd.Series(fleets_of(hauls, fleet_columns(hauls)))
    has_effort = hauls["effort"].notna().groupby(fleet, observed=True).transform("any")
    has_effort |= not has_effort.any()
    if len({table.find("effort") is None for table in tables}) > 1 and has_effort.all():
        raise InputError(
            "Only some survey tables have an effort column. Give it in all or none; or if they are "
            "different surveys, name each in a column called survey."
        )
    if len(rated := fleet[~has_effort & ledger.kept].unique()):
        warn("as-read", f"No haul of {listed(rated)} has an effort, so those are taken as rates.")
    hauls["effort"] = hauls["effort"].where(has_effort, 1.0)
    ledger.leave_out(~(hauls["effort"] > 0), "no positive effort", loud=True)
    if "effort" not in selection.columns:
        warn(
            "as-read",
            "Catches were divided by effort. If they are rates already, set columns.effort = ''.",
        )
    if EFFORT_UNIT not in hauls:
        raise InputError("Effort is in several units within one haul. Bring it into one.")
    for _, units in hauls[EFFORT_UNIT].dropna().groupby(fleet, observed=True):
        if units.nunique() > 1:
            raise InputError(
                f"Effort is in several units: {listed(sorted(units.unique()))}. Bring it into one; "
                "or if they are different surveys, name each in a column called survey."
            )
    unit = (
        hauls[EFFORT_UNIT].groupby(fleet, observed=True).transform("first").fillna(UNNAMED_EFFORT)
    )
    stated = any(table.find("effort_units", "effort_unit") for table in tables)
    label = unit.where((unit == "km2") | stated | (unit.nunique() > 1), UNNAMED_EFFORT)
    return (" per " + unit).where(has_effort, ""), (" per " + label).where(has_effort, "")


def _is_angle(column: str) -> bool:
    """Return whether `column` is part of a position, such as minutes of latitude."""
    return plain(column).startswith(("lat", "lon"))
