"""What predators take: consumption, scats, stomachs, time budgets and prey cohorts.

These are plain functions over numbers, pandas and xarray objects. A `draw` dimension is carried
through, and `overlap.summarise` turns it into intervals.
"""

from overlap.feeding.budgets import foraging_hours, gain_rate
from overlap.feeding.cohorts import cohort_impact
from overlap.feeding.intake import consumption, mortality_index, scenario_consumption
from overlap.feeding.predation import (
    aggregative_response,
    diel_pattern,
    predation_index,
    specialisation_ratio,
)
from overlap.feeding.scats import estimate_recovery, published_recovery, recovery, scat_diet
from overlap.feeding.stomachs import evacuation_rate, maximum_ration, stomach_intake
from overlap.feeding.take import take_by_rectangle, take_map

__all__ = [
    "aggregative_response",
    "cohort_impact",
    "consumption",
    "diel_pattern",
    "estimate_recovery",
    "evacuation_rate",
    "foraging_hours",
    "gain_rate",
    "maximum_ration",
    "mortality_index",
    "predation_index",
    "published_recovery",
    "recovery",
    "scat_diet",
    "scenario_consumption",
    "specialisation_ratio",
    "stomach_intake",
    "take_by_rectangle",
    "take_map",
]
