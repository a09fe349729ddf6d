"""Users' own densities, against closed forms and against our own surfaces."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from conftest import HAULOUTS, PLANE, fit, lonlat, places
from scipy import special
from warned import listening, warns

import overlap
from grids.projection import WGS84, transformer
from overlap import InputError
from overlap.density import interface, reduction

SLOPE = 0.02
KM = np.arange(-99.0, 100, 2)


def slope_at(x_km):
    return 10 * np.exp(SLOPE * x_km)


def projected(x=KM, y=KM, units="km"):
    """Exactly 10 exp(SLOPE x), in open ocean."""
    scale, about = 1e3 if units == "m" else 1, {"units": units} if units else {}
    coords = {"y": ("y", y * scale, about), "x": ("x", x * scale, about)}
    values = np.tile(slope_at(x), (len(y), 1))
    return xr.DataArray(values, coords, name="fish", attrs={"crs": PLANE, "units": "kg km-2"})


def in_degrees(turn=0):
    lon, lat = np.arange(-31.2, -28.8, 0.02), np.arange(40.9, 39.1, -0.025)
    x = transformer(WGS84, PLANE).transform(*np.meshgrid(lon, lat))[0]
    return xr.DataArray(slope_at(x / 1e3), {"lat": lat, "lon": lon + turn}, name="fish")


def as_table(**columns):
    x, y = (axis.ravel() for axis in np.meshgrid(KM, KM))
    return pd.DataFrame({"X": x, "Y": y} | {name: make(x) for name, make in columns.items()})


def scattered():
    """A lattice that is turned by 30 degrees, and known only by longitude and latitude."""
    points = (KM[:, None] + 1j * KM).ravel() * np.exp(1j * np.pi / 6)
    return places(points.real, points.imag, density=slope_at(points.real)).drop(columns="site")


def geotiff(path, bands):
    shape = {"width": len(KM), "height": len(KM), "count": len(bands), "dtype": "float32"}
    place = {"crs": PLANE, "transform": rasterio.Affine(2e3, 0, -1e5, 0, -2e3, 1e5)}
    with rasterio.open(path, "w", driver="GTiff", **shape, **place) as file:
        file.write(np.array([projected().values * factor for factor in bands.values()]))
        file.descriptions = list(bands)
    return path


def in_range(density, **options):
    """Availability within 30 km of x = 20, over the closed form for a disc."""
    weights = overlap.predator_weights(density, places(20, 0), kernel="range", range_km=30)
    found = overlap.compute_availability(density, weights, progress=False, **options)
    disc = slope_at(20) * 2 * special.i1(SLOPE * 30) / (SLOPE * 30)
    return found[["estimate", "availability"]].squeeze(["site", "prey"]) / disc


@pytest.mark.parametrize(
    "make",
    [
        projected,
        lambda: projected(units="m").transpose("x", "y").isel(y=slice(None, None, -1)),
        lambda: projected(KM + 0.7, KM - 0.3),
        lambda: projected(units=None),
        lambda: projected(y=np.arange(-99.0, 100, 3)),
        lambda: projected(x=np.r_[-99:0:3, 0:100:1.5]),
        lambda: (
            projected(units=None)
            .expand_dims(year=[2001])
            .assign_coords(year=("year", [2001], {"units": "year"}))
        ),
        lambda: projected().expand_dims(time=pd.period_range("2001", periods=1, freq="Y")),
        lambda: xr.Dataset(
            {"fish": projected(), "fish_sd": projected(), "note": projected().astype(str)}
        ),
        in_degrees,
        lambda: in_degrees(360).rename(lon="longitude", lat="latitude").to_dataset(),
        scattered,
    ],
)
@pytest.mark.slow
def test_a_cube_with_a_closed_form_gives_that_form(make):
    assert in_range(make())["estimate"].item() == pytest.approx(1, abs=0.004)


def test_a_mark_of_surveyed_years_holds_for_all_their_quarters():
    cube = projected().expand_dims(year=[2001, 2002], quarter=[1, 3])
    density = overlap.open_density(cube.assign_coords(surveyed=("year", [False, True])))
    assert density.surveyed["fish"].tolist() == [False, False, True, True]


def test_a_system_in_km_needs_no_units():
    cube = projected(units=None).assign_attrs(crs=PLANE.replace("units=m", "units=km"))
    with listening() as warned:
        density = overlap.open_density(cube, grid={"coast": "none"})
    assert (warned(), density.grid.cell_km) == ([], 2)


def test_square_projected_pixels_are_used_as_they_are():
    cube = projected(KM + 0.7, KM - 0.3)
    ours = overlap.open_density(cube).density("fish").dropna("x", how="all").dropna("y", how="all")
    np.testing.assert_allclose(ours["x"], cube["x"] * 1e3)
    np.testing.assert_allclose(ours, cube, rtol=1e-6)


@pytest.mark.parametrize("make", [projected, lambda: projected(y=np.arange(-98.75, 100, 2.5))])
def test_means_and_totals_of_polygons_are_the_integrals(make):
    boxes = [shapely.box(-45e3, -30e3, 11e3, 20e3), shapely.box(50e3, 0, 150e3, 10e3)]
    boxes.append(shapely.box(900e3, 0, 950e3, 10e3))
    strata = gpd.GeoDataFrame({"stratum": ["west", "edge", "far"]}, geometry=boxes, crs=PLANE)
    with listening() as warned:
        table = overlap.area_indices(make(), strata).set_index(["area", "index"])
    total = (slope_at(11) - slope_at(-45)) / SLOPE * 50
    found = table.loc["west", "estimate"]
    assert found.tolist() == pytest.approx([total / 56 / 50, total, total / 1000], rel=2e-3)
    assert table.loc["west", "units"].tolist() == ["kg km-2", "kg", "t"]
    edge = table.loc[("edge", "total")]
    assert edge["estimate"] == pytest.approx((slope_at(100) - slope_at(50)) / SLOPE * 10, rel=0.01)
    assert edge[["coverage", "area_km2"]].tolist() == pytest.approx([0.5, 500], rel=0.01)
    assert warned("outside-survey", sites=["far"])
    assert warned("outside-survey", "50%", sites=["edge"])
    per_hectare = overlap.area_indices(make().assign_attrs(units="kg/ha"), strata[:1])
    assert per_hectare["estimate"].iloc[1] == pytest.approx(100 * total, rel=2e-3)


def test_overlap_of_two_gaussian_bumps_has_its_closed_form():
    def bump(centre):
        return np.exp(-((KM - centre) ** 2 + KM[:, None] ** 2) / (2 * 15**2))

    cube = xr.Dataset(
        {"cod": projected().copy(data=bump(-10)), "sprat": projected().copy(data=bump(14))}
    )
    found = overlap.compute_overlap(cube, "cod").set_index("metric")["estimate"]
    assert found["bhattacharyya"] == pytest.approx(np.exp(-(24**2) / (8 * 15**2)), rel=1e-4)
    assert found["schoener"] == pytest.approx(2 * special.ndtr(-12 / 15), rel=2e-3)
    assert found["global_collocation"] == pytest.approx(900 / (900 + 24**2), rel=1e-4)
    mapped = overlap.overlap_map(cube, "cod", "sprat")
    assert mapped.sum().item() * 4 == pytest.approx(found["bhattacharyya"], rel=1e-4)


@pytest.fixture(scope="module")
def with_fields(survey):
    table = survey.assign(quarter=np.resize([1, 3], len(survey)), side=survey["lon"] > 2)
    table = table[(table["year"] != 2002) | (table["quarter"] == 1)]
    formula = "f(year) + f(quarter) + s(log(depth), k=5) + field(x, y, k=30)"
    options = {"prey": {"sprat": {"areas": "side", "support_km": 30}}, "seed": 4}
    return fit(table, ["cod", "sprat"], draws=27, cell_km=25, formula=formula, options=options)


@pytest.mark.parametrize(
    "kernel",
    [
        {"exponent_sd": 0.2, "max_depth_m": 90},
        {"kernel": "random-walk", "sigma_km": 40},
    ],
)
@pytest.mark.slow
def test_our_draws_written_and_read_back_give_the_same_results(with_fields, tmp_path, kernel):
    with_fields.write_draws(tmp_path / "draws.nc")
    results = []
    for density in (with_fields, xr.open_dataset(tmp_path / "draws.nc")):
        weights = overlap.predator_weights(density, HAULOUTS, **kernel)
        results.append(
            [
                overlap.compute_availability(density, weights, progress=False),
                overlap.overlap_map(density, weights, "cod"),
                overlap.compute_overlap(density, weights),
                overlap.compute_overlap(density, "cod"),
                overlap.survey_indices(density).head(48),
            ]
        )
    for ours, again in zip(*results, strict=True):
        same = (
            pd.testing.assert_frame_equal
            if isinstance(ours, pd.DataFrame)
            else xr.testing.assert_allclose
        )
        same(ours, again, rtol=1e-5)


def test_our_own_cube_and_arrays_are_densities(surfaces):
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    ours = overlap.compute_availability(surfaces, weights)
    with warns("few-draws"):
        plain = overlap.compute_availability(surfaces.cube(), weights)
    np.testing.assert_allclose(plain["estimate"], ours["estimate"], rtol=1e-5)
    assert overlap.summarise(plain)[["lower", "upper", "extrapolated"]].isna().all(axis=None)
    assert "no draws" in plain.attrs["uncertainty"]
    drawn = xr.concat([surfaces.density("sprat", draw=d) for d in range(30)], "draw")
    found = overlap.compute_availability(drawn.transpose(..., "draw"), weights)
    wanted = ours["availability"].sel(prey=["sprat"], draw=range(30))
    np.testing.assert_allclose(found["availability"], wanted, rtol=1e-5)
    np.testing.assert_allclose(found["estimate"], wanted.mean("draw"), rtol=1e-5)


def test_the_cv_is_that_of_the_draws(with_fields):
    drawn = xr.concat([with_fields.density(draw=d) for d in range(27)], "draw").astype(float)
    wanted = drawn.std("draw", ddof=1) / drawn.mean("draw")
    np.testing.assert_allclose(with_fields.cube()["cv"], wanted, rtol=1e-4)


FACTORS = xr.DataArray(
    np.arange(1.0, 121).reshape(2, 2, 30),
    {"year": [2003, 2001], "quarter": [1, 3], "draw": range(30)},
)


def varying():
    return (projected() * FACTORS).rename("fish").assign_attrs(crs=PLANE)


@pytest.mark.parametrize("kind", ["array", "dask", "nc", "zarr", "tif", "long", "dates"])
@pytest.mark.slow
def test_every_form_of_a_cube_gives_each_period_and_draw_its_own(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(interface, "_TILE_VALUES", 3 * len(KM) ** 2)
    cube, path, options = varying(), tmp_path / f"fish.{kind}", {}
    if kind == "nc":
        cube.to_netcdf(path)
    elif kind == "zarr":
        cube.chunk(draw=7, x=40).to_zarr(path, consolidated=False)
    elif kind == "tif":
        factors = FACTORS.to_series().items()
        geotiff(path, {f"{y} Q{q} draw {d}": factor for (y, q, d), factor in factors})
    elif kind == "long":
        table = cube.sel(x=slice(-14, 54), y=slice(-34, 34)).to_dataframe("value").reset_index()
        path, options = table.rename(columns={"draw": "sim"}), {"crs": PLANE}
    elif kind == "dates":
        stacked = cube.stack(time=["year", "quarter"], create_index=False).rename(draw="sim")
        path = stacked.drop_vars(["year", "quarter"]).assign_coords(
            time=pd.to_datetime(["2003-02-01", "2003-08-01", "2001-02-01", "2001-08-01"])
        )
    else:
        path = cube.chunk(year=1, draw=4) if kind == "dask" else cube
    found = in_range(overlap.open_density(path, **options), jobs=2)
    wanted = FACTORS.sortby("year")
    assert found["year"].values.tolist() == [2001, 2003]
    np.testing.assert_allclose(found["availability"], wanted, rtol=0.004)
    np.testing.assert_allclose(found["estimate"], wanted.mean("draw"), rtol=0.004)


def test_months_are_averaged_into_the_users_seasons():
    times = pd.date_range("2000-12-01", "2001-11-01", freq="MS")
    cube = (projected() * xr.DataArray(np.arange(1.0, 13), {"time": times})).rename("fish")
    with listening() as warned:
        density = overlap.open_density(cube, crs=PLANE, seasons={"winter": [12, 1, 2], "may": [5]})
    found = in_range(density)["estimate"].sel(year=2001)
    assert found.to_series().to_dict() == pytest.approx({"winter": 2, "may": 6}, rel=0.004)
    assert warned("left-out", 8) and warned("filled", "1 to 3")


def eta(x):
    return np.log(slope_at(x))


PARTS = {"est_non_rf": lambda x: eta(x) - 1, "est_rf": np.ones_like}


@pytest.mark.parametrize(
    ("columns", "link"),
    [
        ({"est": eta, "density": np.zeros_like, **PARTS}, None),
        ({"est": slope_at, **PARTS}, None),
        ({"est": eta}, "log"),
        ({"est1": np.zeros_like, "est2": eta, "density": np.zeros_like}, "log"),
        ({"density": slope_at, "x1": np.abs, "x2": np.abs, "x3": np.abs}, None),
        ({"est1": np.zeros_like, "est2": lambda x: eta(x) + np.log(2)}, "logit-log"),
        ({"est1": np.ones_like, "est2": lambda x: eta(x) - 1}, "log"),
        ({"est": eta, **PARTS, **{f"V{i}": eta for i in range(1, 5)}}, None),
    ],
)
@pytest.mark.slow
def test_sdmtmb_predictions_are_read_on_the_right_scale(columns, link, tmp_path):
    as_table(**columns).assign(year=2004).to_csv(tmp_path / "pcod.csv")
    density = overlap.open_density(tmp_path / "pcod.csv", crs=PLANE, link=link)
    found = in_range(density)
    assert (density.prey, density.draws) == (["pcod"], 4 * ("V1" in columns))
    np.testing.assert_allclose([*found["estimate"], *found["availability"][0]], 1, atol=0.004)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: as_table(est=eta), {"crs": PLANE}, "may be a density or its logarithm"),
        (lambda: as_table(est1=eta, est2=eta), {"crs": PLANE}, "two stages of a delta"),
        (lambda: as_table(density=slope_at), {}, "not their coordinate system"),
        (
            lambda: as_table(est=lambda x: 1e3 + x),
            {"crs": PLANE, "link": "log"},
            "too large for a log",
        ),
        (
            lambda: pd.concat([as_table(density=slope_at)] * 2),
            {"crs": PLANE},
            "same place and period",
        ),
        (
            lambda: as_table(est=slope_at, **PARTS, V1=eta, V2=eta, V3=eta),
            {"crs": PLANE},
            "Put both on one scale",
        ),
        (lambda: projected().rename("est"), {}, "may be a density or its logarithm"),
        (
            lambda: as_table(log_cod=np.abs),
            {"crs": PLANE, "variable": "log_cod"},
            "or its logarithm",
        ),
        (lambda: as_table(est=slope_at, **PARTS), {"crs": PLANE, "link": "log"}, "density already"),
        (
            lambda: as_table(X2015=eta, X2016=eta),
            {"crs": PLANE, "link": "log"},
            "If they are years",
        ),
        (
            lambda: pd.concat(as_table(value=slope_at).assign(sim=i) for i in (1, 2)),
            {"crs": PLANE},
            "same in every draw",
        ),
        (lambda: projected().where(projected() > 2, 1e20), {}, "which no density"),
        (lambda: projected(x=np.r_[KM, 99]), {}, "none repeated"),
        (lambda: projected().expand_dims(time=pd.to_datetime(["2001", None])), {}, "missing value"),
        (lambda: varying().stack(time=["year", "quarter"]), {}, "Unstack"),
        (
            lambda: projected().expand_dims(band=["cod 2015 Q1", "dab 2015 Q3"]),
            {},
            "more than time",
        ),
        (lambda: projected().drop_attrs(), {}, "no coordinate system"),
        (lambda: projected().where(projected() > 2, -9999), {}, "-9999, which no density"),
        (lambda: projected().expand_dims(depth=[5, 10]), {}, "dimensions depth"),
        (lambda: projected().expand_dims(time=2), {}, "no labels along 'time'"),
        (lambda: projected().expand_dims(time=[1.0, 2.0]), {}, "gives no year"),
        (lambda: projected().expand_dims(year=[2001, 2001]), {}, "several layers for one"),
        (lambda: projected().expand_dims(season=["a", "b"]), {}, "not their months"),
        (lambda: projected() * np.nan, {"crs": PLANE}, "no pixel with a value"),
        (projected, {"prey": "cod"}, "no prey 'cod'"),
        (lambda: {"cod": varying(), "sprat": varying().isel(draw=[0, 1])}, {}, "number of draws"),
        (lambda: xr.DataArray([1.0, 2], dims="site"), {}, "holds no map"),
        (lambda: np.ones((3, 3)), {}, "of type ndarray"),
    ],
)
def test_a_density_that_could_be_misread_is_refused(make, options, message):
    with pytest.raises(InputError, match=message):
        overlap.open_density(make(), **options)


def test_prey_on_the_same_pixels_in_another_order_keep_their_places():
    cubes = {"cod": projected(), "sprat": projected().isel(x=slice(None, None, -1))}
    maps = overlap.open_density(cubes).density()
    np.testing.assert_array_equal(maps.sel(prey="cod"), maps.sel(prey="sprat"))


def test_pixels_do_not_stretch_over_a_hole_in_an_axis():
    blocks = xr.ones_like(projected(KM[abs(KM) > 50], np.delete(KM, [60, 70])))
    assert overlap.area_indices(blocks)["estimate"][1] == pytest.approx(100 * 196, rel=0.01)


def test_an_estimate_beside_draws_is_not_taken_for_them():
    parts = [as_table(est=eta, value=slope_at).assign(draw=i) for i in (1, 2, 3)]
    table = pd.concat(part.assign(value=part["value"] * part["draw"]) for part in parts)
    found = in_range(overlap.open_density(table, crs=PLANE))["availability"]
    np.testing.assert_allclose(found, [1, 2, 3], rtol=0.004)
    both = xr.Dataset({"density": varying(), "estimate": varying().isel(draw=0, drop=True).T})
    np.testing.assert_allclose(
        in_range(both)["estimate"], FACTORS.sortby("year")[..., 0], rtol=0.004
    )


def test_awkward_polygons_keep_their_names_and_areas():
    bow_tie = shapely.Polygon([(0, 0), (40e3, 40e3), (40e3, 0), (0, 40e3)])
    shapes = [gpd.GeoSeries([bow_tie], crs=PLANE).to_crs(4326)[0], shapely.box(-180, -90, 180, 90)]
    areas = gpd.GeoDataFrame({"AREA": 1.5, "STRATUM": ["tie", "globe"]}, geometry=shapes, crs=4326)
    table = overlap.area_indices(projected(), areas).groupby("area")["area_km2"].first()
    assert table.to_dict() == pytest.approx({"tie": 800, "globe": 200**2}, rel=0.005)


def test_stated_areas_and_repeated_counts_are_not_passed_over_in_silence():
    with warns("unused-column", "Area_km2"):
        overlap.open_density(as_table(density=slope_at).assign(Area_km2=250), crs=PLANE)
    with warns("repeated-rows", "animals"):
        overlap.predator_weights(projected(), COUNTS.drop(columns="year"))


def test_gaps_are_counted_and_never_taken_for_zeros():
    cube = varying()
    cube.loc[{"year": 2001, "quarter": 3}] = np.nan
    cube.loc[{"year": 2003, "quarter": 1, "x": slice(20, None)}] = np.nan
    cube.loc[{"year": 2003, "quarter": 3, "draw": 4, "x": -99, "y": -99}] = np.nan
    with listening() as warned:
        found = overlap.area_indices(cube).query("index == 'mean'")["estimate"].to_numpy()
    wanted = FACTORS.where(FACTORS != 35).mean("draw").sortby("year").values.ravel()
    np.testing.assert_allclose(
        found, slope_at(KM[KM < 20]).mean() * wanted * [1, np.nan, 1, 1], 1e-4
    )
    assert warned("left-out", 4000, 10_000)
    assert warned("thin-period", periods=[{"year": 2001, "quarter": 3}])
    assert warned("draws-failed", "1 of 90")


def test_values_over_land_count_for_nothing():
    lon, lat = np.arange(-4, 2, 0.1), np.arange(54.5, 57.5, 0.05)
    inland = (lon < -2.2) & (lon > -2.8) & (lat[:, None] < 55.4)
    cube = xr.DataArray(np.where(inland, 1000.0, 3.0), {"lat": lat, "lon": lon}, name="cod")
    with warns("left-out", "land"):
        assert overlap.area_indices(cube)["estimate"][0] == pytest.approx(3, rel=1e-5)  # float32


def test_an_area_cuts_a_region_from_a_global_cube():
    lon, lat = np.arange(0.5, 360), np.arange(-89.5, 90)
    cube = xr.DataArray(np.tile(lon, (180, 1)), {"lat": lat, "lon": lon}, name="tuna")
    with pytest.raises(InputError, match="too much of the globe"):
        overlap.open_density(cube)
    density = overlap.open_density(
        cube, grid={"area": shapely.box(177, -32, 183, -30), "cell_km": 10}
    )
    assert overlap.area_indices(density)["estimate"][0] == pytest.approx(180, abs=0.05)


@pytest.mark.slow
def test_summaries_too_large_to_hold_at_once_take_more_passes(surfaces, monkeypatch):
    weights = overlap.predator_weights(surfaces, HAULOUTS, exponent_sd=0.3)
    together = overlap.compute_availability(surfaces, weights)
    monkeypatch.setattr(reduction, "_MOST_REDUCER_BYTES", 3 * weights.nbytes)
    xr.testing.assert_equal(overlap.compute_availability(surfaces, weights), together)


@pytest.mark.slow
def test_takes_and_maps_come_from_a_cube_in_degrees():
    cube = in_degrees()
    usage = overlap.predator_weights(cube, places(20, 0), kernel="range", range_km=30).usage()
    take = overlap.feeding.take_map(xr.DataArray([7.0], {"prey": ["fish"]}), usage, cube)
    assert take.sum().item() == pytest.approx(7, rel=1e-5)
    grid = overlap.open_density(cube).grid
    centre = [(take * take[axis]).sum().item() / 7 for axis in "xy"]
    shift = 30 * special.iv(2, SLOPE * 30) / special.i1(SLOPE * 30)  # of a disc's weighted centre
    np.testing.assert_allclose(centre, grid.project(*lonlat(20 + shift, 0))[0], atol=150)
    assert overlap.report.plot_map(cube).axes[0].images


COUNTS = pd.DataFrame(
    {"site": ["west", "east"] * 2, "year": [2001, 2001, 2003, 2003], "animals": [90, 10, 20, 80]}
).join(places([-50, 50] * 2, [0] * 4)[["lon", "lat"]])


def test_a_population_follows_its_counts_from_year_to_year():
    cube = projected().expand_dims(year=[2001, 2002, 2003])
    weights = overlap.predator_weights(cube, COUNTS, kernel="range", range_km=20)
    usage = weights.usage()
    assert (usage.sel(x=slice(0, None)).sum(["y", "x"]) * 4).values == pytest.approx([10, 80], 1e-3)
    with warns("incomplete-counts", sites=["west", "east"], periods=[{"year": 2002}]):
        table = overlap.compute_overlap(cube, weights).query("metric == 'bhattacharyya'")
    found = table.pivot(index="year", columns="site", values="estimate")
    shares = np.array([[0.9, 0.1], [np.nan, np.nan], [0.2, 0.8]])
    wanted = (np.sqrt(shares) * found[["west", "east"]]).sum(axis=1, skipna=False)
    np.testing.assert_allclose(found["all"], wanted, rtol=1e-5)
    assert overlap.compute_availability(cube, weights)["estimate"].notnull().all()
    # 90 and 20 animals on 1,257 km2 lie either side of this threshold.
    ranges = overlap.compute_overlap(cube, weights, thresholds={"predator": 0.04})
    area = ranges.query("site == 'west' and metric == 'area'")["estimate"]
    np.testing.assert_allclose(area, [np.pi * 400 / 200**2, np.nan, 0], rtol=0.03)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COUNTS.drop(columns="animals"), "differ in year"),
        (pd.concat([COUNTS, COUNTS[:1]]), "an earlier row counts it"),
        (COUNTS.assign(lat=[40, 40, 40.1, 40]), "not at the same positions"),
    ],
)
def test_counts_that_could_be_misread_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        overlap.predator_weights(projected(), table)


FEW = np.arange(-5.0, 6, 2)


def small(**axes):
    return projected(FEW, FEW).expand_dims(**axes)


def small_table(factor=1, **columns):
    table = small().to_dataframe("density").reset_index()
    return table.assign(density=table["density"] * factor, **columns)


def opened(source, grid=None, **options):
    return overlap.open_density(source, **{"crs": PLANE} | options, grid=grid or {"coast": "none"})


def multiples(density, prey=None):
    """Each period's mean density, over that of `small`."""
    mean = density.density(prey or density.prey[0]).mean(["y", "x"])
    return mean / slope_at(FEW).mean()


