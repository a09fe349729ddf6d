"""Error in availability, which rows and prey share."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diets import LINEAR, PREY, SHARES, SHORT, A, M, model_of, one_prey, shares, tables
from scipy import stats
from warned import listening, warns

import overlap
from overlap.diet.availability import read_availability
from overlap.diet.covariance import Correlation
from overlap.response.marginal import RowIntegral

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_the_prior_has_the_log_mean_and_whole_covariance_of_the_draws():
    diet, draws = tables("joint")
    latent = model_of(diet, draws, model="rate").latent
    z = np.random.default_rng(1).normal(size=(20_000, 12))
    ours = latent.log_n(latent.correlation.correlated(z).reshape(-1, 4, 3))[:, 1:].reshape(-1, 9)
    theirs = np.log(draws.transpose("draw", "site", "prey")[:, 1:]).values.reshape(-1, 9)
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(np.cov(ours.T), np.cov(theirs.T), rtol=0.05)


@pytest.mark.parametrize("own", [0, 0.3, 1])
def test_what_few_draws_cannot_span_is_kept_as_independent_error(own):
    random = np.random.default_rng(1)
    common = np.repeat(random.normal(size=(100, 4)), 250, axis=1)
    draws = np.sqrt(1 - own) * common + np.sqrt(own) * random.normal(size=(100, 1000))
    found = Correlation.of(stats.zscore(draws, ddof=1))
    assert np.mean(found.residual_sd**2) == pytest.approx(own, abs=0.06)


@pytest.mark.parametrize("count", [40, 200])
def test_each_value_keeps_its_own_variance_and_its_own_part_of_it(count):
    """One prey's error is shared by all sites, and the other's by none."""
    random = np.random.default_rng(1)
    draws = random.normal(size=(count, 200, 2))
    draws[..., 0] = 0.05**0.5 * draws[..., 0] + 0.95**0.5 * random.normal(size=(count, 1))
    found = Correlation.of(stats.zscore(draws.reshape(count, -1), ddof=1))
    root = found.correlated(np.eye(400))
    matrix = root.T @ root
    np.testing.assert_allclose(np.diag(matrix), 1)
    np.testing.assert_allclose(
        found.residual_sd.reshape(-1, 2).mean(axis=0) ** 2, [0.05, 1], atol=0.04
    )
    np.testing.assert_allclose(found.solve(matrix), np.eye(400), atol=1e-8)
    np.testing.assert_allclose(found.inverse_blocks(2)[3], np.linalg.inv(matrix)[6:8, 6:8])


@pytest.mark.slow
def test_an_error_shared_by_all_rows_does_not_flatten_m():
    random = np.random.default_rng(1)
    stated = xr.DataArray(random.lognormal(0, 0.8, (24, 3)), {"site": range(24), "prey": PREY})
    errors = xr.DataArray(random.lognormal(0, 1, (200, 3)), dims=("draw", "prey"))
    counts = random.multinomial(150, shares(A * (stated * errors[0]).values ** M))
    diet = pd.DataFrame(counts, columns=PREY).rename_axis("site")
    fit = overlap.fit_response(diet, stated * errors, likelihood="multinomial", **SHARES, **SHORT)
    m = fit.summary().iloc[-1]
    assert abs(m["mean"] - M) < 3 * m["sd"] < 0.2
    # The diet cannot tell a from the error of two prey, times m.
    assert np.log(fit.parameters["a"].sel(prey="krill")).std() == pytest.approx(1.75, abs=0.35)


def test_a_wild_draw_is_named():
    draws = tables("joint")[1].transpose("draw", ...).copy()
    with listening() as warned:
        read_availability(draws).report_wild_draws()
    assert not warned()
    draws[17, :, 1] *= 300
    with warns("imprecise-fit", 17, prey=["sprat"]):
        read_availability(draws).report_wild_draws()


def test_gamma_availability_is_integrated_out_correctly():
    diet, supply = one_prey()
    model = model_of(diet, supply.assign(shape=4, rate=4 / supply["mean"]), **LINEAR)
    random = np.random.default_rng(1)
    # Given a, the latent values are gamma and the counts negative binomial.
    a = random.gamma(100, 0.02, (500, 1))
    ratio = random.gamma(4 + diet["cod"].to_numpy(), 1 / (4 + a * supply["mean"].to_numpy()))
    points = np.hstack([np.log(a), np.log(ratio) * 2])
    found = RowIntegral(model, points, model.log_availability(points, None), random).pointwise()
    exact = stats.nbinom.logpmf(diet["cod"], 4, 4 / (4 + a * supply["mean"].to_numpy()))
    assert abs((found - exact).mean()) < 0.015
    assert (found - exact).std() < 0.1


@pytest.mark.slow
def test_leave_one_out_is_exact_with_errors_that_rows_share():
    """With everything normal on the log scale, each row has a closed form given the others."""
    random, count = np.random.default_rng(1), 12
    errors = 0.6 * random.normal(size=(2000, 1)) + 0.4 * random.normal(size=(2000, count))
    logs = random.normal(size=count) + errors
    draws = xr.DataArray(np.exp(logs), {"site": range(count)}, ("draw", "site"))
    log_y = logs[0] + random.normal(0, 0.3, count)
    priors = {"t": 0, "m": 1, "a": "lognormal(0, 0.5)", "sigma": 0.3}
    fit = overlap.fit_response(
        pd.DataFrame({"site": range(count), "cod": np.exp(log_y)}),
        draws.expand_dims(prey=["cod"]),
        model="rate",
        likelihood="lognormal",
        priors=priors,
        availability_error="latent",
        **SHORT,
    )
    precision = np.linalg.inv(np.cov(logs.T) + 0.5**2 + 0.3**2 * np.eye(count))
    variance = 1 / np.diag(precision)
    residual = variance * (precision @ (log_y - logs.mean(axis=0)))
    exact = (stats.norm.logpdf(residual, 0, np.sqrt(variance)) - log_y).sum()
    assert overlap.compare_responses({"only": fit})["elpd_loo"].item() == pytest.approx(
        exact, abs=0.3
    )
