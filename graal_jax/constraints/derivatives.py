"""Derivatives of a solution, which follow its multipliers too.

For given multipliers, the minimiser of the augmented Lagrangian has the derivatives of any solve.
The multipliers are those at which its residuals are 0. The residuals are the gradient of the dual
function, so their Jacobian is symmetric, and large penalty parameters make it nearly diagonal.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import hoist, sparse_jvp, void_tangents, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints import lagrangian, report
from graal_jax.constraints.lagrangian import Aux, Rows, block_means, stepsizes_of
from graal_jax.constraints.scaling import Jacobian, is_equation
from graal_jax.diff import linear_solve
from graal_jax.diff.implicit import Solution
from graal_jax.diff.optimality import Optimality, switches_near, tied
from graal_jax.prox.chains import chain_order
from graal_jax.prox.terms import Term
from graal_jax.solver import derivatives as plain
from graal_jax.solver.setup import Setup
from graal_jax.solver.tolerance import relative_tolerance

_DEGENERATE = 2.0  # times the relative tolerance


def differentiable(
    setup: Setup, rows: Rows, answer: Solution, multipliers: Tree, weights: Tree, solved: Array
) -> tuple[Solution, Tree]:
    """`answer` and `multipliers` with their derivatives, which are NaN unless it is `solved`."""
    answer, multipliers, rho = jax.lax.stop_gradient((answer, multipliers, weights))

    def minimiser(y: Tree, rho: Tree) -> tuple[Solution, Tree]:
        """The minimiser of the augmented Lagrangian with the multipliers y, and its residuals."""
        augmented = _augmented(setup, rows, y, rho)
        aux = Aux(answer.aux, smooth_value=answer.value, residual=tree.scalar(0, answer.params))
        point = plain.differentiable(augmented, answer._replace(aux=aux), solved, strict=True)
        envelope = lagrangian.envelope(rows.prox, rows.of(point.params), y, rho)
        return point._replace(aux=point.aux.given), envelope.residuals

    pure, closed = hoist(minimiser, multipliers, rho)
    stiffened, data = _given_even_share(
        setup, answer, partial(_with_stiff_equations, rows, answer.params, multipliers, rho)
    )
    following = partial(_following_the_multipliers, pure, setup.epsilon)

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        closed, data, _ = primals
        duals = stiffened(data)
        return itself(*primals), sparse_jvp(lambda own: following(own, *duals), closed, tangents[0])

    return with_jvp(lambda closed, data, given: given, rule)(closed, data, (answer, multipliers))


def _following_the_multipliers(
    minimiser: Callable[..., tuple[Solution, Tree]],
    epsilon: float,
    closed: Tree,
    multipliers: Tree,
    rho: Tree,
) -> tuple[Solution, Tree]:
    """The `minimiser` and the `multipliers` at which its residuals r are 0, as `closed` changes."""

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        """The implicit function theorem on r(closed, y) = 0: -(dr/dy) y' = (dr/dclosed) closed'."""
        closed, _, rho = primals
        root = itself(*primals)
        _, matvec = jax.linearize(lambda y: tree.scale(-1, minimiser(closed, y, rho)[1]), root)
        rhs = sparse_jvp(lambda own: minimiser(own, root, rho)[1], closed, tangents[0])

        def solve(_: Callable[[Tree], Tree], b: Tree) -> Tree:
            return linear_solve.solve_roughly(matvec, rho, b, epsilon)

        return root, jax.lax.custom_linear_solve(matvec, tied(rhs, rhs), solve, symmetric=True)

    multipliers = with_jvp(lambda closed, root, rho: root, rule)(closed, multipliers, rho)
    return minimiser(closed, multipliers, rho)[0], multipliers


def _with_stiff_equations(
    rows: Rows, x: Tree, multipliers: Tree, rho: Tree, share: Array, moves: Tree
) -> tuple[Tree, Tree]:
    """Multipliers and rho for the same solution, with each equation as stiff as the objective.

    One that costs nothing, as a sum of effects that is 0, may have been met with a tiny rho. The
    derivative would then be a difference of two huge ones.
    """
    jacobian, (y, old) = Jacobian(rows, x), vectors(multipliers, rho)
    lengths = block_means(rows.prox, jacobian.row_sizes(Vector(moves)))
    inverses = jax.tree.map(tree.reciprocal, lengths)
    new = tree.maximum(old, is_equation(rows.prox, jacobian.c) * (share * inverses * inverses))
    residuals = Vector(lagrangian.envelope(rows.prox, jacobian.c.tree, multipliers, rho).residuals)
    return (y - (new - old) * residuals).tree, new.tree


def _given_even_share(
    setup: Setup, answer: Solution, function: Callable[[Array, Tree], Tree]
) -> tuple[Callable[[Tree], Tree], Tree]:
    """`function` of `Optimality.even_share`, for a rule to call on the data that come with it.

    So the Hessian is traced only if a derivative is taken.
    """
    x, sizes = answer.params, tree.magnitudes(tree.widen(answer.params))
    gradient, of_gradient = hoist(lambda x: tree.widen(plain.gradient_as_seen(setup, x)), x)
    pure, closed = hoist(function, tree.scalar(0, sizes), sizes)

    def evaluated(data: Tree) -> Tree:
        of_gradient, closed, x, value = jax.lax.stop_gradient(data)
        return pure(closed, *Optimality(partial(gradient, of_gradient), None, x).even_share(value))

    return evaluated, jax.lax.stop_gradient((of_gradient, closed, x, answer.value))


def voided_if_degenerate(
    setup: Setup, rows: Rows, answer: Solution, duals: tuple[Tree, Tree], values: Tree
) -> Tree:
    """`values`, with NaN for their derivatives if some row is degenerate."""
    test = partial(_is_degenerate, setup, rows, answer, *duals)
    is_degenerate, data = _given_even_share(setup, answer, test)

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        return itself(*primals), void_tangents(is_degenerate(primals[0]), tangents[1])

    return with_jvp(lambda data, values: values, rule)(data, values)


def _is_degenerate(
    setup: Setup,
    rows: Rows,
    answer: Solution,
    multipliers: Tree,
    rho: Tree,
    share: Array,
    moves: Tree,
) -> Array:
    """Whether some row is within its tolerance of a bound or kink, with next to no multiplier.

    A row at 0 takes its size from the `moves` of the variables that cost a `share` of the value.
    """
    jacobian, prox = Jacobian(rows, answer.params), rows.prox
    c, stepsizes = jacobian.c, stepsizes_of(Vector(rho))
    y, residuals = vectors(*lagrangian.envelope(prox, c.tree, multipliers, rho)[1:])
    sizes = block_means(prox, jacobian.row_sizes(jacobian.magnitudes + Vector(moves)) + abs(c))
    # With these stepsizes, a usual multiplier moves its row by about that row's size.
    usual = share + abs(y) @ sizes / tree.size(c)
    t = tree.maximum(tree.reciprocal(usual) * (sizes * sizes), stepsizes)
    z = c - residuals + t * y
    margins = (_DEGENERATE * relative_tolerance(setup.epsilon)) * sizes
    # The last change of the multipliers estimates their error.
    margins += _DEGENERATE * (t * abs(y - Vector(multipliers)))
    return switches_near(prox.apply, z, z, margins, t)


def _augmented(setup: Setup, rows: Rows, y: Tree, rho: Tree) -> Setup:
    # The tolerances affect only `Aux.residual`, which is dropped, so any will do.
    objective = lagrangian.augmented(setup.objective, rows, multipliers=y, rho=rho, tolerances=rho)
    return setup._replace(objective=objective)


def of_multipliers(
    setup: Setup, terms: tuple[Term, ...], reported: tuple[Tree, ...], x: Tree, y: Tree, rho: Tree
) -> tuple[Tree, ...]:
    """The `reported` multipliers of all terms, with the derivatives that follow from x and y."""
    augmented = _augmented(
        setup, lagrangian.rows_of(terms, setup.layout), y, jax.lax.stop_gradient(rho)
    )

    def direct_multipliers() -> list[Tree]:
        """The last is what the others leave, since a short step would round its change away."""
        if setup.prox is None:
            return []
        gradient = tree.widen(plain.gradient_as_seen(augmented, x))
        shares = report.direct_multipliers(setup, terms, tree.widen(x), gradient)
        *others, last = chain_order([term.prox for term in terms if term.map is None])
        shares[last] = tree.scale(-1, setup.layout.unpack(gradient))
        for place in others:
            shares[last] = tree.sub(shares[last], shares[place])
        return shares

    def in_written_order() -> tuple[Tree, ...]:
        mapped, direct = iter(y), iter(direct_multipliers())
        return tuple(next(mapped if term.map else direct) for term in terms)

    pure, closed = hoist(in_written_order)

    def rule(itself: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        return itself(*primals), sparse_jvp(pure, primals[0], tangents[0])

    return with_jvp(lambda closed, values: values, rule)(closed, jax.lax.stop_gradient(reported))
