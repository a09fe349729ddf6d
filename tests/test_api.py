"""The public names: their signatures, their help, their summaries, and which way imports point."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import HAULOUTS, QUIET

import overlap
from overlap import InputError
from overlap.density.settings import DensitySettings
from overlap.diet import export
from overlap.diet.settings import DietSettings
from overlap.kernels.kernel_weights import KERNELS
from overlap.response.settings import ResponseSettings
from overlap.surface.settings import Checks
from overlap.surface.surfaces import Surfaces
from overlap.survey.settings import Selection

ROOT = Path(__file__).parent.parent
PACKAGES = (overlap, overlap.response, overlap.feeding, overlap.report)
FUNCTIONS = [
    value
    for package in PACKAGES
    for name in package.__all__
    if inspect.isfunction(value := getattr(package, name))
]
METHODS = [
    *(getattr(Surfaces, name) for name in ("density", "predict", "cube", "save", "write_draws")),
    Surfaces.catchability,
    *(getattr(overlap.Response, name) for name in ("from_parameters", "predict", "at")),
]
# Each part may import only those before it.
FLOW = [
    "core",
    "tables",
    "inference",
    "gam",
    "survey",
    "density",
    "surface",
    "kernels",
    "indices",
    "impacts",
    "diet",
    "response",
    "feeding",
    "report",
    "study",
    "cli",
    "__main__",
]
AFTER_THE_SEAM = ["density", *FLOW[FLOW.index("kernels") : FLOW.index("study")]]


def named(function):
    return function.__name__


@pytest.mark.parametrize("function", FUNCTIONS + METHODS, ids=named)
def test_every_argument_is_explicit_typed_and_documented_with_an_example(function):
    text = inspect.getdoc(function)
    section = re.search(r"^Parameters\n-+\n(.*?)(?:\n\n|\Z)", text, re.S | re.M)
    lines = section[1].splitlines() if section else []
    documented = {name for line in lines if line[0] != " " for name in line.split(", ")}
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    assert documented == set(parameters)
    for parameter in parameters.values():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty
    assert "Examples\n--------" in text
    assert doctest.DocTestParser().get_examples(text)
    assert "SKIP" not in text


@pytest.mark.parametrize(
    ("function", "groups"),
    [
        (overlap.read_survey, [Selection]),
        (overlap.check_surfaces, [Checks]),
        (overlap.open_density, [DensitySettings]),
        (overlap.predator_weights, KERNELS.values()),
        (overlap.kernel_sensitivity, KERNELS.values()),
        (overlap.fit_response, [ResponseSettings]),
        (overlap.export_availability, [DietSettings]),
    ],
)
def test_every_key_of_a_study_is_a_keyword_with_the_same_default(function, groups):
    parameters = inspect.signature(function).parameters
    for name, field in (item for group in groups for item in group.model_fields.items()):
        assert parameters[name].default in (None, field.default, inspect.Parameter.empty), name


def test_every_function_that_passes_over_the_draws_takes_the_same_keywords():
    summaries = [
        f
        for f in FUNCTIONS
        if "surfaces" in required(f)
        and f.__module__.startswith(("overlap.indices", "overlap.impacts"))
    ]
    assert len(summaries) == 8
    for function in summaries:
        parameters = inspect.signature(function).parameters
        defaults = [parameters[name].default for name in ("jobs", "scheduler", "progress")]
        assert defaults == [None, None, True]


def test_the_export_passes_over_every_keyword_of_the_fit():
    assert (
        set(ResponseSettings.model_fields) - set(DietSettings.model_fields) == export._OF_THE_MODEL
    )


def required(function):
    return [p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty]


@pytest.mark.parametrize("function", list(filter(required, FUNCTIONS)), ids=named)
@pytest.mark.parametrize("wrong", [object(), None], ids=["object", "None"])
def test_a_wrong_type_is_an_input_error(function, wrong):
    with pytest.raises(InputError):
        function(**dict.fromkeys(required(function), wrong))


def test_a_mistake_names_the_argument_and_the_remedy(surfaces, survey):
    weights = overlap.predator_weights(surfaces, HAULOUTS)
    for call, message in [
        (lambda: overlap.compute_availability(weights, surfaces), "surfaces is of type Weights"),
        (lambda: overlap.compute_availability(surfaces, HAULOUTS), "from predator_weights"),
        (lambda: overlap.compute_availability(surfaces, weights, jobs="2"), "a whole number"),
        (lambda: overlap.fit_surfaces(survey), "what read_survey returns"),
        (lambda: overlap.check_surfaces(surfaces.cube()), "from fit_surfaces"),
        (lambda: overlap.predator_weights(surfaces, HAULOUTS, exponnent=2), "mean 'exponent'"),
        (lambda: overlap.predator_weights(surfaces, HAULOUTS, range_km=2), "key 'range_km'"),
        (lambda: surfaces.density("cod", draw=1.5), "a whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_results_show_themselves_briefly_as_text_and_in_a_notebook(surfaces, survey):
    hauls = overlap.read_survey(survey.rename(columns={"cod": "<b>cod"}), ["<b>cod"])
    shown = {
        "Hauls: 750 of the 750 that were read, 2001 to 2003": hauls,
        "3 periods, 2001 to 2003; 50 draws": surfaces,
        "no draws, and so no intervals": overlap.open_density(surfaces.cube()),
        "power-law (scale_km 5, exponent 1.98); 2 sites": overlap.predator_weights(
            surfaces, HAULOUTS
        ),
        "rectangles": overlap.rectangle_weights(surfaces),
        "moran_i": overlap.check_surfaces(surfaces, folds=0, retrospective_years=0, **QUIET),
        "R-hat at most": overlap.load_response(ROOT / "tests/stored/posterior-1.nc"),
        "rate form": overlap.Response.from_parameters("rate", ["cod"], a=2, t=0.5, m=1),
    }
    for part, value in shown.items():
        assert part in repr(value)
        assert len(repr(value).splitlines()) < 20
        assert part in value._repr_html_()
    assert "<b>" not in hauls._repr_html_()


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    wrong = [
        (path.name, name)
        for path in (ROOT / "grids").rglob("*.py")
        for name in imports_of(path)
        if name.startswith("overlap")
    ]
    for path in (ROOT / "overlap").rglob("*.py"):
        part = path.relative_to(ROOT / "overlap").parts[0].removesuffix(".py")
        for name in (n for n in imports_of(path) if n.startswith("overlap.")):
            other = name.split(".")[1]
            allowed = {"__version__", *FLOW[: FLOW.index(part) + 1]}
            if part in AFTER_THE_SEAM and (part, path.name) != ("diet", "effects.py"):
                allowed -= {"gam", "surface"}
            if other not in allowed:
                wrong.append((f"{part}/{path.name}", name))
    assert wrong == []


@pytest.mark.slow
def test_nothing_after_the_seam_loads_the_gam():
    script = """if True:
        import sys, overlap, overlap.report.figures, overlap.report.page
        overlap.open_density, overlap.predator_weights, overlap.compute_availability
        overlap.compute_overlap, overlap.overlap_map, overlap.survey_indices, overlap.area_indices
        overlap.feeding.take_map, overlap.report.plot_map, overlap.report.plot_checks
        print([name for name in sys.modules if name.startswith(("overlap.gam", "overlap.surface"))])
    """
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert found.stdout == "[]\n", found.stderr
