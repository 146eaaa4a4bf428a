"""Solves one member of a path, warm-started from the members before it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.drivers.following import prediction, working_set
from graal_jax.drivers.following.prediction import Trend
from graal_jax.drivers.multipliers import report, rounds, solving
from graal_jax.drivers.multipliers.rounds import Round
from graal_jax.drivers.multipliers.solving import Solution
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, ending, loop
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.drivers.stopping.monitor import Monitor
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.lbfgs.steps import LbfgsState, warm_started
from graal_jax.prox.proximal import feasible

_STARTS = 3  # the prediction, the latest solution, and the user's x0
_COST_DECAY = 2  # from one member to the next


class Experience(NamedTuple):
    trend: Trend
    metric: Metric | None  # of a method that has one
    gradient: Tree | None  # at the latest solution, if working sets are used
    evals: Array  # what a solve has lately cost
    round: Round | None  # with the latest multipliers, if the prox has no closed form


class Outcome(NamedTuple):
    """All that is kept of a member."""

    result: Result
    solution: Solution


class Turn(NamedTuple):
    member: Array  # its place in the order of solving
    attempt: Array
    spent: Array  # on its earlier attempts


def first_experience(solver: Solver, x0: Tree) -> Experience:
    learned = _metric_of(solver.method.init(x0))
    narrows = learned is not None and not solver.terms and working_set.applies(solver.objective, x0)
    gradient = solver.objective.sample(x0).gradient if narrows else None
    first = rounds.init(solver, x0).current if solver.terms else None
    return Experience(prediction.init(x0), learned, gradient, jnp.int32(0), first)


class Member(NamedTuple):
    """A solve that is under way."""

    carry: Carry
    spent: Array  # before it, on working sets and on other starts


def opened(
    solver: Solver, x0: Tree, past: Experience, strength: Array, turn: Turn, budget: Array
) -> Member:
    guess = prediction.predicted(past.trend, strength, has_kinks=solver.objective.prox is not None)
    learned, spent = past.metric, turn.spent
    if past.gradient is not None:
        assert learned is not None
        start = working_set.Progress(guess, past.gradient, learned, spent)
        allowed = jnp.where(turn.attempt == 0, budget, 0)
        guess, _, learned, spent = working_set.narrowed(solver, start, allowed)
    start = control.select(
        turn.attempt == 0, guess, control.select(turn.attempt == 1, past.trend.latest, x0)
    )
    start = feasible(solver.objective.prox, tree.cast_like(start, x0))
    state = solver.method.init(start)
    state = state if learned is None else warm_started(state, learned)
    return Member(solving.first_carry(solver, start, state, past.round), spent)


def solved(
    solver: Solver,
    x0: Tree,
    past: Experience,
    strength: Array,
    member: Member,
    budget: Array,
    quota: Array | None,
) -> tuple[Member, Experience, Outcome]:
    """A member that is not solved teaches nothing, so the next one goes as if it were not there."""
    solver, limit = (
        solver._replace(earlier_evals=past.evals),
        budget - member.spent - solver.closing_evals,
    )
    loop_limit = audit.held_back(solver, limit, limit)
    member = member._replace(carry=solving.solve(solver, member.carry, loop_limit, quota))
    carry, paused = member.carry, loop.is_unfinished(member.carry, loop_limit)
    carry = carry._replace(monitor=carry.monitor._replace(origin=tree.widen(x0)))
    end = solving.ended(solver, carry, jnp.where(paused, 0, limit))
    result = end._replace(evals=member.spent + end.evals).result(solver)
    outcome = Outcome(_summary(ending.stopped_if(paused, result)), end.solution)
    new = Experience(
        trend=prediction.extended(
            past.trend, strength, _sharpened(solver, carry, end.answer, past)
        ),
        metric=_metric_of(carry.state),
        gradient=None if past.gradient is None else end.answer.gradient,
        evals=_lasting_cost(past.evals, end.evals - solver.closing_evals),
        round=carry.monitor.duals and carry.monitor.duals.following,
    )
    return member, control.select(end.solution.solved, new, past), outcome


def unreached(solver: Solver, x0: Tree) -> tuple[Member, Outcome]:
    carry, none = solving.first_carry(solver, x0), jnp.int32(0)
    point, terms = carry.best_point, None
    if solver.terms:
        point, terms = report.answer(solver, carry, point)
    point = point._replace(value=point.value + jnp.nan, grad_norm=point.grad_norm + jnp.nan)
    end = solving.Ending(carry, point, carry.watch, none, terms)
    result = ending.stopped_if(none == 0, end.result(solver))
    return Member(carry, none), Outcome(_summary(result), end.solution)


def next_turn(solver: Solver, turn: Turn, past: Experience, result: Result, budget: Array) -> Turn:
    """A prediction may leave the objective's domain, and the domain may move. Then start anew."""
    is_warm = ~jnp.isnan(past.trend.strengths[0])
    affordable = result.num_evals + solver.closing_evals < budget
    again = ~jnp.isfinite(result.value) & is_warm & affordable & (turn.attempt + 1 < _STARTS)
    zero = jnp.zeros_like(turn.member)
    retry = Turn(turn.member, turn.attempt + 1, result.num_evals)
    return control.select(again, retry, Turn(turn.member + 1, zero, zero))


def _metric_of(state: Any) -> Metric | None:
    return state.metric if isinstance(state, LbfgsState) else None


def _lasting_cost(earlier: Array, latest: Array) -> Array:
    """A hard member's neighbours are hard too, however soon they seem solved from its answer."""
    return jnp.maximum(latest, jax.lax.div(earlier, jnp.int32(_COST_DECAY)))


def _sharpened(solver: Solver, carry: Carry, answer: Point, past: Experience) -> Tree:
    """The answer after the quasi-Newton step that was to come next, which costs no evaluation.

    Extrapolation magnifies the errors that `tol` allows, and this step removes most of them.
    """
    if solver.tol is None or past.metric is None:
        return answer.params
    point, onward = tree.widen((answer.params, carry.params))
    is_short = tree.length(tree.sub(onward, point)) < tree.length(
        tree.sub(point, past.trend.latest)
    )
    return control.select(is_short, onward, point)


def _summary(result: Result) -> Any:
    """An optimiser's state for each member would be many times the size of the solutions."""
    monitor = Monitor(*result.monitor[:4])._replace(terms=result.monitor.terms)
    return dataclasses.replace(result, state=None, next_params=None, monitor=monitor)
