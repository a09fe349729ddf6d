"""The trends of sites, populations, rectangles, areas and overlap, from their stored draws."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.errors import collected
from overlap.core.ratios import FALSE_DISCOVERY_RATE, FEWEST_DRAWS, q_values
from overlap.core.storage import file_name
from overlap.indices.availability import population_mean
from overlap.indices.trends import ALL, trends
from overlap.report.atlas import Scale
from overlap.report.changes import CLEAR_DOTS
from overlap.report.figures import Picture
from overlap.report.maps import box_map
from overlap.report.outlines import box_outlines
from overlap.report.results import MEAN_FILE, TRENDS_FILE, Results
from overlap.report.tables import PageSection, page_table
from overlap.report.words import capital, period_words
from overlap.study.file import Study
from overlap.study.stages.areas import areas_file
from overlap.study.stages.base import Facts, Inputs, Run, Stage
from overlap.study.stages.overlap import overlap_file

_SOURCES = ("surfaces", "areas", "availability", "overlap")
_KEYS = ["kind", "predator", "areas", "place", "metric", "prey"]


class TrendsStage(Stage):
    name, until = "trends", "availability"
    page_rank, heading = 15, "Trends"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return tuple(keys.get(stage) for stage in _SOURCES) if "surfaces" in keys else None

    def files(self, study: Study) -> list[str]:
        return [TRENDS_FILE]

    def store(self, run: Run) -> Facts:
        tables = []
        for labels, draws in _series(run.results):
            if draws.sizes.get("year", 1) < 2:
                return {}
            with collected():  # the table marks any undefined trend, and the page counts them
                table = trends(draws, all_seasons=True).query("years > 1")
            places = dict.fromkeys(["site", "rectangle", "area"], "place")
            tables.append(table.rename(columns=places).assign(**labels))
        table = pd.concat(tables, ignore_index=True)
        table = table.reindex(columns=[*_KEYS, *table.columns.drop(_KEYS, errors="ignore")])
        family = table.columns.intersection([*_KEYS, "quarter", "season"]).drop("place")
        q = table.groupby(list(family), dropna=False, sort=False)["p"].transform(q_values)
        table.insert(list(table).index("p") + 1, "q", q)
        run.write(TRENDS_FILE, table)
        return {}

    def pictures(self, results: Results) -> Iterator[Picture]:
        for prey in results.units if results.has(TRENDS_FILE) and results.boxes_file else ():
            name = results.names(prey)
            caption = f"The fitted change in {name} over the surveyed years, by rectangle."
            draw = partial(_plot_trends, results, prey)
            yield Picture(f"trend_{file_name(prey)}", caption, draw, name)

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        if not results.has(TRENDS_FILE):
            return
        every = results.table(TRENDS_FILE)
        table = every.query("kind == 'site'").rename(columns={"place": "site"})
        for within in table.columns.intersection(["quarter", "season"]):
            pooled = table[within] == ALL
            table = table[pooled].drop(columns=within) if pooled.any() else table
        columns = "predator site prey first_year last_year estimate lower upper pattern"
        caption = "The fitted change at each site, over all seasons."
        shown = results.names.shown(table.filter(columns.split()))
        text = "Each is a ratio, of the last surveyed year to the first along a fitted line."
        if undefined := every["estimate"].isna().sum():
            text += f" Of {len(every):,} series in all, {undefined:,} reach zero and have none."
        yield PageSection(
            "Trends", text, [page_table(shown, caption, TRENDS_FILE)] * bool(len(table))
        )

    def methods(self, results: Results) -> str:
        text = "A place is called the highest if it is so in 90% of the draws."
        if not results.has(TRENDS_FILE):
            return text
        return (
            "A trend is the change over the surveyed years in a regression of a value's log on "
            "year, or with under four years the ratio of the last to the first. It was fitted "
            "within each draw, to each season and to their mean, without periods that had few or "
            "no hauls. It is called clear if its 95% interval excludes no change. Maps mark what "
            f"is clear at a false discovery rate of 5%, by Benjamini and Hochberg's method. {text}"
        )


def _series(results: Results) -> Iterator[tuple[dict[str, str], xr.Dataset]]:
    """Yield each set of draws that gets trends, a prey at a time, with its labels in the table."""
    for predator in results.predators:
        for sites in results.draws_by_prey(f"availability/{file_name(predator)}.nc"):
            mean = population_mean(sites, results.population(predator)["animals"])
            yield {"kind": "population", "predator": predator, "place": ALL}, mean
            yield {"kind": "site", "predator": predator}, sites
    files = {MEAN_FILE: {"kind": "area", "areas": ALL}}
    for name in results.facts("areas").get("sets", ())[1:]:  # the first is the whole area
        files[areas_file(name)] = {"kind": "area", "areas": name}
    for name in results.facts("overlap").get("measured", ()):
        files[overlap_file(name)] = {"kind": "overlap", "predator": name}
    if results.boxes_file:
        files[results.boxes_file] = {"kind": "rectangle"}
    for file, labels in files.items():
        for draws in results.draws_by_prey(file):
            # The AB ratio can be negative, so it has no log.
            yield labels, draws.drop_sel(metric="ab_ratio") if "metric" in draws.dims else draws


def _plot_trends(results: Results, prey: str) -> Figure | None:
    table = results.table(TRENDS_FILE).query("kind == 'rectangle' and prey == @prey")
    if table["estimate"].isna().all():
        return None
    within = next(iter(table.columns.intersection(["quarter", "season"])), "")
    seasons = table[within].astype(str) if within else pd.Series("", table.index)
    names = seasons.map(
        lambda s: "all seasons" if s == ALL else period_words({within: s} if s else {})
    )
    spans = table["first_year"].astype(str) + " to " + table["last_year"].astype(str)
    panels = (names + ", " + spans).str.removeprefix(", ")
    wide = table.assign(panel=panels).pivot(index="panel", columns="place").loc[panels.unique()]
    array = xr.DataArray(wide["estimate"], dims=("panel", "rectangle"))
    clear = (wide["q"] <= FALSE_DISCOVERY_RATE).to_numpy()
    dots = (clear, CLEAR_DOTS) if results.draws >= FEWEST_DRAWS else None
    return box_map(
        array.assign_attrs(long_name="fitted change"),
        results.grid,
        box_outlines(results, results.grid),
        Scale("BrBG", ratio=True),
        dots=dots,
        title=capital(f"{results.names(prey)}: trend"),
        credit=results.credit,
        overlay=results.overlay,
    )
