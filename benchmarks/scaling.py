"""The cost of ten times the hauls, cells or draws; a million records; and a thousand sites.

Usage: python benchmarks/scaling.py
"""

import sys
import tempfile

import numpy as np
import pandas as pd
from common import timed, watched

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

FORMULA = "te(x, y, k=12) + te(x, y, year, k=4) + s(log(depth), k=8) + f(year)"
SITES = pd.DataFrame({"site": ["orkney", "farnes"], "lon": [-2.6, -1.63], "lat": [59.0, 55.63]})


def survey(hauls):
    return simulate_survey([SimulatedPrey("cod")], range(2001, 2011), hauls // 10)


def job(source, cell_km=10.0, draws=100, sites=SITES, jobs=1):
    """From a table to availability for haul-outs and rectangles."""
    surfaces = overlap.fit_surfaces(
        overlap.read_survey(source, ["cod"]),
        grid={"cell_km": cell_km},
        surface={"formula": FORMULA},
        uncertainty={"draws": draws},
        jobs=jobs,
        progress=False,
    )
    for weights in (overlap.predator_weights(surfaces, sites), overlap.rectangle_weights(surfaces)):
        overlap.compute_availability(surfaces, weights, jobs=jobs, progress=False)
    return surfaces


if sys.argv[1:2] == ["million"]:
    job(sys.argv[2], draws=200, jobs=2)
elif sys.argv[1:2] == ["sites"]:
    table = survey(10_000)
    fitted = job(table, 2, 200, table[["lon", "lat"]][:1000].assign(site=np.arange(1000)), jobs=2)
    print(f"{fitted.grid.size:,} cells, {len(fitted.cells):,} of them supported")
else:
    small, large = survey(10_000), survey(100_000)
    job(small, draws=2)
    base = timed(job, small)[0]
    print(f"10,000 hauls, 10 km cells, 100 draws, one job: {base:.1f} s")
    for name, options in {
        "hauls": {"source": large},
        "cells": {"cell_km": 10**0.5},
        "draws": {"draws": 1000},
    }.items():
        print(
            f"ten times the {name}: {timed(job, **{'source': small} | options)[0] / base:.1f} "
            "times the time"
        )
    with tempfile.TemporaryDirectory() as folder:
        survey(1_000_000).to_csv(f"{folder}/million.csv", index=False)
        print(
            "a million records from CSV, 200 draws, two jobs: {:.0f} s, {:.2f} GB".format(
                *watched([sys.executable, __file__, "million", f"{folder}/million.csv"])
            )
        )
    print(
        "1,000 haul-outs, 200 draws, two jobs: {:.0f} s, {:.2f} GB".format(
            *watched([sys.executable, __file__, "sites"])
        )
    )
