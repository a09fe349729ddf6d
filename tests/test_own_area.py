"""The user's own area and grid, and covariates that vary by period."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import PLANE, QUIET, by_cell, fit, places
from warned import listening, warns

import overlap
from grids.projection import WGS84, transformer
from overlap import InputError

YEARS = [2001, 2002, 2003, 2004, 2005, 2006]
FRONT_KM = dict(zip([*YEARS, 2007], [-40, 30, -10, 50, 0, -55, 40], strict=True))
GRID = {"crs": PLANE, "cell_km": 10}


def temperature(x, y, year, month):
    """A wavy front that moves from year to year. Winter is so cold that no fish would stay."""
    front = np.vectorize(FRONT_KM.get)(year) + 15 * np.sin(x / 30)
    return 10 - 4 * np.tanh((y - front) / 40) - 5 * (np.abs(month - 8) > 1)


def niche(celsius):
    return 2 + 60 * np.exp(-(((celsius - 10) / 1.5) ** 2) / 2)


@pytest.fixture(scope="module")
def front():
    """A simulated summer survey, with patches that the temperature does not explain."""
    random = np.random.default_rng(1)
    x, y = random.uniform(-100, 100, (2, 1200))
    year, month = np.repeat(YEARS, 200), random.choice([7, 8], 1200)
    mean = niche(temperature(x, y, year, month)) * np.exp(
        0.3 * np.sin(x / 17 + year) * np.cos(y / 23)
    )
    caught = (
        (random.random(1200) < mean / (mean + 5)) * (mean + 5) * random.gamma(1.2, 1 / 1.2, 1200)
    )
    return places(x, y, year=year, month=month, fish=caught).drop(columns="site")


@pytest.fixture(scope="module")
def monthly():
    lon, lat = np.arange(-31.5, -28.5, 0.05), np.arange(38.9, 41.1, 0.04)
    x, y = np.divide(transformer(WGS84, PLANE).transform(*np.meshgrid(lon, lat)), 1e3)
    times = pd.date_range("2001-01-01", "2007-12-01", freq="MS")
    values = [temperature(x, y, time.year, time.month) for time in times]
    return xr.DataArray(values, {"time": times, "lat": lat, "lon": lon})


def fit_front(table, cube, formula="s(temp, k=8)", **options):
    covariates = {"grid": GRID, "covariates": {"temp": cube}}
    return fit(table, ["fish"], formula=formula, options=covariates, **options)


def truth(surfaces):
    x, y = surfaces.grid.centres[surfaces.cells].T[:, :, None] / 1e3
    return niche(temperature(x, y, surfaces.axes["year"], 8))


@pytest.mark.parametrize("formula", [None, "s(temp, k=8)", "te(temp, x, k=[8, 3]) + f(year)"])
@pytest.mark.slow
def test_a_prey_that_follows_a_moving_front_is_recovered(front, monthly, formula):
    surfaces = fit_front(front, monthly, formula, draws=40)
    found, known = by_cell(surfaces, "fish"), truth(surfaces)
    assert np.corrcoef(found.ravel(), known.ravel())[0, 1] > 0.93
    assert found.mean() == pytest.approx(known.mean(), rel=0.12)
    north = surfaces.grid.centres[surfaces.cells, 1] / 1e3
    assert north @ found / found.sum(0) == pytest.approx(north @ known / known.sum(0), abs=6)
    low, high = np.quantile([by_cell(surfaces, "fish", d) for d in range(40)], [0.025, 0.975], 0)
    assert ((low < found) & (found < high)).mean() > 0.97


def test_a_year_with_no_survey_is_predicted_from_its_temperature(front, monthly, tmp_path):
    monthly.rename("temp").to_netcdf(tmp_path / "temp.nc")
    fit_front(front, tmp_path / "temp.nc", years=[2001, 2007], draws=2).save(tmp_path / "s.npz")
    surfaces = overlap.load_surfaces(tmp_path / "s.npz")
    assert np.corrcoef(by_cell(surfaces, "fish")[:, -1], truth(surfaces)[:, -1])[0, 1] > 0.97
    cell = surfaces.cells[200]
    lon, lat = surfaces.grid.lonlat[cell]
    at_point = surfaces.predict(pd.DataFrame({"lon": lon, "lat": lat, "year": [2002, 2007]}))
    np.testing.assert_allclose(
        at_point["estimate"][0], by_cell(surfaces, "fish")[200, [1, 6]], 1e-5
    )
    drawn = by_cell(surfaces, "fish", 1)[200, [1, 6]]
    np.testing.assert_allclose(at_point["density"][0, :, 1], drawn, 1e-4)
    checks = overlap.check_surfaces(surfaces, folds=2, **QUIET)
    assert checks.models["cv_explained"].item() > 0.3


def test_a_table_by_year_and_an_array_by_quarter_give_the_same(front, monthly):
    summer = monthly.sel(time=monthly["time"].dt.month == 8)
    table = summer.to_dataframe("temp").reset_index()
    table = table.assign(year=table["time"].dt.year).drop(columns="time")
    quarterly = monthly.resample(time="QS").mean()
    wanted = by_cell(fit_front(front, monthly), "fish")
    for source in (table, quarterly, summer):
        assert np.median(abs(by_cell(fit_front(front, source), "fish") / wanted - 1)) < 0.02


def test_a_period_that_the_covariate_lacks_is_refused(front, monthly):
    with pytest.raises(InputError, match="'temp' lacks some or all of 2001, 2002"):
        fit_front(front, monthly.sel(time=slice("2003", None)))
    with pytest.raises(InputError, match="'temp' lacks some or all of 2006"):
        fit_front(front, monthly.sel(time=slice("2006-07")))
    with pytest.raises(InputError, match="in every cell temp lacks a usable value"):
        fit_front(front, monthly.where(monthly["time"] != np.datetime64("2003-08-01")))
    with pytest.raises(InputError, match="has no values at the times of the survey"):
        fit_front(front, monthly.sel(time=monthly["time"].dt.month < 7))


def test_a_covariate_whose_time_is_lost_says_so(front, monthly):
    summers = monthly.sel(time=monthly["time"].dt.month == 8)
    table = summers[:2].to_dataframe("temp").reset_index().rename(columns={"time": "cruise"})
    for source, code, name in ((summers[:1], "filled", "time"), (table, "repeated-rows", "cruise")):
        with warns(code, name):
            assert fit_front(front, source).axes == {}


def hauls_on_a_slope():
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-65, 65, 14)] * 2))
    return places(x, y, fish=10 * np.exp(0.02 * x), mud=x / 10).drop(columns="site")


def test_cell_centres_are_the_grid_and_bring_their_covariates():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(-48.0, 49, 4), np.arange(0.0, 81, 4)))
    cells = pd.DataFrame({"X": x, "Y": y, "mud": x / 10})[x < y]
    grid = {"crs": PLANE, "area": cells}
    surfaces = fit(
        hauls_on_a_slope(), ["fish"], formula="mud", family="log-cpue", options={"grid": grid}
    )
    np.testing.assert_allclose(surfaces.grid.centres[surfaces.cells] / 1e3, cells[["X", "Y"]])
    wanted = 10 * np.exp(0.02 * cells["X"])
    np.testing.assert_allclose(by_cell(surfaces, "fish")[:, 0], wanted, rtol=1e-3)


def test_polygons_are_the_area_in_place_of_the_hull():
    area = gpd.GeoSeries([shapely.box(0, 0, 50e3, 120e3)], crs=PLANE)
    options = {"grid": {"crs": PLANE, "cell_km": 2, "area": area}}
    with listening() as warned:
        surfaces = fit(
            hauls_on_a_slope(),
            ["fish"],
            formula="x",
            family="log-cpue",
            support_km=30,
            options=options,
        )
    total = overlap.area_indices(surfaces).set_index("index").loc["total"]
    assert total["area_km2"] == pytest.approx(50 * 94.7, rel=0.01)
    assert total["estimate"] == pytest.approx(500 * (np.e - 1) * 94.7, rel=0.01)
    assert warned("outside-survey", 1500, "support_km")
    hauls_alone = overlap.survey_indices(surfaces).set_index("index").loc["pennington", "estimate"]
    assert hauls_alone == pytest.approx(10 * (np.e - 1), rel=0.01)


def test_an_area_in_the_wrong_system_is_refused():
    cells = pd.DataFrame({"X": [500.0, 502, 500, 502], "Y": [4400.0, 4400, 4402, 4402]})
    for grid, message in (({}, "EPSG:32626"), ({"crs": "EPSG:32609"}, "The area lies around")):
        with pytest.raises(InputError, match=message):
            fit(hauls_on_a_slope(), ["fish"], formula="x", options={"grid": grid | {"area": cells}})


@pytest.mark.parametrize("formula", [None, "f(year) + te(x, y, k=10) + s(log(depth), k=8)"])
@pytest.mark.slow
def test_pacific_cod_runs_from_its_two_files_on_its_own_grid(data, tmp_path, formula):
    hauls, cells = data / "pacific-cod/pcod.csv", data / "pacific-cod/qcs_grid.csv"
    study = {
        "survey": {"files": hauls},
        "prey": {"pacific_cod": {"column": "density", "units": "kg km-2"}},
        "grid": {"crs": "EPSG:32609", "area": cells},
        "surface": {"formula": formula},
        "uncertainty": {"draws": 50},
        "checks": {"folds": 0, "retrospective_years": 0},
        "output": {"figures": [], "geotiff": False},
    }
    out = overlap.run_study(study, tmp_path, **QUIET)
    known = xr.load_dataset(out / "surfaces.nc")["density"][0, 0].to_series().dropna().reset_index()
    listed = pd.read_csv(cells).sort_values(["Y", "X"])
    np.testing.assert_allclose(known[["x", "y"]], listed[["X", "Y"]] * 1e3)
    totals = pd.read_csv(out / "areas.csv").query("index == 'total'").set_index("year")
    assert set(totals["units"]) == {"kg"}
    caught = pd.read_csv(hauls).groupby("year")["density"]
    errors = (totals["estimate"] / totals["area_km2"] - caught.mean()) / caught.sem()
    # The default's yearly fields confine a huge haul to its place, which a plain mean cannot.
    if formula:
        assert errors.abs().max() < 2
        assert totals["estimate"].corr(caught.mean()) > 0.9
    else:  # in 2003 the plain mean is 29, the mean of the rectangles 49, and the model 43
        assert errors.drop(2003).abs().max() < 2
        assert 0 < errors[2003] < 3
        density = totals["estimate"] / totals["area_km2"]
        assert density.mean() == pytest.approx(caught.mean().mean(), rel=0.05)


def mud_points(**columns):
    """A lattice around `hauls_on_a_slope`, with the same mud."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-80, 80, 9)] * 2))
    return places(x, y, mud=x / 10).drop(columns="site").assign(**columns)


