"""Check a fit for influential samples, clustering, ignored depletion and predictive misfit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from overlap.core.errors import listed, warn
from overlap.response.likelihoods import RoughTweedie
from overlap.response.model import Model
from overlap.response.posterior import Posterior

_DRAWS, _BY_CHANCE = 1000, 0.002
_DOMINANT_SDS = 2
_NARROW, _WIDE = 1.7, 0.6  # ratios of variance that are worth a warning
_NEAR = 0.05  # how far from a maximum to probe it, in SDs


def report(posterior: Posterior) -> None:
    """Run all the checks on a fit, and warn of any that fail."""
    _report_influence(posterior)
    if _report_depletion(posterior):
        return
    steps = posterior.steps(min(_DRAWS, posterior.most_replicates))
    replicates = posterior.replicates(steps)
    unknowns = posterior.model.size > posterior.model.count
    fitted = posterior.replicates(steps[::2], fresh=False) if unknowns else replicates
    ratio = _scatter_ratio(posterior.model, fitted)
    if ratio < _WIDE:
        warn(
            "diet-misfit",
            f"The diet scatters {1 / np.sqrt(max(ratio, 1e-6)):.2g} times less than the likelihood "
            "expects, so the intervals are too wide. Check that amounts are single items; for mass "
            "use likelihood = 'tweedie', and for shares give sample_size.",
        )
    else:
        _report_misfit(posterior, replicates, within_groups=unknowns and ratio > 1 / _WIDE**0.5)


def predictive_checks(observed: xr.DataArray, replicates: xr.Dataset, counts: bool) -> pd.DataFrame:
    """Compare statistics of each prey's observed amounts with those of the replicate diets."""
    y, y_rep = observed.to_numpy(), np.concatenate(replicates["eaten"].to_numpy())
    y = y.round() if counts else y  # as the replicates are whole numbers
    root_mean = np.sqrt(replicates["expected"].to_numpy().mean(axis=(0, 1)))
    statistics = {
        "mean": lambda y, _: y.mean(axis=-1),
        "sd": lambda y, _: y.std(axis=-1),
        "max": lambda y, _: y.max(axis=-1),
        "zeros": lambda y, _: (y == 0).mean(axis=-1),
        "misfit": lambda y, root: ((np.sqrt(y) - root) ** 2).sum(axis=-1),
    }
    rows = []
    for name, statistic in statistics.items():
        for j, prey in enumerate(observed["category"].to_numpy()):
            if not (known := ~np.isnan(y[:, j])).any():
                continue
            actual, reps = (statistic(v[..., known, j], root_mean[known, j]) for v in (y, y_rep))
            p = np.mean(reps > actual) + np.mean(reps == actual) / 2
            rows.append((prey, name, actual, *np.quantile(reps, [0.025, 0.975]), p))
    return pd.DataFrame(rows, columns=["prey", "statistic", "observed", "lower", "upper", "p"])


def shared_scatter(model: Model, random: np.random.Generator) -> float:
    """Return the correlation of residuals between prey within a sample, from a rough first fit."""
    settings = model.settings.model_copy(update={"scatter": False})
    rough, eaten = Model(settings, model.diet), model.diet.eaten
    rough.likelihood = RoughTweedie(model.diet)
    point = rough.points(rough.find_mode(rough.log_n, random)[1], rough.log_n)
    expected = np.exp(rough.evaluate(point, rough.log_availability(point, rough.log_n))[1])
    residuals = np.nan_to_num((eaten - expected) / np.maximum(expected, 1e-200) ** 0.75)
    residuals /= np.maximum(residuals.std(axis=0), 1e-200)
    squares = (residuals**2).sum()
    return ((residuals.sum(axis=1) ** 2).sum() - squares) / (squares * max(eaten.shape[1] - 1, 1))


