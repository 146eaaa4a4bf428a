"""How far the next step may go. These are heuristics of ours.

The radius bounds -g.s, which is the squared length of a full step in the metric. So it has the unit
of the value, and keeps its meaning as the metric changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.secant import Secant
from graal_jax.numerics.tree import Tree

_LEAST_GROWTH, _FLAT_GROWTH, _MOST_GROWTH = 5.0, 10.0, 100.0
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
_MOST_COMPOUNDING = 4


class TrustRegion(NamedTuple):
    radius: Array  # 0 for no limit
    planned: Array  # -g.s of the step that is being tried
    fraction: Array  # that step over the full one
    failures: Array  # steps rejected in a row


def init(x0: Tree) -> TrustRegion:
    zero = tree.scalar(0, x0)
    return TrustRegion(zero, zero, zero + 1, jnp.int32(0))


def resized(region: TrustRegion, step: Secant, accepted: Array, flat: Array) -> TrustRegion:
    """`flat`: the step was accepted and showed no curvature."""
    # The straighter a step, the more room beyond it.
    room = jnp.clip(0.1 * tree.divide(step.descent, step.curvature), _LEAST_GROWTH, _MOST_GROWTH)
    grown = jnp.maximum(region.radius, room * region.planned)
    grown = jnp.where(flat, _FLAT_GROWTH * region.planned, grown)
    # A little beyond the least point of a parabola. Repeated failures compound the cut.
    rise = jnp.maximum(step.curvature, 2 * (step.change + step.descent))
    shrink = jnp.clip(1.5 * tree.divide(step.descent, rise), _MOST_SHRINK, _LEAST_SHRINK)
    power = jnp.clip(region.failures, 1, _MOST_COMPOUNDING).astype(shrink.dtype)
    radius = jnp.where(accepted, grown, shrink**power * region.planned)
    return region._replace(
        radius=jnp.where(radius < jnp.inf, radius, 0),
        failures=jnp.where(accepted, 0, region.failures + 1),
    )


def fitted(region: TrustRegion, full: Array, flat: Array) -> TrustRegion:
    """For a full step with -g.s = `full`. Where no curvature shows, its length means nothing."""
    planned = jnp.where(flat, region.radius, jnp.minimum(full, region.radius))
    planned = jnp.where(region.radius > 0, planned, full)
    return region._replace(planned=planned, fraction=tree.divide(planned, full))
