"""Whole runs of a small simulated study."""

import errno
import json
import multiprocessing
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from html.parser import HTMLParser

import filelock
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from conftest import FORMULA, HAULOUTS, PREY, QUIET, YEARS
from rasterio.warp import transform
from typer.testing import CliRunner

import overlap
from grids.grid import Grid
from overlap import InputError
from overlap.cli import app
from overlap.core import storage, workers
from overlap.core.workers import Workers
from overlap.density import reduction
from overlap.study.stages import base
from overlap.surface import fit as fitting
from overlap.surface.prediction import Predictor
from overlap.survey.simulation import simulate_survey

pytestmark = pytest.mark.usefixtures("brief_evidence", "unoptimised")
STUDY = f"""
title = "A simulated study"
[survey]
files = ["hauls.csv"]
[prey]
cod = {{}}
sprat = {{ column = "sprat", family = "tweedie" }}
[grid]
cell_km = 25
[surface]
formula = "{FORMULA}"
[uncertainty]
draws = 30
[checks]
folds = 0
retrospective_years = 0
[predators.seal]
sites = "sites.csv"
kernel = "power-law"
exponent = 2
[response]
diet = "diet.csv"
availability = "seal"
model = "composition"
draws = 50
tune = 50
chains = 2
[output]
figures = []
"""
NASTY = "=<script>alert(1)</script> $x_/../é"


