"""Derivatives of solutions on raw columns are right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy.optimize import brentq
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.preprocessing import PolynomialFeatures, scale

import graal_jax as gj
from benchmarks.robustness import columns

P = gj.prox


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


@jax.jit
def in_both_modes(X, y, change, probe, prox=None):
    def solution(y):
        return gj.minimize(squares, jnp.zeros(X.shape[1]), args=(X, y), prox=prox).params

    w, linear = jax.linearize(solution, y)
    return w, linear(change), jax.linear_transpose(linear, y)(probe)[0]


def drawn(table, seed, dtype, count=10):
    rng = np.random.default_rng(seed)
    X = np.column_stack([table(rng, 120, count - 1), np.ones(120)]).astype(dtype).astype(float)
    y, change = rng.normal(size=(2, 120)).astype(dtype).astype(float)
    return X, y, change, np.linalg.norm(X, axis=0)


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def assert_right_in_raw_units(count, dtype):
    for seed, table in enumerate([columns.in_units, columns.with_offsets, columns.correlated] * 4):
        X, y, change, lengths = drawn(table, seed, dtype, count)
        _, forward, backward = in_both_modes(X, y, change, X[0])
        inverse, accuracy = np.linalg.pinv(X / lengths), 1e-2 if dtype is np.float32 else 1e-6
        assert relative_error(forward * lengths, inverse @ change) < accuracy
        assert relative_error(backward, X[0] / lengths @ inverse) < accuracy


def test_least_squares_in_raw_units_and_with_offsets(dtype):
    assert_right_in_raw_units(10, dtype)


@pytest.mark.long
def test_least_squares_on_many_columns_in_raw_units_and_with_offsets(float32):
    assert_right_in_raw_units(40, float32)


def test_redundant_columns_give_what_all_minimisers_share(dtype):
    for seed in range(8):
        X, y, change, _ = drawn(lambda rng, *shape: columns.one_hot(rng, *shape), seed, dtype)
        _, forward, backward = in_both_modes(X, y, change, X[0])
        hat = X @ np.linalg.pinv(X, 1e-9)
        assert relative_error(X @ forward, hat @ change) < 1e-3
        assert relative_error(backward, hat[0]) < 1e-3
        assert np.isnan(in_both_modes(X, y, change, np.eye(10)[0])[2]).all()


def test_a_valley_too_narrow_for_float32_gives_nan_and_no_wrong_number(float32):
    refused = 0
    for seed, offset in enumerate(np.logspace(3, 6, 12)):
        X, y, change, lengths = drawn(columns.well_scaled, seed, float32)
        X[:, 0] = (X[:, 0] + offset).astype(float32)
        backward = in_both_modes(X, y, change, np.eye(10)[0])[2]
        lengths = np.linalg.norm(X, axis=0)
        refused += np.isnan(backward).all()
        assert not relative_error(backward, np.linalg.pinv(X / lengths)[0] / lengths[0]) > 2e-2
    assert 0 < refused < 12


@pytest.mark.long
def test_a_valley_does_not_hide_the_error_along_another(float32):
    def three_far_columns(rng, rows, count):
        X = columns.in_units(rng, rows, count)
        X[:, :3] += X[:, :3].std(0) * 10 ** rng.uniform(2, 5, 3)
        return X

    errors = []
    for seed in range(150):
        X, y, change, lengths = drawn(three_far_columns, seed, float32, 40)
        hat = X / lengths @ np.linalg.pinv(X / lengths, 1e-11)
        _, forward, backward = in_both_modes(X, y, change, X[0])
        errors += [relative_error(X @ forward, hat @ change), relative_error(backward, hat[0])]
    assert np.isfinite(errors).sum() > 30
    assert np.nanmax(errors) < 1e-2


def year_squared_and_dummies(rng, rows, count):
    return np.c_[columns.with_a_squared_year(rng, rows, count - 3), columns.one_hot(rng, rows, 3)]


@pytest.mark.parametrize("table", [columns.with_a_squared_year, year_squared_and_dummies])
def test_a_year_and_its_square_are_not_taken_for_redundant_columns(table, dtype):
    for seed in range(20):
        X, y, change, lengths = drawn(table, seed, dtype)
        hat = X / lengths @ np.linalg.pinv(X / lengths, 1e-12)
        _, forward, backward = in_both_modes(X, y, change, X[0])
        errors = np.array(
            [relative_error(X @ forward, hat @ change), relative_error(backward, hat[0])]
        )
        assert not np.any(errors > 2e-2) if dtype is np.float32 else np.all(errors < 1e-5)


@pytest.mark.long
def test_a_summed_column_under_equations_is_right_or_nan(float32):
    # The second equation gives it the shapes, and so the program, of the next test.
    rows, finite = np.array([np.ones(10), np.eye(10)[4] - np.eye(10)[5]]), 0
    for seed in range(30):
        X, y, change, _ = drawn(columns.well_scaled, seed, float32)
        X[:, 2] = (X[:, 0] + X[:, 1]).astype(float32)
        X[:, 3] *= 10 ** (-seed / 8 - 1)  # through which the first equation leaves a narrow valley
        within = np.linalg.svd(rows)[2][2:].T
        hat = X @ within @ np.linalg.pinv(X @ within)
        prox = P.affine(rows, np.zeros(2))
        forward = in_both_modes(X, y, change, X[0], prox)[1]
        finite += np.isfinite(forward).all()
        assert not relative_error(X @ forward, hat @ change) > 2e-2
    assert finite >= 10


@pytest.mark.long
@pytest.mark.parametrize("name", ["l1", "affine", "simplex"])
def test_a_prox_in_raw_units(name, float32):
    for seed in range(4):
        X, y, change, lengths = drawn(columns.in_units, seed, float32)
        rows = {"affine": X[:2], "simplex": np.ones((1, 10)), "l1": np.zeros((0, 10))}[name]
        prox = {
            "affine": P.affine(X[:2], y[:2]),
            "simplex": P.simplex(1 / lengths.min()),
            "l1": P.l1(0.5 * lengths),
        }[name]
        w, forward, _ = in_both_modes(X, y, change, X[0], prox)
        free = np.asarray(w) != 0
        table, rows = (X / lengths)[:, free], (rows / lengths)[:, free]
        within = np.linalg.svd(rows)[2][len(rows) :].T if len(rows) else np.eye(free.sum())
        expected = within @ np.linalg.pinv(table @ within) @ change
        np.testing.assert_allclose((forward * lengths)[free], expected, rtol=1e-3, atol=1e-3)
        np.testing.assert_array_equal(forward[~free], 0)


@pytest.mark.long
def test_through_a_custom_vjp(float32):
    sinh = jax.custom_vjp(lambda x: jnp.sinh(x))
    sinh.defvjp(lambda x: (sinh(x), x), lambda x, bar: (jnp.cosh(x) * bar,))

    def solution(c):
        return gj.minimize(lambda x: (sinh(x) - c) ** 2, 0.0, prox=P.box(-5.0, 5.0)).params

    assert jax.grad(solution)(0.5) == pytest.approx(1.25**-0.5, rel=1e-3)


@pytest.mark.long
def test_through_odeint():
    def misfit(rate, target):
        return (odeint(lambda y, _: -rate * y, 1.0, jnp.array([0.0, 1.0]))[1] - target) ** 2

    def solution(target):
        return gj.minimize(misfit, 1.0, args=target, tol=1e-7).params  # -log(target)

    assert jax.grad(solution)(0.5) == pytest.approx(-2, rel=1e-4)


@pytest.mark.long
def test_a_ball_on_a_column_of_years_is_right_or_nan(float32):
    @jax.jit
    def in_the_radius(X, y):
        def solution(radius):
            prox = P.per_leaf({"coef": P.l2_ball(radius), "intercept": None})
            problem = gj.problems.least_squares(X, y, intercept=True)
            return gj.minimize(problem.fun, problem.x0, args=problem.args, prox=prox).params["coef"]

        return jax.jvp(solution, (1.0,), (1.0,))[1]

    finite = 0
    for seed, offset in enumerate([0, 10, 2000, 2000, 2000, 2000]):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 3)) * [10, 1, 1]
        y = X @ [0.1, 2, 2] + rng.normal(size=100)
        gram, moments = np.cov(X.T, bias=True), np.cov(X.T, y, bias=True)[-1, :-1]

        def ridge(l2, gram=gram, moments=moments):
            return np.linalg.solve(gram + l2 * np.eye(3), moments)

        l2 = brentq(lambda l2: np.linalg.norm(ridge(l2)) - 1, 0, 100)
        change = np.linalg.solve(gram + l2 * np.eye(3), ridge(l2))
        derivative = in_the_radius(X + np.array([offset, 0, 0]), y)
        finite += np.isfinite(derivative).all()
        assert not relative_error(derivative, change / (ridge(l2) @ change)) > 2e-2
    assert finite >= 2


@pytest.mark.long
def test_a_lasso_on_a_repeated_column_has_a_derivative_under_optimisations(float32, optimised):
    X, y = load_diabetes(return_X_y=True)
    X, y = scale(PolynomialFeatures(2, include_bias=False).fit_transform(X)), scale(y)
    problem = gj.problems.least_squares(X, y, intercept=True)  # column 20, sex squared, is column 1

    @jax.jit
    @jax.grad
    def slope(strength):
        lasso = P.per_leaf({"coef": P.l1(strength), "intercept": None})
        fit = gj.minimize(problem.fun, problem.x0, args=problem.args, prox=lasso)
        return problem.fun(fit.params, *problem.args)

    distinct = np.delete(X, 20, axis=1)
    for strength in np.linspace(0.02, 0.07, 60):
        w = Lasso(strength, tol=1e-12).fit(distinct, y).coef_
        active, signs = distinct[:, w != 0], np.sign(w[w != 0])
        expected = strength * len(y) * signs @ np.linalg.solve(active.T @ active, signs)
        np.testing.assert_allclose(slope(float32(strength)), expected, rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("ridge", "least_finite"), [(1e-7, 0), (1e-6, 0), (1e-4, 20)])
def test_a_custom_ridge_near_one_rounding_of_the_hessian(ridge, least_finite, float32):
    prox = P.custom(lambda w, t: w / (1 + ridge * t), lambda w: ridge * w @ w / 2, separable=True)

    @jax.jit
    def derivative_and_inverse(X, y, change):
        w, moved, _ = in_both_modes.__wrapped__(X, y, change, jnp.ones(4), prox)
        return moved, gj.inverse_hessian(squares, w, args=(X, y), prox=prox)

    errors = []
    for rng in map(np.random.default_rng, range(20)):
        X, (y, change) = rng.normal(size=(100, 4)) / 10, float32(rng.normal(size=(2, 100)))
        X[:, 1] = X[:, 0] + ridge**0.5 * X[:, 1]
        X = float32(X).astype(float)
        inverse = np.linalg.inv(X.T @ X + ridge * np.eye(4))
        moved, found = derivative_and_inverse(float32(X), y, change)
        fit = X @ inverse @ X.T @ change
        errors.append(np.linalg.norm(X @ moved - fit) / np.linalg.norm(fit))
        assert not abs(found[0, 0] / inverse[0, 0] - 1) > 0.01
    assert not np.any(np.array(errors) > 0.005)
    assert np.isfinite(errors).sum() >= least_finite
