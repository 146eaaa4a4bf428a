"""The solver for a prox with no closed form: the plain solver, in rounds."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.constraints import derivatives, rounds, update
from graal_jax.constraints import report as reports
from graal_jax.constraints.lagrangian import rows_of
from graal_jax.constraints.rounds import Round
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.proximal import feasible
from graal_jax.prox.terms import Term
from graal_jax.solver.audit import with_prox_faults
from graal_jax.solver.derivatives import is_differentiable
from graal_jax.solver.ending import (
    closing_answer,
    result_of,
    solution_of,
    stopped_if,
    with_solution,
)
from graal_jax.solver.minimize import Minimize, Outcome, pause_after, progress_since
from graal_jax.solver.protocol import Progress, Report
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Setup
from graal_jax.solver.start import require_alike
from graal_jax.solver.state import Point, SolverState
from graal_jax.solver.termination import Termination


def solver_for(
    setup: Setup, terms: tuple[Term, ...], max_evals: ArrayLike
) -> "Minimize | AugmentedLagrangian":
    plain = Minimize(setup, max_evals)
    return AugmentedLagrangian(plain, terms) if terms else plain


class AugmentedLagrangian:
    """A `Solver` with the methods of `Minimize`. It keeps its `Duals` in the state's `outer`."""

    def __init__(self, plain: Minimize, terms: tuple[Term, ...]) -> None:
        self._plain, self._terms, self.setup = plain, terms, plain.setup
        self._rows = rows_of(terms, plain.setup.layout)

    def init(self, earlier: Result | None) -> SolverState:
        """If the problem has changed, only a solution's multipliers carry over."""
        setup = self.setup
        x0 = setup.x0 if earlier else feasible(setup.prox, setup.x0)
        fresh = rounds.init(setup, self._rows, x0)
        if earlier is None or earlier.monitor.duals is None:
            return self._for_round(fresh.current).init(earlier)._replace(outer=fresh)
        require_alike(earlier.monitor.duals, setup.layout.unpack(fresh))
        stored = tree.cast_like(setup.layout.pack_like(fresh, earlier.monitor.duals), fresh)
        stored = jax.lax.stop_gradient(stored)
        bare = dataclasses.replace(
            earlier, monitor=earlier.monitor._replace(duals=None, terms=None)
        )
        state = self._for_round(stored.current).init(bare)
        anew = rounds.warm(fresh, stored.following, earlier.converged)
        return state._replace(outer=control.select(state.best.started, stored, anew))

    def advance(
        self, state: SolverState, evals: Array | None, report: Report | None = None
    ) -> tuple[SolverState, Progress]:
        pause = pause_after(state, evals)

        def one_round(now: SolverState) -> SolverState:
            now = rounds.opened(self.setup, self._rows, now)
            duals, left = now.outer, jnp.maximum(pause - now.evals, 0)
            now, _ = self._for_round(duals.current).advance(now._replace(outer=None), left, report)
            return update.judged(self.setup, self._rows, now._replace(outer=duals))

        def goes_on(now: SolverState) -> Array:
            return now.is_unfinished(pause)

        last = control.in_turn(
            lambda: control.while_loop(goes_on, one_round, state, like=self.setup.x0)
        )
        return last, progress_since(state, last)

    def finish(self, state: SolverState) -> Result:
        return self.differentiable(self.conclude(state))

    def warm_start(self, point: Tree, memory: tuple[Metric | None, Round] | None) -> SolverState:
        duals, learned = rounds.init(self.setup, self._rows, point), None
        if memory is not None:
            learned, earlier = memory
            duals = rounds.warm(duals, earlier, ~earlier.is_first)
        return self._for_round(duals.current).warm_start(point, learned)._replace(outer=duals)

    def memory(self, state: SolverState) -> tuple[Metric | None, Round]:
        return self._plain.memory(state), state.outer.following

    def next_point(self, state: SolverState) -> Tree:
        state = rounds.opened(self.setup, self._rows, state)
        return self._for_round(state.outer.current).next_point(state)

    def conclude(self, state: SolverState) -> Outcome:
        def concluded(state: SolverState) -> Outcome:
            state, verdict, paused = self._plain.audited(state)
            verdict = self._with_prox_faults(state, verdict)
            state = state.with_termination(fault=verdict.fault)
            closing = closing_answer(self._for_round(state.outer.current).setup, state)
            outcome = self._outcome(state, closing, verdict)
            return outcome._replace(result=stopped_if(paused, outcome.result))

        return frozen(concluded, state)

    def snapshot(self, state: SolverState) -> Outcome:
        return self._outcome(state, state.best_point, state.termination)

    def differentiable(self, outcome: Outcome) -> Result:
        layout, (multipliers, weights) = self.setup.layout, outcome.outer
        answer = solution_of(layout, outcome.result)
        solution, multipliers = derivatives.differentiable(
            self.setup, self._rows, answer, multipliers, weights, outcome.is_differentiable
        )
        # The value has a derivative at a degenerate row, though the point has none.
        of_the_point = solution.params, solution.aux, multipliers
        params, aux, multipliers = derivatives.voided_if_degenerate(
            self.setup, self._rows, answer, outcome.outer, of_the_point
        )
        solution = solution._replace(params=params, aux=aux)
        result = with_solution(layout, outcome.result, solution)
        reported = derivatives.of_multipliers(
            self.setup, self._terms, result.multipliers, solution.params, multipliers, weights
        )
        return reports.with_multipliers(result, reported)

    def _for_round(self, this: Round) -> Minimize:
        return self._plain._replace(setup=rounds.subproblem(self.setup, self._rows, this))

    def _with_prox_faults(self, state: SolverState, verdict: Termination) -> Termination:
        rows, this = self._rows, state.outer.current
        if rows.prox.is_built_in:
            return verdict
        c, slope = rows.of(state.best_point.params), tree.scale(-1, this.multipliers)
        stepsize = tree.peak(jax.tree.map(tree.reciprocal, this.weights))
        return with_prox_faults(rows.prox, c, slope, stepsize, verdict, self.setup.epsilon)

    def _outcome(self, state: SolverState, closing: Point, verdict: Termination) -> Outcome:
        answer, report = reports.answer(self.setup, self._terms, state, closing)
        result = result_of(self.setup, state, answer, verdict)
        result = reports.reported(result, self.setup.layout.unpack(state.outer), report)
        this = state.outer.current
        solved = verdict.converged
        has_derivatives = solved & is_differentiable(self.setup, state, verdict)
        return Outcome(result, solved, has_derivatives, None, (this.multipliers, this.weights))
