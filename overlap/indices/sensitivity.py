"""Test how sensitive availability is to the settings of a kernel."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.summaries import summarise
from overlap.core.workers import Workers
from overlap.density.interface import Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import Reduction, reduce_over_draws
from overlap.indices.availability import AvailabilitySummary
from overlap.kernels.kernel_weights import KERNELS
from overlap.kernels.weights import Weights

Values = Sequence[float] | float | None


@public(*KERNELS.values())
def kernel_sensitivity(
    surfaces: AnyDensity,
    weights: Weights,
    *,
    scale_km: Values = None,
    exponent: Values = None,
    exponent_sd: Values = None,
    range_km: Values = None,
    sigma_km: Values = None,
    sigma_sd_km: Values = None,
    diffusion_km2_per_h: Values = None,
    hours: Values = None,
    radial: Sequence[bool] | None = None,
    function: Sequence[Any] | None = None,
    file: Sequence[Any] | None = None,
    variable: Sequence[str] | None = None,
    distance: Sequence[str] | None = None,
    max_km: Values = None,
    max_depth_m: Values = None,
    normalise: Sequence[bool] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compute availability with one kernel setting changed at a time. Nothing is refitted.

    Parameters
    ----------
    surfaces, weights
        As for `compute_availability`.
    scale_km, exponent, exponent_sd, range_km, sigma_km, sigma_sd_km, diffusion_km2_per_h, hours
        Values to try, of the keywords of `predator_weights`.
    radial, function, file, variable, distance, max_km, max_depth_m, normalise
        Values to try, as above.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    pandas.DataFrame
        By `parameter` and `value`. `ratio` is the estimate divided by that under `weights`.

    Examples
    --------
    >>> import overlap, pandas as pd
    >>> cube = overlap.simulated_cube()
    >>> sites = pd.DataFrame({"site": ["a"], "lon": [0], "lat": [56]})
    >>> seals = overlap.predator_weights(cube, sites)
    >>> overlap.kernel_sensitivity(cube, seals, exponent=[1.5, 2.5])["value"].unique().tolist()
    [1.5, 2.5]
    """
    arguments = locals()
    values = {k: v for kind in KERNELS.values() for k, v in kind.given(arguments).items()}
    if not any(map(_as_list, values.values())):
        raise InputError("Name a setting and its values, such as exponent=[1.5, 2.5].")
    density = as_density(surfaces)
    base, others = AvailabilitySummary(density, weights), Sensitivity(density, weights, values)
    reduce_over_draws(density, [base, others], Workers(jobs, scheduler, progress))
    return sensitivity_table(base.result(), others.result())


def _as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple) else np.atleast_1d(values).tolist()


class Sensitivity:
    """The summary that gives an availability Dataset for each (setting, value) that is tried."""

    def __init__(self, density: Density, weights: Weights, values: Mapping[str, Any]) -> None:
        self._variants = {}
        for name in values:
            for value in _as_list(values[name]):
                label = str(value) if isinstance(value, list | tuple) else value
                variant = weights.remake(weights.kernel.changed(**{name: value}))
                self._variants[name, label] = AvailabilitySummary(density, variant)

    def reducers(self) -> Iterator[Reduction]:
        for variant in self._variants.values():
            yield from variant.reducers()

    def result(self) -> dict[tuple[str, Any], xr.Dataset]:
        return {key: variant.result() for key, variant in self._variants.items()}


def sensitivity_table(
    base: xr.Dataset, variants: dict[tuple[str, Any], xr.Dataset]
) -> pd.DataFrame:
    reference, tables = summarise(base)["estimate"], []
    for (name, value), dataset in variants.items():
        table = summarise(dataset).drop(columns=["mean", "sd", "shape", "rate"])
        table.insert(0, "value", value)
        table.insert(0, "parameter", name)
        tables.append(table.assign(ratio=table["estimate"] / reference))
    return pd.concat(tables, ignore_index=True)
