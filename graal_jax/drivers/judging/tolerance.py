"""How near a minimiser is near enough when `tol=None`.

Every measure is a share of a variable's own size or a change of value, so no unit enters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging.best import Levels, Move, Point
from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

_ZERO_SIZE = 1e-2  # a variable that ends near 0 keeps this share of its largest size
_MOST_REACH = 1e3
_SLACK = 10.0  # a challenge asks less than a nomination, so that an answer is confirmed again
_FLOOR = 16.0  # times the effect of one rounding of the point
_WALL_MISFIT = 0.4
_NEAR = 1e-2
_VOUCHED_SHARE = 2e-4
_USUAL_SHARE = 1 / 64  # roundings seldom all push one way
_UNFOUND = 4.0  # amid noise, a challenge finds only part of the gain


class Tolerance(NamedTuple):
    epsilon: float
    sizes: Tree
    merit: Array  # its magnitude
    fall: Array  # of the merit, since the start

    @property
    def is_coarse(self) -> bool:
        return self.epsilon > 1e-10

    @property
    def rtol(self) -> float:
        return 1e-8 if not self.is_coarse else 1e-5 if self.epsilon < 1e-5 else 1e-3

    @property
    def negligible_gain(self) -> Array:
        """One rounding of the merit or, for a merit that tends to 0, a sliver of its fall."""
        return jnp.maximum(self.epsilon * self.merit, (_ZERO_SIZE * self.rtol) ** 2 * self.fall)

    @property
    def least_rounding(self) -> Array:
        """Near the origin the point rounds finely, but the gradient's terms do not."""
        return self.epsilon**2 * self.merit / 4

    def relative(self, step: Tree) -> Array:
        """The root mean square of each variable's step over its size."""
        return tree.length(tree.over(step, self.sizes)) / tree.size(step) ** 0.5

    def distance(self, step: Tree) -> Array:
        """`relative`, except that no step is short for a variable that has never left 0."""
        unsized = jax.tree.map(lambda move, size: jnp.where(size == 0, move, 0), step, self.sizes)
        return jnp.where(tree.peak(unsized) > 0, jnp.inf, self.relative(step))


def next_reach(reach: Tree, params: Tree, origin: Tree) -> Tree:
    """The largest size of each variable so far, unless it was only flung there on the way."""

    def of_leaf(old: Array, size: Array, first: Array) -> Array:
        most = _MOST_REACH * jnp.maximum(size, first)
        return jnp.maximum(jnp.where(most > 0, jnp.minimum(old, most), old), size)

    return jax.tree.map(of_leaf, reach, *tree.magnitudes(tree.widen((params, origin))))


def sizes_of(params: Tree, reach: Tree) -> Tree:
    return tree.add_scaled(tree.magnitudes(tree.widen(params)), _ZERO_SIZE, reach)


def at(best: Point, reach: Tree, levels: Levels, epsilon: float) -> Tolerance:
    merit, fall = (tree.scalar(jnp.abs(a), reach) for a in (best.merit, levels.first - best.merit))
    return Tolerance(epsilon, sizes_of(best.params, reach), merit, fall)


def nominates(tolerance: Tolerance, best: Point, move: Move, unmoved: Array) -> Array:
    """Whether the least point along the method's latest line is as good as the best point.

    That point does not depend on the step's length, so a tiny stepsize nominates nothing. A start
    that no step has bettered, as `unmoved` says, is nominated by the value alone.
    """
    step = move.step
    # By Cauchy and Schwarz, y^2 / <s, y> is at most the curvature along each variable.
    stakes = tree.times(tree.magnitudes(tree.widen(best.params)), move.y)
    roots = tree.scale(tolerance.epsilon * tree.reciprocal(tree.sqrt(step.rise)), stakes)
    rounding = tree.dot(roots, roots)
    little = step.line_gain <= jnp.maximum(tolerance.negligible_gain, _FLOOR * rounding)
    distance = jnp.abs(tree.divide(step.descent, step.rise)) * tolerance.relative(move.s)
    # Beyond a wall the slope is steep, which says nothing of the curvature at the best point.
    local = move.smooth.surprise >= -_WALL_MISFIT * jnp.abs(move.smooth.rise) - step.blur
    return (step.rise > 0) & local & little & (unmoved | (distance <= tolerance.rtol))


