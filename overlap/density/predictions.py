"""Read a tidy table of predictions, such as sdmTMB's, as a density."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, listed, suggestion
from overlap.core.periods import TIME
from overlap.density.area import PARTS, Centres
from overlap.density.calendar import simplified, table_times
from overlap.density.scales import from_stages, inverse_link, link_by_name, link_of_est
from overlap.density.settings import DensitySettings, Link
from overlap.density.sources import DRAW_NAMES, Source
from overlap.tables import Source as TableSource
from overlap.tables import Table, label_key, plain, read_table
from overlap.tables.reading import check_named, check_read, described, filtered
from overlap.tables.units import in_one_unit, measured, units_of
from overlap.tables.unused import (
    how_they_differ,
    splits_years,
    telling_apart,
    unused_values,
    warn_of,
)

_VALUES = ("est", "density", "estimate", "prediction", "pred", "fit", "value")
_WIDE_DRAW = re.compile(r"(v|x|sim|draw|iter|)(\d+)")
_MIN_AMBIGUOUS_DRAWS = 10  # fewer columns like x1, x2 beside an estimate are not draws
_MAX_RATIO = 3.0  # the largest factor allowed between the summed estimates and draws' medians
_PARTS = (*PARTS, *TIME, "time", "date", "month", "prey", "draw", "units")
_FEWEST_ROWS = 4  # of a map


def table_sources(
    given: TableSource, settings: DensitySettings, grid_crs: object
) -> tuple[dict[str, Source], Table]:
    """Read a table of predictions. Return a `Source` for each prey in it, and the table."""
    expect = ["lon", "lat", "x", "y", "year", *_VALUES, settings.variable or "est1"]
    table = read_table(given, [*expect, *settings.named_columns], "table of predictions")
    table = filtered(described(settings.reading, table))
    if not table.find("prey") and (column := table.find("category")):  # as VAST calls them
        places = table.cells[[c for part in _PARTS for c in table.each(part)]]
        groups = places.groupby(list(places), dropna=False).ngroup().to_numpy()
        if "prey" not in table.aliases and telling_apart(table.cells[[column]], groups):
            table = table.with_alias("prey", column)
    for part in ("prey", *TIME, *DRAW_NAMES):
        _refuse_strays(table, part)
    if table.find("prey"):
        labels = table.labels("prey")
        parts = {name: table.rows(labels == name) for name in labels.unique()}
        return {
            name: _source(p, settings, grid_crs, named=True) for name, p in parts.items()
        }, table
    name = settings.variable if settings.variable not in _VALUES else None
    lone = name or (Path(given).name.partition(".")[0] if isinstance(given, str | Path) else "prey")
    return {lone: _source(table, settings, grid_crs, named=False)}, table


def check_tables(settings: DensitySettings, tables: list[Table]) -> None:
    """Check the keys for reading against all of a density's tables, once they have been read."""
    for part in settings.columns.keys() - set(_PARTS):
        raise InputError(f"columns names '{part}', which is not used. {suggestion(part, _PARTS)}")
    check_named(settings, [[*table.columns, *table.ignored] for table in tables])
    check_read(settings, [table.log for table in tables])


def _refuse_strays(table: Table, part: str) -> None:
    """Refuse a prey, period or draw that has too few rows for a map, where others have plenty."""
    if table.find(part):
        labels = table.codes(part).map(label_key, "ignore")
        counts = labels.map(labels.value_counts())
        rule = (
            f"too few rows have that for a map, where another has {counts.max():,.0f}. Correct it"
        )
        table.refuse((counts < _FEWEST_ROWS) & (counts.max() > 2 * _FEWEST_ROWS), part, rule)


