"""Read aged fish, from DATRAS's CA records or from a plain table, into one common form.

Each row of that form stands for `count` fish of one `length_cm` and `age`. If `plus` is true they
are a plus group: of that age or older. A row also has its period and, where known, its `lon`, `lat`
and `vessel`. `fault` says why it cannot be used, or is empty. For each prey, a boolean column named
by `is_prey` marks the rows of its species.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from grids.ices import is_rectangle, rectangle_corner
from overlap.core.errors import InputError, listed
from overlap.core.periods import TIME
from overlap.survey.fleets import level_text
from overlap.survey.hauls import Survey
from overlap.survey.labels import labels_of
from overlap.survey.rows import class_middles, haul_names, read_ages, read_lengths, read_places
from overlap.survey.settings import Prey
from overlap.tables import Table, label_key
from overlap.tables.periods import periods_of
from overlap.tables.places import has_positions
from overlap.tables.reading import first_failing
from overlap.tables.unused import Setting, label_columns, unused_values, warn_of

_MEASURES = ["length_cm", "age", "plus", "count"]
_COUNTS = ("number", "n", "n_fish", "freq", "frequency", "NoAtALK", "CANoAtLngt")
_OF_A_HAUL = [*TIME, "lon", "lat", "vessel"]


def is_prey(name: str) -> str:
    """Return the name of the column that marks the fish of this prey's species."""
    return f"is {name}"


def _unwanted(columns: np.ndarray | pd.Series) -> np.ndarray:
    """Return each row's `fault`, from the column whose `where` filter it fails, or "" if none."""
    return np.where(columns != "", "where, by " + np.asarray(columns, object), "")


def from_datras(
    blocks: list[pd.DataFrame],
    hauls: pd.DataFrame,
    taxa: Mapping[str, set[int]],
    aphia_of_tsn: Mapping[int, int],
) -> pd.DataFrame:
    """Return the aged fish of the CA `blocks`, in the common form.

    A block's column `haul` has each fish's index in `hauls`, or -1 if it has no haul. Such a fish
    is put at the centre of the ICES rectangle in its AreaCode, if that is one. `taxa` has each
    prey's Aphia IDs, and `aphia_of_tsn` translates the older TSN codes.
    """
    rows = pd.concat([b.assign(block=n) for n, b in enumerate(blocks)], ignore_index=True)
    aphia = rows["aphia"].fillna(rows["tsn"].map(aphia_of_tsn))
    of_haul = hauls.filter([*_OF_A_HAUL, "repeated"]).reindex(rows["haul"]).set_axis(rows.index)
    codes = list(filter(is_rectangle, rows["rectangle"].unique()))
    corners = pd.DataFrame(map(rectangle_corner, codes), codes, ["lon", "lat"], float)
    stated = (corners + np.array([0.5, 0.25])).reindex(rows["rectangle"]).set_axis(rows.index)
    periods = rows[["year", "quarter"]].apply(pd.to_numeric, errors="coerce")
    fish = rows[_MEASURES].join(of_haul.fillna(stated.join(periods).join(rows["vessel"])))
    sample = [rows[part] for part in ("year", "quarter", "vessel", "number")]
    earliest = rows["block"].groupby([*sample, rows["haul"], aphia], dropna=False).transform("min")
    repeated = (rows["block"] > earliest) | fish.pop("repeated").eq(True)
    fish["fault"] = np.where(repeated, "repeated", _unwanted(rows["unwanted"]))
    return fish.assign(**{is_prey(name): aphia.isin(ids) for name, ids in taxa.items()})


def from_table(table: Table, survey: Survey, prey: Mapping[str, Prey]) -> pd.DataFrame:
    """Return the fish of a plain table. Any that name a haul take its period and position."""
    fish = read_ages(table).assign(length_cm=class_middles(read_lengths(table)), count=1.0)
    table = table.with_alias("catch")
    if column := table.find("count", *_COUNTS):
        counts = table.with_alias("count", column).numbers("count", least=0)
        # A long column with no repeats holds serial numbers, unless the user named it as the count.
        serial = len(counts) > 20 and counts.is_unique and "count" not in table.aliases
        fish["count"] = 1.0 if serial else counts
    fish = fish.join(periods_of(table, survey.seasons))
    if has_positions(table) or table.find("rectangle"):
        fish = fish.join(read_places(table))
    fish = fish.reindex(columns=[*_MEASURES, *_OF_A_HAUL]).astype({"season": object})
    fish = fish.fillna(_of_their_hauls(table, fish, survey.table))
    for time in survey.table.columns.intersection(TIME):
        if fish[time].isna().all() and survey.table[time].nunique() > 1:
            raise InputError(f"{table.label} has no {time}. Give each fish its date, or its haul.")
        if fish[time].isna().all():
            fish[time] = survey.table[time].iloc[0]
    fish["fault"] = _unwanted(first_failing(table))
    aged = {name: entry for name, entry in prey.items() if entry.age is not None}
    _report_unused(table, fish)
    if not table.find("prey"):
        if len({tuple(entry.taxa(name)) for name, entry in aged.items()}) > 1:
            raise InputError(f"{table.label} has no species, but {listed(aged)} differ. Add it.")
        return fish.assign(**dict.fromkeys(map(is_prey, aged), True))
    species = table.text("prey")
    labels = labels_of(aged, set(species.dropna()), required=False)
    return fish.assign(**{is_prey(name): species.isin(list(labels[name])) for name in aged})


def _report_unused(table: Table, fish: pd.DataFrame) -> None:
    """Warn of any unused text column that predicts age among fish of similar length."""
    values = label_columns(unused_values(table, besides=[table.find("prey")]), text_only=True)
    strata = fish[list(TIME)].assign(prey=table.text("prey") if table.find("prey") else "")
    setting = Setting(fish[["length_cm"]].to_numpy(float), strata)
    for column in setting.explaining(values, {"age": fish["age"].to_numpy(float) + 1}):
        remedy = f"If it is the species, set columns.prey = '{column}'; or choose rows with where"
        warn_of(table.label, column, "explains the ages at a length beyond chance", remedy)


def _of_their_hauls(table: Table, fish: pd.DataFrame, hauls: pd.DataFrame) -> pd.DataFrame:
    """Return the period, position and vessel of each fish's haul, if it names one."""
    if (names := haul_names(table)) is None:
        return pd.DataFrame()
    times = [time for time in hauls.columns.intersection(TIME) if fish[time].notna().any()]
    own = fish[times].assign(haul=names)
    for part in ("survey", "vessel", "gear"):
        if part in hauls and table.find(part):
            own[part] = table.codes(part)
    keys = [pd.MultiIndex.from_frame(side[list(own)].map(_as_key)) for side in (hauls, own)]
    single = ~keys[0].duplicated(keep=False)
    found = hauls.filter(_OF_A_HAUL).set_axis(keys[0])[single].reindex(keys[1])
    if found["lon"].isna().all() and fish["lon"].isna().all():
        raise InputError(
            f"No fish of {table.label} has one haul in the survey, by {listed(own)}: it has "
            f"{listed(keys[1][0])}, and the survey {listed(keys[0][0])}. Give them lon and lat, or "
            "the columns that tell hauls apart."
        )
    return found.set_axis(fish.index)


def _as_key(value: object) -> str:
    return label_key(level_text(value))
