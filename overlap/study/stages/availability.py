"""Availability: the density under each predator's kernel, and in each ICES rectangle."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from grids.ices import boxes_around, rectangle_polygons
from overlap.core.errors import listed, prefixed
from overlap.core.periods import period_text
from overlap.core.ratios import FEWEST_DRAWS
from overlap.core.settings import warn_unused
from overlap.core.storage import file_name
from overlap.core.summaries import stacked, summarise
from overlap.density.formats import write_geopackage
from overlap.density.interface import Density
from overlap.diet.availability import read_availability
from overlap.diet.export import export_files, predicted_file
from overlap.indices.availability import AvailabilitySummary, check_covered
from overlap.indices.sensitivity import Sensitivity, sensitivity_table
from overlap.kernels.kernel import Kernel
from overlap.kernels.kernel_weights import KERNELS, box_weights, rectangles_of
from overlap.kernels.telemetry import KernelEstimate
from overlap.kernels.weights import Weights
from overlap.report.atlas import Scale
from overlap.report.changes import CLEAR_DOTS, Series, discoveries
from overlap.report.figures import Picture, amounts_figure, map_figure
from overlap.report.maps import plot_rectangles
from overlap.report.outlines import SIDES, box_outlines
from overlap.report.results import BOXES_FILE, MOST_SITES, Results, population_file
from overlap.report.series import plot_distributions, plot_kernel_estimate
from overlap.report.tables import VALUES, PageSection, latest
from overlap.report.words import capital
from overlap.study.file import Study
from overlap.study.inputs import SURVEY, UNCERTAINTY
from overlap.study.predators import PREDATORS, weights_of_predators
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, Summaries, density_key

_MOST_BOX_VALUES = 50_000_000
_PLAIN = (str, float, bool)  # the types of a kernel's settings that run.json records
_WIDEST_Z = 2.1  # the most extreme variant of an uncertain kernel, in SDs


class AvailabilityStage(Stage):
    name, until, joint = "availability", "availability", True
    sections = (PREDATORS,)
    page_rank, heading = 10, "Availability"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (key, study[PREDATORS]) if (key := density_key(keys)) else None

    def files(self, study: Study) -> list[str]:
        patterns = ["availability/{}.csv", "availability/{}.nc", "export/{}/*"]
        patterns += ["layers/usage_{}.nc", "layers/sites_{}.csv", "layers/population_{}.csv"]
        patterns += ["layers/track_{}.csv"]
        files = [file.format(file_name(name)) for name in study[PREDATORS] for file in patterns]
        if any(predator.sensitivity for predator in study[PREDATORS].values()):
            files.append("sensitivity.csv")
        return [*files, "rectangles.csv", "rectangles.nc", "rectangles.gpkg", BOXES_FILE]

    def check(self, study: Study) -> None:
        if study[SURVEY] and not study[UNCERTAINTY].draws:
            for predator in study[PREDATORS].values():
                warn_unused(predator.kernel, ["exponent_sd", "sigma_sd_km"], "with no draws")

    def preview(self, preview: Preview) -> list[str]:
        preview.weights, lines = weights_of_predators(preview.study, preview.domain)[0], []
        preview.check_size(len(rectangles_of(preview.domain)))
        for name, weights in preview.weights.items():
            preview.check_size(len(weights.sites))
            with prefixed(f"predators.{name}"):
                shares = zip(weights.sites.index, _checked_coverage(preview, name), strict=True)
            covers = listed(f"{site} ({share:.0%})" for site, share in shares)
            kernel = weights.kernel.name
            lines.append(f"Predator {name}: {kernel} kernel; the survey covers {covers}")
        return lines

    def summaries(self, run: Run) -> Summaries:
        density, weights = run.density, run.predators[0]
        self._predators = {name: AvailabilitySummary(density, weights[name]) for name in weights}
        self._variants = {
            name: Sensitivity(density, weights[name], predator.sensitivity)
            for name, predator in run.study[PREDATORS].items()
            if any(predator.sensitivity.values())
        }
        codes = rectangles_of(density)
        self._in_ices = bool(codes)
        lonlat = density.grid.lonlat[density.cells]
        self._boxes = rectangle_polygons(codes) if codes else boxes_around(lonlat)
        size = len(self._boxes) * len(density.prey) * len(density.periods) * density.draws
        # Outside the ICES area the boxes serve only the report, so skip them if they are large.
        wanted = self._in_ices or size <= _MOST_BOX_VALUES
        self._rectangles = (
            [AvailabilitySummary(density, box_weights(density, self._boxes))] if wanted else []
        )
        return [*self._predators.values(), *self._variants.values(), *self._rectangles]

    def store(self, run: Run) -> Facts:
        datasets = {name: summary.result() for name, summary in self._predators.items()}
        facts = {name: self._store_predator(run, name, data) for name, data in datasets.items()}
        tables = {n: sensitivity_table(datasets[n], s.result()) for n, s in self._variants.items()}
        if tables:
            run.write("sensitivity.csv", stacked(tables, "predator"))
        for dataset in (summary.result() for summary in self._rectangles):
            if not self._in_ices:
                sides = zip(SIDES, self._boxes.bounds.to_numpy().T, strict=True)
                bounds = {side: ("rectangle", at) for side, at in sides}
                run.write(BOXES_FILE, dataset.assign(bounds))
                continue
            table = summarise(dataset)
            run.write("rectangles.csv", table)
            run.write("rectangles.nc", dataset)
            outlines = self._boxes[table["rectangle"]]
            shapes = gpd.GeoDataFrame(table, geometry=outlines.array)
            run.write("rectangles.gpkg", partial(write_geopackage, shapes, "rectangles"))
        return {"predators": facts}

    def _store_predator(self, run: Run, name: str, dataset: xr.Dataset) -> Facts:
        weights, estimate = run.predators[0][name], run.predators[1].get(name)
        stem = file_name(name)
        run.write(f"availability/{stem}.csv", summarise(dataset))
        run.write(f"availability/{stem}.nc", dataset)
        exported = export_files(read_availability(dataset)) | predicted_file(dataset)
        for file, text in exported.items():
            run.write(f"export/{stem}/{file}", text)
        usage = {"usage": weights.usage()}
        if len(weights.sites) <= MOST_SITES:
            usage["by_site"] = weights.usage(by_site=True)
        run.write(f"layers/usage_{stem}.nc", xr.Dataset(usage).astype("f4"))
        labels = weights.places.reindex(columns=["site", "label"]).groupby("site")["label"].first()
        population = weights.sites[["animals"]].assign(label=labels)
        run.write(population_file(name), population.reset_index())
        if "lon" in weights.places:
            run.write(f"layers/sites_{stem}.csv", weights.places[["site", "lon", "lat"]])
        keys = {k: v for k, v in weights.kernel if isinstance(v, _PLAIN) and k != "file"}
        facts: Facts = {
            "file": f"availability/{stem}.csv",
            "sites": len(weights.sites),
            "from_track": estimate is not None,
            "unsampled": _unsampled_waters(run.density, weights),
            "kernel": weights.kernel.name,
            **keys,
        }
        if estimate is not None:
            run.write(f"layers/track_{stem}.csv", estimate.distances)
            facts["track"] = {k: v for k, v in vars(estimate).items() if k != "distances"}
        return facts

    def pictures(self, results: Results) -> Iterator[Picture]:
        for name, facts in results.predators.items():
            yield from _predator_pictures(results, name, facts)
        for prey in results.units:
            stem, name = file_name(prey), results.names(prey)
            if results.boxes_file and "year" in results.last_period:
                caption = f"Where {name} was commoner or scarcer in the last period than before."
                yield Picture(
                    f"change_{stem}", caption, partial(_plot_change, results, prey), name, "Maps"
                )
            if results.has("rectangles.nc"):
                yield Picture(
                    f"rectangles_{stem}",
                    f"Mean density of {name} in the surveyed part of each ICES rectangle. A code "
                    "is its row and then its column, as in 41E7.",
                    partial(_plot_rectangles, results, prey),
                    name,
                    "Maps",
                )

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        tables, columns = [], f"site {VALUES} coverage extrapolated"
        for name, facts in results.predators.items():
            caption = f"Availability to {results.names(name)} in the last period{results.intervals}"
            tables.append(latest(results, facts["file"], caption, columns, name))
        if results.has("sensitivity.csv"):
            caption = "Availability under other kernels in the last period."
            columns = f"predator parameter value site {VALUES} ratio"
            tables.append(latest(results, "sensitivity.csv", caption, columns))
        yield PageSection("Availability", tables=tables)

    def methods(self, results: Results) -> str:
        predators = results.predators
        text = "Availability is the mean of density weighted by a kernel and by cell area."
        for name, facts in predators.items():
            kernel = _kernel_of(facts)
            text += f" For {name} the kernel was {kernel.description()}"
            text += ", estimated from telemetry" * facts["from_track"]
            text += ", with its uncertainty carried into the draws" * kernel.uncertain
            if "max_km" in facts:
                text += f", out to {facts['max_km']:g} km"
            if kernel.max_depth_m:
                text += f", over water up to {kernel.max_depth_m:g} m deep"
            text += "." if kernel.normalise else ", summed over 25 km² units and not averaged."
        return text if predators else ""


def _checked_coverage(preview: Preview, name: str) -> np.ndarray:
    """Check every variant of a predator's kernel, and return each site's share surveyed."""
    weights, others = preview.weights[name], preview.study[PREDATORS][name].sensitivity
    weights.wanted_periods(preview.axes)  # refuses a site whose period the surfaces lack
    weights.animals(preview.axes)  # warns of periods with no count
    variants = [weights.kernel.changed(**{key: value}) for key in others for value in others[key]]
    if weights.kernel.uncertain and preview.draws:
        variants += [weights.kernel.varied(z) for z in (-_WIDEST_Z, _WIDEST_Z)]
    for variant in (*map(weights.remake, variants), weights):
        coverage = np.asarray(variant.matrix[:, preview.domain.cells].sum(axis=1))
        check_covered(variant.sites.index, coverage)
    return coverage


def _unsampled_waters(density: Density, weights: Weights) -> str:
    """Name the waters beyond 99% of the hauls that a predator uses most, as in "shallow water"."""
    use = np.asarray(weights.at(density.cells).sum(axis=0)).ravel()
    masks = density.extrapolated(density.prey[0], slice(0, 1)) or {}
    waters = {f"waters of extreme {name}": far for name, far in masks.items() if name != "depth"}
    if "depth" in masks and density.depth is not None:
        depth = density.depth[density.cells]
        shallow = depth < np.nanmedian(depth)
        waters |= {
            "shallow water": masks["depth"] & shallow,
            "deep water": masks["depth"] & ~shallow,
        }
    fitted = density.catches(density.prey[0]) is not None
    return max(waters, key=lambda name: (waters[name] * use).sum(), default="") * fitted


def _kernel_of(facts: Facts) -> Kernel:
    """Rebuild a predator's kernel from run.json, which does not record its file or function."""
    kind = KERNELS[facts["kernel"]]
    return kind.model_construct(**kind.given(facts))


