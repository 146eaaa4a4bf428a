"""Checks a returned gradient against the values, once a solve has ended."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging import agreement
from graal_jax.drivers.judging import watch as watches
from graal_jax.drivers.judging.agreement import Check, Line
from graal_jax.drivers.judging.tolerance import sizes_of
from graal_jax.drivers.judging.watch import Watch
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.numerics import varying
from graal_jax.numerics.curvature import Evaluation

_IDLE_FOR_GOOD = 1e30


def held_back(solver: Solver, limit: Array, budget: Array) -> Array:
    """The loop's `limit`, less the evaluations out of `budget` that are kept for the audit."""
    if solver.objective.gradient != "returned":
        return limit
    return limit - jnp.minimum(agreement.MOST_EVALS, jnp.asarray(budget, jnp.int32) // 2)


def audited(
    solver: Solver, carry: Carry, watch: Watch, limit: Array | None = None, paused: Any = False
) -> tuple[Carry, Watch, Array]:
    """`carry` and `watch` with the finding, and the count of evaluations with the audit's.

    `watch` holds the solve's verdict. Its evaluations and the audit's stay within `limit`.
    A solve that is only `paused` is left as it is.
    """
    if solver.objective.gradient != "returned":
        return carry, watch, watch.evals
    line, check = opened(solver, carry, watch)
    check = check._replace(active=check.active & ~jnp.asarray(paused))
    spare = agreement.MOST_EVALS if limit is None else limit - watch.evals
    axes = varying.axes_of(carry.params)

    def step(check: Check) -> Check:
        point = agreement.next_point(check, line, solver.objective.prox)
        return varying.along(axes, advance(solver, line, check, point))

    check = lanes.while_loop(
        lambda check: check.active & (check.evals < spare), step, varying.along(axes, check)
    )
    monitor = carry.monitor._replace(watch=with_finding(carry.monitor.watch, check))
    return carry._replace(monitor=monitor), with_finding(watch, check), watch.evals + check.evals


def opened(solver: Solver, carry: Carry, watch: Watch) -> tuple[Line, Check]:
    best, reach = jax.lax.stop_gradient((carry.monitor.best, carry.monitor.reach))
    sizes = sizes_of(best.params, reach)
    line = agreement.line_from(best.params, sizes, solver.objective.prox, ~watches.settled(watch))
    value, _ = jax.eval_shape(solver.objective.smooth, best.params)
    return line, agreement.opened(line, jnp.zeros((), value.dtype), best.finite)


def advance(solver: Solver, line: Line, check: Check, point: Any) -> Check:
    sample = solver.objective.sample(point)
    new = Evaluation(point, sample.gradient, sample.smooth_value)
    return agreement.advance(check, line, new, solver.tol)


def with_finding(watch: Watch, check: Check) -> Watch:
    """A disagreement turns convergence into a stall. A check cut short leaves it unfinished."""
    earlier = jnp.where(watch.fault >= agreement.FAULT, watches.NO_FAULT, watch.fault)
    doubtful = (check.evals > 0) & watches.stalled(watch) & ~watch.converged
    earlier = jnp.where(doubtful & (earlier == watches.NO_FAULT), agreement.DOUBT, earlier)
    idle = jnp.where(check.disagrees & watch.converged, _IDLE_FOR_GOOD, watch.progress.idle)
    return watch._replace(
        converged=watch.converged & ~check.disagrees & ~check.active,
        fault=jnp.where(check.disagrees, agreement.FAULT, earlier),
        progress=watch.progress._replace(idle=idle),
    )
