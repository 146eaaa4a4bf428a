"""Once a solve has ended, checks what JAX did not derive: a returned gradient, a custom prox."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import meshes, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.drivers.stopping import gradient_check
from graal_jax.drivers.stopping.gradient_check import Check, Line
from graal_jax.drivers.stopping.watch import NO_FAULT, PENALTY_FAULT, PROX_FAULT, Watch
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox._operators import custom_parts

_ROUNDINGS = 16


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
    watch = _with_prox_checked(solver, carry, watch)
    carry = carry.with_watch(carry.watch._replace(fault=watch.fault))
    if solver.objective.gradient != "returned":
        return carry, watch, watch.evals
    line, check = opened(solver, carry, watch)
    budget = gradient_check.MOST_EVALS if limit is None else limit - watch.evals
    axes = meshes.axes_of(carry.params)

    def step(check: Check) -> Check:
        point = gradient_check.next_point(check, line, solver.objective.prox)
        return meshes.varying_along(axes, advance(solver, line, check, point))

    check = lanes.while_loop(
        lambda check: check.active & (check.evals < budget), step, meshes.varying_along(axes, check)
    )
    carry = carry.with_watch(with_finding(carry.watch, check))
    return carry, with_finding(watch, check), watch.evals + check.evals


def _with_prox_checked(solver: Solver, carry: Carry, watch: Watch) -> Watch:
    prox, best = solver.objective.prox, jax.lax.stop_gradient(carry.best_point)
    if prox is None or prox.is_built_in:
        return watch
    x, g = solver.layout.unpack(jax.tree.map(jnp.nan_to_num, tree.widen(best[:2])))
    prox = prox._settings[0] if solver.layout.packs else prox
    assert best.stepsize is not None
    watch = watch._replace(fault=jnp.where(watch.fault >= PROX_FAULT, NO_FAULT, watch.fault))
    return with_faults_of(prox, x, g, best.stepsize, watch, solver.epsilon)


def with_faults_of(
    prox: Prox, x: Tree, g: Tree, stepsize: Array, watch: Watch, epsilon: float
) -> Watch:
    """Try the user's own operators on a step from x against g."""
    stepsize = jnp.where(stepsize > 0, stepsize, 1)

    def faults() -> tuple[Array, Array]:
        nan = ~tree.is_finite(prox(tree.add_scaled(x, -stepsize, g), stepsize))
        unpriced = jnp.asarray(False)
        for part, point in custom_parts(prox, x):
            start, end = part(point, 0.0), part(point, stepsize)
            penalties = jnp.stack([part.penalty(start), part.penalty(end)])
            nan |= ~tree.is_finite((start, end)) | jnp.isnan(penalties).any()
            # A true prox moves a feasible point only to lower the penalty.
            moved = tree.norm(tree.sub(end, start)) > _ROUNDINGS * epsilon * tree.norm(start)
            unpriced |= moved & jnp.all(penalties == 0)
        return nan & ~watch.converged, unpriced

    nan, unpriced = frozen(faults)
    return watch._replace(
        fault=jnp.where(nan, PROX_FAULT, jnp.where(unpriced, PENALTY_FAULT, watch.fault)),
        converged=watch.converged & ~unpriced,
        stalled=watch.stalled | unpriced,
        failed=watch.failed | nan,
    )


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
    found = (watch.fault == gradient_check.FAULT) | (watch.fault == gradient_check.DOUBT)
    earlier = jnp.where(found, NO_FAULT, watch.fault)
    doubtful = (check.evals > 0) & watch.stalled & ~watch.converged
    earlier = jnp.where(doubtful & (earlier == NO_FAULT), gradient_check.DOUBT, earlier)
    return watch._replace(
        converged=watch.converged & ~check.disagrees & ~check.active,
        fault=jnp.where(check.disagrees, gradient_check.FAULT, earlier),
        stalled=watch.stalled | check.disagrees & watch.converged,
    )