@pytest.mark.parametrize(
    ("first", "second", "periods"),
    [
        ({"date": "2001-08-15"}, {"date": "2001-03-31"}, [[2001, 1], [2001, 3]]),
        ({"year": 2001, "month": 10}, {"year": 2001, "month": 6}, [[2001, 2], [2001, 4]]),
        ({"date": "2002-08-15"}, {"date": "2001-03-31"}, [[2001], [2002]]),
        ({"fyear": 2002}, {"fyear": 2001}, [[2001], [2002]]),
        ({"Time": 2002}, {"Time": 2001}, [[2001], [2002]]),
    ],
)
def test_each_way_to_date_a_table_gives_its_periods(first, second, periods):
    density = opened(pd.concat([small_table(3, **first), small_table(2, **second)]))
    assert density.periods.to_numpy().tolist() == periods
    np.testing.assert_allclose(multiples(density).squeeze(), [2, 3], rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.concat(
            [small_table(3, year=2001, season="autumn"), small_table(2, year=2001, season="spring")]
        ),
        lambda: small(period=["2001 autumn", "2001 spring"]) * xr.DataArray([3, 2], dims="period"),
    ],
)
def test_named_seasons_come_in_the_order_they_were_set(make):
    density = opened(make(), seasons={"spring": [3, 4, 5], "autumn": [9, 10]})
    found = multiples(density).sel(year=2001)
    assert found["season"].values.tolist() == ["spring", "autumn"]
    np.testing.assert_allclose(found, [2, 3], rtol=1e-6)


