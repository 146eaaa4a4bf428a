"""Solves with a prox that has no closed form, against Clarabel, scikit-learn and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.datasets import load_diabetes
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import QuantileRegressor
from support import long

import graal_jax as gj
from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import attempt

P = gj.prox


@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        ("inequalities", "float32"),
        ("redundant-rows", "float32"),
        ("contradictory-rows", "float32"),
        long("portfolios", "float32"),
        long("bounds-as-rows", "float64"),
        long("images", "float32"),
        long("hinges", "float64"),
    ],
)
def test_in_any_units_the_answer_is_that_of_clarabel(family, dtype):
    outcomes = [attempt(catalogue.build(f"{family}/{dtype}/{seed}")) for seed in range(5)]
    assert not any(outcome.failed for outcome in outcomes), outcomes


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


@settings(max_examples=15)
@given(seed=st.integers(0, 2**16), decades=st.integers(-12, 12))
def test_rising_values_are_those_of_isotonic_regression(seed, decades):
    y = np.random.default_rng(seed).normal(size=12) + np.arange(12) / 4
    unit, rising = 10.0**decades, P.non_negative().of(jnp.diff)
    result = gj.minimize(distance, np.zeros(12), args=(unit * y,), prox=rising)
    assert result.converged
    np.testing.assert_allclose(result.params / unit, isotonic_regression(y), atol=1e-6)
    (multipliers,), (violations,) = result.multipliers, result.violations
    np.testing.assert_allclose(
        multipliers / unit, np.cumsum(isotonic_regression(y) - y)[:-1], atol=1e-4
    )
    np.testing.assert_array_equal(violations, np.maximum(-np.diff(result.params), 0))


def test_the_multipliers_of_rising_values_have_five_digits():
    y = np.random.default_rng(155).normal(size=12) + np.arange(12) / 4
    result = gj.minimize(
        distance, np.zeros(12), args=(1e6 * y,), prox=P.non_negative().of(jnp.diff)
    )
    expected = np.cumsum(isotonic_regression(y) - y)[:-1]
    np.testing.assert_allclose(result.multipliers[0] / 1e6, expected, atol=1e-5)


@pytest.mark.long
def test_a_quantile_of_raw_diabetes_with_a_constant_smooth_part(float32):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    fit = QuantileRegressor(quantile=0.9, alpha=0).fit(X, y)

    def loss(residuals):
        return np.sum(np.maximum(0.9 * residuals, -0.1 * residuals))

    prox = P.pinball(0.9).of(lambda p: y - X @ p["coef"] - p["intercept"])
    result = gj.minimize(lambda _: 0, {"coef": np.zeros(10), "intercept": 0.0}, prox=prox)
    ours = loss(y - X @ np.asarray(result.params["coef"]) - float(result.params["intercept"]))
    assert result.converged
    np.testing.assert_allclose(ours, loss(y - fit.predict(X)), rtol=1e-4)
    np.testing.assert_allclose(result.value, ours, rtol=1e-5)


@pytest.mark.long
def test_terms_keep_their_written_order_and_zeros_are_exact():
    target, row = np.array([4.0, 0.1, 1.5, -3.0]), sparse.csr_array([[0, 0, 1.0, 1.0]])
    prox = P.box(None, 2.0) + P.box(0.0, None).of(row) + P.l1(0.5)
    result = gj.minimize(distance, np.full(4, 9.0), args=(target,), prox=prox)
    assert result.converged
    assert result.params[:2].tolist() == [2, 0]
    np.testing.assert_allclose(result.params[2:], [1.75, -1.75], atol=1e-7)
    expected = [1.5, 0, 0, 0], [-0.75], [0.5, 0.1, 0.5, -0.5]
    for ours, theirs in zip(result.multipliers, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    np.testing.assert_allclose(result.value, distance(result.params, target) + 2.75)
    assert gj.theory.gap_bound(result, 100.0) == np.inf


@pytest.mark.long
def test_per_leaf_may_hold_terms():
    def fun(p):
        return distance(p["levels"], jnp.array([0.0, 4.0])) + distance(p["other"], 7.0)

    prox = P.per_leaf({"levels": P.l1(1.0).of(jnp.diff) + P.box(None, 2.5), "other": None})
    result = gj.minimize(fun, {"levels": np.zeros(2), "other": 0.0}, prox=prox, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(
        [*result.params["levels"], result.params["other"]], [1, 2.5, 7], 1e-6
    )


def linear(x, costs, curvature):
    """But for one test, which gives it a curvature."""
    return (costs + curvature * x) @ x


def program(costs, matrix, lower, upper, x0=(0.0, 0.0), curvature=0.0, **options):
    prox = P.box(np.array(lower, float), np.array(upper, float)).of(np.array(matrix, float))
    args = np.array(costs, float), curvature
    return gj.minimize(linear, np.array(x0), args=args, prox=prox, **options)


ROWS, INF = [[1, 0], [0, 1], [1, 1]], np.inf


@pytest.mark.long
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("price", [1e-9, 1e9])
def test_a_linear_program_with_nothing_to_take_a_scale_from(size, price, dtype):
    result = program([-price, -2 * price], ROWS, [0, 0, -INF], [INF, size, 3 * size])
    assert result.converged
    np.testing.assert_allclose(result.params / size, [2, 1], rtol=1e-4)


@pytest.mark.parametrize("costs", [(1, 2), (0, 0)])
@pytest.mark.parametrize("x0", [(0.0, 0.0), (5.0, -7.0), (-3e6, -1e6)])
def test_a_solution_whose_value_is_0(costs, x0, dtype):
    result = program(costs, ROWS, [0, 0, -INF], [INF, INF, 1], x0)
    assert result.converged
    assert min(result.params.min(), 1 - result.params.sum()) > -1e-5
    assert abs(result.value) < 1e-5


def test_an_unbounded_program_is_called_so(dtype):
    result = program([-1, -1], ROWS, [0, 0, 1], [INF, 1, INF])
    assert result.status == gj.Status.STALLED
    assert "no minimiser" in result.message


@pytest.mark.parametrize("margin", [1.0, 1e-2])
def test_an_empty_set_is_called_so_and_a_single_point_is_not(margin, dtype):
    empty = program([1, 1], ROWS, [1, 1, -INF], [INF, INF, 2 - margin])
    assert empty.status == gj.Status.INFEASIBLE
    assert "infeasible" in repr(empty)
    np.testing.assert_allclose(empty.violations[0].sum(), margin, rtol=1e-3)
    point = program([-1, 3], ROWS, [1, 1, -INF], [INF, INF, 2])
    assert point.converged
    np.testing.assert_allclose(point.params, 1, rtol=1e-4)


@pytest.mark.parametrize("none", [1e20, 1e30])
def test_a_huge_bound_is_as_good_as_none(none, dtype):
    result = program([-1, -2], ROWS, [-none] * 3, [none, 1, 3])
    assert result.converged
    np.testing.assert_allclose(result.params, [2, 1], rtol=1e-4)


def test_a_huge_variable_excuses_no_contradiction_in_another(dtype):
    result = program([1, 1], [[1, 0], [0, 1], [0, 1]], [1e12, 3, -INF], [INF, INF, 1])
    assert not result.converged


@pytest.mark.parametrize("huge", [1e10, 1e12])
def test_a_huge_row_excuses_no_contradiction_in_a_variable_that_it_shares(huge, float32):
    result = program([1, 2], [[1, 1], [0, 1], [0, 1]], [huge, 3, -INF], [INF, INF, 1], (huge, 0.0))
    assert not result.converged


def test_a_ray_excuses_no_contradiction(dtype):
    result = program([-1, 1], [[1, 1], [0, 1], [0, 1]], [0, 3, -INF], [INF, INF, 1])
    assert result.status == gj.Status.INFEASIBLE


def transport(seed, spread, share_closed):
    """Costs, which routes are closed, and masses that span about `spread` powers of e."""
    rng = np.random.default_rng(seed)
    sources, sinks = rng.random((9, 2)), rng.random((11, 2))
    masses = (softmax(rng.uniform(0, spread, count)) for count in (9, 11))
    return cdist(sources, sinks), rng.random((9, 11)) < share_closed, *masses


@pytest.mark.long
@pytest.mark.parametrize(("spread", "share_closed"), [(1, 0.2), (20, 0)], ids=["closed", "tiny"])
def test_a_transport_with_forbidden_routes_or_tiny_masses(spread, share_closed, float32):
    """A few in a hundred of these run out of evaluations, and rounding decides which."""
    converged = 0
    for seed in range(6):
        costs, closed, supply, demand = transport(seed, spread, share_closed)
        plan = cp.Variable(costs.shape, nonneg=True)
        limits = [
            cp.sum(plan, 1) == supply,
            cp.sum(plan, 0) == demand,
            cp.multiply(closed, plan) == 0,
        ]
        least = cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, plan))), limits).solve("CLARABEL")

        prox = P.non_negative() + P.box(supply, supply).of(lambda plan: plan.sum(1))
        prox += P.box(demand, demand).of(lambda plan: plan.sum(0))
        prices = np.where(closed, 1e9, costs)
        start = np.outer(supply, demand)
        result = gj.minimize(jnp.vdot, start, args=prices, prox=prox, max_evals=1500)
        if result.converged:
            converged += 1
            np.testing.assert_allclose(result.value, least, rtol=1e-4)
            np.testing.assert_allclose(result.params.sum(1), supply, rtol=1e-3, atol=1e-8)
    assert converged >= 4


def test_nan_in_the_data_is_a_status(dtype):
    assert program([np.nan, 1], ROWS, [0, 0, 0], [1, 1, 1]).status == gj.Status.NON_FINITE


def test_a_solve_that_is_cut_short_says_what_it_breaks_or_returns_a_feasible_point(float32):
    seen = set()
    for budget in range(1, 25):
        result = program([-1, -2], ROWS, [0, 0, -INF], [INF, 1, 3], (0.5, 0.5), max_evals=budget)
        broken = float(result.violations[0].max()) > 1e-4
        assert not broken or "it breaks term 0 (`box.of(a matrix)`)" in result.message
        assert result.value <= -1.5
        assert result.num_evals <= budget
        seen.add(broken)
    assert seen == {False, True}


@pytest.mark.long
def test_the_message_names_only_the_terms_in_conflict(float32):
    prox = P.box(0, 0.2) + P.non_negative().of(jnp.diff) + P.box(1, 1).of(jnp.sum)
    result = gj.minimize(distance, np.zeros(4), args=(np.arange(4.0),), prox=prox)
    assert result.status == gj.Status.INFEASIBLE
    assert "in term 0 (`box`) and term 2 (`box.of(sum)`)." in result.message


@pytest.mark.long
def test_a_map_that_is_not_affine_is_solved_locally(float32):
    """The least eigenvalue is negative, so the objective alone falls without bound."""
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    matrix += matrix.T
    sphere = P.box(1.0, 1.0).of(lambda x: x @ x)
    result = gj.minimize(lambda x: x @ matrix @ x, np.ones(6), prox=sphere)
    assert result.converged
    least = np.linalg.eigvalsh(matrix)[0]
    np.testing.assert_allclose([result.value, -result.multipliers[0]], least, rtol=1e-3)


@pytest.mark.long
def test_a_concave_objective_is_brought_back_from_infinity():
    result = program([0, 0], ROWS, [-1, -1, -INF], [2, 2, INF], (0.01, -0.02), curvature=-1.0)
    assert result.converged
    np.testing.assert_allclose(result.params, [2, -1], rtol=1e-6)


@pytest.mark.long
def test_a_custom_term_needs_its_penalty():
    def shrink(z, t):
        return jnp.sign(z) * jnp.maximum(jnp.abs(z) - t, 0)

    def solve(penalty):
        prox = P.custom(shrink, penalty, separable=True).of(jnp.diff)
        return gj.minimize(distance, np.zeros(2), args=(np.array([0.0, 4.0]),), prox=prox)

    priced, unpriced = solve(lambda z: jnp.sum(jnp.abs(z))), solve(None)
    assert priced.converged
    np.testing.assert_allclose([*priced.params, priced.value], [1, 3, 3], rtol=1e-6)
    assert not unpriced.converged
    assert "Pass `penalty=`" in unpriced.message


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{"method": gj.accelerated_graal(None)}, {"tol": 1e-7, "gradient": "returned"}],
    ids=["another method", "a tolerance and a returned gradient"],
)
def test_the_other_options_of_minimize(options):
    def fun(x):
        value = distance(x, jnp.array([2.0, 1.0, 3.0]))
        return value, x.sum()

    fun = jax.value_and_grad(fun, has_aux=True) if "gradient" in options else fun
    rising = P.non_negative().of(jnp.diff)
    result = gj.minimize(fun, np.zeros(3), prox=rising, has_aux=True, **options)
    assert result.converged
    np.testing.assert_allclose([*result.params, result.aux], [1.5, 1.5, 3, 6], rtol=1e-6)


def test_a_row_of_zeros_may_be_impossible(float32):
    result = program([1, 1], [[1, 0], [0, 1], [0, 0]], [0, 0, 0.1], [1, 1, INF])
    assert result.status == gj.Status.INFEASIBLE


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_a_narrow_wedge_is_not_empty(width, dtype):
    rows = [[1, -1], [-1, 1 + width], [0, 1]]
    result = program([0, 1], rows, [1, 0, 0], [INF] * 3)
    assert result.status != gj.Status.INFEASIBLE
    if result.converged or dtype is np.float64:
        np.testing.assert_allclose(result.value, 1 / width, rtol=2e-3)


def test_a_start_with_no_slope_but_rounding():
    """The unconstrained minimiser says nothing of the weights that the rows need."""
    y = np.random.default_rng(1).normal(size=12)
    for start in y, y * (1 + 1e-16 * np.arange(12)):
        for unit in 1e-9, 1e9:
            result = gj.minimize(
                distance, unit * start, args=(unit * y,), prox=P.non_negative().of(jnp.diff)
            )
            assert result.converged
            np.testing.assert_allclose(result.params / unit, isotonic_regression(y), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("start", [0.0, 30.0, 60.0])
def test_a_row_that_is_vast_at_the_start_is_judged_at_the_end(start, float32):
    prox = P.box(None, 0.0).of(lambda x: jnp.sum(jnp.exp(x)) - 1)
    result = gj.minimize(distance, np.full(2, start), args=(np.ones(2),), prox=prox)
    assert result.converged
    np.testing.assert_allclose(result.params, -np.log(2), rtol=1e-3)


@pytest.mark.long
def test_a_point_that_drifts_along_redundant_columns_is_not_called_converged():
    for seed in 169, 578, 590, 636:
        assert not attempt(catalogue.build(f"quantiles/float32/{seed}")).false_success
    for seed in range(3):  # and ordinary draws are solved
        assert not attempt(catalogue.build(f"quantiles/float32/{seed}")).failed


@pytest.mark.long
def test_a_distant_start_does_not_widen_the_tolerance_of_a_row_at_0(float32):
    def squares(x, A, b):
        return jnp.sum((A @ x - b) ** 2)

    prox = P.box(0.0, np.inf).of(lambda x: x)
    solve = jax.jit(lambda x0, *data: gj.minimize(squares, x0, args=data, prox=prox))
    for rng in map(np.random.default_rng, range(20)):
        A, b, units = rng.normal(size=(40, 8)), rng.normal(size=40), 10 ** rng.uniform(-3, 3, 8)
        result = solve(float32(1e5 * rng.normal(size=8) / units), float32(A * units), float32(b))
        assert result.converged
        np.testing.assert_allclose(result.params * units, nnls(A, b)[0], atol=1e-4)
