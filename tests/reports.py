"""A simulated study whose findings are known without running it."""

import html
import json
import re

import numpy as np
import pandas as pd
import xarray as xr

from overlap.report.results import Results
from overlap.tables.write import unguarded

ODD = '=<b>x</b></script><img src=x onerror=alert(1)> & "é" $1_'
YEARS, DRAWS = [2001, 2002, 2003], 60
SITES = pd.DataFrame(
    {
        "site": ["_west", ODD],
        "label": ["West Bank", ODD],
        "lon": [1.0, 4.0],
        "lat": [55.7, 56.2],
        "animals": [300, 100],
    }
)


def cube(quarters=(1, 3)):
    """Every draw has a level of its own, which all its years share.

    So cod doubles, and the odd prey halves, in every draw, though the years' intervals overlap.
    Sprat rises by a fifth on average, with much noise. All three grow denser towards the east.
    """
    random = np.random.default_rng(1)
    lon, lat = np.arange(0.05, 5, 0.1), np.arange(55.025, 57, 0.05)
    by_year = np.array([[1, 1.5, 2], [1, 1.1, 1.2], [1, 0.7, 0.5]])[:, :, None] * np.ones(DRAWS)
    by_year[1] *= random.lognormal(0, 0.3, (3, DRAWS))
    by_year *= random.lognormal(0, 0.2, (3, 1, DRAWS)) * np.array([10, 300, 2])[:, None, None]
    levels = xr.DataArray(
        by_year, {"prey": ["cod", "sprat", ODD], "year": YEARS, "draw": range(DRAWS)}
    )
    seasons = xr.DataArray(np.array(quarters, float), {"quarter": list(quarters)})
    places = xr.DataArray(np.exp(0.3 * lon + 0.1 * (lat[:, None] - 56)), {"lat": lat, "lon": lon})
    return (levels * seasons * places).rename("density").assign_attrs(units="kg km-2")


def study(density=None, **sections):
    return {
        "title": ODD,
        "credit": "Simulated data",
        "density": {"file": cube() if density is None else density},
        "grid": {"cell_km": 10},
        "predators": {"grey_seal": {"sites": SITES, "kernel": "range", "range_km": 40}},
        "overlap": {"predators": []},
        "output": {"figures": [], "geotiff": False},
    } | sections


def results_of(folder):
    return Results(folder, json.loads((folder / "run.json").read_text(encoding="utf-8")))


def text_of(folder, part=r"<main>(.*)</main>"):
    """The words of a page, or of a part of it."""
    found = re.search(part, (folder / "report.html").read_text(encoding="utf-8"), re.S)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", found)).split())


def first_screen(folder):
    return text_of(folder, r'<section id="findings">(.*?)</section>')


def findings_in(folder, topic=None):
    """The rows of findings.csv; or those of one topic, by prey."""
    table = unguarded(pd.read_csv(folder / "findings.csv", dtype={"season": str}))
    return table if topic is None else table[table["topic"] == topic].set_index("prey")
