"""The answer of a solve with multipliers, and what its result says of each term."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.constraints import lagrangian
from graal_jax.constraints.rounds import Duals
from graal_jax.prox.active_set import short_stepsizes
from graal_jax.prox.chains import chain_order
from graal_jax.prox.terms import Term
from graal_jax.solver.monitor import GapBound, TermReport
from graal_jax.solver.result import Result, Status
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState

_LABEL_BYTES = 48


def answer(
    setup: Setup, terms: tuple[Term, ...], state: SolverState, closing: Point
) -> tuple[Point, TermReport]:
    """`closing` is the best point of the last round after the step that makes its zeros exact.

    That step must not make a solution infeasible. A solve that has failed returns an earlier
    feasible point if it is lower, with each violation priced at its multiplier.
    """
    duals, rows, prox = state.outer, lagrangian.rows_of(terms, setup.layout), setup.prox
    following, converged = duals.following, state.termination.converged
    stepsizes = jax.tree.map(tree.reciprocal, following.weights)

    def measured(params: Tree) -> tuple[Array, Tree, Array]:
        c = rows.of(params)
        nearest = lagrangian.into_domain(rows.prox, c, stepsizes)
        violations = tree.magnitudes(tree.sub(c, nearest))
        beyond = zip(violations, following.tolerances, strict=True)
        broken = jnp.stack([lagrangian.exceeds(*pair) for pair in beyond])
        penalty = rows.prox.penalty(nearest) + (0 if prox is None else prox.penalty(params))
        return penalty, violations, broken

    latest = [
        Point(p.params, None, p.aux.smooth_value, p.grad_norm, p.aux.given, None)
        for p in (closing, state.best_point)
    ]
    points = tree.stacked([*latest, following.incumbent])
    penalties, violations, broken = jax.vmap(measured)(points.params)
    values = points.value + (penalties * jnp.array([1, 1, 0], penalties.dtype)).astype(
        points.value.dtype
    )
    price = tree.dot(tree.magnitudes(following.multipliers), tree.row(violations, 0))
    lower = (values[2] < jnp.inf) & ~(values[0] + price.astype(values.dtype) <= values[2])
    choice = jnp.where(converged, broken[0].any(), 2 * (lower & ~broken[2].any()))
    point, violations, broken = jax.tree.map(
        lambda each: jax.lax.select_n(choice.astype(jnp.int32), *each),
        (points._replace(value=values), violations, broken),
    )
    return point, _report(setup, terms, state, violations, broken)


def _report(
    setup: Setup, terms: tuple[Term, ...], state: SolverState, violations: Tree, broken: Array
) -> TermReport:
    duals, direct = state.outer, iter(_direct_multipliers(setup, terms, state))
    mapped = zip(duals.following.multipliers, violations, broken, duals.conflicts[:-1], strict=True)

    def of_direct(multipliers: Tree, is_constraint: bool) -> tuple[Tree, ...]:
        none = tree.magnitudes(tree.zeros_like(multipliers))
        return multipliers, none, jnp.asarray(False), duals.conflicts[-1] & is_constraint

    each = [
        next(mapped) if term.map else of_direct(next(direct), not term.prox.is_finite)
        for term in terms
    ]
    multipliers, violations, *flags = zip(*each, strict=True)
    names = [term.label.encode()[:_LABEL_BYTES].ljust(_LABEL_BYTES) for term in terms]
    labels = jnp.asarray(np.array([list(name) for name in names], np.uint8))
    return TermReport(multipliers, violations, jnp.stack(flags[0]), jnp.stack(flags[1]), labels)


def _direct_multipliers(setup: Setup, terms: tuple[Term, ...], state: SolverState) -> list[Tree]:
    """The terms with no map cancel what is left of the gradient. Their proxes share it out."""
    parts = [term.prox for term in terms if term.map is None]
    if setup.prox is None:
        return []
    x, g = state.best.point, state.best.gradient
    stepsizes = short_stepsizes(setup.prox, x, g)
    x, stepsizes = setup.layout.unpack((tree.sub(x, tree.times(stepsizes, g)), stepsizes))
    multipliers = {}
    for place in chain_order(parts):
        before, x = x, parts[place].apply(x, stepsizes)
        multipliers[place] = tree.over(tree.sub(before, x), stepsizes)
    return [multipliers[place] for place in range(len(parts))]


def reported(result: Result, duals: Duals, report: TermReport) -> Result:
    """What the last round has found of its own gap says nothing of the problem's."""
    old = result.monitor.summary
    summary = old._replace(gain=old.gain + jnp.inf, gap=GapBound.unknown(old.gain))
    status = jnp.where(report.conflicts.any(), int(Status.INFEASIBLE), result.status)
    monitor = result.monitor._replace(summary=summary, duals=duals, terms=report)
    return dataclasses.replace(result, status=status, monitor=monitor)
