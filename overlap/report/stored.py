"""Each of a run's figures, from its files. One with nothing to show is None."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.periods import period_text
from overlap.core.storage import file_name
from overlap.indices.overlaps import POPULATION
from overlap.kernels.telemetry import KernelEstimate
from overlap.report.atlas import Scale
from overlap.report.boxes import box_outlines
from overlap.report.changes import FEWEST_DRAWS, Series
from overlap.report.checks import plot_effects, plot_residuals, plot_retrospective
from overlap.report.consumption import mass_unit, take_basis
from overlap.report.maps import cell_map, plot_rectangles
from overlap.report.results import MOST_SITES, TAKE_FILE, Results
from overlap.report.series import plot_distributions, plot_kernel_estimate, plot_ranges, plot_series
from overlap.report.words import capital, unit_words

_MOST_DOTS, _MOST_PANELS = 4000, 24


def _mapped(
    results: Results, array: xr.DataArray, title: str, scale: Scale | None = None, **marks: Any
) -> Figure | None:
    if not array.notnull().any():
        return None
    if "prey" in array.dims:
        array = array.assign_coords(prey=[results.names(code) for code in array["prey"].values])
    return cell_map(array, scale or Scale(), title=capital(title), **results.style, **marks)


def _series(
    results: Results, table: pd.DataFrame, title: str, predator: str = "", **options: Any
) -> Figure:
    shown = results.names.shown(table, predator)
    return plot_series(shown, title=capital(title), credit=results.credit, **options)


def _in_units(table: pd.DataFrame, results: Results, name: str) -> dict[str, Any]:
    """A table and the label of its axis. Units that differ go in the panels' titles."""
    units = table.get("units", table["prey"].map(results.units)).map(unit_words)
    if units.nunique() == 1:
        return {"table": table, "label": f"{name} ({units.iloc[0]})"}
    titles = table["prey"].map(results.names) + " (" + units + ")"
    return {"table": table.assign(title=titles), "label": name, "panel": "title"}


def _dated(results: Results, title: str, array: xr.DataArray) -> str:
    """A title with whatever the survey's time was that the panels do not show."""
    rest = {k: v for k, v in results.in_full({}).items() if k not in array.coords}
    return ", ".join(filter(None, [title, period_text(rest)]))


