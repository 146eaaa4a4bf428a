"""Corollary 1 as a bound that users read from a state, and the rest of the interface."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import graal_jax as gj
from graal_jax import problems, theory


def states_along(method, problem, steps):
    """The state and the answer after each update of a plain Optax loop."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(problem)(params)
        updates, state = method.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (params, state), (state, gj.eval_params(state, params))

    return jax.lax.scan(step, (problem.x0, method.init(problem.x0)), length=steps)[1]


@jax.jit
def bounds_along(problem, stepsize, radius):
    states, answers = states_along(gj.accelerated_graal(stepsize), problem, 3000)
    return jax.vmap(theory.certificate, (0, None))(states, radius), answers


@given(seed=st.integers(0, 2**32), decade=st.integers(-12, 1))
def test_the_certificate_bounds_the_gap_after_every_update(dtype, seed, decade):
    rng = np.random.default_rng(seed)
    curvatures, center = 10 ** rng.uniform(-3, 0, 5), rng.normal(size=5)
    problem = problems.quadratic(curvatures, curvatures * center)
    bounds, answers = bounds_along(problem, 10.0**decade, np.linalg.norm(1 - center))
    gaps = (np.asarray(answers, float) - center) ** 2 @ curvatures / 2
    assert bounds.dtype == dtype
    assert np.isinf(bounds[0])
    assert np.all(gaps <= bounds)
    assert bounds[-1] < 1e-2 * bounds[1]


@pytest.mark.long
def test_the_certificate_is_corollary_1():
    problem = problems.worst_case(5)
    states, _ = states_along(gj.accelerated_graal(0.5), problem, 30)
    path = theory.sequences(problem, problem.x0, num_iterations=30, initial_stepsize=0.5)
    energy = 2.0**2 + (1 + 0.1 * 3) * (0.5 * 0.25) ** 2
    expected = energy / (2 * path.stepsize_sum[states.count[1:] - 1])
    np.testing.assert_allclose(theory.certificate(states, 2.0)[1:], expected)


def last_bound(method, problem=None):
    states, _ = states_along(method, problem or problems.worst_case(5), 60)
    return theory.certificate(states, 2.0)[-1]


@pytest.mark.long
def test_the_state_is_found_in_chains_and_wrappers():
    method = gj.accelerated_graal(0.1)
    wrapped = optax.apply_if_finite(optax.chain(optax.identity(), method), 3)
    injected = optax.inject_hyperparams(gj.accelerated_graal)(0.1)
    expected = last_bound(method)
    assert np.isfinite(expected)
    np.testing.assert_allclose([last_bound(wrapped), last_bound(injected)], expected)


@pytest.mark.long
def test_a_sweep_gets_one_certificate_for_each_member():
    problem = problems.worst_case(5)
    options = {"initial_stepsizes": [1e-6, 0.1], "method": gj.accelerated_graal, "num_evals": 60}
    result = gj.sweep(problem.fun, problem.x0, args=problem.args, **options)
    bounds = theory.certificate(result.state, 2.0)
    assert np.all(result.value - problem.optimal_value <= bounds)
    np.testing.assert_allclose(bounds[1], last_bound(gj.accelerated_graal(0.1)))


@pytest.mark.long
def test_nothing_is_certified_where_nothing_is_proven():
    with pytest.warns(UserWarning, match="eq. 19"):
        bold = gj.accelerated_graal(0.1, nu=0.1)
    assert last_bound(bold) == np.inf
    assert last_bound(gj.accelerated_graal(0.1, curvature="secant")) == np.inf
    wall = problems.Problem(lambda x: jnp.where(x < 1, -x, jnp.nan), jnp.zeros(()))
    assert last_bound(gj.accelerated_graal(0.01), wall) == np.inf


def test_the_certificate_refuses_other_states_and_bad_radii():
    method, params = gj.accelerated_graal(), jnp.zeros(2)
    for other in (optax.adam(0.1), gj.fast_graal(), optax.chain(method, method)):
        with pytest.raises(ValueError, match=r"method=gj\.accelerated_graal\(\)"):
            theory.certificate(other.init(params), 1.0)
    with pytest.raises(ValueError, match="`radius` must be non-negative"):
        theory.certificate(method.init(params), -1.0)


@given(theta=st.floats(1.62, 1e3))
def test_the_constants_solve_equation_19(theta):
    gamma = theory.largest_gamma(theta)
    nu, t = theory.matching_nu(theta, gamma), theta / (1 + theta)
    np.testing.assert_allclose(4 * nu * theta * (1 + gamma) ** 2, gamma)
    np.testing.assert_allclose(1 + 2 * gamma + 2 * gamma * t**2, t + t**2)
    assert theory.admissible(theta, gamma, nu)
    assert not theory.admissible(theta, 1.01 * gamma, nu)
    assert not theory.admissible(theta, gamma, 1.01 * nu)


@pytest.mark.long
def test_sequences_of_a_pytree_in_float32(float32):
    problem = problems.least_squares(np.eye(3), [1, 2, 6], l2=0.1, intercept=True)
    path = theory.sequences(
        problem.fun, problem.x0, args=problem.args, num_iterations=80, initial_stepsize=1e-2
    )
    psi = theory.lyapunov(path, problem.solution, problem.optimal_value)
    bounds = theory.smooth_bound(path, problem.lipschitz), theory.l0_l1_bound(path, 2, 0, 5)
    assert path.x_bar["coef"].shape == (81, 3)
    assert {leaf.dtype for leaf in jax.tree.leaves((path, psi, bounds))} == {np.dtype(float32)}
    assert np.all(np.diff(psi) < 1e-5)
    assert psi[-1] < psi[0] / 2
    with pytest.raises(ValueError, match="shaped like `x0`"):
        theory.lyapunov(path, problem.solution["coef"], 0.0)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        theory.smooth_bound(jax.tree.map(lambda leaf: leaf[None], path), 1.0)
    with pytest.raises(TypeError, match="`lipschitz`"):
        theory.smooth_bound(path, None)


@pytest.mark.long
def test_sequences_are_nan_from_the_first_non_finite_evaluation():
    def wall(x):
        return jnp.where(x < 1, -x, jnp.nan)

    path = theory.sequences(wall, 0.0, num_iterations=60, initial_stepsize=0.01)
    finite = int(np.isfinite(path.stepsize).sum())
    np.testing.assert_allclose(path.stepsize[:finite], 0.01 * 1.1 ** np.arange(finite))
    assert 0.8 < path.x_tilde[finite - 1] < 1
    assert np.isnan(path.x[finite:]).all()
    assert finite < 60
