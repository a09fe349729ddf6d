"""Each likelihood against an independent density, and diets in the units that people use."""

import numpy as np
import pandas as pd
import pytest
from diets import ML, PREY, SHARES, A, M, covers, fit_and_listen, model_of, sites
from scipy import integrate, optimize, special, stats
from warned import warns

import overlap
from overlap import InputError, feeding
from overlap.inference.autodiff import compiled
from overlap.response import tweedie

pytestmark = pytest.mark.usefixtures("unoptimised")
Y, MEAN = np.array([3.0, 0, 7]), np.array([2.0, 1.5, 9])
SUPPLY = pd.DataFrame([[10, 10, 10]], columns=PREY).assign(site="a")


def log_density(name, y, **values):
    diet = pd.DataFrame([y], columns=PREY).assign(site="a")
    model = model_of(diet, SUPPLY, model="rate", likelihood=name, depletion=name == "binomial")
    logs = {key: np.log(np.atleast_1d(value)) for key, value in values.items()}
    return compiled(model.likelihood.log_density)(np.log(MEAN[None]), logs).item()


def compound(y, mean, dispersion, power):
    """The Tweedie density as the Poisson mixture of gammas that it is."""
    rate, items = mean ** (2 - power) / (dispersion * (2 - power)), np.arange(1, 3000)
    shape, scale = items * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    mixed = stats.poisson.logpmf(items, rate) + stats.gamma.logpdf(y or 1, shape, scale=scale)
    return special.logsumexp(mixed) if y else -rate


@pytest.mark.parametrize(
    ("name", "values", "each"),
    [
        ("poisson", {}, stats.poisson.logpmf(Y, MEAN)),
        (
            "zero-inflated-poisson",
            {"p_eat": 0.6},
            np.log(0.6 * stats.poisson.pmf(Y, MEAN) + 0.4 * (Y == 0)),
        ),
        ("negative-binomial", {"size": 2.5}, stats.nbinom.logpmf(Y, 2.5, 2.5 / (2.5 + MEAN))),
        ("binomial", {"survival": 1 - MEAN / 10}, stats.binom.logpmf(Y, 10, MEAN / 10)),
    ],
)
def test_counts_match_scipy_and_an_unknown_cell_is_left_out(name, values, each):
    assert log_density(name, Y, **values) == pytest.approx(each.sum())
    assert log_density(name, [np.nan, 0, 7], **values) == pytest.approx(each[1:].sum())


@pytest.mark.parametrize("known", [[0, 1, 2], [0, 2]])
def test_shares_match_scipy_among_the_cells_that_are_known(known):
    y, mean = np.where(np.isin(range(3), known), Y, np.nan), MEAN[known]
    expected = stats.multinomial.logpmf(Y[known], 10, mean / mean.sum())
    assert log_density("multinomial", y) == pytest.approx(expected)
    expected = stats.dirichlet_multinomial.logpmf(Y[known], 4 * mean / MEAN.sum(), 10)
    assert log_density("dirichlet-multinomial", y, concentration=4) == pytest.approx(expected)


def test_amounts_match_their_definitions():
    expected = stats.lognorm.logpdf([3, 7], 0.4, scale=[2, 9]).sum()
    assert log_density("lognormal", [3, np.nan, 7], sigma=0.4) == pytest.approx(expected)
    in_own_units = 0.8 * Y.mean() ** (2 - 1.4)
    expected = sum(compound(*pair, in_own_units, 1.4) for pair in zip(Y, MEAN, strict=True))
    assert log_density("tweedie", Y, dispersion=0.8, power=1.4) == pytest.approx(expected)


def test_the_tweedie_holds_from_one_item_to_hundreds():
    y = np.geomspace(1e-4, 100, 40)
    ours = compiled(
        lambda *given: tweedie.log_density(y[:, None], np.log(y)[:, None], *given, None)
    )
    for power in (1.06, 1.5, 1.94):
        for dispersion in (0.1, 3.0):
            exact = [compound(value, value, dispersion, power) for value in y]
            np.testing.assert_allclose(ours(np.log(dispersion), power), exact, atol=3e-3)