def fit_mud(hauls, formula="mud", covariates=None, **surface):
    options = {"grid": GRID, "covariates": covariates or {}}
    return fit(hauls, ["fish"], formula=formula, family="log-cpue", options=options, **surface)


UNDATED = hauls_on_a_slope().drop(columns="mud")
DATED = UNDATED.assign(year=2001 + np.arange(196) % 3 // 2)
MUD = mud_points()


def test_points_with_no_value_are_left_out_of_a_covariate(warned):
    wanted = by_cell(fit_mud(UNDATED, covariates={"mud": MUD.drop([30, 40, 42])}), "fish")
    assert not warned("left-out")
    holed = MUD.assign(mud=MUD["mud"].drop([30, 40, 42]))
    np.testing.assert_allclose(by_cell(fit_mud(UNDATED, covariates={"mud": holed}), "fish"), wanted)
    assert warned("left-out", 3, "mud")


@pytest.mark.parametrize("dated", [False, True])
def test_a_covariate_by_quarter_is_averaged_for_hauls_with_no_dates(dated, warned):
    quarters = pd.concat([MUD.assign(quarter=1, mud=0.0), MUD.assign(quarter=3)])
    hauls = UNDATED.assign(quarter=3) if dated else UNDATED
    surfaces = fit_mud(hauls, covariates={"mud": quarters})
    # At 20 km east, the mud is 2 in the third quarter and 1 on average.
    found = surfaces.predict(places(0, 0, mud=2 if dated else 1))["estimate"].item()
    assert found == pytest.approx(10 * np.exp(0.4), rel=0.01)
    assert bool(warned("filled", "mud")) != dated


def test_a_recorded_class_agrees_with_its_map():
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-75, 75, 16)] * 2))
    seabed = places(x, y, bed=np.where(x < 0, "mud", "sand")).drop(columns="site")
    west = UNDATED["lon"] < -30
    hauls = UNDATED.assign(bed=np.where(west, "mud", "sand"), fish=np.where(west, 4.0, 12.0))
    surfaces = fit_mud(hauls, "f(bed)", {"bed": seabed})
    wanted = np.where(surfaces.grid.centres[surfaces.cells, 0] < 0, 4, 12)
    np.testing.assert_allclose(by_cell(surfaces, "fish")[:, 0], wanted, rtol=0.01)


