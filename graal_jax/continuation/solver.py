"""The solver of a path, which can pause between any two evaluations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.constraints.solver import solver_for
from graal_jax.continuation import prediction, working_set
from graal_jax.continuation.prediction import Trend
from graal_jax.continuation.working_set import Estimate
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.proximal import feasible
from graal_jax.prox.terms import Term
from graal_jax.solver.ending import stopped_if
from graal_jax.solver.minimize import Outcome
from graal_jax.solver.monitor import Monitor
from graal_jax.solver.protocol import Progress, Report
from graal_jax.solver.result import Result, Status
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState

_STARTS = 3  # the prediction, the latest solution, and the user's x0
_COST_DECAY = 2  # from one member to the next


class WarmStart(NamedTuple):
    """What the members so far have left for the next."""

    trend: Trend
    memory: Any  # the solver's own: a metric, or multipliers too
    gradient: Tree  # at the latest solution if working sets are used, and else None
    evals: Array  # what a solve has lately cost


class Attempt(NamedTuple):
    member: Array  # its place in the order of solving
    number: Array  # of its earlier attempts
    spent: Array  # on those


class Member(NamedTuple):
    """A solve that is under way."""

    state: SolverState
    spent: Array  # before it, on working sets and on other starts


class PathState(NamedTuple):
    attempt: Attempt
    past: WarmStart
    outcomes: Outcome  # of all members, in the order of the strengths
    latest: Member
    paused: Array  # within that member


class Path(NamedTuple):
    """A `Solver`."""

    problem_at: Callable[[Array], tuple[Setup, tuple[Term, ...]]]  # of a strength
    strengths: Array
    order: Array  # in which they are solved
    max_evals: Array  # for each member

    def init(self, earlier: Result | None) -> PathState:
        return frozen(self._first_state)

    def advance(
        self, first: PathState, evals: Array | None, report: Report | None = None
    ) -> tuple[PathState, Progress]:
        def goes_on(loop: tuple[PathState, Array]) -> Array:
            state, taken = loop
            return (state.attempt.member < len(self.strengths)) & (evals is None or taken < evals)

        def one_attempt(loop: tuple[PathState, Array]) -> tuple[PathState, Array]:
            state, taken = self._attempted(*loop, evals)
            if report:
                report(self._progress(state, taken))
            return state, taken

        last, taken = control.in_turn(
            lambda: control.while_loop(
                goes_on, one_attempt, (first, jnp.int32(0)), like=first.latest.state.params
            )
        )
        return last, self._progress(last, taken)

    def finish(self, state: PathState) -> Result:
        def with_derivatives(strength: Array, outcome: Outcome) -> Result:
            return solver_for(*self.problem_at(strength), self.max_evals).differentiable(outcome)

        result = jax.vmap(with_derivatives)(self.strengths, state.outcomes)
        monitor = result.monitor._replace(strength=self.strengths)
        params = state.outcomes.result.params
        return dataclasses.replace(result, next_params=params, monitor=monitor)

    def _first_state(self) -> PathState:
        """Until a member is reached, it is stopped at x0 with a value of NaN."""
        setup, terms = self.problem_at(_entry(self.strengths, self.order[0]))
        solver, x0 = solver_for(setup, terms, self.max_evals), feasible(setup.prox, setup.x0)
        state, zero = solver.warm_start(x0, None), jnp.int32(0)
        blank = solver.snapshot(state)
        result = stopped_if(jnp.asarray(True), blank.result)
        result = dataclasses.replace(
            result, value=result.value + jnp.nan, grad_norm=result.grad_norm + jnp.nan
        )
        outcomes = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (len(self.strengths), *leaf.shape)),
            _kept(blank._replace(result=result)),
        )
        memory = solver.memory(state)
        narrows = isinstance(memory, Metric) and working_set.applies(setup.objective, x0)
        gradient = setup.objective.sample(x0).gradient if narrows else None
        past = WarmStart(prediction.init(x0), memory, gradient, zero)
        return tree.strongly_typed(
            PathState(Attempt(zero, zero, zero), past, outcomes, Member(state, zero), zero > 0)
        )

    def _attempted(
        self, old: PathState, taken: Array, evals: Array | None
    ) -> tuple[PathState, Array]:
        """One attempt at one member, or as much of it as `evals` less `taken` allows."""
        attempt, past = old.attempt, old.past
        place = _entry(self.order, attempt.member)
        strength = _entry(self.strengths, place)
        setup, terms = self.problem_at(strength)
        setup = setup._replace(x0=feasible(setup.prox, setup.x0), earlier_evals=past.evals)

        def opened() -> Member:
            start, memory, spent = _start(setup, past, strength, attempt, self.max_evals)
            return Member(
                solver_for(setup, terms, self.max_evals - spent).warm_start(start, memory), spent
            )

        member = opened() if evals is None else control.cond(old.paused, lambda: old.latest, opened)
        taken += jnp.where(old.paused, 0, member.spent - attempt.spent)
        solver = solver_for(setup, terms, self.max_evals - member.spent)
        left = None if evals is None else jnp.maximum(evals - taken, 1)
        state, progress = solver.advance(member.state, left)
        outcome = solver.conclude(state.with_monitor(origin=tree.widen(setup.x0)))

        answer = setup.layout.pack(outcome.result.params)
        learned = WarmStart(
            trend=prediction.extended(past.trend, strength, _sharpened(setup, state, answer, past)),
            memory=solver.memory(state),
            gradient=None if past.gradient is None else outcome.gradient,
            evals=_lasting_cost(past.evals, outcome.result.num_evals - setup.closing_evals),
        )
        result = dataclasses.replace(
            outcome.result, num_evals=member.spent + outcome.result.num_evals
        )
        paused = result.status == int(Status.STOPPED)
        following = _next_attempt(attempt, past, result, self.max_evals - setup.closing_evals)
        new = PathState(
            attempt=control.select(paused, attempt, following),
            # A member that is not solved teaches nothing, so the next goes as if it were not there.
            past=control.select(outcome.solved, learned, past),
            outcomes=tree.with_row(old.outcomes, place, _kept(outcome._replace(result=result))),
            latest=member._replace(state=state),
            paused=paused,
        )
        return new, taken + progress.taken

    def _progress(self, state: PathState, taken: Array) -> Progress:
        done, count, best = state.attempt.member, len(self.strengths), state.latest.state.best_point
        return Progress(taken, done < count, done, jnp.int32(count), best.value, best.grad_norm)


def _start(
    setup: Setup, past: WarmStart, strength: Array, attempt: Attempt, budget: Array
) -> tuple[Tree, Any, Array]:
    """The first point, the solver's memory, and all that the member has cost by then."""
    guess = prediction.predicted(past.trend, strength, has_kinks=setup.prox is not None)
    memory, spent, is_first = past.memory, attempt.spent, attempt.number == 0
    if past.gradient is not None:
        estimate = Estimate(guess, past.gradient, memory, spent)
        guess, _, memory, spent = working_set.narrowed(
            setup, estimate, jnp.where(is_first, budget, 0)
        )
    fallback = control.select(attempt.number == 1, past.trend.latest, setup.x0)
    start = tree.cast_like(control.select(is_first, guess, fallback), setup.x0)
    return feasible(setup.prox, start), memory, spent


