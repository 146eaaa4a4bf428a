"""The first call of the default `minimize`, beside that of a jitted `optax.lbfgs` loop."""

import contextlib
import functools
import math
import tempfile

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import graal_jax as gj
from benchmarks import data
from benchmarks.clock import jax_solvers, workloads
from benchmarks.clock.processes import Contender, Setting, take_turns
from benchmarks.clock.tables import Outcome, Target, figure, milliseconds

HEADER = (
    *("problem", "call", "first call, ms", "over Optax"),
    *("kernels", "later calls, ms", "residual"),
)
_OPTAX = "`optax.lbfgs` loop under `jit`"
_CACHED = "plain, `tol=None`, from the persistent cache"


def _ours(work, jit, cache=None):
    if cache is not None:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()

    def solve(tol, x0, args):
        prox = None if work.members is None else gj.prox.l1(float(work.members[0]))
        return gj.minimize(work.fun, x0, args=args, prox=prox, tol=tol)

    inputs = jax_solvers.on_device((work.x0, work.shared))
    call = jax.jit(solve) if jit else solve
    return lambda tol: call(tol, *inputs)


def first_calls(name, options, *, prox):
    """Optax takes no prox, so it solves the smooth problem either way."""
    smooth = workloads.logistic(data.cancer(), 1e-3)
    work = workloads.logistic_l1_path(data.cancer(), np.array([1e-2])) if prox else smooth
    optax_loop = functools.partial(jax_solvers.peer, solver=jax_solvers.optax_lbfgs)
    calls = {
        "plain, `tol=None`": (functools.partial(_ours, jit=False), work, None),
        "plain, `tol` given": (functools.partial(_ours, jit=False), work, work.tol),
        "under `jit`, `tol` given": (functools.partial(_ours, jit=True), work, work.tol),
        _OPTAX: (optax_loop, smooth, smooth.tol),
    }
    pairs = {}
    with contextlib.ExitStack() as open_contenders:
        if not prox:
            folder = open_contenders.enter_context(tempfile.TemporaryDirectory())
            cached = functools.partial(_ours, jit=False, cache=folder)
            calls[_CACHED] = cached, work, None
            with Contender(functools.partial(cached, work)) as filler:
                filler.run(Setting())
        runs = {call: [] for call in calls}
        for _ in range(1 if prox or options.quick else 3):
            for call, (build, problem, tol) in calls.items():
                contender = Contender(functools.partial(build, problem))
                pairs[call] = open_contenders.enter_context(contender), Setting(tol)
                runs[call].append(contender.run(Setting(tol)))
        later = dict(zip(calls, take_turns(pairs.values(), budget=1), strict=True))
        kernels = {call: contender.programs().kernels for call, (contender, _) in pairs.items()}

    first = {call: np.median([run.seconds for run in runs[call]]) for call in calls}
    rows, targets = [], []
    for call, (_, problem, _) in calls.items():
        ratio, residual = first[call] / first[_OPTAX], problem.residual(runs[call][0].params)
        times = milliseconds(first[call]), figure(ratio), kernels[call], milliseconds(later[call])
        rows.append([name, call, *times, f"{residual:.0e}"])
        if not prox and call not in (_OPTAX, _CACHED):
            checked = ratio if residual <= problem.tol else math.nan
            targets.append(Target(f"{name}: {call}", "ours / `optax.lbfgs`", checked, most=1))
    return Outcome(rows, targets)


MEASUREMENTS = {
    "first-call": functools.partial(first_calls, prox=False),
    "first-call-l1": functools.partial(first_calls, prox=True),
}
