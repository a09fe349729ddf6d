"""Seasons of the user's own, and periods that are stray or not periods at all."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET, fit, places
from test_default_model import OCEAN, ocean
from warned import warns

import overlap
from overlap import InputError
from overlap.diet.samples import read_diet
from overlap.response.settings import ResponseSettings
from overlap.survey.simulation import as_exchange

pytestmark = pytest.mark.usefixtures("brief_evidence")

SEASONS = {"summer": [7, 6], "winter": [1, 2, 12]}
MEANS = {"2009-12-20": 40, "2010-01-15": 40, "2010-07-01": 5, "2010-12-20": 10, "2011-06-20": 20}


@pytest.fixture(scope="module")
def dated():
    return ocean([({"date": date}, mean) for date, mean in MEANS.items()], 40)


def study(table, **survey):
    return {"survey": {"files": table, **survey}, "prey": {"cod": {}}, "grid": OCEAN}


def test_a_winter_belongs_to_the_year_in_which_it_ends(dated):
    hauls = overlap.read_survey(dated, ["cod"], seasons=SEASONS)
    assert hauls.table.groupby(["year", "season"], sort=False).size().to_dict() == {
        (2010, "winter"): 80,
        (2010, "summer"): 40,
        (2011, "winter"): 40,
        (2011, "summer"): 40,
    }
    assert len(overlap.read_survey(dated, ["cod"], seasons=SEASONS, years=[2011, 2011]).table) == 80
    with warns("left-out", "80 of 200", "seasons"):
        overlap.read_survey(dated, ["cod"], seasons={"winter": [12, 1]})


def test_datras_months_give_seasons(survey, tmp_path):
    head, rest = as_exchange(survey[:6], {"cod": (126436, 30)}).split("RecordType", 2)[1:]
    months = ["Month", 12, 12, 1, 2, 6, 7]
    rows = [f"{row},{month}\n" for row, month in zip(head.splitlines(), months, strict=True)]
    (tmp_path / "a.csv").write_text("RecordType" + "".join(rows) + "RecordType" + rest)
    table = overlap.read_survey(tmp_path / "a.csv", ["cod"], seasons=SEASONS).table
    assert table["year"].tolist() == [2002] * 2 + [2001] * 4
    assert table["season"].tolist() == ["winter"] * 4 + ["summer"] * 2


@pytest.mark.parametrize(
    ("seasons", "message"),
    [
        ({"a": [1, 2], "b": [2, 3]}, "month 2 is named twice"),
        ({"a": [3, 5]}, "one unbroken run"),
        ({"1-2": [1, 2], "12": [12]}, "differs in more than case"),
        ({"a": []}, "one unbroken run"),
        ({"a": [13]}, "less than or equal to 12"),
    ],
)
def test_impossible_seasons_are_refused(dated, seasons, message):
    with pytest.raises(InputError, match=message):
        overlap.read_survey(dated, ["cod"], seasons=seasons)


def test_seasons_and_quarters_are_never_confused(dated):
    quarterly = dated.drop(columns="date").assign(year=2010, quarter=1)
    with pytest.raises(InputError, match="needs each haul's month"):
        overlap.check_study(study(quarterly, seasons=SEASONS))
    seasonal = study(dated, seasons=SEASONS)
    with pytest.raises(InputError, match="Write season"):
        overlap.check_study(seasonal | {"surface": {"formula": "f(quarter)"}})
    with pytest.raises(InputError, match="gives quarters, but the survey has the seasons"):
        overlap.check_study(
            seasonal
            | {"predators": {"seal": {"kernel": "power-law", "sites": places(0, 0, quarter=1)}}}
        )
    with pytest.raises(InputError, match="have a period that the surfaces lack"):
        overlap.check_study(
            seasonal
            | {"predators": {"seal": {"kernel": "power-law", "sites": places(0, 0, month=4)}}}
        )


def test_a_column_that_happens_to_be_called_season_stays_a_covariate(dated):
    hauls = overlap.read_survey(dated.assign(season=["wet", "dry"] * 100), ["cod"])
    surfaces = overlap.fit_surfaces(
        hauls, grid=OCEAN, surface={"formula": "f(season)"}, uncertainty={"draws": 0}, **QUIET
    )
    assert surfaces.density("cod").dims == ("y", "x")


@pytest.mark.slow
def test_a_study_with_seasons_runs_through_to_a_diet(dated, tmp_path, blank_figures):
    diet = pd.DataFrame({"site": "s0", "date": list(MEANS), "cod": list(MEANS.values())})
    sections = study(dated, seasons=SEASONS) | {
        "uncertainty": {"draws": 10},
        "checks": {"folds": 0},
        "output": {"figures": ["png"]},
        "predators": {
            "seal": {"kernel": "power-law", "sites": places(0, 0)},
            "whale": {
                "kernel": "power-law",
                "sites": places([0, 9], [0, 9], date=["2010-12-31", "2010-06-01"]),
            },
        },
        "response": {
            "diet": diet,
            "availability": "seal",
            "model": "rate",
            "method": "ml",
            "availability_error": "fixed",
            "priors": {"m": 1, "t": 1e-9},
        },
    }
    overlap.run_study(sections, tmp_path, progress=False, jobs=1)
    seal, whale = (pd.read_csv(tmp_path / f"availability/{name}.csv") for name in ("seal", "whale"))
    assert seal["season"].tolist() == ["winter", "summer"] * 2
    np.testing.assert_allclose(seal["estimate"], [40, 5, 10, 20], rtol=0.3)
    assert whale[["year", "season"]].values.tolist() == [[2011, "winter"], [2010, "summer"]]
    assert xr.load_dataset(tmp_path / "surfaces.nc")["density"].dims[1:3] == ("year", "season")
    a = pd.read_csv(tmp_path / "response/parameters.csv")["mean"].item()
    assert a == pytest.approx(
        sum(MEANS.values()) / seal["estimate"][[0, 0, 1, 2, 3]].sum(), rel=1e-3
    )


@pytest.mark.parametrize("column", ["month", "date"])
def test_one_cruise_over_the_end_of_a_quarter_is_one_period(column):
    def when(year, month):
        return (
            {"year": year, "month": month} if column == "month" else {"date": f"{year}-{month}-15"}
        )

    def table(*months):
        return ocean([(when(*month), 10) for month in months], 20)

    assert "; 2 periods" in overlap.check_study(study(table((2010, 9), (2010, 10), (2011, 10))))
    assert "; 4 periods" in overlap.check_study(study(table((2010, 3), (2011, 8))))


def test_check_names_a_thin_period_and_the_setting_that_removes_it():
    table = ocean([({"year": year, "quarter": 3}, 10) for year in (2010, 2011, 2012)])
    table.loc[::5, "cod"] = 0
    assert "Warning" not in overlap.check_study(study(table))
    stray = table.assign(quarter=np.where(table.index < 3, 4, 3))
    assert "; 3 periods" in overlap.check_study(study(stray))
    said = overlap.check_study(study(stray, quarters=[3, 4]))
    assert "Q4 has only 3 hauls, in one year" in said
    assert "quarters = [3]" in said
    assert "Warning" not in overlap.check_study(study(stray, quarters=[3]))
    said = overlap.check_study(study(table[45:]))
    assert "2010 has only 5 hauls" in said
    assert "years = [2011, 2012]" in said


def test_two_cruises_in_neighbouring_quarters_are_not_merged_in_silence():
    def table(first):
        cruises = [(year, *cruise) for year in (2010, 2011) for cruise in ((first, 5), (10, 50))]
        return ocean([({"year": year, "month": month}, mean) for year, month, mean in cruises])

    assert "; 4 periods" in overlap.check_study(study(table(8)))
    with warns("changes-missed", "f(year, quarter)"):
        fit(table(9), formula=None, options={"grid": OCEAN})


@pytest.fixture(scope="module")
def winters():
    months = [(2009, 12, 40), (2010, 1, 40), (2010, 12, 5), (2011, 12, 100)]
    table = ocean([({"year": year, "month": month}, mean) for year, month, mean in months])
    hauls = overlap.read_survey(table, ["cod"], seasons={"winter": [12, 1]})
    return hauls, overlap.fit_surfaces(hauls, grid=OCEAN, uncertainty={"draws": 0}, **QUIET)


def test_december_meets_its_own_winter_in_points_and_diets(winters):
    hauls, surfaces = winters
    found = surfaces.predict(hauls.table)["estimate"][0].to_series().groupby(hauls.table["year"])
    np.testing.assert_allclose(found.mean(), [40, 5, 100], rtol=0.2)
    points = places([0, 0], [0, 0], date=["2010-12-20", None], year=2011, season=[None, "Winter"])
    np.testing.assert_allclose(surfaces.predict(points)["estimate"][0], 5, rtol=0.3)
    weights = overlap.predator_weights(surfaces, places(0, 0))
    available = overlap.compute_availability(surfaces, weights, **QUIET)
    diet = pd.DataFrame({"site": "s0", "date": ["2010-12-20", "2011-12-10"], "cod": 1})
    settings = ResponseSettings(model="rate")
    for source in (available, available.sel(season="winter", drop=True)):
        joined = read_diet(diet, source, settings)
        np.testing.assert_allclose(joined.availability.mean[joined.row, 0], [5, 100], rtol=0.3)
    with warns("as-read", "year column"):
        read_diet(diet, overlap.summarise(available), settings)


def test_a_point_in_a_period_that_a_lone_survey_lacks_is_named():
    surfaces = fit(ocean([({"year": 2010}, 10)]), formula="x", options={"grid": OCEAN})
    with warns("thin-period", "year", 1):
        surfaces.predict(places([0, 0], [0, 0], year=[1990, 2010]))


def test_a_surveys_own_seasons_are_its_periods_with_or_without_their_months():
    means = {"fall": 10, "spring": 20, "winter": 70}
    table = ocean([({"year": 2001, "Season": name}, mean) for name, mean in means.items()], 80)
    for seasons in (None, {"winter": [1, 2], "spring": [4, 5], "fall": [9, 10]}):
        hauls = overlap.read_survey(table, ["cod"], seasons=seasons)
        keys = {"surface": {"formula": "f(season)"}, "uncertainty": {"draws": 0}}
        found = overlap.fit_surfaces(hauls, grid=OCEAN, **keys, **QUIET).density("cod")
        assert found["season"].values.tolist() == ["winter", "spring", "fall"]
        assert found.mean(["y", "x"]).values.ravel() == pytest.approx([70, 20, 10], rel=0.15)


def test_a_season_named_after_its_year_is_no_period():
    table = ocean([({"year": y, "season": f"{y}/{y + 1}"}, 10) for y in (2001, 2002, 2003)], 5)
    assert not overlap.read_survey(table, ["cod"]).seasons


def test_any_date_gives_the_day_of_year(dated):
    days = overlap.read_survey(dated, ["cod"]).table["day_of_year"].unique()
    assert days.tolist() == [354, 15, 182, 171]
    in_parts = ocean([({"year": 2004, "month": 3, "day": 1}, 10)], 5)
    assert set(overlap.read_survey(in_parts, ["cod"]).table["day_of_year"]) == {61}
    winter = overlap.read_survey(dated, ["cod"], seasons=SEASONS).table.query("season == 'winter'")
    assert set(winter["day_of_year"]) == {-11, 15}  # December runs on into January


def test_each_quarter_is_predicted_on_its_own_median_day():
    days = pd.to_datetime("2001-01-01") + pd.to_timedelta([20, 30, 40, 200, 210, 220], "D")
    table = ocean([({"date": f"{day:%F}"}, np.exp(day.day_of_year / 100)) for day in days], 60)
    with warns("conditional-result", "day_of_year", 31, 211):
        found = fit(table, formula="day_of_year + f(quarter)", options={"grid": OCEAN})
    means = found.density("cod").mean(["y", "x"]).values.ravel()
    assert means == pytest.approx(np.exp([0.31, 2.11]), rel=0.1)
