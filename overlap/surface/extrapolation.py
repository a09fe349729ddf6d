"""Places where a covariate lies beyond nearly all hauls, and what that adds to the uncertainty."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.formula import Formula, Variable
from overlap.surface.model import Model

_TAIL = 0.01  # the share of hauls beyond each edge
_OUTER = 0.25  # the share of hauls at each end over which an effect's slope is taken
_LEAST_SLOPE = 1.0  # on the link scale, from one edge to the other
_MOST_SD = 2.0  # the limit that a smooth's prior has
_POSITIONS = ("x", "y", "lon", "lat")
_HAULS_AVERAGED = 200
# For each covariate: its `edges`, and for each stage the effect's `slopes` at both
Edges = dict[str, dict[str, Any]]


def covariates_of(formula: Formula, mapped: Collection[str]) -> dict[str, Variable]:
    """The numbers that vary over the map, other than position."""
    variables = [margin.variable for margin in formula.margins if margin.numeric]
    return {v.name: v for v in variables if v.name in mapped and v.name not in _POSITIONS}


def beyond_hauls(
    formula: Formula, sample: pd.DataFrame, places: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """For each covariate, whether each place is below or above 99% of the hauls."""
    found = {}
    for name in covariates_of(formula, places):
        low, high = sample[name].astype(float).quantile([_TAIL, 1 - _TAIL])
        found[name] = (places[name] < low) | (places[name] > high)
    return found


def measure_edges(model: Model, sample: pd.DataFrame, mapped: Collection[str]) -> Edges:
    """How steeply each covariate's effect is changing where the hauls run out."""
    found: Edges = {}
    some = sample.iloc[:: 1 + len(sample) // _HAULS_AVERAGED]
    for name, variable in covariates_of(model.formula, mapped).items():
        values = sample[name].astype(float).quantile([_TAIL, _OUTER, 1 - _OUTER, 1 - _TAIL])
        places = variable(values.to_numpy())
        if places[0] == places[-1]:
            continue
        runs = np.maximum(np.diff(places)[::2] / np.ptp(places), _OUTER / 2)
        etas = model.predictors(pd.concat([some.assign(**{name: value}) for value in values]))
        slopes = {
            stage: np.hypot(np.diff(eta.reshape(4, -1).mean(axis=1))[::2] / runs, _LEAST_SLOPE)
            for stage, eta in etas.items()
        }
        found[name] = {"edges": values.to_numpy()[[0, -1]], "slopes": slopes}
    return found


def added_sds(
    model: Model, edges: Edges, stage: str, places: Mapping[str, np.ndarray], count: int
) -> np.ndarray:
    """Over (place, cause): the SD that a stage's predictor gains from being extrapolated.

    Beyond an edge an effect may go on changing, either way, as fast as it was. Beyond their mesh
    the fields drift away from their nearest values.
    """
    columns = [np.zeros(count)]
    if model.formula.fields:
        fields, parameters = model.basis.fields, model.fits[stage].parameters
        distance = fields.mesh.beyond(np.column_stack([places["x"], places["y"]]))
        columns[0] = fields.drift(model.basis.penalty.of_fields(parameters), distance)
    for name, variable in covariates_of(model.formula, edges).items():
        low, high = variable(edges[name]["edges"])
        # A value with no logarithm, such as a depth of 0, is as far below the hauls as can be.
        value = np.nan_to_num(variable(places[name].astype(float)), nan=-1e9, neginf=-1e9)
        for beyond, slope in zip(
            (low - value, value - high), edges[name]["slopes"][stage], strict=True
        ):
            columns.append(np.clip(beyond / (high - low) * slope, 0, _MOST_SD))
    return np.column_stack(columns).astype(np.float32)
