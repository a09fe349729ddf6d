import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import HAULOUTS, PLANE, QUIET, lonlat, places
from scipy import stats
from warned import warns

import overlap
from grids.ices import rectangle_names
from overlap import InputError, Response, feeding, response

PREY = ["cod", "sprat"]
KCAL = {"cod": 739, "sprat": 1367}
GANNET = {"foraging_cost": 349, "buffer_cost": 144, "assimilation": 0.8, "provisioning": 1800}
VARIED = xr.DataArray(np.linspace(0.8, 2, 30), dims="draw")
SHARES = Response.from_parameters("composition", PREY, a=[5, 1], m=VARIED)
RATES = [
    Response.from_parameters("rate", PREY, a=[2, 1], t=[0.2, 0.1], m=VARIED),
    Response.from_parameters("saturation", PREY, nhalf=[2, 5], cmax=[4, 9], m=VARIED),
    Response.from_parameters("energy", PREY, a=[0.2, 0.1], t=0.02, m=VARIED, energy=[15, 40]),
]


@pytest.mark.parametrize("fit", [SHARES, *RATES])
def test_consumption_meets_the_need_exactly(fit):
    available = pd.DataFrame({"site": ["ork", "fm", "dn"], "cod": [1, 2, 0], "sprat": [3, 1, 2]})
    seals = {"dn": 2269, "ork": 62775, "fm": 11871}
    kg = feeding.consumption(
        fit, available, energy_density=KCAL, need=5500, other=500, animals=seals, days=365
    )
    kcal = (kg * xr.DataArray([739, 1367], dims="prey")).sum("prey")
    np.testing.assert_allclose(
        kcal, np.outer([62775, 11871, 2269], np.full(30, 5000 * 365)), rtol=1e-12
    )
    assert (kg.sel(site="dn", prey="cod") == 0).all()


def test_scenarios_and_the_mortality_index():
    kg = feeding.scenario_consumption(
        SHARES, [1, 3], {"poor": {"sprat": 0.5}}, energy_density=KCAL, need=5500
    )
    np.testing.assert_allclose(
        kg.sel(scenario="poor"),
        feeding.consumption(SHARES, [1, 1.5], energy_density=KCAL, need=5500),
    )
    baseline = kg.sel(scenario="baseline")
    np.testing.assert_allclose(
        feeding.mortality_index(baseline, {"sprat": 3, "cod": 1}).sel(prey="sprat"),
        baseline.sel(prey="sprat") / 3,
    )
    with pytest.raises(InputError, match="Did you mean 'sprat'"):
        feeding.scenario_consumption(
            SHARES, [1, 3], {"poor": {"sprats": 0.5}}, energy_density=KCAL, need=5500
        )
    with pytest.raises(InputError, match="energy_density has no value for sprat"):
        feeding.consumption(SHARES, [1, 3], energy_density={"cod": 739}, need=5500)


def test_the_map_and_the_rectangles_sum_to_the_total(surfaces):
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    kg = feeding.consumption(
        SHARES,
        overlap.compute_availability(surfaces, weights, **QUIET),
        energy_density=KCAL,
        need=5500,
        animals={"orkney": 90, "farnes": 10},
    )
    maps = weights.usage(by_site=True), surfaces.density()
    taken, by_rectangle = feeding.take_map(kg, *maps), feeding.take_by_rectangle(kg, *maps)
    for total in (taken.sum(["y", "x"]), by_rectangle.sum("rectangle")):
        np.testing.assert_allclose(
            total.transpose("year", "prey", "draw"),
            kg.sum("site").transpose("year", "prey", "draw"),
            rtol=1e-6,
        )
    by_centre = (
        pd.Series(taken.sum(["prey", "year", "draw"]).to_numpy().ravel())
        .groupby(rectangle_names(*surfaces.grid.lonlat.T))
        .sum()
    )
    assert by_rectangle.sum(["prey", "year", "draw"]).to_series().corr(by_centre) > 0.9


