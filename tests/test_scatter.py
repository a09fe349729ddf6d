"""Scatter between rows of availability, and the coordinates in which it is sampled."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diets import ML, PREY, SHARES, SHORT, fit_and_listen, model_of, shares, sites, tables
from scipy import special, stats
from warned import warns

import overlap
from overlap.inference.autodiff import compiled, jax

pytestmark = pytest.mark.usefixtures("brief_evidence", "unoptimised")


def by_site_and_year(each=1, sd=None):
    keys = pd.MultiIndex.from_product([list("abcd"), [2001, 2002, 2003]], names=["site", "year"])
    supply = pd.DataFrame({"cod": np.arange(12) + 1.5, "sprat": 2.5}, keys)
    diet = pd.DataFrame({"cod": 3, "sprat": 4}, keys.repeat(each))
    return diet, supply if sd is None else supply.assign(cod_sd=sd, sprat_sd=sd)


ALL = ["re(site, year)", "re(site)", "re(year)"]


@pytest.mark.parametrize(
    ("given", "settings", "expected"),
    [
        ({}, {}, ALL),
        ({}, {"likelihood": "negative-binomial"}, ALL[1:]),
        ({"each": 2}, {"likelihood": "negative-binomial"}, ALL),
        ({"sd": 0.5}, {"likelihood": "negative-binomial"}, ALL),
        ({}, {"effects": {"a": "re(site)"}}, [ALL[0], ALL[2]]),
        ({}, {"effects": {"t": "re(site)"}}, ALL),
        ({}, {"availability_error": "fixed"}, []),
        ({"sd": 0.5}, {"availability_error": "latent", "scatter": True}, ALL),
        ({}, {"method": "ml"}, []),
        ({}, {"scatter": False}, []),
    ],
)
def test_which_groups_have_scatter(given, settings, expected):
    model = model_of(*by_site_and_year(**given), model="rate", **settings)
    found = [term.effect.text for term in model.random_terms if term.effect.parameter == "scatter"]
    assert sorted(found) == sorted(expected)
    prior = next(slot.prior for slot in model.parameters.slots if slot.name == "m")
    assert (np.exp(prior.free(0.01)) < 0.1) == bool(expected)


def test_one_item_a_row_cannot_show_scatter():
    available, share = sites(20, np.random.default_rng(1))
    diet = 0 * share + np.random.default_rng(1).multinomial(1, share)
    with warns("no-effect", "scatter"):
        model = model_of(diet, available, likelihood="multinomial", scatter=True, **SHARES)
    assert not model.random_terms


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "composition", "likelihood": "multinomial"},
        {"model": "saturation", "likelihood": "tweedie", "effects": {"cmax": "re(late)"}},
    ],
)
@pytest.mark.slow
def test_centring_is_a_change_of_variables_with_the_right_jacobian(settings):
    diet, supply = tables("gamma")
    diet = diet.assign(late=diet["hours"] > 1.5, year=1).round()
    model = model_of(diet, supply, **settings)
    sampled = np.random.default_rng(1).normal(0, 0.7, model.size)

    def centred(at):
        return model.centring(at, model.log_n, 1.0)

    point, log_density = compiled(centred)(sampled)
    jacobian = compiled(jax.jacfwd(lambda at: centred(at)[0]), one_kernel=False)(sampled)
    prior = -(point[model.count : model.first_latent] ** 2).sum() / 2
    prior += model.latent.log_density(model.errors(point)).sum()
    assert log_density == pytest.approx(prior + np.linalg.slogdet(jacobian)[1])


def poisson_lognormal(y, mean, sd):
    """The log likelihood of each row's counts, which share one effect, by quadrature."""
    z, weights = special.roots_hermitenorm(80)
    each = stats.poisson.logpmf(y[..., None], mean[..., None] * np.exp(sd * z)).sum(axis=-2)
    return special.logsumexp(each, axis=-1, b=weights / weights.sum())