def _report_influence(posterior: Posterior) -> None:
    """Warn of influential samples, and of clustering that makes intervals too narrow.

    To first order, leaving out samples moves a parameter by its posterior covariance with their log
    likelihood. The squares of those moves sum to the resampling variance (the infinitesimal
    jackknife), which equals the posterior variance if the model is right.
    """
    model, steps, scale = posterior.model, posterior.steps(_DRAWS), 1.0
    if posterior.peak is not None:
        scale = _NEAR
        near = posterior.peak + scale * (posterior.points - posterior.peak)
        posterior = replace(posterior, points=near)
    runs = np.tile(posterior.imputation(steps), len(posterior.points))

    def centred(values: np.ndarray) -> np.ndarray:
        return values - pd.DataFrame(values).groupby(runs).transform("mean").to_numpy()

    free = np.concatenate(posterior.points[:, steps, : model.count])
    logs = centred(model.parameters.slot_logs(free))
    scores = logs / np.maximum(logs.std(axis=0), 1e-12)
    pointwise = centred(np.array([result[0] for result in posterior.evaluated(steps)])) / scale
    # Remove the mean over samples: more weight on all of them only loosens the random effects, and
    # says nothing about differences between groups.
    pointwise -= pointwise.mean(axis=1, keepdims=True)

    def moves(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the moves in SDs, shape (group, parameter), and their sum of squares.

        Monte Carlo noise is subtracted from the sum.
        """
        summed = pd.DataFrame(pointwise.T).groupby(groups).sum().to_numpy()
        moved = summed @ scores / len(scores)
        moved -= moved.mean(axis=0)
        return moved, (moved**2).sum(axis=0) - summed.var(axis=1).sum() / len(scores)

    diet = model.diet
    alone, variance = moves(np.arange(len(diet.row)))
    controlled = _report_dominant(model, alone, diet.labels, diet.row)
    by_row = np.where(controlled, 0, moves(diet.row)[0])
    controlled |= _report_dominant(model, by_row, diet.availability.labels, np.arange(len(by_row)))
    form, clustered = model.settings.form.parameters, {}
    judged = ~controlled & [slot.name.split(":")[0] in form for slot in model.parameters.slots]
    for name, groups in diet.clusters().items():
        by_chance = stats.chi2.isf(_BY_CHANCE / model.count, groups.max()) / groups.max()
        ratio = np.where(judged, moves(groups)[1] / np.maximum(variance, 1), 0)
        if ratio.max() > max(by_chance, _NARROW):
            clustered[name] = ratio
    if names := sorted(clustered, key=lambda name: -clustered[name].max()):
        column = next((name for name in names if diet.table.find(name)), "group")
        ratio = clustered[names[0]]
        warn(
            "clustered-samples",
            f"Samples are clustered by {listed(names, 4)}, but the model takes them as "
            f"independent. The interval of {model.parameters.label(ratio.argmax())} should be "
            f"about {np.sqrt(ratio.max()):.1f} times as wide. Add effects = "
            f'{{ {form[0]} = "re({column})" }}.',
            prey=model.parameters.prey_of([ratio.argmax()]),
        )


def _report_dominant(
    model: Model, moves: np.ndarray, labels: list[str], rows: np.ndarray
) -> np.ndarray:
    """Warn of each sample or row that moves a parameter far, and more than all others together.

    Return a mask of the parameters affected.
    """
    dominant = moves**2 > (moves**2).sum(axis=0) / 2
    controls = dominant & (abs(moves) > _DOMINANT_SDS) & (len(moves) > 4)
    for i in np.flatnonzero(controls.any(axis=1)):
        typical = np.exp(model.parameters.typical.availability)
        ratio = model.diet.availability.mean[rows[i]] / typical
        powers = abs(np.log10(np.where(ratio > 0, ratio, 1)))
        odd = powers.argmax()
        cause = f" Its availability of {model.diet.prey[odd]} is {ratio[odd]:.2g} times the usual."
        names = listed(map(model.parameters.label, np.flatnonzero(controls[i])))
        warn(
            "influential-sample",
            f"The sample '{labels[i]}' controls {names}: without it the fit moves by "
            f"{abs(moves[i]).max():.0f} SDs or more.{cause if powers[odd] > 2 else ''} Check it, "
            "and fit without it too.",
            prey=model.parameters.prey_of(np.flatnonzero(controls[i])),
        )
    return controls.any(axis=0)


def _report_depletion(posterior: Posterior) -> bool:
    """Warn, and return True, if the data look like a trial in which prey were not replaced.

    The signs are whole numbers on offer, with over a third of some eaten, but never more than all.
    """
    settings, diet = posterior.model.settings, posterior.model.diet
    offered, eaten = diet.available, np.nan_to_num(diet.identified)
    if settings.depletion or settings.form.relative or diet.availability.cv.any():
        return False
    if (offered % 1 > 0).any() or (eaten > offered).any() or not (eaten > offered / 3).any():
        return False
    warn(
        "depletion-ignored",
        f"Up to {(eaten / np.maximum(offered, 1)).max():.0%} of the prey on offer was eaten, and "
        "never more. If prey were not replaced, attack rates are too low: set depletion = true, "
        "with likelihood = 'binomial'.",
    )
    return True


def _scatter_ratio(model: Model, replicates: xr.Dataset) -> float:
    """Return the ratio of observed to replicated squared residuals, or 1 if chance explains it."""
    y, y_rep = model.diet.eaten, replicates["eaten"].to_numpy()
    if model.settings.form.relative and not model.likelihood.fits_total:
        drawn = np.nansum(y_rep, axis=-1, keepdims=True)
        y_rep = y_rep * model.likelihood.total / np.maximum(drawn, 1e-300)
    root = np.sqrt(replicates["expected"].to_numpy())
    actual, reps = (np.nansum((np.sqrt(v) - root) ** 2, axis=(-2, -1)) for v in (y, y_rep))
    by_chance = _BY_CHANCE < np.mean(reps < actual) < 1 - _BY_CHANCE
    return 1.0 if by_chance else np.median(actual) / max(np.median(reps), 1e-300)


def _report_misfit(posterior: Posterior, replicates: xr.Dataset, *, within_groups: bool) -> None:
    likelihood = posterior.model.likelihood
    checks = predictive_checks(posterior.observed_data["eaten"], replicates, likelihood.counts)
    # Among few replicates the diet can be the most extreme by chance, so it must also be far out.
    actual, low, high = (np.sqrt(checks[name]) for name in ("observed", "lower", "upper"))
    far = (abs(actual - (low + high) / 2) > 0.9 * (high - low)) & (checks["statistic"] != "max")
    far &= ~(checks["statistic"].isin(["sd", "misfit"]) & (checks["p"] > 0.5))  # underdispersed
    if len(off := checks[far & ~checks["p"].between(_BY_CHANCE, 1 - _BY_CHANCE)]):
        warn(
            "diet-misfit",
            f"The model cannot reproduce the diet of {listed(off['prey'].unique())} "
            f"({listed(off['statistic'].unique())} in the predictive checks), so its intervals are "
            f"likely too narrow. Try {likelihood.remedy}.",
            prey=off["prey"],
        )
    elif within_groups:
        warn(
            "diet-misfit",
            "The model cannot reproduce the diet: samples that share their availability and group "
            f"differ more than it expects, so its intervals are rough. Try {likelihood.remedy}.",
        )
