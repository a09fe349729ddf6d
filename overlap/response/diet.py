"""Diet samples, joined to the availability that each one met."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from overlap.errors import InputError, listed, warn
from overlap.periods import TIME, periods_of
from overlap.response.settings import ResponseSettings
from overlap.response.supply import KEYS, Availability, Supply, read_supply, usual_key
from overlap.tables import Source, Table, plain, read_table


@dataclass(frozen=True, eq=False)
class Diet:
    """`eaten` is over (sample, category): the prey, then any unidentified items.

    `row` is each sample's row of `supply`, which several samples may share.
    """

    labels: list[str]
    eaten: np.ndarray
    exposure: np.ndarray
    energy: np.ndarray | None
    row: np.ndarray
    supply: Supply

    @property
    def prey(self) -> list[str]:
        return self.supply.prey


def read_both(
    diet: Source | xr.DataArray, availability: Availability, settings: ResponseSettings
) -> tuple[Table, Supply]:
    """The diet's table, and all the availability under the keys that they share."""
    if isinstance(diet, xr.DataArray):
        rows = diet.reset_coords(drop=True).to_dataset("prey").to_dataframe()
        diet = rows.dropna(how="all").reset_index()  # combinations that were never sampled
    table = read_table(diet, [*KEYS, "prey", "amount", *(settings.prey or ())], "diet table")
    return table, read_supply(availability, settings.join_on, table)


def read_diet(
    diet: Source | xr.DataArray, availability: Availability, settings: ResponseSettings
) -> Diet:
    table, supply = read_both(diet, availability, settings)
    supply = supply.take(np.arange(len(supply.keys)), settings.prey)
    categories = [*supply.prey, *filter(None, [settings.unidentified])]
    if table.find("prey") and not all(map(table.find, categories)):
        table, eaten = _widened(table, categories)
    else:
        if lacking := [name for name in supply.prey if not table.find(name)]:
            raise InputError(
                f"{table.label} has no column '{lacking[0]}', which the availability has as a "
                "prey. "
                f"Its columns are {listed(table.columns, 20)}. Add it, or list the ones to fit as "
                "prey."
            )
        eaten = np.column_stack(
            [table.numbers(name, required=True, least=0) for name in categories]
        )
    keys = _shared_keys(table, supply)
    known = [
        *KEYS,
        *categories,
        *keys,
        settings.exposure,
        *(settings.energy or {}).values(),
        "prey",
        "amount",
        "time",
    ]
    spoken_for = {table.find(name) for name in known if isinstance(name, str)}
    if unused := [column for column in table.columns if column not in spoken_for]:
        warn(
            f"{table.label}: the columns {listed(unused)} are not used. The prey are "
            f"{listed(supply.prey, 20)}."
        )
    labels = keys.astype(str).agg(" ".join, axis=1)
    repeat = labels.groupby(labels).cumcount()
    labels = labels.mask(repeat > 0, labels + " #" + (repeat + 1).astype(str))
    theirs = pd.MultiIndex.from_frame(_comparable(supply.keys[keys.columns]))
    if theirs.has_duplicates:
        raise InputError(
            f"Availability also varies by {listed(c for c in supply.keys if c not in keys)}, which "
            f"{table.label} lacks. Add that column, or select the availability first."
        )
    row = theirs.get_indexer(pd.MultiIndex.from_frame(_comparable(keys)))
    found = (row >= 0) & ~np.isnan(supply.mean[row]).any(axis=1)
    if not found.all():
        lost = [f"row {number} ({label})" for number, label in labels[~found].items()]
        message = (
            f"{len(lost)} of {len(found)} samples in {table.label} have no availability of every "
            f"prey for their {listed(keys)}"
        )
        if settings.unmatched == "error" or not found.any():
            raise InputError(
                f"{message}: {listed(lost, 40)}. Correct them, or set unmatched = 'drop'."
            )
        warn(f"{message}, and were left out: {listed(lost, 40)}.")
    row, used = pd.factorize(row[found])
    table, supply = table.rows(found), supply.take(used).complete_draws()

    def per_sample(value: float | str) -> np.ndarray:
        if isinstance(value, str):
            return table.numbers(value, required=True, above=0).to_numpy()
        return np.full(len(row), value)

    energy = None
    if settings.energy is not None:
        given = {plain(name): value for name, value in settings.energy.items()}
        if given.keys() != set(map(plain, supply.prey)):
            raise InputError(
                f"energy needs one entry for each of {listed(supply.prey, 30)}, and no other."
            )
        energy = np.column_stack([per_sample(given[plain(name)]) for name in supply.prey])
    result = Diet(
        labels[found].tolist(),
        eaten[found],
        per_sample(settings.exposure or 1.0),
        energy,
        row,
        supply,
    )
    _check(result, settings)
    return result


