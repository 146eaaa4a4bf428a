"""Sets a solve up, from a starting point or from an earlier Result."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import checks, control, formats, meshes, tree
from graal_jax.base.formats import FORMAT_VERSION
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.solving.objective import traced
from graal_jax.drivers.solving.recheck import recheck
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.drivers.staging.packing import Layout
from graal_jax.drivers.stopping import monitor as monitors
from graal_jax.drivers.stopping.divergence import is_confined
from graal_jax.methods.default import default_method
from graal_jax.methods.lbfgs.steps import LbfgsState
from graal_jax.prox.proximal import feasible


def require_resumable(start: Tree | Result) -> None:
    """Call this before the start is traced."""
    version = getattr(start.monitor, "version", None) if isinstance(start, Result) else None
    if version is not None and checks.is_concrete(version):
        formats.require_known(version)


def begin(
    task: Task, method: optax.GradientTransformation | None, *, tests: bool
) -> tuple[Solver, Carry]:
    """With `tests`, the loop holds the convergence tests of the default rule as they fall due."""
    solver, x0 = bound(task, method)
    return solver, started(solver, x0, task.start, tests)


def started(solver: Solver, x0: Tree, start: Tree | Result, tests: bool) -> Carry:
    carry = first_carry(solver, x0, tests)
    if not isinstance(start, Result):
        return carry
    resume = _restarted if start.monitor.reading is None else _resumed
    return meshes.varying_along(meshes.axes_of(x0), resume(solver, start, carry))


def bound(
    task: Task, method: optax.GradientTransformation | None, stored: Any = None
) -> tuple[Solver, Tree]:
    """The solver, and its first point in its own layout. `stored` is a state that it must suit."""
    earlier = task.start if isinstance(task.start, Result) else None
    x0 = task.start if earlier is None else earlier.next_params
    x0 = tree.cast_like(x0, x0)
    x0 = feasible(task.prox, x0) if earlier is None else x0
    stored = stored if earlier is None else earlier.state
    objective, data_size = traced(task, x0)
    if method is None:
        method = default_method(tree.size(x0), data_size, stored)
    state = jax.eval_shape(method.init, x0)
    epsilon = tree.epsilon((x0, jax.eval_shape(objective.smooth, x0)[0]))
    layout = Layout(x0, state)
    confined = is_confined(task.prox, x0)
    solver = Solver(objective.packed(layout), method, task.tol, layout, epsilon, confined)
    return solver._replace(terms=task.terms), layout.pack(x0)


def first_carry(solver: Solver, x0: Tree, tests: bool, state: Any = None) -> Carry:
    value, aux = jax.eval_shape(solver.objective.smooth, x0)
    state = solver.method.init(x0) if state is None else state
    monitor = monitors.init(
        x0,
        tree.scalar(0, (x0, value)),
        tree.zeros_like(aux),
        has_prox=solver.objective.prox is not None,
        keeps_best=not isinstance(state, LbfgsState),
        tests=tests and solver.tol is None,
    )
    divergence = monitor.watch.divergence
    divergence = divergence._replace(depth=jnp.where(solver.confined, jnp.inf, divergence.depth))
    carry = Carry(x0, tree.cast_like(state, state), monitor, None)
    carry = carry.with_watch(monitor.watch._replace(divergence=divergence))
    return carry._replace(met=None if solver.tol is None else carry.best_point).alike_on_devices()


def reopened(carry: Carry) -> Carry:
    """A resumed solve must meet its rule again, and has its full patience again after a stall."""
    watch, best, no = carry.watch, carry.best, jnp.asarray(False)
    idle = jnp.where(watch.stalled, 0, best.progress.idle)
    tests = watch.tests._replace(stagnant=jnp.where(watch.stalled, 0, watch.tests.stagnant))
    carry = carry.with_best(best._replace(progress=best.progress._replace(idle=idle)))
    stalled = watch.divergence.certain
    return carry.with_watch(watch._replace(converged=no, stalled=stalled, tests=tests))


def _restarted(solver: Solver, result: Result, fresh: Carry) -> Carry:
    """A member of a path has kept no state, so it starts afresh from its answer."""
    start = feasible(solver.objective.prox, fresh.params)
    new = _afresh(solver, start, fresh, result.num_evals)
    origin = solver.layout.pack(result.monitor.origin)
    return tree.cast_like(new._replace(monitor=new.monitor._replace(origin=origin)), fresh)


def _resumed(solver: Solver, result: Result, fresh: Carry) -> Carry:
    monitor, state = result.monitor, result.state
    expected = solver.layout.unpack(fresh._replace(met=None))
    if (monitor.newton is None) != (expected.monitor.newton is None):
        monitor = monitor._replace(newton=expected.monitor.newton, metric=expected.monitor.metric)
    carry = Carry(expected.params, state, monitor, None)
    require_alike(carry, expected)
    model = fresh._replace(met=None)
    carry = tree.cast_like(solver.layout.pack_like(model, carry), model)
    new, changed = recheck(solver, carry)
    # A traced version could not be refused, so nothing that came with it is trusted.
    changed |= carry.monitor.version > FORMAT_VERSION
    afresh = tree.cast_like(_afresh(solver, new.params, fresh, carry.watch.evals), fresh)
    # With no best point nothing can be compared, so the start stays what it was.
    origin = control.select(carry.best.started, afresh.monitor.origin, carry.monitor.origin)
    afresh = afresh._replace(monitor=afresh.monitor._replace(origin=origin))
    carried = tree.cast_like(_carried_on(solver, carry, new), fresh)
    both = meshes.varying_along(meshes.axes_of(fresh.params), on_mesh((afresh, carried)))
    return control.cond(changed, lambda: both[0], lambda: both[1])


def _carried_on(solver: Solver, carry: Carry, new: Point) -> Carry:
    """Only a tolerance can be checked from what is stored; the default rule is put again."""
    assert carry.monitor.reading is not None
    # NaN marks what is not known of the best point. Only the objective can fill it in.
    gradient, value = jax.tree.map(
        lambda old, now: jnp.where(jnp.isnan(old), now.astype(old.dtype), old),
        (carry.best.gradient, carry.monitor.reading.value),
        (new.gradient, new.value),
    )
    reading = carry.monitor.reading._replace(value=value, aux=new.aux)
    carry = carry.with_best(carry.best._replace(gradient=gradient))
    meets = False if solver.tol is None else reading.grad_norm <= solver.tol
    watch = carry.watch._replace(converged=carry.watch.converged & meets)
    carry = carry._replace(monitor=carry.monitor._replace(reading=reading, watch=watch))
    return carry._replace(met=None if solver.tol is None else carry.best_point)


def _afresh(solver: Solver, start: Tree, model: Carry, evals: Array) -> Carry:
    """A new solve from `start`, of which only the count remembers the old one."""
    carry = first_carry(solver, start, model.monitor.newton is not None)
    return carry.with_watch(carry.watch._replace(evals=evals))


def require_alike(stored: Tree, expected: Tree) -> None:
    if tree.outline(stored) != tree.outline(expected):
        raise ValueError(
            "`x0` is a Result from another kind of solve. To resume, pass the same `method` (or "
            "none, if it had none), `prox` and `has_aux` as before; to start afresh from its "
            "answer, pass `result.params`."
        )
