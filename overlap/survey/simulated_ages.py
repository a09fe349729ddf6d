"""A simulated survey with lengths and ages, whose true catch at each age is known."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from overlap.core.seeds import generator
from overlap.survey.simulation import SimulatedPrey, patches, simulate_survey

AGES = range(1, 6)


@dataclass(frozen=True)
class SimulatedStock:
    """Cohorts of uneven strength that halve each year, with patches of their own at each age.

    Growth differs between places, cohorts and hauls, so that lengths overlap between ages and no
    one key is right. At most one fish a haul is aged in each `class_cm` of length.
    """

    seed: int = 1
    class_cm: int = 4
    patchiness: float = 0.6

    def prey(self, age: int, year: int) -> SimulatedPrey:
        """Return one age in one year. Its `density` is the truth."""
        power = 0.4 * age - 1  # older fish lie deeper
        prey = SimulatedPrey(f"age {age}", 1, False, power, self.seed, self.patchiness)
        lon, lat = simulate_survey([], [0], 500)[["lon", "lat"]].to_numpy().T
        recruits = 120 * generator(self.seed, "recruits", year - age).lognormal(0, 0.8)
        return replace(prey, mean=recruits / 2**age / prey.density(lon, lat, year).mean())

    def _caught(self, hauls: pd.DataFrame, age: int, year: int) -> pd.DataFrame:
        """Return a row for each fish of one age that a year's hauls caught."""
        random = generator(self.seed, f"fish of {year}", age)
        lon, lat = hauls[["lon", "lat"]].to_numpy().T
        counts = random.poisson(self.prey(age, year).catches(lon, lat, year))
        growth = 0.08 * patches(self.seed, "growth", lon, lat, 300)
        growth += generator(self.seed, "growth", year - age).normal(0, 0.05)
        growth += random.normal(0, 0.03, len(hauls))
        haul = np.repeat(np.arange(len(hauls)), counts)
        usual_cm = 70 * (1 - np.exp(-0.3 * age))
        lengths = usual_cm * np.exp(growth[haul] + random.normal(0, 0.12, len(haul)))
        return pd.DataFrame({"haul": hauls.index[haul], "age": age, "length_cm": np.floor(lengths)})

    def survey(self, years: range, hauls: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return the catches at length, the fish that were aged, and each haul's catch by age."""
        stations = simulate_survey([], years, hauls, self.seed).assign(month=2)
        stations.index += 1
        by_year = [(year, stations[stations["year"] == year]) for year in years]
        each = [self._caught(own, age, year) for year, own in by_year for age in AGES]
        fish = pd.concat(each, ignore_index=True)
        counts = fish.groupby(["haul", "length_cm"]).size().reset_index(name="catch")
        catches = stations.reset_index(names="haul").merge(counts, how="left", on="haul")
        shuffled = fish.sample(frac=1, random_state=generator(self.seed, "otoliths"))
        aged = shuffled.groupby(["haul", shuffled["length_cm"] // self.class_cm]).head(1)
        aged = aged.sort_values(["haul", "length_cm"], ignore_index=True)
        truth = pd.crosstab(fish["haul"], fish["age"]).reindex(stations.index, fill_value=0)
        return catches.fillna({"catch": 0}).assign(species="cod"), aged, truth


def simulated_ages() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A small simulated survey of cod, with its catches at length and its aged fish.

    Returns
    -------
    tuple of pandas.DataFrame
        Plain tables for `read_survey`: the first for `files`, and the second for `ages`.

    Examples
    --------
    >>> simulated_ages()[1].columns.tolist()
    ['haul', 'age', 'length_cm']
    """
    return SimulatedStock(class_cm=8).survey(range(2017, 2025), 60)[:2]
