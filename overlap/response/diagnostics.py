"""Saying when a posterior should not be trusted, and comparing models."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from overlap.errors import InputError, listed, warn
from overlap.response.parameters import Parameters
from overlap.response.result import ResponseFit
from overlap.response.sampling import quietly

RHAT, ESS, DIVERGENT = 1.01, 400, 0.005
_PARETO_K = 0.7


def mixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk effective sample size and R-hat of draws over (model, chain, draw, parameter).

    Models fitted to different draws of availability should differ, so R-hat sees each about its
    own mean, and the spread of those means caps the effective sample size.
    """
    arviz, count = quietly("arviz"), len(values)
    means = values.mean(axis=(1, 2), keepdims=True)
    series = np.concatenate(list(values - means), axis=1).transpose(2, 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess, rhat = np.array([[arviz.ess(x), arviz.rhat(x)] for x in series], dtype=float).T
    if count > 1:
        ess = np.minimum(
            ess, count * values.var(axis=(0, 1, 2)) / means.var(axis=0, ddof=1).ravel()
        )
    return ess, np.nan_to_num(rhat, nan=np.inf)


def report_sampling(
    parameters: Parameters, ess: np.ndarray, rhat: np.ndarray, diverging: np.ndarray
) -> None:
    def named(bad: np.ndarray) -> str:
        return listed(map(parameters.label, np.flatnonzero(bad)))

    if (rhat > RHAT).any():
        warn(
            f"The chains disagree (R-hat up to {rhat.max():.3f}) on {named(rhat > RHAT)}. Do not "
            "use this fit: raise draws and tune, give firmer priors, or share parameters."
        )
    pooled = len(diverging) > 1
    if (scarce := ess < (ESS / 4 if pooled else ESS)).any():
        warn(
            f"There are as few as {ess.min():.0f} effective draws of {named(scarce)}. Raise "
            f"{'imputations' if pooled else 'draws'}."
        )
    if diverging.any():
        harm = "may be biased" if diverging.mean() > DIVERGENT else "are probably little affected"
        warn(
            f"{diverging.sum()} of {diverging.size:,} transitions diverged, so the results {harm}. "
            "Firmer priors help."
        )


def report_learning(parameters: Parameters, free: np.ndarray) -> None:
    """Warn of posteriors with nearly the width and the place of their priors."""
    chances = [0.16, 0.5, 0.84]
    before = parameters.priors.quantiles(np.tile(chances, (free.shape[1], 1)).T)
    after, width = np.quantile(free, chances, axis=0), before[2] - before[0]
    idle = (after[2] - after[0] > 0.75 * width) & (abs(after[1] - before[1]) < 0.3 * width)
    if idle.any():
        warn(
            "The posterior only repeats its prior for "
            f"{listed(map(parameters.label, np.flatnonzero(idle)), 20)}. These data say little "
            "about that; the values reported are mostly the prior's."
        )
    if free.shape[1] > 1:
        tied = np.argwhere(np.triu(abs(np.corrcoef(free.T)) > 0.98, 1))
        pairs = [
            (i, j)
            for i, j in tied
            if "m" not in (parameters.slots[i].name, parameters.slots[j].name)
        ]
        if loose := sorted(
            {i for pair in pairs for i in pair if (after[2] - after[0])[i] > 0.15 * width[i]}
        ):
            warn(
                f"The data fix {listed(map(parameters.label, loose), 20)} only relative to one "
                "another, so their common scale rests on the priors."
            )


def report_fit(fit: ResponseFit) -> None:
    checks = fit.check()
    if len(off := checks[(checks["p"] < 0.002) | (checks["p"] > 0.998)]):
        warn(
            f"The model cannot reproduce the diet of {listed(off['prey'].unique())} "
            f"({listed(off['statistic'].unique())} in the predictive checks), so its intervals are "
            "likely too narrow. Try an overdispersed likelihood."
        )


def _leave_one_out(fit: ResponseFit, by_row: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Pointwise expected log predictive density, Pareto k, and the in-sample total."""
    values = fit.inference.log_likelihood["eaten"]
    if by_row and "sample" in values.dims:
        values = values.groupby(fit.inference.constant_data["sample_row"]).sum()
    count = fit.settings["imputations"] if fit.settings["availability_error"] == "draws" else 1
    # Pooled fits are no one posterior, so each draw of availability is left out from on its own.
    logs = np.stack(np.split(values.transpose(..., "chain", "draw").to_numpy(), count, axis=-1))
    logs = logs.reshape(*logs.shape[:2], -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        weights, k = quietly("arviz").psislw(-logs)
    each = special.logsumexp(weights + logs, axis=-1)
    within = special.logsumexp(logs, axis=(0, 2)) - np.log(count * logs.shape[-1])
    k = np.where(np.ptp(logs, axis=-1) > 1e-9, k, 0)
    return special.logsumexp(each, axis=0) - np.log(count), np.median(k, axis=0), within.sum()


def compare_responses(fits: Mapping[str, ResponseFit]) -> pd.DataFrame:
    """Rank fits to the same diet by PSIS-LOO, with DIC; or by AIC after maximum likelihood.

    If any fit has latent availability, it is integrated out, and all fits leave out whole rows of
    availability with every sample that shares them.
    """
    if not fits:
        raise InputError("Give the fits to compare by name, as {'name': fit}.")
    first = next(iter(fits.values()))

    def kind(fit: ResponseFit) -> tuple[object, ...]:
        likelihood = fit.settings["likelihood"]
        shares = "multinomial" in likelihood
        return (
            fit.settings["method"],
            likelihood == "lognormal",
            shares,
            not shares and fit.model == "composition",
        )

    for name, fit in fits.items():
        if not np.array_equal(*(f.inference.observed_data["eaten"] for f in (fit, first))):
            raise InputError(
                f"'{name}' was fitted to other diet data than the first. Use the same samples and "
                "prey."
            )
        if kind(fit) != kind(first):
            raise InputError(
                f"'{name}' cannot be ranked with the first fit. They must share a method, and all "
                "describe counts, or all amounts, or all shares of each sample's total."
            )
    if first.settings["method"] == "ml":
        table = pd.DataFrame({name: fit.diagnostics for name, fit in fits.items()}).T.sort_values(
            "aic"
        )
        return table.assign(aic_difference=table["aic"] - table["aic"].min()).rename_axis("model")
    by_row = any(fit.settings["availability_error"] == "latent" for fit in fits.values())
    found = {name: _leave_one_out(fit, by_row) for name, fit in fits.items()}
    best, rows = max((points for points, _, _ in found.values()), key=np.sum), {}
    for name, (points, k, within) in found.items():
        root = np.sqrt(len(points))
        rows[name] = {
            "elpd_loo": points.sum(),
            "se": points.std() * root,
            "p_loo": within - points.sum(),
            "difference": (points - best).sum(),
            "difference_se": (points - best).std() * root,
            "high_pareto_k": int((k > _PARETO_K).sum()),
            "dic": fits[name].diagnostics["dic"],
            "p_dic": fits[name].diagnostics["p_dic"],
        }
        if fits[name].diagnostics["p_dic"] < 0:
            warn(f"DIC is unreliable for '{name}': its posterior is too far from normal.")
        if high := rows[name]["high_pareto_k"]:
            warn(
                f"Leave-one-out is unreliable for '{name}': {high} of {len(k)} points have a "
                "Pareto k above 0.7."
            )
    return (
        pd.DataFrame.from_dict(rows, orient="index")
        .sort_values("elpd_loo", ascending=False)
        .rename_axis("model")
    )
