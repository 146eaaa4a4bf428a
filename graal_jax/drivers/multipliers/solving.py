"""A solve from its start to its result, in rounds if its prox has no closed form."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.diff.implicit import differentiable
from graal_jax.drivers.multipliers import derivatives, judging, lagrangian, report, rounds
from graal_jax.drivers.multipliers.rounds import Round
from graal_jax.drivers.result import Result
from graal_jax.drivers.solving import audit, ending, loop, start
from graal_jax.drivers.solving.inputs import Method, Task
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.drivers.stopping.watch import Watch


def begin(task: Task, method: Method) -> tuple[Solver, Carry]:
    """As `start.begin`. If the problem has changed, only a solution's multipliers carry over."""
    solver, x0 = start.bound(task, method)
    if not solver.terms:
        return solver, start.started(solver, x0, task.start, tests=True)
    fresh, earlier = rounds.init(solver, x0), task.start
    if not isinstance(earlier, Result) or earlier.monitor.duals is None:
        inner = rounds.solver_of(fresh.current, solver)
        return solver, start.started(inner, x0, earlier, tests=True).with_duals(fresh)
    start.require_alike(earlier.monitor.duals, solver.layout.unpack(fresh))
    stored = tree.cast_like(solver.layout.pack_like(fresh, earlier.monitor.duals), fresh)
    stored = jax.lax.stop_gradient(stored)
    bare = dataclasses.replace(earlier, monitor=earlier.monitor._replace(duals=None, terms=None))
    carry = start.started(rounds.solver_of(stored.current, solver), x0, bare, tests=True)
    anew = rounds.warm(fresh, stored.following, earlier.converged)
    return solver, carry.with_duals(control.select(carry.best.started, stored, anew))


def first_carry(solver: Solver, x0: Tree, state: Any = None, earlier: Round | None = None) -> Carry:
    """`earlier` is what a like problem has left, or a first round."""
    if not solver.terms:
        return start.first_carry(solver, x0, True, state)
    duals = rounds.init(solver, x0)
    duals = duals if earlier is None else rounds.warm(duals, earlier, ~earlier.is_first)
    inner = rounds.solver_of(duals.current, solver)
    return start.first_carry(inner, x0, True, state).with_duals(duals).alike_on_devices()


def solve(
    solver: Solver,
    carry: Carry,
    limit: Array,
    quota: Array | None = None,
    bar: ProgressBar | None = None,
) -> Carry:
    """As `loop.solve`."""
    if not solver.terms:
        return loop.solve(solver, carry, limit, quota, bar)
    pause = loop.pause_at(carry, limit, quota)

    def one_round(carry: Carry) -> Carry:
        carry = rounds.opened(solver, carry)
        duals, left = carry.monitor.duals, jnp.maximum(pause - carry.watch.evals, 0)
        inner = rounds.solver_of(duals.current, solver)
        carry = loop.solve(inner, carry.with_duals(None), limit, left, bar).with_duals(duals)
        return on_mesh(judging.judged(solver, carry).alike_on_devices())

    def in_rounds() -> Carry:
        first = on_mesh(carry.alike_on_devices())
        return jax.lax.while_loop(lambda c: loop.is_unfinished(c, pause), one_round, first)

    return control.in_turn(in_rounds)


class Solution(NamedTuple):
    """What the derivatives of an answer need."""

    solved: Array
    duals: tuple[Tree, Tree] | None  # the multipliers and the weights of the last round


class Ending(NamedTuple):
    carry: Carry
    answer: Point
    watch: Watch  # with the verdict
    evals: Array
    terms: Any

    @property
    def solution(self) -> Solution:
        if self.terms is None:
            return Solution(self.watch.has_solution, None)
        return Solution(self.watch.converged, self.carry.monitor.duals.current[:2])

    def result(self, solver: Solver) -> Result:
        result = ending.result(solver, self.carry, self.answer, self.evals, self.watch, None)
        return result if self.terms is None else report.reported(result, self.terms)


def ended(solver: Solver, carry: Carry, limit: Array) -> Ending:
    """The audit stays within `limit`, and the closing evaluation comes on top."""
    carry, watch, evals = audit.audited(solver, carry, carry.watch, limit)
    evals += solver.closing_evals
    if not solver.terms:
        return Ending(carry, ending.answer(solver, carry), watch, evals, None)

    def concluded(carry: Carry, watch: Watch) -> Ending:
        rows, this = lagrangian.rows_of(solver), carry.monitor.duals.current
        if not rows.prox.is_built_in:
            c, slope = rows.of(carry.best_point.params), tree.scale(-1, this.multipliers)
            stepsize = tree.peak(jax.tree.map(tree.reciprocal, this.weights))
            watch = audit.with_faults_of(rows.prox, c, slope, stepsize, watch, solver.epsilon)
            carry = carry.with_watch(carry.watch._replace(fault=watch.fault))
        closing = ending.answer(rounds.solver_of(this, solver), carry)
        answer, terms = report.answer(solver, carry, closing)
        return Ending(carry, answer, watch, evals, terms)

    return frozen(concluded, carry, watch)


def with_derivatives(solver: Solver, answer: Point, solution: Solution) -> Point:
    if solution.duals is None:
        return differentiable(solver.objective, answer, solution.solved, strict=True)
    return derivatives.followed(solver, answer, *solution.duals, solution.solved)
