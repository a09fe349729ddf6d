"""The overlap of each predator with each prey, as metrics and as maps."""

from collections.abc import Iterator
from functools import partial

from matplotlib.figure import Figure

from overlap.core.errors import prefixed
from overlap.core.settings import warn_unused
from overlap.core.storage import file_name
from overlap.core.summaries import stacked
from overlap.indices.overlap_maps import OverlapMaps
from overlap.indices.overlaps import POPULATION, Overlap, OverlapSettings, site_names
from overlap.report.figures import Picture, map_figure, series_figure
from overlap.report.results import Results
from overlap.report.tables import PageSection
from overlap.report.words import period_words
from overlap.study.file import SPATIAL, Section, Study, table_of
from overlap.study.inputs import PREY, SURVEY
from overlap.study.predators import PREDATORS
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, Summaries

_MOST_PREY_MAPPED = 24
OVERLAP = Section("overlap", table_of(OverlapSettings), needs=SPATIAL)


class OverlapStage(Stage):
    name, until, joint = "overlap", "availability", True
    sections = (OVERLAP,)
    page_rank, heading = 70, "Overlap"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (keys["availability"], study[OVERLAP]) if _overlapping(study) else None

    def files(self, study: Study) -> list[str]:
        maps = [f"layers/overlap_{file_name(name)}.nc" for name in _overlapping(study)]
        return ["overlap.csv", *maps, *map(overlap_file, _overlapping(study))]

    def check(self, study: Study) -> None:
        if study[SURVEY]:  # a density's prey are known only once it is open
            study[OVERLAP].check_names(study[PREDATORS], study[PREY].species)
        if not _overlapping(study):
            keys = ["prey", "thresholds", "relative_threshold", "by_site"]
            warn_unused(study[OVERLAP], keys, "where no predator's overlap is measured")
        elif not set(_overlapping(study)) & set(study[PREDATORS]):
            warn_unused(study[OVERLAP], ["by_site"], "on predators that have no sites")

    def preview(self, preview: Preview) -> list[str]:
        settings = preview.study[OVERLAP]
        settings.check_names(preview.weights, preview.prey)
        for name in (name for name in _overlapping(preview.study) if name in preview.weights):
            with prefixed(f"predators.{name}"):
                site_names(preview.weights[name], settings.by_site)
        return []

    def summaries(self, run: Run) -> Summaries:
        density, settings, weights = run.density, run.study[OVERLAP], run.predators[0]
        settings.check_names(weights, density.prey)
        self._tables, self._maps = {}, {}
        for name in _overlapping(run.study):
            predator = weights.get(name, name)
            self._tables[name] = Overlap(density, name, predator, settings)
            if prey := [p for p in settings.prey or density.prey if p != name][:_MOST_PREY_MAPPED]:
                self._maps[name] = OverlapMaps(density, predator, prey, density.last_surveyed)
        return [*self._tables.values(), *self._maps.values()]

    def store(self, run: Run) -> Facts:
        tables = {name: summary.result() for name, summary in self._tables.items()}
        run.write("overlap.csv", stacked(tables, "predator"))
        for name, table in self._tables.items():
            run.write(overlap_file(name), table.draws)
        for name, summary in self._maps.items():
            run.write(f"layers/overlap_{file_name(name)}.nc", summary.result().to_dataset())
        return {"predators": list(self._maps), "measured": list(tables)}

    def pictures(self, results: Results) -> Iterator[Picture]:
        when = period_words(results.in_full(results.last_period))
        for code in results.stages["overlap"]["predators"]:
            stem, name = file_name(code), results.names(code)
            yield Picture(
                f"overlap_{stem}",
                f"Overlap of {name} with each prey, from 0 (apart) to 1 (alike). Any shading is a "
                "95% interval.",
                partial(_plot_overlap, results, code),
            )
            if results.has(f"layers/overlap_{stem}.nc"):
                yield Picture(
                    f"overlap_map_{stem}",
                    f"Where the overlap of {name} arises{f' in {when}' if when else ''}. Each map "
                    "sums to the coefficient.",
                    partial(_plot_overlap_map, results, code),
                    name,
                )

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        text = "How far predators and prey use the same sea. All ten metrics are in overlap.csv."
        yield PageSection("Overlap", text)

    def methods(self, results: Results) -> str:
        settings = results.settings["overlap"]
        stated = "".join(f"{name} above {at:g}; " for name, at in settings["thresholds"].items())
        return (
            "For overlap, a species was present in a cell as follows: "
            f"{stated}{'any other' if stated else 'each'} above "
            f"{settings['relative_threshold']:.0%} of its own mean density."
        )


def overlap_file(predator: str) -> str:
    return f"layers/draws/overlap_{file_name(predator)}.nc"


def _overlapping(study: Study) -> list[str]:
    """Return the names of the predators whose overlap is measured."""
    chosen = study[OVERLAP].predators
    return list(study[PREDATORS]) if chosen is None else chosen


def _plot_overlap(results: Results, name: str) -> Figure:
    table = results.table("overlap.csv")
    rows = table[(table["predator"] == name) & (table["metric"] == "bhattacharyya")]
    if rows["site"].nunique() > 1:
        rows = rows.assign(site=rows["site"].replace(POPULATION, "all sites"))
    title = f"{results.names(name)}: overlap with prey"
    return series_figure(
        results, rows, title, label="Bhattacharyya's coefficient (0 apart, 1 alike)"
    )


def _plot_overlap_map(results: Results, name: str) -> Figure | None:
    maps = results.array(f"layers/overlap_{file_name(name)}.nc", "overlap")
    return map_figure(results, maps, f"{results.names(name)}: where overlap arises")
