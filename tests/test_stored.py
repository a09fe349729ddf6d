"""Files in every released format must still open. These were fitted to simulated data."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import overlap
from overlap.surface.model import fit_model

STORED = Path(__file__).parent / "stored"


def test_surfaces_of_format_1_predict_what_they_did_when_saved():
    surfaces = overlap.load_surfaces(STORED / "surfaces-1.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    assert found == pytest.approx([73.34184, 70.55382], rel=1e-4)


def test_a_formula_of_format_1_still_gives_the_same_fit():
    stored = overlap.load_surfaces(STORED / "surfaces-1.npz")
    for surface in stored.fitted_surfaces:
        model, sample = surface.model, stored.sample(surface)
        again = fit_model(sample, model.basis, model.family)
        now, then = (m.expected(m.predictors(sample)) for m in (again, model))
        assert now == pytest.approx(then, rel=2e-3)


def test_surfaces_of_format_2_keep_their_fields_and_seasons():
    surfaces = overlap.load_surfaces(STORED / "surfaces-2.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    assert found == pytest.approx([95.35725, 74.59989], rel=1e-4)
    assert surfaces.density()["season"].values.tolist() == ["winter", "summer"]


def test_surfaces_of_format_3_keep_their_own_cells_and_moving_covariate():
    surfaces = overlap.load_surfaces(STORED / "surfaces-3.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    assert found == pytest.approx([22.23879, 23.27291], rel=1e-4)
    assert surfaces.grid.centres[surfaces.cells][0].tolist() == [-48e3, -48e3]
    points = pd.DataFrame({"lon": -30, "lat": 40, "year": [2001, 2003]})
    assert surfaces.predict(points)["estimate"][0].values == pytest.approx([10.114, 47.073], 1e-4)


def test_surfaces_of_format_4_keep_their_slope():
    surfaces = overlap.load_surfaces(STORED / "surfaces-4.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    assert found == pytest.approx([80.93449, 95.98497], rel=1e-4)


def test_surfaces_of_format_5_keep_their_benchmark():
    surfaces = overlap.load_surfaces(STORED / "surfaces-5.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    points = pd.DataFrame({"lon": [-30], "lat": 40, "quarter": 3, "vessel": "a"})
    found.append(surfaces.predict(points)["estimate"].item())
    assert found == pytest.approx([30.89485, 25.29221, 82.42222], rel=1e-4)


def test_surfaces_of_format_6_keep_their_fleets_and_ages():
    surfaces = overlap.load_surfaces(STORED / "surfaces-6.npz")
    found = [surfaces.density(draw=draw).mean().item() for draw in (None, 2)]
    found += surfaces.catchability().loc[1, ["estimate", "spread"]].tolist()
    assert found == pytest.approx([46.1603, 53.20746, 3.23091, 1.23088], rel=1e-4)
    assert overlap.age_indices(surfaces, jobs=1).table["cohort"].tolist() == [2016, 2017]


def test_a_response_of_format_1_predicts_what_it_did_when_saved():
    fit = overlap.load_response(STORED / "posterior-1.nc")
    assert fit.predict([2]).mean() == pytest.approx(2.79134, rel=1e-4)
    assert fit.diagnostics.keys() >= {"dic", "rhat"}
    assert len(fit.check()) == 5
    assert overlap.compare_responses({"stored": fit})["dic"].item() == fit.diagnostics["dic"]


def test_a_response_of_format_2_keeps_its_effects_and_conversions():
    fit = overlap.load_response(STORED / "posterior-2.nc")
    found = fit.predict({"cod": 1, "sprat": 2}, covariates={"length": 40, "area": "y"})
    assert found.mean("draw").values == pytest.approx([0.202802, 0.226645, 0.570553], rel=1e-4)
    assert (fit.measure, fit.parameters["item_mass"].values.tolist()) == ("count", [9, 2, 1])


def test_a_response_of_format_3_keeps_its_scatter_its_rows_and_its_evidence():
    fit = overlap.load_response(STORED / "posterior-3.nc")
    met = xr.DataArray([1.0, 2.0], {"prey": fit.prey})
    fitted_row = fit.predict(met.assign_coords(site="a", year=2001))
    assert fitted_row.mean("draw").values == pytest.approx([14.83125, 20.14963], rel=1e-4)
    population = fit.predict(met, average=True)
    assert population.mean("draw").values == pytest.approx([12.16418, 17.57774], rel=1e-4)
    assert fit.evidence()["skill"].tolist() == pytest.approx([0.486947, 0.448253], rel=1e-4)
    threshold = overlap.response.intake_threshold(fit, "cod", {"sprat": 1})
    assert threshold.dims == ("draw",)


def test_an_older_response_saves_again_and_says_that_it_has_no_evidence(tmp_path):
    overlap.load_response(STORED / "posterior-2.nc").save(tmp_path / "again.nc")
    with pytest.raises(overlap.InputError, match="Fit it again"):
        overlap.load_response(tmp_path / "again.nc").evidence()
