"""The toy family, kernel and summary of docs/contributing.md work once they are registered."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUIET, by_cell, fit, places, plane
from reports import cube, study, text_of
from scipy import integrate

import overlap
from overlap import InputError
from overlap.kernels.kernel_weights import KERNELS
from overlap.study.schedule import STAGES
from overlap.surface.families import FAMILIES

PAGE = Path(__file__).parent.parent / "docs" / "contributing.md"


def toy(name):
    """A class, from the page's snippet that defines it."""
    snippets = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.S)
    (code,) = [text for text in snippets if f"class {name}(" in text]
    exec(code, names := {"__name__": __name__})
    return names[name]


def test_a_new_family_is_checked_fitted_and_stored(survey, monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "gamma", toy("GammaFamily")())
    with pytest.raises(InputError, match="delta-gamma"):
        fit(survey, family="gamma")
    caught = survey[survey["cod"] > 0]
    fit(caught, family="gamma", formula="1").save(tmp_path / "gamma.npz")
    density = by_cell(overlap.load_surfaces(tmp_path / "gamma.npz"), "cod")
    assert density == pytest.approx(caught["cod"].mean(), rel=1e-3)


def test_a_new_kernel_gives_its_weights_and_its_words(monkeypatch, tmp_path):
    monkeypatch.setitem(KERNELS, "cone", toy("Cone"))
    sections = study(plane(0.02).cube(), grid={})
    sections["predators"] = {"tern": {"sites": places(0, 0), "kernel": "cone", "range_km": 60}}
    out = overlap.run_study(sections, tmp_path, **QUIET)

    def weighted(slope):
        def integrand(km):  # the mean of exp(slope x) on a circle is a Bessel function
            return km * (1 - km / 60) * np.i0(slope * km)

        return integrate.quad(integrand, 0, 60)[0]

    estimate = pd.read_csv(out / "availability/tern.csv")["estimate"].item()
    assert estimate == pytest.approx(10 * weighted(0.02) / weighted(0), rel=0.005)
    assert "a cone that ends at 60 km" in text_of(out)


def test_a_new_summary_is_read_checked_stored_and_reported(monkeypatch, tmp_path):
    monkeypatch.setitem(STAGES, "occupancy", toy("OccupancyStage")())
    sections = study(cube([1]), predators={}, occupancy={"above": 25})
    with pytest.raises(InputError, match="occupancy: unknown key 'abov'"):
        overlap.check_study(sections | {"occupancy": {"abov": 25}})
    sections["output"] = {"geotiff": False, "draws": True, "figures": []}
    out = overlap.run_study(sections, tmp_path, **QUIET)
    table = pd.read_csv(out / "occupancy.csv").set_index(["prey", "year"])
    density = overlap.open_density(out / "draws.nc").density("cod").sel(year=2001)
    above = (density > 25).sum() / density.count()
    assert 0.1 < above < 0.9
    assert table.loc[("cod", 2001), "estimate"] == pytest.approx(above.item(), abs=0.005)
    (out / "report.html").unlink()
    overlap.redraw_report(out, **QUIET)
    assert "From occupancy.csv" in text_of(out)