def _predator_pictures(results: Results, code: str, facts: dict[str, Any]) -> Iterator[Picture]:
    stem, name, few = file_name(code), results.names(code), facts["sites"] <= MOST_SITES
    end = results.intervals if facts["sites"] <= 4 else f". Any intervals are in {facts['file']}."
    caption = f"Prey within reach of {name}, by site{end}"
    draw = partial(_plot_availability, results, code)
    yield Picture(f"availability_{stem}", caption, draw, main=True)
    mapped = results.has(f"layers/usage_{stem}.nc")
    if few and mapped:
        caption = f"Where each site of {name} takes its prey from, by a {facts['kernel']} kernel."
        yield Picture(f"kernel_{stem}", caption, partial(_plot_usage, results, code, "by_site"))
    if facts["sites"] > 1 and mapped:
        yield Picture(
            f"usage_{stem}",
            f"Usage by the whole population of {name}: each kernel times its animals (one a site "
            "if none are given).",
            partial(_plot_usage, results, code, "usage"),
            name if few else "",
        )
    if _kernel_of(facts).samples_places and results.draws:
        yield Picture(
            f"draws_{stem}",
            f"The prey that each {name} may have met: its distribution over surface draws and "
            f"feeding places{'' if few else f', for the first {MOST_SITES}'}.",
            partial(_plot_distributions, results, code),
        )
    if results.has(f"layers/track_{stem}.csv"):
        caption = f"The kernel of {name}, fitted to its track."
        yield Picture(f"track_{stem}", caption, partial(_plot_track, results, code), name)


