"""The size of each row, and its first penalty parameter. These are our heuristics, free of units.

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
from graal_jax.base.vector import Vector
from graal_jax.constraints.lagrangian import Rows, block_means, into_domain
from graal_jax.prox import Prox

_PROBES = 8
_FIRST_PENALTY = 3.0
_SLOPE_SPREAD, _PROBE_SPREAD = 1.2, 0.3  # in the logarithm, of one slope and of the probes' mean


class Jacobian:
    """The Jacobian J of the maps at x. It is taken in reverse mode alone, which every map has."""

    def __init__(self, rows: Rows, x: Tree) -> None:
        self.x = Vector(tree.widen(x))
        self.c, self._pull_back = jax.vjp(lambda x: Vector(rows.of(x.tree)), self.x)
        _, self._push = jax.vjp(self._pull_back, tree.zeros_like(self.c))
        self.magnitudes = abs(self.x)
        self.row_lengths = self.row_sizes(jax.tree.map(jnp.ones_like, self.magnitudes))
        self.own_sizes = self.row_sizes(self.magnitudes)  # if each variable moves by its magnitude

    def times(self, step: Vector) -> Vector:
        """J `step`."""
        return self._push((step,))[0]

    def transposed(self, y: Vector) -> Vector:
        """J'y."""
        (product,) = self._pull_back(jax.tree.map(jnp.conj, y))
        return jax.tree.map(jnp.conj, product)

    def row_sizes(self, sizes: Vector) -> Vector:
        """About the length of each row of J diag(sizes)."""
        return _row_lengths(self.times, sizes, like=self.x)

    def column_sizes(self, sizes: Vector) -> Vector:
        """About the length of each column of diag(sizes) J."""
        return _row_lengths(self.transposed, sizes, like=self.c)


def _row_lengths(multiply: Callable[[Vector], Vector], sizes: Vector, like: Vector) -> Vector:
    """About the length of each row of A diag(sizes), where `multiply` is the product with A."""

    def probe(seed: Array) -> Vector:
        return abs(multiply(sizes * tree.scattered(like, seed)))

    # Consecutive seeds give harmonics, which may all nearly cancel in a difference of neighbours.
    products = jax.vmap(probe)(3 ** jnp.arange(_PROBES, dtype=jnp.int32))
    return jax.tree.map(lambda each: jnp.nan_to_num(2 * jnp.mean(each, axis=0)), products)


def first_penalty_parameters(
    rows: Rows, jacobian: Jacobian, value: Array, gradient: Tree
) -> Vector:
    """A row that moves by its size should cost one variable's share V of the value.

    A variable's size is the move that changes the value by V. Every guess errs towards large sizes
    and so towards a low rho, since a round with too low a rho is cheap.
    """
    x, c, prox = jacobian.x, jacobian.c, rows.prox
    nearest, distances = distances_to_bounds(prox, c)
    slopes = abs(Vector(gradient)) + jacobian.column_sizes(abs(_penalty_gradient(prox, nearest)))
    move_per_value = jacobian.row_sizes(jax.tree.map(tree.reciprocal, slopes))
    fall_to_a_bound = _geometric_mean(distances / move_per_value)
    whole = jnp.abs(value + prox.penalty(nearest.tree)) + jacobian.magnitudes @ slopes
    share = jnp.maximum(whole.astype(fall_to_a_bound.dtype) / tree.size(x), fall_to_a_bound)
    share = jnp.where(share > 0, share, tree.epsilon(x))

    def sizes_of_term(sizes: Tree, lengths: Tree) -> Tree:
        lengths = _nonzero(lengths)
        moves = jax.tree.map(lambda size, own: jnp.where(size > 0, size / own, 1), sizes, lengths)
        return tree.times(_pooled(moves, _SLOPE_SPREAD), _pooled(lengths, _PROBE_SPREAD))

    guesses = block_means(prox, share * move_per_value + jacobian.own_sizes + abs(c - nearest))
    sizes = tuple(map(sizes_of_term, guesses.tree, block_means(prox, jacobian.row_lengths).tree))
    return Vector(jax.tree.map(lambda size: _FIRST_PENALTY * share / size / size, sizes))


