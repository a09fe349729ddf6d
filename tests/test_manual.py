"""The manual's commands and code, run as printed. A local server stands in for ICES."""

import inspect
import io
import os
import re
import runpy
import signal
import subprocess
import sys
import threading
import zipfile
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import pandas as pd
import pytest
from reports import first_screen

import overlap
from overlap.kernels.kernel_weights import KERNELS
from overlap.study import inputs
from overlap.study.schedule import STAGES
from overlap.survey.simulation import DEMO_PREY, SimulatedPrey, as_exchange, simulate_survey

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SET_UP = ("python3 start.py", "source ", "pip ", "python benchmarks/")
posix_only = pytest.mark.skipif(os.name != "posix", reason="the commands are for a POSIX shell")


def today(name):
    return (ROOT / name).read_text(encoding="utf-8")


def snippets(text):
    return re.findall(r"```(\w+)\n(.*?)```", text, re.S)


class Datras(BaseHTTPRequestHandler):
    def do_GET(self):
        query = {key: value[0] for key, value in parse_qs(urlparse(self.path).query).items()}
        survey = simulate_survey([*DEMO_PREY, SimulatedPrey("sprat")], [int(query["year"])], 120)
        survey = survey[survey["lon"] < 2].reset_index(drop=True)  # the sea around the haul-outs
        text = as_exchange(
            survey, {"cod": (126436, 30), "sandeel": (126751, 14), "sprat": (126425, 10)}
        )
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(
                "DATRASDataTable.csv",
                "RecordType" + text.split("RecordType")[1 + (query["recordtype"] == "HL")],
            )
        self.send_response(200)
        self.end_headers()
        self.wfile.write(buffer.getvalue() if query["quarter"] == "1" else b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def follow(tmp_path, monkeypatch):
    server, shells = HTTPServer(("127.0.0.1", 0), Datras), []
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("OVERLAP_DATRAS_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)

    def page(text, count=None):
        names = {}
        for language, body in snippets(text)[:count]:
            if language == "python":
                exec(body, names)
            elif language == "sh":
                script = "\n".join(
                    line for line in body.splitlines() if not line.startswith(SET_UP)
                )
                shells.append(subprocess.Popen(["bash", "-ec", script], start_new_session=True))
                assert shells[-1].wait() == 0, script
            else:
                adding, path, text = re.fullmatch(r"# (add to )?(\S+)\n(.*)", body, re.S).groups()
                with open(path, "a" if adding else "w") as file:
                    file.write(text)
        return names

    yield page
    for shell in shells:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    server.shutdown()
    server.server_close()


@posix_only
@pytest.mark.slow
def test_the_readme(follow):
    follow(today("README.md"))
    assert "grey_seal" in Path("results/study/report.html").read_text(encoding="utf-8")


@posix_only
@pytest.mark.slow
def test_the_tutorial(follow):
    follow(today("docs/tutorial.md"))
    assert set(pd.read_csv("seals/results/consumption_totals.csv")["scenario"]) == {
        "baseline",
        "sandeel_halved",
    }
    said = first_screen(Path("seals/results"))
    assert all(words in said for words in ("od under 50 cm", "quarter 1", "Sandeel halved"))
    assert overlap.load_surfaces("seals/more/models/surfaces.npz").draws == 500


@pytest.mark.slow
def test_the_api_page(follow):
    assert follow(today("docs/api.md"))["availability"].sizes["draw"] == 50


@posix_only
@pytest.mark.slow
def test_every_snippet_of_the_release_runs_unchanged(follow, released):
    """Each page up to the snippet after its last changed one. The tests above run the rest.

    Today's tutorial gives the same commands, so the release's own study is only checked.
    """
    pages = {
        name: text for name, text in released.items() if name.endswith(".md") and snippets(text)
    }
    assert {"README.md", "docs/api.md", "docs/tutorial.md"} <= set(pages)
    for name, text in pages.items():
        gone = [n for n, part in enumerate(snippets(text)) if part not in snippets(today(name))]
        if name == "docs/tutorial.md":
            text = text.replace(
                "run seals/study.toml --out seals/results", "check seals/study.toml"
            )
        if gone:
            follow(text, gone[-1] + 2)
    assert "Diet: 6 samples" in overlap.check_study("seals/study.toml")


@posix_only
@pytest.mark.slow
def test_the_page_on_your_own_density(follow):
    assert follow(today("docs/densities.md"))["availability"].sizes["site"] == 1
    assert "Prey within reach of grey seal" in first_screen(Path("results/cube"))


def test_the_page_on_areas(follow):
    assert follow(today("docs/areas.md"))["totals"]["area"].unique().tolist() == ["south", "north"]


@pytest.mark.slow
def test_the_demo_recovers_its_truth(tmp_path):
    subprocess.run([sys.executable, "-m", "overlap", "demo"], cwd=tmp_path, check=True)
    folder = tmp_path / "overlap-demo"
    found = pd.read_csv(folder / "availability/grey_seal.csv").merge(
        pd.read_csv(folder / "inputs/true-availability.csv")
    )
    assert len(found) == 36
    assert found["truth"].between(found["lower"], found["upper"]).mean() > 0.8
    assert (found["estimate"] / found["truth"]).median() == pytest.approx(1, abs=0.15)
    response = pd.read_csv(folder / "response/parameters.csv").set_index("parameter")
    assert response.loc["m", "lower"] < 1.3 < response.loc["m", "upper"]
    assert "ICES Database" not in (folder / "report.html").read_text(encoding="utf-8")


def test_every_public_name_and_study_key_is_documented():
    api, keys = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "study-file.md")
    )
    names = [
        *overlap.__all__,
        *overlap.feeding.__all__,
        *overlap.response.__all__,
        *overlap.report.__all__,
    ]
    assert [name for name in names if name not in api] == []
    modules = [inputs, *map(inspect.getmodule, STAGES.values())]
    groups = [v for module in modules for v in vars(module).values() if hasattr(v, "model_fields")]
    fields = {key for group in (*groups, *KERNELS.values()) for key in group.model_fields}
    fields |= {section.name for stage in STAGES.values() for section in stage.sections}
    assert [key for key in fields if not re.search(rf"`\[?{key}\b", keys)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_bibliography_has_every_work_that_is_cited():
    works = set(re.findall(r"\*\*(\w+)[^*]*\((\d{4})\)", today("docs/bibliography.md")))
    citation = r"([A-Z][a-z]+)(?:(?: et al\.| and [A-Z][a-z]+) \(?| \()(\d{4})[),;]"
    files = [*PAGES, *ROOT.glob("examples/*.*"), *ROOT.glob("overlap/**/*.py")]
    cited = {work for file in files for work in re.findall(citation, today(file))}
    assert ("Solin", "2019") in cited
    assert cited - works == set()


def test_the_gallery_runs_a_script_once_and_keeps_nothing_of_real_data(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/gallery.py").write_text(today("docs/gallery.py"), encoding="utf-8")
    gallery, script = runpy.run_path(str(tmp_path / "docs/gallery.py")), tmp_path / "toy.py"
    (tmp_path / "toy.png").write_text("from the tests")

    script.write_text("raise SystemExit(1)")
    gallery["keep_figures"](script, tmp_path)
    assert (gallery["figures"](script) / "toy.png").read_text() == "from the tests"

    script.write_text("open('toy.png', 'w').write('run again')")
    assert (gallery["figures"](script) / "toy.png").read_text() == "run again"

    script.write_text('"""Usage: python toy.py DATA"""')
    gallery["keep_figures"](script, tmp_path)
    assert not gallery["cache_of"](script).exists()