def _widened(table: Table, categories: list[str]) -> tuple[Table, np.ndarray]:
    """From a row per sample and prey: one row of the table for each sample, and the amounts."""
    others = [c for c in table.columns if c not in (table.need("prey"), table.need("amount"))]
    # A column with gaps, such as one of notes, does not tell samples apart.
    identity = pd.DataFrame({c: table.text(c) for c in others}).dropna(axis=1)
    others = list(identity)
    sample = (
        identity.groupby(others, sort=False, dropna=False).ngroup()
        if others
        else table.cells.index * 0
    )
    names, amount = table.labels("prey").map(plain), table.numbers("amount", required=True, least=0)
    cells = pd.DataFrame({"sample": sample, "prey": names, "amount": amount})
    table.refuse(
        cells.duplicated(["sample", "prey"]),
        "prey",
        "its sample has that prey already. Add a sample column",
    )
    wide = cells.pivot(index="sample", columns="prey", values="amount").reindex(
        columns=list(map(plain, categories))
    )
    if never := [name for name in categories if wide[plain(name)].isna().all()]:
        raise InputError(
            f"{table.label} has no rows of {listed(never)}. Add them, or set prey to the others."
        )
    if len(wide) == len(cells) and len(categories) > 1:
        raise InputError(
            f"Each row of {table.label} looks like a sample of its own. Remove the columns that "
            "differ between the prey of one sample, other than prey and amount."
        )
    if len(unused := amount[~names.isin(wide.columns)].groupby(table.labels("prey")).sum()):
        totals = listed(f"{name} ({total:g})" for name, total in unused.items())
        warn(f"{table.label}: prey that are not in the model were left out: {totals}.")
    if gaps := int(wide.isna().sum().sum()):
        warn(f"{table.label}: {gaps} pairs of sample and prey have no row, and count as zero.")
    return table.rows(~cells["sample"].duplicated()), wide.fillna(0).to_numpy()


def _shared_keys(table: Table, supply: Supply) -> pd.DataFrame:
    keys, usuals = {}, {column: usual_key(column) or column for column in supply.keys}
    periods = periods_of(table, supply.seasons) if {*usuals.values()} & {*TIME} else pd.DataFrame()
    if (
        "season" in usuals.values()
        and "year" in periods
        and not (supply.seasons or table.find("year"))
    ):
        warn(
            f"{table.label}: years are taken from the dates. If a season runs into the new year, "
            "add a year column with the year that the availability gives it."
        )
    for column, usual in usuals.items():
        if usual in periods:
            labels = periods[usual] if usual == "season" else periods[usual].astype("Int64")
            keys[column] = labels.astype(str)
        elif found := table.find(column) or table.find(usual):
            keys[column] = table.labels(found)
    if not keys:
        raise InputError(
            f"{table.label} and the availability share no key column. The availability has "
            f"{listed(supply.keys) or 'none'}; the diet has {listed(table.columns, 20)}."
        )
    return pd.DataFrame(keys)


def _comparable(keys: pd.DataFrame) -> pd.DataFrame:
    return keys.astype(str).apply(
        lambda column: column.str.casefold().str.replace(r"^q(?=[1-4]$)", "", regex=True)
    )


def _check(diet: Diet, settings: ResponseSettings) -> None:
    available, eaten = diet.supply.mean[diet.row] > 0, diet.eaten[:, : len(diet.prey)]

    def named(bad: np.ndarray) -> str:
        return listed(f"{diet.prey[j]} in sample '{diet.labels[i]}'" for i, j in np.argwhere(bad))

    impossible = (eaten > 0) & ~available
    impossible |= ((diet.eaten.sum(axis=1) > 0) & ~available.any(axis=1))[:, None]
    if impossible.any():
        raise InputError(
            f"Prey was eaten where its availability is zero: {named(impossible)}. No functional "
            "response allows that. Correct the availability, or remove the sample."
        )
    if settings.likelihood == "lognormal" and (missed := (eaten == 0) & available).any():
        raise InputError(
            f"A lognormal cannot give the zeros of {named(missed)}. Use zero-inflated-poisson or "
            "negative-binomial."
        )
    if not diet.eaten.any():
        raise InputError("Nothing was eaten in any sample. Check the diet table.")
    shares_only = settings.model == "composition" or "multinomial" in settings.likelihood
    if shares_only and len(diet.prey) < 2:
        raise InputError(
            "Shares of the diet need two prey or more. Use the model 'saturation' or 'rate'."
        )
    if shares_only and (empty := int((diet.eaten.sum(axis=1) == 0).sum())):
        warn(f"{empty} samples are empty, and say nothing about the shares of the diet.")
    if never := [
        name for name, total in zip(diet.prey, eaten.sum(axis=0), strict=True) if not total
    ]:
        warn(f"{listed(never)} was never eaten, so the data only bound its parameters on one side.")
