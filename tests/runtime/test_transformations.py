"""The drivers under `jax.export`, JAX's checkers and Flax's serialisation."""

import subprocess
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import assert_trees_equal

import graal_jax as gj

(SIZE,) = jax.export.symbolic_shape("size")
ANY_LENGTH = jax.ShapeDtypeStruct((SIZE,), np.float64)


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.long
def test_a_batch_of_symbolic_size_around_a_fixed_one():
    def solve(centre, shift):
        return gj.minimize(bowl, 0.0, args=centre + shift, method=gj.fast_graal(), tol=1e-8).params

    shifts = np.array([0.0, 1.0])
    batch = jax.vmap(lambda centre: jax.vmap(solve, (None, 0))(centre, shifts))
    centres = np.linspace(-1, 1, 3)
    answers = jax.export.export(jax.jit(batch))(ANY_LENGTH).call(centres)
    np.testing.assert_allclose(answers, centres[:, None] + shifts, atol=1e-7)


def test_a_symbolic_number_of_rows():
    def mean(y):
        problem = gj.problems.least_squares(jnp.ones_like(y)[:, None], y)
        return gj.minimize(problem.fun, problem.x0, args=problem.args, method=gj.gd(1.0)).value

    exported = jax.export.export(jax.jit(mean))(ANY_LENGTH)
    assert exported.call(np.array([1.0, 2.0, 6.0])) == pytest.approx(7 / 3)


@pytest.mark.long
@pytest.mark.parametrize(
    "solve",
    [
        jax.vmap(lambda c: gj.minimize(bowl, np.zeros(2), args=c, prox=gj.prox.l1(c))),
        lambda c: gj.sweep(bowl, 0.0, args=c, instance_axes=0, initial_stepsizes=c, num_evals=3),
    ],
    ids=["prox", "sweep"],
)
def test_other_batches_of_symbolic_size(solve):
    exported = jax.export.export(jax.jit(lambda c: solve(c).value))(ANY_LENGTH)
    assert str(exported.out_avals[0].shape[0]) == "size"


def test_the_default_memory_needs_no_known_size_of_data():
    def solve(y):
        return gj.minimize(lambda x, y: bowl(x, y.mean()), jnp.zeros(20_000), args=y)

    assert jax.eval_shape(solve, ANY_LENGTH).params.shape == (20_000,)


@pytest.mark.long
def test_a_prox_leaks_no_tracer():
    def solve(strength):
        options = {"prox": gj.prox.l1(strength), "method": gj.graal(), "tol": 1e-6}
        return gj.minimize(bowl, np.zeros(2), args=1.0, **options).params

    with jax.checking_leaks():
        assert jax.eval_shape(solve, 0.1).shape == (2,)


@pytest.mark.parametrize(
    "prox", [None, gj.prox.per_leaf({"coef": gj.prox.l1([1, 2, 3]), "intercept": None})]
)
def test_softmax_needs_no_rank_promotion(prox):
    def solve(features, labels, weights):
        options = {"intercept": True, "classes": range(3), "sample_weight": weights}
        problem = gj.problems.softmax_regression(features, labels, **options)
        return gj.minimize(problem.fun, problem.x0, args=problem.args, prox=prox).params

    with jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(solve, np.ones((4, 2)), np.arange(4), np.ones(4))
    assert shapes["coef"].shape == (2, 3)


@pytest.mark.long
def test_scipy_s_solve_on_the_host_gives_a_constant_to_a_trace():
    def shifted(y):
        fit = scipy.optimize.minimize(lambda x: (x[0] - 3) ** 2, [0.0], method=gj.scipy_method)
        return y + fit.x[0]

    assert jax.jit(shifted)(1.0) == pytest.approx(4)


def test_a_result_goes_through_flax_and_resumes():
    def stage(start):
        return gj.run(bowl, start, args=2.0, num_evals=3, method=gj.fast_graal(), tol=1e-9)

    result = stage(np.zeros(2))
    blank = jax.tree.map(np.zeros_like, result)
    restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(result))
    assert type(restored) is gj.Result
    assert_trees_equal(restored, result)
    assert_trees_equal(stage(restored), stage(result))


@pytest.mark.long
@pytest.mark.parametrize("first", ["", "import flax"], ids=["later", "earlier"])
def test_flax_may_be_imported_at_any_time_and_is_never_imported_by_us(first):
    script = f"""
import sys, jax
{first}
loaded, settings = set(sys.modules), dict(jax.config.values)
import graal_jax as gj
gj.problems
assert not {{"flax", "pandas", "polars"}} & (set(sys.modules) - loaded)
assert settings.items() <= jax.config.values.items()
result = gj.Result(*range(10))
from flax import serialization
assert serialization.from_bytes(result, serialization.to_bytes(result)).status == 4
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
