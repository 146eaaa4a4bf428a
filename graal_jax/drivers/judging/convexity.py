"""What convexity proves of the best point, kept for `gj.theory.gap_bound`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging.best import Point
from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _proximal as proximal


class GapBound(NamedTuple):
    """The gap is at most `slope` times the start's distance to a minimiser, plus `offset`."""

    slope: Array
    offset: Array


def unknown(x0: Tree) -> GapBound:
    return GapBound(tree.scalar(0, x0), tree.scalar(jnp.inf, x0))


def at(best: Point, origin: Tree, prox: Any) -> GapBound:
    x, g, origin = tree.widen((best.params, best.gradient, origin))
    if prox is None or best.stepsize is None:
        residual, slack, rounding = g, tree.scalar(0, x), tree.scalar(0, x)
    else:
        # Any stepsize gives a true bound, and a long one loses less to rounding.
        stepsize = best.stepsize / proximal.LONGEST_REACH
        residual, slack = proximal.gap_terms(prox, x, g, stepsize)
        rounding = tree.epsilon(x) * (tree.norm(x) / stepsize + tree.norm(g))
    travel = tree.sub(x, origin)
    offset = jnp.maximum(tree.dot(residual, travel), 0) + rounding * tree.length(travel) + slack
    return jax.lax.stop_gradient(GapBound(tree.norm(residual) + rounding, offset))
