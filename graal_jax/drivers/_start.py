"""Sets a solve up, from a starting point or from an earlier Result."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from graal_jax import _tree as tree
from graal_jax import _varying as varying
from graal_jax._tree import Tree
from graal_jax.drivers._inputs import Task
from graal_jax.drivers._objective import Objective, traced
from graal_jax.drivers._packing import Layout
from graal_jax.drivers._step import Carry, Solver
from graal_jax.drivers.judging import monitor as monitors
from graal_jax.drivers.result import Result
from graal_jax.methods.default import default_method


def begin(
    task: Task, method: optax.GradientTransformation | None, *, challenges: bool
) -> tuple[Solver, Carry]:
    """With `challenges`, the loop gives the default stopping rule the evaluations it asks for."""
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
    carry = _first_carry(solver, layout.pack(x0), challenges and task.tol is None)
    return solver, carry if earlier is None else _resumed(solver, earlier, carry)


def _first_carry(solver: Solver, x0: Tree, challenges: bool) -> Carry:
    value, aux = jax.eval_shape(solver.objective.smooth, x0)
    has_prox = solver.objective.prox is not None
    zeros = tree.scalar(0, (x0, value)), tree.zeros_like(aux)
    state = solver.method.init(x0)
    monitor = monitors.init(x0, *zeros, has_prox, challenges)
    return varying.along(varying.axes_of(x0), Carry(x0, tree.cast_like(state, state), monitor))


def _resumed(solver: Solver, result: Result, fresh: Carry) -> Carry:
    monitor, expected = result.monitor, solver.layout.unpack(fresh)
    if (monitor.challenge is None) != (expected.monitor.challenge is None):
        monitor = monitor._replace(challenge=expected.monitor.challenge)
    # Only a tolerance can be checked from what is stored; the default rule is put again.
    meets = False if solver.tol is None else monitor.best.grad_norm <= solver.tol
    monitor = monitor._replace(
        watch=monitor.watch._replace(converged=monitor.watch.converged & meets)
    )
    carry = Carry(expected.params, result.state, monitor)
    if _outline(carry) != _outline(expected):
        raise ValueError(
            "`x0` is a Result from another kind of solve. To resume, pass the same `method`, "
            "`prox` and `has_aux` as before; to start afresh from its answer, pass `result.params`."
        )
    carry = tree.cast_like(solver.layout.pack_like(fresh, carry), fresh)
    # A migrated result did not keep all that is now known of its best point.
    unknown = jnp.isnan(tree.peak(carry.monitor.best.slope)) & carry.monitor.best.finite
    return carry._replace(monitor=solver.recalled(carry, unknown))


def _outline(carry: Carry) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(carry)
    return structure, [jnp.shape(leaf) for leaf in leaves]
