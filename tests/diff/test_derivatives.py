"""Derivatives of solutions, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from benchmarks import losses

RNG = np.random.default_rng(0)
FEATURES, TARGETS, PROBE = RNG.normal(size=(20, 6)), RNG.normal(size=20), RNG.normal(size=6)
# The derivative of a solution does not depend on the method, and this one is quick to compile.
QUICK = {"method": gj.adgd(), "tol": 1e-11}


def ridge(w, l2):
    return losses.least_squares(w, FEATURES, TARGETS) + l2 / 2 * w @ w


def ridge_solution(l2):
    return jnp.linalg.solve(FEATURES.T @ FEATURES / 20 + l2 * jnp.eye(6), FEATURES.T @ TARGETS / 20)


def difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def ridge_slope(l2):
    inverse = np.linalg.inv(FEATURES.T @ FEATURES / 20 + l2 * np.eye(6))
    return -PROBE @ inverse @ inverse @ FEATURES.T @ TARGETS / 20


@pytest.mark.long
def test_ridge_solution_in_a_penalty_that_is_passed_and_in_one_that_is_closed_over(float32):
    # Copies, because JAX remembers how it converted a NumPy constant even when x64 is switched.
    features, targets, probe = (jnp.array(a.astype(float32)) for a in (FEATURES, TARGETS, PROBE))

    def score(passed, closed_over):
        def fun(w, l2):
            return losses.least_squares(w, features, targets) + (l2 + closed_over) / 2 * w @ w

        return probe @ gj.minimize(fun, np.zeros(6), args=passed).params

    np.testing.assert_allclose(jax.grad(score, (0, 1))(0.1, 0.2), ridge_slope(0.3), 1e-3)


def two_orders(solution, l2):
    """The score and its slope, and the forward derivatives of both."""
    return jax.jvp(jax.value_and_grad(lambda l2: PROBE @ solution(l2)), (l2,), (1.0,))


@jax.jit
@jax.vmap
def two_orders_of_a_solve(l2, max_evals):
    return two_orders(
        lambda l2: gj.minimize(ridge, np.zeros(6), args=l2, max_evals=max_evals).params, l2
    )


@pytest.mark.long
def test_forward_mode_second_order_and_batches():
    penalties = np.logspace(-2, 1, 20)
    actual = two_orders_of_a_solve(penalties, np.full(20, 10_000))
    expected = jax.jit(jax.vmap(lambda l2: two_orders(ridge_solution, l2)))(penalties)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.long
def test_an_unfinished_solve_has_nan_derivatives_and_spoils_no_other():
    (_, slopes), _ = two_orders_of_a_solve(np.full(20, 0.3), np.array([3] + [1000] * 19))
    assert np.isnan(slopes[0])
    np.testing.assert_allclose(slopes[1:], ridge_slope(0.3), 1e-6)


@pytest.mark.long
def test_value_aux_and_data_with_a_tree():
    def outputs(targets, x0):
        def fun(params):
            residuals = FEATURES @ params["w"] + params["b"] - targets
            return jnp.sum(jnp.cosh(residuals)), (residuals[0], jnp.argmax(residuals))

        result = gj.minimize(fun, {"w": jnp.zeros(6), "b": x0}, has_aux=True, **QUICK)
        stacked = jnp.stack([result.value, result.aux[0], result.params["b"]])
        return stacked, stacked

    direction = np.random.default_rng(1).normal(size=20)
    both = jax.jit(jax.jacrev(outputs, (0, 1), has_aux=True))
    (jacobian, in_start), _ = both(TARGETS, 0.0)
    expected = difference(lambda t: both(TARGETS + t * direction, 0.0)[1], 0.0)
    np.testing.assert_allclose(jacobian @ direction, expected, atol=1e-5, equal_nan=False)
    np.testing.assert_array_equal(in_start, 0)


PROXES = [
    lambda s: gj.prox.elastic_net(s, s),
    lambda s: gj.prox.group_lasso(1.5 * s, [0, 0, 1, 1, 2, 2]),
    lambda s: gj.prox.box(-s, 2 * s),
    gj.prox.simplex,
    gj.prox.l2_ball,
    lambda s: gj.prox.custom(lambda x, t: x / (1 + t * s), lambda x: s * x @ x / 2),
]


@pytest.mark.long
def test_prox_parameters_and_args_together():
    """One solve of six separate problems, each with its own operator and strength."""

    @jax.jit
    @jax.value_and_grad
    def score(strengths):
        prox = gj.prox.per_leaf([make(s) for make, s in zip(PROXES, strengths, strict=True)])
        result = gj.minimize(
            lambda parts, l2: jnp.sum(jax.vmap(ridge)(jnp.stack(parts), l2)),
            [np.zeros(6)] * len(PROXES),
            args=3 * strengths,
            prox=prox,
            **QUICK,
        )
        return PROBE @ sum(result.params) + result.value

    at = np.full(len(PROXES), 0.08)
    expected = [difference(lambda t, e=e: score(at + t * e)[0], 0.0) for e in np.eye(len(at))]
    assert np.abs(expected).min() > 0.01
    np.testing.assert_allclose(score(at)[1], expected, rtol=1e-4)


@pytest.mark.long
def test_complex_parameters():
    rng = np.random.default_rng(2)
    matrix = rng.normal(size=(5, 3)) + 1j * rng.normal(size=(5, 3))
    targets = rng.normal(size=5) + 1j * rng.normal(size=5)

    def solved(b):
        start = np.zeros(3, complex)
        return gj.minimize(lambda z: jnp.sum(jnp.abs(matrix @ z - b) ** 2), start, **QUICK)

    def slope(solution):
        return jax.jit(jax.grad(lambda b: jnp.sum(((1 - 2j) * solution(b)).real)))(targets)

    expected = slope(lambda b: np.linalg.pinv(matrix) @ b)
    np.testing.assert_allclose(slope(lambda b: solved(b).params), expected, 1e-6)


def test_a_singular_hessian_gives_the_least_norm_derivative_or_nan():
    @jax.jit
    @jax.grad
    def slope(total, weights):
        return weights @ gj.minimize(lambda x: (x.sum() - total) ** 2, np.zeros(2), **QUICK).params

    assert slope(1.0, np.ones(2)) == pytest.approx(1.0)
    assert np.isnan(slope(1.0, np.array([1.0, 0.0])))  # x[0] alone is not determined


def test_reverse_mode_stores_nothing_for_each_iteration():
    def residual_sizes(max_evals):
        solve = lambda l2: gj.minimize(ridge, np.zeros(6), args=l2, max_evals=max_evals).params  # noqa: E731
        pullback = jax.eval_shape(lambda l2: jax.vjp(solve, l2)[1], 0.3)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert 0 < residual_sizes(10) == residual_sizes(10**6) < 2000


METHODS = {
    "accelerated": gj.accelerated_graal(1e-2),
    "fast": gj.fast_graal(),
    "memory": gj.fast_graal(memory=5),
}


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS.keys())
def test_a_short_run_is_differentiated_through_its_steps(method):
    @jax.jit
    @jax.value_and_grad
    def score(l2):
        result = gj.run(ridge, np.zeros(6), args=l2, method=method, num_evals=6)
        return PROBE @ result.params + result.trace.value.sum()

    np.testing.assert_allclose(score(0.3)[1], difference(lambda l2: score(l2)[0], 0.3), rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS.keys())
def test_a_run_long_past_convergence_and_through_nan(method, float32):
    def score(c):
        def fun(x):
            return jnp.sum(jnp.array([1, 3]) * c * x - jnp.sqrt(x))

        result = gj.run(fun, np.full(2, 300.0), method=method, num_evals=4000)
        return result.params.sum() + result.trace.value[-1], result.trace.value

    derivative, values = jax.jit(jax.grad(score, has_aux=True))(1.0)
    assert np.isnan(values).any()
    expected = jax.grad(lambda c: (1 + 1 / 9) / (4 * c**2) - (1 + 1 / 3) / (4 * c))(1.0)
    np.testing.assert_allclose(derivative, expected, rtol=1e-2)


@pytest.mark.long
def test_a_run_with_a_prox_past_convergence():
    def solution(strength):
        options = {"prox": gj.prox.l1(strength), "num_evals": 500}
        return gj.run(lambda x: jnp.sum((x - np.array([2, 0.1])) ** 2), np.zeros(2), **options)

    slopes = jax.jit(jax.jacrev(lambda s: solution(s).params))(1.0)
    np.testing.assert_allclose(slopes, [-0.5, 0], atol=1e-9)
