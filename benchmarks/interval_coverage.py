"""How often the default 95% intervals for availability cover a simulated truth.

Usage: python benchmarks/interval_coverage.py [SURVEYS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

YEARS = [2001, 2002, 2003]
HAULOUTS = pd.DataFrame(
    {
        "site": ["orkney", "farnes", "donna_nook"],
        "lon": [-2.6, -1.63, 0.17],
        "lat": [59, 55.63, 53.48],
    }
)


def one_survey(seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    prey = [SimulatedPrey("mild", seed=seed), SimulatedPrey("schooling", schooling=True, seed=seed)]
    hauls = overlap.read_survey(simulate_survey(prey, YEARS, 300, seed), ["mild", "schooling"])
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 15}, seed=seed, jobs=1, progress=False)
    lon, lat = surfaces.grid.lonlat[surfaces.cells].T
    rows = []
    for kind, weights in {
        "haul-out": overlap.predator_weights(surfaces, HAULOUTS),
        "rectangle": overlap.rectangle_weights(surfaces),
    }.items():
        found = overlap.compute_availability(surfaces, weights, jobs=1, progress=False)
        lower, upper = np.quantile(found["availability"], [0.025, 0.975], axis=-1)
        matrix = weights.rows(slice(None))[:, surfaces.cells]
        for i, species in enumerate(prey):
            density = np.column_stack([species.density(lon, lat, year) for year in YEARS])
            truth = matrix @ density / matrix.sum(axis=1, keepdims=True)
            low, high = (truth < lower[:, i]).mean(), (truth > upper[:, i]).mean()
            width = np.median(upper[:, i] / lower[:, i])
            rows.append((species.name, kind, 1 - low - high, low, high, width))
    return rows


if __name__ == "__main__":
    surveys = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    results = Parallel(-1)(delayed(one_survey)(seed) for seed in range(1, surveys + 1))
    columns = ["catches", "target", "covered", "truth_below", "truth_above", "upper_over_lower"]
    groups = pd.DataFrame([row for rows in results for row in rows], columns=columns).groupby(
        columns[:2]
    )
    print(
        f"{surveys} simulated surveys of {300 * len(YEARS)} hauls, default formula and uncertainty"
    )
    print(groups.mean().assign(covered_se=groups["covered"].sem()).round(3).to_string())
