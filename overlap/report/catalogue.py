"""The figures of each stage: their names and captions, and how each is drawn from the folder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from overlap.core.storage import file_name
from overlap.report import stored
from overlap.report.results import MOST_SITES, POSTERIOR_FILE, SCALES_FILE, TAKE_FILE, Results
from overlap.report.words import period_words, unit_words

_CENTRES = {
    "centre_lon": ("Centre of gravity", "longitude (°E)"),
    "centre_lat": ("Centre of gravity", "latitude (°N)"),
    "effective_area_km2": ("Effective area occupied", "km²"),
}


@dataclass(frozen=True)
class Picture:
    """`draw` gives a figure, or None if there is nothing to show.

    The report folds those with a `group` away under that heading.
    """

    name: str
    caption: str
    draw: Callable[[], Any]
    group: str = ""


def pictures_of(results: Results, stage: str) -> list[Picture]:
    return list(_BY_STAGE[stage](results)) if stage in _BY_STAGE else []


def _about(results: Results, prey: str) -> str:
    """A prey's name, with its Latin one."""
    taxon = results.names.taxon(prey)
    return results.names(prey) + f" ({taxon})" * bool(taxon)


def _surfaces(results: Results) -> Iterator[Picture]:
    last, fitted = results.last_period, "hauls" in results.stages
    when = period_words(results.in_full(last))
    marks = " Circles are the survey's catches, in the same units; crosses caught none." * fitted
    for prey, units in results.units.items():
        stem, name = file_name(prey), results.names(prey)
        about = f"Density of {_about(results, prey)}, in {unit_words(units)},"
        caption = f"{about} in {when}.{marks}" if when else f"{about[:-1]}.{marks}"
        yield Picture(f"survey_{stem}", caption, partial(stored.last_density, results, prey))
        if last:
            caption = f"{about} by period, on one colour scale."
            yield Picture(f"density_{stem}", caption, partial(stored.density, results, prey), name)
        caption = f"Uncertainty of {name}: the SD of density over its mean, across the draws."
        yield Picture(
            f"uncertainty_{stem}", caption, partial(stored.variation, results, prey), name
        )
    caption = "The mean density over the whole area"
    if fitted:
        caption = "The model's mean density beside two estimates from the hauls alone"
    yield Picture("indices", caption + results.intervals, partial(stored.mean_indices, results))
    for index, (title, label) in _CENTRES.items() if "year" in last else ():
        yield Picture(
            f"indices_{index}",
            f"{title}: {label}{results.intervals}",
            partial(stored.one_index, results, index, title, label),
            "centre of gravity and area occupied",
        )


def _areas(results: Results) -> Iterator[Picture]:
    for number, name in enumerate(results.stages["areas"]["sets"]):
        where = f"each area of {results.names(name)}" if number else "the whole area"
        caption = f"The total over {where}{results.intervals}"
        yield Picture(f"areas_{file_name(name)}", caption, partial(stored.totals, results, name))


def _checks(results: Results) -> Iterator[Picture]:
    advice = "If the model is right they follow the line, and form no patches."
    for prey in results.units:
        stem, name = file_name(prey), results.names(prey)
        draw = partial(stored.residuals, results, prey)
        yield Picture(f"residuals_{stem}", f"Residuals of {name}. {advice}", draw, name)
        yield Picture(
            f"effects_{stem}",
            f"Each term's effect on {name}, averaged over its other variables, with 95% intervals.",
            partial(stored.effects, results, prey),
            name,
        )
    yield Picture(
        "retrospective",
        "The yearly index as it would have stood before each of the last surveys.",
        partial(stored.retrospective, results),
        "the index as years were added",
    )


def _availability(results: Results) -> Iterator[Picture]:
    for name, facts in results.stages["availability"]["predators"].items():
        yield from _predator(results, name, facts)
    for prey in results.units:
        stem, name = file_name(prey), results.names(prey)
        if results.boxes_file and "year" in results.last_period:
            caption = f"Where {name} was commoner or scarcer in the last period than before."
            yield Picture(f"change_{stem}", caption, partial(stored.change, results, prey), name)
        if results.has("rectangles.nc"):
            yield Picture(
                f"rectangles_{stem}",
                f"Mean density of {name} in the surveyed part of each ICES rectangle. A code is "
                "its row and then its column, as in 41E7.",
                partial(stored.rectangles, results, prey),
                name,
            )


