"""Whether there seems to be no minimiser.

Near a minimiser the steps shrink as the gains do. Towards an infimum at infinity, as with separable
classes, the gains fade while the point keeps marching outwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.progress import Contrast
from graal_jax.numerics.tree import Tree

_FADE = 1e-2
# For each fade, an exponential tail moves this share of the way at first, and near underflow.
_FIRST_MARCH, _LAST_MARCH = 3e-2, 2e-3
_KEPT_PACE = 0.2  # near a minimiser, a fade of the gains slows the march tenfold
_FULL_PACE = 0.5  # from 0, the first steps grow a variable many times over
_LEAST_FADES = 3


class Escape(NamedTuple):
    gain: Array  # what a line promised at the last fade
    latest: Array  # and at the last step
    growth: Array  # of the variables since that fade, as a share of their size
    pace: Array  # the growth that came with it
    fades: Array  # in a row, each with a march outwards
    certain: Array


def init(x0: Tree) -> Escape:
    zero = tree.scalar(0, x0)
    return Escape(zero, zero, zero, zero, jnp.int32(0), jnp.asarray(False))


def growth(slope: Tree, s: Tree, reach: Tree, new_reach: Tree) -> Array:
    """How much a step has grown the variables, each weighed by its part in the step's gain."""
    parts = tree.times(*tree.magnitudes((slope, s)))
    grown = tree.over(tree.sub(new_reach, reach), new_reach)
    return tree.divide(tree.dot(parts, grown), tree.total(parts))


def observe(escape: Escape, step: Contrast, grown: Array, fall_rounding: Array) -> Escape:
    """Take in a step that bettered the best point, which has `grown` by it.

    `fall_rounding` is one rounding of the merit's fall since the start.
    """
    gain = jnp.maximum(step.descent, step.line_gain)  # a cautious step alone is no fade
    limits, grown = jnp.finfo(gain.dtype), escape.growth + grown
    faded = (gain <= _FADE * escape.gain) & (gain > float(limits.tiny / limits.eps))
    revived = (_FADE * gain > escape.gain) & (step.clearly_lower | (escape.gain == 0))
    anew = faded | revived
    fades = jnp.where(anew, 0, escape.fades)
    fades = jnp.where(faded & _marches(escape, gain, grown), escape.fades + 1, fades)
    # If only some variables escape, the rounding of the others is about to hide them.
    invisible = (fades >= _LEAST_FADES) & (gain <= jnp.minimum(step.blur, fall_rounding))
    return Escape(
        gain=jnp.where(anew, gain, escape.gain),
        latest=gain,
        growth=jnp.where(anew, 0, grown),
        pace=jnp.where(faded, grown, escape.pace),
        fades=fades,
        certain=escape.certain | faded & invisible,
    )


def _marches(escape: Escape, gain: Array, grown: Array) -> Array:
    least = jnp.where(escape.fades < _LEAST_FADES, _FIRST_MARCH, _LAST_MARCH)
    steady = grown >= jnp.maximum(least, _KEPT_PACE * jnp.minimum(escape.pace, _FULL_PACE))
    return steady & (gain > _FADE * escape.latest)  # only a minimiser is reached in a leap


def out_of_range(reach: Tree, merit: Array) -> Array:
    """Where the value is unbounded, nothing fades."""
    extent = jnp.maximum(tree.peak(reach), -tree.scalar(merit, reach))
    return extent > float(jnp.finfo(extent.dtype).max) ** 0.7


def suspected(escape: Escape) -> Array:
    return escape.certain | (escape.fades >= _LEAST_FADES)
