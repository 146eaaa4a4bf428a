"""Once a solve has ended, checks what JAX did not derive: a returned gradient, a custom prox."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import lanes, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.solver import gradient_check
from graal_jax.solver.gradient_check import Check, Line
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.termination import Fault, Termination

_ROUNDINGS = 16


def reserved_evals(setup: Setup, budget: ArrayLike) -> Array | int:
    """Those out of `budget` that are kept for the audit."""
    if setup.objective.gradient != "returned":
        return 0
    return jnp.minimum(gradient_check.MOST_EVALS, jnp.asarray(budget, jnp.int32) // 2)


def audited(
    setup: Setup, state: SolverState, verdict: Termination, limit: Array | None = None
) -> tuple[SolverState, Termination]:
    """`state` and the `verdict` with the finding. The latter counts the audit, up to `limit`."""
    prox, best = setup.prox, jax.lax.stop_gradient(state.best_point)
    if prox is not None and not prox.is_built_in:
        assert best.stepsize is not None
        x, g = jax.tree.map(jnp.nan_to_num, tree.widen((best.params, best.gradient)))
        verdict = verdict._replace(
            fault=jnp.where(verdict.fault >= Fault.PROX, Fault.NONE, verdict.fault)
        )
        verdict = with_prox_faults(prox, x, g, best.stepsize, verdict, setup.epsilon)
    state = state.with_termination(fault=verdict.fault)
    if setup.objective.gradient != "returned":
        return state, verdict

    line, first = opened(setup, state, verdict)
    budget = gradient_check.MOST_EVALS if limit is None else limit - verdict.evals

    def one_evaluation(check: Check) -> Check:
        return advance(setup, line, check, gradient_check.next_point(check, line, prox))

    check = lanes.while_loop(
        lambda check: check.active & (check.evals < budget), one_evaluation, first
    )
    state = state.with_monitor(termination=with_finding(state.termination, check))
    return state, with_finding(verdict, check)._replace(evals=verdict.evals + check.evals)


def with_prox_faults(
    prox: Prox, x: Tree, g: Tree, stepsize: Array, termination: Termination, epsilon: float
) -> Termination:
    """Try the user's own operators on a step from x against g."""
    stepsize = jnp.where(stepsize > 0, stepsize, 1)

    def faults() -> tuple[Array, Array]:
        nan = ~tree.is_finite(prox(tree.add_scaled(x, -stepsize, g), stepsize))
        unpriced = jnp.asarray(False)
        for part, point in prox.custom_parts(x):
            start, end = part(point, 0.0), part(point, stepsize)
            penalties = jnp.stack([part.penalty(start), part.penalty(end)])
            nan |= ~tree.is_finite((start, end)) | jnp.isnan(penalties).any()
            # A true prox moves a feasible point only to lower the penalty.
            moved = tree.norm(tree.sub(end, start)) > _ROUNDINGS * epsilon * tree.norm(start)
            unpriced |= moved & jnp.all(penalties == 0)
        return nan & ~termination.converged, unpriced

    nan, unpriced = frozen(faults)
    return termination._replace(
        fault=jnp.where(nan, Fault.PROX, jnp.where(unpriced, Fault.PENALTY, termination.fault)),
        converged=termination.converged & ~unpriced,
        stalled=termination.stalled | unpriced,
        failed=termination.failed | nan,
    )


def opened(setup: Setup, state: SolverState, verdict: Termination) -> tuple[Line, Check]:
    point, sizes = jax.lax.stop_gradient((state.best_point.params, state.sizes))
    line = gradient_check.line_from(point, sizes, setup.prox, ~verdict.settled)
    value, _ = jax.eval_shape(setup.objective.smooth, point)
    return line, gradient_check.opened(line, jnp.zeros((), value.dtype), state.best.started)


def advance(setup: Setup, line: Line, check: Check, point: Tree) -> Check:
    sample = setup.objective.sample(point)
    new = Evaluation(point, sample.gradient, sample.smooth_value)
    return gradient_check.advance(check, line, new, setup.tol)


def with_finding(old: Termination, check: Check) -> Termination:
    """A disagreement turns convergence into a stall. A check cut short leaves it unfinished."""
    is_outdated = (old.fault == Fault.WRONG_GRADIENT) | (old.fault == Fault.DOUBT)
    fault = jnp.where(is_outdated, Fault.NONE, old.fault)
    is_unexplained_stall = (check.evals > 0) & old.stalled & ~old.converged & (fault == Fault.NONE)
    fault = jnp.where(is_unexplained_stall, Fault.DOUBT, fault)
    return old._replace(
        converged=old.converged & ~check.disagrees & ~check.active,
        fault=jnp.where(check.disagrees, Fault.WRONG_GRADIENT, fault),
        stalled=old.stalled | check.disagrees & old.converged,
    )
