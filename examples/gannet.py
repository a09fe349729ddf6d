"""Gannets as samplers of their prey, and what a take of young fish costs a cohort.

Published (Cairns 1992): the gannet's energy budget, and the cohort's recruits and mortality.
Simulated: the time budgets and the fish's growth, which is set so that the first case loses 91%.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import overlap
from overlap import feeding

gannet = {"foraging_cost": 349, "buffer_cost": 144, "assimilation": 0.8, "provisioning": 1800}
print(
    f"At 1,080 kJ an hour a gannet forages {feeding.foraging_hours(1080, **gannet):.2f} hours a "
    "day."
)

# The inverse turns each year's foraging time, with its error, into an index of prey.
random = np.random.default_rng(1)
hours = xr.DataArray(
    random.normal([[7.4], [9.5], [12.0]], 0.4, (3, 500)), {"year": [1, 2, 3]}, ("year", "draw")
)
print(overlap.summarise(feeding.gain_rate(hours, **gannet)))

ages = range(1, 21)
fish = {
    "fishing_mortality": [0.15 * (age >= 5) for age in ages],
    "weight_inf_kg": 1.0,
    "growth_rate": 0.1258,
    "take_age": 2,
}
impacts = {
    juvenile: feeding.cohort_impact(
        100,
        recruits=recruits,
        natural_mortality=[juvenile if age < 3 else 0.2 for age in ages],
        **fish,
    )
    for juvenile, recruits in ((0.3, 13.5e6), (1.0, 55e6))
}

figure = Figure((10, 3.6), layout="constrained")
left, *right = figure.subplots(1, 3)
left.plot(gains := np.linspace(520, 2500), feeding.foraging_hours(gains, **gannet))
left.set(xlabel="gain while foraging (kJ an hour)", ylabel="hours foraging a day", title="Gannet")
for ax, (juvenile, impact) in zip(right, impacts.items(), strict=True):
    ax.plot(ages, impact["biomass"].T, label=["no take", "100 t taken at age 2"])
    lost = impact["peak_biomass_lost"].item()
    ax.set(
        xlabel="age",
        ylabel="biomass (t)",
        xticks=[1, 5, 10, 15, 20],
        title=f"Juvenile M {juvenile}: peak {lost:.0%} lower",
    )
right[0].legend()
figure.savefig("gannet.png")
