"""Read availability from the output of `compute_availability` or from a user's table."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from grids.paths import readable
from overlap.core.errors import InputError, existing, listed, warn
from overlap.core.periods import get_seasons
from overlap.diet.availability_table import KEYS, AvailabilityTable, standard_key
from overlap.tables import Source, Table, plain, read_table
from overlap.tables.unused import how_they_differ, unused_values

AvailabilitySource: TypeAlias = Source | xr.Dataset | xr.DataArray
# The columns of a long table that are never keys
_SUMMARIES = (
    "prey draw mean estimate availability value sd lower upper shape rate coverage surveyed "
    "meanlog sdlog extrapolated"
)


def is_table(source: Any) -> bool:
    file = isinstance(source, str | Path) and Path(source).suffix.lower() != ".nc"
    return file or isinstance(source, pd.DataFrame)


def open_availability(source: Source | Table) -> Table:
    expect = ["prey", "mean", "sd", "shape", "rate", "draw", *KEYS]
    return read_table(source, expect, "availability table")


def read_availability(
    source: AvailabilitySource | Table,
    keys: Collection[str] | None = None,
    diet: Table | None = None,
) -> AvailabilityTable:
    """Read availability from an array, a NetCDF file, or a table in long or wide form.

    Key columns, such as site and year, are those on which diet samples are joined to availability.
    `keys` names them. If it is None they are inferred, partly from the columns of the `diet` table.
    """
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".nc":
        try:
            source = xr.load_dataset(readable(existing(source)))
        except (OSError, ValueError) as error:
            raise InputError(f"{source} cannot be read as NetCDF. {error}"[:300]) from None
    if isinstance(source, xr.Dataset | xr.DataArray):
        availability = _from_array(source)
        _check_join(availability, keys)
        return availability
    table = open_availability(source)
    long = table.find("prey") is not None
    if keys is not None:
        named = [table.need(key) for key in keys]
    elif long:
        values = {table.find(name) for name in _SUMMARIES.split()}
        others = [c for c in table.columns if c not in values]
        named = [c for c in others if standard_key(c) or not diet or diet.find(c)]
    else:
        named = [c for c in table.columns if c != table.find("draw") and _is_key(table, c, diet)]
    rows = pd.DataFrame({column: table.labels(column) for column in named}, index=table.cells.index)
    row = rows.groupby(named, sort=False).ngroup() if named else pd.Series(0, rows.index)
    if not named and not long and not table.find("draw"):
        row += np.arange(len(row))
    frame = _long(table, row) if long else _wide(table, row, named)
    index = [name for name in ("draw", "row", "prey") if name in frame]
    if (twice := frame.duplicated(index)).any():
        raise InputError(
            f"{table.label}, row {frame.index[twice][0]}: {frame['prey'][twice].iloc[0]} appears "
            f"again for the same {listed(named) or 'sample'}. Remove the repeat, or add a key "
            "column to both tables."
            + how_they_differ(
                unused_values(table).loc[frame.index],
                frame.groupby(index).ngroup().to_numpy(),
                ["draw"],
            )
        )
    prey, rows = list(frame["prey"].unique()), rows[~row.duplicated()].reset_index(drop=True)
    cube = frame.set_index(index).to_xarray().sel(prey=prey)
    if "draw" in cube.dims:
        return AvailabilityTable.from_draws(rows, prey, cube["mean"].to_numpy())
    sd = cube["sd"].to_numpy() if "sd" in cube else None
    gamma = long and bool(table.find("shape"))
    availability = AvailabilityTable(rows, prey, cube["mean"].to_numpy(), sd, gamma)
    if "estimate" not in cube:
        return availability
    if not 0.5 < (ratio := (cube["mean"] / cube["estimate"]).median().item()) < 10:
        warn(
            "conditional-result",
            f"{table.label}: estimate is used, although mean is typically {ratio:.3g} times it.",
        )
    return availability.centred_on(cube["estimate"].to_numpy())


def _check_join(availability: AvailabilityTable, keys: Collection[str] | None) -> None:
    """Check that `join_on` agrees with an array's keys, which are fixed by its dimensions."""
    if keys is None:
        return
    present = {plain(standard_key(name) or name): name for name in availability.keys}
    asked = {plain(standard_key(name) or name) for name in keys}
    varying = {key for key, name in present.items() if availability.keys[name].nunique() > 1}
    if not varying <= asked <= set(present):
        raise InputError(
            f"join_on is {listed(keys)}, but the availability goes by "
            f"{listed(availability.keys)}. Name those, or remove join_on."
        )


def _is_key(table: Table, column: str, diet: Table | None) -> bool:
    """Return whether a column of a wide table is a key rather than a prey.

    A key has a standard key name, holds text, or has exactly the same values in the diet table.
    """
    if standard_key(column) or (values := table.covariate(column)).dtype.kind != "f":
        return True
    if diet is None or not diet.find(column):
        return False
    in_diet = set(diet.covariate(column))
    return len(in_diet) > 1 and in_diet == set(values)


