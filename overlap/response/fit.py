"""From diet and availability to a fitted functional response."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from overlap import __version__
from overlap.errors import InputError, listed, warn
from overlap.parallel import Workers, one_thread
from overlap.response import diagnostics
from overlap.response.diet import Diet, read_diet
from overlap.response.marginal import marginal_log_likelihood
from overlap.response.maximum import maximise
from overlap.response.model import Model
from overlap.response.parameters import Parameters
from overlap.response.result import FORMAT_VERSION, ResponseFit
from overlap.response.sampling import quietly, sample
from overlap.response.settings import ResponseSettings
from overlap.response.supply import Availability
from overlap.seeds import generator
from overlap.tables import Source

MAX_VALUES = 100_000_000  # draws times samples times prey
_COLUMNS = ("mean", "sd", "lower", "upper", "ess", "rhat")


def fit_response(
    diet: Source | xr.DataArray,
    availability: Availability,
    *,
    seed: int = 1,
    jobs: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> ResponseFit:
    """Fit a multi-species functional response.

    Parameters
    ----------
    diet
        A table with key columns and a column per prey, or a row per sample and prey.
    availability
        The result of `compute_availability`, or a table with the same keys.
    **settings
        The keys of a study's ``[response]`` section: model, likelihood, availability_error,
        method, priors, shared, exposure and so on.
    """
    chosen = ResponseSettings(**settings)
    return fit_diet(
        read_diet(diet, availability, chosen), chosen, seed, Workers(jobs, progress=progress)
    )


def resolved(settings: ResponseSettings, diet: Diet) -> ResponseSettings:
    """The settings with the treatment of availability error decided, once they suit the data."""
    uncertain, error = diet.supply.cv.any(), settings.availability_error
    if error in ("latent", "draws") and not uncertain:
        raise InputError(
            f"availability_error = '{error}' needs availability with sd, shape and rate, or draws. "
            "Add them, or use 'fixed'."
        )
    if error is None:
        error = "latent" if uncertain and settings.method == "nuts" else "fixed"
        if uncertain and error == "fixed":
            warn(
                "Maximum likelihood uses mean availability, so its intervals leave out that error."
            )
    if (size := settings.draws * settings.chains * diet.eaten.size) > MAX_VALUES:
        raise InputError(
            f"Draws, samples and prey make {size:,} values; the limit is {MAX_VALUES:,}. Lower "
            "draws, or pool samples."
        )
    Parameters(settings, diet)
    return settings.model_copy(update={"availability_error": error})


@dataclass(frozen=True)
class _Found:
    """What a method found: points over (model, chain, draw, ...), and a summary per slot."""

    models: list[Model]
    points: np.ndarray
    summary: np.ndarray
    diagnostics: dict[str, float]
    sample_stats: dict[str, np.ndarray]


def fit_diet(diet: Diet, settings: ResponseSettings, seed: int, workers: Workers) -> ResponseFit:
    if seed < 0:
        raise InputError(f"seed is {seed}. It must be 0 or more.")
    settings = resolved(settings, diet)
    with one_thread():
        found = (
            _by_likelihood(diet, settings, seed)
            if settings.method == "ml"
            else _by_sampling(diet, settings, seed, workers)
        )
        fit = ResponseFit.of(_inference(found, seed))
    diagnostics.report_fit(fit)
    return fit


def _by_sampling(diet: Diet, settings: ResponseSettings, seed: int, workers: Workers) -> _Found:
    models, chains, draws, tune = (
        [Model(settings, diet)],
        settings.chains,
        settings.draws,
        settings.tune,
    )
    if settings.availability_error == "draws":
        imputed = diet.supply.sampled(settings.imputations, generator(seed, "imputations"))
        models = [Model(settings, diet, availability) for availability in imputed]
        chains, draws, tune = (
            2,
            max(100, draws * chains // (2 * len(models))),
            max(50, tune * 2 // 3),
        )
    parameters = models[0].parameters
    # A fit that has not settled gets one more try, longer and with smaller steps.
    for careful in (False, True):
        run = sample(
            models, chains, draws * (1 + careful), tune * (1 + 2 * careful), careful, seed, workers
        )
        free = run.points[..., : models[0].count]
        logs = parameters.of_slots(parameters.logs(free)[0])
        ess, rhat = diagnostics.mixing(logs)
        settled = rhat.max() <= diagnostics.RHAT and run.diverging.mean() <= diagnostics.DIVERGENT
        if settled or "draws" in settings.model_fields_set:
            break
    diagnostics.report_sampling(parameters, ess, rhat, run.diverging)
    diagnostics.report_learning(parameters, free.reshape(-1, free.shape[-1]))
    values = np.exp(logs).reshape(-1, logs.shape[-1])
    summary = np.array(
        [
            values.mean(axis=0),
            values.std(axis=0, ddof=1),
            *np.quantile(values, [0.025, 0.975], axis=0),
            ess,
            rhat,
        ]
    )
    figures = {"divergences": int(run.diverging.sum()), "rhat": rhat.max(), "ess": ess.min()}
    return _Found(
        models, run.points, summary, figures, {"diverging": run.diverging, "energy": run.energy}
    )


def _by_likelihood(diet: Diet, settings: ResponseSettings, seed: int) -> _Found:
    top = maximise(Model(settings, diet), settings.starts, seed)
    parameters, count = top.model.parameters, top.model.count
    if ignored := {s.name for s in parameters.slots if not s.default and s.prior.kind != "uniform"}:
        warn(
            f"Maximum likelihood uses the priors of {listed(sorted(ignored))} only to choose its "
            "starts."
        )
    logs, stretch = parameters.priors.log_values(top.estimate)
    sd = np.exp(logs) * stretch * np.sqrt(np.diag(top.covariance))
    limits = np.exp(parameters.priors.log_values(top.limits)[0])
    sd[np.isinf(top.limits).any(axis=0)] = np.nan
    summary = np.array([np.exp(logs), sd, *limits, *np.full((2, count), np.nan)])
    normal = generator(seed, "approximation").standard_normal((1, 1, settings.draws, count))
    points = top.draws(normal)
    figures = {
        "log_likelihood": top.log_likelihood,
        "parameters": count,
        "aic": 2 * count - 2 * top.log_likelihood,
    }
    return _Found([top.model], points, summary, figures, {})


def _named(
    parameters: Parameters, free: np.ndarray
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Parameters in the user's units, over (chain, draw) and unless shared also prey."""
    values = np.exp(parameters.logs(free)[0])
    return {
        name: (("chain", "draw"), values[..., i, 0])
        if name in parameters.shared
        else (("chain", "draw", "prey"), values[..., i, :])
        for i, name in enumerate(parameters.names)
    }


