"""Murres: diet shares by maximum likelihood, with exponents below 1, and the diet as an index.

Published (Buren et al. 2012): b = m - 1 for each prey. Simulated: all the data, and the values
of a.
"""

import numpy as np
import pandas as pd

import overlap

prey = ["small_capelin", "large_capelin", "other"]
b = np.array([-0.25, -0.70, -0.04])
truth = overlap.Response.from_parameters("composition", prey, a=[1, 2, 0.1], m=1 + b)

random = np.random.default_rng(1)
available = pd.DataFrame(
    random.lognormal(1, 1, (25, 3)), pd.RangeIndex(1991, 2016, name="year"), prey
)
diet = pd.DataFrame(
    random.multinomial(300, truth.predict(available).squeeze()), available.index, prey
)

settings = {"model": "composition", "likelihood": "multinomial", "method": "ml"}
fit = overlap.fit_response(diet, available, priors={"a": {"small_capelin": 1}}, **settings)
no_switching = overlap.fit_response(diet, available, priors={"m": 1}, **settings)
print(fit.summary())
print(ranking := overlap.compare_responses({"m free": fit, "m = 1": no_switching}))

# Shares give no level, so one prey's availability must be known to infer the others'.
known = {"small_capelin": available["small_capelin"].iloc[0]}
inferred = overlap.response.infer_availability(fit, diet.iloc[0], known=known)
print(overlap.summarise(inferred).assign(truth=available.iloc[0].to_numpy()))

figure = overlap.report.plot_curves(fit)
figure.suptitle("Murre diet (simulated data)")
figure.savefig("murre.png")
