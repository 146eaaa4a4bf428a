"""Solves one member of a path, from what the members before it have taught."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.following import prediction, working_set
from graal_jax.drivers.following.prediction import Trend
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, ending, loop
from graal_jax.drivers.solving.start import first_carry
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.drivers.staging.meshes import on_mesh
from graal_jax.drivers.stopping.monitor import Monitor
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.lbfgs.steps import LbfgsState, warm_started
from graal_jax.numerics import tree, varying
from graal_jax.numerics.closures import hoist
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import feasible

_STARTS = 3  # the prediction, the latest solution, and the user's x0
_COST_FADE = 2  # from one member to the next


class Experience(NamedTuple):
    trend: Trend
    metric: Metric | None  # of a method that has one
    gradient: Tree | None  # at the latest solution, if working sets are used
    evals: Array  # what a solve has lately cost


class Outcome(NamedTuple):
    """All that is kept of a member."""

    result: Result
    solved: Array


def first_experience(solver: Solver, x0: Tree) -> Experience:
    learned = _metric_of(solver.method.init(x0))
    narrows = learned is not None and working_set.applies(solver.objective, x0)
    gradient = solver.objective.sample(x0).gradient if narrows else None
    return Experience(prediction.init(x0), learned, gradient, jnp.int32(0))


def solve(
    solver: Solver, x0: Tree, past: Experience, strength: Array, budget: Array
) -> tuple[Experience, Outcome]:
    """A member that is not solved teaches nothing, so the next one goes as if it were not there."""
    solver, prox = solver._replace(earlier_evals=past.evals), solver.objective.prox
    guess = prediction.predicted(past.trend, strength, has_kinks=prox is not None)
    learned, spent = past.metric, jnp.int32(0)
    if past.gradient is not None:
        assert learned is not None
        start = working_set.Progress(guess, past.gradient, learned, spent)
        guess, _, learned, spent = working_set.narrowed(solver, start, budget)

    def attempt(number: Array, spent: Array) -> tuple[Experience, Outcome]:
        start = tree.select(number == 0, guess, tree.select(number == 1, past.trend.latest, x0))
        start = feasible(prox, tree.cast_like(start, x0))
        state = solver.method.init(start)
        state = state if learned is None else warm_started(state, learned)
        carry = first_carry(solver, start, True, state)
        limit = budget - spent - solver.closing_evals
        carry = loop.solve(solver, carry, audit.held_back(solver, limit, limit))
        carry, watch, evals = audit.audited(solver, carry, carry.watch, limit)
        answer = ending.answer(solver, carry)
        carry = carry._replace(monitor=carry.monitor._replace(origin=tree.widen(x0)))
        total = spent + evals + solver.closing_evals
        result = ending.result(solver, carry, answer, total, watch, None)
        outcome = Outcome(_summary(result), watch.has_solution)
        trend = prediction.extended(past.trend, strength, _sharpened(solver, carry, answer, past))
        gradient = None if past.gradient is None else answer.gradient
        cost = _lasting_cost(past.evals, evals)
        return Experience(trend, _metric_of(carry.state), gradient, cost), outcome

    def may_retry(number: Array, outcome: Outcome) -> Array:
        """A prediction may leave the objective's domain, and the domain may move."""
        is_warm = ~jnp.isnan(past.trend.strengths[0])
        affordable = outcome.result.num_evals + solver.closing_evals < budget
        return ~jnp.isfinite(outcome.result.value) & is_warm & affordable & (number < _STARTS)

    number = varying.along(varying.axes_of(x0), on_mesh(jnp.int32(0)))
    pure, closed = hoist(attempt, number, number)
    blank = tree.zeros_like(jax.eval_shape(pure, closed, number, number))
    blank = (
        blank[0],
        blank[1]._replace(result=dataclasses.replace(blank[1].result, num_evals=spent)),
    )
    _, (new, outcome) = jax.lax.while_loop(
        lambda tried: (tried[0] == 0) | may_retry(tried[0], tried[1][1]),
        lambda tried: (tried[0] + 1, pure(closed, tried[0], tried[1][1].result.num_evals)),
        varying.along(varying.axes_of(x0), on_mesh((number, blank))),
    )
    return tree.select(outcome.solved, new, past), outcome


def _metric_of(state: Any) -> Metric | None:
    return state.metric if isinstance(state, LbfgsState) else None


def _lasting_cost(earlier: Array, latest: Array) -> Array:
    """A hard member's neighbours are hard too, however soon they seem solved from its answer."""
    return jnp.maximum(latest, jax.lax.div(earlier, jnp.int32(_COST_FADE)))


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
    return tree.select(is_short, onward, point)


def _summary(result: Result) -> Any:
    """An optimiser's state for each member would be many times the size of the solutions."""
    monitor = Monitor(*result.monitor[:4])
    return dataclasses.replace(result, state=None, next_params=None, monitor=monitor)
