"""Files as others publish them: what they say twice must agree, and their usual forms all read."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from conftest import PLANE, QUIET
from scipy import special
from test_unused import COARSE, HAULS, PLAIN, as_density, casts, catches, cells, survey

import overlap
from overlap import InputError
from overlap.study.starter import init_study
from overlap.surface.setup import prepare

CELLS = cells(np.random.default_rng(1))
YEARS = np.arange(2001, 2005)
OWN_GRID = {"crs": PLANE, "coast": "none"}


def total(density):
    return overlap.area_indices(density, **QUIET).query("index == 'total'")["estimate"].mean()


@pytest.mark.parametrize("link", [None, "identity", "log", "logit-log"])
@pytest.mark.parametrize("stages", ["identity", "log", "logit-log"])
@pytest.mark.parametrize("logged", [False, True])
def test_a_prediction_and_its_stages_show_their_own_scales(link, stages, logged):
    chance, density = np.linspace(0.1, 0.9, len(CELLS)), CELLS["density"]
    first = {"identity": chance, "log": np.log(chance), "logit-log": special.logit(chance)}[stages]
    second = density / chance if stages == "identity" else np.log(density / chance)
    table = CELLS.assign(est1=first, est2=second, est=np.log(density) if logged else density)
    found = as_density(table.drop(columns="density").round(4), link=link)
    assert total(found) == pytest.approx(100 * density.sum(), rel=1e-3)


def test_stages_that_do_not_give_the_prediction_are_questioned(warned):
    table = CELLS.assign(est1=np.linspace(0.1, 0.9, len(CELLS)), est2=2.0).drop(columns="density")
    as_density(table.assign(est=7.0), link="identity")
    assert warned("suspect-records", "est1")
    as_density(table, link="logit-log")
    assert warned("suspect-units", "identity")


def test_logarithms_to_base_ten():
    table = CELLS.rename(columns={"density": "log10_cod"}).assign(log10_cod=2.0)
    with pytest.raises(InputError, match="link = 'log10'"):
        as_density(table, variable="log10_cod")
    for link in ("log10", "log"):
        assert as_density(table, variable="log10_cod", link=link).density().max() == pytest.approx(
            100
        )
    with pytest.raises(InputError, match="cannot undo"):
        as_density(table.assign(log1p_cod=1.0), variable="log1p_cod", link="log")


@pytest.mark.parametrize(("column", "value"), [("prey", "cod."), ("year", 2102), ("x", 9e6)])
def test_one_odd_row_of_a_density_is_named(column, value):
    table = CELLS.assign(prey="cod", year=2012)
    table.loc[6, column] = value
    with pytest.raises(InputError, match=f"row 7: {column} is"):
        as_density(table)


def test_one_odd_label_is_named_but_not_a_numbered_one(warned):
    table = survey(np.random.default_rng(1)).assign(gear="GOV12")
    overlap.read_survey(table.assign(gear=["GOV13"] + ["GOV12"] * 299), ["cod"])
    assert not warned("suspect-records")
    overlap.read_survey(table.assign(gear=["GOV12."] + ["GOV12"] * 299), ["cod"])
    assert warned("suspect-records", "row 1")


@pytest.mark.parametrize(("caught", "named"), [(0.7, True), (0.05, False)])
def test_a_prey_that_is_common_in_every_year_but_one(warned, caught, named):
    random = np.random.default_rng(1)
    table = survey(random).assign(cod=1.0 * (random.random(300) < caught))
    overlap.read_survey(table.assign(cod=table["cod"] * (table["year"] != 2003)), ["cod"])
    assert bool(warned("biased-catches", "2003", prey=["cod"])) == named


def test_catches_with_no_keys_are_refused_by_row():
    table = catches(np.random.default_rng(1)).reset_index(drop=True)
    rows = table[["haul", "species", "catch"]].assign(haul=table["haul"].mask(table.index == 4))
    with pytest.raises(InputError, match="row 5: haul is empty"):
        overlap.read_survey(table[["haul", "lon", "lat"]], ["cod"], catches=rows)


def by_year(**coords):
    """Maps whose value is their number, counted from 1."""
    places = {"lat": np.linspace(38.5, 41.5, 7), "lon": np.linspace(-32, -28, 9)}
    values = np.arange(1.0, 5)[:, None, None] * np.ones((7, 9))
    return xr.DataArray(values, coords | places, [*coords, *places], name="temp")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_mean_is_dated_by_its_bounds(tmp_path, calendar):
    edges = xr.date_range("2001", periods=5, freq="YS", calendar=calendar).to_numpy()
    maps = by_year(time=edges[1:]).to_dataset()
    maps["bounds"] = ("time", "end"), np.column_stack([edges[:-1], edges[1:]])
    maps["time"].attrs["bounds"] = "bounds"
    maps["time"].encoding["units"] = "days since 2000-01-01"
    maps.to_netcdf(tmp_path / "a.nc")
    for source in (maps, tmp_path / "a.nc"):
        assert overlap.open_density(source, grid=COARSE).axes["year"].tolist() == YEARS.tolist()
    maps["bounds"] = maps["bounds"].copy(data=maps["bounds"].to_numpy()[::-1])
    with pytest.raises(InputError, match="lie outside"):
        overlap.open_density(maps, grid=COARSE)


def yearly_values(covariate):
    domain = prepare(HAULS, COARSE, {"temp": covariate}, {"formula": "temp"}, None, None).domain
    return domain.records.groupby("year")["temp"].mean().to_numpy()


@pytest.mark.parametrize(
    ("values", "units"),
    [
        (YEARS * 10000 + 801, ""),
        (YEARS * 100 + 8, ""),
        (YEARS + 0.5, ""),
        (YEARS - 1970, "years since 1970-01-01"),
        (12 * (YEARS - 1960) + 7.5, "months since 1960-01-01"),
    ],
)
def test_numeric_dates(tmp_path, values, units):
    maps = by_year(time=values)
    maps["time"].attrs["units"] = units
    maps.to_netcdf(tmp_path / "a.nc")
    assert yearly_values(tmp_path / "a.nc") == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize("dated", [True, False])
def test_one_file_a_year(tmp_path, dated):
    maps = by_year(time=pd.to_datetime([f"{year}-07-01" for year in YEARS]))
    for number, year in enumerate(YEARS):
        layer = maps.isel(time=[number]) if dated else maps.isel(time=number, drop=True)
        layer.to_netcdf(tmp_path / f"t{4 - number if dated else year}.nc")
    assert yearly_values(str(tmp_path / "t*.nc")) == pytest.approx([1, 2, 3, 4])
    study = {"survey": {"files": HAULS.table}, "prey": {"cod": {}}, "grid": COARSE}
    study["covariates"] = {"temp": {"file": str(tmp_path / "t*.nc")}}
    assert "Input files: 4" in overlap.check_study(study)


@pytest.mark.parametrize(("depth", "added"), [(47.37, 10), ("surface", 0), ("bottom", 10)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_depth_level_or_the_bottom(tmp_path, depth, added, sign):
    levels = xr.DataArray([0, 10, np.nan], {"deptht": np.float32([0.5, 47.3737, 900]) * sign})
    (by_year(year=YEARS) + levels).rename("temp").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"deptht \(0.5, 47.37, 900\)"):
        yearly_values(tmp_path / "a.nc")
    found = yearly_values({"file": tmp_path / "a.nc", "where": {"depth": depth}})
    assert found == pytest.approx(np.arange(1, 5) + added)


def test_a_yearly_index_with_no_positions():
    index = pd.DataFrame({"year": YEARS, "temp": [3, 1, 4, 1.5]})
    assert yearly_values(index) == pytest.approx([3, 1, 4, 1.5])


@pytest.mark.parametrize("warming", [1, 0])
def test_points_that_move_are_by_year_only_if_the_years_differ(warned, warming):
    random = np.random.default_rng(1)
    table = pd.concat(casts(random).assign(year=year) for year in YEARS)
    found = yearly_values(table.assign(temp=table["temp"] + warming * (table["year"] % 2)))
    assert np.diff(found) == pytest.approx(warming * np.diff(YEARS % 2), abs=0.35)
    assert bool(warned("as-read", "pooled")) != bool(warming)


def fitted_on(area, covariates=None, **keys):
    keys = {"grid": OWN_GRID | {"area": area} | keys, "surface": PLAIN, "covariates": covariates}
    return overlap.fit_surfaces(HAULS, **keys, uncertainty={"draws": 0}, **QUIET)


def test_a_grids_own_areas_and_regions_count_and_are_kept(tmp_path):
    grid = CELLS[["x", "y"]].assign(stratum=np.where(CELLS["x"] < 0, "west", "east"))
    whole = total(fitted_on(grid))
    surfaces = fitted_on(grid.assign(area_ha=np.where(CELLS["x"] < 0, 5e3, 1e4)))
    surfaces.save(tmp_path / "s.npz")
    surfaces.write_draws(tmp_path / "d.nc")
    for each in (surfaces, overlap.load_surfaces(tmp_path / "s.npz"), tmp_path / "d.nc"):
        assert total(each) == pytest.approx(0.75 * whole, rel=1e-3)
    parts = overlap.area_indices(overlap.load_surfaces(tmp_path / "s.npz"), variable="stratum")
    assert parts.groupby("area")["area_km2"].first().tolist() == pytest.approx([2e4, 1e4], 1e-4)
    with pytest.raises(InputError, match="a whole cell is 100"):
        fitted_on(grid.assign(size=400.0), columns={"area": "size"})


def test_a_grid_takes_the_keys_for_reading_and_may_repeat_by_year(tmp_path):
    grid = CELLS[["x", "y"]].assign(depth=50 + CELLS["x"] / 1e4)
    expected = fitted_on(grid)
    repeated = pd.concat(grid.assign(year=year, gebied="in") for year in YEARS)
    others = grid.assign(x=grid["x"] + 2e5, year=2001, gebied="uit")
    table = pd.concat([repeated, others]).rename(columns={"x": "oost", "depth": "diepte"})
    found = fitted_on(table, columns={"x": "oost", "depth": "diepte"}, where={"gebied": "in"})
    np.testing.assert_allclose(found.depth[found.cells], expected.depth[expected.cells])
    grid.assign(depth=-grid["depth"]).to_csv(file := tmp_path / "grid.csv", index=False)
    with pytest.raises(InputError, match=r"grid.csv: depth is negative.*\[covariates\]"):
        fitted_on(file)
    mended = fitted_on(file, {"depth": {"file": file, "scale": -1}})
    np.testing.assert_allclose(mended.depth[mended.cells], expected.depth[expected.cells])


def test_an_r_matrix_is_a_table(tmp_path, monkeypatch):
    """The library cannot write a matrix with names, so this is what it reads from one."""
    rdata.write_rds(tmp_path / "m.rds", 1)
    matrix = xr.DataArray(CELLS.to_numpy(), {"dim_1": list(CELLS)}, ["dim_0", "dim_1"])
    monkeypatch.setattr(rdata.conversion, "convert", lambda *_, **__: matrix)
    assert total(as_density(tmp_path / "m.rds")) == total(as_density(CELLS))


def test_init_makes_the_folder_that_it_names(tmp_path):
    init_study(tmp_path)
    assert (tmp_path / "data").is_dir()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the locale is Linux's")
def test_a_run_in_a_folder_that_netcdf_cannot_name_on_a_console_that_is_not_utf8(tmp_path):
    (folder := tmp_path / "Łeba").mkdir()
    overlap.simulated_cube().sel(prey="cod", drop=True).rename("density").to_netcdf(
        tmp_path / "a.nc"
    )
    (tmp_path / "a.nc").rename(folder / "a.nc")
    study = 'title = "śledź"\n[density]\nfile = "a.nc"\n[output]\nfigures = []\ngeotiff = false\n'
    (folder / "s.toml").write_text(study, encoding="utf-8")
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for command in ("check", "run"):
        arguments = [sys.executable, "-m", "overlap", command, "s.toml"]
        subprocess.run(arguments, cwd=folder, env=os.environ | plain, check=True)
    assert (folder / "results/s/surfaces.nc").is_file()


def test_the_bottom_needs_depths_to_be_known():
    layers = by_year(year=YEARS) + xr.DataArray([0, 5, 10], dims="s_rho")
    heights = layers.assign_coords(s_rho=("s_rho", [2.0, 20, 50], {"positive": "up"}))
    for maps in (layers, heights):
        with pytest.raises(InputError, match="which end"):
            yearly_values({"file": maps, "where": {"s_rho": "bottom"}})
    sigma = layers.assign_coords(s_rho=[-0.9, -0.5, -0.1])
    found = yearly_values({"file": sigma, "where": {"s_rho": "bottom"}})
    assert found == pytest.approx([1, 2, 3, 4])


def test_a_whole_cell_of_1e8_m2_is_no_code_for_missing(warned):
    grid = CELLS[["x", "y"]]
    halved = fitted_on(grid.assign(area_m2=np.where(grid["x"] < 0, 5e7, 1e8)))
    assert total(halved) == pytest.approx(0.75 * total(fitted_on(grid)), rel=1e-3)
    assert not warned("counted-as-unknown")


def test_a_month_that_a_covariate_lacks_is_not_passed_over(warned):
    table = HAULS.table.drop(columns=["date", "time", "quarter"], errors="ignore")
    hauls = overlap.read_survey(table.assign(month=7 + np.arange(len(table)) % 2), ["cod"])
    index = pd.MultiIndex.from_product([YEARS, [7, 8, 9]], names=["year", "month"])
    index = index.to_frame(index=False).assign(temp=np.arange(12.0))
    prepare(hauls, COARSE, {"temp": index}, {"formula": "temp"}, None, None)
    assert not warned("filled")
    prepare(hauls, COARSE, {"temp": index.query("month != 8")}, {"formula": "temp"}, None, None)
    assert warned("filled", "month 8")
    with pytest.raises(InputError, match=str(YEARS[1])):
        gap = index.assign(temp=index["temp"].where(index.index != 4))
        prepare(hauls, COARSE, {"temp": gap}, {"formula": "temp"}, None, None)
