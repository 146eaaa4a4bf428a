"""Conjugate gradients for implicit differentiation.

`jax.scipy.sparse.linalg.cg` would not do: it does not report a failure, it diverges on a singular
system once only rounding is left, and its inner product fails under explicit sharding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree

Operator = Callable[[Tree], Tree]


class _Iteration(NamedTuple):
    count: Array
    x: Tree
    residual: Tree
    direction: Tree
    square: Array  # |residual|^2
    best: Tree
    best_square: Array


def solve_semidefinite(operator: Operator, rhs: Tree, epsilon: float) -> Tree:
    """The least-norm solution of a symmetric semidefinite system, or NaN if none was found."""

    # JAX transposes complex maps without conjugating, so symmetry holds only on real pairs.
    def split(x: Tree) -> Tree:
        return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), x)

    def join(pairs: Tree) -> Tree:
        return jax.tree.map(lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], rhs, pairs)

    solution = jax.lax.custom_linear_solve(
        lambda pairs: split(operator(join(pairs))),
        split(rhs),
        lambda matvec, b: _conjugate_gradients(matvec, b, epsilon),
        symmetric=True,
    )
    return join(solution)


def _conjugate_gradients(operator: Operator, rhs: Tree, epsilon: float) -> Tree:
    size = tree.norm(rhs)
    unit = tree.scale(tree.reciprocal(size), rhs)
    limit = min(1000 + 20 * sum(leaf.size for leaf in jax.tree.leaves(rhs)), 100_000)

    def unfinished(it: _Iteration) -> Array:
        diverging = it.square > it.best_square / epsilon
        return (it.count < limit) & (it.square > (4 * tree.epsilon(rhs)) ** 2) & ~diverging

    def iterate(it: _Iteration) -> _Iteration:
        image = operator(it.direction)
        step = it.square / tree.dot(it.direction, image)
        x = tree.add_scaled(it.x, step, it.direction)
        residual = tree.add_scaled(it.residual, -step, image)
        square = tree.dot(residual, residual)
        direction = tree.add_scaled(residual, square / it.square, it.direction)
        best = tree.select(square < it.best_square, (x, square), (it.best, it.best_square))
        return _Iteration(it.count + 1, x, residual, direction, square, *best)

    zero, square = tree.zeros_like(rhs), tree.dot(unit, unit)
    start = _Iteration(jnp.int32(0), zero, unit, unit, square, zero, square)
    x = jax.lax.while_loop(unfinished, iterate, start).best
    # The updated residual drifts from the true one, so the verdict needs a fresh product.
    solved = tree.norm(tree.sub(operator(x), unit)) <= max(1e-6, min(10 * epsilon**0.5, 0.1))
    return tree.scale(jnp.where(solved, size, jnp.nan), x)
