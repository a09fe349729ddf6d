"""Prey by age: reading aged fish, the key and its error, and indices for assessments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import QUIET, lonlat
from exchanges import HH, HL, KEY
from scipy import special
from test_default_model import OCEAN
from warned import listening

import overlap
from overlap import InputError
from overlap.survey.simulated_ages import SimulatedStock

YOUNG = {"young": {"species": "cod", "age": 1}}
TWO = YOUNG | {"old": {"species": "cod", "age": [2, np.inf]}}
THREE = {f"cod{age}": {"species": "cod", "age": age} for age in (1, 2)}
THREE["cod3"] = {"species": "cod", "age": [3, np.inf]}
CA = KEY | {"SpecCodeType": "W", "SpecCode": 126436, "LngtCode": 1, "AreaCode": "41E7"}
CA |= {"LngtClass": 30, "AgeRings": 1, "PlusGr": -9, "CANoAtLngt": 1}


def logistic(switch_cm, years=(2001,), hauls=40, seed=1):
    """Ten fish a haul at each length, and one aged. Half are young at `switch_cm(year, x)`."""
    random, lengths = np.random.default_rng(seed), np.arange(15, 44, 2)
    x, y = random.uniform(-100, 100, (2, hauls * len(years)))
    stations = pd.DataFrame({"year": np.repeat(years, hauls), "east_km": x})
    stations["lon"], stations["lat"] = lonlat(x, y)
    rows = stations.reset_index(names="haul").merge(pd.Series(lengths, name="length_cm"), "cross")
    chance = special.expit((switch_cm(rows["year"], rows["east_km"]) - rows["length_cm"]) / 2)
    aged = rows[["haul", "length_cm"]].assign(age=2 - (random.random(len(rows)) < chance))
    truth = (10 * chance).groupby(rows["haul"]).sum()
    return rows.assign(species="cod", catch=10), aged, truth


def total_draws(hauls, prey="young"):
    return hauls.table[prey].to_numpy() @ np.exp(hauls.key_errors[prey])


def test_the_key_follows_growth_that_differs_between_places():
    catches, aged, truth = logistic(lambda _, x: 30 + x / 20, hauls=80)
    table = overlap.read_survey(catches, TWO, ages=aged).table
    assert (table["young"] + table["old"]).to_numpy() == pytest.approx(150, rel=1e-5)
    assert (table["young"] - truth).std() < truth.std() / 2  # one key for all places gives 1
    assert table["young"].sum() == pytest.approx(truth.sum(), rel=0.03)


def test_each_year_has_its_key_and_one_with_few_otoliths_borrows(warned):
    switch = {2001: 26, 2002: 34, 2003: 30, 2004: 30}
    catches, aged, truth = logistic(lambda year, _: year.map(switch), list(switch), 25)
    aged = aged[(aged["haul"] < 75) | ((aged["haul"] == 75) & (aged["length_cm"] < 22))]
    hauls = overlap.read_survey(catches, YOUNG, ages=aged)
    years = hauls.table["year"]
    ratios = hauls.table["young"].groupby(years).sum() / truth.groupby(years).sum()
    sampled = 10 * (aged["age"] == 1).groupby(aged["haul"].map(years)).sum()
    assert (hauls.table["young"].groupby(years).sum() / sampled)[:3].to_numpy() == pytest.approx(
        1, abs=0.03
    )
    assert ratios[2004] == pytest.approx(1, abs=0.25)  # though its three otoliths are all young
    errors = pd.DataFrame(hauls.key_errors["young"]).groupby(years).mean().std(axis=1)
    assert errors[2004] > 2 * errors[:3].max()
    assert {period["year"] for w in warned("few-ages") for period in w.periods} == {2004}


@pytest.mark.parametrize(
    ("unplaced", "code"), [(slice(None, None, 3), "filled"), (slice(None), "as-read")]
)
def test_aged_fish_with_no_position_still_make_the_key(warned, unplaced, code):
    catches, aged, truth = logistic(lambda *_: 30)
    aged = aged.drop(columns="haul").join(catches[["year", "lon", "lat"]])
    aged.loc[aged.index[unplaced], ["lon", "lat"]] = np.nan
    table = overlap.read_survey(catches, YOUNG, ages=aged).table
    assert table["young"].sum() == pytest.approx(truth.sum(), rel=0.03)
    assert warned(code, "position")


def test_the_keys_of_two_species_have_independent_errors():
    catches, aged = (
        pd.concat([table.assign(species="cod"), table.assign(species="whiting")])
        for table in logistic(lambda *_: 30)[:2]
    )
    prey = YOUNG | {"whiting": {"species": "whiting", "age": 1}}
    both = overlap.read_survey(catches, prey, ages=aged)
    correlation = np.corrcoef(total_draws(both), total_draws(both, "whiting"))[0, 1]
    assert abs(correlation) < 0.45  # three SEs, with 50 pairs of draws


def test_the_keys_error_is_that_of_the_otoliths():
    """The Fisher information of a logistic regression gives the SD of the total in closed form."""
    catches, aged, _ = logistic(lambda *_: 30, hauls=60)
    lengths = np.arange(15, 44, 2)
    chance, design = special.expit((30 - lengths) / 2), np.column_stack([np.ones(15), lengths])
    slope = design.T @ (chance * (1 - chance))
    information = 60 * design.T * (chance * (1 - chance)) @ design
    expected = np.sqrt(slope @ np.linalg.solve(information, slope)) / chance.sum()
    found = np.log(total_draws(overlap.read_survey(catches, YOUNG, ages=aged))).std()
    assert found == pytest.approx(expected, rel=0.35)


def test_hauls_that_differ_keep_their_own_ages_and_widen_the_error_of_the_rest():
    shifts = np.repeat(np.random.default_rng(2).normal(0, 4, 80), 15)
    catches, aged, truth = logistic(lambda *_: 30 + shifts, hauls=80)
    hauls = overlap.read_survey(catches, YOUNG, ages=aged[aged["haul"] < 40])
    errors = np.log(hauls.table["young"] / truth)
    assert errors[:40].std() < 0.6 * errors[40:].std()
    assert hauls.key_errors["young"][40:].std() == pytest.approx(errors[40:].std(), rel=0.35)


def test_a_haul_with_many_otoliths_far_from_the_key_is_believed():
    shifts = np.repeat(np.r_[-10, np.random.default_rng(2).normal(0, 2, 39)], 15)
    catches, aged, truth = logistic(lambda *_: 30 + shifts)
    own = [logistic(lambda *_: 20, hauls=1, seed=seed)[1] for seed in range(8)]
    table = overlap.read_survey(catches, YOUNG, ages=pd.concat([aged, *own])).table
    assert table["young"][0] == pytest.approx(truth[0], rel=0.15)


@pytest.mark.parametrize("change", ["nines", "serial", "counted", "classes"])
def test_aged_fish_as_people_write_them(change):
    catches, aged, _ = logistic(lambda *_: 30, hauls=30)
    expected, keys = overlap.read_survey(catches, YOUNG, ages=aged).table["young"].sum(), {}
    if change == "nines":
        aged = pd.concat([aged, aged[:100].assign(age=99)])
    elif change == "serial":
        aged = aged.assign(number=np.arange(len(aged)) ** 2)
    elif change == "counted":
        aged = pd.concat([aged.assign(antal=1), aged.assign(age=2, antal=0)])
        keys = {"columns": {"count": "antal"}}
    else:
        catches = catches.assign(length_cm=catches["length_cm"] // 5 * 5)
    found = overlap.read_survey(catches, YOUNG, ages=aged, **keys).table["young"].sum()
    assert found == pytest.approx(expected, rel=0.03)


def test_a_year_that_aged_only_large_fish_is_named(warned):
    catches, aged, _ = logistic(lambda *_: 30, (2001, 2002), 12)
    overlap.read_survey(catches, YOUNG, ages=aged[(aged["haul"] < 12) | (aged["length_cm"] > 32)])
    assert warned("few-ages", "2002")


def test_ages_whose_lengths_do_not_overlap_are_told_apart():
    catches, aged, _ = logistic(lambda *_: 30, hauls=20)
    catches, aged = (rows[~rows["length_cm"].between(25, 35)] for rows in (catches, aged))
    aged = aged.assign(age=1 + (aged["length_cm"] > 30))
    draws = total_draws(overlap.read_survey(catches, YOUNG, ages=aged))
    assert np.quantile(draws, [0.025, 0.975]) == pytest.approx(1000, rel=0.05)


def test_a_year_with_no_ages_is_named_and_unknown(warned):
    catches, aged, _ = logistic(lambda *_: 30, (2001, 2002, 2003), 12)
    catches.loc[catches["haul"] == 12, "catch"] = 0  # keeping the empty hauls would bias its mean
    table = overlap.read_survey(catches, YOUNG, ages=aged[~aged["haul"].between(12, 23)]).table
    assert table["young"].isna().groupby(table["year"]).mean().tolist() == [0, 1, 0]
    assert warned("few-ages", "2002", prey=["young"], periods=[{"year": 2002}])


def test_a_well_aged_survey_gets_no_warning_about_ages(warned):
    catches, aged, _ = logistic(lambda *_: 30, hauls=12)
    overlap.read_survey(catches, TWO, ages=aged)
    assert not {"few-ages", "unaged-lengths", "filled"} & {w.code for w in warned()}
    overlap.read_survey(catches, TWO, ages=aged[aged["length_cm"].between(24, 36)])
    assert warned("unaged-lengths", "60%", prey=["young"])


def from_ca(rows, prey=TWO, hauls=({},), catches=({}, {"LngtClass": 50})):
    blocks = ((HH, hauls), (HL, catches), (CA, rows))
    return overlap.read_survey([pd.DataFrame([b | row for row in r]) for b, r in blocks], prey)


SORTED = [
    {"LngtClass": 30, "AgeRings": 1, "CANoAtLngt": 150},
    {"LngtClass": 30, "AgeRings": 2, "CANoAtLngt": 50},
    {"LngtClass": 50, "AgeRings": 3, "CANoAtLngt": 200},
]


def test_ca_rows_count_their_fish_and_give_only_age_at_length():
    others = [{"AgeRings": -9, "CANoAtLngt": 999}, {"SpecCode": 126438, "CANoAtLngt": 999}]
    hauls = from_ca(SORTED + others)
    assert hauls.table[["young", "old"]].iloc[0].tolist() == pytest.approx([7.5, 12.5], abs=0.15)
    counts = hauls.records.query("record == 'age rows'").set_index("reason")["count"]
    assert (counts["no age"], counts["other species"]) == (1, 1)


def test_a_fish_with_no_haul_still_counts_and_lengths_may_be_in_mm():
    rows = [r | {"HaulNo": 77, "LngtCode": ".", "LngtClass": 10 * r["LngtClass"]} for r in SORTED]
    assert from_ca(rows).table["young"].item() == pytest.approx(7.5, abs=0.15)


@pytest.mark.parametrize("code", ["00E7", "41A5", "41M9"])
def test_an_area_code_that_only_looks_like_a_rectangle_is_no_position(code):
    rows = [row | {"AreaCode": code} for row in SORTED]
    assert from_ca(rows).table["young"].item() == pytest.approx(7.5, abs=0.15)


def test_a_plus_group_serves_as_older_but_not_as_an_age():
    rows = [SORTED[0], *(row | {"AgeRings": 2, "PlusGr": "+"} for row in SORTED[1:])]
    assert from_ca(rows).table["old"].item() == pytest.approx(12.5, abs=0.15)
    with pytest.raises(InputError, match=r"age = \[2, inf\]"):
        from_ca(rows, THREE)


def test_catches_that_state_their_ages_need_no_key():
    rows = pd.DataFrame({"age": ["1", "2", "3+"], "catch": [5, 3, 1]})
    rows = rows.assign(haul=1, lon=1, lat=56, species="cod")
    hauls = overlap.read_survey(rows, TWO)
    assert (hauls.table[list(TWO)].iloc[0].tolist(), hauls.key_errors) == ([5, 4], {})
    with pytest.raises(InputError, match=r"age = \[3, inf\]"):
        overlap.read_survey(rows, {"cod": {"age": 3}})


@pytest.mark.parametrize("age", [1.5, -1, [3, 2], [np.inf, np.inf], [1, 2, 3], "old", True])
def test_an_impossible_age_is_refused(age):
    with pytest.raises(InputError, match="whole years"):
        overlap.read_survey(pd.DataFrame(), {"cod": {"age": age}})


def test_ages_that_are_missing_unjoined_or_unused_are_never_silent(warned):
    catches, aged, _ = logistic(lambda *_: 30, (2001, 2002), 3)
    for ages, message in [
        (None, "needs aged fish"),
        (aged.assign(haul=aged["haul"] + 100), "has one haul in the survey"),
        (aged.drop(columns="haul"), "has no year"),
        (aged.assign(age=1.5), "whole years"),
        (aged.assign(species="haddock"), "No fish of young was aged"),
    ]:
        with pytest.raises(InputError, match=message):
            overlap.read_survey(catches, YOUNG, ages=ages)
    overlap.read_survey(catches, ["cod"], ages=aged)
    assert warned("no-effect", "ages")


def test_the_keys_error_is_in_the_draws_and_opposes_neighbouring_ages():
    """Every haul caught nearly the same, so the key's error is almost all that there is."""
    catches, aged, _ = logistic(lambda *_: 30)
    catches["catch"] *= np.random.default_rng(1).lognormal(0, 0.02, 40)[catches["haul"]]
    hauls = overlap.read_survey(catches, TWO, ages=aged[aged["haul"] < 5])
    keys = {"grid": OCEAN, "uncertainty": {"draws": 100}} | QUIET
    for formula in ("x", "field(x, y, k=10)"):
        exact, found = (
            overlap.age_indices(overlap.fit_surfaces(each, surface={"formula": formula}, **keys))
            for each in (replace(hauls, key_errors={}), hauls)
        )
        of_key = np.log(total_draws(hauls)).std()
        assert exact.table["log_sd"][0] < of_key / 4
        assert found.table["log_sd"][0] == pytest.approx(of_key, rel=0.15)
        assert found.covariance.query("age == 1 and other_age == 2")["correlation"].item() < -0.8


