"""`minimize`: solve until a stopping rule fires."""

from collections.abc import Callable
from typing import Any

import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base.tree import Tree
from graal_jax.constraints.solver import solver_for
from graal_jax.drivers.inputs import checked_budget, checked_inputs, checked_method
from graal_jax.prox import Prox
from graal_jax.prox.terms import Term
from graal_jax.runtime.execute import Driver, checked_control, execute, interrupts_with_result
from graal_jax.solver.objective import Gradient
from graal_jax.solver.protocol import Solver
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Task
from graal_jax.solver.state import SolverState


@interrupts_with_result()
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
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 1,
    max_seconds: float | None = None,
) -> Result:
    """Minimise `fun`, plus the penalty or constraint `prox`.

    Ctrl-C raises a `KeyboardInterrupt` whose `result` is the best so far, or None before the
    first evaluation. Under `jit` and `vmap` a solve is one program, which cannot be stopped.

    `jax.grad` and `jax.jvp` give the derivatives of `params`,
    `value` and `aux` by implicit differentiation; they are NaN if the solve ran out of evaluations
    or was not finite.

    Args:
      fun: `fun(params, *args)`, which returns a real scalar.
      x0: the start, any pytree of numbers; or a `Result` of the same problem, to resume it.
      args: further arguments of `fun`. New arrays and floats of the same shape compile nothing.
      method: any Optax optimiser. None takes `guarded_lbfgs`, with a memory to suit the size.
      prox: a penalty or constraint from `gj.prox`, which may be a sum, and on maps.
      tol: stop once the norm of the gradient (of the proximal residual, with a prox) is at most
        this. None takes a rule that ignores units, and tests an answer by Newton's step.
      max_evals: the most evaluations that this call may spend.
      has_aux: whether `fun` returns `(value, aux)`.
      gradient: "reverse" or "forward" for that mode of differentiation, of which only the latter
        gets through a `while_loop`; or "returned" if `fun` returns `(value, gradient)`, or
        `((value, aux), gradient)` with `has_aux`.
      progress: show a progress bar. It needs tqdm.
      callback: `callback(result)` gets the `Result` so far. If it returns a true value or raises
        `StopIteration`, the solve ends as `Status.STOPPED`. Not under `jit`, `vmap` or `grad`.
      callback_every: the evaluations between two calls of `callback`.
      max_seconds: stop likewise after this time, leaving out compiling and the final steps.

    Returns:
      A `Result`. Failure raises nothing, so check `result.converged`.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> result = gj.minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.zeros(2))
      >>> print(result.converged, result.params.round(3))
      True [0.693 0.693]
    """
    inputs = checked_inputs(fun, x0, args, prox, tol, has_aux, gradient, takes_terms=True)
    method, budget = checked_method(method), checked_budget(max_evals)
    control = checked_control(progress, callback, callback_every, max_seconds)
    inputs = inputs.placed(method, budget)
    arguments = inputs.task(method), inputs.traced_terms(), budget
    return execute(_DRIVER, arguments, inputs.earlier, control)


def _solver(task: Task, terms: tuple[Term, ...], max_evals: Array) -> Solver[SolverState]:
    return solver_for(task.setup(), terms, max_evals)


_DRIVER = Driver("minimize", _solver, is_one_solve=True, ends_early=True)
