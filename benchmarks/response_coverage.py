"""How often 95% intervals cover the truth in data simulated from two published responses.

Usage: python benchmarks/response_coverage.py [DATA_SETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import overlap

KJ = {"sandeel_m": 15.1, "sandeel_l": 40.4, "sandeel_xl": 86.9, "sprat": 135.0}
GUILLEMOT = {"a": [0.00394, 0.00282, 0.000441, 0.0166], "t": 1 / 57.7, "m": 1.003}
IDENTIFIED = [0.844, 0.844, 0.844, 0.769]
MURRE = {"a": [1, 2, 0.1], "m": [0.75, 0.30, 0.96]}


def guillemot(random, seed):
    """13 seasons of about 1,100 items, as in Smout et al. (2013); availability has a CV of 20%."""
    stated = pd.DataFrame(
        100 ** random.uniform(0.3, 1, (13, 4)), pd.RangeIndex(13, name="year") + 1992, list(KJ)
    )
    true = stated * random.lognormal(-np.log(1.04) / 2, np.sqrt(np.log(1.04)), stated.shape)
    response = overlap.Response.from_parameters("energy", list(KJ), energy=KJ, **GUILLEMOT)
    items = random.poisson(2000 * response.predict(true).squeeze())
    known = random.binomial(items, IDENTIFIED)
    diet = pd.DataFrame(known, stated.index, list(KJ)).assign(unknown=(items - known).sum(axis=1))
    fit = overlap.fit_response(
        diet,
        stated.join((0.2 * stated).add_suffix("_sd")),
        model="energy",
        energy=KJ,
        exposure=2000,
        unidentified="unknown",
        shared={"p_identified": [list(KJ)[:3]]},
        draws=400,
        tune=400,
        chains=2,
        seed=seed,
        jobs=1,
        progress=False,
    )
    return (
        fit.summary().assign(truth=np.hstack([*GUILLEMOT.values(), IDENTIFIED])).drop(index=[7, 8])
    )


def murre(random, seed):
    """15 years of 200 items; m is from Buren et al. (2012), and a is made up."""
    prey = ["small_capelin", "large_capelin", "other"]
    available = pd.DataFrame(
        random.lognormal(1, 1, (15, 3)), pd.RangeIndex(15, name="year") + 1995, prey
    )
    shares = (
        overlap.Response.from_parameters("composition", prey, **MURRE).predict(available).squeeze()
    )
    diet = pd.DataFrame(random.multinomial(200, shares), available.index, prey)
    fit = overlap.fit_response(
        diet,
        available,
        model="composition",
        likelihood="multinomial",
        method="ml",
        priors={"a": {"small_capelin": 1}},
        seed=seed,
    )
    return fit.summary().assign(truth=np.hstack(list(MURRE.values()))[1:])


def one(study, seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    return study(np.random.default_rng(seed), seed)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for study, method in (
        (guillemot, "NUTS, latent availability, default priors"),
        (murre, "maximum likelihood"),
    ):
        table = pd.concat(Parallel(-1)(delayed(one)(study, seed) for seed in range(1, count + 1)))
        table["covered"] = table["truth"].between(table["lower"], table["upper"])
        print(
            f"{study.__name__} ({method}), {count} data sets: {table['covered'].mean():.1%} covered"
        )
        print(
            table.groupby(["parameter", "prey"], sort=False)
            .agg({"truth": "first", "mean": "median", "covered": "mean"})
            .to_string(float_format="%.3g")
        )
