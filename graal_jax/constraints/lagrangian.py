"""The augmented Lagrangian of f(x) + h(x) + g(c(x)), with h left to the proximal step.

The outputs of all the maps c are the *rows*. Each has a multiplier y and a penalty parameter rho.
With z = c(x) + y / rho, the term g(c(x)) becomes the Moreau envelope of g at z. That is smooth, and
its gradient rho (z - prox(z)) is the next multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.closures import hoist, sparse_jvp, with_jvp
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.prox import Prox, per_leaf
from graal_jax.prox.active_set import ProxActiveSet
from graal_jax.prox.interface import Wrapper
from graal_jax.prox.terms import Term
from graal_jax.solver.layout import Layout
from graal_jax.solver.objective import Objective


class Rows(NamedTuple):
    of: Callable[[Tree], Tree]  # c, of the parameters in the solver's layout
    prox: Prox  # g


@stored_as("lagrangian_aux")
class Aux(NamedTuple):
    """What an evaluation of the augmented Lagrangian gives besides its value."""

    given: Tree  # the user's own `aux`
    smooth_value: Array
    residual: Array  # the sum of rho r^2, for the part of each residual r beyond its tolerance


class Envelope(NamedTuple):
    value: Array
    multipliers: Tree  # the next ones, which are its gradient
    residuals: Tree  # c(x) - prox(z)


def rows_of(terms: tuple[Term, ...], layout: Layout) -> Rows:
    mapped = [term for term in terms if term.map is not None]

    def rows(params: Tree) -> Tree:
        x = layout.unpack(params)
        return tuple(rows_of_map(term.map, x) for term in mapped)

    return Rows(rows, per_leaf(tuple(term.prox for term in mapped)))


def rows_of_map(map: Callable[[Tree], Tree], x: Tree) -> Tree:
    """The output of `map` at `x`, in the precision of the solve."""
    real = tree.scalar_dtype(x)

    def as_row(leaf: ArrayLike) -> Array:
        return jnp.asarray(leaf, jnp.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(as_row, map(tree.widen(x)))


def envelope(prox: Prox, c: Tree, multipliers: Tree, rho: Tree) -> Envelope:
    """The Moreau envelope of the prox's penalty, at z = c + multipliers / rho."""
    c, y, rho = vectors(c, multipliers, rho)
    t = stepsizes_of(rho)
    z = c + t * y
    landing = Vector(prox.apply(z.tree, t.tree))
    new_y = rho * (z - landing)
    if prox.is_built_in:  # Far from a kink, that difference has lost the slope's digits.
        exact = ProxActiveSet(prox, c.tree, (-y).tree, t.tree).subgradient
        new_y += jax.lax.stop_gradient(exact - new_y)
    value = prox.penalty(landing.tree) + new_y @ (t * new_y) / 2
    return Envelope(value, multipliers=new_y.tree, residuals=(c - landing).tree)


def augmented(
    objective: Objective,
    rows: Rows,
    *,
    multipliers: Tree,
    rho: Tree,
    tolerances: Tree,
    damping: Array | None = None,
    weight: ArrayLike = 1,
) -> Objective:
    """The objective plus the envelope of the rows. If all of `rho` is 0, that is left out.

    The objective counts `weight` times. Every row also gets a curvature of up to `damping * rho`,
    in the Hessian alone.
    """
    envelope_at = _differentiable_envelope(rows.prox, multipliers, rho)

    def smooth(params: Tree) -> tuple[Array, Aux]:
        value, aux = objective.smooth(params)
        c = Vector(rows.of(params))
        extra, residuals = envelope_at(c.tree)
        if damping is not None:
            fixed, level = jax.lax.stop_gradient((c, jnp.abs(value) + jnp.abs(extra)))
            curvatures = _damped(damping * Vector(rho), fixed, tree.scalar(level, c))
            extra += (curvatures * (c - fixed)) @ (c - fixed) / 2
        excess = abs(Vector(residuals)) - Vector(tolerances)
        excess = tree.maximum(excess, tree.zeros_like(excess))
        residual = (Vector(rho) * excess) @ excess
        value = tree.scalar(value, (params, value))
        extra = jnp.where(tree.peak(rho) == 0, 0, extra)
        total = jnp.asarray(weight, value.dtype) * value + extra.astype(value.dtype)
        return total, Aux(aux, smooth_value=value, residual=residual)

    return objective._replace(smooth=smooth)


def _damped(curvatures: Vector, c: Vector, value: Array) -> Vector:
    """No curvature may hide a slope that would change the value visibly over its row's own size."""
    cost = tree.epsilon(c) ** 0.5 * value
    return jax.tree.map(lambda own, size: jnp.fmin(own, cost / size / size), curvatures, abs(c))


class Weighted(Wrapper):
    """A prox whose penalty counts `weight` times. Its constraints stay."""

    def __init__(self, inner: Prox, weight: Array) -> None:
        super().__init__(inner)
        self._weight = weight

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        return self.inner.apply(params, tree.scale(self._weight, stepsizes))

    def penalty(self, params: Tree) -> Array:
        return tree.scalar(self._weight, params) * self.inner.penalty(params)


def _differentiable_envelope(
    prox: Prox, multipliers: Tree, rho: Tree
) -> Callable[[Tree], tuple[Array, Tree]]:
    """The envelope's value and residuals as a function of c, whose gradient is the next multiplier.

    The derivative in the multipliers is left out: at a solution that of the value is 0.
    """
    pure, closed = hoist(lambda *inputs: envelope(prox, *inputs), multipliers, multipliers, rho)

    def value_and_residuals(*inputs: Tree) -> tuple[Array, Tree]:
        new = pure(*inputs)
        return new.value, new.residuals

    def rule(_: Callable[..., Tree], primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
        closed, c, *duals = primals
        closed_tangent, c_tangent = tangents[:2]
        new = pure(closed, c, *duals)
        change = sparse_jvp(lambda c: tree.dot(new.multipliers, c), c, c_tangent)
        change += sparse_jvp(lambda own: pure(own, c, *duals).value, closed, closed_tangent)
        return (new.value, new.residuals), (change, tree.zeros_like(new.residuals))

    smoothed = with_jvp(value_and_residuals, rule)
    return lambda c: smoothed(closed, c, multipliers, rho)


def stepsizes_of(rho: Vector) -> Vector:
    """1 / rho for each row, and 0 where rho is 0."""
    return jax.tree.map(tree.reciprocal, rho)


def block_means(prox: Prox, amounts: Vector) -> Vector:
    return Vector(prox.block_means(amounts.tree))


def into_domain(prox: Prox, z: Vector, stepsizes: Vector) -> Vector:
    """The nearest point of the prox's domain, in the norm that the stepsizes give."""
    vanishing = float(jnp.finfo(tree.scalar_dtype(z)).tiny) ** 0.5
    factor = vanishing * tree.reciprocal(tree.peak(stepsizes)) if prox.is_oblique else 0
    return Vector(prox.apply(z.tree, (factor * stepsizes).tree))


def exceeds(amounts: Tree, limits: Tree) -> Array:
    """Whether any entry of `amounts` is above its limit."""
    masks = jax.tree.leaves(jax.tree.map(jnp.greater, amounts, limits))
    return jnp.any(jnp.array([jnp.any(mask) for mask in masks], bool))
