"""The reference studies, run as written. They lie beside the real data."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET, by_cell, fit

import overlap
from overlap.surface.checks.validation import tweedie_deviance

pytestmark = pytest.mark.slow
TABLE_4_8 = {
    "a": (
        [0.00502, 0.00529, 0.00126, 0.000596, 0.0094, 0.0482],
        [0.00132, 0.00127, 0.000523, 0.000208, 0.00186, 0.0103],
    ),
    "m": (
        [1.45, 1.52, 1.30, 2.12, 1.43, 2.02, 2.40],
        [0.129, 0.165, 0.141, 0.169, 0.142, 0.159, 0.170],
    ),
}


@pytest.fixture
def studies(data):
    if not (data.parent / "studies").is_dir():
        pytest.skip("there are no study files beside the data")
    return data.parent / "studies"


def run(studies, name, folder):
    overlap.run_study(studies / f"{name}.toml", folder, progress=False)
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def test_north_sea(studies, tmp_path):
    models = run(studies, "north-sea", tmp_path)["stages"]["models"]["models"]
    assert [flag for model in models for flag in model["converged"].values()] == [True] * 16
    assert sum(model["failed_draws"] for model in models) < 16
    hauls, density = (
        pd.read_csv(tmp_path / "hauls.csv"),
        xr.load_dataset(tmp_path / "surfaces.nc")["density"],
    )
    assert (len(hauls), density.shape[:3]) == (8504, (8, 12, 2))
    highest = density.max(["year", "quarter", "y", "x"]).to_series()
    assert (highest < 2 * hauls[highest.index].max()).all()
    seals = pd.read_csv(tmp_path / "availability/grey_seal.csv")
    assert (seals["upper"] < 100 * seals["estimate"]).all()

    # Halving the cells moves haul-out availability by under 5%.
    sections = tomllib.loads((studies / "north-sea.toml").read_text())
    depth = sections["covariates"]["depth"] | {
        "file": studies / sections["covariates"]["depth"]["file"]
    }
    fine = overlap.fit_surfaces(
        overlap.read_survey(hauls, list(sections["prey"])),
        grid=sections["grid"] | {"cell_km": 2.5},
        covariates={"depth": depth},
        surface=sections["surface"],
        uncertainty={"draws": 0},
        progress=False,
    )
    again = overlap.compute_availability(
        fine, overlap.predator_weights(fine, studies / "seal-haulouts.csv")
    )
    np.testing.assert_allclose(overlap.summarise(again)["estimate"], seals["estimate"], rtol=0.05)


def test_the_default_model_predicts_real_hauls_better_than_a_fixed_surface(data):
    prey = ["whiting", "plaice", "sprat"]
    hauls = overlap.read_survey(data / "ns-ibts/NS-IBTS_200[4-7].zip", prey, quarters=[3]).table
    table = hauls[["year", "lon", "lat", "depth", *prey]].dropna()
    held, scores = table.index % 3 == 0, []
    for formula in ("te(x, y, k=12) + s(log(depth), k=8) + f(year)", None):
        surfaces = fit(table[~held], prey, formula=formula)
        found = surfaces.predict(table[held], extrapolate=True)["estimate"].to_numpy()
        observed = table.loc[held, prey].to_numpy().T
        scores.append(
            [tweedie_deviance(*pair).mean() for pair in zip(observed, found, strict=True)]
        )
    assert np.log(np.divide(scores[1], scores[0])).mean() < -0.03
    assert all(by_cell(surfaces, name).max() < 2 * table[name].max() for name in prey)
    checks = overlap.check_surfaces(surfaces, folds=0, retrospective_years=0, **QUIET)
    assert (checks.models["moran_i"].abs() < 0.05).all()


def test_seals_1985(studies, tmp_path):
    response = run(studies, "seals-1985", tmp_path)["stages"]["response"]
    assert response["samples"] == 9
    assert response["diagnostics"]["rhat"] <= 1.01
    assert response["diagnostics"]["ess"] > 400
    table = (
        pd.read_csv(tmp_path / "availability/grey_seal.csv")
        .query("year == 1985")
        .pivot(index="prey", columns="site", values="estimate")
    )
    assert table.idxmax(axis=1)[["ling", "saithe"]].tolist() == ["ork", "ork"]
    assert table.idxmin(axis=1)[["ling", "saithe", "cod_immature", "plaice"]].tolist() == [
        "dn",
        "dn",
        "ork",
        "ork",
    ]


def test_acoustic_whales(studies, tmp_path):
    stages = run(studies, "acoustic-whales", tmp_path)["stages"]
    shown = {figure["file"] for stage in stages.values() for figure in stage["figures"]}
    assert {"maps/survey_herring.png", "maps/kernel_minke.png", "maps/draws_minke.png"} <= shown
    drawn = xr.load_dataset(tmp_path / "availability/minke.nc")["availability"]
    assert dict(drawn.sizes) == {"site": 3, "prey": 1, "draw": 1000}
    assert ((drawn > 0) & (drawn < 2 * pd.read_csv(tmp_path / "hauls.csv")["herring"].max())).all()


def test_seal_diet_gives_table_4_8(studies, tmp_path):
    run(studies, "seal-diet", tmp_path)
    table = pd.read_csv(tmp_path / "response/parameters.csv")
    means, sds = np.hstack([TABLE_4_8["a"], TABLE_4_8["m"]])
    assert (abs(table["mean"] - means) < 0.3 * sds).all()
    assert table["rhat"].max() <= 1.01
    assert table["ess"].min() >= 1000


def test_minke_gives_table_5_5(studies, tmp_path):
    run(studies, "minke", tmp_path)
    found = pd.read_csv(tmp_path / "response/parameters.csv")["mean"]
    means, sds = (
        [7130, 27900, 7430, 125, 52, 10, 1.69, 1.60, 3.98],
        [1490, 12200, 711, 19.5, 12.7, 0.617, 0.156, 0.361, 0.356],
    )
    assert (abs(found[:9] - means) < 2 * np.array(sds)).all()
    assert found[9] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize(
    ("m", "error", "reference"),
    [
        (1, "fixed", [25700, 66200, 5750, 109, 45.7, 11.6, 0.53]),
        (None, "latent", [9890, 56300, 36000, 104, 48.6, 67.2, 3.96, 2.08, 4.40, 0.65]),
    ],
)
def test_minke_variants_agree_with_other_samplers(studies, m, error, reference):
    settings = tomllib.loads((studies / "minke.toml").read_text())["response"] | {
        "availability_error": error
    }
    settings["priors"]["m"] = m or settings["priors"]["m"]
    table = overlap.fit_response(
        studies / settings.pop("diet"),
        studies / settings.pop("availability"),
        progress=False,
        **settings,
    ).summary()
    assert (abs(table["mean"] - reference) < 0.2 * table["sd"]).all()
