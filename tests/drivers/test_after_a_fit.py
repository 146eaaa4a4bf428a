"""The inverse Hessian and the grid of strengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.datasets import load_wine

import graal_jax as gj

P = gj.prox
RNG = np.random.default_rng(0)
RAW = np.column_stack(
    [RNG.integers(1990, 2025, 300), RNG.lognormal(12, 0.3, 300), RNG.normal(48.85, 0.1, 300)]
).astype("f")
TABLE = sm.add_constant(RAW.astype(float))
SIGNAL = (RAW - RAW.mean(axis=0)) / RAW.std(axis=0) @ [0.5, -0.3, 0.2]
COUNTS = RNG.poisson(np.exp(1 + SIGNAL)).astype(float)


def poisson(w, X, y):
    return jnp.sum(jnp.exp(X @ w) - y * (X @ w))


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def test_standard_errors_on_raw_columns_match_statsmodels(dtype):
    fit = sm.GLM(COUNTS, TABLE, family=sm.families.Poisson()).fit(tol=1e-12)
    inverse = gj.inverse_hessian(poisson, fit.params, args=(TABLE, COUNTS))
    scale = np.outer(fit.bse, fit.bse)
    atol = 1e-3 if dtype is np.float32 else 1e-6
    np.testing.assert_allclose(inverse / scale, fit.cov_params() / scale, atol=atol)


def test_a_singular_hessian_raises_or_is_nan_for_that_member_alone(dtype):
    def inverse(X):
        return gj.inverse_hessian(squares, np.zeros(4), args=(X, COUNTS))

    flag = 1.0 * (SIGNAL > 0)
    tables = [
        np.column_stack([TABLE[:, :2], flag, last]) for last in (1 - flag, 0 * flag, 3 * flag)
    ]
    for table in tables:
        with pytest.raises(ValueError, match="singular"):
            inverse(table)
    batch = jax.vmap(inverse)(np.stack([TABLE, *tables]))
    assert np.isnan(batch[1:]).all()
    np.testing.assert_allclose(np.diag(batch[0]), np.sum(np.linalg.pinv(TABLE) ** 2, 1), 1e-2)


def test_a_saddle_and_a_huge_problem_are_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        gj.inverse_hessian(lambda x: x @ x + 3 * x[0] * x[1], np.zeros(2))
    with pytest.raises(ValueError, match="limit for a dense inverse is 10,000"):
        gj.inverse_hessian(lambda x: x @ x, np.zeros(10**6))


def test_it_is_zero_along_what_a_prox_holds_in_a_tree(dtype):
    def fun(p):
        return squares(jnp.append(p["a"], p["b"]), TABLE, SIGNAL)

    held = np.linalg.lstsq(TABLE[:, [0, 1, 3]], SIGNAL)[0]
    params = {"a": held[0], "b": np.insert(held[1:], 1, 0)}
    prox = P.per_leaf({"a": None, "b": P.box([None, 0, None])})
    inverse = np.asarray(gj.inverse_hessian(fun, params, prox=prox))
    assert not inverse[2].any()
    assert not inverse[:, 2].any()
    expected = np.sum(np.linalg.pinv(TABLE[:, [0, 1, 3]]) ** 2, axis=1)
    np.testing.assert_allclose(np.diag(inverse)[[0, 1, 3]], expected, 1e-2)


@pytest.mark.long
def test_an_equation_and_the_derivative():
    def inverse(stiffness):
        prox = P.affine([1.0, 1.0], 0.0)
        return gj.inverse_hessian(
            lambda x: stiffness * x[0] ** 2 + x[1] ** 2, np.zeros(2), prox=prox
        )

    np.testing.assert_allclose(inverse(3.0), np.array([[1, -1], [-1, 1]]) / 8)
    assert jax.grad(lambda stiffness: inverse(stiffness)[0, 0])(3.0) == pytest.approx(-1 / 32)


@pytest.mark.long
def test_under_rows_it_counts_those_that_are_active(dtype):
    """The levels of a category are redundant beside the intercept, until they must sum to 0."""
    X = np.column_stack([TABLE[:, :2], np.eye(3)[np.arange(300) % 3]])
    rows = np.array([[0, 0, 1, 1, 1.0], [0, 1, 0, 0, 0]])
    contrasts = np.c_[np.eye(5)[:, :2], [0, 0, 1, 0, -1], [0, 0, 0, 1, -1]]

    for cap, basis in (1.0, contrasts), (0.0, contrasts[:, [0, 2, 3]]):
        fit = sm.GLM(COUNTS, X @ basis, family=sm.families.Poisson()).fit(tol=1e-12)
        prox = P.box([0, -1], [0, cap]).of(rows)
        inverse = gj.inverse_hessian(poisson, basis @ fit.params, args=(X, COUNTS), prox=prox)
        expected = np.sqrt(np.diag(basis @ fit.cov_params() @ basis.T))
        np.testing.assert_allclose(np.sqrt(np.diag(inverse)), expected, rtol=5e-3, atol=1e-5)

    with pytest.raises(ValueError, match="not unique"):
        gj.inverse_hessian(poisson, np.zeros(5), args=(X, COUNTS), prox=P.box([-9, -1], 9).of(rows))


@pytest.mark.long
def test_the_grid_begins_where_a_weighted_lasso_with_an_intercept_is_zero(float32):
    X, labels = load_wine(return_X_y=True)
    y, spreads = 1.0 * (labels == 0), X.std(axis=0)
    problem = gj.problems.logistic_regression(X, y, intercept=True)
    call = problem.fun, problem.x0

    def lasso(strength):
        return P.per_leaf({"coef": P.l1(strength * spreads), "intercept": None})

    grid = gj.strength_grid(*call, args=problem.args, prox=lasso, num=5, ratio=0.5)
    top = np.abs(X.T @ (y - y.mean()) / spreads).max() / len(y)
    np.testing.assert_allclose(grid, top * 0.5 ** np.linspace(0, 1, 5), rtol=1e-4)
    path = gj.path(*call, grid, args=problem.args, prox=lasso)
    assert np.count_nonzero(path.params["coef"], axis=1)[:2].tolist() == [0, 1]


@pytest.mark.long
@pytest.mark.parametrize(("leaf", "top"), [("groups", 5), ("positive", 6), ("net", 8)])
def test_the_top_for_groups_and_other_penalties(leaf, top):
    def prox(s):
        groups = P.group_lasso(s * np.array([1, 2, 0]), [0, 0, 1, 2])
        net = P.elastic_net(s * np.array([1, 1, 1, 0]), s)
        return P.per_leaf({"groups": groups, "positive": P.non_negative_l1(s), "net": net})

    def fun(params, centres):
        return sum(jnp.sum((params[name] - centres[name]) ** 2) for name in params) / 2

    # The other leaves are centred at 0, so they are 0 at any strength.
    start = dict.fromkeys(["groups", "positive", "net"], np.ones(4))
    centres = dict.fromkeys(start, np.zeros(4)) | {leaf: np.array([3.0, 4, -8, 6])}
    assert gj.strength_grid(fun, start, args=centres, prox=prox)[0] == pytest.approx(top)


@pytest.mark.long
def test_a_grid_that_does_not_exist_is_explained():
    def fun(x, centre):
        return jnp.sum((x - centre) ** 2)

    for strength, centre, cause in (
        (0.0, 1.0, "no entry"),
        (1.0, np.nan, "not converge"),
        (1.0, 0.0, "is 0"),
    ):
        weights = np.full(2, strength)
        with pytest.raises(ValueError, match=cause):
            gj.strength_grid(fun, np.ones(2), args=centre, prox=lambda s, w=weights: P.l1(s * w))
    with pytest.raises(TypeError, match="function from a strength"):
        gj.strength_grid(fun, np.ones(2), args=1.0, prox=P.l1(1.0))
