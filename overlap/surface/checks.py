"""The checks that a reviewer of a survey index expects."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial import KDTree

from overlap.errors import listed, warn
from overlap.parallel import Workers
from overlap.seeds import generator
from overlap.surface.model import Model
from overlap.surface.prediction import Patch, Predictor
from overlap.surface.scene import TIME
from overlap.surface.settings import Checks
from overlap.surface.solver import solve
from overlap.surface.surfaces import Surfaces
from overlap.surface.validation import held_out, refit_on, scores, spatial_folds

_NEIGHBOURS = 5
_MORAN_WORTH_A_WARNING = 0.1
_RHO_WORTH_A_WARNING = 0.3


@dataclass(frozen=True, eq=False)
class ModelChecks:
    """Tables of checks; each starts with `prey` and `area`. docs/outputs.md lists the columns."""

    models: pd.DataFrame
    stages: pd.DataFrame
    terms: pd.DataFrame
    effects: pd.DataFrame
    residuals: pd.DataFrame
    retrospective: pd.DataFrame
    candidates: pd.DataFrame


def check_surfaces(
    surfaces: Surfaces, *, jobs: int | None = None, progress: bool = True, **settings: Any
) -> ModelChecks:
    """Check fitted surfaces. `settings` are the keys of a study's ``[checks]`` section."""
    chosen, records = Checks(**settings), surfaces.scene.records
    fold = (
        spatial_folds(records, chosen.folds, chosen.block_km, surfaces.seed)
        if chosen.folds
        else None
    )
    tasks = []
    for patch in surfaces.patches:
        layers = {n: v for n, v in surfaces.scene.layers.items() if n in patch.model.formula.names}
        setting = (layers, surfaces.periods, surfaces.grid.area_km2[patch.cells])
        mine = None if fold is None else fold[patch.rows]
        sample = surfaces.sample(patch)
        tasks.append(
            (
                replace(patch, draws={}),
                sample,
                setting,
                mine,
                chosen.retrospective_years,
                surfaces.seed,
            )
        )
    tables: dict[str, list[pd.DataFrame]] = {table.name: [] for table in fields(ModelChecks)}
    for number, found in enumerate(Workers(jobs, progress=progress).map(_check, tasks, "Checking")):
        patch = surfaces.patches[number]
        where = records[["haul", "lon", "lat"]].iloc[patch.rows].reset_index(drop=True)
        found["residuals"] = where.join(found["residuals"])
        found["models"]["failed_draws"] = int(patch.failed.sum())
        for name, table in (found | {"candidates": patch.candidates}).items():
            named = table.assign(prey=patch.prey, area=patch.area)
            tables[name].append(named[["prey", "area", *table]])
    checks = ModelChecks(
        **{name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
    )
    _report(checks, surfaces)
    return checks


def _report(checks: ModelChecks, surfaces: Surfaces) -> None:
    models = checks.models.set_axis([patch.label for patch in surfaces.patches])
    clustered = models[(models["moran_p"] < 0.01) & (models["moran_i"] > _MORAN_WORTH_A_WARNING)]
    if len(clustered):
        remedy = (
            "Use larger blocks"
            if surfaces.method == "block-bootstrap"
            else "Use method = 'block-bootstrap'"
        )
        named = listed(f"{label} ({i:.2f})" for label, i in clustered["moran_i"].items())
        warn(
            f"Neighbouring residuals are alike (Moran's I) for {named}, so intervals may be too narrow. {remedy}, or a larger k."
        )
    if "cv_hauls" in models:
        for label, row in models[models["cv_hauls"] < models["hauls"]].iterrows():
            warn(
                f"{label}: cross-validation scored only {row['cv_hauls']} of {row['hauls']} hauls; some folds could not be fitted."
            )
    if "cv_explained" in models and (poor := models.index[models["cv_explained"] < 0].tolist()):
        warn(f"In unsampled blocks the surfaces of {listed(poor)} predict worse than a plain mean.")
    if drifting := models.index[models["mohn_rho"].abs() > _RHO_WORTH_A_WARNING].tolist():
        warn(
            f"The last year's index of {listed(drifting)} shifts by over 30% as later years are added."
        )


def _check(
    patch: Patch,
    sample: pd.DataFrame,
    setting: tuple[Any, ...],
    fold: np.ndarray | None,
    peels: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    model = patch.model
    etas = model.predictors(sample)
    residual = quantile_residuals(model, sample, etas, generator(seed, f"residuals {patch.label}"))
    moran_i, moran_p = autocorrelation(sample, residual)
    retrospective = _retrospective(patch, sample, setting, peels)
    last = retrospective[retrospective["year"] == retrospective["last_year"]]
    summary = {
        "family": model.family,
        "formula": model.formula.text,
        "hauls": len(sample),
        "aic": model.aic(sample),
        "moran_i": moran_i,
        "moran_p": moran_p,
        "mohn_rho": (last["index"] / last["full_index"] - 1).iloc[1:].mean(),
        **({} if fold is None else scores(held_out(model, sample, fold))),
    }
    stages, terms, effects = [], [], []
    for stage, fit in model.fits.items():
        problem, _ = model.problem(stage, sample)
        likelihood, rotation = fit.likelihood, problem.penalty.rotation
        precision = problem.penalty.precision(fit.log_lambda)
        solution = solve(problem, likelihood, precision, fit.coefficients @ rotation)
        level = likelihood.link(np.array([problem.y.mean()]))
        only_intercept = np.r_[precision[0], np.full(len(precision) - 1, 1e12)]
        null = solve(problem, likelihood, only_intercept, np.r_[level, precision[1:] * 0]).eta

        def deviance(eta: np.ndarray, y: np.ndarray = problem.y, of: Any = likelihood) -> float:
            return max(of.deviance(y, eta).sum(), 1e-300)

        explained = 1 - deviance(solution.eta) / deviance(null) if np.ptp(problem.y) else np.nan
        stages.append(
            (
                stage,
                likelihood.name,
                len(problem.y),
                fit.converged,
                fit.edf.sum(),
                explained,
                likelihood.scale,
                likelihood.shape
                if likelihood.name in ("gamma", "tweedie", "negative-binomial")
                else np.nan,
            )
        )
        covariance = rotation @ solution.covariance() @ rotation.T
        for term, where in list(zip(model.basis.terms, model.basis.slices, strict=True))[1:]:
            part = np.zeros_like(fit.coefficients)
            part[where] = fit.coefficients[where]
            effect = problem.design.times(part)
            terms.append(
                (stage, term.label, where.stop - where.start, fit.edf[where].sum(), effect.std())
            )
            effects.append(
                _partial_effect(
                    model, term, sample, fit.coefficients[where], covariance[where, where]
                ).assign(stage=stage)
            )
    y = model.observed(sample)[0]
    return {
        "models": pd.DataFrame([summary]),
        "stages": pd.DataFrame(
            stages,
            columns=["stage", "distribution", "hauls", "converged", "edf", "deviance_explained", "scale", "shape"],
        ),
        "terms": pd.DataFrame(terms, columns=["stage", "term", "coefficients", "edf", "effect_sd"]),
        "effects": pd.concat(effects or [pd.DataFrame()]).reindex(
            columns=["stage", "term", "variable", "smooth", "value", "effect", "se"]
        ),
        "residuals": sample.filter(TIME)
        .reset_index(drop=True)
        .assign(observed=y, expected=model.expected(etas), residual=residual),
        "retrospective": retrospective,
    }


def _partial_effect(
    model: Model, term: Any, sample: pd.DataFrame, b: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    """A term along each of its variables, averaged over the hauls in the others, and centred."""
    basis, hauls = model.basis, sample.iloc[:: max(1, len(sample) // 300)]
    data = {m.variable.name: hauls[m.variable.name].to_numpy() for m in term.margins}
    centre, parts = basis.product(term.margins, data, len(hauls)).mean(axis=0), []
    for axis, margin in enumerate(term.margins):
        name, others = margin.variable.name, term.margins[:axis] + term.margins[axis + 1 :]
        values = (
            np.linspace(*basis.ranges[name], 60)
            if margin.numeric
            else np.array(basis.levels[name], dtype=object)
        )
        average = (
            basis.product(others, data, len(hauls))
            .mean(axis=0)
            .reshape([basis.width(m) for m in others])
        )
        outer = np.multiply.outer(basis.margin_columns(margin, values), average)
        rows = np.moveaxis(outer, 1, axis + 1).reshape(len(values), -1) - centre
        se = np.sqrt(np.einsum("ij,ij->i", rows @ covariance, rows))
        parts.append(
            pd.DataFrame(
                {
                    "term": term.label,
                    "variable": name,
                    "smooth": margin.numeric,
                    "value": values.astype(object),
                    "effect": rows @ b,
                    "se": se,
                }
            )
        )
    return pd.concat(parts)


def quantile_residuals(
    model: Model, sample: pd.DataFrame, etas: dict[str, np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """Dunn and Smyth's randomised residuals, which are standard normal if the model is right."""
    y = model.observed(sample)[0] / model.unit
    low, high = np.zeros(len(y)), np.ones(len(y))
    for stage, fit in model.fits.items():  # each stage narrows the haul's range of probability
        rows = y > 0 if stage == "positive" else slice(None)
        response = (y > 0) * 1.0 if stage == "presence" else y
        below, upto = fit.likelihood.cdf(response[rows], etas[stage][rows])
        start, width = low[rows].copy(), high[rows] - low[rows]
        low[rows], high[rows] = start + width * below, start + width * upto
    return special.ndtri(np.clip(low + random.random(len(y)) * (high - low), 1e-15, 1 - 1e-15))


def autocorrelation(sample: pd.DataFrame, residual: np.ndarray) -> tuple[float, float]:
    """Moran's I between each haul and its nearest five in the same period, with a one-sided p."""
    n, periods = len(sample), [sample[name] for name in TIME if name in sample]
    if n <= 2 * _NEIGHBOURS:
        return np.nan, np.nan
    apart = sample.groupby(periods).ngroup().to_numpy() * 1e5 if periods else np.zeros(n)
    points = np.column_stack([sample["x"], sample["y"], apart])
    distance, near = KDTree(points).query(points, _NEIGHBOURS + 1)
    own = np.broadcast_to(np.arange(n)[:, None], near.shape)
    linked = (distance < 1e5) & (near != own)
    if not linked.any():
        return np.nan, np.nan
    w = sparse.csr_array((np.ones(linked.sum()), (own[linked], near[linked])), shape=(n, n))
    z, both = residual - residual.mean(), w + w.T
    s0, s1, s2 = w.sum(), both.multiply(both).sum() / 2, (both.sum(axis=1) ** 2).sum()
    moran, expected = n / s0 * (z @ (w @ z)) / (z @ z), -1 / (n - 1)
    variance = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - expected**2
    return moran, special.ndtr((expected - moran) / np.sqrt(variance))


def _retrospective(
    patch: Patch, sample: pd.DataFrame, setting: tuple[Any, ...], peels: int
) -> pd.DataFrame:
    """The yearly whole-area index as it stood before each of the last years was surveyed."""
    layers, periods, area = setting
    columns = ["last_year", "year", "index", "full_index"]
    if "year" not in patch.model.formula.names or not peels:
        return pd.DataFrame(columns=columns, dtype=float)

    def index(model: Model) -> pd.Series:
        density = Predictor(replace(patch, model=model), layers, periods, float).density()
        return pd.Series(area @ density / area.sum()).groupby(periods["year"]).mean()

    years, full, parts = np.unique(sample["year"]), index(patch.model), []
    for last in years[1:][::-1][: peels + 1]:
        model = (
            patch.model
            if last == years[-1]
            else refit_on(patch.model, sample[sample["year"] <= last])
        )
        values = index(model) if model else full * np.nan
        table = pd.DataFrame(
            {"last_year": last, "year": full.index, "index": values, "full_index": full}
        )
        parts.append(table[table["year"] <= last])
    return (
        pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns, dtype=float)
    )