@pytest.fixture(scope="module")
def stock():
    catches, aged, truth = SimulatedStock(seed=2).survey(range(2001, 2007), 50)
    with listening():
        hauls = overlap.read_survey(catches, THREE, ages=aged[~aged["haul"].between(251, 300)])
        keys = {"surface": {"formula": "f(year)"}, "uncertainty": {"draws": 50}}
        surfaces = overlap.fit_surfaces(hauls, grid={"cell_km": 40}, **keys, **QUIET)
    return surfaces, overlap.age_indices(surfaces, **QUIET), truth


def test_indices_at_age_match_what_was_truly_caught(stock):
    _, indices, truth = stock
    table = indices.table.query("surveyed").pivot(index="year", columns="age", values="estimate")
    caught = truth.groupby(np.repeat(range(2001, 2007), 50)).mean()[:5]
    caught[3] += caught[4] + caught[5]
    assert np.log(table / caught[[1, 2, 3]]).abs().mean(axis=None) < 0.06
    row = indices.table.query("year == 2003 and age == 2").iloc[0]
    assert (row["stock"], row["cohort"], row["last_age"]) == ("cod", 2001, 2)


def test_the_covariance_and_the_consistency_follow_from_the_table(stock):
    _, indices, _ = stock
    for year, rows in indices.covariance.groupby("year"):
        matrix = rows.pivot(index="age", columns="other_age", values="covariance").to_numpy()
        assert np.linalg.eigvalsh(matrix).min() > 0, year
        sds = indices.table.loc[indices.table["year"] == year, "log_sd"]
        assert np.diag(matrix) == pytest.approx(sds.to_numpy() ** 2)
    # With a level for each of five years and no other term, their errors are nearly independent.
    own = indices.covariance.query("age == other_age and year < 2006")
    assert own["relative_covariance"].sum() / own["covariance"].sum() == pytest.approx(0.8, abs=0.1)
    for name, column in {"mean_density": "estimate", "stratified_mean": "stratified_mean"}.items():
        logs = np.log(indices.table.pivot(index="age", columns="year", values=column).to_numpy())
        first, then = logs[0, :4], logs[1, 1:5]  # the last year has no ages
        found = indices.consistency.set_index("index").loc[name]
        assert (found["cohorts"], found["age"]) == (4, 1)
        assert found["correlation"] == pytest.approx(np.corrcoef(first, then)[0, 1])
        assert found["scatter"] == pytest.approx(np.std(then - first, ddof=1))


