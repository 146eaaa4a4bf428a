"""The KKT residuals of the whole problem at a point, with each row in its own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints import lagrangian
from graal_jax.constraints.lagrangian import Rows, block_means, exceeds, into_domain, stepsizes_of
from graal_jax.constraints.rounds import Round
from graal_jax.constraints.scaling import Jacobian, distances_to_bounds
from graal_jax.prox import Prox
from graal_jax.prox.active_set import short_stepsizes
from graal_jax.solver.check import MOST_ERROR
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import SolverState
from graal_jax.solver.tolerance import relative_length

_ZERO_SIZE, _LEAST_SHARE = 0.1, 1e-11
_GAP_RTOLS, _SLOW_GAP_RTOLS = 16, 64
_ZERO_ROUNDINGS, _MULTIPLIER_ROUNDINGS = 16, 30
_DUAL_POWER = 0.29  # of the precision: 1% in float32


class Scales(NamedTuple):
    """The amounts against which each row's residual is measured."""

    sizes: Vector  # for a row at 0, one that does not fall with its residual
    tolerances: Vector
    roundings: Vector
    least: Vector  # the part of both that is left if everything vanishes


class KktResiduals(NamedTuple):
    value: Array
    multipliers: Vector
    residuals: Vector  # their magnitudes
    scales: Scales
    typical: Vector  # the largest size of each variable so far
    dual_error: Array  # of the multipliers, over the most that is allowed
    ceiling: Array  # on the least value, if the point is feasible
    feasible: Array
    is_far_from_feasible: Array  # the violations outweigh the tolerances, all rows taken together
    met: Array  # the rows ask for no further round
    accurate: Array  # the value is known well enough


class _Iterate(NamedTuple):
    """A point of the whole problem, with the multipliers y that follow from it."""

    value: Array  # with all the penalties
    y: Vector
    landing: Vector  # prox(c + y / rho), with the round's own multipliers
    residuals: Vector  # |c - landing|
    violations: Vector  # the distance of each row from the domain
    gap: Array  # the duality gap, and what the violations buy

    @property
    def level(self) -> Array:
        """The value, in the precision of the rows."""
        return tree.scalar(self.value, self.landing)

    @property
    def size(self) -> Array:
        return jnp.abs(self.level)


def kkt_residuals(
    setup: Setup, rows: Rows, this: Round, state: SolverState, jacobian: Jacobian
) -> KktResiduals:
    """The residuals at the best point of `state`, at which the `jacobian` is taken."""
    own_penalty = tree.scalar(
        0 if setup.prox is None else setup.prox.penalty(jacobian.x.tree), this.rtol
    )
    now = _iterate(rows.prox, this, state.best_point.aux.smooth_value, own_penalty, jacobian.c)
    typical = tree.maximum(Vector(this.typical), jacobian.magnitudes)
    scales = _scales(rows.prox, jacobian, now, typical, rtol=this.rtol, epsilon=setup.epsilon)

    feasible = ~exceeds(now.violations, scales.tolerances)
    within_tolerance = ~exceeds(now.residuals, scales.tolerances)
    gap_is_closed = _gap_is_closed(this, now, jacobian)
    primal_met = (within_tolerance | (feasible & gap_is_closed)) & ~this.is_first

    rounding = _value_rounding(this, now, scales)
    is_zero = now.size + now.gap <= rounding
    is_zero = control.once(
        is_zero & (now.size > 0),
        lambda: now.size <= _own_rounding(setup, rows.prox, state, now, scales, this.rtol),
        is_zero,
    )

    # With a very large rho Newton's step is short at any corner, so the gradient is checked too.
    imbalance = _imbalance(setup, state, jacobian, now) / setup.epsilon**_DUAL_POWER
    seems_solved = state.termination.converged & primal_met
    cornered = this.raised & seems_solved & (imbalance > 1)
    dual_error = jnp.where(cornered, imbalance, _multiplier_error(this, now, scales, setup.epsilon))
    dual_error = jnp.where(is_zero, 0, dual_error)

    rho = Vector(this.weights)
    allowed = jax.tree.map(
        lambda v, most: jnp.where(v > 0, most, 0), now.violations, scales.tolerances
    )
    gap_is_small = (now.gap <= MOST_ERROR * now.size) | is_zero
    return KktResiduals(
        value=now.value,
        multipliers=now.y,
        residuals=now.residuals,
        scales=scales,
        typical=typical,
        dual_error=dual_error,
        ceiling=now.level + 2 * (abs(now.y) @ now.violations) + jnp.where(is_zero, rounding, 0),
        feasible=feasible,
        is_far_from_feasible=(rho * now.violations) @ now.violations > (rho * allowed) @ allowed,
        met=primal_met & (dual_error <= 1),
        accurate=gap_is_small & _is_under_ceiling(this, now, scales),
    )


