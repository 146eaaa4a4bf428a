"""`minimize`: solve until a stopping rule fires."""

from collections.abc import Callable
from typing import Any

import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.drivers.derivatives.implicit import differentiable
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, ending, loop
from graal_jax.drivers.solving.inputs import Gradient, Task, checked_method, checked_task
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.start import begin, reopened, require_resumable
from graal_jax.drivers.staging.foreign import marked_method, marked_task
from graal_jax.drivers.staging.programs import call_compiled
from graal_jax.drivers.staging.shard_map import with_varying_start
from graal_jax.numerics.tree import Tree
from graal_jax.prox import Prox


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
      method: any Optax optimiser. None takes `guarded_lbfgs`, with a memory to suit the size.
      prox: a penalty or constraint from `gj.prox`.
      tol: stop once the norm of the gradient (of the proximal residual, with a prox) is at most
        this. None takes a rule that ignores units, and tests an answer by Newton's step.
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
    return call_compiled(_minimize, task, method, budget, bool(progress))


def _minimize(
    task: Task, method: optax.GradientTransformation | None, max_evals: Array, progress: bool
) -> Result:
    solver, carry = begin(task, method, tests=True)
    limit = loop.limit_after(carry.watch.evals, max_evals)
    if isinstance(task.start, Result):
        carry = reopened(carry)
    else:
        limit -= solver.closing_evals
    bar = ProgressBar() if progress else None
    loop_limit = audit.held_back(solver, limit, max_evals)
    carry = loop.solve(solver, carry, loop_limit, bar)
    if bar:
        bar.close(carry, loop_limit)
    carry, watch, evals = audit.audited(solver, carry, carry.watch, limit)
    answer = ending.answer(solver, carry)
    answer = differentiable(solver.objective, answer, watch.has_solution, strict=True)
    return ending.result(solver, carry, answer, evals + solver.closing_evals, watch, None)