def test_a_samples_level_is_integrated_out():
    def at(level):
        each = [compound(*pair, 0.8, 1.6) for pair in zip(Y, MEAN * np.exp(level), strict=True)]
        return np.exp(sum(each)) * stats.norm.pdf(level, -0.5, 1)

    ours = compiled(
        lambda sd: tweedie.log_density(Y[None], np.log(MEAN[None]), np.log(0.8), 1.6, sd)
    )
    levels = np.linspace(-6, 5, 60)
    exact = np.log(integrate.trapezoid([at(level) for level in levels], levels))
    assert ours(1.0).item() == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_mass_gives_one_fit_in_any_unit_even_if_samples_differ_in_size():
    random = np.random.default_rng(1)
    available, share = sites(60, random)
    grams = 0 * share + random.gamma(2 * random.poisson(15 * share), 10)
    grams *= random.lognormal(0, 1, (60, 1))
    (one, warned), (other, _) = (
        fit_and_listen(grams * unit, available, measure="mass", **SHARES, **ML)
        for unit in (1, 1e-3)
    )
    assert (grams == 0).any().any()
    assert covers(one, [*A[1:], M])
    assert one.summary().set_index("parameter")["mean"]["total_sd"] == pytest.approx(1, abs=0.25)
    columns = ["mean", "lower", "upper"]
    np.testing.assert_allclose(one.summary()[columns][:3], other.summary()[columns][:3], rtol=2e-3)
    assert not warned("diet-misfit")
    _, warned = fit_and_listen(grams / 1e3, available, **SHARES, **ML)
    assert warned("diet-misfit", "likelihood = 'tweedie'")


@pytest.mark.slow
def test_real_stomachs_give_the_ratio_of_their_summed_masses(data):
    items = pd.read_csv(data / "cod-stomachs-1991.csv.gz", low_memory=False)
    groups = {"whiting": "Merlangius*", "herring": "Clupea harengus", "pout": "*esmarkii"}
    groups |= {"haddock": "Melanogrammus*", "sandeel": "Ammodytidae"}
    fit = overlap.fit_response(
        items,
        pd.DataFrame({"year": [1991]} | dict.fromkeys(groups, 1.0)),
        columns={"sample": ["ship", "quarter", "haul"], "prey": "prey_name", "amount": "prey_w"},
        groups=groups,
        other="other",
        model="composition",
        likelihood="tweedie",
        priors={"m": 1},
        method="ml",
        starts=1,
    )
    # The limits are those from resampling the hauls.
    found = fit.summary().loc[0, ["mean", "lower", "upper"]].tolist()
    assert found == pytest.approx([0.203, 0.163, 0.254], abs=0.004)


@pytest.mark.slow
def test_shares_without_a_sample_size_find_their_own_precision():
    random = np.random.default_rng(2)
    available, share = sites(40, random)
    counts = 0 * share + random.multinomial(30, share)
    exact, quiet = fit_and_listen(counts, available, likelihood="multinomial", **SHARES, **ML)
    fit, warned = fit_and_listen(counts / 0.3, available, likelihood="multinomial", **SHARES, **ML)
    assert warned("diet-unit", "sample_size")
    assert not quiet()
    np.testing.assert_allclose(fit.summary()["mean"][:3], exact.summary()["mean"], rtol=0.03)
    np.testing.assert_allclose(fit.summary()["sd"][:3], exact.summary()["sd"], rtol=0.25)


@pytest.mark.slow
def test_otoliths_are_corrected_and_counts_need_a_mass():
    diet = pd.DataFrame({"site": "a", "cod": [60, 40], "sprat": [25, 15]})
    lost = {"cod": 1, "sprat": 5}
    settings = {"model": "composition", "prey": PREY[:2], "priors": {"a": {"cod": 1}, "m": 1}} | ML
    fit = overlap.fit_response(diet, SUPPLY, correction=lost, **settings)
    assert fit.summary()["mean"].item() == pytest.approx(5 * 40 / 100, rel=1e-4)
    needs = {"energy_density": [1, 1], "need": 12}
    with pytest.raises(InputError, match="The diet is counts.*item_mass"):
        feeding.consumption(fit, [1, 1], **needs)
    mass = {"cod": 10, "sprat": 1}
    weighed = overlap.fit_response(diet, SUPPLY, correction=lost, item_mass=mass, **settings)
    for take in (
        feeding.consumption(fit, [1, 1], item_mass=mass, **needs),
        feeding.consumption(weighed, [1, 1], **needs),
    ):
        assert take.median("draw").values == pytest.approx([10, 2], rel=0.03)


