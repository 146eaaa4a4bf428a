"""`in_float64` against the same function traced with x64 on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from graal_jax.base.widening import can_widen, in_float64

RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(6, 4)).astype("f4"), RNG.normal(size=4).astype("f4")


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def scanned(x, A):
    return jax.lax.scan(lambda total, row: (total + jnp.tanh(row @ x), None), 0 * x[0], A)[0]


OBJECTIVES = {
    "softmax": lambda x, A: jax.nn.logsumexp(jnp.matmul(A, x, precision="highest")),
    "gather": lambda x, A: jnp.sum(jnp.sin(x[jnp.array([0, 2, 2, 3])]) * A[0]),
    "sort": lambda x, A: jnp.sort(A @ x)[1] ** 2 + jax.lax.top_k(x, 2)[0][1],
    "scan": scanned,
    "cond": lambda x, A: jax.lax.cond(x[0] > 0, jnp.exp, jnp.sin, A[0] @ x),
    "custom_vjp": lambda x, A: jnp.sum(cube(A @ x)),
    "checkpoint": jax.checkpoint(lambda x, A: jnp.sum(jax.nn.softplus(A @ x))),
    "solve": lambda x, A: jnp.sum(jnp.linalg.solve(A.T @ A + jnp.diag(x**2), x)),
    "eigenvalues": lambda x, A: jnp.linalg.eigvalsh(A.T @ A + jnp.diag(x))[-1],
    "fft": lambda x, A: jnp.sum(jnp.abs(jnp.fft.rfft(A @ x)) ** 2),
    "convolution": lambda x, A: jnp.sum(jnp.convolve(A[0], x) ** 2),
    "sparse": lambda x, A: jnp.sum((sparse.BCOO.fromdense(A, nse=24) @ x) ** 2),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_gradient_has_the_digits_of_float64(name, float32):
    gradient = jax.grad(OBJECTIVES[name])
    with jax.enable_x64(True):
        exact = np.asarray(jax.jit(gradient)(X.astype(float), A.astype(float)))
    high = exact.astype("f4")

    def lost_digits(x, A):
        return gradient(x, A) - high

    assert can_widen(jax.make_jaxpr(lost_digits)(X, A))
    found = jax.jit(lambda x, A: in_float64(lost_digits, x, A))(X, A)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, exact - high, rtol=1e-5, atol=1e-13)


def test_it_survives_transformations(float32):
    def tiny(x):
        return in_float64(lambda x: (1 + x) - 1, x)

    xs = np.full((2, 3), 2.0**-40, "f4")
    np.testing.assert_array_equal(jax.vmap(jax.jit(jax.vmap(tiny)))(xs), xs)
    assert tiny(xs[0, 0]) == xs[0, 0]
    assert jax.grad(lambda x: x * tiny(x))(xs[0, 0]) == xs[0, 0]


def test_integers_do_not_overflow_and_random_numbers_stay(float32):
    assert in_float64(lambda n: 1.0 * n**2, np.int32(100_000)) == 1e10

    def draws(seed):
        return jax.random.normal(jax.random.key(seed), (3,))

    assert can_widen(jax.make_jaxpr(draws)(np.int32(-3)))
    np.testing.assert_allclose(in_float64(draws, np.int32(-3)), draws(np.int32(-3)), rtol=1e-5)


def test_a_callback_cannot_be_widened_and_a_print_is_left_out(float32):
    assert not can_widen(jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, x, x))(X))
    calls = []

    def noted(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    assert can_widen(jax.make_jaxpr(noted)(X))
    np.testing.assert_array_equal(in_float64(noted, X), 2 * X)
    assert not calls
