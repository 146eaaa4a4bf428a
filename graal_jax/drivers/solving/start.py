"""Sets a solve up, from a starting point or from an earlier Result."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.drivers.judging import monitor as monitors
from graal_jax.drivers.judging.best import Point
from graal_jax.drivers.judging.monitor import Monitor
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.solving.objective import traced
from graal_jax.drivers.solving.recheck import recheck, with_current_aux
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.packing import Layout
from graal_jax.methods.default import default_method
from graal_jax.methods.guarded_graal import GuardedState
from graal_jax.methods.quasi_newton.steps import QuasiNewtonState
from graal_jax.numerics import tree, varying
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import feasible
from graal_jax.storage.versions import require_known
from graal_jax.support import checks


def require_resumable(start: Tree | Result) -> None:
    """Call this before the start is traced."""
    version = getattr(start.monitor, "version", None) if isinstance(start, Result) else None
    if version is not None and checks.is_concrete(version):
        require_known(version)


def begin(
    task: Task,
    method: optax.GradientTransformation | None,
    *,
    challenges: bool,
    with_runs: bool = True,
) -> tuple[Solver, Carry]:
    """With `challenges`, the loop gives the default stopping rule the evaluations it asks for."""
    solver, x0 = bound(task, method, with_runs)
    carry = first_carry(solver, x0, challenges and task.tol is None)
    if not isinstance(task.start, Result):
        return solver, carry
    resume = _restarted if monitors.is_summary(task.start.monitor) else _resumed
    return solver, varying.along(varying.axes_of(x0), resume(solver, task.start, carry))


def bound(
    task: Task, method: optax.GradientTransformation | None, with_runs: bool = True
) -> tuple[Solver, Tree]:
    """The solver, and its first point in its own layout. `with_runs` is for the default method."""
    earlier = task.start if isinstance(task.start, Result) else None
    x0 = task.start if earlier is None else earlier.next_params
    x0 = tree.cast_like(x0, x0)
    x0 = feasible(task.prox, x0) if earlier is None else x0
    objective, data_size = traced(task, x0)
    if method is None:
        method = default_method(
            tree.size(x0), data_size, earlier and earlier.state, with_runs=with_runs
        )

    layout = Layout(x0, jax.eval_shape(method.init, x0))
    return Solver(objective.packed(layout), method, task.tol, layout), layout.pack(x0)


def first_carry(solver: Solver, x0: Tree, challenges: bool) -> Carry:
    value, aux = jax.eval_shape(solver.objective.smooth, x0)
    has_prox = solver.objective.prox is not None
    zeros = tree.scalar(0, (x0, value)), tree.zeros_like(aux)
    state = solver.method.init(x0)
    monitor = monitors.init(x0, *zeros, has_prox, challenges)
    return Carry(x0, tree.cast_like(state, state), monitor).alike_on_devices()


def _restarted(solver: Solver, result: Result, fresh: Carry) -> Carry:
    """A member of a path has kept no state, so it starts afresh from its answer."""
    best = solver.recalled(fresh, feasible(solver.objective.prox, fresh.params))
    afresh = _started_afresh(solver, jax.lax.stop_gradient(best), fresh.monitor, result.num_evals)
    return tree.cast_like(afresh, fresh)


def _resumed(solver: Solver, result: Result, fresh: Carry) -> Carry:
    monitor, expected = result.monitor, solver.layout.unpack(fresh)
    if (monitor.challenge is None) != (expected.monitor.challenge is None):
        monitor = monitor._replace(challenge=expected.monitor.challenge)
    state = result.state
    if isinstance(state, GuardedState) and isinstance(expected.state, QuasiNewtonState):
        state = state.fast  # programs name `fast_graal` to resume a result of the default
    carry = Carry(expected.params, state, monitor)
    if _outline(carry) != _outline(expected):
        raise ValueError(
            "`x0` is a Result from another kind of solve. To resume, pass the same `method`, "
            "`prox` and `has_aux` as before; to start afresh from its answer, pass `result.params`."
        )
    carry = tree.cast_like(solver.layout.pack_like(fresh, carry), fresh)
    new, changed = recheck(solver, carry)
    # A traced version could not be refused, so nothing that came with it is trusted.
    changed |= carry.monitor.version > monitors.FORMAT_VERSION
    afresh = _started_afresh(solver, new, fresh.monitor, carry.monitor.watch.evals)
    return tree.select(changed, tree.cast_like(afresh, fresh), _carried_on(solver, carry, new))


def _carried_on(solver: Solver, carry: Carry, new: Point) -> Carry:
    monitor = carry.monitor
    # A migrated result did not keep all that is now known of its best point.
    unknown = jnp.isnan(tree.peak(monitor.best.slope)) & monitor.best.finite
    known = monitor._replace(best=with_current_aux(monitor.best, new))
    monitor = tree.select(unknown, _with_best(monitor, new), known)
    # Only a tolerance can be checked from what is stored; the default rule is put again.
    meets = False if solver.tol is None else monitor.best.grad_norm <= solver.tol
    watch = monitor.watch._replace(converged=monitor.watch.converged & meets)
    return carry._replace(monitor=monitor._replace(watch=watch))


def _started_afresh(solver: Solver, best: Point, blank: Monitor, evals: Array) -> Carry:
    """A new solve from `best`, of which only the count remembers the old one."""
    watch = blank.watch._replace(evals=evals, failed=~best.finite)
    trail = blank.trail and blank.trail._replace(params=best.params, gradient=best.gradient)
    monitor = _with_best(blank, best)._replace(
        origin=best.params, reach=tree.magnitudes(tree.widen(best.params)), watch=watch, trail=trail
    )
    return Carry(best.params, solver.method.init(best.params), monitor)


def _with_best(monitor: Monitor, best: Point) -> Monitor:
    levels = monitor.levels._replace(first=best.merit, mark=best.merit)
    return monitor._replace(best=best, levels=levels)


def _outline(carry: Carry) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(carry)
    return structure, [jnp.shape(leaf) for leaf in leaves]
