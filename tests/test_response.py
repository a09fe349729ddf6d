import itertools
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET
from scipy import integrate, special, stats

import overlap
from overlap import InputError, OverlapWarning, Response
from overlap.response.diet import read_diet
from overlap.response.forms import FORMS
from overlap.response.likelihoods import LIKELIHOODS
from overlap.response.marginal import marginal_log_likelihood
from overlap.response.model import Model
from overlap.response.priors import Priors, parse_prior
from overlap.response.sampling import quietly
from overlap.response.settings import ResponseSettings
from overlap.response.supply import read_supply

PREY = ["cod", "sprat", "krill"]
SHORT = {"draws": 300, "tune": 300, "chains": 2} | QUIET
N = np.array([2.0, 3, 0])


@pytest.mark.parametrize(
    ("model", "values", "expected"),
    [
        (
            "rate",
            {"a": [1, 2, 3], "t": [0.5, 0.1, 1], "m": [2, 1, 0.5]},
            np.array([4, 6, 0]) / (1 + 2 + 0.6),
        ),
        (
            "saturation",
            {"nhalf": [1, 6, 1], "cmax": [10, 20, 30], "m": [2, 1, 1]},
            np.array([40, 10, 0]) / (1 + 4 + 0.5),
        ),
        ("composition", {"a": [1, 2, 3], "m": [2, 1, 0.3]}, [0.4, 0.6, 0]),
        (
            "energy",
            {"a": [0.5, 1, 1], "energy": [3, 2, 1], "t": 0.1, "m": 2},
            np.array([9 / 3, 36 / 2, 0]) / (1 + 4.5),
        ),
    ],
)
def test_the_forms_by_hand_with_exact_zeros(model, values, expected):
    found = Response.from_parameters(model, PREY, **values).predict(N).squeeze()
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


Y, MEAN = np.array([[3.0, 0, 7]]), np.array([[2.0, 1.5, 9]])


@pytest.mark.parametrize(
    ("name", "own", "expected"),
    [
        ("poisson", 1, stats.poisson.logpmf(Y, MEAN).sum()),
        (
            "zero-inflated-poisson",
            0.6,
            np.log(0.6 * stats.poisson.pmf(Y, MEAN) + 0.4 * (Y == 0)).sum(),
        ),
        ("negative-binomial", 2.5, stats.nbinom.logpmf(Y, 2.5, 2.5 / (2.5 + MEAN)).sum()),
        ("lognormal", 0.4, stats.lognorm.logpdf([3, 7], 0.4, scale=[2, 9]).sum()),
        ("multinomial", 1, stats.multinomial.logpmf(Y[0], 10, MEAN[0] / 12.5)),
        (
            "dirichlet-multinomial",
            4,
            stats.dirichlet_multinomial.logpmf(Y[0], 4 * MEAN[0] / 12.5, 10),
        ),
    ],
)
def test_likelihoods_match_scipy(name, own, expected):
    assert LIKELIHOODS[name](Y)(np.log(MEAN), np.log([own]))[0].sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("exponential(4)", stats.expon(scale=0.25)),
        ("lognormal(-1, 0.5)", stats.lognorm(0.5, scale=np.exp(-1))),
        ("normal(1, 2)", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("uniform(1, 5)", stats.uniform(1, 4)),
        ("beta(2, 5)", stats.beta(2, 5)),
    ],
)
def test_priors_are_the_distributions_they_name(text, reference):
    priors = Priors([parse_prior(text)])
    free = priors.quantiles(np.array([0.3]))
    assert np.exp(priors.log_values(free)[0]) == pytest.approx(reference.ppf(0.3))
    below, above = (
        integrate.quad(lambda x: np.exp(priors.log_density(np.array([x]))[0]), *ends)[0]
        for ends in ((-40, free[0]), (free[0], 40))
    )
    assert below / (below + above) == pytest.approx(0.3)


