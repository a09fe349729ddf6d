"""Predictions and consumption agree with the fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diets import ML, PREY, SHARES, SHORT, shares
from scipy import special
from warned import listening, warns

import overlap
from overlap import Response, feeding
from overlap.response.forms import FORMS
from overlap.response.population import intake_over_groups

pytestmark = pytest.mark.usefixtures("brief_evidence")

PERCENT = {"energy_density": 1, "need": 100, "item_mass": 1}


@pytest.fixture(scope="module", params=[None, "latent"], ids=["default", "no scatter"])
def shared_error(request, tmp_path_factory):
    """Each prey's error is mostly shared by all rows. The last year has no diets."""
    random = np.random.default_rng(1)
    labels = {"site": list("ABCDEF"), "year": range(2001, 2006), "prey": PREY}
    stated = xr.DataArray(random.lognormal(0, 0.8, (6, 5, 3)), labels)
    errors = random.lognormal(0, 0.7, (301, 1, 1, 3)) * random.lognormal(0, 0.2, (301, 6, 5, 3))
    draws = stated * xr.DataArray(errors[1:], dims=("draw", *labels))
    share = stated.copy(data=shares([0.2, 0.5, 2] * (stated.values * errors[0]) ** 1.5))
    counts = share.copy(data=random.multinomial(100, share)).sel(year=slice(2004))
    settings = {"likelihood": "multinomial", "availability_error": request.param}
    fit = overlap.fit_response(counts, draws, **settings, **SHARES, **SHORT)
    return fit, draws, 100 * share, counts


@pytest.mark.slow
def test_at_fitted_rows_consumption_is_as_sure_as_the_diets_are(shared_error):
    fit, draws, _, counts = shared_error
    seen = counts.mean(["site", "year"])
    binomial_sd = np.sqrt((counts * (1 - counts / 100)).sum(["site", "year"])) / 24
    for given in (draws, draws.mean("draw"), draws.isel(site=slice(None, None, -1))):
        taken = feeding.consumption(fit, given.sel(year=slice(2004)), **PERCENT)
        taken = taken.mean(["site", "year"])
        assert (abs(taken.mean("draw") - seen) < 0.5 * binomial_sd).all()
        np.testing.assert_allclose(taken.std("draw"), binomial_sd, rtol=0.2)


@pytest.mark.slow
def test_a_new_year_shares_the_error_that_the_fit_has_learnt(shared_error):
    fit, draws, truth, _ = shared_error
    taken = feeding.consumption(fit, draws.sel(year=2005), **PERCENT).mean("site")
    error = taken.mean("draw") - truth.sel(year=2005).mean("site")
    assert (abs(error) < 3 * taken.std("draw")).all()
    assert 0.5 < taken.std("draw").max() < 5  # unrelated draws would give about 20


@pytest.mark.slow
def test_a_scenario_multiplies_what_the_fit_has_learnt(shared_error):
    fit, draws, _, _ = shared_error
    taken = feeding.scenario_consumption(fit, draws, {"poor": {"cod": 0.5}}, **PERCENT)
    odds = taken.sel(prey="cod") / taken.sel(prey="sprat")
    change = odds.sel(scenario="poor") / odds.sel(scenario="baseline")
    m = fit.with_fitted_rows(draws)[1]["m"]
    np.testing.assert_allclose(change.sel(year=2001), (0.5**m).broadcast_like(change.isel(year=0)))


@pytest.mark.slow
def test_a_population_eats_the_mean_over_its_groups():
    random = np.random.default_rng(3)
    n, site = random.lognormal(0, 0.5, (8, 3)), np.arange(120) % 8
    share = shares([0.04, 0.2, 1] * n[site] * random.lognormal(0, 1.3, (120, 3)))
    diet = pd.DataFrame(random.multinomial(60, share), columns=PREY)
    supply = pd.DataFrame(n, columns=PREY).rename_axis("site")
    fit = overlap.fit_response(
        diet.assign(site=site, collection=range(120)), supply, model="composition",
        likelihood="multinomial", priors={"m": 1}, effects={"a": "re(collection)"}, **SHORT,
    )  # fmt: skip
    seen = 100 * diet.sum() / diet.sum().sum()
    with listening() as warned:
        taken = feeding.consumption(fit, supply, **PERCENT).mean("site")
        fit.predict(supply.loc[[3]], covariates={"collection": 3})
    assert not warned()
    assert (abs(taken.mean("draw") - seen.to_numpy()) < taken.std("draw")).all()
    with warns("conditional-result", "average=True"):
        typical = 100 * fit.predict(supply).mean(["site", "draw"])
    assert typical[0] < 0.65 * seen["cod"]


