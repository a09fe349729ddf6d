"""Read diet samples and join each one to its row of availability."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from grids.ices import rectangle_names
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import TIME
from overlap.core.settings import warn_unused
from overlap.density.interface import Density
from overlap.diet.amounts import are_shares, as_counts, read_amounts
from overlap.diet.availability import is_table, open_availability, read_availability
from overlap.diet.availability_table import (
    KEYS,
    POSITION,
    AvailabilityTable,
    period_labels,
    row_labels,
    standard_key,
)
from overlap.diet.positions import Coverage
from overlap.diet.settings import DietSettings
from overlap.diet.stomachs import ITEM_PARTS, with_item_columns, with_predator_names, with_predators
from overlap.diet.trials import as_trials, has_trial_rows
from overlap.diet.unused import report_unused
from overlap.tables import Source, Table, label_key, plain, read_table
from overlap.tables.column_log import ColumnLog
from overlap.tables.places import read_positions
from overlap.tables.reading import (
    applied,
    check_read,
    check_units_read,
    filtered,
    without_shared_filters,
)

_OF_AVAILABILITY = ("mean", "sd", "shape", "rate", "draw")
_PARTS = (*KEYS, *ITEM_PARTS, "time", "lon", "lat", "x", "y")


@dataclass(frozen=True, eq=False)
class Diet:
    """Diet samples, aligned with their availability.

    `eaten` has shape (sample, category), with NaN for unknown amounts. The categories are the prey,
    then any unidentified items. `row` is each sample's row of `availability`, which several samples
    may share. `traits` holds any energy, correction and item_mass, each of shape (sample, prey).
    `table` holds the other columns that describe a sample.
    """

    labels: list[str]
    eaten: np.ndarray
    exposure: np.ndarray
    traits: dict[str, np.ndarray]
    row: np.ndarray
    availability: AvailabilityTable
    table: Table
    shares: bool

    @property
    def prey(self) -> list[str]:
        return self.availability.prey

    @property
    def identified(self) -> np.ndarray:
        """`eaten` without unidentified items, shape (sample, prey)."""
        return self.eaten[:, : len(self.prey)]

    @property
    def available(self) -> np.ndarray:
        """The availability for each sample, shape (sample, prey)."""
        return self.availability.mean[self.row]

    def named(self, cells: np.ndarray) -> str:
        """List the true entries of a (sample, prey) mask, for a message."""
        return listed(f"{self.prey[j]} in sample '{self.labels[i]}'" for i, j in np.argwhere(cells))

    def clusters(self) -> dict[str, np.ndarray]:
        """Return each sample's group number, for every column that puts the samples into groups."""
        groupings = {" and ".join(self.availability.keys): self.row}
        for column in dict.fromkeys(self.table.columns):
            if self.table.columns.count(column) == 1:
                groupings[column] = pd.factorize(self.table.cells[column], use_na_sentinel=False)[0]
        most = len(self.row) // 2
        return {name: groups for name, groups in groupings.items() if 2 <= groups.max() < most}


def _same_source(diet: Any, availability: Any) -> bool:
    paths = isinstance(diet, str | Path) and isinstance(availability, str | Path)
    return diet is availability or (paths and Path(diet).resolve() == Path(availability).resolve())


def _read_table(
    diet: Source | xr.DataArray, settings: DietSettings, offered: list[Table], *, with_offered: bool
) -> tuple[Table, DietSettings, list[ColumnLog]]:
    """Return the filtered diet, joined to any predator table, and settings with the join key.

    The settings are applied to any table of availability too, in place in the list `offered`.
    """
    if isinstance(diet, xr.DataArray):
        rows = diet.reset_coords(drop=True).to_dataset("prey").to_dataframe()
        diet = rows.dropna(how="all").reset_index()  # combinations that were never sampled
    lists = {part for part, name in settings.columns.items() if not isinstance(name, str)}
    for part in lists - {"sample", "lon", "lat", *(("amount", "mean") if with_offered else ())}:
        raise InputError(f"columns.{part} is a list. Only sample can take several columns.")
    aliases = {p: name for p, name in settings.columns.items() if p not in lists & {"sample"}}
    options = settings.reading.model_copy(update={"columns": aliases})
    expected = [*KEYS, "prey", "amount", *(settings.prey or ()), *settings.named_columns]
    tables = [read_table(diet, expected, "diet table")]
    if settings.samples is not None:
        tables.append(read_table(settings.samples, expected, "table of samples"))
        tables[1] = with_predator_names(tables[1], settings)
    items, *others = applied(options, [*tables, *offered], aliases)
    predators, offered[:] = others[: len(tables) - 1], others[len(tables) - 1 :]
    offered[:] = [filtered(without_shared_filters(each, tables)) for each in offered]
    items = with_item_columns(items, settings)
    if predators:
        table, key = with_predators(items, predators[0], settings)
        settings = settings.model_copy(update={"columns": {"sample": key} | settings.columns})
    else:
        table = filtered(items)
    return table, settings, [each.log for each in (*tables, *offered)]


