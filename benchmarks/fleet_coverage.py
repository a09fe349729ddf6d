"""How well two surveys are fitted together, against a simulated truth.

Usage: python benchmarks/fleet_coverage.py [SURVEYS]

The first survey avoids the shallows. The second starts halfway, fishes only shallower water, and
catches four times as much, with more scatter. The truths are the patchy ones of trend_coverage.py,
times a niche in depth.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import shapely
from common import print_coverage
from interval_coverage import TRUTHS
from joblib import Parallel, delayed
from trend_coverage import YEARS, TrendingPrey

import overlap
from grids.grid import Grid
from overlap.survey.simulation import simulate_survey, simulated_depth

CATCHABILITY = 4
PATCHY = {name: kind for name, kind in TRUTHS.items() if "patchiness" in kind}
SITES = pd.DataFrame(
    {
        "site": ["Donna Nook", "Farnes", "Tay", "Moray Firth", "Dogger", "Fladen", "Ekofisk"],
        "lon": [0.3, -1.5, -2.5, -2.6, 2.5, 0.5, 3.2],
        "lat": [53.55, 55.63, 56.45, 57.8, 55.0, 58.5, 56.5],
    }
)
COASTAL = np.arange(len(SITES)) < 4
SEA = Grid.around([-3.5, 7], [53.3, 60.3], cell_km=50)


def depth_at(lon, lat):
    shore_km = shapely.distance(SEA.land.simplify(3e3), shapely.points(SEA.project(lon, lat))) / 1e3
    return np.minimum(simulated_depth(lon, lat), 6 + 0.7 * shore_km)


def niche(seed, name, depth):
    """A factor that peaks at a depth of its own for each truth, often in the shallows."""
    best = np.exp(np.random.default_rng([seed, len(name)]).uniform(np.log(12), np.log(60)))
    return np.exp(-(np.log(depth / best) ** 2) / 2)


def two_surveys(prey, seed):
    table = simulate_survey(prey, YEARS.tolist(), 1200, seed)
    table["depth"] = depth_at(table["lon"], table["lat"])
    first = table.iloc[::2].query("depth > 30").groupby("year").head(160).assign(survey="offshore")
    later = table.iloc[1::2].query("depth < 42 and year > @YEARS.mean()")
    second = later.groupby("year").head(80).assign(survey="inshore")
    luck = np.random.default_rng(seed).gamma(3, 1 / 3, (len(second), len(prey)))
    second[[species.name for species in prey]] *= CATCHABILITY * luck
    both = pd.concat([first, second])
    return both.assign(**{p.name: both[p.name] * niche(seed, p.name, both["depth"]) for p in prey})


def one_survey(seed):
    """Return each site's levels and trend from both surveys and from the first, with the truth."""
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    prey = [TrendingPrey(name, seed=seed, **kind) for name, kind in PATCHY.items()]
    table, quiet, tables = two_surveys(prey, seed), {"jobs": 1, "progress": False}, []
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-4, 7.6, 0.1), np.arange(53, 60.6, 0.05)))
    keys = {
        "grid": {"cell_km": 15, "crs": SEA.crs.to_wkt()},
        "covariates": {
            "depth": pd.DataFrame({"lon": lon, "lat": lat, "depth": depth_at(lon, lat)})
        },
    }
    for used, hauls in {"both": table, "first": table.query("survey == 'offshore'")}.items():
        hauls = overlap.read_survey(hauls, list(PATCHY))
        surfaces = overlap.fit_surfaces(hauls, seed=seed, **keys, **quiet)
        ratios = (
            surfaces.catchability().query("survey == 'inshore'").rename(columns={"prey": "fish"})
        )
        tables.append(ratios.assign(topic="catchability", truth=CATCHABILITY, used=used, place=""))
        weights = overlap.predator_weights(surfaces, SITES, kernel="range", range_km=40)
        found = overlap.compute_availability(surfaces, weights, **quiet)
        matrix = weights.rows(slice(None))[:, surfaces.cells]
        lon, lat = surfaces.grid.lonlat[surfaces.cells].T
        for species in prey:
            density = np.column_stack([species.density(lon, lat, year) for year in YEARS])
            density *= niche(seed, species.name, surfaces.depth[surfaces.cells])[:, None]
            truth = matrix @ density / matrix.sum(axis=1, keepdims=True)
            change = np.exp(np.polyfit(YEARS, np.log(truth.T), 1)[0] * np.ptp(YEARS))
            draws, labels = found.sel(prey=species.name), {"fish": species.name, "used": used}
            place = np.where(COASTAL, "coastal", "offshore")
            trend = overlap.trends(draws).assign(topic="trend", truth=change, place=place)
            levels = overlap.summarise(draws).assign(topic="level", truth=truth.ravel())
            half = np.where(levels["year"] > YEARS.mean(), ", later years", ", earlier years")
            levels["place"] = np.char.add(place.repeat(len(YEARS)), half)
            tables += [trend.assign(**labels), levels.assign(**labels)]
    columns = ["topic", "used", "place", "fish", "estimate", "lower", "upper", "truth"]
    return pd.concat(table[columns] for table in tables if len(table)).assign(seed=seed)


def report(table):
    print_coverage(table, ["topic", "place", "used"])
    print_coverage(table, ["topic", "used", "fish"])


if __name__ == "__main__":
    seeds = range(1, 1 + int(sys.argv[1] if len(sys.argv) > 1 else 20))
    report(pd.concat(Parallel(-1)(map(delayed(one_survey), seeds))))
