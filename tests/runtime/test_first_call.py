"""What shortens a first call: fewer optimisations for tiny problems, and JAX's persistent cache."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from graal_jax.base import control, jaxprs
from graal_jax.runtime import programs
from graal_jax.runtime.tracing import trace


def test_a_batch_skips_a_branch_that_no_member_takes():
    calls = []

    def costly(x):
        calls.append(x.size)
        return 2 * x

    @jax.jit
    @jax.vmap
    @jax.vmap
    def doubled_if_positive(x):
        return control.rare_cond(
            x > 0, lambda: jax.pure_callback(costly, x, x, vmap_method="expand_dims"), x
        )

    np.testing.assert_array_equal(doubled_if_positive(-np.ones((2, 2))), -1)
    assert not calls
    np.testing.assert_array_equal(doubled_if_positive(np.array([[-1.0, 3]] * 2)), [[-1, 6]] * 2)
    assert calls == [4]


def test_top_level_is_outside_every_transformation():
    seen = []

    def note(x):
        seen.append(jaxprs.is_top_level())
        return x

    for transform in (lambda f: f, jax.jit, jax.grad):
        transform(note)(1.0)
    jax.vmap(note)(np.ones(2))
    assert seen == [True, False, False, False]


@pytest.fixture
def options_for(optimised, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    return lambda function, size: programs.quick_options(
        trace(jax.jit(function), jax.typeof(np.ones(size))).replay.work
    )


def halved(x):
    return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: x / 2, x)


def test_only_tiny_steps_go_unoptimised(options_for, monkeypatch):
    assert options_for(jnp.sum, 10)["xla_backend_optimization_level"] == 0
    assert not options_for(halved, 10)  # a loop may hide any amount of work
    assert not options_for(jnp.sum, 100_000)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert not options_for(jnp.sum, 10)


def test_only_a_single_solve_goes_unoptimised(monkeypatch):
    asked = []
    monkeypatch.setattr(programs, "quick_options", asked.append)
    options = {"method": gj.gd(0.1), "tol": 1e-3}
    gj.run(lambda x: jnp.sum(x**4 + x**2), np.ones(2), num_evals=5, **options)
    assert min(asked) == np.inf  # which is no tiny amount of work
    gj.minimize(lambda x: jnp.sum(x**4 + x**2), np.ones(2), **options)
    assert min(asked) < np.inf


def test_an_option_that_xla_has_dropped_is_left_out(options_for, monkeypatch):
    monkeypatch.setitem(programs._UNOPTIMISED, "xla_cpu_no_such_option", 1)
    assert not options_for(jnp.sum, 10)


PROCESS = """
import sys, jax, jax.numpy as jnp, numpy as np, graal_jax as gj
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
fun = lambda x, centre, l2=0.0: jnp.sum(jnp.cosh(x - centre)) + l2 * x @ x
x0, args = np.zeros(3), (np.arange(3.0) + int(sys.argv[2]),)
assert gj.minimize(fun, x0, args=args).converged
assert gj.path(fun, x0, [1.0, 0.1], args=args, prox=gj.prox.l1).converged.all()
assert gj.sweep(fun, x0, args=args, initial_stepsizes=[1e-3], num_evals=500, tol=1e-2).converged
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.long
def test_a_second_process_finds_the_programs_in_the_persistent_cache(tmp_path):
    """With XLA's defaults, as users have them, and with other data the second time."""
    of_the_suite = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_COMPILATION_CACHE_DIR")
    plain = {name: setting for name, setting in os.environ.items() if name not in of_the_suite}

    def hits_and_misses(shift):
        command = [sys.executable, "-c", PROCESS, str(tmp_path), shift]
        output = subprocess.run(command, env=plain, check=True, capture_output=True, timeout=600)
        return tuple(map(int, output.stdout.split()))

    hits, misses = hits_and_misses("0")
    assert hits == 0
    assert misses > 0
    assert hits_and_misses("1") == (misses, 0)
