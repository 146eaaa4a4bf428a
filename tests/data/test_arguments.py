"""Data whose conversion could change its meaning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
import pytest
import scipy.sparse

import graal_jax as gj

DIFFERENCES = np.diff(np.eye(4), axis=0)


def value_at(x, fun, *args):
    return gj.minimize(fun, x, args=args, method=optax.sgd(0.1), tol=0.0, max_evals=1).value


def trace(fun, *args):
    return jax.eval_shape(lambda: value_at(np.ones(4), fun, *args))


@pytest.mark.parametrize(
    "product",
    [
        lambda L, w: L * w,
        lambda L, w: w * L.T,
        lambda L, w: (2 * L) * w,
        lambda L, w: -L.T * (L @ w),
        lambda L, w: L[:2] * w,
        lambda L, w: L**2 @ w,
    ],
)
def test_an_operator_that_scipy_s_matrices_read_otherwise_is_refused(product):
    with pytest.raises(TypeError, match=r"`\*_matrix` classes.*Write `@`"):
        trace(lambda w, L: product(L, w).sum(), scipy.sparse.csr_matrix(DIFFERENCES))


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "product"),
    [
        (scipy.sparse.csr_matrix, lambda L, w: L.T @ (L @ w) + (L @ w) @ (2 * L / 4)),
        (scipy.sparse.csr_array, lambda L, w: (L * w) @ w),
    ],
)
def test_the_other_operators_mean_what_they_do_in_scipy(kind, product):
    def fun(w, L):
        return (product(L, w) ** 2).sum()

    w, matrix = np.arange(4.0) ** 2, kind(DIFFERENCES)
    assert value_at(w, fun, matrix) == pytest.approx(fun(w, matrix))


def test_a_boolean_entry_that_is_listed_twice_is_one():
    matrix = scipy.sparse.coo_array(([True] * 3, ([0, 0, 1], [1, 1, 0])), shape=(2, 2))
    w = np.array([1.0, 10.0])
    assert value_at(w, lambda w, X: (X @ w).sum(), matrix) == 11
    assert gj.problems.least_squares(matrix, w[::-1])(w) == 0
    assert matrix.nnz == 3


@pytest.mark.parametrize("holder", [lambda series: series, pl.DataFrame])
def test_polars_structs_are_refused(holder):
    with pytest.raises(TypeError, match=r"'point' holds structs.*`unnest`"):
        trace(lambda w, _: w.sum(), holder(pl.Series("point", [{"x": 1.0, "y": 2.0}])))


def test_settings_with_the_field_names_of_a_sparse_matrix_stay_static():
    class Settings(NamedTuple):
        n_batch: int

    assert trace(lambda w, s: jnp.sum(w.reshape(s.n_batch, -1)), Settings(2)).shape == ()
