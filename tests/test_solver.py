"""The formula parser, the families and the solver, each against something independent."""

import contextlib
import io

import numpy as np
import pandas as pd
import pygam
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from overlap import InputError
from overlap.gam import distributions
from overlap.gam.basis import Basis
from overlap.gam.design import Design
from overlap.gam.formula import Formula, parse_formula
from overlap.gam.reml import Point
from overlap.gam.smoothness import choose_smoothness
from overlap.gam.solver import Problem, refit, solve

LIKELIHOODS = [
    distributions.Binomial(),
    distributions.Gamma(0.5, 2),
    distributions.Lognormal(0.5),
    distributions.Tweedie(1.5, 1.4),
    distributions.NegativeBinomial(1, 2),
    distributions.RootPoisson(2),
]
each_likelihood = pytest.mark.parametrize(
    "likelihood", LIKELIHOODS, ids=lambda likelihood: likelihood.name
)


def test_a_formula_is_data():
    formula = parse_formula(
        "~ te(x, y, k=c(4, 5), by=quarter) + re(vessel) + sqrt(mud) + log('sea temp' + 2) + "
        "offset(log(effort))"
    )
    assert [(str(m.variable), m.kind, m.k) for m in formula.margins] == [
        ("x", "spline", 4),
        ("y", "spline", 5),
        ("quarter", "factor", 0),
        ("vessel", "random", 0),
        ("sqrt(mud)", "linear", 0),
        ("log('sea temp' + 2)", "linear", 0),
    ]
    assert list(map(str, formula.offsets)) == ["log(effort)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print('ran')", "not a kind of term"),
        ("s(x.__class__)", "not a variable"),
        ("cod ~ s(x)", "right-hand side only"),
        ("s(vessel, bs='re')", r"write re\(name\)"),
        ("s(x, y)", "s and l take one"),
        ("s(x, k=2)", "from 3 up"),
        ("s(x) + s(x)", "same term twice"),
        ("te(x, y, k=100)", "10,000 coefficients; the limit is 2,500. Lower k"),
        (" + ".join(f"x{i}" for i in range(41)), "the limit is 40"),
        ("field(lon, lat)", "must lie over x and y"),
        ("field(x, y, by=vessel)", "can vary only in time"),
        ("field(x, y, k=2000)", "the limit is 1,000"),
        ("field(x, y, correlated=true)", "no successive periods"),
        ("field(x, y, by=year, correlated=0.5)", "true or false"),
        ("field(x, y) + field(x, y, k=50)", "do one job"),
        ("field(x, y, by=year) + field(x, y, by=quarter)", r"write by=\[year, quarter\]"),
        ("x" * 2001, "the limit is 2,000"),
    ],
)
def test_bad_formulas(text, message, capsys):
    with pytest.raises(InputError, match=message):
        parse_formula(text)
    assert not capsys.readouterr().out


PIECES = st.sampled_from(
    [
        "s(",
        "te(",
        "field(x, y",
        "f(",
        "re(",
        "l(",
        "log(",
        "offset(",
        "c(",
        ")",
        ")",
        ",",
        "+",
        " + ",
        "x",
        "y",
        "k=",
        "by=",
        "5",
        "1",
        "[",
        "]",
        "*",
        "**",
        "'",
        "-",
        ".",
        "1e999",
        "True",
    ]
)
VARIABLE = st.recursive(
    st.sampled_from(["x", "'a b'", "1", "None", "*x", "x + 1", "[4, 5]"]),
    lambda inner: st.builds(
        "{}({})".format,
        st.sampled_from(["s", "te", "field", "f", "log", "offset", "c", "a.b"]),
        st.lists(
            st.builds("{}{}".format, st.sampled_from(["", "", "k=", "by=", "**"]), inner),
            max_size=3,
        ).map(", ".join),
    ),
    max_leaves=6,
)


@given(st.one_of(st.text(max_size=30), st.lists(PIECES, max_size=14).map("".join), VARIABLE))
def test_any_text_gives_a_formula_or_our_own_error(text):
    try:
        assert isinstance(parse_formula(text), Formula)
    except InputError as error:
        assert "formula" in str(error)


