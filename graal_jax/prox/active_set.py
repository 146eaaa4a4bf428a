"""The active set of a prox at a point, and the directions in which it leaves the point free.

The free directions are the range of the prox's Jacobian J, so this works for any operator. Every
entry of a separable prox has its own stepsize, so the units of the variables do not matter.

The functions and the constructors take plain trees. Attributes and methods work with `Vector`s.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.prox import Prox, proximal

_FEWEST_ROUNDINGS = 16  # a shorter step could not leave a bound
_SHORT_FROM_ORIGIN = 1e-15


def active_set_at(
    prox: Prox | None, point: Tree, gradient: Tree, preferred: Tree, sizes: Tree, push: Tree = None
) -> "ActiveSet":
    """`preferred` holds a stepsize for each entry, or 0, and `sizes` each entry's size."""
    if prox is None:
        return ActiveSet(point, gradient)
    return ProxActiveSet(prox, point, gradient, _stepsizes(prox, gradient, preferred, sizes), push)


def active_set_by_curvature(
    prox: Prox | None, x: Tree, g: Tree, curvature: Array | None, sizes: Tree, push: Tree = None
) -> "ActiveSet":
    """The active set for the preferred stepsize 1 / (2 `curvature`) in every entry."""
    stepsize = 0 if curvature is None else 0.5 * tree.reciprocal(curvature)
    stepsizes = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) + jnp.asarray(stepsize, leaf.dtype), sizes
    )
    return active_set_at(prox, x, g, stepsizes, sizes, push)


class ActiveSet:
    """The empty active set of a problem with no prox, in which every direction is free."""

    has_prox = False

    point: Vector
    gradient: Vector  # of the smooth part f
    reduced_gradient: Vector  # of F = f + h, in the free directions
    active_step: Vector  # takes the active entries to their bounds or kinks
    slope: Vector  # the reduced gradient, plus the slope of F along the active step

    def __init__(self, point: Tree, gradient: Tree) -> None:
        self.point, self.gradient = vectors(point, gradient)
        self.reduced_gradient = self.slope = self.gradient
        self.active_step = tree.zeros_like(self.point)

    def project(self, step: Vector) -> Vector:
        """J `step`, the part of a step that lies in the free directions."""
        return step

    def project_slope(self, slope: Vector) -> Vector:
        """J' `slope`, the part of a gradient that acts on the free directions."""
        return slope

    def prox_hessian(self, step: Vector) -> Vector:
        """The change of the penalty's subgradient along a free step."""
        return tree.zeros_like(step)

    def direction(self, free_step: Vector) -> Vector:
        """The active step, plus the free part of `free_step`."""
        return free_step

    def slope_sizes(self, gradient: Vector) -> Vector:
        """The magnitude of each entry's slope, or of its gradient where the prox cancels that."""
        return abs(gradient)

    def slope_rounding(self, scale: Vector) -> Array | float:
        """The scaled length of the rounding error that the prox adds to the slope."""
        return 0.0

    def slack(self) -> Array:
        """The e with F(u) >= F(point) + <slope, u - point> - e for all u."""
        return tree.scalar(0, self.point)

    def land(self, step: Vector) -> Vector:
        """The end of a step, with each entry stopped at any bound or kink that it would cross."""
        return self.point + step

    def penalty_change(self, target: Vector) -> Array:
        """h(target) - h(point)."""
        return tree.scalar(0, target)


