"""Join DATRAS catch rows to their hauls, allowing for files that repeat or rename hauls."""

import numpy as np
import pandas as pd

from overlap.core.errors import warn
from overlap.survey.hauls import Ledger


def hauls_of_catches(
    hauls: pd.DataFrame,
    catches: pd.DataFrame,
    key: list[str],
    haul_ledger: Ledger,
    catch_ledger: Ledger,
) -> np.ndarray:
    """Return the haul index of each catch row, and add an `id` column to `hauls`.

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
    columns = ["block", "aphia", "tsn", "category", "sex", "length_cm", "count", "total"]
    rows = pd.util.hash_pandas_object(catches[columns].assign(haul=haul), index=False)
    alike = rows.groupby(rows, sort=False)
    sizes = alike.transform("size")
    times = sizes.groupby([haul, catches["block"]]).transform("min")
    copies = (alike.cumcount() >= sizes / times).to_numpy()
    return copies & (copies.sum() > 2)  # one or two twins may differ in a column that is not read


def with_areas(hauls: pd.DataFrame, sources: list[pd.DataFrame], key: list[str]) -> pd.DataFrame:
    """Fill missing values in `hauls` from other records of the same hauls, such as a FlexFile.

    Each of `sources` has the columns to fill, and some of the `key` columns.
    """
    for source in sources:
        parts = [part for part in key if part in source]
        source = source.dropna(how="all", subset=source.columns.difference(key)).drop_duplicates()
        single = source.drop_duplicates(parts, keep=False)
        matched = hauls[parts].merge(single, how="left", on=parts).set_axis(hauls.index)
        # Without the station, one record may fit two hauls.
        alone = hauls.groupby(parts)["id"].transform("nunique") == 1
        hauls = hauls.fillna(matched.drop(columns=key, errors="ignore").where(alone))
    return hauls
