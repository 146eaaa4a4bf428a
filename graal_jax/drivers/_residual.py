"""The proximal residual, which stands in for the gradient when there is a prox."""

import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree
from graal_jax.drivers._objective import Sample
from graal_jax.drivers._stopping import Motion
from graal_jax.prox import Prox

_FORGETTING = 0.9
_REACH = 0.01  # the longest step, as a share of |x|


def track_curvature(curvature: Array, motion: Motion, grad_norm: Array) -> Array:
    """A slowly fading maximum of the curvature met, leaving out steps to or from a steep wall."""
    measured = tree.divide(motion.gradient_change, motion.length)
    usable = jnp.isfinite(measured) & (motion.gradient_change <= 100 * grad_norm)
    return jnp.maximum(_FORGETTING * curvature, jnp.where(usable, measured, 0))


def residual_stepsize(sample: Sample, curvature: Array) -> Array:
    """A stepsize t that is safe for a proximal gradient step.

    The residual shrinks as t grows, so t must not be the method's own, which grows without bound.
    """
    size = tree.norm(sample.params) + 1e-12
    force = tree.norm(sample.gradient) + jnp.abs(sample.penalty).astype(size.dtype) / size
    inverse = jnp.maximum(2 * curvature, force / (_REACH * size))
    return jnp.where(inverse > 0, tree.divide(jnp.ones_like(inverse), inverse), 1)


def proximal_step(prox: Prox, params: Tree, gradient: Tree, stepsize: Array) -> Tree:
    return prox(tree.add_scaled(tree.widen(params), -stepsize, tree.widen(gradient)), stepsize)


def residual(prox: Prox, sample: Sample, stepsize: Array) -> tuple[Tree, Array]:
    """The point p = prox(x - t g) and the norm |x - p| / t."""
    x = tree.widen(sample.params)
    landing = proximal_step(prox, x, sample.gradient, stepsize)
    move, size, epsilon = tree.norm(tree.sub(x, landing)), tree.norm(x), tree.epsilon(x)
    # A move lost to rounding must not read as zero, unless the prox undid a step of real size.
    grad_norm = tree.norm(sample.gradient)
    fixed = (move == 0) & (stepsize * grad_norm >= 0.1 * _REACH * size)
    fixed |= (move == 0) & (grad_norm == 0) & (sample.penalty == 0)
    norm = jnp.where(fixed, 0, tree.divide(jnp.maximum(move, epsilon * size / 16), stepsize))
    return tree.cast_like(landing, sample.params), jnp.where(jnp.isfinite(grad_norm), norm, jnp.nan)
