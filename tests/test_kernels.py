import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import HAULOUTS, PLANE, PREY, QUIET, YEARS, fit, lonlat, places, plane
from scipy import integrate, special, stats
from warned import warns

import overlap
from overlap import InputError

SLOPE = 0.02


@pytest.fixture(scope="module")
def sloping():
    return plane(SLOPE, draws=2000)


@pytest.fixture(scope="module")
def flat():
    return plane()


def available(surfaces, sites=None, **kernel):
    return overlap.compute_availability(
        surfaces, overlap.predator_weights(surfaces, sites, **kernel), **QUIET
    ).squeeze("prey")


KERNELS = [
    ({"kernel": "range", "range_km": 30}, lambda d: 1.0, 30),
    ({"kernel": "power-law", "max_km": 80}, lambda d: max(d / 5, 1) ** -1.98, 80),
    ({"kernel": "exponential", "scale_km": 8}, lambda d: np.exp(-d / 8), 80),
    ({"kernel": "random-walk", "sigma_km": 12}, lambda d: np.exp(-(d**2) / 288), 72),
    (
        {"kernel": "random-walk", "diffusion_km2_per_h": 18, "hours": 4},
        lambda d: np.exp(-(d**2) / 288),
        72,
    ),
    (
        {"kernel": "random-walk", "sigma_km": 12, "radial": True},
        lambda d: np.exp(-(d**2) / 288) / d,
        72,
    ),
    (
        {"kernel": "custom", "function": [[0, 0], [20, 1], [40, 0]]},
        lambda d: 1 - abs(d - 20) / 20,
        40,
    ),
    (
        {
            "kernel": "custom",
            "function": lambda km: 1 / (1 + float(km)),
            "max_km": 50,
            "distance": "straight",
        },
        lambda d: 1 / (1 + d),
        50,
    ),
]


@pytest.mark.parametrize(("kernel", "weight", "reach"), KERNELS)
def test_kernels_match_closed_forms(flat, kernel, weight, reach):
    site = places(3.3, -1.7)

    def moment(function):
        return integrate.quad(lambda d: weight(d) * function(d) * d, 0, reach, points=[5, 20])[0]

    assert available(flat, site, **kernel)["estimate"].item() == pytest.approx(10, rel=1e-4)
    usage = overlap.predator_weights(flat, site, **kernel).usage().fillna(0) * 4
    x, y = usage["x"] / 1e3 - 3.3, usage["y"] / 1e3 + 1.7
    assert (usage * (7 + 2 * x - y)).sum() == pytest.approx(
        7, abs=0.03
    )  # a linear surface gives its value at the site
    assert (usage * (x**2 + y**2)).sum() == pytest.approx(
        moment(np.square) / moment(np.ones_like), rel=0.015
    )
    expected = (
        10 * np.exp(SLOPE * 3.3) * moment(lambda d: special.i0(SLOPE * d)) / moment(np.ones_like)
    )
    assert available(plane(SLOPE), site, **kernel)["estimate"].item() == pytest.approx(
        expected, rel=2e-3
    )


def test_the_unnormalised_sum_counts_five_kilometre_cells(flat):
    found = available(flat, places(0, 0), kernel="range", range_km=30, normalise=False)
    assert found["estimate"].item() == pytest.approx(10 * np.pi * 900 / 25, rel=0.01)


def test_coverage_counts_weight_beyond_the_grid(flat):
    with warns("outside-survey", "14%", sites=["s0"]):
        found = available(flat, places(0, 0), kernel="range", range_km=300, distance="straight")
    assert found["coverage"].item() == pytest.approx(200**2 / (np.pi * 300**2), rel=0.01)


