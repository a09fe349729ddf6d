"""Fit a model, by sampling its posterior or by maximum likelihood."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from overlap import __version__
from overlap.core.errors import InputError, listed, warn
from overlap.core.seeds import generator
from overlap.core.workers import Workers, with_progress
from overlap.diet.effects import Effect
from overlap.diet.samples import Diet
from overlap.inference.nuts import ChainSettings, ess_and_rhat
from overlap.response import diagnostics
from overlap.response.forms import safe_log
from overlap.response.maximum import maximum_likelihood
from overlap.response.model import Model
from overlap.response.posterior import FORMAT_VERSION, Posterior
from overlap.response.settings import ResponseSettings

_COLUMNS = ("mean", "sd", "lower", "upper", "ess", "rhat")
_USUAL_VALUES, _FEWEST_DRAWS = 30_000_000, 1000  # in all chains together
_FEWEST_FOR_THREADS = 1000  # diet amounts; with fewer, threaded chains only wait for the GIL


def usual_draws(model: Model, chains: int) -> int:
    """Return the default draws per chain, reduced if many unknowns would fill the memory."""
    in_all = max(_USUAL_VALUES // model.size, _FEWEST_DRAWS)
    return min(ResponseSettings.model_fields["draws"].default, -(-in_all // chains))


def by_sampling(model: Model, seed: int, workers: Workers) -> Posterior:
    """Sample the posterior with NUTS, pooling the runs if availability is imputed from draws."""
    settings, parameters = model.settings, model.parameters
    log_n, chains, draws, tune = model.log_n[None], settings.chains, settings.draws, settings.tune
    if "draws" not in settings.model_fields_set:
        draws = usual_draws(model, chains)
    if settings.availability_error == "draws":
        log_n = _imputed(model.diet, settings.imputations, seed)
        chains, draws = 2, max(100, draws * chains // (2 * len(log_n)))
        tune = max(50, tune * 2 // 3)
    easy_tune = tune if "tune" in settings.model_fields_set else tune // 3
    jobs = 1 if model.diet.eaten.size < _FEWEST_FOR_THREADS else workers.jobs
    each = replace(workers, jobs=jobs, progress=workers.progress and len(log_n) == 1)
    tried = ChainSettings(chains, draws, tune, easy_tune, each, model.size == model.count)
    counted = workers.progress and len(log_n) > 1
    # An unconverged fit gets one more try: longer, and with smaller steps if it diverged.
    for _ in range(2):
        random = generator(seed, "chains")
        shown = with_progress(log_n, "Sampling", len(log_n)) if counted else log_n
        runs = [model.sample(imputed, tried, random) for imputed in shown]
        stats = {name: np.concatenate([run[name] for run in runs], axis=1) for name in runs[0]}
        points, diverging = stats.pop("point"), stats["diverging"]
        logs = parameters.slot_logs(points[..., : model.count])
        ess, rhat = ess_and_rhat(np.stack(np.split(logs, len(runs), axis=1)))
        diverged = bool(diverging.mean() > diagnostics.DIVERGENT)
        converged = not diverged and not diagnostics.high_rhat(parameters, rhat).any()
        if converged or "draws" in settings.model_fields_set:
            break
        tried = replace(tried, draws=2 * draws, tune=3 * tune, easy_tune=3 * tune, careful=diverged)
    diagnostics.report_sampling(parameters, ess, rhat, diverging, pooled=len(runs) > 1)
    diagnostics.report_identifiability(parameters, np.concatenate(points[..., : model.count]))
    values = np.concatenate(parameters.reported(logs))
    limits = np.quantile(values, [0.025, 0.975], axis=0)
    summary = np.array([values.mean(axis=0), values.std(axis=0, ddof=1), *limits, ess, rhat])
    ess, rhat = ess[~parameters.of_scatter], rhat[~parameters.of_scatter]
    figures = {"divergences": int(diverging.sum()), "rhat": rhat.max(), "ess": ess.min()}
    record = _record(model, summary, figures, seed)
    return Posterior(model, points, log_n, seed, record, stats, None, workers)


def _imputed(diet: Diet, count: int, seed: int) -> np.ndarray:
    availability = diet.availability.sampled(count, generator(seed, "imputations"))
    check_never_zero(diet, availability)
    return safe_log(availability)


def check_never_zero(diet: Diet, draws: np.ndarray) -> None:
    if ((draws == 0).any(axis=0)[diet.row] & (diet.identified > 0)).any():
        raise InputError(
            "In some draws a prey's availability is zero where it was eaten. Use "
            "availability_error = 'latent', or a surface family whose density is never zero."
        )


def by_likelihood(model: Model, seed: int, workers: Workers) -> Posterior:
    """Maximise the likelihood, and draw from the normal approximation around the maximum."""
    mle = maximum_likelihood(model, generator(seed, "starts"))
    parameters, count = model.parameters, model.count
    if ignored := {s.name for s in parameters.slots if not s.default and s.prior.kind != "uniform"}:
        warn(
            "conditional-result",
            f"Maximum likelihood uses the priors of {listed(sorted(ignored))} only to choose its "
            "starts.",
        )
    summary = np.vstack([mle.summary, np.full((2, count), np.nan)])
    aic = 2 * count - 2 * mle.log_likelihood
    figures = {"log_likelihood": mle.log_likelihood, "parameters": count, "aic": aic}
    drawn = mle.draws(model.settings.draws, generator(seed, "approximation"))
    points, peak = (model.points(sampled, model.log_n) for sampled in (drawn, mle.peak))
    record = _record(model, summary, figures, seed)
    return Posterior(model, points[None], model.log_n[None], seed, record, {}, peak, workers)


def _record(
    model: Model, summary: np.ndarray, figures: dict[str, Any], seed: int
) -> dict[str, Any]:
    """Return the attributes stored with a fit: its settings, summary, diagnostics and effects."""
    parameters, rows, used = model.parameters, [], {}
    for number, slot in enumerate(parameters.slots):
        owners = [""] if slot.name in parameters.shared else [parameters.prey[i] for i in slot.prey]
        values = dict(zip(_COLUMNS, summary[:, number].tolist(), strict=True))
        rows += [{"parameter": slot.name, "prey": prey} | values for prey in owners]
        used[parameters.label(number)] = slot.described
    if parameters.reference is not None:
        used[f"a of {parameters.prey[parameters.reference]}"] = "fixed, as the reference"
    settings = model.settings.model_dump(include=set(ResponseSettings.model_fields) - {"samples"})
    settings |= {"shares": model.diet.shares, "priors_used": used}
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "seed": seed,
        "settings": json.dumps(settings, default=str),
        "summary": json.dumps(rows),
        "diagnostics": json.dumps(figures),
        "effects": json.dumps([asdict(term.effect) for term in parameters.terms]),
        "rows": json.dumps(asdict(Effect.by_labels("row", model.diet.availability.coords)[0])),
    }