def yearly(first, second):
    return pd.concat([first.assign(year=2001), second.assign(year=2002)])


LEVELS = xr.DataArray(
    np.ones((2, 3, 3)), {"level": [0, 10], "lat": [39.0, 40, 41], "lon": [-31.0, -30, -29]}
)
SAND = mud_points(mud="sand")


@pytest.mark.parametrize(
    ("hauls", "name", "source", "message"),
    [
        (DATED, "mud", LEVELS, "has the dimension level"),
        (DATED, "mud", MUD.assign(mud=MUD["mud"][:1]), "fewer than two values of mud"),
        (DATED, "mud", {"file": SAND, "scale": 2}, "text, which has no scale"),
        (DATED, "mud", yearly(SAND, SAND.assign(mud="clay")), "text, which cannot vary by period"),
        (DATED, "mud", yearly(MUD, mud_points(mud=np.nan)), "lacks some or all of 2002"),
        (
            DATED,
            "depth",
            yearly(mud_points(depth=50.0), mud_points(depth=60.0)),
            "cannot vary in time",
        ),
        (UNDATED, "mud", yearly(MUD, mud_points(mud=7.0)), "the survey has no years"),
        (DATED, "mud", MUD.assign(lon=MUD["lon"] - 20), "no finite value at any haul"),
    ],
)
def test_a_covariate_that_cannot_be_sampled_is_refused(hauls, name, source, message):
    with pytest.raises(InputError, match=message):
        fit_mud(hauls, name, {name: source})