def test_a_long_table_holds_several_prey():
    density = opened(pd.concat([small_table(2, prey="sprat"), small_table(5, prey="cod")]))
    assert [multiples(density, prey).item() for prey in ("cod", "sprat")] == pytest.approx([5, 2])


def test_a_code_in_a_table_is_a_gap_once_declared():
    table = small_table()
    table.loc[table["x"] == 5, "density"] = -9
    maps = opened(table, missing=[-9]).density()
    assert maps.count() == 30
    assert maps.mean().item() == pytest.approx(slope_at(FEW[:-1]).mean())


def test_the_depths_of_a_table_stay_with_their_places():
    table = small_table(depth=lambda rows: 100 + 4 * rows["x"] + rows["y"])
    density = opened(table.sample(frac=1, random_state=1))
    x, y = density.grid.centres[density.cells].T / 1e3
    np.testing.assert_allclose(density.depth[density.cells], 100 + 4 * x + y, rtol=1e-6)


def test_est_that_is_the_sum_of_its_parts_is_read_as_a_logarithm(warned):
    table = small_table(est=lambda rows: np.log(rows["density"]), est_rf=0.5)
    table = table.assign(est_non_rf=table["est"] - 0.5).drop(columns="density")
    assert multiples(opened(table, link="log")).item() == pytest.approx(1)
    assert not warned("as-read", "est")
    assert multiples(opened(table)).item() == pytest.approx(1)
    assert warned("as-read", "est")


