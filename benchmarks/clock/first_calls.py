"""First calls on 10,000 x 50 data in float32, beside those of loops written by hand."""

import contextlib
import functools
import math
import re
import tempfile

import jax
import numpy as np
import optax
from jax.experimental.compilation_cache import compilation_cache

import graal_jax as gj
from benchmarks import data
from benchmarks.clock import jax_solvers, workloads
from benchmarks.clock.processes import Contender, Setting, take_turns
from benchmarks.clock.tables import Outcome, Target, figure, milliseconds

HEADER = (
    *("problem", "call", "operations", "first call, ms", "over the loop"),
    *("kernels", "later calls, ms"),
)
_TOL = 1e-4  # for the peer, and for checking our answers
_STEPSIZES, _SWEEP_EVALS = np.logspace(-10, 0, 16), 200


def _table(options):
    return data.correlated_classes(100 if options.quick else 10_000, 50)


def _minimize(work, x0, args):
    prox = None if work.members is None else gj.prox.l1(float(work.members[0]))
    return gj.minimize(work.fun, x0, args=args, prox=prox)


def _optax_loop(work, x0, args):
    return jax_solvers.optax_lbfgs(work, _TOL, x0, args)


def _sweep(work, x0, args):
    return gj.sweep(work.fun, x0, args=args, initial_stepsizes=_STEPSIZES, num_evals=_SWEEP_EVALS)


def _swept_by_hand(work, x0, args):
    def run(stepsize):
        method = gj.accelerated_graal(stepsize)

        def step(carry, _):
            value, gradient = jax.value_and_grad(work.fun)(carry[0], *args)
            update, state = method.update(gradient, carry[1], carry[0], value=value)
            return (optax.apply_updates(carry[0], update), state), value

        return jax.lax.scan(step, (x0, method.init(x0)), length=_SWEEP_EVALS)

    return jax.vmap(run)(_STEPSIZES)


def _build(solve, work, jit, cache=None):
    if cache is not None:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()
    call, inputs = functools.partial(solve, work), jax_solvers.on_device((work.x0, work.shared))
    call = jax.jit(call) if jit else call
    return lambda _: call(*inputs)


def _operations(solve, work):
    with jax.enable_x64(False):
        text = jax.jit(functools.partial(solve, work)).lower(work.x0, work.shared).as_text()
    return len(re.findall(r"stablehlo\.", text))


def _compared(name, options, calls, most, most_kernels):
    """`calls` holds the arguments of `_build`. Ours come first, and the loop is the last."""
    pairs, runs = {}, {call: [] for call in calls}
    with contextlib.ExitStack() as open_contenders:
        for _ in range(1 if options.quick else 3):
            for call, parts in calls.items():
                contender = Contender(functools.partial(_build, *parts), x64=False)
                pairs[call] = open_contenders.enter_context(contender), Setting()
                runs[call].append(contender.run(Setting()))
        later = dict(zip(calls, take_turns(pairs.values(), budget=1), strict=True))
        kernels = {call: contender.programs().kernels for call, (contender, _) in pairs.items()}

    first = {call: np.median([run.seconds for run in runs[call]]) for call in calls}
    rows, targets, loop = [], [], list(calls)[-1]
    for call, (solve, work, _, *cache) in calls.items():
        ratio, operations = first[call] / first[loop], _operations(solve, work)
        times = milliseconds(first[call]), figure(ratio), kernels[call], milliseconds(later[call])
        rows.append([name, call, f"{operations:,}", *times])
        if call != loop and not cache:
            wrong = solve is _minimize and not work.residual(runs[call][0].params) <= _TOL
            checked = math.nan if wrong else ratio
            targets.append(Target(f"{name}: {call}", "ours / the loop", checked, most=most))
    ours = "under `jit`" if "under `jit`" in calls else "plain"
    targets.append(Target(f"{name}: {ours}", "kernels", kernels[ours], most=most_kernels))
    if ours != "plain":
        overhead = later["plain"] / later[ours]
        targets.append(Target(name, "later calls, plain / under `jit`", overhead, most=1.3))
    return Outcome(rows, targets)


def first_calls(name, options, *, prox):
    """Optax takes no prox, so it solves the smooth problem either way."""
    smooth = workloads.logistic(_table(options), 1e-3)
    work = workloads.logistic_l1_path(_table(options), np.array([1e-2])) if prox else smooth
    calls = {"plain": (_minimize, work, False), "under `jit`": (_minimize, work, True)}
    with tempfile.TemporaryDirectory() as folder:
        if not prox:
            calls["plain, from the persistent cache"] = cached = _minimize, work, False, folder
            with Contender(functools.partial(_build, *cached), x64=False) as filler:
                filler.run(Setting())
        calls["`optax.lbfgs` loop under `jit`"] = _optax_loop, smooth, True
        return _compared(name, options, calls, *((4.5, 500) if prox else (2.8, 300)))


def first_sweep(name, options):
    work = workloads.logistic(_table(options), 1e-3)
    calls = {"plain": (_sweep, work, False), "vmapped loop": (_swept_by_hand, work, True)}
    return _compared(name, options, calls, 2, 170)


MEASUREMENTS = {
    "first-call": functools.partial(first_calls, prox=False),
    "first-call-l1": functools.partial(first_calls, prox=True),
    "first-sweep": first_sweep,
}
