"""The answer of a solve with multipliers, and what its result says of each term."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.closures import frozen
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints import lagrangian, rounds
from graal_jax.constraints.lagrangian import Rows, exceeds, into_domain, stepsizes_of
from graal_jax.constraints.rounds import Duals
from graal_jax.prox import Prox
from graal_jax.prox.active_set import short_stepsizes
from graal_jax.prox.chains import chain_order
from graal_jax.prox.terms import Term
from graal_jax.solver.monitor import GapBound, TermReport
from graal_jax.solver.result import Result, Status
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState

_LABEL_BYTES = 48


class _Candidate(NamedTuple):
    """A point that may be returned, measured against the rows."""

    point: Point
    violations: tuple[Tree, ...]  # of each mapped term
    broken: Array  # whether each is violated beyond its tolerance


class _Entry(NamedTuple):
    """One term's part of a `TermReport`."""

    multipliers: Tree
    violations: Tree
    broken: Array
    conflicts: Array


def answer(
    setup: Setup, terms: tuple[Term, ...], state: SolverState, closing: Point
) -> tuple[Point, TermReport]:
    """The point that the solve returns, and the report on its terms.

    `closing` is the best point of the last round after the step that makes its zeros exact. That
    step must not make a solution infeasible. A solve that has failed returns an earlier feasible
    point if it is lower, with each violation priced at its multiplier.
    """
    rows = lagrangian.rows_of(terms, setup.layout)
    closed, best, incumbent = _candidates(setup.prox, rows, state, closing)
    solution = control.select(closed.broken.any(), best, closed)

    y, violations = vectors(state.outer.following.multipliers, closed.violations)
    priced_value = closed.point.value + (abs(y) @ violations).astype(closed.point.value.dtype)
    is_feasible = (incumbent.point.value < jnp.inf) & ~incumbent.broken.any()
    is_lower = ~(priced_value <= incumbent.point.value)  # also if that is NaN
    after_failure = control.select(is_feasible & is_lower, incumbent, closed)

    chosen = control.select(state.termination.converged, solution, after_failure)
    return chosen.point, _report(setup, terms, state, chosen)


def _candidates(
    prox: Prox | None, rows: Rows, state: SolverState, closing: Point
) -> list[_Candidate]:
    """The closing point, the best point and the incumbent, each with all penalties in its value."""
    next_round = state.outer.following
    stepsizes = stepsizes_of(Vector(next_round.weights))

    def measured(point: Point, lacks_penalty: Array) -> _Candidate:
        c = Vector(rows.of(point.params))
        nearest = into_domain(rows.prox, c, stepsizes)
        violations = abs(c - nearest).tree
        by_term = zip(violations, next_round.tolerances, strict=True)
        broken = jnp.stack([exceeds(*term) for term in by_term])
        own_penalty = 0 if prox is None else prox.penalty(point.params)
        penalty = rows.prox.penalty(nearest.tree) + own_penalty
        lacking = penalty * lacks_penalty.astype(penalty.dtype)
        value = point.value + lacking.astype(point.value.dtype)
        return _Candidate(point._replace(value=value), violations, broken)

    latest = [rounds.candidate(p, p.aux.smooth_value) for p in (closing, state.best_point)]
    points = tree.stacked([*latest, next_round.incumbent])
    # One batch, so that the user's maps are traced once.
    candidates = jax.vmap(measured)(points, jnp.array([True, True, False]))
    return [tree.row(candidates, place) for place in range(3)]


def _report(
    setup: Setup, terms: tuple[Term, ...], state: SolverState, chosen: _Candidate
) -> TermReport:
    """The mapped terms and the direct ones, merged in their written order."""
    duals = state.outer
    *conflicts, own_conflict = duals.conflicts
    mapped = map(_Entry, duals.following.multipliers, chosen.violations, chosen.broken, conflicts)
    direct = iter(direct_multipliers(setup, terms, state.best.point, state.best.gradient))

    def direct_entry(term: Term, multipliers: Tree) -> _Entry:
        is_constraint = not term.prox.is_finite
        return _Entry(
            multipliers=multipliers,
            violations=tree.magnitudes(tree.zeros_like(multipliers)),
            broken=jnp.asarray(False),
            conflicts=own_conflict & is_constraint,
        )

    entries = [next(mapped) if term.map else direct_entry(term, next(direct)) for term in terms]
    names = [term.label.encode()[:_LABEL_BYTES].ljust(_LABEL_BYTES) for term in terms]
    return TermReport(
        multipliers=tuple(entry.multipliers for entry in entries),
        violations=tuple(entry.violations for entry in entries),
        broken=jnp.stack([entry.broken for entry in entries]),
        conflicts=jnp.stack([entry.conflicts for entry in entries]),
        labels=jnp.asarray(np.array([list(name) for name in names], np.uint8)),
    )


def direct_multipliers(
    setup: Setup, terms: tuple[Term, ...], x: Tree, gradient: Tree
) -> list[Tree]:
    """The terms with no map cancel what is left of the gradient. Their proxes share it out."""
    if setup.prox is None:
        return []
    parts = [term.prox for term in terms if term.map is None]
    x, g = vectors(x, gradient)
    t = Vector(frozen(partial(short_stepsizes, setup.prox), x.tree, g.tree))
    z, t = vectors(*setup.layout.unpack(((x - t * g).tree, t.tree)))
    multipliers = {}
    for place in chain_order(parts):
        landing = Vector(parts[place].apply(z.tree, t.tree))
        multipliers[place] = (z - landing) / t
        z = landing
    return [multipliers[place].tree for place in range(len(parts))]


def reported(result: Result, duals: Duals, report: TermReport) -> Result:
    """`result` with the multipliers, the report on its terms, and the status that this implies."""
    # What the last round has found of its own gap says nothing of the problem's.
    old = result.monitor.summary
    summary = old._replace(gain=old.gain + jnp.inf, gap=GapBound.unknown(old.gain))
    status = jnp.where(report.conflicts.any(), int(Status.INFEASIBLE), result.status)
    monitor = result.monitor._replace(summary=summary, duals=duals, terms=report)
    return dataclasses.replace(result, status=status, monitor=monitor)


def with_multipliers(result: Result, multipliers: tuple[Tree, ...]) -> Result:
    assert result.monitor.terms is not None
    report = result.monitor.terms._replace(multipliers=multipliers)
    return dataclasses.replace(result, monitor=result.monitor._replace(terms=report))
