"""How far the next step may go. These are heuristics of ours.

The radius bounds -g.s, which is the squared length of a full step in the metric. So it has the unit
of the value, and keeps its meaning as the metric changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.best import Secant

_GROWTH, _FLAT_GROWTH = 5.0, 10.0
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1


@stored_as("trust_region")
class TrustRegion(NamedTuple):
    radius: Array  # 0 for no limit
    planned: Array  # -g.s of the step that is being tried
    fraction: Array  # that step over the full one


def init(x0: Tree) -> TrustRegion:
    zero = tree.scalar(0, x0)
    return TrustRegion(radius=zero, planned=zero, fraction=zero + 1)


def resized(region: TrustRegion, step: Secant, accepted: Array, flat: Array) -> TrustRegion:
    """The region after a step, which is `flat` if it was accepted and showed no curvature."""
    grown = jnp.maximum(region.radius, _GROWTH * region.planned)
    grown = jnp.where(flat, _FLAT_GROWTH * region.planned, grown)
    # A little beyond the least point of a parabola.
    rise = jnp.maximum(step.curvature, 2 * (step.change + step.descent))
    shrink = jnp.clip(1.5 * tree.divide(step.descent, rise), _MOST_SHRINK, _LEAST_SHRINK)
    radius = jnp.where(accepted, grown, shrink * region.planned)
    return region._replace(radius=jnp.where(radius < jnp.inf, radius, 0))


def fitted(region: TrustRegion, full: Array, flat: Array) -> TrustRegion:
    """The region with the next step fitted into it, given that the full step has -g.s = `full`.

    After a `flat` step the full length means nothing, so the step goes to the boundary.
    """
    planned = jnp.where(flat, region.radius, jnp.minimum(full, region.radius))
    planned = jnp.where(region.radius > 0, planned, full)
    return region._replace(planned=planned, fraction=tree.divide(planned, full))
