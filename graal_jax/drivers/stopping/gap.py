"""What convexity proves of a point, kept for `gj.theory.gap_bound`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.prox import proximal


@stored_as("gap_bound")
class GapBound(NamedTuple):
    """The gap is at most `slope` times the start's distance to a minimiser, plus `offset`."""

    slope: Array
    offset: Array


def unknown(x0: Tree) -> GapBound:
    return GapBound(tree.scalar(0, x0), tree.scalar(jnp.inf, x0))


def at(x: Tree, g: Tree, grad_norm: Array, origin: Tree, prox: Any, stepsize: Any) -> GapBound:
    travel = tree.sub(x, origin)
    if prox is None:
        return GapBound(grad_norm, jnp.maximum(tree.dot(g, travel), 0))
    # Any stepsize gives a true bound, and a long one loses less to rounding.
    stepsize = stepsize / proximal.LONGEST_STEP
    residual, slack = proximal.gap_terms(prox, x, g, stepsize)
    rounding = tree.epsilon(x) * (tree.length(x) / stepsize + grad_norm)
    offset = jnp.maximum(tree.dot(residual, travel), 0) + rounding * tree.length(travel) + slack
    return GapBound(tree.norm(residual) + rounding, offset)
