"""How near a point is to a solution of the whole problem, with each row in its own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.constraints import lagrangian
from graal_jax.constraints.lagrangian import Rows, exceeds
from graal_jax.constraints.rounds import Round
from graal_jax.constraints.scaling import Jacobian
from graal_jax.prox import Prox
from graal_jax.prox.active_set import short_stepsizes
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.tolerance import relative_length

_ZERO_SIZE, _LEAST_SHARE = 0.1, 1e-11
_GAP_RTOLS, _SLOW_GAP_RTOLS, _MOST_GAP = 16, 64, 2e-4
_ZERO_ROUNDINGS, _MULTIPLIER_ROUNDINGS = 16, 30
_DUAL_POWER = 0.29  # of the precision: 1% in float32


class Scales(NamedTuple):
    """Of each row."""

    sizes: Tree  # for a row at 0, one that does not fall with its residual
    tolerances: Tree
    roundings: Tree
    least: Tree  # the part of both that is left if everything vanishes


class KktResiduals(NamedTuple):
    value: Array
    multipliers: Tree
    residuals: Tree  # their magnitudes
    scales: Scales
    typical: Tree  # the largest size of each variable so far
    dual_error: Array  # of the multipliers, over the most that is allowed
    ceiling: Array  # on the least value, if the point is feasible
    feasible: Array
    met: Array  # the rows ask for no further round
    accurate: Array  # the value is known well enough


def kkt_residuals(
    setup: Setup, rows: Rows, this: Round, state: SolverState, jacobian: Jacobian
) -> KktResiduals:
    """Of the best point of `state`, at which the `jacobian` is taken."""
    c, prox, stepsizes = jacobian.c, rows.prox, jax.tree.map(tree.reciprocal, this.weights)
    _, multipliers, residuals = lagrangian.envelope(prox, c, this.multipliers, this.weights)
    landing, nearest = tree.sub(c, residuals), lagrangian.into_domain(prox, c, stepsizes)
    penalty, value = prox.penalty(nearest), state.best_point.aux.smooth_value
    value += (state.best.penalty + penalty).astype(value.dtype)
    level = tree.scalar(value, c)
    size, slopes, residuals = tree.magnitudes((level, multipliers, residuals))
    violations = tree.magnitudes(tree.sub(c, nearest))
    typical = tree.maximum(this.typical, jacobian.magnitudes)
    doubling_move = jax.tree.map(lambda slope: jnp.where(slope > 0, size / slope, jnp.inf), slopes)
    scales = _scales(prox, jacobian, landing, typical, doubling_move, this.rtol, setup.epsilon)
    feasible = ~exceeds(violations, scales.tolerances)

    # The value may be above the least by the duality gap, or below it by what violations buy.
    gap = jnp.abs(penalty - prox.penalty(landing)) + tree.dot(slopes, residuals)
    # Near the dtype's floor, a slow round means that larger weights would mostly add rounding.
    share = jnp.where(this.slow > 0, _SLOW_GAP_RTOLS, _GAP_RTOLS).astype(gap.dtype) * this.rtol
    closed = gap <= share * jnp.minimum(size, tree.dot(slopes, jacobian.own_sizes))
    met = (feasible & closed | ~exceeds(residuals, scales.tolerances)) & ~this.is_first

    def quadratic(moves: Tree) -> Array:
        active = jax.tree.map(lambda slope, move: jnp.where(slope == 0, 0, move), slopes, moves)
        return tree.dot(tree.times(this.weights, active), active)

    linear = tree.dot(slopes, scales.roundings)
    rounding = _ZERO_ROUNDINGS * linear + quadratic(scales.tolerances)
    is_zero = size + gap <= rounding
    # A multiplier is off by its weight times the rounding of its row.
    allowed = linear / _MULTIPLIER_ROUNDINGS + setup.epsilon * size
    dual_error = tree.divide(quadratic(scales.roundings), allowed)
    # With very large weights Newton's step is short at any corner, so the gradient is checked too.
    imbalance = _imbalance(setup, state, jacobian, multipliers, size) / setup.epsilon**_DUAL_POWER
    cornered = this.raised & state.termination.converged & met & (imbalance > 1)
    dual_error = jnp.where(is_zero, 0, jnp.where(cornered, imbalance, dual_error))
    met &= dual_error <= 1

    # A point that drifts along a redundant column inflates its rounding, until any value passes.
    highest = this.ceiling + _MOST_GAP * size + _ZERO_ROUNDINGS * tree.dot(slopes, scales.least)
    accurate = ((gap <= _MOST_GAP * size) | is_zero) & (level <= highest)
    ceiling = level + 2 * tree.dot(slopes, violations) + jnp.where(is_zero, rounding, 0)
    return KktResiduals(
        value, multipliers, residuals, scales, typical, dual_error, ceiling, feasible, met, accurate
    )


def _scales(
    prox: Prox,
    jacobian: Jacobian,
    landing: Tree,
    typical: Tree,
    doubling_move: Tree,
    rtol: Array,
    epsilon: float,
) -> Scales:
    """A row that is held at 0 may have no size of its own.

    It keeps a part of its earlier one, shrunk as the whole point has since, and at most its
    `doubling_move`: the move that would change the value by its own magnitude.
    """
    own = tree.add(jacobian.own_sizes, tree.maximum(*tree.magnitudes((jacobian.c, landing))))
    own = prox.block_means(own)
    at_zero = jax.tree.map(lambda u: u == 0, prox.block_means(tree.magnitudes(landing)))
    earlier = tree.times(at_zero, prox.block_means(jacobian.row_sizes(typical)))
    kept = tree.scale(relative_length(jacobian.x, typical), earlier)
    least = tree.scale(rtol * max(epsilon, _LEAST_SHARE), earlier)
    judged_by = tree.add_scaled(own, _ZERO_SIZE, jax.tree.map(jnp.minimum, kept, doubling_move))
    tolerances, roundings = (
        tree.add_scaled(least, rtol, judged_by),
        tree.add_scaled(least, epsilon, own),
    )
    return Scales(tree.add(own, kept), tolerances, roundings, least)


def _imbalance(
    setup: Setup, state: SolverState, jacobian: Jacobian, multipliers: Tree, size: Array
) -> Array:
    """The gradient of the Lagrangian as a share of its terms, with each variable by its size."""
    x, g, prox = jacobian.x, state.best.gradient, setup.prox
    own = tree.magnitudes(tree.sub(g, jacobian.transposed(multipliers)))
    terms = tree.add(own, jacobian.column_sizes(tree.magnitudes(multipliers)))
    if prox is not None:
        stepsizes = short_stepsizes(prox, x, g)
        landing = prox.apply(tree.sub(x, tree.times(stepsizes, g)), stepsizes)
        g = tree.over(tree.sub(x, landing), stepsizes)
    left, whole = (tree.dot(state.sizes, each) for each in (tree.magnitudes(g), terms))
    return tree.divide(left, whole + size)
