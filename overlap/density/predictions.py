"""Read a tidy table of predictions, such as sdmTMB's, as a density."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from overlap.core.errors import InputError, listed, warn
from overlap.density.area import Centres
from overlap.density.calendar import table_times
from overlap.density.settings import DensitySettings, Link
from overlap.density.sources import DRAW_NAMES, Source, refuse_unknown_scale
from overlap.tables import Source as TableSource
from overlap.tables import Table, plain, read_table
from overlap.tables.reading import described
from overlap.tables.settings import TableSettings

_VALUES = ("est", "density", "estimate", "prediction", "pred", "fit", "value")
_WIDE_DRAW = re.compile(r"(v|x|sim|draw|iter|)(\d+)")
_MIN_AMBIGUOUS_DRAWS = 10  # fewer columns like x1, x2 beside an estimate are not draws
_PARTS = ("est_non_rf", "est_rf")
_MAX_RATIO = 3.0  # the largest factor allowed between the summed estimates and draws' medians


def table_sources(
    given: TableSource, settings: DensitySettings, grid_crs: object
) -> dict[str, Source]:
    """Read a table of predictions, and return a `Source` for each prey in it."""
    expect = ["lon", "lat", "x", "y", "year", *_VALUES, settings.variable or "est1"]
    table = read_table(given, expect, "table of predictions")
    if settings.missing is not None:
        table = described(TableSettings(missing=settings.missing), table)
    if table.find("prey"):
        labels = table.labels("prey")
        parts = {name: table.rows(labels == name) for name in labels.unique()}
        return {name: _source(p, settings, grid_crs, named=True) for name, p in parts.items()}
    name = settings.variable if settings.variable not in _VALUES else None
    lone = name or (Path(given).name.partition(".")[0] if isinstance(given, str | Path) else "prey")
    return {lone: _source(table, settings, grid_crs, named=False)}


def _source(table: Table, settings: DensitySettings, grid_crs: object, *, named: bool) -> Source:
    """Build one prey's `Source` from a table whose draws, if any, are in long or wide format."""
    centres, times = Centres.of(table, settings.crs or grid_crs), table_times(table)
    layer = times.groupby(list(times)).ngroup().to_numpy() if times.shape[1] else 0
    distinct = times.drop_duplicates().sort_values(list(times)) if times.shape[1] else times[:1]
    shape = centres.pixels.shape

    def cube(values: np.ndarray, draw: np.ndarray | int = 0) -> xr.DataArray:
        """Arrange `values` as (time, draw, y, x).

        `values` has shape (row, draw); or shape (row, 1), with each row's draw given in `draw`.
        """
        index = np.broadcast_arrays(layer, draw, centres.numbers)
        table.refuse(
            pd.MultiIndex.from_arrays(index).duplicated(),
            table.columns[0],
            "an earlier row has the same place and period. Keep one; or name the column that tells "
            "them apart prey, year, quarter or draw",
        )
        count = values.shape[1] + np.max(draw)
        full = np.full((len(distinct), count, np.prod(shape)), np.nan, np.float32)
        for number, column in enumerate(values.T):
            full[index[0], index[1] + number, index[2]] = column
        return xr.DataArray(full.reshape(*full.shape[:2], *shape), dims=("time", "draw", "y", "x"))

    long = table.find(*DRAW_NAMES)
    values, link = _values(table, settings, [layer, centres.numbers] if long else None)
    estimate = draws = None
    if values is not None and long:
        draws = cube(values[:, None], pd.factorize(table.labels(long))[0])
    elif values is not None:
        estimate = cube(values[:, None]).isel(draw=0)
    if draws is None and (wide := _wide_columns(table, beside_estimate=values is not None)):
        numbers = np.column_stack([table.numbers(column) for column in wide])
        draws = cube(_wide_draws(table, numbers, values, settings.link or link))
    if estimate is None and draws is None:
        table.need("density", *_VALUES)
    extras = {}
    if table.find("depth"):
        depth = np.full(np.prod(shape), np.nan)
        depth[centres.numbers] = table.numbers("depth")
        extras["depth"] = xr.DataArray(depth.reshape(shape), dims=("y", "x"))
    periods = distinct.reset_index(drop=True)
    arrays = centres.pixels, periods, estimate, draws
    return Source(table.label, *arrays, extras=extras, named=named, stated_km2=centres.stated_km2)


def _wide_columns(table: Table, *, beside_estimate: bool) -> list[str]:
    """Return the columns that each hold one draw, such as V1, V2, ..., numbered from 0 or 1."""
    matches = {c: match for c in table.columns if (match := _WIDE_DRAW.fullmatch(plain(c)))}
    numbers = sorted(int(match[2]) for match in matches.values())
    if len(numbers) < 2:
        return []
    if numbers[0] > 1 and not beside_estimate:
        raise InputError(
            f"{table.label} has the columns {listed(matches, 3)}, which are not draws. If they are "
            "years, make it long, with one column year and one density."
        )
    ambiguous = all(match[1] in ("", "x") for match in matches.values())  # they may be covariates
    few = beside_estimate and ambiguous and len(numbers) < _MIN_AMBIGUOUS_DRAWS
    return [] if few or numbers[0] > 1 else list(matches)


