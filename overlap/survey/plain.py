"""Plain survey tables: a column per prey, or a row per haul and prey."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from grids.ices import rectangle_corner
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.survey.hauls import RESERVED, Hauls, Ledger, assemble
from overlap.survey.settings import Prey, Selection
from overlap.survey.species import aphia_ids
from overlap.tables import Table, plain

_EFFORT_LIKE = "effort|duration|hauldur|hours|minutes|swept"


def read_plain(tables: list[Table], prey: dict[str, Prey], selection: Selection) -> Hauls:
    unreadable: dict[str, str] = {}
    tables = [replace(table, aliases=dict[str, str](**selection.columns)) for table in tables]
    _check_named(tables, prey)
    parts = [_read(table, prey, unreadable) for table in tables]
    parts = [part.drop(columns=list(unreadable), errors="ignore") for part in parts]
    if len({"effort" in part for part in parts}) > 1:
        raise InputError("Only some survey tables have an effort column. Give it in all or none.")
    source = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    hauls = pd.concat(parts, ignore_index=True)
    ledger = Ledger("hauls", len(hauls))
    if len(parts) > 1:
        earliest = pd.Series(source).groupby(
            pd.util.hash_pandas_object(pd.concat(parts, join="inner"), index=False).to_numpy()
        )
        ledger.leave_out(source > earliest.transform("min"), "repeated in another file", loud=True)
    if "haul" not in hauls or hauls["haul"].isna().any():
        hauls["haul"] = (hauls.index + 1).astype(str)
    ledger.select(hauls, selection)
    per = ""
    if "effort" in hauls:
        per = "per unit effort"
        ledger.leave_out(~(hauls["effort"] > 0), "no positive effort", loud=True)
        warn("Catches were divided by effort. If they are rates already, set columns.effort = ''.")
    elif "effort" not in selection.columns and (
        unused := [c for c in hauls if re.search(_EFFORT_LIKE, plain(c))]
    ):
        warn(
            f"Catches were not divided by {listed(unused)}. If that is their effort, set "
            "columns.effort."
        )
    for name, complaint in unreadable.items():
        warn(f"The column {name} is not used. {complaint}")
    effort = hauls["effort"].where(hauls["effort"] > 0) if per else 1.0
    rates = {}
    for name, entry in prey.items():
        if entry.units is None and entry.length_weight is None:
            entry = entry.model_copy(update={"units": f"catch {per}".strip()})
        rates[name] = entry.converted(name, (hauls[name] / effort).to_numpy(), per)
        if unknown := int((hauls[name].isna() & ledger.kept).sum()):
            warn(f"{name}: {unknown:,} empty cells count as unknown catches, not as zeros.")
    return assemble(hauls, rates, [ledger], selection.seasons, unreadable=unreadable)


def _check_named(tables: list[Table], prey: dict[str, Prey]) -> None:
    """A prey that no long table names is more likely misspelt than never caught."""
    labels = {
        label for table in tables if table.find("prey") for label in table.text("prey").dropna()
    }
    for taxon in (taxon for name, entry in prey.items() for taxon in entry.taxa(name)):
        has_column = any(table.find(str(taxon)) for table in tables)
        if (
            labels
            and not has_column
            and not any(_meaning(label) <= _meaning(taxon) for label in labels)
        ):
            raise InputError(
                f"The survey has no rows of '{taxon}'. {suggestion(taxon, sorted(labels))}"
            )


def _read(table: Table, prey: dict[str, Prey], unreadable: dict[str, str]) -> pd.DataFrame:
    """One row per haul, with its catches not yet divided by effort."""
    wide = {name: [table.find(str(t)) for t in entry.taxa(name)] for name, entry in prey.items()}
    long = not all(map(all, wide.values())) and table.find("prey") is not None
    hauls = pd.concat([_positions(table), table.periods()], axis=1)
    for name in ("haul", "vessel", "gear", "rectangle"):
        if table.find(name):
            hauls[name] = table.text(name)
    if table.find("effort"):
        hauls["effort"] = table.numbers("effort", least=0)
    identity = list(hauls)
    taken = {table.find(name) for name in (*RESERVED, "date")}
    taken |= {column for columns in wide.values() for column in columns}
    taken |= {table.find(name) for name in ("prey", "catch", "length_cm")} if long else set()
    covariates = {column: column for column in table.columns if column not in taken}
    for name, column in (covariates | {"depth": table.find("depth") or ""}).items():
        if column and plain(name) not in map(plain, prey):
            try:
                hauls[name] = (
                    table.numbers(name, least=0) if name == "depth" else table.covariate(name)
                )
            except InputError as error:
                unreadable[name] = str(error)
    if long:
        return _widen(table, hauls, identity, prey, unreadable)
    for name, entry in prey.items():
        if entry.needs_length:
            raise InputError(
                f"Prey '{name}' needs lengths, but {table.label} has a column per prey."
            )
        hauls[name] = sum(table.numbers(str(taxon), least=0) for taxon in entry.taxa(name))
    return hauls


def _positions(table: Table) -> pd.DataFrame:
    """Positions, or for catches reported by ICES rectangle alone, the rectangles' centres."""
    if table.find("lon") or table.find("lat") or not table.find("rectangle"):
        return pd.concat(table.positions(), axis=1, keys=["lon", "lat"])
    names = table.labels("rectangle")
    table.refuse(
        ~names.str.fullmatch(r"\d\d[A-Ma-m]\d"),
        "rectangle",
        "a rectangle is named like 41E7. If a spreadsheet made a number of it, import it as text",
    )
    corners = {name: rectangle_corner(name) for name in names.unique()}
    centres = np.array(names.map(corners).tolist()) + np.array([0.5, 0.25])
    warn(f"{table.label} has no positions, so its records stand at their rectangles' centres.")
    return pd.DataFrame(centres, columns=["lon", "lat"], index=names.index)


