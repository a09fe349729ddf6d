"""Read the area and the region of each cell from a user's table or map of density.

A *pixel* is a cell of the user's data, as opposed to a cell of the study's grid. Its stated area is
the part that counts in totals, which may be less than the whole pixel, as on a coast.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from grids.grid import Grid
from overlap.core.errors import InputError, warn
from overlap.core.units import converted, kind_of, unit_in_name
from overlap.tables import Table, plain
from overlap.tables.units import in_unit, units_of
from overlap.tables.unused import follows, splits_area, unused_values, warn_of

KM2, SHARE = "km2 of the cell", "share of the cell"
_REGIONS = ("stratum", "strata", "division", "zone", "subarea", "subregion")
_AREA_UNITS = ("km2", "ha", "m2", "nmi2")
_SLACK = 1.5  # the most that a table's stated area may be, as a multiple of a typical pixel's


def own_cells(table: Table, pixel: np.ndarray, whole_km2: float) -> pd.DataFrame:
    """Return a table, indexed by pixel number, of the areas and regions that `table` states.

    Areas are in the column `KM2`, and regions keep their column's name. Either may be absent.
    `pixel` has each row's pixel number, and `whole_km2` is the area of a typical pixel.
    """
    own = pd.DataFrame(index=table.cells.index)
    if (km2 := _stated_km2(table, whole_km2)) is not None:
        own[KM2] = km2
    if column := table.find("region", *_REGIONS):
        regions = table.with_alias("region", column).codes("region")
        if "region" in table.aliases or follows(regions, pd.Series(pixel)):
            own[column] = regions
    for name, values in own.items():
        differs = values.groupby(pixel).transform("nunique") > 1
        rule = "another row gives that cell a different one"
        table.refuse(differs, str(km2.name if name == KM2 and km2 is not None else name), rule)
    return own.groupby(pixel).first()


def _stated_km2(table: Table, whole_km2: float) -> pd.Series | None:
    """Return the column of cell areas in km2, if there is one and it fits the cells."""
    named = "area" in table.aliases
    by_name = [c for c in table.columns if c not in table.log.parts and _named_as_area(c)]
    for column in table.each("area") if named else by_name:
        part = table.with_alias("area", column)
        if named or part.covariate("area").dtype.kind == "f":
            values, units = part.numbers("area", least=0), units_of(part, "area", ["area"])
            km2 = in_unit(values, units, "km2", part.about("area"))
            if units.isna().all():
                km2 = values * _km2_in_a_unit(values, whole_km2)
            if km2.max() <= _SLACK * whole_km2 and (named or km2.max() >= whole_km2 / 2):
                return km2.rename(column)
            _report_misfit(part.about("area"), km2.max(), whole_km2, refuse=named)
    return None


def _named_as_area(column: str) -> bool:
    unit = unit_in_name(column)[1]
    return plain(column) in ("area", "cellarea") or kind_of(unit or "") == "area"


def _km2_in_a_unit(values: pd.Series, whole_km2: float) -> float:
    """Guess the unit of areas that state none, and return the factor that converts them to km2.

    Each of `_AREA_UNITS` is tried, and then shares of a pixel. The first is taken that puts the
    largest value within a factor of 1.2 of `whole_km2`. If none does, the factor is 1.
    """
    sizes = [converted(1.0, unit, "km2") for unit in _AREA_UNITS] + [whole_km2]
    fitting = (size for size in sizes if 1 / 1.2 < values.max() * size / whole_km2 < 1.2)
    return next(fitting, 1.0)


def _report_misfit(about: str, largest_km2: float, whole_km2: float, *, refuse: bool) -> None:
    text = f"{about} reaches {largest_km2:,.4g} km2, but a whole cell is {whole_km2:,.4g} km2"
    if refuse:
        raise InputError(f"{text}. Check the positions, or state its unit in column_units.")
    warn(
        "unused-column",
        f"{text}, so totals use whole cells. If it holds the cells' areas, name it as columns.area "
        "and state its unit in column_units. If not, list it in ignore.",
    )


def own_map(values: np.ndarray, unit: str, whole_km2: float, label: str) -> pd.DataFrame:
    """Convert a map of pixel areas in `unit` to a table like that of `own_cells`.

    If the largest area is far from `whole_km2`, warn and return an empty table.
    """
    km2 = pd.Series(values.ravel())
    km2 *= (
        converted(1.0, unit, "km2") if kind_of(unit) == "area" else _km2_in_a_unit(km2, whole_km2)
    )
    if whole_km2 / 2 <= km2.max() <= 2 * _SLACK * whole_km2:
        return km2.to_frame(KM2)
    warn("as-read", f"{label}: its map of areas does not fit its pixels, so totals use whole ones.")
    return pd.DataFrame()


def report_unused(table: Table, pixel: np.ndarray, points: np.ndarray, whole_km2: float) -> None:
    """Warn of any unused column that looks like the pixels' areas or regions.

    `pixel` and `points` have each row's pixel number and position.
    """
    first = np.unique(pixel, return_index=True)[1]
    read = set(table.log.parts.values())
    for column, values in unused_values(table).items():
        if len(first) < len(pixel) and not follows(values, pd.Series(pixel)):
            continue
        if "area" not in read and _like_areas(values.iloc[first], whole_km2):
            finding = "it looks like the part of each cell that counts, which changes totals"
            warn_of(table.label, str(column), finding, f"Set columns.area = '{column}'")
        elif "region" not in read and splits_area(values.iloc[first], points[first]):
            remedy = f"For totals by part set columns.region = '{column}'; or choose one with where"
            warn_of(table.label, str(column), "it splits the area", remedy)


def _like_areas(values: pd.Series, whole_km2: float) -> bool:
    """Return whether many cells have a whole cell's area, in some unit, and the rest less."""
    if values.dtype.kind != "f" or not values.min() > 0 or values.nunique() < 2:
        return False
    whole = values >= 0.99 * values.max()
    largest = values.max() * _km2_in_a_unit(values, whole_km2) / whole_km2
    return bool(0.3 <= whole.mean() < 1 and abs(largest - 1) < 0.05)


def on_grid(own: pd.DataFrame, shares: sparse.csr_array, grid: Grid) -> pd.DataFrame | None:
    """Resample the table of `own_cells` from pixels to grid cells; None if it has no columns.

    `shares`, of shape (cell, pixel), is the share of each cell that lies in each pixel. Areas
    become the column `SHARE`: the fraction of each cell that counts in totals. A cell takes the
    region of the pixel that covers most of it.
    """
    if own.columns.empty:
        return None
    shares, cells = shares[:, own.index.to_numpy()], {}
    for name, values in own.items():
        if name == KM2:
            counted = values.to_numpy(float) / np.maximum(shares.T @ grid.area_km2, 1e-30)
            total, weight = shares @ np.nan_to_num(counted), shares @ np.isfinite(counted)
            cells[SHARE] = np.divide(total, weight, out=np.ones(grid.size), where=weight > 0)
        else:
            largest = values.to_numpy(object)[shares.argmax(axis=1)]
            cells[str(name)] = np.where(shares.sum(axis=1) > 0, largest, np.nan)
    return pd.DataFrame(cells)
