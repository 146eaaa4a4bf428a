"""Products in segments agree with SciPy, however uneven the rows and whatever JAX does to them."""

import copy
import gc
import pathlib
import pickle
import subprocess
import sys
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import graal_jax as gj
from graal_jax.data import ellpack
from graal_jax.data.arguments import as_arguments
from graal_jax.data.ellpack_matrix import EllpackBCOO

RNG = np.random.default_rng(0)
DENSE = RNG.normal(size=(12, 7)) * (RNG.uniform(size=(12, 7)) < 0.5)
W, R = RNG.normal(size=7), RNG.normal(size=12)


def converted(matrix):
    return as_arguments("X", matrix)


@pytest.fixture
def matrix():
    return converted(scipy.sparse.csr_array(DENSE))


@jax.jit
def products(matrix, w, r):
    return matrix @ w, r @ matrix


def assert_products(matrix, reference):
    w, r = (np.cos(np.arange(length)) for length in reference.shape[::-1])
    image, coimage = products(matrix, w, r)
    tolerance = 1e3 * np.finfo(image.dtype).eps
    assert_allclose(image, reference @ w, atol=tolerance, rtol=tolerance)
    assert_allclose(coimage, reference.T @ r, atol=tolerance, rtol=tolerance)


def uneven(kind, shape=(3000, 2000), count=8000):
    rng = np.random.default_rng(1)
    rows, columns = (rng.integers(length, size=count) for length in shape)
    if kind in ("full row", "cross"):
        rows[: shape[1]], columns[: shape[1]] = 5, np.arange(shape[1])
    if kind in ("full column", "cross"):
        rows[-shape[0] :], columns[-shape[0] :] = np.arange(shape[0]), shape[1] - 1
    if kind == "power law":
        rows, columns = (rng.zipf(1.3, count) % length for length in shape)
    if kind == "one place":
        rows[:], columns[:] = 0, 0
    if kind == "sorted rows":
        rows.sort()
    if kind == "sorted columns":
        columns.sort()
    return scipy.sparse.coo_array((rng.normal(size=count), (rows, columns)), shape=shape)


KINDS = (
    "full row",
    "full column",
    "cross",
    "power law",
    "one place",
    "sorted rows",
    "sorted columns",
)


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_rows_in_memory_proportional_to_the_entries(kind, dtype):
    reference = uneven(kind)
    converted(scipy.sparse.csr_array(DENSE))  # imports
    tracemalloc.start()
    matrix = converted(reference)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(matrix, EllpackBCOO)
    assert peak < 200 * reference.nnz  # dense, it would be 6,000 bytes an entry
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(matrix)) < 64 * reference.nnz
    assert_products(matrix, reference)


def test_the_pattern_does_not_change_the_types():
    def types(kind):
        leaves, structure = jax.tree.flatten(converted(uneven(kind)))
        return structure, tuple(map(jax.typeof, leaves))

    assert len(set(map(types, KINDS))) == 1


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 2)), min_size=24, max_size=24))
def test_any_pattern_with_any_duplicates(positions):
    reference = scipy.sparse.coo_array((np.arange(24.0) - 9, np.transpose(positions)), shape=(5, 3))
    assert_products(converted(reference), reference)


@pytest.mark.parametrize("columns", [2**16 - 1, 2**16])
def test_either_side_of_sixteen_bit_indices(columns):
    reference = uneven("full column", (5, columns), 5000)
    assert_products(converted(reference), reference)


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint8, np.int64, np.float32, complex])
def test_other_kinds_of_entries(kind):
    entries = np.round(3 * DENSE).astype(int).astype(kind)
    matrix = converted(scipy.sparse.csr_array(entries * 1j if kind is complex else entries))
    assert_products(matrix, entries * (1j if kind is complex else 1.0))
    assert matrix.dtype == kind


@pytest.mark.parametrize(
    "reference",
    [
        scipy.sparse.csr_array((3, 4)),
        scipy.sparse.csr_array([[2.0]]),
        scipy.sparse.coo_array(([1.0], ([3], [2])), shape=(500, 4)),
    ],
    ids=["empty", "one by one", "nearly empty"],
)
def test_degenerate_matrices(reference):
    assert_products(converted(reference), reference)


def test_a_sparse_vector():
    assert_allclose(converted(scipy.sparse.coo_array(DENSE[0])) @ W, DENSE[0] @ W)


def test_a_bcoo_of_nothing_but_padding():
    problem = gj.problems.least_squares(jax.jit(lambda: BCOO.fromdense(0 * DENSE, nse=5))(), R)
    assert_products(problem.args[0], 0 * DENSE)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_reaches_only_the_rows_that_read_it(matrix, bad):
    reference = scipy.sparse.csr_array(DENSE)
    for place in range(7):
        w, r = (np.where(np.arange(len(v)) % 7 == place, bad, v) for v in (W, R))
        image, coimage = products(matrix, w, r)
        assert_allclose(image, reference @ w)
        assert_allclose(coimage, reference.T @ r)