def _pooled(amounts: Tree, chance: float) -> Tree:
    """Positive estimates, drawn towards their mean as far as chance explains their differences.

    This is James and Stein's shrinkage, of logarithms whose error has the deviation `chance`.
    Rows that are alike, as in an image, then get equal penalty parameters. Unequal ones would make
    each round ill-conditioned.
    """
    logs, count = jax.tree.map(jnp.log, amounts), max(tree.size(amounts), 1)
    mean = tree.total(logs) / count
    deviations = jax.tree.map(lambda each: each - mean, logs)
    kept = jnp.maximum(1 - chance**2 * (count - 1) / tree.dot(deviations, deviations), 0)
    kept = jnp.nan_to_num(kept)
    return jax.tree.map(lambda each: jnp.exp(mean + kept * each), deviations)


def _penalty_gradient(prox: Prox, c: Vector) -> Vector:
    """It is 0 if the penalty has no derivative."""
    if not has_jvp(prox.penalty, c.tree):
        return tree.zeros_like(c)
    return Vector(jax.tree.map(jnp.nan_to_num, jax.grad(prox.penalty)(c.tree)))


def equilibrated(jacobian: Jacobian, rho: Vector) -> Vector:
    """Penalty parameters under which all rows of J are about as long, with its columns scaled."""
    columns = jacobian.column_sizes(jax.tree.map(jnp.sqrt, rho))
    lengths = jacobian.row_sizes(jax.tree.map(tree.reciprocal, columns))
    return jax.tree.map(lambda size, old: jnp.where(size > 0, 1 / size / size, old), lengths, rho)


def evened(rho: Tree, sizes: Tree, lengths: Tree) -> Tree:
    """The penalty parameters of one term, with the lowest raised to what the others suggest.

    A slope that was near 0 by chance has left its rows with far too low a rho. It is raised as far
    as both the row's size and the length of its row of J agree, since a large size alone explains a
    low rho.
    """

    def suggested(scales: Tree) -> Tree:
        mean = _geometric_mean(tree.times(jax.tree.map(jnp.sqrt, rho), scales))
        return jax.tree.map(lambda own: jnp.where(own > 0, (mean / own) ** 2, 0), scales)

    by_lengths = suggested(_pooled(_nonzero(lengths), _PROBE_SPREAD))
    return tree.maximum(rho, jax.tree.map(jnp.minimum, suggested(sizes), by_lengths))


def _nonzero(lengths: Tree) -> Tree:
    return jax.tree.map(lambda length: jnp.where(length > 0, length, 1), lengths)


def _geometric_mean(amounts: Tree) -> Array:
    """The geometric mean of the positive entries, or 0 if there is none."""
    logs = jax.tree.map(lambda each: jnp.log(jnp.where(each > 0, each, 1)), amounts)
    count = tree.count_nonzero(amounts)
    return jnp.where(count > 0, jnp.exp(tree.total(logs) / count), 0)


def in_range(rho: Tree) -> Tree:
    """`rho`, clipped so that neither it nor its reciprocal overflows."""
    largest = float(jnp.finfo(tree.scalar_dtype(rho)).max) ** 0.9
    return jax.tree.map(lambda each: jnp.clip(each, 1 / largest, largest), rho)


def distances_to_bounds(prox: Prox, c: Vector) -> tuple[Vector, Vector]:
    """The nearest feasible rows, and how far each row is from its farther finite bound, or 0."""

    def distance(row: Array, landings: Array) -> Array:
        lengths = jnp.abs(landings - row[None])
        return jnp.max(jnp.where(lengths < _far(c) ** 0.9, lengths, 0), axis=0)

    landings = _landings(prox, c)
    return tree.row(landings, 0), jax.tree.map(distance, c, landings)


def is_equation(prox: Prox, c: Vector) -> Vector:
    """Whether the set holds each row at one value."""
    return jax.tree.map(lambda each: (each == each[:1]).all(axis=0), _landings(prox, c))


def _landings(prox: Prox, c: Vector) -> Vector:
    """The projections of c itself, from far above and from far below, stacked."""

    def projected_from(offset: Array) -> Vector:
        shifted = jax.tree.map(lambda row: row + offset.astype(row.dtype), c)
        return into_domain(prox, shifted, stepsizes=abs(tree.zeros_like(c)))

    return jax.vmap(projected_from)(jnp.array([0, _far(c), -_far(c)], tree.scalar_dtype(c)))


def _far(c: Vector) -> float:
    return float(jnp.finfo(tree.scalar_dtype(c)).max ** 0.4)
