"""`run`: a fixed number of evaluations, with a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.drivers.derivatives.implicit import differentiable
from graal_jax.drivers.result import Result, Trace
from graal_jax.drivers.solving import convergence, ending
from graal_jax.drivers.solving.audit import audited
from graal_jax.drivers.solving.inputs import Gradient, Task, checked_method, checked_task
from graal_jax.drivers.solving.objective import Objective, Sample
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.start import begin, require_resumable
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.foreign import marked_function, marked_method, marked_task
from graal_jax.drivers.staging.meshes import on_mesh
from graal_jax.drivers.staging.programs import call_compiled
from graal_jax.drivers.staging.shard_map import with_varying_start
from graal_jax.drivers.stopping import newton
from graal_jax.drivers.stopping import watch as watches
from graal_jax.drivers.stopping.monitor import preconditioner
from graal_jax.drivers.stopping.watch import Watch
from graal_jax.numerics import tree
from graal_jax.numerics.closures import frozen, gate, hoist, sparse_jvp, with_jvp
from graal_jax.numerics.tree import Tree
from graal_jax.prox import Prox
from graal_jax.support import checks

Record = Callable[[Tree, Any], Any]

_HINTS_TO_SETTLE = 3


def run(
    fun: Callable[..., Any],
    x0: Tree | Result,
    *,
    num_evals: int,
    args: Any = (),
    method: optax.GradientTransformation | None = None,
    prox: Prox | None = None,
    record: Record | None = None,
    tol: ArrayLike | None = None,
    has_aux: bool = False,
    gradient: Gradient = "reverse",
    progress: bool = False,
) -> Result:
    """Spend exactly `num_evals` evaluations, in one `lax.scan`, and keep a trace of them.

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
    require_resumable(x0)
    task = checked_task(fun, x0, args, prox, tol, has_aux, gradient)
    method = checked_method(method)
    task = with_varying_start(task, method)
    length = checks.require_count("num_evals", num_evals)
    method = marked_method(method, task)
    recorder = marked_function(checked_record(record))
    return call_compiled(run_task, marked_task(task), method, length, recorder, bool(progress))


def checked_record(record: Any) -> Record | None:
    if record is not None and not callable(record):
        raise TypeError(
            f"`record` must be a function, but it is {record!r}. "
            "To store the iterates, pass `record=lambda params, state: params`."
        )
    return record


def run_task(
    task: Task,
    method: optax.GradientTransformation | None,
    num_evals: int,
    record: Record | None,
    progress: bool,
) -> Result:
    solver, carry = begin(task, method, tests=False)
    sample = _sampler(solver.objective, carry.params)
    bar = ProgressBar() if progress else None
    total = carry.watch.evals + num_evals

    def step(loop: tuple[Carry, Array], _: None) -> tuple[tuple[Carry, Array], Trace]:
        carry, unsettled = loop
        carry = gate(unsettled, carry)
        recorded = None if record is None else record(*solver.layout.unpack(carry[:2]))
        new = on_mesh(sample(carry.params))
        advance, closed = hoist(solver.advance, carry, new)
        carry, entry = advance(*gate(unsettled, (closed, carry, new)))
        if bar:
            bar.report(carry, total)
        unsettled &= ~_has_settled(solver, carry)
        return (carry, unsettled), entry._replace(value=new.value, record=recorded)

    start = carry, ~_has_settled(solver, carry) | (carry.watch.evals == 0)
    # XLA would fold the constants of a fresh start into the loop, and round unlike a resumed run.
    start = jax.lax.optimization_barrier(start)
    (carry, unsettled), trace = jax.lax.scan(step, on_mesh(start), length=num_evals)
    if bar:
        bar.close(carry, total)
    answer = ending.answer(solver, carry)
    watch = carry.watch if task.tol is not None else _tested(solver, carry)
    carry, watch, _ = audited(solver, carry, watch)
    solved = (~unsettled | watch.converged) & ~watch.failed
    implicit = differentiable(solver.objective, answer, solved, strict=False)
    answer = tree.select(solved, implicit, answer)
    return ending.result(solver, carry, answer, carry.watch.evals, watch, trace)


def _has_settled(solver: Solver, carry: Carry) -> Array:
    """Whether the run has got as far as its steps can show."""
    watch = carry.watch
    if solver.tol is not None:
        return watch.settled
    hinted = watch.tests.hints >= _HINTS_TO_SETTLE
    return watch.settled | hinted | watches.has_paused(watch, carry.best) | watch.diverges


def _tested(solver: Solver, carry: Carry) -> Watch:
    """The watch after a convergence test of the best point, which changes nothing else."""
    watch, x = carry.watch, carry.best.point
    metric = carry.metric if carry.monitor.best is None else preconditioner(x)
    carry = carry.with_test(newton.init(x), metric)
    due = watch._replace(stalled=jnp.asarray(False), tests=watch.tests._replace(due=~watch.failed))

    def tested(carry: Carry) -> Watch:
        return convergence.tested(solver, carry, jnp.int32(2**31 - 1), refines=False).watch

    after = frozen(tested, on_mesh(carry.with_watch(due)))
    certain = watch.divergence.certain | after.divergence.certain
    return after._replace(
        evals=watch.evals,
        converged=after.converged & ~certain,
        stalled=watch.stalled | certain,
        divergence=after.divergence._replace(certain=certain),
    )


def _sampler(objective: Objective, example: Tree) -> Callable[[Tree], Sample]:
    """`objective.sample`, except that a non-finite evaluation adds nothing to any derivative."""
    pure, closed = hoist(objective.sample, example)

    def sample_jvp(sample: Any, primals: Any, tangents: Any) -> tuple[Sample, Sample]:
        new = sample(*primals)
        finite = jnp.isfinite(new.value) & jnp.isfinite(tree.norm(new.gradient))
        return new, sparse_jvp(lambda inputs: pure(*gate(finite, inputs)), primals, tangents)

    sample = with_jvp(lambda closed, params: pure(closed, params), sample_jvp)
    return lambda params: sample(closed, params)
