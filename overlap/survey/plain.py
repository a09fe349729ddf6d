"""Read survey tables that are not from DATRAS.

There are three layouts: wide (a column per prey), long (a row per haul and species), and separate
tables of hauls and catches.
"""

from collections import Counter

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.survey.dates import DAY_OF_YEAR
from overlap.survey.hauls import FILE, RESERVED, Catch, Ledger, Survey, kept_hauls
from overlap.survey.joining import join
from overlap.survey.labels import labels_of
from overlap.survey.numbering import number_hauls, report_sums, with_layers_aligned
from overlap.survey.plausible import report_lost_hauls
from overlap.survey.rates import per_effort, question_efforts, to_one_unit, units_of_rate
from overlap.survey.rows import (
    EFFORT_UNIT,
    IDENTITY,
    Catches,
    RawSurvey,
    describe_hauls,
    is_long,
    read_catches,
    read_covariates,
)
from overlap.survey.settings import Prey, Selection
from overlap.survey.unused import report_columns_of_catches
from overlap.tables import Table, plain
from overlap.tables.names import one_spelling
from overlap.tables.reading import check_alike, first_failing, unwanted, without_shared_filters
from overlap.tables.settings import Condition

_DIFFERS = "differs between the rows of one haul. Make it the same."
_OF_A_HAUL = ("haul", "lon", "lat", "x", "y", "time", "date", "year", "quarter", "vessel", "gear")


def own_settings(selection: Selection, table: Table) -> Selection:
    """Refuse settings that do not apply to plain tables. `validity` becomes a filter if it can."""
    keys = selection.model_fields_set & {"validity", "standard_species", "swept_area"}
    if "validity" in keys and (column := table.find("validity", "haulval")):
        where = {column: Condition(among=[*selection.validity])} | selection.where
        selection, keys = selection.model_copy(update={"where": where}), keys - {"validity"}
    elif "validity" in keys and set(selection.validity) <= {"V", "N"}:
        warn("no-effect", f"validity has no effect, since {table.label} has no such column.")
        keys -= {"validity"}
    for key in keys:
        raise InputError(
            f"{key} is for DATRAS files, and {table.label} is a plain table. Choose its rows with "
            "where, and name its effort in columns."
        )
    return selection


def read_plain(
    tables: list[Table], of_catches: list[Table], prey: dict[str, Prey], selection: Selection
) -> Survey:
    """Return the hauls in `tables` with each prey's catch rate, joining any tables `of_catches`."""
    for alike in (tables, of_catches):
        check_alike(selection, [table.log for table in alike])
    of_catches = [without_shared_filters(table, tables[:1]) for table in of_catches]
    for table in (t for t in of_catches if t.each("effort") and not tables[0].each("effort")):
        raise InputError(
            f"{table.label}: {listed(table.each('effort'))} belongs with the hauls, since those "
            "that caught nothing need it too. Move it; or if the catches are rates already, set "
            "columns.effort = ''."
        )
    data = _read_separate(tables, of_catches, prey) if of_catches else _read_combined(tables, prey)
    hauls, ledger = data.hauls, data.ledger
    if "haul" not in hauls or hauls["haul"].isna().any():
        hauls["haul"] = (hauls.index + 1).astype(str)
    seasons = ledger.select(hauls, selection)
    per, label = per_effort(tables, hauls, ledger, selection)
    if "depth" in data.unreadable:  # any other is refused if a formula names it
        warn("left-out", f"The column depth is not used. {data.unreadable['depth']}")
    data.rows.leave_out(~ledger.kept[data.haul], "their haul was left out")
    long = [table for table in of_catches or tables if is_long(table, prey)]
    units_of_catch = {name: to_one_unit(data, name) for name in prey}
    totals = _totals(data, prey, joined=bool(of_catches))
    if not of_catches:
        nonempty = np.bincount(data.haul, data.catches.nonempty, len(hauls)) > 0
        kinds = data.catches.kinds["prey"].nunique() if long else len(prey)
        report_lost_hauls(hauls[ledger.kept], totals[ledger.kept], nonempty[ledger.kept], kinds)
    effort = hauls["effort"].where(hauls["effort"] > 0) if "effort" in hauls else 1.0
    rates = {}
    for name, entry in prey.items():
        units = units_of_rate(name, entry, units_of_catch[name], per, label)
        rate = (totals[name] / effort).to_numpy()
        sizes = None if entry.age is None else _sizes(data, name)
        rates[name] = Catch(*entry.converted(name, rate, units, ledger.kept), sizes)
    question_efforts(tables[0], hauls[ledger.kept], per, prey)
    if long:
        report_columns_of_catches(long, data)
    ledgers = [ledger, data.rows] if long or of_catches else [ledger]
    survey = kept_hauls(hauls.drop(columns=EFFORT_UNIT, errors="ignore"), rates, ledgers, seasons)
    read = {*IDENTITY, *RESERVED, "month", "day", "season"}
    read |= {plain(column) for table in tables for column in table.log.parts}
    unused = [name for name in survey.table if plain(name) not in read and name != DAY_OF_YEAR]
    return survey._replace(unreadable=data.unreadable, unused=unused, column_units=data.units)


