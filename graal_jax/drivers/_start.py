"""Sets a solve up, from a starting point or from an earlier Result."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from graal_jax import _tree as tree
from graal_jax._tree import Tree
from graal_jax.drivers import _default_rule as default_rule
from graal_jax.drivers import _stopping as stopping
from graal_jax.drivers._inputs import Task
from graal_jax.drivers._objective import Objective, traced
from graal_jax.drivers._packing import Layout
from graal_jax.drivers._solve import Best, Carry, Monitor, Solver, Trail
from graal_jax.drivers.result import Result
from graal_jax.methods.default import default_method

# The layout of a saved Result. Raise it, and migrate, whenever a field of it or of a state changes.
FORMAT_VERSION = 1


def begin(task: Task, method: optax.GradientTransformation | None) -> tuple[Solver, Carry]:
    earlier = task.start if isinstance(task.start, Result) else None
    x0 = task.start if earlier is None else earlier.next_params
    x0 = tree.cast_like(x0, x0)
    if task.prox is not None and earlier is None:
        # With a stepsize of 0 a prox projects onto its domain and does nothing else.
        x0 = tree.cast_like(task.prox(tree.widen(x0), tree.scalar(0, x0)), x0)
    smooth, data_size = traced(task, x0)
    if method is None:
        method = default_method(tree.size(x0), data_size, earlier and earlier.state)

    layout = Layout(x0, jax.eval_shape(method.init, x0))
    objective = Objective(lambda x: smooth(layout.unpack(x)), layout.pack_prox(task.prox))
    solver = Solver(objective, method, task.tol, layout)
    carry = _first_carry(solver, layout.pack(x0))
    return solver, carry if earlier is None else _resumed(solver, earlier, carry)


def _first_carry(solver: Solver, x0: Tree) -> Carry:
    has_prox = solver.objective.prox is not None
    value, aux = jax.eval_shape(solver.objective.smooth, x0)
    value, zero = tree.scalar(0, (x0, value)), tree.scalar(0, x0)
    for_prox: tuple[Any, Any, Any] = (x0, zero, zero) if has_prox else (None, None, None)
    monitor = Monitor(
        version=jnp.int32(FORMAT_VERSION),
        best=Best(x0, value, zero, tree.zeros_like(aux), *for_prox),
        watch=stopping.new_watch(x0, value.dtype),
        trail=Trail(x0, tree.zeros_like(x0), zero) if has_prox or solver.tol is None else None,
        milestone=default_rule.init(x0) if solver.tol is None else None,
    )
    state = solver.method.init(x0)
    return Carry(x0, tree.cast_like(state, state), monitor)


def _resumed(solver: Solver, result: Result, fresh: Carry) -> Carry:
    monitor, expected = result.monitor, solver.layout.unpack(fresh)
    converged = monitor.watch.converged
    if (monitor.milestone is None) != (solver.tol is not None):  # the stopping rule has changed
        monitor = expected.monitor._replace(best=monitor.best, watch=monitor.watch)
        converged = jnp.asarray(False)
    if solver.tol is not None:
        converged &= monitor.best.grad_norm <= solver.tol
    monitor = monitor._replace(watch=monitor.watch._replace(converged=converged))
    carry = Carry(expected.params, result.state, monitor)
    if _outline(carry) != _outline(expected):
        raise ValueError(
            "`x0` is a Result from another kind of solve. To resume, pass the same `method`, "
            "`prox` and `has_aux` as before; to start afresh from its answer, pass `result.params`."
        )
    return tree.cast_like(solver.layout.pack_like(fresh, carry), fresh)


def _outline(carry: Carry) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(carry)
    return structure, [jnp.shape(leaf) for leaf in leaves]
