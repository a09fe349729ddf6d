"""Run the model checks that a reviewer of a survey index expects, and collect them in tables."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.arguments import public
from overlap.core.display import Displayed
from overlap.core.errors import listed, warn
from overlap.core.seeds import generator
from overlap.core.workers import Workers, one_thread
from overlap.surface.catchability import of_hauls
from overlap.surface.checks.effects import describe
from overlap.surface.checks.residuals import (
    autocorrelation,
    quantile_residuals,
    report_missing_terms,
)
from overlap.surface.checks.totals import report_totals
from overlap.surface.checks.validation import held_out, scores, spatial_folds
from overlap.surface.default import field_term
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.model import ByStage, Model, Solved, Starts, fitting_bytes, refit_model
from overlap.surface.prediction import Predictor
from overlap.surface.settings import Checks
from overlap.surface.strata import Strata
from overlap.surface.surfaces import Surfaces
from overlap.surface.totals import Totals

Tables = dict[str, pd.DataFrame]
_MORAN_WORTH_A_WARNING = 0.1
_RHO_WORTH_A_WARNING = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class ModelChecks(Displayed):
    """Tables of checks; each starts with `prey` and `area`. docs/outputs.md lists the columns."""

    models: pd.DataFrame
    """Each model's AIC, Moran's I, Mohn's rho and cross-validation scores."""
    stages: pd.DataFrame
    """Each stage's convergence, degrees of freedom, deviance explained, scale and shape."""
    terms: pd.DataFrame
    """Each term's degrees of freedom, and the share of deviance lost without it."""
    effects: pd.DataFrame
    """The terms' partial effects, with standard errors."""
    residuals: pd.DataFrame
    """Each haul's observed and expected value, and its randomised quantile residual."""
    retrospective: pd.DataFrame
    """The yearly index from the data up to each `last_year`."""
    candidates: pd.DataFrame
    """Every candidate model's scores, and which was chosen."""
    fields: pd.DataFrame
    """Each random field's range, SD and any correlation a year apart."""
    totals: pd.DataFrame
    """Each map's mean against the hauls' stratified mean, with the factor that scaled it."""

    def _headline(self) -> str:
        return f"Checks, with the tables {', '.join(table.name for table in fields(self))}"

    def _overview(self) -> pd.DataFrame:
        shown = ["prey", "area", "hauls", "cv_explained", "moran_i", "mohn_rho", "failed_draws"]
        return self.models.filter(shown).replace("", np.nan).dropna(axis=1, how="all")


