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
_MOST_DOUBT = 2e-4
_NEAR = 1e-2


class Tolerance(NamedTuple):
    epsilon: float
    value: Array  # its magnitude
    fall: Array  # of the value, since the start

    @property
    def rtol(self) -> float:
        return 1e-8 if self.epsilon < 1e-10 else 1e-5 if self.epsilon < 1e-5 else 1e-3

    @property
    def invisible(self) -> Array:
        """One rounding of the value or, for a value that tends to 0, a tiny share of its fall."""
        return jnp.maximum(self.epsilon * self.value, (_ZERO_SIZE * self.rtol) ** 2 * self.fall)


def sizes_of(point: Tree, typical: Tree) -> Tree:
    return tree.add_scaled(tree.magnitudes(point), _ZERO_SIZE, typical)


def relative_length(step: Tree, sizes: Tree) -> Array:
    """The root mean square of each variable's step over its size, which may be 0."""

    def square(move: Array, size: Array) -> Array:
        return jnp.where(move == 0, 0, (jnp.abs(move) / size) ** 2)

    return jnp.sqrt(tree.total(jax.tree.map(square, step, sizes)) / tree.size(step))


class Remainder(NamedTuple):
    """What Newton's step has found to be left."""

    gain: Array  # the fall that it predicts: half the square of the Newton decrement
    distance: Array  # its `relative_length`
    floor: Array  # the rise of the value that one rounding of the point causes
    shrunken: Array  # whether the sizes owe more to earlier points than to this one
    hidden: Array | float = 0.0  # the gain of a slope that is lost in the rounding of a custom prox


class Verdict(NamedTuple):
    finished: Array  # nothing more can be had
    accurate: Array  # and that is enough
    vanishing: Array  # the value and the point both seem to tend to 0


def is_within_noise(tolerance: Tolerance, left: Remainder, noise: Array) -> Array:
    """Newton's step gets any larger gain, unless the objective has a kink."""
    return left.gain <= FLOOR**2 * (noise + tolerance.invisible + left.floor)


def verdict(
    tolerance: Tolerance, left: Remainder, stagnant: Array, noise: Array | float = 0.0
) -> Verdict:
    """`stagnant`: further steps have stopped cutting the gain. `noise` is that of the values."""
    gain, distance, floor, shrunken, hidden = left
    epsilon, value, fall = tolerance
    on_floor = gain <= FLOOR * (floor + hidden)
    gain = gain + hidden
    short = (distance <= _SLACK * tolerance.rtol) & (gain <= _SLACK * tolerance.invisible)
    finished = short | on_floor | stagnant
    # Amid noise the test finds only part of the gain. Below the least normal number, none.
    underflow = FLOOR * float(jnp.finfo(gain.dtype).tiny)
    # The test reads slopes, so noise in the values counts in full only as far as they round too.
    doubt = jnp.maximum(4 * gain, floor / FLOOR) + underflow
    doubt += jnp.minimum(noise / 2, noise / 8 + floor)
    accurate = doubt <= max(_MOST_DOUBT, epsilon) * value
    # An exact fit has no value to set the doubt against, so the point must be known instead.
    exact = (value <= 4 * gain + floor / FLOOR + underflow) & ~shrunken
    exact &= short | (distance <= _NEAR) & (gain <= jnp.where(stagnant, FLOOR**2, 1) * floor)
    exact &= epsilon * (value + fall) > underflow
    return Verdict(
        finished,
        finished & (accurate | exact),
        finished & ~accurate & shrunken,
    )
