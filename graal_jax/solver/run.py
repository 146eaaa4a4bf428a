"""The solver that takes a fixed number of evaluations, alone or in a batch."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import control, meshes, tree
from graal_jax.base.closures import gate, hoist, sparse_jvp, voided, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.solver import audit, convergence, derivatives
from graal_jax.solver.check import Flaw
from graal_jax.solver.ending import closing_answer, result_of, solution_of, with_solution
from graal_jax.solver.objective import Objective, Sample
from graal_jax.solver.protocol import Progress, Report, Solver
from graal_jax.solver.result import Result, Trace
from graal_jax.solver.setup import Setup
from graal_jax.solver.start import first_state
from graal_jax.solver.state import SolverState
from graal_jax.solver.step import step

Recorder = Callable[[Tree, optax.OptState], Any]


class _Loop(NamedTuple):
    state: SolverState
    unsettled: Array  # while it is, derivatives follow the steps


class RunState(NamedTuple):
    done: Array  # evaluations; the members of a batch share this count
    loop: _Loop
    trace: Trace


class Run(NamedTuple):
    """A `Solver` that keeps a trace."""

    setup: Setup
    num_evals: int
    record: Recorder | None

    def init(self, earlier: Result | None) -> RunState:
        state = first_state(self.setup, earlier, tests=False)
        best = state.best_point
        entry = Trace(best.value, best.grad_norm, best.grad_norm, self.recorded(state))
        trace = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.num_evals, *jnp.shape(a))), entry)
        unsettled = ~self._has_settled(state) | (state.evals == 0)
        return RunState(jnp.int32(0), _Loop(state, unsettled), trace)

    def advance(
        self, run: RunState, evals: Array | None, report: Report | None = None
    ) -> tuple[RunState, Progress]:
        total, sample = jnp.int32(self.num_evals), _sampler(self.setup.objective, self.setup.x0)

        def progress(done: Array, loop: _Loop) -> Progress:
            best = loop.state.best_point
            return Progress(done - run.done, done < total, done, total, best.value, best.grad_norm)

        def one_step(loop: _Loop) -> tuple[_Loop, Trace]:
            loop, entry = self._step(sample, loop)
            if report:
                report(progress(loop.state.evals - run.loop.state.evals, loop))
            return loop, entry

        def one_row(index: Array, both: tuple[_Loop, Trace]) -> tuple[_Loop, Trace]:
            loop, entry = one_step(both[0])
            return loop, tree.with_row(both[1], index, entry)

        if evals is None:  # Reverse mode needs a loop of known length.
            # XLA would fold the constants of a fresh start into it, and round unlike a resumed run.
            first, done = jax.tree.map(jax.lax.optimization_barrier, run.loop), total
            loop, trace = control.scan(one_step, first, self.num_evals, like=self.setup.x0)
        else:
            done = run.done + jnp.minimum(evals, total - run.done)
            loop, trace = control.fori_loop(
                run.done, done, one_row, (run.loop, run.trace), like=self.setup.x0
            )
        return RunState(done, loop, trace), progress(done, loop)

    def finish(self, run: RunState) -> Result:
        setup, (state, unsettled) = self.setup, run.loop
        answer = closing_answer(setup, state)
        verdict = (
            state.termination
            if setup.tol is not None
            else convergence.closing_verdict(setup, state)
        )
        state, verdict = audit.audited(setup, state, verdict)
        # The message needs the check's reason. A resumed run must not know the rest of its verdict.
        flaw = jnp.where(verdict.diverges, Flaw.NO_MINIMISER, verdict.tests.flaw)
        told = state.with_tests(flaw=flaw.astype(jnp.int32))
        result = result_of(setup, told, answer, verdict._replace(evals=state.evals))

        solved = derivatives.is_differentiable(setup, state, verdict)
        unrolled = solution_of(setup.layout, result)
        exact = derivatives.differentiable(setup, unrolled, solved, strict=False)
        # Once the derivatives have stopped following the steps, only those of a solution are right.
        solution = voided(~unsettled & ~solved, control.select(solved, exact, unrolled))
        result = with_solution(setup.layout, result, solution)
        return dataclasses.replace(
            result, grad_norm=gate(~solved, result.grad_norm), trace=run.trace
        )

    def _step(self, sample: Callable[[Tree], Sample], loop: _Loop) -> tuple[_Loop, Trace]:
        state = gate(loop.unsettled, loop.state)
        recorded, new = self.recorded(state), meshes.on_mesh(sample(state.params))
        pure_step, closed = hoist(partial(step, self.setup), state, new)
        state, entry = pure_step(*gate(loop.unsettled, (closed, state, new)))
        unsettled = loop.unsettled & ~self._has_settled(state)
        return _Loop(state, unsettled), entry._replace(value=new.value, record=recorded)

    def recorded(self, state: SolverState) -> Any:
        if self.record is None:
            return None
        return self.record(*self.setup.layout.unpack((state.params, state.stepper.state)))

    def _has_settled(self, state: SolverState) -> Array:
        """Whether the run has got as far as its steps can show."""
        termination = state.termination
        if self.setup.tol is not None:
            return termination.settled
        return termination.settled | termination.has_paused(state.best)


def _sampler(objective: Objective, example: Tree) -> Callable[[Tree], Sample]:
    """`objective.sample`, except that a non-finite evaluation adds nothing to any derivative."""
    pure, closed = hoist(objective.sample, example)

    def sample_jvp(sample: Any, primals: Tree, tangents: Tree) -> tuple[Sample, Sample]:
        new = sample(*primals)
        finite = jnp.isfinite(new.value) & jnp.isfinite(tree.norm(new.gradient))
        return new, sparse_jvp(lambda inputs: pure(*gate(finite, inputs)), primals, tangents)

    sample = with_jvp(lambda closed, params: pure(closed, params), sample_jvp)
    return lambda params: sample(closed, params)


class Vmapped(NamedTuple):
    """A `Solver` for a batch of runs, which advance together."""

    member: Callable[[Any], Solver[RunState]]  # for one slice of `batch`
    batch: dict[int, Any]
    axes: dict[int, int]

    def init(self, earlier: Result | None) -> RunState:
        return self._each(lambda solver, _: solver.init(earlier), None, _STATE_AXES)

    def advance(
        self, run: RunState, evals: Array | None, report: Report | None = None
    ) -> tuple[RunState, Progress]:
        run, progress = self._each(
            lambda solver, own: solver.advance(own, evals, report),
            run,
            (_STATE_AXES, _PROGRESS_AXES),
        )
        return run, progress._replace(
            value=jnp.nanmin(progress.value), grad_norm=jnp.nanmin(progress.grad_norm)
        )

    def finish(self, run: RunState) -> Result:
        return self._each(lambda solver, own: solver.finish(own), run, 0)

    def _each(
        self, phase: Callable[[Solver[RunState], Any], Any], run: RunState | None, out_axes: Any
    ) -> Any:
        def of_member(own: dict[int, Any], run: RunState | None) -> Any:
            return phase(self.member(own), run)

        first = min(self.axes)
        run = meshes.batched_like(self.batch[first], self.axes[first], run)
        return jax.vmap(of_member, (self.axes, run and _STATE_AXES), out_axes)(self.batch, run)


_SHARED: Any = None
_OWN: Any = 0
_STATE_AXES = RunState(done=_SHARED, loop=_OWN, trace=_OWN)
_PROGRESS_AXES = Progress(_SHARED, _SHARED, _SHARED, _SHARED, value=_OWN, grad_norm=_OWN)
