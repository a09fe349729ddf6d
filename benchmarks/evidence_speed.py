"""A default fit with its evidence, against release 0.2.0's fit alone, on one core each.

Usage: python benchmarks/evidence_speed.py

Then, under this code alone, the time and memory of a study with 10,000 samples at their positions.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import ROOT, timed, unpack_release, watched
from evidence_rates import DESIGNS

import overlap

QUIET = {"jobs": 1, "progress": False}


def diet_and_settings(name):
    if name == "seal":
        tables = map(overlap.published_table, ("seal_diet", "seal_availability"))
        return *tables, {"likelihood": "dirichlet-multinomial"}
    diet, draws, likelihood = DESIGNS[name](1, 0.8, np.random.default_rng(1))
    return diet, draws, {"likelihood": likelihood, "shared": ["m"]}


def fit_with_any_evidence(name):
    diet, availability, settings = diet_and_settings(name)
    fit = overlap.fit_response(diet, availability, model="composition", **settings, **QUIET)
    getattr(fit, "evidence", dict)()


def many_positions(folder):
    """Grams of each prey in simulated stomachs, which follow the density at their own place."""
    random, cube = np.random.default_rng(1), overlap.simulated_cube()
    cells = cube.mean("draw").to_dataset("prey").to_dataframe().dropna().reset_index()
    diet, prey = cells.sample(10_000, replace=True, random_state=1), cube["prey"].values.tolist()
    diet[["lon", "lat"]] += random.uniform(-0.01, 0.01, (len(diet), 2))
    share = diet[prey].div(diet[prey].sum(axis=1), axis=0)
    diet[prey] = random.gamma(2 * random.poisson(4 * share), 5)
    response = {"diet": diet, "availability": "positions", "unmatched": "drop"}
    response |= {"scales_km": [0, 25, 100, np.inf], "model": "composition", "measure": "mass"}
    overlap.run_study({"density": {"file": cube}, "response": response}, folder, progress=False)


def seconds_under(code, name):
    found = subprocess.run(
        [sys.executable, __file__, name],
        env=os.environ | {"PYTHONPATH": str(code)},
        check=True,
        stdout=subprocess.PIPE,
    )
    return float(found.stdout)


if __name__ == "__main__":
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    if len(sys.argv) == 3:
        many_positions(sys.argv[2])
    elif len(sys.argv) == 2:
        print(timed(fit_with_any_evidence, sys.argv[1])[0])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            unpack_release("8bef3f7", release := Path(scratch, "release"))
            for name in (*DESIGNS, "seal"):
                then, now = seconds_under(release, name), seconds_under(ROOT, name)
                print(
                    f"{name}: {now:.0f} s against {then:.0f} s, {now / then:.2f} times", flush=True
                )
            seconds, gb = watched([sys.executable, __file__, "positions", Path(scratch, "out")])
            print(f"10,000 positions: {seconds:.0f} s and {gb:.2f} GB")