def test_preference_and_switching():
    fixed = Response.from_parameters("rate", PREY, a=[3, 1], t=0.1, m=1)
    for available in ([1, 1], [50, 0.1]):
        np.testing.assert_allclose(response.preference(fixed, available).squeeze(), [0.75, 0.25])
    up, down = (
        response.preference(SHARES, [2 * np.exp(h), 3]).sel(prey="cod") for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(
        response.switching(SHARES, [2, 3]).sel(prey="cod"), (up - down) / 2e-5, atol=1e-8
    )


@pytest.mark.parametrize(
    ("fit", "energy", "most"),
    list(zip(RATES, ([1, 1], [1, 1], [15, 40]), (10, 9, 50), strict=True)),
)
def test_intake_at_the_threshold_is_three_quarters_of_its_maximum(fit, energy, most):
    level = response.intake_threshold(fit, "sprat", {"cod": 0.3})
    intake = fit.predict({"cod": 0.3, "sprat": level})
    np.testing.assert_allclose(
        (intake * xr.DataArray(energy, dims="prey")).sum("prey"), 0.75 * most
    )


def test_thresholds_that_are_never_or_always_met():
    assert np.isinf(response.intake_threshold(RATES[1], "cod", {"sprat": 0})).all()
    assert (response.intake_threshold(RATES[1], "cod", {"sprat": 1e5}) == 0).all()
    assert np.isinf(
        overlap.summarise(response.intake_threshold(RATES[1], "cod", {"sprat": 0}))["upper"]
    ).all()


@pytest.mark.parametrize("fit", RATES)
def test_availability_is_recovered_from_intake_or_from_shares_and_one_level(fit):
    intake, expected = fit.predict([1.5, 4]), np.tile([[1.5], [4]], 30)
    np.testing.assert_allclose(response.infer_availability(fit, intake), expected)
    np.testing.assert_allclose(
        response.infer_availability(fit, intake / intake.sum("prey"), known={"cod": 1.5}), expected
    )
    with warns("implausible-result", "saturation"):
        assert response.infer_availability(fit, [1e3, 1e3]).isnull().all()


def test_shares_alone_are_refused():
    with pytest.raises(InputError, match="cannot identify the level"):
        response.infer_availability(SHARES, [0.4, 0.6])


def test_depletion_conserves_mass_and_follows_the_closed_form():
    patch = response.deplete(RATES[1], [30, 0.001], hours=100, predators=50)
    assert (patch["remaining"] >= 0).all()
    assert patch["remaining"].isel(hour=-1).max() < 0.1
    np.testing.assert_allclose(
        (patch["remaining"] + patch["eaten"]).transpose(..., "prey") / [30, 0.001], 1
    )
    # Rogers's equation for Holling's disc: log(N0 / N) = a (T - t (N0 - N))
    left = response.deplete(Response.from_parameters("rate", ["cod"], a=0.02, t=0.5, m=1), [200])[
        "remaining"
    ][-1].item()
    assert np.log(200 / left) == pytest.approx(0.02 * (336 - 0.5 * (200 - left)), rel=5e-3)


def test_the_published_recovery_curves():
    curves = feeding.published_recovery()
    assert curves["passage_days"].to_series().to_dict() == {
        "haddock": 2.56,
        "plaice": 2.15,
        "sandeel": 1.28,
    }
    for prey, k, halfway in (
        ("plaice", 0.130, 10.4 / 0.115),
        ("sandeel", 0.114, 67.6),
        ("haddock", 0.279, 0.845 / 0.0279),
    ):
        assert feeding.recovery(halfway, curves.sel(prey=prey)) == pytest.approx(k / 2)
        assert feeding.recovery(500, curves.sel(prey=prey)) < 1e-5


def test_scat_diet_by_hand():
    density = xr.DataArray([[1, 1], [0, 3]], {"prey": PREY}, ("prey", "cell"))
    curve = xr.Dataset({"k": 0.2, "a0": 50, "a1": -1})
    found = feeding.scat_diet(
        density, xr.DataArray([2, 1], dims="cell"), xr.DataArray([0, 50], dims="cell"), curve
    )
    np.testing.assert_allclose(
        [found["true"], found["apparent"]], [[0.5, 0.5], [0.5 / 0.8, 0.3 / 0.8]]
    )


def test_scat_diet_over_a_density_cube(surfaces):
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    curve = feeding.published_recovery().sel(prey=["haddock", "sandeel"]).assign_coords(prey=PREY)
    found = feeding.scat_diet(
        surfaces.density(), weights.usage(by_site=True), weights.distance_km(), curve
    )
    available = overlap.compute_availability(surfaces, weights, **QUIET)["estimate"]
    np.testing.assert_allclose(
        found["true"].transpose(*available.dims), available / available.sum("prey"), rtol=1e-4
    )
    assert ((found["recovered"] > 0) & (found["recovered"] < curve["k"])).all()


@pytest.mark.slow
def test_recovery_is_estimated_from_a_track_with_a_known_answer():
    """Trips of 100 hours out and back, then 20 ashore. A meal passes in exactly 30 hours."""
    hour = np.arange(120 * 30)
    phase = hour % 120
    lon, lat = lonlat(np.where(phase < 100, 100 - 2 * abs(phase - 50), 0), 0 * hour)
    one = pd.DataFrame(
        {
            "time": pd.Timestamp("2020") + pd.to_timedelta(hour, "h"),
            "lon": lon,
            "lat": lat,
            "state": np.where(phase < 100, "wet", "dry"),
        }
    )
    found = feeding.estimate_recovery(
        pd.concat(one.assign(animal=i) for i in range(6)),
        places(0, 0),
        passage_days=[1.25],
        draws=10,
    )
    # Only meals on the way home from 60 to 22 km are voided ashore; those outward never are.
    observed = found["observed"].to_series()
    assert observed.loc[25:57].to_numpy() == pytest.approx(0.5, abs=0.02)
    assert observed.loc[:18].max() == observed.loc[64:].max() == 0
    assert float(-(found["a0"] / found["a1"]).mean()) == pytest.approx(60, abs=4)
    assert found["k"].mean() == pytest.approx(0.5 * 40 / 60, abs=0.03)


def test_evacuation_and_maximum_ration():
    assert feeding.evacuation_rate(np.array([3.9, 6.5])) == pytest.approx(
        [0.000397, 0.000256], abs=5e-7
    )
    rate = 0.00128 * 3.9**-0.86 * 27**1.44 * np.exp(0.078 * 12)
    assert feeding.maximum_ration(3.9, 27, 12) == pytest.approx(
        24 * rate * np.sqrt(0.0352 * 27**1.68 * np.exp(-0.004 * 12))
    )


def test_stomach_intake_by_hand():
    stomachs = pd.DataFrame(
        {
            "hour": [0, 0, 10, 10],
            "length_cm": 27,
            "temperature_c": 12,
            "sprat": [4, 0, 9, 1],
            "other": [4, 3, 0, 2],
        }
    )
    found = feeding.stomach_intake(stomachs, energy_kj_per_g={"sprat": 6.5, "other": 3.9})
    s, (own, rest) = 14 / 20, feeding.evacuation_rate(np.array([6.5, 3.9]), 27, 12)
    assert found["estimate"].sel(prey="sprat") == pytest.approx(
        np.sqrt(s) * (s * own + (1 - s) * rest) * (1 + 2) / 2 + (5 - 2) / 10
    )


def test_stomach_intake_recovers_simulated_feeding():
    random, rate, step = np.random.default_rng(1), feeding.evacuation_rate(6.5, 27, 12), 0.1
    contents, rows = np.zeros(3000), []
    for tick in range(4000):
        contents = np.maximum(np.sqrt(contents) - rate * step / 2, 0) ** 2 + 3 * (
            random.random(3000) < 0.01 * step
        )
        if tick >= 3500 and tick % 40 == 0:
            rows += [(tick * step, 27, 12, grams) for grams in random.choice(contents, 300)]
    found = feeding.stomach_intake(
        pd.DataFrame(rows, columns=["hour", "length_cm", "temperature_c", "sprat"]),
        energy_kj_per_g={"sprat": 6.5},
    )
    row = overlap.summarise(found).iloc[0]
    assert abs(row["estimate"] - 0.03) < 3 * row["sd"] < 0.01


def test_specialisation_and_aggregation():
    found = feeding.specialisation_ratio(
        [1] * 6 + [0] * 4, [1, 1, 1, 1, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, 1, 1, 0]
    )
    assert found["ratio"].item() == pytest.approx((5 / 3) / (2 / 4))
    predator, prey = np.random.default_rng(1).lognormal(size=(2, 9))
    ours, theirs = (
        feeding.aggregative_response(predator, prey),
        stats.linregress(np.log(prey), np.log(predator)),
    )
    assert ours[["slope", "intercept", "correlation", "p"]].to_pandas().tolist() == pytest.approx(
        list(theirs[:4])
    )
    assert ours["upper"] == pytest.approx(theirs.slope + stats.t.ppf(0.975, 7) * theirs.stderr)


def test_the_gannet_forages_31_per_cent_of_its_day():
    hours = feeding.foraging_hours(1080, **GANNET)
    assert (round(hours, 2), round(hours / 24, 2)) == (7.43, 0.31)
    assert feeding.gain_rate(hours, **GANNET) == pytest.approx(1080)


def test_fixed_activities_balance_the_budget_and_labels_survive():
    gains, fixed = (
        xr.DataArray([900.0, 1500], {"year": [1, 2]}),
        {"nest": (10, 120), "commute": (2, 400)},
    )
    hours = feeding.foraging_hours(gains, fixed=fixed, **GANNET)
    xr.testing.assert_allclose(
        0.8 * (gains * hours - 1800), 349 * hours + 1200 + 800 + 144 * (12 - hours)
    )
    xr.testing.assert_allclose(feeding.gain_rate(hours, fixed=fixed, **GANNET), gains)


def test_a_budget_takes_lists_wherever_it_takes_numbers():
    given = GANNET | {"assimilation": [0.8, 0.8], "buffer_cost": [144, 144]}
    hours = feeding.foraging_hours(1080.0, fixed={"nest": ([0, 0], 120.0)}, **given)
    assert hours == pytest.approx([7.43, 7.43], abs=0.005)


def test_an_impossible_budget_is_flagged():
    with warns("implausible-result", "2 of 3"):
        hours = feeding.foraging_hours(np.array([200, 400, 1080]), **GANNET)
    assert hours[0] == np.inf > hours[1] > 24
    with pytest.raises(InputError, match="assimilation holds 80"):
        feeding.foraging_hours(1080, **GANNET | {"assimilation": 80})


@pytest.mark.parametrize("growth_rate", [0.1, 0.2])
def test_cairns_cohort_loses_45_per_cent_when_the_other_loses_91(growth_rate):
    # The paper prints no growth, so weight at age 2 is set from its first case.
    weight = 100e3 / 0.91 / (13.5e6 * np.exp(-0.3)) / (1 - np.exp(-2 * growth_rate)) ** 3
    lost = [
        feeding.cohort_impact(
            100,
            take_age=2,
            recruits=recruits,
            natural_mortality=[juvenile] * 2 + [0.2] * 18,
            weight_inf_kg=weight,
            growth_rate=growth_rate,
        )["peak_biomass_lost"].item()
        for juvenile, recruits in ((0.3, 13.5e6), (1.0, 55e6))
    ]
    assert np.round(lost, 2).tolist() == [0.91, 0.45]


def test_cohort_yield_follows_baranov_and_carries_draws():
    take = xr.DataArray([0, 100.0], dims="draw")
    found = feeding.cohort_impact(
        take,
        take_age=1,
        recruits=1e6,
        natural_mortality=0.2,
        fishing_mortality=0.3,
        weight_inf_kg=1,
        growth_rate=50,
        ages=range(1, 60),
    )
    np.testing.assert_allclose(found["yield"].sum("age").sel(case="with"), [600, 540])
    np.testing.assert_allclose(found["yield_lost"], [0, 0.1])


def test_tables_and_arrays_line_up_by_their_keys_not_their_order():
    array = xr.DataArray(
        np.arange(1.0, 9).reshape(2, 2, 2), {"site": ["a", "b"], "year": [1985, 2002], "prey": PREY}
    )
    table = array.to_dataframe("mean").reset_index().rename(columns={"site": "Colony"})
    seals = pd.Series(
        [1, 2, 30, 40],
        pd.MultiIndex.from_product([["a", "b"], [1985, 2002]], names=["site", "year"]),
    )
    by_array, by_table = (
        feeding.consumption(SHARES, source, energy_density=KCAL, need=5500, animals=seals)
        for source in (array, table)
    )
    np.testing.assert_allclose(by_table, by_array.to_numpy().reshape(4, 2, 30))
    expected = (by_array / array).to_numpy().reshape(4, 2, 30)
    for eaten, available in ((by_table, table[::-1]), (by_table, array), (by_array, table)):
        np.testing.assert_allclose(
            feeding.mortality_index(eaten, available).transpose("sample", "prey", "draw"), expected
        )
    with pytest.raises(InputError, match="do not have the same site, year"):
        feeding.mortality_index(by_table, table[:4])
    listed = feeding.consumption(SHARES, array, energy_density=1, need=1, animals=[10, 1000])
    np.testing.assert_allclose(listed.sum(["site", "prey"]), 1010)


def test_draws_of_a_known_level_meet_all_the_parameters():
    known = {"cod": xr.DataArray(np.full(5, 1.5), {"draw": range(5)})}
    xr.testing.assert_allclose(
        *(response.infer_availability(SHARES, [0.4, 0.6], known=k) for k in (known, {"cod": 1.5}))
    )


BY_SITE = xr.DataArray([[1.0, 3], [2, 1]], {"site": ["a", "b"], "prey": PREY})
COHORT = {"recruits": 1e6, "natural_mortality": 0.2, "weight_inf_kg": 1, "growth_rate": 50}


def eaten(available=BY_SITE, **options):
    return feeding.consumption(SHARES, available, energy_density=2, need=10, **options)


def test_energy_given_later_is_as_if_the_response_had_it():
    other = Response.from_parameters("energy", PREY, a=[0.2, 0.1], t=0.02, m=VARIED, energy=[30, 8])
    energy = {"sprat": 8, "cod": 30}
    np.testing.assert_allclose(RATES[2].predict([1, 3], energy=energy), other.predict([1, 3]))
    assert not np.allclose(RATES[2].predict([1, 3]), other.predict([1, 3]))
    level = response.intake_threshold(RATES[2], "cod", {"sprat": 0.3}, energy=energy)
    intake = other.predict({"cod": level, "sprat": 0.3})
    np.testing.assert_allclose((intake * xr.DataArray([30, 8], dims="prey")).sum("prey"), 0.75 * 50)


def test_shares_read_as_intake_are_questioned(warned):
    response.infer_availability(RATES[0], [0.4, 0.7])
    response.infer_availability(RATES[0], [0.4, 0.6], known={"cod": 1})
    assert not warned("diet-unit")
    response.infer_availability(RATES[0], [0.4, 0.6])
    assert warned("diet-unit")


@pytest.mark.parametrize(
    ("options", "fact", "total"),
    [
        ({"animals": {"a": 1, "b": 2, "faroe": 50}}, "faroe", 15),
        ({"item_mass": [1, 2]}, "item_mass", 10),
        ({"need_sd": 11}, "need_sd", 10),
    ],
)
def test_doubtful_inputs_to_consumption_are_reported(warned, options, fact, total):
    eaten(animals={"a": 1, "b": 2}, need_sd=9)
    assert not warned("consumption-assumption")
    found = eaten(**options).sum(["site", "prey"]).mean().item()
    assert found == pytest.approx(total, rel=0.03)
    assert warned("consumption-assumption", fact)


def test_consumption_is_unknown_where_there_is_no_prey(warned):
    eaten([0, 1])
    assert not warned("consumption-assumption")
    kg = eaten(BY_SITE * [[1], [0]]).sum("prey", skipna=False).mean("draw")
    np.testing.assert_allclose(kg, [5, np.nan])
    assert warned("consumption-assumption", 1)


def test_a_take_beyond_the_cohort_removes_just_all_of_it(warned):
    feeding.cohort_impact(999, take_age=1, **COHORT)
    assert not warned("implausible-result")
    found = feeding.cohort_impact(xr.DataArray([500, 3000], dims="draw"), take_age=1, **COHORT)
    np.testing.assert_allclose(found["peak_biomass_lost"], [0.5, 1])
    assert warned("implausible-result", "1 of 2")


def test_an_hour_without_prey_is_left_out_of_the_day(warned):
    feeding.diel_pattern([3, 0], [1, 3])
    assert not warned()
    np.testing.assert_allclose(feeding.diel_pattern([3, 0, 1], [1, 0, 3]), [1.5, np.nan, 0.5])
    assert warned("consumption-assumption", 1)


def test_incomplete_and_few_stomachs_are_reported(warned):
    fish, other = [1] * 5 + [0] * 5, [0] * 5 + [1] * 5
    feeding.specialisation_ratio(fish, fish, other)
    assert not warned()
    found = feeding.specialisation_ratio(fish, fish, [np.nan, *other[1:]])
    assert found["ratio"].item() == pytest.approx((5 / 1) / (1 / 6))
    assert warned("left-out", 1) and warned("implausible-result")


def test_empty_catches_are_left_out_of_the_aggregative_response(warned):
    feeding.aggregative_response([1, 2.1, 4], [1, 4, 16])
    assert not warned()
    found = feeding.aggregative_response([1, 2.1, 4, 0, 7], [1, 4, 16, 9, 0])
    assert found["slope"].item() == pytest.approx(0.5)
    assert warned("left-out", 2)


def test_a_cell_that_lacks_one_prey_counts_for_none_in_scats(warned):
    density = xr.DataArray([[1, 1, 90], [0, 3, np.nan]], {"prey": PREY}, ("prey", "cell"))
    usage, km = (xr.DataArray(v, dims="cell") for v in ([2, 1, 1], [0, 50, 10]))
    curve = xr.Dataset({"k": 0.2, "a0": 50, "a1": -1})
    feeding.scat_diet(density.fillna(0), usage, km, curve)
    assert not warned("left-out")
    np.testing.assert_allclose(feeding.scat_diet(density, usage, km, curve)["true"], [0.5, 0.5])
    assert warned("left-out", 1)
    with pytest.raises(InputError, match="no distance"):
        feeding.scat_diet(density, usage, km.where(km > 0), curve)


@pytest.fixture(scope="module")
def cod_map():
    km = {axis: (axis, [1.0, 3, 5], {"units": "km"}) for axis in "yx"}
    cube = xr.DataArray(np.arange(1.0, 10).reshape(3, 3), km, name="cod")
    maps = overlap.open_density(cube, crs=PLANE, grid={"coast": "none"}).density("cod")
    return maps.drop_vars("prey", errors="ignore").rename("cod")


def test_a_map_named_for_its_prey_spreads_that_preys_take(cod_map):
    taken = feeding.take_map(xr.DataArray([90.0], {"prey": ["cod"]}), cod_map * 0 + 1, cod_map)
    np.testing.assert_allclose(taken.squeeze("prey"), 2 * cod_map.fillna(0), rtol=1e-5)


@pytest.mark.parametrize(
    ("take", "usage", "density", "message"),
    [
        ({"site": ["a"]}, {}, {}, "usage must be too"),
        ({}, {"site": ["a"]}, {}, "needs a 'site' dimension"),
        ({}, {}, {"year": [2001, 2002]}, "Select one of each"),
        ({}, {}, {}, "meets none of it"),
    ],
)
def test_a_take_that_cannot_be_placed_is_refused(cod_map, take, usage, density, message):
    kg = xr.DataArray([90.0], {"prey": ["cod"]}).expand_dims(take)
    with pytest.raises(InputError, match=message):
        feeding.take_map(kg, (0 * cod_map).expand_dims(usage), cod_map.expand_dims(density))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: response.intake_threshold(SHARES, "cod", {"sprat": 1}), "no threshold"),
        (lambda: response.intake_threshold(RATES[0], "codd", {"sprat": 1}), "Did you mean 'cod'"),
        (lambda: response.intake_threshold(RATES[0], "cod", [1], energy=2), "energy is for"),
        (
            lambda: response.intake_threshold(
                Response.from_parameters("rate", PREY, a=1, t=0, m=1), "cod", [1]
            ),
            "no maximum",
        ),
        (lambda: response.infer_availability(SHARES, [1, 1], known={"ling": 1}), "exactly one"),
        (lambda: response.infer_availability(SHARES, [0, 1], known={"cod": 1}), "cannot set"),
        (lambda: RATES[0].predict([1, 1], energy=2), "for the energy model"),
        (lambda: Response.from_parameters("rates", PREY, a=1, t=1, m=1), "'rate'"),
        (lambda: Response.from_parameters("rate", PREY, a=1, m=1), "takes a, m"),
        (lambda: eaten([1, 3], animals={"a": 1}), "has no sites"),
        (
            lambda: feeding.scenario_consumption(
                SHARES, [1, 3], {"baseline": {"cod": 2}}, energy_density=1, need=1
            ),
            "another name",
        ),
        (lambda: feeding.cohort_impact(1, take_age=30, **COHORT), "include take_age"),
        (lambda: feeding.diel_pattern(BY_SITE, BY_SITE), "no dimension 'hour'"),
        (lambda: feeding.aggregative_response([1, 2], [1, 4]), "three locations"),
    ],
)
def test_questions_without_an_answer_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
