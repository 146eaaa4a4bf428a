"""Penalties and constraints on columns in raw units, with offsets, and wider than they are long."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso, lars_path

import graal_jax as gj

P = gj.prox
apply = jax.jit(lambda operator, x: operator(x))


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


@pytest.mark.long
def test_a_lasso_that_starts_from_the_least_squares_fit(float32):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 30)) + 0.7 * rng.normal(size=(120, 1))
    y = X[:, :5] @ [5, 2, -1, 1, 0.5] + rng.normal(size=120)
    result = gj.minimize(squares, np.linalg.lstsq(X, y)[0], args=(X, y), prox=P.l1(0.5))
    assert result.converged
    expected = Lasso(0.5, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    np.testing.assert_allclose(result.params, expected, atol=1e-3)


@pytest.mark.long
def test_an_elastic_net_on_uncentred_columns(float32):
    rng = np.random.default_rng(4)
    X = (1000 + rng.normal(size=(120, 29)) + 0.7 * rng.normal(size=(120, 1))).astype(float32)
    y = (X[:, :4] - 1000) @ [2, -1, 1, 0.5] + rng.normal(size=120)
    problem = gj.problems.least_squares(X, y, intercept=True)
    for strength in 0.5, 0.1, 0.02:
        prox = P.per_leaf({"coef": P.elastic_net(strength, strength), "intercept": None})
        result = gj.minimize(problem.fun, problem.x0, args=problem.args, prox=prox)
        theirs = ElasticNet(2 * strength, tol=1e-12, max_iter=10**5).fit(X.astype(float), y)
        assert result.converged
        np.testing.assert_allclose(result.params["coef"], theirs.coef_, atol=1e-2)


@pytest.mark.long
def test_a_wide_lasso_with_a_tiny_strength(float32, optimised):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(60, 600))
    y = X[:, :10] @ rng.normal(size=10) + 0.1 * rng.normal(size=60)
    strength = 1e-4 * np.abs(X.T @ y).max() / 60
    w = lars_path(1e3 * X, 1e3 * y, method="lasso", alpha_min=1e6 * strength, max_iter=5000)[2].T[
        -1
    ]
    result = gj.minimize(squares, np.zeros(600), args=(X, y), prox=P.l1(strength))
    assert result.converged
    np.testing.assert_allclose(result.value, squares(w, X, y) + strength * np.abs(w).sum(), 1e-3)


def test_a_large_equation_does_not_hide_a_contradiction(float32):
    matrix, rhs = np.float32([[1, 0, 0], [0, 1, 1], [0, 1, 1]]), np.float32([1e5, 1, 2])
    with pytest.raises(ValueError, match="disagree"):
        P.affine(matrix, rhs)
    project = jax.jit(lambda matrix, rhs: P.affine(matrix, rhs)(jnp.zeros(3)))
    assert np.isnan(project(matrix, rhs)).all()
    np.testing.assert_allclose(project(matrix, np.float32([1e5, 1, 1])), [1e5, 0.5, 0.5], 1e-5)


def test_rounding_in_a_large_equation_is_no_contradiction_for_a_small_one():
    point = P.affine(np.float32([[1, 1], [1, 0], [0, 1]]), np.float32([1e5 + 0.01, 1e5, 0]))
    np.testing.assert_allclose(apply(point, np.zeros(2)), [1e5, 0], atol=0.02)
    with pytest.raises(ValueError, match="disagree"):
        P.affine(np.float32([[1, 1], [1, 0], [0, 1]]), np.float32([1e5 + 100, 1e5, 0]))


@pytest.mark.parametrize("equations", [3, 70])
def test_no_equation_is_lost_to_the_units_of_the_columns(equations):
    rng = np.random.default_rng(0)
    units = np.where(np.arange(80) == 0, 1e8, 1)
    matrix, rhs = (rng.normal(size=(equations, 80)) * units).astype("f"), rng.normal(size=equations)
    nearest = np.asarray(apply(P.affine(matrix, rhs), np.zeros(80)))
    np.testing.assert_allclose(matrix @ nearest, rhs, 1e-6)


def test_a_ball_for_each_slice():
    x = np.array([[3.0, 4.0], [0.3, 0.4], [0.0, 0.0]])
    rows = pickle.loads(pickle.dumps(P.l2_ball(1.0, axis=1)))
    np.testing.assert_allclose(apply(rows, x), [[0.6, 0.8], [0.3, 0.4], [0, 0]])
    np.testing.assert_allclose(apply(P.l2_ball(1.0, axis=0), x.T), apply(rows, x).T)
