"""Totals against the hauls' own, and against simulated truths."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from conftest import PLANE, QUIET, YEARS, by_cell, fit, places
from warned import listening

import overlap
from overlap.survey.simulation import SimulatedPrey, simulate_survey

OCEAN = {"crs": PLANE, "cell_km": 5, "coast": "none"}
FIELD = "field(x, y, k=40)"
NO_REFITS = {"folds": 0, "retrospective_years": 0} | QUIET
CODES = ["total-disagrees", "total-scaled", "total-unfished"]


def ocean(mean, count=400, shape=8, seed=1, **columns):
    """Hauls at random in a 200 km square. `mean` and the columns may be functions of x and y."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(-100, 100, (2, count))
    columns = {name: v(x, y) if callable(v) else np.resize(v, count) for name, v in columns.items()}
    table = places(x, y, east=x, north=y, **columns).drop(columns="site")
    return table.assign(cod=table.eval(mean) * random.gamma(shape, 1 / shape, count))


def fitted(table, formula=FIELD, *, draws=0, grid=OCEAN, covariates=None, **surface):
    options = {"grid": grid, "covariates": covariates}
    return fit(table, formula=formula, draws=draws, options=options, **surface)


def checked(surfaces):
    with listening() as warned:
        totals = overlap.check_surfaces(surfaces, **NO_REFITS).totals
    return totals, [code for code in CODES if warned(code, prey=["cod"])]


@pytest.fixture(scope="module")
def schools():
    """Patchy fish, whose rare schools are far beyond what a lognormal allows."""
    table = simulate_survey([SimulatedPrey("cod", patchiness=0.9)], YEARS, 250)
    return table.assign(cod=table["cod"] * np.where(table.index % 12, 1, 30))


@pytest.fixture(scope="module")
def pair(schools):
    formula = "f(year) + field(x, y, k=60) + field(x, y, by=year, k=40)"
    keys = {"formula": formula, "family": "delta-lognormal", "draws": 100}
    return [fit(schools, benchmark=benchmark, **keys) for benchmark in (None, False)]


