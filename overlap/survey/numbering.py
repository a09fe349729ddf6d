"""Group the rows of a plain survey table into hauls.

One haul may have several rows, for its species or depth layers. Those rows must agree in all the
`IDENTITY` columns, such as position, time and effort. Rows that differ in one, but look like a
single haul, are refused.

Two tables recur, each with a row for each row of the survey. `rows` has the columns that describe
the haul. `kinds` says what was counted: the prey, size and depth layer.
"""

import numpy as np
import pandas as pd

from grids.projection import arc_km, geocentric_km
from overlap.core.errors import InputError, listed, warn
from overlap.survey.rows import IDENTITY
from overlap.tables import Table
from overlap.tables.names import plain, spellings
from overlap.tables.unused import how_they_differ, telling_apart

_LONGEST_TOW_KM, _LAYERS_APART_KM = 20, 2
# The roles that a message suggests for an unused column in which repeated rows differ
_PARTS = ("haul", "year", "gear", "layer")
_MOSTLY = 0.8  # the share of cases above which a pattern is taken as the rule


def _groups(rows: pd.DataFrame) -> np.ndarray:
    """Number the groups of equal rows, in the order in which they first appear."""
    return rows.groupby(list(rows), dropna=False, sort=False).ngroup().to_numpy()


def _locate(rows: pd.DataFrame, marked: np.ndarray) -> str:
    """Return the file and row number of the first `marked` row, for a message."""
    label, row = rows.index[marked][0][1:]
    return f"{label}, row {row}"


def with_layers_aligned(rows: pd.DataFrame, kinds: pd.DataFrame) -> pd.DataFrame:
    """Give all depth layers of an acoustic interval the same position and time.

    Acoustic exports give each layer a position and a time of its own, which would split the
    interval.
    """
    if kinds["layer"].nunique() < 2:
        return rows
    if "haul" in rows:
        loose = rows.filter(["haul", "year", "quarter", "survey", "vessel", "gear"])
        interval = _groups(loose.assign(day=rows["time"].dt.date if "time" in rows else 0))
        first = rows.filter(["lon", "lat", "time"]).groupby(interval).transform("min")
        km = arc_km(*(geocentric_km(table["lon"], table["lat"]) for table in (rows, first)))
        repeated = kinds.assign(interval=interval).duplicated()
        if not (repeated.any() or (km > _LAYERS_APART_KM).any()):
            rows = rows.assign(**first)
    places = _groups(rows[[name for name in IDENTITY if name in rows]])
    if kinds["layer"].groupby(places).nunique().max() < 2:
        warn(
            "repeated-rows",
            "The survey has a column of depth layers, but no two of them share a place and time, "
            "so none are summed. If they should be, name the interval as columns.haul.",
        )
    return rows


def number_hauls(rows: pd.DataFrame, kinds: pd.DataFrame, long: np.ndarray) -> np.ndarray:
    """Return each row's haul number.

    `rows` and `kinds` are indexed by (file number, file label, row). Rows share a haul only if they
    are depth layers, or species in a long-format table, whose rows `long` marks.
    """
    identity = [name for name in IDENTITY if name in rows]
    same = _groups(rows[identity])
    layered = ~long & (kinds["layer"].groupby(same).transform("nunique") > 1).to_numpy()
    duplicate = kinds.assign(haul=same, file=rows.index.get_level_values(0)).duplicated().to_numpy()
    unnamed = rows["haul"].isna().to_numpy() if "haul" in rows else True
    if (twice := duplicate & (layered | (long & unnamed))).any():
        raise InputError(
            f"{_locate(rows, twice)}: an earlier row has that species and layer at the same place "
            "and time. Name the column that tells hauls apart as columns.haul."
            + how_they_differ(rows.drop(columns=identity), _groups(kinds.assign(haul=same)), _PARTS)
        )
    if layered.any():
        warn(
            "as-read",
            f"{layered.sum():,} rows are layers of {len(set(same[layered])):,} records, and were "
            "summed over depth. If they are hauls of their own, set columns.layer = ''.",
        )
    row_id = np.where(long | layered, -1, np.arange(len(rows)))
    haul = _groups(pd.DataFrame({"same": same, "row": row_id}))
    if (pooled := long | layered).any():
        _refuse_split_hauls(rows[pooled], kinds[pooled], haul[pooled])
    _report_repeats(rows[~pd.Series(haul).duplicated().to_numpy()], identity)
    return haul


