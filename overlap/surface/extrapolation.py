"""Places where a covariate lies beyond nearly all hauls, and what that adds to the uncertainty."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.formula import Formula, Variable
from overlap.surface.model import Model

_TAIL = 0.01  # the share of hauls beyond each edge
_OUTER = 0.25  # the share of hauls at each end over which an effect's slope is taken
_LEAST_SLOPE = 1.0  # in log density, from one edge to the other
_MOST_SD = 2.0  # the limit that a smooth's prior has
_POSITIONS = ("x", "y", "lon", "lat")
_HAULS_AVERAGED = 200
# For each covariate: its `edges`, and the outward `slopes` of log density at both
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
    """How steeply density changes with each covariate where the hauls run out."""
    found: Edges = {}
    some = sample.iloc[:: 1 + len(sample) // _HAULS_AVERAGED]
    for name, variable in covariates_of(model.formula, mapped).items():
        values = sample[name].astype(float).quantile([_TAIL, _OUTER, 1 - _OUTER, 1 - _TAIL])
        places = variable(values.to_numpy())
        if places[0] == places[-1]:
            continue
        runs = np.maximum(np.diff(places)[::2] / np.ptp(places), _OUTER / 2)
        etas = model.predictors(pd.concat([some.assign(**{name: value}) for value in values]))
        density = np.maximum(model.expected(etas).reshape(4, -1), 1e-9 * model.unit)
        slopes = np.diff(np.log(density).mean(axis=1))[::2] / runs * [-1, 1]
        found[name] = {"edges": values.to_numpy()[[0, -1]], "slopes": slopes}
    return found


def added_sds(model: Model, edges: Edges, places: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """For each cause, over (2, ..., place): the SDs down and up that it gives log density.

    Beyond an edge density may go on changing as fast as it was. If rising it may also turn and fall
    as fast, since a niche has a peak; if falling it can hardly rise again. Beyond their mesh the
    fields drift away from their nearest values.
    """
    causes = [np.zeros((2, len(places["x"])))]
    if model.formula.fields:
        fields, penalty = model.basis.fields, model.basis.penalty
        distance = fields.mesh.beyond(np.column_stack([places["x"], places["y"]]))
        for fit in model.fits.values():
            causes[0] = np.hypot(
                causes[0], fields.drift(penalty.of_fields(fit.parameters), distance)
            )
    for name, variable in covariates_of(model.formula, edges).items():
        low, high = variable(edges[name]["edges"])
        # A value with no logarithm, such as a depth of 0, is as far below the hauls as can be.
        value = np.nan_to_num(variable(places[name].astype(float)), nan=-1e9, neginf=-1e9)
        outside = (low - value) / (high - low), (value - high) / (high - low)
        for beyond, slope in zip(outside, edges[name]["slopes"], strict=True):
            rates = np.hypot([slope, max(slope, 0)], _LEAST_SLOPE)
            causes.append(np.clip(np.multiply.outer(rates, beyond), 0, _MOST_SD))
    return [sds.astype(np.float32) for sds in causes]
