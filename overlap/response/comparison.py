"""Ranking fits to the same diet."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.inference.libraries import psis_weights
from overlap.response.result import ResponseFit

_PARETO_K = 0.7


def _leave_one_out(fit: ResponseFit, by_row: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the pointwise leave-one-out ELPD, Pareto k, and the total in-sample log density."""
    values = fit.groups.log_likelihood["eaten"]
    if by_row and "sample" in values.dims:
        values = values.groupby(fit.groups.constant_data["sample_row"]).sum()
    count = fit.settings["imputations"] if fit.settings["availability_error"] == "draws" else 1
    # Pooled fits are not a single posterior, so run leave-one-out on each imputation separately.
    logs = np.stack(np.split(values.transpose(..., "chain", "draw").to_numpy(), count, axis=-1))
    logs = logs.reshape(*logs.shape[:2], -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        weights, k = psis_weights(logs)
    each = special.logsumexp(weights + logs, axis=-1)
    within = special.logsumexp(logs, axis=(0, 2)) - np.log(count * logs.shape[-1])
    k = np.where(np.ptp(logs, axis=-1) > 1e-9, k, 0)
    return special.logsumexp(each, axis=0) - np.log(count), np.median(k, axis=0), within.sum()


@public()
def compare_responses(fits: Mapping[str, ResponseFit]) -> pd.DataFrame:
    """Rank fits to the same diet by PSIS-LOO, with DIC; or by AIC after maximum likelihood.

    If any fit has latent availability or scatter between rows, all fits leave out whole rows of
    availability with every sample that shares them. The row's scatter and latent availability
    are integrated out.

    Parameters
    ----------
    fits
        The fits to compare, by name.

    Returns
    -------
    pandas.DataFrame
        The best first.

    Examples
    --------
    >>> import overlap
    >>> diet, met = map(overlap.published_table, ["minke_stomachs", "minke_availability_sigma1.8"])
    >>> quick = dict(model="rate", method="ml", priors={"m": 1}, starts=1, draws=50)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> overlap.compare_responses({"rate": fit})["aic_difference"].tolist()
    [0.0]
    """
    if not fits:
        raise InputError("Give the fits to compare by name, as {'name': fit}.")
    first = next(iter(fits.values()))

    def kind(fit: ResponseFit) -> tuple[object, ...]:
        family = fit.family
        scaled_to_total = fit.form.relative and not (family.fits_total or family.conditional)
        return fit.settings["method"], family.counts, family.conditional, scaled_to_total

    for name, fit in fits.items():
        first_y, y = (f.groups.observed_data["eaten"].to_numpy() for f in (first, fit))
        if not np.array_equal(first_y, y, equal_nan=True):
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
        table = pd.DataFrame({name: fit.diagnostics for name, fit in fits.items()}).T
        table["aic_difference"] = table["aic"] - table["aic"].min()
        return table.sort_values("aic").rename_axis("model")
    by_row = any("row" in fit.groups.log_likelihood.dims for fit in fits.values())
    loo = {name: _leave_one_out(fit, by_row) for name, fit in fits.items()}
    best, rows = max((points for points, _, _ in loo.values()), key=np.sum), {}
    for name, (points, k, within) in loo.items():
        root, diagnostics = np.sqrt(len(points)), fits[name].diagnostics
        rows[name] = {
            "elpd_loo": points.sum(),
            "se": points.std() * root,
            "p_loo": within - points.sum(),
            "difference": (points - best).sum(),
            "difference_se": (points - best).std() * root,
            "high_pareto_k": int((k > _PARETO_K).sum()),
            "dic": diagnostics["dic"],
            "p_dic": diagnostics["p_dic"],
        }
        if diagnostics["p_dic"] < 0:
            warn(
                "imprecise-fit",
                f"DIC is unreliable for '{name}': its posterior is too far from normal.",
            )
        if high := rows[name]["high_pareto_k"]:
            warn(
                "imprecise-fit",
                f"Leave-one-out is unreliable for '{name}': {high} of {len(k)} points have a "
                "Pareto k above 0.7.",
            )
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.sort_values("elpd_loo", ascending=False).rename_axis("model")