def _iterate(
    prox: Prox, this: Round, smooth_value: Array, own_penalty: Array, c: Vector
) -> _Iterate:
    envelope = lagrangian.envelope(prox, c.tree, this.multipliers, this.weights)
    y, residuals = vectors(envelope.multipliers, envelope.residuals)
    landing = c - residuals
    nearest = into_domain(prox, c, stepsizes_of(Vector(this.weights)))
    penalty = prox.penalty(nearest.tree)
    return _Iterate(
        value=smooth_value + (own_penalty + penalty).astype(smooth_value.dtype),
        y=y,
        landing=landing,
        residuals=abs(residuals),
        violations=abs(c - nearest),
        gap=jnp.abs(penalty - prox.penalty(landing.tree)) + abs(y) @ abs(residuals),
    )


def _scales(
    prox: Prox, jacobian: Jacobian, now: _Iterate, typical: Vector, *, rtol: Array, epsilon: float
) -> Scales:
    """A row that is held at 0 may have no size of its own.

    It keeps a part of its earlier one, shrunk as the whole point has since. Its tolerance counts no
    more of that than the move that would change the value by its own magnitude.
    """
    own = block_means(prox, jacobian.own_sizes + tree.maximum(abs(jacobian.c), abs(now.landing)))
    at_zero = jax.tree.map(lambda u: u == 0, block_means(prox, abs(now.landing)))
    earlier = at_zero * block_means(prox, jacobian.row_sizes(typical))
    # An early round may have been far outside the row's own range.
    _, ranges = distances_to_bounds(prox, now.landing)
    earlier = jax.tree.map(lambda e, r: jnp.where(r > 0, jnp.minimum(e, r), e), earlier, ranges)
    kept = relative_length(jacobian.x, typical) * earlier
    least = rtol * max(epsilon, _LEAST_SHARE) * earlier
    doubling_move = jax.tree.map(lambda y: jnp.where(y > 0, now.size / y, jnp.inf), abs(now.y))
    counted = own + _ZERO_SIZE * jax.tree.map(jnp.minimum, kept, doubling_move)
    return Scales(
        sizes=own + kept,
        tolerances=least + rtol * counted,
        roundings=least + epsilon * own,
        least=least,
    )


def _gap_is_closed(this: Round, now: _Iterate, jacobian: Jacobian) -> Array:
    """Whether the gap is negligible beside both the value and the multipliers' terms."""
    # Near the dtype's floor, a slow round means that a larger rho would mostly add rounding.
    rtols = jnp.where(this.slow > 0, _SLOW_GAP_RTOLS, _GAP_RTOLS).astype(now.gap.dtype)
    return now.gap <= rtols * this.rtol * jnp.minimum(now.size, abs(now.y) @ jacobian.own_sizes)


def _is_under_ceiling(this: Round, now: _Iterate, scales: Scales) -> Array:
    """Whether no earlier feasible point was clearly lower.

    A point that drifts along a redundant column inflates its rounding, until any gap passes.
    """
    least_rounding = _ZERO_ROUNDINGS * (abs(now.y) @ scales.least)
    return now.level <= this.ceiling + MOST_ERROR * now.size + least_rounding


def _value_rounding(this: Round, now: _Iterate, scales: Scales) -> Array:
    """How much of the value the rows' rounding and tolerances can account for."""
    linear = abs(now.y) @ scales.roundings
    return _ZERO_ROUNDINGS * linear + _quadratic_term(this, now, scales.tolerances)


def _own_rounding(
    setup: Setup, prox: Prox, state: SolverState, now: _Iterate, scales: Scales, rtol: Array
) -> Array:
    """As `_value_rounding`, but with no multiplier of a constraint, which a large rho inflates."""
    gradient = Vector(tree.widen(setup.objective.sample(state.best_point.params).gradient))
    terms = zip(prox.parts, abs(now.y).tree, scales.tolerances.tree, strict=True)
    of_penalties = [tree.dot(y, moves) for part, y, moves in terms if not part.is_constraint]
    return _ZERO_ROUNDINGS * (rtol * (abs(gradient) @ Vector(state.sizes)) + sum(of_penalties))


def _multiplier_error(this: Round, now: _Iterate, scales: Scales, epsilon: float) -> Array:
    """A multiplier is off by rho times the rounding of its row. Above 1, that is too much."""
    allowed = abs(now.y) @ scales.roundings / _MULTIPLIER_ROUNDINGS + epsilon * now.size
    return tree.divide(_quadratic_term(this, now, scales.roundings), allowed)


def _quadratic_term(this: Round, now: _Iterate, moves: Vector) -> Array:
    """The sum of rho move^2 over the active rows, which are those with a multiplier."""
    active = jax.tree.map(lambda y, move: jnp.where(y == 0, 0, move), abs(now.y), moves)
    return (Vector(this.weights) * active) @ active


def _imbalance(setup: Setup, state: SolverState, jacobian: Jacobian, now: _Iterate) -> Array:
    """The gradient of the Lagrangian as a share of its terms, with each variable by its size."""
    x, prox = jacobian.x, setup.prox
    g, sizes = vectors(state.best.gradient, state.sizes)
    smooth_gradient = g - jacobian.transposed(now.y)
    terms = abs(smooth_gradient) + jacobian.column_sizes(abs(now.y))
    if prox is not None:
        t = Vector(short_stepsizes(prox, x.tree, g.tree))
        landing = Vector(prox.apply((x - t * g).tree, t.tree))
        g = (x - landing) / t
    return tree.divide(sizes @ abs(g), sizes @ terms + now.size)
