"""`run` and `sweep`: traces, records, shapes, and agreement with runs done one by one."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_trees_close, assert_trees_equal, long, optax_loop, reference_function

import graal_jax as gj

START = np.array([-2.0, 3.0])


def shifted(x, centre, weight):
    return weight * reference_function(x - centre)


@pytest.mark.long
def test_the_trace_is_that_of_a_plain_optax_loop():
    method = gj.accelerated_graal(0.01)
    result = gj.run(reference_function, START, method=method, num_evals=60, record=lambda p, _: p)
    params, state, (points, stepsizes) = optax_loop(
        method, reference_function, jnp.asarray(START), 60, lambda p, s: (p, s.stepsize)
    )
    values, gradients = jax.vmap(jax.value_and_grad(reference_function))(points)
    expected = gj.Trace(values, np.linalg.norm(gradients, axis=1), stepsizes, points)
    assert_trees_close(result.trace, expected, rtol=1e-7)
    assert_trees_close((result.next_params, result.state), (params, state), rtol=1e-6)
    np.testing.assert_array_equal(result.trace.record[0], START)
    assert (result.num_evals, result.status) == (60, gj.Status.OUT_OF_EVALS)


def test_the_answer_is_the_best_point_evaluated():
    method = optax.sgd(0.02, momentum=0.95)
    result = gj.run(reference_function, START, method=method, num_evals=40, record=lambda p, _: p)
    best = np.argmin(result.trace.value)
    assert 0 < best < 39
    np.testing.assert_array_equal(result.params, result.trace.record[best])
    assert (result.value, result.grad_norm) == tuple(column[best] for column in result.trace[:2])
    assert result.trace.stepsize[0] == pytest.approx(0.02)


def run_on_a_tree():
    return gj.run(
        lambda p: reference_function([p["x"], p["y"]]),
        {"x": -2.0, "y": 3.0},
        num_evals=60,
        record=lambda params, state: gj.eval_params(state, params)["x"],
    )


@pytest.mark.long
def test_record_sees_the_users_tree():
    result = run_on_a_tree()
    assert result.converged
    assert result.trace.record[-1] == pytest.approx(0.5)


@pytest.mark.long
def test_the_length_of_the_slices_changes_no_bit(monkeypatch):
    first = run_on_a_tree()
    monkeypatch.setattr("graal_jax.runtime.execute._SLICE_SECONDS", 0)
    assert first.converged
    assert_trees_equal(run_on_a_tree(), first)


@pytest.mark.long
def test_memory_does_not_grow_with_the_run_beyond_the_scalar_trace():
    def bytes_used(num_evals):
        run = functools.partial(gj.run, num_evals=num_evals, method=gj.accelerated_graal())
        program = jax.jit(lambda x: run(lambda x: jnp.sum(jnp.cosh(x)), x)).lower(jnp.ones(10_000))
        sizes = program.compile().memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    short, longer = bytes_used(10), bytes_used(1010)
    assert longer - short <= 1000 * 4 * 8
    of_the_run, of_the_closing_check = 25, 23  # vectors, with XLA's temporaries
    assert short <= (of_the_run + of_the_closing_check) * 10_000 * 8


@pytest.mark.parametrize("factory", [long(gj.accelerated_graal), long(gj.fast_graal), optax.sgd])
def test_a_sweep_equals_its_runs_one_by_one(factory):
    centres, stepsizes = np.array([[0.0, 0.0], [1.0, -1.0]]), [1e-3, 3e-3, 1e-2]
    options = {"args": (centres, 0.5), "instance_axes": (0, None), "method": factory}
    batch = gj.sweep(shifted, START, initial_stepsizes=stepsizes, num_evals=30, **options)
    assert batch.trace.value.shape == (2, 3, 30)

    @jax.jit
    def alone(centre, stepsize):
        return gj.run(shifted, START, args=(centre, 0.5), method=factory(stepsize), num_evals=30)

    for i, j in np.ndindex(2, 3):
        member = jax.tree.map(lambda leaf, at=(i, j): leaf[at], batch)
        run = alone(centres[i], stepsizes[j])
        run = dataclasses.replace(run, monitor=run.monitor._replace(initial_stepsize=stepsizes[j]))
        assert_trees_close(member, run, rtol=1e-5, atol=1e-9)


@pytest.mark.long
def test_a_sweep_under_jit_and_vmap_with_a_prox():
    def sweep(strength, stepsizes):
        options = {"method": gj.fast_graal, "prox": gj.prox.l1(strength), "num_evals": 100}
        return gj.sweep(lambda x: (x - 1) ** 2, 0.0, initial_stepsizes=stepsizes, **options)

    result = jax.jit(jax.vmap(sweep, (0, None)))(jnp.array([1.0, 3.0]), jnp.array([1e-8, 1e2]))
    np.testing.assert_allclose(result.params, [[0.5, 0.5], [0, 0]], atol=1e-9)
    assert "batch of shape (2, 2): 4 converged" in str(result)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_evals": 0}, "`num_evals` must be at least 1"),
        ({"num_evals": 2.5}, "`num_evals` must be an integer"),
        ({"initial_stepsizes": [1.0, -1.0]}, "`initial_stepsizes` must be positive"),
        ({"initial_stepsizes": 1.0}, "1-D array"),
        ({"method": gj.fast_graal()}, "factory"),
        ({"record": True}, "`record` must be a function"),
        ({"instance_axes": (0,)}, "does not match the 2 item"),
        ({"instance_axes": 0}, "no such axis"),
        ({"prox": gj.prox.l1(1.0), "method": gj.accelerated_graal}, "accelerated_graal cannot use"),
    ],
)
def test_bad_input(options, message):
    options = {"initial_stepsizes": [1.0], "num_evals": 5, "args": (START, 1.0), **options}
    with pytest.raises((TypeError, ValueError), match=message):
        gj.sweep(shifted, START, **options)


def test_a_traced_length_is_refused():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda n: gj.run(reference_function, START, num_evals=n))(5)


@pytest.mark.long
def test_a_run_names_the_cause_that_its_check_has_found(float32):
    def on_a_tail(x):
        return (x[0] - 1) ** 2 + jnp.logaddexp(0, -x[1]) + 1

    result = gj.run(on_a_tail, np.zeros(2), num_evals=60)
    assert result.status == gj.Status.STALLED
    assert "no minimiser" in result.message


@pytest.mark.long
def test_a_traced_theta_that_admits_no_gamma_is_a_status(float32):
    def run(theta):
        method = gj.accelerated_graal(1e-3, theta=theta)
        return gj.run(lambda x: (x - 1) ** 2 + 1, 0.0, method=method, num_evals=500)

    runs = jax.vmap(run)(np.array([-1.0, 1.5, 3.0]))
    assert runs.status.tolist() == [gj.Status.NON_FINITE] * 2 + [gj.Status.CONVERGED]
    assert "traced settings" in runs.message
