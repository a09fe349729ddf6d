"""Randomised quantile residuals, and tests on them that name any term that a formula lacks."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special, stats
from scipy.spatial import KDTree

from overlap.core.errors import listed, warn
from overlap.core.periods import period_text
from overlap.core.seeds import generator
from overlap.surface.default import field_term, level_term, varying_times
from overlap.surface.domain import PERIOD, SurveyDomain
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.model import Model
from overlap.survey.fleets import fleet_columns, fleets_of
from overlap.tables import plain

_NEIGHBOURS = 5
# A fault must be large as well as significant, since in a big survey any departure is significant.
_ALPHA = 0.001
_LEVEL_SD_WORTH_A_TERM = 0.1  # of the periods' mean residuals
_MORAN_WORTH_A_TERM = 0.05
_RATIO_WORTH_A_WARNING = 1.5
_FEWEST_CATCHES = 10
_MESSAGES = {
    "changes-missed": "The model misses changes in level between periods for {}.",
    "intervals-too-narrow": (
        "The model misses patches that move between periods for {}, so intervals are too narrow."
    ),
    "fleets-pooled": "Surveys or gears catch differently, but the model pools them, for {}.",
    "index-disagrees": "The model disagrees with the hauls' own index for {}.",
}


def quantile_residuals(
    model: Model, sample: pd.DataFrame, etas: dict[str, np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """Return Dunn and Smyth's randomised residuals: standard normal if the model is right."""
    y = model.observed(sample)[0] / model.unit
    low, high = np.zeros(len(y)), np.ones(len(y))
    for stage in model.fits:  # each stage narrows the haul's range of probability
        rows = y > 0 if stage == "positive" else slice(None)
        response = (y > 0) * 1.0 if stage == "presence" else y
        below, upto = (
            model.likelihood(stage, sample).of_rows(rows).cdf(response[rows], etas[stage][rows])
        )
        start, width = low[rows].copy(), high[rows] - low[rows]
        low[rows], high[rows] = start + width * below, start + width * upto
    return special.ndtri(np.clip(low + random.random(len(y)) * (high - low), 1e-15, 1 - 1e-15))


def autocorrelation(sample: pd.DataFrame, residual: np.ndarray) -> tuple[float, float]:
    """Return Moran's I and its one-sided p-value.

    Each haul's neighbours are the nearest five in the same period.
    """
    n = len(sample)
    if n <= 2 * _NEIGHBOURS:
        return np.nan, np.nan
    apart = np.broadcast_to(sample.get(PERIOD, 0) * 1e5, n)
    points = np.column_stack([sample["x"], sample["y"], apart])
    distance, near = KDTree(points).query(points, _NEIGHBOURS + 1)
    rows = np.broadcast_to(np.arange(n)[:, None], near.shape)
    linked = (distance < 1e5) & (near != rows)
    if not linked.any():
        return np.nan, np.nan
    w = sparse.csr_array((np.ones(linked.sum()), (rows[linked], near[linked])), shape=(n, n))
    z, both = residual - residual.mean(), w + w.T
    s0, s1, s2 = w.sum(), both.multiply(both).sum() / 2, (both.sum(axis=1) ** 2).sum()
    moran, expected = n / s0 * (z @ (w @ z)) / (z @ z), -1 / (n - 1)
    variance = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - expected**2
    return moran, special.ndtr((expected - moran) / np.sqrt(variance))


def report_missing_terms(
    domain: SurveyDomain, fitted_surfaces: Sequence[FittedSurface], seed: int
) -> None:
    """Warn of the terms that each formula lacks, for periods or for fleets."""
    faults: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for surface in fitted_surfaces:
        records = domain.records.iloc[surface.rows]
        times = varying_times(records, domain.time)
        failed = _faults(domain, surface, times, seed)
        # What looks like one cruise across the end of a quarter may be two, so test by quarter too.
        if not failed and (finer := [t for t in domain.time if records[t].nunique() > 1]) != times:
            failed = _faults(domain, surface, finer, seed)
        for code, term, detail in failed + _pooled_fleets(domain, surface, seed):
            faults[code, term][surface.label + detail] = surface.prey
    for (code, term), prey_by_label in faults.items():
        fault = _MESSAGES[code].format(listed(prey_by_label, 20))
        warn(code, f"{fault} Add {term} to the formula.", prey=prey_by_label.values())


