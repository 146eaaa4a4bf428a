"""`fast_graal`: its tie to Algorithm 1, its metric, its safeguard, and random convex problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import all_finite, optax_loop

import graal_jax as gj
from benchmarks import families
from graal_jax.methods import fast_graal
from graal_jax.methods.lbfgs import metric

EIGENVALUES = np.logspace(-2, 0, 6)


def quadratic(x):
    return EIGENVALUES @ (x - 1) ** 2 / 2


@pytest.mark.long
def test_the_last_level_is_algorithm_1_on_a_quadratic():
    eta, x0 = 0.01, jnp.zeros(6)
    record = lambda point, state: (point, state.count)  # noqa: E731
    _, _, (points, counts) = optax_loop(gj.accelerated_graal(eta), quadratic, x0, 300, record)
    tildes = np.asarray(points)[1:][np.diff(counts) > 0]

    # Put the method where Algorithm 1 is after line 9 of its first iteration.
    opt, gradient = gj.fast_graal(), jax.grad(quadratic)(x0)
    state = opt.init(x0)
    etas = [jnp.asarray(eta)] * 4
    running = fast_graal.Momentum(
        jnp.int32(fast_graal.RUNNING), -eta * gradient, x0, gradient, *etas, *jnp.array([0, 1.0, 0])
    )
    guard = state.safeguard._replace(level=jnp.int32(fast_graal.PROVEN))
    state, x = state._replace(momentum=running, safeguard=guard), tildes[0]
    update = jax.jit(opt.update)
    for expected in tildes[1:]:
        step, state = update(EIGENVALUES * (x - 1), state, x)
        x = x + np.asarray(step)
        np.testing.assert_allclose(x, expected, atol=1e-8)
    assert len(tildes) > 150


@given(seed=st.integers(0, 10_000), pairs=st.integers(1, 9))
def test_the_metric_is_the_bfgs_update_of_its_diagonal(seed, pairs):
    rng = np.random.default_rng(seed)
    learned, history = metric.init(jnp.zeros(6), 4), []
    for _ in range(pairs):
        s = rng.normal(size=6)
        y = EIGENVALUES * s * rng.uniform(0.5, 2, 6)
        history.append((s / np.sqrt(s @ y), y / np.sqrt(s @ y)))
        learned = jax.jit(metric.with_pair)(learned, *history[-1], np.True_)
    scale = rng.uniform(0.5, 2, 6)
    expected = np.diag(scale**2)
    for s, y in history[-4:]:
        projector = np.eye(6) - np.outer(s, y)
        expected = projector @ expected @ projector.T + np.outer(s, s)
    vector = rng.normal(size=6)
    learned = learned._replace(scaling=learned.scaling._replace(scale=scale))
    product = jax.jit(metric.apply)(learned, vector)
    np.testing.assert_allclose(product, expected @ vector, rtol=1e-8)


@pytest.mark.long
def test_reckless_constants_cost_time_but_not_the_answer(monkeypatch):
    monkeypatch.setitem(fast_graal._CONSTANTS, fast_graal.BOLD, (0.0, 3.0, 50.0))
    record = lambda _, state: state.safeguard.level  # noqa: E731

    def error():
        params, state, seen = optax_loop(gj.fast_graal(), quadratic, jnp.zeros(6), 4000, record)
        return np.abs(gj.eval_params(state, params) - 1).max(), seen

    guarded, seen = error()
    assert guarded < 1e-6
    assert np.any((seen[:-1] > fast_graal.BOLD) & (seen[1:] == fast_graal.BOLD))
    monkeypatch.setattr(fast_graal, "_PATIENCE", 10**9)
    assert not error()[0] < 1e-2


def test_a_broken_metric_gives_way_to_plain_steps(monkeypatch):
    monkeypatch.setattr(metric, "apply", lambda _, vector: -vector)
    params, state, _ = optax_loop(gj.fast_graal(memory=3), quadratic, jnp.zeros(6), 2000)
    np.testing.assert_allclose(gj.eval_params(state, params), 1, atol=1e-6)


@pytest.mark.parametrize("memory", [0, 5])
def test_gradients_alone_suffice_to_step_back_from_overflow(memory, float32):
    opt, x = gj.fast_graal(1e6, memory=memory), jnp.array([-3.0, 2.0])
    state, overflowed = opt.init(x), False
    update = jax.jit(opt.update)
    for _ in range(300):
        gradient = jnp.exp(x) - 1
        overflowed |= not all_finite(gradient)
        step, state = update(gradient, state, x)
        x = x + step
    assert overflowed
    assert all_finite(state)
    np.testing.assert_allclose(gj.eval_params(state, x), 0, atol=1e-5)


@pytest.mark.parametrize(("memory", "vectors"), [(0, 4), (1, 5), (20, 43)])
def test_the_state_is_as_large_as_documented(memory, vectors):
    state = jax.eval_shape(gj.fast_graal(memory=memory).init, jnp.zeros(10_000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) // 10_000 == vectors


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@settings(max_examples=60)
@given(seed=st.integers(0, 10**6))
def test_random_convex_problems(dtype, seed):
    for memory in (0, 20):
        outcome = families.attempt(gj.fast_graal(memory=memory), seed, dtype)
        assert outcome.finite
        assert outcome.solved or not outcome.converged
        assert outcome.solved or not families.attempt(gj.accelerated_graal(), seed, dtype).solved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_stepsize": -1.0}, "`initial_stepsize` must be positive"),
        ({"memory": -1}, "`memory` must be at least 0"),
        ({"memory": 2.5}, "`memory` must be an integer"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gj.fast_graal(**arguments)