def test_rows_of_one_site_mix_by_weight_and_animals_add_up():
    surfaces, sites = (
        plane(SLOPE),
        places([-40, 40, 0], [0, 0, 0], site=["a", "a", "b"], animals=[300, 100, 50]),
    )
    found = available(surfaces, sites, kernel="range", range_km=6)["estimate"]
    assert found.sel(site="a") == pytest.approx(
        7.5 * np.exp(-40 * SLOPE) + 2.5 * np.exp(40 * SLOPE), rel=5e-3
    )
    usage = overlap.predator_weights(surfaces, sites, kernel="range", range_km=6).usage() * 4
    assert [usage.sum(), usage.where(usage["x"] < -20e3).sum()] == pytest.approx(
        [450, 300], rel=1e-5
    )


@pytest.mark.parametrize(
    "kernel",
    [
        {"kernel": "power-law"},
        {"kernel": "random-walk", "sigma_km": 15},
        {"kernel": "range", "range_km": 60, "distance": "straight"},
    ],
)
def test_an_enclosed_lake_and_the_land_get_no_weight(kernel):
    centre = shapely.Point(0, 0)
    surfaces = plane(coast=gpd.GeoSeries([centre.buffer(25e3) - centre.buffer(12e3)], crs=PLANE))
    usage = overlap.predator_weights(surfaces, places(14, 0), **kernel).usage().fillna(0)
    assert usage.where(np.hypot(usage["x"], usage["y"]) < 24.9e3).sum() == 0
    assert usage.sum() * 4 == pytest.approx(1, abs=1e-3)


def test_a_limit_on_diving_depth(flat):
    usage = overlap.predator_weights(
        flat, places(0, 0), kernel="range", range_km=40, max_depth_m=100
    ).usage()
    assert (usage * usage["x"]).sum() * 4 / 1e3 == pytest.approx(-4 * 40 / (3 * np.pi), rel=0.03)


@pytest.mark.slow
def test_polygons_and_usage_rasters(tmp_path):
    surfaces, exact = plane(SLOPE), 10 * (np.exp(SLOPE * 51) - np.exp(SLOPE * 11)) / (SLOPE * 40)
    gpd.GeoDataFrame(
        {"Name": ["bank"]}, geometry=[shapely.box(11e3, 0, 51e3, 30e3)], crs=PLANE
    ).to_crs(4326).to_file(tmp_path / "p.gpkg")
    assert available(surfaces, kernel="polygons", file=tmp_path / "p.gpkg")["estimate"].sel(
        site="bank"
    ) == pytest.approx(exact, rel=2e-3)
    fine = plane(cell_km=1).grid
    raster = fine.label(
        ((abs(fine.centres[:, 0] - 31e3) < 20e3) & (abs(fine.centres[:, 1]) < 9e3)) * 1.0
    )
    assert available(surfaces, kernel="usage", file=raster)["estimate"].item() == pytest.approx(
        exact, rel=2e-3
    )


@pytest.mark.slow
def test_a_whales_draws_are_densities_at_sampled_places(sloping):
    for radial, reference in (
        (False, stats.norm(0, 10).rvs(20_000, 1)),
        (
            True,
            stats.norm(0, 10).rvs(20_000, 1) * np.cos(stats.uniform(0, 2 * np.pi).rvs(20_000, 2)),
        ),
    ):
        x = (
            np.log(
                available(sloping, places(1, 1), kernel="random-walk", sigma_km=10, radial=radial)[
                    "availability"
                ].squeeze()
                / 10
            )
            / SLOPE
            - 1
        )
        assert np.std(x) == pytest.approx(np.std(reference), rel=0.06)
        assert np.mean(abs(x) < 5) == pytest.approx(np.mean(abs(reference) < 5), abs=0.035)


