"""Does fitting two surveys together predict each one's held-out hauls better than it does alone?

Usage: python benchmarks/fleets_held_out.py

The data are turbot in the beam trawl survey and NS-IBTS, in quarter 3 of 2004 to 2015. Each haul
is held out once, and predicted for its own gear and vessel. The score is the Tweedie deviance at
power 1.5, and lower is better. Its SE takes ICES rectangles as independent.
"""

import warnings

import numpy as np
import pandas as pd
from common import data_folder
from joblib import Parallel, delayed

import overlap
from overlap.surface.checks.validation import tweedie_deviance

FOLDS = 4
STATIONS = ["year", "lon", "lat", "depth", "survey", "gear", "vessel"]


def deviances(seen, held):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    hauls = overlap.read_survey(seen[[*STATIONS, "turbot"]], ["turbot"])
    quick = {"grid": {"cell_km": 20}, "uncertainty": {"draws": 0}, "jobs": 1, "progress": False}
    found = overlap.fit_surfaces(hauls, **quick).predict(held[STATIONS], extrapolate=True)
    return pd.Series(tweedie_deviance(held["turbot"], found["estimate"][0].values), held.index)


def one_fold(seen, held):
    alone = [deviances(seen[seen["survey"] == name], own) for name, own in held.groupby("survey")]
    return held.assign(together=deviances(seen, held), alone=pd.concat(alone))


if __name__ == "__main__":
    files, keys = data_folder() / "turbot" / "*.gz", {"years": [2004, 2015], "quarters": [3]}
    table = overlap.read_survey(files, ["turbot"], **keys).table.dropna(subset=["turbot", "depth"])
    fold = np.random.default_rng(1).permutation(len(table)) % FOLDS
    tasks = (delayed(one_fold)(table[fold != n], table[fold == n]) for n in range(FOLDS))
    for survey, own in pd.concat(Parallel(-1)(tasks)).groupby("survey"):
        gain = own["alone"] - own["together"]
        by_rectangle = (gain - gain.mean()).groupby(own["rectangle"]).sum()
        se = np.sqrt((by_rectangle**2).sum()) / len(own)
        print(
            f"{survey}: {len(own)} hauls, alone {own['alone'].mean():.3f}, together "
            f"{own['together'].mean():.3f}, gain {gain.mean():.3f} (SE {se:.3f})"
        )
