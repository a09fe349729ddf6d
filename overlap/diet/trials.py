"""Read feeding trials, where each row of one table has the numbers offered and eaten."""

from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed
from overlap.diet.availability_table import AvailabilityTable
from overlap.diet.settings import DietSettings
from overlap.tables import Table

_TRIAL = "table_row"


def has_trial_rows(table: Table) -> bool:
    """Whether a table that is both diet and availability has one row for each trial."""
    if table.find("prey"):
        return table.text("prey").nunique() < 2 and (
            "mean" in table.aliases or not table.find("mean")
        )
    names_prey = set(table.aliases) - {"amount", "mean", "prey", "sample", "units"}
    return "mean" in table.aliases or not names_prey


def as_trials(table: Table, settings: DietSettings) -> tuple[Table, AvailabilityTable]:
    """Split a table of trials into a diet table and the availability (the numbers offered).

    The diet table gets a key for each row, and each prey's name as an alias of its amount column.
    """
    eaten = table.each("amount")
    offered = table.each("mean") or list(filter(None, [table.find("offered", "density")]))
    if not eaten or len(eaten) != len(offered) or set(eaten) & set(offered):
        raise InputError(
            f"{table.label} is both the diet and the availability, as in a feeding trial. Name its "
            "columns, as in columns = { amount = 'eaten', mean = 'offered' }, with a list in each "
            f"for several prey. Its columns are {listed(table.columns, 20)}."
        )
    prey = settings.prey or (eaten if len(eaten) > 1 else ["prey"])
    if len(prey) != len(eaten):
        raise InputError(f"prey must have one name for each of {listed(eaten)}, in that order.")
    table = table.with_alias("amount").with_alias("mean").with_alias("prey")
    mean = np.column_stack([table.numbers(c, required=True, least=0) for c in offered])
    keys = pd.DataFrame({_TRIAL: list(map(str, table.cells.index))})
    cells = table.cells.drop(columns=offered).assign(**{_TRIAL: keys[_TRIAL].to_numpy()})
    aliases = {**table.aliases, **{name: [c] for name, c in zip(prey, eaten, strict=True)}}
    return replace(table, cells=cells, aliases=aliases), AvailabilityTable(keys, list(prey), mean)
