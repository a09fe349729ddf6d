"""Spatially blocked cross-validation, and choosing among candidate models."""

import numpy as np
import pandas as pd

from overlap.core.seeds import generator
from overlap.gam.basis import Basis
from overlap.surface.family import Family
from overlap.surface.model import RATE, Model, Starts, fit_model, refit_model
from overlap.surface.resampling import square_blocks

_BLOCKS_ACROSS = 12


def spatial_folds(
    records: pd.DataFrame, folds: int, block_km: float | None, seed: int
) -> np.ndarray:
    """Deal square blocks at random into folds. By default twelve blocks span the survey."""
    extent = max(np.ptp(records["x"]), np.ptp(records["y"]), 1e-9)
    blocks = square_blocks(records, block_km or extent / _BLOCKS_ACROSS)
    return (generator(seed, "folds").permutation(blocks.max() + 1) % folds)[blocks]


def tweedie_deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The deviance at power 1.5: a score for a mean that every family can be held to."""
    root = np.sqrt(np.maximum(expected, 1e-6 * observed.mean()))
    return 4 * (np.sqrt(observed) - root) ** 2 / root


def held_out(model: Model, sample: pd.DataFrame, fold: np.ndarray, starts: Starts) -> pd.DataFrame:
    """For each haul, what a model fitted to the other folds predicts at the haul's own effort."""
    effort = model.effort(sample)
    found = np.full((len(sample), 3), np.nan)
    for number in np.unique(fold):
        test = fold == number
        if refitted := refit_model(model, sample, ~test, starts):
            known = refitted.predictors(sample[test]), refitted.variances(sample[test])
            expected = refitted.estimate(*known) / effort[test]
            found[test] = np.column_stack(
                [expected, refitted.presence(*known), refitted.log_density(sample[test], *known)]
            )
    table = pd.DataFrame(found, columns=["expected", "presence", "log_density"])
    return table.assign(fold=fold, observed=sample[RATE].to_numpy())


def scores(predictions: pd.DataFrame) -> dict[str, float]:
    """Mean scores of held-out predictions, with the standard error between folds."""
    scored = predictions.dropna(subset="expected")
    observed, expected = scored["observed"].to_numpy(), scored["expected"].to_numpy()
    if not observed.any():
        return {"cv_deviance": np.nan, "cv_hauls": 0}
    deviance = pd.Series(tweedie_deviance(observed, expected))
    return {
        "cv_deviance": deviance.mean(),
        "cv_deviance_se": deviance.groupby(scored["fold"].to_numpy()).mean().sem(),
        "cv_explained": 1
        - deviance.mean()
        / max(tweedie_deviance(observed, np.array(observed.mean())).mean(), 1e-300),
        "cv_log_score": scored["log_density"].mean(),
        "cv_bias": expected.sum() / observed.sum() - 1,
        "cv_hauls": len(scored),
    }


def fit_candidate(
    sample: pd.DataFrame, family: Family, basis: Basis, fold: np.ndarray | None
) -> dict[str, object]:
    """Fit one candidate and score it, in a form that can be stored."""
    model = fit_model(sample, basis, family)
    row: dict[str, object] = {
        "family": family.name,
        "formula": basis.formula.text,
        "converged": model.converged,
    }
    row["aic"] = model.aic(sample)
    if fold is not None:
        row |= scores(held_out(model, sample, fold, model.starts(model.solved(sample))))
    usable = all(fit.converged or fit.stalled for fit in model.fits.values())
    return {"model": model.to_plain(), "scores": row, "usable": usable}