def read_diet_tables(
    diet: Source | xr.DataArray, source: Any, settings: DietSettings
) -> tuple[Table, AvailabilityTable, DietSettings]:
    """Return the diet table, the availability for all rows, and the updated settings."""
    one_table = _same_source(diet, source)
    offered = [open_availability(source)] if is_table(source) and not one_table else []
    table, settings, logs = _read_table(diet, settings, offered, with_offered=one_table)
    source = offered[0] if offered else source
    check_read(settings.reading.model_copy(update={"columns": {}, "column_units": {}}), logs)
    if isinstance(source, Density):
        source = Coverage.of(source)
    if isinstance(source, Coverage):
        warn_unused(settings, ["join_on"], "on availability at the samples' positions")
        table, availability = source.with_keys(table)
    elif one_table and has_trial_rows(table):
        table, availability = as_trials(table, settings)
    elif one_table and "mean" in table.aliases:  # a row for each trial and prey
        availability = read_availability(table, settings.join_on or ["sample"], table)
    else:
        availability = read_availability(source, settings.join_on, table)
    availability = availability.with_constant(settings.other)
    of_availability = [*availability.prey, *availability.keys]
    parts = [*_PARTS, *of_availability, *settings.sample_columns, settings.unidentified]
    for part in settings.columns.keys() - {
        *parts,
        *["mean"] * one_table,
        *_OF_AVAILABILITY * len(offered),
    }:
        raise InputError(
            f"columns names '{part}', which the fit does not use. "
            f"{suggestion(part, filter(None, parts))}"
        )
    return table, availability, settings


def read_diet(diet: Source | xr.DataArray, source: Any, settings: DietSettings) -> Diet:
    """Read a diet and join it to availability.

    `source` is any `AvailabilitySource`. It may also be a `Density` or its `Coverage`: samples are
    then matched by position, and availability is a placeholder for `around_samples` to fill in.
    """
    table, availability, settings = read_diet_tables(diet, source, settings)
    chosen = settings.prey and list(dict.fromkeys(filter(None, [*settings.prey, settings.other])))
    availability = availability.take(np.arange(len(availability.keys)), chosen)
    categories = [*availability.prey, *filter(None, [settings.unidentified])]
    keys = _shared_keys(table, availability)
    table, keys, eaten = read_amounts(table, categories, keys, settings)
    check_units_read(settings, [table.log])
    if shares := are_shares(eaten, settings, table.label):
        sizes = None if settings.sample_size is None else _per_sample(table, settings.sample_size)
        eaten = as_counts(eaten, sizes, table.label)
    labels = row_labels(keys)
    repeat = labels.groupby(labels).cumcount()
    labels = labels.mask(repeat > 0, labels + " #" + (repeat + 1).astype(str))
    row = _match_rows(table, keys, labels, availability, settings)
    matched = row >= 0
    row, used = pd.factorize(row[matched])
    table, availability = table.rows(matched), availability.take(used).complete_draws()
    exposure = _per_sample(table, settings.exposure) * _per_sample(table, settings.predators)
    traits = {
        name: _by_prey(table, availability.prey, name, given)
        for name in ("energy", "correction", "item_mass")
        if (given := getattr(settings, name)) is not None
    }
    joined = Diet(
        labels[matched].tolist(), eaten[matched], exposure, traits, row, availability, table, shares
    )
    _check(joined)
    report_unused(table, joined.identified, exposure, row, availability, settings)
    availability.report_wild_draws()
    return joined


def _match_rows(
    table: Table,
    keys: pd.DataFrame,
    labels: pd.Series,
    availability: AvailabilityTable,
    settings: DietSettings,
) -> np.ndarray:
    """Return each sample's row of availability, or -1 if it has none and may be dropped."""
    index = pd.MultiIndex.from_frame(_comparable(availability.keys[keys.columns]))
    if index.has_duplicates:
        varying = [key for key in availability.keys if availability.keys[key].nunique() > 1]
        lacking = [key for key in varying if key not in keys]
        raise InputError(
            f"Availability also varies by {listed(lacking)}, which {table.label} lacks. Add that "
            f"column, or {_how_to_select(availability, lacking)}."
        )
    row = index.get_indexer(pd.MultiIndex.from_frame(_comparable(keys)))
    matched = (row >= 0) & ~np.isnan(availability.mean[row]).any(axis=1)
    if not matched.all():
        lost = [f"row {number} ({label})" for number, label in labels[~matched].items()]
        by, most = ("place and period", 8) if POSITION in keys else (listed(keys), 40)
        message = (
            f"{len(lost)} of {len(matched)} samples in {table.label} have no availability of every "
            f"prey for their {by}"
        )
        if settings.unmatched == "error" or not matched.any():
            raise InputError(
                f"{message}: {listed(lost, most)}. Correct them, or set unmatched = 'drop'."
            )
        warn("unmatched", f"{message}, and were left out: {listed(lost, most)}.")
    return np.where(matched, row, -1)


