"""How often a default fit claims a response, or switching, in simulated diets of known truth.

Usage: python benchmarks/evidence_rates.py [DATA_SETS] [DESIGN ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from joblib import Parallel, delayed

import overlap

PREY, A = ["cod", "whiting", "sprat"], np.array([1, 0.5, 2])
TRUTHS = [(0, 1.0), (1, 0.0), (1, 0.8), (2, 0.8)]  # m, and the SD of tastes
SETTINGS = {"model": "composition", "shared": ["m"], "chains": 2, "draws": 300}


def drawn(stated, errors):
    """The true availability, and 200 more draws of the same error."""
    return stated * errors[0], stated * xr.DataArray(errors[1:], dims=("draw", *stated.dims))


def mass(m, taste, random):
    """Grams in 6 stomachs of varying size at each of 30 sites.

    Log errors have an SD of 0.6 that all sites of a prey share, and 0.5 that is a site's own.
    """
    stated = xr.DataArray(random.lognormal(0, 0.6, (30, 3)), {"site": range(30), "prey": PREY})
    errors = random.lognormal(0, 0.6, (201, 1, 3)) * random.lognormal(0, 0.5, (201, 30, 3))
    true, draws = drawn(stated, errors)
    appeal = (A * true.values**m * random.lognormal(0, taste, (30, 3))).repeat(6, axis=0)
    grams_each, size = np.array([12, 8, 3]), 100 * random.lognormal(0, 0.5, (180, 1))
    items = random.poisson(size * appeal / appeal.sum(axis=1, keepdims=True) / grams_each)
    grams = np.vectorize(lambda n: random.lognormal(-0.18, 0.6, n).sum())(items) * grams_each
    return pd.DataFrame(grams, columns=PREY).assign(site=np.arange(180) // 6), draws, "tweedie"


def lasting(m, taste, random):
    """80 items at each of 8 sites in 6 years. A site's taste lasts, as does much of its prey."""
    labels = {"site": range(8), "year": range(2001, 2007), "prey": PREY}
    stated = random.lognormal(0, 0.7, (8, 1, 3)) * random.lognormal(0, 0.4, (8, 6, 3))
    errors = random.lognormal(0, 0.4, (201, 8, 1, 3)) * random.lognormal(0, 0.3, (201, 8, 6, 3))
    true, draws = drawn(xr.DataArray(stated, labels), errors)
    tastes = random.lognormal(0, taste, (8, 1, 3)) * random.lognormal(0, taste / 3, (8, 6, 3))
    appeal = A * true**m * tastes
    counts = true.copy(data=random.multinomial(80, appeal / appeal.sum("prey")))
    return counts.to_dataset("prey").to_dataframe().reset_index(), draws, "multinomial"


DESIGNS = {"mass": mass, "lasting": lasting}


def one(design, m, taste, seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    diet, draws, likelihood = DESIGNS[design](m, taste, np.random.default_rng(seed))
    fit = overlap.fit_response(
        diet, draws, likelihood=likelihood, seed=seed, jobs=1, progress=False, **SETTINGS
    )
    evidence = fit.evidence()
    low, mean, high = evidence.loc[0, ["m_lower", "m", "m_upper"]]
    return {
        "mean m": mean,
        "m covered": low <= m <= high if m else np.nan,
        "responds": evidence["responds"].any(),
        "switching": (evidence["switching"] != "unclear").any(),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for design in sys.argv[2:] or DESIGNS:
        for m, taste in TRUTHS:
            sets = Parallel(-1)(delayed(one)(design, m, taste, s) for s in range(1, count + 1))
            rates = pd.DataFrame(sets).astype(float).mean().round(3).to_dict()
            print(f"{design}, m = {m}, tastes' SD {taste}, {count} sets: {rates}", flush=True)
