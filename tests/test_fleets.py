"""Surveys and gears in one model: their catchability, spread and units, and where they meet."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUIET, fit, lonlat
from exchanges import HH, HL
from reports import findings_in
from test_default_model import OCEAN, ocean
from warned import listening, warns

import overlap
from overlap import InputError

YEARS = range(2001, 2005)
LEVELS = "f(year) + f(survey)"
CONFOUNDED = {f"confounded-with-{cause}" for cause in ("year", "season", "area")}


def survey(name, mean, years=YEARS, count=60, shape=4, **columns):
    """A steady stock, whose mean catch in this survey is `mean`."""
    periods = [({"year": year, "survey": name} | columns, mean) for year in years]
    return ocean(periods, count, seed=sum(map(ord, name + str(columns))), shape=shape)


def both(*tables):
    return pd.concat(tables, ignore_index=True)


def fitted(table, formula=LEVELS, **keys):
    return fit(table, formula=formula, options={"grid": OCEAN}, **keys)


def means(surfaces):
    return surfaces.density("cod").mean(["y", "x"]).to_numpy()


@pytest.fixture(scope="module")
def late():
    """A second survey starts halfway, catches five times as much, and has more hauls."""
    return both(survey("main", 10), survey("late", 50, YEARS[2:], 150))


@pytest.fixture(scope="module")
def joint(late):
    with listening() as warned:
        surfaces = fitted(late, None, draws=50)
    return surfaces, {warning.code for warning in warned()}


def test_a_second_survey_is_no_rise_in_the_stock(joint):
    surfaces, codes = joint
    assert means(surfaces) == pytest.approx(10, rel=0.15)
    assert not codes & {*CONFOUNDED, "fleets-pooled", "peak-above-catches", "total-scaled"}
    late, main = surfaces.catchability().set_index("survey").sort_index().itertuples()
    assert late.estimate == pytest.approx(52.6 / 9.38, rel=0.03)  # the means of the shared years
    assert 4.5 < late.lower < late.estimate < late.upper < 7
    assert (main.reference, main.estimate, main.lower, late.reference) == (True, 1, 1, False)
    assert (main.shared_in_time, late.shared_in_time, late.hauls) == (0.5, 1, 300)
    assert min(main.shared_in_place, late.shared_in_place) > 0.9


def test_the_stratified_mean_is_the_references_own(joint):
    indices = overlap.survey_indices(joint[0], **QUIET).query("index == 'stratified_mean'")
    assert indices["estimate"].to_numpy() == pytest.approx(10, rel=0.25)


def test_a_season_that_the_reference_never_fished_has_a_stratified_mean():
    table = both(survey("a", 10, quarter=1), survey("b", 50, quarter=3))
    indices = overlap.survey_indices(fitted(table, "f(year, quarter) + f(survey)"), **QUIET)
    means = indices.pivot(index=["year", "quarter"], columns="index", values="estimate")
    assert (means["stratified_mean"] / means["mean_density"]).to_numpy() == pytest.approx(
        1, abs=0.2
    )


def test_a_few_hauls_in_many_years_are_not_the_reference():
    table = both(survey("thin", 10, count=3), survey("full", 50, YEARS[2:]))
    assert fitted(table).catchability().query("reference")["survey"].item() == "full"


def test_saved_surfaces_keep_their_fleets(joint, tmp_path):
    joint[0].save(tmp_path / "s.npz")
    again = overlap.load_surfaces(tmp_path / "s.npz")
    pd.testing.assert_frame_equal(again.catchability(), joint[0].catchability())


def test_another_reference_changes_only_the_units(late):
    first, second = (fitted(late, reference={"survey": name}) for name in ("main", "late"))
    ratio = first.catchability().set_index("survey")["estimate"]["late"]
    assert means(second) / means(first) == pytest.approx(ratio, rel=0.01)
    points = pd.DataFrame({"lon": -30, "lat": 40, "year": 2004, "survey": ["main", "late"]})
    at_main, at_late = first.predict(points)["estimate"][0].values
    assert at_late / at_main == pytest.approx(ratio, rel=0.01)


@pytest.mark.parametrize("family", ["delta-gamma", "delta-lognormal", "log-cpue"])
def test_a_surveys_units_do_not_move_the_reference(late, family):
    in_grams = late.assign(cod=late["cod"] * np.where(late["survey"] == "late", 1e6, 1))
    plain, scaled = (fitted(table, family=family) for table in (late, in_grams))
    assert means(scaled) == pytest.approx(means(plain), rel=1e-3)


@pytest.mark.parametrize("formula", [LEVELS, LEVELS + " + field(x, y, k=20)"])
@pytest.mark.parametrize(("shape", "spread"), [(8, 1), (1, 8)])
def test_each_survey_has_its_own_spread(formula, shape, spread):
    table = both(survey("main", 10, shape=8, count=100), survey("rough", 10, YEARS[2:], 200, shape))
    found = fitted(table, formula).catchability().set_index("survey")["spread"]
    assert found["rough"] == pytest.approx(spread, rel=0.25)


def test_a_noisy_survey_counts_for_less():
    """Weighted alike, the two would give 2004's change an SE of 0.13; the steady one has 0.03."""
    table = both(survey("main", 10, shape=40), survey("rough", 10, YEARS[2:], shape=0.5))
    draws = overlap.area_indices(fitted(table, draws=100), **QUIET).query("index == 'mean'")
    assert np.log(draws["upper"] / draws["lower"]).max() / 4 < 0.04


