"""The stages from surfaces to availability, rectangle indices and overlap."""

import io
from functools import partial
from pathlib import Path

import geopandas as gpd
import pandas as pd
import xarray as xr

from grids.ices import rectangle_names, rectangle_polygons
from overlap.core.periods import period_text
from overlap.core.summaries import summarise
from overlap.diet.availability import read_supply
from overlap.diet.export import export_files
from overlap.indices.availability import availabilities, kernel_variants, sensitivity_table
from overlap.indices.overlaps import POPULATION, overlap_map, overlap_table
from overlap.kernels.weights import Weights, rectangle_weights
from overlap.report import plot_kernel_estimate, plot_map, plot_rectangles, plot_series
from overlap.report.series import plot_distributions
from overlap.study.context import Facts, Run, recent
from overlap.study.outputs import file_name
from overlap.study.survey_stages import axis_label

_MOST_SITES, _MOST_PREY = 12, 24


def availability(run: Run) -> Facts:
    surfaces, (weights, estimates) = run.surfaces, run.predators
    variants = {
        name: kernel_variants(weights[name], p.sensitivity)
        for name, p in run.study.predators.items()
    }
    sets = [*weights.values(), *(w for group in variants.values() for w in group.values())]
    in_ices = any(rectangle_names(*surfaces.grid.lonlat[surfaces.cells].T))
    results = iter(
        availabilities(
            surfaces, sets + ([rectangle_weights(surfaces)] if in_ices else []), run.workers
        )
    )
    datasets = {name: next(results) for name in weights}
    for name, dataset in datasets.items():
        _predator(run, name, weights[name], dataset)
    tables = {
        name: sensitivity_table(datasets[name], {key: next(results) for key in group})
        for name, group in variants.items()
        if group
    }
    if tables:
        run.write("sensitivity.csv", pd.concat(tables, names=["predator"]).reset_index("predator"))
    for name, estimate in estimates.items():
        run.picture(
            f"track_{file_name(name)}",
            f"The kernel of {name}, fitted to its track.",
            plot_kernel_estimate,
            estimate,
            group=name,
        )
    if in_ices:
        _rectangles(run, next(results))
    kernels = {
        name: {
            "file": f"availability/{file_name(name)}.csv",
            "sites": len(w.sites),
            "from_track": name in estimates,
            "kernel": w.kernel.name,
            **{
                key: value
                for key, value in w.kernel
                if isinstance(value, str | float | bool) and key != "file"
            },
        }
        for name, w in weights.items()
    }
    return {"predators": kernels}


def _nonzero(usage: xr.DataArray) -> xr.DataArray:
    return usage.where(usage > 0)


def _predator(run: Run, name: str, weights: Weights, dataset: xr.Dataset) -> None:
    stem, table = file_name(name), summarise(dataset)
    run.write(f"availability/{stem}.csv", table)
    run.write(f"availability/{stem}.nc", dataset)
    for file, text in export_files(read_supply(dataset)).items():
        run.write(f"export/{stem}/{file}", text)
    style: Facts = {
        "log": weights.kernel.name not in ("range", "polygons"),
        "coast": weights.grid.coast,
        "sites": weights.places if "lon" in weights.places else None,
    }
    few = len(weights.sites) <= _MOST_SITES
    if few:
        run.picture(
            f"kernel_{stem}",
            f"Where each site of {name} takes its prey from.",
            plot_map,
            _nonzero(weights.usage(by_site=True)),
            title=f"{name}: {weights.kernel.name} kernel",
            cmap="cividis",
            **style,
        )
    if len(weights.sites) > 1:
        run.picture(
            f"usage_{stem}",
            f"Usage by the whole population of {name}: each kernel times its animals (one a site "
            "if none are given).",
            plot_map,
            _nonzero(weights.usage()),
            title=f"{name}: usage",
            cmap="cividis",
            group=name * few,
            **style,
        )
    if weights.kernel.name == "random-walk" and run.surfaces.draws:
        run.picture(
            f"draws_{stem}",
            f"The prey that each of {name} may have met: its distribution over surface draws and "
            "feeding places.",
            plot_distributions,
            dataset["availability"].isel(site=slice(_MOST_SITES)),
            f"{name}: distribution of availability",
            run.credit,
        )
    shown = table[table["site"].isin(weights.sites.index[:_MOST_SITES])]
    run.picture(
        f"availability_{stem}",
        f"Prey available to {name}{'' if few else f' at its first {_MOST_SITES} sites'}, with 95% "
        "intervals.",
        plot_series,
        shown,
        title=f"{name}: availability",
        label=axis_label("availability", run.surfaces.units),
        log=True,
        credit=run.credit,
    )


def _rectangles(run: Run, dataset: xr.Dataset) -> None:
    table = summarise(dataset)
    run.write("rectangles.csv", table)
    run.write("rectangles.nc", dataset)
    outlines = rectangle_polygons(table["rectangle"].unique())
    run.write(
        "rectangles.gpkg",
        partial(_geopackage, gpd.GeoDataFrame(table, geometry=outlines[table["rectangle"]].array)),
    )
    grid = run.surfaces.grid
    for prey, units in run.surfaces.units.items():
        index = recent(dataset["estimate"].sel(prey=prey)).assign_attrs(
            long_name="mean density", units=units
        )
        if index.notnull().any():
            run.picture(
                f"rectangles_{file_name(prey)}",
                f"Mean density of {prey} in the surveyed part of each ICES rectangle.",
                plot_rectangles,
                index,
                title=f"{prey}: rectangle index",
                crs=grid.crs,
                coast=grid.coast,
                credit=run.credit,
                group=f"ICES rectangles: {prey}",
            )


def _geopackage(frame: gpd.GeoDataFrame, path: Path) -> None:
    # In memory, so that SQLite leaves no journal behind when a run is killed.
    buffer = io.BytesIO()
    frame.to_file(buffer, layer="rectangles", driver="GPKG", engine="pyogrio", VERSION="1.3")
    path.write_bytes(buffer.getvalue())


def overlap(run: Run) -> Facts:
    settings, weights, surfaces = run.study.overlap, run.predators[0], run.surfaces
    predators = {name: weights.get(name, name) for name in settings.predators or weights}
    table = overlap_table(surfaces, predators, settings, run.workers)
    run.write("overlap.csv", table)
    last = surfaces.last_survey()
    for name, predator in predators.items():
        rows = table[(table["predator"] == name) & (table["metric"] == "bhattacharyya")]
        if rows.empty:
            continue
        if rows["site"].nunique() > _MOST_SITES:
            rows = rows[rows["site"] == POPULATION]
        stem, prey = file_name(name), rows["prey"].unique()[:_MOST_PREY]
        run.picture(
            f"overlap_{stem}",
            f"Overlap of {name} with each prey, from 0 (apart) to 1 (alike), with 95% intervals.",
            plot_series,
            rows,
            title=f"{name}: overlap",
            label="Bhattacharyya's coefficient",
            credit=run.credit,
        )
        maps = xr.concat(
            [overlap_map(last, predator, p).squeeze(list(last.axes)) for p in prey],
            pd.Index(prey, name="prey"),
            coords="minimal",
            compat="override",
        )
        when = period_text(maps.coords)
        if maps.notnull().any():
            run.picture(
                f"overlap_map_{stem}",
                f"Where the overlap of {name} arises{f' in {when}' * bool(when)}. Each map sums to "
                "the coefficient.",
                plot_map,
                maps,
                title=f"{name}: where overlap arises",
                coast=surfaces.grid.coast,
                credit=run.credit,
                group=name,
            )
    return {}
