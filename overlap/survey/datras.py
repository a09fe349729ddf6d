"""Convert DATRAS records to catch per hour, or per area swept.

DATRAS is ICES's database of trawl surveys. Its record types are HH (hauls), HL (catches by length)
and CA (ages). `exchange.py` parses them; this module joins, filters and sums them.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import Seasons
from overlap.survey import species
from overlap.survey.aged_fish import from_datras
from overlap.survey.exchange import FIELDS, HEADERS, KEY, Block
from overlap.survey.hauls import Catch, Ledger, Survey, kept_hauls
from overlap.survey.raising import caught
from overlap.survey.recording import CLOSED_LIST, recorded, standard_lists
from overlap.survey.repeats import haul_numbers, hauls_of_catches, with_areas
from overlap.survey.settings import Prey, Selection
from overlap.survey.swept import PER_HOUR, effort_of, nets_of
from overlap.tables import plain
from overlap.tables.column_log import ColumnLog
from overlap.tables.settings import as_list

CREDIT = "Trawl data: ICES Database of Trawl Surveys (DATRAS), ICES, Copenhagen"
_KEPT = (
    "haul year quarter season lon lat depth rectangle effort vessel gear country survey month "
    "day day_of_year hour daynight"
)
_OPTIONAL = ("tsn", "total", "sampled", "category", "sex", "measured", "unraised", "age", "plus")
_WEIGHTS = FIELDS["grams"].split()
_NO_OXYGEN = "N"
_MAX_VAGUE = 0.05  # hauls that name only the genus or family, per haul that names the prey


class Records(NamedTuple):
    """The parsed contents of one block of a DATRAS file.

    `hauls`, `catches`, `areas` (swept areas) and `aged` (fish) are None unless this `kind` of block
    has them. Aged fish are parsed only if they are needed; `unread` counts those that were not.
    """

    hauls: pd.DataFrame | None
    catches: pd.DataFrame | None
    areas: pd.DataFrame | None
    aged: pd.DataFrame | None
    unread: int
    kind: str
    log: ColumnLog

    @classmethod
    def of(cls, block: Block, *, by_age: bool) -> "Records":
        source = block.table.label.rpartition("#")[0] or block.table.label
        return cls(
            block.hauls().assign(source=source) if block.kind in ("HH", "CPUE") else None,
            block.catches().assign(source=source) if block.kind in ("HL", "CPUE") else None,
            block.areas().assign(source=source) if block.kind == "FL" else None,
            block.aged_fish() if block.kind == "CA" and by_age else None,
            len(block.table.cells) if block.kind == "CA" and not by_age else 0,
            block.kind,
            block.table.log,
        )


def _applies(part: str, name: str) -> bool:
    """Return whether DATRAS files could have a column called `name` that plays `part`."""
    if part == "catch":
        return plain(name) in map(plain, _WEIGHTS)
    return part in ("lon", "lat", "depth") or (
        part == "effort" and bool(re.search("hauldur|swept|area|km2|^$", plain(name)))
    )


def own_settings(selection: Selection, header: Collection[str]) -> Selection:
    """Return `selection` without any `columns` that must be meant for plain tables."""
    known, columns = set(map(plain, [*header, *HEADERS, ""])), {}
    for part, given in selection.columns.items():
        if names := [n for n in as_list(given) if _applies(part, n) and plain(n) in known]:
            columns[part] = names[0] if len(names) == 1 else names
    return selection.model_copy(update={"columns": columns})


def check_settings(selection: Selection, *, alone: bool) -> None:
    """Refuse settings that contradict each other, or if DATRAS files are `alone`, do not apply."""
    if (
        selection.swept_area
        and "effort" in (selection if alone else own_settings(selection, [])).columns
    ):
        raise InputError("swept_area and columns.effort both give the effort. Keep one.")
    if not alone:
        return
    if selection.crs is not None:
        raise InputError("crs does not apply to DATRAS files, which are in degrees. Remove it.")
    rules = {
        "catch": f"can only be {' or '.join(_WEIGHTS)}, which gives weights. Remove it for numbers",
        "effort": "must name HaulDur or a swept area, such as SweptAreaWSKM2. For distance times "
        "spread, set swept_area",
    }
    for part, given in selection.columns.items():
        if not all(_applies(part, name) for name in as_list(given)):
            raise InputError(
                f"For DATRAS files columns.{part} {rules[part]}."
                if part in rules
                else f"columns.{part} does not apply to DATRAS files, whose columns may name only "
                "lon, lat, depth, effort and catch. Remove it."
            )


def read_datras(
    records: list[Records], prey: dict[str, Prey], selection: Selection
) -> tuple[Survey, list[pd.DataFrame]]:
    """Join and filter the DATRAS `records`. Return the hauls with their catches, and aged fish."""
    hauls, catches, key = _stacked(records)
    ledger, rows = Ledger("hauls", len(hauls)), Ledger("catch rows", len(catches))
    # Rows with both an ITIS TSN and an Aphia ID supply the Aphia ID of rows with only the TSN.
    both = catches[["tsn", "aphia"]].dropna().drop_duplicates("tsn")
    aphia_of_tsn = dict(both.to_numpy()) | species.APHIA_OF_TSN
    catches["aphia"] = catches["aphia"].fillna(catches["tsn"].map(aphia_of_tsn))
    catches["haul"] = hauls_of_catches(hauls, catches, key, ledger, rows)
    catches["data_type"] = hauls["data_type"].to_numpy()[catches["haul"]]
    hauls, flex = with_areas(hauls, [b.areas for b in records if b.areas is not None], key)
    aged = [block.aged for block in records if block.aged is not None]
    aged = [fish.assign(haul=haul_numbers(fish, hauls, key)) for fish in aged]

    hauls["haul"] = list(map(":".join, hauls[key].to_numpy()))
    for part in ("year", "quarter"):
        hauls[part] = pd.to_numeric(hauls[part], errors="coerce")
    hauls["anoxic"] = hauls["validity"] == _NO_OXYGEN
    seasons = _select(hauls, catches["haul"][rows.kept].to_numpy(), selection, ledger)
    effort, per = effort_of(hauls, ledger.kept, selection)
    lacking = ~((effort > 0) & (hauls["minutes"] > 0)) & ~hauls["anoxic"] & (per != PER_HOUR)
    ledger.leave_out(lacking, "no swept area" if selection.per_km2 else "no effort", loud=True)
    hauls["effort"] = _fill_anoxic_effort(effort, hauls["anoxic"] & ledger.kept, ledger.kept)
    rows.leave_out(~ledger.kept[catches["haul"]], "their haul was left out")
    rows.leave_out(hauls["anoxic"].to_numpy()[catches["haul"]], "their haul had no oxygen")
    rows.leave_out_unwanted(catches["unwanted"])

    named = catches.loc[catches["latin"] != "", ["aphia", "latin"]].dropna().drop_duplicates()
    names = {int(aphia): latin.capitalize() for aphia, latin in named.to_numpy()}
    prey = _with_synonyms(prey, named)
    identified = catches[["haul", "aphia"]][rows.kept]
    taxa = {name: _taxa(name, entry, names, identified) for name, entry in prey.items()}
    untranslated = catches["haul"][rows.kept & catches["aphia"].isna() & catches["tsn"].notna()]
    rows.leave_out(~catches["aphia"].isin(set().union(*taxa.values())), "other species")
    catches = catches[rows.kept]
    surveys = hauls.get("survey", pd.Series("", hauls.index)).fillna("")
    lists = standard_lists(set(surveys), selection.standard_species, names)
    # Catches of DataType C are already per hour.
    towed = (hauls["minutes"] / 60).where(hauls["data_type"] == "C", 1)
    per_effort = towed / hauls["effort"]
    per_effort = per_effort.mask(
        (hauls["data_type"] == "C") & (per == PER_HOUR), 1 / nets_of(hauls)
    )
    rates = {}
    for name, entry in prey.items():
        of_prey = catches[catches["aphia"].isin(taxa[name])]
        known = recorded(hauls.assign(survey=surveys), taxa[name], lists, names)
        # ICES's CPUE product lists its zeros, so a haul with no row there has an unknown catch.
        known = np.where(hauls["product"], hauls.index.isin(of_prey["haul"]), known)
        _warn_unrecorded(name, hauls[ledger.kept], known[ledger.kept], of_prey["haul"])
        of_prey = of_prey[known[of_prey["haul"]]]
        sizes = caught(name, entry, of_prey)
        total = np.bincount(sizes["haul"], sizes["amount"], len(hauls))
        rate = np.where(known, total * per_effort, np.nan)
        if len(untranslated) and not _translatable(entry.taxa(name), names, aphia_of_tsn):
            rate[untranslated] = np.nan
            warn(
                "counted-as-unknown",
                f"{name}: unknown in {untranslated.nunique():,} hauls that name species by TSN.",
                prey=[name],
            )
        amount = "kg" if "grams" in of_prey or entry.length_weight else "count"
        rate = np.where(hauls["anoxic"], 0, rate)
        converted = entry.converted(name, rate, f"{amount} " + per, ledger.kept)
        rates[name] = Catch(*converted, None if entry.age is None else sizes)

    unread = Ledger("age rows", sum(block.unread for block in records))
    unread.leave_out(unread.kept, "ages are not used")
    hauls["depth"] = hauls["depth"].where(hauls["depth"] > 0)
    table = hauls[[column for column in _KEPT.split() if column in hauls]]
    ledgers = [ledger, rows, *(each for each in (flex, unread) if len(each.kept))]
    survey = kept_hauls(table.mask(table == ""), rates, ledgers, seasons)
    fish = [from_datras(aged, hauls, taxa, aphia_of_tsn)] if aged else []
    return survey._replace(credit=_credit(set(surveys[ledger.kept]))), fish


def _with_synonyms(prey: dict[str, Prey], named: pd.DataFrame) -> dict[str, Prey]:
    """Give by Aphia ID any species that only the files name, since one ID may have two names."""
    several = named[
        named.duplicated("aphia", keep=False) | named["aphia"].isin(list(species.LATIN))
    ]
    ids = {plain(latin): int(aphia) for aphia, latin in several.to_numpy()}
    taxa = {
        name: [ids.get(plain(taxon), taxon) for taxon in e.taxa(name)] for name, e in prey.items()
    }
    return {name: entry.model_copy(update={"species": taxa[name]}) for name, entry in prey.items()}


def _credit(surveys: set[str]) -> str:
    simulated = {survey.startswith("SIMULATED") for survey in surveys}
    return ". ".join("Simulated data" if fake else CREDIT for fake in sorted(simulated))


def _stacked(records: list[Records]) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Return all hauls, all catch rows, and the key columns that every block has."""
    of_hauls = [block.hauls for block in records if block.hauls is not None]
    of_catches = [block.catches for block in records if block.catches is not None]
    for kind, blocks in (("haul (HH)", of_hauls), ("catch (HL)", of_catches)):
        if not sum(map(len, blocks)):
            raise InputError(f"The DATRAS files hold no {kind} records. Give both HH and HL.")
    key = [part for part in KEY if all(part in block for block in of_hauls + of_catches)]
    hauls, catches = _numbered(of_hauls), _numbered(of_catches)
    return hauls, catches.assign(**{c: np.nan for c in _OPTIONAL if c not in catches}), key