@pytest.mark.parametrize("family", ["tweedie", "quasi-poisson", "negative-binomial"])
def test_families_of_one_stage_find_the_ratio(late, family):
    table = fitted(late.assign(cod=late["cod"].round()), family=family).catchability()
    assert table.set_index("survey")["estimate"]["late"] == pytest.approx(5, rel=0.15)


def test_a_formula_that_pools_unlike_surveys_is_told_so(late):
    with warns("fleets-pooled", "f(survey)", prey=["cod"]):
        assert fitted(late, "f(year)").catchability().empty
    with listening() as warned:
        fitted(both(survey("main", 10), survey("twin", 10)), "f(year)")
    assert not warned("fleets-pooled")


def moved(table, east_km):
    x, y = np.random.default_rng(east_km % 7).uniform(-100, 100, (2, len(table)))
    return table.assign(**dict(zip(("lon", "lat"), lonlat(x + east_km, y), strict=True)))


@pytest.mark.parametrize(
    ("tables", "causes"),
    [
        ([survey("a", 10, YEARS[:2]), survey("b", 50, YEARS[2:])], {"year"}),
        ([survey("a", 10, YEARS[:3]), survey("b", 50, YEARS[2:])], set()),
        ([survey("a", 9, YEARS[:2]), survey("b", 9, YEARS[2:]), survey("c", 9, YEARS[1:3])], set()),
        ([survey("a", 10, quarter=1), survey("b", 50, quarter=3)], {"season"}),
        ([survey("a", 10), moved(survey("b", 50), 200)], {"area"}),
        ([survey("a", 10), moved(survey("b", 50), 120)], set()),
        (  # hauls with no label may be of either
            [
                survey("a", 10, YEARS[:2]),
                survey("b", 50, YEARS[2:]),
                survey("c", 9).assign(survey=None),
            ],
            {"year"},
        ),
        (  # they share years and waters, but never both at once
            [
                survey("a", 9, YEARS[:2]),
                moved(survey("a", 9, YEARS[2:]), 300),
                moved(survey("b", 9, YEARS[:2]), 301),
            ],
            {"area"},
        ),
    ],
)
def test_what_catchability_cannot_be_told_from_is_named(warned, tables, causes):
    table = both(*tables)
    periods = "f(year, quarter)" if "quarter" in table else "f(year)"
    found = fitted(table, f"{periods} + f(survey)").catchability()
    assert set(found["confounded_with"]) - {""} == causes
    assert {w.code for w in warned()} & CONFOUNDED == {f"confounded-with-{c}" for c in causes}


@pytest.mark.parametrize(("eastern", "named"), [("inshore", True), ("main", False)])
def test_areas_fitted_apart_are_named_if_their_surveys_differ(warned, eastern, named):
    table = survey("main", 10)
    east = table["lon"] > -30
    table = table.assign(survey=np.where(east, eastern, "main"), part=np.where(east, "E", "W"))
    fitted(table, "f(year)", areas="part")
    assert bool(warned("confounded-with-area", prey=["cod"])) == named


