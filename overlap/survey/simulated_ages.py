"""A simulated survey with lengths and ages, whose true catch at each age is known."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from overlap.core.seeds import generator
from overlap.survey.simulation import SimulatedPrey, patches, simulate_survey

AGES = range(1, 6)


@dataclass(frozen=True)
class SimulatedStock:
    """Cohorts of uneven strength, each age with patches of its own.

    Growth differs between places, cohorts and hauls, so that lengths overlap between ages and no
    one key is right. At most one fish a haul is aged in each `class_cm` of length.
    """

    seed: int = 1
    class_cm: int = 4
    patchiness: float = 0.6

    def prey(self, age: int, year: int) -> SimulatedPrey:
        """Return one age in one year. Its `density` is the truth."""
        recruits = 120 * generator(self.seed, "recruits", year - age).lognormal(0, 0.8)
        traits = {"depth_power": 0.4 * age - 1, "seed": self.seed, "patchiness": self.patchiness}
        return SimulatedPrey(f"age {age}", recruits * np.exp(-0.7 * age), **traits)  # type: ignore[arg-type]

    def _caught(self, hauls: pd.DataFrame, age: int, year: int) -> pd.DataFrame:
        """Return a row for each fish of one age that a year's hauls caught."""
        random, (lon, lat) = (
            generator(self.seed, f"fish of {year}", age),
            hauls[["lon", "lat"]].T.values,
        )
        counts = random.poisson(self.prey(age, year).catches(lon, lat, year))
        growth = 0.08 * patches(self.seed, "growth", lon, lat, 300) + random.normal(
            0, 0.03, len(lon)
        )
        growth += generator(self.seed, "growth", year - age).normal(0, 0.05)
        haul = np.repeat(np.arange(len(hauls)), counts)
        usual_cm = 70 * (1 - np.exp(-0.3 * age))
        lengths = usual_cm * np.exp(growth[haul] + random.normal(0, 0.12, len(haul)))
        return pd.DataFrame({"haul": hauls.index[haul], "age": age, "length_cm": np.floor(lengths)})

    def survey(self, years: range, hauls: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the catches at length, and the fish that were aged."""
        stations = simulate_survey([], years, hauls, self.seed).assign(month=2)
        stations.index += 1
        by_year = [(year, stations[stations["year"] == year]) for year in years]
        fish = pd.concat(self._caught(own, age, year) for year, own in by_year for age in AGES)
        counts = fish.groupby(["haul", "length_cm"]).size().reset_index(name="catch")
        catches = stations.reset_index(names="haul").merge(counts, how="left", on="haul")
        shuffled = fish.sample(frac=1, random_state=generator(self.seed, "otoliths"))
        aged = shuffled.groupby(["haul", shuffled["length_cm"] // self.class_cm]).head(1)
        aged = aged.sort_values(["haul", "length_cm"], ignore_index=True)
        return catches.fillna({"catch": 0}).assign(species="cod"), aged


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
    return SimulatedStock(class_cm=8).survey(range(2017, 2025), 60)
