import gc
import io
import json
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from exchanges import exchange
from hypothesis import settings
from PIL import Image
from warned import listening

import overlap
from grids import mesh
from overlap.density.interface import ESTIMATE
from overlap.inference import autodiff
from overlap.inference.autodiff import jax
from overlap.kernels import reach
from overlap.survey.simulation import SimulatedPrey, simulate_survey

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=75)
settings.load_profile("seeded")

QUIET = {"jobs": 1, "progress": False}
YEARS = [2001, 2002, 2003]
PREY = [SimulatedPrey("cod"), SimulatedPrey("sprat", 500, schooling=True, depth_power=-0.5)]
HAULOUTS = pd.DataFrame({"site": ["orkney", "farnes"], "lon": [-2.6, -1.63], "lat": [59.0, 55.63]})
FORMULA = "te(x, y, k=6) + s(log(depth), k=5) + f(year)"
# An open-ocean plane in which x and y are kilometres from (30 W, 40 N).
PLANE = "+proj=laea +lat_0=40 +lon_0=-30 +datum=WGS84 +units=m"


def pytest_configure(config):
    """Share JAX's compilations among the tests, and keep each test to one core unless it asks.

    The tests run side by side, so more workers or threads would only wait for each other.
    """
    for name in ("LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    gc.set_threshold(50_000)  # as in `cli.main`


def pytest_collection_modifyitems(items):
    """Start with the longest tests, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_manual.py", "test_studies.py"))


def pytest_collection_finish():
    gc.freeze()  # the libraries and the tests stay to the end, so need no search for cycles


@pytest.fixture(scope="session", autouse=True)
def shared_geometry():
    """Find the same modes, and the same routes by sea, once for all the tests that ask for them."""

    def remembered(function):
        results = {}

        def recall(*arguments):
            key = joblib.hash(arguments)
            results[key] = results.pop(key) if key in results else function(*arguments)
            if len(results) > 12:
                del results[next(iter(results))]
            return results[key]

        return recall

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mesh, "_lowest_modes", remembered(mesh._lowest_modes))
        patch.setattr(reach, "_cached_routes", remembered(reach.SeaRoutes))
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("OVERLAP_DATA", ""))
    if not (folder / "ns-ibts").is_dir():
        pytest.skip("OVERLAP_DATA does not name the folder of real data")
    return folder.resolve()


@pytest.fixture(scope="session")
def released():
    """The manual and the examples of release 0.1.0, by file name."""
    command = ["git", "archive", "6c1f4dc", "README.md", "docs/*.md", "examples"]
    try:
        archive = subprocess.run(
            command, cwd=Path(__file__).parent.parent, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the release is not in a git history here")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        return {f.name: files.extractfile(f).read().decode() for f in files if f.isfile()}


@pytest.fixture
def read(tmp_path):
    def reader(hauls, catches, prey="cod", **selection):
        (tmp_path / "x.csv").write_text(exchange(hauls, catches))
        return overlap.read_survey(tmp_path / "x.csv", {"p": prey}, **selection)

    return reader


@pytest.fixture(scope="module")
def unoptimised():
    """Compile without LLVM's optimisation, which takes longer than it saves in small fits."""
    real, level = autodiff._supported, "xla_backend_optimization_level"

    def supported(**options):
        return real(**options | {level: 0} if level in options else options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(autodiff, "_supported", supported)
        yield


@pytest.fixture
def brief_evidence(monkeypatch):
    """For tests that only need a response's evidence stored, draw its second fit from the priors.

    That model is still built and traced. Compiling it would take longer than most of the tests.
    """

    def from_priors(model, *_):
        with jax.enable_x64(True):
            jax.eval_shape(model._log_posterior, np.zeros(model.centring.size), model.log_n)
        chances = np.random.default_rng(1).uniform(0.01, 0.99, (2, 50, model.count))
        attrs = {"summary": json.dumps([{"parameter": "m", "prey": "", "rhat": 1}])}
        points = model.parameters.priors.quantiles(chances)
        return SimpleNamespace(model=model, points=points, attrs=attrs)

    monkeypatch.setattr("overlap.response.evidence.by_sampling", from_priors)


@pytest.fixture
def blank_figures(monkeypatch):
    """Build each figure but save a blank, for tests that never open one."""

    def save(_, file, format, **__):
        Image.new("RGB", (8, 8)).save(file, format)

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", save)


@pytest.fixture
def no_profiles(monkeypatch):
    """Skip the profile likelihood limits of a fit by ML, for tests of its maximum alone."""
    monkeypatch.setattr("overlap.response.maximum.profile_limit", lambda *given: given[-1] * np.inf)


@pytest.fixture
def warned():
    with listening() as so_far:
        yield so_far


@pytest.fixture(scope="session")
def survey():
    return simulate_survey(PREY, YEARS, 250)


def fit(table, prey=("cod",), *, draws=0, cell_km=20, formula=FORMULA, options=None, **surface):
    options = (
        {"uncertainty": {"draws": draws}, "grid": {"cell_km": cell_km}} | QUIET | (options or {})
    )
    return overlap.fit_surfaces(
        overlap.read_survey(table, list(prey)), surface={"formula": formula} | surface, **options
    )


@pytest.fixture(scope="session")
def surfaces(survey):
    return fit(survey, ["cod", "sprat"], draws=50)


def by_cell(density, prey, draw=None):
    """The estimate or a draw, over (cell, period)."""
    return next(
        density.read(prey, slice(0, len(density.periods)), [ESTIMATE if draw is None else draw])
    ).T


def stations(count=60, **columns):
    """Invented hauls with a catch of cod, a third of them empty."""
    random = np.random.default_rng(count)
    table = pd.DataFrame(
        {
            "haul": np.arange(count) + 1,
            "year": 2015 + np.arange(count) % 2,
            "lon": random.uniform(1, 5, count).round(3),
            "lat": random.uniform(54.5, 57.5, count).round(3),
            "cod": random.integers(1, 50, count) * 2.0 * (np.arange(count) % 3 > 0),
        }
    )
    return table.assign(**columns)


def lonlat(x_km, y_km):
    from grids.projection import WGS84, transformer

    return transformer(PLANE, WGS84).transform(np.multiply(x_km, 1e3), np.multiply(y_km, 1e3))


def places(x_km, y_km, **columns):
    lon, lat = lonlat(np.atleast_1d(x_km), np.atleast_1d(y_km))
    return pd.DataFrame(
        {"site": [f"s{i}" for i in range(len(lon))], "lon": lon, "lat": lat} | columns
    )


def plane(slope=0.0, *, half_km=100, cell_km=2, coast="none", draws=0):
    """Surfaces whose density is exactly 10 exp(slope x), on a square of open ocean."""
    x, y = (a.ravel() for a in np.meshgrid(*[np.linspace(-half_km, half_km, 21)] * 2))
    table = places(x, y, fish=10 * np.exp(slope * x), depth=100 + x / 2).drop(columns="site")
    grid = {"crs": PLANE, "cell_km": cell_km, "coast": coast}
    return fit(table, ["fish"], formula="x", family="log-cpue", draws=draws, options={"grid": grid})
