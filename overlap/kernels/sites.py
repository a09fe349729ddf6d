"""Read tables of sites: haul-outs, colonies and capture points."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import Seasons
from overlap.tables import Source, Table, plain, read_table
from overlap.tables.periods import periods_of
from overlap.tables.places import read_positions
from overlap.tables.unused import how_they_differ, unused_values

_PLACE = ["site", "lon", "lat"]
EXPECTED = (*_PLACE, "weight", "animals")
PARTS = (*EXPECTED, "x", "y", "time", "date", "year", "quarter", "month", "season", "label")
_COUNT_LIKE = (
    r"^(n|no|aon|size)$|count(?!r|y)|number|^num|abund|pop|total|indiv|adult|males"
    r"|pairs|nests|pups|seals|birds"
)
_SHIFT_WORTH_A_WARNING = 0.1  # in a position's share of its site's animals


class Sites(NamedTuple):
    """The positions of sites, and any repeated counts of their animals.

    `places` has a row for each position: site, lon, lat, share (of its site's kernel), animals and
    any period. If sites were counted in several periods, `counts` has the animals by site and
    period.
    """

    places: pd.DataFrame
    counts: pd.Series | None


def read_sites(source: Source | Table, seasons: Seasons | None = None) -> Sites:
    table = read_table(source, EXPECTED, "table of sites")
    lon, lat = read_positions(table, required=True)
    rows = pd.DataFrame({"site": table.labels("site"), "lon": lon, "lat": lat})
    periods = periods_of(table, seasons or {})
    differing = periods.groupby(rows["site"]).transform("nunique", dropna=False) > 1
    counted_again = bool(differing.any(axis=None))
    for name, others in (("weight", ()), ("animals", ("count", "population"))):
        if column := table.find(name, *others):
            required = name == "weight" or not counted_again
            rows[name] = table.with_alias(name, column).numbers(name, required=required, least=0)
    _report_unread_counts(table, rows)
    if "weight" in rows:
        total = rows["weight"].groupby(rows["site"]).transform("sum")
        table.refuse(total == 0, "weight", "some row of each site needs a weight above 0")
    if counted_again and "animals" not in rows:
        row, column = np.argwhere(differing.to_numpy())[0]
        raise InputError(
            f"{table.label}: the rows of site '{rows['site'].iloc[row]}' differ in "
            f"{periods.columns[column]}. Give each period's site its own name, or for a site that "
            "was counted again add the column animals."
        )
    if counted_again:
        places, counts = _repeated_counts(table, rows, periods)
        return Sites(_with_labels(table, rows["site"], places), counts)
    if "animals" in rows and (again := rows.duplicated(_PLACE)).any():
        warn(
            "repeated-rows",
            f"{table.label} lists {listed(rows['site'][again].unique())} again at the same place, "
            "and their animals are added up. If those are repeated counts, give each its year or "
            "quarter." + _how_rows_differ(table, rows[_PLACE]),
            sites=rows["site"][again],
        )
    elif "animals" in rows and (differences := _how_rows_differ(table, rows[["site"]])):
        warn(
            "repeated-rows",
            f"{table.label}: the animals in the rows of one site are added up, which is wrong if "
            f"they are repeated counts.{differences} Otherwise list that column in ignore.",
        )
    for name in periods:
        if blank := int(periods[name].isna().sum()):
            warn("as-read", f"{table.label}: {blank} rows have no {name}, and so get every {name}.")
    places = _with_shares(table, rows).join(periods).reset_index(drop=True)
    return Sites(_with_labels(table, rows["site"], places), None)


def _with_labels(table: Table, site: pd.Series, places: pd.DataFrame) -> pd.DataFrame:
    """Add each site's full name as `label`, if the table has a column of distinct names."""
    column = table.find("label", "place", "fullname", "sitename")
    if column is None or column == table.find("site"):
        return places
    names = table.text(column).dropna().groupby(site).unique().map(" and ".join)
    return places.assign(label=places["site"].map(names)) if names.is_unique else places


def _how_rows_differ(table: Table, keys: pd.DataFrame) -> str:
    """Name any unused column that tells apart the rows with the same `keys`."""
    groups = keys.groupby(list(keys)).ngroup().to_numpy()
    return how_they_differ(unused_values(table), groups, ["year", "date", "season"])


def _report_unread_counts(table: Table, rows: pd.DataFrame) -> None:
    """Warn if an unused column looks like counts, since without counts all sites weigh the same."""
    if {"weight", "animals"} & {*rows, *table.aliases} or rows["site"].nunique() < 2:
        return
    free = [column for column in table.columns if column not in table.assigned_columns]
    if alike := [column for column in free if re.search(_COUNT_LIKE, plain(column))]:
        warn(
            "incomplete-counts",
            f"{table.label} has no column 'animals', so each site counts as one animal. If "
            f"{listed(alike)} holds their numbers, set columns.animals.",
        )


def _with_shares(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the positions, each with its animals and its share of its site's kernel."""
    weight = rows.get("weight", rows.get("animals", pd.Series(1.0, rows.index)))
    total = weight.groupby(rows["site"]).transform("sum")
    # A site with no animals still has an availability.
    share = (weight / total).fillna(1 / rows.groupby("site")["site"].transform("size"))
    if "weight" in rows and "animals" not in rows and not np.allclose(total, total.iloc[0]):
        warn(
            "incomplete-counts",
            f"{table.label} has no column 'animals', so for the population its weights count as "
            "animals.",
        )
    return rows[_PLACE].assign(share=share, animals=rows.get("animals", rows.get("weight", share)))


def _repeated_counts(table: Table, rows: pd.DataFrame, periods: pd.DataFrame) -> Sites:
    """Read sites that were counted in several periods.

    Each site has one kernel, and a number of animals in each period that was counted.
    """
    for name in periods:
        if blank := int(periods[name].isna().sum()):
            raise InputError(f"{table.label}: {blank} counts have no {name}. Give each its own.")
    rows = rows.join(periods.astype(dict.fromkeys({"year", "quarter"} & set(periods), int)))
    times = list(periods)
    if "year" in periods and not rows.duplicated([*_PLACE, "year"]).any():
        times = ["year"]  # one count a year stands for the whole year
    table.refuse(
        rows.duplicated([*_PLACE, *times]),
        "site",
        f"an earlier row counts it at the same place in the same {' and '.join(times)}."
        + _how_rows_differ(table, rows[[*_PLACE, *times]])
        + " Keep one",
    )
    by_period = rows.groupby(["site", *times], sort=False)["animals"]
    positions = rows.drop_duplicates(_PLACE).groupby("site").size()
    sizes = by_period.size()
    if len(moving := sizes.index[sizes != positions[sizes.index.get_level_values(0)].to_numpy()]):
        raise InputError(
            f"{table.label}: site '{moving[0][0]}' is not at the same positions in every period. "
            "List each of its positions in each period, with animals empty where unknown; or give "
            "each position a name of its own."
        )
    places = [rows[name] for name in _PLACE]
    drift = (rows["animals"] / by_period.transform("sum")).groupby(places).agg(["min", "max"])
    shifting = drift.index[drift["max"] - drift["min"] > _SHIFT_WORTH_A_WARNING]
    if len(shifting):
        warn(
            "incomplete-counts",
            f"The animals of {listed(shifting.unique('site'))} shift between its positions, but "
            "its kernel mixes them by their mean. Name the positions apart to follow that.",
            sites=shifting.unique("site"),
        )
    means = rows.filter(["weight", "animals"]).groupby(places, sort=False).mean()
    counts = by_period.sum().where(by_period.count() == sizes)
    return Sites(_with_shares(table, means.fillna(0).reset_index()), counts)
