"""Availability as the response fitter sees it: ours, or a user's own table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from overlap.errors import InputError, existing, listed, suggestion, warn
from overlap.periods import Seasons, noted_seasons
from overlap.tables import Source, Table, plain, read_table
from overlap.tables.names import spellings

Availability: TypeAlias = Source | xr.Dataset | xr.DataArray
KEYS = (
    "site",
    "year",
    "quarter",
    "season",
    "month",
    "rectangle",
    "haul",
    "sample",
    "location",
    "area",
    "date",
)
_SUMMARIES = (
    "prey draw mean estimate availability value sd lower upper shape rate coverage surveyed "
    "meanlog sdlog extrapolated"
)


@dataclass(frozen=True, eq=False)
class Supply:
    """Availability over (row, prey), with its error as an SD, a gamma, or draws of it.

    `mean` is the one value that stands for it. For our own availability that is the estimate.
    """

    keys: pd.DataFrame
    prey: list[str]
    mean: np.ndarray
    sd: np.ndarray | None = None
    gamma: bool = False
    draws: np.ndarray | None = None
    seasons: Seasons = field(default_factory=dict)

    def take(self, rows: np.ndarray, prey: Sequence[str] | None = None) -> "Supply":
        names = {plain(name): i for i, name in enumerate(self.prey)}
        for name in (name for name in prey or () if plain(name) not in names):
            raise InputError(f"There is no availability of '{name}'. {suggestion(name, self.prey)}")
        columns = [names[plain(name)] for name in prey or self.prey]

        def cut(values: Any) -> Any:
            return None if values is None else values[..., rows, :][..., columns]

        keys = self.keys.iloc[rows].reset_index(drop=True)
        return Supply(
            keys,
            [self.prey[i] for i in columns],
            cut(self.mean),
            cut(self.sd),
            self.gamma,
            cut(self.draws),
            self.seasons,
        )

    def array(self, draws: np.ndarray | None = None) -> xr.DataArray:
        """The draws if there are any, else the mean. Several keys label one `sample` dimension."""
        values = next(v for v in (draws, self.draws, self.mean) if v is not None)
        array = xr.DataArray(
            values, {"prey": self.prey}, ("draw", "sample", "prey")[-values.ndim :]
        )
        keys: dict[str, Any] = {}
        for column, labels in self.keys.items():
            name = usual_key(str(column))
            if name in ("year", "quarter") and labels.astype(str).str.isdecimal().all():
                labels = labels.astype(int)
            own = name is None or name in keys or (name != column and name in self.keys)
            keys[str(column if own else name)] = ("sample", np.array(labels.tolist()))
        array = array.assign_coords(keys)
        return array.swap_dims(sample=next(iter(keys))) if len(keys) == 1 else array

    def complete_draws(self) -> "Supply":
        """Without the draws in which a refit failed."""
        if self.draws is None:
            return self
        failed = np.isnan(self.draws).any(axis=(1, 2))
        if (~failed).sum() < 2:
            raise InputError(
                "Fewer than two draws of availability are complete. Give every draw for every row."
            )
        if failed.any():
            warn(
                f"{failed.sum()} of {len(failed)} draws of availability have gaps, and were left "
                "out."
            )
        return replace(self, draws=self.draws[~failed])

    @cached_property
    def cv(self) -> np.ndarray:
        sd = np.zeros_like(self.mean) if self.sd is None else self.sd
        return np.divide(sd, self.mean, out=np.zeros_like(sd), where=self.mean > 0)

    @cached_property
    def lognormal(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of the log: the draws' own if none is zero, else by the moments."""
        sdlog = np.sqrt(np.log1p(self.cv**2))
        meanlog = np.log(np.where(self.mean > 0, self.mean, np.nan)) - sdlog**2 / 2
        if self.draws is None or len(self.draws) < 2:
            return meanlog, sdlog
        positive = (self.draws > 0).all(axis=0)
        logs = np.log(np.where(positive, self.draws, 1))
        return (
            np.where(positive, logs.mean(axis=0), meanlog),
            np.where(positive, logs.std(axis=0, ddof=1), sdlog),
        )

    def about(self, estimate: np.ndarray) -> "Supply":
        """With an estimate in place of the mean, and the same relative error."""
        return replace(self, mean=estimate, sd=None if self.sd is None else self.cv * estimate)

    @cached_property
    def correlation(self) -> np.ndarray:
        """Between prey on the log scale, over (row, prey, prey).

        It comes from the draws' normal scores, which equal their standardised logs if they are
        lognormal, and cope with zeros if they are not.
        """
        identity = np.broadcast_to(np.eye(len(self.prey)), (*self.mean.shape, len(self.prey)))
        if self.draws is None:
            return identity
        scores = special.ndtri(stats.rankdata(self.draws, axis=0) / (len(self.draws) + 1))
        scores -= scores.mean(axis=0)
        scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-9)
        return np.where(identity, 1, np.einsum("dri,drj->rij", scores, scores))

    def sampled(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Some of the draws, evenly spread; or else draws from the stated distributions."""
        if self.draws is not None:
            return self.draws[np.linspace(0, len(self.draws) - 1, count).round().astype(int)]
        shape = (count, *self.mean.shape)
        if self.gamma:
            k = 1 / np.maximum(self.cv, 1e-9) ** 2
            return self.mean * np.maximum(random.gamma(k, 1 / k, shape), 1e-12)
        sdlog = self.lognormal[1]
        return self.mean * random.lognormal(-(sdlog**2) / 2, sdlog, shape)


def _from_draws(keys: pd.DataFrame, prey: list[str], draws: np.ndarray) -> Supply:
    masked = np.ma.masked_invalid(draws.astype(float))
    mean, sd = masked.mean(axis=0).filled(np.nan), masked.std(axis=0, ddof=1).filled(0)
    return Supply(keys, prey, mean, sd, draws=masked.filled(np.nan))


def read_supply(
    source: Availability, keys: Collection[str] | None = None, diet: Table | None = None
) -> Supply:
    """Read availability in long or wide form. `diet` helps to tell keys from prey in the wide."""
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".nc":
        try:
            source = xr.load_dataset(existing(source))
        except (OSError, ValueError) as error:
            raise InputError(f"{source} cannot be read as NetCDF. {error}"[:300]) from None
    if isinstance(source, xr.Dataset | xr.DataArray):
        return _from_array(source)
    table = read_table(
        source, ["prey", "mean", "sd", "shape", "rate", "draw", *KEYS], "availability table"
    )
    long = table.find("prey") is not None
    if keys is not None:
        named = [table.need(key) for key in keys]
    elif long:
        values = {table.find(name) for name in _SUMMARIES.split()}
        named = [
            c
            for c in table.columns
            if c not in values and (usual_key(c) or not diet or diet.find(c))
        ]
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
            "again "
            f"for the same {listed(named) or 'sample'}. Remove the repeat, or add a key column to "
            "both tables."
        )
    prey, rows = list(frame["prey"].unique()), rows[~row.duplicated()].reset_index(drop=True)
    cube = frame.set_index(index).to_xarray().sel(prey=prey)
    if "draw" in cube.dims:
        return _from_draws(rows, prey, cube["mean"].to_numpy())
    sd = cube["sd"].to_numpy() if "sd" in cube else None
    gamma = long and bool(table.find("shape"))
    supply = Supply(rows, prey, cube["mean"].to_numpy(), sd, gamma)
    if "estimate" not in cube:
        return supply
    if not 0.5 < (ratio := (cube["mean"] / cube["estimate"]).median().item()) < 10:
        warn(f"{table.label}: estimate is used, although mean is typically {ratio:.3g} times it.")
    return supply.about(cube["estimate"].to_numpy())


def usual_key(column: str) -> str | None:
    """The usual name of a key column, if it has one."""
    return next((key for key in KEYS if plain(column) in spellings(key)), None)


def _is_key(table: Table, column: str, diet: Table | None) -> bool:
    """In wide form: a usual key, text, or numbers that the diet table repeats exactly."""
    if usual_key(column) or (values := table.covariate(column)).dtype.kind != "f":
        return True
    if diet is None or not diet.find(column):
        return False
    theirs = set(diet.covariate(column))
    return len(theirs) > 1 and theirs == set(values)


def _long(table: Table, row: pd.Series) -> pd.DataFrame:
    frame = pd.DataFrame({"row": row, "prey": table.labels("prey")})
    if table.find("draw"):
        return frame.assign(
            draw=pd.factorize(table.labels("draw"))[0], mean=table.numbers("mean", least=0)
        )
    if table.find("mean") or not table.find("shape"):
        frame["mean"] = table.numbers("mean", least=0)
        if table.find("estimate"):  # our own table has no mean when there were no draws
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
    others = {*keys, *map(table.find, ("draw", "lon", "lat", "depth"))}
    columns = [c for c in table.columns if c not in others]
    errors = {c: table.find(f"{c}_sd", f"sd_{c}") for c in columns}
    base = pd.DataFrame({"row": row})
    if table.find("draw"):
        base["draw"] = pd.factorize(table.labels("draw"))[0]
    parts = [
        base.assign(
            prey=c,
            mean=table.numbers(c, least=0),
            **({"sd": table.numbers(sd, required=True, least=0)} if sd else {}),
        )
        for c, sd in errors.items()
        if c not in errors.values()
    ]
    if not parts:
        raise InputError(
            f"{table.label} has no availability: give a column per prey, or prey and mean."
        )
    frame = pd.concat(parts)
    return frame.fillna({"sd": 0})


def drawn_or_estimated(dataset: xr.Dataset) -> str:
    """The variable to use from one of our datasets: its draws if it has any, else its estimate."""
    return "availability" if dataset.sizes.get("draw") else "estimate"


def _from_array(source: xr.Dataset | xr.DataArray) -> Supply:
    array: Any = (
        source.get(drawn_or_estimated(source)) if isinstance(source, xr.Dataset) else source
    )
    if array is None or "prey" not in array.dims:
        raise InputError("Availability needs a 'prey' dimension, as from compute_availability.")
    # What was selected away still says which diet samples this availability is for.
    array = array.expand_dims([key for key in KEYS if key in array.coords and not array[key].ndim])
    dims = [dim for dim in array.dims if dim not in ("prey", "draw")]
    values = array.transpose(*(["draw"] if "draw" in array.dims else []), *dims, "prey").to_numpy()
    if (values < 0).any() or np.isinf(values).any():
        raise InputError("Availability must be finite and not negative.")
    labels = [array[dim].to_numpy() for dim in dims]
    keys = (
        pd.MultiIndex.from_product(labels, names=dims).to_frame(index=False)
        if dims
        else pd.DataFrame(index=[0])
    )
    prey = [str(name) for name in array["prey"].to_numpy()]
    values = values.reshape(-1, len(keys), len(prey)).astype(float)
    supply = (
        _from_draws(keys, prey, values) if "draw" in array.dims else Supply(keys, prey, values[0])
    )
    if isinstance(source, xr.Dataset) and "estimate" in source and "draw" in array.dims:
        estimate = source["estimate"].broadcast_like(array.isel(draw=0, drop=True))
        values = estimate.transpose(*dims, "prey").to_numpy().reshape(supply.mean.shape)
        supply = supply.about(values.astype(float))
    supply = replace(supply, seasons=noted_seasons(source))
    return supply.take(np.flatnonzero(~np.isnan(supply.mean).all(axis=1)))
