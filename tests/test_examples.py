import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import overlap
from overlap.survey.simulated_ages import SimulatedStock

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parent.parent / "examples"
keep_figures = runpy.run_path(str(EXAMPLES.parent / "docs/gallery.py"))["keep_figures"]


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        results = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert list(tmp_path.glob("*.png"))
        keep_figures(EXAMPLES / f"{name}.py", tmp_path)  # so that the site need not run it again
        return results

    return run


def recovered(fit, truth):
    """Whether each true value lies within three SDs of its estimate, and those SDs are small.

    Without the second condition, a fit that had learnt nothing would pass.
    """
    table = fit.summary()
    close = abs(table["mean"] - truth) < 3 * table["sd"]
    return (close & (table["sd"] < 0.25 * np.asarray(truth))).all()


def test_every_example_of_the_release_runs_unchanged(released, tmp_path, monkeypatch):
    """Those that are the same today are run by the tests below."""
    monkeypatch.chdir(tmp_path)
    scripts = {name: text for name, text in released.items() if name.endswith(".py")}
    assert len(scripts) == 10
    for name, text in scripts.items():
        if text != (EXAMPLES.parent / name).read_text(encoding="utf-8"):
            exec(text, {"__name__": "__main__"})
    assert list(tmp_path.glob("seal*.png"))


def test_availability(example):
    results = example("availability")
    assert dict(results["availability"].sizes) == {"site": 2, "prey": 2, "year": 4, "draw": 200}
    assert "41F1" in results["rectangles"]["rectangle"]


def test_two_surveys_find_the_catchability(example):
    inshore = example("two_surveys")["catchability"].loc["inshore"]
    assert 2.5 < inshore["lower"] < 4 < inshore["upper"] < 6.5


def test_ages_follow_their_cohorts(example):
    table = example("ages")["indices"].table.query("age < 4")
    lon, lat = overlap.simulated_ages()[0].drop_duplicates("haul")[["lon", "lat"]].to_numpy().T
    truth = [
        SimulatedStock().prey(age, year).density(lon, lat, year).mean()
        for age, year in zip(table["age"], table["year"], strict=True)
    ]
    errors = np.log(table["estimate"] / truth)
    assert errors.std() < 0.4 and abs(errors.mean()) < 0.2  # cohorts differ by an SD of 0.8
    assert Path("survey.dat").read_text().splitlines()[5] == "1 4"


def test_a_wind_farms_share_of_use_is_its_share_of_the_range(example):
    results = example("wind_farm")
    impact, in_range = results["impact"], (results["birds"].usage() > 0).sum().item() * 100
    assert impact["usage_share"].item() == pytest.approx(impact["area_km2"].item() / in_range, 0.2)
    assert 0.8 < impact["mean_ratio_estimate"].item() < 1


def test_seal_scarce_sandeel_raises_cod_consumption_and_far_patches_are_missed(example):
    results = example("seal")
    ratio = results["tonnes"].sel(scenario="half the sandeel") / results["tonnes"].sel(
        scenario="baseline"
    )
    assert (ratio.sel(prey=["cod_immature", "cod_mature"]) > 1.5).all()
    assert (ratio.sel(prey="sandeel") < 1).all()
    kcal = sum(
        results["kg"].sel(prey=prey) * density for prey, density in results["kcal_per_kg"].items()
    )
    np.testing.assert_allclose(kcal.sum("site"), 5500 * 365 * (16457 + 4783 + 153))
    bias = results["scats"]["bias"].sel(prey="sandeel")
    assert bias.sel(patch="far") < 0.1
    assert bias.sel(patch="near") == pytest.approx(1, abs=0.1)


def test_minke_depletes_capelin_most_and_herring_least(example):
    patch = example("minke")["patch"].mean("draw")
    eaten = (patch["eaten"].isel(hour=-1) / patch["remaining"].isel(hour=0)).to_series()
    assert patch.sizes["hour"] == 337
    assert eaten.sort_values().index.tolist() == ["herring", "krill", "capelin"]


def test_guillemot_estimates_are_recovered(example):
    results = example("guillemot")
    assert recovered(
        results["fit"],
        [0.00394, 0.00282, 0.000441, 0.0166, 1 / 57.7, 1.003, 0.844, 0.844, 0.844, 0.769],
    )
    assert results["contour"]["mean"].is_monotonic_decreasing


def test_murre_estimates_are_recovered(example):
    results = example("murre")
    assert recovered(results["fit"], [2, 0.1, 0.75, 0.30, 0.96])
    assert results["ranking"].index[0] == "m free"


def test_whiting_response_is_recovered_from_stomachs(example):
    table = example("whiting")["fit"].summary()[:2]
    assert ((table["lower"] < [150, 0.05]) & (table["upper"] > [150, 0.05])).all()


def test_gannet(example):
    assert [
        round(impact["peak_biomass_lost"].item(), 2)
        for impact in example("gannet")["impacts"].values()
    ] == [0.91, 0.45]


def test_a_simulated_whale_study_recovers_its_truth(example):
    results = example("whale_transects")
    assert recovered(results["fit"], results["result"]["truth"])


def test_north_sea_overlap(example, data):
    table = example("north_sea_overlap", data / "ns-ibts/*.zip")["table"]
    assert table.groupby("pair").size().tolist() == [120, 120]
    assert table["estimate"].between(table["lower"], table["upper"]).mean() > 0.95


def test_the_cod_study_joins_real_stomachs_to_rectangles(data):
    study = tomllib.loads((EXAMPLES / "cod_stomachs.toml").read_text())
    study["survey"]["files"] = [data / name for name in study["survey"]["files"]]
    study["response"]["diet"] = data / study["response"]["diet"]
    text = overlap.check_study(study)
    assert "3172 samples of whiting, haddock, herring, pout, sandeel, other" in text
    assert "joined on rectangle, quarter" in text


def test_a_real_track(example, data):
    results = example("track_kernel", data / "grey-seal-track.csv", -2.78, 56.44)
    assert 0.5 < results["trips"].estimate < 2.5
    assert results["steps"].sd < results["steps"].estimate / 4
