"""Availability at each diet sample's own place, and the distance at which prey matter."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from conftest import QUIET
from reports import first_screen
from scipy import ndimage
from warned import warns

import overlap
from overlap import InputError
from overlap.core.workers import Workers
from overlap.diet.positions import around_samples
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings

# Open sea on the date line, in the south
PLANE = "+proj=laea +lat_0=-55 +lon_0=180 +datum=WGS84 +units=m"
KM, YEARS = np.arange(-297.5, 300, 5), list(range(2001, 2007))


def cube(values, prey=("cod",)):
    labels = {"prey": list(prey), "year": YEARS, "y": KM * 1e3, "x": KM * 1e3}
    array = xr.DataArray(np.broadcast_to(values, [*map(len, labels.values())]), labels)
    return array.assign_attrs(units="kg km-2")


def opened(array):
    return overlap.open_density(array, crs=PLANE, grid={"coast": "none"})


def placed(x_km, y_km, **columns):
    lon, lat = pyproj.Proj(PLANE)(np.multiply(x_km, 1e3), np.multiply(y_km, 1e3), inverse=True)
    return pd.DataFrame({"lon": lon, "lat": lat} | columns)


def met(density, diet, scales, drawn=False, **settings):
    joined = read_diet(diet, density, DietSettings(**settings))
    found = around_samples(
        density, joined.availability, scales, Workers(1, progress=False), drawn=drawn
    )
    return [supply.take(joined.row) for supply in found]


BY_YEAR = np.arange(1, 7)[:, None, None]
SLOPE = cube(BY_YEAR * np.exp(KM / 100))


def test_surroundings_of_a_slope_have_their_closed_form_in_each_samples_own_year():
    diet = placed([-52.5, 2.5, 82.5], [12.5, -7.5, 2.5], year=[2003, 2001, 2003], cod=1)
    assert np.ptp(diet["lon"]) > 180
    own, near, wide, whole = (s.mean[:, 0] for s in met(opened(SLOPE), diet, [0, 1e-3, 40, np.inf]))
    at_place = [3, 1, 3] * np.exp(np.array([-52.5, 2.5, 82.5]) / 100)
    np.testing.assert_allclose([own, near], [at_place] * 2, rtol=1e-5)
    np.testing.assert_allclose(wide, at_place * np.exp(0.4**2 / 2), rtol=1e-3)
    np.testing.assert_allclose(whole, np.array([3, 1, 3]) * np.sinh(3) / 3, rtol=1e-3)


def test_each_draw_is_met_at_the_same_place():
    factors = xr.DataArray(np.linspace(0.5, 1.5, 30), dims="draw")
    diet = placed([2.5, 102.5], [2.5, 2.5], year=2002, cod=1)
    (supply,) = met(opened(SLOPE * factors), diet, [0], drawn=True)
    expected = np.outer(factors, 2 * np.exp([0.025, 1.025]))
    np.testing.assert_allclose(supply.draws[..., 0], expected, rtol=1e-5)


def test_samples_off_the_density_are_counted():
    density = opened(SLOPE)
    diet = placed([0, 304, 400, 0], [0, 2.5, 0, 0], year=[2001, 2001, 2001, 1999], cod=1)
    with pytest.raises(InputError, match="2 of 4 samples .* place and period: row 3"):
        met(density, diet, [0])
    with warns("filled", "1 of 2"):
        (supply,) = met(density, diet, [0], unmatched="drop")
    assert supply.mean[1, 0] == pytest.approx(np.exp(2.975), rel=1e-5)
    with pytest.raises(InputError, match="varies by year"):
        met(density, diet.drop(columns="year"), [0])
    with pytest.raises(InputError, match="lack a sign"):
        met(density, diet.assign(lat=-diet["lat"]), [0])


def test_scales_need_positions():
    table = pd.DataFrame({"site": [1, 2], "cod": [1.5, 2]})
    with pytest.raises(InputError, match="scales_km is for availability = 'positions'"):
        overlap.fit_response(table.round(), table, model="rate", scales_km=[0])


def patchy_study(km):
    """Two patchy prey whose levels vary by year, and predators that sample them within `km`."""
    random = np.random.default_rng(1)
    noise = ndimage.gaussian_filter(random.normal(size=(2, 6, 120, 120)), (0, 0, 3, 3), mode="wrap")
    values = np.exp(1.2 * noise / noise.std() + random.normal(0, 0.7, (2, 6, 1, 1)))
    year, (row, column) = np.arange(600) % 6, random.integers(15, 105, (2, 600))
    if np.isinf(km):
        around = values.mean(axis=(2, 3))[:, year]
    else:
        around = ndimage.gaussian_filter(values, (0, 0, km / 5, km / 5))[:, year, row, column]
    cod = random.binomial(20, around[0] / around.sum(axis=0))
    diet = placed(KM[column], KM[row], year=year + 2001, cod=cod, sprat=20 - cod)
    return {
        "density": {"file": cube(values, ["cod", "sprat"]), "crs": PLANE},
        "grid": {"coast": "none"},
        "response": {
            "diet": diet,
            "availability": "positions",
            "scales_km": [0, 25, 100, np.inf],
            "model": "composition",
            "likelihood": "dirichlet-multinomial",
            "item_mass": {"cod": 1, "sprat": 1},
            "shared": ["m"],
            "chains": 2,
            "draws": 200,
            "tune": 100,
        },
        "consumption": {"energy_density": {"cod": 1, "sprat": 1}, "need": 1, "animals": 100},
        "output": {"figures": [], "geotiff": False},
    }


@pytest.mark.parametrize(("km", "words"), [(25, "at 25 km"), (np.inf, "over the whole area")])
@pytest.mark.slow
def test_a_study_finds_the_distance_at_which_prey_matter(km, words, tmp_path):
    study = patchy_study(km)
    assert "Diet: 600 samples" in overlap.check_study(study)
    out = overlap.run_study(study, tmp_path, **QUIET)
    scales = pd.read_csv(out / "response/scales.csv")
    assert scales.query("chosen")["scale_km"].item() == km
    assert f"explains the diet best {words}" in first_screen(out)
    evidence = pd.read_csv(out / "response/evidence.csv")
    assert evidence["responds"].all()
    assert set(evidence["switching"]) == {"unclear"}
    eaten = pd.read_csv(out / "consumption_totals.csv").set_index("prey")["mean"]
    assert eaten.sum() == pytest.approx(100)
    assert eaten["cod"] == pytest.approx(5 * study["response"]["diet"]["cod"].mean(), abs=1)


@pytest.mark.slow
def test_bering_sea_cod_eat_the_pollock_around_them(data, tmp_path):
    text = (Path(__file__).parent.parent / "examples/bering_cod.toml").read_text()
    study, folder = tomllib.loads(text), data / "bering-stomachs"
    hauls = overlap.read_survey(folder / study["survey"]["files"][0], study["prey"])
    surfaces = overlap.fit_surfaces(hauls, grid=study["grid"], uncertainty={"draws": 0}, **QUIET)
    settings = study["response"] | {"availability": surfaces, "draws": 150, "tune": 150}
    fit = overlap.fit_response(folder / settings.pop("diet"), **settings, **QUIET)
    skill = fit.scales().set_index("scale_km")["skill"]
    assert 0.03 < skill[0] < 0.1
    assert skill[np.inf] < 0.01
    assert fit.evidence()["responds"].item()


@pytest.mark.slow
def test_a_sample_that_a_scale_cannot_explain_is_named():
    study = patchy_study(0)
    values, diet = study["density"]["file"].copy(), study["response"]["diet"][:150]
    x, y = pyproj.Proj(PLANE)(*diet.loc[0, ["lon", "lat"]])
    cell = {"prey": "cod", "year": 2001, "x": round(x), "y": round(y)}
    settings = {"model": "composition", "measure": "mass", "method": "ml", "starts": 1}
    values.loc[cell] = 0
    with pytest.raises(InputError, match="At a scale of 0 km: Prey was eaten where"):
        overlap.fit_response(diet, opened(values), scales_km=[0, 25], **settings)
    values.loc[cell] = 1e-20
    with warns("influential-sample", "scale"):
        overlap.fit_response(diet, opened(values), scales_km=[0, 25], **settings)
