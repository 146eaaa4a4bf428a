"""The verdict of the convergence test, and a quick, seeded part of the robustness suite."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.robustness import catalogue
from benchmarks.robustness.cases import attempt
from graal_jax.solver import tolerance
from graal_jax.solver.tolerance import Decrement, Tolerance

SINGLE = Tolerance(float(np.finfo(np.float32).eps), *jnp.array([1.0, 1.0]))


@pytest.mark.parametrize(
    ("gain", "distance", "floor", "stagnant", "accurate"),
    [
        (1e-9, 1e-5, 1e-14, False, True),
        (1e-9, 0.5, 1e-14, False, False),  # a long, shallow valley
        (1e-9, 0.5, 1e-9, False, True),
        (5e-6, 1e-3, 1e-14, False, False),
        (5e-6, 1e-3, 1e-14, True, True),
        (1e-2, 1e-3, 1e-14, True, False),
        (0, 0, 1e-5, False, True),
        (0, 0, 1e-2, False, False),  # one rounding of the point costs too much
    ],
)
def test_what_newtons_step_may_leave(gain, distance, floor, stagnant, accurate):
    decrement = Decrement(*jnp.array([gain, distance, floor]), shrunken=np.False_)
    assert tolerance.verdict(SINGLE, decrement, jnp.asarray(stagnant)).accurate == accurate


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
