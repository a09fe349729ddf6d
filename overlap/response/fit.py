"""From diet and availability to a fitted functional response."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from tqdm import tqdm

from overlap import __version__
from overlap.core.arguments import public
from overlap.core.errors import InputError, listed, warn
from overlap.core.seeds import generator
from overlap.core.workers import Workers, one_thread
from overlap.diet.availability import Availability
from overlap.diet.samples import Diet, read_diet
from overlap.diet.settings import Measure
from overlap.inference.nuts import Length, mixing
from overlap.response import adequacy, diagnostics
from overlap.response.forms import FormName, logged
from overlap.response.likelihoods import LikelihoodName
from overlap.response.maximum import integration_blocks, maximise
from overlap.response.model import Model
from overlap.response.posterior import Posterior
from overlap.response.result import FORMAT_VERSION, ResponseFit
from overlap.response.settings import ResponseSettings
from overlap.tables import Source

MAX_VALUES = 250_000_000  # draws times the samples and unknowns
_COLUMNS = ("mean", "sd", "lower", "upper", "ess", "rhat")
# Scatter shared by a sample's prey that would make intervals for their ratios a tenth too wide
_SHARED_SCATTER = 0.17


@public(ResponseSettings)
def fit_response(
    diet: Source | xr.DataArray,
    availability: Availability,
    *,
    model: FormName | None = None,
    likelihood: LikelihoodName | None = None,
    availability_error: Literal["fixed", "latent", "draws"] | None = None,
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
    groups: Mapping[str, str | list[str]] | None = None,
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
        The result of `compute_availability`, or a table with the same keys.
    model
        The form of the response, which must be given.
    likelihood
        By default Poisson, or what `measure`, `shares` or `depletion` calls for.
    availability_error
        By default "latent" if the availability has any error.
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
    missing
        The diet's own codes for a missing value, in every column or by column.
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
        Of the sampler. By default 1000 and 300, and longer if the fit has not settled.
    imputations, starts
        The draws of availability that "draws" fits to, and the starting points of "ml".
    seed, jobs, progress
        The random numbers, the cores to use, and whether to show progress.

    Returns
    -------
    ResponseFit
        With `summary`, `predict`, `at`, `check`, `diagnostics`, `inference` and `save`.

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
    built = build_model(read_diet(diet, availability, chosen), chosen)
    return fit_model(built, seed, Workers(jobs, progress=progress))


def build_model(diet: Diet, settings: ResponseSettings) -> Model:
    """Everything that can be checked without fitting."""
    model = Model(settings.resolved(diet), diet)
    if (size := settings.draws * settings.chains * (len(diet.row) + model.size)) > MAX_VALUES:
        raise InputError(
            f"Draws, samples and unknowns make {size:,} values; the limit is {MAX_VALUES:,}. Lower "
            "draws, or pool samples."
        )
    if settings.method == "ml":
        integration_blocks(model)
    if model.settings.availability_error == "draws" and diet.supply.draws is not None:
        _check_never_zero(diet, diet.supply.draws)
    return model


def fit_model(model: Model, seed: int, workers: Workers) -> ResponseFit:
    if seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    with one_thread():
        model = _without_needless_level(model, seed)
        if model.settings.method == "ml":
            posterior = _by_likelihood(model, seed)
        else:
            posterior = _by_sampling(model, seed, workers)
        adequacy.report(posterior)
        return ResponseFit.of(posterior)


def _without_needless_level(model: Model, seed: int) -> Model:
    """Give samples no level of their own, unless it is much of the scatter or the user asks.

    Without one, shares are those of the total mass, even if large samples hold different prey.
    """
    settings, level = model.settings, model.settings.scatter.sample_level
    if level is None or level in settings.priors:
        return model
    if adequacy.shared_scatter(model, generator(seed, "level")) > _SHARED_SCATTER:
        return model
    return Model(settings.model_copy(update={"priors": settings.priors | {level: 0.0}}), model.diet)


def _by_sampling(model: Model, seed: int, workers: Workers) -> Posterior:
    settings, parameters = model.settings, model.parameters
    log_n, chains, draws, tune = model.log_n[None], settings.chains, settings.draws, settings.tune
    if settings.availability_error == "draws":
        log_n = _imputed(model.diet, settings.imputations, seed)
        chains, draws, tune = (
            2,
            max(100, draws * chains // (2 * len(log_n))),
            max(50, tune * 2 // 3),
        )
    first = Length(chains, draws, tune, tune if "tune" in settings.model_fields_set else tune // 3)
    # A fit that has not settled gets one more try, longer and with smaller steps.
    for tried in (first, replace(first, draws=2 * draws, tune=3 * tune, careful=True)):
        random = generator(seed, "chains")
        shown = tqdm(log_n, "Sampling", disable=len(log_n) == 1 or not workers.progress, delay=0.5)
        each = replace(workers, progress=workers.progress and len(log_n) == 1)
        runs = [model.sample(met, tried, random, each) for met in shown]
        stats = {name: np.concatenate([run[name] for run in runs], axis=1) for name in runs[0]}
        points, diverging = stats.pop("point"), stats["diverging"]
        logs = parameters.slot_logs(points[..., : model.count])
        ess, rhat = mixing(np.stack(np.split(logs, len(runs), axis=1)))
        if diagnostics.settled(rhat, diverging) or "draws" in settings.model_fields_set:
            break
    diagnostics.report_sampling(parameters, ess, rhat, diverging, pooled=len(runs) > 1)
    diagnostics.report_learning(parameters, np.concatenate(points[..., : model.count]))
    values = np.concatenate(parameters.reported(logs))
    limits = np.quantile(values, [0.025, 0.975], axis=0)
    summary = np.array([values.mean(axis=0), values.std(axis=0, ddof=1), *limits, ess, rhat])
    figures = {"divergences": int(diverging.sum()), "rhat": rhat.max(), "ess": ess.min()}
    return Posterior(model, points, log_n, seed, _record(model, summary, figures, seed), stats)


def _imputed(diet: Diet, count: int, seed: int) -> np.ndarray:
    availability = diet.supply.sampled(count, generator(seed, "imputations"))
    _check_never_zero(diet, availability)
    return logged(availability)


def _check_never_zero(diet: Diet, draws: np.ndarray) -> None:
    if ((draws == 0).any(axis=0)[diet.row] & (diet.identified > 0)).any():
        raise InputError(
            "In some draws a prey's availability is zero where it was eaten. Use "
            "availability_error = 'latent', or a surface family whose density is never zero."
        )


def _by_likelihood(model: Model, seed: int) -> Posterior:
    top = maximise(model, model.settings.starts, generator(seed, "starts"))
    parameters, count = model.parameters, model.count
    if ignored := {s.name for s in parameters.slots if not s.default and s.prior.kind != "uniform"}:
        warn(
            f"Maximum likelihood uses the priors of {listed(sorted(ignored))} only to choose its "
            "starts."
        )

    def reported(free: np.ndarray) -> np.ndarray:
        return parameters.reported(parameters.priors.log_values(free))

    stretch = (reported(top.estimate + 1e-6) - reported(top.estimate - 1e-6)) / 2e-6
    sd = np.where(np.isinf(top.limits).any(axis=0), np.nan, stretch * top.sd)
    summary = np.array([reported(top.estimate), sd, *reported(top.limits), *[sd * np.nan] * 2])
    figures = {
        "log_likelihood": top.log_likelihood,
        "parameters": count,
        "aic": 2 * count - 2 * top.log_likelihood,
    }
    points = top.draws(model.settings.draws, generator(seed, "approximation"))
    record = _record(model, summary, figures, seed)
    return Posterior(model, points[None], model.log_n[None], seed, record, peak=top.peak)


def _record(
    model: Model, summary: np.ndarray, figures: dict[str, Any], seed: int
) -> dict[str, Any]:
    parameters, rows, used = model.parameters, [], {}
    for number, slot in enumerate(parameters.slots):
        owners = [""] if slot.name in parameters.shared else [parameters.prey[i] for i in slot.prey]
        values = dict(zip(_COLUMNS, summary[:, number].tolist(), strict=True))
        rows += [{"parameter": slot.name, "prey": prey} | values for prey in owners]
        used[parameters.label(number)] = slot.described
    if parameters.reference is not None:
        used[f"a of {parameters.prey[parameters.reference]}"] = "fixed, as the reference"
    settings = model.settings.model_dump(include=set(ResponseSettings.model_fields))
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "seed": seed,
        "settings": json.dumps(settings | {"shares": model.diet.shares, "priors_used": used}),
        "summary": json.dumps(rows),
        "diagnostics": json.dumps(figures),
        "effects": json.dumps([asdict(term.effect) for term in parameters.terms]),
    }
