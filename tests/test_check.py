"""What `overlap check` says, and what it refuses before any work."""

import numpy as np
import pandas as pd
import pytest
from conftest import HAULOUTS, stations

import overlap
from overlap import InputError
from overlap.surface.setup import prepare

SURVEY = stations(90, Ship=["Tern", "Wren", "TERN"] * 30, note="calm", mud=np.arange(90.0))
SURVEY["date"] = SURVEY["year"].astype(str) + "-03-09"
SEALS = {"sites": HAULOUTS, "kernel": "range", "range_km": 400, "distance": "straight"}
MUD = SURVEY[["lon", "lat", "mud"]]


def check(**sections):
    study = {"survey": {"files": SURVEY}, "prey": {"cod": {}}, "grid": {"cell_km": 40}}
    return overlap.check_study(study | {"surface": {"formula": "x + f(year)"}} | sections)


def test_it_prints_what_it_understood():
    lines = check(surface={"formula": "mud + f(vessel)"}, predators={"seal": SEALS}).splitlines()
    assert "  read: haul, year, lon, lat, cod, Ship as vessel, mud as covariate, date" in lines
    assert "  ignored: note" in lines
    assert "  read: site, lon, lat" in lines
    assert "Dates: 2015-03-09 to 2016-03-09" in lines
    assert any(line.startswith("Prey cod") and line.endswith("33% zeros") for line in lines)
    assert any("'TERN'" in line and "count as one" in line for line in lines)


MANY = pd.DataFrame({"site": range(2600), "lon": 3.0, "lat": np.linspace(55, 57, 2600)})
NEAR = SEALS | {"sites": MANY, "range_km": 50}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"predators": {"seal": NEAR}, "uncertainty": {"draws": 100_000}}, "520,000,000 values"),
        ({"predators": {"seal": SEALS | {"sensitivity": {"max_depth_m": [50]}}}}, "needs depth"),
        ({"predators": {"seal": SEALS | {"sensitivity": {"range_km": [60]}}}}, "no weight on any"),
        ({"predators": {"seal": SEALS | {"sensitivity": {"rang": []}}}}, "unknown key 'rang'"),
        (
            {"predators": {"seal": SEALS | {"sites": HAULOUTS.assign(site=["all", "b"])}}},
            "Rename it",
        ),
        ({"predators": {"seal": SEALS | {"max_speed_km_h": 9}}}, "is for a track"),
        ({"predators": {"seal": SEALS | {"columns": {"animal": "site"}}}}, "which is not used"),
        (
            {"covariates": {"mud": {"file": overlap.simulated_cube()[0, 0], "reach_km": 9}}},
            "for a table",
        ),
        ({"surface": {"formula": "x + offset(log(mud + 1))", "reference": {"mud": 3}}}, "one unit"),
    ],
)
def test_it_refuses_what_a_run_would_refuse_or_ignore(sections, message):
    with pytest.raises(InputError, match=message):
        check(**sections)


def test_it_names_the_keys_that_have_nothing_to_do():
    text = check(
        covariates={"silt": {"file": MUD, "variable": "mud"}},
        surface={"formula": "x", "select": "aic"},
        checks={"folds": 0, "block_km": 50},
        overlap={"by_site": True},
    )
    for key in ("'silt'", "select", "block_km", "by_site"):
        assert f"{key} has no effect" in text
    assert "no effect" not in check(predators={"seal": SEALS})


def test_a_preys_own_keys_do_not_undo_the_shared_ones():
    hauls = overlap.read_survey(SURVEY.assign(dab=SURVEY["cod"]), ["cod", "dab"])
    shared = {"formula": "mud + f(vessel) + f(year)", "reference": {"mud": 9, "vessel": "wren"}}
    own = {"cod": {"reference": {"mud": 20}, "years": (2016, 2016)}}
    plans = prepare(hauls, {"cell_km": 40}, None, shared, own, None).plans
    assert plans[0].settings.reference == {"mud": 20, "vessel": "wren"}
    prey = {"cod": {"years": [2016, 2016]}, "dab": {"column": "cod"}}
    assert "; 2 periods" in check(prey=prey)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("geotiff = TRUE", "true and false in lower case"),
        ("seed = 1,5", "decimals with a point"),
        ("seed = .5", "a digit before the point"),
        ("years = 2001:2004", r"\[first, last\]"),
        ("files = c(1, 2)", "square brackets"),
        ('file = "C:\\Users\\a.csv"', "forward slashes"),
        ("title = \u201ccod\u201d", "not curly ones"),
        ("seed = 1\nseed = 2", "only once"),
        ("[density]\nfile = 'maps\\a.nc'", "It has a backslash"),
        ('[density]\nfile = "maps\\north.nc"', "It has a backslash"),
    ],
)
def test_a_slip_in_the_study_file_is_named(tmp_path, line, message):
    (tmp_path / "s.toml").write_text(line, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        overlap.check_study(tmp_path / "s.toml")


def test_a_study_file_that_is_not_utf_8(tmp_path):
    SURVEY.to_csv(tmp_path / "a.csv", index=False)
    study = "title = 'Треска'\n[survey]\nfiles = 'a.csv'\n[prey]\ncod = {}\n[grid]\ncell_km = 40"
    (tmp_path / "s.toml").write_bytes(study.encode("cp1251"))
    assert "s.toml is not UTF-8" in overlap.check_study(tmp_path / "s.toml")
