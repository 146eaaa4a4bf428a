"""Each decision of the quasi-Newton steps, by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import optax_loop

import graal_jax as gj
from graal_jax.methods.quasi_newton import acceptance, metric, radius
from graal_jax.numerics import units
from graal_jax.numerics.progress import Contrast, no_progress_yet

FRESH = no_progress_yet(jnp.zeros(1))


def step(descent, rise, change=0.0, blur=np.inf):
    return Contrast(*jnp.array([descent, rise, change, blur], float))


@pytest.mark.parametrize(
    ("contrast", "accepted"),
    [
        (step(1, 1), True),
        (step(1, 2.5), False),
        (step(1, 1, change=0.3, blur=1e-9), False),  # onto a plateau
        (step(1, 50, change=-0.3, blur=1e-9), True),  # up a steep wall, but lower
        (step(1, 1, change=0.3, blur=1), True),
    ],
)
def test_values_decide_and_else_slopes(contrast, accepted):
    assert acceptance.accepts(contrast, FRESH, np.False_) == accepted


def test_a_point_that_was_not_asked_for_must_be_clearly_lower():
    assert not acceptance.accepts(step(1, 1, -0.5, blur=1), FRESH, np.True_)
    assert acceptance.accepts(step(1, 1, -0.5, blur=0.1), FRESH, np.True_)


def test_values_are_doubted_only_after_two_contradictions():
    contradiction, doubt = step(1, 0, 2, blur=0), acceptance.Doubt(jnp.zeros(()), np.False_)
    once = acceptance.weigh_values(doubt, contradiction, np.False_)
    assert once.noise == 0
    assert acceptance.weigh_values(once, contradiction, np.False_).noise > 2


def test_a_wall_is_a_steep_rise_that_no_quadratic_explains():
    assert acceptance.hit_a_wall(step(1, 1e6, 1e3, blur=0))
    assert not acceptance.hit_a_wall(step(1, 1e6, 5e5 - 1, blur=0))
    assert acceptance.overshoot(step(1, 1e30, 1e3, blur=0)) == 1e4


def test_the_radius_widens_on_success_and_shrinks_ever_faster_on_failure():
    one = jnp.ones(())
    old = radius.Radius(one, one, one, jnp.int32(0))
    assert radius.after_success(old, step(1, 1), one, np.False_) == 5
    assert radius.after_success(old, step(1, 1e-9), one, np.False_) == 100
    assert radius.after_failure(old, step(1, 4), one, np.True_) == 1.5 / 4
    later = old._replace(failures=jnp.int32(3))
    assert radius.after_failure(later, step(0, 0), one, np.False_) == pytest.approx(1e-3)


@given(st.integers(0, 10_000))
def test_on_a_quadratic_a_pair_is_made_conjugate_to_the_last(seed):
    rng = np.random.default_rng(seed)
    curvatures = rng.uniform(0.1, 10, 5)
    first, second = (metric.normalised(s, curvatures * s, True) for s in rng.normal(size=(2, 5)))
    learned = metric.learn(metric.init(jnp.zeros(5), 3), *first, np.False_)
    s, y = metric.conjugated(learned, *second)
    np.testing.assert_allclose([s @ y, s @ first[1]], [1, 0], atol=1e-10)


@given(st.integers(0, 10_000))
def test_a_scale_follows_a_change_of_units(seed):
    @jax.jit
    def learned(sizes, forces, s, y):
        scale = units.from_sizes(sizes, forces, jnp.ones(()), 1e3)
        scale = units.learn(scale, s, y, jnp.ones(()) * 2, jnp.ones(()) * 50)
        return units.capped(units.fitted(units.with_newcomers(scale, forces, y), y), s, y)

    rng = np.random.default_rng(seed)
    sizes, forces = rng.uniform(size=(2, 5)) * [[0, 1, 1, 1, 1], [1, 1, 0, 1, 1]]
    s, unit = rng.normal(size=5) * (forces > 0), 10 ** rng.uniform(-9, 9, 5)
    s, y = metric.normalised(s, s + 0.1 * s[::-1] + 1e-3, True)
    rescaled = learned(sizes / unit, forces * unit, s / unit, y * unit)
    np.testing.assert_allclose(rescaled * unit, learned(sizes, forces, s, y), rtol=1e-9)


def test_one_pair_can_refute_equal_units_but_not_undo_that():
    s, zero, uneven = jnp.ones(2), jnp.zeros(()), jnp.array([1e3, 1e-3])
    assert units.weigh_equal_units(zero, uneven, s, s)[1]
    doubt, pool = units.weigh_equal_units(zero, uneven, uneven, 1 / uneven)
    assert not pool
    assert not units.weigh_equal_units(doubt, uneven, s, s)[1]


def test_in_a_loop_the_answer_never_rises_if_values_are_passed():
    def wells(x):
        return jnp.sum(1 - jnp.exp(-((x - 500) ** 2)))

    record = lambda _, state: wells(state.output())  # noqa: E731
    values = optax_loop(gj.fast_graal(memory=5), wells, jnp.array([500.5, 499.0]), 60, record)[2]
    assert np.all(np.diff(values) <= 1e-15)
    assert values[-1] < 1e-12