def _next_attempt(attempt: Attempt, past: WarmStart, result: Result, budget: Array) -> Attempt:
    """A prediction may leave the objective's domain, and the domain may move. Then start anew."""
    is_warm = ~jnp.isnan(past.trend.strengths[0])
    may_retry = is_warm & (result.num_evals < budget) & (attempt.number + 1 < _STARTS)
    retry, zero = (
        Attempt(attempt.member, attempt.number + 1, result.num_evals),
        jnp.zeros_like(attempt.member),
    )
    return control.select(
        ~jnp.isfinite(result.value) & may_retry, retry, Attempt(attempt.member + 1, zero, zero)
    )


def _lasting_cost(earlier: Array, latest: Array) -> Array:
    """A hard member's neighbours are hard too, however soon they seem solved from its answer."""
    return jnp.maximum(latest, jax.lax.div(earlier, jnp.int32(_COST_DECAY)))


def _sharpened(setup: Setup, state: SolverState, answer: Tree, past: WarmStart) -> Tree:
    """The answer after the quasi-Newton step that was to come next, which costs no evaluation.

    Extrapolation magnifies the errors that `tol` allows, and this step removes most of them.
    """
    if setup.tol is None:
        return answer
    point = Vector(tree.widen(answer))
    onward = Vector(tree.widen(state.stepper.sharpened(answer, state.params)))
    is_short = tree.length(onward - point) < tree.length(point - Vector(past.trend.latest))
    return control.select(is_short, onward, point).tree


def _kept(outcome: Outcome) -> Outcome:
    """An optimiser's state for each member would be many times the size of the solutions."""
    old = outcome.result.monitor
    monitor = Monitor(old.version, old.termination, old.summary, old.origin, terms=old.terms)
    result = dataclasses.replace(outcome.result, state=None, next_params=None, monitor=monitor)
    return outcome._replace(result=result, gradient=None)


def _entry(vector: Array, index: Array) -> Array:
    """Indexing fails in a batch that is sharded along an explicit axis."""
    chosen = jnp.arange(len(vector), dtype=index.dtype) == index
    return jnp.sum(jnp.where(chosen, vector, 0), dtype=vector.dtype)