def _how_to_select(availability: AvailabilityTable, keys: list[str]) -> str:
    if "quarter" in keys:
        first = availability.keys["quarter"].iloc[0]
        return f"keep one quarter in the availability: in a study, quarters = [{first}] in [survey]"
    if "year" in keys:
        first = availability.keys["year"].iloc[0]
        return (
            f"keep one year in the availability: in a study, years = [{first}, {first}] in [survey]"
        )
    return f"keep one {listed(keys)} in the availability"


def _per_sample(table: Table, value: float | str | None) -> np.ndarray:
    """Return one value per sample from a column name or a constant, by default 1."""
    if isinstance(value, str):
        return table.numbers(value, required=True, above=0).to_numpy()
    return np.full(len(table.cells), value or 1.0)


def _by_prey(
    table: Table, prey: list[str], name: str, given: Mapping[str, float | str]
) -> np.ndarray:
    values = {plain(key): value for key, value in given.items()}
    if values.keys() != set(map(plain, prey)):
        raise InputError(f"{name} needs one entry for each of {listed(prey, 30)}, and no other.")
    return np.column_stack([_per_sample(table, values[plain(one)]) for one in prey])


def _shared_keys(table: Table, availability: AvailabilityTable) -> pd.DataFrame:
    """Return the diet's values of the availability's keys, using dates or positions if need be."""
    keys, standard = {}, {column: standard_key(column) or column for column in availability.keys}
    timed = {*standard.values()} & {*TIME}
    periods = period_labels(table, availability.seasons) if timed else pd.DataFrame()
    by_season_and_year = "season" in timed and "year" in periods
    if by_season_and_year and not (availability.seasons or table.find("year")):
        warn(
            "as-read",
            f"{table.label}: years are taken from the dates. If a season runs into the new year, "
            "add a year column with the year that the availability gives it.",
        )
    for column, name in standard.items():
        if name in periods:
            keys[column] = periods[name]
        elif match := table.find(column) or table.find(name):
            keys[column] = table.labels(match)
        elif name == "rectangle" and table.each("lon") and table.each("lat"):
            lon, lat = read_positions(table, required=True)
            keys[column] = pd.Series(rectangle_names(lon, lat), table.cells.index)
    if not keys:
        raise InputError(
            f"{table.label} and the availability share no key column. The availability has "
            f"{listed(availability.keys) or 'none'}; the diet has {listed(table.columns, 20)}."
        )
    return pd.DataFrame(keys)


def _comparable(keys: pd.DataFrame) -> pd.DataFrame:
    """Normalise key labels for matching, so that "Q1" equals "1", for example."""
    return keys.astype(str).apply(
        lambda column: column.map(label_key).str.replace(r"^q(?=[1-4]$)", "", regex=True)
    )


def check_available(diet: Diet) -> None:
    """Raise an error if prey was eaten where its availability is zero."""
    available, fed = diet.available > 0, (diet.eaten > 0).any(axis=1)
    impossible = (diet.identified > 0) & ~available
    impossible |= np.reshape(fed & ~available.any(axis=1), (-1, 1))
    if impossible.any():
        raise InputError(
            f"Prey was eaten where its availability is zero: {diet.named(impossible)}. No "
            "functional response allows that. Correct the availability, or remove the sample."
        )


def _check(diet: Diet) -> None:
    check_available(diet)
    if not (diet.eaten > 0).any():
        raise InputError("Nothing was eaten in any sample. Check the diet table.")
    if (unknown := np.isnan(diet.eaten)).any():
        warn(
            "counted-as-unknown",
            f"{diet.table.label}: {unknown.sum():,} amounts are empty. They count as unknown, not "
            "as zero, and the rest of their samples is used. Write 0 where none was eaten.",
        )
    if never := [name for j, name in enumerate(diet.prey) if not (diet.eaten[:, j] > 0).any()]:
        warn(
            "uninformed-parameter",
            f"{listed(never)} was never eaten, so the data only bound its parameters on one side.",
            prey=never,
        )