def simulated(likelihood, eta, random):
    mean = likelihood.mean(eta)
    match likelihood.name:
        case "binomial":
            return (random.random(len(eta)) < mean) * 1.0
        case "gamma":
            return random.gamma(likelihood.shape, mean / likelihood.shape)
        case "lognormal":
            return random.lognormal(eta, np.sqrt(likelihood.scale))
        case "negative-binomial":
            return random.poisson(random.gamma(likelihood.shape, mean / likelihood.shape)) * 1.0
        case "quasi-poisson":
            return random.poisson(mean / likelihood.scale) * likelihood.scale
    p, scale = likelihood.shape, likelihood.scale
    count = random.poisson(mean ** (2 - p) / (scale * (2 - p)))
    return random.gamma(count * (2 - p) / (p - 1), scale * (p - 1) * mean ** (p - 1))


def make_problem(likelihood, count=800, text="te(x, y, k=5) + s(z, k=7) + f(g)"):
    random = np.random.default_rng(3)
    table = pd.DataFrame(random.random((count, 3)), columns=list("xyz")).assign(
        g=random.integers(3, size=count)
    )
    truth = (
        1.3 + 0.6 * np.sin(4 * table.x) * table.y + 0.4 * np.cos(5 * table.z) + 0.2 * table.g
    ).to_numpy()
    basis = Basis.of(parse_formula(text), table)
    design = Design.of(basis, {name: table[name].to_numpy() for name in table}, count)
    return (
        Problem(design, simulated(likelihood, truth, random), np.zeros(count)),
        table,
        truth,
    )


def first_guess(problem):
    return np.r_[1.0, np.zeros(problem.design.size - 1)]


@each_likelihood
def test_derivatives_match_finite_differences(likelihood):
    random, h = np.random.default_rng(1), 1e-6
    eta = random.uniform(0.5, 2.5, 50)
    y = simulated(likelihood, eta, random)
    up, here, down = (
        np.array([*likelihood.loss(y, at), *likelihood.curvature(y, at)])
        for at in (eta + h, eta, eta - h)
    )
    np.testing.assert_allclose((up - down)[:3] / (2 * h), here[1:], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("likelihood", "reference"),
    [
        (LIKELIHOODS[1], stats.gamma(2, scale=np.e / 2)),
        (LIKELIHOODS[2], stats.lognorm(np.sqrt(0.5), scale=np.e)),
        (LIKELIHOODS[4], stats.nbinom(2, 2 / (2 + np.e))),
    ],
)
def test_densities_match_scipy(likelihood, reference):
    y, eta = np.array([1.0, 2, 9]), np.ones(3)
    log_density = reference.logpdf if likelihood.continuous else reference.logpmf
    np.testing.assert_allclose(likelihood.log_density(y, eta), log_density(y))
    np.testing.assert_allclose(likelihood.cdf(y, eta)[1], reference.cdf(y))


@pytest.mark.parametrize(("scale", "power"), [(1.5, 1.4), (0.01, 1.5), (4, 1.8), (0.5, 1.1)])
def test_the_tweedie_density_integrates_to_its_distribution(scale, power):
    tweedie, eta = distributions.Tweedie(scale, power), np.array([0.5])

    def density(y):
        return np.exp(tweedie.log_density(np.array([y]), eta))[0]

    below = density(0) + integrate.quad(density, 0, 1.7, limit=300)[0]
    assert below == pytest.approx(tweedie.cdf(np.array([1.7]), eta)[1][0], abs=1e-4)
    assert below + integrate.quad(density, 1.7, 400, points=[2, 5, 20], limit=300)[
        0
    ] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("likelihood", "distribution", "link"),
    [
        (distributions.Binomial(), "binomial", "logit"),
        (distributions.Gamma(1, 2), "gamma", "log"),
        (distributions.Lognormal(1), "normal", "identity"),
    ],
)
def test_the_fit_matches_pygam_at_equal_penalties(likelihood, distribution, link):
    problem, table, _ = make_problem(likelihood)
    both = {"penalties": ["derivative", "l2"]}
    # pyGAM puts a tensor's ridge on a margin, where it is the same matrix as ours.
    terms = (
        pygam.te(pygam.s(0, n_splines=5, lam=[2, 0.5], **both), pygam.s(1, n_splines=5, lam=3))
        + pygam.s(2, n_splines=7, lam=[4, 0.7], **both)
        + pygam.f(3, lam=0.25)
    )
    oracle = pygam.GAM(terms, distribution=distribution, link=link, tol=1e-10, max_iter=500)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        oracle.fit(table.to_numpy(), np.log(problem.y) if distribution == "normal" else problem.y)
    assert "did not converge" not in printed.getvalue()
    ours = solve(
        problem,
        likelihood,
        problem.penalty.precision(np.log([2, 3, 0.5, 4, 0.7])),
        first_guess(problem),
        tolerance=1e-12,
    )
    np.testing.assert_allclose(ours.eta, oracle._linear_predictor(table.to_numpy()), atol=2e-4)