def _faults(
    domain: SurveyDomain, surface: FittedSurface, times: list[str], seed: int
) -> list[tuple[str, str, str]]:
    """Return (warning code, term to add, detail) for each test that fails.

    The columns in `times` define the periods.
    """
    model, formula, faults = surface.model, surface.model.formula, []
    followed = formula.fields[-1].by if formula.fields else ()
    if set(times) <= set(followed) or not (formula.terms or formula.fields):
        return []
    sample = domain.sample(surface.prey, surface.rows, formula.names)
    sample[PERIOD] = sample.groupby(times).ngroup()
    etas, has_levels = model.predictors(sample), _has_levels(model, times)
    residual = quantile_residuals(model, sample, etas, generator(seed, f"terms {surface.label}"))
    if not has_levels and _levels_differ(sample[PERIOD], residual):
        faults.append(("changes-missed", level_term(times), ""))
    if _patches_move(sample, residual):
        faults.append(("intervals-too-narrow", field_term(times), ""))
    if worst := _worst_period(model, sample, model.estimate(etas, model.variances(sample)), times):
        term = field_term(times) if has_levels else level_term(times)
        faults.append(("index-disagrees", term, f" ({worst})"))
    return faults


def _pooled_fleets(
    domain: SurveyDomain, surface: FittedSurface, seed: int
) -> list[tuple[str, str, str]]:
    """Return a fault, as `_faults` does, if fleets that the formula lacks differ in residuals."""
    model, records = surface.model, domain.records.iloc[surface.rows]
    columns = fleet_columns(records)
    if set(columns) <= set(map(plain, model.formula.names)):
        return []
    sample = domain.sample(surface.prey, surface.rows, model.formula.names)
    random = generator(seed, f"fleets {surface.label}")
    residual = quantile_residuals(model, sample, model.predictors(sample), random)
    fleets = pd.Series(fleets_of(records, columns).codes)
    return [("fleets-pooled", level_term(columns), "")] * _levels_differ(fleets, residual)


def _has_levels(model: Model, times: list[str]) -> bool:
    """Return whether the formula gives each combination of `times` its own intercept."""
    for term in model.formula.terms:
        factors = {margin.variable.name for margin in term.margins if not margin.numeric}
        if set(times) <= factors and all(margin.kind != "linear" for margin in term.margins):
            return True
    return False


def _levels_differ(period: pd.Series, residual: np.ndarray) -> bool:
    """Test whether the mean residual differs between groups, by one-way analysis of variance."""
    groups = pd.Series(residual).groupby(period.to_numpy())
    count, periods = len(residual), groups.ngroups
    if count <= periods:
        return False
    between = (groups.size() * (groups.mean() - residual.mean()) ** 2).sum() / (periods - 1)
    within = ((residual - groups.transform("mean")) ** 2).sum() / (count - periods)
    real = stats.f.sf(between / max(within, 1e-12), periods - 1, count - periods) < _ALPHA
    return bool(real and (between - within) * periods / count > _LEVEL_SD_WORTH_A_TERM**2)


def _patches_move(sample: pd.DataFrame, residual: np.ndarray) -> bool:
    """Test for spatial autocorrelation in the residuals, after removing each period's mean."""
    level = pd.Series(residual).groupby(sample[PERIOD].to_numpy()).transform("mean").to_numpy()
    moran, p = autocorrelation(sample, residual - level)
    return p < _ALPHA and moran > _MORAN_WORTH_A_TERM


def _worst_period(
    model: Model, sample: pd.DataFrame, expected: np.ndarray, times: list[str]
) -> str:
    """Describe the period whose mean catch is furthest from the model's at the same hauls.

    Return "" if no difference is both significant and large.
    """
    observed = model.observed(sample)[0]
    hauls = sample[times].assign(observed=observed, expected=expected, caught=observed > 0)
    groups = hauls.groupby(times)
    totals = groups[["observed", "expected", "caught"]].sum()
    totals = totals[(totals["caught"] >= _FEWEST_CATCHES) & (totals["expected"] > 0)]
    if totals.empty:
        return ""
    log_ratio = np.log(totals["expected"] / totals["observed"])
    se = (groups["observed"].sem() / groups["observed"].mean())[totals.index]
    # A period that happens to miss the schools has both a low mean and a low SE. So each period's
    # relative SE is at least the typical one for its number of hauls.
    usual = np.sqrt((se**2 * groups.size()[totals.index]).mean() / groups.size()[totals.index])
    critical = stats.t.isf(_ALPHA / 2, totals["caught"] - 1)
    threshold = np.maximum(critical * np.maximum(se, usual), np.log(_RATIO_WORTH_A_WARNING))
    far = abs(log_ratio) > threshold
    if not far.any():
        return ""
    worst = abs(log_ratio[far]).idxmax()
    period = dict(zip(times, worst if len(times) > 1 else [worst], strict=True))
    return f"{np.exp(log_ratio[worst]):.2g} times their mean in {period_text(period)}"
