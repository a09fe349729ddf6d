"""The default model as users meet it, on simulated truths."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import HAULOUTS, PLANE, QUIET, YEARS, by_cell, fit, lonlat, places
from scipy import stats
from warned import listening, warns

import overlap
from overlap import InputError
from overlap.diet.availability import read_availability
from overlap.survey.simulation import SimulatedPrey, simulate_survey

FORMULA_FAULTS = ["changes-missed", "intervals-too-narrow", "index-disagrees"]
PATCHY = [
    SimulatedPrey("cod", patchiness=0.9, patch_km=150),
    SimulatedPrey("sprat", 500, schooling=True, patchiness=1.2, seed=2),
]
OCEAN = {"crs": PLANE, "cell_km": 10, "coast": "none"}


@pytest.fixture(scope="module")
def hauls():
    return simulate_survey(PATCHY, YEARS, 250)


@pytest.fixture(scope="module")
def patchy(hauls):
    return fit(hauls, ["cod", "sprat"], formula=None, draws=100)


@pytest.fixture(scope="module")
def rectangles(patchy):
    weights = overlap.rectangle_weights(patchy)
    return weights, overlap.compute_availability(patchy, weights, **QUIET)


def ocean(periods, count=50, seed=1, shape=4):
    """Hauls in a 200 km square. Each period is its columns and a mean, or a function of x and y."""
    random, parts = np.random.default_rng(seed), []
    for columns, mean in periods:
        x, y = random.uniform(-100, 100, (2, count))
        cod = (mean(x, y) if callable(mean) else mean) * random.gamma(shape, 1 / shape, count)
        parts.append(places(x, y, cod=cod, **columns).drop(columns="site"))
    return pd.concat(parts, ignore_index=True)


def at_sites(table, x=0, y=0, *, range_km=60, formula=None, draws=100, grid=OCEAN, **options):
    surfaces = fit(table, formula=formula, draws=draws, options={"grid": grid} | options)
    weights = overlap.predator_weights(surfaces, places(x, y), kernel="range", range_km=range_km)
    return overlap.summarise(overlap.compute_availability(surfaces, weights, **QUIET))


@pytest.mark.parametrize("prey", PATCHY, ids=lambda prey: prey.name)
def test_intervals_hold_a_patchy_truth_and_its_changes(patchy, rectangles, prey):
    weights, found = rectangles
    matrix, where = weights.rows(slice(None))[:, patchy.cells], patchy.grid.lonlat[patchy.cells].T
    density = np.column_stack([prey.density(*where, year) for year in YEARS])
    truth = np.log(matrix @ density / matrix.sum(axis=1, keepdims=True))
    drawn = np.log(found["availability"].sel(prey=prey.name).to_numpy())
    for known, values in ((truth, drawn), (np.diff(truth), np.diff(drawn, axis=1))):
        low, high = np.quantile(values, [0.025, 0.975], axis=-1)
        assert 0.87 < ((low < known) & (known < high)).mean() < 0.99
    estimate = np.log(found["estimate"].sel(prey=prey.name).to_numpy())
    assert np.corrcoef(np.diff(estimate).ravel(), np.diff(truth).ravel())[0, 1] > 0.4


def test_the_estimate_agrees_with_its_draws(patchy, rectangles):
    weights, found = rectangles
    low, high = found["availability"].quantile([0.25, 0.85], "draw")
    assert ((low < found["estimate"]) & (found["estimate"] < high)).mean() > 0.95
    ratio = (found["availability"].mean("draw") / found["estimate"]).sel(prey="cod")
    assert ratio.median() == pytest.approx(1, abs=0.08)
    matrix = weights.rows(slice(None))[:, patchy.cells]
    np.testing.assert_allclose(
        found["estimate"].sel(prey="cod"),
        matrix @ by_cell(patchy, "cod") / matrix.sum(axis=1, keepdims=True),
        rtol=1e-4,
    )


def test_the_estimate_is_the_lognormal_mean_until_the_tail_would_set_it(patchy):
    model, sd = patchy.fitted_surfaces[0].model, np.array([0, 0.5, 1, 2, 3])
    etas = {"presence": 0 * sd + 50, "positive": 0 * sd}
    found = model.estimate(etas, {"presence": 0 * sd, "positive": sd**2}) / model.unit
    np.testing.assert_allclose(found[:3], stats.lognorm(sd[:3] + 1e-9).mean(), rtol=1e-4)
    np.testing.assert_allclose(stats.lognorm(sd[2:]).cdf(found[2:]), stats.norm.cdf(0.5), rtol=1e-4)


@pytest.mark.slow
def test_overlap_and_area_occupied_are_not_those_of_the_smoothed_map(patchy):
    seals = overlap.predator_weights(patchy, HAULOUTS)
    table = overlap.compute_overlap(patchy, seals, by_site=False, jobs=1)
    indices = overlap.survey_indices(patchy, jobs=1)
    for rows in (table.query("metric != 'range'"), indices):
        assert rows["estimate"].between(rows["lower"], rows["upper"]).all()
    summed = overlap.overlap_map(patchy, seals, "cod").sum(["y", "x"]) * 20**2
    np.testing.assert_allclose(
        summed, table.query("prey == 'cod' and metric == 'bhattacharyya'")["estimate"], rtol=1e-3
    )


def test_the_fitter_and_the_export_take_the_estimate(patchy, tmp_path):
    found = overlap.compute_availability(
        patchy, overlap.predator_weights(patchy, HAULOUTS), **QUIET
    )
    estimate = found["estimate"].transpose("site", "year", "prey").to_numpy().reshape(-1, 2)
    for source in (found, overlap.summarise(found)):
        np.testing.assert_allclose(read_availability(source).mean, estimate, rtol=1e-6)
    overlap.export_availability(found, tmp_path)
    summary = pd.read_csv(tmp_path / "summary.csv")
    logs = np.log(found["availability"]).transpose("site", "year", "prey", "draw")
    np.testing.assert_allclose(summary["shape"] / summary["rate"], estimate.ravel(), rtol=1e-5)
    np.testing.assert_allclose(summary["meanlog"], logs.mean("draw").values.ravel(), rtol=1e-4)


@pytest.mark.slow
def test_checks_report_the_fields_and_find_no_pattern(patchy):
    with listening() as warned:
        checks = overlap.check_surfaces(patchy, folds=2, retrospective_years=1, **QUIET)
    assert not any(map(warned, FORMULA_FAULTS))
    assert (checks.models["moran_i"].abs() < 0.05).all()
    assert checks.residuals.query("prey == 'cod'")["residual"].std() == pytest.approx(1, abs=0.07)
    fields = checks.fields.query("prey == 'cod' and stage == 'positive'").set_index("field")
    assert fields.loc["period", "sd"] == pytest.approx(0.9, rel=0.3)
    assert fields.loc["period", "range_km"] == pytest.approx(150, rel=0.5)


@pytest.mark.slow
def test_fields_depend_on_neither_the_cells_nor_the_jobs(hauls, patchy, tmp_path):
    other = fit(hauls, ["cod", "sprat"], formula=None, draws=100, cell_km=7, options={"jobs": 2})
    other.save(tmp_path / "surfaces.npz")
    again = overlap.load_surfaces(tmp_path / "surfaces.npz")
    fine, coarse = again.predict(hauls[:40]), patchy.predict(hauls[:40])
    xr.testing.assert_identical(fine["presence"], coarse["presence"])
    for name in ("estimate", "density"):  # only the benchmark sums over the cells
        factors = fine[name] / coarse[name]
        assert abs(factors / factors.isel(point=0) - 1).max() < 1e-5
        assert abs(np.log(factors)).mean() < 0.1


@pytest.mark.slow
def test_prey_that_move_together_have_draws_that_do(hauls):
    table = hauls.assign(twin=hauls["cod"] * 2)[hauls["year"] == 2001]
    surfaces = fit(table, ["cod", "twin", "sprat"], formula=None, draws=75)
    cod, twin, sprat = stats.zscore(np.log(surfaces.predict(table[:60])["density"]), axis=-1)
    assert (cod * twin).mean() > 0.7
    assert abs((cod * sprat).mean()) < 0.2


@pytest.mark.slow
def test_each_season_of_each_year_has_its_own_level():
    means = {(2010, 2): 30, (2010, 4): 7, (2011, 2): 7, (2011, 4): 30}
    found = at_sites(ocean([({"year": y, "quarter": q}, mean) for (y, q), mean in means.items()]))
    np.testing.assert_allclose(found["estimate"], list(means.values()), rtol=0.2)
    assert (found["upper"] / found["lower"] < 1.8).all()


@pytest.mark.parametrize("formula", [None, "te(x, y, k=4) + f(year)"])
@pytest.mark.slow
def test_a_year_with_no_catch_is_small_in_every_draw(formula):
    table = ocean([({"year": 2010}, 20), ({"year": 2011}, 0), ({"year": 2012}, 30)])
    empty = at_sites(table, formula=formula, draws=200).set_index("year").loc[2011]
    assert max(empty["estimate"], empty["mean"]) < 1.5
    assert empty["upper"] < 7


@pytest.mark.slow
def test_a_season_that_was_missed_is_like_that_season_in_other_years():
    means = {(y, q): 100 if q == 1 else 2 for y in (2010, 2011, 2012, 2013) for q in (1, 3)}
    del means[2012, 3]
    found = at_sites(ocean([({"year": y, "quarter": q}, m) for (y, q), m in means.items()], 30))
    missed = found[~found["surveyed"]].iloc[0]
    assert missed["estimate"] == pytest.approx(2, rel=0.7)
    assert 5 < missed["upper"] / missed["lower"] < 50


@pytest.mark.slow
def test_density_does_not_leak_through_a_peninsula():
    land = gpd.GeoSeries([shapely.box(-4e3, -80e3, 4e3, 200e3)], crs=PLANE)
    table = ocean([({}, lambda x, y: np.where(x < 0, 60, 3))], 220)
    table = table[abs(table["lon"] + 30) > 0.06]
    found, without_land = (
        at_sites(table, [-8, 8], [40, 40], range_km=4, draws=50, grid=OCEAN | grid)
        for grid in ({"coast": land, "cell_km": 3}, {"cell_km": 3})
    )
    assert ((found["lower"] < [60, 3]) & (found["upper"] > [60, 3])).all()
    contrast, blurred = (np.divide(*table["estimate"]) for table in (found, without_land))
    assert contrast > 10 > blurred


@pytest.mark.parametrize("formula", [None, "s(log(depth), k=5)"])
@pytest.mark.slow
def test_shallow_water_that_no_haul_saw_is_reported_and_uncertain(formula):
    def depth(x, y):
        return np.clip(np.hypot(x, y) * 0.8, 4, 80)

    table = ocean([({}, lambda x, y: 2000 / depth(x, y))], 400)
    table = table[np.hypot((table["lon"] + 30) * 85.4, (table["lat"] - 40) * 111) > 30]
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-120.0, 121, 3)] * 2))
    covariates = {"depth": places(x, y, depth=depth(x, y))}
    with warns("extrapolated", "depth", "100%", prey=["cod"], sites=["s0"]):
        found = at_sites(
            table, [0, 55], [0, 0], range_km=15, formula=formula, draws=200,
            grid=OCEAN | {"cell_km": 3}, covariates=covariates,
        )  # fmt: skip
    assert found["extrapolated"].tolist() == pytest.approx([1, 0])
    truth = 2000 * (2 * 10 / 0.8 + 5**2 / 4) / 15**2  # the mean of 2000 / depth within 15 km
    assert found["estimate"][0] < truth / 2
    assert truth < found["upper"][0]
    assert found["upper"][1] / found["lower"][1] < 1.5


def test_an_effect_that_falls_towards_the_shallows_does_not_rise_again_there():
    x, y = np.random.default_rng(1).uniform(-100, 100, (2, 300))
    depth = 110 + 0.9 * x
    table = places(x, y, depth=depth, cod=depth**3 * np.random.default_rng(2).gamma(9, size=300))
    surfaces = fit(table, formula="log(depth)", draws=200, options={"grid": OCEAN})
    found = overlap.summarise(surfaces.predict(places(0, 0, depth=10))).iloc[0]
    assert found["lower"] < 9 * 10**3 < found["estimate"] / 5
    assert found["upper"] < 3 * found["estimate"]


def test_a_formula_that_misses_the_changes_is_told_what_to_add(hauls):
    means = {(2010, 2): 30, (2010, 4): 7, (2011, 2): 7, (2011, 4): 30}
    table = ocean([({"year": y, "quarter": q}, mean) for (y, q), mean in means.items()])

    def advice(table, formula, **options):
        with listening() as warned:
            fit(table, formula=formula, **options)
        return warned

    warned = advice(table, "f(year) + f(quarter)", options={"grid": OCEAN})
    assert warned("changes-missed", "f(year, quarter)", prey=["cod"])
    assert warned("index-disagrees", "f(year, quarter)", prey=["cod"])
    assert not any(map(advice(table, "f(year, quarter)", options={"grid": OCEAN}), FORMULA_FAULTS))
    assert advice(hauls, "te(x, y, k=8) + f(year)")("intervals-too-narrow", "field(x, y, by=year)")
    assert not any(map(advice(hauls, "f(year) + field(x, y, by=year, k=100)"), FORMULA_FAULTS))


@pytest.mark.slow
def test_predictions_at_the_cells_are_the_maps(patchy):
    some = patchy.cells[::40]
    points = pd.DataFrame(patchy.grid.lonlat[some], columns=["Longitude", "Latitude"])
    found = patchy.predict(points.assign(date="2002-02-01")).sel(prey="sprat")
    cube = patchy.cube()
    for ours, mapped in (
        (found["estimate"], cube["density"].sel(prey="sprat")),
        (found["presence"], cube["presence"].sel(prey="sprat")),
        (found["density"].sel(draw=7), patchy.density("sprat", draw=7)),
    ):
        np.testing.assert_allclose(ours, mapped.sel(year=2002).values.ravel()[some], rtol=1e-3)


@pytest.mark.slow
def test_points_off_the_support_are_nan_unless_extrapolated(hauls, patchy):
    points = pd.DataFrame(
        {"lon": [2, 2, -4, 2], "lat": [57, 64, 57, 57], "year": [2001, 2001, 2001, 1990]}
    )
    with listening() as warned:
        found = patchy.predict(points)
    assert found["estimate"].notnull().all("prey").values.tolist() == [True, False, False, False]
    assert found["density"].isnull().all(["prey", "draw"]).values.tolist()[1:] == [True] * 3
    assert warned("conditional-result", "2 of 4", "extrapolate=True")
    assert warned("counted-as-unknown", periods=[{"year": 1990}])
    spread = np.log(patchy.predict(points[:2], extrapolate=True)["density"]).std("draw")
    assert (spread.sel(point=1) > 1.3 * spread.sel(point=0)).all()
    assert patchy.predict(hauls)["estimate"].notnull().all()
    with pytest.raises(InputError, match="vary by year"):
        patchy.predict(points.drop(columns="year"))


def test_points_bring_their_own_covariates_or_take_the_reference():
    x, y = np.random.default_rng(1).uniform(-100, 100, (2, 300))
    gear, ship = np.resize(["GOV", "GOV", "beam"], 300), np.resize(["a", "b"], 300)
    cod = np.where(gear == "GOV", 1, 5) * np.where(ship == "a", 2, 0.5) * (150 + x)
    table = places(x, y, depth=150 + x, gear=gear, vessel=ship, cod=cod * (1 + y / 1e4))
    formula = "log(depth) + f(gear) + re(vessel)"
    surfaces = fit(table, formula=formula, options={"grid": OCEAN})
    points = places([5] * 4, [5] * 4).assign(
        depth=[100, 200, np.nan, 100], gear=["gov", "BEAM", None, "GOV"], ship=["a", "b", None, "c"]
    )
    np.testing.assert_allclose(surfaces.predict(points)["estimate"][0], [200, 500, 155, 100], 0.02)
    assert surfaces.predict(places(5, 5))["estimate"].item() == pytest.approx(155, rel=0.02)
    with pytest.raises(InputError, match="the hauls have only GOV, beam"):
        surfaces.predict(points.assign(gear="seine"))
    with pytest.raises(InputError, match="depth"):
        surfaces.predict(points.assign(depth=-100))


def test_each_point_is_predicted_by_its_own_area():
    table = ocean([({}, lambda x, y: np.where(x < 0, 1, 100))], 300)
    table["side"] = np.where(table["lon"] < -30, "west", "east")
    surfaces = fit(table, formula=None, areas="side", options={"grid": OCEAN})
    points = pd.DataFrame(dict(zip(["lon", "lat"], lonlat([-30, 30], [0, 0]), strict=True)))
    np.testing.assert_allclose(surfaces.predict(points)["estimate"][0], [1, 100], rtol=0.25)
