"""Effective draws a second on the grey seal model against JAGS, one core each, warm-up included.

Usage: python benchmarks/response_speed.py
"""

import tempfile

import numpy as np
import pandas as pd
from common import run_r, timed

import overlap
from overlap.inference.nuts import ess_and_rhat, import_quietly

diet, availability = map(overlap.published_table, ("seal_diet", "seal_availability"))
priors = {"a": {"default": "uniform(0, 1)", "sandeel": 1}, "m": "gamma(80, 50)"}
# Libraries are loaded before the clock starts, as R and JAGS are. Compiling the model is timed.
for library in ("nutpie", "jax.numpy", "dask.array", "overlap.response.fit"):
    import_quietly(library)
seconds, fit = timed(
    overlap.fit_response,
    diet,
    availability,
    model="composition",
    availability_error="latent",
    priors=priors,
    jobs=1,
    progress=False,
)

asking, _ = timed(lambda: fit.inference)

with tempfile.TemporaryDirectory() as folder:
    overlap.export_availability(availability, folder, diet=diet)
    jags_seconds = float(run_r("jags.R", folder))
    draws = pd.read_csv(f"{folder}/jags-draws.csv")
draws = draws.loc[:, draws.std() > 0]
jags_ess = ess_and_rhat(np.log(draws.to_numpy()).reshape(1, 2, -1, draws.shape[1]))[0]

table = fit.summary().assign(jags_mean=draws.mean().to_numpy(), jags_ess=jags_ess)
print(
    table[["parameter", "prey", "mean", "jags_mean", "ess", "jags_ess"]].to_string(
        float_format="%.4g"
    )
)
print(
    "The means differ by at most "
    f"{(abs(table['mean'] - table['jags_mean']) / table['sd']).max():.2f} SD."
)
theirs = jags_ess.min() / jags_seconds
print(f"JAGS: {theirs:.2f} effective draws a second, over {jags_seconds:.0f} s")
for name, taken in (("our whole fit", seconds), ("with leave-one-out terms", seconds + asking)):
    ours = table["ess"].min() / taken
    print(f"{name}: {ours:.0f} a second, over {taken:.1f} s: {ours / theirs:.0f} times")
