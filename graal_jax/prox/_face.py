"""The directions in which a prox leaves a point free to move; without a prox, all of them.

They are the range of the prox's Jacobian J, so this works for any operator. A metric acts on them,
and the other directions take a proximal gradient step, as in Bertsekas's two-metric method. Every
entry of a separable prox has its own stepsize, so the units of the variables do not matter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _proximal as proximal

_FEWEST_ROUNDINGS = 16  # a shorter step could not leave a bound
_SHORT_FROM_ORIGIN = 1e-15


def face_at(prox: Any, point: Tree, gradient: Tree, preferred: Tree, sizes: Tree) -> "Face":
    """`preferred` holds a stepsize for each entry, or 0, and `sizes` each entry's size."""
    if prox is None:
        return Face(point, gradient)
    return _ProxFace(prox, point, gradient, _stepsizes(prox, gradient, preferred, sizes))


class Face:
    """The whole space."""

    has_edges = False

    def __init__(self, point: Tree, gradient: Tree) -> None:
        self.point = point
        self.free_slope = gradient  # the gradient of f + h along the face
        self.slope = gradient  # with the pull on the entries that are about to be pinned
        self.pinning = tree.zeros_like(point)  # their step to the face

    def project(self, vector: Tree) -> Tree:
        return vector

    def project_slope(self, slope: Tree) -> Tree:
        """The transpose of `project`, which is for steps."""
        return slope

    def bending(self, step: Tree) -> Tree:
        """The change of the prox's subgradient along a step on the face."""
        return tree.zeros_like(step)

    def direction(self, free_step: Tree, plain: Array) -> Tree:
        """`free_step` on the face, and pinning off it; if `plain`, the proximal gradient step."""
        return free_step

    def land(self, step: Tree) -> tuple[Tree, Array]:
        """The feasible end of a step, and the change of the penalty along it."""
        return tree.add(self.point, step), tree.scalar(0, step)


class _ProxFace(Face):
    has_edges = True

    def __init__(self, prox: Any, point: Tree, gradient: Tree, stepsizes: Tree) -> None:
        self.point, self._prox, self._stepsizes = point, prox, stepsizes
        moved = tree.sub(point, tree.times(stepsizes, gradient))
        landing, self._jacobian = _linearised(lambda x: prox._apply(x, stepsizes), moved)
        self._move = tree.sub(landing, point)
        self._subgradient = tree.over(tree.sub(moved, landing), stepsizes)
        if prox._is_built_in:
            self._subgradient = self._without_rounding(self._subgradient, moved)
        self.free_slope = self.project_slope(tree.add(gradient, self._subgradient))
        self.pinning = tree.sub(self._move, self.project(self._move))
        self.slope = tree.sub(self.free_slope, tree.over(self.pinning, stepsizes))

    def _without_rounding(self, subgradient: Tree, moved: Tree) -> Tree:
        """A difference of points rounds v, but the derivative in the stepsize is exactly -J v."""
        t = self._stepsizes
        _, drift = jax.jvp(lambda t: self._prox._apply(moved, t), (t,), (t,))
        return tree.sub(tree.sub(subgradient, self.project_slope(subgradient)), tree.over(drift, t))

    def project(self, vector: Tree) -> Tree:
        return self._jacobian(vector)

    def project_slope(self, slope: Tree) -> Tree:
        if not self._prox._is_oblique:
            return self.project(slope)
        # J times the stepsizes is symmetric.
        return tree.over(self.project(tree.times(self._stepsizes, slope)), self._stepsizes)

    def bending(self, step: Tree) -> Tree:
        # On the face, J is the inverse of I + t h''.
        return tree.over(self.project(tree.sub(step, self.project(step))), self._stepsizes)

    def direction(self, free_step: Tree, plain: Array) -> Tree:
        return tree.select(plain, self._move, tree.add(self.pinning, self.project(free_step)))

    def land(self, step: Tree) -> tuple[Tree, Array]:
        # Pushing along the subgradient and applying the prox changes nothing on the face, but stops
        # a step at the face's edge: an entry that would change sign under l1 ends at exactly 0.
        prox, v = self._prox, self._subgradient
        lengths, pulls = (prox._block_means(tree.magnitudes(part)) for part in (step, v))
        t = jax.tree.map(_stopping_stepsize, self._stepsizes, lengths, pulls)
        pushed = tree.add(tree.add(self.point, step), tree.times(t, v))
        target = prox._apply(pushed, t)
        # Convexity brackets the change, which a difference of penalties loses to rounding.
        s = tree.sub(target, self.point)
        change = prox.penalty(target) - prox.penalty(self.point)
        most = tree.dot(tree.over(tree.sub(pushed, target), t), s)
        least = tree.dot(v, s)
        return target, jnp.maximum(jnp.minimum(change, most), jnp.minimum(least, most))


def _stopping_stepsize(stepsize: Array, length: Array, pull: Array) -> Array:
    return jnp.clip(2 * tree.divide(length, pull), stepsize, _largest(stepsize))


def _largest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.9


def _stepsizes(prox: Any, gradient: Tree, preferred: Tree, sizes: Tree) -> Tree:
    """The stepsizes nearest to `preferred` whose step is neither lost to rounding nor far."""
    exact = prox._is_built_in
    shortest = _FEWEST_ROUNDINGS * tree.epsilon(gradient) if exact else proximal.SHORTEST_REACH
    from_origin = _SHORT_FROM_ORIGIN if exact else proximal.LONGEST_REACH

    def fit(curvature: Array, size: Array, force: Array) -> Array:
        wanted, crossing = tree.reciprocal(curvature), tree.divide(size, force)
        near = jnp.clip(wanted, shortest * crossing, proximal.LONGEST_REACH * crossing)
        blind = jnp.where(force > 0, from_origin * tree.reciprocal(force), from_origin)
        stepsize = jnp.where(crossing > 0, near, jnp.where(wanted > 0, wanted, blind))
        largest = _largest(stepsize)
        return jnp.clip(stepsize, 1 / largest, largest / jnp.maximum(force, 1))

    amounts = jax.tree.map(tree.reciprocal, preferred), sizes, tree.magnitudes(gradient)
    return jax.tree.map(fit, *map(prox._block_means, amounts))


def _linearised(operator: Callable[[Tree], Tree], at: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    try:
        return jax.linearize(operator, at)
    except (ValueError, NotImplementedError):  # a callback, say, which has no derivative
        return operator(at), lambda vector: vector