def tables(error="lognormal", samples=8):
    """Two samples for each row of availability, one of whose prey is absent."""
    random = np.random.default_rng(1)
    mean = xr.DataArray(random.uniform(1, 5, (4, 3)), {"site": list("abcd"), "prey": PREY})
    mean[0, 2] = 0
    diet = pd.DataFrame(random.gamma(2, 2, (samples, 4)), columns=[*PREY, "unknown"]).assign(
        site=list("abcd") * (samples // 4), hours=random.uniform(1, 2, samples)
    )
    diet.loc[diet["site"] == "a", "krill"] = 0
    table = mean.to_dataframe("mean").reset_index()
    supply = {
        "lognormal": table.assign(sd=0.4 * table["mean"]),
        "gamma": table.assign(
            shape=np.where(table["mean"] > 0, 5, np.nan),
            rate=5 / table["mean"].where(table["mean"] > 0),
        ),
        "joint": mean
        * xr.DataArray(
            np.exp(random.multivariate_normal([0] * 3, 0.1 + 0.05 * np.eye(3), 300)),
            dims=("draw", "prey"),
        ),
    }
    return diet, supply[error]


def model_of(diet, supply, **settings):
    chosen = ResponseSettings(**settings)
    return Model(chosen, read_diet(diet, supply, chosen))


COMBINATIONS = [
    case
    for case in itertools.product(
        FORMS, LIKELIHOODS, ["fixed", "lognormal", "gamma", "joint"], [None, "unknown"]
    )
    if not (case[3] and case[1] in ("lognormal", "zero-inflated-poisson"))
]


def test_gradients_agree_with_finite_differences_in_every_combination():
    for number, (form, likelihood, error, unidentified) in enumerate(COMBINATIONS):
        diet, supply = tables("lognormal" if error == "fixed" else error)
        if likelihood != "lognormal":
            diet.loc[1, [*PREY, "unknown"]] = 0
        own = LIKELIHOODS[likelihood].parameter
        variants = [
            {},
            {"priors": {"m": {"cod": "uniform(0.2, 3)", "sprat": 0.7, "krill": "normal(1, 1)"}}},
            {
                "shared": {"m": [["cod", "krill"]]}
                | ({own: False} if own and own != "concentration" and not unidentified else {})
            },
        ]
        extras = (
            {"energy": {"cod": 3, "sprat": "hours", "krill": 0.5}} if form == "energy" else {}
        ) | ({} if form == "composition" else {"exposure": "hours"})
        for variant in variants:
            model = model_of(
                diet,
                supply,
                model=form,
                likelihood=likelihood,
                unidentified=unidentified,
                availability_error="fixed" if error == "fixed" else "latent",
                **extras,
                **variant,
            )
            point = np.random.default_rng(number).normal(0, 0.5, model.size)
            numeric = [
                (model.density(point + h)[0] - model.density(point - h)[0]) / 2e-5
                for h in 1e-5 * np.eye(model.size)
            ]
            np.testing.assert_allclose(
                model.density(point)[1],
                numeric,
                rtol=1e-5,
                atol=1e-5,
                err_msg=str((form, likelihood, error, unidentified, variant)),
            )
    assert len(COMBINATIONS) == 160


def test_latent_availability_keeps_the_mean_spread_and_correlation_of_its_draws():
    diet, draws = tables("joint")
    latent = model_of(diet, draws, model="rate", availability_error="latent").latent
    ours, theirs = (
        np.exp(latent.log_n(np.random.default_rng(1).normal(size=(20_000, 4, 3))))[:, 1],
        draws.sel(site="b").transpose("draw", "prey").to_numpy(),
    )
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(np.cov(ours.T), np.cov(theirs.T), rtol=0.12)


def one_prey(count=12):
    random = np.random.default_rng(2)
    supply = pd.DataFrame(
        {"site": range(count), "prey": "cod", "mean": random.uniform(1, 9, count)}
    )
    return pd.DataFrame({"site": range(count), "cod": random.poisson(2 * supply["mean"])}), supply


LINEAR = {"model": "rate", "priors": {"t": 0, "m": 1, "a": "gamma(2, 1)"}}


def test_the_posterior_and_leave_one_out_match_the_conjugate_answer():
    diet, supply = one_prey()
    fit, y, n = overlap.fit_response(diet, supply, **LINEAR, **QUIET), diet["cod"], supply["mean"]
    exact, row = stats.gamma(2 + y.sum(), scale=1 / (1 + n.sum())), fit.summary().iloc[0]
    assert row[["mean", "sd", "lower", "upper"]].tolist() == pytest.approx(
        [exact.mean(), exact.std(), *exact.ppf([0.025, 0.975])], abs=0.025
    )
    rate = 1 + n.sum() - n
    table = overlap.compare_responses({"only": fit})
    assert table["elpd_loo"].item() == pytest.approx(
        stats.nbinom.logpmf(y, 2 + y.sum() - y, rate / (rate + n)).sum(), abs=0.15
    )
    assert table["p_dic"].item() == pytest.approx(1, abs=0.15)
    assert fit.check()["p"].between(0.01, 0.99).all()


def test_latent_availability_is_integrated_out_correctly():
    diet, supply = one_prey()
    model = model_of(
        diet, supply.assign(shape=4, rate=4 / supply["mean"]), availability_error="latent", **LINEAR
    )
    random = np.random.default_rng(1)
    # Given a, the latent values are gamma and the counts negative binomial.
    a = random.gamma(100, 0.02, (2000, 1))
    ratio = random.gamma(4 + diet["cod"].to_numpy(), 1 / (4 + a * supply["mean"].to_numpy()))
    points = np.hstack([np.log(a), np.log(ratio) * 2])
    found = marginal_log_likelihood(model, points, np.log(a), random)
    exact = stats.nbinom.logpmf(diet["cod"], 4, 4 / (4 + a * supply["mean"].to_numpy()))
    assert abs((found - exact).mean()) < 0.01
    assert (found - exact).std() < 0.08


def test_pooled_draws_do_not_feed_back_into_availability():
    diet, supply = one_prey()
    scale = np.exp(0.4 * special.ndtri((np.arange(12) + 0.5) / 12))
    draws = xr.DataArray(
        np.outer(supply["mean"], scale)[:, None],
        {"site": supply["site"], "prey": ["cod"]},
        ("site", "prey", "draw"),
    )
    fit = overlap.fit_response(
        diet, draws, availability_error="draws", imputations=12, **LINEAR, **SHORT
    )
    means = (2 + diet["cod"].sum()) / (1 + supply["mean"].sum() * scale)
    assert fit.summary()[["mean", "sd"]].iloc[0].tolist() == pytest.approx(
        [means.mean(), np.sqrt(means.var() + (means**2).mean() / (2 + diet["cod"].sum()))], rel=0.03
    )
    assert fit.diagnostics["rhat"] < 1.02
    assert fit.diagnostics["ess"] < 20
    assert np.isfinite(overlap.compare_responses({"only": fit})["elpd_loo"].item())


def test_maximum_likelihood_matches_the_closed_form():
    diet, supply = one_prey()
    fit, y, n = (
        overlap.fit_response(diet, supply, method="ml", model="rate", priors={"t": 0, "m": 1}),
        diet["cod"],
        supply["mean"],
    )
    row, best = fit.summary().iloc[0], stats.poisson.logpmf(y, n * y.sum() / n.sum()).sum()
    assert row[["mean", "sd"]].tolist() == pytest.approx(
        [y.sum() / n.sum(), np.sqrt(y.sum()) / n.sum()], rel=1e-4
    )
    assert [
        best - stats.poisson.logpmf(y, n * row[end]).sum() for end in ("lower", "upper")
    ] == pytest.approx([1.9207] * 2, abs=0.01)
    assert fit.diagnostics["aic"] == pytest.approx(2 - 2 * best)


@pytest.mark.parametrize("form", FORMS)
def test_default_priors_give_the_same_fit_in_any_units(form):
    diet, supply = tables()
    units = {"cod": 1e6, "sprat": 1e-4, "krill": 30}
    models = [
        model_of(diet, table, model=form, availability_error="fixed")
        for table in (supply, supply.assign(mean=supply["mean"] * supply["prey"].map(units)))
    ]
    chances = np.random.default_rng(1).random((5, models[0].count))
    densities = [
        [model.density(point)[0] for point in model.parameters.priors.quantiles(chances)]
        for model in models
    ]
    np.testing.assert_allclose(*densities, rtol=1e-8)


def test_parameters_come_back_in_the_users_units():
    random = np.random.default_rng(1)
    available = pd.DataFrame(
        random.lognormal([12, -5], 0.7, (30, 2)), pd.Index(range(30), name="site"), ["cod", "sprat"]
    )
    truth = Response.from_parameters(
        "rate", ["cod", "sprat"], a=[1e-6, 1000], t=[0.02, 0.05], m=[1.4, 0.8]
    )
    diet = pd.DataFrame(
        random.poisson(50 * truth.predict(available).squeeze()), available.index, available.columns
    )
    fit = overlap.fit_response(diet, available, model="rate", exposure=50, **SHORT)
    assert (
        pd.Series([1e-6, 1000, 0.02, 0.05, 1.4, 0.8])
        .between(fit.summary()["lower"], fit.summary()["upper"])
        .sum()
        >= 5
    )
    np.testing.assert_allclose(
        fit.predict(available).mean("draw"), truth.predict(available).squeeze(), rtol=0.1
    )


def test_the_seal_rate_model_is_reported_as_not_identified():
    with pytest.warns(OverlapWarning, match="only repeats its prior for t of"):
        overlap.fit_response(
            overlap.published_table("seal_daily_consumption"),
            overlap.published_table("seal_availability"),
            model="rate",
            availability_error="fixed",
            **SHORT,
        )


def test_poor_mixing_and_misfit_are_reported():
    with pytest.warns(OverlapWarning) as caught:
        overlap.fit_response(
            overlap.published_table("seal_diet"),
            overlap.published_table("seal_availability"),
            model="composition",
            **SHORT | {"draws": 20, "tune": 50},
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert all(
        words in said
        for words in ("chains disagree", "effective draws", "cannot reproduce the diet")
    )


def test_comparison_prefers_the_true_model_and_refuses_unlike_fits():
    diet, supply = one_prey(25)
    supply = supply.assign(sd=0.1 * supply["mean"])
    fits = {
        m: overlap.fit_response(
            diet, supply, model="rate", priors={"t": 0, "m": m}, availability_error=error, **SHORT
        )
        for m, error in ((2.5, "fixed"), (1, "latent"))
    }
    table = overlap.compare_responses(fits)
    assert table.index.tolist() == [1, 2.5]
    assert table["dic"].is_monotonic_increasing
    with pytest.raises(InputError, match="cannot be ranked"):
        overlap.compare_responses(
            fits | {"ml": overlap.fit_response(diet, supply, method="ml", **LINEAR)}
        )


def test_draws_do_not_depend_on_jobs_and_the_file_opens_in_arviz(tmp_path):
    diet, supply = tables("gamma")
    one, two = (
        overlap.fit_response(
            diet,
            supply,
            model="energy",
            energy=dict.fromkeys(PREY, "hours"),
            **SHORT | {"jobs": jobs, "draws": 50},
        )
        for jobs in (1, 2)
    )
    xr.testing.assert_equal(one.parameters, two.parameters)
    one.save(tmp_path / "p.nc")
    arviz = quietly("arviz")
    opened = arviz.from_netcdf(tmp_path / "p.nc")
    assert arviz.summary(opened, var_names=["m"])["mean"].item() == pytest.approx(
        one.summary().set_index("parameter")["mean"]["m"], abs=1e-3
    )
    xr.testing.assert_allclose(overlap.load_response(tmp_path / "p.nc").predict(N), one.predict(N))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (
            lambda d: d.assign(site=list("abcdxbcy")),
            {},
            r"2 of 8 samples .* row 5 \(x\), row 8 \(y\).*unmatched = 'drop'",
        ),
        (
            lambda d: d.assign(krill=1),
            {},
            "eaten where its availability is zero: krill in sample 'a'",
        ),
        (lambda d: d.drop(columns="sprat"), {}, "no column 'sprat'"),
        (lambda d: d.drop(columns="site"), {}, "share no key column"),
        (lambda d: d.assign(cod=-1), {}, "row 1: cod is '-1', but it must be 0 or more"),
        (lambda d: d.assign(cod=0), {"likelihood": "lognormal"}, "cannot give the zeros of cod"),
        (lambda d: d, {"priors": {"nhalf": 1}}, "no parameter 'nhalf'"),
        (lambda d: d, {"priors": {"m": {"kod": 1}}}, "Did you mean 'cod'"),
        (lambda d: d, {"priors": {"m": "gama(1, 2)"}}, "Did you mean 'gamma'"),
        (lambda d: d, {"priors": {"m": -1}}, "must be above 0"),
        (
            lambda d: d,
            {"method": "ml", "availability_error": "latent"},
            "treats availability as known",
        ),
        (
            lambda d: d,
            {"model": "composition", "priors": {"a": "uniform(0, 1)"}},
            "needs one a fixed",
        ),
    ],
)
def test_mistakes_are_named(change, settings, message):
    diet, supply = tables()
    with pytest.raises(InputError, match=message):
        overlap.fit_response(change(diet), supply, **{"model": "rate"} | settings)


