"""What each stage and each term of a model contributes."""

from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.basis import Basis
from overlap.gam.formula import Term
from overlap.gam.smoothness import Fit
from overlap.gam.solver import Problem, solve
from overlap.surface.model import Model

_SHAPED = ("gamma", "tweedie", "negative-binomial")
_TERMS = ["stage", "term", "coefficients", "edf"]
_EFFECTS = ["stage", "term", "variable", "smooth", "value", "effect", "se"]


def describe(model: Model, sample: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Tables of the stages, of their terms, and of the terms' partial effects."""
    stages: list[dict[str, Any]] = []
    terms, effects = [], []
    for stage, fit in model.fits.items():
        (problem, rows), likelihood = model.problem(stage, sample), fit.likelihood
        basis, rotation = model.basis_of(stage), problem.penalty.rotation
        precision = problem.penalty.precision(fit.log_lambda)
        solution = solve(problem, likelihood, precision, fit.coefficients @ rotation)
        start = np.r_[likelihood.link(np.array(problem.y.mean())), 0 * precision[1:]]
        null = solve(problem, likelihood, np.r_[precision[0], 1e12 + precision[1:]], start)
        left, whole = (likelihood.deviance(problem.y, s.eta).sum() for s in (solution, null))
        stages.append(
            {
                "stage": stage,
                "distribution": likelihood.name,
                "hauls": len(rows),
                "converged": fit.converged,
                "edf": fit.edf.sum(),
                "deviance_explained": 1 - left / whole if np.ptp(problem.y) else np.nan,
                "scale": likelihood.scale,
                "shape": likelihood.shape if likelihood.name in _SHAPED else np.nan,
            }
        )
        covariance = rotation @ solution.covariance() @ rotation.T
        for term, where in zip(basis.terms[1:], basis.slices[1:], strict=True):
            terms.append(
                (
                    stage,
                    term.label,
                    where.stop - where.start,
                    fit.edf[where].sum(),
                    _drop_in_fit(problem, fit, where, left) / max(whole, 1e-300),
                )
            )
            hauls = sample.iloc[rows[:: max(1, len(rows) // 300)]]
            curve = _partial_effect(
                basis, term, hauls, fit.coefficients[where], covariance[where, where]
            )
            effects.append(curve.assign(stage=stage))
    return {
        "stages": pd.DataFrame(stages),
        "terms": pd.DataFrame(terms, columns=[*_TERMS, "deviance_explained"]),
        "effects": pd.concat(effects or [pd.DataFrame()]).reindex(columns=_EFFECTS),
    }


def _drop_in_fit(problem: Problem, fit: Fit, term: slice, deviance: float) -> float:
    """The rise in deviance when a term is taken out and the rest refitted at their smoothness."""
    precision, start = problem.penalty.precision(fit.log_lambda), np.zeros(len(fit.coefficients))
    precision[term], start[0] = 1e12, fit.likelihood.link(np.array(problem.y.mean()))
    without = solve(problem, fit.likelihood, precision, start, tolerance=1e-2)
    return fit.likelihood.deviance(problem.y, without.eta).sum() - deviance


def _partial_effect(
    basis: Basis, term: Term, hauls: pd.DataFrame, b: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    """A term along each of its variables, averaged over the hauls in the others, and centred."""
    data = {m.variable.name: hauls[m.variable.name].to_numpy() for m in term.margins}
    centre, parts = basis.product(term.margins, data, len(hauls)).mean(axis=0), []
    for axis, margin in enumerate(term.margins):
        name, others = margin.variable.name, term.margins[:axis] + term.margins[axis + 1 :]
        if margin.numeric:
            low, high = (basis.limits or basis.ranges)[name]
            values = np.linspace(low, high, 60).astype(object)
        else:
            values = np.array(basis.levels[name], dtype=object)
        average = basis.product(others, data, len(hauls)).mean(axis=0)
        outer = np.multiply.outer(
            basis.margin_columns(margin, values), average.reshape([basis.width(m) for m in others])
        )
        rows = np.moveaxis(outer, 1, axis + 1).reshape(len(values), -1) - centre
        se = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0))
        curve = pd.DataFrame({"value": values, "effect": rows @ b, "se": se})
        parts.append(curve.assign(term=term.label, variable=name, smooth=margin.numeric))
    return pd.concat(parts)
