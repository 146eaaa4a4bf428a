"""The proximal gradient step, and the residual that stands in for the gradient under a prox."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.prox.interface import Prox

# The residual is measured with a step between these shares of |x|: a shorter one is lost to
# rounding, and a longer one runs into distant constraints, which would make it look small.
SHORTEST_STEP, LONGEST_STEP = 1e-4, 1e-2
_ROUNDINGS = 16  # by which a projection may move a point that is feasible

_FORGETTING = 0.9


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


def feasible(prox: Prox | None, x: Tree) -> Tree:
    """With a stepsize of 0 a prox projects onto its domain and does nothing else."""
    return x if prox is None else tree.cast_like(prox(tree.widen(x), tree.scalar(0, x)), x)


def projected(prox: Prox | None, x: Tree) -> tuple[Tree, Array]:
    """A feasible point for `x`, which is `x` unless that is outside by more than rounding."""
    if prox is None:
        return x, jnp.asarray(False)
    inside = feasible(prox, x)
    slack = _ROUNDINGS * tree.epsilon(x) * tree.norm(x)
    is_outside = tree.norm(tree.sub(*tree.widen((inside, x)))) > slack
    return control.select(is_outside, inside, x), is_outside


def proximal_step(prox: Prox | None, point: Tree, gradient: Tree, stepsize: Array) -> Tree:
    moved = tree.add_scaled(point, -stepsize, gradient)
    return moved if prox is None else prox(moved, stepsize)


def residual_norm(prox: Prox | None, point: Tree, gradient: Tree, stepsize: Array) -> Array:
    """|x - prox(x - t g)| / t."""
    move = tree.sub(point, proximal_step(prox, point, gradient, stepsize))
    return tree.divide(tree.norm(move), stepsize)


def gap_terms(prox: Prox, point: Tree, gradient: Tree, stepsize: Array) -> tuple[Tree, Array]:
    """G and e such that, by convexity, F(point) - F(u) <= <G, point - u> + e for every u.

    F includes the prox's penalty.
    """
    landing = proximal_step(prox, point, gradient, stepsize)
    move = tree.sub(point, landing)
    residual = tree.scale(1 / stepsize, move)
    subgradient = tree.sub(residual, gradient)  # of the penalty, at the landing
    slack = prox.penalty(point) - prox.penalty(landing) - tree.dot(subgradient, move)
    return residual, jnp.maximum(tree.scalar(slack, point), 0)


def track_curvature(curvature: Array, step: Tree, change: Tree, grad_norm: Array) -> Array:
    """A slowly decaying maximum of the curvature met, leaving out steps back from an overshoot."""
    change_norm = tree.norm(change)
    measured = tree.divide(change_norm, tree.length(step))
    usable = jnp.isfinite(measured) & (change_norm <= 100 * grad_norm)
    return jnp.maximum(_FORGETTING * curvature, jnp.where(usable, measured, 0))


def safe_stepsize(curvature: Array) -> Array:
    return jnp.where(curvature > 0, 0.5 * tree.reciprocal(curvature), jnp.inf)


def _free_norm(prox: Prox, x: Tree, g: Tree, scales: Scales) -> Array:
    """The norm of g without the entries that the prox holds in place.

    Their slope may be huge. A step that is short for it would be lost to rounding in the others.
    """
    if prox.is_spectral:
        return tree.norm(g)
    stepsize = measuring_stepsize(scales, jnp.inf)
    moved = tree.add_scaled(x, -stepsize, g)

    def if_free(x: Array, moved: Array, landing: Array, g: Array) -> Array:
        return jnp.where((landing == x) & (moved != x), 0, g)

    return tree.norm(jax.tree.map(if_free, x, moved, prox(moved, stepsize), g))


def residual(prox: Prox, x: Tree, g: Tree, penalty: Array, curvature: Array) -> tuple[Array, Array]:
    """The norm of (x - prox(x - t g)) / t, and the stepsize t.

    The norm shrinks as t grows, so t cannot be the method's own, which may grow without bound.
    """
    x, g = tree.widen((x, g))
    grad_norm, size = tree.norm(g), tree.length(x)
    free_norm = _free_norm(prox, x, g, measure_scales(size, grad_norm, penalty))
    free_norm = jnp.where(free_norm > 0, free_norm, grad_norm)

    def measure(size: Array) -> tuple[Array, Array]:
        shortest = measuring_stepsize(measure_scales(size, grad_norm, penalty), 0)
        longest = measuring_stepsize(measure_scales(size, free_norm, penalty), jnp.inf)
        stepsize = jnp.clip(safe_stepsize(curvature), shortest, longest)
        return residual_norm(prox, x, g, stepsize), stepsize

    if prox.is_scale_free:
        norm, stepsize = measure(jnp.where(size > 0, size, 1))
    else:
        # Near the origin a step sized by |x| can vanish in an operator's own rounding, and one
        # sized by 1 can cross a small feasible set. Either mishap makes the norm too small.
        short, long = measure(size), measure(jnp.maximum(size, 1))
        norm, stepsize = control.select(short[0] > 2 * long[0], short, long)
    return jnp.where(jnp.isfinite(grad_norm), norm, jnp.nan), stepsize