def test_unmatched_rows_can_be_dropped_aloud():
    diet, supply = tables()
    with pytest.warns(OverlapWarning, match=r"left out: row 5 \(x\)"):
        joined = read_diet(
            diet.assign(site=list("abcdxbcd")),
            supply,
            ResponseSettings(model="rate", unmatched="drop"),
        )
    assert joined.row.tolist() == [0, 1, 2, 3, 1, 2, 3]


@pytest.fixture
def exported(tmp_path):
    diet, draws = tables("joint")
    overlap.export_availability(draws, tmp_path, diet=diet[::-1], exposure="hours")
    return tmp_path, diet[::-1], draws.sel(site=list("dcba")).transpose("site", "prey", "draw")


def test_exports_hold_the_same_numbers_in_the_stated_order(exported):
    folder, diet, draws = exported
    stan = json.loads((folder / "stan.json").read_text())
    assert pd.read_csv(folder / "rows.csv")["site"].tolist() == list("dcba")
    assert pd.read_csv(folder / "prey.csv")["prey"].tolist() == PREY
    assert stan["sample_row"] == [1, 2, 3, 4] * 2
    np.testing.assert_allclose(stan["eaten"], diet[PREY])
    np.testing.assert_allclose(np.divide(stan["shape"][0], stan["rate"][0]), draws[0].mean("draw"))
    np.testing.assert_allclose(
        pd.read_csv(folder / "covariance.csv")["covariance"][:9],
        np.cov(draws[0]).ravel(),
        rtol=1e-6,
    )
    np.testing.assert_allclose(stan["log_covariance"][0], np.cov(np.log(draws[0])), rtol=0.15)
    np.testing.assert_allclose(
        read_supply(folder / "draws.csv").draws, draws.transpose("draw", ...), rtol=1e-6
    )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_reads_the_jags_file(exported):
    script = (
        "source('jags.R'); cat(dim(eaten), eaten[2, 3], log_covariance[2, 1, 3], is.na(shape[4, "
        "3]) + 0)"
    )
    printed = subprocess.run(
        ["Rscript", "-e", script], cwd=exported[0], capture_output=True, text=True, check=True
    ).stdout
    stan = json.loads((exported[0] / "stan.json").read_text())
    assert list(map(float, printed.split())) == pytest.approx(
        [8, 3, stan["eaten"][1][2], stan["log_covariance"][1][0][2], 1], rel=1e-5
    )


