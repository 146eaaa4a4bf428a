"""Checks a returned gradient against the values, once a solve has ended."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.drivers.stopping import gradient_check
from graal_jax.drivers.stopping.gradient_check import Check, Line
from graal_jax.drivers.stopping.watch import NO_FAULT, Watch
from graal_jax.numerics import varying
from graal_jax.numerics.curvature import Evaluation


def held_back(solver: Solver, limit: Array, budget: Array) -> Array:
    """The loop's `limit`, less the evaluations out of `budget` that are kept for the audit."""
    if solver.objective.gradient != "returned":
        return limit
    return limit - jnp.minimum(gradient_check.MOST_EVALS, jnp.asarray(budget, jnp.int32) // 2)


def audited(
    solver: Solver, carry: Carry, watch: Watch, limit: Array | None = None
) -> tuple[Carry, Watch, Array]:
    """`carry` and `watch` with the finding, and the count of evaluations with the audit's.

    `watch` holds the solve's verdict. Its evaluations and the audit's stay within `limit`.
    """
    if solver.objective.gradient != "returned":
        return carry, watch, watch.evals
    line, check = opened(solver, carry, watch)
    spare = gradient_check.MOST_EVALS if limit is None else limit - watch.evals
    axes = varying.axes_of(carry.params)

    def step(check: Check) -> Check:
        point = gradient_check.next_point(check, line, solver.objective.prox)
        return varying.along(axes, advance(solver, line, check, point))

    check = lanes.while_loop(
        lambda check: check.active & (check.evals < spare), step, varying.along(axes, check)
    )
    carry = carry.with_watch(with_finding(carry.watch, check))
    return carry, with_finding(watch, check), watch.evals + check.evals


def opened(solver: Solver, carry: Carry, watch: Watch) -> tuple[Line, Check]:
    point, sizes = jax.lax.stop_gradient((carry.best_point.params, carry.sizes))
    line = gradient_check.line_from(point, sizes, solver.objective.prox, ~watch.settled)
    value, _ = jax.eval_shape(solver.objective.smooth, point)
    return line, gradient_check.opened(line, jnp.zeros((), value.dtype), carry.best.started)


def advance(solver: Solver, line: Line, check: Check, point: Any) -> Check:
    sample = solver.objective.sample(point)
    new = Evaluation(point, sample.gradient, sample.smooth_value)
    return gradient_check.advance(check, line, new, solver.tol)


def with_finding(watch: Watch, check: Check) -> Watch:
    """A disagreement turns convergence into a stall. A check cut short leaves it unfinished."""
    earlier = jnp.where(watch.fault >= gradient_check.FAULT, NO_FAULT, watch.fault)
    doubtful = (check.evals > 0) & watch.stalled & ~watch.converged
    earlier = jnp.where(doubtful & (earlier == NO_FAULT), gradient_check.DOUBT, earlier)
    return watch._replace(
        converged=watch.converged & ~check.disagrees & ~check.active,
        fault=jnp.where(check.disagrees, gradient_check.FAULT, earlier),
        stalled=watch.stalled | check.disagrees & watch.converged,
    )
