"""The proximal residual as the drivers report it, the same for every method."""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _proximal as proximal
from graal_jax.prox._entrywise import kinds
from graal_jax.prox._face import Face, face_at
from graal_jax.prox._prox import Prox

_FORGETTING = 0.9
# These look the same at any distance from the origin.
_WITHOUT_A_SCALE = {"l1", "non_negative_l1", "pinball", "group_lasso", "nuclear_norm", "psd_cone"}


def track_curvature(curvature: Array, step: Tree, change: Tree, grad_norm: Array) -> Array:
    """A slowly decaying maximum of the curvature met, leaving out steps back from an overshoot."""
    change_norm = tree.norm(change)
    measured = tree.divide(change_norm, tree.length(step))
    usable = jnp.isfinite(measured) & (change_norm <= 100 * grad_norm)
    return jnp.maximum(_FORGETTING * curvature, jnp.where(usable, measured, 0))


def safe_stepsize(curvature: Array) -> Array:
    return jnp.where(curvature > 0, 0.5 * tree.reciprocal(curvature), jnp.inf)


def residual(prox: Prox, x: Tree, g: Tree, penalty: Array, curvature: Array) -> tuple[Array, Array]:
    """The norm of (x - prox(x - t g)) / t, and the stepsize t.

    The norm shrinks as t grows, so t cannot be the method's own, which may grow without bound.
    """
    x, g = tree.widen((x, g))
    grad_norm = tree.norm(g)

    def measure(size: Array) -> tuple[Array, Array]:
        scales = proximal.measure_scales(size, grad_norm, penalty)
        stepsize = proximal.measuring_stepsize(scales, safe_stepsize(curvature))
        return proximal.residual_norm(prox, x, g, stepsize), stepsize

    size = tree.length(x)
    if kinds(prox) <= _WITHOUT_A_SCALE:
        norm, stepsize = measure(jnp.where(size > 0, size, 1))
    else:
        # Near the origin a step sized by |x| can vanish in an operator's own rounding, and one
        # sized by 1 can cross a small feasible set. Either mishap makes the norm too small.
        short, long = measure(size), measure(jnp.maximum(size, 1))
        norm, stepsize = tree.select(short[0] > 2 * long[0], short, long)
    return jnp.where(jnp.isfinite(grad_norm), norm, jnp.nan), stepsize


def face(
    prox: Prox | None, x: Tree, g: Tree, curvature: Array | None, sizes: Tree, push: Tree = None
) -> Face:
    """The face of the prox, as the drivers find it."""
    stepsize = 0 if curvature is None else 0.5 * tree.reciprocal(curvature)
    stepsizes = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) + jnp.asarray(stepsize, leaf.dtype), sizes
    )
    return face_at(prox, x, g, stepsizes, sizes, push)