def test_a_year_that_one_prey_lacks_is_blank_for_it_alone():
    density = opened({"cod": small(year=[2001, 2002]), "sprat": 2 * small(year=[2002])})
    np.testing.assert_allclose(multiples(density, "cod"), [1, 1], rtol=1e-6)
    np.testing.assert_allclose(multiples(density, "sprat"), [np.nan, 2], rtol=1e-6)


def test_bands_named_by_prey_are_a_prey_each_in_the_files_units(tmp_path):
    path = geotiff(tmp_path / "a.tif", {"cod": 2, "sprat": 5})
    with rasterio.open(path, "r+") as file:
        file.units = ["t km-2"] * 2
    density = opened(path)
    assert density.units == {"cod": "t km-2", "sprat": "t km-2"}
    means = density.density().mean(["y", "x"]) / slope_at(KM).mean()
    np.testing.assert_allclose(means, [2, 5], rtol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: small().drop_attrs(deep=False).assign_coords(crs=PLANE),
        lambda: small().assign_coords(crs=((), 0, {"coast": "none"})),
    ],
)
def test_a_coordinate_called_crs_may_be_text_or_empty(make):
    assert multiples(opened(make(), crs=None)).item() == pytest.approx(1)


def test_options_that_a_cube_cannot_use_are_reported(warned):
    degrees = in_degrees()[:6, :6]
    opened(small(), variable="fish")
    opened(degrees, crs=None)
    assert not warned("no-effect")
    opened(small(), variable="cod")
    opened(degrees)
    assert warned("no-effect", "variable", "cod") and warned("no-effect", "crs")


