"""Derivatives of solutions, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from benchmarks import losses

RNG = np.random.default_rng(0)
FEATURES, TARGETS, PROBE = RNG.normal(size=(20, 6)), RNG.normal(size=20), RNG.normal(size=6)


def ridge(w, l2):
    return losses.least_squares(w, FEATURES, TARGETS) + l2 / 2 * w @ w


def ridge_solution(l2):
    return jnp.linalg.solve(FEATURES.T @ FEATURES / 20 + l2 * jnp.eye(6), FEATURES.T @ TARGETS / 20)


def difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.long
@pytest.mark.sampled(1)
@pytest.mark.parametrize("closed_over", [False, True])
def test_ridge_solution_in_its_penalty(closed_over, dtype):
    # Copies, because JAX remembers how it converted a NumPy constant even when x64 is switched.
    features, targets, probe = (jnp.array(a.astype(dtype)) for a in (FEATURES, TARGETS, PROBE))

    def fun(w, l2):
        return losses.least_squares(w, features, targets) + l2 / 2 * w @ w

    def score(l2):
        objective, args = ((lambda w: fun(w, l2)), ()) if closed_over else (fun, (l2,))
        return probe @ gj.minimize(objective, np.zeros(6), args=args).params

    inverse = np.linalg.inv(FEATURES.T @ FEATURES / 20 + 0.3 * np.eye(6))
    expected = -PROBE @ inverse @ inverse @ FEATURES.T @ TARGETS / 20
    rtol = 1e-3 if dtype is np.float32 else 1e-6
    np.testing.assert_allclose(jax.grad(score)(0.3), expected, rtol)


@pytest.mark.long
def test_forward_mode_second_order_and_batches():
    def derivatives(solution):
        def score(l2):
            return PROBE @ solution(l2)

        return jax.vmap(lambda l2: jax.jvp(jax.value_and_grad(score), (l2,), (1.0,)))

    penalties = jnp.logspace(-2, 1, 20)
    actual = derivatives(lambda l2: gj.minimize(ridge, np.zeros(6), args=l2).params)(penalties)
    np.testing.assert_allclose(actual, derivatives(ridge_solution)(penalties), rtol=1e-5, atol=1e-8)


@pytest.mark.long
def test_value_aux_and_data_with_a_tree():
    def outputs(targets, x0):
        def fun(params):
            residuals = FEATURES @ params["w"] + params["b"] - targets
            return jnp.sum(jnp.cosh(residuals)), (residuals[0], jnp.argmax(residuals))

        result = gj.minimize(fun, {"w": jnp.zeros(6), "b": x0}, has_aux=True, tol=1e-11)
        return jnp.stack([result.value, result.aux[0], result.params["b"]])

    direction = RNG.normal(size=20)
    jacobian, in_start = jax.jacrev(outputs, (0, 1))(TARGETS, 0.0)
    along = jax.jit(lambda t: outputs(TARGETS + t * direction, 0.0))
    np.testing.assert_allclose(jacobian @ direction, difference(along, 0.0), atol=1e-5)
    np.testing.assert_array_equal(in_start, 0)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize(
    "make_prox",
    [
        lambda s: gj.prox.elastic_net(s, s),
        lambda s: gj.prox.group_lasso(1.5 * s, [0, 0, 1, 1, 2, 2]),
        lambda s: gj.prox.box(-s, 2 * s),
        gj.prox.simplex,
        gj.prox.l2_ball,
        lambda s: gj.prox.custom(lambda x, t: x / (1 + t * s), lambda x: s * x @ x / 2),
    ],
    ids=["elastic_net", "group_lasso", "box", "simplex", "l2_ball", "custom"],
)
def test_prox_parameters_and_args_together(make_prox):
    @jax.jit
    @jax.value_and_grad
    def score(s):
        options = {"prox": make_prox(s), "method": gj.fast_graal(), "tol": 1e-11}
        result = gj.minimize(ridge, np.zeros(6), args=3 * s, **options)
        return PROBE @ result.params + result.value

    expected = difference(lambda s: score(s)[0], 0.08)
    assert abs(expected) > 0.01
    np.testing.assert_allclose(score(0.08)[1], expected, rtol=1e-4)


@pytest.mark.long
def test_complex_parameters():
    matrix = RNG.normal(size=(5, 3)) + 1j * RNG.normal(size=(5, 3))
    targets = RNG.normal(size=5) + 1j * RNG.normal(size=5)

    def solved(b):
        return gj.minimize(lambda z: jnp.sum(jnp.abs(matrix @ z - b) ** 2), np.zeros(3, complex))

    def score(z):
        return jnp.sum(z.real + 2 * z.imag)

    expected = jax.grad(lambda b: score(np.linalg.pinv(matrix) @ b))(targets)
    np.testing.assert_allclose(jax.grad(lambda b: score(solved(b).params))(targets), expected, 1e-6)


@pytest.mark.long
def test_an_unfinished_solve_has_nan_derivatives_and_spoils_no_other():
    def score(l2, max_evals):
        return PROBE @ gj.minimize(ridge, np.zeros(6), args=l2, max_evals=max_evals).params

    derivatives = jax.vmap(jax.grad(score))(jnp.full(2, 0.3), jnp.array([3, 1000]))
    assert np.isnan(derivatives[0])
    assert np.isfinite(derivatives[1])


@pytest.mark.long
def test_a_singular_hessian_gives_the_least_norm_derivative_or_nan():
    @jax.jit
    @jax.grad
    def slope(total, weights):
        return weights @ gj.minimize(lambda x: (x.sum() - total) ** 2, np.zeros(2)).params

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


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS.keys())
def test_a_short_run_is_differentiated_through_its_steps(method):
    @jax.jit
    @jax.value_and_grad
    def score(l2):
        result = gj.run(ridge, np.zeros(6), args=l2, method=method, num_evals=6)
        return PROBE @ result.params + result.trace.value.sum()

    np.testing.assert_allclose(score(0.3)[1], difference(lambda l2: score(l2)[0], 0.3), rtol=1e-4)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS.keys())
def test_a_run_long_past_convergence_and_through_nan(method, float32):
    def score(c):
        def fun(x):
            return jnp.sum(jnp.array([1, 3]) * c * x - jnp.sqrt(x))

        result = gj.run(fun, np.full(2, 300.0), method=method, num_evals=4000)
        return result.params.sum() + result.trace.value[-1], result.trace.value

    derivative, values = jax.grad(score, has_aux=True)(1.0)
    assert np.isnan(values).any()
    expected = jax.grad(lambda c: (1 + 1 / 9) / (4 * c**2) - (1 + 1 / 3) / (4 * c))(1.0)
    np.testing.assert_allclose(derivative, expected, rtol=1e-2)


@pytest.mark.long
@pytest.mark.sampled(0)
def test_a_run_with_a_prox_past_convergence():
    def solution(strength):
        options = {"prox": gj.prox.l1(strength), "num_evals": 500}
        return gj.run(lambda x: jnp.sum((x - np.array([2, 0.1])) ** 2), np.zeros(2), **options)

    np.testing.assert_allclose(jax.jacrev(lambda s: solution(s).params)(1.0), [-0.5, 0], atol=1e-9)
