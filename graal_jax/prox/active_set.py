"""The directions in which a prox leaves a point free to move; without a prox, all of them.

They are the range of the prox's Jacobian J, so this works for any operator. Every entry of a
separable prox has its own stepsize, so the units of the variables do not matter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox import Prox, proximal

_FEWEST_ROUNDINGS = 16  # a shorter step could not leave a bound
_SHORT_FROM_ORIGIN = 1e-15


def face_at(
    prox: Any, point: Tree, gradient: Tree, preferred: Tree, sizes: Tree, push: Tree = None
) -> "Face":
    """`preferred` holds a stepsize for each entry, or 0, and `sizes` each entry's size."""
    if prox is None:
        return Face(point, gradient)
    return ProxFace(prox, point, gradient, _stepsizes(prox, gradient, preferred, sizes), push)


def face_by_curvature(
    prox: Prox | None, x: Tree, g: Tree, curvature: Array | None, sizes: Tree, push: Tree = None
) -> "Face":
    """The face of the prox, as the drivers find it."""
    stepsize = 0 if curvature is None else 0.5 * tree.reciprocal(curvature)
    stepsizes = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) + jnp.asarray(stepsize, leaf.dtype), sizes
    )
    return face_at(prox, x, g, stepsizes, sizes, push)


class Face:
    """The whole space."""

    has_edges = False

    def __init__(self, point: Tree, gradient: Tree) -> None:
        self.point, self.gradient = point, gradient
        self.free_slope = gradient  # the gradient of f + h along the face
        self.slope = gradient  # with the subgradient at the entries that are about to be pinned
        self.pinning = tree.zeros_like(point)  # their step to the face

    def project(self, vector: Tree) -> Tree:
        return vector

    def project_slope(self, slope: Tree) -> Tree:
        """The transpose of `project`, which is for steps."""
        return slope

    def prox_hessian(self, step: Tree) -> Tree:
        """The change of the prox's subgradient along a step on the face."""
        return tree.zeros_like(step)

    def direction(self, free_step: Tree) -> Tree:
        """`free_step` on the face, and pinning off it."""
        return free_step

    def slope_sizes(self, gradient: Tree) -> Tree:
        """How hard each entry is pulled. At an edge the slope is what the prox leaves of that."""
        return tree.magnitudes(gradient)

    def slope_rounding(self, scale: Tree) -> Array | float:
        """The scaled length of the error that the prox adds to the slope."""
        return 0.0

    def slack(self) -> Array:
        """The e with F(u) >= F(point) + <slope, u - point> - e for all u, where F = f + h."""
        return tree.scalar(0, self.point)

    def land(self, step: Tree) -> Tree:
        """The feasible end of a step."""
        return tree.add(self.point, step)

    def penalty_change(self, target: Tree) -> Array:
        return tree.scalar(0, target)


