"""A limited-memory BFGS estimate of the inverse Hessian, on top of a learned diagonal.

The two-loop recursion is written in its compact form (Byrd, Nocedal and Schnabel, 1994) with the
triangular factor kept inverted, so that applying it takes four matrix products and no loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree


class Metric(NamedTuple):
    steps: Tree  # the last m steps s, along a leading axis, scaled so that <s, y> = 1
    changes: Tree  # the gradient changes y that go with them
    coupling: Array  # the inverse of the matrix with <s_i, y_j> where pair i is not newer than j
    diagonal: Tree
    slot: Array  # where the next pair goes


def init(x0: Tree, memory: int) -> Metric:
    zeros = tree.zeros_like(x0)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zeros)
    coupling = jnp.zeros((memory, memory), tree.scalar_dtype(x0))
    diagonal = jax.tree.map(lambda leaf: jnp.real(leaf) + 1, zeros)
    return Metric(rows, rows, coupling, diagonal, jnp.int32(0))


def learn(metric: Metric, s: Tree, y: Tree, usable: Array) -> Metric:
    """Replace the oldest pair by (s, y), given with <s, y> = 1, or by zeros if it is not usable."""
    memory = len(metric.coupling)

    def store(rows: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, row, metric.slot, 0)

    steps, changes = jax.tree.map(store, (metric.steps, metric.changes), (s, y))
    new = jnp.arange(memory, dtype=jnp.int32) == metric.slot
    kept = jnp.where(new[:, None] | new[None, :], 0, metric.coupling)
    column = -jnp.sum(kept * _products(steps, y, kept)[None, :], axis=1)
    coupling = jnp.where(new[None, :], column[:, None], kept)
    # Nearly dependent pairs have made the factor meaningless: forget all but the new one.
    sound = jnp.max(jnp.abs(column)) < 1 / tree.epsilon(column)
    coupling = jnp.where(new[:, None] & new[None, :], 1, jnp.where(sound, coupling, 0))
    diagonal = _updated_diagonal(metric.diagonal, s, y, usable)
    slot = jnp.where(metric.slot == memory - 1, 0, metric.slot + 1)
    return Metric(steps, changes, coupling, diagonal, slot)


def apply(metric: Metric, vector: Tree) -> Tree:
    coupling = metric.coupling
    first = jnp.sum(coupling * _products(metric.steps, vector, coupling)[None, :], axis=1)
    scaled = _times(metric.diagonal, tree.sub(vector, _combine(first, metric.changes)))
    gap = first - _products(metric.changes, scaled, coupling)
    second = jnp.sum(coupling * gap[:, None], axis=0)
    return jax.tree.map(jnp.add, scaled, _combine(second, metric.steps))


def _updated_diagonal(diagonal: Tree, s: Tree, y: Tree, usable: Array) -> Tree:
    """Rescale to fit the pair, then move halfway, in logarithm, to the BFGS update's diagonal.

    After Gilbert and Lemarechal (1989); the half step and the limit on growth are ours.
    """
    rises = jax.tree.map(lambda d, a: d * jnp.real(jnp.conj(a) * a), diagonal, y)
    falls = jax.tree.map(lambda d, a: tree.divide(jnp.real(jnp.conj(a) * a), d), diagonal, s)
    per_rise, per_fall = (tree.reciprocal(tree.total(terms)) for terms in (rises, falls))
    usable &= (per_rise > 0) & jnp.isfinite(per_rise * per_fall)

    def update(d: Array, rise: Array, fall: Array) -> Array:
        up, down = per_rise.astype(d.dtype), per_fall.astype(d.dtype)
        moved = d * up * jax.lax.rsqrt(jnp.maximum(1 + rise * up - fall * down, 0.1))
        limit = float(jnp.finfo(d.dtype).max) ** 0.8
        return jnp.where(usable, jnp.clip(moved, 1 / limit, limit), d)

    return jax.tree.map(update, diagonal, rises, falls)


def _times(diagonal: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda d, leaf: d.astype(leaf.dtype) * leaf, diagonal, vector)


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
