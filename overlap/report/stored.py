"""Each of a run's figures, from its files. One with nothing to show is None."""

from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.storage import file_name
from overlap.indices.overlaps import POPULATION
from overlap.kernels.telemetry import KernelEstimate
from overlap.report.checks import plot_effects, plot_residuals, plot_retrospective
from overlap.report.maps import plot_map, plot_rectangles
from overlap.report.results import MOST_SITES, TAKE_FILE, Results
from overlap.report.series import plot_distributions, plot_kernel_estimate, plot_series
from overlap.report.style import unit_text

_MOST_DOTS, _MOST_PANELS = 4000, 24


def _mapped(results: Results, array: xr.DataArray, **options: Any) -> Figure | None:
    return plot_map(array, **results.style, **options) if array.notnull().any() else None


def _series(results: Results, table: pd.DataFrame, **options: Any) -> Figure:
    return plot_series(table, credit=results.credit, **options)


def _label(name: str, units: Any) -> str:
    distinct = set(units)
    shown = unit_text(distinct.pop()) if len(distinct) == 1 else "units differ between prey"
    return name if shown == "1" else f"{name} ({shown})"


def _first(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table[table[column].isin(table[column].unique()[:MOST_SITES])]


def _recent(results: Results, file: str, variable: str, prey: str | None = None) -> xr.DataArray:
    """The last years of a variable, as many as fit in the panels."""
    with xr.open_dataset(results.folder / file) as dataset:
        seasons = dataset.sizes.get("quarter") or dataset.sizes.get("season", 1)
    chosen = {} if prey is None else {"prey": list(results.units).index(prey)}
    years = slice(-max(_MOST_PANELS // seasons, 1), None)
    return results.array(file, variable, year=years, **chosen)


def last_density(results: Results, prey: str) -> Figure | None:
    last, records = results.stages["surfaces"]["last_period"], None
    with xr.open_dataset(results.folder / "surfaces.nc", decode_coords="all") as cube:
        array = cube["density"].isel(prey=list(results.units).index(prey)).sel(last).load()
    if "hauls" in results.stages:
        records = results.table("hauls.csv", ["lon", "lat", *last])
        for name, value in last.items():
            records = records[records[name] == value]
        records = records.iloc[:: 1 + len(records) // _MOST_DOTS]
    array = array.assign_attrs(units=results.units[prey])
    return _mapped(results, array, title=prey, records=records)


def density(results: Results, prey: str) -> Figure | None:
    array = _recent(results, "surfaces.nc", "density", prey)
    return _mapped(results, array.assign_attrs(units=results.units[prey]), title=prey)


def variation(results: Results, prey: str) -> Figure | None:
    array = _recent(results, "surfaces.nc", "cv", prey)
    array = array.assign_attrs(long_name="coefficient of variation")
    return _mapped(results, array, title=f"{prey}: uncertainty", cmap="magma")


def mean_indices(results: Results) -> Figure:
    table = results.table("indices.csv")
    means = table[table["index"].isin(["mean_density", "stratified_mean", "pennington"])]
    label = _label("mean density", results.units.values())
    return _series(results, means, line="index", title="Whole-area indices", label=label, log=True)


def one_index(results: Results, index: str, title: str, label: str) -> Figure:
    table = results.table("indices.csv")
    return _series(results, table[table["index"] == index], line=None, title=title, label=label)


def totals(results: Results, name: str) -> Figure:
    table = results.table("areas.csv")
    rows = _first(table[(table["areas"] == name) & (table["index"] == "total")], "area")
    label = _label("total", rows["units"])
    return _series(results, rows, line="area", title=f"Totals: {name}", label=label, log=True)


def _checks(results: Results, name: str, prey: str | None = None) -> pd.DataFrame:
    table = results.table(f"checks/{name}.csv").fillna({"area": ""})
    return table if prey is None else table[table["prey"] == prey]


def residuals(results: Results, prey: str) -> Figure:
    table = results.table("checks/residuals.csv", ["prey", "lon", "lat", "residual"])
    return plot_residuals(table[table["prey"] == prey], **results.style)


def effects(results: Results, prey: str) -> Figure | None:
    rows = _checks(results, "effects", prey)
    return plot_effects(rows, results.credit) if len(rows) else None


def retrospective(results: Results) -> Figure | None:
    rows = _checks(results, "retrospective")
    return plot_retrospective(rows, results.credit) if len(rows) else None


def usage(results: Results, name: str, variable: str) -> Figure | None:
    stem, kernel = file_name(name), results.stages["availability"]["predators"][name]["kernel"]
    array, places = (
        _recent(results, f"layers/usage_{stem}.nc", variable),
        f"layers/sites_{stem}.csv",
    )
    return _mapped(
        results,
        array.where(array > 0),
        title=f"{name}: usage" if variable == "usage" else f"{name}: {kernel} kernel",
        log=kernel not in ("range", "polygons"),
        cmap="cividis",
        sites=results.table(places) if results.has(places) else None,
    )


def distributions(results: Results, name: str) -> Figure:
    file = f"availability/{file_name(name)}.nc"
    draws = results.array(file, "availability", site=slice(MOST_SITES))
    return plot_distributions(draws, f"{name}: distribution of availability", results.credit)


def availability(results: Results, name: str) -> Figure:
    rows = _first(results.table(f"availability/{file_name(name)}.csv"), "site")
    label = _label("availability", results.units.values())
    return _series(results, rows, title=f"{name}: availability", label=label, log=True)


def track(results: Results, name: str) -> Figure:
    facts = results.stages["availability"]["predators"][name]["track"]
    distances = results.table(f"layers/track_{file_name(name)}.csv")
    return plot_kernel_estimate(KernelEstimate(**facts, distances=distances))


def rectangles(results: Results, prey: str) -> Figure | None:
    index = _recent(results, "rectangles.nc", "estimate", prey)
    index = index.assign_attrs(long_name="mean density", units=results.units[prey])
    if not index.notnull().any():
        return None
    with xr.open_dataset(results.folder / "rectangles.nc") as dataset:
        crs = dataset.attrs["crs_wkt"]
    return plot_rectangles(index, title=f"{prey}: rectangle index", crs=crs, **results.style)


def overlap(results: Results, name: str) -> Figure:
    table = results.table("overlap.csv")
    rows = table[(table["predator"] == name) & (table["metric"] == "bhattacharyya")]
    if rows["site"].nunique() > MOST_SITES:
        rows = rows[rows["site"] == POPULATION]
    return _series(results, rows, title=f"{name}: overlap", label="Bhattacharyya's coefficient")


def overlap_map(results: Results, name: str) -> Figure | None:
    maps = results.array(f"layers/overlap_{file_name(name)}.nc", "overlap")
    return _mapped(results, maps, title=f"{name}: where overlap arises")


def consumption(results: Results) -> Figure:
    table = _first(results.table("consumption_totals.csv"), "scenario")
    return _series(results, table, line="scenario", title="Consumption", label="mass eaten")


def take(results: Results) -> Figure | None:
    taken = results.array(TAKE_FILE, "take")
    return _mapped(results, taken.where(taken > 0), title="Where prey is taken")
