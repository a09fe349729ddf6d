"""Minke whales: the response, and one whale eating down a square mile for two weeks.

Published (Smout 2005): the stomachs, the availability and the priors. Simulated: the depletion.
"""

from matplotlib.figure import Figure

import overlap

fit = overlap.fit_response(
    overlap.published_table("minke_stomachs"),
    overlap.published_table("minke_availability_sigma1.8"),
    model="saturation",
    likelihood="zero-inflated-poisson",
    availability_error="fixed",
    exposure=2,
    priors={
        "nhalf": {"capelin": "gamma(3, 0.0001)", "default": "gamma(3, 0.00005)"},
        "cmax": {
            "capelin": "gamma(31, 0.3)",
            "herring": "gamma(15, 0.3)",
            "krill": "gamma(30, 0.5)",
        },
        "m": {"capelin": "gamma(76, 20)", "herring": "gamma(19, 10)", "krill": "gamma(35, 11)"},
    },
)
start = {"capelin": 11000, "herring": 1000, "krill": 6000}  # kg per square nautical mile
patch = overlap.response.deplete(fit, start, hours=14 * 24)
print(overlap.summarise(overlap.response.preference(fit, start)))

figure = Figure(layout="constrained")
ax = figure.subplots()
for prey, rows in overlap.summarise(patch["remaining"]).groupby("prey"):
    ax.plot(rows["hour"] / 24, rows["mean"], label=prey)
    ax.fill_between(rows["hour"] / 24, rows["lower"], rows["upper"], alpha=0.2)
ax.set(
    xlabel="days", ylabel="kg per square nautical mile", title="Simulated depletion by one whale"
)
ax.legend()
figure.savefig("minke.png")