def loss(w, matrix):
    return jnp.sum(jnp.cosh(matrix @ w / 4))


MANY = RNG.normal(size=(3, 7))
TRANSFORMED = {
    "matrix": lambda x: (x @ MANY.T, jnp.asarray(MANY) @ x.T),
    "transposes": lambda x: (x.T @ R, x.T.T @ W, x.transpose((0, 1)) @ W),
    "complex operand": lambda x: jax.grad(lambda w: jnp.abs(x @ w).sum())(W + 1j),
    "integer operand": lambda x: x @ np.arange(7),
    "grad": lambda x: jax.grad(loss)(W, x),
    "hessian": lambda x: jax.hessian(loss)(W, x),
    "reverse twice": lambda x: jax.jacrev(jax.grad(loss))(W, x),
    "linear_transpose": lambda x: jax.linear_transpose(lambda w: x @ w, W)(R),
    "nested vmap": lambda x: jax.vmap(jax.vmap(lambda w: x @ w), 2)(np.dstack([MANY, 2 * MANY])),
    "vmap in_axes": lambda x: jax.vmap(jax.grad(loss), (0, None))(MANY, x),
    "checkpoint": lambda x: jax.grad(jax.checkpoint(loss))(W, x),
    "scan": lambda x: jax.grad(
        lambda w: jax.lax.scan(lambda v, _: (x.T @ (x @ v), None), w, length=2)[0].sum()
    )(W),
}


@pytest.mark.long
@pytest.mark.parametrize("name", TRANSFORMED)
def test_transformations_agree_with_the_dense_matrix(matrix, name):
    function = TRANSFORMED[name]
    ours, theirs = jax.jit(lambda x, y: (function(x), function(y)))(matrix, DENSE)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), ours, theirs)


def test_reverse_mode_reads_the_segments_of_the_transpose(matrix):
    leaves, structure = jax.tree.flatten(matrix)
    leaves[5] *= 0  # the entries by column
    value, gradient = jax.jit(jax.value_and_grad(loss))(W, jax.tree.unflatten(structure, leaves))
    assert_allclose(value, loss(W, DENSE))
    assert not gradient.any()


def test_unchanged_entries_are_recognised(dtype):
    matrix = converted(scipy.sparse.csr_array(DENSE))
    for side, reference in ((matrix, DENSE), (matrix.T, DENSE.T)):
        (data, indices, segment_entries, *rest), structure = jax.tree.flatten(side)
        emptied = jax.tree.unflatten(structure, [data, indices, 0 * segment_entries, *rest])
        image, _ = products(emptied, *map(np.ones, reference.shape[::-1]))
        assert not image.any()  # so the product was by segments
        assert not (emptied @ np.ones(reference.shape[1])).any()
        assert_products(side, reference)


def test_replaced_indices_change_the_products(matrix):
    (data, indices, *layout), structure = jax.tree.flatten(matrix)
    for axis, length in enumerate(DENSE.shape):
        mirrored = indices.at[:, axis].set(length - 1 - indices[:, axis])
        changed = jax.tree.unflatten(structure, [data, mirrored, *layout])
        assert_products(changed, np.flip(DENSE, axis))


def with_entries(matrix, change):
    return jax.tree.map(lambda x: change(x) if x.dtype.kind == "f" else x, matrix)


