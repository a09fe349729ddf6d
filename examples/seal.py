"""Grey seals: the response, consumption when sandeels are scarce, and the bias of scats.

Published (Smout 2005): the diet, the availability, the priors, the energy densities, the numbers
of seals and the recovery curves. Simulated: the sandeel patches and the usage in the last part.
"""

import numpy as np
import xarray as xr

import overlap
from overlap import feeding

table = overlap.published_table("seal_availability")
fit = overlap.fit_response(
    overlap.published_table("seal_diet"),
    table,
    model="composition",
    likelihood="poisson",  # as published; for a diet by mass, "tweedie" has no unit
    measure="mass",
    availability_error="latent",
    priors={"a": {"default": "uniform(0, 1)", "sandeel": 1}, "m": "gamma(80, 50)"},
)

# Tonnes a year for the three North Sea colonies, at the availability of early 1985.
kcal_per_kg = {
    "cod_immature": 739,
    "cod_mature": 739,
    "whiting": 772,
    "plaice": 937,
    "saithe": 794,
    "ling": 822,
    "sandeel": 1367,
}
seals = {"ork": 16457, "fm": 4783, "dn": 153}
met = table[table["site"].isin(seals) & (table["year"] == 1985) & (table["quarter"] == 1)]
kg = feeding.scenario_consumption(
    fit,
    met.drop(columns=["year", "quarter"]),
    {"half the sandeel": {"sandeel": 0.5}},
    energy_density=kcal_per_kg,
    need=5500,
    animals=seals,
    days=365,
)
tonnes = kg.sum("site") / 1000
figure = overlap.report.plot_series(
    overlap.summarise(tonnes), line="scenario", label="tonnes a year", credit="Data: Smout (2005)"
)
figure.savefig("seal.png")

# Plaice lie everywhere along a line out to sea, and sandeels in one patch, near or far.
km = xr.DataArray(np.arange(0.5, 200), dims="cell")
centre = xr.DataArray([20, 120], {"patch": ["near", "far"]})
patch = np.exp(-(((km - centre) / 15) ** 2) / 2)
density = xr.Dataset({"plaice": 0 * patch + 1 / 200, "sandeel": patch / patch.sum("cell")})
usage = km * np.maximum(km / 5, 1) ** -1.98  # rings of sea grow with distance
scats = feeding.scat_diet(density.to_dataarray("prey"), usage, km, feeding.published_recovery())
print(scats.sel(prey="sandeel").to_pandas().round(3))
