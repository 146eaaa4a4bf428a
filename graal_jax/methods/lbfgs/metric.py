"""A limited-memory BFGS estimate of the inverse Hessian, on top of a diagonal scaling.

The two-loop recursion is written in its compact form (Byrd, Nocedal and Schnabel, 1994) with the
triangular factor kept inverted, so that applying it takes four matrix products and no loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.checks import require_room
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree, contract
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.lbfgs import scaling as scalings
from graal_jax.methods.lbfgs.scaling import Scaling

LARGEST_FULL = 128  # unknowns, up to which a pair for each is cheap
_MOST_ASYMMETRY = 0.03
_LEAST_NOVELTY = 1e-4  # what is left of a pair that repeats the last one is mostly rounding


@stored_as("metric")
class Metric(NamedTuple):
    scaling: Scaling
    steps: Tree  # the last m steps s, along a leading axis, scaled so that s.y = 1
    changes: Tree  # the gradient changes y that go with them
    coupling: Array  # the inverse of the matrix with s_i.y_j where pair i is not newer than j
    slot: Array  # where the next pair goes

    @property
    def scale(self) -> Vector:
        """The diagonal D, whose square is the initial estimate of the inverse Hessian."""
        return Vector(self.scaling.scale)

    def with_scale(self, scale: Tree) -> "Metric":
        return self._replace(scaling=self.scaling._replace(scale=scale))

    def __matmul__(self, vector: Vector) -> Vector:
        """H v, where H is the estimate of the inverse Hessian."""
        return Vector(apply(self, vector.tree))


def init(x0: Tree, memory: int) -> Metric:
    size = (2 * tree.size(x0) + memory) * memory * tree.scalar_dtype(x0).itemsize
    require_room(size, f"A `memory` of {memory:,}", "Take less: a pair for each unknown is plenty.")
    zeros = tree.zeros_like(x0)
    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zeros)
    coupling = jnp.zeros((memory, memory), tree.scalar_dtype(x0))
    return Metric(scalings.init(x0), steps=rows, changes=rows, coupling=coupling, slot=jnp.int32(0))


def preconditioner(x0: Tree) -> Metric:
    """An empty metric for conjugate gradients, which with one pair are the usual ones."""
    unknowns = tree.size(x0)
    return init(x0, max(unknowns, 1) if unknowns <= LARGEST_FULL else 1)


def conjugated(metric: Metric, s: Tree, y: Tree) -> tuple[Tree, Tree]:
    """A pair with s.y = 1, less its part along the one before, if one quadratic fits both.

    BFGS then keeps that pair's secant equation, as it would after an exact line search. After
    Vlcek and Luksan's vector corrections.
    """
    s, y = vectors(s, y)
    previous = jnp.where(metric.slot == 0, len(metric.coupling), metric.slot) - 1
    last = jax.tree.map(lambda rows: _row(rows, previous), (metric.steps, metric.changes))
    # Without a barrier, XLA reads the old row as it writes the new one, and so copies all the rows.
    last_s, last_y = vectors(*jax.lax.optimization_barrier(last))
    along_y, along_s = last_s @ y, last_y @ s  # equal on a quadratic
    novelty = 1 - along_y * along_s  # s.y of the corrected pair
    is_quadratic = (along_y - along_s) ** 2 <= _MOST_ASYMMETRY * novelty
    corrects = is_quadratic & (novelty > _LEAST_NOVELTY)
    factor = jax.lax.rsqrt(jnp.where(corrects, novelty, 1))
    corrected = factor * (s - along_s * last_s), factor * (y - along_y * last_y)
    s, y = control.select(corrects, corrected, (s, y))
    return s.tree, y.tree


def with_pair(metric: Metric, s: Tree, y: Tree, usable: Array) -> Metric:
    """Put a pair with s.y = 1 in place of the oldest. If it is not `usable`, it must be zeros."""
    memory = len(metric.coupling)
    steps, changes = tree.with_row((metric.steps, metric.changes), metric.slot, (s, y))
    new = jnp.arange(memory, dtype=jnp.int32) == metric.slot
    kept = jnp.where(new[:, None] | new[None, :], 0, metric.coupling)
    column = new.astype(kept.dtype) - contract(kept, _products(steps, y, kept))
    coupling = jnp.where(new[None, :], column[:, None], kept)
    slot = jax.lax.rem(metric.slot + usable.astype(jnp.int32), jnp.int32(memory))
    return Metric(metric.scaling, steps, changes, coupling, slot)


def with_pairs_of(metric: Metric, other: Metric, count: Array) -> Metric:
    """With the first `count` pairs of `other` as its newest."""

    def add(loop: tuple[Array, Metric]) -> tuple[Array, Metric]:
        place, metric = loop
        s, y = jax.tree.map(lambda rows: _row(rows, place), (other.steps, other.changes))
        return place + 1, with_pair(metric, s, y, tree.peak(s) > 0)

    last = jnp.minimum(count, len(other.coupling))
    return control.while_loop(lambda loop: loop[0] < last, add, (jnp.int32(0), metric))[1]


def forgotten(metric: Metric, forget: Array) -> Metric:
    """The metric without its pairs if `forget` is true. The scaling stays."""
    return metric._replace(coupling=jnp.where(forget, 0, metric.coupling))


def apply(metric: Metric, vector: Tree, initial: Callable[[Vector], Vector] | None = None) -> Tree:
    """The product with the estimate of the inverse Hessian, built on D² or on `initial`."""
    coupling, scale = metric.coupling, metric.scale
    alpha = contract(coupling, _products(metric.steps, vector, coupling))  # the first loop
    q = Vector(vector) - Vector(_combine(alpha, metric.changes))
    r = scale * (scale * q) if initial is None else initial(q)
    weights = _combine(alpha - _products(metric.changes, r.tree, coupling), coupling)  # the second
    return tree.add(r.tree, _combine(weights, metric.steps))


def curvature_along(metric: Metric, v: Vector) -> Array:
    """About v.B v, where B is the Hessian. For each pair it is at least (y.v)^2."""
    kept = jnp.diagonal(metric.coupling) != 0
    lower_bounds = _products(metric.changes, v.tree, metric.coupling) ** 2
    scaled = v / metric.scale
    return scaled @ scaled + jnp.max(lower_bounds, where=kept, initial=0)


def _row(rows: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)


def _products(rows: Tree, vector: Tree, coupling: Array) -> Array:
    """The inner product of each row with `vector`."""

    def of_leaf(stack: Array, leaf: Array) -> Array:
        if any(jax.typeof(stack).sharding.spec):  # explicit sharding rejects this contraction
            products = jnp.sum(stack * jnp.conj(leaf)[None], axis=tuple(range(1, stack.ndim)))
        else:
            products = contract(stack, jnp.conj(leaf), leaf.ndim)
        return jnp.real(products).astype(coupling.dtype)

    parts = jax.tree.map(of_leaf, rows, vector)
    return jax.tree.reduce_associative(jnp.add, parts, identity=jnp.zeros_like(coupling[0]))


def _combine(weights: Array, rows: Tree) -> Tree:
    """The weighted sum of the rows."""
    return jax.tree.map(lambda stack: contract(weights.astype(stack.dtype), stack), rows)
