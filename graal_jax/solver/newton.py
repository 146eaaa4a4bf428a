"""Conjugate gradients on the Hessian at a point, one product at a time, for `check.py`.

They run in variables that are scaled to give the Hessian a diagonal near 1, and in the directions
that the prox leaves free. They are written as BFGS with exact line searches, which on a quadratic
is the same thing. Each direction is then conjugate to all that the memory holds, which rounding
would otherwise undo.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.active_set import ActiveSet

PROBES = 4  # products that find the scale
_LEAST_TERM = 0.1  # as a share of the mean term


@stored_as("conjugate_gradients")
class Cg(NamedTuple):
    """The state between two products."""

    taken: Array  # products, in this solve
    limit: Array  # on those
    ended: Array  # the last direction showed that no further one is of use
    step: Tree
    change: Tree  # of the model's gradient along `step`; while scaling, the mean squared product
    gain: Array  # the fall of the model along `step`
    metric: Metric  # with the scale of each variable, which is 0 if nothing depends on it


def init(x: Tree) -> Cg:
    count, zeros = jnp.int32(0), tree.zeros_like(x)
    return Cg(
        taken=count,
        limit=count,
        ended=jnp.asarray(False),
        step=zeros,
        change=zeros,
        gain=tree.scalar(0, x),
        metric=metrics.preconditioner(x),
    )


def restarted(cg: Cg, gradient: Vector, limit: Array) -> Cg:
    """For a new model, which has this `gradient` at a step of 0."""
    has_short_memory = len(cg.metric.coupling) < tree.size(gradient)
    metric = metrics.forgotten(cg.metric, jnp.asarray(has_short_memory))
    return init(gradient.tree)._replace(limit=limit, change=gradient.tree, metric=metric)


def probe_sizes(cg: Cg, x: Vector) -> Vector:
    """The first probe moves each variable by its magnitude, and the others by its scale."""
    first = jax.tree.map(lambda size: jnp.where(tree.peak(x) > 0, size, 1), abs(x))
    return jax.tree.map(lambda a, b: jnp.where(cg.taken == 0, a, b), first, cg.metric.scale)


def probe(cg: Cg, sizes: Vector) -> Vector:
    """A move of about `sizes`, with no pattern, since x may lie along a flat direction."""

    def move(size: Array, scatter: Array) -> Array:
        return size * (jnp.sign(scatter) + (2 * scatter - jnp.sign(scatter)) / 3)

    return jax.tree.map(move, sizes, tree.scattered(Vector(cg.step), cg.taken))


def probed(cg: Cg, sizes: Vector, product: Vector, slopes: Vector, value: Array) -> Cg:
    """Take in the product with a probe. After the last one, the metric has its scale.

    If a move by `sizes` changes a variable's slope by r, its curvature is about r / size. The
    `slopes` count as a change too, which gives a scale to a variable with no curvature.
    """
    is_first, is_last = cg.taken == 0, cg.taken == PROBES - 1
    mean = abs(Vector(cg.change)) + (1 / (PROBES - 1)) * abs(product)
    responses = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), abs(product), mean) + slopes
    terms = sizes * responses  # the change of value if one variable moved by its size
    usual = tree.total(terms) / max(tree.size(terms), 1)
    share = usual + jnp.abs(value) / max(tree.size(terms), 1)
    largest = float(jnp.finfo(usual.dtype).max) ** 0.4

    def scale(size: Array, response: Array, term: Array) -> Array:
        # A variable may be near 0 by chance, and must not be overlooked for that.
        root = jnp.sqrt(jnp.maximum(term, _LEAST_TERM * usual.astype(term.dtype)))
        balanced = tree.divide(root * jnp.sqrt(share.astype(term.dtype)), response)
        balanced = jnp.where(balanced > 0, jnp.minimum(balanced, largest), 1)
        final = tree.divide(jnp.sqrt(size), jnp.sqrt(response))
        return jnp.where(is_first, balanced, jnp.where(is_last, final, size))

    kept = jnp.where(is_first | is_last, 0, 1) * mean
    return cg._replace(
        taken=jnp.where(is_last, 0, cg.taken + 1),
        change=tree.cast_like(kept.tree, cg.change),
        metric=cg.metric.with_scale(jax.tree.map(scale, sizes, responses, terms).tree),
    )


def direction(cg: Cg, active_set: ActiveSet, residual: Vector, scale: Vector) -> Vector:
    """The next direction, for the preconditioner `scale` squared. Its scaled length is 1."""

    def preconditioned(slope: Vector) -> Vector:
        return active_set.project(scale * (scale * active_set.project_slope(slope)))

    slope = tree.reciprocal(tree.length(scale * residual)) * residual
    p = -active_set.project(Vector(metrics.apply(cg.metric, slope.tree, preconditioned)))
    return tree.reciprocal(tree.length(p / scale)) * p


def moved(cg: Cg, length: Array, p: Vector, product: Vector, slope: Array) -> Cg:
    """After a step of this `length` along p. `slope` is the model's along p, before it."""
    step, change = vectors(cg.step, cg.change)
    return cg._replace(
        step=(step + length * p).tree,
        change=(change + length * product).tree,
        gain=cg.gain - length * (slope + length * (p @ product) / 2),
    )


def minimised_along(cg: Cg, p: Vector, product: Vector, slope: Array, ends: Array) -> Cg:
    """At the least point along p, which is remembered unless it `ends` the solve."""
    curvature = p @ product
    new = moved(cg, -tree.divide(slope, curvature), p, product, slope)
    s, y = tree.scale(jnp.where(ends, 0, jax.lax.rsqrt(curvature)), (p, product))
    # While the last direction still adds much, more are likely to.
    adds_much = new.gain - cg.gain > jnp.abs(cg.gain) / 2
    return new._replace(
        taken=cg.taken + 1,
        limit=jnp.where(adds_much, jnp.maximum(cg.limit, 2 * cg.taken), cg.limit),
        ended=ends,
        metric=metrics.with_pair(cg.metric, s.tree, y.tree, ~ends),
    )