def _sizes(data: RawSurvey, prey: str) -> pd.DataFrame:
    """Return a prey's catch rows as `Catch.sizes`."""
    sizes = data.catches.sizes.reindex(columns=["length_cm", "age", "plus"])
    rows = sizes.assign(haul=data.haul, amount=data.catches.amounts[prey]).reset_index(drop=True)
    return rows[data.rows.kept & data.catches.of_prey[prey].to_numpy()]


def _stacked(tables: list[Table], parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate one DataFrame per table, indexed by (file number, file label, row)."""
    return pd.concat(parts, keys=list(enumerate(table.label for table in tables)))


def _haul_rows(
    tables: list[Table], prey: dict[str, Prey], unreadable: dict[str, str], units: dict[str, str]
) -> pd.DataFrame:
    """Return the haul columns and covariates of every row of `tables`."""
    parts = [describe_hauls(t).join(read_covariates(t, prey, unreadable, units)) for t in tables]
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
    units: dict[str, str] = {}
    described, catches = _haul_rows(tables, prey, unreadable, units), _catch_rows(tables, prey)
    long = np.repeat([is_long(t, prey) for t in tables], [len(t.cells) for t in tables])
    described = with_layers_aligned(described, catches.kinds)
    repeated = _repeated_in_files(described, catches) & ~long
    haul = np.full(len(described), -1)
    haul[~repeated] = number_hauls(described[~repeated], catches.kinds[~repeated], long[~repeated])
    haul[repeated] = haul.max() + 1 + np.arange(repeated.sum())
    constant = described.groupby(haul).nunique().max() <= 1
    for name in constant.index[~constant]:
        unreadable[name] = f"{name} {_DIFFERS}"
    hauls = _with_file(described.loc[:, constant]).groupby(haul).first().reset_index(drop=True)
    ledger, rows = Ledger("hauls", len(hauls)), Ledger("catch rows", len(haul))
    ledger.note_unwanted(sum(counts, Counter()))
    ledger.leave_out(hauls.index.isin(haul[repeated]), "repeated in another file", loud=True)
    rows.leave_out_unwanted(np.concatenate(ruled_out))
    _leave_out_repeats(tables, catches, haul, rows)
    return RawSurvey(hauls, ledger, catches, haul, rows, unreadable, units)


def _read_separate(
    tables: list[Table], of_catches: list[Table], prey: dict[str, Prey]
) -> RawSurvey:
    """Read hauls from `tables`, and join the catch tables `of_catches` to them."""
    copies, haul = join(tables, of_catches)
    reasons = [first_failing(table) for table in tables]
    wanted = _require_rows([t.rows(r == "") for t, r in zip(tables, reasons, strict=True)])
    reason, unreadable = np.concatenate(reasons), dict[str, str]()
    units: dict[str, str] = {}
    hauls = _with_file(_haul_rows(wanted, prey, unreadable, units)).reset_index(drop=True)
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
    return RawSurvey(hauls, ledger, catches, haul, rows, unreadable, units)


def _with_file(rows: pd.DataFrame) -> pd.DataFrame:
    """Add each row's file, if there are several and no column says whether they are one survey."""
    files = rows.index.get_level_values(1)
    return rows if files.nunique() < 2 or "survey" in rows else rows.assign(**{FILE: files})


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
