"""Whiting: from stomach contents to intake, a functional response and a mortality index.

Published (Rindorf and Gislason 2005): the evacuation model, and sprat's energy density.
Simulated: the stomachs, the catches and the response behind them.
"""

import numpy as np
import pandas as pd
import xarray as xr

import overlap
from overlap import feeding

random = np.random.default_rng(1)
sprat = xr.DataArray(np.geomspace(10, 3000, 10), {"location": list("ABCDEFGHIJ")})  # catch an hour
true_intake = 0.05 * sprat / (150 + sprat)  # grams an hour

# In a steady state the mean root of the contents is intake over the evacuation rate.
rate = feeding.evacuation_rate(6.5, length_cm=27, temperature_c=12)
stomachs = pd.DataFrame(
    [
        (
            place,
            hour,
            27,
            12,
            (random.random() < 0.3) * (mean_root / 0.3 * random.gamma(8, 1 / 8)) ** 2,
        )
        for place, mean_root in (true_intake / rate).to_series().items()
        for hour in range(0, 49, 4)
        for _ in range(40)
    ],
    columns=["location", "hour", "length_cm", "temperature_c", "sprat"],
)
intake = feeding.stomach_intake(stomachs, energy_kj_per_g={"sprat": 6.5}, by="location")
print(overlap.summarise(intake))

available = sprat.expand_dims(prey=["sprat"])
fit = overlap.fit_response(
    intake["estimate"], available, model="saturation", likelihood="lognormal", priors={"m": 1}
)
ration = 24 * fit.parameters["cmax"].mean().item() / feeding.maximum_ration(6.5, 27, 12)
print(f"Intake levels off at {ration:.0%} of the maximum ration.")

whiting = sprat * 0 + random.lognormal(5, 0.3, 10)
eaten = (
    (24 * intake["intake"].squeeze("prey") / 3).clip(min=0).expand_dims("size")
)  # 3 g sprats a day
print(overlap.summarise(feeding.predation_index(whiting, eaten, sprat)))
print(feeding.aggregative_response(whiting, sprat).to_pandas())

figure = overlap.report.plot_curves(fit)
figure.axes[0].plot(sprat, intake["estimate"], "o")
figure.suptitle("Whiting eating sprat, in grams an hour (simulated data)")
figure.savefig("whiting.png")
