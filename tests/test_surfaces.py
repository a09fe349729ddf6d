import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import FORMULA, HAULOUTS, PREY, QUIET, YEARS, by_cell, fit, places
from scipy import stats
from warned import listening, warns

import overlap
from grids.ices import rectangle_names
from overlap import InputError
from overlap.core import storage
from overlap.indices.whole_area import pennington
from overlap.surface import draws as drawing
from overlap.surface.checks.residuals import autocorrelation
from overlap.surface.resampling import Resampling
from overlap.surface.settings import Uncertainty
from overlap.survey.simulation import SimulatedPrey, simulate_survey, simulated_depth


def truth(surfaces, prey, years=YEARS):
    return np.column_stack(
        [prey.density(*surfaces.grid.lonlat[surfaces.cells].T, year) for year in years]
    )


@pytest.mark.parametrize(
    "family", ["delta-gamma", "delta-lognormal", "tweedie", "negative-binomial", "quasi-poisson"]
)
@pytest.mark.slow
def test_each_family_recovers_the_simulated_density(survey, family):
    surfaces = fit(survey, family=family, formula=None, draws=25)
    found, known = by_cell(surfaces, "cod"), truth(surfaces, PREY[0])
    assert np.corrcoef(found.ravel(), known.ravel())[0, 1] > 0.85
    assert found.mean() == pytest.approx(known.mean(), rel=0.15)
    means = [by_cell(surfaces, "cod", draw).mean() for draw in range(25)]
    assert 0.02 < np.std(means) / np.mean(means) < 0.2
    assert np.mean(means) == pytest.approx(found.mean(), rel=0.15)


def test_the_cube_is_labelled_and_blank_off_its_support(surfaces):
    cube = surfaces.cube()
    assert cube["density"].dims == ("prey", "year", "y", "x")
    known = cube["density"].notnull().all(["prey", "year"]).to_numpy().ravel()
    assert np.flatnonzero(known).tolist() == surfaces.cells.tolist()
    assert surfaces.grid.sea[known].all()
    assert 0 < cube["presence"].min() < cube["presence"].max() < 1
    draws = xr.concat([surfaces.density("cod", draw=d) for d in range(50)], "draw")
    np.testing.assert_allclose(
        cube["cv"].sel(prey="cod"),
        draws.std("draw", ddof=1, skipna=False) / draws.mean("draw"),
        rtol=1e-3,
    )


def test_prediction_on_the_grid_is_the_model_at_those_places(survey):
    table = survey.assign(quarter=np.where(survey.index % 2, 1, 3))
    surfaces = fit(
        table,
        formula="te(year, x, y, k=3) + te(x, y, k=4, by=quarter) + s(log(depth), k=5) + f(year, "
        "quarter)",
    )
    cells, model = surfaces.cells, surfaces.fitted_surfaces[0].model
    rows = pd.DataFrame(
        {name: surfaces.domain.layers[name][cells] for name in ("x", "y", "depth")}
    ).assign(year=2002, quarter=3, **{"catch rate": 1.0})
    on_grid = surfaces.density("cod").sel(year=2002, quarter=3).to_numpy().ravel()[cells]
    np.testing.assert_allclose(on_grid, model.expected(model.predictors(rows)), rtol=1e-5)


def test_results_scale_with_the_units_of_the_catch(survey):
    np.testing.assert_allclose(
        by_cell(fit(survey.assign(cod=survey["cod"] * 1e6)), "cod"),
        1e6 * by_cell(fit(survey), "cod"),
        rtol=1e-6,
    )


@pytest.mark.parametrize("family", ["delta-gamma", "negative-binomial"])
def test_an_offset_gives_density_per_unit_of_effort(survey, family):
    effort = np.random.default_rng(1).uniform(0.2, 0.6, len(survey))
    table = survey.assign(effort=effort, cod=survey["cod"] * effort)
    with_offset = by_cell(
        fit(table, family=family, formula=f"{FORMULA} + offset(log(effort))"), "cod"
    )
    assert with_offset.mean() == pytest.approx(by_cell(fit(survey), "cod").mean(), rel=0.06)