@pytest.mark.slow
@pytest.mark.parametrize(("last", "weak"), [(2, True), (3, False)])
def test_a_trend_across_a_change_of_survey_is_weak(tmp_path, blank_figures, last, weak):
    table = both(survey("old", 10, YEARS[:last], 100, 20), survey("new", 50, YEARS[2:], 100, 20))
    study = {"survey": {"files": table}, "prey": {"cod": {}}, "grid": OCEAN}
    study |= {"uncertainty": {"draws": 50}, "checks": {"folds": 0, "retrospective_years": 0}}
    study["output"] = {"figures": ["png"] * weak, "geotiff": False}
    overlap.run_study(study, tmp_path, **QUIET)
    assert (tmp_path / "maps/catchability.png").exists() == weak
    trend = findings_in(tmp_path).query("topic == 'trend'")
    assert set(trend["verdict"] == "Weak") == {weak}
    series = findings_in(tmp_path).query("topic == 'series'")
    assert series["estimate"].between(series["lower"], series["upper"]).all()
    assert set(pd.read_csv(tmp_path / "catchability.csv")["survey"]) == {"old", "new"}
    assert set(pd.read_csv(tmp_path / "hauls.csv")["survey"]) == {"old", "new"}
    assert "Surveys and gears" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_hauls_with_no_gear_are_a_gear_of_their_own(warned):
    table = both(survey("s", 10, gear="GOV"), survey("s", 30, count=40, gear=None))
    found = fitted(table, "f(year) + f(gear)").catchability().set_index("gear")["estimate"]
    assert found.to_dict() == pytest.approx({"GOV": 1, "unknown": 3}, rel=0.15)
    assert warned("filled", 160, "unknown")


def test_a_survey_name_for_each_year_is_a_cruise(warned):
    table = both(*(survey(f"cruise {year}", 10 * (year - 2000), [year]) for year in YEARS))
    surfaces = fitted(table, None)
    assert means(surfaces) == pytest.approx(table.groupby("year")["cod"].mean().to_numpy(), rel=0.1)
    assert warned("as-read", "cruise 2001")
    assert not warned("confounded-with-year")


def test_each_survey_has_its_own_unit_of_effort():
    trawl = survey("trawl", 10, effort=0.5, effort_units="h")
    dredge = survey("dredge", 3, YEARS[2:], effort=100, effort_units="m2")
    surfaces = fitted(both(trawl, dredge))
    assert surfaces.units == {"cod": "catch per h"}
    assert means(surfaces) == pytest.approx(20, rel=0.15)
    found = surfaces.catchability().set_index("survey").loc["dredge"]
    assert (found["units"], found["estimate"]) == ("catch per m2", pytest.approx(0.0015, rel=0.15))
    assert fitted(both(trawl, dredge), reference={"survey": "dredge"}).units["cod"].endswith("m2")
    with pytest.raises(InputError, match=r"Add f\(survey\)"):
        fitted(both(trawl, dredge), "f(year)")
    with pytest.raises(InputError, match="column called survey"):
        overlap.read_survey(both(trawl, dredge).drop(columns="survey"), ["cod"])


def test_datras_files_and_a_plain_table_read_as_two_surveys():
    own = pd.DataFrame({"lon": [1, 2], "lat": 56, "date": "2001-02-03", "cod": [0, 7]})
    files = [pd.DataFrame([HH]), pd.DataFrame([HL]), own.assign(survey="dredge")]
    table = overlap.read_survey(files, ["cod"]).table
    assert table[["survey", "year", "quarter", "cod"]].to_numpy().tolist() == [
        ["S", 2001, 1, 10],
        ["dredge", 2001, 1, 0],
        ["dredge", 2001, 1, 7],
    ]
    assert table["units of cod"].tolist() == ["count h-1", "catch", "catch"]
    with pytest.raises(InputError, match="Give those a date"):
        overlap.read_survey([*files[:2], own.drop(columns="date")], ["cod"])


@pytest.mark.slow
def test_turbot_of_two_real_surveys(data, warned):
    hauls = overlap.read_survey(data / "turbot/*.gz", ["turbot"], years=[2004, 2015], quarters=[3])
    assert hauls.table["survey"].value_counts().between(3300, 3400).all()
    formula = "f(year) + te(x, y, k=8) + s(log(depth), k=6) + f(survey, gear)"
    keys = {"grid": {"cell_km": 20}, "uncertainty": {"draws": 0}, "surface": {"formula": formula}}
    found = overlap.fit_surfaces(hauls, **keys, **QUIET).catchability().set_index("gear")
    # The otter trawl against the widest beam, in the rectangles and years that both fished
    rates = hauls.table.pivot_table("turbot", ["year", "rectangle"], "gear")
    paired = rates[["GOV", "BT8"]].dropna().sum()
    assert found["estimate"]["GOV"] == pytest.approx(paired["GOV"] / paired["BT8"], rel=0.2)
    assert not {warning.code for warning in warned()} & CONFOUNDED
