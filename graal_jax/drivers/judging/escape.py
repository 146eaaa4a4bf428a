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
_KEPT_PACE = 0.4  # near a minimiser a fade slows the march tenfold, or threefold for a quartic
_FULL_PACE = 0.5  # from 0, the first steps grow a variable many times over
_LEAST_FADES = 3
_TAIL_BEND = 0.3, 0.75  # secant steps halve the slope of an exponential
_TAIL_FADE = 0.1, 0.9
_STEADY = 0.75, 2.0  # towards the minimiser of a power up to 12, five strides shrink by more
_LEAST_STRIDE, _LEAST_SLIDES = 2e-3, 5
BARELY_VISIBLE = 100  # times the blur of the value


class Escape(NamedTuple):
    gain: Array  # what a line promised at the last fade
    latest: Array  # and at the last step
    growth: Array  # of the variables since that fade, as a share of their size
    pace: Array  # the growth that came with it
    fades: Array  # in a row, each with a march outwards
    stride: Array  # the growth in the first step down a tail, or 0
    slides: Array  # the like steps that have followed it
    marched: Array  # whether enough slides have ever been seen
    vanishing: Array  # the march is about to drop out of sight, and a challenge must decide
    certain: Array


def init(x0: Tree) -> Escape:
    zero, count, no = tree.scalar(0, x0), jnp.int32(0), jnp.asarray(False)
    return Escape(zero, zero, zero, zero, count, zero, count, no, no, no)


def growth(slope: Tree, s: Tree, reach: Tree, new_reach: Tree) -> Array:
    """How much a step has grown the variables, each weighed by its part in the step's gain."""
    parts = tree.times(*tree.magnitudes((slope, s)))
    grown = tree.over(tree.sub(tree.maximum(new_reach, reach), reach), new_reach)
    return tree.divide(tree.dot(parts, grown), tree.total(parts))


def observe(escape: Escape, step: Contrast, grown: Array, fall: Array, epsilon: float) -> Escape:
    """Take in a step that bettered the best point, which has `grown` by it.

    `fall` is that of the merit since the start.
    """
    gain = jnp.maximum(step.descent, step.line_gain)  # a cautious step alone is no fade
    # If only some variables escape, the rounding of the others is about to hide them.
    invisible = jnp.minimum(step.blur, epsilon * fall)
    escape, faded = _count_fades(_count_slides(escape, step, gain, grown), step, gain, grown)
    slides = escape.slides >= _LEAST_SLIDES
    vanishing = faded & (escape.fades >= _LEAST_FADES) & (gain <= invisible)
    vanishing |= slides & (gain <= BARELY_VISIBLE * invisible)
    vanishing |= escape.vanishing & (step.change >= -BARELY_VISIBLE * step.blur)
    return escape._replace(latest=gain, marched=escape.marched | slides, vanishing=vanishing)


def _count_fades(escape: Escape, step: Contrast, gain: Array, grown: Array) -> tuple[Escape, Array]:
    limits = jnp.finfo(gain.dtype)
    faded = (gain <= _FADE * escape.gain) & (gain > float(limits.tiny / limits.eps))
    revived = (_FADE * gain > escape.gain) & (step.clearly_lower | (escape.gain == 0))
    anew = faded | revived
    # If larger gains come again, the growth that led to them was the way down a valley.
    grown = jnp.where(gain <= escape.gain, escape.growth + grown, 0)
    fades = jnp.where(anew, 0, escape.fades)
    return escape._replace(
        gain=jnp.where(anew, gain, escape.gain),
        growth=jnp.where(anew, 0, grown),
        pace=jnp.where(faded, grown, escape.pace),
        fades=jnp.where(faded & _marches(escape, gain, grown), escape.fades + 1, fades),
    ), faded


def _count_slides(escape: Escape, step: Contrast, gain: Array, grown: Array) -> Escape:
    """A variable that starts far out on a tail has no fades left, but its steps give it away.

    Each stops short, and goes as far as the first for a fraction of the gain.
    """
    on_tail = _within(step.rise, _TAIL_BEND, step.descent) & (grown >= _LEAST_STRIDE)
    alike = _within(grown, _STEADY, escape.stride)
    alike &= _within(gain, _TAIL_FADE, escape.latest)
    return escape._replace(
        stride=jnp.where(on_tail, jnp.where(alike, escape.stride, grown), 0),
        slides=jnp.where(on_tail & alike, escape.slides + 1, 0),
    )


def _within(number: Array, shares: tuple[float, float], whole: Array) -> Array:
    return (shares[0] * whole < number) & (number < shares[1] * whole)


def _marches(escape: Escape, gain: Array, grown: Array) -> Array:
    least = jnp.where(escape.fades < _LEAST_FADES, _FIRST_MARCH, _LAST_MARCH)
    steady = grown >= jnp.maximum(least, _KEPT_PACE * jnp.minimum(escape.pace, _FULL_PACE))
    return steady & (gain > _FADE * escape.latest)  # only a minimiser is reached in a leap


def under_a_penalty(escape: Escape, penalty: Array | None) -> Escape:
    """There, small variables that leave 0 one after another pass for a march. Only slides count."""
    if penalty is None:
        return escape
    return escape._replace(fades=jnp.where(penalty > 0, 0, escape.fades))


def out_of_range(escape: Escape, reach: Tree, merit: Array) -> Array:
    """Where the value is unbounded, nothing fades. A march down a wall ends before underflow."""
    merit = tree.scalar(merit, reach)
    limits = jnp.finfo(merit.dtype)
    overflows = jnp.maximum(tree.peak(reach), -merit) > float(limits.max) ** 0.7
    return overflows | escape.marched & (merit > 0) & (merit < float(limits.tiny) ** 0.7)


def suspected(escape: Escape) -> Array:
    return escape.certain | escape.vanishing | (escape.fades >= _LEAST_FADES)
