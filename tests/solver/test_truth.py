"""Inputs on which a solver is tempted to say "converged" at a wrong answer, or the reverse."""

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from driver_objectives import logistic, poisson, solve, squares
from sklearn.datasets import load_wine
from sklearn.linear_model import Lasso, LogisticRegression

import graal_jax as gj
from benchmarks import data

pytestmark = pytest.mark.long

T = np.arange(1.0, 9.0)


def fit(X, y, x0=None, **options):
    return solve(squares, np.zeros(len(X[0])) if x0 is None else x0, X, y, **options)


def line(xs):
    return data.with_intercept(np.array(xs, float)[:, None])


def assert_solved(result, solution, rtol=1e-3, atol=0):
    assert result.converged, result
    np.testing.assert_allclose(result.params, solution, rtol=rtol, atol=atol)


def test_a_line_far_from_the_origin(dtype):
    for first in (5000, 1.7e9) if dtype is np.float64 else (50, 500, 5000):
        assert_solved(fit(line(first + np.arange(3)), [1, 2, 3]), [1, 1 - first])


@pytest.mark.parametrize("first", [3e4, 1e5, 1e6])
def test_a_line_too_far_for_float32_is_right_or_not_converged(float32, first):
    result = fit(line(first + np.arange(3)), [1, 2, 3])
    assert result.value <= 1 / 3 + 1e-3  # as good as a constant, at least
    if result.converged:
        assert abs(result.params[0] - 1) < 0.1
    else:
        assert result.status == gj.Status.STALLED
        assert "entring" in result.message


def test_years_are_converged_at_the_floor(float32):
    years, sales = np.arange(2020, 2025), [11, 12.5, 13, 14.2, 15]
    assert_solved(fit(line(years), sales), np.polyfit(years, sales, 1), rtol=5e-3)


STARTS_AND_SOLUTIONS = {
    objectives.tiny_variable: ([0, 0], [1, 3e-9]),
    objectives.soft_behind_stiff: ([3, 0], [0, 1000]),
    objectives.soft_behind_two: ([1, 1, 0], [0, 0, 1000]),
    objectives.well_in_a_plateau: (500.5, 500),
    objectives.saturation: ([100, 1e-4], [50, 1e-3]),
    objectives.two_wells: ([0.3, 500.5], [0, 500]),
    # One variable starts at its optimum.
    objectives.exponential_slope: ([1, 500], [np.log(np.sum(T**1.5) / np.sum(T**2)), 500]),
}


@pytest.mark.parametrize("formula", STARTS_AND_SOLUTIONS)
def test_unlike_variables_and_plateaus(formula, dtype):
    start, solution = STARTS_AND_SOLUTIONS[formula]
    result = solve(formula, np.array(start, float))
    assert result.converged, result
    tolerances = np.where(np.equal(solution, 0), 1e-5, 1e-3 * np.abs(solution))
    assert (np.abs(result.params - np.array(solution)) <= tolerances).all(), result.params
    assert result.num_evals < 150


def test_raw_columns_with_bounds(float32):
    X, y = [[1e3, 1, 0], [2e3, 1, 1], [3e3, 1, 0], [5e3, 1, 1]], [3, 3, 5, 6]
    result = fit(X, y, prox=gj.prox.non_negative())
    assert_solved(result, scipy.optimize.nnls(np.array(X), np.array(y, float))[0])
    assert result.num_evals <= 27


def test_lasso_on_raw_wine_matches_scikit_learn():
    table = load_wine().data
    X, y = table[:, 1:], table[:, 0]
    reference = Lasso(0.05, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X, y).coef_
    assert_solved(fit(X, y, prox=gj.prox.l1(0.05)), reference, rtol=1e-5)


@pytest.mark.parametrize(
    ("prox", "dtype"),
    [(None, np.float32), (None, np.float64), (gj.prox.l1(np.full(31, 0.1)), np.float32)],
    ids=["smooth-float32", "smooth-float64", "l1-float32"],
    indirect=["dtype"],
)
def test_its_own_answer_is_confirmed_by_one_check(prox, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(93, 31))
    y = X @ rng.uniform(100, 900, 31) + rng.normal(size=93)
    first = fit(X, y, prox=prox)
    again = fit(X, y, first.params, prox=prox)
    assert_solved(again, first.params, rtol=1e-5)
    assert again.num_evals <= X.shape[1] + 10  # a product for each unknown


def test_a_redundant_column_is_no_reason_to_stall_or_drift(dtype):
    rng = np.random.default_rng(0)
    X = data.with_intercept(np.eye(3)[rng.integers(3, size=50)])
    y = X @ [1, 2, 3, 4] + rng.normal(size=50)
    result = fit(X, y)
    assert result.converged
    np.testing.assert_allclose(X @ result.params, X @ np.linalg.lstsq(X, y)[0], rtol=1e-4)
    assert np.abs(result.params).max() < 20


def tridiagonal(x, load):
    return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - load @ x


def test_a_long_chain_with_bounds_needs_few_more_evaluations_than_l_bfgs_b():
    load, values = 0.1 * np.random.default_rng(3).normal(size=1000), []
    evaluate = jax.jit(jax.value_and_grad(tridiagonal))

    def for_scipy(x):
        value, gradient = evaluate(x, load)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    bounds, options = scipy.optimize.Bounds(-1, 1), {"ftol": 0, "gtol": 0}
    scipy.optimize.minimize(for_scipy, np.zeros(1000), jac=True, bounds=bounds, options=options)
    target = min(values) * (1 - 1e-6)
    budget = 3 * int(np.argmax(np.array(values) <= target))
    box = gj.prox.box(-1, 1)
    result = gj.minimize(tridiagonal, np.zeros(1000), args=(load,), prox=box, max_evals=budget)
    assert result.value <= target


