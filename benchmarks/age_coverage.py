"""How well catches and indices at age recover a simulated truth.

Usage: python benchmarks/age_coverage.py [SURVEYS]

Cohorts are uneven and patchy, and growth differs between places, cohorts and hauls. `key` compares
each year's catch at age with what the hauls truly held. `index` compares the mean density with the
sea's, and `index, key exact` does so with the key's error left out of the draws.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import print_coverage
from joblib import Parallel, delayed

import overlap
from overlap.survey.simulated_ages import SimulatedStock

YEARS, AGES, HAULS = range(2001, 2007), (1, 2, 3), 120
PREY = {f"cod{age}": {"species": "cod", "age": age} for age in AGES}
CLASSES_CM = {"many": 2, "few": 12}  # a haul's otoliths: one for each class of length


def of_key(hauls, truth):
    for name, age in zip(PREY, AGES, strict=True):
        years, catches = hauls.table["year"], hauls.table[name]
        draws = pd.DataFrame(np.exp(hauls.key_errors[name])).mul(catches, axis=0)
        lower, upper = draws.groupby(years).sum().quantile([0.025, 0.975], axis=1).to_numpy()
        true = truth[age].loc[hauls.table["haul"].astype(int)].groupby(years.to_numpy()).sum()
        found = {"estimate": catches.groupby(years).sum(), "lower": lower, "upper": upper}
        yield pd.DataFrame(found).assign(truth=true, age=age, topic="key")


def of_indices(hauls, stock, topic):
    quiet = {"jobs": 1, "progress": False}
    keys = {"grid": {"cell_km": 25}, "uncertainty": {"draws": 100}, "seed": stock.seed}
    surfaces = overlap.fit_surfaces(hauls, **keys, **quiet)
    table = overlap.age_indices(surfaces, **quiet).table
    lon, lat = surfaces.grid.lonlat[surfaces.cells].T
    pairs = zip(table["age"], table["year"], strict=True)
    truth = [stock.prey(age, year).density(lon, lat, year).mean() for age, year in pairs]
    return table[["age", "estimate", "lower", "upper"]].assign(truth=truth, topic=topic)


def one_survey(seed, otoliths):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    stock = SimulatedStock(seed, CLASSES_CM[otoliths])
    catches, aged, truth = stock.survey(YEARS, HAULS)
    hauls = overlap.read_survey(catches, PREY, ages=aged)
    tables = [*of_key(hauls, truth), of_indices(hauls, stock, "index")]
    tables.append(of_indices(replace(hauls, key_errors={}), stock, "index, key exact"))
    return pd.concat(tables).assign(otoliths=otoliths)


def report(table):
    thirds = table.groupby("topic")["truth"].transform(pd.qcut, 3, labels=False)
    print_coverage(table, ["topic", "otoliths"])
    print_coverage(table.assign(weakest_third=thirds == 0), ["topic", "weakest_third"])


if __name__ == "__main__":
    seeds = range(1, 1 + int(sys.argv[1] if len(sys.argv) > 1 else 10))
    tasks = (delayed(one_survey)(seed, otoliths) for seed in seeds for otoliths in CLASSES_CM)
    report(pd.concat(Parallel(-1)(tasks)))
