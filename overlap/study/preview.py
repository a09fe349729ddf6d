"""Everything about a study that can be checked without fitting."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from overlap.core.errors import InputError, collected, listed, suggestion
from overlap.core.periods import note_seasons
from overlap.diet.samples import Diet, read_diet
from overlap.indices.availability import wanted_periods
from overlap.kernels.weights import Unfitted, Weights, rectangle_weights
from overlap.response.fit import build_model
from overlap.response.predict import Response
from overlap.study.context import lay_predators
from overlap.study.diet_stages import met_availability, scenario_take
from overlap.study.file import Study, load_study
from overlap.study.fingerprints import Fingerprints
from overlap.surface.fit import Setup, prepare
from overlap.surface.support import predicted_periods, supported_cells
from overlap.surface.surfaces import period_table
from overlap.survey.hauls import Hauls
from overlap.survey.read import read_survey


def read_hauls(study: Study) -> Hauls:
    return read_survey(study.files, study.prey, **dict(study.selection))


def prepared(study: Study, hauls: Hauls) -> Setup:
    return prepare(
        hauls, study.grid, study.covariates, study.surface, study.overrides, study.uncertainty
    )


def preview_diet(study: Study, availability: Any) -> Diet:
    """Join the diet, and try the consumption settings on a response that prefers nothing."""
    assert study.response is not None
    diet = read_diet(study.diet, availability, study.response)
    settings = build_model(diet, study.response).settings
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
        try:
            met = met_availability(study, availability).isel(draw=[0], missing_dims="ignore")
            with collected():
                scenario_take(replace(study, consumption=needs), even, met)
        except InputError as error:
            raise InputError(f"consumption: {error}") from None
    return diet


def preview(study: Study, setup: Setup | None, *, diet: bool = True) -> list[str]:
    """Try the stages after the surfaces, so that a mistake there shows before the long wait."""
    lines, availability = [], study.availability
    if setup is not None:
        scene, bases = setup.scene, [plan.candidates[0][1] for plan in setup.plans]
        cells = np.unique(np.concatenate(supported_cells(scene, setup.plans, bases)))
        axes = predicted_periods(scene, setup.plans, bases)
        lines.append(
            f"Grid: {scene.grid.shape[1]} by {scene.grid.shape[0]} cells of {scene.grid.cell_km:g} "
            "km, "
            f"{len(cells):,} of them supported; {len(period_table(axes))} periods; "
            f"{study.uncertainty.draws} draws"
        )
        for plan in setup.plans:
            rates = scene.records[plan.prey].iloc[plan.rows]
            lines.append(
                f"Prey {plan.label}: caught in {(rates > 0).sum():,} of {len(rates):,} hauls, mean "
                f"{rates.mean():.4g} {setup.hauls.units[plan.prey]}"
            )
            lines += [
                f"  {family}: {basis.formula.text} ({basis.size} coefficients)"
                for family, basis in plan.candidates
            ]
        area = Unfitted(scene.grid, cells, scene.layers.get("depth"), scene.seasons)
        laid = lay_predators(study, area)[0]
        for name, weights in laid.items():
            wanted_periods(axes, weights)  # refuses a site whose period the surfaces lack
            cover = weights.matrix[:, cells].sum(axis=1)
            covers = listed(
                f"{site} ({share:.0%})"
                for site, share in zip(weights.sites.index, cover, strict=True)
            )
            lines.append(
                f"Predator {name}: {weights.kernel.name} kernel; the survey covers {covers}"
            )
        if isinstance(availability, str):
            met = rectangle_weights(area) if availability not in laid else laid[availability]
            availability = _stand_in(met, setup.hauls.prey, axes, study.uncertainty.draws)
            note_seasons(availability, scene.seasons)
    if study.response is not None and diet:
        joined = preview_diet(study, availability)
        lines.append(
            f"Diet: {len(joined.labels)} samples of {listed(joined.prey, 20)}, joined on "
            f"{listed(joined.supply.keys)}"
        )
    return lines


def _stand_in(
    weights: Weights, prey: list[str], axes: dict[str, np.ndarray], draws: int
) -> xr.Dataset:
    """Availability with the labels that the real one will have."""
    sites = weights.sites.index
    ones = np.where(wanted_periods(axes, weights), 1.0, np.nan)
    ones = ones.reshape(len(sites), *map(len, axes.values()))
    array = xr.DataArray(ones, {sites.name: sites.to_numpy(), **axes}).expand_dims(prey=prey)
    return xr.Dataset(
        {"estimate": array, "availability": array * xr.DataArray([1.0, 2.0][:draws], dims="draw")}
    )


def check_study(study: str | Path | Mapping[str, Any]) -> str:
    """Validate a study and summarise its inputs, with any warnings. Nothing is fitted."""
    loaded = load_study(study)
    prints = Fingerprints(loaded.folder)
    prints.of(
        loaded.files,
        loaded.grid,
        loaded.covariates,
        loaded.predators,
        loaded.diet,
        loaded.availability,
    )
    lines, setup = [loaded.title, f"Input files: {len(prints.inputs)}"], None
    with collected() as messages:
        if loaded.files:
            hauls = read_hauls(loaded)
            for record, status, reason, count in hauls.records.to_numpy():
                lines.append(f"{count:>11,} {record} {status}{f': {reason}' * bool(reason)}")
            setup = prepared(loaded, hauls)
        lines += preview(loaded, setup)
    return "\n".join(
        [*lines, *(f"Warning: {message}" for message in messages), "The study is ready to run."]
    )
