"""Watching a solve, stopping it, and resuming it in slices."""

import contextlib
import signal
import time
from itertools import pairwise

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_trees_equal, long

import graal_jax as gj
from benchmarks import data
from graal_jax.runtime import programs

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(40, 5)) * np.logspace(0, 2, 5), RNG.choice([-1.0, 1.0], 40)
X0 = np.zeros(5)
CANCER = data.cancer()

pytestmark = pytest.mark.usefixtures("float32")


def loss(w, X, y, l2=0.0):
    return jnp.mean(jnp.log1p(jnp.exp(-y * (X @ w)))) + l2 * w @ w


def solve(x0=None, **options):
    x0 = np.zeros(31) if x0 is None else x0
    return objectives.solve(objectives.logistic, x0, *CANCER, c=1e-2, **options)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.long
def test_resuming_compiles_only_its_start_even_one_evaluation_at_a_time():
    with compilations() as first:
        whole = gj.minimize(loss, X0, args=DATA)  # which no other test may have compiled
    with compilations() as later:
        result = gj.minimize(loss, X0, args=DATA, max_evals=1)
        for _ in range(int(whole.num_evals) - 1):
            result = gj.minimize(loss, result, args=DATA, max_evals=1)
    assert len(first) == 3
    assert len(later) == 1
    assert_trees_equal(result, whole)


@pytest.mark.parametrize(
    "options",
    [{}, {"prox": gj.prox.l1(np.full(31, 0.1))}, long({"method": gj.adgd(), "max_evals": 300})],
)
def test_a_callback_sees_each_step_and_changes_nothing(options):
    seen = []
    result = solve(callback=seen.append, **options)
    assert_trees_equal(result, solve(**options))
    counts = [int(each.num_evals) for each in seen]
    checks = [later for earlier, later in pairwise(seen) if later.num_evals > earlier.num_evals + 1]
    assert counts[0] == 1 + ("prox" in options)
    assert counts == sorted(set(counts))
    assert len(checks) <= 2
    assert_trees_equal(seen[-1], result)
    assert seen[0].status == gj.Status.STOPPED


def by_return(result):
    return result.num_evals >= 6


def by_exception(result):
    if result.num_evals >= 6:
        raise StopIteration


@pytest.mark.parametrize("callback", [by_return, by_exception])
def test_a_stopped_solve_resumes_to_the_same_answer(callback):
    stopped = solve(callback=callback, callback_every=4)
    assert (stopped.status, stopped.num_evals) == (gj.Status.STOPPED, 8)
    assert "stopped early" in repr(stopped)
    assert_trees_equal(solve(stopped), solve())


def test_the_time_limit_stops_a_solve_and_leaves_out_compiling(monkeypatch):
    assert solve(max_seconds=0).status == gj.Status.STOPPED
    # A clock that only compiling and the callback move.
    now = [0.0]

    def tick(seconds):
        now[0] += seconds

    compile_it = programs.compiled
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(
        "graal_jax.runtime.programs.compiled", lambda *all: tick(100) or compile_it(*all)
    )
    result = solve(method=gj.gd(1e-4), tol=1e-9, max_seconds=2.5, callback=lambda _: tick(1))
    assert now[0] > 100
    assert (result.status, result.num_evals) == (gj.Status.STOPPED, 3)


@pytest.mark.parametrize("options", [{"callback": print}, {"max_seconds": 1.0}])
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_under_a_transformation_the_error_says_why_not(options, transform):
    with pytest.raises(TypeError, match="need a plain call"):
        transform(lambda x0: gj.minimize(jnp.square, x0, **options))(np.ones(1))


def test_bad_controls_are_refused():
    with pytest.raises(TypeError, match="as `callback`"):
        solve(progress=print)
    with pytest.raises(TypeError, match="`callback` must be a function"):
        solve(callback=True)
    with pytest.raises(ValueError, match="`callback_every` must be at least 1"):
        solve(callback=print, callback_every=0)
    with pytest.raises(ValueError, match="`max_seconds` must be non-negative"):
        solve(max_seconds=-1)


class Interrupter:
    """An objective with a returned gradient, during whose tenth call Ctrl-C is pressed."""

    def __init__(self):
        self.calls = 0

    def count(self, w):
        self.calls += 1
        if self.calls == 10:
            signal.raise_signal(signal.SIGINT)
        return w

    def __call__(self, w, l2=0.0):
        return jax.value_and_grad(loss)(
            jax.pure_callback(self.count, w, w, vmap_method="expand_dims"), *DATA, l2
        )


SLOW = {"gradient": "returned", "method": gj.gd(1e-4), "tol": 1e-12}
DRIVERS = {
    "minimize": lambda fun: gj.minimize(fun, X0, **SLOW),
    "path": lambda fun: gj.path(fun, X0, [0.1, 1.0], **SLOW),
    "run": lambda fun: gj.run(fun, X0, num_evals=10_000, **SLOW),
    "sweep": lambda fun: gj.sweep(
        fun, X0, num_evals=10_000, initial_stepsizes=[1e-4], **SLOW | {"method": gj.gd}
    ),
}


@pytest.mark.parametrize("name", ["minimize", long("path"), long("run"), long("sweep")])
def test_ctrl_c_ends_the_computation_and_keeps_the_best(name):
    fun, handler = Interrupter(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            DRIVERS[name](fun)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    jax.effects_barrier()
    assert 10 <= fun.calls <= 20
    if name in ("minimize", "path"):
        result = caught.value.result
        assert "`result` of this exception" in str(caught.value)
        assert np.all(result.status == gj.Status.STOPPED)
        assert np.nanmin(result.value) < np.log(2)
        assert np.isnan(result.value).tolist() == ([True, False] if name == "path" else False)


@pytest.mark.long
def test_a_batch_of_results_indexes_like_an_array():
    one = solve(max_evals=3)
    batch = jax.tree.map(lambda a: jnp.broadcast_to(a, (2, 3, *a.shape)), one)
    batch = gj.Result(**vars(batch) | {"value": jnp.arange(6.0).reshape(2, 3)})
    mask = np.array([False, True])
    for index in 1, -1, (1, 2), slice(1), (..., 0), [1, 0], mask, jnp.argmax(mask), (None, 0):
        expected = np.arange(6.0).reshape(2, 3)[index]
        np.testing.assert_array_equal(batch[index].value, expected)
        assert batch[index].params.shape == (*expected.shape, 31)
    assert [len(row) for row in batch] == [3, 3]
    assert jax.jit(lambda batch, i: batch[i, i].value)(batch, 1) == 4
    assert one
    assert batch[:0]
    for index in 2, (0, 0, 0):
        with pytest.raises(IndexError):
            batch[index]
    with pytest.raises(TypeError, match="not a batch"):
        len(one)


def test_ctrl_c_before_the_first_evaluation_has_a_result_of_none():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        gj.minimize(interrupted, X0)
    assert caught.value.result is None
