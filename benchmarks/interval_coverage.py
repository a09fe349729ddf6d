"""How often the default 95% intervals for availability cover a simulated truth.

Usage: python benchmarks/interval_coverage.py [SURVEYS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import overlap
from overlap.core.workers import Workers
from overlap.density.reduction import reduce_over_draws
from overlap.indices.availability import AvailabilitySummary
from overlap.survey.simulation import SimulatedPrey, simulate_survey

YEARS = [2001, 2002, 2003]
HAULOUTS = pd.DataFrame(
    {
        "site": ["orkney", "farnes", "donna_nook"],
        "lon": [-2.6, -1.63, 0.17],
        "lat": [59, 55.63, 53.48],
    }
)
TRUTHS = {
    "smooth": {},
    "smooth, schooling": {"schooling": True},
    "patchy": {"patchiness": 0.9, "patch_km": 110},
    "patchy, schooling": {"patchiness": 1.2, "patch_km": 140, "schooling": True},
}


def held(truth, draws):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=-1)
    return ((lower <= truth) & (truth <= upper)).mean()


def one_survey(seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    prey = [SimulatedPrey(name, seed=seed, **kind) for name, kind in TRUTHS.items()]
    hauls = overlap.read_survey(simulate_survey(prey, YEARS, 300, seed), list(TRUTHS))
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 15}, seed=seed, jobs=1, progress=False)
    lon, lat = surfaces.grid.lonlat[surfaces.cells].T
    targets = {
        "haul-out": overlap.predator_weights(surfaces, HAULOUTS),
        "rectangle": overlap.rectangle_weights(surfaces),
    }
    summaries = [AvailabilitySummary(surfaces, weights) for weights in targets.values()]
    reduce_over_draws(surfaces, summaries, Workers(1, progress=False))
    results = [summary.result() for summary in summaries]
    for i, species in enumerate(prey):
        density = np.column_stack([species.density(lon, lat, year) for year in YEARS])
        for (target, weights), found in zip(targets.items(), results, strict=True):
            matrix = weights.rows(slice(None))[:, surfaces.cells]
            truth = matrix @ density / matrix.sum(axis=1, keepdims=True)
            draws, estimate = (
                found[name].to_numpy()[:, i] for name in ("availability", "estimate")
            )
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=-1)
            yield {
                "truth": species.name,
                "target": target,
                "covered": held(truth, draws),
                "changes_covered": held(np.diff(np.log(truth)), np.diff(np.log(draws), axis=1)),
                "upper_over_lower": np.median(upper / lower),
                "total_over_truth": estimate.sum() / truth.sum(),
            }


def rows_of(seed):
    return list(one_survey(seed))


if __name__ == "__main__":
    surveys = int(sys.argv[1]) if len(sys.argv) > 1 else 80
    results = Parallel(-1)(delayed(rows_of)(seed) for seed in range(1, surveys + 1))
    table = pd.DataFrame([row for rows in results for row in rows])
    groups = table.groupby(["truth", "target"], sort=False)
    print(
        f"{surveys} simulated surveys of {300 * len(YEARS)} hauls, default formula and uncertainty"
    )
    print(groups.mean().assign(covered_se=groups["covered"].sem()).round(3).to_string())
