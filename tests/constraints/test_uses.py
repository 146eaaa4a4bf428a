"""A solve with multipliers resumes, is stored, batched and differentiated, and follows a path."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_trees_equal

import graal_jax as gj

pytestmark = pytest.mark.long

P = gj.prox
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 5)), RNG.normal(size=20)
A = RNG.normal(size=(3, 5))
UPPER = A @ np.linalg.lstsq(X, Y)[0] + np.array([-1.0, 50.0, -0.5])  # the second does not bind
BINDING = np.array([0, 2])


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2) / 2


def solve(start=None, X=X, y=Y, A=A, upper=UPPER, **options):
    start = np.zeros(5) if start is None else start
    return gj.minimize(squares, start, args=(X, y), prox=P.box(None, upper).of(A), **options)


def closed_form(X=X, y=Y, A=A, upper=UPPER, xp=np):
    """The weights and the multipliers, from the optimality system of the binding rows."""
    rows, levels = A[BINDING], upper[BINDING]
    system = xp.block([[X.T @ X, rows.T], [rows, xp.zeros((2, 2))]])
    return xp.split(xp.linalg.solve(system, xp.concatenate([X.T @ y, levels])), [5])


def test_the_multipliers_are_those_of_the_optimality_system():
    result, (weights, multipliers) = solve(), closed_form()
    assert result.converged
    assert (multipliers > 0).all()
    np.testing.assert_allclose(result.params, weights, atol=1e-7)
    np.testing.assert_allclose(result.multipliers[0], [multipliers[0], 0, multipliers[1]], 1e-6)


def test_slices_of_one_evaluation_change_no_bit():
    whole, seen = solve(), []
    assert_trees_equal(solve(callback=seen.append), whole)
    assert len(seen) == whole.num_evals
    result = solve(max_evals=1)
    while result.status == gj.Status.OUT_OF_EVALS:
        result = solve(pickle.loads(pickle.dumps(result)), max_evals=1)
    assert_trees_equal((result.params, result.num_evals), (whole.params, whole.num_evals))


def test_a_result_is_saved_loaded_and_resumed(tmp_path):
    early = solve(max_evals=12)
    gj.save(tmp_path / "early", early)
    loaded = gj.load(tmp_path / "early", jax.eval_shape(solve))
    assert_trees_equal(loaded, early)
    assert loaded.message == early.message
    assert_trees_equal(solve(loaded).params, solve().params)


def test_resuming_notices_other_bounds_and_refuses_other_terms():
    moved = UPPER + np.array([0.2, 0, -0.3])
    np.testing.assert_allclose(
        solve(solve(), upper=moved).params, closed_form(upper=moved)[0], atol=1e-7
    )
    empty = solve(A=np.r_[A[:2], -A[:1]], upper=np.array([0.0, 50, -1]))
    assert empty.status == gj.Status.INFEASIBLE
    np.testing.assert_allclose(solve(empty).params, closed_form()[0], atol=1e-7)
    with pytest.raises(ValueError, match="another kind of solve"):
        solve(solve(), A=A[:2], upper=UPPER[:2])
    with pytest.raises(ValueError, match="another kind of solve"):
        gj.minimize(squares, solve(), args=(X, Y))


def test_a_matrix_that_a_map_closes_over_is_read_afresh():
    matrix = A.copy()
    prox = P.box(None, UPPER).of(lambda w: matrix @ w)
    for factor in 1.0, 1.25:
        matrix[...] = factor * A
        result = gj.minimize(squares, np.zeros(5), args=(X, Y), prox=prox, tol=1e-9)
        np.testing.assert_allclose(result.params, closed_form(A=matrix)[0], atol=1e-7)


def test_each_member_of_a_batch_has_its_own_matrix_and_status():
    matrices = np.stack([A, 1.25 * A, np.r_[A[:2], -A[:1]]])
    uppers = np.stack([UPPER, UPPER, [0, 50, -1]])
    batch = jax.jit(jax.vmap(lambda A, upper: solve(A=A, upper=upper)))(matrices, uppers)
    assert batch.status.tolist() == [0, 0, gj.Status.INFEASIBLE]
    for member, matrix in zip(batch[:2], matrices[:2], strict=True):
        np.testing.assert_allclose(member.params, closed_form(A=matrix)[0], atol=1e-7)
    assert "contradiction in term 0" in batch.message
    assert batch[0].multipliers[0].shape == (3,)


def test_a_path_starts_from_the_multipliers_before_it():
    slacks = np.linspace(0, 0.3, 12)
    path = gj.path(
        squares, np.zeros(5), slacks, args=(X, Y), prox=lambda s: P.box(None, UPPER + s).of(A)
    )
    assert path.converged.all()
    for member, slack in zip(path, slacks, strict=True):
        weights, multipliers = closed_form(upper=UPPER + slack)
        np.testing.assert_allclose(member.params, weights, atol=1e-7)
        np.testing.assert_allclose(member.multipliers[0][::2], multipliers, rtol=1e-5)
    assert np.median(path.num_evals[1:]) < 0.7 * path.num_evals[0]
    assert solve(path[0]).converged


def test_derivatives_in_data_matrices_and_bounds_in_any_units(float32):
    """With a row that is given twice, so that the multipliers are not unique."""
    units, row_units = np.logspace(-4, 4, 5), np.array([1e3, 1, 1e-3])

    def ours(X, y, A, upper):
        A, upper = row_units[:, None] * A / units, row_units * upper
        result = solve(None, X / units, y, jnp.r_[A, 2 * A[:1]], jnp.r_[upper, 2 * upper[:1]])
        return jnp.r_[result.params / units, result.value]

    def theirs(X, y, A, upper):
        weights = closed_form(X, y, A, upper, jnp)[0]
        return jnp.r_[weights, squares(weights, X, y)]

    inputs = jax.tree.map(jnp.asarray, (X, Y, A, UPPER))
    found, expected = (jax.jit(jax.jacrev(f, range(4)))(*inputs) for f in (ours, theirs))
    for part, truth in zip(found, expected, strict=True):
        np.testing.assert_allclose(part[:5], truth[:5], atol=2e-3 * np.abs(truth[:5]).max())
        np.testing.assert_allclose(part[5], truth[5], atol=2e-3 * np.abs(truth[5]).max())


def test_the_derivative_in_a_strength_is_that_of_differences_and_nan_after_a_failure():
    signal = np.array([0.0, 0.3, 2.0, 2.4, 5.0, 1.0])

    def smoothed(strength, budget):
        prox = P.box(None, 3.0) + P.l1(strength).of(jnp.diff)
        fun = lambda x: jnp.sum((x - signal) ** 2) / 2  # noqa: E731
        result = gj.minimize(fun, np.zeros(6), prox=prox, max_evals=budget)
        return jnp.r_[result.params, result.value]

    both = jax.jit(lambda s, budget: jax.jvp(lambda s: smoothed(s, budget), (s,), (1.0,)))
    above, below = (both(0.45 + step, 10_000)[0] for step in (1e-2, -1e-2))
    np.testing.assert_allclose(both(0.45, 10_000)[1], (above - below) / 2e-2, atol=1e-4)
    assert np.isnan(both(0.45, 5)[1]).all()


def test_derivatives_of_the_multipliers_of_mapped_and_direct_terms():
    """The lasso and a cap on the first weight act directly. No weight is 0."""

    def ours(y, upper, strength, cap):
        caps = jnp.full(5, jnp.inf).at[0].set(cap)
        prox = P.box(None, caps) + P.box(None, upper).of(A) + P.l1(strength)
        result = gj.minimize(squares, np.zeros(5), args=(X, y), prox=prox)
        return result.multipliers, result.params

    inputs = Y, UPPER, 0.01, closed_form()[0][0] - 0.05
    found, weights = jax.jit(jax.jacrev(ours, range(4), has_aux=True))(*inputs)
    signs, rows = np.sign(weights), np.r_[A[BINDING], np.eye(5)[:1]]

    def theirs(y, upper, strength, cap):
        system = np.block([[X.T @ X, rows.T], [rows, np.zeros((3, 3))]])
        sides = jnp.concatenate([X.T @ y - strength * signs, upper[BINDING], cap[None]])
        first, third, on_cap = (np.linalg.inv(system) @ sides)[5:]
        return on_cap * np.eye(5)[0], jnp.stack([first, 0, third]), strength * signs

    expected = jax.jit(jax.jacrev(theirs, range(4)))(*inputs)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)