def test_vessels_are_held_at_a_reference_or_left_out(survey):
    vessel = np.where(survey.index % 3, "A", "B")
    table = survey.assign(vessel=vessel, cod=survey["cod"] * np.where(vessel == "B", 4, 1))
    with warns("conditional-result", "A", "reference"):
        usual = by_cell(fit(table, formula=f"{FORMULA} + f(vessel)"), "cod").mean()
    other = by_cell(
        fit(table, formula=f"{FORMULA} + f(vessel)", reference={"vessel": "b"}), "cod"
    ).mean()
    assert other / usual == pytest.approx(4, rel=0.2)
    assert by_cell(
        fit(table, formula=f"{FORMULA} + re(vessel)"), "cod"
    ).mean() / usual == pytest.approx(2, rel=0.15)
    with pytest.raises(InputError, match="'C', which no haul has. The levels are A, B"):
        fit(table, formula="f(vessel)", reference={"vessel": "C"})


def test_commercial_catch_rates_are_standardised_to_200_tonnes():
    random, count = np.random.default_rng(1), 3000
    table = pd.DataFrame(
        {
            "rectangle": random.choice(["41E8", "41E9", "42E9"], count),
            "year": random.choice([2001, 2002], count),
            "quarter": random.choice([2, 3], count),
            "tonnage": random.uniform(100, 900, count),
        }
    )
    level = np.where(table["rectangle"] == "41E8", 3, 1) * np.where(
        (table["year"] == 2002) & (table["quarter"] == 2), 2, 1
    )
    table["cod"] = (
        level
        * (table["tonnage"] / 200) ** (table["quarter"] / 4)
        * random.lognormal(-0.125, 0.5, count)
    )
    surfaces = fit(table, family="log-cpue", formula=None, cell_km=5)
    found = overlap.compute_availability(surfaces, overlap.rectangle_weights(surfaces), **QUIET)[
        "estimate"
    ].squeeze("prey")
    np.testing.assert_allclose(
        found.sel(rectangle=["41E8", "42E9"]),
        np.multiply.outer([3, 1], [[1, 1], [2, 1]]),
        rtol=0.12,
    )
    assert set(rectangle_names(*surfaces.grid.lonlat[surfaces.cells].T)) == {"41E8", "41E9", "42E9"}
    with pytest.raises(InputError, match="zero catches"):
        fit(table.assign(cod=table["cod"].round()), family="log-cpue", formula=None)


def test_areas_are_fitted_apart():
    x, y = np.random.default_rng(1).uniform(-50, 50, (2, 600))
    table = places(x, y, stratum=np.select([x < -15, x > 15], ["west", "east"], "middle"))
    table["cod"] = table["stratum"].map(
        {"west": 1.0, "east": 100.0, "middle": 0.0}
    ) * np.random.default_rng(2).gamma(9, 1 / 9, 600)
    with warns("too-few-catches", "middle", 0):
        density = fit(table, formula="te(x, y, k=4)", areas="stratum", cell_km=2, draws=4).density(
            "cod"
        )
    np.testing.assert_allclose(
        density.sel(y=0, x=[-20e3, 0, 20e3], method="nearest"), [1, 0, 100], rtol=0.15, atol=1e-3
    )


