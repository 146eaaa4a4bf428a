"""Whether a step is accepted, and whether it is learned from. These are heuristics of ours."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.progress import Contrast, Progress

_STRAIGHT = 0.25  # a step with less bend saw one slope throughout
_NOISE_MARGIN = 10.0
_PATIENCE = 60
_WALL_BEND = 100.0
_QUADRATIC_FIT = 0.1
_FEWEST_ROUNDINGS = 16


class Doubt(NamedTuple):
    """How far the values are trusted."""

    noise: Array  # a change of value up to this is left to the slopes
    raised: Array  # whether a value has contradicted the slopes since the last accepted step


def accepts(step: Contrast, progress: Progress, unasked: Array) -> Array:
    """Without progress for long, only a slope that still falls will do: convexity proves it."""
    proven = step.is_better(most_bend=1.0)
    own = jnp.where(progress.idle < _PATIENCE, step.is_better(), proven)
    return jnp.where(unasked, step.clearly_lower, own)


def weigh_values(doubt: Doubt, step: Contrast, accepted: Array) -> Doubt:
    """Take a rise for noise once two straight, downhill steps in a row have shown one.

    One such step may have jumped a hill, but hardly the shorter one after it too. Either the values
    are rounded coarsely, or a link of a chain, such as weight decay, has changed the gradient.
    """
    contradicts = step.clearly_higher & (jnp.abs(step.rise) < _STRAIGHT * step.descent)
    noise = jnp.where(contradicts & doubt.raised, _NOISE_MARGIN * step.surprise, 0)
    return Doubt(jnp.maximum(doubt.noise, noise), ~accepted & (doubt.raised | contradicts))


def shows_curvature(step: Contrast, epsilon: float) -> Array:
    rounding = _FEWEST_ROUNDINGS * epsilon * jnp.abs(step.descent)
    return (step.rise > rounding) & jnp.isfinite(step.rise)


def hit_a_wall(step: Contrast) -> Array:
    """Whether the step tells of somewhere far off, and not of the base's surroundings."""
    quadratic = jnp.isfinite(step.blur) & (jnp.abs(step.surprise) <= _QUADRATIC_FIT * step.rise)
    return (step.rise > _WALL_BEND * jnp.abs(step.descent)) & ~quadratic


def overshoot(step: Contrast) -> Array:
    """How many times too long the step was. The steepness of a wall overstates that."""
    bend = jnp.abs(tree.divide(step.rise, step.descent))
    return jnp.where(
        hit_a_wall(step) & jnp.isfinite(step.blur), jnp.minimum(bend, _WALL_BEND**2), bend
    )
