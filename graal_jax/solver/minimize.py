"""The solver that steps until a stopping rule fires."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, lanes
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.solver import audit, convergence, derivatives
from graal_jax.solver.ending import (
    closing_answer,
    result_of,
    solution_of,
    stopped_if,
    with_solution,
)
from graal_jax.solver.protocol import Progress, Report
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Setup
from graal_jax.solver.start import first_state, fresh_state, reopened
from graal_jax.solver.state import Budget, SolverState
from graal_jax.solver.step import step
from graal_jax.solver.termination import Termination

LARGEST_COUNT = 2**31 - 1


class Outcome(NamedTuple):
    """A result that has no derivatives yet, and what they need."""

    result: Result
    solved: Array  # nearly enough to start a like problem from
    is_differentiable: Array
    gradient: Tree  # near the answer, in the solver's layout
    outer: Any = None  # what a solver that wraps this one needs besides


class Minimize(NamedTuple):
    """A `Solver`. Its further methods are for those that are built on it."""

    setup: Setup
    max_evals: ArrayLike

    def init(self, earlier: Result | None) -> SolverState:
        state = first_state(self.setup, earlier, tests=True)
        if earlier is None:
            return self._with_budget(state, self.setup.closing_evals)
        return self._with_budget(reopened(state), 0)

    def advance(
        self, state: SolverState, evals: Array | None, report: Report | None = None
    ) -> tuple[SolverState, Progress]:
        setup, pause = self.setup, pause_after(state, evals)

        def goes_on(now: SolverState) -> Array:
            return now.is_unfinished(pause)

        def no_check_is_due(now: SolverState) -> Array:
            return goes_on(now) & ~now.termination.tests.due

        def one_step(now: SolverState) -> SolverState:
            now, _ = step(setup, now, setup.objective.sample(now.params))
            if report:
                report(progress_since(state, now))
            return now

        def steps_and_a_check(now: SolverState) -> SolverState:
            now = lanes.while_loop(no_check_is_due, one_step, now, like=setup.x0)
            return convergence.inquiry_during(setup, now).held(pause, budget_of(state).steps)

        if setup.tol is None:
            loop = partial(control.while_loop, goes_on, steps_and_a_check, like=setup.x0)
            last = frozen(loop, state)
        else:
            last = lanes.while_loop(goes_on, one_step, state, like=setup.x0)
        return last, progress_since(state, last)

    def finish(self, state: SolverState) -> Result:
        return self.differentiable(self.conclude(state))

    def warm_start(self, point: Tree, memory: Metric | None) -> SolverState:
        """The state at a feasible point, with the `memory` of a like problem if there is one."""
        state = fresh_state(self.setup, point, tests=True, learned=memory)
        return self._with_budget(state, self.setup.closing_evals)

    def memory(self, state: SolverState) -> Metric | None:
        return state.stepper.learned

    def next_point(self, state: SolverState) -> Tree:
        """Where the next evaluation will be, if the gradient is returned and L-BFGS steps."""
        if self.setup.tol is not None:
            return state.params
        return convergence.inquiry_during(self.setup, state).next_point()

    def conclude(self, state: SolverState) -> Outcome:
        state, verdict, paused = self.audited(state)
        answer = closing_answer(self.setup, state)
        result = stopped_if(paused, result_of(self.setup, state, answer, verdict))
        is_differentiable = derivatives.is_differentiable(self.setup, state, verdict)
        return Outcome(result, verdict.has_solution, is_differentiable, answer.gradient)

    def snapshot(self, state: SolverState) -> Outcome:
        """As `conclude`, but with no further evaluation."""
        result = result_of(self.setup, state, state.best_point, state.termination)
        solved = state.termination.has_solution
        return Outcome(result, solved, state.termination.converged, state.best.gradient)

    def audited(self, state: SolverState) -> tuple[SolverState, Termination, Array]:
        """With the verdict, which counts the closing step, and whether the solve only pauses."""
        budget = budget_of(state)
        paused = state.is_unfinished(budget.steps)
        limit = jnp.where(paused, 0, budget.audit)
        state, verdict = audit.audited(self.setup, state, state.termination, limit)
        return state, verdict._replace(evals=verdict.evals + self.setup.closing_evals), paused

    def differentiable(self, outcome: Outcome) -> Result:
        layout, result = self.setup.layout, jax.lax.stop_gradient(outcome.result)
        solution = derivatives.differentiable(
            self.setup, solution_of(layout, result), outcome.is_differentiable, strict=True
        )
        return with_solution(layout, result, solution)

    def _with_budget(self, state: SolverState, closing_evals: int) -> SolverState:
        limit = _count_after(state.evals, self.max_evals) - closing_evals
        return state._replace(
            budget=Budget(limit - audit.reserved_evals(self.setup, self.max_evals), limit)
        )


def budget_of(state: SolverState) -> Budget:
    assert state.budget is not None
    return state.budget


def pause_after(state: SolverState, evals: Array | None) -> Array:
    """The count at which `evals` more are spent, or the budget is."""
    limit = budget_of(state).steps
    return limit if evals is None else jnp.minimum(limit, _count_after(state.evals, evals))


def progress_since(first: SolverState, now: SolverState) -> Progress:
    limit, best = budget_of(now).steps, now.best_point
    return Progress(
        now.evals - first.evals,
        now.is_unfinished(limit),
        now.evals,
        limit,
        best.value,
        best.grad_norm,
    )


def _count_after(count: Array, more: ArrayLike) -> Array:
    return count + jnp.minimum(jnp.asarray(more, jnp.int32), LARGEST_COUNT - count)