@pytest.mark.slow
def test_covariates_from_a_raster_and_from_points(survey):
    lon, lat = np.meshgrid(np.arange(-5, 9, 0.1), np.arange(52, 62, 0.1))
    depth = simulated_depth(lon.ravel(), lat.ravel())
    raster = xr.DataArray(-depth.reshape(lon.shape), {"lat": lat[:, 0], "lon": lon[0]})
    points = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "depth": depth})
    between_hauls = by_cell(fit(survey), "cod")
    for table, covariate in (
        (survey, {"file": raster, "scale": -1}),
        (survey.drop(columns="depth"), points),
    ):
        found = by_cell(fit(table, options={"covariates": {"depth": covariate}}), "cod")
        assert np.median(abs(found / between_hauls - 1)) < 0.03
    with pytest.raises(InputError, match="For elevation set scale = -1"):
        fit(survey, options={"covariates": {"depth": raster}})
    with pytest.raises(InputError, match="record a median depth of"):
        fit(survey, options={"covariates": {"depth": {"file": raster, "scale": -3.28}}})
    with pytest.raises(InputError, match="longitude and latitude are swapped"):
        fit(
            survey.rename(columns={"lon": "lat", "lat": "lon"}),
            options={"covariates": {"depth": points}},
        )


def test_cells_of_an_unsampled_level_are_not_predicted(survey):
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-5, 9, 0.2), np.arange(52, 62, 0.2)))
    seabed = pd.DataFrame(
        {
            "lon": lon,
            "lat": lat,
            "seabed": np.select(
                [np.hypot(lon - 2, lat - 57) < 0.5, lon < 2], ["rock", "mud"], "sand"
            ),
        }
    )
    table = survey[np.hypot(survey["lon"] - 2, survey["lat"] - 57) > 0.7]
    with warns("outside-survey", "seabed"):
        surfaces = fit(table, formula="f(seabed)", options={"covariates": {"seabed": seabed}})
    assert set(surfaces.domain.layers["seabed"][surfaces.cells]) == {"mud", "sand"}


@pytest.mark.slow
def test_draws_do_not_depend_on_the_number_of_jobs(survey, surfaces):
    again = fit(survey, ["cod", "sprat"], draws=50, options={"jobs": 2})
    for ours, theirs in zip(surfaces.fitted_surfaces, again.fitted_surfaces, strict=True):
        for stage in ours.draws:
            np.testing.assert_array_equal(ours.draws[stage], theirs.draws[stage])
    assert not np.allclose(
        by_cell(fit(survey, draws=2, options={"seed": 2}), "cod", 0), by_cell(surfaces, "cod", 0)
    )


def test_one_resample_keeps_the_correlation_between_prey(survey):
    table = survey.assign(twin=survey["cod"] * 2)
    for method, low, high in (("bootstrap", 0.9, 1.0), ("posterior", -0.4, 0.4)):
        surfaces = fit(
            table,
            ["cod", "twin"],
            formula="f(year)",
            options={"uncertainty": {"draws": 60, "method": method}},
        )
        means = [
            [by_cell(surfaces, prey, draw).mean() for draw in range(60)] for prey in surfaces.prey
        ]
        assert low < np.corrcoef(means)[0, 1] <= high


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "posterior"},
        {"method": "block-bootstrap", "block_km": 30},
        {"reselect_smoothness": True},
    ],
)
@pytest.mark.slow
def test_the_spread_of_a_plain_mean_is_its_standard_error(survey, settings):
    surfaces = fit(
        survey, formula="1", cell_km=60, options={"uncertainty": {"draws": 150} | settings}
    )
    spread = np.std([by_cell(surfaces, "cod", draw)[0, 0] for draw in range(150)])
    assert by_cell(surfaces, "cod")[0, 0] == pytest.approx(survey["cod"].mean(), rel=1e-3)
    assert spread == pytest.approx(survey["cod"].sem(), rel=0.4 if "block_km" in settings else 0.2)


def test_blocks_are_resampled_whole_and_within_periods(surfaces):
    records = surfaces.domain.records
    hauls = Resampling.of(records, Uncertainty(), ["year"]).counts(1, range(5))
    assert (pd.DataFrame(hauls).groupby(records["year"]).sum() == 250).all(axis=None)
    blocks = Resampling.of(records, Uncertainty(method="block-bootstrap"), ["year"]).counts(
        1, range(5)
    )
    assert (
        pd.DataFrame(blocks).groupby([records["year"], records["rectangle"]]).nunique() == 1
    ).all(axis=None)


