"""Join DATRAS records to their hauls, allowing for files that repeat or rename hauls."""

import numpy as np
import pandas as pd

from grids.projection import arc_km, geocentric_km
from overlap.core.errors import InputError, listed, warn
from overlap.survey.exchange import AREAS
from overlap.survey.hauls import Ledger

_SAME_PLACE_KM = 10  # ICES corrects positions, as well as codes


def hauls_of_catches(
    hauls: pd.DataFrame,
    catches: pd.DataFrame,
    key: list[str],
    haul_ledger: Ledger,
    catch_ledger: Ledger,
) -> np.ndarray:
    """Return the haul index of each catch row, and add `id` and `repeated` to `hauls`.

    Repeated hauls, and repeated or unmatched catch rows, are marked as left out in their ledgers.
    In both tables `source` is the file of a row, and `block` numbers its table in reading order.
    """

    def numbered(parts: list[str]) -> tuple[np.ndarray, np.ndarray]:
        ids = pd.concat([hauls[parts], catches[parts]]).groupby(parts).ngroup().to_numpy()
        return ids[: len(hauls)], ids[len(hauls) :]

    haul_ids, catch_ids = numbered(key)
    hauls["id"] = haul_ids
    distinct = hauls.drop_duplicates(["id", "block", "lon", "lat"])
    clashes = distinct["id"][distinct.duplicated(["id", "block"])]
    haul_ledger.leave_out(hauls["id"].isin(clashes), "two hauls share one key", loud=True)
    # ICES renames ships and corrects positions, so a repeat is also known by its time and place.
    renamed = pd.Series(False, hauls.index)
    for same in (["lon", "lat"], ["number"]):
        groups = hauls.groupby(["year", "month", "day", "hour", *same], dropna=False)
        away = (hauls[["lon", "lat"]] - groups[["lon", "lat"]].transform("first")).abs().max(axis=1)
        renamed |= (hauls["block"] > groups["block"].transform("min")) & (away < 0.5)
    repeated = hauls.duplicated("id") | (renamed & hauls[["day", "hour"]].notna().all(axis=1))
    haul_ledger.leave_out(repeated, "repeated", loud=True)
    hauls["repeated"] = repeated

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
        if rejoined := len(set(haul[lost & ~np.isnan(haul)])):
            warn(
                "as-read",
                f"{rejoined} hauls have another station name in HL than in HH; joined without it.",
            )
    joins = pd.Series(~np.isnan(haul)).groupby(catches["source"]).any()
    for source in joins.index[~joins]:
        _refuse_unjoined(catches[catches["source"] == source], hauls, key)
    catch_ledger.leave_out(np.isnan(haul), "no haul (HH) record", loud=True)
    haul = np.nan_to_num(haul).astype(int)

    origin = pd.MultiIndex.from_arrays([catch_ids, catches["source"]])
    copies = hauls[repeated & (hauls["source"] != hauls.groupby("id")["source"].transform("first"))]
    catch_ledger.leave_out(
        origin.isin(pd.MultiIndex.from_frame(copies[["id", "source"]])), "repeated"
    )
    blocks = catches["block"].where(catch_ledger.kept)
    earliest = blocks.groupby([haul, catches["aphia"]]).transform("min")
    catch_ledger.leave_out(
        blocks > earliest, "an earlier file has their haul and species", loud=True
    )
    catch_ledger.leave_out(_copies(catches, haul), "their haul's rows all stand twice", loud=True)
    return haul


def _copies(catches: pd.DataFrame, haul: np.ndarray) -> np.ndarray:
    """Mark the surplus copies in hauls whose every catch row appears more than once.

    This happens when overlapping downloads are concatenated.
    """
    columns = ["block", "aphia", "tsn", "category", "sex", "length_cm", "age", "count", "total"]
    rows = pd.util.hash_pandas_object(catches[columns].assign(haul=haul), index=False)
    alike = rows.groupby(rows, sort=False)
    sizes = alike.transform("size")
    times = sizes.groupby([haul, catches["block"]]).transform("min")
    # ICES's products give a zero under each of a species' names.
    copies = ((alike.cumcount() >= sizes / times) & (catches["count"] != 0)).to_numpy()
    return copies & (copies.sum() > 2)  # one or two twins may differ in a column that is not read


