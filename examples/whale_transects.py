"""A whale study from acoustic transects to a posterior. Everything is simulated."""

import numpy as np
import pandas as pd

import overlap

random = np.random.default_rng(1)
true = {"nhalf": [60, 150], "cmax": [40, 15], "m": 1.5}
truth = overlap.Response.from_parameters("saturation", ["capelin", "krill"], **true)


def density(lon, lat):
    """Two prey fields in the Barents Sea, over kilometres from the survey's middle."""
    x, y = (lon - 30) * 32.6, (lat - 73) * 111.6
    return pd.DataFrame(
        {
            "capelin": 40 * np.exp(1.3 * np.sin(x / 22) + y / 70),
            "krill": 120 * np.exp(1.2 * np.cos(y / 18) - x / 90),
        }
    )


lon, lat = (a.ravel() for a in np.meshgrid(np.linspace(28, 32, 130), np.linspace(72.5, 73.5, 16)))
transects = (density(lon, lat) * random.gamma(3, 1 / 3, (len(lon), 2))).assign(lon=lon, lat=lat)

# Each whale fed at one place, a random walk away from where it was caught.
whales = pd.DataFrame(
    {
        "site": range(60),
        "lon": random.uniform(28.4, 31.6, 60),
        "lat": random.uniform(72.6, 73.4, 60),
    }
)
east, north = random.normal(0, 3.39, (2, 60))
met = density(whales["lon"] + east / 32.6, whales["lat"] + north / 111.6).assign(
    site=whales["site"]
)
stomachs = pd.DataFrame(
    random.poisson(2 * truth.predict(met).squeeze()), columns=truth.prey
).assign(site=whales["site"])

surfaces = overlap.fit_surfaces(
    overlap.read_survey(transects, truth.prey),
    grid={"cell_km": 1.852},
    surface={"family": "tweedie", "formula": "te(x, y, k=10)"},
    uncertainty={"method": "block-bootstrap", "block_km": 10, "draws": 300},
)
walks = overlap.predator_weights(surfaces, whales, kernel="random-walk", sigma_km=3.39)
availability = overlap.compute_availability(surfaces, walks)
fit = overlap.fit_response(stomachs, availability, model="saturation", exposure=2, shared=["m"])
print(result := fit.summary().assign(truth=np.hstack(list(true.values()))))

figure = overlap.report.plot_map(
    surfaces.density(), records=transects, sites=whales, credit="Simulated data"
)
figure.savefig("whale_transects.png")