def test_a_whale_meets_every_prey_at_the_same_place():
    x, y = np.random.default_rng(1).uniform(-50, 50, (2, 300))
    table = places(x, y, a=np.exp(x / 30), b=np.exp(-x / 30))
    surfaces = fit(table, ["a", "b"], formula="x", family="log-cpue", cell_km=2, draws=50)
    drawn = overlap.compute_availability(
        surfaces,
        overlap.predator_weights(surfaces, places(0, 0), kernel="random-walk", sigma_km=6),
        **QUIET,
    )["availability"]
    assert drawn.sel(prey="a").std() > 0.1
    np.testing.assert_allclose(drawn.prod("prey"), 1, rtol=1e-3)


def test_places_outside_the_survey_take_its_mean(sloping):
    with warns("outside-survey", "50%", sites=["s0"]):
        found = available(sloping, places(100, 0), kernel="random-walk", sigma_km=5)
    area_mean = 10 * np.sinh(100 * SLOPE) / (100 * SLOPE)
    assert np.isclose(found["availability"], area_mean, rtol=2e-3).mean() == pytest.approx(
        0.5, abs=0.04
    )
    assert found["estimate"].item() == pytest.approx(found["availability"].mean().item(), rel=0.03)


@pytest.mark.slow
def test_an_uncertain_exponent_reaches_the_draws_and_the_sensitivity_table(sloping):
    site = places(0, 0)
    weights = overlap.predator_weights(sloping, site, exponent=2)
    table = overlap.kernel_sensitivity(sloping, weights, exponent=[1.8, 2, 2.2])
    assert table["ratio"][1] == 1
    assert table["estimate"][0] == available(sloping, site, exponent=1.8)["estimate"].item()
    drawn = available(sloping, site, exponent=2, exponent_sd=0.2)["availability"]
    assert drawn.std() == pytest.approx((table["estimate"][0] - table["estimate"][2]) / 2, rel=0.1)


def test_a_custom_kernel_can_be_tried_with_other_pairs(sloping):
    site, shapes = places(0, 0), [[(0, 1), (20, 0)], [(0, 1), (30, 1), (60, 0)]]
    weights = overlap.predator_weights(sloping, site, kernel="custom", function=shapes[0])
    table = overlap.kernel_sensitivity(sloping, weights, function=shapes)
    wider = available(sloping, site, kernel="custom", function=shapes[1])["estimate"].item()
    assert (table["ratio"][0], table["estimate"][1]) == (1, wider)


def test_availability_recovers_the_truth_and_has_the_stated_columns(surfaces):
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    table = overlap.summarise(overlap.compute_availability(surfaces, weights, **QUIET))
    assert (
        " ".join(table)
        == "site prey year estimate mean sd lower upper shape rate coverage extrapolated"
    )
    np.testing.assert_allclose(
        [table["shape"] / table["rate"], table["shape"] / table["rate"] ** 2],
        [table["mean"], table["sd"] ** 2],
    )
    matrix = weights.matrix[:, surfaces.cells]
    known = np.stack(
        [
            matrix
            @ np.column_stack(
                [p.density(*surfaces.grid.lonlat[surfaces.cells].T, y) for y in YEARS]
            )
            for p in PREY
        ],
        axis=1,
    )
    assert (
        pd.Series((known / matrix.sum(axis=1)[:, None, None]).ravel())
        .between(table["lower"], table["upper"])
        .mean()
        >= 0.75
    )


def test_a_site_with_a_date_gets_its_own_period_only(surfaces):
    table = overlap.summarise(
        overlap.compute_availability(
            surfaces,
            overlap.predator_weights(surfaces, HAULOUTS.assign(date=["2001-05-01", "2003-05-01"])),
            **QUIET,
        )
    )
    assert table.query("prey == 'cod'")[["site", "year"]].to_numpy().tolist() == [
        ["orkney", 2001],
        ["farnes", 2003],
    ]
    with pytest.raises(InputError, match="orkney, farnes have a period that the surfaces lack"):
        overlap.compute_availability(
            surfaces, overlap.predator_weights(surfaces, HAULOUTS.assign(year=1990))
        )