CHANGES = {
    "scaled": lambda x: 2 * x,
    "centred": lambda x: x - x.mean(),
    "one entry": lambda x: x.at[3].add(1),
    "two signs": lambda x: x.at[:2].multiply(-1),
    "reversed": lambda x: x[::-1],
    "narrowed": lambda x: x.astype(np.float32),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_map_over_the_entries_changes_the_products(matrix, name):
    changed = with_entries(matrix, CHANGES[name])
    entries = np.asarray(CHANGES[name](matrix.data))
    reference = scipy.sparse.coo_array((entries, np.transpose(matrix.indices)), shape=DENSE.shape)
    assert_products(changed, reference)
    assert_allclose(jax.jit(lambda: changed @ W)(), reference @ W)


def test_assigned_entries_and_a_slice_of_every_leaf(matrix):
    first = jax.tree.map(lambda x: x[:5], matrix)
    assert_allclose(first @ W, first.todense() @ W)
    flipped = matrix.T
    matrix.data = 3 * matrix.data
    assert_allclose(matrix @ W, 3 * DENSE @ W)
    assert_allclose(flipped @ R, DENSE.T @ R)


@pytest.mark.long
def test_derivatives_in_the_entries(matrix):
    def of_entries(entries):
        return jax.grad(loss)(W, with_entries(matrix, lambda _: entries)) @ W

    expected = np.asarray(jax.jit(jax.grad(lambda x: jax.grad(loss)(W, x) @ W))(DENSE))[DENSE != 0]
    assert_allclose(jax.jit(jax.grad(of_entries))(matrix.data), expected)
    assert_allclose(jax.jit(jax.jacfwd(of_entries))(matrix.data), expected)
    slopes = jax.jit(sparse.grad(loss, argnums=1))(W, matrix)
    assert_products(slopes, (DENSE != 0) * np.asarray(jax.jit(jax.grad(loss, 1))(W, DENSE)))


def test_a_batch_of_entries(matrix):
    images = jax.jit(jax.vmap(lambda s: with_entries(matrix, lambda x: s * x) @ W))(np.arange(3.0))
    assert_allclose(images, np.outer(np.arange(3), DENSE @ W))


@pytest.mark.long
def test_it_is_still_a_bcoo(matrix):
    assert isinstance(matrix, BCOO)
    assert_array_equal(matrix.data, DENSE[DENSE != 0])
    assert_array_equal(matrix.indices, np.argwhere(DENSE))

    def operations(x):
        results = x, x.T, x * 2, x[2:5], x.sum(0), x @ x.T, jax.vmap(lambda _: x)(R)
        dense = [y.todense() if isinstance(y, BCOO) else y for y in results]
        return *dense, sparse.sparsify(lambda y: jnp.dot(y, W))(x), x @ np.ones((2, 7, 3))

    jax.tree.map(assert_allclose, jax.jit(operations)(matrix), jax.jit(operations)(DENSE))
    with pytest.raises(TypeError, match="contracting dimensions"):
        matrix @ R


def test_a_pickle_of_format_2_names_another_module(matrix):
    stored = pickle.dumps(matrix, protocol=2).replace(b"ellpack_matrix", b"slab_matrix")
    assert b"graal_jax.data.slab_matrix\nfrom_entries" in stored
    assert_allclose(pickle.loads(stored) @ W, DENSE @ W)


def test_pickles_copies_and_exports(matrix):
    for twin in (pickle.loads(pickle.dumps(matrix)), copy.deepcopy(matrix)):
        assert isinstance(twin, EllpackBCOO)
        assert_products(twin, DENSE)
    many = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 7"), W.dtype)
    gradients = jax.jit(jax.vmap(jax.grad(loss), (0, None)))
    exported = jax.export.export(gradients, platforms=["cpu", "cuda", "tpu"])(many, matrix)
    assert_allclose(exported.call(MANY, matrix), gradients(MANY, DENSE))


def test_a_matrix_changed_in_place_is_read_anew():
    reference = scipy.sparse.csr_array(DENSE)
    before = converted(reference)
    reference.indices[:] = 6 - reference.indices
    moved = converted(reference)
    reference.data *= 2
    assert_products(converted(reference), 2 * DENSE[:, ::-1])
    assert_products(moved, DENSE[:, ::-1])
    assert_array_equal(before.todense(), DENSE)


def test_problems_share_one_matrix_and_let_it_go():
    reference = scipy.sparse.csr_array(5 * DENSE)
    first, second = (gj.problems.least_squares(reference, R, l2=l2).args[0] for l2 in (1, 2))
    assert all(jax.tree.leaves(jax.tree.map(lambda a, b: a is b, first, second)))
    watched = list(map(weakref.ref, jax.tree.leaves(first)))
    del first, second
    gc.collect()
    assert not any(reference() is not None for reference in watched)


def test_a_loop_makes_no_copy_of_the_segments(optimised):
    matrix = converted(uneven("cross", (300, 200), 60_000))

    def iterate(by_row, w):
        def step(v):
            return ellpack.multiply(by_row, matrix.dtype, v, 300)[:200]

        return jax.lax.while_loop(lambda v: v[0] < 1, step, w)

    compiled = jax.jit(iterate).lower(matrix._layout.by_row, np.ones(200)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < matrix.data.nbytes / 2


@pytest.mark.long
def test_the_derivative_of_a_solution():
    def ridge(w, x, l2):
        return jnp.sum((x @ w - R) ** 2) + l2 * w @ w

    def solution(l2):
        args = scipy.sparse.csr_array(DENSE), l2
        return gj.minimize(ridge, 0 * W, args=args, method=descent, tol=1e-10).params

    hessian = DENSE.T @ DENSE + 0.5 * np.eye(7)
    descent = gj.gd(0.5 / np.linalg.norm(hessian, 2))
    expected = -np.linalg.solve(hessian, np.linalg.solve(hessian, DENSE.T @ R))
    assert_allclose(jax.jit(jax.jacrev(solution))(0.5), expected, atol=1e-7)


@pytest.mark.long
def test_on_several_devices():
    script = pathlib.Path(__file__).with_name("on_several_devices.py")
    subprocess.run([sys.executable, script], check=True)


def test_segments_do_not_count_as_data_for_the_default_memory():
    matrix = scipy.sparse.random(500, 20_000, density=0.02, format="csr", random_state=0)

    def memory(features):
        def solve():
            return gj.minimize(lambda w, X: jnp.sum((X @ w) ** 2), np.ones(20_000), args=features)

        return jax.eval_shape(solve).state.memory

    assert memory(matrix) == memory(BCOO.from_scipy_sparse(matrix)) == 5
