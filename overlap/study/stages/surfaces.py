"""The maps and whole-area indices of the density, whether it is fitted or given."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from grids.coast import coast_kind
from grids.geotiff import geotiff_library
from grids.paths import readable
from grids.polygons import read_polygons
from overlap.core.errors import warn
from overlap.core.periods import period_table
from overlap.core.settings import warn_unused
from overlap.core.storage import file_name
from overlap.density.formats import write_geopackage, write_geotiff
from overlap.density.maps import MapsSummary, write_draws, write_maps
from overlap.indices.whole_area import WholeArea
from overlap.report.atlas import Scale
from overlap.report.figures import Picture, amounts_figure, map_figure, series_figure
from overlap.report.results import CATCHABILITY_FILE, COAST_FILE, MEAN_FILE, Results
from overlap.report.tables import VALUES, PageSection, latest
from overlap.report.words import period_words, unit_words
from overlap.study.file import Study
from overlap.study.inputs import GRID, OUTPUT, is_spatial
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, Summaries, density_key

_MOST_GEOTIFF_VALUES = 100_000_000  # of one prey, unless the study asks for GeoTIFF
_MOST_DOTS = 4000
_CENTRES = {
    "centre_lon": ("Centre of gravity", "longitude (°E)"),
    "centre_lat": ("Centre of gravity", "latitude (°N)"),
    "effective_area_km2": ("Effective area occupied", "km²"),
}


class SurfacesStage(Stage):
    name, until, joint = "surfaces", "surfaces", True
    page_rank, heading = 40, "Maps"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        key = density_key(keys)
        return (key, study[OUTPUT].geotiff, study[OUTPUT].draws) if key else None

    def files(self, study: Study) -> list[str]:
        draws = ["draws.nc"] if study[OUTPUT].draws else []
        coast = [COAST_FILE] if coast_kind(study[GRID].coast) == "own" else []
        return ["surfaces.nc", "indices.csv", MEAN_FILE, "geotiff/*.tif", *draws, *coast]

    def check(self, study: Study) -> None:
        if not is_spatial(study):
            warn_unused(study[OUTPUT], ["geotiff", "draws", "overlay"], "in a study with no maps")
        elif study[OUTPUT].geotiff:
            geotiff_library()

    def preview(self, preview: Preview) -> list[str]:
        grid, periods = preview.domain.grid, len(period_table(preview.axes))
        return [
            f"Grid: {grid.shape[1]} by {grid.shape[0]} cells of {grid.cell_km:g} km, "
            f"{len(preview.domain.cells):,} of them supported; {periods} periods; "
            f"{preview.draws} draws"
        ]

    def summaries(self, run: Run) -> Summaries:
        self._maps, self._indices = MapsSummary(run.density), WholeArea(run.density)
        return [self._maps, self._indices]

    def store(self, run: Run) -> Facts:
        density, coast = run.density, run.study[GRID].coast
        run.write("surfaces.nc", partial(write_maps, density, self._maps.result()))
        run.write("indices.csv", self._indices.result())
        run.write(MEAN_FILE, self._indices.mean_density())
        if self._wants_geotiff(run):
            self._geotiffs(run)
        if run.study[OUTPUT].draws:
            run.write("draws.nc", partial(write_draws, density))
        if own_coast := coast_kind(coast) == "own":
            run.write(COAST_FILE, partial(write_geopackage, read_polygons(coast).geometry, "land"))
        last = density.periods.iloc[[density.last_surveyed]].to_dict("list")
        return {
            "units": density.units,
            "draws": density.draws,
            "cell_km": density.grid.cell_km,
            "cells": len(density.cells),
            "last_period": {name: values[0] for name, values in last.items()},
            "coast": COAST_FILE if own_coast else density.grid.coast,
        }

    def _wants_geotiff(self, run: Run) -> bool:
        density, asked = run.density, run.study[OUTPUT].geotiff
        if asked is not None or not find_spec("rasterio"):
            return bool(asked)
        if large := len(density.periods) * density.grid.size > _MOST_GEOTIFF_VALUES:
            warn(
                "unusual-output",
                "The maps are too large for GeoTIFF by default. Set output.geotiff = true for it.",
            )
        return not large

    def _geotiffs(self, run: Run) -> None:
        cube = run.outputs.folder / "surfaces.nc"
        with xr.open_dataset(readable(cube), cache=False, decode_coords="all") as maps:
            for number, (prey, units) in enumerate(run.density.units.items()):
                for name, unit in (("density", units), ("cv", "1")):
                    layers = maps[name].isel(prey=number).assign_attrs(units=unit)
                    file = f"geotiff/{file_name(prey)}_{name}.tif"
                    run.write(file, partial(write_geotiff, layers))

    def pictures(self, results: Results) -> Iterator[Picture]:
        last, fitted = results.last_period, "hauls" in results.stages
        when = period_words(results.in_full(last))
        marks = (
            " Circles are the survey's catches, in the same units; crosses caught none." * fitted
        )
        if results.has(CATCHABILITY_FILE):
            marks += " Each is divided by its survey's or gear's catchability."
        for prey, units in results.units.items():
            stem, name = file_name(prey), results.names(prey)
            about = f"Density of {_full_name(results, prey)}, in {unit_words(units)},"
            caption = f"{about} in {when}.{marks}" if when else f"{about[:-1]}.{marks}"
            yield Picture(f"survey_{stem}", caption, partial(_plot_last_density, results, prey))
            if last:
                caption = f"{about} by period, on one colour scale."
                yield Picture(
                    f"density_{stem}", caption, partial(_plot_density, results, prey), name
                )
            caption = f"Uncertainty of {name}: the SD of density over its mean, across the draws."
            yield Picture(
                f"uncertainty_{stem}", caption, partial(_plot_variation, results, prey), name
            )
        caption = "The mean density over the whole area"
        if fitted:
            caption = "The model's mean density beside two estimates from the hauls alone"
            if results.has(CATCHABILITY_FILE):
                caption += " (of the reference survey and gear, which may fish part of the area)"
        caption = caption + results.intervals
        yield Picture("indices", caption, partial(_plot_mean_indices, results), heading="Indices")
        for index, (title, label) in _CENTRES.items() if "year" in last else ():
            yield Picture(
                f"indices_{index}",
                f"{title}: {label}{results.intervals}",
                partial(_plot_one_index, results, index, title, label),
                "centre of gravity and area occupied",
                heading="Indices",
            )

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        yield PageSection("Maps", "Blank sea has no density: the survey says too little there.")
        caption = f"Whole-area indices in the last period{results.intervals}"
        table = latest(results, "indices.csv", caption, f"index {VALUES}")
        yield PageSection("Indices", tables=[table])


def _full_name(results: Results, prey: str) -> str:
    """Return a prey's name, followed by any Latin name in brackets."""
    taxon = results.names.taxon(prey)
    return results.names(prey) + f" ({taxon})" * bool(taxon)


