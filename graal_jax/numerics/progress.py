"""Which of two points is better, and whether a run is still getting anywhere.

The methods and the drivers both judge by these rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

_VALUE_ROUNDINGS = 4  # values closer than this many roundings count as equal
_MOST_BEND = 1.9
_NORM_RECORD, _NOISY_NORM_RECORD = 0.999, 0.7
_COARSE_ROUNDINGS = 30


class Contrast(NamedTuple):
    """A step s between two evaluated points. No change of units affects these numbers.

    The ratio rise / descent is the step's *bend*: 1 at the least value along its line, and on a
    quadratic 2 where the value is back at its start.
    """

    descent: Array  # -<g, s> at the step's start
    rise: Array  # the change of <g, s> along it
    change: Array  # that of the value
    blur: Array  # a smaller change of value may be rounding; infinite if there are no values

    @property
    def clearly_lower(self) -> Array:
        return self.change < -self.blur

    @property
    def clearly_higher(self) -> Array:
        return self.change > self.blur

    @property
    def surprise(self) -> Array:
        """The change of value, less what the two slopes imply on a quadratic."""
        return self.change + self.descent - self.rise / 2

    @property
    def line_gain(self) -> Array:
        """How far the value falls to the least point on the line, on a quadratic."""
        return tree.divide(self.descent, self.rise) * self.descent / 2

    def is_better(self, most_bend: float | Array = _MOST_BEND) -> Array:
        """The values decide; where rounding hides their difference, the slopes do."""
        downhill = self.rise <= most_bend * self.descent
        return self.clearly_lower | ~self.clearly_higher & downhill


def contrast(step: Tree, before: Tree, after: Tree, change: Array, blur: Array) -> Contrast:
    """From the gradients `before` and `after` the step."""
    descent, rise = -tree.dot(before, step), tree.dot(tree.sub(after, before), step)
    return Contrast(descent, rise, change.astype(rise.dtype), blur.astype(rise.dtype))


def value_rounding(value: Array, epsilon: float) -> Array:
    return _VALUE_ROUNDINGS * epsilon * jnp.abs(value)


def is_noisy(noise: Array, value: Array, epsilon: float) -> Array:
    return noise > _COARSE_ROUNDINGS * epsilon * abs(value)


def faded_noise(noise: Array, old_value: Array, new_value: Array) -> Array:
    """Noise that was measured at a large value overstates that at a small one."""
    shrunk = noise * tree.divide(jnp.abs(new_value), jnp.abs(old_value)).astype(noise.dtype)
    return jnp.where(jnp.abs(new_value) < jnp.abs(old_value), shrunk, noise)


class Progress(NamedTuple):
    idle: Array  # evaluations since the last progress, as a float so that one may count in part
    least_norm: Array  # the record low of the gradient's norm


def no_progress_yet(like: Tree) -> Progress:
    return Progress(jnp.float32(0), tree.scalar(float(jnp.finfo(jnp.float32).max), like))


def observe(
    progress: Progress,
    lower: Array,
    norm: Array,
    weight: Array | float = 1.0,
    noisy: Array | bool = False,
) -> Progress:
    """Progress is a point known to be `lower`, or a record low of the gradient's norm.

    A `noisy` gradient sets small records by chance.
    """
    record = norm < jnp.where(noisy, _NOISY_NORM_RECORD, _NORM_RECORD) * progress.least_norm
    idle = jnp.where(lower | record, 0, progress.idle + jnp.asarray(weight, jnp.float32))
    return Progress(idle, jnp.where(record, norm, progress.least_norm))
