"""Impacts in a study: their tables, what they do to feeding, and the report."""

import json
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import PLANE, QUIET, places
from test_impacts import EAST, maps
from test_run import STUDY, write_study

import overlap
from overlap import InputError
from overlap.report.impacts import impact_findings
from overlap.report.results import Results
from overlap.study.stages.impact_feeding import _of_population

pytestmark = pytest.mark.usefixtures("unoptimised")
BUDGET = {"foraging_cost": 349, "buffer_cost": 144, "assimilation": 0.8, "provisioning": 1800}


@pytest.fixture
def study(tmp_path):
    maps().to_netcdf(tmp_path / "density.nc")
    EAST.to_file(tmp_path / "east.gpkg")
    return {
        "density": {"file": str(tmp_path / "density.nc"), "crs": PLANE},
        "grid": {"crs": PLANE, "cell_km": 2, "coast": "none"},
        "predators": {"gannet": {"sites": places(0, 0), "kernel": "range", "range_km": 40}},
        "impacts": {"farm": {"area": str(tmp_path / "east.gpkg"), "avoid": {"gannet": 0.5}}},
        "budgets": {"gannet": {"hours": 7.43, "diet": {"fish": 1}, **BUDGET}},
        "output": {"figures": []},
    }


@pytest.mark.usefixtures("blank_figures")
def test_a_study_needs_no_diet_model(study, tmp_path):
    assert "Impact farm: 1 polygon" in overlap.check_study(study)
    out = overlap.run_study(study | {"output": {"figures": ["png"]}}, tmp_path / "out", **QUIET)
    assert len(list(out.glob("maps/impact_*farm_gannet.png"))) == 3
    table = pd.read_csv(out / "impacts.csv").fillna({"site": "", "prey": ""})
    table = table.set_index(["site", "quantity", "prey"])
    assert table["estimate"]["s0", "ratio", "fish"] == pytest.approx(0.75, rel=1e-3)
    assert table["estimate"]["", "usage_share", ""] == pytest.approx(0.5, rel=1e-3)
    hours = (144 * 24 + 0.8 * 1800) / (0.8 * 1080 * 0.75 - 349 + 144)  # Cairns's gannet
    assert pd.read_csv(out / "impacts_on_feeding.csv")["after"][0] == pytest.approx(hours, 1e-3)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "50% of its use of the mapped sea lies inside" in page and "\u221225% for" in page
    assert "If 50% of that moves elsewhere, prey within reach would change by" in page
    assert "prey do not move" in page and "too few draws" in page
    record = json.loads((out / "run.json").read_text(encoding="utf-8"))
    results = Results(out, record)
    assert "Do not quote" not in next(impact_findings(results)).predicate
    results.__dict__["warnings"] = [SimpleNamespace(code="poor-prediction", prey=["fish"])]
    assert "Do not quote the change for fish," in next(impact_findings(results)).predicate


@pytest.mark.usefixtures("blank_figures")
def test_animals_that_cannot_meet_their_need_are_counted(study, tmp_path):
    maps(3000.0).expand_dims(year=[2000, 2001]).to_netcdf(study["density"]["file"])
    study["predators"]["gannet"]["sites"] = places(
        [0, -50], [0, 0], animals=[1, 9], year=[2000, 2001]
    )
    study["impacts"]["farm"]["avoid"]["gannet"] = 1
    out = overlap.run_study(study, tmp_path / "out", **QUIET)
    table = pd.read_csv(out / "impacts_on_feeding.csv").query("site.isna()").set_index("quantity")
    assert table["before"].tolist() == [7.43, 0]
    assert table["after"].tolist() == pytest.approx([0.1 * 24 + 0.9 * 7.43, 0.1])
    assert "10% of the animals could not" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("blank_figures")
def test_the_populations_hours_follow_each_years_counts(study, tmp_path):
    """Avoiders lose most in 2000, when the colony beside the farm had 9 of all 20 animals."""
    years = xr.concat([maps(3000.0), maps(10.0)], pd.Index([2000, 2001], name="year"))
    years.to_netcdf(study["density"]["file"])
    sites = places([0, -50], [0, 0])
    counts = [sites.assign(year=2000, animals=[9, 1]), sites.assign(year=2001, animals=[1, 9])]
    study["predators"]["gannet"]["sites"] = pd.concat(counts)
    study["impacts"]["farm"]["avoid"]["gannet"] = 1
    out = overlap.run_study(study, tmp_path / "out", **QUIET)
    table = pd.read_csv(out / "impacts_on_feeding.csv").query("site.isna()").set_index("quantity")
    assert table["after"].tolist() == pytest.approx([0.45 * 24 + 0.55 * 7.43, 0.45], rel=1e-3)


