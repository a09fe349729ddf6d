"""Covariates and random effects on a response's parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diets import ML, PREY, SHARES, SHORT, A, M, covers, fit_and_listen, shares, sites
from scipy import stats
from warned import warns

import overlap
from overlap import InputError, feeding

pytestmark = pytest.mark.usefixtures("brief_evidence", "unoptimised")


@pytest.fixture(scope="module")
def by_length():
    """Long predators favour sprat, males krill, and the response steepens with the year."""
    random = np.random.default_rng(1)
    available = 100 * sites(150, random)[0]
    diet = pd.DataFrame(
        {"length": random.uniform(20, 80, 150), "sex": random.choice(["F", "M"], 150)}
    ).rename_axis("site")
    diet["late"] = random.uniform(-1, 1, 150)

    typical = stats.gmean(available)

    def truth(n, length, male, late):
        m = M * np.exp(0.2 * late)
        return shares(
            A * (length / 50) ** [0, 1.2, 0] * [1, 1, 2] ** male * n**M * (n / typical) ** (m - M)
        )

    columns = [diet[["length"]].values, diet[["sex"]].values == "M", diet[["late"]].values]
    diet[PREY] = random.multinomial(300, truth(available.values, *columns))
    effects = {"a": "log(length) + f(sex)", "m": "late"}
    fit, warned = fit_and_listen(
        diet, available, likelihood="multinomial", effects=effects, **SHARES, **ML
    )
    assert not warned()
    return fit, truth


def test_coefficients_are_per_unit_and_against_the_first_level(by_length):
    table = by_length[0].summary()[3:]
    assert table["parameter"].tolist() == [*["a:log(length)"] * 2, *["a:f(sex) M"] * 2, "m:late"]
    assert (abs(table["mean"] - [1.2, 0, 0, np.log(2), 0.2]) < 3 * table["sd"]).all()


@pytest.mark.slow
def test_predictions_take_covariates_also_after_saving(by_length, tmp_path):
    fit, truth = by_length
    fit.save(tmp_path / "fit.nc")
    n, given = np.array([60.0, 200, 90]), {"length": [25, 70], "sex": "m", "late": 0.8}
    expected = [truth(n, np.array(length), np.array(1), 0.8) for length in (25, 70)]
    for response in (fit, overlap.load_response(tmp_path / "fit.nc")):
        found = response.predict(n, covariates=given)
        assert found.dims == ("length", "prey", "draw")
        assert (abs(found.mean("draw") - expected) < 3.5 * found.std("draw")).all()
        assert found.std("draw").max() < 0.02
    take = feeding.consumption(fit.at(given), n, energy_density=1, item_mass=1, need=1)
    np.testing.assert_allclose(take, found)
    labelled = xr.DataArray([n, n], {"length": [25, 70], "prey": PREY})
    np.testing.assert_allclose(fit.at({"sex": "M", "late": 0.8}).predict(labelled), found)


def test_what_is_not_given_or_was_not_seen_is_said(by_length):
    fit = by_length[0]
    with warns("conditional-result", "f(sex)", "late"):
        fit.predict([1, 1, 1], covariates={"length": 50})
    with warns("clamped", 1, "length"):
        fit.at({"length": [50, 500]})
    with pytest.raises(InputError, match="No sample has sex X"):
        fit.at({"sex": "X"})
    with pytest.raises(InputError, match="Did you mean 'length'"):
        fit.at({"lenght": 50})


def test_plots_take_covariates(by_length):
    fit = by_length[0]
    sprat = overlap.report.plot_effects(fit, "length").axes[1].lines[0].get_ydata()
    assert (np.diff(sprat) > 0).all()
    short, long = (
        overlap.report.plot_curves(fit, covariates={"length": cm}).axes[1].lines[0].get_ydata()
        for cm in (25, 75)
    )
    assert (long[1:] > short[1:]).all()


@pytest.mark.slow
def test_a_random_effect_matches_the_analysis_of_variance():
    random, groups, each = np.random.default_rng(1), 12, 6
    logs = random.normal(0, 0.7, (groups, 1)) + random.normal(0, 0.4, (groups, each))
    diet = pd.DataFrame(
        {"year": 2000, "haul": np.repeat(range(groups), each), "cod": np.exp(logs.ravel())}
    )
    settings = {"model": "rate", "likelihood": "lognormal", "priors": {"t": 0, "m": 1}}
    supply = pd.DataFrame({"year": [2000], "cod": [1.0]})
    fit = overlap.fit_response(diet, supply, effects={"a": "re(haul)"}, **settings, **ML)
    within = logs.var(axis=1, ddof=1).mean()
    between = logs.mean(axis=1).var() - within / each
    exact = [np.exp(logs.mean()), np.sqrt(within), np.sqrt(between)]
    assert fit.summary()["mean"].tolist() == pytest.approx(exact, rel=1e-3)
    marginal = stats.multivariate_normal([logs.mean()] * each, between + within * np.eye(each))
    best = marginal.logpdf(logs).sum() - logs.sum()
    assert fit.diagnostics["log_likelihood"] == pytest.approx(best, abs=1e-3)
    shrunk = logs.mean() + (logs[3].mean() - logs.mean()) * between / (between + within / each)
    found = np.log(fit.predict([1], covariates={"haul": 3})).mean()
    assert found == pytest.approx(shrunk, abs=0.02)


@pytest.mark.slow
def test_clustered_scats_are_named_and_their_effect_mends_the_intervals():
    random = np.random.default_rng(1)
    available, share = sites(16, random)
    share = shares(share * random.lognormal(0, 0.5, share.shape)).loc[np.repeat(range(16), 15)]
    diet, settings = (
        0 * share + random.multinomial(10, share),
        SHARES | {"likelihood": "multinomial"},
    )
    naive, warned = fit_and_listen(diet, available, **settings, **ML)
    assert warned("clustered-samples", 'effects = { a = "re(site)" }')
    fit, warned = fit_and_listen(diet, available, effects={"a": "re(site)"}, **settings, **SHORT)
    assert covers(fit, [*A[1:], M, 0.5])
    assert (fit.summary()["sd"][:3] > 2 * naive.summary()["sd"]).all()
    assert not warned("clustered-samples")


@pytest.mark.slow
def test_a_smooth_follows_a_hump():
    random = np.random.default_rng(1)
    day = random.uniform(0, 3, 200)
    diet = pd.DataFrame(
        {"year": 2000, "day": day, "cod": random.poisson(20 * np.exp(np.sin(2 * day)))}
    )
    supply = pd.DataFrame({"year": [2000], "cod": [1.5]})
    fit = overlap.fit_response(
        diet, supply, model="rate", priors={"t": 0, "m": 1}, effects={"a": "s(day, k=8)"}, **SHORT
    )
    days = np.linspace(0.2, 2.8, 9)
    found = fit.predict([1.5], covariates={"day": days}).mean("draw").squeeze()
    np.testing.assert_allclose(found, 20 * np.exp(np.sin(2 * days)), rtol=0.15)
