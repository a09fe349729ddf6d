"""Trends, against closed forms and other libraries' regressions."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import QUIET, fit, places
from reports import ODD, SITES, cube, study
from scipy import stats
from test_default_model import OCEAN, ocean
from warned import warns

import overlap
from overlap import InputError
from overlap.core.ratios import Interval, q_values
from overlap.report.changes import discoveries
from overlap.tables.write import unguarded

YEARS = np.arange(2001, 2013)


def noisy(values, sd=0.1, draws=200, years=None, seed=1):
    """Draws around a series. Each also has a level of its own, which all its years share."""
    random, years = np.random.default_rng(seed), YEARS[: len(values)] if years is None else years
    noise = random.lognormal(0, sd, (len(values), draws)) * random.lognormal(0, 1, draws)
    return xr.DataArray(np.array(values, float)[:, None] * noise, {"year": years}, ("year", "draw"))


def seasonal(*series, **options):
    each = [noisy(values, seed=n, **options) for n, values in enumerate(series)]
    return xr.concat(each, pd.Index([1, 3, 4][: len(each)], name="quarter"))


def one(draws, **options):
    return overlap.trends(draws, **options).iloc[-1]


def test_it_is_a_regression_within_each_draw_whatever_the_order_and_spacing():
    years = np.array([2010, 2001, 2002, 2005, 2013])
    draws = noisy(np.exp(0.1 * (years - 2000)), 0.3, years=years)
    ratios = [np.exp(12 * stats.linregress(years, np.log(draw)).slope) for draw in draws.values.T]
    row = one(draws.transpose())
    wanted = np.quantile(ratios, [0.5, 0.025, 0.975])
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(wanted)
    assert row[["first_year", "last_year", "years", "pattern"]].tolist() == [2001, 2013, 5, "rise"]


def test_an_uncertain_level_cancels_and_other_dimensions_become_columns():
    draws = noisy([1, 2, 4, 8], sd=0) * xr.DataArray([1, 5], {"site": ["a", "b"]})
    table = overlap.trends(draws)
    assert table["site"].tolist() == ["a", "b"]
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], 8)
    np.testing.assert_allclose(table[["latest", "recent"]], [[8 / 3.75, 14 / 3 / 3.75]] * 2)


def test_with_few_years_the_last_is_compared_with_the_first():
    row = one(noisy([2, 50, 3], sd=0, years=[2001, 2002, 2010]))
    assert (row["method"], row["estimate"]) == ("comparison", pytest.approx(1.5))
    assert np.isnan(row["recent"])


def test_years_that_are_only_predicted_or_have_no_value_are_left_out():
    draws = noisy([1, 2, 99, 8, 16, 99, np.nan], sd=0)
    row = one(draws.assign_coords(surveyed=("year", [1, 1, 0, 1, 1, 0, 1])))
    assert (row["estimate"], row["years"], row["last_year"]) == (pytest.approx(16), 4, 2005)


def test_failed_draws_are_ignored_and_too_few_support_no_claim():
    draws = noisy(2.0 ** np.arange(6), draws=40)
    assert one(draws.where(draws["draw"] >= 20))["pattern"] == "rise"
    few = one(draws.where(draws["draw"] >= 21))
    assert (few["pattern"], few["estimate"]) == ("unclear", pytest.approx(32, rel=0.1))


def test_rounding_is_no_trend():
    assert one(noisy(1 + 1e-7 * np.arange(6), sd=0))["pattern"] == "unclear"


def test_a_series_that_reaches_zero_has_no_trend_and_is_counted():
    draws = xr.concat([noisy([1, 0, 2, 3]), noisy([1, 2, 3, 4])], "site")
    with warns("counted-as-unknown", "1 of 2"):
        assert overlap.trends(draws)["estimate"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (noisy([1, 2]).isel(draw=0), "dimensions 'year' and 'draw'"),
        (noisy([1]), "two years or more"),
        (noisy([1, 2], years=["a", "b"]), "as a number"),
        (noisy([1, 2], years=[2001, 2001]), "each year once"),
        (noisy([1, 2], draws=0), "no draws"),
    ],
)
def test_what_has_no_trend_is_refused(draws, message):
    with pytest.raises(InputError, match=message):
        overlap.trends(draws)


def test_a_turn_is_named_with_the_change_on_each_side():
    row = one(noisy(np.exp(-0.3 * abs(YEARS - 2005))))
    assert (row["pattern"], row["turn_year"]) == ("rise then fall", 2005)
    assert [row["before"], row["after"]] == pytest.approx(np.exp([1.2, -2.1]), rel=0.03)
    assert one(noisy(np.exp(0.3 * abs(YEARS - 2007))))["pattern"] == "fall then rise"


@pytest.mark.parametrize("values", [[1, 3, 9, 0.8], [*2 ** np.arange(8), 128, 60, 30]])
def test_a_crash_at_the_end_is_not_hidden_in_a_rise(values):
    assert one(noisy(values, sd=0.03))["pattern"] == "rise then fall"


@pytest.mark.parametrize(
    "logs", [np.minimum(YEARS - 2006, 0), 0.3 * YEARS - 600, (YEARS > 2006) * 2]
)
def test_a_rise_that_levels_off_or_comes_in_a_step_is_no_turn(logs):
    assert one(noisy(np.exp(logs)))["pattern"] == "rise"


def test_errors_alone_give_the_nominal_share_of_claims():
    random = np.random.default_rng(1)
    logs = random.normal(0, 0.3, (2000, 2, 8, 1)) + random.normal(0, 0.3, (2000, 2, 8, 100))
    draws = xr.DataArray(np.exp(logs), {"year": YEARS[:8]}, ("site", "quarter", "year", "draw"))
    table = overlap.trends(draws, all_seasons=True)
    shares = table[table["quarter"] != "all"]["pattern"].value_counts(normalize=True)
    assert 0.04 < shares["rise"] + shares["fall"] < 0.075
    assert shares.get("rise then fall", 0) + shares.get("fall then rise", 0) < 0.01
    assert (table[table["quarter"] == "all"]["pattern"] == "seasons differ").mean() < 0.05


def test_all_seasons_is_the_trend_of_their_mean_in_the_years_that_have_both():
    first, third = [1, 2, 3, 4, 5], [np.nan, 10, 30, 50, 90]
    draws = xr.concat([noisy(first, sd=0), noisy(third, sd=0)], pd.Index([1, 3], name="quarter"))
    table = overlap.trends(draws, all_seasons=True)
    assert table[["quarter", "first_year"]].values.tolist() == [[1, 2001], [3, 2002], ["all", 2002]]
    slope = np.polyfit(range(4), np.log([12, 33, 54, 95]), 1)[0]
    assert table["estimate"].iloc[-1] == pytest.approx(np.exp(3 * slope))
    assert len(overlap.trends(draws)) == 2


def test_a_season_with_few_years_does_not_cut_the_others_short():
    draws = seasonal([1] * 6, [1] * 6, [np.nan] * 5 + [1])
    assert one(draws, all_seasons=True)["years"] == 6
    alone = one(seasonal(2.0 ** np.arange(6), [np.nan] * 5 + [1]), all_seasons=True)
    assert (alone["years"], alone["pattern"]) == (0, "unclear")


@pytest.mark.parametrize(("rate", "differ"), [(-0.3, True), (0, True), (0.15, False), (0.3, False)])
def test_seasons_differ_unless_both_clearly_go_one_way(rate, differ):
    draws = seasonal(np.exp(0.3 * np.arange(6)), np.exp(rate * np.arange(6)))
    assert (one(draws, all_seasons=True)["pattern"] == "seasons differ") == differ


def test_p_is_that_of_a_normal_log_ratio_and_q_is_benjamini_and_hochbergs():
    value = Interval(*np.exp([0.5, 0.5 - 1.959964 * 0.2, 3]))
    assert value.p == pytest.approx(2 * stats.norm.sf(2.5))
    assert q_values([0.01, 0.02, 0.03, 0.5]) == pytest.approx([0.04, 0.04, 0.04, 0.5])


def test_a_map_of_noise_seldom_gets_a_dot_and_a_real_change_does():
    logs = np.random.default_rng(1).normal(0, 1, (200, 4000))
    noise = Interval(*np.exp([logs, logs - 1.96, logs + 1.96]))
    assert (noise.side != 0).mean() == pytest.approx(0.05, abs=0.002)
    assert discoveries(noise).any(axis=0).mean() == pytest.approx(0.05, abs=0.01)
    assert discoveries(Interval(*np.exp(4) * np.array(noise))).mean() > 0.9


def test_a_study_has_trends_of_every_kind(tmp_path):
    """Cod doubles everywhere, so each of its trends is 2, and its overlap does not change."""
    zone = gpd.GeoDataFrame({"name": ["bank"]}, geometry=[shapely.box(1, 55, 2, 56)], crs=4326)
    sections = study(areas={"zones": {"file": zone}}, overlap={})
    out = overlap.run_study(sections, tmp_path, **QUIET)
    table = unguarded(pd.read_csv(out / "trends.csv", dtype={"place": str, "quarter": str}))
    cod = table.query("prey == 'cod'").set_index("kind")
    assert set(cod["quarter"]) == {"1", "3", "all"}
    assert set(cod.loc["site", "place"]) == set(SITES["site"])
    assert set(cod.loc["area", "place"]) == {"all", "bank"}
    assert {"population", "rectangle"} < set(cod.index)
    np.testing.assert_allclose(cod.drop("overlap")[["estimate", "lower", "upper"]], 2, rtol=1e-5)
    assert set(cod.loc["overlap", "pattern"]) == {"unclear"}
    assert set(table.query("prey == @ODD and kind != 'overlap'")["pattern"]) == {"fall"}
    boxes = table.query("prey == 'sprat' and kind == 'rectangle' and quarter == '1'")
    np.testing.assert_allclose(boxes["q"], stats.false_discovery_control(boxes["p"]), rtol=1e-6)
    assert ODD in set(table["prey"])


def test_a_study_of_one_year_has_no_trends(tmp_path):
    out = overlap.run_study(study(cube([1]).sel(year=[2003])), tmp_path, **QUIET)
    assert not (out / "trends.csv").exists()


@pytest.mark.parametrize("formula", ["f(year)", "f(year) + f(vessel)"])
def test_a_trend_that_the_hauls_do_not_show_is_reported(formula, warned):
    """A vessel that catches ten times as much makes ever more hauls. The last year has no catch."""
    years = [({"year": year}, 10) for year in range(2001, 2005)]
    table = ocean(years, 100)
    new = np.random.default_rng(1).random(len(table)) < (table["year"] - 2000.8) / 4
    table = table.assign(vessel=np.where(new, "new", "old"), cod=table["cod"] * (1 + 9 * new))
    table = pd.concat([table, table[:100].assign(year=2005, cod=0.0)])
    surfaces = fit(table, formula=formula, draws=50, options={"grid": OCEAN})
    overlap.survey_indices(surfaces, **QUIET)
    assert bool(warned("trend-disagrees", prey=["cod"])) == ("vessel" in formula)


def test_the_default_model_follows_a_local_trend_and_does_not_extend_it():
    """Over six years the west falls, and the east rises, by a factor of e to the 1.5."""
    random = np.random.default_rng(1)
    x, y = random.uniform(-100, 100, (2, 600))
    year = np.repeat(YEARS[:6], 100)
    mean = 10 * np.exp(1.5 * np.tanh(x / 30) * (year - 2003.5) / 5)
    table = places(x, y, year=year, cod=random.gamma(2, mean / 2) * (random.random(600) < 0.9))
    options = {"formula": None, "years": [2001, 2008], "options": {"grid": OCEAN}}
    surfaces = fit(table.drop(columns="site"), draws=50, **options)
    sites = overlap.predator_weights(
        surfaces, places([-70, 70], [0, 0]), kernel="range", range_km=30
    )
    found = overlap.compute_availability(surfaces, sites, **QUIET)
    rows, truth = overlap.trends(found), np.exp([-1.47, 1.47])
    assert ((rows["lower"] < truth) & (truth < rows["upper"])).all()
    assert rows["pattern"].tolist() == ["fall", "rise"]
    east_over_west = (found["estimate"][1, 0] / found["estimate"][0, 0]).to_series()
    assert east_over_west[2008] == pytest.approx(east_over_west[2007], rel=1e-3)
