"""Fit a functional response to diet and availability: `fit_response` and its steps."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.seeds import generator
from overlap.core.workers import Workers, one_thread
from overlap.density.interface import Density
from overlap.diet.availability import AvailabilitySource
from overlap.diet.availability_table import POSITION
from overlap.diet.samples import Diet, read_diet
from overlap.diet.settings import Measure
from overlap.response import adequacy
from overlap.response.estimation import by_likelihood, by_sampling, check_never_zero, usual_draws
from overlap.response.forms import FormName
from overlap.response.likelihoods import LikelihoodName
from overlap.response.maximum import integration_blocks
from overlap.response.model import Model
from overlap.response.result import ResponseFit
from overlap.response.scales import at_best_scale
from overlap.response.settings import ResponseSettings
from overlap.tables import Source

MAX_VALUES = 250_000_000  # the limit on draws * (samples + unknowns)
# The residual correlation between a sample's prey at which intervals for ratios are 10% too wide
_SHARED_SCATTER = 0.17


@public(ResponseSettings)
def fit_response(
    diet: Source | xr.DataArray,
    availability: AvailabilitySource | Density,
    *,
    model: FormName | None = None,
    likelihood: LikelihoodName | None = None,
    availability_error: Literal["fixed", "latent", "draws"] | None = None,
    scatter: bool | None = None,
    scales_km: Sequence[float] | None = None,
    method: Literal["nuts", "ml"] = "nuts",
    depletion: bool = False,
    effects: Mapping[str, str] | None = None,
    priors: Mapping[str, Any] | None = None,
    shared: Sequence[str] | Mapping[str, bool | list[list[str]]] | None = None,
    prey: Sequence[str] | None = None,
    join_on: Sequence[str] | None = None,
    unmatched: Literal["error", "drop"] = "error",
    columns: Mapping[str, str | list[str]] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
    samples: Source | None = None,
    groups: Mapping[str, str | int | Sequence[str | int]] | None = None,
    other: str | None = None,
    unidentified: str | None = None,
    measure: Measure | None = None,
    shares: bool | None = None,
    sample_size: float | str | None = None,
    exposure: float | str | None = None,
    predators: float | str | None = None,
    energy: Mapping[str, float | str] | None = None,
    correction: Mapping[str, float | str] | None = None,
    item_mass: Mapping[str, float | str] | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    imputations: int = 40,
    starts: int = 30,
    seed: int = 1,
    jobs: int | None = None,
    progress: bool = True,
) -> ResponseFit:
    """Fit a multi-species functional response.

    Parameters
    ----------
    diet
        A table with key columns and a column per prey, or a row per sample and prey item.
    availability
        The result of `compute_availability`, or a table with the same keys. Or surfaces, from
        `fit_surfaces` or `open_density`, which are read at each sample's place and period. Or
        for a feeding trial the diet's own table, with a column of the numbers offered.
    model
        The form of the response, which must be given.
    likelihood
        By default Poisson, or what `measure`, `shares` or `depletion` calls for.
    availability_error
        By default "latent" if the availability has any error.
    scatter
        Whether diets may differ between rows of availability for other reasons. By default they
        may, unless `availability_error` is given or the method is "ml".
    scales_km
        With surfaces, the SDs of Gaussian kernels to compare: 0 is the sample's own cell, and
        ``inf`` the whole area. The one that best predicts held-out diets is fitted.
    method
        Sample the posterior, or maximise the likelihood.
    depletion
        True if prey were not replaced.
    effects
        Terms on a parameter's log, such as ``{"a": "log(length) + re(site)"}``.
    priors
        By parameter: a prior such as "gamma(2, 1)", a number to fix it, or a mapping by prey.
    shared
        The parameters that all prey share; or by name, groups of prey that share one.
    prey, join_on, unmatched
        The prey to use, the key columns, and what to do with samples that have no availability.
    missing, where, crs, xy_units
        The diet's own codes for a missing value, the rows to use, and the system of any x and y.
    ignore, column_units
        Columns to read as if they were not there, and the unit that a column is in.
    samples
        A table with a row for each predator, joined to the items. One with no items was empty.
    columns, groups, other, unidentified
        The diet's own column names, the species to pool into each prey, a name for all remaining
        food, and the column of unidentified items.
    measure, shares, sample_size
        What the diet measures, whether it is proportions, and the items behind those.
    exposure, predators
        Numbers or columns. Intake is for one predator and one unit of exposure.
    energy, correction, item_mass
        For each prey a number or a column: its energy, the items eaten for each found, their mass.
    draws, tune, chains
        The draws and tuning steps per chain, and the number of chains. By default 1000 draws and
        300 steps, and more if the fit has not converged.
    imputations, starts
        The number of availability draws for "draws", and of starting points for "ml".
    seed, jobs, progress
        The random seed, the number of cores to use, and whether to show progress.

    Returns
    -------
    ResponseFit
        With `summary`, `evidence`, `predict`, `at`, `check`, `diagnostics`, `inference` and `save`.

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> fit.prey
    ['capelin', 'herring', 'krill']
    """
    chosen = ResponseSettings(**ResponseSettings.given(locals()))
    return fit_diet(diet, availability, chosen, seed, Workers(jobs, progress=progress))


def build_model(diet: Diet, settings: ResponseSettings) -> Model:
    """Build the model, and make every check that does not need a fit."""
    if settings.scales_km and POSITION not in diet.availability.keys:
        raise InputError(
            "scales_km is for availability = 'positions', or in Python for surfaces from "
            "fit_surfaces or open_density. Give those as the availability, or remove scales_km."
        )
    model = Model(settings.resolved(diet), diet)
    chosen = "draws" in settings.model_fields_set
    draws = settings.draws if chosen else usual_draws(model, settings.chains)
    if (size := draws * settings.chains * (len(diet.row) + model.size)) > MAX_VALUES:
        raise InputError(
            f"Draws, samples and unknowns make {size:,} values; the limit is {MAX_VALUES:,}. Lower "
            "draws, or pool samples."
        )
    if settings.method == "ml":
        integration_blocks(model)
    if model.settings.availability_error == "draws" and diet.availability.draws is not None:
        check_never_zero(diet, diet.availability.draws)
    if settings.scatter and not any(map(model.parameters.on_attack, model.random_terms)):
        warn(
            "no-effect", "scatter has no effect here: it cannot be told from that between samples."
        )
    return model


def fit_diet(
    source: Any, availability: Any, settings: ResponseSettings, seed: int, workers: Workers
) -> ResponseFit:
    if seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    diet, scales = read_diet(source, availability, settings), None
    if isinstance(availability, Density):
        diet, scales = at_best_scale(diet, availability, settings, seed, workers)
    estimate = by_likelihood if settings.method == "ml" else by_sampling
    with one_thread():
        model = _choose_sample_level(build_model(diet, settings), seed)
        posterior = estimate(model, seed, workers)
        adequacy.report(posterior)
        if scales is not None:
            posterior.attrs["scales"] = json.dumps(scales.to_dict("records"))
        return ResponseFit.of(posterior)


def _choose_sample_level(model: Model, seed: int) -> Model:
    """Fix the SD of the sample-level random effect (Tweedie's total_sd) at 0 unless it is needed.

    It is kept if the user gives it a prior, or if residuals are correlated within samples. Without
    it, shares are those of the total mass, even if large samples hold different prey.
    """
    settings, level = model.settings, model.settings.family.sample_level
    if level is None or level in settings.priors:
        return model
    if adequacy.shared_scatter(model, generator(seed, "level")) > _SHARED_SCATTER:
        return model
    return Model(settings.model_copy(update={"priors": settings.priors | {level: 0.0}}), model.diet)
