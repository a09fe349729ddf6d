"""Warnings' codes and data, and what a report makes of them."""

import ast
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from conftest import HAULOUTS, QUIET, fit
from reports import cube, results_of, study, text_of
from warned import warns

import overlap
from overlap import OverlapWarning
from overlap.gam import smoothness
from overlap.report.causes import CARE, CAUSES, DOUBT, NOTE, by_cause, recognised
from overlap.report.first_screen import findings_of
from overlap.report.results import Results, warning_entries
from overlap.surface import draws as drawing

SOURCE = Path(overlap.__file__).parent


def test_the_source_and_the_list_of_causes_have_the_same_codes():
    nodes = [n for path in SOURCE.rglob("*.py") for n in ast.walk(ast.parse(path.read_bytes()))]
    calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "warn"]
    given = {n.args[0].value for n in calls if n.args and isinstance(n.args[0], ast.Constant)}
    assert given <= set(CAUSES)
    assert set(CAUSES) <= {n.value for n in nodes if isinstance(n, ast.Constant)}
    assert all(len(call.args) in (0, 2) for call in calls)


def test_causes_come_with_the_gravest_first():
    gravities = [cause.gravity for cause in CAUSES.values()]
    assert gravities == sorted(gravities)
    warnings = [OverlapWarning("", code) for code in ("left-out", "fit-not-converged", "left-out")]
    assert list(by_cause(warnings).values()) == [[warnings[1]], [warnings[0], warnings[2]]]


def test_a_warning_keeps_its_data_between_processes_and_in_a_file():
    period = {"year": np.int64(2015), "season": np.str_("spring")}
    warning = OverlapWarning("Few hauls.", "thin-period", np.array(["cod", "cod"]), [7], [period])
    wanted = ["Few hauls.", "thin-period", ["cod"], ["7"], [{"year": 2015, "season": "spring"}]]
    from_file = OverlapWarning(**json.loads(json.dumps(vars(warning))))
    for again in (pickle.loads(pickle.dumps(warning)), from_file):
        assert [str(again), again.code, again.prey, again.sites, again.periods] == wanted


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return overlap.run_study(study(), tmp_path_factory.mktemp("warnings"), **QUIET)


def trend_verdicts(results):
    return {f.prey: f.verdict for f in findings_of(results) if f.topic == "trend"}


def gravities(folder, **entries):
    record = {k: v for k, v in results_of(folder).record.items() if k != "warning_details"}
    verdicts = trend_verdicts(Results(folder, record | entries))
    return [verdicts[prey].gravity for prey in ("cod", "sprat")]


@pytest.mark.parametrize(
    ("code", "prey", "wanted"),
    [
        ("poor-prediction", ["sprat"], [CARE, DOUBT]),
        ("poor-prediction", [], [DOUBT, DOUBT]),
        ("left-out", ["sprat"], [CARE, CARE]),
        ("fit-not-converged", ["sprat"], [CARE, CARE]),  # which is about the diet
    ],
)
def test_a_verdict_follows_the_code_and_the_prey_whatever_the_words(folder, code, prey, wanted):
    warning = OverlapWarning("cod: the maps predict worse than a plain mean.", code, prey)
    assert gravities(folder, **warning_entries([warning])) == wanted


def test_an_older_folder_gets_its_verdicts_from_the_words(folder):
    text = "sprat: 190 of 200 refits failed. Those draws are empty."
    assert gravities(folder, warnings=[text]) == [CARE, DOUBT]


@pytest.mark.parametrize(
    ("text", "code", "prey"),
    [
        ("37 stations had no oxygen (HaulVal N), and count as empty hauls.", "counted-as-zero", []),
        ("a.csv had been changed since the last run, and is kept.", "unusual-output", []),
        ("cod big: 2003 had no hauls, so the values come from others.", "thin-period", ["cod big"]),
        ("cod: 3 of 1,000 refits failed. Those draws are empty.", "draws-failed", ["cod"]),
        ("cod.csv was read as Windows-1252.", "as-read", []),
    ],
)
def test_the_texts_of_older_releases_are_recognised(text, code, prey):
    found = recognised(text, ["cod", "cod big"])
    assert (found.code, found.prey) == (code, prey)


def test_codes_outlast_a_second_run_and_a_redrawing(tmp_path):
    gappy = cube([1]).where(lambda c: (c["prey"] != "sprat") | (c["year"] != 2002))
    about = {"prey": ["sprat"], "periods": [{"year": 2002, "quarter": 1}]}
    for _ in range(2):
        with warns("thin-period", **about):
            out = overlap.run_study(study(gappy, predators={}), tmp_path, **QUIET)
    before = results_of(out).record
    assert all(stage["reused"] for stage in before["stages"].values())
    assert before["warnings"] == [details["message"] for details in before["warning_details"]]
    overlap.redraw_report(out, **QUIET)
    assert results_of(out).record["warning_details"] == before["warning_details"]
    assert CAUSES["thin-period"].title in text_of(out)


@pytest.mark.slow
@pytest.mark.parametrize(("failing", "gravity"), [(0, NOTE), (1, CARE), (20, DOUBT)])
def test_failed_refits_lower_the_verdict(survey, tmp_path, monkeypatch, failing, gravity):
    real, lost = drawing.refit, np.where(np.arange(25) < failing, np.nan, 1)[:, None]
    monkeypatch.setattr(drawing, "refit", lambda *arguments: real(*arguments) * lost)
    sections = {
        "survey": {"files": survey},
        "prey": {"cod": {}},
        "grid": {"cell_km": 20},
        "uncertainty": {"draws": 25},
        "output": {"figures": [], "geotiff": False},
    }
    results = results_of(overlap.run_study(sections, tmp_path, **QUIET))
    assert trend_verdicts(results)["cod"].gravity == gravity


def test_a_failed_line_search_is_not_convergence(survey, monkeypatch, warned):
    assert fit(survey).fitted_surfaces[0].model.converged
    assert not warned("smoothness-not-converged")
    monkeypatch.setattr(smoothness, "_lower", lambda *_: None)
    surfaces = fit(survey)
    assert not surfaces.fitted_surfaces[0].model.converged
    assert warned("smoothness-not-converged", prey=["cod"])
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    assert (overlap.compute_availability(surfaces, weights, **QUIET)["estimate"] > 0).all()
