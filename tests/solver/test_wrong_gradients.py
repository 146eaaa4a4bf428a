"""A returned gradient is convicted if it is wrong, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import long

import graal_jax as gj

SIZE, ROWS = 5, 40
ONE = np.eye(SIZE)[2]
# What each does to the gradient of the data's term, and to that of the ridge.
MISTAKES = {
    "sign": (-1, -1),
    "missing term": (1, 0),
    "entry of 0": (1 - ONE, 1 - ONE),
    "sign of an entry": (1 - 2 * ONE, 1 - 2 * ONE),
    "twice": (2, 2),
    "sum for mean": (ROWS, ROWS),
    "mean for sum": (1 / ROWS, 1 / ROWS),
    "zeros": (0, 0),
}


def regression(w, X, y, ridge, offset, factors):
    value = jnp.mean(jax.nn.softplus(-y * (X @ w))) + jnp.sum(ridge * w**2) / 2 + offset
    of_data = -X.T @ (y * jax.nn.sigmoid(-y * (X @ w))) / ROWS
    return value, factors[0] * of_data + factors[1] * ridge * w


def arguments(dtype, mistake=(1, 1), seed=0, decades=0.0, offset=0.0):
    rng = np.random.default_rng(seed)
    X, units = rng.normal(size=(ROWS, SIZE)), 10 ** (decades * rng.uniform(-1, 1, SIZE))
    y = np.sign(X.sum(axis=1) + rng.normal(size=ROWS))
    factors = [np.broadcast_to(factor, SIZE) for factor in mistake]
    return tuple(np.asarray(a, dtype) for a in (X * units, y, 0.1 * units**2, offset, factors))


def solve(args, start=None, **options):
    start = np.zeros(SIZE, args[0].dtype) if start is None else start
    options = {"max_evals": 300, "gradient": "returned"} | options
    return gj.minimize(regression, start, args=args, **options)


def is_convicted(result):
    return not np.any(result.converged) and "gradient disagrees with the values" in result.message


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, np.float32),
        long({}, np.float64),
        long({"tol": 1e-3}, np.float32),
        long({"tol": 1e-3}, np.float64),
        long({"prox": gj.prox.l1(0.02)}, np.float32),
        long({"prox": gj.prox.box(0.0)}, np.float32),
    ],
    ids=["plain-float32", "plain-float64", "tol-float32", "tol-float64", "l1", "box"],
    indirect=["dtype"],
)
def test_each_mistake_is_named(options, dtype):
    assert solve(arguments(dtype), **options).converged
    for name, mistake in MISTAKES.items():
        for decades in (0, 2):
            result = solve(arguments(dtype, mistake, decades=decades), **options)
            if "tol" in options and name in ("twice", "sum for mean") and result.converged:
                assert (
                    jnp.linalg.norm(
                        regression(result.params, *arguments(dtype, decades=decades))[1]
                    )
                    <= 1e-3
                )
            else:
                assert is_convicted(result), (name, decades)


@pytest.mark.long
def test_a_stall_that_the_check_does_not_explain_still_names_the_gradient(float32):
    result = solve(arguments(float32), tol=0.0)
    assert result.status == gj.Status.STALLED
    assert not is_convicted(result)
    assert "finite differences" in result.message


@given(
    seed=st.integers(0, 1000),
    decades=st.floats(0, 4),
    offset=st.sampled_from([0, -0.4, 1e3, 1e6]),
    most=st.sampled_from([10, 40, 300]),
)
def test_a_right_gradient_is_never_accused(seed, decades, offset, most, dtype):
    result = solve(arguments(dtype, seed=seed, decades=decades, offset=offset), max_evals=most)
    assert "disagrees" not in result.message
    assert result.num_evals <= most


@pytest.mark.long
def test_an_approximate_gradient_passes_under_a_tolerance_above_its_error():
    args = arguments(np.float64, (1 + 1e-5, 1))
    assert is_convicted(solve(args))
    assert solve(args, tol=1e-4).converged


@pytest.mark.long
def test_a_convicted_solve_resumes_once_it_is_mended():
    wrong = solve(arguments(np.float64, MISTAKES["missing term"]))
    assert wrong.status == gj.Status.STALLED
    assert is_convicted(solve(arguments(np.float64, MISTAKES["missing term"]), wrong))
    mended = solve(arguments(np.float64), wrong)
    assert mended.converged
    np.testing.assert_allclose(mended.params, solve(arguments(np.float64)).params, rtol=1e-6)


@pytest.mark.long
def test_a_convicted_member_of_a_batch_alone_fails_and_has_no_derivative():
    X, y, ridge, offset, right = arguments(np.float64)

    def norm(ridge, factors):
        result = solve((X, y, ridge, offset, factors), method=optax.sgd(2.0), tol=1e-7)
        return jnp.sum(result.params**2), result

    batch = np.stack([right, arguments(np.float64, (1, 2))[-1]])
    slopes, result = jax.vmap(jax.grad(norm, has_aux=True), (None, 0))(ridge, batch)
    assert list(result.converged) == [True, False]
    assert "disagrees" in result.message
    assert np.all(slopes[0] < 0)
    assert np.all(np.isnan(slopes[1]))


@pytest.mark.parametrize("tol", [1e-6, long(None)])
def test_a_run_is_checked_too(tol):
    def run(mistake):
        options = {"method": optax.sgd(2.0), "num_evals": 200, "tol": tol, "gradient": "returned"}
        return gj.run(regression, np.zeros(SIZE), args=arguments(np.float64, mistake), **options)

    assert run((1, 1)).converged
    assert is_convicted(run((1, 2)))
    assert is_convicted(run(MISTAKES["sign"]))


@pytest.mark.long
def test_each_member_of_a_path_is_checked_within_its_budget():
    X, y, _, offset, right = arguments(np.float64)

    def fun(w, strength):
        factors = jnp.where(strength == 0.2, jnp.array([[1], [0.5]]), right)
        return regression(w, X, y, strength, offset, factors)

    def follow(most):
        return gj.path(fun, np.zeros(SIZE), [0.4, 0.2, 0.1], gradient="returned", max_evals=most)

    result = follow(300)
    assert list(result.converged) == [True, False, True]
    assert "disagrees" in result.message
    np.testing.assert_allclose(result.params[2], solve(arguments(np.float64)).params, rtol=1e-6)
    for most in (1, 5, 12):
        assert follow(most).num_evals.max() <= most
