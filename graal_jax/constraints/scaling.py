"""The size of each row, and its first weight. These are heuristics of ours, free of units.

The Jacobian J of the maps is known only by its products, so its rows and columns are measured by a
few products with scattered numbers.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.jaxprs import has_jvp
from graal_jax.base.tree import Tree
from graal_jax.constraints.lagrangian import Rows, into_domain

_PROBES = 8
_FIRST_WEIGHT = 3.0


class Jacobian:
    """Of the maps at x. It is taken in reverse mode alone, which every map has."""

    def __init__(self, rows: Rows, x: Tree) -> None:
        self.x = tree.widen(x)
        self.c, self._pull_back = jax.vjp(rows.of, self.x)
        self._push = jax.vjp(self._pull_back, tree.zeros_like(self.c))[1]
        self.magnitudes = tree.magnitudes(self.x)
        self.row_lengths = self.row_sizes(jax.tree.map(jnp.ones_like, self.magnitudes))
        self.own_sizes = self.row_sizes(self.magnitudes)

    def transposed(self, multipliers: Tree) -> Tree:
        return jax.tree.map(jnp.conj, self._pull_back(jax.tree.map(jnp.conj, multipliers))[0])

    def row_sizes(self, sizes: Tree) -> Tree:
        """About the length of each row of J diag(sizes)."""
        return _lengths(lambda v: self._push((v,))[0], sizes, self.x)

    def column_sizes(self, sizes: Tree) -> Tree:
        """About the length of each column of diag(sizes) J."""
        return _lengths(self.transposed, sizes, self.c)


def _lengths(multiply: Callable[[Tree], Tree], sizes: Tree, like: Tree) -> Tree:
    def probe(seed: Array) -> Tree:
        return tree.magnitudes(multiply(tree.times(sizes, tree.scattered(like, seed))))

    products = jax.vmap(probe)(jnp.arange(_PROBES, dtype=jnp.int32))
    return jax.tree.map(lambda each: jnp.nan_to_num(2 * jnp.mean(each, axis=0)), products)


def first_weights(rows: Rows, jacobian: Jacobian, value: Array, gradient: Tree) -> Tree:
    """A row that moves by its size should cost one variable's share V of the value.

    A variable's size is the move that changes the value by V. Every guess errs towards large sizes
    and so towards low weights, since a round with too low a weight is cheap.
    """
    x, c, prox = jacobian.x, jacobian.c, rows.prox
    nearest, distances = _distances_to_bounds(rows, c)
    slopes = tree.zeros_like(c)
    if has_jvp(prox.penalty, c):
        slopes = jax.tree.map(jnp.nan_to_num, jax.grad(prox.penalty)(nearest))
    slopes = tree.add(tree.magnitudes(gradient), jacobian.column_sizes(tree.magnitudes(slopes)))
    per_value = jacobian.row_sizes(jax.tree.map(tree.reciprocal, slopes))
    usual = _geometric_mean(tree.over(distances, per_value))  # the fall on the way to a bound
    whole = jnp.abs(value + prox.penalty(nearest)) + tree.dot(jacobian.magnitudes, slopes)
    share = jnp.maximum(whole.astype(usual.dtype) / tree.size(x), usual)
    share = jnp.where(share > 0, share, tree.epsilon(x))

    def weight(per_value: Array, own: Array, plain: Array, violation: Array) -> Array:
        size = share * per_value + own + violation
        size = jnp.where(size > 0, size, jnp.where(plain > 0, plain, 1))
        return _FIRST_WEIGHT * share / size / size

    violations = tree.magnitudes(tree.sub(c, nearest))
    blocks = map(
        prox.block_means, (per_value, jacobian.own_sizes, jacobian.row_lengths, violations)
    )
    return jax.tree.map(weight, *blocks)


def evened(weights: Tree, sizes: Tree, lengths: Tree) -> Tree:
    """A slope that was near 0 by chance has left its rows with far too low a weight.

    A weight is raised to what the others of its term suggest, as far as both the row's size and the
    length of its row of J agree. A large unit explains a low weight by the first.
    """

    def suggested(scales: Tree) -> Tree:
        mean = _geometric_mean(tree.times(jax.tree.map(jnp.sqrt, weights), scales))
        return jax.tree.map(lambda own: jnp.where(own > 0, (mean / own) ** 2, 0), scales)

    return tree.maximum(weights, jax.tree.map(jnp.minimum, suggested(sizes), suggested(lengths)))


def _geometric_mean(amounts: Tree) -> Array:
    """Of the positive ones, or 0."""
    logs = jax.tree.map(lambda each: jnp.log(jnp.where(each > 0, each, 1)), amounts)
    count = tree.count_nonzero(amounts)
    return jnp.where(count > 0, jnp.exp(tree.total(logs) / count), 0)


def in_range(weights: Tree) -> Tree:
    largest = float(jnp.finfo(tree.scalar_dtype(weights)).max) ** 0.9
    return jax.tree.map(lambda weight: jnp.clip(weight, 1 / largest, largest), weights)


def _distances_to_bounds(rows: Rows, c: Tree) -> tuple[Tree, Tree]:
    """The nearest feasible rows, and how far each row is from its farther finite bound, or 0."""
    far = float(jnp.finfo(tree.scalar_dtype(c)).max) ** 0.4
    zeros = tree.magnitudes(tree.zeros_like(c))

    def from_afar(offset: Array) -> Tree:
        return into_domain(
            rows.prox, jax.tree.map(lambda row: row + offset.astype(row.dtype), c), zeros
        )

    def distance(row: Array, landings: Array) -> Array:
        lengths = jnp.abs(landings - row[None])
        return jnp.max(jnp.where(lengths < far**0.9, lengths, 0), axis=0)

    landings = jax.vmap(from_afar)(jnp.array([0, far, -far], tree.scalar_dtype(c)))
    return tree.row(landings, 0), jax.tree.map(distance, c, landings)