def test_the_map_and_its_draws_add_up_to_the_stratified_mean(schools, pair):
    def total_over_hauls(surfaces):
        (lon, lat), area = surfaces.grid.lonlat[surfaces.cells].T, surfaces.area_km2
        cells = pd.DataFrame({"x": lon // 1, "y": lat // 0.5, "area": area, "n": range(len(lon))})
        hauls = schools.assign(x=schools["lon"] // 1, y=schools["lat"] // 0.5)
        both = cells.merge(hauls.groupby(["x", "y", "year"], as_index=False)["cod"].mean())
        maps = (by_cell(surfaces, "cod", draw) for draw in [None, *range(100)])
        sums = [both["area"] @ values[both["n"], both["year"] - YEARS[0]] for values in maps]
        return np.array(sums) / (both["area"] @ both["cod"])

    scaled, plain = map(total_over_hauls, pair)
    assert plain[0] < 0.85
    assert scaled[0] == pytest.approx(1, abs=0.02)
    assert np.median(scaled[1:]) == pytest.approx(1, abs=0.2)
    totals, _ = checked(pair[1])
    assert totals["ratio"].item() == pytest.approx(plain[0], rel=0.02)
    assert np.log(scaled[1:]).std() == pytest.approx(totals["se"].item(), rel=0.3)


@pytest.mark.parametrize("method", ["bootstrap", "posterior"])
def test_the_hauls_error_is_counted_once(method):
    options = {"grid": OCEAN, "uncertainty": {"draws": 100, "method": method}}
    surfaces = fit(ocean("10 + 0 * east", 400, shape=1), formula=FIELD, options=options)
    totals = [by_cell(surfaces, "cod", draw).sum() for draw in range(100)]
    assert 0.9 < np.log(totals).std() * np.sqrt(400) < 1.45  # strata have uneven numbers of hauls


def test_patterns_and_changes_are_left_alone(pair):
    for draw in (None, 3):
        factors = np.divide(*(by_cell(surfaces, "cod", draw) for surfaces in pair))
        np.testing.assert_allclose(factors, factors[0, 0], rtol=1e-5)
    np.testing.assert_array_equal(*(surfaces.presence("cod", slice(0, 3)) for surfaces in pair))


def test_a_formula_without_fields_is_checked_and_scaled_only_if_asked():
    table = ocean("10 + 0 * east")
    assert checked(fitted(table, "x"))[1] == []
    table["cod"] *= np.where(table.index % 10, 1, 40)  # far from lognormal
    totals, codes = checked(fitted(table, "x", family="log-cpue"))
    assert (totals["factor"].item(), codes) == (1, ["total-disagrees"])
    assert totals["model_mean"].item() < 0.7 * table["cod"].mean()
    totals, codes = checked(fitted(table, "x", family="log-cpue", benchmark=True))
    assert totals["model_mean"].item() == pytest.approx(table["cod"].mean(), rel=0.1)
    assert codes == []


def test_the_map_is_of_the_mean_vessel_and_a_named_vessel_keeps_its_own():
    table = ocean("10 * power", vessel=["a", "b"], power=[8, 1 / 8])
    surfaces = fitted(table, f"{FIELD} + re(vessel)")
    assert by_cell(surfaces, "cod").mean() == pytest.approx(10 * (8 + 1 / 8) / 2, rel=0.1)
    found = surfaces.predict(places([0] * 3, [0] * 3, vessel=["a", "b", "new"]))["estimate"][0]
    np.testing.assert_allclose(found, [80, 1.25, 40.6], rtol=0.12)
    assert checked(surfaces)[1] == ["total-scaled"]
    chosen = fitted(table, f"{FIELD} + re(vessel)", reference={"vessel": "b"})
    assert by_cell(chosen, "cod").mean() == pytest.approx(1.25, rel=0.1)


def test_seasons_that_differ_only_in_their_vessels_get_the_same_map():
    table = ocean("10 * power", 900, vessel=["a", "b"], power=[2, 0.5], quarter=[1, 3])
    table.loc[table.index % 20 < 2, "quarter"] = np.resize([3, 1], 90)
    for benchmark in (None, False):
        surfaces = fitted(table, f"{FIELD} + f(quarter) + re(vessel)", benchmark=benchmark)
        assert np.divide(*by_cell(surfaces, "cod").mean(axis=0)) == pytest.approx(1, abs=0.1)
        assert np.ptp(checked(surfaces)[0]["ratio"]) < 0.1


def test_naming_one_random_effect_keeps_the_mean_of_the_other():
    crews = {"crew": ["u", "u", "v", "v"], "skill": [3, 3, 1 / 3, 1 / 3]}
    table = ocean("10 * power * skill", vessel=["a", "b"], power=[3, 1 / 3], **crews)
    surfaces = fitted(table, f"{FIELD} + re(vessel) + re(crew)")
    found = surfaces.predict(places(0, 0, vessel="a"))["estimate"].item()
    assert found == pytest.approx(10 * 3 * (3 + 1 / 3) / 2, rel=0.12)


def test_a_square_root_link_that_reaches_zero_keeps_its_level():
    table = ocean(
        "(east / 10 + more > 0) * (east / 10 + more)**2", gear=list("aab"), more=[0, 0, 3]
    )
    surfaces = fitted(table, f"{FIELD} + f(gear)", family="quasi-poisson")
    assert by_cell(surfaces, "cod").mean() == pytest.approx(100 / 6, rel=0.25)
    assert np.isfinite(overlap.check_surfaces(surfaces, **NO_REFITS).terms.iloc[:, -1]).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_small_area_does_not_take_its_level_from_its_few_hauls(seed):
    area = gpd.GeoSeries([shapely.box(-10e3, -10e3, 10e3, 10e3)], crs=PLANE)
    table = ocean("10 + 0 * east", shape=0.5, seed=seed)
    surfaces = fitted(table, grid=OCEAN | {"area": area})
    assert by_cell(surfaces, "cod").mean() == pytest.approx(10, rel=0.25)
    assert checked(surfaces)[1] == []


def test_a_covariate_need_not_be_mapped_in_years_that_are_not_predicted():
    table = ocean("10 + sst", year=YEARS, sst=lambda x, y: 5 + x / 50)
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-120.0, 121, 20)] * 2))
    maps = pd.concat(places(x, y, sst=5 + x / 50, year=year) for year in YEARS[1:])
    keys = {"covariates": {"sst": maps.drop(columns="site")}, "years": YEARS[1:]}
    surfaces = fitted(table, f"{FIELD} + sst + f(year)", **keys)
    assert by_cell(surfaces, "cod").mean() == pytest.approx(15, rel=0.07)
    assert checked(surfaces)[0]["hauls"].item() == 400


