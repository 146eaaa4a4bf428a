"""How near a point is to a solution of the whole problem, with each row in its own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.multipliers import lagrangian, rounds
from graal_jax.drivers.multipliers.lagrangian import Rows, exceeds
from graal_jax.drivers.multipliers.rounds import Round
from graal_jax.drivers.multipliers.scaling import Jacobian
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

_ZERO_SIZE = 1e-2  # a row that ends near 0 keeps this share of its largest size
_GAP_RTOLS, _SLOW_GAP_RTOLS, _MOST_GAP = 16, 64, 2e-4
_ZERO_ROUNDINGS = 16


class Standing(NamedTuple):
    value: Array
    multipliers: Tree
    residuals: Tree  # magnitudes, like the next three
    typical: Tree
    roundings: Tree
    tolerances: Tree
    feasible: Array
    met: Array  # the rows ask for no further round
    accurate: Array  # the value is known well enough


def standing(solver: Solver, rows: Rows, this: Round, carry: Carry, jacobian: Jacobian) -> Standing:
    """Of the best point of `carry`, at which the `jacobian` is taken."""
    c, prox, stepsizes = jacobian.c, rows.prox, jax.tree.map(tree.reciprocal, this.weights)
    _, multipliers, residuals = lagrangian.envelope(prox, c, this.multipliers, this.weights)
    nearest = lagrangian.projected(prox, c, stepsizes)
    penalty, landed = prox.penalty(nearest), prox.penalty(tree.sub(c, residuals))
    value = carry.best_point.aux.smooth_value
    value += (carry.best.penalty + penalty).astype(value.dtype)
    size, slopes, residuals = tree.magnitudes((tree.scalar(value, c), multipliers, residuals))

    magnitudes = tree.magnitudes(jacobian.x)
    sizes = prox._block_means(tree.add(jacobian.row_sizes(magnitudes), tree.magnitudes(c)))
    typical = tree.maximum(this.typical, sizes)
    # A row that tends to 0 has no size to be judged by. It may use its largest so far, shrunk as
    # the whole point has since, as far as the value cannot tell. If all vanishes, it gets far less.
    shrinkage = tree.peak(tree.over(magnitudes, carry.monitor.typical))
    earlier = tree.scale(this.rtol * _ZERO_SIZE, typical)
    least = tree.scale(rounds.first_rtol(solver), earlier)

    def tolerance(own: Array, earlier: Array, least: Array, slope: Array) -> Array:
        unseen = jnp.where(slope > 0, solver.epsilon * size / slope, jnp.inf)
        return this.rtol * own + jnp.minimum(shrinkage * earlier, unseen) + least

    tolerances = jax.tree.map(tolerance, sizes, earlier, least, slopes)
    roundings = tree.add_scaled(least, solver.epsilon, sizes)
    feasible = ~exceeds(tree.magnitudes(tree.sub(c, nearest)), tolerances)
    # The value may be above the least by the duality gap, or below it by what violations buy.
    gap = jnp.abs(penalty - landed) + tree.dot(slopes, residuals)
    # Near the dtype's floor, a slow round means that larger weights would mostly add rounding.
    share = jnp.where(this.slow > 0, _SLOW_GAP_RTOLS, _GAP_RTOLS).astype(gap.dtype) * this.rtol
    closed = gap <= share * jnp.minimum(size, tree.dot(slopes, sizes))
    met = (feasible & closed | ~exceeds(residuals, tolerances)) & ~this.is_first
    is_zero = size + gap <= _ZERO_ROUNDINGS * tree.dot(slopes, roundings)
    accurate = (gap <= _MOST_GAP * size) | is_zero
    return Standing(
        value, multipliers, residuals, typical, roundings, tolerances, feasible, met, accurate
    )
