"""The loop of a fixed length, which `run`, `sweep` and `compare` share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen, gate, hoist, sparse_jvp, with_jvp
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.diff.implicit import differentiable
from graal_jax.drivers.result import Result, Trace
from graal_jax.drivers.solving import convergence, ending
from graal_jax.drivers.solving.audit import audited
from graal_jax.drivers.solving.inputs import Method, Task
from graal_jax.drivers.solving.objective import Objective, Sample
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.start import begin, bound
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging.slices import News, Stages
from graal_jax.drivers.stopping import watch as watches
from graal_jax.drivers.stopping.watch import Watch
from graal_jax.methods.lbfgs.metric import preconditioner
from graal_jax.solver import newton

Record = Callable[[Tree, Any], Any]

_HINTS_TO_SETTLE = 3


_Loop = tuple[Carry, Array]  # with whether the run is still unsettled


def run_task(
    task: Task, method: Method, num_evals: int, record: Record | None, progress: bool
) -> Result:
    """The whole run, as one program."""
    solver, start = _opened(task, method)
    bar, total = ProgressBar() if progress else None, start[0].watch.evals + num_evals
    step = _stepper(solver, start[0], record)

    def shown_step(loop: _Loop, _: None) -> tuple[_Loop, Trace]:
        loop, entry = step(loop)
        if bar:
            bar.report(loop[0], total)
        return loop, entry

    # XLA would fold the constants of a fresh start into the loop, and round unlike a resumed run.
    start = jax.lax.optimization_barrier(start)
    loop, trace = jax.lax.scan(shown_step, on_mesh(start), length=num_evals)
    if bar:
        bar.close(loop[0], total)
    return _closed(solver, loop, trace)


def _opened(task: Task, method: Method) -> tuple[Solver, _Loop]:
    solver, carry = begin(task, method, tests=False)
    return solver, (carry, ~_has_settled(solver, carry) | (carry.watch.evals == 0))


def _stepper(
    solver: Solver, like: Carry, record: Record | None
) -> Callable[[_Loop], tuple[_Loop, Trace]]:
    sample = _sampler(solver.objective, like.params)

    def step(loop: _Loop) -> tuple[_Loop, Trace]:
        carry, unsettled = loop
        carry = gate(unsettled, carry)
        recorded = _recorded(solver, carry, record)
        new = on_mesh(sample(carry.params))
        advance, closed = hoist(solver.advance, carry, new)
        carry, entry = advance(*gate(unsettled, (closed, carry, new)))
        unsettled &= ~_has_settled(solver, carry)
        return (carry, unsettled), entry._replace(value=new.value, record=recorded)

    return step


def _recorded(solver: Solver, carry: Carry, record: Record | None) -> Any:
    return None if record is None else record(*solver.layout.unpack(carry[:2]))


def _closed(solver: Solver, loop: _Loop, trace: Trace) -> Result:
    carry, unsettled = loop
    answer = ending.answer(solver, carry)
    watch = carry.watch if solver.tol is not None else _tested(solver, carry)
    carry, watch, _ = audited(solver, carry, watch)
    solved = (~unsettled | watch.converged) & ~watch.failed
    implicit = differentiable(solver.objective, answer, solved, strict=False)
    answer = control.select(solved, implicit, answer)
    return ending.result(solver, carry, answer, carry.watch.evals, watch, trace)


class _State(NamedTuple):
    done: Array  # evaluations, the same for all members
    loop: _Loop
    trace: Trace


def stages(for_each: Callable[..., Any], name: str) -> Stages:
    """For the arguments `settings` and `num_evals`.

    `for_each(function, settings, *parts)` calls `function(task, method, record, *parts)` for each
    member, with its own share of the parts.
    """

    def begin(settings: Any, num_evals: int, start: Any) -> tuple[Tree, _State]:
        def of_member(task: Task, method: Method, record: Record | None) -> Any:
            solver, loop = _opened(task._replace(start=start), method)
            carry, best = loop[0], loop[0].best_point
            entry = Trace(
                best.value, best.grad_norm, best.grad_norm, _recorded(solver, carry, record)
            )
            trace = jax.tree.map(lambda a: jnp.broadcast_to(a, (num_evals, *jnp.shape(a))), entry)
            return solver.layout.unpack(carry.params), loop, trace

        example, *state = for_each(of_member, settings)
        return example, on_mesh(_State(jnp.int32(0), *tree.strongly_typed(state)))

    def advance(
        settings: Any, num_evals: int, example: Tree, quota: Array, state: _State
    ) -> tuple[_State, News]:
        done = state.done + jnp.minimum(quota, num_evals - state.done)

        def of_member(
            task: Task, method: Method, record: Any, x: Tree, loop: _Loop, trace: Trace
        ) -> Any:
            solver, _ = bound(task._replace(start=x), method, loop[0].state)
            step = _stepper(solver, loop[0], record)

            def traced_step(index: Array, both: tuple[_Loop, Trace]) -> tuple[_Loop, Trace]:
                loop, entry = step(both[0])
                return loop, tree.with_row(both[1], index, entry)

            return jax.lax.fori_loop(state.done, done, traced_step, (loop, trace))

        loop, trace = for_each(of_member, settings, example, *state[1:])
        reading = loop[0].monitor.reading
        shown = done, jnp.int32(num_evals), jnp.nanmin(reading.value), jnp.nanmin(reading.grad_norm)
        return _State(done, loop, trace), News.of(done - state.done, done < num_evals, shown)

    def end(settings: Any, _: int, example: Tree, state: _State) -> Result:
        def of_member(
            task: Task, method: Method, _: Any, x: Tree, loop: _Loop, trace: Trace
        ) -> Result:
            return _closed(bound(task._replace(start=x), method, loop[0].state)[0], loop, trace)

        return for_each(of_member, settings, example, *state[1:])

    advance.__name__ = name  # which profiles and logs show
    return Stages(begin, advance, end)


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

    never = jnp.int32(2**31 - 1)

    def tested(carry: Carry) -> Watch:
        return convergence.tested(solver, carry, never, never, refines=False).watch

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
