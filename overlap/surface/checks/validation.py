"""Spatially blocked cross-validation, and the scores of its predictions."""

import numpy as np
import pandas as pd

from overlap.core.seeds import generator
from overlap.surface.model import RATE, Model, Starts, refit_model
from overlap.surface.resampling import square_blocks

_BLOCKS_ACROSS = 12


def spatial_folds(
    records: pd.DataFrame, folds: int, block_km: float | None, seed: int
) -> np.ndarray:
    """Return each record's fold, assigning square blocks to folds at random.

    By default twelve blocks span the survey.
    """
    extent = max(np.ptp(records["x"]), np.ptp(records["y"]), 1e-9)
    blocks = square_blocks(records, block_km or extent / _BLOCKS_ACROSS)
    return (generator(seed, "folds").permutation(blocks.max() + 1) % folds)[blocks]


def tweedie_deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the Tweedie deviance at power 1.5, which can score the mean of any family."""
    root = np.sqrt(np.maximum(expected, 1e-6 * observed.mean()))
    return 4 * (np.sqrt(observed) - root) ** 2 / root


def held_out(model: Model, sample: pd.DataFrame, fold: np.ndarray, starts: Starts) -> pd.DataFrame:
    """Predict each haul, at its own effort, from a model fitted to the other folds."""
    effort = model.effort(sample)
    values = np.full((len(sample), 3), np.nan)
    for number in np.unique(fold):
        test = fold == number
        if refitted := refit_model(model, sample, ~test, starts):
            inputs = refitted.predictors(sample[test]), refitted.variances(sample[test])
            expected = refitted.estimate(*inputs) / effort[test]
            values[test] = np.column_stack(
                [
                    expected,
                    refitted.presence(*inputs, sample[test]),
                    refitted.log_density(sample[test], *inputs),
                ]
            )
    table = pd.DataFrame(values, columns=["expected", "presence", "log_density"])
    return table.assign(fold=fold, observed=sample[RATE].to_numpy())


def scores(predictions: pd.DataFrame) -> dict[str, float]:
    """Return the mean scores of held-out predictions, and the deviance's SE between folds."""
    scored = predictions.dropna(subset="expected")
    observed, expected = scored["observed"].to_numpy(), scored["expected"].to_numpy()
    if not observed.any():
        return {"cv_deviance": np.nan, "cv_hauls": 0}
    deviance = pd.Series(tweedie_deviance(observed, expected))
    null = tweedie_deviance(observed, np.array(observed.mean())).mean()
    return {
        "cv_deviance": deviance.mean(),
        "cv_deviance_se": deviance.groupby(scored["fold"].to_numpy()).mean().sem(),
        "cv_explained": 1 - deviance.mean() / max(null, 1e-300),
        "cv_log_score": scored["log_density"].mean(),
        "cv_bias": expected.sum() / observed.sum() - 1,
        "cv_hauls": len(scored),
    }
