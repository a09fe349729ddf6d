"""Everything about a study that can be checked without fitting."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from grids.projection import unbroken
from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, listed, suggestion, warn
from overlap.core.periods import Axes, note_seasons, period_table
from overlap.core.workers import Workers
from overlap.density.interface import PredictionDomain
from overlap.diet.positions import Coverage
from overlap.diet.samples import Diet, read_diet
from overlap.indices.areas import area_weights
from overlap.kernels.kernel_weights import rectangle_weights
from overlap.kernels.weights import Weights
from overlap.response.fit import build_model
from overlap.response.model import Model
from overlap.response.predict import Response
from overlap.study.consumption import met_availability, scenario_take
from overlap.study.context import lay_predators, own_density
from overlap.study.file import Study, load_study
from overlap.study.fingerprints import Fingerprints
from overlap.study.idle import report_idle_keys
from overlap.study.limits import check_outputs, check_predator, check_sizes
from overlap.surface.setup import Setup, prepare
from overlap.surface.support import predicted_periods, supported_cells
from overlap.survey.hauls import Hauls, date_range
from overlap.survey.read import read_hauls
from overlap.tables.column_log import note_covariates, summary_lines, watched


def prepared(study: Study, hauls: Hauls) -> Setup:
    return prepare(
        hauls, study.grid, study.covariates, study.surface, study.overrides, study.uncertainty
    )


def preview_diet(study: Study, availability: Any) -> Diet:
    """Join the diet, and try the consumption settings on a response that prefers nothing."""
    assert study.response is not None
    diet = read_diet(study.diet, availability, study.response)
    model = build_model(diet, study.response)
    settings = model.settings
    if study.consumption is not None:
        even = Response.from_parameters("composition", diet.prey, a=1, m=1)
        converts = diet.traits.keys() & {"energy", "item_mass"}
        even = replace(even, other=settings.other, measure="mass" if converts else settings.measure)
        needs = study.consumption.model_copy(update={"covariates": None})
        for name in set(study.consumption.covariates or ()) - set(settings.covariates):
            raise InputError(
                f"consumption.covariates names '{name}', which is in none of the effects. "
                f"{suggestion(name, settings.covariates)}"
            )
        for key in ("energy_density", "item_mass"):
            if odd := set(getattr(study.consumption, key) or ()) - set(diet.prey):
                warn(
                    "no-effect",
                    f"consumption.{key} has no effect for {listed(sorted(odd))}: not in the diet.",
                )
        try:
            _try_covariates(model, study.consumption.covariates or {})
            met = (
                diet.availability.array()
                if study.at_positions
                else met_availability(study, availability)
            )
            met = met.isel(draw=[0], missing_dims="ignore")
            with collected():
                scenario_take(replace(study, consumption=needs), even, met)
        except InputError as error:
            raise InputError(f"consumption: {error}") from None
    return diet


def _try_covariates(model: Model, given: Mapping[str, Any]) -> None:
    for term in model.parameters.terms:
        if set(term.effect.variables) <= set(given):
            shape = (len(term.effect.labels), len(model.diet.prey))
            nil = xr.DataArray(np.zeros(shape), dims=(f"{term.effect.name} level", "prey"))
            term.effect.shift(nil, given)


def preview(study: Study, setup: Setup, *, diet: bool = True) -> list[str]:
    """Try the stages after the surfaces, so that a mistake there shows before the long wait."""
    domain, bases, lines = setup.domain, [plan.candidates[0][1] for plan in setup.plans], []
    axes = predicted_periods(domain, setup.plans, bases)
    cells = np.unique(
        np.concatenate(supported_cells(domain, setup.plans, bases, period_table(axes)))
    )
    with collected():  # any other candidate may be the one that is chosen
        for turn in range(1, max(len(plan.candidates) for plan in setup.plans)):
            others = [plan.candidates[turn % len(plan.candidates)][1] for plan in setup.plans]
            periods = period_table(predicted_periods(domain, setup.plans, others))
            supported_cells(domain, setup.plans, others, periods)
    for plan in setup.plans:
        rates = domain.records[plan.prey].iloc[plan.rows]
        lines.append(
            f"Prey {plan.label}: caught in {(rates > 0).sum():,} of {len(rates):,} hauls, mean "
            f"{rates.mean():.5g} {setup.hauls.units[plan.prey]}; {(rates == 0).mean():.0%} zeros"
        )
        lines += [
            f"  {family}: {basis.formula.text} ({basis.size} coefficients)"
            for family, basis in plan.candidates
        ]
    sea = PredictionDomain(
        grid=domain.grid, cells=cells, depth=domain.layers.get("depth"), seasons=domain.seasons
    )
    return lines + preview_on(
        study, sea, axes, setup.hauls.prey, study.uncertainty.draws, diet=diet
    )


def preview_on(
    study: Study,
    sea: PredictionDomain,
    axes: Axes,
    prey: list[str],
    draws: int,
    *,
    diet: bool = True,
) -> list[str]:
    """The same for a density with these cells, periods, prey and draws."""
    lines = [
        f"Grid: {sea.grid.shape[1]} by {sea.grid.shape[0]} cells of {sea.grid.cell_km:g} km, "
        f"{len(sea.cells):,} of them supported; {len(period_table(axes))} periods; {draws} draws"
    ]
    counts = []
    for name, areas in study.areas.items():
        try:
            sites = area_weights(sea, areas.file, areas.variable)[0].sites
        except InputError as error:
            raise InputError(f"areas.{name}: {error}") from None
        counts.append(len(sites))
        lines.append(f"Areas {name}: {listed(sites.index)}")
    laid, availability = lay_predators(study, sea)[0], study.availability
    counts += [len(weights.sites) for weights in laid.values()]
    check_sizes(sea, counts, len(prey), axes, draws)
    for name, weights in laid.items():
        try:
            shares = check_predator(study, name, weights, sea, axes, draws)
        except InputError as error:
            raise InputError(f"predators.{name}: {error}") from None
        cover = zip(weights.sites.index, shares, strict=True)
        covers = listed(f"{site} ({share:.0%})" for site, share in cover)
        lines.append(f"Predator {name}: {weights.kernel.name} kernel; the survey covers {covers}")
    if study.response is None or not diet:
        return lines
    if study.at_positions:
        uncertain = bool(draws) and study.response.availability_error in ("latent", "draws")
        availability = Coverage(sea, axes, dict.fromkeys(prey, sea.cells), uncertain)
    elif isinstance(availability, str):
        met = rectangle_weights(sea) if availability not in laid else laid[availability]
        availability = _stand_in(met, prey, axes, draws)
        note_seasons(availability, sea.seasons)
    return [*lines, _diet_line(preview_diet(study, availability))]


def _diet_line(diet: Diet) -> str:
    keys = listed(diet.availability.keys)
    return f"Diet: {len(diet.labels)} samples of {listed(diet.prey, 20)}, joined on {keys}"


def _stand_in(
    weights: Weights, prey: list[str], axes: dict[str, np.ndarray], draws: int
) -> xr.Dataset:
    """Availability with the labels that the real one will have."""
    sites = weights.sites.index
    ones = np.where(weights.wanted_periods(axes), 1.0, np.nan)
    ones = ones.reshape(len(sites), *map(len, axes.values()))
    array = xr.DataArray(ones, {sites.name: sites.to_numpy(), **axes}).expand_dims(prey=prey)
    return xr.Dataset(
        {"estimate": array, "availability": array * xr.DataArray([1.0, 2.0][:draws], dims="draw")}
    )


@public()
def check_study(study: str | Path | Mapping[str, Any]) -> str:
    """Do what ``overlap check`` does: validate a study and summarise its inputs, with no fitting.

    Parameters
    ----------
    study
        A study file, or the same as a dict, where a DataFrame or an array can stand for any file.

    Returns
    -------
    str
        The summary, with any warnings.

    Examples
    --------
    >>> import overlap
    >>> overlap.check_study({"density": {"file": overlap.simulated_cube()}}).splitlines()[-1]
    'The study is ready to run.'
    """
    with collected() as found, watched() as logs:
        loaded = load_study(study)
        prints = Fingerprints(loaded.folder)
        prints.of({name: part for name, part in vars(loaded).items() if name != "folder"})
        check_outputs(loaded)
        report_idle_keys(loaded)
        if loaded.files:
            workers = Workers(progress=False)
            hauls = read_hauls(loaded.files, loaded.catches, loaded.prey, loaded.selection, workers)
            of_survey, setup = list(logs), prepared(loaded, hauls)
            note_covariates(of_survey, setup.modelled)
            lines = [*_survey_lines(hauls), *preview(loaded, setup)]
        elif loaded.density is not None:
            density = own_density(loaded)
            density.report_no_draws()
            lines = [repr(density)]
            lines += preview_on(loaded, density, density.axes, density.prey, density.draws)
        else:
            lines = [_diet_line(preview_diet(loaded, loaded.availability))]
    report = [
        loaded.title,
        f"Input files: {len(prints.inputs)}",
        *summary_lines(logs),
        *lines,
    ]
    report += [f"Warning: {warning}" for warning in found]
    return "\n".join([*report, "The study is ready to run."])


def _survey_lines(hauls: Hauls) -> list[str]:
    lines = [
        f"{count:>11,} {record} {status}{f': {reason}' * bool(reason)}"
        for record, status, reason, count in hauls.records.to_numpy()
    ]
    lon, lat = hauls.table["lon"], hauls.table["lat"]
    east = unbroken(lon.to_numpy())
    span = f"{lon[east.argmin()]:.2f} to {lon[east.argmax()]:.2f}"
    lines.append(f"Positions: longitude {span}, latitude {lat.min():.2f} to {lat.max():.2f}")
    return [*lines, f"Dates: {date_range(hauls.table)}"]