def test_totals_stay_in_the_units_of_the_reference_gear():
    table = ocean("10 * power", gear=["GOV", "GOV", "beam"], power=[1, 1, 6])
    surfaces = fitted(table, f"{FIELD} + f(gear)")
    assert by_cell(surfaces, "cod").mean() == pytest.approx(10, rel=0.07)
    totals, codes = checked(surfaces)
    assert (totals["ratio"].item(), codes) == (pytest.approx(1, abs=0.01), [])


def test_each_season_has_its_own_factor_and_one_with_no_catch_stays_small():
    table = ocean("10 * (quarter < 4) * power", 900, quarter=[1, 3, 4], power=[1] * 27 + [1, 80, 1])
    surfaces = fitted(table, f"{FIELD} + f(quarter)", family="delta-lognormal", draws=25)
    means = table.groupby("quarter")["cod"].mean()
    found = by_cell(surfaces, "cod").mean(axis=0)
    np.testing.assert_allclose(found[:2], means[:2], rtol=0.15)
    assert 0 < found[2] < 1
    assert all(np.isfinite(by_cell(surfaces, "cod", draw)).all() for draw in range(25))
    assert checked(surfaces)[0]["quarter"].tolist() == [1, 3, 4]


def test_records_that_crowd_where_the_fish_are_do_not_raise_the_total():
    table = ocean("10 * exp(-(east**2 + north**2) / 800) * 20 + 10", 12_000)
    crowded = table[(np.hypot(table["east"], table["north"]) < 25) | (table.index % 20 == 0)]
    truth = 10 + 200 * np.pi * 800 / 200**2
    assert crowded["cod"].mean() > 3 * truth
    assert by_cell(fitted(crowded), "cod").mean() == pytest.approx(truth, rel=0.1)


def shelf(mean):
    """A sea whose trenches are too narrow for a stratum, and are never fished."""

    def depth(x, y):
        return 50 * np.exp(2 * np.sin(x * np.pi / 40) ** 2)

    table = ocean(mean, 300, depth=depth).query("depth < 136")
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-120.0, 121, 2.5)] * 2))
    covariates = {"depth": places(x, y, depth=depth(x, y))}
    return table, fitted(table, f"{FIELD} + log(depth)", covariates=covariates, draws=100)


def test_unfished_water_that_is_empty_does_not_raise_the_shelf():
    table, surfaces = shelf("1e9 / depth**4")
    predicted = surfaces.predict(table)["estimate"].sum().item()
    assert predicted == pytest.approx(table["cod"].sum(), rel=0.15)
    assert checked(surfaces)[1] == []


def test_unfished_water_that_the_map_makes_rich_is_named_and_widens_the_intervals():
    table, surfaces = shelf("depth**4 / 1e6")
    totals, codes = checked(surfaces)
    assert totals["unfished"].item() > 0.7
    assert {"total-unfished", "total-disagrees"} <= set(codes)
    drawn = surfaces.predict(table)["density"].sum("point")
    gap = np.log(table["cod"].sum() / drawn.median().item())
    assert gap > 0.5
    assert np.log(drawn).std() == pytest.approx(gap / 2, rel=0.3)


def test_a_large_map_is_summed_from_some_of_its_cells(pair, monkeypatch):
    whole = checked(pair[1])[0]["ratio"].item()
    monkeypatch.setattr("overlap.surface.strata._MOST_VALUES", 1)
    monkeypatch.setattr("overlap.surface.strata.FEWEST_CELLS", 500)
    assert len(pair[0].cells) > 1000
    assert checked(pair[1])[0]["ratio"].item() == pytest.approx(whole, rel=0.1)


@pytest.mark.slow
def test_bering_sea_pollock_adds_up_to_its_hauls(data):
    folder, name = data / "bering-sea", "Gadus chalcogrammus"
    hauls = overlap.read_survey(
        folder / "haul.csv", [name], catches=folder / "catch.csv", columns={"catch": "catch_weight"}
    )
    surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 15}, uncertainty={"draws": 0}, **QUIET)
    # Not the plain mean, which is 6% higher: it overweights the doubled and the outermost stations.
    table = hauls.table
    stratified = table.groupby([table["lon"] // 1, table["lat"] // 0.5, "year"])[name].mean().mean()
    assert surfaces.density().mean() == pytest.approx(stratified, rel=0.05)
