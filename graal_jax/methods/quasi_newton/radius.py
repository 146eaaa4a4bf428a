"""How far the next step may go. These are heuristics of ours."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.progress import Contrast

_LEAST_GROWTH, _BLIND_GROWTH, _MOST_GROWTH = 5.0, 10.0, 100.0
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
_MOST_COMPOUNDING = 4


class Radius(NamedTuple):
    """Lengths are measured in the learned scale."""

    limit: Array  # the longest step allowed
    tried: Array  # the length of the step being tried
    fraction: Array  # that length over the full step's
    failures: Array  # steps rejected in a row


def after_success(radius: Radius, step: Contrast, length: Array, blind: Array) -> Array:
    """The straighter the step, the more room beyond it. `blind`: it saw no curvature at all."""
    room = jnp.clip(0.1 * tree.divide(step.descent, step.rise), _LEAST_GROWTH, _MOST_GROWTH)
    further = _BLIND_GROWTH * jnp.maximum(length, radius.tried)
    return jnp.where(blind, further, jnp.maximum(radius.limit, room * length))


def after_failure(radius: Radius, step: Contrast, length: Array, finite: Array) -> Array:
    """A little beyond the least point of a parabola; repeated failures compound the cut."""
    rise = jnp.where(step.clearly_higher, 2 * (step.change + step.descent), step.rise)
    least = jnp.where(finite, tree.divide(step.descent, rise), 0)
    shrink = jnp.clip(1.5 * least, _MOST_SHRINK, _LEAST_SHRINK)
    power = jnp.clip(radius.failures, 1, _MOST_COMPOUNDING).astype(shrink.dtype)
    return shrink**power * jnp.where(length > 0, length, radius.tried)


def put_off(radius: Radius) -> Radius:
    """Another step goes first. If that shows nothing, the planned one follows at its own length."""
    return radius._replace(tried=radius.tried / _BLIND_GROWTH)


def widest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.8
