"""The proximal gradient step, and the residual that stands in for the gradient under a prox."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

# The residual is measured with a step between these shares of |x|: a shorter one is lost to
# rounding, and a longer one runs into distant constraints, which would make it look small.
SHORTEST_STEP, LONGEST_STEP = 1e-4, 1e-2
_ROUNDINGS = 16  # by which a projection may move a point that is feasible


class Scales(NamedTuple):
    """The sizes that give a problem its units at one point."""

    size: Array  # |x|
    slope: Array  # |g|, plus a typical slope of the penalty


def measure_scales(size: Array, grad_norm: Array, penalty: Array) -> Scales:
    return Scales(size, grad_norm + tree.divide(jnp.abs(penalty).astype(size.dtype), size))


def measuring_stepsize(scales: Scales, preferred: ArrayLike) -> Array:
    """The stepsize nearest to `preferred` with which the residual can be trusted."""
    crossing = tree.divide(scales.size + 1e-12, scales.slope)
    stepsize = jnp.clip(preferred, SHORTEST_STEP * crossing, LONGEST_STEP * crossing)
    return jnp.where((stepsize > 0) & jnp.isfinite(stepsize), stepsize, 1)


def feasible(prox: Any, x: Tree) -> Tree:
    """With a stepsize of 0 a prox projects onto its domain and does nothing else."""
    return x if prox is None else tree.cast_like(prox(tree.widen(x), tree.scalar(0, x)), x)


def projected(prox: Any, x: Tree) -> tuple[Tree, Array]:
    """A feasible point for `x`, which is `x` unless that is outside by more than rounding."""
    if prox is None:
        return x, jnp.asarray(False)
    inside = feasible(prox, x)
    slack = _ROUNDINGS * tree.epsilon(x) * tree.norm(x)
    is_outside = tree.norm(tree.sub(*tree.widen((inside, x)))) > slack
    return tree.select(is_outside, inside, x), is_outside


def proximal_step(prox: Any, point: Tree, gradient: Tree, stepsize: Array) -> Tree:
    moved = tree.add_scaled(point, -stepsize, gradient)
    return moved if prox is None else prox(moved, stepsize)


def residual_norm(prox: Any, point: Tree, gradient: Tree, stepsize: Array) -> Array:
    """|x - prox(x - t g)| / t."""
    move = tree.sub(point, proximal_step(prox, point, gradient, stepsize))
    return tree.divide(tree.norm(move), stepsize)


def gap_terms(prox: Any, point: Tree, gradient: Tree, stepsize: Array) -> tuple[Tree, Array]:
    """G and e such that, by convexity, F(point) - F(u) <= <G, point - u> + e for every u.

    F includes the prox's penalty.
    """
    landing = proximal_step(prox, point, gradient, stepsize)
    move = tree.sub(point, landing)
    residual = tree.scale(1 / stepsize, move)
    subgradient = tree.sub(residual, gradient)  # of the penalty, at the landing
    slack = prox.penalty(point) - prox.penalty(landing) - tree.dot(subgradient, move)
    return residual, jnp.maximum(tree.scalar(slack, point), 0)