def _refuse_unjoined(rows: pd.DataFrame, hauls: pd.DataFrame, key: list[str]) -> None:
    parts = [part for part in key if part in rows]
    raise InputError(
        f"No row of {rows['source'].iloc[0]} has a haul (HH) record. By {listed(parts)}, it has "
        f"{listed(rows[parts].iloc[0])} and a haul {listed(hauls[parts].iloc[0])}. Add its hauls, "
        "or take it out of the files."
    )


def haul_numbers(rows: pd.DataFrame, hauls: pd.DataFrame, key: list[str]) -> np.ndarray:
    """Return the index of the one haul that has each row's `key`, as far as it goes; or -1."""
    parts = [part for part in key if part in rows and rows[part].notna().all()]
    # Without the station, one row may fit two hauls.
    alone = hauls.drop_duplicates("id").drop_duplicates(parts, keep=False)
    found = rows[parts].merge(alone[parts].reset_index(), how="left", on=parts)
    return found["index"].fillna(-1).to_numpy(int, copy=True)


def _by_day_and_place(rows: pd.DataFrame, hauls: pd.DataFrame) -> np.ndarray:
    """Return the index of the nearest haul that has each row's number and date; or -1."""
    dated = [
        part for part in ("month", "day") if rows[part].notna().any() and hauls[part].notna().any()
    ]
    parts = ["year", "quarter", "number", *dated]
    ends = (t[[*parts, "lon", "lat"]] for t in (rows.reset_index(drop=True), hauls))
    pairs = pd.merge(*(end.dropna().reset_index() for end in ends), on=parts)
    km = arc_km(*(geocentric_km(pairs[f"lon_{side}"], pairs[f"lat_{side}"]) for side in "xy"))
    near = pairs.assign(km=km)[km < _SAME_PLACE_KM].sort_values("km", kind="stable")
    nearest = near.drop_duplicates("index_x").drop_duplicates("index_y").set_index("index_x")
    return nearest["index_y"].reindex(range(len(rows)), fill_value=-1).to_numpy()


def with_areas(
    hauls: pd.DataFrame, flex: list[pd.DataFrame], key: list[str]
) -> tuple[pd.DataFrame, Ledger]:
    """Fill in the areas that `hauls` lack, from their repeats and from the FlexFiles `flex`.

    A FlexFile may have newer codes for country and ship. Its rows then join by date and place.
    """
    areas, lost, renamed = list(hauls.columns.intersection(AREAS)), [], 0
    hauls = hauls.fillna(hauls.groupby("id")[areas].transform("first"))
    for rows in flex:
        haul = haul_numbers(rows, hauls, key)
        free = hauls[~hauls["repeated"] & ~hauls.index.isin(haul)]
        by_place = _by_day_and_place(rows[haul < 0], free)
        haul[haul < 0], renamed = by_place, renamed + int((by_place >= 0).sum())
        if len(rows) and (haul < 0).all():
            _refuse_unjoined(rows, hauls, key)
        stated = rows[areas].assign(haul=haul)[haul >= 0].drop_duplicates()
        hauls = hauls.fillna(stated.drop_duplicates("haul", keep=False).set_index("haul"))
        lost += (haul < 0).tolist()
    if renamed:
        warn(
            "as-read",
            f"{renamed:,} hauls have other codes in the FlexFile, such as the ship's. They were "
            "joined by date, haul number and position.",
        )
    ledger = Ledger("FlexFile rows", len(lost))
    ledger.leave_out(np.array(lost, bool), "no haul (HH) record")
    return hauls, ledger