@each_likelihood
def test_the_reml_gradient_is_exact(likelihood):
    problem, log_lambda = make_problem(likelihood)[0], np.array([0.5, -1, 0, 1, 0.3])

    def at(parameters):
        return Point.of(problem, likelihood, (), parameters, tolerance=1e-18)

    numeric = [
        (at(log_lambda + h).value - at(log_lambda - h).value) / 2e-3 for h in 1e-3 * np.eye(5)
    ]
    np.testing.assert_allclose(at(log_lambda).derivatives()[0], numeric, atol=2e-3)


def test_reml_for_a_random_effect_is_the_analysis_of_variance():
    random = np.random.default_rng(2)
    table = pd.DataFrame({"g": np.repeat(np.arange(30), 8)})
    logs = random.normal(0, 0.7, 30)[table.g] + random.normal(0, 0.5, 240)
    basis = Basis.of(parse_formula("re(g)"), table)
    problem = Problem(Design.of(basis, {"g": table.g.to_numpy()}, 240), np.exp(logs), np.zeros(240))
    fit, groups = choose_smoothness(problem, distributions.Lognormal()), logs.reshape(30, 8)
    within = groups.var(axis=1, ddof=1).mean()
    assert fit.likelihood.scale == pytest.approx(within, rel=5e-3)
    assert np.exp(-fit.parameters[0]) == pytest.approx(
        groups.mean(axis=1).var(ddof=1) - within / 8, rel=5e-3
    )


@each_likelihood
@pytest.mark.slow
def test_every_family_recovers_its_truth(likelihood):
    problem, _, truth = make_problem(likelihood, 6000)
    fit = choose_smoothness(problem, type(likelihood)())
    assert fit.converged
    assert np.std(problem.eta(problem.penalty.rotated(fit.coefficients)) - truth) < 0.13
    assert fit.likelihood.scale == pytest.approx(likelihood.scale, rel=0.1)
    assert fit.likelihood.shape == pytest.approx(likelihood.shape, rel=0.08)


@each_likelihood
@pytest.mark.slow
def test_batched_refits_are_the_optima_of_their_own_problems(likelihood):
    problem, random = make_problem(likelihood)[0], np.random.default_rng(5)
    precision = problem.penalty.precision(np.zeros(5))
    full = solve(problem, likelihood, precision, first_guess(problem))
    weights, prior_gradients = (
        random.poisson(1, (6, 800)).astype(np.uint8),
        precision.prior_gradient(random.normal(size=(6, problem.design.size))),
    )
    batch = refit(
        problem, likelihood, precision, full.coefficients, full.hessian, weights, prior_gradients
    )
    for column in range(6):
        alone = solve(
            problem,
            likelihood,
            precision,
            first_guess(problem),
            weights=weights[column],
            prior_gradient=prior_gradients[column],
            tolerance=1e-12,
        )
        np.testing.assert_allclose(problem.eta(batch[column]), alone.eta, atol=2e-3)


def test_the_solver_reaches_the_optimum_on_schooling_catches():
    problem, _, truth = make_problem(distributions.Gamma(), 300, "s(z, k=6)")
    problem = Problem(
        problem.design,
        np.random.default_rng(1).lognormal(truth, 4),
        problem.offset,
    )
    precision = problem.penalty.precision(np.zeros(2))

    def objective(b):
        eta = problem.eta(b)
        return (problem.y * np.exp(-eta) + eta).sum() + precision.weights @ b**2 / 2

    ours = solve(problem, distributions.Gamma(), precision, first_guess(problem))
    assert problem.y.max() / np.median(problem.y) > 1e4
    assert ours.converged
    assert (
        objective(ours.coefficients)
        <= optimize.minimize(objective, 8 * first_guess(problem)).fun + 1e-5
    )
