"""Linear lower bounds on the objective, and the best average of two."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree

_ROUNDINGS = 4


@stored_as("cut")
class Cut(NamedTuple):
    """F(u) >= F(best point) + height + <slope, u - origin>, for all u."""

    slope: Tree
    norm: Array  # of the slope
    height: Array
    slope_error: Array  # an allowance for rounding


def lowered(slope: Tree, norm: Array, height: Array, noise: Array) -> Cut:
    """The cut, lowered by what rounding may have added, and void if it has overflowed."""
    epsilon = _ROUNDINGS * tree.epsilon(slope)
    height = height - noise - epsilon * jnp.abs(height)
    lowest = jnp.finfo(norm.dtype).min / 4
    return Cut(slope, norm, jnp.where(jnp.isfinite(height), height, lowest), epsilon * norm)


def void(x0: Tree) -> Cut:
    """A cut that proves nothing."""
    zero = tree.scalar(0, x0)
    lowest = jnp.finfo(zero.dtype).min / 4
    return Cut(tree.zeros_like(x0), zero, zero + lowest, zero - lowest)


def best_weights(old: Cut, new: Cut, allowance: Array) -> Array:
    """The two weights, of sum 1, that maximise A = 2 (height + allowance) / |slope|^2.

    An old cut of negative height gets no weight, though a share of it might raise A.

    For a sum z of the two unit slopes, A = 2 <d, z> <m, z> / |z|^2, where d holds the heights over
    the norms and m the inverse norms. That is largest where z bisects the angle between d and m.
    Written so, it stays accurate when one slope is many decades steeper than the other.
    """
    limits = jnp.finfo(old.norm.dtype)
    inverse = tree.reciprocal(jnp.maximum(_pair(old.norm, new.norm), limits.tiny**0.75))
    cosine = tree.dot(tree.scale(inverse[0], old.slope), tree.scale(inverse[1], new.slope))
    margin = float(limits.eps) ** (2 / 3)  # balances its own bias against the cancellation below
    cosine = jnp.clip(cosine, margin - 1, 1 - margin)
    heights = _pair(old.height, new.height) + allowance

    def unit(form: Array) -> Array:
        form = tree.divide(form, jnp.max(jnp.abs(form)))
        vector = form - cosine * form[::-1]
        return tree.divide(vector, tree.sqrt(jnp.sum(form * vector)))

    m = tree.divide(inverse, jnp.max(inverse))
    weights = jnp.maximum(unit(heights * m) + unit(m), 0) * m
    total = jnp.sum(weights)
    worthless = heights[0] < 0  # its A is 0, and it may be void
    alone = _pair(~worthless, worthless).astype(weights.dtype)
    return jnp.where((total > 0) & ~worthless, tree.divide(weights, total), alone)


def _pair(first: Array, second: Array) -> Array:
    """`jnp.stack` refuses numbers of which only one is on a mesh."""
    return jnp.where(jnp.array([True, False]), first, second)


def averaged(weights: Array, old: Cut, new: Cut) -> Cut:
    mixed = tree.add(tree.scale(weights[0], old), tree.scale(weights[1], new))
    shortening = tree.length(tree.scale(tree.reciprocal(mixed.norm), mixed.slope))
    return mixed._replace(norm=shortening * mixed.norm)