def test_a_density_made_with_the_users_coast_asks_for_it_again(warned):
    cube = small().assign_coords(crs=((), 0, {"coast": "own"}))
    opened(cube)
    assert not warned("as-read", "coast")
    overlap.open_density(cube)
    assert warned("as-read", "coast")


SPRING = {"seasons": {"spring": [3, 4, 5]}}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (small(season=["autumn"]), SPRING, "autumn"),
        (small(quarter=[1, 3]), SPRING, "by quarter"),
        (small(month=[7, 8]), SPRING, "no layer in any"),
        (small(year=[2001]), SPRING, "by season or by date"),
        (small(), {"seed": -1}, "seed"),
        (small(), {"units": {"fsh": "kg"}}, "Did you mean 'fish'"),
        (small(), {"link": "logit-log"}, "est1 and est2"),
        (small().to_dataset(), {"variable": "fsh"}, "Did you mean 'fish'"),
        (small(prey=2), {}, "no labels"),
        (small(prey=["cod", "cod"]), {}, "repeats a name"),
        (small(year=[2001])[:0], {}, "is empty"),
        (xr.Dataset({name: small(prey=["cod"]) for name in "ab"}), {}, "several variables"),
        (
            xr.Dataset({"density": small(draw=2), "estimate": small(year=[2001, 2002])}),
            {},
            "less draw",
        ),
        ({}, {}, "no prey"),
        ({"cod": small(year=[2001]), "sprat": small()}, {}, "different times"),
        ({"cod": xr.Dataset({"a": small(), "b": small()})}, {}, "Set variable to one"),
        (small_table(season=["spring"] * 35 + [None]), SPRING, "no season"),
        (small_table().drop(columns="density"), {}, "density"),
        (small_table(), {"link": "logit-log"}, "est1 and est2"),
        (small_table(V1=1.0, V2=2.0).drop(columns="density"), {}, "or their logarithms"),
    ],
)
def test_a_density_that_cannot_be_read_one_way_is_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        opened(source, **options)


@pytest.mark.parametrize(
    ("bands", "options", "message"),
    [
        (["cod", "sprat"], {"variable": "ling"}, "one of its bands"),
        (["2001 draw 1", "2001 draw 2", "2002 draw 1"], {}, "each draw in each period"),
    ],
)
def test_bands_that_do_not_fit_are_refused(tmp_path, bands, options, message):
    with pytest.raises(InputError, match=message):
        opened(geotiff(tmp_path / "a.tif", dict.fromkeys(bands, 1)), **options)