def _predator(results: Results, code: str, facts: dict[str, Any]) -> Iterator[Picture]:
    stem, name, few = file_name(code), results.names(code), facts["sites"] <= MOST_SITES
    caption = f"Prey within reach of {name}, by site"
    caption += (
        results.intervals if facts["sites"] <= 4 else f". Any intervals are in {facts['file']}."
    )
    yield Picture(f"availability_{stem}", caption, partial(stored.availability, results, code))
    mapped = results.has(f"layers/usage_{stem}.nc")
    if few and mapped:
        caption = f"Where each site of {name} takes its prey from, by a {facts['kernel']} kernel."
        yield Picture(f"kernel_{stem}", caption, partial(stored.usage, results, code, "by_site"))
    if facts["sites"] > 1 and mapped:
        yield Picture(
            f"usage_{stem}",
            f"Usage by the whole population of {name}: each kernel times its animals (one a site "
            "if none are given).",
            partial(stored.usage, results, code, "usage"),
            name if few else "",
        )
    if facts["kernel"] == "random-walk" and results.draws:
        yield Picture(
            f"draws_{stem}",
            f"The prey that each {name} may have met: its distribution over surface draws and "
            f"feeding places{'' if few else f', for the first {MOST_SITES}'}.",
            partial(stored.distributions, results, code),
        )
    if results.has(f"layers/track_{stem}.csv"):
        caption = f"The kernel of {name}, fitted to its track."
        yield Picture(f"track_{stem}", caption, partial(stored.track, results, code), name)


def _overlap(results: Results) -> Iterator[Picture]:
    when = period_words(results.in_full(results.last_period))
    for code in results.stages["overlap"]["predators"]:
        stem, name = file_name(code), results.names(code)
        yield Picture(
            f"overlap_{stem}",
            f"Overlap of {name} with each prey, from 0 (apart) to 1 (alike). Any shading is a 95% "
            "interval.",
            partial(stored.overlap, results, code),
        )
        if results.has(f"layers/overlap_{stem}.nc"):
            yield Picture(
                f"overlap_map_{stem}",
                f"Where the overlap of {name} arises{f' in {when}' if when else ''}. Each map sums "
                "to the coefficient.",
                partial(stored.overlap_map, results, code),
                name,
            )


def _response(results: Results) -> Iterator[Picture]:
    from overlap.report import responses  # only these figures need the fitter
    from overlap.response.result import load_response

    source = results.record["settings"]["response"]["availability"]
    ours = "surfaces" in results.stages and source in (
        *results.record["settings"]["predators"],
        "rectangles",
        "positions",
    )
    fit = load_response(results.folder / POSTERIOR_FILE)
    fit = responses.renamed(fit, results.names, results.units if ours else {})
    met = "its estimate" if ours else "as the table gives it"
    if results.has(SCALES_FILE) and len(scales := results.table(SCALES_FILE)) > 1:
        yield Picture(
            "response_scales",
            "How well availability predicts diets that were held back, by the distance over which "
            "prey are averaged. Bars span two SEs each way.",
            partial(responses.plot_scales, scales),
        )
    yield Picture(
        "response_curves",
        "The fitted response with 95% intervals. Ticks mark the availability that the samples "
        f"met, {'at ' * ours}{met}.",
        partial(responses.plot_curves, fit),
    )
    if len(set(fit.prey) - {fit.other}) > 1:
        yield Picture(
            "response_two_prey",
            "The response to the two most eaten prey, with the others at their median. Dots are "
            "samples.",
            partial(responses.plot_two_prey, fit),
        )
    for name in responses.plotted_covariates(fit):
        yield Picture(
            f"response_effect_{file_name(name)}",
            f"The predicted diet against {name}, at the median availability, with 95% intervals.",
            partial(responses.plot_effects, fit, name),
        )
    yield Picture(
        "response_diet",
        "Observed against predicted diet. About 95% of the dots should lie on their bars.",
        partial(responses.plot_diet, fit),
        "checks of the diet model",
    )
    if fit.settings["method"] == "nuts":
        yield Picture(
            "response_priors",
            "A posterior that looks like its prior has learnt little from the data.",
            partial(responses.plot_priors, fit),
            "checks of the diet model",
        )


def _consumption(results: Results) -> Iterator[Picture]:
    caption = "Consumption summed over sites and averaged over periods, with 95% intervals."
    yield Picture("consumption", caption, partial(stored.consumption, results))
    caption = (
        "What each scenario does to the amounts eaten, with 95% intervals. At 1 it does nothing."
    )
    yield Picture("scenarios", caption, partial(stored.scenarios, results))
    if results.has(TAKE_FILE):
        caption = "Where the baseline take happens, averaged over periods."
        yield Picture("consumption_map", caption, partial(stored.take, results))


_BY_STAGE = {
    "surfaces": _surfaces,
    "areas": _areas,
    "checks": _checks,
    "availability": _availability,
    "overlap": _overlap,
    "response": _response,
    "consumption": _consumption,
}
