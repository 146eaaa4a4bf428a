"""Data that a conversion would change in meaning are refused, and their harmless kin are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import graal_jax as gj

pytestmark = pytest.mark.usefixtures("float32")

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(40, 2)), columns=["a", "b"])
Y = 2 * X["a"] - X["b"]
TIMES = 1.7e9 + np.arange(40.0)


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


def fit(X, y, **options):
    return gj.minimize(squares, np.zeros(2), args=(X, y), **options)


DRIVERS = {
    "minimize": lambda *args: gj.minimize(squares, np.zeros(2), args=args),
    "run": lambda *args: gj.run(squares, np.zeros(2), args=args, num_evals=2),
    "sweep": lambda *args: gj.sweep(
        squares, np.zeros(2), args=args, num_evals=2, initial_stepsizes=[1.0]
    ),
    "path": lambda *args: gj.path(squares, np.zeros(2), [1.0], args=args, prox=gj.prox.l1),
    "compare": lambda *args: gj.compare(squares, np.zeros(2), args=args, num_evals=2),
    "inverse_hessian": lambda *args: gj.inverse_hessian(squares, np.zeros(2), args=args),
    "strength_grid": lambda *a: gj.strength_grid(squares, np.zeros(2), args=a, prox=gj.prox.l1),
    "stack": lambda *args: gj.problems.stack([gj.problems.Problem(squares, np.ones(2), args=args)]),
}
FITS = {
    "least_squares": gj.problems.least_squares,
    "huber": gj.problems.huber_regression,
    "poisson": lambda X, y: gj.problems.poisson_regression(X, abs(y)),
    "logistic": lambda X, y: gj.problems.logistic_regression(X, y > 0),
    "softmax": lambda X, y: gj.problems.softmax_regression(X, y > 0),
    "log_sum_exp": gj.problems.log_sum_exp,
}
ENTRIES = DRIVERS | FITS


@pytest.mark.parametrize("name", ENTRIES)
def test_rows_in_two_orders_are_refused(name):
    with pytest.raises(ValueError, match=r"\.index` and .* same labels in different orders"):
        ENTRIES[name](X.sort_values("a"), Y)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=40),
        pd.Index([f"row {number}" for number in range(40)]),
        pd.MultiIndex.from_product([list("abcd"), range(10)]),
        pd.CategoricalIndex(np.arange(40) // 2),
        pd.Index([*range(39), np.nan]),
    ],
    ids=["dates", "text", "levels", "repeated", "nan"],
)
def test_labels_of_any_kind_are_compared(index):
    features, targets = X.set_axis(index), Y.set_axis(index)
    np.testing.assert_allclose(fit(features, targets).params, [2, -1], atol=1e-4)
    with pytest.raises(ValueError, match="different orders"):
        fit(features, targets[::-1])


def test_other_pairs_of_labelled_data_are_compared():
    per_column = pd.Series({"b": 1.0, "a": 2.0})
    for call in (
        lambda: gj.problems.least_squares(X, Y, sample_weight=abs(Y)[::-1]),
        lambda: gj.problems.quadratic(X.cov(), per_column),
        lambda: gj.minimize(squares, per_column, args=(X, Y)),
        lambda: gj.minimize(squares, np.zeros(2), args=({"train": X, "test": X[["b", "a"]][:5]},)),
        lambda: gj.prox.box(X.min(), per_column + 5),
        lambda: gj.prox.affine(X[:2], Y[:2][::-1]),
        lambda: fit(X, Y, prox=gj.prox.l1(0.1) + gj.prox.box(None, per_column)),
        lambda: fit(X, Y, prox=gj.prox.box(None, 1.0).of(X[["b", "a"]][:3])),
        lambda: gj.path(
            squares, np.zeros(2), [1], args=(X, Y), prox=lambda s: gj.prox.l1(s * per_column)
        ),
    ):
        with pytest.raises(ValueError, match="different orders"):
            call()


def test_the_mends_and_unrelated_labels_pair_the_right_rows():
    shuffled = X.sort_values("a")
    in_order = Y.reindex(index=shuffled.index)
    for targets in in_order, in_order.to_numpy(), in_order.set_axis(range(1, 41)):
        np.testing.assert_allclose(fit(shuffled, targets).params, [2, -1], atol=1e-4)
    square = pd.DataFrame(np.eye(3)).iloc[[2, 0, 1]]
    assert gj.problems.least_squares(square, square[0]).solution[0] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_numpy_matrix_is_refused_only_where_the_users_code_would_get_it():
    matrix = np.asmatrix(X.to_numpy())
    for driver in DRIVERS.values():
        with pytest.raises(TypeError, match=r"args\[0\]` is an `np.matrix`.*np.asarray"):
            driver(matrix, Y)
    with pytest.raises(TypeError, match=r"`x0` is an `np.matrix`"):
        gj.minimize(jnp.sum, matrix)
    problem = gj.problems.least_squares(matrix, np.asmatrix(Y).T)
    np.testing.assert_allclose(problem.solution, [2, -1], atol=1e-5)
    assert gj.prox.l1(1.0).of(matrix).value(np.ones(2)) == pytest.approx(abs(X.sum(axis=1)).sum())


@pytest.mark.parametrize("name", ENTRIES)
def test_a_column_that_float32_would_flatten_is_refused(name):
    with pytest.raises(ValueError, match=r"column 'a', varies by only 39 .*offset.*x64"):
        ENTRIES[name](X.assign(a=TIMES), Y)


TABLE = np.column_stack([np.ones(40), TIMES])


@pytest.mark.parametrize(
    ("data", "place"),
    [
        (TIMES, "` varies"),
        (np.append(TIMES, [np.nan, np.inf]), "` varies"),
        (1 + 1e-8 * RNG.normal(size=1000), "` varies"),
        (1e-50 * RNG.normal(size=40), "` varies"),
        (TABLE, r"\[:, 1\]"),
        (TABLE.T, r"\[1, :\]"),
        (np.stack([TABLE - [0, 1.7e9], TABLE]), r"\[1, :, 1\]"),
        (np.column_stack([TABLE, RNG.normal(size=(40, 100))]), r"\[:, 1\]"),
        (scipy.sparse.csr_array(TABLE), r"\[:, 1\]"),
        (pl.DataFrame({"time": TIMES.astype(int), "x": np.ones(40)}), "column 'time'"),
    ],
    ids=["vector", "gaps", "small", "tiny", "matrix", "rows", "stack", "wide", "sparse", "polars"],
)
def test_the_column_is_found_in_any_layout(data, place):
    with pytest.raises(ValueError, match=place):
        gj.minimize(lambda w, _: w @ w, np.zeros(2), args=(data,))


def test_problems_check_targets_and_integers_but_not_rows_of_weight_0():
    for features, targets in (X, TIMES), (TABLE.astype(int), Y):
        with pytest.raises(ValueError, match="varies by only"):
            gj.problems.least_squares(features, targets)
    weights, padded = np.arange(40) > 0, TABLE * (np.arange(40) > 0)[:, None]
    for features in padded, scipy.sparse.csr_array(padded):
        with pytest.raises(ValueError, match="varies by only 38"):
            gj.problems.least_squares(features, Y, sample_weight=weights)
    constant = np.column_stack([X["a"], np.where(weights, 1.7e9, 1.7e9 + 1)])
    gj.problems.least_squares(constant, Y, sample_weight=weights)


def accept(data):
    gj.prox.custom(lambda x, *_: x, args=(data,))


def test_what_is_constant_exact_or_spread_widely_is_accepted():
    shares = RNG.dirichlet(np.ones(7), 40).sum(axis=1)
    spacings = np.diff(np.linspace(0, 1, 10_000))
    day, pairs = 1.7e9 + np.linspace(0, 86_400, 40), RNG.normal(size=(2, 300_000))
    for data in np.full(40, 0.1), shares, spacings, 1e6 + np.arange(3.0), day, pairs:
        accept(data)
    accept(TIMES.astype(np.float32))
    accept(np.empty((0, 3)))
    with jax.enable_x64(True):
        accept(TIMES)
    result = fit(np.column_stack([X["a"], shares]), 2 * X["a"] + 3)
    np.testing.assert_allclose(result.params, [2, 3], atol=1e-4)


@given(st.floats(-3, 12), st.floats(-10, -3), st.integers(3, 200))
def test_an_accepted_column_keeps_its_slope(log_offset, log_share, rows):
    column = 10**log_offset * (1 + 10**log_share * np.linspace(0, 1, rows))
    try:
        accept(column)
    except ValueError:
        assert log_share < -5
    else:
        slope = np.polyfit(column - column[0], column.astype(np.float32) - column[0], 1)[0]
        assert slope == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("rows", [3, 1000], ids=["laid-out", "too-sparse"])
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix])
def test_a_numpy_vector_multiplies_a_sparse_matrix(kind, rows):
    matrix = kind(([1.0, 2.0, 4.0], ([0, 0, 2], [0, 1, 1])), shape=(rows, 2))
    r, v = np.arange(1.0, rows + 1), np.array([1.0, -1.0])

    def fun(w, X):
        return jnp.sum((w - r @ X - (v @ X.T)[:2]) ** 2) / 2

    result = gj.run(fun, np.zeros(2), args=(matrix,), method=gj.gd(1.0), num_evals=2, tol=0.0)
    np.testing.assert_allclose(result.params, r @ matrix + (v @ matrix.T)[:2], rtol=1e-6)


def test_a_transposed_jacobian_is_refused():
    matrix = np.array([[1.0, 1, 0], [0, 1, 2]])
    rows = scipy.optimize.NonlinearConstraint(lambda x: matrix @ x, 0, 1, jac=lambda _: matrix.T)
    with pytest.raises(ValueError, match=r"shape \(2, 3\), but it has \(3, 2\)"):
        scipy.optimize.minimize(np.sum, np.zeros(3), constraints=rows, method=gj.scipy_method)


def test_under_debug_nans_a_solve_reports_its_status():
    with jax.debug_nans(True):
        failed, solved = fit(X * np.nan, Y), fit(X, Y)
    assert failed.status == gj.Status.NON_FINITE
    assert solved.converged