def test_years_beyond_the_survey_take_its_average(warned):
    hauls = pd.concat([UNDATED.assign(year=2001), UNDATED.assign(year=2002)])
    hauls["fish"] *= np.where(hauls["year"] == 2002, 4, 1)
    fit_mud(hauls, "x + f(year)", years=[2001, 2002])
    assert not warned("thin-period")
    found = by_cell(fit_mud(hauls, "x + f(year)", years=[2001, 2003]), "fish")
    np.testing.assert_allclose(found[:, 2], 2 * found[:, 0], rtol=0.01)
    assert warned("thin-period", "f(year)")


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        ({"years": [2001, 2003]}, "no formula has year"),
        ({"reference": {"mudd": 1}}, "'mudd', which is not in the formula"),
        ({"reference": {"y": 1}}, "cannot hold 'y'"),
        ({"reference": {"mud": 7}}, "outside the sampled -6.5 to 6.5"),
    ],
)
def test_what_a_formula_cannot_predict_is_refused(surface, message):
    with pytest.raises(InputError, match=message):
        fit_mud(hauls_on_a_slope().assign(year=DATED["year"]), "y + mud", **surface)


def test_points_with_no_year_are_unknown(warned):
    surfaces = fit_mud(DATED, "x + f(year)")
    surfaces.predict(places(20, 0, year=2001))
    assert not warned("counted-as-unknown")
    found = surfaces.predict(places([20, 20], [0, 0], year=[2001, None]))["estimate"][0]
    np.testing.assert_allclose(found, [10 * np.exp(0.4), np.nan], rtol=0.01)
    assert warned("counted-as-unknown", 1, "year")
    assert surfaces.predict(places(20, 0, year=1990))["estimate"].isnull().all()


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (places(0, 0)[:0], "no rows"),
        (pd.DataFrame({"lon": [150.0], "lat": [-40.0]}), "beyond the grid's projection"),
    ],
)
def test_points_that_are_nowhere_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        fit_mud(UNDATED, "x").predict(points)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": gpd.GeoSeries([shapely.box(3e5, 0, 4e5, 1e5)], crs=PLANE)}, "None of the poly"),
        ({"variable": "name"}, "no column of regions"),
    ],
)
def test_indices_of_no_area_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        overlap.area_indices(fit_mud(UNDATED, "x"), **options)