def test_a_curve_fit_with_bounds(float32):
    box = gj.prox.box(np.zeros(2), np.array([40, 1.0]))
    result = gj.minimize(objectives.saturation, np.array([20, 1e-4]), args=(None,), prox=box)
    with jax.enable_x64(True):
        rate = scipy.optimize.minimize_scalar(
            lambda b: objectives.saturation([40, b], None),
            bounds=(0, 1e-2),
            options={"xatol": 1e-10},
        )
    assert_solved(result, [40, rate.x])
    assert result.num_evals < 60


GROUP = [[1, 0]] * 4 + [[1, 1]] * 2
NO_MINIMISER = {
    "separable": (logistic, [[-2], [-1], [1], [3]], [-1, -1, 1, 1]),
    "separable years": (logistic, line([2001, 2002, 2004, 2007]), [-1, -1, 1, 1]),
    "one group separable": (logistic, GROUP, [1, -1, 1, 1, 1, 1]),
    "no counts": (poisson, GROUP, [0] * 6),
    "no counts in one group": (poisson, GROUP, [1, 3, 2, 5, 0, 0]),
    "unbounded": (objectives.linear, GROUP, [1] * 6),
}


@pytest.mark.parametrize("name", NO_MINIMISER)
def test_no_minimiser_is_said_with_the_mend(name, dtype):
    formula, X, y = NO_MINIMISER[name]
    slope = np.dot(y, X) if name == "unbounded" else 0
    result = solve(formula, np.zeros(len(X[0])).squeeze(), X, y, c=slope)
    assert result.status == gj.Status.STALLED, result
    assert "no minimiser" in result.message
    assert "penalty" in result.message
    assert np.isfinite(result.value)
    assert result.num_evals < 1500


def test_a_slight_penalty_gives_separable_classes_a_minimiser(dtype):
    X, signs = (np.array(part, float) for part in NO_MINIMISER["separable"][1:])
    for ridge in (1e-3, 1e-6, 1e-10):
        result = solve(logistic, 0.0, X, signs, c=2 * ridge)
        root = scipy.optimize.brentq(
            lambda w, r=ridge: 2 * r * w - np.mean(abs(X) / (1 + np.exp(abs(X) * w))), 0, 100
        )
        assert_solved(result, root)


def test_an_explicit_tolerance_keeps_its_meaning_without_a_minimiser():
    formula, X, y = NO_MINIMISER["separable"]
    result = solve(formula, np.zeros(1), X, y, tol=1e-6)
    assert result.converged
    assert result.grad_norm <= 1e-6


def test_nan_in_the_way_is_named(dtype):
    result = solve(objectives.naive_logistic, 0.0)
    assert not result.converged
    assert "NaN" in result.message
    assert "blocked the way" in result.message
    assert 0.3 < result.params < np.log(3)


def test_a_nan_gradient_at_a_finite_value_is_named(dtype):
    result = solve(objectives.bowl_and_squared_norm, np.zeros(2), c=3)
    assert result.status == gj.Status.NON_FINITE
    for words in ("value was finite", "gradient was NaN", "`norm`", "`sqrt`", "`where`"):
        assert words in result.message


def rounded_product(bits):
    def rounded(a, b):
        return jax.lax.reduce_precision(a, 8, bits) @ jax.lax.reduce_precision(b, 8, bits)

    product = jax.custom_vjp(rounded)
    product.defvjp(lambda X, W: (rounded(X, W), X), lambda X, g: (None, rounded(X.T, g)))
    return product


def test_coarse_products_stop_soon_with_a_usable_answer(float32, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 20)).astype(np.float32)
    labels = np.argmax(X @ rng.normal(size=(20, 5)) / 2 + rng.gumbel(size=(500, 5)), axis=1)

    def loss(W, scores):
        return -jax.nn.log_softmax(scores)[np.arange(500), labels].mean() + 1e-3 * (W**2).sum()

    def coarse_loss(W, index):
        return loss(W, jax.lax.switch(index, [rounded_product(10), rounded_product(7)], X, W))

    exact_loss = jax.jit(lambda W: loss(W, X @ W))
    best = LogisticRegression(fit_intercept=False, tol=1e-10).fit(X.astype(float), labels).coef_.T
    for index in np.arange(2):
        coarse = gj.minimize(coarse_loss, np.zeros((20, 5)), args=index)
        assert coarse.num_evals < 400
        assert exact_loss(coarse.params) < exact_loss(best) * (1 + 1e-3)
        with monkeypatch.context() as simulation:
            simulation.setattr(jax, "default_backend", lambda: "tpu")
            assert coarse.converged or "default_matmul_precision" in coarse.message


def test_our_own_products_ask_for_full_precision_where_it_is_not_the_default():
    traced = jax.jit(lambda x: gj.minimize(lambda w: jnp.sum(jnp.cosh(w)), x)).trace(np.ones(50))
    for platform, asks in {"cuda": True, "tpu": True, "cpu": False}.items():
        rows = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        assert {"HIGHEST" in row for row in rows if "dot_general" in row} == {asks}
