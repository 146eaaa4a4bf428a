"""Derivatives of a solution, which follow its multipliers too.

For given multipliers, the minimiser of the augmented Lagrangian has the derivatives of any solve.
The multipliers are those at which its residuals are 0. The residuals are the gradient of the dual
function, so their Jacobian is symmetric, and large weights make it nearly diagonal.
"""

from collections.abc import Callable

import jax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import hoist, sparse_jvp, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.constraints import lagrangian
from graal_jax.constraints.lagrangian import Aux, Rows
from graal_jax.diff import linear_solve
from graal_jax.diff.implicit import Solution
from graal_jax.diff.optimality import tied
from graal_jax.solver.setup import Setup


def differentiable(
    setup: Setup, rows: Rows, answer: Solution, multipliers: Tree, weights: Tree, solved: Array
) -> Solution:
    """`answer` with its derivatives, which are NaN unless it is `solved`."""
    answer, multipliers, weights = jax.lax.stop_gradient((answer, multipliers, weights))

    def minimiser(multipliers: Tree) -> tuple[Solution, Tree]:
        objective = lagrangian.augmented(setup.objective, rows, multipliers, weights, weights)
        aux = Aux(answer.aux, answer.value, tree.scalar(0, answer.params))
        point = objective.differentiable(answer._replace(aux=aux), solved, strict=True)
        smoothed = lagrangian.envelope(rows.prox, rows.of(point.params), multipliers, weights)
        return point._replace(aux=point.aux.given), smoothed.residuals

    pure, closed = hoist(minimiser, multipliers)
    epsilon = setup.epsilon

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        closed, _, weights = primals
        root = itself(*primals)
        _, change = jax.linearize(lambda y: tree.scale(-1, pure(closed, y)[1]), root)
        rhs = sparse_jvp(lambda own: pure(own, root)[1], closed, tangents[0])

        def solve(_: Callable[[Tree], Tree], b: Tree) -> Tree:
            return linear_solve.solve_roughly(change, weights, b, epsilon)

        return root, jax.lax.custom_linear_solve(change, tied(rhs, rhs), solve, symmetric=True)

    multipliers = with_jvp(lambda closed, root, weights: root, rule)(closed, multipliers, weights)
    return pure(closed, multipliers)[0]