class Remainder(NamedTuple):
    """What a challenge has found to be left."""

    gain: Array  # the fall of the merit
    distance: Array  # relative to the variables' sizes
    rounding: Array  # the rise of the merit that one rounding of the point causes
    sized_rise: Array  # and that if each variable moved by its entry of `Tolerance.sizes`


def is_rounding(gain: Array, rounding: Array) -> Array:
    return gain <= _FLOOR * rounding


def _stake(tolerance: Tolerance, rounding: Array) -> Array:
    """The rise of the merit if each variable moved by its magnitude."""
    return jnp.maximum(rounding - tolerance.least_rounding, 0) / tolerance.epsilon**2


def is_lost_in_sums(tolerance: Tolerance, slope: Array, rounding: Array) -> Array:
    """Whether a slope, in units of unit curvature, is within the rounding of its own terms.

    The merit tells how large they are, unless it is mostly a constant.
    """
    terms = jnp.minimum(tolerance.merit, tolerance.fall + _stake(tolerance, rounding))
    return slope <= tolerance.epsilon * tree.sqrt(terms)


def admits(tolerance: Tolerance, left: Remainder, stuck: Array) -> Array:
    """`stuck`: the method has gained nothing since an earlier challenge."""
    settled = left.distance <= _SLACK * tolerance.rtol
    settled &= left.gain <= _SLACK * tolerance.negligible_gain
    # The objective's own arithmetic may round more coarsely than the point does.
    noisy = stuck & (left.distance <= _NEAR)
    noisy &= left.gain <= jnp.maximum(tolerance.rtol * tolerance.merit, _FLOOR**2 * left.rounding)
    return settled | noisy | is_rounding(left.gain, left.rounding)


def _underflow(left: Remainder) -> float:
    return _FLOOR * float(jnp.finfo(left.gain.dtype).tiny)


def _doubt(left: Remainder) -> Array:
    return jnp.maximum(_UNFOUND * left.gain, left.rounding / _FLOOR) + _underflow(left)


def _is_a_sliver(tolerance: Tolerance, left: Remainder) -> Array:
    return _doubt(left) <= tolerance.rtol**2 * tolerance.fall


def heads_for_zero(tolerance: Tolerance, left: Remainder) -> Array:
    """Whether little is left of the merit beside its fall, and all of that is there to gain."""
    all_there = tolerance.merit <= _UNFOUND**2 * (left.gain + _underflow(left))
    return all_there & _is_a_sliver(tolerance, left)


def _is_pinned_down(tolerance: Tolerance, left: Remainder) -> Array:
    """Beside a far start, any step looks short. This one is short beside the point itself.

    Variables whose sizes come from the start lend their response to the others, and inflate the
    stake by the root of `sized_rise` over its true value.
    """
    stake = _stake(tolerance, left.rounding)
    stake *= tree.divide(stake, left.sized_rise)
    return left.gain <= (_SLACK * tolerance.rtol) ** 2 * stake + _underflow(left)


def can_vouch(tolerance: Tolerance, left: Remainder, travel: Array) -> Array:
    """Whether the dtype's floor is low enough to call a point on it right.

    `travel` is the distance from the start, relative to the variables' sizes.
    """
    doubt = _doubt(left)
    small_share = doubt <= max(_VOUCHED_SHARE, tolerance.epsilon) * tolerance.merit
    sliver = _is_a_sliver(tolerance, left) & is_rounding(left.gain, left.rounding)
    sliver |= heads_for_zero(tolerance, left) & _is_pinned_down(tolerance, left)
    # Rounding explains all the value of an exact fit. A warm start has no fall to set that against.
    exact_fit = tolerance.merit <= _UNFOUND * left.gain + _USUAL_SHARE * left.rounding
    exact_fit &= doubt <= tolerance.rtol * tolerance.fall
    warm_fit = (tolerance.merit + _underflow(left) <= left.rounding) & (travel <= _NEAR)
    return small_share | sliver | exact_fit & is_rounding(tolerance.merit, left.rounding) | warm_fit