def write_study(folder, text=STUDY):
    simulate_survey(PREY, YEARS, 120).to_csv(folder / "hauls.csv", index=False)
    HAULOUTS.to_csv(folder / "sites.csv", index=False)
    pd.DataFrame(
        {
            "site": ["orkney", "farnes"] * 3,
            "year": np.repeat(YEARS, 2),
            "cod": [5, 2, 6, 1, 7, 3],
            "sprat": [9, 12, 8, 15, 6, 11],
        }
    ).to_csv(folder / "diet.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path)


def run(study, **options):
    folder = overlap.run_study(study, study.parent / "out", **QUIET | options)
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


SURFACE_STAGES = ["hauls", "models", "catchability", "surfaces", "checks"]


def redone(record):
    return [name for name, stage in record["stages"].items() if not stage["reused"]]


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """A run with every section, from DataFrames, whose names are as awkward as can be."""
    sections = tomllib.loads(STUDY) | {
        "title": NASTY,
        "output": {"figures": ["svg", "pdf"]},
        "checks": {"folds": 2, "retrospective_years": 1},
    }
    sections["survey"] = {"files": simulate_survey(PREY, YEARS, 120).assign(quarter=[1, 3] * 180)}
    sections["surface"] = {"formula": f"{FORMULA} + f(quarter)"}
    sections["prey"] = {"cod": {"units": "kg km-2"}, NASTY: {"column": "sprat", "units": "<b>fish"}}
    sites = HAULOUTS.assign(site=["@orkney", "NA1"], animals=[900, 100])
    sections["predators"] = {
        f"../{NASTY}": {
            "sites": sites,
            "kernel": "power-law",
            "exponent_sd": 0.1,
            "sensitivity": {"exponent": [1.5]},
        }
    }
    sections["overlap"] = {"predators": [f"../{NASTY}", "cod"]}
    diet = pd.DataFrame(
        {
            "site": [*sites["site"]] * 3,
            "year": np.repeat(YEARS, 2),
            "quarter": 1,
            "cod": 4,
            NASTY: [9, 12, 8, 15, 6, 11],
        }
    )
    sections["response"] |= {"diet": diet, "availability": f"../{NASTY}"}
    sections |= {
        "consumption": {"energy_density": {"cod": 739, NASTY: 1500}, "need": 5500},
        "scenarios": {"poor": {"cod": 0.5}},
    }
    return overlap.run_study(sections, tmp_path_factory.mktemp("full") / "out", **QUIET)


@pytest.mark.slow
def test_the_outputs_have_the_stated_form(full):
    def header(name):
        return " ".join(pd.read_csv(next(full.glob(name))).columns)

    assert header("hauls.csv").startswith("haul year quarter lon lat depth rectangle cod")
    summary = "prey year quarter estimate mean sd lower upper shape rate coverage extrapolated"
    assert header("availability/*.csv") == f"site {summary}"
    assert header("rectangles.csv") == f"rectangle {summary}"
    assert header("overlap.csv") == "predator site prey year quarter metric estimate lower upper"
    assert header("response/parameters.csv") == "parameter prey mean sd lower upper ess rhat"
    assert xr.load_dataset(next(full.glob("availability/*.nc")))["availability"].dims == (
        "site",
        "prey",
        "year",
        "quarter",
        "draw",
    )
    cube = xr.load_dataset(full / "surfaces.nc")
    assert {cube[name].dims for name in ("density", "presence", "cv")} == {
        ("prey", "year", "quarter", "y", "x")
    }
    assert (cube.attrs["seed"], cube.attrs["package_version"]) == (1, overlap.__version__)
    shapes = gpd.read_file(full / "rectangles.gpkg").set_index("rectangle")
    assert shapes.loc["41F1"].total_bounds.tolist() == [1, 56, 2, 56.5]
    record = json.loads((full / "run.json").read_text(encoding="utf-8"))
    assert (
        record["status"],
        record["format_version"],
        record["settings"]["surface"]["family"],
    ) == ("complete", 1, "delta-gamma")
    assert (
        len(list(full.glob("maps/*.png")))
        == len(list(full.glob("maps/*.svg")))
        == len(list(full.glob("maps/*.pdf")))
        > 20
    )


@pytest.mark.slow
def test_the_studys_consumption_adds_up(full):
    table = pd.read_csv(full / "consumption.csv").query("quantity == 'consumption'")
    kcal = (
        (table["mean"] * np.where(table["prey"] == "cod", 739, 1500))
        .groupby([table[key] for key in ("scenario", "site", "year", "quarter")])
        .sum()
    )
    assert set(kcal.round()) == {5500 * 900, 5500 * 100}
    assert pd.read_csv(full / "consumption_rectangles.csv")["mean"].sum() == pytest.approx(
        table.query("scenario == 'baseline'")["mean"].sum(), rel=1e-5
    )


@pytest.mark.slow
def test_gdal_puts_the_netcdf_and_the_geotiff_in_the_right_place(full):
    density = (
        overlap.load_surfaces(full / "models/surfaces.npz").density("cod").isel(year=0, quarter=0)
    )
    for source in (f"netcdf:{full / 'surfaces.nc'}:density", full / "geotiff/cod_density.tif"):
        with rasterio.open(source) as file:
            (x,), (y,) = transform("EPSG:4326", file.crs, [1.0], [57.0])
            found = next(file.sample([(x, y)], 1))[0]
        x, y = Grid.of(density).project(1.0, 57.0)[0]
        assert found == pytest.approx(density.sel(x=x, y=y, method="nearest").item())


@pytest.mark.slow
def test_the_netcdf_files_pass_a_cf_checker(full):
    pytest.importorskip("compliance_checker")
    checker = shutil.which("compliance-checker", path=os.path.dirname(sys.executable))
    files = [*full.glob("*.nc"), *full.glob("availability/*.nc")]
    result = subprocess.run([checker, "--test", "cf:1.11", *files], capture_output=True, text=True)
    assert (result.returncode, result.stdout.count("All tests passed")) == (0, 3), (
        result.stdout + result.stderr
    )


@pytest.mark.slow
def test_users_text_stays_text(full):
    class Page(HTMLParser):
        tags, links, text, scripts = set(), [], "", 0

        def handle_starttag(self, tag, attributes):
            self.scripts += tag == "script"
            self.tags.add(tag)
            self.links += [value for name, value in attributes if name in ("src", "href")]

        def handle_data(self, data):
            self.text += data

    page = Page()
    page.feed((full / "report.html").read_text(encoding="utf-8"))
    assert "b" not in page.tags
    assert page.scripts == 5  # the explorer's data, and two each of Bokeh's and ours
    assert NASTY in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert (
        page.text.index("Main doubt")
        < page.text.index("Warnings")
        < page.text.index("Records read")
        < page.text.index("30 bootstrap refits")
    )
    assert [path.name for path in full.parent.iterdir()] == ["out"]
    assert all(re.fullmatch(r"[\w.-]+", path.name) for path in full.rglob("*"))
    for file in full.rglob("*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str).stack().dropna()
        assert not cells.str.match("[=@]").any(), file


@pytest.mark.slow
def test_only_what_a_change_touches_is_redone(study):
    assert redone(run(study, until="surfaces")) == SURFACE_STAGES
    first = run(study)
    assert redone(first) == ["availability", "overlap", "trends", "response"]
    again = run(study)
    assert (redone(again), again["warnings"]) == ([], first["warnings"])
    edit(study, "tune = 50", "tune = 60")
    assert redone(run(study)) == ["response"]
    edit(study, "exponent = 2", "exponent = 1.5")
    assert redone(run(study)) == ["availability", "overlap", "trends", "response"]
    (study.parent / "out/surfaces.nc").unlink()
    assert redone(run(study, until="surfaces")) == ["surfaces"]
    assert (study.parent / "out/response/parameters.csv").exists()
    edit(study.parent / "hauls.csv", "\n2001,", "\n2002,")
    assert redone(run(study, until="surfaces")) == SURFACE_STAGES
    assert not (study.parent / "out/response/parameters.csv").exists()


def test_inputs_and_other_files_are_never_overwritten(study):
    out, before = study.parent / "out", (study.parent / "hauls.csv").read_bytes()
    with pytest.raises(InputError, match=r"hauls\.csv is an input"):
        overlap.run_study(study, study.parent, until="hauls")
    assert (study.parent / "hauls.csv").read_bytes() == before
    out.mkdir()
    (out / "report.html").write_text("mine")
    with pytest.raises(InputError, match=r"report\.html was not written by a run"):
        run(study, until="hauls")
    (out / "report.html").rename(out / "notes.txt")
    run(study, until="hauls")
    (out / "hauls.csv").write_text("edited")
    assert "hauls.edited-1.csv" in run(study, until="hauls")["warnings"][0]
    assert [(out / name).read_text() for name in ("notes.txt", "hauls.edited-1.csv")] == [
        "mine",
        "edited",
    ]
    with filelock.FileLock(out / ".overlap/lock"), pytest.raises(InputError, match="Another run"):
        run(study, until="hauls")


def draws_of(folder):
    return xr.load_dataset(folder / "availability/seal.nc")["availability"]


@pytest.mark.slow
def test_a_full_disk_loses_no_finished_draws(study, monkeypatch):
    real_save, real_draw, calls = storage.Checkpoints.put, fitting.draw_batch, []

    def filling(self, name, content):
        if name == "draws-1-25":
            raise OSError(errno.ENOSPC, "No space left on device")
        real_save(self, name, content)

    with (
        monkeypatch.context() as patch,
        pytest.raises(InputError, match="No space left on device.*run again"),
    ):
        patch.setattr(storage.Checkpoints, "put", filling)
        run(study)
    assert json.loads((study.parent / "out/run.json").read_text())["status"] == "incomplete"
    monkeypatch.setattr(
        fitting, "draw_batch", lambda job, draws: calls.append(draws) or real_draw(job, draws)
    )
    run(study, until="availability")
    assert calls == [range(25, 30)]
    unbroken = overlap.run_study(study, study.parent / "unbroken", until="availability", **QUIET)
    xr.testing.assert_equal(draws_of(study.parent / "out"), draws_of(unbroken))


@pytest.mark.skipif(os.name != "posix", reason="forks and kills processes")
@pytest.mark.slow
def test_a_run_killed_at_random_moments_gives_the_same_draws(study):
    out, moments, killed = study.parent / "out", random.Random(1), 0
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["overlap.study.run", "jax", "nutpie"])  # to import them once
    edit(study, "cell_km = 25", 'cell_km = 25\ncoast = "none"')  # each process would read it anew

    def started(folder):
        process = context.Process(
            target=overlap.run_study, args=(study, folder), kwargs={"draws": 500, **QUIET}
        )
        process.start()
        return process

    unbroken = started(study.parent / "unbroken")
    unbroken.join()
    assert unbroken.exitcode == 0

    def progress():
        return sum(len(files) for _, _, files in os.walk(out))

    for _ in range(5):  # each is killed a random while after it has done a random amount more
        goal = progress() + moments.randint(3, 22)
        process = started(out)
        while process.is_alive() and progress() < goal:
            time.sleep(0.003)
        time.sleep(moments.uniform(0, 0.05))
        process.kill()
        process.join()
        killed += process.exitcode == -signal.SIGKILL
    (last := started(out)).join()
    assert last.exitcode == 0
    assert killed >= 3
    xr.testing.assert_equal(draws_of(out), draws_of(study.parent / "unbroken"))
    names = [
        {str(p.relative_to(folder)) for p in folder.rglob("*")}
        for folder in (out, study.parent / "unbroken")
    ]
    assert names[0] == names[1]
    assert (out / "response/parameters.csv").read_text() == (
        study.parent / "unbroken/response/parameters.csv"
    ).read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cell_km", "cellkm", "study.toml: grid: unknown key 'cellkm'. Did you mean 'cell_km'?"),
        ("[checks]", "[check]", "Did you mean 'checks'?"),
        ("family =", "famly =", "prey.sprat: unknown key 'famly'. Did you mean 'family'?"),
        ("cell_km = 25", "cell_km = -1", "cell_km is -1, but it must be greater than 0"),
        ("cell_km = 25", "cell_km = 0.1", "the limit is 4,000,000"),
        ("draws = 30", "draws = 1000000", "limit of 100,000"),
        ("cell_km = 25", "cell_km = 25 km", "not valid TOML"),
        ('"sites.csv"', '"site.csv"', "site.csv does not exist"),
        ('"hauls.csv"', '"*.zip"', "No file matches"),
        ('column = "sprat"', 'column = "sprats"', "no column 'sprats'"),
        ('availability = "seal"', 'availability = "seals"', "Did you mean 'seal'?"),
        ("exponent = 2", "range_km = 2", "predators.seal: unknown key 'range_km'"),
        (
            "[output]",
            "[consumption]\nneed = 1\nenergy_density = { cod = 1 }\n[output]",
            "no value for sprat",
        ),
        ('"diet.csv"', '"sites.csv"', "sites.csv has no column 'cod'"),
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_mistake_exits_2_with_one_message_before_any_fitting(
    study, command, old, new, message, monkeypatch
):
    monkeypatch.chdir(study.parent)
    edit(study, old, new)
    result = CliRunner().invoke(app, [command, str(study)])
    assert result.exit_code == 2, result.exception
    assert message in result.stderr
    assert result.stderr.count("Error:") == 1
    assert not list(study.parent.rglob("surfaces.*"))


def test_check_summarises_and_writes_nothing(study):
    result = CliRunner().invoke(app, ["check", str(study)])
    assert all(
        part in result.stdout
        for part in ("360 hauls used", "Predator seal", "Diet: 6 samples", "ready to run")
    )
    assert len(list(study.parent.iterdir())) == 4


def test_help_imports_nothing_heavy():
    script = (
        "import sys, overlap.cli; print(sorted({'numpy', 'pandas', 'xarray'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "[]\n"
    )


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_each_draw_is_predicted_once_and_figures_need_only_the_files(study, monkeypatch):
    real, predicted = Predictor.draws, []

    def counted(self, seed, draws, periods):
        predicted.extend(draws)
        return real(self, seed, draws, periods)

    monkeypatch.setattr(Predictor, "draws", counted)
    edit(study, "exponent = 2", "exponent_sd = 0.2\nsensitivity = { exponent = [1.5] }")
    edit(study, "[output]", '[overlap]\npredators = ["seal", "cod"]\n[output]')
    run(study, until="availability")
    assert sorted(predicted) == sorted([*range(30)] * 2)
    monkeypatch.setattr(base, "load_surfaces", None)
    edit(study, "figures = []", 'figures = ["png"]')
    record = run(study, until="surfaces")
    assert redone(record) == []
    assert "maps/density_cod.png" in record["stages"]["surfaces"]["files"]


def outputs_of(folder):
    tables = {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*.csv")}
    return tables, {str(p.relative_to(folder)): xr.load_dataset(p) for p in folder.rglob("*.nc")}


def assert_same_outputs(ours, theirs):
    (tables, arrays), (their_tables, their_arrays) = outputs_of(ours), outputs_of(theirs)
    assert tables == their_tables
    assert len(arrays) == len(their_arrays) > 3
    for name, dataset in arrays.items():
        xr.testing.assert_identical(dataset, their_arrays[name])


@pytest.mark.slow
def test_all_outputs_are_the_same_on_many_cores_and_on_a_cluster_that_loses_workers(
    study, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    edit(study, "folds = 0\nretrospective_years = 0", "folds = 2\nretrospective_years = 1")
    options = {"until": "availability", "draws": 250, "progress": False}
    alone = overlap.run_study(study, study.parent / "alone", jobs=1, **options)
    monkeypatch.setattr(reduction, "_VALUES_WORTH_WORKERS", 0)
    assert_same_outputs(alone, overlap.run_study(study, study.parent / "two", jobs=2, **options))
    shown, killed = Workers._shown, []
    where = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster:

        def losing_a_worker(self, results, label, count):
            for number, result in enumerate(shown(self, results, label, count)):
                if number == 0 and label.startswith(("Drawing", "Summarising", "Checking")):
                    killed.append(label)
                    pid = cluster.workers[len(killed) % 2].pid
                    os.kill(pid, signal.SIGTERM if os.name != "posix" else signal.SIGKILL)
                yield result

        monkeypatch.setattr(Workers, "_shown", losing_a_worker)
        address = cluster.scheduler_address
        remote = overlap.run_study(study, study.parent / "far", scheduler=address, **options)
    assert len(killed) == 3
    assert_same_outputs(alone, remote)


def test_by_default_more_cores_take_no_more_memory(monkeypatch):
    monkeypatch.setattr(workers.joblib, "cpu_count", lambda: 64)
    monkeypatch.setattr(workers, "own_bytes", lambda: 0.4e9)
    monkeypatch.setattr(workers, "free_bytes", lambda: 500e9)
    assert [Workers().count(size) for size in (1e6, 0.5e9, 3e9)] == [64, 3, 1]
    assert Workers(jobs=16).count(3e9) == 16
    monkeypatch.setattr(workers, "free_bytes", lambda: 1e9)
    assert Workers().count(0.5e9) == 2


@pytest.mark.slow
def test_a_study_on_our_own_draws_gives_the_same_tables(study):
    edit(study, "figures = []", "figures = []\ndraws = true")
    run(study, until="availability")
    text = '[density]\nfile = "out/draws.nc"\n' + STUDY[STUDY.index("[predators") :]
    (again := study.with_name("again.toml")).write_text(text)
    assert "Diet: 6 samples" in overlap.check_study(again)
    folder = overlap.run_study(again, study.parent / "again", until="availability", **QUIET)
    for name in ("availability/seal.csv", "rectangles.csv", "overlap.csv"):
        ours, theirs = (pd.read_csv(out / name) for out in (study.parent / "out", folder))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)


@pytest.mark.slow
def test_a_study_on_a_cube_without_draws_with_areas_and_yearly_counts(tmp_path, blank_figures):
    cube = overlap.simulated_cube().mean("draw", keep_attrs=True).sel(prey=["cod", "sandeel"])
    cube.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    halves = [shapely.box(-4, 54, 3, 56), shapely.box(-4, 56, 3, 58)]
    gpd.GeoDataFrame({"name": ["south", "north"]}, geometry=halves, crs=4326).to_file(
        tmp_path / "a.gpkg"
    )
    counts = pd.DataFrame(
        {"site": ["farnes"] * 3 + ["may"] * 2, "year": [2021, 2022, 2023, 2021, 2023]}
    ).assign(lon=[-1.6] * 3 + [-2.5] * 2, lat=[55.6] * 3 + [56.2] * 2, animals=[10, 20, 30, 1, 3])
    study = {
        "density": {"file": tmp_path / "cube.zarr"},
        "areas": {"halves": {"file": tmp_path / "a.gpkg"}},
        "predators": {"seal": {"sites": counts, "kernel": "power-law"}},
        "response": {
            "diet": counts[["site", "year"]].assign(cod=[3, 5, 6, 9, 2], sandeel=7),
            "availability": "seal",
            "model": "composition",
            "method": "ml",
            "priors": {"m": 1},
            "starts": 1,
        },
        "consumption": {"energy_density": {"cod": 1, "sandeel": 1}, "need": 1},
        "output": {"figures": ["png"]},
    }
    out = overlap.run_study(study, tmp_path / "out", **QUIET)
    totals = (
        pd.read_csv(out / "areas.csv").query("index == 'total'").groupby("areas")["estimate"].sum()
    )
    assert totals["halves"] == pytest.approx(totals["all"], rel=0.003)
    take = pd.read_csv(out / "consumption.csv").query("quantity == 'consumption'")
    assert take.groupby(["site", "year"])["mean"].sum().tolist() == pytest.approx(
        [10, 20, 30, 1, 3]
    )
    assert pd.read_csv(out / "consumption_totals.csv")["mean"].sum() == pytest.approx((11 + 33) / 2)
    by_year = pd.read_csv(out / "consumption_rectangles.csv").groupby("year")["mean"].sum()
    assert by_year.to_dict() == pytest.approx({2021: 11, 2023: 33})
    assert pd.read_csv(out / "availability/seal.csv")["upper"].isna().all()
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "Availability to seal in the last period. The density has no draws" in page
    assert "no count of farnes, may in some of 2022, 2024" in page


@pytest.mark.slow
def test_stomachs_placed_by_rectangle_give_consumption_at_a_length(study):
    random = np.random.default_rng(1)
    stomachs = pd.DataFrame(
        [
            (fish, ["41F1", "43F2", "39F3"][fish % 3], YEARS[fish % 2], 20 + fish, item)
            for fish in range(60)
            for item in random.choice(["Gadus", "Sprattus", "Crangon", "Pagurus"], 4)
        ],
        columns=["fish", "square", "year", "cm", "item"],
    ).assign(items=1)
    sections = tomllib.loads(STUDY.replace("hauls.csv", (study.parent / "hauls.csv").as_posix()))
    del sections["predators"]
    sections["response"] |= {
        "diet": stomachs,
        "availability": "rectangles",
        "columns": {"sample": "fish", "rectangle": "square", "prey": "item", "amount": "items"},
        "groups": {"cod": "Gadus", "sprat": "Sprattus"},
        "other": "rest",
        "measure": "count",
        "effects": {"a": "log(cm)"},
    }
    densities = {"cod": 1, "sprat": 1, "rest": 1}
    sections["consumption"] = {"energy_density": densities, "need": 6, "covariates": {"cm": 30}}
    with pytest.raises(InputError, match="The diet is counts"):
        overlap.check_study(sections)
    sections["response"]["item_mass"] = {"cod": 20, "sprat": 5, "rest": 1}
    out = overlap.run_study(sections, study.parent / "out", **QUIET)
    met = overlap.load_response(out / "response/posterior.nc").inference.constant_data
    index = pd.read_csv(out / "rectangles.csv").set_index(["rectangle", "year", "prey"])
    found = met["availability"].sel(row="43F2 2002", prey="cod")
    assert found == pytest.approx(index.loc[("43F2", 2002, "cod"), "estimate"], rel=1e-4)
    take = pd.read_csv(out / "consumption.csv").query("quantity == 'consumption'")
    np.testing.assert_allclose(take.groupby(["rectangle", "year"])["mean"].sum(), 6, rtol=1e-4)


@pytest.mark.parametrize("names", [["a", "b"] * 2, ["a1", "b1", "a2", "b2"]])
@pytest.mark.slow
def test_totals_sum_sites_within_a_year_and_average_the_years(names, tmp_path):
    keys = pd.DataFrame({"Colony": names, "Year": [2001, 2001, 2002, 2002]})
    available = (
        keys.assign(cod=[1.5, 2, 3, 4], sprat=2.5)
        .melt(list(keys), var_name="prey", value_name="mean")
        .assign(hauls=range(8))
    )
    study = {
        "response": {
            "diet": keys.assign(cod=[3, 5, 6, 9], sprat=7),
            "availability": available,
            "model": "composition",
            "method": "ml",
            "priors": {"m": 1},
        },
        "consumption": {"energy_density": {"cod": 1, "sprat": 1}, "need": 1, "animals": 100},
        "output": {"figures": []},
    }
    totals = overlap.run_study(study, tmp_path, **QUIET) / "consumption_totals.csv"
    assert pd.read_csv(totals)["mean"].sum() == pytest.approx(200)
    earlier, study["consumption"]["need"] = totals.read_bytes(), 3
    overlap.run_study(study, tmp_path, **QUIET)
    totals.write_bytes(earlier)  # as a file-syncing program might
    overlap.run_study(study, tmp_path, **QUIET)
    assert pd.read_csv(totals)["mean"].sum() == pytest.approx(600)
