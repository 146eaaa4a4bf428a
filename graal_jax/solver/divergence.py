"""Whether there seems to be no minimiser. This is a heuristic of ours.

Near a minimiser the steps shrink as the gains do. Towards an infimum at infinity, as with separable
classes, the gains shrink while the point keeps growing. An unbounded objective falls along a line
until rounding hides the fall, and the solve must stop before that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import frozen
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.methods.shared.best import Best
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible
from graal_jax.solver.tolerance import Tolerance

_LEAST_GROWTH, _LEAST_STEPS = 1e-3, 6
_LEAST_CURVATURE, _MOST_CURVATURE = 0.1, 0.9
_BARELY_VISIBLE = 100.0
_INVISIBLE_POWER = 1.4  # of the machine epsilon
_PLUNGE, _LINE_ROUNDINGS = 1e4, 30


@stored_as("divergence")
class Divergence(NamedTuple):
    steps: Array  # recent ones that grew the point and stopped short
    suspected: Array  # their gains are about to drop out of sight
    certain: Array
    depth: Array  # a value this far below 0 calls for a test; at first 0, or inf on a bounded set

    def has_plunged(self, loss: Array) -> Array:
        return (self.depth > 0) & (loss.astype(self.depth.dtype) < -self.depth)


def is_confined(prox: Prox | None, like: Tree) -> Array | bool:
    """Whether the prox's domain is bounded: two opposite points far away both project nearby."""
    if prox is None or prox.has_unbounded_domain:
        return False
    far = float(jnp.finfo(tree.scalar_dtype(like)).max) ** 0.4
    direction = tree.scattered(tree.widen(like), 0)

    def comes_back(length: float) -> Array:
        return tree.peak(feasible(prox, tree.scale(length, direction))) < far**0.8

    return frozen(lambda: comes_back(far) & comes_back(-far))


def tested(
    old: Divergence, best: Best, gain: Array, rise: Array, passed: Array, tolerance: Tolerance
) -> Divergence:
    """After a convergence test. `rise` is that of the value if each variable moved by its size."""
    # On a tail Newton's step is never short, so only its gain counts.
    nothing_left = old.suspected & (gain <= _BARELY_VISIBLE * best.step.noise)
    # A value that has all but vanished on the way out can pass for an exact fit.
    is_nearly_zero = tolerance.value <= tolerance.epsilon**2 * tolerance.fall
    goes_on_falling = (gain > tolerance.value / 4) & (old.steps >= _LEAST_STEPS)
    vanished = passed & is_nearly_zero & goes_on_falling
    # Along a straight line the fall grows as the distance, and the rounding as its square.
    room = tolerance.fall / (_LINE_ROUNDINGS * tolerance.epsilon * rise)
    plunged = old.has_plunged(best.loss)
    depth = jnp.where(plunged, jnp.fmax(room, 2) * tolerance.value, old.depth)
    sinks_into_rounding = plunged & (room < 1)
    return old._replace(certain=nothing_left | vanished | sinks_into_rounding, depth=depth)


def init(zero: Array) -> Divergence:
    return Divergence(jnp.int32(0), jnp.asarray(False), jnp.asarray(False), zero)


def observe(old: Divergence, best: Best, typical: Tree, tolerance: Tolerance) -> Divergence:
    """`typical` holds the largest size of each variable before the latest evaluation."""
    step, on_tail = best.step, _is_a_step_along_a_tail(best, typical)
    # Noise can spoil a step on a long tail, so the count is only halved.
    steps = jnp.where(on_tail, old.steps + 1, jnp.where(best.accepted, old.steps >> 1, old.steps))
    on_long_tail = on_tail & (steps >= _LEAST_STEPS)

    invisible = tolerance.epsilon**_INVISIBLE_POWER * jnp.minimum(tolerance.value, tolerance.fall)
    gains_vanish = on_long_tail & (step.descent <= invisible)
    fell_visibly = best.accepted & (step.change < -_BARELY_VISIBLE * step.noise)
    suspected = gains_vanish | (old.suspected & ~fell_visibly)

    limits = jnp.finfo(step.descent.dtype)
    underflows = (tolerance.value < float(limits.tiny) ** 0.7) & (best.loss > 0)
    overflows = jnp.maximum(tree.peak(best.point), -best.loss) > float(limits.max) ** 0.7
    certain = old.certain | overflows | (on_long_tail & underflows)

    # The start's value, or the first step's descent.
    scale = jnp.maximum(jnp.abs(best.loss.astype(old.depth.dtype) + tolerance.fall), step.descent)
    depth = jnp.where((old.depth == 0) & (step.descent > 0), _PLUNGE * scale, old.depth)
    return Divergence(steps, suspected, certain, depth)


def _is_a_step_along_a_tail(best: Best, typical: Tree) -> Array:
    """An accepted step that grew the point, and after which the slope is less but still falls."""
    step = best.step
    growth = tree.peak(abs(Vector(best.point)) / Vector(typical)) - 1
    curved = _LEAST_CURVATURE * step.descent < step.curvature
    stopped_short = step.curvature < _MOST_CURVATURE * step.descent
    return best.accepted & curved & stopped_short & (growth > _LEAST_GROWTH)