def test_choosing_smoothness_again_changes_the_draws_but_not_their_level(survey, surfaces):
    again = fit(survey, options={"uncertainty": {"draws": 4, "reselect_smoothness": True}})
    ratio = np.array([by_cell(again, "cod", d) / by_cell(surfaces, "cod", d) for d in range(4)])
    assert 1e-3 < np.median(abs(ratio - 1)) < 0.2


def test_a_failed_refit_is_counted_and_left_empty(survey, monkeypatch):
    real = drawing.refit
    monkeypatch.setattr(
        drawing, "refit", lambda *arguments: real(*arguments) * np.r_[np.nan, np.ones(9)][:, None]
    )
    with warns("many-draws-failed", "1 of 10", prey=["cod"]):
        surfaces = fit(survey, draws=10)
    found = overlap.compute_availability(
        surfaces, overlap.predator_weights(surfaces, HAULOUTS), **QUIET
    )
    assert (
        found["availability"].isnull().all(["site", "prey", "year"]).to_numpy().tolist()
        == [True] + [False] * 9
    )
    assert overlap.summarise(found).notna().all(axis=None)
    assert surfaces.cube()["cv"].notnull().any()


@pytest.mark.parametrize(
    "family", ["delta-gamma", "delta-lognormal", "tweedie", "negative-binomial", "quasi-poisson"]
)
@pytest.mark.slow
def test_thin_periods_give_finite_answers_and_say_so(family):
    table = simulate_survey(PREY, [2001, 2002, 2003, 2005, 2006], 120)
    table.loc[table["year"] == 2001, "cod"] = 0
    table.loc[table["year"] == 2002, "cod"] += 1
    table = table.drop(table.index[table["year"] == 2003][3:])
    with listening() as warned:
        surfaces = fit(table, family=family, draws=25)
    assert all(warned("thin-period", periods=[{"year": year}]) for year in (2001, 2003, 2004))
    assert warned("always-caught", periods=[{"year": 2002}])
    means = np.array([by_cell(surfaces, "cod", draw).mean(axis=0) for draw in (None, *range(25))])
    assert np.isfinite(means).all()
    assert means[0, 0] < 0.05 * means[0, 1]


