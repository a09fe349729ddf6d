"""The figures of each stage: their names and captions, and how each is drawn from the folder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from overlap.core.periods import period_text
from overlap.core.storage import file_name
from overlap.report import stored
from overlap.report.results import MOST_SITES, POSTERIOR_FILE, TAKE_FILE, Results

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


def _surfaces(results: Results) -> Iterator[Picture]:
    last = results.stages["surfaces"]["last_period"]
    dots = ". White dots are the survey's records." if "hauls" in results.stages else "."
    for prey in results.units:
        stem, about = file_name(prey), f"Expected density of {prey}"
        caption = f"{about} {period_text(last)}".strip() + dots
        yield Picture(f"survey_{stem}", caption, partial(stored.last_density, results, prey))
        if last:
            caption = f"{about} by period, on one colour scale."
            yield Picture(f"density_{stem}", caption, partial(stored.density, results, prey), prey)
        caption = f"Uncertainty of {prey}: the SD of density over its mean, across the draws."
        yield Picture(
            f"uncertainty_{stem}", caption, partial(stored.variation, results, prey), prey
        )
    caption = "The mean density over the whole area"
    if "hauls" in results.stages:
        caption = "The model's mean density beside two estimates from the hauls alone"
    yield Picture("indices", caption + results.intervals, partial(stored.mean_indices, results))
    for index, (title, label) in _CENTRES.items() if "year" in last else ():
        yield Picture(
            f"indices_{index}",
            f"{title}: {label}{results.intervals}",
            partial(stored.one_index, results, index, title, label),
            "Centre of gravity and area occupied",
        )


def _areas(results: Results) -> Iterator[Picture]:
    for number, name in enumerate(results.stages["areas"]["sets"]):
        where = f"each area of {name}, up to {MOST_SITES}" if number else "the whole area"
        caption = f"The total over {where}{results.intervals}"
        yield Picture(f"areas_{file_name(name)}", caption, partial(stored.totals, results, name))


def _checks(results: Results) -> Iterator[Picture]:
    advice = "If the model is right they follow the line, and form no patches."
    for prey in results.units:
        draw = partial(stored.residuals, results, prey)
        yield Picture(f"residuals_{file_name(prey)}", f"Residuals of {prey}. {advice}", draw, prey)
    for prey in results.units:
        yield Picture(
            f"effects_{file_name(prey)}",
            f"Each term's effect on {prey}, averaged over its other variables, with 95% intervals.",
            partial(stored.effects, results, prey),
            prey,
        )
    yield Picture(
        "retrospective",
        "The yearly index as it would have stood before each of the last surveys.",
        partial(stored.retrospective, results),
        "Retrospective analysis",
    )


def _availability(results: Results) -> Iterator[Picture]:
    for name, facts in results.stages["availability"]["predators"].items():
        yield from _predator(results, name, facts)
    for prey in results.units if results.has("rectangles.nc") else ():
        yield Picture(
            f"rectangles_{file_name(prey)}",
            f"Mean density of {prey} in the surveyed part of each ICES rectangle.",
            partial(stored.rectangles, results, prey),
            f"ICES rectangles: {prey}",
        )


def _predator(results: Results, name: str, facts: dict[str, Any]) -> Iterator[Picture]:
    stem, few = file_name(name), facts["sites"] <= MOST_SITES
    if few:
        caption = f"Where each site of {name} takes its prey from."
        yield Picture(f"kernel_{stem}", caption, partial(stored.usage, results, name, "by_site"))
    if facts["sites"] > 1:
        yield Picture(
            f"usage_{stem}",
            f"Usage by the whole population of {name}: each kernel times its animals (one a site "
            "if none are given).",
            partial(stored.usage, results, name, "usage"),
            name if few else "",
        )
    if facts["kernel"] == "random-walk" and results.stages["surfaces"]["draws"]:
        yield Picture(
            f"draws_{stem}",
            f"The prey that each of {name} may have met: its distribution over surface draws and "
            "feeding places.",
            partial(stored.distributions, results, name),
        )
    sites = "" if few else f" at its first {MOST_SITES} sites"
    caption = f"Prey available to {name}{sites}{results.intervals}"
    yield Picture(f"availability_{stem}", caption, partial(stored.availability, results, name))
    if facts["from_track"]:
        caption = f"The kernel of {name}, fitted to its track."
        yield Picture(f"track_{stem}", caption, partial(stored.track, results, name), name)


def _overlap(results: Results) -> Iterator[Picture]:
    when = period_text(results.stages["surfaces"]["last_period"])
    for name in results.stages["overlap"]["predators"]:
        yield Picture(
            f"overlap_{file_name(name)}",
            f"Overlap of {name} with each prey, from 0 (apart) to 1 (alike){results.intervals}",
            partial(stored.overlap, results, name),
        )
        yield Picture(
            f"overlap_map_{file_name(name)}",
            f"Where the overlap of {name} arises{f' in {when}' if when else ''}. Each map sums to "
            "the coefficient.",
            partial(stored.overlap_map, results, name),
            name,
        )


def _response(results: Results) -> Iterator[Picture]:
    from overlap.report import responses  # only these figures need the fitter
    from overlap.response.result import load_response

    fit = load_response(results.folder / POSTERIOR_FILE)
    yield Picture(
        "response_curves",
        "The fitted response with 95% intervals. Ticks mark the availability that the samples met.",
        partial(responses.plot_curves, fit),
    )
    if len(set(fit.prey) - {fit.other}) > 1:
        yield Picture(
            "response_two_prey",
            "The response to the two most eaten prey, with the others at their median. Dots are "
            "samples.",
            partial(responses.plot_two_prey, fit),
        )
    yield Picture(
        "response_diet",
        "Observed against predicted diet. About 95% of the dots should lie on their bars.",
        partial(responses.plot_diet, fit),
    )
    for name in responses.plotted_covariates(fit):
        yield Picture(
            f"response_effect_{file_name(name)}",
            f"The predicted diet against {name}, at the median availability, with 95% intervals.",
            partial(responses.plot_effects, fit, name),
        )
    if fit.settings["method"] == "nuts":
        yield Picture(
            "response_priors",
            "A posterior that looks like its prior has learnt little from the data.",
            partial(responses.plot_priors, fit),
        )


def _consumption(results: Results) -> Iterator[Picture]:
    caption = "Consumption summed over sites and averaged over periods, with 95% intervals."
    yield Picture("consumption", caption, partial(stored.consumption, results))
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
