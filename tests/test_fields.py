"""The mesh, the fields and their solver, against closed forms and dense linear algebra."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from conftest import PLANE
from geopandas import GeoSeries
from scipy import linalg, special, stats

from grids.mesh import Mesh
from overlap.gam import distributions, hessian, smoothness
from overlap.gam.basis import Basis
from overlap.gam.blocks import Factored, row_products
from overlap.gam.design import Design
from overlap.gam.formula import parse_formula
from overlap.gam.hessian import Hessian
from overlap.gam.reml import Point
from overlap.gam.smoothness import at_smoothness, choose_smoothness
from overlap.gam.solver import Problem, refit, solve

SQUARE = np.stack(np.meshgrid(*[np.linspace(-200, 200, 9)] * 2), axis=-1).reshape(-1, 2)
FORMULAS = [
    "s(z, k=5) + field(x, y, k=12)",
    "f(year) + field(x, y, by=quarter, k=9)",
    "s(z, k=5) + field(x, y, by=year, k=7)",
    "f(year, quarter) + field(x, y, k=12) + field(x, y, by=quarter, k=5) + "
    "field(x, y, by=[year, quarter], k=8)",
    "f(year) + field(x, y, k=6) + field(x, y, by=quarter, k=12) + "
    "field(x, y, by=[year, quarter], k=8, correlated=true)",
    "f(quarter) + field(x, y, by=quarter, k=5) + field(x, y, slope=year, k=7)",
    "f(year) + field(x, y, k=12) + field(x, y, by=year, k=8) + field(x, y, slope=year, k=6)",
]


def mesh_with(land="none", modes=200):
    if not isinstance(land, str):
        land = GeoSeries([shapely.transform(land, lambda km: km * 1e3)], crs=PLANE)
    return Mesh.around(SQUARE, 50, modes, pyproj.CRS(PLANE), land)


@pytest.fixture(scope="module")
def mesh():
    return mesh_with()


@pytest.fixture
def double_precision(monkeypatch):
    monkeypatch.setattr("overlap.gam.hessian._MOST_CURVATURE_IN_SINGLE", 0)


def covariance(mesh, range_km, points):
    """Of a lasting field with an SD of 1, without and with what its modes leave out."""
    fields = Basis.of(parse_formula("field(x, y, k=200)"), pd.DataFrame(), mesh=mesh).fields
    parameters, rows = np.log([range_km, 1]), mesh.interpolation(points) @ mesh.modes
    return rows / fields.prior(parameters)[0] @ rows.T, fields.unresolved(parameters)[0]


def matern(km, range_km):
    scaled = np.maximum(np.sqrt(8) * km / range_km, 1e-9)
    return scaled * special.k1(scaled)


def test_a_square_sea_has_the_eigenvalues_of_a_drum(mesh):
    squares = np.sort(np.add.outer(np.arange(6) ** 2, np.arange(6) ** 2).ravel())[:15]
    np.testing.assert_allclose(
        mesh.eigenvalues[:15], np.pi**2 * squares / mesh.area, rtol=0.02, atol=1e-12
    )


@pytest.mark.parametrize("range_km", [60, 120])
def test_in_open_water_a_field_has_the_matern_covariance(mesh, range_km):
    km = mesh.spacing * np.arange(8)
    found, unresolved = covariance(mesh, range_km, np.column_stack([km, 0 * km]))
    assert found[0, 0] + unresolved == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(found[0, 1:], matern(km[1:], range_km), atol=0.07)


@pytest.mark.parametrize("range_km", [60, 150, 400])
def test_land_parts_a_field_and_inlets_add_no_variance(range_km):
    wall, banks = shapely.box(-3, -120, 3, 300), shapely.box(100, 0, 300, 300)
    inlet = shapely.box(140, -10, 170, 150)
    mesh = mesh_with(wall | (banks - inlet))
    across, _ = covariance(mesh, range_km, np.array([[-5.0, 150], [5, 150], [-15, 150]]))
    assert across[0, 1] < 0.25 * across[0, 2]
    found, unresolved = covariance(mesh, range_km, mesh.nodes)
    sd = np.sqrt(np.diag(found) + unresolved)
    assert 0.75 < sd.min() < sd.max() < 1.2


def test_a_point_takes_nothing_from_nodes_behind_land():
    mesh = mesh_with(shapely.box(3, -300, 4, 300), modes=20)
    points = np.random.default_rng(1).uniform((-20, -150), (25, 150), (500, 2))
    points = points[abs(points[:, 0] - 3.5) > 0.5]
    weights = mesh.interpolation(points)
    np.testing.assert_allclose(weights @ (mesh.nodes[:, 0] > 3.5), points[:, 0] > 3.5)
    np.testing.assert_allclose(weights @ mesh.nodes[:, 1], points[:, 1], atol=1e-9)


def make_problem(mesh, text, count=300):
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.uniform(-200, 200, (count, 3)), columns=list("xyz")).assign(
        year=random.choice([2001, 2002, 2005], count), quarter=random.choice([1, 3], count)
    )
    table = table[(table["year"] != 2002) | (table["quarter"] == 1)]  # a period with no hauls
    basis = Basis.of(parse_formula(text), table, mesh=mesh)
    design = Design.of(basis, {name: table[name].to_numpy() for name in table}, len(table))
    y = random.gamma(2, np.exp(np.sin(table["x"] / 70 + table["year"])) / 2)
    start = basis.penalty.limits()[:, 0]
    parameters = start + random.uniform(0, 0.5, len(start))
    return Problem(design, y, np.zeros(len(y))), parameters, basis, table


@pytest.mark.parametrize("count", [300, 15_000])
@pytest.mark.parametrize("text", FORMULAS)
def test_the_arrow_of_blocks_is_the_dense_hessian(mesh, text, count, double_precision):
    problem, parameters, basis, table = make_problem(mesh, text, count)
    design, precision = problem.design, problem.penalty.precision(parameters)
    assert isinstance(design.periods[0].blocks[0], Factored) == (count > 300)
    identity = np.eye(design.size)
    x = design.times(identity).T
    dense = x.T * problem.y @ x + precision.times(identity)
    inverse, found = np.linalg.inv(dense), Hessian.of(design, problem.y, precision)
    np.testing.assert_allclose(design.transpose_times(problem.y), problem.y @ x, atol=1e-8)
    np.testing.assert_allclose(found.solve(identity), inverse, atol=1e-8)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    moments = found.moments()
    np.testing.assert_allclose(moments.variances, np.diag(inverse), rtol=1e-6)
    np.testing.assert_allclose(moments.of_rows, (x @ inverse * x).sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(
        moments.lagged, np.diag(inverse[precision.earlier, precision.later]), atol=1e-9
    )
    fields, terms = basis.fields, design.terms
    at_nodes = np.array([fields.at_nodes(unit) for unit in np.eye(fields.size)])
    np.testing.assert_allclose(fields.at_rows(at_nodes[-1], table), x[:, -1], atol=1e-5)
    given_terms = np.linalg.inv(dense[terms:, terms:])
    np.testing.assert_allclose(
        found.field_variances(),
        np.einsum("inp,inp->np", at_nodes, np.tensordot(given_terms, at_nodes, 1)),
        rtol=1e-3,
    )


@pytest.mark.parametrize("text", FORMULAS[3:])
def test_single_precision_is_used_only_where_it_agrees_with_double(mesh, text, monkeypatch):
    problem, parameters, _, _ = make_problem(mesh, text, 3000)
    precision = problem.penalty.precision(parameters)
    limit = hessian._MOST_CURVATURE_IN_SINGLE * precision.diagonal[1:].min()
    curvature = problem.y * 0.99 * limit / problem.y.sum()
    single = Hessian.of(problem.design, curvature, precision)
    assert single.dtype is np.float32
    assert Hessian.of(problem.design, 1.02 * curvature, precision).dtype is float
    monkeypatch.setattr(hessian, "_MOST_CURVATURE_IN_SINGLE", 0)
    double = Hessian.of(problem.design, curvature, precision)
    assert single.log_determinant == pytest.approx(double.log_determinant, abs=0.03)
    np.testing.assert_allclose(single.moments().of_rows, double.moments().of_rows, rtol=0.02)
    np.testing.assert_allclose(single.field_variances(), double.field_variances(), rtol=0.02)


@pytest.mark.parametrize("count", [300, 15_000])
def test_a_subset_of_a_design_is_those_rows(mesh, count):
    design = make_problem(mesh, FORMULAS[3], count)[0].design
    random = np.random.default_rng(1)
    kept, b = random.random(design.count) < 0.7, random.normal(size=design.size)
    np.testing.assert_allclose(design.subset(kept).times(b), design.times(b)[kept])


def test_holding_coefficients_inverts_the_rest_of_the_hessian(mesh, double_precision):
    problem, parameters, _, _ = make_problem(mesh, FORMULAS[3])
    full = Hessian.of(problem.design, problem.y, problem.penalty.precision(parameters))
    identity = np.eye(problem.design.size)
    free = np.ix_(*[np.r_[:5, 12 : len(identity)]] * 2)
    expected = np.zeros_like(identity)
    expected[free] = np.linalg.inv(np.linalg.inv(full.solve(identity))[free])
    np.testing.assert_allclose(full.holding(slice(5, 12)).solve(identity), expected, atol=1e-7)


def test_correlated_fields_fade_with_the_time_between_periods(mesh):
    problem, parameters, basis, _ = make_problem(mesh, FORMULAS[4])
    precision, identity = basis.penalty.precision(parameters), np.eye(problem.design.size)
    prior = np.linalg.inv(precision.times(identity))[-6 * 8 :: 8, -6 * 8 :: 8]
    years = np.array([2001, 2001.5, 2002, 2002.5, 2005, 2005.5])
    np.testing.assert_allclose(
        prior / prior[0, 0], np.exp(-abs(years - years[:, None]) / np.exp(parameters[-1]))
    )
    prior_gradients = precision.prior_gradient(identity)
    np.testing.assert_allclose(
        prior_gradients.T @ prior_gradients, precision.times(identity), atol=1e-9
    )
    np.testing.assert_allclose(precision.whitened(prior_gradients), identity, atol=1e-9)


@pytest.mark.parametrize(
    "likelihood",
    [
        distributions.Gamma(0.5, 2),
        distributions.Tweedie(0.5, 1.7),
        distributions.NegativeBinomial(1, 3),
    ],
    ids=lambda likelihood: likelihood.name,
)
@pytest.mark.parametrize("text", FORMULAS[-2:])
@pytest.mark.slow
def test_the_gradient_in_ranges_sds_and_scale_is_exact(mesh, text, likelihood, double_precision):
    problem, parameters, _, _ = make_problem(mesh, text)
    free = tuple(likelihood.free)
    parameters = np.r_[parameters, np.log([getattr(likelihood, name) for name in free])]

    def at(point):
        return Point.of(problem, likelihood, free, point, tolerance=1e-18)

    steps = 1e-3 * np.eye(len(parameters))
    numeric = [(at(parameters + h).value - at(parameters - h).value) / 2e-3 for h in steps]
    np.testing.assert_allclose(at(parameters).derivatives()[0], numeric, atol=3e-3)


def test_for_normal_errors_the_criterion_is_the_marginal_likelihood(mesh, double_precision):
    problem, parameters, _, _ = make_problem(mesh, FORMULAS[4])
    point = Point.of(problem, distributions.Lognormal(), ("scale",), np.r_[parameters, np.log(0.6)])
    identity, logs = np.eye(problem.design.size), np.log(problem.y)
    x = problem.design.times(identity).T
    spread = x @ np.linalg.solve(point.precision.times(identity), x.T) + 0.6 * np.eye(len(x))
    marginal = stats.multivariate_normal(cov=spread).logpdf(logs) - logs.sum()
    assert point.value - problem.penalty.negative_log_prior(parameters).sum() == pytest.approx(
        -marginal
    )


def test_refits_in_single_precision_reach_their_optima(mesh):
    problem, parameters, _, _ = make_problem(mesh, FORMULAS[4])
    gamma, precision = distributions.Gamma(0.5, 2), problem.penalty.precision(parameters)
    full, random = solve(problem, gamma, precision, problem.flat(gamma)), np.random.default_rng(2)
    weights = random.poisson(1, (4, len(problem.y)))
    prior_gradients = precision.prior_gradient(random.normal(size=(4, problem.design.size)))
    assert full.hessian.dtype is np.float32
    batch = refit(
        problem,
        gamma,
        precision,
        full.coefficients,
        full.hessian,
        weights,
        prior_gradients,
        0.01,  # the squared distance, in standard errors
    )
    for found, weight, prior_gradient in zip(batch, weights, prior_gradients, strict=True):
        alone = solve(
            problem,
            gamma,
            precision,
            full.coefficients,
            weights=weight,
            prior_gradient=prior_gradient,
            tolerance=1e-6,
        )
        standard_errors = np.sqrt(alone.hessian.moments().of_rows)
        assert (abs(problem.eta(found) - alone.eta) < 0.1 * standard_errors).all()


def test_a_refit_to_some_rows_is_close_to_a_fit_to_them_alone(mesh):
    problem, _, _, table = make_problem(mesh, FORMULAS[3], 600)
    whole = choose_smoothness(problem, distributions.Gamma())
    near = Point.of(problem, whole.likelihood, (), whole.parameters).solution
    rest, nodes = problem.subset((table["x"] < 100).to_numpy()), np.arange(len(mesh.nodes))
    found = at_smoothness(rest, whole, near, nodes)
    exact = smoothness._fit(Point.of(rest, whole.likelihood, (), whole.parameters), converged=True)
    etas = [problem.eta(problem.penalty.rotated(f.coefficients)) for f in (found, exact, whole)]
    assert np.std(etas[0] - etas[1]) < 0.03 * np.std(etas[2] - etas[1])
    np.testing.assert_allclose(np.exp(found.variance / 2), np.exp(exact.variance / 2), rtol=0.03)
    assert (exact.variance - whole.variance).max() > 0.2


@pytest.mark.parametrize("correlation", [0.0, 0.7])
@pytest.mark.slow
def test_range_sd_and_correlation_are_recovered_from_exact_matern_fields(mesh, correlation):
    random, years, count = np.random.default_rng(1), 12, 300
    points = random.uniform(-200, 200, (6 * count, 2))
    root = linalg.cholesky(matern(np.hypot(*(points - points[:, None]).T), 110) + 1e-9, lower=True)
    in_time = linalg.cholesky(linalg.toeplitz(correlation ** np.arange(years)), lower=True)
    field = 1.2 * in_time @ random.normal(size=(years, len(points))) @ root.T
    # Hauls move between years. At fixed stations, what the modes miss passes for correlation.
    fished = np.array([random.permutation(len(points))[:count] for _ in range(years)])
    field, (x, y) = np.take_along_axis(field, fished, axis=1), points[fished.ravel()].T
    table = pd.DataFrame({"x": x, "y": y, "year": np.repeat(np.arange(years), count)})
    text = f"field(x, y, by=year, k=200, correlated={bool(correlation)})"
    basis = Basis.of(parse_formula(text), table, mesh=mesh)
    design = Design.of(basis, {name: table[name].to_numpy() for name in table}, len(table))
    catches = random.gamma(2, np.exp(field.ravel()) / 2)
    fit = choose_smoothness(Problem(design, catches, 0 * catches), distributions.Gamma())
    found = basis.fields.matern_parameters(fit.parameters)[0]
    assert fit.converged
    assert found.range_km == pytest.approx(110, rel=0.25)
    assert found.sd == pytest.approx(field.std(), rel=0.15)
    assert not correlation or np.exp(-1 / found.memory) == pytest.approx(0.7, abs=0.1)


def test_rows_with_no_columns_have_products_of_zero_whatever_lies_beside_them():
    beside_nan = np.lib.stride_tricks.as_strided(np.full(1, np.nan), (5, 0), (0, 0))
    assert row_products(beside_nan, np.ones((5, 3))[:, 3:]).tolist() == [0] * 5
    assert row_products(np.array([[1.0, 2]]), np.array([[3.0, 4]])).tolist() == [11]
