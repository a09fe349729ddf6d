"""The demo: run a study on a simulated survey and diet, and compare the results with the truth."""

import io
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from grids.grid import Grid
from overlap.core.seeds import generator
from overlap.density.interface import PredictionDomain
from overlap.kernels.kernel_weights import predator_weights
from overlap.study.run import run_study
from overlap.study.starter import template, write_new
from overlap.surface.domain import near_hauls
from overlap.survey.simulation import DEMO_PREY, DEMO_YEARS, as_exchange, simulated_survey

_SPECIES = {"cod": (126436, 35), "whiting": (126438, 22), "sandeel": (126751, 14)}
_WIND_FARM = gpd.GeoDataFrame(
    {"name": ["Invented"]}, geometry=[shapely.box(-1.1, 55.5, -0.5, 55.9)]
)
TRUE_A, TRUE_M = np.array([8.0, 0.2, 1.0]), 1.3


def _true_availability(survey: pd.DataFrame) -> pd.DataFrame:
    """Return the kernel-weighted mean of the true density, by site, prey and year.

    Only sea cells near the hauls count.
    """
    grid = Grid.around(survey["lon"], survey["lat"], cell_km=10)
    km = grid.project(survey["lon"], survey["lat"]) / 1e3
    cells = np.flatnonzero(near_hauls(grid, km, None, 50)[0])
    sites = pd.read_csv(io.StringIO(template("haulouts.csv")))
    weights = predator_weights(PredictionDomain(grid=grid, cells=cells), sites)
    matrix = weights.rows(slice(None))[:, cells]
    lon, lat = grid.lonlat[cells].T
    means = {
        (prey.name, year): matrix @ prey.density(lon, lat, year) / matrix.sum(axis=1)
        for prey in DEMO_PREY
        for year in DEMO_YEARS
    }
    wide = pd.DataFrame(means, weights.sites.index).rename_axis(columns=["prey", "year"])
    return wide.unstack().reset_index(name="truth")


def run_demo(out: str | Path = "overlap-demo", *, progress: bool = True) -> str:
    """Write the simulated inputs under `out`, run the study, and describe how close it came.

    The text that is returned compares the availability and the exponent m with their true values.
    """
    folder, survey = Path(out), simulated_survey()
    truth = _true_availability(survey)
    available = truth.pivot(index=["site", "year"], columns="prey", values="truth")[list(_SPECIES)]
    appeal = (TRUE_A * available**TRUE_M).to_numpy()
    eaten = generator(1, "diet").multinomial(300, appeal / appeal.sum(axis=1, keepdims=True))
    diet = pd.DataFrame(eaten, available.index, available.columns)
    inputs = {
        "study.toml": template("demo.toml"),
        "haulouts.csv": template("haulouts.csv"),
        "wind-farm.geojson": _WIND_FARM.to_json(drop_id=True),
        "simulated-survey.csv": as_exchange(survey, _SPECIES),
        "simulated-diet.csv": diet.to_csv(lineterminator="\n"),
        "true-availability.csv": truth.to_csv(
            index=False, float_format="%.4g", lineterminator="\n"
        ),
    }
    write_new(folder / "inputs", inputs)
    run_study(folder / "inputs" / "study.toml", folder, progress=progress)
    fitted = pd.read_csv(folder / "availability" / "grey_seal.csv").merge(truth)
    m = pd.read_csv(folder / "response" / "parameters.csv").set_index("parameter").loc["m"]
    return (
        "The 95% intervals hold the simulated true availability in "
        f"{fitted['truth'].between(fitted['lower'], fitted['upper']).sum()} "
        f"of {len(fitted)} cases.\nThe response's m is {m['mean']:.2f} ({m['lower']:.2f} to "
        f"{m['upper']:.2f}); the truth is {TRUE_M}."
    )
