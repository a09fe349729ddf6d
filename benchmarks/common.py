"""What the benchmarks share: the real data, R, clocks, memory and a table of coverage."""

import io
import os
import subprocess
import sys
import tarfile
import time
import warnings
from pathlib import Path

import numpy as np

import overlap
from overlap.core.storage import Checkpoints
from overlap.core.workers import Workers
from overlap.surface.fit import draw_coefficients
from overlap.surface.resampling import Resampling
from overlap.surface.settings import Uncertainty

warnings.simplefilter("ignore", overlap.OverlapWarning)
ROOT = Path(__file__).resolve().parent.parent
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
DRAWS = 200
FORMULA = "te(x, y, k=12) + te(x, y, year, k=4) + s(log(depth), k=8) + f(year) + f(quarter)"
PREY = {
    "cod_immature": {"species": "cod", "length_cm": [0, 50]},
    "cod_mature": {"species": "cod", "length_cm": [50, float("inf")]},
    "whiting": "whiting",
    "plaice": "plaice",
    "saithe": {"species": "saithe", "length_cm": [0, 60]},
    "ling": "ling",
    "sandeel": "sandeel",
    "sprat": "sprat",
}


def data_folder():
    if "OVERLAP_DATA" not in os.environ:
        sys.exit("Set OVERLAP_DATA to the folder of real data; see docs/benchmarks.md.")
    return Path(os.environ["OVERLAP_DATA"])


def north_sea():
    """The North Sea hauls, and the settings to fit them with."""
    hauls = overlap.read_survey(data_folder() / "ns-ibts" / "*.zip", PREY, quarters=[1, 3])
    depth = {"file": data_folder() / "north-sea-elevation.nc", "scale": -1}
    return hauls, {
        "grid": {"crs": "EPSG:3035"},
        "covariates": {"depth": depth},
        "surface": {"formula": FORMULA},
        "progress": False,
    }


def print_coverage(table, by):
    """Compare the columns estimate, lower and upper with truth, in groups."""
    table = table.assign(
        covered=table["truth"].between(table["lower"], table["upper"]),
        log_error=np.log(table["estimate"] / table["truth"]),
        log_width=np.log(table["upper"] / table["lower"]),
    )
    measures = {
        "count": ("covered", "size"),
        "covered": ("covered", "mean"),
        "log_bias": ("log_error", "mean"),
        "rms_log_error": ("log_error", lambda errors: np.sqrt(np.mean(errors**2))),
        "log_width": ("log_width", "median"),
    }
    print(table.groupby(by, observed=True).agg(**measures).round(3).to_string())


def unpack_release(revision, folder):
    command = ["git", "archive", revision]
    archive = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def run_r(script, *arguments):
    """Run an R script of this folder on one thread, and return what it prints."""
    command = ["Rscript", str(Path(__file__).parent / script), *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def timed(function, *arguments, **options):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def refit_seconds(surfaces, surface):
    """One bootstrap refit of both stages on one thread: a mean over many, with their set-up."""
    domain, settings = surfaces.domain, Uncertainty(draws=DRAWS)
    resampling = Resampling.of(domain.records, settings, domain.time)
    workers = Workers(1, progress=False)
    arguments = (
        domain,
        [surface],
        [resampling.subset(surface.rows, None)],
        settings,
        1,
        workers,
        Checkpoints(),
    )
    return timed(draw_coefficients, *arguments)[0] / DRAWS


def watched(command):
    """The seconds that a command takes, and the peak GB of it and its workers together (Linux)."""
    import psutil

    start, process, peak = time.perf_counter(), psutil.Popen(list(map(str, command))), 0
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        except psutil.Error:
            pass
        time.sleep(1)  # a look at the memory slows the processes
    if process.returncode:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, peak / 1e9
