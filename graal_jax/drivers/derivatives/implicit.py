"""Derivatives of a solution, from its optimality condition and not from the iterations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.derivatives.linear_solve import solve_sensitivity
from graal_jax.drivers.solving.objective import Objective
from graal_jax.drivers.solving.step import Point
from graal_jax.numerics import tree
from graal_jax.numerics.closures import gate, hoist, sparse_jvp, with_jvp
from graal_jax.numerics.tree import Tree


def differentiable(objective: Objective, answer: Point, solved: Array, *, strict: bool) -> Point:
    """`answer`, with the derivatives of an exact solution in all that the objective closes over.

    Where it is not `solved`, every derivative is NaN if `strict`, and else 0.
    """
    answer = jax.lax.stop_gradient(answer)
    prox = objective.prox
    has_prox = prox is not None  # the rule outlives this trace, so it must not hold the prox
    hides_aux = objective.gradient != "reverse" and bool(jax.tree.leaves(answer.aux))

    # Hoisted together, so that there is one list of closed-over values.
    def parts(params: Tree, point: Tree, stepsize: Any) -> tuple[Array, Array, Any, Tree]:
        value, aux = objective.smooth(params)
        total = tree.scalar(value, answer.value)
        if prox is None:
            return value, total, aux, point
        total += tree.scalar(prox.penalty(tree.widen(params)), total)
        return value, total, aux, prox(point, stepsize)

    pure, closed = hoist(parts, answer.params, tree.widen(answer.params), answer.stepsize)

    def attach_jvp(attach: Any, primals: Any, tangents: Any) -> tuple[Point, Point]:
        closed, _, solved = primals
        best = attach(*primals)  # so that higher derivatives follow the solution too
        x = best.params
        t: Any = best.stepsize

        def along_closed(function: Callable[[list[Any]], Any]) -> Any:
            return sparse_jvp(lambda c: function(gate(solved | strict, c)), closed, tangents[0])

        def gradient(closed: list[Any], x: Tree) -> Tree:
            raw = jax.grad(lambda y: pure(closed, y, tree.widen(y), t)[0])(x)
            return tree.widen(jax.tree.map(jnp.conj, raw))

        def outputs(closed: list[Any], x: Tree) -> tuple[Array, Any]:
            def at(y: Tree) -> tuple[Array, Any]:
                return pure(closed, y, tree.widen(y), t)[1:3]

            value, aux = at(x)
            if hides_aux:  # it has derivatives only where the gradient is taken; see `modes`
                aux = jax.grad(at, has_aux=True)(x)[1]
            return value, aux

        g, linear = jax.linearize(lambda y: gradient(closed, y), x)

        def hessian(direction: Tree) -> Tree:
            return linear(tree.cast_like(direction, x))

        g_change = along_closed(lambda c: gradient(c, x))
        jacobian, rhs = None, tree.scale(-1, g_change)
        if has_prox:  # from x = prox(x - t g(x)) in place of g(x) = 0
            z = tree.add_scaled(tree.widen(x), -t, g)
            _, jacobian = jax.linearize(lambda point: pure(closed, x, point, t)[3], z)
            prox_change = along_closed(lambda c: pure(c, x, z, t)[3])
            rhs = tree.add_scaled(jacobian(rhs), 1 / t, prox_change)
        dx = solve_sensitivity(hessian, jacobian, t, rhs, tree.epsilon(x))
        dx = tree.cast_like(dx, x)

        d_value, d_aux = along_closed(lambda c: outputs(c, x))
        value_via_x, aux_via_x = jax.jvp(lambda y: outputs(closed, y), (x,), (dx,))[1]
        if has_prox:  # without one the gradient is 0, and the value needs no linear solve
            d_value += value_via_x
        d_aux = jax.tree.map(lambda a, b: a if _is_discrete(a) else a + b, d_aux, aux_via_x)

        factor = jnp.where(solved, 1, jnp.nan if strict else 0.0)
        dx, d_value, d_aux = jax.tree.map(
            lambda d: d if _is_discrete(d) else d * factor.astype(d.dtype), (dx, d_value, d_aux)
        )
        still = tree.zeros_like(best._replace(aux=None))
        return best, still._replace(params=dx, value=d_value, aux=d_aux)

    return with_jvp(lambda closed, answer, solved: answer, attach_jvp)(closed, answer, solved)


def _is_discrete(tangent: Any) -> bool:
    return tangent.dtype == jax.dtypes.float0