def _refuse_split_hauls(rows: pd.DataFrame, kinds: pd.DataFrame, haul: np.ndarray) -> None:
    """Refuse rows that look like one haul split by an inconsistent value, such as its effort.

    Two real tows at a station catch some of the same species. The two halves of one tow do not.
    """
    named = "haul" in rows and rows["haul"].notna().all()
    loose = rows.filter(["year", "quarter", "survey", "vessel", "gear"])
    loose = loose.assign(**rows.filter(["haul"] if named else ["lon", "lat", "time"]))
    if named and "time" in rows:
        loose["day"] = rows["time"].dt.normalize()
    station = _groups(loose)
    several = (pd.Series(haul).groupby(station).transform("nunique") > 1).to_numpy()
    if not several.any():
        return
    rows, kinds, haul, station = rows[several], kinds[several], haul[several], station[several]

    def anywhere(marked: np.ndarray | pd.Series) -> np.ndarray:
        return pd.Series(np.asarray(marked)).groupby(station).transform("any").to_numpy()

    catches = kinds.assign(station=station, haul=haul).drop_duplicates()
    shared = np.isin(station, catches["station"][catches.duplicated([*kinds, "station"])])
    first = rows[["lon", "lat"]].groupby(station).transform("first")
    km = arc_km(geocentric_km(rows["lon"], rows["lat"]), geocentric_km(*first.to_numpy().T))
    split = ~shared & ("time" in rows or ~anywhere(km > _LONGEST_TOW_KM))
    if named:
        place_and_time = [rows[name].to_numpy() for name in ("lon", "lat", "time") if name in rows]
        moment = [station, *place_and_time]
        split |= anywhere(pd.Series(haul).groupby(moment, dropna=False).transform("nunique") > 1)
    if split.any():
        one = rows[station == station[split][0]]
        name = next(name for name in IDENTITY if name in one and one[name].nunique(False) > 1)
        raise InputError(
            f"{_locate(rows, split)}: {name} differs within one haul ({listed(one[name].unique())})"
            f", and {len(set(station[split])):,} hauls are like that. Give each haul one {name}; "
            "or if they are separate hauls, name what tells them apart in columns.haul."
        )


def _report_repeats(hauls: pd.DataFrame, identity: list[str]) -> None:
    """Warn of hauls that share a position and time, or a name. `hauls` has one row per haul."""
    placed = hauls["lon"].notna() & hauls["lat"].notna()
    twins = (hauls.duplicated([name for name in identity if name != "effort"]) & placed).to_numpy()
    if twins.any():
        same = _groups(hauls[[name for name in identity if name != "effort"]])
        others = hauls.drop(columns=identity)
        if (column := telling_apart(others, same)) and plain(column) in spellings("prey"):
            raise InputError(
                f"{_locate(hauls, twins)}: the column {column} holds "
                f"{listed(others[column].unique())} for one haul, which would be pooled. Set "
                f"columns.prey = '{column}', and give each prey its species in place of a column."
            )
        remedy = how_they_differ(others, same, ("prey", *_PARTS)) or (
            " If they are parts of one, such as depths or sizes, name the column that tells them "
            "apart as columns.layer."
        )
        warn(
            "repeated-rows",
            f"{twins.sum():,} of {len(hauls):,} rows repeat the position and time of another, as "
            f"does {_locate(hauls, twins)}. Each counts as a haul.{remedy}",
        )
    if "haul" in hauls:
        names = hauls[~twins].filter(["haul", "year", "quarter", "survey", "season"]).dropna()
        reused = names.duplicated(keep=False)
        if reused.any() and reused.mean() < 1 - _MOSTLY:
            warn(
                "repeated-rows",
                f"The hauls {listed(names['haul'][reused].unique())} each have more than one "
                "position, time, vessel or gear, and so count as more than one haul.",
            )


def report_sums(table: Table, haul: np.ndarray, kinds: pd.DataFrame) -> None:
    """Warn if the rows that are summed for one haul and species may be duplicates or totals.

    `haul` is each row's haul number.
    """
    parts = _groups(kinds.assign(haul=haul))
    added = pd.Series(parts).duplicated(keep=False).to_numpy(copy=True)
    ignored = table.ignored.reindex(table.cells.index)
    if added.any() and not ignored.assign(part=parts).duplicated().any():
        added[:] = False  # the rows differ in columns that the user listed in `ignore`
    if copies := int(table.cells[added].duplicated().sum()):
        warn(
            "repeated-rows",
            f"{table.label}: {copies:,} rows are exact copies of others, and were added to them.",
        )
    elif added.any():
        varying = table.cells[added].astype(str).groupby(parts[added]).nunique().max() > 1
        others = [name for name in varying.index[varying] if name not in table.log.parts]
        warn(
            "repeated-rows",
            f"{table.label}: {added.sum():,} rows share their haul and species with another, and "
            f"were added up{f' over {listed(others)}' * bool(others)}. If some are totals, repeats "
            "or other measures of the same fish, choose among them with where."
            + f" If they are parts, set ignore = {others}."
            * bool(others),
        )
    if table.find("length_cm") and table.find("catch"):
        catches = table.raw("catch").groupby([haul, kinds["prey"].to_numpy()])
        sizes = catches.agg(["size", "nunique", "first"])
        several = sizes[(sizes["size"] >= 3) & (sizes["first"].astype(str) != "1")]
        if len(several) >= 5 and (several["nunique"] == 1).mean() > _MOSTLY:
            warn(
                "repeated-rows",
                f"{table.about('catch')} is the same on every length of a haul, and was added up. "
                "If it is the haul's total, keep one row for each haul and species.",
            )
