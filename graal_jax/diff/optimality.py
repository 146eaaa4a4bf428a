"""The optimality condition, linearised at a solution.

Without a prox it is g(x) = 0. With one it is x = prox(x - T g(x)), for a diagonal T of stepsizes.
Let J be that prox's Jacobian and H the Hessian. A change of x within the active set is J v, and v
solves a symmetric system with the matrix K = J'H J + J'(I - J) / T.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.closures import frozen
from graal_jax.base.jaxprs import has_jvp
from graal_jax.base.tree import Tree
from graal_jax.diff import linear_solve
from graal_jax.diff.linear_solve import Operator

_INWARD_ROUNDINGS = 64
_MOST_MISS = 3e-3


class Proximal(NamedTuple):
    apply: Callable[[Tree, Tree], Tree]  # of a point and the stepsizes
    block_means: Callable[[Tree], Tree]


class Optimality:
    """Its operators act on real trees, since JAX transposes complex maps without conjugating."""

    def __init__(self, gradient: Callable[[Tree], Tree], prox: Proximal | None, x: Tree) -> None:
        self._like, self._epsilon = tree.widen(x), tree.epsilon(x)

        def real_gradient(pairs: Tree) -> Tree:
            return split(gradient(tree.cast_like(self.join(pairs), x)))

        point = split(self._like)
        g, self._written_hessian = jax.linearize(real_gradient, point)
        self.hessian: Operator = self._written_hessian
        if not has_jvp(real_gradient, point):  # H is symmetric, so reverse mode serves too
            pull_back = jax.vjp(real_gradient, point)[1]
            self.hessian = lambda vector: pull_back(vector)[0]
        curvatures = frozen(lambda like: linear_solve.diagonal(self.hessian, like), point)
        self.jacobian: Operator | None = None
        if prox is not None:
            curvatures = self._with_prox(prox, self.join(g), curvatures)
        self.scale = jax.tree.map(lambda c: jnp.where(c == 0, 1, jax.lax.rsqrt(c)), curvatures)

    def _with_prox(self, prox: Proximal, g: Tree, curvatures: Tree) -> Tree:
        """Find the active set. Return the curvatures with those that the prox may add."""
        x = self._like
        # A norm or a ball has the curvature |g| / |x|, so with this T, J is not far below 1.
        slopes, sizes = map(prox.block_means, tree.magnitudes(jax.lax.stop_gradient((g, x))))
        total = tree.add(tree.magnitudes(self.join(curvatures)), tree.over(slopes, sizes))
        stepsizes = prox.block_means(jax.tree.map(tree.reciprocal, total))
        self.stepsizes = jax.tree.map(lambda t: jnp.where(t > 0, t, 1), stepsizes)
        self.stepsizes = jax.lax.stop_gradient(self.stepsizes)
        moved = tree.sub(x, tree.times(self.stepsizes, g))
        # What x holds at 0 or on a bound stays held, even if rounding in g would release it.
        push = tree.sub(moved, prox.apply(moved, self.stepsizes))
        inward = tree.add_scaled(x, 1 - _INWARD_ROUNDINGS * tree.epsilon(x), push)
        self.argument = tree.add(moved, jax.lax.stop_gradient(tree.sub(inward, moved)))
        landing, linear = jax.linearize(lambda z: prox.apply(z, self.stepsizes), self.argument)
        # A block that misses x has taken noise in g for its normal and its curvature.
        misses = prox.block_means(tree.magnitudes(jax.lax.stop_gradient(tree.sub(landing, x))))
        self._doubt = tree.peak(jax.tree.map(_share_of_block, misses, sizes, x)) > _MOST_MISS
        self.jacobian = lambda pairs: split(linear(self.join(pairs)))
        self.real_stepsizes = self._for_both_parts(self.stepsizes)
        return jax.lax.stop_gradient(self._for_both_parts(total))

    def change(self, gradient_change: Tree, prox_change: Tree) -> Tree:
        """That of the solution, from those of g and of the prox at fixed arguments."""
        rhs = tree.scale(-1, split(gradient_change))
        if self.jacobian is None:
            return self.join(self._solved(rhs))
        moved = tied(split(prox_change), rhs)
        # Only the part across the active set is taken as it comes, since the rest grows with T.
        normal = tree.sub(moved, self.jacobian(moved))
        rhs = tree.add(rhs, tree.over(tree.add(moved, normal), self.real_stepsizes))
        rhs = self._transposed(tree.sub(rhs, self._written_hessian(normal)))
        change = tree.add(normal, self.jacobian(self._solved(rhs)))
        return self.join(tree.scale(jnp.where(self._doubt, jnp.nan, 1), change))

    def matrix(self, v: Tree, hessian: Operator | None = None, shift: float = 0.0) -> Tree:
        """The product with K, plus `shift` times (I - J) / T."""
        hessian = hessian or self.hessian
        if self.jacobian is None:
            return hessian(v)
        free = self.jacobian(v)
        normal = tree.sub(v, free)
        # A fused multiply-add can leave a rounding in place of 0, and so give a redundant column
        # some curvature. The product without a shift is differentiated, and must stay linear.
        if shift:
            normal = jax.tree.map(lambda d, a, b: jnp.where(a == b, 0, d), normal, v, free)
        prox_product = tree.over(normal, self.real_stepsizes)
        product = self._transposed(tree.add(hessian(free), prox_product))
        return tree.add_scaled(product, shift, prox_product)

    def _transposed(self, slope: Tree) -> Tree:
        """The product with J', since J T is symmetric."""
        assert self.jacobian is not None
        t = self.real_stepsizes
        return tree.over(self.jacobian(tree.times(t, slope)), t)

    def _solved(self, rhs: Tree) -> Tree:
        def solve(_: Operator, b: Tree) -> Tree:
            # K is singular across the active set, where rounding leaves a part of b.
            shifted = partial(self.matrix, shift=tree.epsilon(b) ** 0.5 / 3)
            return linear_solve.solve(shifted, self.scale, b, self._epsilon)

        # JAX only differentiates its first argument, for higher derivatives, and never runs it.
        return jax.lax.custom_linear_solve(
            lambda v: self.matrix(v, self._written_hessian), tied(rhs, rhs), solve, symmetric=True
        )

    def join(self, pairs: Tree) -> Tree:
        return jax.tree.map(
            lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], self._like, pairs
        )

    def _for_both_parts(self, amounts: Tree) -> Tree:
        return jax.tree.map(
            lambda x, a: (a, a) if jnp.iscomplexobj(x) else (a,), self._like, amounts
        )


def _share_of_block(amount: Array, size: Array, x: Array) -> Array:
    """0 for an entry that is alone, whose Jacobian does not depend on g."""
    return jnp.where(size == jnp.abs(x), 0, tree.divide(amount, size))


def split(x: Tree) -> Tree:
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), x)


def tied(tangents: Tree, others: Tree) -> Tree:
    """JAX can transpose a linear map only if every leaf of its input depends on the tangents."""
    tie: Array = 0 * tree.total((tangents, others))
    return jax.tree.map(lambda leaf: leaf + tie.astype(leaf.dtype), tangents)
