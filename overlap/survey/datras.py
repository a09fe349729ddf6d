"""From DATRAS records to catch per hour."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.survey.exchange import KEY, Block
from overlap.survey.hauls import Hauls, Ledger, assemble
from overlap.survey.settings import Prey, Selection
from overlap.survey.species import APHIA_OF_TSN, STANDARD, aphia_ids

CREDIT = "Trawl data: ICES Database of Trawl Surveys (DATRAS), ICES, Copenhagen"
_KEPT = (
    "haul year quarter season lon lat depth rectangle effort vessel gear country survey month "
    "day hour daynight"
)


class Records(NamedTuple):
    """One block of a DATRAS file: its hauls and its catch rows, if any, and its count of ages."""

    hauls: pd.DataFrame | None
    catches: pd.DataFrame | None
    ages: int

    @classmethod
    def of(cls, block: Block) -> "Records":
        source = block.table.label.rpartition("#")[0] or block.table.label
        return cls(
            block.hauls().assign(source=source) if block.kind in ("HH", "CPUE") else None,
            block.catches().assign(source=source) if block.kind in ("HL", "CPUE") else None,
            len(block.table.cells) if block.kind == "CA" else 0,
        )


def read_datras(records: list[Records], prey: dict[str, Prey], selection: Selection) -> Hauls:
    of_hauls = [block.hauls for block in records if block.hauls is not None]
    of_catches = [block.catches for block in records if block.catches is not None]
    for kind, blocks in (("haul (HH)", of_hauls), ("catch (HL)", of_catches)):
        if not sum(map(len, blocks)):
            raise InputError(f"The DATRAS files hold no {kind} records. Give both HH and HL.")
    key = [part for part in KEY if all(part in block for block in of_hauls + of_catches)]
    hauls, catches = (
        pd.concat(
            (block.assign(block=number) for number, block in enumerate(blocks)), ignore_index=True
        )
        for blocks in (of_hauls, of_catches)
    )
    catches = catches.assign(
        **{c: np.nan for c in ("tsn", "total", "category") if c not in catches}
    )
    ledger, rows = Ledger("hauls", len(hauls)), Ledger("catch rows", len(catches))
    # Files that give both codes for a species translate for those that give only the TSN.
    both = catches[["tsn", "aphia"]].dropna().drop_duplicates("tsn")
    aphia_of_tsn = dict(both.to_numpy()) | APHIA_OF_TSN
    catches["aphia"] = catches["aphia"].fillna(catches["tsn"].map(aphia_of_tsn))
    catches["haul"] = _join(hauls, catches, key, ledger, rows)

    hauls["haul"] = hauls[key].agg(":".join, axis=1)
    for part in ("year", "quarter"):
        hauls[part] = pd.to_numeric(hauls[part], errors="coerce")
    _select(hauls, catches["haul"][rows.kept].to_numpy(), selection, ledger)
    rows.leave_out(~ledger.kept[catches["haul"]], "their haul was left out")

    named = catches.loc[catches["latin"] != "", ["latin", "aphia"]].dropna().drop_duplicates()
    names = {latin.capitalize(): int(aphia) for latin, aphia in named.to_numpy()}
    taxa = {
        name: set().union(*(aphia_ids(species, names) for species in entry.taxa(name)))
        for name, entry in prey.items()
    }
    untranslated = catches["haul"][rows.kept & catches["aphia"].isna() & catches["tsn"].notna()]
    rows.leave_out(~catches["aphia"].isin(set().union(*taxa.values())), "other species")
    catches = catches[rows.kept]
    rates = {}
    for name, entry in prey.items():
        rate = _per_hour(hauls, catches[catches["aphia"].isin(taxa[name])], entry, taxa[name])
        if not taxa[name] <= set(aphia_of_tsn.values()) and len(untranslated):
            rate[untranslated] = np.nan
            warn(f"{name}: unknown in {untranslated.nunique():,} hauls that name species by TSN.")
        rates[name] = entry.converted(name, rate, "h-1")

    ages = Ledger("age rows", sum(block.ages for block in records))
    ages.leave_out(ages.kept, "ages are not used")
    hauls["effort"] = hauls["minutes"] / 60
    hauls["depth"] = hauls["depth"].where(hauls["depth"] > 0)
    table = hauls[[column for column in _KEPT.split() if column in hauls]]
    return assemble(
        table.mask(table == ""),
        rates,
        [ledger, rows, *([ages] if len(ages.kept) else [])],
        selection.seasons,
        CREDIT,
    )


def _join(
    hauls: pd.DataFrame, catches: pd.DataFrame, key: list[str], ledger: Ledger, rows: Ledger
) -> np.ndarray:
    """The haul of each catch row, counting once a haul or a catch that two files repeat."""

    def numbered(parts: list[str]) -> tuple[np.ndarray, np.ndarray]:
        ids = pd.concat([hauls[parts], catches[parts]]).groupby(parts).ngroup().to_numpy()
        return ids[: len(hauls)], ids[len(hauls) :]

    haul_ids, catch_ids = numbered(key)
    hauls["id"] = haul_ids
    distinct = hauls.drop_duplicates(["id", "block", "lon", "lat"])
    clashes = distinct["id"][distinct.duplicated(["id", "block"])]
    ledger.leave_out(hauls["id"].isin(clashes), "two hauls share one key", loud=True)
    # ICES renames ships and corrects positions, so a repeat is also known by its time and place.
    renamed = pd.Series(False, hauls.index)
    for same in (["lon", "lat"], ["number"]):
        groups = hauls.groupby(["year", "month", "day", "hour", *same], dropna=False)
        away = (hauls[["lon", "lat"]] - groups[["lon", "lat"]].transform("first")).abs().max(axis=1)
        renamed |= (hauls["block"] > groups["block"].transform("min")) & (away < 0.5)
    repeated = hauls.duplicated("id") | (renamed & hauls[["day", "hour"]].notna().all(axis=1))
    ledger.leave_out(repeated, "repeated", loud=True)

    first = hauls.drop_duplicates("id")
    haul = pd.Series(first.index, index=first["id"]).reindex(catch_ids).to_numpy(copy=True)
    if "station" in key and np.isnan(haul).any():
        loose_hauls, loose_catches = numbered([part for part in key if part != "station"])
        free = first.index[~first["id"].isin(catch_ids)]
        candidates = pd.Series(free, index=loose_hauls[free])
        candidates = candidates[~candidates.index.duplicated(keep=False)]
        lost = np.isnan(haul)
        stations = pd.Series(catch_ids[lost]).groupby(loose_catches[lost]).transform("nunique")
        haul[lost] = np.where(stations == 1, candidates.reindex(loose_catches[lost]), np.nan)
        if found := len(set(haul[lost & ~np.isnan(haul)])):
            warn(f"{found} hauls have another station name in HL than in HH; joined without it.")
    rows.leave_out(np.isnan(haul), "no haul (HH) record", loud=True)
    haul = np.nan_to_num(haul).astype(int)

    own = pd.MultiIndex.from_arrays([catch_ids, catches["source"]])
    copies = hauls[repeated & (hauls["source"] != hauls.groupby("id")["source"].transform("first"))]
    rows.leave_out(own.isin(pd.MultiIndex.from_frame(copies[["id", "source"]])), "repeated")
    blocks = catches["block"].where(rows.kept)
    earliest = blocks.groupby([haul, catches["aphia"]]).transform("min")
    rows.leave_out(blocks > earliest, "an earlier file has their haul and species", loud=True)
    return haul


def _select(
    hauls: pd.DataFrame, with_rows: np.ndarray, selection: Selection, ledger: Ledger
) -> None:
    calendar = hauls.filter(["survey", "year", "quarter"])
    ledger.select(hauls, selection)
    validity = [code.upper() for code in selection.validity]
    ledger.leave_out(~hauls["validity"].isin(validity), "not valid (HaulVal)")
    ledger.leave_out(~hauls["data_type"].isin(list("CRSP")), "unknown DataType")
    ledger.leave_out(~(hauls["minutes"] > 0) & ~hauls["product"], "no positive duration")
    has_rows = pd.Series(hauls.index.isin(with_rows))
    period = [calendar[part] for part in calendar]
    unreported = has_rows.groupby(period, dropna=False).transform("sum") == 0
    periods = calendar.loc[unreported & ledger.kept, ["year", "quarter"]].drop_duplicates()
    gaps = listed(f"{year:.0f} Q{quarter:.0f}" for year, quarter in periods.to_numpy())
    ledger.leave_out(unreported, f"no catch (HL) records for {gaps}", loud=True)
    if empty := int((ledger.kept & ~has_rows).sum()):
        warn(f"{empty:,} valid hauls have no catch rows at all, and count as empty nets.")


def _per_hour(hauls: pd.DataFrame, rows: pd.DataFrame, prey: Prey, taxa: set[int]) -> np.ndarray:
    """One prey's catch per hour in every haul; NaN where any part of it is unknown."""
    # TotalNo repeats on every row of its category.
    rows = rows[~(rows["total"].notna() & rows.duplicated(["haul", "aphia", "category", "total"]))]
    number = rows["count"].fillna(rows["total"]).to_numpy(dtype=float)
    length = rows["length_cm"].to_numpy()
    amount = np.where(number == 0, 0, number * prey.worth(length, rows["class_cm"].to_numpy()))
    if prey.needs_length:
        amount[np.isnan(length) & (number != 0)] = np.nan
    caught = np.bincount(rows["haul"], weights=amount, minlength=len(hauls))
    hours = hauls["minutes"].where(hauls["minutes"] > 0).div(60).mask(hauls["data_type"] == "C", 1)
    recorded = pd.Series(True, index=hauls.index)
    if taxa & STANDARD:
        recorded &= hauls["standard"] == 1
    if taxa - STANDARD:
        recorded &= hauls["bycatch"].isin([1, 6])
    # ICES's product writes its zeros out, so a haul without a row there says nothing.
    known = (recorded & ~hauls["product"]) | hauls.index.isin(rows["haul"])
    return np.where(known, caught / hours, np.nan)
