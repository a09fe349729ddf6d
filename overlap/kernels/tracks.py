"""Read and clean telemetry tracks, from Movebank's CSV format or a plain table."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, warn
from overlap.kernels.speeds import FASTEST_KM_H, Steps, speed_outliers
from overlap.tables import Source, Table, plain, read_table
from overlap.tables.column_log import ColumnLog
from overlap.tables.names import one_spelling, spellings
from overlap.tables.places import read_positions
from overlap.tables.times import read_times
from overlap.tables.unused import Setting, how_they_differ, label_columns, unused_values, warn_of
from overlap.tables.values import FALSE, TRUE

EXPECTED = ("animal", "time", "lon", "lat")
PARTS = (*EXPECTED, "x", "y", "date", "site", "dry", "wet", "state", "visible", "lc")
_DRY = dict.fromkeys(("dry", *TRUE), True) | dict.fromkeys(("wet", *FALSE), False)
_CLASS_LIKE = r"class$|quality|^(argos)?l[cq]\d?$"
_MARKS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier", "outlier")
_FEW_ANIMALS, _STRETCHES = 5, 10
_FIXES_AN_ANIMAL = 5  # the least mean number of fixes per label, for a column to name animals
AT_REST = 0.2  # a step shorter than this share of the usual length counts as resting
_MOST_TOO_FAST = 0.2  # the share of too-fast steps above which a track is refused


def read_track(source: Source | Table, fastest_km_h: float = FASTEST_KM_H) -> pd.DataFrame:
    """Return the usable fixes, sorted by animal and time.

    The columns are animal, time, lon, lat and leap, with site and dry if the table has them. `leap`
    marks a fix that the animal cannot have reached from the one before.
    """
    table = read_table(source, EXPECTED, "track")
    times, (lon, lat) = read_times(table), read_positions(table)
    if times is None:
        raise InputError(
            f"{table.label} has no column of dates and times. Add one called time, or name it in "
            "columns."
        )
    track = pd.DataFrame({"time": times, "lon": lon, "lat": lat})
    track.insert(0, "animal", _animals(table, track))
    kept = pd.Series(True, index=track.index)

    def leave_out(bad: pd.Series, reason: str, more: str = "") -> None:
        if count := int((kept & bad).sum()):
            warn(
                "left-out",
                f"{table.label}: {count:,} of {len(track):,} fixes {reason}, and were left out."
                + more,
            )
            kept[bad] = False
        if kept.sum() < 2:
            raise InputError(f"{table.label} has fewer than two usable fixes.")

    # A fix at (0, 0) stands for a missing position, unless the track is near there.
    nowhere = (lon == 0) & (lat == 0) & bool(np.hypot(lon, lat).median() > 3)
    leave_out(_marked_outliers(table), "are marked as outliers")
    leave_out(_argos_class_z(table), "are of Argos class Z")
    leave_out(track["animal"].isna() | _undeployed(table, times), "are of a tag on no animal")
    leave_out(track.isna().any(axis=1) | nowhere, "have no time or position")
    track = track.join(_site_and_dry(table.rows(kept)))
    # The order of the rows must not decide which of two fixes stays.
    track = track.sort_values(["animal", "time", "lon", "lat"], kind="stable")
    if "site" in track:
        track = _fill_sites(table, track)
    repeats = track[kept[track.index]].duplicated(["animal", "time"])
    unused, moments = (
        unused_values(table).loc[repeats.index],
        track.groupby(["animal", "time"]).ngroup(),
    )
    differing = how_they_differ(unused, moments[repeats.index].to_numpy(), ["animal"])
    leave_out(repeats.reindex(kept.index, fill_value=False), "repeat an animal's time", differing)
    track = track[kept[track.index]]
    _check_speeds(table, track, fastest_km_h)
    outliers = track.index[speed_outliers(track, fastest_km_h)]
    leave_out(kept.index.to_series().isin(outliers), "need an impossible speed")
    track = track.drop(outliers)
    _report_rests(table.label, track, unused.loc[track.index])
    track = track.reset_index(drop=True)
    leaps = np.roll(Steps.of(track).over(fastest_km_h), 1)
    if leaps.any():
        warn(
            "left-out",
            f"{table.label}: {leaps.sum():,} steps of over {fastest_km_h:g} km/h are not used.",
        )
    return track.assign(leap=leaps).astype({"dry": bool} if "dry" in track else {})


def _animals(table: Table, fixes: pd.DataFrame) -> pd.Series | str:
    """Return each fix's animal, or "1" if the track seems to be of one animal.

    If no column has a usual name for animals, look for one among the unused columns. Fixes of
    several animals, joined in order of time, jump to and fro. So a column is taken to name them if
    splitting the track by it at least halves the total distance travelled.
    """
    if "animal" in table.aliases and not table.find("animal"):
        return "1"
    usual = [
        column for name in spellings("animal") for column in table.columns if plain(column) == name
    ]
    for column in table.aliases.get("animal") or usual:
        names = table.with_alias("animal", column).codes("animal")
        numbers_rows = names.nunique() == len(names) >= 10 and "animal" not in table.aliases
        if names.notna().any() and not numbers_rows:
            return one_spelling(names, table.about(column))
    known = fixes.notna().all(axis=1)

    def length(animal: pd.Series | str) -> float:
        ordered = fixes.assign(animal=animal)[known].sort_values(["animal", "time"])
        return np.nansum(Steps.of(ordered).km())

    unlogged, lengths = replace(table, aliases={}, log=ColumnLog()), {}
    for column in table.columns:
        if column not in table.log.parts and table.columns.count(column) == 1:
            names = unlogged.codes(column).fillna("")
            if 2 <= names.nunique() <= known.sum() / _FIXES_AN_ANIMAL:
                lengths[column] = length(names)
    if not lengths or min(lengths.values()) > length("1") / 2:
        return "1"
    # Finer groups, such as trips, shorten the track a little more. So of the columns within 20% of
    # the shortest length, take the one with the fewest labels.
    alike = [column for column in lengths if lengths[column] <= 1.2 * min(lengths.values())]
    column = min(alike, key=lambda column: table.cells[column].nunique())
    warn(
        "weak-track",
        f"{table.label} has no column 'animal'. {column} is taken for it, since as one animal's "
        "the track jumps to and fro. Set columns.animal to say which it is.",
    )
    return one_spelling(table.with_alias("animal", column).codes("animal"), table.about(column))


def _report_rests(label: str, track: pd.DataFrame, unused: pd.DataFrame) -> None:
    """Warn of any unused column that may mark time ashore.

    That is a column of labels in which one label goes with much shorter steps than another.
    """
    labels = label_columns(unused)
    if "dry" in track or labels.empty:
        return
    km = pd.Series(Steps.of(track).km(), track.index)
    setting = Setting(np.zeros((len(track), 1)), track[["animal"]].reset_index(drop=True))
    for column in setting.explaining(labels, {"steps": km.to_numpy()}):
        medians = km.groupby(labels[column]).median()
        if medians.min() < AT_REST * medians.max():
            remedy = (
                f"If it marks time ashore, set columns.dry = '{column}'; or choose rows with where"
            )
            warn_of(
                label, column, f"the animals hardly move where it is {medians.idxmin()}", remedy
            )


def _is_among(table: Table, column: str, values: Collection[str]) -> pd.Series:
    return table.codes(column).astype(str).str.lower().isin(list(values))


def _marked_outliers(table: Table) -> pd.Series:
    """Return a mask of the fixes that the table flags as outliers."""
    hidden = pd.Series(False, table.cells.index)
    if table.find("visible"):
        return _is_among(table, "visible", FALSE)  # this summarises Movebank's other flags
    for column in (column for column in table.columns if plain(column) in _MARKS):
        hidden |= _is_among(table, column, TRUE)
    return hidden


def _argos_class_z(table: Table) -> pd.Series:
    """Return a mask of the failed fixes, of Argos class Z. Some files write the class as -9."""
    failed = pd.Series(False, table.cells.index)
    alike = [column for column in table.columns if re.search(_CLASS_LIKE, plain(column))]
    for column in table.each("lc") or alike:
        failed |= _is_among(table.with_alias("lc", column), "lc", ["z", "-9"])
    return failed


def _undeployed(table: Table, times: pd.Series) -> pd.Series:
    """Return a mask of the fixes from before or after the tag's deployment."""
    outside = pd.Series(False, table.cells.index)
    for end, beyond in (("on", times.lt), ("off", times.gt)):
        if column := table.find(f"deploy_{end}_timestamp", f"deploy_{end}_date"):
            limit = read_times(replace(table, aliases={"time": [column], "year": []}))
            outside |= False if limit is None else beyond(limit)
    return outside


