"""The augmented Lagrangian of f(x) + h(x) + g(c(x)), with h left to the proximal step.

The outputs of all the maps c are the *rows*. Each has a multiplier and a weight rho. With
z = c(x) + multiplier / rho, the term g(c(x)) becomes the Moreau envelope of g at z. That is
smooth, and its gradient rho (z - prox(z)) is the next multiplier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.closures import hoist, sparse_jvp, with_jvp
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.prox import Prox, per_leaf
from graal_jax.prox.active_set import ProxActiveSet
from graal_jax.prox.terms import Term
from graal_jax.solver.layout import Layout
from graal_jax.solver.objective import Objective


class Rows(NamedTuple):
    of: Callable[[Tree], Tree]  # c, of the parameters in the solver's layout
    prox: Prox  # g


@stored_as("lagrangian_aux")
class Aux(NamedTuple):
    """What an evaluation of the augmented Lagrangian gives besides its value."""

    given: Any  # the user's own `aux`
    smooth_value: Array
    residual: Array  # the sum of rho r^2, for the part of each residual r beyond its tolerance


class Envelope(NamedTuple):
    value: Array
    multipliers: Tree
    residuals: Tree  # c(x) - prox(z)


def rows_of(terms: tuple[Term, ...], layout: Layout) -> Rows:
    mapped = [term for term in terms if term.map is not None]

    def rows(params: Tree) -> Tree:
        x = layout.unpack(params)
        return tuple(rows_of_map(term.map, x) for term in mapped)

    return Rows(rows, per_leaf(tuple(term.prox for term in mapped)))


def rows_of_map(map: Callable[[Tree], Tree], x: Tree) -> Tree:
    """Its output, in the precision of the solve."""
    real = tree.scalar_dtype(x)

    def as_row(leaf: ArrayLike) -> Array:
        return jnp.asarray(leaf, jnp.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(as_row, map(tree.widen(x)))


def envelope(prox: Prox, c: Tree, multipliers: Tree, weights: Tree) -> Envelope:
    stepsizes = jax.tree.map(tree.reciprocal, weights)
    shifted = tree.add(c, tree.times(stepsizes, multipliers))
    landing = prox.apply(shifted, stepsizes)
    new = tree.times(weights, tree.sub(shifted, landing))
    if prox.is_built_in:  # Far from a kink, that difference has lost the slope's digits.
        exact = ProxActiveSet(prox, c, tree.scale(-1, multipliers), stepsizes).subgradient.tree
        new = tree.add(new, jax.lax.stop_gradient(tree.sub(exact, new)))
    value = prox.penalty(landing) + tree.dot(new, tree.times(stepsizes, new)) / 2
    return Envelope(value, new, tree.sub(c, landing))


def augmented(
    objective: Objective,
    rows: Rows,
    multipliers: Tree,
    weights: Tree,
    tolerances: Tree,
    damping: float = 0.0,
) -> Objective:
    """Weights of 0 leave the terms out.

    `damping` gives every row that share of its weight as curvature, in the Hessian alone.
    """
    pure, closed = hoist(lambda *xs: envelope(rows.prox, *xs), multipliers, multipliers, weights)

    def rule(_: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
        """The derivative in the multipliers is left out: at a solution that of the value is 0."""
        closed, c, *duals = primals
        new = pure(closed, c, *duals)
        change = sparse_jvp(lambda c: tree.dot(new.multipliers, c), c, tangents[1])
        change += sparse_jvp(lambda own: pure(own, c, *duals).value, closed, tangents[0])
        return (new.value, new.residuals), (change, tree.zeros_like(new.residuals))

    smoothed = with_jvp(lambda *inputs: pure(*inputs)[::2], rule)

    def smooth(params: Tree) -> tuple[Array, Aux]:
        value, aux = objective.smooth(params)
        extra, residuals = smoothed(closed, c := rows.of(params), multipliers, weights)
        if damping:
            move = tree.sub(c, jax.lax.stop_gradient(c))
            extra += damping / 2 * tree.dot(tree.times(weights, move), move)
        beyond = tree.sub(tree.magnitudes(residuals), tolerances)
        beyond = tree.maximum(beyond, tree.zeros_like(beyond))
        residual = tree.dot(tree.times(weights, beyond), beyond)
        total = tree.scalar(value, (params, value))
        extra = jnp.where(tree.peak(weights) == 0, 0, extra)
        return total + extra.astype(total.dtype), Aux(aux, total, residual)

    return objective._replace(smooth=smooth)


def into_domain(prox: Prox, z: Tree, stepsizes: Tree) -> Tree:
    """The nearest point of the prox's domain, in the norm that the stepsizes give."""
    vanishing = float(jnp.finfo(tree.scalar_dtype(z)).tiny) ** 0.5
    factor = vanishing * tree.reciprocal(tree.peak(stepsizes)) if prox.is_oblique else 0
    return prox.apply(z, tree.scale(factor, stepsizes))


def exceeds(amounts: Tree, limits: Tree) -> Array:
    """Whether any entry does."""
    masks = jax.tree.leaves(jax.tree.map(jnp.greater, amounts, limits))
    return jnp.any(jnp.array([jnp.any(mask) for mask in masks], bool))
