"""Sparse data gives the dense answers and is never made dense."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from support import long

from graal_jax import problems

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 5)) * (RNG.uniform(size=(12, 5)) < 0.4)
Y = np.arange(12) % 2


def with_duplicates(matrix):
    half = scipy.sparse.coo_array(matrix / 2)
    positions = np.tile(half.row, 2), np.tile(half.col, 2)
    return scipy.sparse.coo_array((np.tile(half.data, 2), positions), shape=matrix.shape)


def from_dense(kind, **layout):
    """One program, in place of dozens of small ones."""
    return jax.jit(lambda matrix: kind.fromdense(matrix, **layout))


FORMATS = {
    "csr_matrix": scipy.sparse.csr_matrix,
    "csc_array": scipy.sparse.csc_array,
    "lil_array": scipy.sparse.lil_array,
    "duplicates": with_duplicates,
    "bcoo": from_dense(BCOO, nse=np.count_nonzero(X)),
    "padded_bcoo": from_dense(BCOO, nse=50),
    "batched_bcoo": from_dense(BCOO, nse=np.count_nonzero(X, axis=1).max(), n_batch=1),
    "bcsr": from_dense(BCSR, nse=np.count_nonzero(X)),
    "frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0.0)),
}
FACTORIES = {
    "least_squares": lambda x: problems.least_squares(x, Y, l2=0.1, sample_weight=1 + Y),
    "huber": lambda x: problems.huber_regression(x, Y, intercept=True),
    "poisson": lambda x: problems.poisson_regression(x, Y, intercept=True),
    "logistic": lambda x: problems.logistic_regression(x, Y, intercept=True),
    "softmax": lambda x: problems.softmax_regression(x, Y, cubic=0.1, intercept=True),
    "log_sum_exp": lambda x: problems.log_sum_exp(x, Y),
    "quadratic": lambda x: problems.quadratic(x.T @ x),
}


@jax.jit
def oracle(problem):
    point = jax.tree.map(lambda x: np.sin(1 + np.arange(x.size)).reshape(x.shape), problem.x0)
    return jax.value_and_grad(problem)(point)


def assert_agree(sparse, dense):
    assert isinstance(sparse.args[0], BCOO)
    ours, theirs = (jax.tree.leaves((oracle(p), p.l0, p.l1)) for p in (sparse, dense))
    for leaf, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(leaf, expected, atol=1e-14)


@pytest.mark.parametrize("name", [n if n == "logistic" else long(n) for n in FACTORIES])
def test_every_factory_agrees_with_its_dense_form(name):
    assert_agree(FACTORIES[name](scipy.sparse.csr_array(X)), FACTORIES[name](X))


@pytest.mark.long
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_agrees_with_the_dense_form(form):
    assert_agree(FACTORIES["logistic"](FORMATS[form](X)), FACTORIES["logistic"](X))


def test_a_sparse_frame_whose_gaps_are_missing_values_is_refused():
    frame = pd.DataFrame(np.where(X == 0, np.nan, X)).astype(pd.SparseDtype(float, np.nan))
    with pytest.raises(ValueError, match="fillna"):
        problems.least_squares(frame, Y)


def test_traced_sparse_data():
    constant = jax.jit(lambda x: FACTORIES["logistic"](x).lipschitz)(FORMATS["bcoo"](X))
    np.testing.assert_allclose(constant, FACTORIES["logistic"](X).lipschitz)


@pytest.mark.parametrize(("low", "slack"), [(0, 1.05), (-1, 4)])
def test_the_bound_for_large_matrices_is_valid_and_close(low, slack):
    rng = np.random.default_rng(1)
    positions = rng.integers(3000, size=20_000), rng.integers(2000, size=20_000)
    matrix = scipy.sparse.csr_array((rng.uniform(low, 1, 20_000), positions), shape=(3000, 2000))
    exact = scipy.sparse.linalg.svds(matrix, k=1, v0=np.ones(2000))[1][0] ** 2 / 3000
    assert exact <= problems.least_squares(matrix, np.ones(3000)).lipschitz <= slack * exact


def test_a_matrix_without_entries():
    empty = scipy.sparse.csr_array((2000, 2000))
    assert problems.least_squares(empty, np.ones(2000), l2=0.5).lipschitz == 0.5


def test_stack_pads_matrices_with_different_numbers_of_entries():
    matrices = [X, np.triu(X)]
    members = (BCOO.from_scipy_sparse(scipy.sparse.coo_array(x)) for x in matrices)
    batch = problems.stack([problems.least_squares(member, Y) for member in members])
    assert batch.instance_axes == (0, None, None, None)
    values = jax.jit(jax.vmap(batch.fun, (None, *batch.instance_axes)))(np.ones(5), *batch.args)
    np.testing.assert_allclose(values, [np.mean((x.sum(axis=1) - Y) ** 2) / 2 for x in matrices])
