"""Estimate the food intake of fish from their stomach contents (Rindorf and Gislason 2005)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.labelled import checked
from overlap.core.seeds import bootstrap_counts, generator
from overlap.tables import Source, read_table


@public()
def evacuation_rate(energy_kj_per_g: Any, length_cm: Any = 1.0, temperature_c: Any = 0.0) -> Any:
    """Return whiting's gastric evacuation rate rho: S grams leave at rho sqrt(S) grams an hour.

    Parameters
    ----------
    energy_kj_per_g
        The prey's energy density.
    length_cm, temperature_c
        The predator's length and the water temperature.

    Returns
    -------
    float or array

    Examples
    --------
    >>> round(evacuation_rate(3.9), 6)
    0.000397
    """
    energy = checked(energy_kj_per_g, "energy_kj_per_g", above=0)
    length = checked(length_cm, "length_cm", above=0)
    celsius = checked(temperature_c, "temperature_c", above=-3, most=40)
    return 0.00128 * energy**-0.86 * length**1.44 * np.e ** (0.078 * celsius)


@public()
def maximum_ration(energy_kj_per_g: Any, length_cm: Any, temperature_c: Any) -> Any:
    """The grams a day that a whiting digests if it keeps its stomach as full as it can.

    Parameters
    ----------
    energy_kj_per_g
        The prey's energy density.
    length_cm, temperature_c
        The predator's length and the water temperature.

    Returns
    -------
    float or array

    Examples
    --------
    >>> round(maximum_ration(3.9, 30, 10), 1)
    8.9
    """
    rate = evacuation_rate(energy_kj_per_g, length_cm, temperature_c)
    by_length = 0.0352 * checked(length_cm, "length_cm") ** 1.68
    fullest = by_length * np.e ** (-0.004 * checked(temperature_c, "temperature_c", above=-3))
    return 24 * rate * fullest**0.5


@public()
def stomach_intake(
    stomachs: Source,
    *,
    energy_kj_per_g: Mapping[str, float],
    by: str | Sequence[str] = (),
    draws: int = 200,
    seed: int = 1,
) -> xr.Dataset:
    """Grams eaten an hour by one predator, from stomachs sampled at a series of times.

    Parameters
    ----------
    draws, seed
        The number of bootstrap resamples, and their random seed.
    stomachs
        A row for each stomach, empty ones too: `hour` since sampling began, `length_cm`,
        `temperature_c`, and the grams of each kind of content.
    energy_kj_per_g
        The energy density for each column of contents. Include other food, as it alters evacuation.
    by
        Columns that separate the series, such as the location and the predators' size class.

    Returns
    -------
    xarray.Dataset
        `estimate` has shape ``(*by, prey)``. `intake` adds a `draw` dimension, from resampling the
        stomachs within each time. `fit_response` accepts `estimate` as a diet.

    Examples
    --------
    >>> stomachs = pd.DataFrame(dict(hour=[0, 12], length_cm=30, temperature_c=10, sprat=4.0))
    >>> round(stomach_intake(stomachs, energy_kj_per_g={"sprat": 3.9})["estimate"].item(), 2)
    0.23
    """
    keys, prey = [by] if isinstance(by, str) else list(by), list(energy_kj_per_g)
    measured = ["hour", "length_cm", "temperature_c"]
    table = read_table(stomachs, [*measured, *keys, *prey], "table of stomachs")
    contents = np.column_stack([table.numbers(name, required=True, least=0) for name in prey])
    hour, length, temp = (table.numbers(name, required=True).to_numpy() for name in measured)
    rates = evacuation_rate(np.array([*energy_kj_per_g.values()]), length[:, None], temp[:, None])
    groups = pd.DataFrame({key: table.labels(key) for key in keys} or {"series": hour * 0})
    eaten = {}
    for label, rows in groups.groupby(list(groups), sort=False).indices.items():
        times, sample = np.unique(hour[rows], return_inverse=True)
        if len(times) < 2:
            raise InputError(
                f"{table.label}: the series {label} has one sampling time; intake needs two or "
                "more."
            )
        counts, random = np.ones((draws + 1, len(rows))), generator(seed, f"stomachs {label}")
        for members in (np.flatnonzero(sample == i) for i in range(len(times))):
            counts[1:, members] = bootstrap_counts(random, len(members), draws)
        eaten[label] = _intake(contents[rows], rates[rows], sample, np.ptp(times), counts).T.ravel()
    frame = pd.DataFrame(
        eaten, pd.MultiIndex.from_product([prey, range(-1, draws)], names=["prey", "draw"])
    )
    series = frame.rename_axis(columns=list(groups)).unstack(["prey", "draw"])
    values = series.to_xarray().sel(prey=prey).transpose(*groups, "prey", "draw")
    values = (values if keys else values.squeeze("series", drop=True)).assign_attrs(units="g h-1")
    estimate = values.isel(draw=0, drop=True)
    if negative := int((estimate < 0).sum()):
        warn(
            "implausible-result",
            f"{negative} intakes are negative: the contents fell faster than evacuation explains.",
        )
    return xr.Dataset({"estimate": estimate, "intake": values.isel(draw=slice(1, None))})


def _intake(
    contents: np.ndarray, rates: np.ndarray, sample: np.ndarray, hours: float, counts: np.ndarray
) -> np.ndarray:
    """Return intake per hour, shape (resample, prey): evacuation plus the change in contents.

    `sample` numbers each stomach's sampling time. `counts`, of shape (resample, stomach), says how
    often each stomach is in each resample.
    """
    weight, total = counts / np.bincount(sample)[sample], contents.sum(axis=1, keepdims=True)
    mean_root = weight @ np.sqrt(contents) / (sample.max() + 1)
    change = weight * ((sample == sample.max()) * 1 - (sample == 0)) @ contents
    # In the stomachs that hold a prey: rho' = sqrt(s) (s rho + (1 - s) rho_rest), where s is that
    # prey's share of the mass. The bracket is the mass-weighted mean rate of all their contents.
    holds = contents > 0
    mass = np.maximum(counts @ (total * holds), 1e-300)
    mean_rate = counts @ ((contents * rates).sum(axis=1, keepdims=True) * holds) / mass
    return np.sqrt(counts @ contents / mass) * mean_rate * mean_root + change / hours
