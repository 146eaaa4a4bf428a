"""When a point is near enough to a minimiser, if `tol=None`. docs/stopping.md states the rule.

Every measure is a share of a variable's own size or a change of value, so no unit enters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree

_ZERO_SIZE = 1e-2  # a variable that ends near 0 keeps this share of its largest size
_SLACK = 10.0  # the test asks less than its trigger, so that an answer is confirmed again
FLOOR = 16.0  # times the cost of one rounding of the point
_MOST_ERROR = 2e-4  # of the value, as a share of it
_NEAR = 1e-2  # as a `relative_length`


class Tolerance(NamedTuple):
    """The amounts against which the accuracy of a point is measured."""

    epsilon: float  # the machine precision
    value: Array  # the magnitude of the objective's value
    fall: Array  # of the value, since the start

    @property
    def rtol(self) -> float:
        return 1e-8 if self.epsilon < 1e-10 else 1e-5 if self.epsilon < 1e-5 else 1e-3

    @property
    def invisible(self) -> Array:
        """One rounding of the value or, for a value that tends to 0, a tiny share of its fall."""
        return jnp.maximum(self.epsilon * self.value, (_ZERO_SIZE * self.rtol) ** 2 * self.fall)


def sizes_of(point: Tree, typical: Tree) -> Tree:
    """The size of each variable, which is not 0 merely because the variable is."""
    return tree.add_scaled(tree.magnitudes(point), _ZERO_SIZE, typical)


def relative_length(step: Tree, sizes: Tree) -> Array:
    """The root mean square of each variable's step over its size, which may be 0."""

    def square(move: Array, size: Array) -> Array:
        return jnp.where(move == 0, 0, (jnp.abs(move) / size) ** 2)

    return jnp.sqrt(tree.total(jax.tree.map(square, step, sizes)) / tree.size(step))


class Decrement(NamedTuple):
    """How far a point is from a minimiser, by the estimate of Newton's step."""

    gain: Array  # the decrease that it predicts: half the square of the Newton decrement
    distance: Array  # its `relative_length`
    floor: Array  # the rise of the value that one rounding of the point causes
    shrunken: Array  # whether the sizes owe more to earlier points than to this one
    hidden: Array | float = 0.0  # the gain of a slope that is lost in the rounding of a custom prox


class Verdict(NamedTuple):
    finished: Array  # further steps would gain nothing
    accurate: Array  # it is finished, and the error is small enough
    vanishing: Array  # the value and the point both seem to tend to 0


def is_within_noise(tolerance: Tolerance, decrement: Decrement, noise: Array) -> Array:
    """Whether noise could hide the gain. Newton's step achieves a larger one, except at a kink."""
    return decrement.gain <= FLOOR**2 * (noise + tolerance.invisible + decrement.floor)


def verdict(
    tolerance: Tolerance, decrement: Decrement, stagnant: Array, noise: Array | float = 0.0
) -> Verdict:
    """`stagnant` says that steps no longer reduce the gain, and `noise` is that of the values."""
    epsilon, value, fall = tolerance
    floor, distance = decrement.floor, decrement.distance
    gain = decrement.gain + decrement.hidden

    step_is_short = distance <= _SLACK * tolerance.rtol
    gain_is_invisible = gain <= _SLACK * tolerance.invisible
    within_tolerance = step_is_short & gain_is_invisible
    on_floor = decrement.gain <= FLOOR * (floor + decrement.hidden)
    finished = within_tolerance | on_floor | stagnant

    # Amid noise the test finds only part of the gain, and below the least normal number none.
    underflow = FLOOR * float(jnp.finfo(gain.dtype).tiny)
    error = jnp.maximum(4 * gain, floor / FLOOR) + underflow
    # The test reads slopes, so noise in the values counts in full only as far as they round too.
    error += jnp.minimum(noise / 2, noise / 8 + floor)
    value_is_accurate = error <= max(_MOST_ERROR, epsilon) * value

    # An exact fit has no value to set the error against, so the point must be accurate instead.
    value_is_zero = (value <= 4 * gain + floor / FLOOR + underflow) & ~decrement.shrunken
    near_floor = (distance <= _NEAR) & (gain <= jnp.where(stagnant, FLOOR**2, 1) * floor)
    point_is_accurate = within_tolerance | near_floor
    above_underflow = epsilon * (value + fall) > underflow
    is_exact_fit = value_is_zero & point_is_accurate & above_underflow
    return Verdict(
        finished=finished,
        accurate=finished & (value_is_accurate | is_exact_fit),
        vanishing=finished & ~value_is_accurate & decrement.shrunken,
    )