class ProxActiveSet(ActiveSet):
    """The constraints and kinks that are active after a proximal gradient step."""

    has_prox = True

    stepsizes: Vector  # t, of that step
    subgradient: Vector  # of the penalty h, at the end of that step

    def __init__(
        self, prox: Prox, point: Tree, gradient: Tree, stepsizes: Tree, push: Tree = None
    ) -> None:
        """The step goes along `push`, which by default is the negative gradient."""
        x, g, t = vectors(point, gradient, stepsizes)
        self._prox, self.point, self.gradient, self.stepsizes = prox, x, g, t
        moved = x + t * (-g if push is None else Vector(push))
        landing, self._jacobian = _linearised(lambda z: self._apply(z, t), moved)
        self._proximal_step = landing - x
        self.subgradient = (moved - landing) / t
        if prox.is_built_in:
            self.subgradient = self._without_rounding(self.subgradient, moved)
        self.reduced_gradient = self.project_slope(g + self.subgradient)
        self.active_step = self.normal_part(self._proximal_step)
        self.slope = self.reduced_gradient - self.active_step / t

    def _apply(self, x: Vector, stepsizes: Vector) -> Vector:
        return Vector(self._prox.apply(x.tree, stepsizes.tree))

    def _penalty(self, x: Vector) -> Array:
        return self._prox.penalty(x.tree)

    def _block_means(self, amounts: Vector) -> Vector:
        return Vector(self._prox.block_means(amounts.tree))

    def _without_rounding(self, v: Vector, moved: Vector) -> Vector:
        """The subgradient v, with its free part taken from a derivative of the prox.

        A difference of points loses digits, but the derivative in the stepsize is exactly -J v.
        """
        t = self.stepsizes
        _, drift = jax.jvp(lambda t: self._apply(moved, t), (t,), (t,))
        return v - self.project_slope(v) - drift / t

    def project(self, step: Vector) -> Vector:
        free = self._jacobian(step)
        if self._prox.is_built_in:
            return free
        # The derivative of a norm is NaN at 0, where its entries are active.
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), free)

    def normal_part(self, step: Vector) -> Vector:
        """(I - J) `step`, the part of a step that the active constraints forbid."""
        return step - self.project(step)

    def project_slope(self, slope: Vector) -> Vector:
        if not self._prox.is_oblique:
            return self.project(slope)
        t = self.stepsizes
        return self.project(t * slope) / t  # since J t is symmetric

    def prox_hessian(self, step: Vector) -> Vector:
        # In the free directions, J is the inverse of I + t h''.
        return self.project(self.normal_part(step)) / self.stepsizes

    def direction(self, free_step: Vector) -> Vector:
        return self.active_step + self.project(free_step)

    def slope_sizes(self, gradient: Vector) -> Vector:
        def size(x: Array, gradient: Array, slope: Array) -> Array:
            # Under an equation, the entry with the longest stepsize has almost no slope left.
            may_be_cancelled = (x == 0) | (slope == 0) | self._prox.is_oblique
            return jnp.maximum(jnp.abs(slope), jnp.where(may_be_cancelled, jnp.abs(gradient), 0))

        return jax.tree.map(size, self.point, gradient, self.slope)

    def slope_rounding(self, scale: Vector) -> Array | float:
        if self._prox.is_built_in:
            return 0.0
        errors = abs(self.point) / self.stepsizes
        return tree.epsilon(self.point) * tree.length(scale * self.project(errors))

    def slack(self) -> Array:
        step = self._proximal_step
        decrease = self._penalty(self.point) - self._penalty(self.point + step)
        return jnp.maximum(decrease + self.subgradient @ step, 0)

    def land(self, step: Vector) -> Vector:
        landing, _ = self._stopped(step, self.subgradient)
        return landing

    def land_at_minimiser(self, step: Vector, gradient: Vector) -> tuple[Vector, Vector]:
        """`land`, and the subgradient there, for a step that minimises over the free directions.

        In the free entries, that subgradient cancels the `gradient` at the end of the step.
        """
        if self._prox.is_oblique:  # Such a penalty has no curvature, so its subgradient stays.
            return self._stopped(step, self.subgradient)
        excess = gradient + self.subgradient
        return self._stopped(step, self.subgradient - where_free(self.project(excess), excess))

    def _stopped(self, step: Vector, subgradient: Vector) -> tuple[Vector, Vector]:
        """The end of a step that may cross no bound or kink, and the subgradient there.

        To move along the subgradient and apply the prox changes nothing while the active set stays
        the same. With a long stepsize, an entry that would change sign ends at 0.
        """
        lengths, slopes = self._block_means(abs(step)), self._block_means(abs(self.subgradient))
        t = jax.tree.map(_stopping_stepsize, self.stepsizes, lengths, slopes)
        moved = self.point + step + t * subgradient
        landing = self._apply(moved, t)
        return landing, (moved - landing) / t

    def penalty_change(self, target: Vector) -> Array:
        start = self._penalty(self.point)
        change = self._penalty(target) - start
        linear = self.subgradient @ (target - self.point)
        # A difference of penalties loses a small change to rounding.
        rounding = _FEWEST_ROUNDINGS * tree.epsilon(target) * jnp.abs(start)
        return jnp.where(jnp.abs(change - linear) <= rounding, linear, change)

    def stepsizes_near(self, preferred: Vector) -> Vector:
        """Stepsizes near `preferred` that suit the prox's blocks, with no limit on the step."""
        curvatures = self._block_means(jax.tree.map(tree.reciprocal, preferred))
        return tree.maximum(self.stepsizes, jax.tree.map(tree.reciprocal, curvatures))

    def moved_to(
        self, point: Vector, gradient: Vector, stepsizes: Vector, push: Vector
    ) -> "ProxActiveSet":
        """The active set of the same prox at another point."""
        return ProxActiveSet(self._prox, point.tree, gradient.tree, stepsizes.tree, push.tree)