def _numbered(blocks: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([block.assign(block=n) for n, block in enumerate(blocks)], ignore_index=True)


def _select(
    hauls: pd.DataFrame, with_rows: np.ndarray, selection: Selection, ledger: Ledger
) -> Seasons:
    """Mark in `ledger` the hauls that are unwanted, invalid, or in a period with no catch records.

    `with_rows` holds the haul index of each catch row. Return any seasons.
    """
    calendar, fished = hauls.filter(["survey", "year", "quarter"]), ~hauls["anoxic"]
    ledger.leave_out_unwanted(hauls["unwanted"])
    seasons = ledger.select(hauls, selection)
    validity = [code.upper() for code in selection.validity]
    ledger.leave_out(~hauls["validity"].isin(validity), "not valid (HaulVal)")
    ledger.leave_out(fished & ~hauls["data_type"].isin(list("CRSP")), "unknown DataType")
    ledger.leave_out(fished & ~(hauls["minutes"] > 0) & ~hauls["product"], "no positive duration")
    has_rows = pd.Series(hauls.index.isin(with_rows))
    period = [calendar[part] for part in calendar]
    unreported = has_rows.groupby(period, dropna=False).transform("sum") == 0
    periods = calendar.loc[unreported & ledger.kept, ["year", "quarter"]].drop_duplicates()
    gaps = listed(f"{year:.0f} Q{quarter:.0f}" for year, quarter in periods.to_numpy())
    ledger.leave_out(unreported, f"no catch (HL) records for {gaps}", loud=True)
    if empty := int((ledger.kept & fished & ~has_rows).sum()):
        warn(
            "counted-as-zero",
            f"{empty:,} valid hauls have no catch rows at all, and count as empty nets.",
        )
    return seasons


def _fill_anoxic_effort(effort: pd.Series, anoxic: pd.Series, kept: np.ndarray) -> pd.Series:
    """Give `anoxic` stations, which had no oxygen and were not fished, the median effort.

    A model of counts still needs an effort there.
    """
    if anoxic.any():
        warn(
            "counted-as-zero",
            f"{anoxic.sum():,} stations had no oxygen (HaulVal N), and count as empty hauls of the "
            "usual effort. To leave them out, set validity = ['V'].",
        )
    fished = effort[kept & ~anoxic]
    return effort.mask(anoxic, fished.median() if len(fished) else np.nan)


def _taxa(name: str, prey: Prey, names: Mapping[int, str], rows: pd.DataFrame) -> set[int]:
    """Return a prey's Aphia IDs, and warn if catches of some of its members could be missed."""
    known = {**names, **species.LATIN}
    present = set(rows["aphia"].dropna().unique().astype(int).tolist())
    taxa = set().union(*(species.aphia_ids(taxon, names) for taxon in prey.taxa(name)))
    for taxon in prey.taxa(name):
        given = known.get(int(taxon)) if str(taxon).isdecimal() else str(taxon)
        unplaced = present - set(species.LATIN if given and species.is_family(given) else known)
        if given is None and len(present - taxa):
            warn(
                "ambiguous-catch",
                f"{name}: overlap does not know Aphia ID {taxon}, so only its own rows count. If "
                "it is a genus or a family, its members are not pooled: list their IDs too.",
                prey=[name],
            )
        elif given and _is_group(given) and not species.is_complete(given) and unplaced - taxa:
            members = sorted(known[aphia] for aphia in species.aphia_ids(taxon, names) & present)
            warn(
                "ambiguous-catch",
                f"{name} pools {listed(members, 20) or 'nothing'}. Any other members of {given} "
                f"are not pooled, since overlap cannot place {len(unplaced - taxa):,} of the "
                "files' species. List the Aphia IDs of those that belong.",
                prey=[name],
            )
    above = set().union(*(species.lineage(known.get(aphia, aphia)) for aphia in taxa))
    wider = {a for a in present - taxa if a in known and species.key_of(known[a]) in above}
    vague, exact = (rows["haul"][rows["aphia"].isin(ids)].nunique() for ids in (wider, taxa))
    if vague > _MAX_VAGUE * exact:
        groups = listed(sorted(known[aphia] for aphia in wider))
        warn(
            "ambiguous-catch",
            f"{name}: {vague:,} hauls have fish named only as {groups}, which are not counted. To "
            "count them, take that as the species.",
            prey=[name],
        )
    return taxa


def _is_group(name: str) -> bool:
    """Return whether `name` is a genus or a higher rank, as a one-word Latin name is."""
    return " " not in (species.latin_name(name) or name).strip()


def _translatable(
    taxa: list[str | int], names: Mapping[int, str], aphia_of_tsn: Mapping[int, int]
) -> bool:
    """Return whether each of `taxa` has an Aphia ID that some known TSN maps to."""
    return all(species.aphia_ids(taxon, names) & set(aphia_of_tsn.values()) for taxon in taxa)


def _warn_unrecorded(name: str, hauls: pd.DataFrame, known: np.ndarray, rows: pd.Series) -> None:
    """Warn of hauls that did not record a prey, and of zeros that rest on a closed species list.

    `known` marks the hauls that recorded the prey, and `rows` gives the haul of each of its
    catches.
    """
    unknown = ~known & ~hauls["product"] & ~hauls["anoxic"]
    if unknown.any():
        warn(
            "counted-as-unknown",
            f"{name}: unknown in {unknown.sum():,} of {len(hauls):,} hauls, which by their "
            "StdSpecRecCode and BycSpecRecCode did not record it. If it is a standard species of "
            "this survey, list those in standard_species.",
            prey=[name],
        )
    closed = hauls.index[known & (hauls["bycatch"] == CLOSED_LIST)]
    if len(closed) and not closed.isin(rows).any():
        warn(
            "ambiguous-catch",
            f"{name}: {len(closed):,} hauls recorded a closed list of species, and none has it. "
            "They count as zeros, which is wrong if it was not on the list.",
            prey=[name],
        )
