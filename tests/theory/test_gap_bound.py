"""`gap_bound` against known optima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from method_support import instance

import graal_jax as gj
from graal_jax import theory

METHODS = {
    "default": None,
    "accelerated": gj.accelerated_graal(1e-3),
    "restarted": gj.accelerated_graal(None, restart=True),
    "adam": optax.adam(0.1),
    "lasso": None,
    "proximal lasso": gj.proximal_graal(),
}
MIXTURES = st.sampled_from([(1.0, 0.0, 0.0), (0.01, 0.0, 1.0), (0.0, 0.5, 0.0)])


@functools.partial(jax.jit, static_argnames="name")
def bounded(name, problem, max_evals, radius):
    prox = gj.prox.l1(problem.strength) if "lasso" in name else None
    result = gj.minimize(
        lambda z, p: p.smooth(z, jnp),
        problem.x0,
        args=(problem,),
        method=METHODS[name],
        prox=prox,
        max_evals=max_evals,
    )
    return result, theory.gap_bound(result, radius)


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
@given(st.integers(0, 10_000), MIXTURES, st.sampled_from([1, 2, 5, 12, 60, 400, 5000]))
def test_the_bound_is_true_and_tends_to_zero(name, seed, mixture, max_evals):
    problem = instance(seed, mixture, 0.05 * ("lasso" in name))
    result, bound = bounded(name, problem, max_evals, problem.radius)
    assert problem.gap(np.asarray(result.params)) <= bound + 1e-14 * abs(result.value) < np.inf
    if result.converged:
        assert bound < 1e-4 * (1 + problem.radius)
    if name in ("accelerated", "restarted", "proximal lasso"):
        assert bound <= max(1.001 * theory.certificate(result.state, problem.radius), 1e-12)


@pytest.mark.long
def test_the_certificate_is_used_where_it_is_the_better_bound():
    def kinked(x):
        return jnp.sum(jnp.sqrt(1e-6 + (x - jnp.arange(30) / 30) ** 2) * jnp.logspace(-2, 0, 30))

    results = gj.sweep(
        kinked, np.zeros(30), initial_stepsizes=np.logspace(-6, -2, 3), num_evals=600
    )
    bounds, certificates = theory.gap_bound(results, 3.2), theory.certificate(results.state, 3.2)
    np.testing.assert_array_equal(jax.vmap(theory.gap_bound, (0, None))(results, 3.2), bounds)
    assert np.all(results.value - kinked(jnp.arange(30) / 30) <= bounds)
    assert np.all(bounds <= 1.001 * certificates)
    assert np.any(bounds < 3.2 * results.grad_norm / 2)


def test_an_answer_kept_for_its_tolerance_is_not_given_the_certificate_of_a_lower_point():
    weights, widths, x0 = np.array([0.376, 1]), np.array([0.0215, 1.41]), np.array([11.16, 0.63])

    def fun(x):
        return jnp.sum(weights * (jnp.sqrt(widths**2 + x**2) - widths))

    result = gj.run(fun, x0, method=METHODS["accelerated"], num_evals=238, tol=0.37602)
    radius = np.linalg.norm(x0)
    assert (
        theory.certificate(result.state, radius) < result.value <= theory.gap_bound(result, radius)
    )


@pytest.mark.long
@pytest.mark.parametrize("method", [None, gj.accelerated_graal()], ids=["default", "accelerated"])
def test_the_bound_holds_where_rounding_stops_the_steps(method, float32):
    shift = 0.003 * np.array([0.31, -0.77, 0.53, 0.29, -0.41])

    def fun(x):
        return jnp.sum(jnp.logspace(-3, 0, 5) * ((x - 1e4) - shift) ** 2) / 2

    result = gj.run(fun, np.full(5, 1e4), method=method, num_evals=10_000)
    radius = 1.001 * np.linalg.norm(shift)
    assert result.value <= theory.gap_bound(result, radius)
    # The paper's certificate is for exact steps, while the guard's cut allows for rounding.
    assert (result.value <= theory.certificate(result.state, radius)) == (method is None)


@pytest.mark.long
def test_what_proves_nothing_gives_inf_or_an_error():
    def fun(x):
        return jnp.sum((x - 3) ** 2)

    clipped = optax.chain(optax.clip(1e-3), gj.fast_graal())
    assert theory.gap_bound(gj.minimize(fun, np.zeros(2), method=clipped, max_evals=2), 5) == np.inf
    result = gj.minimize(fun, np.full(2, np.nan), method=gj.gd(0.1), tol=1.0)
    assert theory.gap_bound(result, 5) == np.inf
    with pytest.raises(ValueError, match="`radius` must be non-negative"):
        theory.gap_bound(result, -1.0)
    with pytest.raises(TypeError, match="use `certificate`"):
        theory.gap_bound(result.state, 1.0)


@pytest.mark.long
def test_the_bound_keeps_its_origin_when_a_member_of_a_path_is_resumed():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 30)), rng.normal(size=40)

    def ridge(x, l2):
        return jnp.sum((A @ x - b) ** 2) / 2 + l2 / 2 * x @ x

    solution = np.linalg.solve(A.T @ A + 1e-3 * np.eye(30), A.T @ b)
    x0, radius = solution.round(2), 1.001 * np.linalg.norm(solution.round(2) - solution)
    for budget in 12, 20, 30:
        path = gj.path(ridge, x0, [1e-3, 1e6], max_evals=budget)
        result = jax.tree.map(lambda leaf: leaf[0], path)
        for more in 1, 5, 20:
            result = gj.minimize(ridge, result, args=1e-3, max_evals=more)
            assert result.value - ridge(solution, 1e-3) <= theory.gap_bound(result, radius) + 1e-12
