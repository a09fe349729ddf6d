"""How often trends' intervals cover a simulated truth, and how often each verdict is wrong.

Usage: python benchmarks/trend_coverage.py [SURVEYS]
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from interval_coverage import HAULOUTS, TRUTHS
from joblib import Parallel, delayed
from scipy import special

import overlap
from overlap.core.ratios import Interval
from overlap.report.trust import WORDS, width_gravity
from overlap.survey.simulation import SimulatedPrey, patches, simulate_survey

YEARS = np.arange(2001, 2009)
COLONIES = pd.DataFrame({"site": list("abc"), "lon": [-1, 3, 1.5], "lat": [56.3, 54.5, 58.5]})


@dataclass(frozen=True)
class TrendingPrey(SimulatedPrey):
    """Over the years each stage changes by a Matern field, and all amounts by a common factor."""

    def _stages(self, lon, lat, year):
        presence, amount = super()._stages(lon, lat, year)
        time = (year - YEARS.mean()) / np.ptp(YEARS)
        of_presence, of_amount = (
            0.8 * time * patches(self.seed, f"{self.name} trend of {stage}", lon, lat, 200)
            for stage in ("presence", "amount")
        )
        common = 0.5 * time * np.random.default_rng(self.seed).normal()
        return special.expit(special.logit(presence) + of_presence), amount * np.exp(
            of_amount + common
        )


def one_survey(seed):
    """Return the trend and the last year's level of each place and prey, with their truths."""
    warnings.simplefilter("ignore", overlap.OverlapWarning)
    prey = [TrendingPrey(name, seed=seed, **kind) for name, kind in TRUTHS.items()]
    hauls = overlap.read_survey(simulate_survey(prey, YEARS.tolist(), 200, seed), list(TRUTHS))
    quiet = {"jobs": 1, "progress": False}
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 20}, seed=seed, **quiet)
    lon, lat = surfaces.grid.lonlat[surfaces.cells].T
    targets = {
        "haul-out": overlap.predator_weights(surfaces, HAULOUTS),
        "30 km": overlap.predator_weights(surfaces, COLONIES, kernel="range", range_km=30),
        "rectangle": overlap.rectangle_weights(surfaces),
    }
    tables = []
    for target, weights in targets.items():
        found = overlap.compute_availability(surfaces, weights, **quiet)
        matrix = weights.rows(slice(None))[:, surfaces.cells]
        for species in prey:
            density = np.column_stack([species.density(lon, lat, year) for year in YEARS])
            truth = matrix @ density / matrix.sum(axis=1, keepdims=True)
            change = np.exp(np.polyfit(YEARS, np.log(truth.T), 1)[0] * np.ptp(YEARS))
            draws, labels = found.sel(prey=species.name), {"fish": species.name, "target": target}
            level = overlap.summarise(draws.isel(year=-1))
            tables.append(overlap.trends(draws).assign(topic="trend", truth=change, **labels))
            tables.append(level.assign(topic="level", truth=truth[:, -1], **labels))
    return pd.concat(tables)[["topic", "fish", "target", *Interval._fields, "truth"]]


def report(table):
    side = Interval(table["estimate"], table["lower"], table["upper"]).side
    error = abs(np.log(table["estimate"] / table["truth"]))
    table = table.assign(
        covered=table["truth"].between(table["lower"], table["upper"]),
        clear=side != 0,
        wrong_way=side * np.log(table["truth"]) < 0,
        error=np.exp(error),
        off_twofold=error > np.log(2),
        width=pd.cut(table["upper"] / table["lower"], [1, 2, 3, 4, 5, 7, 10, 15, 30, np.inf]),
        verdict=[WORDS[width_gravity(Interval(*row))] for row in table[[*Interval._fields]].values],
    )
    trends = table[table["topic"] == "trend"]
    for by in (["target"], ["fish"]):
        print(trends.groupby(by)[["covered", "clear", "wrong_way"]].mean().round(3), end="\n\n")
    errors = {"count": ("error", "size"), "median_error": ("error", "median")}
    errors |= {name: (name, "mean") for name in ("off_twofold", "covered")}
    for by in ("width", "verdict"):
        print(table.groupby(["topic", by], observed=True).agg(**errors).round(3), end="\n\n")
    print(trends[trends["clear"]].groupby("verdict")["wrong_way"].agg(["size", "mean"]).round(3))


if __name__ == "__main__":
    surveys = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print(f"{surveys} simulated surveys of {len(YEARS)} years, default formula and uncertainty")
    results = Parallel(-1)(delayed(one_survey)(seed) for seed in range(1, surveys + 1))
    report(pd.concat(results, ignore_index=True))
