"""The linear systems of implicit differentiation, solved by conjugate gradients.

`jax.scipy.sparse.linalg.cg` would not do: it does not report a failure, it diverges on a singular
system once only rounding is left, and its inner product fails under explicit sharding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree

Operator = Callable[[Tree], Tree]


class _Iteration(NamedTuple):
    number: Array
    x: Tree
    residual: Tree
    direction: Tree
    square: Array  # |residual|^2
    best: Tree
    best_square: Array


def solve_sensitivity(
    hessian: Operator, jacobian: Operator | None, t: Any, rhs: Tree, epsilon: float
) -> Tree:
    """Solve H x = rhs or, given a prox's Jacobian J at stepsize t, ((I - J) / t + J H) x = rhs.

    A singular system gives its least-norm solution, or NaN if it has none.
    """

    # JAX transposes complex maps without conjugating, so symmetry holds only on real pairs.
    def split(x: Tree) -> Tree:
        return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), x)

    def join(pairs: Tree) -> Tree:
        return jax.tree.map(lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], rhs, pairs)

    def h(pairs: Tree) -> Tree:
        return split(hessian(join(pairs)))

    # JAX can transpose the solve only if every leaf of the right side depends on the tangents.
    tie = 0 * tree.total(split(rhs))
    pairs = jax.tree.map(lambda leaf: leaf + tie.astype(leaf.dtype), split(rhs))
    if jacobian is None:
        solve = _checked(lambda b: _conjugate_gradients(h, b, epsilon), epsilon)
        return join(jax.lax.custom_linear_solve(h, pairs, solve, symmetric=True))

    def j(pairs: Tree) -> Tree:
        return split(jacobian(join(pairs)))

    def system(x: Tree) -> Tree:
        return tree.add_scaled(j(h(x)), 1 / t, tree.sub(x, j(x)))

    def descend(x: Tree) -> Tree:
        return tree.add_scaled(x, -t, h(x))

    # The system is not symmetric, but its product with J is, and that serves it and its transpose.
    def free_part(b: Tree) -> Tree:
        return j(_conjugate_gradients(lambda w: system(j(w)), j(b), epsilon))

    forward = _checked(lambda b: tree.add_scaled(free_part(descend(b)), t, b), epsilon)
    backward = _checked(lambda b: tree.add_scaled(descend(free_part(b)), t, b), epsilon)
    return join(jax.lax.custom_linear_solve(system, pairs, forward, backward))


def _checked(solve: Operator, epsilon: float) -> Callable[[Operator, Tree], Tree]:
    def solve_or_nan(system: Operator, rhs: Tree) -> Tree:
        x = solve(rhs)
        tolerance = max(1e-6, min(10 * epsilon**0.5, 0.1))
        solved = tree.norm(tree.sub(system(x), rhs)) <= tolerance * tree.norm(rhs)
        return tree.scale(jnp.where(solved, 1, jnp.nan), x)

    return solve_or_nan


def _conjugate_gradients(operator: Operator, rhs: Tree, epsilon: float) -> Tree:
    size = tree.norm(rhs)
    unit = tree.scale(tree.reciprocal(size), rhs)
    limit = min(1000 + 20 * tree.size(rhs), 100_000)

    def unfinished(it: _Iteration) -> Array:
        diverging = it.square > it.best_square / epsilon
        return (it.number < limit) & (it.square > (4 * tree.epsilon(rhs)) ** 2) & ~diverging

    def iterate(it: _Iteration) -> _Iteration:
        image = operator(it.direction)
        step = it.square / tree.dot(it.direction, image)
        x = tree.add_scaled(it.x, step, it.direction)
        residual = tree.add_scaled(it.residual, -step, image)
        square = tree.dot(residual, residual)
        direction = tree.add_scaled(residual, square / it.square, it.direction)
        best = tree.select(square < it.best_square, (x, square), (it.best, it.best_square))
        return _Iteration(it.number + 1, x, residual, direction, square, *best)

    zero, square = tree.zeros_like(rhs), tree.dot(unit, unit)
    start = _Iteration(jnp.int32(0), zero, unit, unit, square, zero, square)
    return tree.scale(size, jax.lax.while_loop(unfinished, iterate, start).best)
