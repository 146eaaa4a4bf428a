"""Whether there seems to be no minimiser.

Near a minimiser the steps shrink as the gains do. Towards an infimum at infinity, as with separable
classes, the gains fade while the point keeps marching outwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._progress import Contrast
from graal_jax._tree import Tree

_FADE = 1e-2
# For each fade, an exponential tail moves this share of the way at first, and near underflow.
_FIRST_MARCH, _LAST_MARCH = 3e-2, 2e-3
_KEPT_PACE = 0.2  # near a minimiser, a fade of the gains slows the march tenfold
_FULL_PACE = 0.5  # from 0, the first steps grow a variable many times over
_LEAST_FADES = 3


class Escape(NamedTuple):
    gain: Array  # what a line promised at the last fade
    latest: Array  # and at the last step
    growth: Array  # of the variables since then, as a share of their size
    pace: Array  # the growth that came with the last fade
    fades: Array  # in a row, each with a march outwards
    certain: Array


def init(x0: Tree) -> Escape:
    zero = tree.scalar(0, x0)
    return Escape(zero, zero, zero, zero, jnp.int32(0), jnp.asarray(False))


def observe(
    escape: Escape,
    step: Contrast,
    reach: Tree,
    new_reach: Tree,
    merit: Array,
    fall: Array,
    epsilon: float,
) -> Escape:
    """Take in a step that bettered the best point."""
    gain = jnp.maximum(step.descent, step.line_gain)  # a cautious step alone is no fade
    limits = jnp.finfo(gain.dtype)
    growth = escape.growth + tree.peak(tree.over(tree.sub(new_reach, reach), new_reach))
    faded = (gain <= _FADE * escape.gain) & (gain > float(limits.tiny / limits.eps))
    revived = _FADE * gain > escape.gain
    least = jnp.where(escape.fades < _LEAST_FADES, _FIRST_MARCH, _LAST_MARCH)
    marches = growth >= jnp.maximum(least, _KEPT_PACE * jnp.minimum(escape.pace, _FULL_PACE))
    marches &= gain > _FADE * escape.latest  # only a minimiser is reached in a leap
    fades = jnp.where(
        faded & marches, escape.fades + 1, jnp.where(faded | revived, 0, escape.fades)
    )
    # If only some variables escape, the rounding of the others is about to hide them.
    invisible = (
        faded & (fades >= _LEAST_FADES) & (gain <= epsilon * jnp.minimum(jnp.abs(merit), fall))
    )
    out_of_range = jnp.maximum(tree.peak(new_reach), -merit) > float(limits.max) ** 0.7
    return Escape(
        gain=jnp.where(faded | revived, gain, escape.gain),
        latest=gain,
        growth=jnp.where(faded | revived, 0, growth),
        pace=jnp.where(faded, growth, escape.pace),
        fades=fades,
        certain=escape.certain | invisible | out_of_range,
    )


def suspected(escape: Escape) -> Array:
    return escape.certain | (escape.fades >= _LEAST_FADES)