def _site_and_dry(table: Table) -> pd.DataFrame:
    """Return the columns `site` and `dry`, where the table has them.

    `dry` is read from a true/false column named dry or wet, or from a column of "wet" and "dry".
    """
    result = pd.DataFrame(index=table.cells.index)
    names = ("site",) if "site" in table.aliases else ("haulout", "site", "colony")
    if column := table.find(*names):
        result["site"] = one_spelling(table.codes(column), table.about(column))
    parts = sorted(("dry", "wet", "state", "wetdry"), key=lambda part: part not in table.aliases)
    part = next((part for part in parts if table.find(part)), None)
    if part == "state" and part not in table.aliases and not _is_among(table, part, _DRY).any():
        part = None  # the column holds behavioural states, such as foraging
    if part:
        texts = table.codes(part, required=True).str.lower()
        table.refuse(
            ~texts.isin(list(_DRY)), part, "it must be wet or dry, true or false, or 1 or 0"
        )
        if part not in ("dry", "wet"):
            table.refuse(~texts.isin(["wet", "dry"]), part, "it must be wet or dry")
        flipped = part != "dry" and ~texts.isin(["wet", "dry"])
        result["dry"] = texts.map(_DRY).astype(bool) ^ flipped
    return result


def _fill_sites(table: Table, track: pd.DataFrame) -> pd.DataFrame:
    """Fill each animal's missing sites with its last named site, or else its next.

    A track may name the site only while the animal is ashore. If some animal has no site at all,
    the column is dropped.
    """
    sites = track["site"].groupby(track["animal"])
    filled = sites.ffill().where(sites.ffill().notna(), sites.bfill())
    if filled[track["animal"].notna()].isna().any():
        warn(
            "as-read",
            f"{table.label}: some animals have no site, so every fix goes by the haul-out visited.",
        )
        return track.drop(columns="site")
    if blank := int((track["site"].isna() & filled.notna()).sum()):
        warn(
            "filled",
            f"{table.label}: {blank:,} fixes name no site, and take their animal's last one.",
        )
    return track.assign(site=filled)


def _check_speeds(table: Table, track: pd.DataFrame, fastest_km_h: float) -> None:
    too_fast = Steps.of(track).over(fastest_km_h)
    if too_fast.sum() > max(_MOST_TOO_FAST * len(track), 10):
        raise InputError(
            f"{table.label}: {too_fast.mean():.0%} of the steps are faster than {fastest_km_h:g} "
            "km/h. If several animals are mixed, name their column as columns.animal. Otherwise "
            "check the times, and max_speed_km_h."
        )


def clusters(animals: pd.Series) -> np.ndarray:
    """Return each fix's cluster number, such that the clusters are nearly independent.

    Each animal is a cluster. With too few animals, warn and cut each one's track into `_STRETCHES`
    clusters of consecutive fixes.
    """
    codes = pd.factorize(animals)[0]
    if codes.max() + 1 >= _FEW_ANIMALS:
        return codes
    warn(
        "weak-track",
        f"The track has fewer than {_FEW_ANIMALS} animals, so its uncertainty is that within "
        "their tracks, and leaves out how animals differ.",
    )
    grouped = animals.groupby(codes)
    stretch = grouped.cumcount() * _STRETCHES // grouped.transform("size")
    return codes * _STRETCHES + stretch.to_numpy()
