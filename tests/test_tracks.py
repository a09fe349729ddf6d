"""Tracks as tags give them. The simulated animals diffuse at 1 km2 an hour."""

import numpy as np
import pandas as pd
import pytest
from conftest import lonlat
from hypothesis import given, settings
from hypothesis import strategies as st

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