def test_availability_selected_for_one_year_does_not_serve_another():
    diet, draws = tables("joint")
    with pytest.raises(InputError, match="4 of 8 samples"):
        read_diet(
            diet.assign(year=[2001] * 4 + [2002] * 4),
            draws.assign_coords(year=2001),
            ResponseSettings(model="rate"),
        )


def test_notes_and_positions_are_neither_samples_nor_prey():
    diet = pd.DataFrame(
        {
            "site": "a",
            "prey": ["cod", "sprat", "eel"],
            "amount": [3, 5, 9],
            "note": ["odd", None, None],
        }
    )
    supply = pd.DataFrame({"site": ["a"], "lat": 56.5, "cod": 1.5, "sprat": 2.5})
    with pytest.warns(OverlapWarning, match=r"left out: eel \(9\)"):
        assert read_diet(diet, supply, ResponseSettings(model="rate")).eaten.tolist() == [[3, 5]]


def test_an_estimate_at_the_edge_is_flagged_and_predicts_within_reason():
    diet, supply = one_prey()
    with pytest.warns(OverlapWarning, match="do not bound m"):
        fit = overlap.fit_response(
            diet.assign(cod=20 - supply["mean"].round()),
            supply,
            method="ml",
            model="rate",
            priors={"t": 0},
        )
    assert fit.summary()["lower"][1] == 0
    assert fit.predict([5]).max() < 30