@pytest.mark.parametrize(
    ("fished", "noted"),
    [
        ({"month": 8}, False),
        ({"month": 2}, True),
        ({"month": [2, 8] * 98}, True),
        ({"quarter": 3}, False),
        ({"quarter": 1}, True),
    ],
)
def test_one_month_a_year_is_noted_if_hauls_are_from_other_quarters(warned, fished, noted):
    august = yearly(MUD, MUD.assign(mud=MUD["mud"] + 1)).assign(month=8)
    unused = MUD.assign(year=1990, month=2)
    fit_mud(DATED.assign(**fished), covariates={"mud": pd.concat([august, unused])})
    assert bool(warned("as-read", "month 8")) == noted == bool(warned("as-read"))


def test_a_month_with_no_values_does_not_take_those_of_another():
    august = yearly(MUD, MUD.assign(mud=MUD["mud"] + 1)).assign(month=8)
    maps = pd.concat([august, august.assign(month=2, mud=np.nan)])
    with pytest.raises(InputError, match="lacks some or all of 2001 Q1"):
        fit_mud(DATED.assign(month=[2, 8] * 98), covariates={"mud": maps})


@pytest.mark.parametrize(
    ("name", "keys", "reason"),
    [
        ("mud", {"units": "cm"}, "column_units"),
        ("mud", {}, None),
        ("depth", {"units": "ft", "scale": 2}, "scale"),
        ("depth", {"units": "ft"}, None),
    ],
)
def test_units_that_convert_nothing_are_noted(warned, name, keys, reason):
    table = MUD.assign(mud=MUD["mud"] + 20).rename(columns={"mud": name})
    fit_mud(UNDATED, name, {name: {"file": table, **keys}})
    assert [reason in warning.message for warning in warned("no-effect")] == [True] * bool(reason)


@pytest.mark.parametrize(
    ("seasons", "noted"), [("summer", False), (["summer", "winter"] * 98, True)]
)
def test_seasons_of_unknown_months_get_that_note_only_if_there_are_several(warned, seasons, noted):
    august = yearly(MUD, MUD.assign(mud=MUD["mud"] + 1)).assign(month=8)
    fit_mud(DATED.assign(season=seasons), covariates={"mud": august})
    assert bool(warned("as-read", "month 8")) == noted
