"""Simulated diets that the tests of the response share."""

import numpy as np
import pandas as pd
import xarray as xr
from conftest import QUIET
from warned import listening

import overlap
from overlap.diet.samples import read_diet
from overlap.response.fit import build_model
from overlap.response.settings import ResponseSettings

PREY = ["cod", "sprat", "krill"]
SHORT = {"draws": 300, "tune": 150, "chains": 2} | QUIET
A, M = np.array([1, 0.5, 2]), 1.5
SHARES = {"model": "composition", "shared": ["m"], "priors": {"a": {"cod": 1}}}
ML = {"method": "ml", "starts": 3}
# The models of Smout (2005), Tables 4.8 and 5.5
SEAL = {
    "diet": overlap.published_table("seal_diet"),
    "availability": overlap.published_table("seal_availability"),
    "model": "composition",
    "likelihood": "poisson",
    "availability_error": "latent",
    "method": "nuts",
    "priors": {"a": {"default": "uniform(0, 1)", "sandeel": 1}, "m": "gamma(80, 50)"},
}
MINKE = {
    "diet": overlap.published_table("minke_stomachs"),
    "availability": overlap.published_table("minke_availability_sigma1.8"),
    "model": "saturation",
    "likelihood": "zero-inflated-poisson",
    "availability_error": "fixed",
    "exposure": 2,
    "priors": {
        "nhalf": {
            "capelin": "gamma(3, 0.0001)",
            "herring": "gamma(3, 0.00005)",
            "krill": "gamma(3, 0.00005)",
        },
        "cmax": {
            "capelin": "gamma(31, 0.3)",
            "herring": "gamma(15, 0.3)",
            "krill": "gamma(30, 0.5)",
        },
        "m": {"capelin": "gamma(76, 20)", "herring": "gamma(19, 10)", "krill": "gamma(35, 11)"},
        "p_eat": "uniform(0, 1)",
    },
}


def tables(error="lognormal", samples=8):
    """Two samples for each row of availability, one of whose prey is absent."""
    random = np.random.default_rng(1)
    mean = xr.DataArray(random.uniform(1, 5, (4, 3)), {"site": list("abcd"), "prey": PREY})
    mean[0, 2] = 0
    diet = pd.DataFrame(random.gamma(2, 2, (samples, 4)), columns=[*PREY, "unknown"]).assign(
        site=list("abcd") * (samples // 4), hours=random.uniform(1, 2, samples)
    )
    diet.loc[diet["site"] == "a", "krill"] = 0
    table = mean.to_dataframe("mean").reset_index()
    supply = {
        "lognormal": table.assign(sd=0.4 * table["mean"]),
        "gamma": table.assign(
            shape=np.where(table["mean"] > 0, 5, np.nan),
            rate=5 / table["mean"].where(table["mean"] > 0),
        ),
        "joint": mean
        * xr.DataArray(
            np.exp(random.multivariate_normal([0] * 3, 0.1 + 0.05 * np.eye(3), 300)),
            dims=("draw", "prey"),
        ),
    }
    return diet, supply[error]


def one_prey(count=12):
    random = np.random.default_rng(2)
    supply = pd.DataFrame(
        {"site": range(count), "prey": "cod", "mean": random.uniform(1, 9, count)}
    )
    return pd.DataFrame({"site": range(count), "cod": random.poisson(2 * supply["mean"])}), supply


LINEAR = {"model": "rate", "priors": {"t": 0, "m": 1, "a": "gamma(2, 1)"}, "scatter": False}


def model_of(diet, supply, **settings):
    chosen = ResponseSettings(**settings)
    return build_model(read_diet(diet, supply, chosen), chosen)


def sites(count, random):
    """Availability at some sites, and the diet's shares there."""
    available = pd.DataFrame(random.lognormal(0, 0.8, (count, 3)), columns=PREY).rename_axis("site")
    return available, shares(A * available**M)


def shares(appeal):
    return appeal / np.sum(np.asarray(appeal), axis=-1, keepdims=True)


def fit_and_listen(*arguments, **settings):
    with listening() as warned:
        fit = overlap.fit_response(*arguments, **settings)
    return fit, warned


def covers(fit, truth):
    """Whether the first parameters lie within three SDs of the truth."""
    table = fit.summary()[: len(truth)]
    return (abs(table["mean"] - truth) < 3 * table["sd"]).all()
