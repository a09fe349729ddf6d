"""Blocked cross-validation on the North Sea data against mgcv's delta-gamma, on the same folds.

Usage: python benchmarks/cross_validation.py
"""

import tempfile

import numpy as np
import pandas as pd
from common import north_sea, run_r

import overlap
from overlap.surface.checks.validation import held_out, spatial_folds, tweedie_deviance

hauls, settings = north_sea()
surfaces = overlap.fit_surfaces(hauls, uncertainty={"draws": 0}, **settings)
fold = spatial_folds(surfaces.domain.records, 5, None, seed=1)


def losses(y, presence, amount):
    """Per haul: the Tweedie deviance of the mean, and the sum of the two stages' own deviances."""
    ratio, chance = np.where(y > 0, y / amount, 1), np.where(y > 0, presence, 1 - presence)
    own = 2 * (ratio - 1 - np.log(ratio) - np.log(np.maximum(chance, 1e-15)))
    return {"tweedie": tweedie_deviance(y, presence * amount), "delta-gamma": own}


rows = []
with tempfile.TemporaryDirectory() as folder:
    surfaces.domain.records.assign(fold=fold).to_csv(f"{folder}/hauls.csv", index=False)
    run_r("mgcv.R", "validate", folder, *surfaces.prey)
    for surface in surfaces.fitted_surfaces:
        ours, theirs = (
            held_out(
                surface.model,
                surfaces.sample(surface),
                fold[surface.rows],
                surface.model.starts(surface.model.solved(surfaces.sample(surface))),
            ),
            pd.read_csv(f"{folder}/{surface.prey}.csv"),
        )
        y = ours["observed"].to_numpy()
        mine, other = (
            losses(y, ours["presence"], ours["expected"] / ours["presence"]),
            losses(y, theirs["presence"], theirs["amount"]),
        )
        for score in mine:
            gap = pd.Series(np.asarray(mine[score] - other[score]))
            se = gap.groupby(ours["fold"]).mean().sem()
            rows.append(
                (score, surface.prey, mine[score].mean(), other[score].mean(), se, gap.mean() <= se)
            )

table = pd.DataFrame(
    rows, columns=["score", "prey", "ours", "mgcv", "se_of_difference", "no_worse"]
)
for score, part in table.groupby("score", sort=False):
    print(
        f"{score} deviance per haul: no worse within one SE for {part['no_worse'].sum()} of "
        f"{len(part)} prey"
    )
    print(part.drop(columns="score").to_string(index=False, float_format="%.4g"))
