"""A first fit, a refit and a whole draw against mgcv's bam, one thread each; and two jobs.

Usage: python benchmarks/surface_speed.py
"""

import tempfile
from dataclasses import replace

import pandas as pd
from common import DRAWS, north_sea, refit_seconds, run_r, timed

import overlap
from overlap.core.workers import Workers, one_thread
from overlap.density.reduction import reduce_over_draws
from overlap.gam.basis import Basis
from overlap.indices.availability import AvailabilitySummary
from overlap.surface.model import fit_model

SITES = pd.DataFrame(
    {
        "site": ["ork", "fm", "fm", "dn"],
        "lon": [-2.6, -1.63, -2.56, 0.17],
        "lat": [59, 55.63, 56.19, 53.48],
    }
)

hauls, settings = north_sea()
surfaces = overlap.fit_surfaces(hauls, **settings)
records = surfaces.domain.records
weights = [
    overlap.predator_weights(surfaces, SITES),
    overlap.predator_weights(surfaces, SITES[2:3], kernel="range", range_km=30),
    overlap.rectangle_weights(surfaces),
]
rows = []

with tempfile.TemporaryDirectory() as folder:
    records.to_csv(f"{folder}/hauls.csv", index=False)
    for surface in surfaces.fitted_surfaces:
        sample = surfaces.sample(surface)
        # Each of our times includes its set-up: bases, factorisations and resampling.
        with one_thread():
            basis = Basis.of(surface.model.formula, sample)
            first = timed(fit_model, sample, basis, "delta-gamma")[0]
        refit = refit_seconds(surfaces, surface)
        alone = replace(
            surfaces, fitted_surfaces=[surface], units={surface.prey: ""}, _predictors={}
        )
        predict = (
            timed(
                reduce_over_draws,
                alone,
                (AvailabilitySummary(alone, w) for w in weights),
                Workers(1, progress=False),
            )[0]
            / DRAWS
        )
        theirs = map(float, run_r("mgcv.R", "speed", folder, surface.prey).split()[1:])
        rows.append((surface.prey, first, refit, refit + predict, *theirs))

table = pd.DataFrame(
    rows, columns=["prey", "first", "refit", "draw", "bam_first", "bam_refit"]
).set_index("prey")
table.loc["mean"] = table.mean()
ratios = {
    "first_ratio": table["bam_first"] / table["first"],
    "refit_ratio": table["bam_refit"] / table["refit"],
    "draw_ratio": table["bam_refit"] / table["draw"],
}
print("Seconds for both stages of one prey, and how many times faster than bam")
print(table.round(4).assign(**{name: ratio.round(1) for name, ratio in ratios.items()}).to_string())

for draws in (200, 1000):
    one, two = (
        timed(overlap.fit_surfaces, hauls, **settings, uncertainty={"draws": draws}, jobs=jobs)[0]
        for jobs in (1, 2)
    )
    print(
        f"fit_surfaces, 8 prey and {draws} draws: {one:.1f} s on one job, {two:.1f} s on two: "
        f"{one / two:.2f} times"
    )