@public(Checks)
def check_surfaces(
    surfaces: Surfaces,
    *,
    folds: int = 5,
    block_km: float | None = None,
    retrospective_years: int = 3,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> ModelChecks:
    """Check fitted surfaces: their residuals, terms, held-out predictions and last years.

    Parameters
    ----------
    surfaces
        From `fit_surfaces`.
    folds, block_km
        The number of cross-validation folds (0 for none), and the width of their spatial blocks.
        By default twelve blocks span the survey.
    retrospective_years
        How many final years the retrospective analysis removes, one at a time; 0 for none.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    ModelChecks
        The tables models, stages, terms, effects, residuals, retrospective, candidates, fields and
        totals.

    Examples
    --------
    >>> import overlap
    >>> hauls = overlap.read_survey(overlap.simulated_survey(), ["cod"])
    >>> quick = dict(surface={"formula": "s(depth)"}, uncertainty={"draws": 5}, jobs=1)
    >>> overlap.check_surfaces(overlap.fit_surfaces(hauls, **quick)).stages["stage"].tolist()
    ['presence', 'positive']
    """
    chosen = Checks(**Checks.given(locals()))
    return collect_checks(
        surfaces, begin_checks(surfaces, chosen, Workers(jobs, scheduler, progress))
    )


def begin_checks(surfaces: Surfaces, chosen: Checks, workers: Workers) -> Iterator[Tables]:
    """Start checking each fitted surface on the workers. Pass the result to `collect_checks`."""
    records, seed, fold = surfaces.domain.records, surfaces.seed, None
    if chosen.folds:
        fold = spatial_folds(records, chosen.folds, chosen.block_km, seed)
    tasks = []
    for surface in surfaces.fitted_surfaces:
        setting = surfaces.places(surface), surfaces.periods, surfaces.grid.area_km2[surface.cells]
        folds = None if fold is None else fold[surface.rows]
        without_draws, sample = replace(surface, draws={}), surfaces.sample(surface)
        strata = None if surface.benchmark else Strata.of(surfaces.domain, surface, surfaces.axes)
        peels = chosen.retrospective_years
        tasks.append((without_draws, sample, strata, setting, folds, peels, seed))
    size = max(fitting_bytes(len(s.rows), s.model.basis) for s in surfaces.fitted_surfaces)
    return workers.map(_check, tasks, "Checking", task_bytes=size)


def collect_checks(surfaces: Surfaces, results: Iterator[Tables]) -> ModelChecks:
    """Combine the tables of all the fitted surfaces, and warn of any failed checks."""
    tables: dict[str, list[pd.DataFrame]] = {table.name: [] for table in fields(ModelChecks)}
    hauls = surfaces.domain.records[["haul", "lon", "lat", *surfaces.domain.time]]
    for surface, result in zip(surfaces.fitted_surfaces, results, strict=True):
        where = hauls.iloc[surface.rows].reset_index(drop=True)
        result["residuals"] = where.join(result["residuals"])
        result["models"]["failed_draws"] = int(surface.failed.sum())
        for name, table in (result | {"candidates": surface.candidates}).items():
            named = table.assign(prey=surface.prey, area=surface.area)
            tables[name].append(named[["prey", "area", *table]])
    checks = ModelChecks(
        **{name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
    )
    _report(checks, surfaces)
    return checks


def _report(checks: ModelChecks, surfaces: Surfaces) -> None:
    with one_thread():
        report_missing_terms(surfaces.domain, surfaces.fitted_surfaces, surfaces.seed)
    report_totals(checks.totals, surfaces.fitted_surfaces)
    models = checks.models.set_axis([surface.label for surface in surfaces.fitted_surfaces])
    clustered = models[(models["moran_p"] < 0.01) & (models["moran_i"] > _MORAN_WORTH_A_WARNING)]
    if len(clustered):
        in_blocks = surfaces.method == "block-bootstrap"
        remedy = "Use larger blocks" if in_blocks else "Use method = 'block-bootstrap'"
        named = listed(f"{label} ({i:.2f})" for label, i in clustered["moran_i"].items())
        if not all(surface.model.formula.fields for surface in surfaces.fitted_surfaces):
            remedy = f"Add {field_term([])} to the formula. {remedy}"
        warn(
            "intervals-too-narrow",
            f"Neighbouring residuals are alike (Moran's I) for {named}, so intervals may be too "
            f"narrow. {remedy}, or a larger k.",
            prey=clustered["prey"],
        )
    if "cv_hauls" in models:
        for label, row in models[models["cv_hauls"] < models["hauls"]].iterrows():
            warn(
                "fits-set-aside",
                f"{label}: cross-validation scored only {row['cv_hauls']} of {row['hauls']} hauls; "
                "some folds could not be fitted.",
                prey=[row["prey"]],
            )
    if "cv_explained" in models and len(poor := models[models["cv_explained"] < 0]):
        warn(
            "poor-prediction",
            f"In unsampled blocks the surfaces of {listed(poor.index)} predict worse than a plain "
            "mean.",
            prey=poor["prey"],
        )
    if len(drifting := models[models["mohn_rho"].abs() > _RHO_WORTH_A_WARNING]):
        warn(
            "changes-missed",
            f"The last year's index of {listed(drifting.index)} shifts by over 30% as later "
            "years are added.",
            prey=drifting["prey"],
        )


def _check(
    surface: FittedSurface,
    sample: pd.DataFrame,
    strata: Strata | None,
    setting: tuple[Any, ...],
    fold: np.ndarray | None,
    peels: int,
    seed: int,
) -> Tables:
    """Run every check on one fitted surface.

    `setting` holds its places, periods and cell areas, and `peels` is the number of retrospective
    years. A surface with a benchmark already holds its totals, and needs no `strata`.
    """
    model, factors = surface.model, surface.factors(sample)
    if surface.benchmark:
        totals = surface.benchmark.table
    else:
        assert strata is not None
        totals = Totals(surface, strata).table()
    random = generator(seed, f"residuals {surface.label}")
    described, coefficients, starts = _solve_and_describe(model, sample, random)
    etas = model.predictors(sample, coefficients)
    residual = quantile_residuals(model, sample, etas, random)
    moran_i, moran_p = autocorrelation(sample, residual)
    retrospective = _retrospective(surface, sample, setting, peels, starts)
    last = retrospective[retrospective["year"] == retrospective["last_year"]]
    fitted = model.predictors(sample)
    summary = {
        "family": model.family.name,
        "formula": model.formula.text,
        "hauls": len(sample),
        "aic": surface.candidates.loc[surface.candidates["chosen"], "aic"].item(),
        "moran_i": moran_i,
        "moran_p": moran_p,
        "mohn_rho": (last["index"] / last["full_index"] - 1).iloc[1:].mean(),
    }
    if fold is not None:
        predictions = held_out(model, sample, fold, starts)
        predictions["expected"] *= factors
        predictions[["observed", "expected"]] /= of_hauls(surface, sample)[:, None]
        summary |= scores(predictions)
    observed, expected = model.observed(sample)[0], model.estimate(fitted, model.variances(sample))
    columns = {"observed": observed, "expected": expected * factors, "residual": residual}
    return described | {
        "models": pd.DataFrame([summary]),
        "residuals": pd.DataFrame(columns),
        "retrospective": retrospective,
        "totals": totals,
    }


def _solve_and_describe(
    model: Model, sample: pd.DataFrame, random: np.random.Generator
) -> tuple[Tables, ByStage, Starts]:
    """Return the model's tables, the coefficients for residuals, and the starts for refits.

    These need the full design matrix, which is too large to keep in memory during the refits.
    """
    solved = model.solved(sample)
    tables = describe(model, sample, solved)
    return tables, _for_residuals(model, solved, random), model.starts(solved)


def _for_residuals(model: Model, solved: Solved, random: np.random.Generator) -> ByStage:
    """Return the coefficients to compute residuals from: with fields, one posterior draw.

    Fitted fields follow each haul so closely that their residuals are too small, and negatively
    correlated between neighbours. Residuals from a draw are independent and standard normal if the
    model is right.
    """
    result, penalty = {}, model.basis.penalty
    for stage, fit in model.fits.items():
        (problem, solution), result[stage] = solved[stage], fit.coefficients
        if model.formula.fields:
            numbers = map(random.standard_normal, (len(fit.coefficients), len(problem.y)))
            precision = penalty.precision(fit.parameters)
            drawn = solution.gaussian(
                problem, fit.likelihood_of(problem.groups), precision, *numbers
            )
            result[stage] = fit.coefficients + penalty.unrotated(drawn - solution.coefficients)
    return result


def _retrospective(
    surface: FittedSurface,
    sample: pd.DataFrame,
    setting: tuple[Any, ...],
    peels: int,
    starts: Starts,
) -> pd.DataFrame:
    """Return the yearly whole-area index from the full fit, and refitted without the last years."""
    places, periods, area = setting
    empty = pd.DataFrame(columns=["last_year", "year", "index", "full_index"], dtype=float)
    if "year" not in surface.model.formula.names or not peels:
        return empty

    def index(model: Model) -> pd.Series:
        density = Predictor(replace(surface, model=model), places, periods).estimate()
        return pd.Series(density @ area / area.sum()).groupby(periods["year"]).mean()

    years, full, parts = np.unique(sample["year"]), index(surface.model), []
    for last in years[1:][::-1][: peels + 1]:
        values = full
        if last != years[-1]:
            kept = sample["year"].to_numpy() <= last
            model = refit_model(surface.model, sample, kept, starts)
            values = index(model) if model else full * np.nan
        table = pd.DataFrame(
            {"last_year": last, "year": full.index, "index": values, "full_index": full}
        )
        parts.append(table[table["year"] <= last])
    return pd.concat(parts, ignore_index=True) if parts else empty