def test_a_smooth_year_predicts_a_gap_and_marks_it():
    table = simulate_survey(PREY, [2001, 2002, 2004, 2005], 150)
    with warns("thin-period", prey=["cod"], periods=[{"year": 2003}]):
        surfaces = fit(table, formula="te(x, y, k=5) + s(year, k=4)", draws=4)
    found = overlap.summarise(
        overlap.compute_availability(
            surfaces, overlap.predator_weights(surfaces, HAULOUTS[:1]), **QUIET
        )
    )
    assert found["surveyed"].tolist() == [True, True, False, True, True]
    assert found["estimate"].min() * 0.8 < found["estimate"][2] < found["estimate"].max() * 1.2
    assert not overlap.survey_indices(surfaces).query("year == 2003")["surveyed"].any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(cod=0), {}, "'cod' was never caught"),
        (lambda t: t.assign(cod=(t.index < 3) * 1), {}, "caught in only 3 of 750"),
        (
            lambda t: t.assign(depth=t["depth"] * (t.index != 4)),
            {},
            r"log\(depth\) is not finite for 1 hauls: haul 5 has depth = 0",
        ),
        (
            lambda t: t.assign(lon=t["lon"] + 30),
            {},
            "on land. Longitude and latitude may be swapped",
        ),
        (lambda t: t.assign(lon=2.0), {}, "No sea cell lies among the hauls"),
        (lambda t: t, {"formula": "s(dept)"}, "Did you mean 'depth'"),
        (lambda t: t, {"formula": "s(Depth)"}, "Write 'depth' for 'Depth'"),
        (lambda t: t.assign(gear="GOV"), {"formula": "s(gear)"}, r"Write f\(gear\)"),
        (lambda t: t.assign(effort=30), {"formula": "x + offset(effort)"}, "not on the log scale"),
        (lambda t: t, {"family": "gama"}, "family is 'gama'"),
        (lambda t: t, {"draws": 10**6}, "limit of 100,000"),
        (
            lambda t: t,
            {"formula": "te(x, y, k=30, by=year)"},
            "2,701 coefficients; the limit is 2,500",
        ),
    ],
)
def test_mistakes_are_named(survey, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(change(survey), **options)


def test_saved_surfaces_predict_the_same_without_pickle(surfaces, tmp_path):
    surfaces.save(tmp_path / "s.npz")
    with np.load(tmp_path / "s.npz", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind != "O" for name in arrays)
    again = overlap.load_surfaces(tmp_path / "s.npz")
    xr.testing.assert_identical(again.density(draw=7), surfaces.density(draw=7))
    storage.save(tmp_path / "new.npz", "surfaces", 99, {})
    with pytest.raises(InputError, match="format version 99.*Upgrade"):
        overlap.load_surfaces(tmp_path / "new.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "s.npz").read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        overlap.load_surfaces(tmp_path / "cut.npz")


@pytest.mark.parametrize("select", ["aic", "cv"])
@pytest.mark.slow
def test_the_better_candidate_is_chosen(survey, select):
    surfaces = fit(
        survey,
        formula=["f(year)", FORMULA],
        family=["delta-lognormal", "delta-gamma"],
        select=select,
    )
    assert len(surfaces.fitted_surfaces[0].candidates) == 4
    assert surfaces.fitted_surfaces[0].model.formula.text == FORMULA
    assert select == "cv" or surfaces.fitted_surfaces[0].model.family.name == "delta-gamma"


@pytest.mark.slow
def test_checks_pass_a_good_model_and_catch_a_poor_one(survey):
    good, poor = (
        overlap.check_surfaces(fit(survey, formula=formula), **QUIET)
        for formula in (None, "f(year)")
    )
    assert stats.kstest(good.residuals["residual"], "norm").pvalue > 0.01
    assert good.models["moran_i"].item() < 0.06 < 0.1 < poor.models["moran_i"].item()
    assert poor.models["moran_p"].item() < 1e-6
    assert good.models["cv_explained"].item() > 0.1 + poor.models["cv_explained"].item()
    assert abs(good.models["mohn_rho"].item()) < 0.1
    assert good.retrospective.groupby("last_year").size().tolist() == [2, 3]
    by_year = survey[survey["cod"] > 0].groupby("year")["cod"]
    left, whole = (
        -np.log(by_year.obj / mean).sum()
        for mean in (by_year.transform("mean"), by_year.obj.mean())
    )
    assert poor.stages["deviance_explained"][1] == pytest.approx(1 - left / whole, rel=0.01)
    assert poor.terms["deviance_explained"][1] == pytest.approx(1 - left / whole, rel=0.02)
    assert poor.terms["edf"][1] == pytest.approx(2, abs=0.02)
    effects = poor.effects.query("stage == 'positive'")["effect"].to_numpy()
    np.testing.assert_allclose(np.diff(effects), np.diff(np.log(by_year.mean())), atol=0.01)


def test_the_autocorrelation_test_holds_its_level():
    random = np.random.default_rng(1)
    sample = pd.DataFrame(random.random((200, 2)), columns=["x", "y"])
    assert (
        stats.kstest(
            [autocorrelation(sample, random.normal(size=200))[1] for _ in range(300)], "uniform"
        ).pvalue
        > 0.01
    )


def test_indices_match_the_truth_and_the_hauls(survey, surfaces):
    table = overlap.survey_indices(surfaces).query("prey == 'cod'").set_index(["index", "year"])
    known, (lon, lat) = truth(surfaces, PREY[0]), surfaces.grid.lonlat[surfaces.cells].T
    expected = {
        "mean_density": (known.mean(axis=0), 0.2),
        "centre_lat": (lat @ known / known.sum(axis=0), 0.01),
        "effective_area_km2": (400 * known.sum(axis=0) ** 2 / (known**2).sum(axis=0), 0.3),
        "stratified_mean": (
            survey.groupby(["year", rectangle_names(survey["lon"], survey["lat"])])["cod"]
            .mean()
            .groupby("year")
            .mean(),
            1e-9,
        ),
    }
    for index, (values, tolerance) in expected.items():
        np.testing.assert_allclose(table.loc[index, "estimate"], values, rtol=tolerance)
    np.testing.assert_allclose(
        table.loc["centre_lon", "estimate"], lon @ known / known.sum(axis=0), atol=0.6
    )
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_penningtons_estimator_and_its_variance_are_unbiased():
    random = np.random.default_rng(1)
    found = np.array(
        [pennington(random.lognormal(1, 1, 20) * (random.random(20) < 0.6)) for _ in range(20_000)]
    )
    assert found[:, 0].mean() == pytest.approx(0.6 * np.exp(1.5), rel=0.01)
    assert found[:, 1].mean() == pytest.approx(found[:, 0].var(), rel=0.05)


@pytest.mark.slow
def test_a_survey_across_the_antimeridian():
    random = np.random.default_rng(1)
    lon, lat = random.uniform(177, 183, 500), random.uniform(-60, -57, 500)
    table = pd.DataFrame(
        {
            "lon": (lon + 180) % 360 - 180,
            "lat": lat,
            "cod": random.gamma(5, np.exp(0.3 * (lon - 180)) / 5),
        }
    )
    for crs in (3857, 3035):
        with pytest.raises(InputError, match="Leave crs out"):
            fit(table, options={"grid": {"crs": crs, "cell_km": 50}})
    with pytest.raises(InputError, match="where lon jumps"):
        fit(table, formula="te(lon, lat)")
    surfaces = fit(table, formula=None)
    sites = pd.DataFrame({"site": ["west", "east"], "lon": [178.5, -178.5], "lat": -58.5})
    found = overlap.compute_availability(
        surfaces, overlap.predator_weights(surfaces, sites, kernel="range", range_km=30), **QUIET
    )
    np.testing.assert_allclose(found["estimate"].squeeze(), np.exp([-0.45, 0.45]), rtol=0.12)
    labels = [
        label.get_text()
        for label in overlap.report.plot_map(surfaces.density("cod")).axes[0].get_xticklabels()
    ]
    assert {"178°E", "180°", "178°W"} <= set(labels)


@pytest.mark.slow
def test_a_rare_schooling_prey_stays_within_reason():
    surfaces = fit(
        table := simulate_survey([SimulatedPrey("cod", schooling=True, depth_power=6)], YEARS, 200),
        formula=None,
    )
    assert by_cell(surfaces, "cod").max() < 2 * table["cod"].max()


def test_a_sparse_area_keeps_its_offset_and_its_own_code():
    x, y = np.random.default_rng(1).uniform(-50, 50, (2, 200))
    table = places(x, y, stratum=2704001 + (x > 0), swept=0.01, cod=np.where(x < 0, 5.0, 0))
    table.loc[table.index[x > 0][:4], "cod"] = 5
    density = fit(table, formula="x + offset(log(swept))", areas="stratum", cell_km=5).density(
        "cod"
    )
    np.testing.assert_allclose(
        density.sel(y=0, x=[-25e3, 25e3], method="nearest"), [500, 2000 / (x > 0).sum()], rtol=0.02
    )


def test_all_prey_share_one_default_reference(survey):
    gear = np.where(survey.index % 5 < 3, "large", "small")
    table = survey.assign(
        gear=gear, sprat=survey["sprat"].mask((gear == "large") & (survey.index % 2 == 0))
    )
    assert [
        surface.reference
        for surface in fit(table, ["cod", "sprat"], formula="f(gear)").fitted_surfaces
    ] == [{"gear": "large"}] * 2