@np.errstate(over="ignore", invalid="ignore")
def _inference(found: _Found, seed: int) -> Any:
    model, random = found.models[0], generator(seed, "replicates")
    diet, settings, parameters = model.diet, model.settings, model.parameters

    def pooled(values: Any) -> np.ndarray:
        return np.concatenate(list(values), axis=1)

    free, both = pooled(found.points)[..., : model.count], ("chain", "draw")
    posterior = _named(parameters, free)
    if model.latent:
        log_n = model.latent.log_n(model.split(found.points[0])[1])
        posterior["availability"] = ((*both, "row", "prey"), np.exp(log_n) * (diet.supply.mean > 0))
        # Replicates meet fresh availability, so that they test the response and not the latent fit.
        fresh = diet.supply.sampled(free[..., 0].size, random)
        met = [np.log(np.maximum(random.permutation(fresh), 1e-300)).reshape(log_n.shape)]
        points = found.points[0].reshape(-1, model.size)
        at = np.vstack([points[:, : model.count], np.tile(free.mean(axis=(0, 1)), (50, 1))])
        logs = marginal_log_likelihood(model, points, at, random)
        pointwise, at_mean = logs[:-50].reshape(*free.shape[:2], -1), logs[-50:].mean(axis=0).sum()
    else:
        met, pairs = (
            [m.log_n for m in found.models],
            list(zip(found.models, found.points, strict=True)),
        )
        pointwise = pooled(m.pointwise(p, m.log_n) for m, p in pairs)
        at_mean = np.mean([m.pointwise(p.mean(axis=(0, 1)), m.log_n).sum() for m, p in pairs])
    figures = dict(found.diagnostics)
    if settings.method == "nuts":
        deviance = -2 * pointwise.sum(axis=-1).mean()
        figures |= {"dic": 2 * deviance + 2 * at_mean, "p_dic": deviance + 2 * at_mean}
    replicates = [
        m.replicate(p[..., : m.count], n, random)
        for m, p, n in zip(found.models, found.points, met, strict=True)
    ]
    expected, replicated = map(pooled, zip(*replicates, strict=True))
    diets = (*both, "sample", "category")
    groups: dict[str, dict[str, Any]] = {
        "posterior": posterior,
        "posterior_predictive": {
            "eaten": (diets, replicated.astype(float)),
            "expected": (diets, expected),
        },
        "log_likelihood": {"eaten": ((*both, "row" if model.latent else "sample"), pointwise)},
        "observed_data": {"eaten": (diets[2:], diet.eaten)},
        "constant_data": {
            "availability": (("row", "prey"), diet.supply.mean),
            "sample_row": ("sample", diet.row),
            "exposure": ("sample", diet.exposure),
            **({} if diet.energy is None else {"energy": (("sample", "prey"), diet.energy)}),
        },
    }
    if settings.method == "nuts":
        groups["sample_stats"] = {
            name: (both, pooled(values)) for name, values in found.sample_stats.items()
        }
        groups["prior"] = _named(
            parameters, parameters.priors.quantiles(random.uniform(1e-9, 1, (1, 4000, model.count)))
        )
    labels = {
        "prey": diet.prey,
        "category": [*diet.prey, *filter(None, [settings.unidentified])],
        "sample": diet.labels,
        "row": diet.supply.keys.astype(str).agg(" ".join, axis=1).tolist(),
    }
    datasets = {name: xr.Dataset(variables) for name, variables in groups.items()}
    for name, dataset in datasets.items():
        datasets[name] = dataset.assign_coords(
            {dim: labels.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        )
    datasets["posterior"].attrs = _record(found, figures, seed)
    return quietly("arviz").InferenceData(**datasets)


def _record(found: _Found, figures: dict[str, float], seed: int) -> dict[str, Any]:
    parameters, settings = found.models[0].parameters, found.models[0].settings
    rows = [
        {"parameter": slot.name, "prey": prey} | dict(zip(_COLUMNS, values.tolist(), strict=True))
        for slot, values in zip(parameters.slots, found.summary.T, strict=True)
        for prey in (
            [""] if slot.name in parameters.shared else [parameters.prey[i] for i in slot.prey]
        )
    ]
    used = {
        parameters.label(i): f"{slot.prior}{' by default' * slot.default}"
        for i, slot in enumerate(parameters.slots)
    }
    if parameters.reference is not None:
        used[f"a of {parameters.prey[parameters.reference]}"] = "fixed, as the reference"
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "seed": seed,
        "settings": json.dumps(
            settings.model_dump(include=set(ResponseSettings.model_fields)) | {"priors_used": used}
        ),
        "summary": json.dumps(rows),
        "diagnostics": json.dumps(figures),
    }