def _meaning(label: object) -> set[int] | set[str]:
    try:
        return aphia_ids(str(label))
    except InputError:
        return {plain(label)}


def _widen(
    table: Table,
    rows: pd.DataFrame,
    identity: list[str],
    prey: dict[str, Prey],
    unreadable: dict[str, str],
) -> pd.DataFrame:
    """Sum the rows of each haul and prey. A haul with no row for a prey caught none."""
    haul = rows.groupby(identity, dropna=False, sort=False).ngroup().to_numpy()
    constant = rows.groupby(haul).nunique().max() <= 1
    for name in constant.index[~constant]:
        unreadable[name] = (
            f"{table.label}: {name} differs between the rows of one haul. Make it the same."
        )
    hauls = rows.loc[:, constant].groupby(haul).first()
    labels, catch = table.text("prey"), table.numbers("catch", least=0).to_numpy()
    if "haul" not in identity:
        sizes = table.text("length_cm") if table.find("length_cm") else ""
        again = pd.DataFrame({"haul": haul, "prey": labels, "size": sizes}).duplicated()
        table.refuse(
            again,
            "prey",
            "an earlier row has it at the same place and time. Name the column that tells hauls "
            "apart as columns.haul",
        )
    elif copies := int(table.cells.duplicated().sum()):
        warn(f"{table.label}: {copies:,} rows are exact copies of others, and were added to them.")
    meanings = {label: _meaning(label) for label in labels.dropna().unique()}
    for name, entry in prey.items():
        mine = np.zeros(len(rows), dtype=bool)
        for taxon in entry.taxa(name):
            matches = [label for label, ids in meanings.items() if ids <= _meaning(taxon)]
            mine |= labels.isin(matches).to_numpy()
        amount = catch[mine]
        if entry.needs_length:
            length = table.rows(mine).numbers("length_cm", least=0).to_numpy()
            amount = amount * np.where(
                np.isnan(length) & (amount != 0), np.nan, entry.worth(np.nan_to_num(length), 0)
            )
        hauls[name] = np.bincount(haul[mine], weights=amount, minlength=len(hauls))
        if absent := len(hauls) - len(set(haul[mine])):
            warn(
                f"{name}: {absent:,} hauls of {table.label} have no row for it, and count as zero."
            )
    return hauls
