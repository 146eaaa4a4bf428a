"""A limited-memory BFGS estimate of the inverse Hessian, on top of a learned diagonal.

The two-loop recursion is written in its compact form (Byrd, Nocedal and Schnabel, 1994) with the
triangular factor kept inverted, so that applying it takes four matrix products and no loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

_MOST_ASYMMETRY = 0.03
_LEAST_NOVELTY = 1e-4  # what is left of a pair that repeats the last one is mostly rounding


class Metric(NamedTuple):
    steps: Tree  # the last m steps s, along a leading axis, scaled so that <s, y> = 1
    changes: Tree  # the gradient changes y that go with them
    coupling: Array  # the inverse of the matrix with <s_i, y_j> where pair i is not newer than j
    slot: Array  # where the next pair goes


def init(x0: Tree, memory: int) -> Metric:
    zeros = tree.zeros_like(x0)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zeros)
    coupling = jnp.zeros((memory, memory), tree.scalar_dtype(x0))
    return Metric(rows, rows, coupling, jnp.int32(0))


def normalised(s: Tree, y: Tree, usable: Array) -> tuple[Tree, Tree]:
    """The pair scaled so that <s, y> = 1, or zeros if it is not usable."""
    factor = tree.reciprocal(tree.sqrt(tree.dot(s, y)))
    return tree.select(usable, tree.scale(factor, (s, y)), tree.zeros_like((s, y)))


def conjugated(metric: Metric, s: Tree, y: Tree) -> tuple[Tree, Tree]:
    """A normalised pair, less its part along the one before, if one quadratic fits both.

    BFGS then keeps what that pair taught, as it would after an exact line search. After Vlcek and
    Luksan's vector corrections.
    """
    previous = jnp.where(metric.slot == 0, len(metric.coupling), metric.slot) - 1
    last_s, last_y = jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(rows, previous, 0, keepdims=False),
        (metric.steps, metric.changes),
    )
    along_y, along_s = tree.dot(last_s, y), tree.dot(last_y, s)  # equal on a quadratic
    novelty = 1 - along_y * along_s
    fits = ((along_y - along_s) ** 2 <= _MOST_ASYMMETRY * novelty) & (novelty > _LEAST_NOVELTY)
    rest = tree.add_scaled(s, -along_s, last_s), tree.add_scaled(y, -along_y, last_y)
    return tree.select(fits, tree.scale(tree.reciprocal(tree.sqrt(novelty)), rest), (s, y))


def learn(metric: Metric, s: Tree, y: Tree, forget: Array, skip: Array | None = None) -> Metric:
    """Replace the oldest pair by a normalised one; with `forget`, drop the others too.

    With `skip` nothing changes, and no row is copied to that end.
    """
    memory = len(metric.coupling)

    def store(rows: Array, row: Array) -> Array:
        if skip is not None:
            row = jnp.where(skip, jax.lax.dynamic_index_in_dim(rows, metric.slot, 0, False), row)
        return jax.lax.dynamic_update_index_in_dim(rows, row, metric.slot, 0)

    steps, changes = jax.tree.map(store, (metric.steps, metric.changes), (s, y))
    new = jnp.arange(memory, dtype=jnp.int32) == metric.slot
    kept = jnp.where(new[:, None] | new[None, :], 0, metric.coupling)
    column = -jnp.sum(kept * _products(steps, y, kept)[None, :], axis=1)
    coupling = jnp.where(new[None, :], column[:, None], kept)
    # Nearly dependent pairs have made the factor meaningless: forget all but the new one.
    sound = ~forget & (jnp.max(jnp.abs(column)) < 1 / tree.epsilon(column))
    coupling = jnp.where(new[:, None] & new[None, :], 1, jnp.where(sound, coupling, 0))
    slot = jnp.where(metric.slot == memory - 1, 0, metric.slot + 1)
    if skip is not None:
        coupling, slot = tree.select(skip, metric[2:], (coupling, slot))
    return Metric(steps, changes, coupling, slot)


def apply(metric: Metric, scale: Tree, vector: Tree) -> Tree:
    """The product with the BFGS update of the diagonal matrix `scale` squared."""
    coupling = metric.coupling
    first = jnp.sum(coupling * _products(metric.steps, vector, coupling)[None, :], axis=1)
    unexplained = tree.sub(vector, _combine(first, metric.changes))
    scaled = tree.times(scale, tree.times(scale, unexplained))
    gap = first - _products(metric.changes, scaled, coupling)
    second = jnp.sum(coupling * gap[:, None], axis=0)
    return jax.tree.map(jnp.add, scaled, _combine(second, metric.steps))


def _products(rows: Tree, vector: Tree, coupling: Array) -> Array:
    """The inner product of each row with `vector`."""

    def of_leaf(stack: Array, leaf: Array) -> Array:
        if any(jax.typeof(stack).sharding.spec):  # explicit sharding rejects this contraction
            products = jnp.sum(stack * jnp.conj(leaf)[None], axis=tuple(range(1, stack.ndim)))
        else:
            products = jnp.tensordot(stack, jnp.conj(leaf), leaf.ndim, precision="highest")
        return jnp.real(products).astype(coupling.dtype)

    parts = jax.tree.map(of_leaf, rows, vector)
    return jax.tree.reduce_associative(jnp.add, parts, identity=jnp.zeros_like(coupling[0]))


def _combine(weights: Array, rows: Tree) -> Tree:
    """The weighted sum of the rows."""
    return jax.tree.map(
        lambda stack: jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest"),
        rows,
    )
