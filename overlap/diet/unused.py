"""Name the columns of a diet that the model does not use, but that explain what was eaten."""

import numpy as np
import pandas as pd

from grids.projection import geocentric_km
from overlap.diet.availability_table import KEYS, POSITION, AvailabilityTable
from overlap.diet.settings import DietSettings
from overlap.tables import Table, plain
from overlap.tables.places import read_positions
from overlap.tables.unused import Setting, is_labels, unused_values, warn_of


def report_unused(
    table: Table,
    eaten: np.ndarray,
    exposure: np.ndarray,
    row: np.ndarray,
    availability: AvailabilityTable,
    settings: DietSettings,
) -> None:
    """Compare samples that met the same prey, or else nearly the same, and warn of what differs.

    `row` is each sample's row of `availability`.
    """
    modelled = list(filter(None, map(table.find, settings.sample_columns)))
    keys = [table.find(name) for name in (*availability.keys, "sample", "lon", "lat")]
    values = unused_values(table, besides=[*modelled, *keys])
    if values.empty:
        return
    shared = np.bincount(row)[row].mean() >= 2
    points, strata = (
        np.log1p(availability.mean / np.nanmean(availability.mean, axis=0).clip(1e-30))[row],
        pd.DataFrame({"row": row * shared}),
    )
    if POSITION in availability.keys and not shared:
        points = geocentric_km(*read_positions(table))
        strata = availability.keys.filter(KEYS).iloc[row].reset_index(drop=True)
    elif not shared and not np.ptp(points, axis=0).any():
        return  # in a check before a run, availability is not yet known
    totals = np.nansum(eaten, axis=1, keepdims=True)
    amounts = (
        eaten / np.where(totals > 0, totals, np.nan)
        if eaten.shape[1] > 1
        else eaten / exposure[:, None]
    )
    used = pd.DataFrame({name: table.covariate(name) for name in modelled})
    by_prey = dict(zip(availability.prey, amounts.T, strict=True))
    for column, prey in Setting(points, strata, used).explaining(values, by_prey).items():
        term = f"f({plain(column)})" if is_labels(values[column]) else plain(column)
        remedy = f"Add it as effects = {{ a = '{term}' }}, or choose rows with where"
        warn_of(table.label, column, f"explains how much {prey} was eaten beyond chance", remedy)
