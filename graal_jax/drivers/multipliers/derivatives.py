"""Derivatives of a solution, which follow its multipliers too.

For given multipliers, the minimiser of the augmented Lagrangian has the derivatives of any solve.
The multipliers are those at which its residuals are 0. The residuals are the gradient of the dual
function, so their Jacobian is symmetric, and large weights make it nearly diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import meshes, tree
from graal_jax.base.closures import hoist, sparse_jvp, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.diff.implicit import differentiable
from graal_jax.diff.optimality import tied
from graal_jax.drivers.multipliers import lagrangian
from graal_jax.drivers.multipliers.lagrangian import Aux
from graal_jax.drivers.solving.step import Point, Solver

_MOST_DIRECTIONS, _MOST_ERROR = 200, 0.1


def followed(
    solver: Solver, answer: Point, multipliers: Tree, weights: Tree, solved: Array
) -> Point:
    """`answer` with its derivatives, which are NaN unless it is `solved`."""
    answer, multipliers, weights = jax.lax.stop_gradient((answer, multipliers, weights))
    rows = lagrangian.rows_of(solver)

    def minimiser(multipliers: Tree) -> tuple[Point, Tree]:
        objective = lagrangian.augmented(solver.objective, rows, multipliers, weights, weights)
        aux = Aux(answer.aux, answer.value, answer.grad_norm)
        point = differentiable(objective, answer._replace(aux=aux), solved, strict=True)
        smoothed = lagrangian.envelope(rows.prox, rows.of(point.params), multipliers, weights)
        return point._replace(aux=point.aux.given), smoothed.residuals

    pure, closed = hoist(minimiser, multipliers)
    epsilon = solver.epsilon

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        closed, _, weights = primals
        root = itself(*primals)
        _, change = jax.linearize(lambda y: tree.scale(-1, pure(closed, y)[1]), root)
        rhs = sparse_jvp(lambda own: pure(own, root)[1], closed, tangents[0])

        def solve(_: Callable[[Tree], Tree], b: Tree) -> Tree:
            return _conjugate_gradients(change, b, weights, epsilon)

        return root, jax.lax.custom_linear_solve(change, tied(rhs, rhs), solve, symmetric=True)

    multipliers = with_jvp(lambda closed, root, weights: root, rule)(closed, multipliers, weights)
    return pure(closed, multipliers)[0]


class _Iterate(NamedTuple):
    number: Array
    x: Tree
    residual: Tree
    direction: Tree
    square: Array  # of the residual, in the norm of the weights


def _conjugate_gradients(
    multiply: Callable[[Tree], Tree], rhs: Tree, weights: Tree, epsilon: float
) -> Tree:
    """NaN if they fail. Each product is a solve itself, so only as many digits are asked for."""
    size = tree.norm(tree.times(jax.tree.map(jnp.sqrt, weights), rhs))
    rhs, enough = tree.scale(tree.reciprocal(size), rhs), max(epsilon, 1e-14)

    longest = _MOST_ERROR / enough**0.5  # a longer step magnifies the error of its product

    def iterate(it: _Iterate) -> _Iterate:
        image = multiply(it.direction)
        share = it.square / tree.dot(it.direction, image)
        residual = tree.add_scaled(
            it.residual, -jnp.where((share > 0) & (share < longest), share, jnp.nan), image
        )
        weighted = tree.times(weights, residual)
        square = tree.dot(residual, weighted)
        direction = tree.add_scaled(weighted, square / it.square, it.direction)
        x = tree.add_scaled(it.x, share, it.direction)
        return _Iterate(it.number + 1, x, residual, direction, square)

    weighted = tree.times(weights, rhs)
    first = _Iterate(jnp.int32(0), tree.zeros_like(rhs), rhs, weighted, tree.dot(rhs, weighted))
    last = jax.lax.while_loop(
        lambda it: (it.square > enough) & (it.number < _MOST_DIRECTIONS),
        iterate,
        meshes.varying_along(meshes.axes_of(rhs), first),
    )
    return tree.scale(jnp.where(last.square <= enough, size, jnp.nan), last.x)
