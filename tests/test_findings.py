"""The first screen and findings.csv, against studies with known answers."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET, places
from reports import ODD, SITES, cube, findings_in, first_screen, study
from test_default_model import OCEAN, ocean
from test_trends import noisy, seasonal

import overlap
from overlap.report.words import rounded

pytestmark = pytest.mark.usefixtures("brief_evidence")
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return overlap.run_study(study(), tmp_path_factory.mktemp("findings"), **QUIET)


def run_on(folder, sites=SITES, **series):
    """Run a study whose prey are even in space, and follow the given draws."""
    levels = xr.concat(series.values(), pd.Index(list(series), name="prey"))
    space = xr.ones_like(cube([1]).isel(prey=0, year=0, quarter=0, draw=0, drop=True))[::4, ::4]
    sections = study((levels * space).assign_attrs(units="kg km-2"))
    sections["predators"]["grey_seal"]["sites"] = sites
    return overlap.run_study(sections, folder, **QUIET)


def test_each_seasons_latest_level_is_the_mean_over_the_animals(folder):
    levels = findings_in(folder, "level").loc["cod"].set_index("season")
    written = xr.load_dataset(folder / "availability/grey_seal.nc").sel(prey="cod", year=2003)
    shares = xr.DataArray([0.75, 0.25], {"site": SITES["site"]})
    for quarter in (1, 3):
        mean = written.sel(quarter=quarter).weighted(shares).mean("site")
        wanted = [mean["estimate"].item(), *np.quantile(mean["availability"], [0.025, 0.975])]
        assert levels.loc[str(quarter), LIMITS].tolist() == pytest.approx(wanted, rel=1e-5)
    assert f"highest at {ODD}" in levels.loc["3", "statement"]
    truth = cube().sel(prey="cod", year=2003, quarter=3).mean("draw")
    at_sites = [truth.interp(lon=s.lon, lat=s.lat).item() for s in SITES.itertuples()]
    assert levels.loc["3", "estimate"] == pytest.approx(np.dot(at_sites, shares), rel=0.03)


def test_a_trend_is_claimed_only_if_its_interval_supports_it(folder):
    trends = findings_in(folder, "trend")
    assert trends["claim"].to_dict() == {"cod": "rise", ODD: "fall", "sprat": "not known"}
    np.testing.assert_allclose(trends.loc[["cod", ODD], LIMITS], [[2] * 3, [0.5] * 3], rtol=1e-5)
    said = first_screen(folder)
    assert all(words in said for words in ("quarters 1 and 3 of 2001 to 2003", "kg per km²"))
    assert "The data are simulated" in said
    assert "grey_seal" not in said


def test_chance_is_counted(folder):
    counts = findings_in(folder).set_index("topic")["estimate"]
    assert counts[["trends tested", "trends clear", "clear by chance"]].tolist() == [9, 6, 0.45]


def test_every_number_on_the_first_screen_is_in_the_table(folder):
    table = findings_in(folder)
    values = table[[*LIMITS, "first_year", "last_year"]].to_numpy().ravel()
    known = {rounded(value, digits) for value in values for digits in (2, 3, 4)}
    known |= {f"{year:.0f}" for year in table["last_year"]} | {"1", "2", "3", "95", "2001"}
    texts = " ".join(table[["reason", "remedy"]].stack().dropna())
    number = r"\d[\d,]*(?:\.\d+)?"
    shown = set(re.findall(number, first_screen(folder)))
    assert len(shown) > 20
    assert shown <= known | set(re.findall(number, texts))


def test_findings_rank_by_the_least_change_that_they_allow(tmp_path):
    rising = {"small": (0.1, 0.01), "large": (0.4, 0.05), "larger": (0.45, 0.35), "none": (0, 0.01)}
    out = run_on(
        tmp_path, **{n: noisy(np.exp(r * np.arange(5)), sd) for n, (r, sd) in rising.items()}
    )
    trends = findings_in(out, "trend")
    assert trends["rank"].dropna().index.tolist() == ["large", "larger", "small"]
    assert trends.loc["none", "claim"] == "unclear"
    assert first_screen(out).index("large rose") < first_screen(out).index("small rose")


def test_seasons_that_differ_and_a_turn_are_said_in_place_of_one_slope(tmp_path):
    years = np.arange(7)
    peak = np.exp(-0.5 * abs(years - 3))
    out = run_on(
        tmp_path, cod=seasonal(np.exp(0.3 * years), 50 + 0 * years), ling=seasonal(peak, peak)
    )
    cod, ling = (findings_in(out, "trend").loc[prey] for prey in ("cod", "ling"))
    assert (cod["season"], cod["estimate"]) == ("1", pytest.approx(np.exp(1.8), rel=0.03))
    assert "quarter 1" in cod["statement"]
    assert re.search(r"quarter 3: .(1|0.9\d) .*not clear", first_screen(out))
    assert (ling["claim"], ling["first_year"]) == ("rise then fall", 2004)
    assert ling["estimate"] == pytest.approx(np.exp(-1.5), rel=0.1)


def test_a_longer_season_is_not_hidden_by_the_years_that_both_share(tmp_path):
    long = np.exp(np.r_[4:0:-1, 0:1.2:0.2])
    short = np.r_[[np.nan] * 4, np.exp(np.r_[0:1.2:0.2])]
    said = findings_in(run_on(tmp_path, cod=seasonal(long, short)), "trend").loc["cod", "statement"]
    assert re.search("fell .* in quarter 1 from 2001", said)


def test_a_collapse_to_zero_is_said(tmp_path):
    out = run_on(tmp_path, cod=noisy([50, 20, 5, 0]))
    assert findings_in(out, "trend").loc["cod", ["claim", "verdict"]].tolist() == [
        "not known",
        "Weak",
    ]
    assert findings_in(out, "latest over mean").loc["cod", "estimate"] == 0
    assert "highest" not in first_screen(out)
    out = run_on(tmp_path, cod=seasonal([1, 2, 4, 8], [5, 5, 5, 0]))
    assert "zero in quarter 3" in first_screen(out)


def test_a_dated_site_leaves_the_trend_and_the_latest_level_to_the_others(tmp_path):
    draws = noisy([1, 2, 4, 8, 999], sd=0).assign_coords(surveyed=("year", [True] * 4 + [False]))
    out = run_on(tmp_path, SITES.assign(year=[None, 2002]), cod=draws)
    assert findings_in(out, "trend").loc["cod", "estimate"] == pytest.approx(8)
    level = findings_in(out, "level").loc["cod", "estimate"] / draws[0].mean().item()
    assert level == pytest.approx(0.75 * 8 + 0.25 * 2, rel=1e-4)
    out = run_on(tmp_path, SITES.assign(year=[2005, 2002]), cod=draws)
    assert "little or no survey" in findings_in(out, "level").loc["cod", "reason"]


def test_a_site_that_a_preys_map_misses_counts_as_not_covered(tmp_path):
    density = cube([1]).where(lambda c: (c["prey"] != "cod") | (c["lon"] > 2.5))
    levels = findings_in(overlap.run_study(study(density), tmp_path, **QUIET), "level")
    assert levels.loc["cod", "coverage"] == pytest.approx(0.25, abs=0.01)
    assert levels.loc[["cod", "sprat"], "verdict"].tolist() == ["Weak", "Use with care"]


@pytest.mark.parametrize("draws", [5, 0])
def test_with_few_draws_nothing_is_claimed_and_more_are_asked_for(tmp_path, draws):
    few = cube([1]).isel(draw=slice(draws)) if draws else cube([1]).mean("draw", keep_attrs=True)
    out = overlap.run_study(study(few), tmp_path, **QUIET)
    trends = findings_in(out, "trend")
    assert set(trends["claim"]) == {"not known"}
    assert trends.loc["cod", "estimate"] == pytest.approx(2)
    assert "More draws" in findings_in(out, "doubt")["statement"].iloc[0]
    assert "quarter 1 (January to March)" in first_screen(out)


def test_a_study_with_no_predator_reports_the_whole_area(tmp_path):
    out = overlap.run_study(study(cube([1]).sel(prey=["cod"]), predators={}), tmp_path, **QUIET)
    assert findings_in(out, "trend").loc["cod", "estimate"] == pytest.approx(2)
    assert "highest at rectangle 42F4" in first_screen(out)


def test_each_predators_level_and_trend_has_its_own_verdict(tmp_path):
    """The terns feed mostly off the survey. That leaves the seals alone, and hardly any trend."""
    table = ocean([({"year": 2001 + n}, 10 * 2**n) for n in range(3)], 150)
    table.loc[::10, "cod"] = 0
    reach = {"kernel": "range", "range_km": 60}
    sections = {
        "survey": {"files": table},
        "prey": {"cod": {}},
        "grid": OCEAN,
        "surface": {"formula": "f(year)"},
        "predators": {
            "seal": {"sites": places(0, 0), **reach},
            "tern": {"sites": places(90, 0), **reach},
        },
        "uncertainty": {"draws": 50},
        "output": {"figures": [], "geotiff": False},
    }
    found = findings_in(overlap.run_study(sections, tmp_path, **QUIET)).dropna(subset="verdict")
    assert found.set_index(["predator", "topic"])["verdict"].to_dict() == {
        ("seal", "trend"): "Sound",
        ("seal", "level"): "Sound",
        ("tern", "trend"): "Sound",
        ("tern", "level"): "Use with care",
    }
    assert found.set_index("rank").loc[3, ["topic", "predator"]].tolist() == ["level", "seal"]
    doubts = findings_in(tmp_path, "doubt")["statement"]
    assert ["tern" in text and "seal" not in text for text in doubts] == [True]


def test_a_wide_level_does_not_weaken_a_trend_from_which_it_cancels(tmp_path):
    found = findings_in(run_on(tmp_path, cod=noisy([1, 2, 4, 8]))).set_index("topic")
    assert found.loc["level", "verdict"] == "Weak"
    assert (
        "could be" not in found.loc["trend", "reason"]
    )  # its only doubt is that it is not our model
    assert found.loc["trend", "verdict"] == "Use with care"


def stray_study(**survey):
    """Quarter 2 has 7 hauls, of a hundred times the cod, in one year."""
    periods = [
        ({"year": year, "quarter": quarter}, 10) for year in (2001, 2002) for quarter in (1, 3)
    ]
    table = pd.concat([ocean(periods, 60), ocean([({"year": 2002, "quarter": 2}, 1000)], 7)])
    diet = pd.DataFrame([keys for keys, _ in periods]).assign(
        site="s0", cod=[20, 25, 22, 18], eel=20
    )
    return {
        "survey": {"files": table.assign(eel=np.resize([0, 3, 5, 4.0], len(table))), **survey},
        "prey": {"cod": {}, "eel": {}},
        "grid": OCEAN,
        "surface": {"formula": "f(year, quarter)"},
        "predators": {"seal": {"sites": places(0, 0), "kernel": "range", "range_km": 50}},
        "uncertainty": {"draws": 25},
        "checks": {"folds": 0, "retrospective_years": 0},
        "output": {"figures": [], "geotiff": False},
        "response": {"diet": diet, "availability": "seal", "model": "composition", "method": "ml"}
        | {"likelihood": "multinomial", "starts": 1, "priors": {"m": 1}, "measure": "mass"},
        "consumption": {"energy_density": {"cod": 1000, "eel": 1000}, "need": 1000},
    }


def test_stray_hauls_make_no_quarter_unless_it_is_asked_for(tmp_path, warned):
    out = overlap.run_study(stray_study(), tmp_path, until="availability", **QUIET)
    assert set(pd.read_csv(out / "availability/seal.csv")["quarter"]) == {1, 3}
    assert warned("stray-hauls", "7 of 247", periods=[{"quarter": 2}])
    assert not warned("thin-period")
    assert "240 survey records from quarters 1 and 3" in first_screen(out)


@pytest.mark.parametrize("command", [overlap.check_study, overlap.run_study])
def test_a_diet_in_a_quarter_that_was_left_out_is_told_how_to_keep_it(
    command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sections = stray_study()
    sections["response"]["diet"].loc[0, "quarter"] = 2
    with pytest.raises(overlap.InputError, match=r"quarters = \[1, 2, 3\]"):
        command(sections)


@pytest.mark.slow
def test_a_thin_period_that_is_kept_is_marked_and_in_no_headline_total_or_trend(tmp_path, warned):
    out = overlap.run_study(stray_study(quarters=[1, 2, 3]), tmp_path, **QUIET)
    assert not warned("stray-hauls")
    for name in ("availability/seal", "rectangles", "indices", "overlap", "consumption"):
        table = pd.read_csv(out / f"{name}.csv")
        assert (table["surveyed"] == (table["quarter"] != 2)).all(), name
    for folder in ("export", "export/seal"):
        assert set(pd.read_csv(out / folder / "predicted.csv")["quarter"]) == {2}
    assert "2" not in set(findings_in(out)["season"]) | set(
        pd.read_csv(out / "trends.csv")["quarter"]
    )
    eaten = pd.read_csv(out / "consumption.csv").query(
        "quantity == 'consumption' and prey == 'cod'"
    )
    total = pd.read_csv(out / "consumption_totals.csv").set_index("prey").loc["cod", "mean"]
    assert total == pytest.approx(eaten[eaten["surveyed"]]["mean"].mean())
    assert total < 0.95 * eaten["mean"].mean()
    assert "without 2 periods" in first_screen(out)


@pytest.mark.parametrize("years", [[2001, 2002], 2002, 2001])
def test_an_export_lists_the_periods_that_are_only_predicted(years, tmp_path):
    draws = xr.DataArray(
        np.random.default_rng(0).gamma(9, size=(30, 1, 2)),
        dims=["draw", "prey", "year"],
        coords={"prey": ["cod"], "year": [2001, 2002], "surveyed": ("year", [True, False])},
    )
    overlap.export_availability(draws.sel(year=years), tmp_path)
    if years == 2001:
        assert not (tmp_path / "predicted.csv").exists()
    else:
        assert pd.read_csv(tmp_path / "predicted.csv")["year"].tolist() == [2002]


def test_a_year_with_a_few_hauls_is_in_no_trend(warned):
    table = pd.concat(
        [
            ocean([({"year": year}, 10) for year in (2001, 2002)], 60),
            ocean([({"year": 2003}, 500)], 5),
        ]
    )
    surfaces = overlap.fit_surfaces(
        overlap.read_survey(table, ["cod"]),
        grid=OCEAN,
        surface={"formula": "f(year)"},
        uncertainty={"draws": 25},
        **QUIET,
    )
    found = overlap.compute_availability(
        surfaces, overlap.predator_weights(surfaces, places(0, 0)), **QUIET
    )
    assert overlap.trends(found)[["last_year", "pattern"]].to_numpy().tolist() == [
        [2002, "unclear"]
    ]
    assert warned("thin-period", periods=[{"year": 2003}])
