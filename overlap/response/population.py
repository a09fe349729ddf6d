"""Average a response's intake over the random effects by which groups of predators differ."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy import special, stats

from overlap.diet.effects import Effect
from overlap.response.forms import SCATTER, Form, safe_log

_NODES = 128
# (parameter name, index of each prey's random effect, variance on the log scale)
Variance = tuple[str, tuple[int, ...], xr.DataArray]


def unknown_variances(
    form: Form, random: Iterable[Effect], parameters: xr.Dataset
) -> list[Variance]:
    """Return the variances of the random effects on the form's parameters.

    Effects on the same parameter, shared between prey in the same way, are summed. The variance is
    zero where the group is known.
    """
    summed: dict[tuple[str, tuple[int, ...]], xr.DataArray] = {}
    for effect in random:
        variance = parameters[f"{effect.name} sd"] ** 2
        if effect.parameter in (*form.parameters, SCATTER) and variance.any():
            by_prey = parameters[effect.name].isel(draw=0).transpose("prey", ...).to_numpy()
            distinct = list(dict.fromkeys(map(bytes, by_prey)))
            sharing = tuple(distinct.index(bytes(values)) for values in by_prey)
            key = SCATTER if effect.parameter == form.multiplier else effect.parameter, sharing
            summed[key] = summed.get(key, 0) + variance
    return [(*key, variance) for key, variance in summed.items()]


def intake_over_groups(
    form: Form,
    availability: xr.DataArray,
    parameters: xr.Dataset,
    variances: list[Variance],
    worth: xr.DataArray | None = None,
) -> xr.DataArray:
    """Average intake over normal effects on the log parameters, by quasi-Monte Carlo.

    If each prey's `worth` is given, average each group's shares of worth * intake instead.
    """
    names = [n for n in (*form.parameters, "energy", SCATTER, "typical") if n in parameters]
    width, count = parameters.sizes["prey"], _NODES if variances else 1
    uniform = stats.qmc.Sobol(width * len(variances) or 1, scramble=False).random(count)
    nodes = special.ndtri(uniform + 0.5 / count)  # every column holds the same values

    @np.errstate(invalid="ignore")
    def mean_intake(log_n: np.ndarray, weights: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        logs, sds = dict(zip(names, arrays, strict=False)), arrays[len(names) :]
        # The nodes miss the far tail. This offset gives each lognormal factor its exact mean.
        tails = [sd**2 / 2 - np.log(sum(np.exp(sd * z) for z in nodes[:, 0]) / count) for sd in sds]
        total = np.zeros(())
        for node in nodes:
            shifts: dict[str, np.ndarray] = {}
            for number, (name, sharing, _) in enumerate(variances):
                shift = sds[number] * node[number * width + np.array(sharing)] + tails[number]
                shifts[name] = shifts.get(name, 0) + shift
            intake = weights * np.exp(form.log_intake(form.shifted(logs, shifts, np), log_n))
            total = total + (intake if worth is None else intake / intake.sum(-1, keepdims=True))
        return total / count

    return xr.apply_ufunc(
        mean_intake,
        safe_log(availability),
        xr.ones_like(parameters["prey"], float) if worth is None else worth,
        *(safe_log(parameters[name].broadcast_like(parameters["prey"])) for name in names),
        *((variance**0.5).expand_dims("all prey") for _, _, variance in variances),
        input_core_dims=[["prey"]] * (len(names) + 2) + [["all prey"]] * len(variances),
        output_core_dims=[["prey"]],
        keep_attrs=False,
    )
