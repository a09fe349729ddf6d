"""The parts of the page that follow the findings: each has some text, tables and figures."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from overlap.report.consumption import mass_unit, take_basis
from overlap.report.results import EVIDENCE_FILE, SCALES_FILE, SCATTER_FILE, Results
from overlap.report.tables import Table, from_file, last_period, tabled
from overlap.report.words import unit_words

Figure = dict[str, str]  # its file, caption and group
_INDEX_UNITS = {"centre_lon": "°E", "centre_lat": "°N", "effective_area_km2": "km²"}
_PARAMETERS = {
    "a": "attack rate, or preference",
    "m": "exponent of availability",
    "t": "handling time",
    "cmax": "greatest intake",
    "nhalf": "availability at half of that",
    "p_eat": "chance of eating it at all",
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)

    @property
    def shown(self) -> list[Figure]:
        return [figure for figure in self.figures if not figure["group"]]

    @property
    def groups(self) -> dict[str, list[Figure]]:
        """Those that are folded away, under their headings."""
        names = dict.fromkeys(figure["group"] for figure in self.figures if figure["group"])
        return {name: [f for f in self.figures if f["group"] == name] for name in names}


def sections_of(results: Results) -> list[Section]:
    parts = {
        "availability": _availability,
        "response": _response,
        "consumption": _consumption,
        "surfaces": _surfaces,
        "overlap": _overlap,
        "checks": _checks,
        "hauls": _records,
    }
    found = (s for stage, part in parts.items() if stage in results.stages for s in part(results))
    return [section for section in found if section.figures or section.tables]


def _figures(results: Results, stage: str, *starts: str, wanted: bool = True) -> list[Figure]:
    prefixes = tuple(f"maps/{start}" for start in starts or [""])
    drawn = results.stages.get(stage, {}).get("figures", [])
    return [figure for figure in drawn if figure["file"].startswith(prefixes) == wanted]


def _latest(results: Results, file: str, caption: str, columns: str, predator: str = "") -> Table:
    """A file's last period, with each row's units."""
    frame = last_period(results.table(file))
    units = frame.get("units", frame["prey"].map(results.units)).map(unit_words)
    if "index" in frame:
        units = frame["index"].map(_INDEX_UNITS).fillna(units)
    wanted = frame.assign(units=units).filter(columns.split())
    return tabled(results.names.shown(wanted, predator), caption, file)


_VALUES = "prey year quarter season estimate lower upper units"
_OF_RECTANGLES = ("rectangles_", "change_")


def _availability(results: Results) -> Iterator[Section]:
    tables = [
        _latest(
            results,
            facts["file"],
            f"Availability to {results.names(name)} in the last period{results.intervals}",
            f"site {_VALUES} coverage extrapolated surveyed",
            name,
        )
        for name, facts in results.stages["availability"]["predators"].items()
    ]
    if results.has("sensitivity.csv"):
        caption = "Availability under other kernels in the last period."
        columns = f"predator parameter value site {_VALUES} ratio"
        tables.append(_latest(results, "sensitivity.csv", caption, columns))
    figures = _figures(results, "availability", *_OF_RECTANGLES, wanted=False)
    yield Section("Availability", "", tables, figures)


def _surfaces(results: Results) -> Iterator[Section]:
    figures = _figures(results, "surfaces", "indices", wanted=False)
    figures += _figures(results, "availability", *_OF_RECTANGLES)
    yield Section(
        "Maps", "Blank sea has no density: the survey says too little there.", [], figures
    )
    caption = f"Whole-area indices in the last period{results.intervals}"
    tables = [_latest(results, "indices.csv", caption, f"index {_VALUES} surveyed")]
    if "areas" in results.stages:
        caption = f"Means and totals by area in the last period{results.intervals}"
        columns = f"areas area index {_VALUES} area_km2 coverage"
        tables.append(_latest(results, "areas.csv", caption, columns))
    figures = _figures(results, "surfaces", "indices") + _figures(results, "areas")
    yield Section("Indices", "", tables, figures)


def _overlap(results: Results) -> Iterator[Section]:
    text = "How far predators and prey use the same sea. All ten metrics are in overlap.csv."
    yield Section("Overlap", text, [], _figures(results, "overlap"))


def _response(results: Results) -> Iterator[Section]:
    facts, file = results.stages["response"], "response/parameters.csv"
    parameters, found = results.names.shown(results.table(file)), facts["diagnostics"]
    parameters.insert(1, "meaning", parameters["parameter"].map(_PARAMETERS))
    checks = "Predictive checks; a p near 0 or 1 is a misfit."
    evidence = {
        EVIDENCE_FILE: "What the diets show, allowing for scatter and with m free. Skill is the "
        "share of held-out deviance that availability explains.",
        SCALES_FILE: "Skill by the distance over which prey are averaged: 0 is the sample's own "
        "place, and inf the whole area.",
    }
    tables = [
        *(
            from_file(results, name, caption, folded=False)
            for name, caption in evidence.items()
            if results.has(name)
        ),
        tabled(parameters, "Parameters with 95% intervals.", file),
        from_file(results, "response/checks.csv", checks),
    ]
    if results.has(SCATTER_FILE):
        caption = "Scatter: how much diets differ for other reasons, as SDs on the log scale."
        tables.insert(-1, from_file(results, SCATTER_FILE, caption))
    text = "The curves are the model's: trust them only for prey that respond. "
    if "rhat" in found:
        priors = pd.DataFrame(
            facts["settings"]["priors_used"].items(), None, ["parameter", "prior"]
        )
        tables.append(tabled(priors, "Priors."))
        text += (
            f"The sampler's chains agree to an R-hat of {found['rhat']:.3f}, with at least "
            f"{found['ess']:,.0f} effective draws and {found['divergences']} divergences."
        )
    else:
        text += f"Its AIC is {found['aic']:.1f}."
    yield Section("Diet", text, tables, _figures(results, "response"))


def _consumption(results: Results) -> Iterator[Section]:
    unit, assumed = mass_unit(results)
    caption = (
        f"Consumption in {unit} {take_basis(results)}, summed over sites and averaged over "
        "periods, and its ratio to the baseline."
    )
    columns = "scenario prey estimate lower upper ratio_estimate ratio_lower ratio_upper"
    table = from_file(results, "consumption_totals.csv", caption, columns, folded=False)
    yield Section("Consumption", assumed, [table], _figures(results, "consumption"))


def _checks(results: Results) -> Iterator[Section]:
    models = results.stages["models"]["models"]
    text = (
        "Each model was fitted again without some blocks of hauls. It should explain more than 0% "
        "of what those caught, with little bias. Neighbouring hauls' errors should be unalike "
        "(Moran's I under 0.1), and the last year's index should hardly shift as later years are "
        "added (Mohn's rho)."
    )
    files = {
        "models": (
            "Each prey's checks.",
            "prey area family hauls cv_explained cv_bias moran_i mohn_rho failed_draws",
        ),
        "stages": ("Each stage's fit.", "prey area stage hauls converged edf deviance_explained"),
        "terms": (
            "Each term's degrees of freedom, and the share of deviance that it alone explains.",
            "",
        ),
    }
    if any(model.get("fields") for model in models):
        files["fields"] = (
            "Each field's range, at which its correlation falls to 0.14, and its SD on the logit "
            "or log scale.",
            "prey area stage field range_km sd correlation",
        )
    if len(results.table("checks/candidates.csv")) > len(models):
        files["candidates"] = (
            "The candidate models.",
            "prey area family formula aic cv_deviance chosen",
        )
    tables = [
        from_file(results, f"checks/{name}.csv", *about, folded=name != "models")
        for name, about in files.items()
    ]
    yield Section("Checks", text, tables, _figures(results, "checks"))


def _records(results: Results) -> Iterator[Section]:
    records, names = results.table("records.csv"), results.names
    records["record"] = records["record"].map(names.in_text)
    codes = list(results.record["settings"]["prey"])
    prey = pd.DataFrame(
        {
            "name here": map(names, codes),
            "in the survey": map(names.taxon, codes),
            "in the files": codes,
        }
    )
    tables = [
        tabled(records, "Records read, used and left out.", "records.csv", folded=False),
        tabled(prey, "What each prey is."),
    ]
    yield Section("Records", "", tables)
