"""Local curvature estimates from two evaluations. Each is 0 when there is no information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree

# A difference of values smaller than this many roundings of the values is taken for noise.
_ROUNDINGS = 100


@stored_as("evaluation")
class Evaluation(NamedTuple):
    """A point with what the objective gave there.

    No field is called `value` or `grad`: `optax.value_and_grad_from_state` would reuse it.
    """

    point: Tree
    gradient: Tree
    loss: Array


def blank_evaluation(point: Tree) -> Evaluation:
    """A placeholder for an initial state."""
    return Evaluation(point, tree.zeros_like(point), tree.scalar(0, point))


def lipschitz_curvature(x: Evaluation, z: Evaluation) -> Array:
    """|g(x) - g(z)| / |x - z|. It holds for monotone operators too."""
    change = tree.norm(tree.sub(x.gradient, z.gradient))
    return tree.divide(change, tree.norm(tree.sub(x.point, z.point)))


def secant_curvature(x: Evaluation, z: Evaluation, bound: Array | None = None) -> Array:
    """|g(x) - g(z)|^2 / <g(x) - g(z), x - z>. It needs no values.

    A `bound` on the two gradients' norms, good to a few orders of magnitude, saves a pass.
    """
    if bound is None:
        change, slope = _change_and_slope(x, z)
        return tree.divide(change, jnp.maximum(slope, 0))
    scaled = tree.scale(tree.reciprocal(bound), tree.sub(x.gradient, z.gradient))
    slope = jnp.maximum(tree.dot(scaled, tree.sub(x.point, z.point)), 0)
    return bound * tree.divide(tree.dot(scaled, scaled), slope)


def bregman_curvature(x: Evaluation, z: Evaluation, epsilon: float) -> Array:
    """|g(x) - g(z)|^2 / (2 D), with D = f(x) - f(z) - <g(z), x - z>, guarded against rounding.

    For convex f, 0 <= D <= S = <g(x) - g(z), x - z>. A computed D that is above S, or too small
    to tell from the rounding of the values (`epsilon` is their precision), is replaced by S / 2,
    which equals D on quadratics.
    """
    change, slope = _change_and_slope(x, z)
    divergence = x.loss - z.loss - tree.dot(z.gradient, tree.sub(x.point, z.point))
    scaled = tree.divide(divergence, change)
    trusted = (divergence > rounding_of_divergence(x, z, epsilon)) & (scaled <= slope)
    return tree.divide(change, jnp.where(trusted, 2 * scaled, jnp.maximum(slope, 0)))


def rounding_of_divergence(x: Evaluation, z: Evaluation, epsilon: float) -> Array:
    """A Bregman divergence below this cannot be told from the rounding of the two values."""
    return _ROUNDINGS * epsilon * (jnp.abs(x.loss) + jnp.abs(z.loss))


def _change_and_slope(x: Evaluation, z: Evaluation) -> tuple[Array, Array]:
    """|g(x) - g(z)|, and S divided by it. Neither overflows where S or the square would."""
    difference = tree.sub(x.gradient, z.gradient)
    change = tree.norm(difference)
    unit = tree.scale(tree.reciprocal(change), difference)
    return change, tree.dot(unit, tree.sub(x.point, z.point))


def longest_step(dtype: jnp.dtype) -> float:
    """A length of which very many can be added up and squared without overflow."""
    return float(jnp.finfo(dtype).max) ** 0.5 * 1e-6


def representable_stepsize(stepsize: Array, grad_norm: Array) -> Array:
    """`stepsize`, clipped so that neither it, a long sum of such, nor the step leaves the dtype."""
    limits = jnp.finfo(stepsize.dtype)
    longest = longest_step(stepsize.dtype)
    flattest = longest / (float(limits.max) * 1e-10)
    ceiling = longest / jnp.maximum(jax.lax.stop_gradient(grad_norm), flattest)
    floor = 100 * float(limits.tiny)
    return jnp.where(stepsize > ceiling, ceiling, jnp.where(stepsize < floor, floor, stepsize))
