"""What the report says, and how its figures look, against studies with known answers."""

import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from conftest import FORMULA, HAULOUTS, QUIET
from PIL import Image
from reports import YEARS, cube, findings_in, first_screen, results_of, study, text_of
from typer.testing import CliRunner

import overlap
from grids import divisions
from overlap import InputError
from overlap.cli import app
from overlap.core import workers
from overlap.report import fonts
from overlap.report.explorer import explorer_data
from overlap.report.names import Names
from overlap.report.words import rounded
from overlap.study.stages.surfaces import SurfacesStage

pytestmark = pytest.mark.usefixtures("unoptimised")
TIMES = "\u00d7"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return overlap.run_study(study(), tmp_path_factory.mktemp("report"), **QUIET)


def test_names_say_the_species_and_its_lengths():
    prey = {
        "cod_small": {"species": "Gadus morhua", "length_cm": [0, 50]},
        "cod_large": {"species": "cod", "length_cm": [50, "inf"]},
        "flat_fish": {"species": ["plaice", "dab"]},
        "own": {},
    }
    names = Names({"prey": prey, "output": {"names": {"own": "Krill"}}}, {})
    assert list(map(names, prey)) == [
        "cod under 50 cm",
        "cod of 50 cm and over",
        "flat fish",
        "Krill",
    ]
    assert names.taxon("cod_small") == "Gadus morhua"
    assert names.in_text("cod_small in 'cod_small'") == "cod under 50 cm in 'cod_small'"


def test_a_name_for_nothing_is_reported(tmp_path, warned):
    names = {"cod": "codling", "_west": "Fladen", "sprats": "brisling"}
    sections = study(cube([1]), output={"figures": [], "names": names})
    assert "codling rose" in first_screen(overlap.run_study(sections, tmp_path, **QUIET))
    assert warned("no-effect", "output.names", "sprats")


def test_the_diet_its_switching_and_consumption_in_units(tmp_path):
    """The diet follows the square of availability exactly, so that m is 2."""
    cod = np.linspace(0.5, 3, 12)
    keys = pd.DataFrame({"site": "bay", "year": 2000 + np.arange(12)})
    share = cod**2 / (cod**2 + 1)
    sections = {
        "response": {
            "diet": keys.assign(cod=np.round(4000 * share), sprat=np.round(4000 * (1 - share))),
            "availability": keys.assign(cod=cod, sprat=1.0),
            "model": "composition",
            "likelihood": "multinomial",
            "shared": ["m"],
            "method": "ml",
            "starts": 1,
        },
        "consumption": {
            "energy_density": {"cod": 1000, "sprat": 1000},
            "need": 5000,
            "days": 365,
            "animals": 100,
        },
        "scenarios": {"poor_year": {"cod": 0.5}},
        "output": {"figures": []},
    }
    said = first_screen(overlap.run_study(sections, tmp_path, **QUIET))
    assert re.search(r"They switch to common prey.*\(exponent 2,", said)
    assert f"Eaten a year by 100 animals: {rounded(182.5 * share.mean())} tonnes" in said
    poorer = (cod**2 / (cod**2 + 4)).mean() / share.mean()
    assert re.search(rf"Poor year\. With cod {TIMES}0\.5, .*cod {TIMES}{rounded(poorer, 2)} ", said)
    assert "of the diet as recorded" in said
    numbers = findings_in(tmp_path).set_index(["topic", "prey"]).sort_index()["estimate"]
    wanted = {"exponent": 2, "eaten": 182.5 * share.mean(), "scenario": poorer}
    for topic, value in wanted.items():
        assert numbers[topic, "cod"].item() == pytest.approx(value, rel=0.005)


def words_of(figure):
    return {text.get_text().replace("\n", " ") for text in fonts._texts(figure)}


def test_series_name_every_line_and_explain_their_axes_and_markers():
    table = pd.DataFrame(
        [(site, year) for site in ("_north", "$x$") for year in YEARS], columns=["site", "year"]
    ).assign(prey="cod", estimate=[1, 10, 100] * 2, lower=0.5, upper=200, surveyed=[1, 0, 1] * 2)
    table["surveyed"] = table["surveyed"].astype(bool)
    words = words_of(overlap.report.plot_series(table, label="kg", log=True))
    assert {"_north", "$x$", "kg, log scale", "little or no survey: from the model alone"} <= words
    many = pd.concat(table[:3].assign(site=f"s{n}", estimate=n + 1.0) for n in range(40))
    words = words_of(overlap.report.plot_series(many))
    assert {"each of 40", "their median", "s0", "s39"} <= words
    assert "s20" not in words


def test_maps_carry_codes_divisions_polygons_and_catches(folder):
    index = xr.load_dataset(folder / "rectangles.nc")["estimate"].isel(prey=0, year=0, quarter=0)
    words = words_of(overlap.report.plot_rectangles(index, overlay="ices-divisions"))
    assert {"41F2", "4.b"} <= words
    assert "4.a" not in words
    zone = gpd.GeoDataFrame({"name": ["Closure"]}, geometry=[shapely.box(1, 55, 2, 56)], crs=4326)
    hauls = pd.DataFrame({"lon": [1, 2, 3], "lat": 56, "catch": [0, 5, 500]})
    density = cube([1]).isel(prey=0, year=0, quarter=0, draw=0, drop=True)
    words = words_of(overlap.report.plot_map(density, overlay=zone, records=hauls))
    assert {"Closure", "none caught", "under 10", "from 100"} <= words


