"""Whether there seems to be no minimiser.

Near a minimiser the steps shrink as the gains do. Towards an infimum at infinity, as with separable
classes, the gains fade while the point keeps marching outwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree

_FADE = 1e-2
_MARCH = 2e-3  # an exponential tail moves this share of the way for each fade, even near underflow
_LEAST_FADES = 4


class Escape(NamedTuple):
    gain: Array  # that of a step at the last fade, or the largest since
    growth: Array  # of the variables since then, as a share of their size
    fades: Array  # in a row, each with a march outwards
    certain: Array


def init(x0: Tree) -> Escape:
    zero = tree.scalar(0, x0)
    return Escape(zero, zero, jnp.int32(0), jnp.asarray(False))


def observe(
    escape: Escape, gain: Array, reach: Tree, new_reach: Tree, merit: Array, epsilon: float
) -> Escape:
    """Take in a step that bettered the best point. `gain` is the fall that its slope promised."""
    limits = jnp.finfo(gain.dtype)
    growth = escape.growth + tree.peak(tree.over(tree.sub(new_reach, reach), new_reach))
    faded = (gain <= _FADE * escape.gain) & (gain > float(limits.tiny / limits.eps))
    fades = jnp.where(faded, jnp.where(growth >= _MARCH, escape.fades + 1, 0), escape.fades)
    # If only some variables escape, the rounding of the others is about to hide them.
    invisible = faded & (fades >= _LEAST_FADES) & (gain <= epsilon**1.5 * merit)
    out_of_range = tree.peak(new_reach) > float(limits.max) ** 0.7
    return Escape(
        gain=jnp.where(faded, gain, jnp.maximum(escape.gain, gain)),
        growth=jnp.where(faded, 0, growth),
        fades=fades,
        certain=escape.certain | invisible | out_of_range,
    )


def suspected(escape: Escape) -> Array:
    return escape.certain | (escape.fades >= _LEAST_FADES)
