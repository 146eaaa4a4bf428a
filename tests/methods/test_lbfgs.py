"""Each decision of the L-BFGS steps, by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import optax_loop

import graal_jax as gj
from graal_jax.methods.lbfgs import metric, model, scaling, trust_region
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.best import Secant
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox.active_set import active_set_at


def observed(*evaluations, epsilon=1e-12):
    """The record after evaluations (x, gradient, value) of a function of one variable."""
    best = bests.init(jnp.zeros(1), jnp.zeros(()))
    for x, gradient, value in evaluations:
        new = Evaluation(jnp.array([x], float), jnp.array([gradient], float), jnp.array(value))
        best, *_ = bests.observe(best, new, epsilon, None, 0.0, trusted=True)
    return best


@pytest.mark.parametrize(
    ("gradient", "value", "epsilon", "accepted"),
    [
        (0, 1.0, None, True),
        (1.5, 1.0, None, False),
        (0, 1.3, 1e-12, False),  # onto a plateau
        (49, 0.7, 1e-12, True),  # far beyond the least point, but lower
        (0, 1.3, 0.25, True),
    ],
)
def test_values_decide_and_else_slopes(gradient, value, epsilon, accepted):
    assert observed((0, -1, 1.0), (1, gradient, value), epsilon=epsilon).accepted == accepted


def test_only_a_short_step_can_show_noise():
    assert observed((1, -1e-3, 1.0), (1 + 1e-5, -1e-3, 1.001)).noise > 1e-3
    assert observed((1, -1e-5, 1.0), (2, -1e-5, 1.001)).noise == 0  # there may be a hill between


def test_the_radius_widens_on_success_and_shrinks_on_failure():
    def radius(curvature, accepted):
        step = Secant(*jnp.array([1.0, curvature, curvature / 2 - 1, 0]))
        old = trust_region.TrustRegion(*jnp.ones(3))
        return trust_region.resized(old, step, np.bool_(accepted), np.False_).radius

    assert radius(1, True) == 5
    assert radius(4, False) == 1.5 / 4
    assert radius(1e3, False) == pytest.approx(0.1)


def normalised(s, y):
    return s / np.sqrt(s @ y), y / np.sqrt(s @ y)


@jax.jit
def conjugated_to(first, second):
    learned = metric.with_pair(metric.init(jnp.zeros(5), 3), *first, np.True_)
    return metric.conjugated(learned, *second)


@given(st.integers(0, 10_000))
def test_on_a_quadratic_a_pair_is_made_conjugate_to_the_last(seed):
    rng = np.random.default_rng(seed)
    curvatures = rng.uniform(0.1, 10, 5)
    first, second = (normalised(s, curvatures * s) for s in rng.normal(size=(2, 5)))
    s, y = jax.device_get(conjugated_to(first, second))
    np.testing.assert_allclose([s @ y, s @ first[1]], [1, 0], atol=1e-10)


@jax.jit
def learned_scale(x, slopes, s, y):
    first = scaling.first_scale(x, slopes, jnp.ones(()))
    unequal = scaling.init(x)._replace(scale=first, unequal=jnp.asarray(1e3))
    scale = scaling.learn(unequal, s, y, jnp.asarray(True), has_prox=True).scale
    scale, _ = scaling.within_sizes(scale, x, x + 100 * s)
    return scaling.with_unknown_filled(scale, y, jnp.ones(()), jnp.ones(()))


@given(st.integers(0, 10_000))
def test_a_scale_follows_a_change_of_units(seed):
    rng = np.random.default_rng(seed)
    x, slopes = rng.uniform(size=(2, 5)) * [[0, 1, 1, 1, 1], [1, 1, 0, 1, 1]]
    s, unit = rng.normal(size=5) * (slopes > 0), 10 ** rng.uniform(-9, 9, 5)
    s, y = normalised(s, s + 0.1 * s[::-1] + 1e-3)
    rescaled = learned_scale(x / unit, slopes * unit, s / unit, y * unit)
    np.testing.assert_allclose(rescaled * unit, learned_scale(x, slopes, s, y), rtol=1e-9)


def test_one_pair_can_refute_equal_units_but_not_undo_that():
    def are_equal_after(*pairs):
        state = scaling.init(jnp.zeros(2))._replace(scale=uneven)
        for pair in pairs:
            state = scaling.learn(state, *normalised(*pair), jnp.asarray(True), has_prox=False)
        return state.scale[0] == state.scale[1]

    ones, uneven = np.ones(2), np.array([1e3, 1e-3])
    assert are_equal_after((ones, ones))
    assert not are_equal_after((uneven, 1 / uneven))
    assert not are_equal_after((uneven, 1 / uneven), (ones, ones))


@jax.jit
def model_step(steps, changes, x, gradient):
    learned = metric.init(x, len(x))
    for pair in zip(steps, changes, strict=True):
        learned = metric.with_pair(learned, *pair, jnp.asarray(True))
    ones = jnp.ones_like(x)
    learned = learned._replace(scaling=learned.scaling._replace(scale=ones))
    return model.step(learned, active_set_at(gj.prox.non_negative(), x, gradient, ones, x)).tree


def is_solved_in_one_step(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30, 6)) + 3 * rng.normal(size=(30, 1))
    y, x = X @ rng.normal(size=6), rng.uniform(size=6)
    X, y = X / 10, y / 10
    curvatures, axes = np.linalg.eigh(X.T @ X)
    roots = np.sqrt(curvatures)[:, None]
    step = np.asarray(model_step(axes.T / roots, axes.T * roots, x, X.T @ (X @ x - y)))
    first, reached = (np.sum((X @ w - y) ** 2) for w in (x, x + step))
    least = scipy.optimize.nnls(X, y)[1] ** 2
    assert np.all(x + step >= 0)
    return reached - least <= 1e-2 * (first - least)


def test_with_the_exact_hessian_a_proximal_step_solves_collinear_least_squares():
    assert all(map(is_solved_in_one_step, range(200)))


@pytest.mark.parametrize(("unknowns", "memory"), [(3, 20), (100, 100), (200, 81), (5000, 30)])
def test_the_memory_suits_the_size(unknowns, memory):
    assert jax.eval_shape(gj.guarded_lbfgs().init, jnp.zeros(unknowns)).memory == memory


@pytest.mark.long
def test_a_full_memory_solves_a_small_ill_conditioned_problem():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 64)))[0] for rows in (250, 64))
    X, solution = left * np.logspace(0, -4, 64) @ right, rng.normal(size=64)
    result = gj.minimize(lambda w: jnp.sum((X @ (w - solution)) ** 2) + 1, np.zeros(64))
    assert result.converged
    assert result.num_evals < 500
    np.testing.assert_allclose(result.params, solution, atol=1e-5)


def test_in_a_loop_the_answer_never_rises_if_values_are_passed():
    def wells(x):
        return jnp.sum(1 - jnp.exp(-((x - 500) ** 2)))

    record = lambda _, state: wells(state.output())  # noqa: E731
    values = optax_loop(gj.fast_graal(memory=5), wells, jnp.array([500.5, 499.0]), 60, record)[2]
    assert np.all(np.diff(values) <= 1e-15)
    assert values[-1] < 1e-12
