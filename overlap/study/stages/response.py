"""The functional response that is fitted to the diet, and the evidence for it."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import listed
from overlap.core.periods import set_seasons
from overlap.core.storage import file_name
from overlap.diet.export import export_files, predicted_file
from overlap.diet.positions import Coverage
from overlap.diet.samples import read_diet
from overlap.kernels.kernel_weights import rectangle_weights
from overlap.report import responses
from overlap.report.figures import Picture
from overlap.report.results import EVIDENCE_FILE, INTERVALS, POSTERIOR_FILE, SCALES_FILE, Results
from overlap.report.tables import PageSection, from_file, page_table
from overlap.response.fit import build_model, fit_diet
from overlap.response.result import load_response
from overlap.study.file import Study
from overlap.study.inputs import POSITIONS, RECTANGLES, RESPONSE
from overlap.study.predators import PREDATORS
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, density_key

SCATTER_FILE = "response/scatter.csv"
_PARAMETERS = {
    "a": "attack rate, or preference",
    "m": "exponent of availability",
    "t": "handling time",
    "cmax": "greatest intake",
    "nhalf": "availability at half of that",
    "p_eat": "chance of eating it at all",
}
_ERRORS = {
    "fixed": "Availability was taken as known, at its estimate.",
    "latent": "True availability was treated as unknown, with its estimated distribution as the "
    "prior.",
    "draws": "The model was fitted to each of {imputations} draws of availability, and the results "
    "were pooled.",
}
_EVIDENCE = (
    " Skill is the share of deviance explained in cross-validation by whole groups, against the "
    "same form at constant availability. A response was claimed if skill was positive and the "
    "exponent m clearly above 0, and switching if m also differed from 1, in a model with scatter "
    "between rows of availability and a weak prior on m."
)


class ResponseStage(Stage):
    name, until = "response", "response"
    sections = (RESPONSE,)
    page_rank, heading = 20, "Diet"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        if (response := study[RESPONSE]) is None:
            return None
        source = response.availability
        if isinstance(source, str):
            source = density_key(keys), study[PREDATORS].get(source)
        lengths_given = sorted({"draws", "tune"} & response.settings.model_fields_set)
        return response.diet, source, response.settings, lengths_given, study.seed

    def files(self, study: Study) -> list[str]:
        tables = ["response/parameters.csv", "response/checks.csv", EVIDENCE_FILE, SCATTER_FILE]
        scales = [SCALES_FILE] if study.needed(RESPONSE).at_positions else []
        return [*tables, *scales, POSTERIOR_FILE, "export/*"]

    def preview(self, preview: Preview) -> list[str]:
        response = preview.study.needed(RESPONSE)
        preview.availability = _stand_in_availability(preview)
        diet = read_diet(response.diet, preview.availability, response.settings)
        preview.model = build_model(diet, response.settings)
        keys = listed(diet.availability.keys)
        return [f"Diet: {len(diet.labels)} samples of {listed(diet.prey, 20)}, joined on {keys}"]

    def store(self, run: Run) -> Facts:
        response = run.study.needed(RESPONSE)
        fit = fit_diet(
            response.diet, run.availability, response.settings, run.study.seed, run.workers
        )
        diet = fit.groups.model.diet
        exported = export_files(diet.availability, diet) | predicted_file(run.availability)
        for file, text in exported.items():
            run.write(f"export/{file}", text)
        run.write(EVIDENCE_FILE, fit.evidence())
        if response.at_positions:
            run.write(SCALES_FILE, fit.scales())
        run.write("response/parameters.csv", fit.summary())
        if len(scatter := fit.summary(scatter=True)):
            run.write(SCATTER_FILE, scatter.drop(columns="prey"))
        run.write("response/checks.csv", fit.check())
        run.write(POSTERIOR_FILE, fit.save)
        return {
            "settings": fit.settings,
            "diagnostics": fit.diagnostics,
            "samples": len(diet.labels),
            "draws": fit.parameters.sizes["draw"],
            "prey": fit.prey,
        }

    def pictures(self, results: Results) -> Iterator[Picture]:
        source = results.settings["response"]["availability"]
        keywords = (*results.settings.get("predators", ()), RECTANGLES, POSITIONS)
        computed = "surfaces" in results.stages and source in keywords
        fit = load_response(results.folder / POSTERIOR_FILE)
        fit = responses.renamed(fit, results.names, results.units if computed else {})
        met = "its estimate" if computed else "as the table gives it"
        if results.has(SCALES_FILE) and len(scales := results.table(SCALES_FILE)) > 1:
            yield Picture(
                "response_scales",
                "How well availability predicts diets that were held back, by the distance over "
                "which prey are averaged. Bars span two SEs each way.",
                partial(responses.plot_scales, scales),
            )
        yield Picture(
            "response_curves",
            "The fitted response with 95% intervals. Ticks mark the availability that the samples "
            f"met, {'at ' * computed}{met}.",
            partial(responses.plot_curves, fit),
        )
        if len(set(fit.prey) - {fit.other}) > 1:
            yield Picture(
                "response_two_prey",
                "The response to the two most eaten prey, with the others at their median. Dots "
                "are samples.",
                partial(responses.plot_two_prey, fit),
            )
        for name in responses.plotted_covariates(fit):
            caption = f"The predicted diet against {name}, at the median availability{INTERVALS}"
            draw = partial(responses.plot_effects, fit, name)
            yield Picture(f"response_effect_{file_name(name)}", caption, draw)
        caption = "Observed against predicted diet. About 95% of the dots should lie on their bars."
        draw = partial(responses.plot_diet, fit)
        yield Picture("response_diet", caption, draw, "checks of the diet model")
        if fit.settings["method"] == "nuts":
            caption = "A posterior that looks like its prior has learnt little from the data."
            draw = partial(responses.plot_priors, fit)
            yield Picture("response_priors", caption, draw, "checks of the diet model")

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        facts, file = results.stages["response"], "response/parameters.csv"
        parameters, stats = results.names.shown(results.table(file)), facts["diagnostics"]
        parameters.insert(1, "meaning", parameters["parameter"].map(_PARAMETERS))
        checks = "Predictive checks; a p near 0 or 1 is a misfit."
        evidence = {
            EVIDENCE_FILE: "What the diets show, allowing for scatter and with m free. Skill is "
            "the share of held-out deviance that availability explains.",
            SCALES_FILE: "Skill by the distance over which prey are averaged: 0 is the sample's "
            "own place, and inf the whole area.",
        }
        present = filter(results.has, evidence)
        tables = [from_file(results, name, evidence[name], folded=False) for name in present]
        tables.append(page_table(parameters, "Parameters with 95% intervals.", file))
        if results.has(SCATTER_FILE):
            caption = "Scatter: how much diets differ for other reasons, as SDs on the log scale."
            tables.append(from_file(results, SCATTER_FILE, caption))
        tables.append(from_file(results, "response/checks.csv", checks))
        text = "The curves are the model's: trust them only for prey that respond. "
        if "rhat" in stats:
            priors = pd.DataFrame(
                facts["settings"]["priors_used"].items(), None, ["parameter", "prior"]
            )
            tables.append(page_table(priors, "Priors."))
            text += (
                f"The sampler's chains agree to an R-hat of {stats['rhat']:.3f}, with at least "
                f"{stats['ess']:,.0f} effective draws and {stats['divergences']} divergences."
            )
        else:
            text += f"Its AIC is {stats['aic']:.1f}."
        yield PageSection("Diet", text, tables)

    def methods(self, results: Results) -> str:
        stage = results.stages["response"]
        used = stage["settings"]
        text = (
            f"A functional response of the {used['model']} form with a {used['likelihood']} "
            f"likelihood was fitted to {stage['samples']} diet samples"
        )
        if used["method"] == "ml":
            text += f" by maximum likelihood from {used['starts']} starts, with profile intervals. "
        else:
            text += f" with the No-U-Turn sampler ({stage['draws']:,} draws in all). "
        for name, formula in used.get("effects", {}).items():
            text += f"The log of {name} varied with {formula}. "
        if used.get("depletion"):
            text += "Prey were depleted over the exposure. "
        text += _ERRORS[used["availability_error"]].format(**used)
        if SCALES_FILE in stage["files"]:
            text += (
                " Each sample met the density in its own period, averaged over a Gaussian around "
                "its position, at the scale that best predicted held-out diets."
            )
        if scattered := re.findall(r"scatter:re\((.*?)\) sd", " ".join(used["priors_used"])):
            by = "; ".join(name.replace(", ", " and ") for name in scattered)
            text += f" Each prey also had lognormal random effects, by each of: {by}."
        if EVIDENCE_FILE in stage["files"]:
            text += _EVIDENCE
        return text


def _stand_in_availability(preview: Preview) -> Any:
    """Return the user's table, or a placeholder for the availability that the run will compute.

    The placeholder has the same labels as the real one, so that the diet can be joined to it.
    """
    response = preview.study.needed(RESPONSE)
    if not isinstance(response.availability, str):
        return response.availability
    domain, axes, draws = preview.domain, preview.axes, preview.draws
    if response.at_positions:
        uncertain = bool(draws) and response.settings.availability_error in ("latent", "draws")
        return Coverage(domain, axes, dict.fromkeys(preview.prey, domain.cells), uncertain)
    weights = preview.weights.get(response.availability) or rectangle_weights(domain)
    sites = weights.sites.index
    ones = np.where(weights.wanted_periods(axes), 1.0, np.nan)
    ones = ones.reshape(len(sites), *map(len, axes.values()))
    array = xr.DataArray(ones, {sites.name: sites.to_numpy(), **axes}).expand_dims(
        prey=preview.prey
    )
    drawn = array * xr.DataArray([1.0, 2.0][:draws], dims="draw")
    dataset = xr.Dataset({"estimate": array, "availability": drawn})
    set_seasons(dataset, domain.seasons)
    return dataset
