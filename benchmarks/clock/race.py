"""Times the solvers on one workload, at equal accuracy."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.clock.contenders import configurations

# Some solvers stop by other rules, so their own tolerance is searched for, from loose to tight.
_TOLERANCE_FACTORS = (100, 30, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
_STOP_ON_THE_GRADIENT = ("graal_jax", "optax", "jaxopt", "SciPy")


class Entry(NamedTuple):
    call: Callable
    in_jax: bool
    compile_seconds: float | None
    seconds: float
    accuracy: float  # the largest gradient norm, or l1 residual, among the members


def timed(call):
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - start, output


def median_seconds(calls, budget=12.0):
    """Alternate the calls, at least 5 and up to 101 times within the budget, and take medians."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < 5 or (len(rounds) < 101 and time.perf_counter() - start < budget):
        rounds.append([timed(call)[0] for call in calls])
    return np.median(rounds, axis=0)


def compiled(solve, work):
    """`call(tol)` for a JAX solver, vmapped over the members, and the time to trace and compile."""
    inputs = jax.device_put((work.x0, work.shared, work.members))
    function = functools.partial(solve, work)
    if work.members is not None:
        function = jax.vmap(function, (None, None, None, 0))
    seconds, program = timed(lambda: jax.jit(function).lower(work.tol, *inputs).compile())
    return lambda tol: program(tol, *inputs), seconds


def _looped(solve, work):
    def call(tol):
        if work.members is None:
            return solve(work, tol, work.x0, work.shared)
        return np.stack([solve(work, tol, work.x0, work.shared, own) for own in work.members])

    return call, None


def _accuracy(work, answer):
    def of_member(x, member):
        extra = () if member is None or work.l1 else (member,)
        gradient = jax.grad(work.fun)(x, *work.shared, *extra)
        if work.l1:  # the proximal residual with stepsize 1
            moved = x - gradient
            gradient = x - jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - member, 0)
        return jnp.linalg.norm(gradient)

    if work.members is None:
        return float(of_member(jnp.asarray(answer), None))
    return float(jnp.max(jax.vmap(of_member)(answer, work.members)))


def _prepare(name, in_jax, solve, work):
    call, compile_seconds = (compiled if in_jax else _looped)(solve, work)
    for factor in (1,) if name.startswith(_STOP_ON_THE_GRADIENT) else _TOLERANCE_FACTORS:
        bound = functools.partial(call, factor * work.tol)
        seconds, answer = timed(bound)
        if (accuracy := _accuracy(work, answer)) <= work.tol:
            break
    if seconds < 1:
        seconds = median_seconds([bound], budget=0.3)[0]
    return Entry(bound, in_jax, compile_seconds, seconds, accuracy)


def race(work):
    """Each solver in its best configuration. One that misses the tolerance is timed regardless."""
    entries = {}
    for name, (in_jax, solves) in configurations(work).items():
        tried = [_prepare(name, in_jax, solve, work) for solve in solves]
        entries[name] = min(tried, key=lambda e: (not e.accuracy <= work.tol, e.seconds))
    # A solver that is far behind has been timed once, which is enough to say so.
    cutoff = 3 * min(e.seconds for name, e in entries.items() if name != "graal_jax")
    close = [name for name, entry in entries.items() if entry.seconds <= max(cutoff, 1)]
    medians = median_seconds([entries[name].call for name in close])
    for name, seconds in zip(close, medians, strict=True):
        entries[name] = entries[name]._replace(seconds=seconds)
    return entries
