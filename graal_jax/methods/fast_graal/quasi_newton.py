"""Full steps in the learned metric, each judged by the gradient at its end.

There is no search along a line: a step that fails still teaches the metric, and the next one starts
from the same base, in a new direction and within a smaller radius.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _proximal as proximal
from graal_jax import _tree as tree
from graal_jax._curvature import longest_step
from graal_jax._tree import Tree
from graal_jax.methods.fast_graal import metric as metrics
from graal_jax.methods.fast_graal.reading import Reading

# A step's `bend` is the change of slope along it over the first slope: 1 at a line's minimum, and
# on a quadratic 2 where the value is back at its start.
_MOST_BEND = 1.9
_WALL_BEND = 100.0  # beyond this the pair tells of a distant wall, not of the base's surroundings
_EXPANSION, _BLIND_EXPANSION = 5.0, 10.0


class QuasiNewton(NamedTuple):
    base: Tree  # the last accepted point
    base_gradient: Tree
    base_penalty: Array
    base_scales: proximal.Scales
    metric: metrics.Metric
    radius: Array  # the longest step allowed
    length: Array  # that of the step being tried
    penalty_change: Array  # h along that step
    stepsize: Array  # length over gradient norm; before the first step the user's, or 0 to probe
    short_stepsize: Array  # <s, y> / |y|^2 of the last usable pair


def init(x0: Tree, stepsize: Array, memory: int) -> QuasiNewton:
    zero = jnp.zeros_like(stepsize)
    scales, metric = proximal.Scales(zero, zero), metrics.init(x0, memory)
    zeros = tree.zeros_like(x0)
    return QuasiNewton(x0, zeros, zero, scales, metric, zero, zero, zero, stepsize, zero)


def advance(
    state: QuasiNewton, new: Reading, first: Array, following: Array, prox: Any
) -> tuple[Tree, QuasiNewton]:
    """With `following`, another part chose this point, so it is accepted as it is."""
    # Gradients are divided by their size first, so that no product overflows.
    unit = tree.reciprocal(jnp.maximum(new.scales.force, state.base_scales.force))
    s = tree.sub(new.point, state.base)
    y = tree.scale(unit, tree.sub(new.gradient, state.base_gradient))
    rise = tree.dot(s, y)
    descent = -tree.dot(tree.scale(unit, state.base_gradient), s) - unit * state.penalty_change
    accept = new.finite & (first | following | (rise <= _MOST_BEND * descent))
    wall = (descent > 0) & (rise > _WALL_BEND * descent)
    usable = new.finite & ~first & ~wall & (rise > 0)
    short = unit * tree.divide(rise, tree.dot(y, y))

    arrived = (new.point, new.gradient, new.penalty, new.scales)
    base, gradient, penalty, scales = tree.select(accept, arrived, tuple(state[:4]))
    probe = jnp.where(state.stepsize == 0, new.probe_length(), state.stepsize * scales.force)
    short = jnp.where(usable, short, state.short_stepsize)
    short = jnp.where(first, tree.divide(probe, scales.force), short)
    # At the origin the length of the steps is the only scale there is.
    extent = scales._replace(size=jnp.maximum(scales.size, jnp.where(first, probe, state.length)))
    face = _Face(prox, base, gradient, proximal.measuring_stepsize(extent, short))

    if prox is not None:
        y = face.project(y)
        rise = tree.dot(s, y)
        usable &= rise > 0.1 * short * tree.divide(tree.dot(y, y), unit)
    # Scale the pair so that <s, y> = 1 for the true y.
    per_rise = jnp.where(usable, tree.reciprocal(tree.sqrt(rise)), 0)
    root = tree.sqrt(unit)
    s_scaled, y_scaled = tree.scale(per_rise * root, s), tree.scale(tree.divide(per_rise, root), y)
    metric = metrics.learn(state.metric, s_scaled, y_scaled, usable)

    # Where no curvature was seen the metric has nothing to say about length: go much further.
    blind = first | accept & ~usable & (rise <= 0.1 * descent)
    shrink = jnp.clip(jnp.where(new.finite, 1.5 * tree.divide(descent, rise), 0), 0.1, 0.5)
    radius = jnp.where(accept, jnp.maximum(state.radius, _EXPANSION * state.length), 0)
    radius = jnp.where(accept, radius, shrink * state.length)
    further = jnp.maximum(_BLIND_EXPANSION * state.length, new.shortest_length())
    radius = jnp.where(first, probe, jnp.where(blind, further, radius))
    radius = jnp.minimum(radius, longest_step(radius.dtype))

    direction = face.direction(metric, first)
    full_length = tree.norm(direction)
    length = jnp.where(blind, radius, jnp.minimum(full_length, radius))
    length = jnp.where((full_length > 0) & jnp.isfinite(full_length), length, 0)
    step = tree.scale(tree.divide(length, full_length), direction)
    step = tree.select(length > 0, step, tree.zeros_like(step))
    target, penalty_change = face.land(step, length, penalty, scales)
    stepsize = tree.divide(length, scales.force)
    return target, QuasiNewton(
        base, gradient, penalty, scales, metric, radius, length, penalty_change, stepsize, short
    )


class _Face:
    """The directions in which the prox leaves the base free to move; without a prox, all of them.

    They are the range of the prox's Jacobian, so this works for any operator. The metric acts on
    them, and the others take a proximal gradient step, as in Bertsekas's two-metric method.
    """

    def __init__(self, prox: Any, base: Tree, gradient: Tree, stepsize: Array) -> None:
        self.prox, self.base, self.gradient, self.stepsize = prox, base, gradient, stepsize
        if prox is not None:
            moved = tree.add_scaled(base, -stepsize, gradient)
            landing, self.project = jax.linearize(lambda point: prox(point, stepsize), moved)
            self.move = tree.sub(landing, base)
            self.subgradient = tree.scale(tree.reciprocal(stepsize), tree.sub(moved, landing))

    def direction(self, metric: metrics.Metric, first: Array) -> Tree:
        if self.prox is None:
            return tree.scale(-1, metrics.apply(metric, self.gradient))
        residual = self.project(jax.tree.map(jnp.add, self.gradient, self.subgradient))
        free = tree.add_scaled(self.move, 1, metrics.apply(metric, residual))
        return tree.select(first, self.move, tree.sub(self.move, self.project(free)))

    def land(
        self, step: Tree, length: Array, penalty: Array, scales: proximal.Scales
    ) -> tuple[Tree, Array]:
        """The feasible end of a step, and the change of the penalty along it."""
        target = tree.add_scaled(self.base, 1, step)
        if self.prox is None:
            return target, jnp.zeros_like(length)
        # Pushing along the subgradient and applying the prox changes nothing on the face, but stops
        # a step at the face's edge: an entry that would change sign under l1 ends at exactly 0.
        stepsize = jnp.maximum(self.stepsize, 2 * tree.divide(length, scales.force))
        pushed = tree.add_scaled(target, stepsize, self.subgradient)
        target = self.prox(pushed, stepsize)
        # Convexity brackets the change, which a difference of penalties loses to rounding.
        s = tree.sub(target, self.base)
        most = tree.divide(tree.dot(tree.sub(pushed, target), s), stepsize)
        least = jnp.minimum(tree.dot(self.subgradient, s), most)
        return target, jnp.clip(self.prox.penalty(target) - penalty, least, most)