def _source(table: Table, settings: DensitySettings, grid_crs: object, *, named: bool) -> Source:
    """Build one prey's `Source` from a table whose draws, if any, are in long or wide format."""
    centres, times = Centres.of(table, settings.crs or grid_crs), simplified(table_times(table))
    layer = times.groupby(list(times)).ngroup().to_numpy() if times.shape[1] else 0
    distinct = times.drop_duplicates().sort_values(list(times)) if times.shape[1] else times[:1]
    shape = centres.pixels.shape

    def cube(values: np.ndarray, draw: np.ndarray | int = 0) -> xr.DataArray:
        """Arrange `values` as (time, draw, y, x).

        `values` has shape (row, draw); or shape (row, 1), with each row's draw given in `draw`.
        """
        index = np.broadcast_arrays(layer, draw, centres.numbers)
        if (again := pd.MultiIndex.from_arrays(index).duplicated()).any():
            groups = pd.MultiIndex.from_arrays(index).factorize()[0]
            differences = how_they_differ(unused_values(table), groups, ["prey", "year", "draw"])
            raise InputError(
                f"{table.label}, row {table.cells.index[again][0]}: an earlier row has the same "
                f"place and period.{differences or ' Keep one.'}"
            )
        count = values.shape[1] + np.max(draw)
        full = np.full((len(distinct), count, np.prod(shape)), np.nan, np.float32)
        for number, column in enumerate(values.T):
            full[index[0], index[1] + number, index[2]] = column
        return xr.DataArray(full.reshape(*full.shape[:2], *shape), dims=("time", "draw", "y", "x"))

    long = table.find(*DRAW_NAMES)
    values, link, units = _values(table, settings, [layer, centres.numbers] if long else None)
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
        depth[centres.numbers] = measured(table, "depth", "m")
        extras["depth"] = xr.DataArray(depth.reshape(shape), dims=("y", "x"))
    periods = distinct.reset_index(drop=True)
    arrays = centres.pixels, periods, estimate, draws
    own = centres.own()
    for column, labels in unused_values(table).items() if "year" in times else ():
        if splits_years(labels, times["year"]):
            remedy = (
                f"If it holds their units, set columns.units = '{column}'; or choose with where"
            )
            warn_of(
                table.label, str(column), "splits the years, so it may pass for a trend", remedy
            )
    return Source(table.label, *arrays, units or "1", extras=extras, named=named, own=own)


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
) -> tuple[np.ndarray | None, Link | None, str | None]:
    """Return each row's density or None, the link that it was on, and any units that it states.

    If the draws are in long format, `places` holds each row's layer and pixel indices.
    """
    link = settings.link
    # R's tables keep the observed `density` beside the predictions, so prefer the predictions.
    columns = [column for name in _VALUES if (column := table.find(name))]
    columns = [table.need(settings.variable)] if settings.variable else columns
    delta = not settings.variable and table.find("est1") and table.find("est2")
    if delta and (of_stages := from_stages(table, link)):
        return *of_stages, None
    if places is not None and columns:
        columns = [_drawn_column(table, columns, places)]
    if link == "logit-log":
        raise InputError(f"link = 'logit-log' needs est1 and est2, which {table.label} lacks.")
    if not columns:
        return None, link, None
    column, values = columns[0], table.numbers(columns[0]).to_numpy()
    if plain(column) == "est":
        link = link_of_est(table, values, link)
    link = link_by_name(table.label, column, "", link)
    if link == "identity":
        rule = "a density cannot be negative. If it is a logarithm, set link = 'log' or 'log10'"
        table.refuse(values < 0, column, rule)
    densities = pd.Series(inverse_link(link, values, table.label), table.cells.index)
    stated = units_of(table, column, ["rate"], ["units", "unit"])
    densities, units = in_one_unit(table, column, densities, stated)
    return densities.to_numpy(), link, units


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


def _wide_draws(
    table: Table, numbers: np.ndarray, estimate: np.ndarray | None, link: Link | None
) -> np.ndarray:
    """Convert wide-format draws to densities, and check that they are on the estimate's scale."""
    if link is None:
        raise InputError(
            f"{table.label}: the draws may be densities or their logarithms. Set link = 'log' for "
            "sdmTMB's default, or link = 'identity'."
        )
    draws = inverse_link("log" if link == "logit-log" else link, numbers, table.label)
    if estimate is not None:
        typical, usual = np.nansum(np.median(draws, axis=1)), np.nansum(estimate)
        if not usual / _MAX_RATIO <= typical <= usual * _MAX_RATIO:
            raise InputError(
                f"{table.label}: the estimates sum to {usual:.3g}, but the draws' medians to "
                f"{typical:.3g}. Put both on one scale."
            )
    return draws