def _plot_availability(results: Results, name: str) -> Figure:
    table = results.table(f"availability/{file_name(name)}.csv")
    title = f"Prey within reach of {results.names(name)}"
    return amounts_figure(results, table, title, "availability", predator=name)


def _plot_usage(results: Results, name: str, variable: str) -> Figure | None:
    stem, facts = file_name(name), results.predators[name]
    array = results.recent_years(f"layers/usage_{stem}.nc", variable)
    array = array.where(array > 0).assign_attrs(if_empty="not all sites counted")
    array = results.names.labelled(array, name)
    places = f"layers/sites_{stem}.csv"
    sites = results.names.shown(results.table(places), name) if results.has(places) else None
    what = "where the population feeds" if variable == "usage" else "where each site's animals feed"
    scale = Scale("cividis", log=not _kernel_of(facts).even)
    return map_figure(results, array, f"{results.names(name)}: {what}", scale, sites=sites)


def _plot_distributions(results: Results, name: str) -> Figure:
    file = f"availability/{file_name(name)}.nc"
    draws = results.array(file, "availability", site=slice(MOST_SITES))
    title = capital(f"{results.names(name)}: the prey that each may have met")
    return plot_distributions(results.names.labelled(draws, name), title, results.credit)


def _plot_track(results: Results, name: str) -> Figure:
    facts = results.predators[name]["track"]
    distances = results.table(f"layers/track_{file_name(name)}.csv")
    return plot_kernel_estimate(KernelEstimate(**facts, distances=distances))


