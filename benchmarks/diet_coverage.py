"""How often 95% intervals for a and m cover the truth in simulated diets that are hard to fit.

Usage: python benchmarks/diet_coverage.py [DATA_SETS] [KIND ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from joblib import Parallel, delayed

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

PREY, A, M = ["cod", "whiting", "sprat"], np.array([1, 0.5, 2]), 1.5
SETTINGS = {"model": "composition", "shared": ["m"], "priors": {"a": {"cod": 1}}}
SHORT = {"chains": 2, "draws": 200, "tune": 100}
QUIET = {"jobs": 1, "progress": False}
YEARS = [2001, 2002, 2003]
HAULOUTS = pd.DataFrame(
    {
        "site": list("ABCDEFGH"),
        "lon": [-2.6, -1.63, 0.17, -1.1, -2.0, 4.7, 7.9, 8.1],
        "lat": [59, 55.63, 53.48, 60.0, 57.4, 53.1, 54.2, 56.5],
    }
)


def shares(available, preference=1.0):
    appeal = A * preference * np.asarray(available) ** M
    return appeal / appeal.sum(axis=-1, keepdims=True)


def table_of(counts, like):
    return like.copy(data=counts).to_dataset("prey").to_dataframe().reset_index()


def shared_error(by, random):
    """6 sites in 4 years. Log errors have an SD of 0.8 that is shared, and 0.25 that is not."""
    labels = {"site": list("ABCDEF"), "year": range(2001, 2005), "prey": PREY}
    stated = xr.DataArray(random.lognormal(0, 0.8, (6, 4, 3)), labels)
    shape = (201, 6 if by == "site" else 1, 1, 3)
    errors = random.lognormal(0, 0.8, shape) * random.lognormal(0, 0.25, (201, 6, 4, 3))
    true, draws = stated * errors[0], stated * xr.DataArray(errors[1:], dims=("draw", *labels))
    diet = table_of(random.multinomial(100, shares(true)), stated)
    return diet, draws, {"likelihood": "multinomial"}


def clustered(random):
    """20 collections of 10 scats, whose prey vary by collection (SD 0.5) and from scat to scat."""
    available = pd.DataFrame(random.lognormal(0, 0.8, (20, 3)), columns=PREY)
    each = shares(available, random.lognormal(0, 0.5, (20, 3))).repeat(10, axis=0)
    counts = random.multinomial(1 + random.poisson(9, 200), [random.dirichlet(5 * s) for s in each])
    diet = pd.DataFrame(counts, columns=PREY).assign(collection=np.arange(200) // 10)
    settings = {"likelihood": "dirichlet-multinomial", "effects": {"a": "re(collection)"}}
    return diet, available.rename_axis("collection"), settings | {"join_on": ["collection"]}


def grams(random):
    """100 stomachs of varying size. Items are lognormal, and weigh 30, 10 and 3 g by prey."""
    available = pd.DataFrame(random.lognormal(0, 0.8, (100, 3)), columns=PREY).rename_axis("sample")
    weights, size = np.array([30, 10, 3]), 60 * random.lognormal(0, 0.6, (100, 1))
    items = random.poisson(size * shares(available) / weights)
    mass = np.vectorize(lambda count: random.lognormal(-0.18, 0.6, count).sum())(items) * weights
    return 0 * available + mass, available, {"likelihood": "tweedie"}


def whole_chain(random):
    """Patchy fish, 600 hauls, the default surfaces, and 100 items at 8 haul-outs in 3 years."""
    seed = int(random.integers(1e6))
    prey = [
        SimulatedPrey("cod", seed=seed, patchiness=0.9, patch_km=110),
        SimulatedPrey("whiting", seed=seed, patchiness=0.9, patch_km=110),
        SimulatedPrey("sprat", seed=seed, patchiness=1.2, patch_km=140, schooling=True),
    ]
    hauls = overlap.read_survey(simulate_survey(prey, YEARS, 200, seed), PREY)
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 20}, seed=seed, **QUIET)
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    matrix, (lon, lat) = (
        weights.rows(slice(None))[:, surfaces.cells],
        surfaces.grid.lonlat[surfaces.cells].T,
    )
    means = [
        [matrix @ one.density(lon, lat, y) / matrix.sum(axis=1) for one in prey] for y in YEARS
    ]
    labels = {"year": YEARS, "prey": PREY, "site": HAULOUTS["site"].tolist()}
    true = xr.DataArray(np.array(means), labels).transpose("site", "year", "prey")
    diet = table_of(random.multinomial(100, shares(true)), true)
    available = overlap.compute_availability(surfaces, weights, **QUIET)
    return diet, available, {"likelihood": "multinomial"}


KINDS = {
    "error-by-prey": partial(shared_error, "prey"),
    "error-by-site": partial(shared_error, "site"),
    "clustered": clustered,
    "grams": grams,
    "whole-chain": whole_chain,
}


def one(kind, seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    diet, available, settings = KINDS[kind](np.random.default_rng(seed))
    fit = overlap.fit_response(diet, available, seed=seed, **SETTINGS, **settings, **SHORT, **QUIET)
    table = fit.summary()[:3].assign(truth=[*A[1:], M], width=lambda t: t["upper"] / t["lower"])
    return table.assign(covered=table["truth"].between(table["lower"], table["upper"]))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for kind in sys.argv[2:] or KINDS:
        table = pd.concat(Parallel(-1)(delayed(one)(kind, seed) for seed in range(1, count + 1)))
        columns = {"truth": "first", "mean": "median", "width": "median", "rhat": "median"}
        found = table.groupby(["parameter", "prey"], sort=False).agg(columns | {"covered": "mean"})
        print(f"{kind}, {count} data sets\n{found.round(3).to_string()}", flush=True)
