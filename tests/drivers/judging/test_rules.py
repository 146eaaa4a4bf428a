"""Each decision of the judge by itself, and a quick, seeded part of the robustness suite."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import attempt
from graal_jax.drivers.judging import escape, tolerance
from graal_jax.drivers.judging.tolerance import Remainder, Tolerance
from graal_jax.numerics.progress import Contrast

SINGLE = Tolerance(float(np.finfo(np.float32).eps), jnp.ones(1), *jnp.array([1.0, 1.0]))


@pytest.mark.parametrize(
    ("gain", "distance", "rounding", "stuck", "admitted"),
    [
        (1e-9, 1e-5, 1e-14, False, True),
        (1e-9, 0.5, 1e-14, False, False),  # a long, shallow valley
        (1e-9, 0.5, 1e-9, False, True),
        (5e-6, 1e-3, 1e-14, False, False),
        (5e-6, 1e-3, 1e-14, True, True),
        (1e-2, 1e-3, 1e-14, True, False),
    ],
)
def test_what_a_challenge_may_leave(gain, distance, rounding, stuck, admitted):
    left = Remainder(*jnp.array([gain, distance, rounding, 1.0]))
    assert tolerance.admits(SINGLE, left, jnp.asarray(stuck)) == admitted


def test_a_high_floor_vouches_for_nothing():
    assert tolerance.can_vouch(SINGLE, Remainder(*jnp.array([0, 0, 1e-5, 1])), 1.0)
    assert not tolerance.can_vouch(SINGLE, Remainder(*jnp.array([0, 0, 1e-2, 1])), 1.0)


@pytest.mark.parametrize(("slowing", "suspected"), [(1.0, True), (0.5, False)])
def test_fading_gains_are_suspect_only_if_the_steps_do_not_shrink(slowing, suspected):
    state = escape.init(jnp.zeros(1))
    for k in range(16):
        gain = 0.25**k
        step = Contrast(*jnp.array([gain, gain, -gain, 1e-16]))
        state = escape.observe(state, step, jnp.asarray(0.1 * slowing**k), jnp.asarray(1.0), 1e-16)
    assert escape.suspected(state) == suspected


@pytest.mark.parametrize(("slowing", "tail"), [(1.0, True), (0.9, False)])
def test_short_steps_with_no_visible_gain_are_a_tail_only_if_they_keep_their_stride(slowing, tail):
    state = escape.init(jnp.zeros(1))
    for k in range(6):
        gain = 1e-15 * 0.5**k
        step = Contrast(*jnp.array([gain, gain / 2, 0, 1e-16]))
        state = escape.observe(state, step, jnp.asarray(0.02 * slowing**k), jnp.asarray(1.0), 1e-16)
    assert state.vanishing == tail


def test_a_tiny_variable_does_not_make_a_march():
    reach, s = jnp.array([1, 1e-9]), jnp.array([1e-6, 1e-9])
    assert escape.growth(jnp.ones(2), s, reach, reach + s) < 1e-3


# Seeds a multiple of `stride` apart share a compiled program.
@pytest.mark.parametrize(
    ("family", "first", "stride", "count"),
    [
        ("raw-columns", 0, 1, 36),
        ("random-shapes", 0, 1, 40),
        ("walls", 0, 1, 40),
        ("offsets", 4, 7, 15),
        ("dummies", 6, 7, 10),
        ("penalised", 1, 4, 15),
    ],
)
def test_a_sample_of_the_robustness_suite(family, first, stride, count, dtype):
    names = [f"{family}/{dtype.__name__}/{first + stride * k}" for k in range(count)]
    outcomes = {name: attempt(catalogue.build(name)) for name in names}
    assert not [name for name, o in outcomes.items() if o.false_success]
    assert not [name for name, o in outcomes.items() if o.verdict.worse_than_start]
    assert np.mean([not outcome.failed for outcome in outcomes.values()]) >= 0.9
