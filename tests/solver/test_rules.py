"""The verdict of the convergence test, and a quick, seeded part of the robustness suite."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import attempt
from graal_jax.solver.check import Decrement

EPSILON = float(np.finfo(np.float32).eps)


@pytest.mark.parametrize(
    ("gain", "distance", "floor", "negligible", "accurate"),
    [
        (1e-9, 1e-5, 1e-14, True, True),
        (1e-9, 0.5, 1e-14, False, True),  # a long, shallow valley
        (1e-9, 0.5, 1e-9, True, True),
        (5e-6, 1e-3, 1e-14, False, True),
        (1e-2, 1e-3, 1e-14, False, False),
        (0, 0, 1e-5, True, True),
        (0, 0, 1e-2, True, False),  # one rounding of the point costs too much
    ],
)
def test_what_newtons_step_may_leave(gain, distance, floor, negligible, accurate):
    numbers = jnp.array([1.0, gain, 0.0, distance, floor / EPSILON**2], jnp.float32)
    decrement = Decrement(*numbers, epsilon=EPSILON, margin=4)
    assert (decrement.is_negligible, decrement.is_accurate) == (negligible, accurate)


# Seeds a multiple of `stride` apart share a compiled program.
@pytest.mark.long
@pytest.mark.parametrize(
    ("family", "dtype", "first", "stride", "count"),
    [
        ("raw-columns", np.float32, 0, 1, 36),
        ("random-shapes", np.float32, 0, 1, 40),
        ("random-shapes", np.float64, 0, 1, 40),  # the only family that asks more of float64
        ("walls", np.float32, 0, 1, 40),
        ("offsets", np.float32, 4, 7, 15),
        ("dummies", np.float32, 6, 7, 10),
        ("penalised", np.float32, 1, 4, 15),
    ],
    indirect=["dtype"],
)
def test_a_sample_of_the_robustness_suite(family, dtype, first, stride, count):
    names = [f"{family}/{dtype.__name__}/{first + stride * k}" for k in range(count)]
    outcomes = {name: attempt(catalogue.build(name)) for name in names}
    assert not [name for name, o in outcomes.items() if o.false_success]
    assert not [name for name, o in outcomes.items() if o.verdict.worse_than_start]
    assert np.mean([not outcome.failed for outcome in outcomes.values()]) >= 0.9
