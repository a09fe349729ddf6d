"""The reference studies, run as written. They lie beside the real data."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET, by_cell, fit
from diets import MINKE, SEAL
from reports import findings_in
from scipy import stats
from warned import listening

import overlap
from overlap.report.causes import CAUSES, DOUBT
from overlap.surface.checks.validation import tweedie_deviance

pytestmark = pytest.mark.slow


@pytest.fixture
def studies(data):
    if not (data.parent / "studies").is_dir():
        pytest.skip("there are no study files beside the data")
    return data.parent / "studies"


def run(studies, name, folder, **options):
    overlap.run_study(studies / f"{name}.toml", folder, progress=False, **options)
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def test_north_sea(studies, tmp_path, blank_figures):
    models = run(studies, "north-sea", tmp_path, draws=50)["stages"]["models"]["models"]
    assert [flag for model in models for flag in model["converged"].values()] == [True] * 16
    assert sum(model["failed_draws"] for model in models) < 4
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
    coastal = ["plaice", "sandeel", "sprat"]  # whose densities change fastest near the haul-outs
    fine = overlap.fit_surfaces(
        overlap.read_survey(hauls, coastal),
        grid=sections["grid"] | {"cell_km": 2.5},
        covariates={"depth": depth},
        surface=sections["surface"],
        uncertainty={"draws": 0},
        progress=False,
    )
    again = overlap.compute_availability(
        fine, overlap.predator_weights(fine, studies / "seal-haulouts.csv")
    )
    coarse = seals["estimate"][seals["prey"].isin(coastal)]
    np.testing.assert_allclose(overlap.summarise(again)["estimate"], coarse, rtol=0.05)


def assert_totals_are_the_hauls(folder):
    """The rectangles that were fished, summed over the years, as a working group would check."""
    keys, index = ["rectangle", "year", "quarter"], pd.read_csv(folder / "rectangles.csv")
    model = index.pivot(index=keys, columns="prey", values="estimate")
    caught = pd.read_csv(folder / "hauls.csv").groupby(keys)[list(model)].mean()
    ours, theirs = (table.groupby("quarter").sum() for table in model.align(caught, "inner"))
    np.testing.assert_allclose(ours, theirs, rtol=0.25)


def test_north_sea_under_the_default_model(studies, tmp_path):
    """Two of its prey, with few draws and larger cells, and without the checks that refit."""
    sections = tomllib.loads((studies / "north-sea.toml").read_text())
    del sections["surface"]["formula"]
    sections["prey"] = {name: sections["prey"][name] for name in ("cod_mature", "sandeel")}
    sections["grid"]["cell_km"] = 10
    sections["survey"]["files"] = [studies / name for name in sections["survey"]["files"]]
    sections["covariates"]["depth"]["file"] = studies / sections["covariates"]["depth"]["file"]
    for predator in sections["predators"].values():
        predator["sites"] = studies / predator["sites"]
    sections["checks"] = {"folds": 0, "retrospective_years": 0}
    sections["output"] = {"figures": [], "geotiff": False}
    with listening() as warned:
        overlap.run_study(sections, tmp_path, draws=25, progress=False)
    assert not [w.message for w in warned() if CAUSES[w.code].gravity == DOUBT]
    assert not warned("draws-failed")
    assert (pd.read_csv(tmp_path / "checks/models.csv")["moran_i"].abs() < 0.05).all()
    seals = findings_in(tmp_path, "trend").query("predator == 'grey_seal'")
    assert seals["claim"].to_dict() == {"cod_mature": "rise", "sandeel": "not known"}
    assert seals.loc["cod_mature", ["rank", "verdict"]].tolist() == [1, "Sound"]
    assert not warned("trend-disagrees")
    assert_totals_are_the_hauls(tmp_path)
    # The hauls' mean of sandeel rests on a few schools, so it is no yardstick.
    indices = pd.read_csv(tmp_path / "indices.csv").query("prey != 'sandeel'")
    series = indices.pivot(index=["prey", "year", "quarter"], columns="index", values="estimate")
    for _, one in np.log(series[["mean_density", "stratified_mean"]]).groupby("prey"):
        assert stats.pearsonr(*one.to_numpy().T, alternative="greater").pvalue < 0.001


def test_the_default_model_predicts_real_hauls_better_than_a_fixed_surface(data):
    prey = ["whiting", "plaice", "sprat"]
    hauls = overlap.read_survey(data / "ns-ibts/NS-IBTS_200[4-7].zip", prey, quarters=[3]).table
    table = hauls[["year", "lon", "lat", "depth", *prey]].dropna()
    scores = np.zeros((2, 3, len(prey)))  # model, fold, prey; one fold alone is too noisy for sprat
    for model, formula in enumerate(["te(x, y, k=12) + s(log(depth), k=8) + f(year)", None]):
        for fold in range(3):
            held = table.index % 3 == fold
            surfaces = fit(table[~held], prey, formula=formula)
            found = surfaces.predict(table[held], extrapolate=True)["estimate"].to_numpy()
            pairs = zip(table.loc[held, prey].to_numpy().T, found, strict=True)
            scores[model, fold] = [tweedie_deviance(*pair).mean() for pair in pairs]
    gains = np.log(scores[0] / scores[1]).mean(axis=1)
    assert gains.min() > 0
    assert gains.mean() > 0.03
    assert all(by_cell(surfaces, name).max() < 2 * table[name].max() for name in prey)
    checks = overlap.check_surfaces(surfaces, folds=0, retrospective_years=0, **QUIET)
    assert (checks.models["moran_i"].abs() < 0.05).all()


def test_seals_1985(studies, tmp_path, brief_evidence, blank_figures):
    response = run(studies, "seals-1985", tmp_path, draws=50)["stages"]["response"]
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


@pytest.mark.usefixtures("blank_figures")
def test_acoustic_whales(studies, tmp_path):
    stages = run(studies, "acoustic-whales", tmp_path)["stages"]
    shown = {figure["file"] for stage in stages.values() for figure in stage["figures"]}
    assert {"maps/survey_herring.png", "maps/kernel_minke.png", "maps/draws_minke.png"} <= shown
    drawn = xr.load_dataset(tmp_path / "availability/minke.nc")["availability"]
    assert dict(drawn.sizes) == {"site": 3, "prey": 1, "draw": 1000}
    assert ((drawn > 0) & (drawn < 2 * pd.read_csv(tmp_path / "hauls.csv")["herring"].max())).all()


@pytest.mark.parametrize(("name", "ours"), [("seal-diet", SEAL), ("minke", MINKE)])
def test_the_published_studies_are_those_that_give_the_published_tables(studies, name, ours):
    """test_published.py fits them, from the package's own copies of the tables."""
    assert "ready to run" in overlap.check_study(studies / f"{name}.toml")
    study = tomllib.loads((studies / f"{name}.toml").read_text())
    theirs, ours = study["response"], dict(ours)
    for key in ("diet", "availability"):
        pd.testing.assert_frame_equal(pd.read_csv(studies / theirs.pop(key)), ours.pop(key))
    assert (study["seed"], theirs) == (1, ours)
