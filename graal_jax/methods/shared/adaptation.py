"""Pieces of the stepsize rules that follow the local curvature."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import (
    Evaluation,
    bregman_curvature,
    lipschitz_curvature,
    representable_stepsize,
)

SHRINK_AFTER_NON_FINITE = 0.1

_PROBE_LENGTH = 1e-2  # as a share of |x|, or of 1 if that is more
_RESOLVED_ROUNDINGS = 100


def is_finite(evaluation: Evaluation) -> Array:
    return jnp.isfinite(tree.norm(evaluation.gradient)) & jnp.isfinite(evaluation.loss)


def has_returned(point: Tree, start: Tree) -> Array:
    """Whether a step back has found `start` again. The update from far away may have lost it."""
    rounding = _RESOLVED_ROUNDINGS * tree.epsilon(start) * tree.length(start)
    return tree.length(tree.sub(point, start)) <= rounding


def given_stepsize(stepsize: ArrayLike | None, like: Tree) -> Array:
    """0 for None. A traced one could not be checked, so a negative one becomes NaN."""
    given = tree.scalar(0 if stepsize is None else stepsize, like)
    return jnp.where(given >= 0, given, jnp.nan)


def probe_stepsize(origin: Evaluation) -> Array:
    """The stepsize of a step that is short, yet long enough to show in float32."""
    length = _PROBE_LENGTH * jnp.maximum(tree.length(origin.point), 1)
    grad_norm = tree.norm(origin.gradient)
    return length / jnp.where(grad_norm > 0, grad_norm, 1)


def capped(stepsize: Array, allowance: ArrayLike, curvature: Array) -> Array:
    """min(stepsize, allowance / curvature), where a curvature of 0 sets no limit."""
    limit = tree.divide(jnp.asarray(allowance, curvature.dtype), curvature)
    return jnp.where(stepsize * curvature <= allowance, stepsize, limit)


def usable_stepsize(
    proposed: Array, current: Array, last: Evaluation, new: Evaluation, lag: ArrayLike = 0.0
) -> Array:
    """`proposed`, kept within the dtype's range, and from growing at a fixed point of a prox.

    A step that starts `lag` away from the point can return to it although it is no minimiser.
    """
    grad_norm = tree.norm(new.gradient)
    unmoved = tree.length(tree.sub(new.point, last.point)) == 0
    unmoved &= ~(lag > tree.epsilon(new.point) * current * grad_norm)
    # A long step that moved nothing was undone by the prox. Longer ones would only lose digits.
    pinned = unmoved & (current * grad_norm > tree.length(new.point))
    stepsize = jnp.where(pinned, jnp.minimum(proposed, current), proposed)
    # A traced stepsize could not be checked: let a wrong one surface as a non-finite point.
    return jnp.where(current >= 0, representable_stepsize(stepsize, grad_norm), jnp.nan)


def cocoercive_curvature(x: Evaluation, z: Evaluation, epsilon: float) -> Array:
    """`bregman_curvature`, or the Lipschitz estimate between points a few roundings apart.

    There the former divides by noise. One wild estimate would cripple a method whose stepsize
    cannot grow back quickly.
    """
    resolution = _RESOLVED_ROUNDINGS * tree.epsilon(z.point) * tree.length(z.point)
    distinct = tree.length(tree.sub(x.point, z.point)) > resolution
    return jnp.where(distinct, bregman_curvature(x, z, epsilon), lipschitz_curvature(x, z))


def directional_curvature(x: Evaluation, z: Evaluation, cocoercive: Array) -> Array:
    """2 D / |x - z|^2, from a guarded estimate `cocoercive` of |g(x) - g(z)|^2 / (2 D)."""
    lipschitz = lipschitz_curvature(x, z)
    return lipschitz * tree.divide(lipschitz, cocoercive)


def coupling_weight(state: Any, gamma: Array) -> Array:
    """The alpha of line 5 of Accelerated GRAAL, from a state's stepsize and sum of stepsizes."""
    grown = (1 + gamma) * state.stepsize
    return tree.divide(grown, state.stepsize_sum + grown)
