"""`overlap run` on simulated surveys: the cost of ten times the size, and the most memory.

Usage: python benchmarks/scaling.py [ten-times | million | million-splines | sites] ...
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import timed, watched

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

SPLINES = "te(x, y, k=12) + te(x, y, year, k=4) + s(log(depth), k=8) + f(year)"
SITES = "site,lon,lat\norkney,-2.6,59.0\nfarnes,-1.63,55.63\n"
STUDY = """
[survey]
files = "hauls.csv"
[prey]
cod = {{}}
[grid]
cell_km = {cell_km}
[uncertainty]
draws = {draws}
[predators.seal]
sites = "sites.csv"
kernel = "power-law"
{more}
"""


def study(folder, years=4, hauls=400, cell_km=10, draws=100, sites=SITES, more=""):
    """Write a study with so many `hauls` a year, and all checks."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    survey = simulate_survey([SimulatedPrey("cod")], range(1981, 1981 + years), hauls)
    survey.to_csv(folder / "hauls.csv", index=False)
    (folder / "sites.csv").write_text(sites)
    (folder / "study.toml").write_text(STUDY.format(cell_km=cell_km, draws=draws, more=more))
    return folder / "study.toml"


def ten_times(folder):
    """On one job and without figures, whose fixed cost would flatter the ratios."""

    def seconds(**size):
        file = study(folder, more="[output]\nfigures = []", **size)
        return timed(overlap.run_study, file, file.parent / "out", jobs=1, progress=False)[0]

    seconds(hauls=50, draws=2)  # loads the libraries and the coast
    base = seconds()
    print(f"1,600 hauls in 4 years, 10 km cells, 100 draws: {base:.1f} s", flush=True)
    larger = {"hauls": 4000, "cell_km": 10**0.5, "years": 40, "draws": 1000}
    for name, (key, value) in zip(
        ("hauls", "cells", "periods", "draws"), larger.items(), strict=True
    ):
        print(f"ten times the {name}: {seconds(**{key: value}) / base:.1f} times that", flush=True)


def whole(label, file):
    command = [sys.executable, "-m", "overlap", "run", file, "--out", file.parent / "out"]
    print("{}: {:.0f} s, {:.2f} GB".format(label, *watched(command)), flush=True)


def million(folder, more=""):
    whole("a million records, 25 draws", study(folder, 10, 100_000, draws=25, more=more))


def thousand_sites(folder):
    places = simulate_survey([], [2001], 1000)[["lon", "lat"]].assign(site=np.arange(1000))
    whole("1,000 haul-outs on 2 km cells", study(folder, cell_km=2, sites=places.to_csv()))


CASES = {
    "ten-times": ten_times,
    "million": million,
    "million-splines": lambda folder: million(folder, f'[surface]\nformula = "{SPLINES}"'),
    "sites": thousand_sites,
}
with tempfile.TemporaryDirectory() as scratch:
    for case in sys.argv[1:] or CASES:
        CASES[case](scratch)
