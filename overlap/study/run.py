"""Run a study: first its stages, then the figures and the page, from the files they stored."""

import json
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import Any

from overlap import __version__
from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, listed, suggestion, warn, warn_again
from overlap.core.workers import Workers
from overlap.report.causes import by_cause
from overlap.report.results import FINDINGS_FILE, Results, warning_entries
from overlap.study.drawing import draw_figures, figure_keys, write_report
from overlap.study.fingerprints import Fingerprints
from overlap.study.inputs import OUTPUT, RESPONSE
from overlap.study.outputs import FORMAT_VERSION, opened
from overlap.study.schedule import STAGES, open_study, run_stages, stage_keys
from overlap.study.stages.base import Run

UNTIL = ("hauls", "surfaces", "availability", "response")
_RUN_FILES = ["run.json", "report.html", FINDINGS_FILE]
_LIBRARIES = ["numpy", "scipy", "pandas", "xarray", "pygam", "pyproj", "shapely", "geopandas"]
_LIBRARIES += ["jax", "nutpie", "arviz", "basemap-data"]


@public()
def run_study(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    until: str | None = None,
    draws: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Path:
    """Do what ``overlap run`` does.

    Parameters
    ----------
    study
        A study file, or the same as a dict, where a DataFrame or an array can stand for any file.
    out
        The folder of results; by default results/NAME, after the study file.
    until
        The last part to do: "hauls", "surfaces", "availability" or "response".
    draws
        The number of draws of the surfaces, in place of the study's.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    pathlib.Path
        The folder of results.

    Examples
    --------
    >>> import overlap
    >>> study = {"density": {"file": overlap.simulated_cube()}, "output": {"figures": []}}
    >>> (overlap.run_study(study, "out", progress=False) / "rectangles.csv").exists()
    True
    """
    if until is not None and until not in UNTIL:
        raise InputError(f"until is '{until}'. {suggestion(until, UNTIL)}")
    with collected() as early:
        loaded = open_study(study, draws)
    workers, cluster = Workers(jobs, None, progress), Workers(jobs, scheduler, progress)
    toml = [] if isinstance(study, Mapping) else [Path(study)]
    prints = Fingerprints(loaded.folder)
    prints.of(toml)
    keys, parts = stage_keys(loaded, prints), UNTIL[: UNTIL.index(until or UNTIL[-1]) + 1]
    stages = {name: STAGES[name] for name in keys if STAGES[name].until in parts}
    keys |= figure_keys(loaded, keys, prints)
    if not stages:
        raise InputError(f"The study has no survey, so there is nothing to do until '{until}'.")
    if draws is not None and not loaded.has("survey"):
        raise InputError(
            "--draws counts draws of the surfaces, and this study fits none. For a response, "
            "set draws under [response]."
        )
    folder = Path(out) if out is not None else Path("results", toml[0].stem if toml else "study")
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": "incomplete",
        "title": loaded.title,
        "seed": loaded.seed,
        "versions": {"prey-overlap": __version__, "python": sys.version.split()[0]}
        | {n: metadata.version(n) for n in _LIBRARIES},
        "inputs": {prints.name(path): digest for path, digest in prints.inputs.items()},
        "settings": prints.plain(loaded.settings()),
    }
    try:
        with opened(folder, prints.inputs) as outputs, collected() as caught:
            caught += early
            declared = [name for stage in stages.values() for name in stage.files(loaded)]
            for name in (name for name in (*_RUN_FILES, *declared) if "*" not in name):
                outputs.check_free(name)

            def save_record() -> None:
                text = json.dumps(prints.plain(record), indent=1, ensure_ascii=False)
                outputs.write("run.json", text)

            run = Run(loaded, outputs, keys, stages, workers, cluster, cache(save_record))
            if "response" in stages and not isinstance(loaded.needed(RESPONSE).availability, str):
                run.preview_from("response", lambda _: None)  # a table needs no earlier stage
            done = run_stages(run)
            results = Results(folder, prints.plain(record | {"stages": done}))
            if until is None and (unused := sorted(set(loaded[OUTPUT].names) - results.codes)):
                hint = suggestion(unused[0], sorted(results.codes))
                warn("no-effect", f"output.names has no effect for {listed(unused)}. {hint}")
            figures, seconds = draw_figures(outputs, results, keys, workers)
            outputs.remove_stale(keys, _RUN_FILES)
            if "models" in stages:
                outputs.clear_checkpoints()
            prefix = f"{loaded.folder}/" if loaded.folder != Path() else ""
            record |= {
                "status": "complete",
                **warning_entries(caught, without=prefix),
                "stages": {name: stage | figures[name] for name, stage in done.items()},
                "figure_seconds": seconds,
            }
            write_report(outputs, Results(folder, prints.plain(record)), workers)
            save_record()
    except OSError as error:
        raise InputError(
            f"Writing or reading {error.filename or folder} failed: {error.strerror or error}. "
            "Free some space or correct the permissions, then run again: finished stages and "
            "draws are kept."
        ) from None
    warn_again(map(vars, chain(*by_cause(caught).values())))
    return folder