def test_a_diet_by_energy_is_not_weighted_by_energy_again():
    even = overlap.Response.from_parameters("composition", PREY[:2], a=1, m=1)
    needs = {"energy_density": [1, 4], "need": 8}
    by_energy = overlap.Response(even.model, even.parameters, measure="energy")
    assert feeding.consumption(by_energy, [1, 1], **needs).values.ravel().tolist() == [4, 1]
    with warns("consumption-assumption", "measure = 'mass'"):
        feeding.consumption(
            overlap.Response(even.model, even.parameters, measure=None), [1, 1], **needs
        )


def test_depletion_matches_the_differential_equation():
    values = {
        "a": np.array([0.3, 0.02, 1.5]),
        "t": np.array([0.1, 0.5, 0]),
        "m": np.array([1, 2.2, 0.6]),
    }
    response, start = overlap.Response.from_parameters("rate", PREY, **values), [20, 9, 50.0]

    def change(_, n):
        u = values["a"] * np.maximum(n, 0) ** values["m"]
        return -2 * u / (1 + values["t"] @ u)

    exact = integrate.solve_ivp(change, (0, 20), start, t_eval=range(21), rtol=1e-9, atol=1e-9).y
    ours = overlap.response.deplete(response, start, hours=20, predators=2)["remaining"]
    assert exact[2, -1] < 1e-6  # with m below 1 it runs out
    np.testing.assert_allclose(ours.squeeze().T, exact, atol=1e-5)


@pytest.mark.slow
def test_a_trial_without_replacement_matches_rogers_equation():
    def share_eaten(a, t):
        return 1 - special.lambertw(a * t * n * np.exp(-a * (1 - t * n))).real / (a * t * n)

    n = np.repeat([2, 5, 10, 20, 40], 12)
    y = np.random.default_rng(1).binomial(n, share_eaten(1.5, 0.1))
    exact = optimize.minimize(
        lambda x: -stats.binom.logpmf(y, n, share_eaten(*np.exp(x))).sum(),
        [0, -2],
        method="Nelder-Mead",
    )
    diet, offered = (pd.DataFrame({"x": values}).rename_axis("sample") for values in (y, n))
    settings = {"model": "rate", "priors": {"m": 1}} | ML
    fit, warned = fit_and_listen(diet, offered, depletion=True, **settings)
    assert fit.summary()["mean"].tolist() == pytest.approx(np.exp(exact.x), rel=1e-3)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(-exact.fun, abs=1e-4)
    assert not warned()
    _, warned = fit_and_listen(diet, offered, **settings)
    assert warned("depletion-ignored", "depletion = true")


@pytest.mark.parametrize(
    ("species", "published"),
    [
        ("G.d.celticus", [1.4177, 0.2338, 249.064]),
        ("G.pulex", [1.4776, 0.1427, 291.577]),
        (None, [0.02588, 0.03720, 0.3292, 0.6223, 842.099]),
    ],
)
@pytest.mark.slow
def test_published_feeding_trials(data, species, published):
    if species:
        trials = pd.read_csv(data / "feeding-trials/gammarus.csv").query("spp == @species")
        eaten, offered, exposure = trials[["eaten"]], trials[["density"]], 40 / 24
    else:
        trials = pd.read_csv(data / "feeding-trials/Colton_1987_1.csv")
        eaten, offered, exposure = trials.filter(like="Nconsumed"), trials.filter(like="Nprey"), 24
    tables = (
        t.set_axis(PREY[: t.shape[1]], axis=1).rename_axis("sample") for t in (eaten, offered)
    )
    fit = overlap.fit_response(
        *tables,
        model="rate",
        priors={"m": 1},
        depletion=True,
        likelihood="binomial",
        exposure=exposure,
        **ML,
    )
    found = [*fit.summary()["mean"], -fit.diagnostics["log_likelihood"]]
    assert found == pytest.approx(published, rel=1e-3)


def test_one_odd_sample_is_named_with_its_cause():
    random = np.random.default_rng(3)
    available, share = sites(60, random)
    counts = 0 * share + random.multinomial(12, share)
    counts.loc[7, "sprat"], available.loc[7, "sprat"] = 3, 1e-8
    _, warned = fit_and_listen(
        counts, available, model="composition", likelihood="multinomial", **ML
    )
    assert warned("influential-sample", "'7'", "availability of sprat", prey=["sprat"])