def test_the_populations_consumption_is_the_mean_of_the_years_totals():
    density = overlap.open_density(maps().expand_dims(year=[2000, 2001]), crs=PLANE)
    sites = places([0, 10, 20], [0, 0, 0], year=[2000, 2000, 2001])
    eaten = xr.DataArray(
        [[1, np.nan], [2, np.nan], [np.nan, 7]], {"site": ["s0", "s1", "s2"], "year": [2000, 2001]}
    )
    weights = overlap.predator_weights(density, sites, kernel="range", range_km=20)
    assert _of_population(density, weights, eaten, total=True) == ((1 + 2) + 7) / 2


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("impacts", {"avoid": {"ganet": 1}}, "Did you mean 'gannet'"),
        ("impacts", {"prey": {"fsh": 0.5}}, "Did you mean 'fish'"),
        ("impacts", {"where": {"status": "built"}}, "status"),
        ("budgets", {"diet": None}, "add diet"),
    ],
)
def test_mistakes_are_found_before_a_run(study, section, keys, message):
    (entry,) = study[section].values()
    entry |= keys
    with pytest.raises(InputError, match=message):
        overlap.check_study(study)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_evidence")
def test_a_response_carries_each_draws_ratio_into_the_diet(tmp_path):
    boxes = [shapely.box(-1.5, 55, 0, 56.5), shapely.box(-2, 58.3, 0, 59)]
    gpd.GeoDataFrame(geometry=boxes, crs=4326).to_file(tmp_path / "farm.gpkg")
    more = "[consumption]\nneed = 5000\nenergy_density = { cod = 1000, sprat = 1000 }\n"
    more += "item_mass = { cod = 1, sprat = 1 }\n"
    more += '[impacts.farm]\narea = "farm.gpkg"\nprey = { sprat = [0.1, 0.9] }\n'
    out = overlap.run_study(write_study(tmp_path, STUDY + more), tmp_path / "out", **QUIET)
    table = pd.read_csv(out / "impacts_on_feeding.csv").query("site == 'farnes'")
    table = table.set_index(["quantity", "prey"])
    draws = xr.load_dataset(out / "layers/impacts/farm/seal.nc").sel(site="farnes", prey="sprat")
    fit = overlap.load_response(out / "response/posterior.nc")
    available = xr.load_dataset(out / "availability/seal.nc")["availability"]
    before, parameters = fit.with_fitted_rows(available)
    a, m = parameters["a"], parameters["m"]
    weight = (a * parameters["scatter"] * before**m).sel(site="farnes")
    odds = weight.sel(prey="sprat", drop=True) / weight.sel(prey="cod", drop=True)
    odds = odds * draws["ratio"] ** m.sel(prey="sprat")
    expected = (odds / (1 + odds)).mean("year").quantile(0.5)
    share = table.loc[("diet_share", "sprat")]
    assert share["after"] == pytest.approx(expected.item(), rel=0.01)
    assert (1 - share["ratio_lower"]) > 4 * (1 - share["ratio_upper"]) > 0
    eaten = table.loc["consumption"]
    assert eaten["after"].sum() == pytest.approx(eaten["before"].sum(), rel=0.02)
    inside = table["before"]["taken_inside", "sprat"] / eaten["before"]["sprat"]
    assert inside == pytest.approx(draws["mean_prey_share"].median().item(), rel=0.1)
    assert np.unique(pd.read_csv(out / "impacts_by_polygon.csv")["rank"]).tolist() == [1, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("brief_evidence")
def test_a_density_with_no_draws_takes_the_responses_into_the_diet(study, tmp_path):
    study["predators"]["gannet"]["sites"] = places([0, -50], [0, 0])
    diet = pd.DataFrame({"site": ["s0", "s1"], "fish": [400, 200], "other": [100, 100]})
    study["response"] = {"diet": diet, "availability": "gannet", "model": "composition"}
    study["response"] |= {"method": "ml", "priors": {"m": 1}, "scatter": False}
    del study["budgets"]
    out = overlap.run_study(study, tmp_path / "out", **QUIET)
    table = pd.read_csv(out / "impacts_on_feeding.csv").set_index(["site", "quantity", "prey"])
    share = table.loc[("s0", "diet_share", "fish")]
    assert [share["before"], share["after"]] == pytest.approx([20 / 25, 15 / 20], abs=0.01)
    assert share["after_lower"] < share["after"] < share["after_upper"]