def _plot_last_density(results: Results, prey: str) -> Figure | None:
    last, records = results.last_period, None
    if "hauls" in results.stages:
        hauls = results.catches(prey)
        records = hauls[(hauls[list(last)] == pd.Series(last)).all(axis=1)]
        records = records.iloc[:: 1 + len(records) // _MOST_DOTS]
    array = results.density(prey, last)
    return map_figure(results, array, results.dated(results.names(prey), array), records=records)


def _plot_density(results: Results, prey: str) -> Figure | None:
    array = results.recent_years("surfaces.nc", "density", prey)
    array = array.assign_attrs(units=results.units[prey], long_name="density")
    return map_figure(results, array, results.dated(results.names(prey), array))


def _plot_variation(results: Results, prey: str) -> Figure | None:
    array = results.last_year("surfaces.nc", "cv", prey).assign_attrs(long_name="SD over mean")
    title = results.dated(f"{results.names(prey)}: uncertainty", array)
    return map_figure(results, array, title, Scale("magma"))


def _plot_mean_indices(results: Results) -> Figure:
    table = results.table("indices.csv")
    means = table[table["index"].isin(["mean_density", "stratified_mean", "pennington"])]
    return amounts_figure(results, means, "Whole-area indices", "mean density", line="index")


def _plot_one_index(results: Results, index: str, title: str, label: str) -> Figure:
    table = results.table("indices.csv")
    return series_figure(results, table[table["index"] == index], title, line=None, label=label)
