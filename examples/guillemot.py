"""Guillemot chicks: the energy model with unidentified items, and when provisioning fails.

Published (Smout et al. 2013): the parameters and energies. Simulated from them: all the data.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import overlap

kj = {"sandeel_m": 15.1, "sandeel_l": 40.4, "sandeel_xl": 86.9, "sprat": 135.0}
published = {"a": [0.00394, 0.00282, 0.000441, 0.0166], "m": 1.003, "t": 1 / 57.7}
truth = overlap.Response.from_parameters("energy", list(kj), energy=kj, **published)

random = np.random.default_rng(1)
available = pd.DataFrame(100 ** random.random((40, 4)), columns=list(kj)).rename_axis("season")
hours = 1500  # of watching, summed over nests
items = random.poisson(hours * truth.predict(available.to_xarray().to_dataarray("prey")).squeeze())
known = random.binomial(items, [0.844, 0.844, 0.844, 0.769])
diet = pd.DataFrame(known, available.index, list(kj)).assign(unknown=(items - known).sum(axis=1))

fit = overlap.fit_response(
    diet,
    available,
    model="energy",
    energy=kj,
    exposure=hours,
    unidentified="unknown",
    shared={"p_identified": [["sandeel_m", "sandeel_l", "sandeel_xl"]]},
)
print(fit.summary())

# The sprat needed for 75% of the greatest energy intake, as sandeels of all sizes vary.
sandeel = xr.DataArray(levels := np.linspace(0, 100, 41), {"sandeel": levels})
needed = overlap.response.intake_threshold(fit, "sprat", dict.fromkeys(list(kj)[:3], sandeel))
contour = overlap.summarise(needed)
figure = Figure(layout="constrained")
ax = figure.subplots()
ax.plot(contour["sandeel"], contour["mean"])
ax.fill_between(contour["sandeel"], contour["lower"], contour["upper"], alpha=0.2)
ax.set(
    xlabel="sandeel availability",
    ylabel="sprat availability",
    title="Below the line chicks get under 75% (simulated data)",
)
figure.savefig("guillemot.png")
