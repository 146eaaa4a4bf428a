"""Derivatives of a solution, from its optimality condition and not from the iterations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import gate, hoist, sparse_jvp, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.diff.optimality import Optimality, Proximal
from graal_jax.drivers.solving.objective import Objective
from graal_jax.drivers.solving.step import Point


def differentiable(objective: Objective, answer: Point, solved: Array, *, strict: bool) -> Point:
    """`answer`, with the derivatives of an exact solution in all that the objective closes over.

    Where it is not `solved`, every derivative is NaN if `strict`, and else 0.
    """
    answer = jax.lax.stop_gradient(answer)
    prox, wide = objective.prox, tree.widen(answer.params)
    hides_aux = objective.gradient != "reverse" and bool(jax.tree.leaves(answer.aux))

    def parts(params: Tree) -> tuple[Array, Array, Any]:
        value, aux = objective.smooth(params)
        total = tree.scalar(value, answer.value)
        if prox is not None:
            total += tree.scalar(prox.penalty(tree.widen(params)), total)
        return value, total, aux

    # The rule outlives this trace, so it must hold neither the objective nor the prox.
    hoisted = [hoist(parts, answer.params)]
    if has_prox := prox is not None:
        sizes = tree.magnitudes(wide)
        hoisted += [hoist(prox.apply, wide, sizes), hoist(prox.block_means, sizes)]
    functions, closed = zip(*hoisted, strict=True)

    def attach_jvp(attach: Any, primals: Any, tangents: Any) -> tuple[Point, Point]:
        closed, _, solved = primals
        best = attach(*primals)  # so that higher derivatives follow the solution too
        x = best.params

        def along_closed(function: Callable[[Any], Any]) -> Any:
            return sparse_jvp(lambda c: function(gate(solved | strict, c)), closed, tangents[0])

        def gradient(closed: Any, x: Tree) -> Tree:
            raw = jax.grad(lambda y: functions[0](closed[0], y)[0])(x)
            return tree.widen(jax.tree.map(jnp.conj, raw))

        def outputs(closed: Any, x: Tree) -> tuple[Array, Any]:
            def at(y: Tree) -> tuple[Array, Any]:
                return functions[0](closed[0], y)[1:]

            value, aux = at(x)
            if hides_aux:  # it has derivatives only where the gradient is taken; see `modes`
                aux = jax.grad(at, has_aux=True)(x)[1]
            return value, aux

        proximal = Proximal(*map(partial, functions[1:], closed[1:])) if has_prox else None
        condition, prox_change = Optimality(partial(gradient, closed), proximal, x), None
        if has_prox:
            at = condition.argument, condition.stepsizes
            prox_change = along_closed(lambda c: functions[1](c[1], *at))
        dx = condition.change(along_closed(lambda c: gradient(c, x)), prox_change)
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