class ProxFace(Face):
    has_edges = True

    def __init__(
        self, prox: Any, point: Tree, gradient: Tree, stepsizes: Tree, push: Tree = None
    ) -> None:
        """The face is where the prox puts a step against the gradient, or else along `push`."""
        self.point, self.gradient, self._prox, self.stepsizes = point, gradient, prox, stepsizes
        push = tree.scale(-1, gradient) if push is None else push
        moved = tree.add(point, tree.times(stepsizes, push))
        landing, self._jacobian = _linearised(lambda x: prox.apply(x, stepsizes), moved)
        if not prox.is_built_in:  # The derivative of a norm is NaN at 0, where it holds a point.
            linear = self._jacobian
            self._jacobian = lambda v: jax.tree.map(
                lambda a: jnp.where(jnp.isnan(a), 0, a), linear(v)
            )
        self._move = tree.sub(landing, point)
        self.subgradient = tree.over(tree.sub(moved, landing), stepsizes)
        if prox.is_built_in:
            self.subgradient = self._without_rounding(self.subgradient, moved)
        self.free_slope = self.project_slope(tree.add(gradient, self.subgradient))
        self.pinning = tree.sub(self._move, self.project(self._move))
        self.slope = tree.sub(self.free_slope, tree.over(self.pinning, stepsizes))

    def _without_rounding(self, subgradient: Tree, moved: Tree) -> Tree:
        """A difference of points rounds v, but the derivative in the stepsize is exactly -J v."""
        t = self.stepsizes
        _, drift = jax.jvp(lambda t: self._prox.apply(moved, t), (t,), (t,))
        return tree.sub(tree.sub(subgradient, self.project_slope(subgradient)), tree.over(drift, t))

    def project(self, vector: Tree) -> Tree:
        return self._jacobian(vector)

    def project_slope(self, slope: Tree) -> Tree:
        if not self._prox.is_oblique:
            return self.project(slope)
        # J times the stepsizes is symmetric.
        return tree.over(self.project(tree.times(self.stepsizes, slope)), self.stepsizes)

    def prox_hessian(self, step: Tree) -> Tree:
        # On the face, J is the inverse of I + t h''.
        return tree.over(self.project(tree.sub(step, self.project(step))), self.stepsizes)

    def direction(self, free_step: Tree) -> Tree:
        return tree.add(self.pinning, self.project(free_step))

    def slope_sizes(self, gradient: Tree) -> Tree:
        def size(x: Array, gradient: Array, slope: Array) -> Array:
            # Under an equation, the entry that gives way most has next to no slope left.
            at_edge = (x == 0) | (slope == 0) | self._prox.is_oblique
            return jnp.maximum(jnp.abs(slope), jnp.where(at_edge, jnp.abs(gradient), 0))

        return jax.tree.map(size, self.point, gradient, self.slope)

    def slope_rounding(self, scale: Tree) -> Array | float:
        if self._prox.is_built_in:
            return 0.0
        errors = tree.over(tree.magnitudes(self.point), self.stepsizes)
        return tree.epsilon(self.point) * tree.length(tree.times(scale, self.project(errors)))

    def slack(self) -> Array:
        landing = tree.add(self.point, self._move)
        fall = self._prox.penalty(self.point) - self._prox.penalty(landing)
        return jnp.maximum(fall + tree.dot(self.subgradient, self._move), 0)

    def land(self, step: Tree) -> Tree:
        return self._stopped(step, self.subgradient)[0]

    def land_balanced(self, step: Tree, gradient: Tree) -> tuple[Tree, Tree]:
        """With the subgradient there, for a step that ends at the least point of the face.

        The penalty's slope has then changed so that it cancels the `gradient` at that end.
        """
        if self._prox.is_oblique:  # Those faces are flat.
            return self._stopped(step, self.subgradient)
        excess = tree.add(gradient, self.subgradient)
        change = where_free(self.project(excess), excess)
        return self._stopped(step, tree.sub(self.subgradient, change))

    def _stopped(self, step: Tree, subgradient: Tree) -> tuple[Tree, Tree]:
        # Pushing along the subgradient and applying the prox changes nothing on the face. With a
        # long stepsize it stops a step at the edge: an entry that would change sign ends at 0.
        parts = map(self._prox.block_means, tree.magnitudes((step, self.subgradient)))
        t = jax.tree.map(_stopping_stepsize, self.stepsizes, *parts)
        pushed = tree.add(tree.add(self.point, step), tree.times(t, subgradient))
        landing = self._prox.apply(pushed, t)
        return landing, tree.over(tree.sub(pushed, landing), t)

    def penalty_change(self, target: Tree) -> Array:
        start = self._prox.penalty(self.point)
        change = self._prox.penalty(target) - start
        linear = tree.dot(self.subgradient, tree.sub(target, self.point))
        # A difference of penalties loses a small change to rounding.
        rounding = _FEWEST_ROUNDINGS * tree.epsilon(target) * jnp.abs(start)
        return jnp.where(jnp.abs(change - linear) <= rounding, linear, change)

    def stepsizes_near(self, preferred: Tree) -> Tree:
        """Those of a whole step, however far it goes."""
        curvatures = self._prox.block_means(jax.tree.map(tree.reciprocal, preferred))
        return tree.maximum(self.stepsizes, jax.tree.map(tree.reciprocal, curvatures))

    def moved_to(self, point: Tree, gradient: Tree, stepsizes: Tree, push: Tree) -> "ProxFace":
        return ProxFace(self._prox, point, gradient, stepsizes, push)


def where_free(projected: Tree, whole: Tree) -> Tree:
    """`whole`, with 0 for the entries that its projection shows to be held."""
    return jax.tree.map(lambda part, entry: jnp.where(part == 0, 0, entry), projected, whole)


def _stopping_stepsize(stepsize: Array, length: Array, slope: Array) -> Array:
    return jnp.clip(2 * tree.divide(length, slope), stepsize, _largest(stepsize))


def _largest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.9


def short_stepsizes(prox: Any, x: Tree, gradient: Tree) -> Tree:
    """Those with which the gradient moves each entry by 1% of its size."""
    sizes = tree.magnitudes(x)
    return _stepsizes(prox, gradient, tree.over(sizes, tree.magnitudes(gradient)), sizes)


def _stepsizes(prox: Any, gradient: Tree, preferred: Tree, sizes: Tree) -> Tree:
    """The stepsizes nearest to `preferred` whose step is neither lost to rounding nor far."""
    exact = prox.is_built_in
    shortest = _FEWEST_ROUNDINGS * tree.epsilon(gradient) if exact else proximal.SHORTEST_STEP
    from_origin = _SHORT_FROM_ORIGIN if exact else proximal.LONGEST_STEP

    def fit(curvature: Array, size: Array, slope: Array) -> Array:
        wanted, crossing = tree.reciprocal(curvature), tree.divide(size, slope)
        near = jnp.clip(wanted, shortest * crossing, proximal.LONGEST_STEP * crossing)
        blind = jnp.where(slope > 0, from_origin * tree.reciprocal(slope), from_origin)
        stepsize = jnp.where(crossing > 0, near, jnp.where(wanted > 0, wanted, blind))
        largest = _largest(stepsize)
        return jnp.clip(stepsize, 1 / largest, largest / jnp.maximum(slope, 1))

    amounts = jax.tree.map(tree.reciprocal, preferred), sizes, tree.magnitudes(gradient)
    return jax.tree.map(fit, *map(prox.block_means, amounts))


def _linearised(operator: Callable[[Tree], Tree], at: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    try:
        return jax.linearize(operator, at)
    except (ValueError, NotImplementedError):  # a callback, say, which has no derivative
        return operator(at), lambda vector: vector
