"""How the time of a step of the default method, and its memory, grow with ten times the size."""

import functools

import jax
import numpy as np

import graal_jax as gj
from benchmarks import data, losses
from benchmarks.clock import workloads
from benchmarks.clock.jax_solvers import on_device
from benchmarks.clock.overheads import fixed_steps
from benchmarks.clock.processes import Contender, Setting, take_turns
from benchmarks.clock.tables import Outcome, Target, figure, milliseconds

HEADER = "case", "what grows", "from, to", "a step, ms", "times", "memory, MB", "times"
_STEPS = 12  # too few for any of these problems to converge
_MOST_GROWTH = 12


def _unknowns(count):
    work = workloads.Workload(workloads.Kind.SINGLE, losses.worst_case, np.zeros(count), ())
    return fixed_steps(work)


def _rows(count):
    return fixed_steps(workloads.logistic(data.correlated_classes(count, 50), 1e-4))


def _entries(count):
    """With few columns, so that the metric, which does not grow, flatters neither ratio."""
    table = data.sparse_classes(count // 30, 1000, count)
    return fixed_steps(workloads.logistic(table, 1e-4), jit=False)


def _batch(count):
    work = workloads.bootstrap(data.cancer(), count)

    def solve(steps, x0, shared, weights):
        return gj.minimize(work.fun, x0, args=(*shared, weights), tol=0.0, max_evals=steps)

    inputs = on_device((work.x0, work.shared, work.members))
    call = jax.jit(jax.vmap(solve, (None, None, None, 0)))
    return lambda steps: call(steps, *inputs)


def _path(count):
    work = workloads.ridge_path(data.cancer(), count)
    x0, args, strengths = on_device((work.x0, work.shared, work.members))
    return lambda steps: gj.path(work.fun, x0, strengths, args=args, tol=0.0, max_evals=steps)


def tenfold(name, options, *, what, build, size, steps=_STEPS):
    size = size // 100 if options.quick else size
    builds = [functools.partial(build, count) for count in (size, 10 * size)]
    with Contender(builds[0]) as small, Contender(builds[1]) as large:
        pairs = [(contender, Setting(steps)) for contender in (small, large)]
        spent = [contender.run(setting).evaluations for contender, setting in pairs]
        seconds = take_turns(pairs, budget=2) / spent
        megabytes = [contender.programs().memory / 1e6 for contender in (small, large)]
    growth = {"time": seconds[1] / seconds[0], "memory": megabytes[1] / megabytes[0]}
    row = [
        *(name, what, f"{size:,} to {10 * size:,}"),
        *(" to ".join(map(milliseconds, seconds)), figure(growth["time"])),
        *(" to ".join(map(figure, megabytes)), figure(growth["memory"])),
    ]
    worse = max(growth.values())
    return Outcome([row], [Target(name, "time or memory, large / small", worse, most=_MOST_GROWTH)])


def _case(what, build, size, **more):
    return functools.partial(tenfold, what=what, build=build, size=size, **more)


MEASUREMENTS = {
    "10x-unknowns": _case("unknowns of a tridiagonal quadratic", _unknowns, 1000, steps=100),
    "10x-many-unknowns": _case("the same, with the least memory", _unknowns, 100_000),
    "10x-rows": _case("rows of a logistic model with 50 columns", _rows, 100_000),
    "10x-entries": _case("entries, 30 a row, in 1,000 columns", _entries, 300_000, steps=25),
    "10x-batch": _case("members of the bootstrap", _batch, 256),
    "10x-path": _case("members of the ridge path", _path, 256),
}