def _recent(results: Results, file: str, variable: str, prey: str | None = None) -> xr.DataArray:
    """The last years of a variable, as many as fit in the panels."""
    with xr.open_dataset(results.folder / file) as dataset:
        seasons = dataset.sizes.get("quarter") or dataset.sizes.get("season", 1)
    chosen = {} if prey is None else {"prey": list(results.units).index(prey)}
    years = slice(-max(_MOST_PANELS // seasons, 1), None)
    return results.array(file, variable, year=years, **chosen)


def _density(results: Results, prey: str, period: dict[str, Any]) -> xr.DataArray:
    with xr.open_dataset(results.folder / "surfaces.nc", decode_coords="all") as cube:
        array = cube["density"].isel(prey=list(results.units).index(prey)).sel(period).load()
    return array.assign_attrs(units=results.units[prey], long_name="density")


def last_density(results: Results, prey: str) -> Figure | None:
    last, records = results.last_period, None
    if "hauls" in results.stages:
        hauls = results.table("hauls.csv")
        # The column's own name may have been guarded against spreadsheets.
        catch = hauls.iloc[:, list(results.units).index(prey) - len(results.units)]
        records = hauls.assign(catch=catch)[(hauls[list(last)] == pd.Series(last)).all(axis=1)]
        records = records.iloc[:: 1 + len(records) // _MOST_DOTS]
    array = _density(results, prey, last)
    return _mapped(results, array, _dated(results, results.names(prey), array), records=records)


def density(results: Results, prey: str) -> Figure | None:
    array = _recent(results, "surfaces.nc", "density", prey)
    array = array.assign_attrs(units=results.units[prey], long_name="density")
    return _mapped(results, array, _dated(results, results.names(prey), array))


def _last_year(results: Results, file: str, variable: str, prey: str) -> xr.DataArray:
    with xr.open_dataset(results.folder / file, decode_coords="all") as dataset:
        array = dataset[variable].isel(prey=list(results.units).index(prey))
        if "year" in array.dims:
            array = array.sel(year=results.last_period["year"])
        return array.load()


def variation(results: Results, prey: str) -> Figure | None:
    array = _last_year(results, "surfaces.nc", "cv", prey).assign_attrs(long_name="SD over mean")
    title = _dated(results, f"{results.names(prey)}: uncertainty", array)
    return _mapped(results, array, title, Scale("magma"))


def change(results: Results, prey: str) -> Figure | None:
    """The last period against the mean of its season's years, and against the first of them."""
    boxes = Series.read(results, str(results.boxes_file), prey=[list(results.units).index(prey)])
    year, season = boxes.position(results.last_period)
    first = boxes.first_years()[0, season]
    if first >= year:
        return None
    within = {name: value for name, value in results.last_period.items() if name != "year"}
    years = _density(results, prey, within).isel(year=np.flatnonzero(boxes.surveyed[0, :, season]))
    start, end = years["year"].to_numpy()[[0, -1]]
    bases = {
        f"anomaly: against the mean of {start} to {end}": years.mean("year"),
        f"change: against {start}": years.isel(year=0, drop=True),
    }
    last = _density(results, prey, results.last_period)
    ratios = np.array([(last / base.where(base > 0)).to_numpy() for base in bases.values()])
    coords = {"kind": list(bases), "y": last["y"], "x": last["x"]}
    array = xr.DataArray(ratios, coords, attrs={"long_name": "ratio of densities"})
    array = array.drop_vars(set(array.coords) - set(coords)).assign_coords(crs=last["crs"].variable)
    outlines = box_outlines(results, results.grid)
    centres = np.array([outlines[code][:-1].mean(axis=0) for code in boxes.places])
    clear = [
        centres[r.at(slice(None), 0, year, season).side != 0]
        for r in (boxes.anomaly(), boxes.change())
    ]
    meaning = "clear: the 95% interval of the rectangle excludes no difference"
    title = f"{results.names(prey)}, {period_text(results.in_full(results.last_period))}"
    dots = (clear, meaning) if results.draws >= FEWEST_DRAWS else None
    return _mapped(results, array, title, Scale("BrBG", ratio=True), dots=dots)


def mean_indices(results: Results) -> Figure:
    table = results.table("indices.csv")
    means = table[table["index"].isin(["mean_density", "stratified_mean", "pennington"])]
    about = _in_units(means, results, "mean density")
    return _series(results, title="Whole-area indices", line="index", log=True, **about)


def one_index(results: Results, index: str, title: str, label: str) -> Figure:
    table = results.table("indices.csv")
    return _series(results, table[table["index"] == index], title, line=None, label=label)


def totals(results: Results, name: str) -> Figure:
    table = results.table("areas.csv").query("areas == @name")
    weighed = table[table["index"] == "tonnes"]
    rows = pd.concat(
        [weighed, table[(table["index"] == "total") & ~table["prey"].isin(weighed["prey"])]]
    )
    about = _in_units(rows, results, "total")
    return _series(results, title=f"Totals: {results.names(name)}", line="area", log=True, **about)


def _checks(results: Results, name: str, prey: str | None = None) -> pd.DataFrame:
    table = results.table(f"checks/{name}.csv").fillna({"area": ""})
    return results.names.shown(table if prey is None else table[table["prey"] == prey])


def residuals(results: Results, prey: str) -> Figure:
    table = results.table("checks/residuals.csv", ["prey", "lon", "lat", "residual"])
    rows = table[table["prey"] == prey].assign(prey=capital(results.names(prey)))
    return plot_residuals(rows, **results.style)


def effects(results: Results, prey: str) -> Figure | None:
    rows = _checks(results, "effects", prey).assign(prey=capital(results.names(prey)))
    return plot_effects(rows, results.credit) if len(rows) else None


def retrospective(results: Results) -> Figure | None:
    rows = _checks(results, "retrospective")
    return plot_retrospective(rows, results.credit) if len(rows) else None


def usage(results: Results, name: str, variable: str) -> Figure | None:
    stem, kernel = file_name(name), results.stages["availability"]["predators"][name]["kernel"]
    array = _recent(results, f"layers/usage_{stem}.nc", variable)
    array = array.where(array > 0).assign_attrs(if_empty="not all sites counted")
    if "site" in array.dims:
        array = array.assign_coords(
            site=[results.names.site(s, name) for s in array["site"].values]
        )
    places = f"layers/sites_{stem}.csv"
    sites = results.names.shown(results.table(places), name) if results.has(places) else None
    what = "where the population feeds" if variable == "usage" else "where each site's animals feed"
    scale = Scale("cividis", log=kernel not in ("range", "polygons"))
    return _mapped(results, array, f"{results.names(name)}: {what}", scale, sites=sites)


def distributions(results: Results, name: str) -> Figure:
    draws = results.array(
        f"availability/{file_name(name)}.nc", "availability", site=slice(MOST_SITES)
    )
    draws = draws.assign_coords(
        site=[results.names.site(code, name) for code in draws["site"].values],
        prey=[results.names(code) for code in draws["prey"].values],
    )
    title = capital(f"{results.names(name)}: the prey that each may have met")
    return plot_distributions(draws, title, results.credit)


def availability(results: Results, name: str) -> Figure:
    about = _in_units(results.table(f"availability/{file_name(name)}.csv"), results, "availability")
    title = f"Prey within reach of {results.names(name)}"
    return _series(results, title=title, predator=name, log=True, **about)


def track(results: Results, name: str) -> Figure:
    facts = results.stages["availability"]["predators"][name]["track"]
    distances = results.table(f"layers/track_{file_name(name)}.csv")
    return plot_kernel_estimate(KernelEstimate(**facts, distances=distances))


def rectangles(results: Results, prey: str) -> Figure | None:
    index = _last_year(results, "rectangles.nc", "estimate", prey)
    index = index.assign_attrs(long_name="mean density", units=results.units[prey])
    if not index.notnull().any():
        return None
    title = _dated(results, capital(f"{results.names(prey)} by ICES rectangle"), index)
    return plot_rectangles(index, title=title, crs=results.grid.crs, **results.style)


def overlap(results: Results, name: str) -> Figure:
    table = results.table("overlap.csv")
    rows = table[(table["predator"] == name) & (table["metric"] == "bhattacharyya")]
    if rows["site"].nunique() > 1:
        rows = rows.assign(site=rows["site"].replace(POPULATION, "all sites"))
    title = f"{results.names(name)}: overlap with prey"
    return _series(results, rows, title, label="Bhattacharyya's coefficient (0 apart, 1 alike)")


def overlap_map(results: Results, name: str) -> Figure | None:
    maps = results.array(f"layers/overlap_{file_name(name)}.nc", "overlap")
    return _mapped(results, maps, f"{results.names(name)}: where overlap arises")


def consumption(results: Results) -> Figure:
    rows = results.names.shown(
        results.table("consumption_totals.csv").query("scenario == 'baseline'")
    )
    label = f"{mass_unit(results)[0]} {take_basis(results)}"
    about = {"title": "Consumption", "label": label, "credit": results.credit}
    return plot_ranges(rows.assign(scenario=""), "scenario", ratios=False, **about)


def scenarios(results: Results) -> Figure | None:
    table = results.table("consumption_totals.csv").query("scenario != 'baseline'")
    table = table[table["scenario"].isin(table["scenario"].unique()[:_MOST_PANELS])]
    if table.empty:
        return None
    rows = table.assign(**{name: table[f"ratio_{name}"] for name in ("estimate", "lower", "upper")})
    about = {
        "title": "Scenarios",
        "label": "amount eaten, times the baseline",
        "credit": results.credit,
    }
    return plot_ranges(results.names.shown(rows), "scenario", ratios=True, **about)


def take(results: Results) -> Figure | None:
    taken = results.array(TAKE_FILE, "take")
    label = f"{mass_unit(results)[0]} {take_basis(results)}, in each cell"
    return _mapped(
        results,
        taken.where(taken > 0).assign_attrs(long_name=label, units=""),
        "Where prey is taken",
    )