def _plot_change(results: Results, prey: str) -> Figure | None:
    """Map the last period's density relative to the mean year and the first, in that season."""
    boxes = Series.of(next(results.draws_by_prey(str(results.boxes_file), prey)))
    year, season = boxes.position(results.last_period)
    first = boxes.first_years()[0, season]
    if first >= year or not boxes.surveyed[0, year, season]:
        return None
    within = {name: value for name, value in results.last_period.items() if name != "year"}
    years = results.density(prey, within).isel(year=np.flatnonzero(boxes.surveyed[0, :, season]))
    start, end = years["year"].to_numpy()[[0, -1]]
    bases = {
        f"anomaly: against the mean of {start} to {end}": years.mean("year"),
        f"change: against {start}": years.isel(year=0, drop=True),
    }
    last = results.density(prey, results.last_period)
    ratios = np.array([(last / base.where(base > 0)).to_numpy() for base in bases.values()])
    coords = {"kind": list(bases), "y": last["y"], "x": last["x"]}
    array = xr.DataArray(ratios, coords, attrs={"long_name": "ratio of densities"})
    array = array.drop_vars(set(array.coords) - set(coords)).assign_coords(crs=last["crs"].variable)
    outlines = box_outlines(results, results.grid)
    centres = np.array([outlines[code][:-1].mean(axis=0) for code in boxes.places])
    clear = [
        centres[discoveries(r.at(slice(None), 0, year, season))]
        for r in (boxes.anomaly(), boxes.change())
    ]
    title = f"{results.names(prey)}, {period_text(results.in_full(results.last_period))}"
    dots = (clear, CLEAR_DOTS) if results.draws >= FEWEST_DRAWS else None
    return map_figure(results, array, title, Scale("BrBG", ratio=True), dots=dots)


def _plot_rectangles(results: Results, prey: str) -> Figure | None:
    index = results.last_year("rectangles.nc", "estimate", prey)
    index = index.assign_attrs(long_name="mean density", units=results.units[prey])
    if not index.notnull().any():
        return None
    title = results.dated(capital(f"{results.names(prey)} by ICES rectangle"), index)
    return plot_rectangles(index, title=title, crs=results.grid.crs, **results.style)
