"""Assess whether diets respond to availability, and whether predators switch between prey."""

import json
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from overlap.core.errors import collected, listed, warn
from overlap.diet.samples import Diet
from overlap.response.estimation import by_sampling, usual_draws
from overlap.response.model import Model
from overlap.response.posterior import Posterior
from overlap.response.settings import ResponseSettings
from overlap.response.skill import HeldOut

_TAIL = 0.025  # the chance of a false claim on each side, over all of a fit's exponents
_CHAINS, _TUNE, _MOST_RHAT = 2, 300, 1.05


def evidence_model(settings: ResponseSettings, diet: Diet) -> tuple[ResponseSettings, Diet]:
    """Return settings and diet for the closest model with scatter in which the data decide m."""
    form, priors = settings.form, dict(settings.priors)
    shared = dict.fromkeys(form.shared, True) | settings.shared
    priors.pop("m", None)
    changes: dict[str, Any] = {"scatter": True, "method": "nuts"}
    if settings.availability_error == "draws":
        changes["availability_error"] = "latent"
    # a is in units of availability to the power m, so a prior on it is one on m too.
    if form.free_form or not (form.relative and _only_anchors(priors.get("a"))):
        priors.pop("a", None)
    if form.free_form:
        changes["model"] = form.free_form
        priors = {name: prior for name, prior in priors.items() if name != "t" or prior == 0}
        shared["t"] = False
        diet = replace(diet, traits={n: v for n, v in diet.traits.items() if n != "energy"})
    return settings.model_copy(update=changes | {"priors": priors, "shared": shared}), diet


def _only_anchors(prior: Any) -> bool:
    """Return whether `prior` only fixes one prey's a, as the reference."""
    named = isinstance(prior, dict) and "default" not in prior
    return named and [type(choice) for choice in prior.values()] == [float]


def evidence_of(user_fit: Posterior) -> pd.DataFrame:
    """Return the table that `ResponseFit.evidence` describes, for `user_fit`.

    It has a row for each prey except constant `other` food.
    """
    settings, diet = evidence_model(user_fit.model.settings, user_fit.model.diet)
    unchanged = settings == user_fit.model.settings
    evidence_fit = user_fit if unchanged else _refitted(user_fit, settings, diet)
    held_out = HeldOut(settings, diet, user_fit.seed)
    gains = held_out.null - held_out.deviances(diet.availability.mean)
    tail = _TAIL / sum(slot.name == "m" for slot in evidence_fit.model.parameters.slots)
    scales_tried = len(json.loads(user_fit.attrs.get("scales", "[0]")))
    rows, ranges = [], {}
    for number, (prey, m) in enumerate(zip(diet.prey, _exponents(evidence_fit), strict=True)):
        if prey == settings.other and (diet.availability.mean[:, number] == 1).all():
            continue
        skill, se = held_out.share_of_null(gains[:, number], held_out.null[:, number])
        varies = np.ptp(diet.availability.mean[:, number]) > 0
        responds = varies and skill > 0 and _clearly_positive(m, tail / scales_tried)
        ranges[prey] = np.quantile(m, [tail, 1 - tail])
        side = _side(*ranges[prey])
        switching = side if responds and len(diet.prey) > 1 else "unclear"
        limits = np.quantile(m, [0.025, 0.975])
        rows.append((prey, skill, se, bool(responds), switching, m.mean(), *limits))
    columns = ["prey", "skill", "skill_se", "responds", "switching", "m", "m_lower", "m_upper"]
    table = pd.DataFrame(rows, columns=columns)
    _report_no_response(table, tested=bool(held_out.groups))
    if not unchanged:
        _report_disagreement(table, ranges, user_fit)
    return table


