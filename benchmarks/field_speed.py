"""The default model on one thread: against release 0.1.0's, against bam, and by periods.

Usage: python benchmarks/field_speed.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ONE_THREAD, PREY, data_folder, refit_seconds, run_r, timed

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

RELEASE = "6c1f4dc"  # 0.1.0
ROOT = Path(__file__).resolve().parents[1]
QUICK = {"grid": {"crs": "EPSG:3035", "cell_km": 20}, "jobs": 1, "progress": False}
FIRST_FIT = f"""
import time, overlap
hauls, fit = overlap.read_survey("survey.csv", {list(PREY)}), overlap.fit_surfaces
start = time.perf_counter()
fit(hauls, uncertainty={{"draws": 0}}, **{QUICK})
print((time.perf_counter() - start) / {len(PREY)})
"""


def first_fit(source, folder):
    """Seconds a prey for the code in `source`, with the grid and any mesh."""
    command = [sys.executable, "-W", "ignore", "-c", FIRST_FIT]
    settings = os.environ | ONE_THREAD | {"PYTHONPATH": str(source)}
    return float(subprocess.check_output(command, cwd=folder, env=settings))


def by_periods(correlated, years):
    table = simulate_survey([SimulatedPrey("cod", patchiness=0.9)], range(1951, 1951 + years), 300)
    formula = f"f(year) + field(x, y, k=400) + field(x, y, by=year, k=100, correlated={correlated})"
    options = {"surface": {"formula": formula}, "uncertainty": {"draws": 50}} | QUICK
    return timed(overlap.fit_surfaces, overlap.read_survey(table, ["cod"]), **options)[0]


real = overlap.read_survey(data_folder() / "ns-ibts/*.zip", PREY, years=[2008, 2015], quarters=[1])
table = real.table[["year", "lon", "lat", "depth", *PREY]].dropna()
table = table[np.arange(len(table)) % 4 > 0]
with tempfile.TemporaryDirectory() as folder:
    old = Path(folder, "old")
    old.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "overlap", "grids"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
    table.to_csv(f"{folder}/survey.csv", index=False)
    ours, theirs = first_fit(ROOT, folder), first_fit(old, folder)
    print(f"First fit of {len(table):,} hauls: {ours:.2f} s a prey, {theirs:.2f} s in 0.1.0")
    print(f"  {ours / theirs:.1f} times as long")

    hauls = overlap.read_survey(table, ["whiting", "sandeel"])
    surfaces = overlap.fit_surfaces(hauls, uncertainty={"draws": 0}, **QUICK)
    surfaces.domain.records.assign(quarter=1).to_csv(f"{folder}/hauls.csv", index=False)
    for surface in surfaces.fitted_surfaces:
        ours = refit_seconds(surfaces, surface)
        theirs = float(run_r("mgcv.R", "periods", folder, surface.prey).split()[1])
        print(
            f"Refit of {surface.prey}: {ours:.4f} s, bam {theirs:.1f} s: {theirs / ours:.0f} times"
        )

for correlated in (False, True):
    few, many = by_periods(correlated, 5), by_periods(correlated, 50)
    print(
        f"correlated={correlated}: 5 periods {few:.1f} s, 50 {many:.1f} s: {many / few:.1f} times"
    )
