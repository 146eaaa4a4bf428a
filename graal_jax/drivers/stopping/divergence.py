"""Whether there seems to be no minimiser. This is a heuristic of ours.

Near a minimiser the steps shrink as the gains do. Towards an infimum at infinity, as with separable
classes, the gains fade while the point keeps growing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.stopping.tolerance import Tolerance
from graal_jax.numerics import tree
from graal_jax.numerics.best import Best
from graal_jax.numerics.tree import Tree

_LEAST_GROWTH, _LEAST_STEPS = 1e-3, 6
_LEAST_BEND, _MOST_BEND = 0.1, 0.9
_BARELY_VISIBLE = 100.0
_FADED = 1.4


class Divergence(NamedTuple):
    steps: Array  # recent ones that grew the point and stopped short
    suspected: Array  # their gains are about to drop out of sight
    certain: Array


def confirmed(
    divergence: Divergence, gain: Array, passed: Array, noise: Array, tolerance: Tolerance
) -> Array:
    """After a convergence test. On a tail its step is never short, so only its gain counts.

    A value that has all but vanished on the way out can pass for an exact fit.
    """
    vanished = tolerance.value <= tolerance.epsilon**2 * tolerance.fall
    nothing_left = divergence.suspected & (gain <= _BARELY_VISIBLE * noise)
    return nothing_left | passed & vanished & (gain > tolerance.value / 4) & (
        divergence.steps >= _LEAST_STEPS
    )


def init() -> Divergence:
    return Divergence(jnp.int32(0), jnp.asarray(False), jnp.asarray(False))


def observe(old: Divergence, best: Best, typical: Tree, tolerance: Tolerance) -> Divergence:
    """`typical` holds the largest size of each variable before the latest evaluation."""
    step, limits = best.step, jnp.finfo(best.step.descent.dtype)
    growth = tree.peak(tree.over(tree.magnitudes(best.point), typical)) - 1
    short = (_LEAST_BEND * step.descent < step.curvature) & (
        step.curvature < _MOST_BEND * step.descent
    )
    on_tail = best.accepted & short & (growth > _LEAST_GROWTH)
    # Noise can spoil a step on a long tail, so the count is only halved.
    steps = jnp.where(on_tail, old.steps + 1, jnp.where(best.accepted, old.steps >> 1, old.steps))
    marked = on_tail & (steps >= _LEAST_STEPS)
    invisible = tolerance.epsilon**_FADED * jnp.minimum(tolerance.value, tolerance.fall)
    underflows = tolerance.value < float(limits.tiny) ** 0.7
    fading = marked & (step.descent <= invisible)
    suspected = fading | old.suspected & ~(
        best.accepted & (step.change < -_BARELY_VISIBLE * step.noise)
    )
    overflows = jnp.maximum(tree.peak(best.point), -best.loss) > float(limits.max) ** 0.7
    certain = old.certain | overflows | marked & underflows & (best.loss > 0)
    return Divergence(steps, suspected, certain)