def _refitted(user_fit: Posterior, settings: ResponseSettings, diet: Diet) -> Posterior:
    """Sample the model from `evidence_model` with two chains, and warn if m has not converged."""
    draws = usual_draws(Model(settings, diet), _CHAINS)
    length = {"chains": _CHAINS, "draws": draws, "tune": _TUNE}
    model = Model(settings.model_copy(update=length), diet)
    with collected():
        evidence_fit = by_sampling(model, user_fit.seed, user_fit.workers)
    if (rhat := _summary(evidence_fit)["rhat"].max()) > _MOST_RHAT:
        warn(
            "evidence-not-converged",
            f"The fit behind the evidence has not settled (R-hat {rhat:.2f} for m), so its claims "
            "are rough. Share m between the prey, or choose a simpler form.",
        )
    return evidence_fit


def _summary(posterior: Posterior) -> pd.DataFrame:
    table = pd.DataFrame(json.loads(posterior.attrs["summary"]))
    return table[table["parameter"] == "m"].set_index("prey")


def _exponents(posterior: Posterior) -> np.ndarray:
    """Return the draws of m, shape (prey, draw)."""
    free = np.concatenate(posterior.points[..., : posterior.model.count])
    return np.exp(posterior.model.parameters.logs(free)[0]["m"]).T


def _clearly_positive(draws: np.ndarray, tail: float) -> bool:
    """Return whether the draws of a positive parameter are clearly above 0.

    No interval of such a parameter contains 0, so the test uses the shape of the lower half. The
    ratio of the 10% quantile to the median must exceed that of a normal distribution truncated at
    0, which had `tail` of its mass below 0.
    """
    z, probs = stats.norm.isf(tail), [0.1, 0.5]
    low, median = np.quantile(draws, probs)
    cut_low, cut_median = stats.truncnorm.ppf(probs, -z, np.inf, z)
    return bool(low / median > cut_low / cut_median)


def _side(lower: float, upper: float) -> str:
    return "positive" if lower > 1 else "negative" if upper < 1 else "unclear"


def _report_no_response(table: pd.DataFrame, *, tested: bool) -> None:
    if not tested:
        warn(
            "no-response",
            "With under four rows of availability none can be held out, so no response to "
            "availability can be shown. Add diets from more places or times.",
        )
    elif not table["responds"].any():
        warn(
            "no-response",
            "Availability does not clearly predict these diets. Do not use the fit to say how "
            "diet would change with prey. More places and years, or a finer index, may show more.",
        )
    elif not table["responds"].all():
        warn(
            "no-response-to-prey",
            f"No response to availability is shown for {listed(table['prey'][~table['responds']])}."
            " How that part of the diet would change with prey rests on the model's form.",
            prey=table["prey"][~table["responds"]],
        )


def _report_disagreement(
    table: pd.DataFrame, ranges: dict[Any, np.ndarray], user_fit: Posterior
) -> None:
    """Warn of prey whose m in `user_fit` disagrees with the evidence.

    `ranges` holds simultaneous intervals of m for all the prey.
    """
    summary = _summary(user_fit)
    values = dict(zip(user_fit.model.diet.prey, _exponents(user_fit)[:, 0], strict=True))
    odd: dict[str, list[str]] = {}
    for row in table.itertuples():
        label = next((name for name in (row.prey, "") if name in summary.index), None)
        if label is None:
            m = lower = upper = values[row.prey]
        else:
            m, lower, upper = summary.loc[label, ["mean", "lower", "upper"]]
        claim = "unclear" if label is None else _side(lower, upper)
        unsupported = claim not in ("unclear", _side(row.m_lower, row.m_upper))
        if unsupported or not ranges[row.prey][0] <= m <= ranges[row.prey][1]:
            text = f"{m:.2g} against {row.m:.2g} ({row.m_lower:.2g} to {row.m_upper:.2g})"
            odd.setdefault(text, []).append(str(row.prey))
    if odd:
        warn(
            "evidence-disagrees",
            "The fit and the evidence disagree on m, which the evidence estimates freely and with "
            f"scatter: {'; '.join(f'{text} for {listed(prey)}' for text, prey in odd.items())}. "
            "Quote the evidence, or fit with scatter = true and the default priors.",
            prey=chain(*odd.values()),
        )