def test_a_studys_own_overlay_is_kept_in_its_folder(tmp_path):
    zone = gpd.GeoDataFrame({"name": ["Closure"]}, geometry=[shapely.box(1, 55, 2, 56)], crs=4326)
    zone.to_file(file := tmp_path / "zone.gpkg")
    sections = study(cube([1]).sel(prey=["cod"]), output={"figures": [], "overlay": file})
    out = overlap.run_study(sections, tmp_path / "out", **QUIET)
    file.unlink()
    assert len(explorer_data(results_of(out))["overlay"]) == 1
    assert "Closure" in words_of(next(SurfacesStage().pictures(results_of(out))).draw())


def test_a_folder_that_cannot_be_written_to_gets_advice_that_fits(folder, tmp_path):
    copy = Path(shutil.copytree(folder, tmp_path / "copy", ignore=lambda *_: [".overlap"]))
    (copy / ".overlap").touch()  # in the way of the lock, even for a user who may write anywhere
    with pytest.raises(InputError, match="copy the folder") as error:
        overlap.redraw_report(copy)
    assert "--out" not in str(error.value)


def test_piped_progress_is_whole_lines(monkeypatch, capsys):
    monkeypatch.setattr(workers, "_LINE_SECONDS", 0)
    assert list(workers.Workers(1).map(abs, [(-1,), (2,)], "Fitting")) == [1, 2]
    assert re.fullmatch(r"(Fitting: [12] of 2, \d+ s\n){2}", capsys.readouterr().err)


def test_a_line_parts_every_two_divisions():
    lines = shapely.MultiLineString(divisions.LINES)
    for one, other in (
        ("4.a", "4.b"),
        ("4.b", "4.c"),
        ("4.b", "3.a"),
        ("7.d", "7.e"),
        ("8.a", "8.b"),
    ):
        assert shapely.LineString([divisions.LABELS[one], divisions.LABELS[other]]).crosses(lines)


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    density = cube([1]).sel(prey=["cod"])
    sections = study(density, output={"figures": ["svg"], "geotiff": False, "figure_width_cm": 8})
    sections["output"]["names"] = {"cod": "cod \U00010d50"}  # a script too new for most fonts
    return overlap.run_study(sections, tmp_path_factory.mktemp("drawn"), **QUIET)


def sizes_of(folder):
    """The widths in cm that the figures have."""
    images = map(Image.open, folder.glob("maps/*.png"))
    return {round(2.54 * image.width / image.info["dpi"][0], 1) for image in images}


def test_figures_take_the_studys_size_and_warn_of_letters_that_no_font_has(drawn):
    assert sizes_of(drawn) == {8}
    assert ">anomaly: against" in (drawn / "maps/change_cod.svg").read_text("utf-8")
    lacking = fonts._family_for("\U00010d50", (fonts.USUAL,)) is None
    assert ("cannot be drawn properly" in text_of(drawn)) == lacking


@pytest.mark.slow
def test_the_report_command_draws_again_from_the_folder_alone(drawn, tmp_path):
    moved = Path(shutil.copytree(drawn, tmp_path / "moved"))
    options = ["--figure-width-cm", "17", "--font", "DejaVu Serif", "--font-size", "11"]
    result = CliRunner().invoke(app, ["report", str(moved), "--jobs", "1", *options])
    assert result.exit_code == 0, result.output
    assert sizes_of(moved) == {17}
    assert re.search("11px[^>]*'DejaVu Serif'", (moved / "maps/change_cod.svg").read_text("utf-8"))
    assert first_screen(moved) == first_screen(drawn)
    assert (moved / "rectangles.csv").read_bytes() == (drawn / "rectangles.csv").read_bytes()
    with pytest.raises(InputError, match="No font 'DejaVu Sarif'.*DejaVu Serif"):
        overlap.redraw_report(moved, font="DejaVu Sarif")
    (moved / "rectangles.nc").unlink()
    with pytest.raises(InputError, match=r"rectangles\.nc is missing"):
        overlap.redraw_report(moved)
    with pytest.raises(InputError, match=r"holds no readable run\.json"):
        overlap.redraw_report(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["6c1f4dc", "8bef3f7"])
@pytest.mark.usefixtures("blank_figures")
def test_a_folder_of_an_earlier_release_gets_todays_report(release, released, survey, tmp_path):
    archive = tmp_path / "release.tar"
    command = ["git", "archive", "-o", archive, release, "overlap", "grids"]
    subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
    with tarfile.open(archive) as files:
        files.extractall(tmp_path)
    survey.to_csv(tmp_path / "hauls.csv", index=False)
    HAULOUTS.to_csv(tmp_path / "sites.csv", index=False)
    (tmp_path / "s.toml").write_text(
        f'survey.files = ["hauls.csv"]\nprey.cod = {{}}\nsurface.formula = "{FORMULA}"\n'
        "grid.cell_km = 25\nuncertainty.draws = 25\noutput.figures = []\n"
        'predators.seal = { sites = "sites.csv", kernel = "power-law" }\n'
    )
    command = [sys.executable, "-m", "overlap", "run", "s.toml", "--out", "out", "--jobs", "1"]
    subprocess.run(command, cwd=tmp_path, check=True)
    out = tmp_path / "out"
    before = results_of(out).record
    assert before["versions"]["prey-overlap"] != overlap.__version__
    (out / "report.html").unlink()
    overlap.redraw_report(out, figures=["png"], **QUIET)
    latest = pd.read_csv(out / "availability/seal.csv").query("year == 2003")["estimate"].mean()
    assert f" {rounded(latest)} " in first_screen(out)
    assert findings_in(out, "trend")["last_year"].tolist() == [2003]
    assert (out / "maps/availability_seal.png").is_file()
    after = results_of(out)
    assert [warning.message for warning in after.warnings] == before["warnings"]
    assert ("intervals-too-narrow", ["cod"]) in [(w.code, w.prey) for w in after.warnings]
