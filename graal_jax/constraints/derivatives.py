"""Derivatives of a solution, which follow its multipliers too.

For given multipliers, the minimiser of the augmented Lagrangian has the derivatives of any solve.
The multipliers are those at which its residuals are 0. The residuals are the gradient of the dual
function, so their Jacobian is symmetric, and large penalty parameters make it nearly diagonal.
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
    answer, multipliers, rho = jax.lax.stop_gradient((answer, multipliers, weights))

    def minimiser(y: Tree) -> tuple[Solution, Tree]:
        """The minimiser of the augmented Lagrangian with the multipliers y, and its residuals."""
        # The tolerances affect only `Aux.residual`, which is dropped, so any will do.
        objective = lagrangian.augmented(
            setup.objective, rows, multipliers=y, rho=rho, tolerances=rho
        )
        aux = Aux(answer.aux, smooth_value=answer.value, residual=tree.scalar(0, answer.params))
        point = objective.differentiable(answer._replace(aux=aux), solved, strict=True)
        envelope = lagrangian.envelope(rows.prox, rows.of(point.params), y, rho)
        return point._replace(aux=point.aux.given), envelope.residuals

    pure, closed = hoist(minimiser, multipliers)
    epsilon = setup.epsilon

    def residuals(closed: Tree, y: Tree) -> Tree:
        return pure(closed, y)[1]

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        """The implicit function theorem on r(closed, y) = 0: -(dr/dy) y' = (dr/dclosed) closed'."""
        closed, _, rho = primals
        root = itself(*primals)
        _, matvec = jax.linearize(lambda y: tree.scale(-1, residuals(closed, y)), root)
        rhs = sparse_jvp(lambda own: residuals(own, root), closed, tangents[0])

        def solve(_: Callable[[Tree], Tree], b: Tree) -> Tree:
            return linear_solve.solve_roughly(matvec, rho, b, epsilon)

        return root, jax.lax.custom_linear_solve(matvec, tied(rhs, rhs), solve, symmetric=True)

    multipliers = with_jvp(lambda closed, root, rho: root, rule)(closed, multipliers, rho)
    solution, _ = pure(closed, multipliers)
    return solution
