"""Derivatives of a solution, from its optimality condition and not from the iterations."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import frozen, gate, hoist, sparse_jvp, void_tangents, with_jvp
from graal_jax.base.tree import Tree
from graal_jax.diff.optimality import Optimality, Proximal
from graal_jax.prox import Prox

Links = Callable[[Tree, Tree], Tree]  # what a chain makes of a gradient, at its point

_NUDGE = 1e-10  # its square and the inverse of that are within float32's range


class Solution(NamedTuple):
    """The parts of an answer that have derivatives."""

    params: Tree
    value: Array  # with the penalty
    aux: Tree


class _Data(NamedTuple):
    """The values that each function of a problem closes over. Derivatives are taken in these."""

    objective: list[Array]
    prox: list[Array]
    block_means: list[Array]
    links: list[Array]


class _Problem(NamedTuple):
    """The objective and the prox as pure functions, each of which first takes its part of `_Data`.

    The derivative rule outlives the trace that made it, so it must hold no traced value.
    """

    objective: Callable[
        ..., tuple[Array, Array, Tree]
    ]  # the smooth value, the whole value, and aux
    prox: Callable[..., Tree] | None
    block_means: Callable[..., Tree] | None
    links: Callable[..., Tree] | None
    hides_aux: bool
    prox_has_second_derivatives: bool = False

    def gradient(self, data: _Data, x: Tree) -> Tree:
        raw = jax.grad(lambda y: self.objective(data.objective, y)[0])(x)
        gradient = jax.tree.map(jnp.conj, raw)
        if (links := self.links) is not None:
            gradient = _linearised_off_zero(lambda g: links(data.links, g, x), gradient)
        return tree.widen(gradient)

    def value_and_aux(self, data: _Data, x: Tree) -> tuple[Array, Tree]:
        def at(y: Tree) -> tuple[Array, Tree]:
            _, value, aux = self.objective(data.objective, y)
            return value, aux

        value, aux = at(x)
        if self.hides_aux:  # It has derivatives only where the gradient is taken; see `modes`.
            _, aux = jax.grad(at, has_aux=True)(x)
        return value, aux

    def proximal(self, data: _Data) -> Proximal | None:
        if self.prox is None or self.block_means is None:
            return None
        apply, means = partial(self.prox, data.prox), partial(self.block_means, data.block_means)
        return Proximal(apply, means, self.prox_has_second_derivatives)


def differentiable(
    smooth: Callable[[Tree], tuple[Array, Tree]],
    prox: Prox | None,
    links: Links | None,
    answer: Solution,
    solved: Array,
    *,
    strict: bool,
    hides_aux: bool,
) -> Solution:
    """`answer`, with the derivatives of an exact solution in what `smooth` and `prox` close over.

    `smooth(params)` gives the value without the penalty, and aux. `hides_aux` says that its
    gradient does not come from reverse mode. Where the problem is not `solved`, every derivative is
    NaN if `strict`, and else 0.
    """
    answer = jax.lax.stop_gradient(answer)

    def objective(params: Tree) -> tuple[Array, Array, Tree]:
        value, aux = smooth(params)
        total = tree.scalar(value, answer.value)
        if prox is not None:
            total += tree.scalar(prox.penalty(tree.widen(params)), total)
        return value, total, aux

    pure_objective, objective_data = hoist(objective, answer.params)
    hides_aux = hides_aux and bool(jax.tree.leaves(answer.aux))
    problem = _Problem(pure_objective, prox=None, block_means=None, links=None, hides_aux=hides_aux)
    data = _Data(objective_data, prox=[], block_means=[], links=[])
    if links is not None:
        pure_links, links_data = hoist(links, answer.params, answer.params)
        problem, data = problem._replace(links=pure_links), data._replace(links=links_data)
    if prox is not None:
        x = tree.widen(answer.params)
        sizes = tree.magnitudes(x)
        pure_prox, prox_data = hoist(prox.apply, x, sizes)
        pure_block_means, block_data = hoist(prox.block_means, sizes)
        problem = problem._replace(
            prox=pure_prox,
            block_means=pure_block_means,
            prox_has_second_derivatives=Proximal.of(prox).has_second_derivatives,
        )
        data = data._replace(prox=prox_data, block_means=block_data)

    def rule(
        itself: Callable[..., Solution],
        primals: tuple[_Data, Solution, Array],
        tangents: tuple[_Data, Solution, Array],
    ) -> tuple[Solution, Solution]:
        data, _, solved = primals
        solution = itself(*primals)  # so that higher derivatives follow the solution too
        change = _change(problem, solution, data, tangents[0], wanted=solved | strict)
        return solution, void_tangents(~solved, change, jnp.nan if strict else 0.0)

    return with_jvp(lambda data, answer, solved: answer, rule)(data, answer, solved)


def _change(
    problem: _Problem, solution: Solution, data: _Data, data_change: _Data, wanted: Array
) -> Solution:
    """The change of the solution x, of its value and of aux, by the implicit function theorem."""
    x, value = solution.params, solution.value

    def partial_change(function: Callable[[_Data], Tree]) -> Tree:
        """The change of `function` with the data, while x is held fixed."""
        return sparse_jvp(lambda data: function(gate(wanted, data)), data, data_change)

    condition = Optimality(partial(problem.gradient, data), problem.proximal(data), x)
    prox_change = None
    if (prox := problem.prox) is not None:
        prox_change = partial_change(
            lambda data: prox(data.prox, condition.argument, condition.stepsizes)
        )
    gradient_change = partial_change(lambda data: problem.gradient(data, x))
    dx = condition.change(gradient_change, prox_change)
    if problem.links is not None:  # They may scale the entries of the gradient unequally.
        dx = void_tangents(~condition.is_symmetric(), dx)
    dx = tree.cast_like(dx, x)

    d_value, d_aux = partial_change(lambda data: problem.value_and_aux(data, x))
    _, (value_via_x, aux_via_x) = jax.jvp(partial(problem.value_and_aux, data), (x,), (dx,))
    if problem.prox is not None:
        d_value += value_via_x
    elif problem.links is not None:  # The gradient is 0 but for what they add, so only that counts.
        slope = tree.sub(problem._replace(links=None).gradient(data, x), problem.gradient(data, x))
        felt = jax.tree.map(lambda g, move: jnp.where(g == 0, 0, move), slope, tree.widen(dx))
        d_value += tree.dot(slope, felt).astype(d_value.dtype)
    d_aux = jax.tree.map(lambda a, b: a if _is_discrete(a) else a + b, d_aux, aux_via_x)

    if problem.prox is not None:  # The value has a derivative there, though the point has none.
        dx, d_aux = void_tangents(wanted & frozen(condition.is_degenerate, value), (dx, d_aux))
    change = Solution(params=dx, value=d_value, aux=d_aux)
    return void_tangents(wanted & frozen(condition.has_kink, value), change)


def _linearised_off_zero(function: Callable[[Tree], Tree], g: Tree) -> Tree:
    """`function(g)`. Clipping divides by a norm, whose derivative at 0 would spread NaN."""

    def nudge(leaf: Array) -> Array:
        return leaf + jnp.where(jnp.abs(leaf) < _NUDGE, 2 * _NUDGE, 0).astype(leaf.dtype)

    near, exact = function(jax.tree.map(nudge, g)), jax.lax.stop_gradient(function(g))
    return tree.add(exact, tree.sub(near, jax.lax.stop_gradient(near)))


def _is_discrete(tangent: Array) -> bool:
    return tangent.dtype == jax.dtypes.float0
