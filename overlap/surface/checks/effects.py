"""Tabulate a model's stages, terms, fields and partial effects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.gam.basis import Basis
from overlap.gam.formula import Term
from overlap.gam.smoothness import Fit
from overlap.gam.solver import Problem, Solution, mode, solve
from overlap.surface.model import Model, Solved

_STAGES = ["stage", "distribution", "hauls", "converged", "edf"]
_TERMS = ["stage", "term", "coefficients", "edf"]
_FIELDS = ["stage", "field", "term", "range_km", "sd", "unresolved_sd", "correlation"]
_EFFECTS = ["stage", "term", "variable", "smooth", "value", "effect", "se"]


def describe(model: Model, sample: pd.DataFrame, solved: Solved) -> dict[str, pd.DataFrame]:
    """Return tables of the stages, their terms and fields, and the terms' partial effects."""
    stages, terms, effects = [], [], []
    for stage, fit in model.fits.items():
        problem, solution = solved[stage]
        likelihood = fit.likelihood_of(problem.groups)
        basis, rows = model.basis_of(stage), model.rows(stage, sample)
        deviance = (likelihood.deviance(problem.y, solution.eta) / likelihood.spread).sum()
        null = _deviance_without(problem, fit, solution, slice(1, None))
        explained = 1 - deviance / null if np.ptp(problem.y) else np.nan
        shape = likelihood.shape if likelihood.has_shape else np.nan
        fitted = stage, likelihood.name, len(rows), fit.converged, fit.edf.sum()
        stages.append((*fitted, explained, likelihood.scale, shape))
        for label, where in basis.columns_by_term.items():
            lost = (_deviance_without(problem, fit, solution, where) - deviance) / max(null, 1e-300)
            terms.append((stage, label, where.stop - where.start, fit.edf[where].sum(), lost))
        rotation, hauls = basis.penalty.rotation, sample.iloc[rows[:: max(1, len(rows) // 300)]]
        rotated = solution.hessian.covariance[: len(rotation), : len(rotation)]
        covariance = rotation @ rotated @ rotation.T
        for term, where in zip(basis.terms[1:], basis.slices[1:], strict=True):
            b = fit.coefficients[where]
            curve = _partial_effect(basis, term, hauls, b, covariance[where, where])
            effects.append(curve.assign(stage=stage))
    return {
        "stages": pd.DataFrame(stages, columns=[*_STAGES, "deviance_explained", "scale", "shape"]),
        "terms": pd.DataFrame(terms, columns=[*_TERMS, "deviance_explained"]),
        "effects": pd.concat(effects or [pd.DataFrame()]).reindex(columns=_EFFECTS),
        "fields": field_table(model),
    }


def field_table(model: Model) -> pd.DataFrame:
    """Tabulate each field's range, its SD on the link scale, and its correlation a year apart."""
    fields, rows = model.basis.fields, []
    for stage, fit in model.fits.items():
        parameters = model.basis.penalty.of_fields(fit.parameters)
        estimates = zip(
            fields.matern_parameters(parameters), fields.unresolved(parameters), strict=True
        )
        for term, ((range_km, sd, memory), fine) in zip(fields.terms, estimates, strict=True):
            correlation = np.exp(-1 / memory) if term.correlated else np.nan
            rows.append((stage, term.role, term.label, range_km, sd, np.sqrt(fine), correlation))
    return pd.DataFrame(rows, columns=_FIELDS)


def _deviance_without(problem: Problem, fit: Fit, full: Solution, columns: slice) -> float:
    """Return the deviance of a refit with `columns` held at zero and the smoothness unchanged."""
    precision, start = problem.penalty.precision(fit.parameters), full.coefficients.copy()
    weights, likelihood = precision.weights.copy(), fit.likelihood_of(problem.groups)
    weights[columns], start[columns] = 1e12, 0
    if np.ndim(problem.prior_mean):
        problem = problem.centred_on(np.where(weights < 1e12, problem.prior_mean, 0))
    held, tolerance = replace(precision, weights=weights), 1e-4 * len(start)
    if problem.penalty.fields.terms:
        if not (start[1:].any() and problem.has_finite_loss(likelihood, start)):
            start = problem.flat(likelihood)
        shared = (columns.stop or np.inf) <= problem.design.shared
        hessian = full.hessian.holding(columns) if shared else None
        eta = problem.eta(mode(problem, likelihood, held, start, tolerance, hessian))
    else:
        start = problem.flat(likelihood)
        eta = solve(problem, likelihood, held, start, tolerance=tolerance).eta
    return (likelihood.deviance(problem.y, eta) / likelihood.spread).sum()


def _partial_effect(
    basis: Basis, term: Term, hauls: pd.DataFrame, b: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    """Return a term's centred partial effect along each of its variables, with standard errors.

    The term's other variables are averaged over the hauls.
    """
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
