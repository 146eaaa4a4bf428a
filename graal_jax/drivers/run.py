"""`run`: a fixed number of evaluations, with a trace."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.drivers.inputs import checked_inputs, checked_method
from graal_jax.prox import Prox
from graal_jax.runtime.execute import Driver, checked_control, execute, interrupts_with_result
from graal_jax.solver.objective import Gradient
from graal_jax.solver.result import Result
from graal_jax.solver.run import Recorder, Run
from graal_jax.solver.setup import Task


@interrupts_with_result()
def run(
    fun: Callable[..., Any],
    x0: Tree | Result,
    *,
    num_evals: int,
    args: Any = (),
    method: optax.GradientTransformation | None = None,
    prox: Prox | None = None,
    record: Recorder | None = None,
    tol: ArrayLike | None = None,
    has_aux: bool = False,
    gradient: Gradient = "reverse",
    progress: bool = False,
) -> Result:
    """Spend exactly `num_evals` evaluations, and keep a trace of them.

    Derivatives follow the iterations until the run converges or stalls. From then on the steps
    are mostly rounding, so the answer gets the derivative of the exact solution instead.

    Args:
      fun: as in `minimize`.
      x0: the start, or a `Result` to resume. The trace covers this call only.
      num_evals: the length of the run. With a prox, one closing evaluation comes on top, as
        does the check of a returned gradient.
      args: as in `minimize`.
      method: as in `minimize`.
      prox: as in `minimize`.
      record: `record(params, state)` sees each point before it is evaluated, with the state that
        asked for it. What it returns is stacked in `result.trace.record`.
      tol: as in `minimize`, but the run goes on. Once it is met, `params` is the best point that
        meets it.
      has_aux: as in `minimize`.
      gradient: as in `minimize`.
      progress: as in `minimize`.

    Returns:
      A `Result` with a `Trace`. Its `params` is the best point evaluated.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> result = gj.run(lambda x: jnp.sum(jnp.cosh(x)), jnp.ones(3), num_evals=50)
      >>> print(result.trace.value.shape, result.value)
      (50,) 3.0
    """
    inputs = checked_inputs(fun, x0, args, prox, tol, has_aux, gradient)
    method, length = checked_method(method), checks.require_count("num_evals", num_evals)
    control = checked_control(progress)
    inputs = inputs.placed(method)
    task = inputs.task(method)
    recorder = inputs.traced_record(record, task.method.make().init)
    return execute(_DRIVER, (task, length, recorder), inputs.earlier, control)


def run_of(task: Task, num_evals: int, record: Recorder | None) -> Run:
    return Run(task.setup(), num_evals, record)


_DRIVER = Driver("run", run_of)
