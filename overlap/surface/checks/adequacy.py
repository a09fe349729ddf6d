"""Whether a formula follows the hauls from period to period, and which term it lacks."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from overlap.core.errors import listed, warn
from overlap.core.periods import period_text
from overlap.core.seeds import generator
from overlap.surface.checks.residuals import autocorrelation, quantile_residuals
from overlap.surface.default import field_term, level_term, varying_times
from overlap.surface.domain import PERIOD, SurveyDomain
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.model import Model

# A fault must be both clear and large enough to matter, as a big survey makes any departure clear.
_CLEAR = 0.001
_LEVEL_SD_WORTH_A_TERM = 0.1  # of the periods' mean residuals
_MORAN_WORTH_A_TERM = 0.05
_RATIO_WORTH_A_WARNING = 1.5
_FEWEST_CATCHES = 10
_MESSAGES = {
    "changes-missed": "The model misses changes in level between periods for {}.",
    "intervals-too-narrow": (
        "The model misses patches that move between periods for {}, so intervals are too narrow."
    ),
    "index-disagrees": "The model disagrees with the hauls' own index for {}.",
}


def report_missing_terms(
    domain: SurveyDomain, fitted_surfaces: Sequence[FittedSurface], seed: int
) -> None:
    """Test the formulas that have no field for each period."""
    faults: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for surface in fitted_surfaces:
        records = domain.records.iloc[surface.rows]
        times = varying_times(records, domain.time)
        found = _faults(domain, surface, times, seed)
        # What the default takes for one cruise over the end of a quarter may be two.
        if not found and (finer := [t for t in domain.time if records[t].nunique() > 1]) != times:
            found = _faults(domain, surface, finer, seed)
        for code, term, detail in found:
            faults[code, term][surface.label + detail] = surface.prey
    for (code, term), prey_by_label in faults.items():
        fault = _MESSAGES[code].format(listed(prey_by_label, 20))
        warn(code, f"{fault} Add {term} to the formula.", prey=prey_by_label.values())


def _faults(
    domain: SurveyDomain, surface: FittedSurface, times: list[str], seed: int
) -> list[tuple[str, str, str]]:
    """For each fault between periods of `times`: its code, the term to add, and any detail."""
    model, formula, found = surface.model, surface.model.formula, []
    if set(times) <= set(formula.field_times) or not (formula.terms or formula.fields):
        return []
    sample = domain.sample(surface.prey, surface.rows, formula.names)
    sample[PERIOD] = sample.groupby(times).ngroup()
    etas, has_levels = model.predictors(sample), _has_levels(model, times)
    residual = quantile_residuals(model, sample, etas, generator(seed, f"terms {surface.label}"))
    if not has_levels and _levels_differ(sample[PERIOD], residual):
        found.append(("changes-missed", level_term(times), ""))
    if _patches_move(sample, residual):
        found.append(("intervals-too-narrow", field_term(times), ""))
    if worst := _worst_period(model, sample, model.estimate(etas, model.variances(sample)), times):
        term = field_term(times) if has_levels else level_term(times)
        found.append(("index-disagrees", term, f" ({worst})"))
    return found


def _has_levels(model: Model, times: list[str]) -> bool:
    for term in model.formula.terms:
        factors = {margin.variable.name for margin in term.margins if not margin.numeric}
        if set(times) <= factors and all(margin.kind != "linear" for margin in term.margins):
            return True
    return False


def _levels_differ(period: pd.Series, residual: np.ndarray) -> bool:
    """By a one-way analysis of variance of the residuals."""
    groups = pd.Series(residual).groupby(period.to_numpy())
    count, periods = len(residual), groups.ngroups
    if count <= periods:
        return False
    between = (groups.size() * (groups.mean() - residual.mean()) ** 2).sum() / (periods - 1)
    within = ((residual - groups.transform("mean")) ** 2).sum() / (count - periods)
    clear = stats.f.sf(between / max(within, 1e-12), periods - 1, count - periods) < _CLEAR
    return bool(clear and (between - within) * periods / count > _LEVEL_SD_WORTH_A_TERM**2)


def _patches_move(sample: pd.DataFrame, residual: np.ndarray) -> bool:
    """Whether neighbours in one period are alike, beyond what that period's level explains."""
    level = pd.Series(residual).groupby(sample[PERIOD].to_numpy()).transform("mean").to_numpy()
    moran, p = autocorrelation(sample, residual - level)
    return p < _CLEAR and moran > _MORAN_WORTH_A_TERM


def _worst_period(
    model: Model, sample: pd.DataFrame, expected: np.ndarray, times: list[str]
) -> str:
    """The period whose mean catch is furthest from the model's at the same hauls, if it is far."""
    observed = model.observed(sample)[0]
    hauls = sample[times].assign(observed=observed, expected=expected, caught=observed > 0)
    groups = hauls.groupby(times)
    totals = groups[["observed", "expected", "caught"]].sum()
    totals = totals[(totals["caught"] >= _FEWEST_CATCHES) & (totals["expected"] > 0)]
    if totals.empty:
        return ""
    log_ratio = np.log(totals["expected"] / totals["observed"])
    se = (groups["observed"].sem() / groups["observed"].mean())[totals.index]
    # Schools that a period happened to miss lower its mean and its SE alike, so no period is taken
    # to be surer than the others usually are.
    usual = np.sqrt((se**2 * groups.size()[totals.index]).mean() / groups.size()[totals.index])
    critical = stats.t.isf(_CLEAR / 2, totals["caught"] - 1)
    far = abs(log_ratio) > np.maximum(
        critical * np.maximum(se, usual), np.log(_RATIO_WORTH_A_WARNING)
    )
    if not far.any():
        return ""
    worst = abs(log_ratio[far]).idxmax()
    period = dict(zip(times, worst if len(times) > 1 else [worst], strict=True))
    return f"{np.exp(log_ratio[worst]):.2g} times their mean in {period_text(period)}"
