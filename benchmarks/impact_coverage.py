"""How often the intervals of an impact's ratios cover a simulated, patchy truth.

Usage: python benchmarks/impact_coverage.py [SURVEYS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import shapely
from common import print_coverage
from interval_coverage import HAULOUTS, TRUTHS
from joblib import Parallel, delayed

import overlap
from overlap.impacts.impact import tidy
from overlap.survey.simulation import SimulatedPrey, simulate_survey

YEARS, QUIET = list(range(2001, 2007)), {"jobs": 1, "progress": False}
COLONIES = pd.DataFrame({"site": list("abc"), "lon": [-1, 3, 1.5], "lat": [56.3, 54.5, 58.5]})
IMPACTS = {"halved": (0, 0.5), "avoided": (1, 1), "both": (0.5, 0.5)}  # avoid, and multiplier


def true_ratios(surfaces, weights, area, species, avoid, multiplier):
    """Return the ratio by site and year, from 16 points in each cell."""
    grid, steps = surfaces.grid, (np.arange(4) - 1.5) / 4 * surfaces.grid.cell_m
    offsets = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 1, 2)
    lon, lat = grid.unproject((grid.centres + offsets).reshape(-1, 2)).T
    use = np.tile(weights.rows(slice(None)), 16) / 16
    inside = shapely.contains_xy(area, lon, lat)
    elsewhere = use * ~inside / (use @ ~inside)[:, None]
    known = np.tile(np.isin(np.arange(grid.size), surfaces.cells), 16)
    before, after = use[:, known], ((1 - avoid) * use + avoid * elsewhere)[:, known]
    density = np.column_stack([species.density(lon[known], lat[known], year) for year in YEARS])
    changed = density * np.where(inside[known], multiplier, 1)[:, None]
    return (after @ changed / after.sum(1)[:, None]) / (before @ density / before.sum(1)[:, None])


def one_survey(seed):
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    prey = [SimulatedPrey(name, seed=seed, **kind) for name, kind in TRUTHS.items()]
    hauls = overlap.read_survey(simulate_survey(prey, YEARS, 200, seed), list(TRUTHS))
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 15}, seed=seed, **QUIET)
    random, tables = np.random.default_rng(seed), []
    kernels = {"haul-out": (HAULOUTS, {}), "60 km": (COLONIES, {"kernel": "range", "range_km": 60})}
    for target, (sites, kernel) in kernels.items():
        weights = overlap.predator_weights(surfaces, sites, **kernel)
        corners = sites[["lon", "lat"]].to_numpy() + random.uniform([0.1, -0.3], [0.5, 0], (1, 2))
        area = shapely.union_all([shapely.box(x, y, x + 0.45, y + 0.25) for x, y in corners])
        for name, (avoid, multiplier) in IMPACTS.items():
            keys = {"avoid": avoid, "prey": dict.fromkeys(TRUTHS, multiplier)}
            found = overlap.compute_impact(surfaces, weights, area, **keys, **QUIET)
            for species in prey:
                truth = true_ratios(surfaces, weights, area, species, avoid, multiplier)
                labels = {"fish": species.name, "target": target, "impact": name}
                for period, values in (("ratio", truth.ravel()), ("mean_ratio", truth.mean(1))):
                    rows = tidy(found.sel(prey=species.name), period).query("site != ''")
                    tables.append(rows.assign(truth=values, period=period, **labels))
    return pd.concat(tables)


if __name__ == "__main__":
    surveys = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print(f"{surveys} simulated surveys of {len(YEARS)} years, default formula and uncertainty")
    table = pd.concat(Parallel(-1)(delayed(one_survey)(seed) for seed in range(1, surveys + 1)))
    for by in (["period"], ["period", "impact"], ["period", "target"], ["period", "fish"]):
        print_coverage(table, by)