def test_the_survey_file_has_what_sam_reads_and_no_year_without_ages(stock, tmp_path):
    _, indices, _ = stock
    indices.write_sam(tmp_path / "survey.dat")
    _, count, name, years, times, ages, *rows = (tmp_path / "survey.dat").read_text().splitlines()
    assert (count, name[0].isalpha(), years, ages) == ("101", True, "2001 2005", "1 3")
    assert times == "1 1 0.125 0.125"  # the middle of February
    expected = indices.table.pivot(index="year", columns="age", values="estimate")[:5]
    np.testing.assert_allclose(np.loadtxt(rows), np.c_[np.ones(5), expected], rtol=1e-5)
    gap = indices.table.assign(surveyed=indices.table["year"] != 2002)
    replace(indices, table=gap).write_sam(tmp_path / "gap.dat")
    assert (tmp_path / "gap.dat").read_text().splitlines()[7] == "1 -1 -1 -1"
    with pytest.raises(InputError, match="stock is 'hake'"):
        indices.write_sam(tmp_path / "survey.dat", "hake")


def test_saved_surfaces_keep_their_ages_and_others_have_none(stock, surfaces, tmp_path):
    stock[0].save(tmp_path / "s.npz")
    again = overlap.age_indices(overlap.load_surfaces(tmp_path / "s.npz"), **QUIET)
    pd.testing.assert_frame_equal(again.table, stock[1].table)
    with pytest.raises(InputError, match="No prey has an age"):
        overlap.age_indices(surfaces)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_study_writes_its_ages_and_reads_them_again_from_its_folder(tmp_path):
    catches, aged, _ = SimulatedStock().survey(range(2001, 2007), 30)
    study = {"survey": {"files": catches, "ages": aged}, "prey": THREE, "grid": {"cell_km": 40}}
    study |= {"surface": {"formula": "f(year)"}, "checks": {"folds": 0, "retrospective_years": 0}}
    tables = []
    for folder, runs, figures in [("once", [30], ["png"]), ("twice", [10, 30], [])]:
        study["output"] = {"figures": figures, "geotiff": False}
        for draws in runs:  # the second run takes the hauls and the key's errors from the first
            overlap.run_study(study, tmp_path / folder, draws=draws, **QUIET)
        tables.append(pd.read_csv(tmp_path / folder / "ages/covariance.csv"))
    pd.testing.assert_frame_equal(*tables)
    assert (tmp_path / "once/ages/cod.dat").read_text().splitlines()[3] == "2001 2006"
    assert {"cohorts_cod", "consistency_cod"} <= {p.stem for p in tmp_path.glob("once/maps/*")}
    assert "od aged 2" in (tmp_path / "once/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_real_otoliths_give_the_catches_at_age_of_icess_own_keys(data):
    prey = {f"cod{age}": {"species": "cod", "age": age} for age in (1, 2, 3)}
    keys = {"years": [2014, 2015], "quarters": [1]}
    files = [path for path in (data / "ns-ibts").iterdir() if path.stem.endswith(("14", "15"))]
    ours = overlap.read_survey(files, prey, **keys)
    theirs = overlap.read_survey(data / "ices-cpue-at-age.zip", prey, **keys).table
    for name in prey:
        caught = np.exp(ours.key_errors[name]) * ours.table[[name]].to_numpy()
        draws = np.log(pd.DataFrame(caught).groupby(ours.table["year"]).mean())
        gaps = draws.mean(axis=1) - np.log(theirs.groupby("year")[name].mean())
        assert (abs(gaps) < 2 * draws.std(axis=1)).all()  # within the error of the key
        assert (draws.std(axis=1) < 0.04).all()