@pytest.mark.slow
def test_the_posterior_and_leave_one_out_match_quadrature():
    random = np.random.default_rng(1)
    n = random.uniform(1, 9, 15)
    y = random.poisson(2 * n[:, None] * random.lognormal(0, 0.6, (15, 1)), (15, 2))
    fit = overlap.fit_response(
        pd.DataFrame({"site": np.arange(30) // 2, "cod": y.ravel()}),
        pd.DataFrame({"site": range(15), "cod": n}),
        model="rate",
        priors={"t": 0, "m": 1, "a": "lognormal(0, 1)"},
        **SHORT | {"draws": 1500},
    )
    a, sd = (g.ravel() for g in np.meshgrid(np.geomspace(0.7, 6, 50), np.linspace(0.1, 1.6, 50)))
    logs = np.array([poisson_lognormal(y, x * n[:, None], s) for x, s in zip(a, sd, strict=True)])
    weights = special.softmax(logs.sum(axis=1) - np.log(a) ** 2 / 2 - sd**2 / 2)
    assert fit.summary()["mean"].item() == pytest.approx(weights @ a, rel=0.015)
    assert fit.summary(scatter=True)["mean"].item() == pytest.approx(weights @ sd, rel=0.025)
    left_out = -np.log(weights @ np.exp(-logs)).sum()
    assert overlap.compare_responses({"": fit})["elpd_loo"].item() == pytest.approx(
        left_out, abs=0.4
    )


@pytest.mark.slow
def test_maximum_likelihood_takes_scatter_too(no_profiles):
    random = np.random.default_rng(2)
    n = random.uniform(1, 9, 25)
    y = random.poisson(5 * n[:, None] * random.lognormal(0, 0.6, (25, 1)), (25, 2))
    fit = overlap.fit_response(
        pd.DataFrame({"site": np.arange(50) // 2, "cod": y.ravel()}),
        pd.DataFrame({"site": range(25), "cod": n}),
        model="rate",
        priors={"t": 0, "m": 1},
        scatter=True,
        **ML,
    )
    a, sd = fit.summary()["mean"].item(), fit.summary(scatter=True)["mean"].item()
    z = np.linspace(-6, 6, 3000)
    each = stats.poisson.pmf(y[..., None], a * n[:, None, None] * np.exp(sd * z)).prod(axis=1)
    exact = np.log(each @ stats.norm.pdf(z) * (z[1] - z[0])).sum()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(exact, abs=0.1)
    assert sd == pytest.approx(0.6, abs=0.2)


@pytest.mark.slow
def test_a_samples_level_is_a_random_effect_on_its_total(no_profiles):
    random = np.random.default_rng(1)
    available, share = sites(40, random)
    grams = 0 * share + random.gamma(2 * random.poisson(15 * share), 10)
    grams *= random.lognormal(0, 1, (40, 1))
    settings = {"model": "composition", "likelihood": "tweedie", **ML, "starts": 1}
    fixed = {"m": 1, "power": 1.6}
    closed = overlap.fit_response(
        grams, available, priors=fixed | {"total_sd": "normal(0, 1)"}, **settings
    )
    general = overlap.fit_response(
        grams, available, priors=fixed | {"total_sd": 0}, effects={"total": "re(site)"}, **settings
    )
    assert closed.diagnostics["aic"] == pytest.approx(general.diagnostics["aic"], abs=0.02)


@pytest.mark.slow
def test_a_right_model_with_a_random_effect_is_not_called_a_misfit_and_a_wrong_one_is():
    random = np.random.default_rng(0)
    available, share = sites(50, random)
    share = shares(share * random.lognormal(0, 1, share.shape)).loc[np.repeat(range(50), 3)]
    settings = {"likelihood": "multinomial", "effects": {"a": "re(site)"}} | SHARES | SHORT
    fit, warned = fit_and_listen(0 * share + random.multinomial(20, share), available, **settings)
    assert not warned("diet-misfit")
    assert fit.check().query("statistic == 'misfit'")["p"].between(0.02, 0.98).all()
    lumpy = random.multinomial(20, [random.dirichlet(4 * s) for s in share.to_numpy()])
    _, warned = fit_and_listen(0 * share + lumpy, available, **settings)
    assert warned("diet-misfit")


@pytest.mark.slow
def test_pooled_draws_take_scatter_too():
    diet, draws = tables("joint", 24)
    fit = overlap.fit_response(
        diet.round(), draws, availability_error="draws", imputations=4, scatter=True,
        likelihood="multinomial", **SHARES, **SHORT | {"draws": 100},
    )  # fmt: skip
    assert fit.groups.log_likelihood["eaten"].dims[-1] == "row"
    seen = diet.round().groupby("site")[PREY].sum()
    found = fit.predict(draws).mean("draw")
    xr.testing.assert_allclose(found, found.copy(data=shares(seen.to_numpy())), atol=0.07)