def _values(
    table: Table, settings: DensitySettings, places: list[Any] | None
) -> tuple[np.ndarray | None, Link | None]:
    """Return each row's density, or None if there is no such column, and the link it was on.

    If the draws are in long format, `places` holds each row's layer and pixel indices.
    """
    link = settings.link
    # R's tables keep the observed `density` beside the predictions, so prefer the predictions.
    columns = [column for name in _VALUES if (column := table.find(name))]
    columns = [table.need(settings.variable)] if settings.variable else columns
    delta = not settings.variable and table.find("est1") and table.find("est2")
    if delta and (link == "logit-log" or not table.find("est")):
        return _delta(table, link), "log" if link == "logit-log" else link
    if places is not None and columns:
        columns = [_drawn_column(table, columns, places)]
    if link == "logit-log":
        raise InputError(f"link = 'logit-log' needs est1 and est2, which {table.label} lacks.")
    if not columns:
        return None, link
    column, values = columns[0], table.numbers(columns[0]).to_numpy()
    if plain(column) == "est":
        link = _link_of(table, values, link)
    if link is None:
        refuse_unknown_scale(table.label, column)
    if link != "log":
        rule = "a density cannot be negative. If it is a logarithm, set link = 'log'"
        table.refuse(values < 0, column, rule)
    return inverse_link(link or "identity", values, table.label), link or "identity"


def _drawn_column(table: Table, columns: list[str], places: list[Any]) -> str:
    """Return the first of `columns` that varies between draws. Others may repeat an estimate."""
    keys = list(np.broadcast_arrays(*places))
    for column in columns:
        distinct = table.numbers(column).groupby(keys).agg(["nunique", "size"])
        if (distinct["nunique"] > 1).any() or (distinct["size"] == 1).all():
            return column
    raise InputError(
        f"{table.label}: {listed(columns)} is the same in every draw. Set variable to the column "
        "that holds the draws."
    )


def _link_of(table: Table, est: np.ndarray, stated: Link | None) -> Link | None:
    """Infer the link of sdmTMB's `est` by comparing it with est_non_rf + est_rf.

    `est` is on the link scale unless the user asked sdmTMB otherwise.
    """
    if not all(map(table.find, _PARTS)):
        return stated
    eta = sum(table.numbers(part).to_numpy() for part in _PARTS)
    if np.allclose(est, np.exp(np.minimum(eta, 700)), rtol=1e-3, equal_nan=True):
        if stated == "log":
            raise InputError(
                f"{table.label}: by its parts est is a density already. Leave link out."
            )
        return "identity"
    if stated is None and np.allclose(est, eta, atol=1e-3, equal_nan=True):
        warn(
            "as-read",
            f"{table.label}: est is on a link's scale, taken as the log. Set link to be sure.",
        )
        return "log"
    return stated


def _delta(table: Table, link: Link | None) -> np.ndarray:
    """Return the density from est1 and est2, the two stages of a delta model."""
    if link is None:
        raise InputError(
            f"{table.label} holds the two stages of a delta model. Set link = 'logit-log', or "
            "'log' for the Poisson-link model, or 'identity' after type = \"response\"."
        )
    first, second = (table.numbers(name).to_numpy() for name in ("est1", "est2"))
    if link == "logit-log":
        return special.expit(first) * inverse_link("log", second, table.label)
    return inverse_link(link, first, table.label) * inverse_link(link, second, table.label)


def _wide_draws(
    table: Table, numbers: np.ndarray, estimate: np.ndarray | None, link: Link | None
) -> np.ndarray:
    """Convert wide-format draws to densities, and check that they are on the estimate's scale."""
    if link is None:
        raise InputError(
            f"{table.label}: the draws may be densities or their logarithms. Set link = 'log' for "
            "sdmTMB's default, or link = 'identity'."
        )
    draws = inverse_link("identity" if link == "identity" else "log", numbers, table.label)
    if estimate is not None:
        typical, usual = np.nansum(np.median(draws, axis=1)), np.nansum(estimate)
        if not usual / _MAX_RATIO <= typical <= usual * _MAX_RATIO:
            raise InputError(
                f"{table.label}: the estimates sum to {usual:.3g}, but the draws' medians to "
                f"{typical:.3g}. Put both on one scale."
            )
    return draws


def inverse_link(link: Link, values: np.ndarray, label: str) -> np.ndarray:
    """Apply the inverse link to `values`, giving densities."""
    if link == "identity":
        return values
    if (values > 60).any():
        raise InputError(
            f"{label} holds {np.nanmax(values):.3g}, which is too large for a logarithm of "
            "density. Set link = 'identity'."
        )
    return np.exp(values)