def where_free(projected: Vector, whole: Vector) -> Vector:
    """`whole`, with 0 in the active entries, which are those that are 0 in `projected`."""
    return jax.tree.map(lambda part, entry: jnp.where(part == 0, 0, entry), projected, whole)


def _stopping_stepsize(stepsize: Array, length: Array, slope: Array) -> Array:
    return jnp.clip(2 * tree.divide(length, slope), stepsize, _largest(stepsize))


def _largest(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.9


def short_stepsizes(prox: Prox, x: Tree, gradient: Tree) -> Tree:
    """The stepsizes with which the gradient moves each entry by 1% of its size."""
    sizes, slopes = tree.magnitudes((x, gradient))
    return _stepsizes(prox, gradient, tree.over(sizes, slopes), sizes)


def _stepsizes(prox: Prox, gradient: Tree, preferred: Tree, sizes: Tree) -> Tree:
    """The stepsizes nearest to `preferred` whose step is neither lost to rounding nor long."""
    exact = prox.is_built_in
    shortest = _FEWEST_ROUNDINGS * tree.epsilon(gradient) if exact else proximal.SHORTEST_STEP
    from_origin = _SHORT_FROM_ORIGIN if exact else proximal.LONGEST_STEP

    def fit(curvature: Array, size: Array, slope: Array) -> Array:
        wanted = tree.reciprocal(curvature)
        crossing = tree.divide(size, slope)  # moves the entry by its own size
        near = jnp.clip(wanted, shortest * crossing, proximal.LONGEST_STEP * crossing)
        guess = jnp.where(slope > 0, from_origin * tree.reciprocal(slope), from_origin)
        stepsize = jnp.where(crossing > 0, near, jnp.where(wanted > 0, wanted, guess))
        largest = _largest(stepsize)
        return jnp.clip(stepsize, 1 / largest, largest / jnp.maximum(slope, 1))

    curvatures, slopes = jax.tree.map(tree.reciprocal, preferred), tree.magnitudes(gradient)
    return jax.tree.map(fit, *map(prox.block_means, (curvatures, sizes, slopes)))


def _linearised(
    operator: Callable[[Vector], Vector], at: Vector
) -> tuple[Vector, Callable[[Vector], Vector]]:
    try:
        return jax.linearize(operator, at)
    except (ValueError, NotImplementedError):  # a callback, say, which has no derivative
        return operator(at), lambda vector: vector
