"""`minimize`: solve until a stopping rule fires."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.drivers.derivatives.implicit import differentiable
from graal_jax.drivers.judging import watch as watches
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, loop
from graal_jax.drivers.solving.inputs import Gradient, Task, checked_method, checked_task
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.start import begin, bound, first_carry, require_resumable
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.foreign import marked_method, marked_task
from graal_jax.drivers.staging.programs import call_compiled
from graal_jax.drivers.staging.shard_map import with_varying_start
from graal_jax.methods.guarded_graal import GuardedState, taken_over
from graal_jax.numerics.tree import Tree
from graal_jax.prox import Prox
from graal_jax.support.jaxprs import is_top_level


def minimize(
    fun: Callable[..., Any],
    x0: Tree | Result,
    *,
    args: Any = (),
    method: optax.GradientTransformation | None = None,
    prox: Prox | None = None,
    tol: ArrayLike | None = None,
    max_evals: int = 10_000,
    has_aux: bool = False,
    gradient: Gradient = "reverse",
    progress: bool = False,
) -> Result:
    """Minimise `fun`, plus the penalty or constraint `prox`, in one compiled program.

    It works under `jit` and `vmap`. `jax.grad` and `jax.jvp` give the derivatives of `params`,
    `value` and `aux` by implicit differentiation; they are NaN if the solve ran out of evaluations
    or was not finite.

    Args:
      fun: `fun(params, *args)`, which returns a real scalar.
      x0: the start, any pytree of numbers; or a `Result` of the same problem, to resume it.
      args: further arguments of `fun`. New arrays and floats of the same shape compile nothing.
      method: any Optax optimiser. None takes `guarded_graal`, with a memory to suit the size.
      prox: a penalty or constraint from `gj.prox`.
      tol: stop once the norm of the gradient (of the proximal residual, with a prox) is at most
        this. None takes a rule that ignores units, and challenges an answer before accepting it.
      max_evals: the most evaluations that this call may spend.
      has_aux: whether `fun` returns `(value, aux)`.
      gradient: "reverse" or "forward" for that mode of differentiation, of which only the latter
        gets through a `while_loop`; or "returned" if `fun` returns `(value, gradient)`, or
        `((value, aux), gradient)` with `has_aux`.
      progress: show a progress bar. It needs tqdm.

    Returns:
      A `Result`. Failure raises nothing, so check `result.converged`.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> result = gj.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.zeros(2))
      >>> print(result.converged, result.params.round(3))
      True [0.693 0.693]
    """
    require_resumable(x0)
    task = checked_task(fun, x0, args, prox, tol, has_aux, gradient)
    method = checked_method(method)
    task = with_varying_start(task, method, max_evals)
    budget, method = loop.checked_budget(max_evals), marked_method(method, task)
    task = marked_task(task)
    if method is not None or progress or not is_top_level():
        return call_compiled(_minimize, task, method, budget, bool(progress), True)[0]
    # The guard's runs are a quarter of the program, and are compiled only if a check fails.
    result, limit, paused = call_compiled(_minimize, task, None, budget, False, False)
    if not paused:
        return result
    return call_compiled(_take_over, task._replace(start=result), limit, budget)


def _minimize(
    task: Task,
    method: optax.GradientTransformation | None,
    max_evals: Array,
    progress: bool,
    with_runs: bool,
) -> tuple[Result, Array, Array]:
    """The result, the count at which the budget ends, and whether the guard has taken over."""
    solver, carry = begin(task, method, challenges=True, with_runs=with_runs)
    watch = watches.reopened(carry.monitor.watch)
    carry = carry._replace(monitor=carry.monitor._replace(watch=watch))
    limit = loop.limit_after(watch.evals, max_evals)
    limit -= 0 if isinstance(task.start, Result) else solver.closing_evals
    bar = ProgressBar() if progress else None
    loop_limit = audit.held_back(solver, limit, max_evals)
    carry = loop.solve(solver, carry, loop_limit, bar, None if with_runs else _has_taken_over)
    if bar:
        bar.close(carry.monitor, loop_limit)
    paused = _has_taken_over(carry.state)
    return _concluded(solver, carry, limit, False if with_runs else paused), limit, paused


def _has_taken_over(state: Any) -> Array:
    return state.takeovers > 0 if isinstance(state, GuardedState) else jnp.asarray(False)


def _take_over(task: Task, limit: Array, max_evals: Array) -> Result:
    """Carry on from the result in `task.start`, with the guard's runs."""
    solver, x = bound(task, None)
    paused = task.start
    model = first_carry(solver, x, challenges=task.tol is None)
    carry = solver.layout.pack_like(model, Carry(paused.next_params, paused.state, paused.monitor))
    params, state = taken_over(carry.state, carry.params, solver.objective.prox)
    loop_limit = audit.held_back(solver, limit, max_evals)
    carry = loop.solve(solver, Carry(params, state, carry.monitor), loop_limit)
    return _concluded(solver, carry, limit)


def _concluded(solver: Solver, carry: Carry, limit: Array, paused: Any = False) -> Result:
    carry, watch, evals = audit.audited(solver, carry, carry.monitor.watch, limit, paused)
    solved = watches.has_solution(watch)
    answer = differentiable(solver.objective, solver.answer(carry), solved, strict=True)
    return solver.result(carry, answer, evals + solver.closing_evals, watch, None)
