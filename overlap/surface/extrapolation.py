"""Find where covariates are extrapolated, and the uncertainty that this adds to the draws.

A covariate's *edges* are its 1st and 99th percentiles over the hauls.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from overlap.gam.formula import Formula, Variable
from overlap.surface.model import Model

_TAIL = 0.01  # the share of hauls beyond each edge
_OUTER = 0.25  # the share of hauls at each end over which an effect's slope is taken
_LEAST_SLOPE = 1.0  # in log density, from one edge to the other
_MOST_SD = 2.0  # the same limit as on a smooth's prior SD
_POSITIONS = ("x", "y", "lon", "lat")
_HAULS_AVERAGED = 200
# For each covariate: its `edges`, and the outward `slopes` of log density at both
Edges = dict[str, dict[str, Any]]


def covariates_of(formula: Formula, mapped: Collection[str]) -> dict[str, Variable]:
    """Return the numeric variables of `formula` that are in `mapped`, other than coordinates."""
    variables = [margin.variable for margin in formula.margins if margin.numeric]
    return {v.name: v for v in variables if v.name in mapped and v.name not in _POSITIONS}


def beyond_hauls(
    formula: Formula, sample: pd.DataFrame, places: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return, for each covariate, whether each place is below or above 99% of the hauls."""
    beyond = {}
    for name in covariates_of(formula, places):
        low, high = sample[name].astype(float).quantile([_TAIL, 1 - _TAIL])
        beyond[name] = (places[name] < low) | (places[name] > high)
    return beyond


def measure_edges(model: Model, sample: pd.DataFrame, mapped: Collection[str]) -> Edges:
    """Return each covariate's edges, and the outward slope of log density near each edge."""
    edges: Edges = {}
    subset = sample.iloc[:: 1 + len(sample) // _HAULS_AVERAGED]
    for name, variable in covariates_of(model.formula, mapped).items():
        values = sample[name].astype(float).quantile([_TAIL, _OUTER, 1 - _OUTER, 1 - _TAIL])
        quantiles = variable(values.to_numpy())
        if quantiles[0] == quantiles[-1]:
            continue
        widths = np.maximum(np.diff(quantiles)[::2] / np.ptp(quantiles), _OUTER / 2)
        etas = model.predictors(pd.concat([subset.assign(**{name: value}) for value in values]))
        density = np.maximum(model.expected(etas).reshape(4, -1), 1e-9 * model.unit)
        slopes = np.diff(np.log(density).mean(axis=1))[::2] / widths * [-1, 1]
        edges[name] = {"edges": values.to_numpy()[[0, -1]], "slopes": slopes}
    return edges


def added_sds(model: Model, edges: Edges, places: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Return the SDs that extrapolation adds to log density, as one array for each cause.

    Each has shape (2, ..., place): the downward SD, then the upward. The first cause is the fields,
    which beyond their mesh drift away from their nearest values. The others are each covariate's
    two edges. Beyond an edge, density may keep changing at the same rate. If rising, it may also
    turn and fall as fast, since a niche has a peak; if falling, it can hardly rise again.
    """
    causes = [np.zeros((2, len(places["x"])))]
    if model.formula.fields:
        fields, penalty = model.basis.fields, model.basis.penalty
        distance = fields.mesh.beyond(np.column_stack([places["x"], places["y"]]))
        for fit in model.fits.values():
            drift = fields.drift(penalty.of_fields(fit.parameters), distance)
            causes[0] = np.hypot(causes[0], drift)
    for name, variable in covariates_of(model.formula, edges).items():
        low, high = variable(edges[name]["edges"])
        # A value with no logarithm, such as a depth of 0, counts as far below the lower edge.
        value = np.nan_to_num(variable(places[name].astype(float)), nan=-1e9, neginf=-1e9)
        outside = (low - value) / (high - low), (value - high) / (high - low)
        for beyond, slope in zip(outside, edges[name]["slopes"], strict=True):
            rates = np.hypot([slope, max(slope, 0)], _LEAST_SLOPE)
            causes.append(np.clip(np.multiply.outer(rates, beyond), 0, _MOST_SD))
    return [sds.astype(np.float32) for sds in causes]
