import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUIET
from diets import LINEAR, PREY, SHORT, model_of, one_prey, tables
from scipy import integrate, special, stats
from warned import listening, warns

import overlap
from overlap import InputError, Response
from overlap.inference.libraries import import_quietly
from overlap.inference.priors import Priors, parse_prior
from overlap.response.forms import FORMS

pytestmark = pytest.mark.usefixtures("brief_evidence", "unoptimised")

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
        integrate.quad(lambda x: np.exp(priors.log_density(np.array([x]))), *ends)[0]
        for ends in ((-40, free[0]), (free[0], 40))
    )
    assert below / (below + above) == pytest.approx(0.3)


# Every form, likelihood and kind of error, with zeros, an absent prey and an unknown amount
@pytest.mark.parametrize(
    ("error", "settings"),
    [
        (
            "gamma",
            {"model": "rate", "likelihood": "zero-inflated-poisson", "shared": {"p_eat": False}},
        ),
        (
            "joint",
            {
                "model": "composition",
                "likelihood": "dirichlet-multinomial",
                "unidentified": "unknown",
                "effects": {"m": "hours", "a": "re(site)"},
            },
        ),
        (
            "lognormal",
            {
                "model": "energy",
                "likelihood": "negative-binomial",
                "unidentified": "unknown",
                "energy": {"cod": 3, "sprat": "hours", "krill": 0.5},
            },
        ),
        ("joint", {"model": "composition", "likelihood": "tweedie"}),
        (
            "lognormal",
            {
                "model": "saturation",
                "likelihood": "multinomial",
                "depletion": True,
                "priors": {"m": {"cod": "uniform(0.2, 3)", "sprat": 0.7}},
            },
        ),
    ],
)
@pytest.mark.slow
def test_gradients_are_finite_and_agree_with_differences(error, settings):
    diet, supply = tables(error)
    diet.loc[1, [*PREY, "unknown"]], diet.loc[2, "cod"] = 0, np.nan
    model = model_of(diet, supply, **settings)
    size = model.centring.size
    point = np.random.default_rng(1).normal(0, 0.5, size)

    def density(at):
        return model.log_posterior(at, model.log_n)

    numeric = [(density(point + h)[0] - density(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(size)]
    np.testing.assert_allclose(density(point)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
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


@pytest.mark.slow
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
    points = [model.parameters.priors.quantiles(chances) for model in models]
    intakes = [
        model.settings.form.log_intake(
            {name: logs[:, None] for name, logs in model.parameters.logs(at)[0].items()},
            model.log_n,
        )
        for model, at in zip(models, points, strict=True)
    ]
    np.testing.assert_allclose(*np.exp(intakes), rtol=1e-8)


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


@pytest.mark.slow
def test_the_seal_rate_model_is_reported_as_not_identified():
    with warns("uninformed-parameter", "t of"):
        overlap.fit_response(
            overlap.published_table("seal_daily_consumption"),
            overlap.published_table("seal_availability"),
            model="rate",
            availability_error="fixed",
            **SHORT,
        )


@pytest.mark.slow
def test_poor_mixing_and_misfit_are_reported():
    with listening() as warned:
        overlap.fit_response(
            overlap.published_table("seal_diet"),
            overlap.published_table("seal_availability"),
            model="composition",
            scatter=False,
            **SHORT | {"draws": 20, "tune": 50},
        )
    assert all(map(warned, ["fit-not-converged", "imprecise-fit", "diet-misfit", "diet-unit"]))


@pytest.mark.slow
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


@pytest.mark.slow
def test_draws_do_not_depend_on_jobs_and_the_file_opens_in_arviz(tmp_path):
    diet, supply = tables("gamma", 400)
    one, two = (
        overlap.fit_response(
            diet,
            supply,
            model="energy",
            energy=dict.fromkeys(PREY, "hours"),
            **SHORT | {"jobs": jobs, "draws": 30, "tune": 50},
        )
        for jobs in (1, 2)
    )
    xr.testing.assert_equal(one.parameters, two.parameters)
    assert not {"log_likelihood", "posterior_predictive"} & set(vars(one.groups))
    assert pickle.loads(pickle.dumps(one)).diagnostics == one.diagnostics
    one.save(tmp_path / "p.nc")
    arviz = import_quietly("arviz")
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
        (
            lambda d: d,
            {"model": "composition", "likelihood": "zero-inflated-poisson"},
            "Use dirichlet-multinomial",
        ),
        (lambda d: d, {"likelihood": "binomial"}, "Set depletion = true"),
        (lambda d: d, {"depletion": True}, "exact whole number offered"),
        (lambda d: d, {"model": "composition", "depletion": True}, "use model = 'rate'"),
        (lambda d: d, {"likelihood": "tweedie", "priors": {"power": 2}}, "up to 1.95"),
        (
            lambda d: d,
            {"sample_size": 10, "likelihood": "poisson"},
            "shares, which say nothing of the intake",
        ),
        (lambda d: d, {"effects": {"b": "hours"}}, "no parameter 'b'"),
        (lambda d: d, {"effects": {"a": "length"}}, "no column 'length'"),
        (lambda d: d, {"effects": {"a": "site"}}, r"write f\(site\)"),
        (lambda d: d, {"effects": {"a": "field(x, y)"}}, "for surfaces"),
        (lambda d: d.assign(mm=0), {"effects": {"a": "log(mm)"}}, "must be a number"),
        (lambda d: d.assign(mm=3), {"effects": {"a": "mm"}}, "same in every sample"),
    ],
)
def test_mistakes_are_named(change, settings, message):
    diet, supply = tables()
    with pytest.raises(InputError, match=message):
        overlap.fit_response(change(diet), supply, **{"model": "rate"} | settings)


def test_an_estimate_at_the_edge_is_flagged_and_predicts_within_reason():
    diet, supply = one_prey()
    with warns("uninformed-parameter", "m"):
        fit = overlap.fit_response(
            diet.assign(cod=20 - supply["mean"].round()),
            supply,
            method="ml",
            model="rate",
            priors={"t": 0},
        )
    assert fit.summary()["lower"][1] == 0
    assert fit.predict([5]).max() < 30
