"""Tracks as tags give them. The simulated animals diffuse at 1 km2 an hour."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import PLANE, QUIET, lonlat, places
from hypothesis import given, settings
from hypothesis import strategies as st
from reports import results_of, study, text_of

import overlap
from overlap import InputError
from overlap.kernels.tracks import read_track


def walkers():
    steps = np.random.default_rng(5).normal(0, np.sqrt(2), (2, 6, 100))
    x, y = steps.cumsum(axis=-1) + 40 * np.arange(6)[:, None]
    hours = np.arange(100) + np.arange(6)[:, None] / 7
    time = pd.Timestamp("2021-06-01") + pd.to_timedelta(hours.ravel(), "h").round("s")
    lon, lat = lonlat(x.ravel(), y.ravel())
    return pd.DataFrame(
        {"animal": np.repeat(list("abcdef"), 100), "time": time, "lon": lon, "lat": lat}
    )


TRACK = walkers()


def rate(track, **options):
    return overlap.estimate_kernel(track, kernel="random-walk", hours=1, **options).estimate


def moved(rows, degrees, **columns):
    track = TRACK.assign(**columns)
    track.loc[rows, "lat"] += degrees
    return track


def test_a_clean_track_gives_the_truth_and_loses_nothing(warned):
    assert rate(TRACK) == pytest.approx(1, rel=0.1)
    assert not warned()


@pytest.mark.parametrize("name", ["DeployID", "ptt", "critter"])
def test_the_animals_column_is_found(name, warned):
    track = TRACK.rename(columns={"animal": name}).assign(sex=np.repeat(["f", "m"], 300))
    assert rate(track.assign(individual=np.nan, state="foraging")) == rate(TRACK)
    assert bool(warned("weak-track", name, "columns.animal")) == (name == "critter")
    assert rate(track.assign(id=range(600)), columns={"animal": name}) == rate(TRACK)


def test_mixed_animals_with_no_column_are_refused():
    with pytest.raises(InputError, match="several animals are mixed"):
        rate(TRACK.drop(columns="animal"))


BAD = [0, 30, 250, 599]
IS_BAD = TRACK.index.isin(BAD)


@pytest.mark.parametrize(
    ("track", "rows", "reason"),
    [
        (
            moved(BAD, 0.1, lc=np.where(IS_BAD, "Z", "B")),
            BAD,
            "Argos class Z",
        ),
        (moved(BAD, 0.1, **{"argos:lc": np.where(IS_BAD, -9, 2)}), BAD, "Argos class Z"),
        (moved(BAD, 0.1, LocationQuality=np.where(IS_BAD, "z", "A")), BAD, "Argos class Z"),
        (moved(BAD, 0.1, animal=TRACK["animal"].mask(IS_BAD)), BAD, "no animal"),
        (moved(BAD, 0.1, **{"manually-marked-outlier": IS_BAD}), BAD, "outliers"),
        (moved([0], 0.1, **{"deploy-on-timestamp": "2021-06-01 00:01"}), [0], "no animal"),
        (moved(BAD, 0.8), BAD, "speed"),
        (moved([40, 41, 42], 9), [40, 41, 42], "speed"),
        (moved([100, 101], 9), [100, 101], "speed"),
    ],
)
def test_wrong_fixes_are_left_out_and_counted(track, rows, reason, warned):
    assert rate(track) == pytest.approx(rate(TRACK.drop(rows)))
    assert warned("left-out", f"{len(rows)} of 600", reason)


def test_a_leap_is_no_displacement_and_a_flight_is_kept(warned):
    assert rate(moved(range(50, 100), 5)) == pytest.approx(rate(TRACK), rel=0.03)
    assert warned("left-out", 1, "200 km/h")
    trip = moved(range(40, 44), 0.5)  # 55 km out in an hour, and back four hours later
    assert len(read_track(trip)) == 600
    assert rate(trip, max_speed_km_h=20) == pytest.approx(rate(TRACK), rel=0.03)


def test_filters_and_unused_keys():
    first = {"time": {"max": "2021-06-02"}}
    assert rate(TRACK, where=first) == rate(TRACK[TRACK["time"] < "2021-06-03"])
    with pytest.raises(InputError, match="columns names 'weight', which is not used"):
        rate(TRACK, columns={"weight": "lon"})


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_order_and_spelling_change_nothing(seed):
    random = np.random.default_rng(seed)
    track = pd.concat([TRACK, moved(range(600), 0.01)[::50]], ignore_index=True)
    other = track.assign(
        animal=track["animal"].where(random.random(612) < 0.7, track["animal"].str.upper())
    )
    assert rate(other.sample(frac=1, random_state=random)) == pytest.approx(rate(track))


def test_a_real_seal_loses_few_fixes(data):
    path = data / "grey-seal-track.csv"
    assert len(read_track(path)) >= 0.995 * len(pd.read_csv(path))


def test_a_track_said_to_have_no_animals_is_of_one():
    one = TRACK[:100].drop(columns="animal")
    tags = one.assign(ptt=np.tile(["old", "new"], 50))
    assert rate(tags, columns={"animal": []}) == rate(one)


def test_time_at_a_site_is_left_out_of_a_random_walk(warned):
    alone = rate(TRACK)
    assert rate(TRACK, sites=places(0, 0)) == pytest.approx(alone, rel=0.02)
    assert not warned("weak-track", "dry")
    resting = TRACK.assign(time=TRACK["time"] - pd.Timedelta(days=9), lon=-30.0, lat=40.0)
    track = pd.concat([resting, TRACK], ignore_index=True)
    assert rate(track) < 0.6 * alone
    assert warned("weak-track", "dry")
    assert rate(track, sites=places(0, 0)) == pytest.approx(alone, rel=0.02)


def trips(east_km=0):
    """Six animals whose use of the sea falls as distance squared, from 5 to 40 km of a site."""
    random = np.random.default_rng(2)
    km, angle = 5 * 8 ** random.random(600), random.uniform(0, 2 * np.pi, 600)
    lon, lat = lonlat(east_km + km * np.cos(angle), km * np.sin(angle))
    return TRACK.assign(lon=lon, lat=lat)


TRIPS = trips()
RINGS = {"distance": "straight", "min_km": 5, "max_km": 40}


def exponent(track, sites):
    return overlap.estimate_kernel(track, sites=sites, coast="none", **RINGS).estimate


def test_a_fix_belongs_to_the_nearest_position_of_the_site_that_it_names(warned):
    sites = places([15, 300, 0], [0, 0, 0], site=["skerry", "home", "home"])
    alone = exponent(TRIPS, places(0, 0))
    assert alone == pytest.approx(2, abs=0.15)
    assert exponent(TRIPS.assign(haulout="Home"), sites) == pytest.approx(alone)
    assert not warned("filled")
    assert not warned("as-read")


def test_a_fix_with_no_site_takes_its_animals_last_or_else_its_first(warned):
    named = pd.Series({10: "west", 60: "east"} | dict.fromkeys(range(150, 600, 100), "west"))
    found = read_track(TRACK.assign(site=named)[::-1])
    assert found["site"].tolist() == ["west"] * 60 + ["east"] * 40 + ["west"] * 500
    assert warned("filled", 593)


def test_sites_are_not_read_if_some_animal_has_none(warned):
    found = read_track(TRACK.assign(site=pd.Series({10: "west"})))
    pd.testing.assert_frame_equal(found, read_track(TRACK))
    assert warned("as-read")
    assert not warned("filled")


WALK = {"kernel": "random-walk", "hours": 1}
HOME = {"sites": places(0, 0), "coast": "none", "distance": "straight"}
LAND = gpd.GeoSeries([shapely.box(-500e3, -500e3, 500e3, 500e3)], crs=PLANE)


@pytest.mark.parametrize(
    ("track", "options", "message"),
    [
        (TRACK.drop(columns="time"), WALK, "no column of dates and times"),
        (TRACK.assign(visible=TRACK.index == 0), WALK, "fewer than two usable fixes"),
        (TRACK[:20], WALK, "only 19 displacements"),
        (TRACK[::100], WALK, "only 0 displacements"),
        (TRACK.assign(lon=-30.0, lat=40.0), WALK, "never move"),
        (TRIPS, {"kernel": "range"}, "power-law"),
        (TRIPS, {}, "needs sites"),
        (TRIPS.assign(site="skerry"), HOME, "'skerry', which the sites table lacks"),
        (trips(100), HOME, "never comes within 6. km"),
        (TRIPS, HOME | {"coast": LAND}, "no open water"),
        (TRIPS, HOME | {"scale_km": 50}, "do not thin out"),
    ],
)
def test_a_track_that_can_give_no_estimate_is_refused(track, options, message):
    with pytest.raises(InputError, match=message):
        overlap.estimate_kernel(track, **options)


def tracked(**predator):
    """A study on the open ocean, whose prey has the density 10 exp(x / 20 km)."""
    lon, lat = np.arange(-30.7, -29.3, 0.02), np.arange(39.5, 40.5, 0.02)
    east_km = (lon + 30) * 85.39 * np.ones((len(lat), 1))
    cube = xr.DataArray(10 * np.exp(east_km / 20), {"lat": lat, "lon": lon})
    return study(
        cube.expand_dims(prey=["cod"]).rename("density").assign_attrs(units="kg km-2"),
        grid={"crs": PLANE, "cell_km": 2, "coast": "none"},
        predators={"seal": {"sites": places(0, 0)} | predator},
    )


@pytest.mark.slow
def test_a_study_takes_its_random_walk_from_the_track(tmp_path):
    settings = tracked(kernel="random-walk", track=moved([40], 0.2), hours=9, max_speed_km_h=10)
    out = overlap.run_study(settings, tmp_path, **QUIET)
    alone = overlap.estimate_kernel(TRACK.drop(40), kernel="random-walk", hours=9)
    facts = results_of(out).predators["seal"]
    assert facts["diffusion_km2_per_h"] == pytest.approx(alone.estimate)
    assert facts["sigma_sd_km"] == pytest.approx(alone.settings["sigma_sd_km"])
    # The mean of exp(x / 20) under a Gaussian of variance 2 D t
    assert pd.read_csv(out / "availability/seal.csv")["estimate"].item() == pytest.approx(
        10 * np.exp(alone.estimate * 9 / 400), rel=3e-3
    )
    np.testing.assert_allclose(
        pd.read_csv(out / "layers/track_seal.csv"), alone.distances, rtol=1e-3, atol=1e-6
    )


@pytest.mark.slow
def test_a_study_takes_its_power_law_from_the_track_and_says_so(tmp_path):
    out = overlap.run_study(tracked(kernel="power-law", track=TRIPS, **RINGS), tmp_path, **QUIET)
    alone = exponent(TRIPS, places(0, 0))
    assert results_of(out).predators["seal"]["exponent"] == pytest.approx(alone)
    km = np.linspace(0.005, 39.995, 4000)
    mean = np.average(10 * np.i0(km / 20), weights=km * np.maximum(km / 5, 1) ** -alone)
    assert pd.read_csv(out / "availability/seal.csv")["estimate"].item() == pytest.approx(
        mean, rel=0.01
    )
    for words in (f"exponent {alone:.3g}", "estimated from telemetry", "out to 40 km"):
        assert words in text_of(out)


@pytest.mark.parametrize(
    ("predator", "message"),
    [
        ({"kernel": "range", "range_km": 20}, "'power-law' or 'random-walk' only"),
        ({"kernel": "power-law", "exponent": 2}, "the track gives exponent"),
        (WALK | {"sigma_sd_km": 1}, "the track gives sigma_sd_km"),
        ({"kernel": "random-walk"}, "hours"),
        (WALK | {"sensitivity": {"hours": 2}}, "lists of values"),
    ],
)
def test_a_study_refuses_keys_that_do_not_suit_its_track(predator, message, tmp_path):
    with pytest.raises(InputError, match=f"predators.seal.*{message}"):
        overlap.run_study(tracked(track=TRACK, **predator), tmp_path, **QUIET)