@pytest.mark.parametrize("sd", [0.3, 1.3, 2])
def test_the_mean_over_groups_matches_closed_forms_and_quadrature(sd):
    def mean(form, sharing=(0, 1), **values):
        response = Response.from_parameters(form, PREY[:2], m=1, **values)
        variance = ("scatter", sharing, xr.DataArray([sd**2], dims="draw"))
        return intake_over_groups(
            FORMS[form], *response.with_fitted_rows([1, 1]), [variance]
        ).squeeze()

    np.testing.assert_allclose(mean("rate", a=[1, 3], t=0), np.exp(sd**2 / 2) * np.array([1, 3]))
    z, weights = special.roots_hermitenorm(60)
    rare = weights @ special.expit(np.log(0.05) + 2**0.5 * sd * z) / weights.sum()
    assert mean("composition", a=[0.05, 1])[0] == pytest.approx(rare, rel=0.04)
    assert mean("composition", (0, 0), a=[0.05, 1])[0] == pytest.approx(0.05 / 1.05)


@pytest.mark.slow
def test_after_maximum_likelihood_no_prediction_depends_on_the_unit():
    random = np.random.default_rng(2)
    n = pd.DataFrame(random.lognormal(0, 0.7, (20, 2)), columns=PREY[:2]).rename_axis("sample")
    diet = 0 * n + random.multinomial(10, shares([1, 0.5] * n**1.2))
    limits = [
        overlap.fit_response(diet, n * unit, model="composition", likelihood="multinomial", **ML)
        .predict([unit, unit])
        .quantile([0.025, 0.975], "draw")
        for unit in (1, 1e6, 1e-5)
    ]
    np.testing.assert_allclose(limits[1:], [limits[0]] * 2, atol=1e-3)


def test_the_errors_of_the_need_and_the_count_are_carried():
    even = Response.from_parameters("composition", PREY[:2], a=1, m=1)
    met = xr.DataArray(np.ones((2, 2)), {"site": ["a", "b"], "prey": PREY[:2]})
    given = {"energy_density": 1, "need": 12, "other": 2, "animals": {"a": 100, "b": 100}}

    def total(**errors):
        found = feeding.consumption(even, met, **given, **errors).sum(["site", "prey"])
        return found.mean().item(), (found.std() / found.mean()).item()

    assert total(need_sd=2) == pytest.approx((2000, 0.2), rel=0.01)
    assert total(animals_sd=60) == pytest.approx((2000, 0.3), rel=0.01)
    assert total(animals_sd={"a": 30, "b": 30}) == pytest.approx((2000, 0.3 / 2**0.5), rel=0.05)
    both = np.sqrt(1.04 * 1.09 - 1)
    assert total(need_sd=2, animals_sd=60) == pytest.approx((2000, both), rel=0.05)
    taken = feeding.scenario_consumption(even, met, {"poor": {"cod": 0.25}}, **given, need_sd=2)
    np.testing.assert_allclose((taken[1] / taken[0]).sel(prey="cod"), 0.4)


@pytest.mark.slow
def test_spread_beyond_the_stated_error_is_kept_at_a_fitted_row(shared_error):
    fit, draws, _, _ = shared_error
    doubt = xr.DataArray(np.random.default_rng(1).lognormal(0, 2, 300), dims="draw")
    usual, doubted = (
        fit.with_fitted_rows(given.sel(year=2001))[0] for given in (draws, draws * doubt)
    )
    assert np.log(doubted / usual).std("draw").mean() == pytest.approx(2, rel=0.15)


def test_each_group_meets_its_own_need_whatever_it_could_eat():
    rate = Response.from_parameters("rate", PREY[:2], a=[0.05, 1], t=0, m=1)
    variance = ("scatter", (0, 1), xr.DataArray([1.2**2], dims="draw"))
    worth = xr.DataArray([2.0, 1.0], {"prey": PREY[:2]})
    found = intake_over_groups(
        rate.form, *rate.with_fitted_rows([1, 1]), [variance], worth
    ).squeeze()
    z, weights = special.roots_hermitenorm(60)
    rare = weights @ special.expit(np.log(0.1) + 2**0.5 * 1.2 * z) / weights.sum()
    np.testing.assert_allclose(found, [rare, 1 - rare], rtol=0.02)