def _long(table: Table, row: pd.Series) -> pd.DataFrame:
    """Read a table with a `prey` column into the columns row, prey and mean.

    `row` numbers each line's combination of keys. The result also has draw, or sd and estimate, if
    the table gives them. A gamma distribution's shape and rate are converted to mean and sd.
    """
    frame = pd.DataFrame({"row": row, "prey": table.labels("prey")})
    if table.find("draw"):
        return frame.assign(
            draw=pd.factorize(table.labels("draw"))[0], mean=table.numbers("mean", least=0)
        )
    if table.find("mean") or not table.find("shape"):
        frame["mean"] = table.numbers("mean", least=0)
        if table.find("estimate"):  # this package leaves mean empty if there were no draws
            frame["mean"] = frame["mean"].fillna(table.numbers("estimate", least=0))
        if table.find("estimate") and table.find("coverage"):
            frame["estimate"] = table.numbers("estimate", least=0)
    if table.find("sd") and (sd := table.numbers("sd", least=0)).notna().any():
        table.refuse(
            sd.isna() & frame.get("mean", sd).notna() & (not table.find("shape")),
            "sd",
            "it needs a number; 0 means exact",
        )
        frame["sd"] = sd
    if table.find("shape") and (shape := table.numbers("shape", above=0)).notna().any():
        mean = shape / table.numbers("rate", above=0)
        stated = frame.get("mean", mean)
        table.refuse(
            (mean > 2 * stated + 0.01) | (mean < stated / 2),
            "rate",
            "shape / rate must be the mean. Is it a scale?",
        )
        frame["sd"] = (mean / np.sqrt(shape)).fillna(frame.get("sd", 0)).fillna(0)
        frame["mean"] = mean.fillna(stated)
    return frame


def _wide(table: Table, row: pd.Series, keys: list[str]) -> pd.DataFrame:
    """Read a table with a column for each prey into the same form as `_long` gives.

    A column PREY_sd or sd_PREY holds the SD of that prey.
    """
    others = {*keys, *map(table.find, ("draw", "lon", "lat", "depth"))}
    columns = [c for c in table.columns if c not in others]
    errors = {c: table.find(f"{c}_sd", f"sd_{c}") for c in columns}
    base = pd.DataFrame({"row": row})
    if table.find("draw"):
        base["draw"] = pd.factorize(table.labels("draw"))[0]
    parts = []
    for prey in (column for column in errors if column not in errors.values()):
        parts.append(base.assign(prey=prey, mean=table.numbers(prey, least=0)))
        if sd := errors[prey]:
            parts[-1]["sd"] = table.numbers(sd, required=True, least=0)
    if not parts:
        raise InputError(
            f"{table.label} has no availability: give a column per prey, or prey and mean."
        )
    return pd.concat(parts).fillna({"sd": 0})


def _variable_name(dataset: xr.Dataset) -> str:
    """Return the variable to read from an overlap dataset: its draws if any, else its estimate."""
    return "availability" if dataset.sizes.get("draw") else "estimate"


def _from_array(source: xr.Dataset | xr.DataArray) -> AvailabilityTable:
    """Convert an array to a table with a row for each combination of its keys.

    The keys are its dimensions other than prey and draw. Rows with no values are dropped.
    """
    array: Any = source.get(_variable_name(source)) if isinstance(source, xr.Dataset) else source
    if array is None or "prey" not in array.dims:
        raise InputError(
            "Availability needs a 'prey' dimension, as from compute_availability. For samples to "
            "meet a cube at their own positions, pass it through open_density."
        )
    # Restore scalar coordinates as dimensions: they still say which diet samples match.
    array = array.expand_dims([key for key in KEYS if key in array.coords and not array[key].ndim])
    dims = [dim for dim in array.dims if dim not in ("prey", "draw")]
    values = array.transpose(..., *dims, "prey").to_numpy()
    if (values < 0).any() or np.isinf(values).any():
        raise InputError("Availability must be finite and not negative.")
    keys = pd.DataFrame(index=[0])
    if dims:
        labels = [array[dim].to_numpy() for dim in dims]
        keys = pd.MultiIndex.from_product(labels, names=dims).to_frame(index=False)
    prey = [str(name) for name in array["prey"].to_numpy()]
    values = values.reshape(-1, len(keys), len(prey)).astype(float)
    if "draw" in array.dims:
        availability = AvailabilityTable.from_draws(keys, prey, values)
    else:
        availability = AvailabilityTable(keys, prey, values[0])
    if isinstance(source, xr.Dataset) and "estimate" in source and "draw" in array.dims:
        estimate = source["estimate"].broadcast_like(array.isel(draw=0, drop=True))
        values = estimate.transpose(*dims, "prey").to_numpy().reshape(availability.mean.shape)
        availability = availability.centred_on(values.astype(float))
    availability = replace(availability, seasons=get_seasons(source))
    return availability.take(np.flatnonzero(~np.isnan(availability.mean).all(axis=1)))


def as_array(availability: Any) -> Any:
    """Convert a table or an overlap dataset to a DataArray. Return anything else unchanged."""
    if isinstance(availability, xr.Dataset):
        return availability[_variable_name(availability)]
    if not isinstance(availability, pd.DataFrame | str) and not hasattr(availability, "__fspath__"):
        return availability
    return read_availability(availability).array()