@pytest.mark.slow
def test_halving_the_cells_hardly_moves_availability(survey):
    coarse, fine = (
        overlap.compute_availability(s, overlap.predator_weights(s, HAULOUTS), **QUIET)["estimate"]
        for s in (fit(survey, cell_km=10), fit(survey, cell_km=5))
    )
    np.testing.assert_allclose(coarse, fine, rtol=0.05)


@pytest.mark.parametrize(
    ("sites", "kernel", "message"),
    [
        (
            HAULOUTS.assign(lat=[59, 30]),
            {},
            "Site 'farnes' .* km off the surveyed part of the grid",
        ),
        (
            HAULOUTS.rename(columns={"lon": "lat", "lat": "lon"}),
            {},
            "longitude and latitude look swapped",
        ),
        (HAULOUTS.assign(lon=-4.3, lat=56.9), {"max_km": 300}, "km from open sea"),
        (HAULOUTS, {"kernel": "powerlaw"}, "Did you mean 'power-law'"),
        (HAULOUTS, {"exponant": 2}, "Did you mean 'exponent'"),
        (HAULOUTS, {"kernel": "range"}, "'range_km' is missing"),
        (HAULOUTS, {"kernel": "random-walk", "hours": 2}, "either sigma_km, or both"),
        (HAULOUTS, {"kernel": "custom", "function": lambda km: 50 - km}, "finite and not negative"),
        (None, {}, "needs sites"),
    ],
)
def test_mistakes_are_named(surfaces, sites, kernel, message):
    with pytest.raises(InputError, match=message):
        overlap.predator_weights(surfaces, sites, **kernel)


