"""`jax.vmap(minimize)`, whose members take turns in a fixed number of lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import graal_jax as gj


def descend(x0, rate, tol=1e-6):
    """Gradient descent on x^2 / 2, whose count of evaluations is known in closed form."""
    return gj.minimize(lambda x: x**2 / 2, x0, method=optax.sgd(rate), tol=tol)


batch_of_150 = jax.jit(jax.vmap(descend))


def assert_closed_form(result, x0, rate):
    result = jax.device_get(result)
    steps = np.maximum(np.ceil(np.log(1e-6 / np.abs(x0)) / np.log(1 - rate)), 0)
    np.testing.assert_array_equal(result.num_evals, steps + 1)
    np.testing.assert_allclose(result.params, x0 * (1 - rate) ** steps, rtol=1e-9)
    np.testing.assert_allclose(result.next_params, result.params * (1 - rate), rtol=1e-9)


@given(seed=st.integers(0, 1000), distinct=st.sampled_from([1, 3, 150]))
def test_each_member_stops_at_its_own_step(seed, distinct):
    rng = np.random.default_rng(seed)
    x0 = rng.choice(10 ** rng.uniform(-8, 3, distinct), 150)
    rate = rng.choice(rng.uniform(0.02, 0.9, distinct), 150)
    assert_closed_form(batch_of_150(x0, rate), x0, rate)


@pytest.mark.long
@pytest.mark.parametrize("size", [0, 1, 300])
def test_sizes_around_the_number_of_lanes(size):
    x0 = np.linspace(1, 50, size)
    assert_closed_form(jax.vmap(descend, (0, None))(x0, 0.3), x0, 0.3)


def test_nested_batches_with_inputs_on_different_axes():
    x0, rate = np.logspace(-2, 2, 7), np.linspace(0.1, 0.8, 5)
    result = jax.vmap(jax.vmap(descend, (0, None)), (None, 0))(x0, rate)
    assert_closed_form(result, x0[None, :], rate[:, None])


@pytest.mark.long
def test_a_path_with_closed_over_floats_and_integers():
    table = jnp.arange(40.0)

    def solve(row, penalty):
        return gj.minimize(lambda x: jnp.sum((x - table[row]) ** 2 + penalty * x**2), jnp.zeros(2))

    penalties = np.logspace(-2, 2, 40)
    result = jax.device_get(jax.vmap(solve)(jnp.arange(40), penalties))
    assert result.converged.all()
    np.testing.assert_allclose(result.params[:, 0], np.arange(40) / (1 + penalties), atol=1e-7)


def test_a_large_batch_costs_a_fraction_of_lockstep():
    evaluated = []

    def gradient(x):
        evaluated.append(x.size)
        return x

    @jax.custom_vjp
    def fun(x):
        return x**2 / 2

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(gradient, x, x, vmap_method="broadcast_all"),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    rates = np.where(np.arange(1024) % 32 == 0, 0.1, 0.8)
    result = jax.vmap(lambda r: gj.minimize(fun, 1.0, method=optax.sgd(r), tol=1e-6))(rates)
    assert result.converged.all()
    assert result.num_evals.sum() <= sum(evaluated) < 0.25 * len(rates) * result.num_evals.max()