def track(x, y, animals, step="1h"):
    lon, lat = lonlat(x.ravel(), y.ravel())
    times = pd.date_range("2020-01-01", periods=len(lon) // animals, freq=step)
    return pd.DataFrame(
        {
            "animal": np.repeat(np.arange(animals), len(times)),
            "time": np.tile(times, animals),
            "lon": lon,
            "lat": lat,
        }
    )


@pytest.mark.parametrize("exponent", [1.5, 2.4])
@pytest.mark.slow
def test_a_power_law_is_recovered_beside_a_coast(exponent):
    random = np.random.default_rng(1)
    # Over distances the density has one more power of d than over cells.
    km = np.linspace(0.01, 150, 30_000)
    chance = km * np.maximum(km / 5, 1) ** -exponent
    d, angle = random.choice(km, 6000, p=chance / chance.sum()), random.uniform(0, 2 * np.pi, 6000)
    fixes = track(d * np.cos(angle), d * np.sin(angle), 20)[d * np.cos(angle) > -20]
    coast = gpd.GeoSeries([shapely.box(-500e3, -500e3, -20e3, 500e3)], crs=PLANE)
    found = overlap.estimate_kernel(fixes, sites=places(0, 0), coast=coast)
    assert found.estimate == pytest.approx(exponent, abs=0.04)
    assert 0.005 < found.sd < 0.03
    np.testing.assert_allclose(found.distances["observed"], found.distances["fitted"], atol=0.015)


@pytest.mark.slow
def test_a_diffusion_rate_is_recovered_with_an_honest_error(flat):
    found = [
        overlap.estimate_kernel(
            track(
                *np.random.default_rng(seed)
                .normal(0, np.sqrt(2 * 3 * 0.5), (2, 12, 120))
                .cumsum(axis=2),
                12,
                "30min",
            ),
            kernel="random-walk",
            hours=2,
        )
        for seed in range(40)
    ]
    estimates = [f.estimate for f in found]
    assert np.mean(estimates) == pytest.approx(3, rel=0.03)
    assert np.mean([f.sd for f in found]) == pytest.approx(np.std(estimates), rel=0.3)
    assert overlap.predator_weights(
        flat, places(0, 0), **found[0].settings
    ).kernel.sigma == pytest.approx(np.sqrt(4 * estimates[0]))


def test_movebank_outliers_are_left_out_aloud():
    fixes = track(*np.random.default_rng(1).normal(size=(2, 1, 200)).cumsum(axis=2), 1).assign(
        visible=True
    )
    fixes.loc[50, ["lon", "visible"]] = 0.0, False
    movebank = fixes.rename(
        columns={
            "lon": "location-long",
            "lat": "location-lat",
            "time": "timestamp",
            "animal": "individual-local-identifier",
        }
    )
    with warns("left-out", "1 of 200", "outliers"):
        assert overlap.estimate_kernel(
            movebank, kernel="random-walk", hours=1
        ).estimate == pytest.approx(0.5, rel=0.25)


def test_weights_from_another_grid_are_refused(surfaces, flat):
    with pytest.raises(InputError, match="another grid"):
        overlap.compute_availability(surfaces, overlap.predator_weights(flat, places(0, 0)))
    assert isinstance(overlap.predator_weights(flat, places(0, 0)).distance_km(), xr.DataArray)


NEAR = {"kernel": "range", "range_km": 10}


def test_a_walk_given_by_its_rate_can_be_tried_with_other_widths():
    surfaces = plane(SLOPE)
    weights = overlap.predator_weights(
        surfaces, places(0, 0), kernel="random-walk", diffusion_km2_per_h=8, hours=4
    )
    table = overlap.kernel_sensitivity(surfaces, weights, sigma_km=[15], hours=[9], **QUIET)
    found = table.set_index("parameter").loc[["sigma_km", "hours"], "estimate"]
    np.testing.assert_allclose(found, 10 * np.exp((SLOPE * np.array([15, 12])) ** 2 / 2), 1e-3)


def test_an_uncertain_walk_has_a_lognormal_width():
    weights = overlap.predator_weights(
        plane(half_km=50), places(0, 0), kernel="random-walk", sigma_km=5, sigma_sd_km=1
    )
    logs = []
    for variant, draws in weights.variants(4000, 1):
        usage = variant.usage()
        logs += [np.log((usage * (usage["x"] / 1e3) ** 2).sum().item() * 4) / 2] * len(draws)
    assert [np.mean(logs), np.std(logs)] == pytest.approx([np.log(5), 1 / 5], abs=0.015)


def test_gaps_in_a_usage_raster_get_no_weight(warned):
    small = plane(half_km=30, cell_km=5)
    raster = small.grid.label(np.ones(small.grid.size))
    overlap.predator_weights(small, kernel="usage", file=raster)
    assert not warned("outside-survey")
    gap = (abs(raster["x"]) < 10e3) & (abs(raster["y"]) < 10e3)
    blank, zero = (
        overlap.predator_weights(small, kernel="usage", file=raster.where(~gap, fill)).usage()
        for fill in (np.nan, 0)
    )
    np.testing.assert_allclose(blank, zero)
    assert len(warned("outside-survey", int(gap.sum()))) == 1
    with pytest.raises(InputError, match="Usage cannot be negative"):
        overlap.predator_weights(small, kernel="usage", file=raster.where(~gap, -2))


def test_a_site_with_no_year_gets_every_year(flat, warned):
    overlap.predator_weights(flat, places([0, 9], [0, 0], year=[2001, 2002]), **NEAR)
    assert not warned("as-read")
    weights = overlap.predator_weights(flat, places([0, 9], [0, 0], year=[2002, None]), **NEAR)
    assert weights.animals({"year": np.array(YEARS)}).tolist() == [[0, 1, 0], [1, 1, 1]]
    assert warned("as-read", 1, "year")
    assert "2002" in repr(weights)
    assert "2002.0" not in repr(weights)


@pytest.mark.parametrize("visits", [[1, 1], [1, 2]])
def test_counts_from_different_visits_are_added_aloud(flat, visits, warned):
    sites = places([0, 9], [0, 0], site="a", animals=[30, 10], visit=visits)
    assert overlap.predator_weights(flat, sites, **NEAR).sites["animals"].item() == 40
    assert bool(warned("repeated-rows", "visit")) == (visits == [1, 2])


@pytest.mark.parametrize(("later", "shifts"), [([90, 30], False), ([10, 110], True)])
def test_animals_that_shift_between_positions_are_mixed_by_their_mean(flat, later, shifts, warned):
    sites = places(
        [-40, 40] * 2, [0] * 4, site="a", year=[2001, 2001, 2002, 2002], animals=[30, 10, *later]
    )
    usage = overlap.predator_weights(flat, sites, **NEAR).usage(by_site=True) * 4
    assert usage.where(usage["x"] < 0).sum() == pytest.approx((30 + later[0]) / 160, rel=1e-4)
    assert bool(warned("incomplete-counts", sites=["a"])) == shifts


def test_yearly_counts_are_averaged_for_a_density_with_no_years(flat, warned):
    sites = places([0, 0], [0, 0], site="a", year=[2001, 2002], animals=[30, 10])
    weights = overlap.predator_weights(flat, sites, **NEAR)
    assert weights.animals({"year": np.array([2001, 2002])}).tolist() == [[30, 10]]
    assert not warned("incomplete-counts")
    assert weights.animals(flat.axes).tolist() == [[20]]
    assert warned("incomplete-counts", "year")


def test_a_site_dated_outside_the_survey_takes_its_surface_aloud(warned):
    x, y = np.random.default_rng(1).uniform(-50, 50, (2, 100))
    table = places(x, y, fish=10 * np.exp(SLOPE * x), year=2001).drop(columns="site")
    surfaces = fit(table, ["fish"], formula="x", family="log-cpue", cell_km=5)
    found = available(surfaces, places([0, 0], [0, 0], year=[2001, 1990]), **NEAR)["estimate"]
    np.testing.assert_allclose(found, 10, rtol=0.02)
    assert [warning.sites for warning in warned("thin-period", "year")] == [["s1"]]


def boxes(west_km):
    return gpd.GeoDataFrame(
        {"site": ["bank"]}, geometry=[shapely.box(west_km * 1e3, 0, 600e3, 9e3)], crs=PLANE
    )


@pytest.mark.parametrize(
    ("sites", "kernel", "message"),
    [
        (places(0, 0), {"kernel": "polygons", "file": boxes(0)}, "takes a file"),
        (None, {"kernel": "polygons", "file": boxes(0), "missing": [-9]}, "no use for missing"),
        (None, {"kernel": "polygons", "file": boxes(0), "where": {"a": 1}}, "where would be for"),
        (None, {"kernel": "polygons", "file": boxes(500)}, "bank lie off the grid"),
        (places(0, 0), {"kernel": "range", "range_km": 30_000}, "are its settings in km"),
        (places(0, 0), NEAR | {"max_depth_m": 20}, "'s0' has no weight on any sea cell"),
        (places(0, 0), {"kernel": "random-walk", "sigma_km": 5, "normalise": False}, "no meaning"),
        (places(0, 0), {"kernel": "custom", "function": [[9, 0], [0, 1]]}, "in order of km"),
        (
            places([0] * 3, [0] * 3, site="a", year=[2001, 2002, None], animals=5),
            NEAR,
            "1 counts have no year",
        ),
    ],
)
def test_settings_that_give_no_weights_are_refused(flat, sites, kernel, message):
    with pytest.raises(InputError, match=message):
        overlap.predator_weights(flat, sites, **kernel)


def test_what_weights_cannot_answer_is_refused(flat):
    weights = overlap.predator_weights(flat, kernel="polygons", file=boxes(0))
    with pytest.raises(InputError, match="no positions to measure from"):
        weights.distance_km()
    with pytest.raises(InputError, match="Name a setting and its values"):
        overlap.kernel_sensitivity(flat, weights)
