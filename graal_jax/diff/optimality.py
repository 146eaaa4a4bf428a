"""The optimality condition, linearised at a solution.

Without a prox it is g(x) = 0. With one it is x = prox(x - T g(x)), for a diagonal T of stepsizes.
Let J be that prox's Jacobian and H the Hessian. A change of x in the free directions is J v, and v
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
from graal_jax.base.vector import Vector, vectors
from graal_jax.diff import linear_solve
from graal_jax.diff.linear_solve import Operator
from graal_jax.prox import Prox

_INWARD_ROUNDINGS, _SYMMETRY_ROUNDINGS = 64, 300
_MOST_MISS, _SWITCH = 3e-3, 1e-2
_KINKED, _DEGENERATE_ROUNDINGS = 4.0, 16


class Proximal(NamedTuple):
    """What the optimality condition needs of a `Prox`."""

    apply: Callable[[Tree, Tree], Tree]  # of a point and the stepsizes
    block_means: Callable[[Tree], Tree]
    has_second_derivatives: bool

    @staticmethod
    def of(prox: Prox) -> "Proximal":
        return Proximal(prox.apply, prox.block_means, prox.is_built_in and not prox.is_spectral)


class Optimality:
    """The linearised condition at x.

    Its operators act on the real trees that `split` gives, since JAX transposes complex maps
    without conjugating.
    """

    def __init__(self, gradient: Callable[[Tree], Tree], prox: Proximal | None, x: Tree) -> None:
        self._like, self._epsilon = tree.widen(x), tree.epsilon(x)

        def real_gradient(pairs: Tree) -> Tree:
            return split(gradient(tree.cast_like(self.join(pairs), x)))

        point = split(self._like)
        self._gradient, self._prox = real_gradient, prox
        # Without second derivatives, a penalty's curvature comes from I - J, and J is rounded.
        is_exact = prox is None or prox.has_second_derivatives
        self.diagonal_error = 0.0 if is_exact else self._epsilon
        g, self._written_hessian = jax.linearize(real_gradient, point)
        self.hessian: Operator = self._written_hessian
        if not has_jvp(real_gradient, point):  # H is symmetric, so reverse mode serves too
            pull_back = jax.vjp(real_gradient, point)[1]
            self.hessian = lambda vector: pull_back(vector)[0]
        curvatures = frozen(lambda like: linear_solve.diagonal(self.hessian, like), point)
        self._slope, self._curvatures = jax.lax.stop_gradient(g), curvatures
        self.jacobian: Operator | None = None
        if prox is not None:
            curvatures = self._with_prox(prox, self.join(g), curvatures)
        self.scale = jax.tree.map(lambda c: jnp.where(c == 0, 1, jax.lax.rsqrt(c)), curvatures)

    def _with_prox(self, prox: Proximal, gradient: Tree, curvatures: Tree) -> Tree:
        """Find the active set. Return the curvatures, plus those that the prox may add."""
        x, g, stop_gradient = Vector(self._like), Vector(gradient), jax.lax.stop_gradient

        def block_means(amounts: Vector) -> Vector:
            return Vector(prox.block_means(amounts.tree))

        # A norm or a ball has the curvature |g| / |x|, so with this T, J is not far below 1.
        slopes, sizes = block_means(abs(stop_gradient(g))), block_means(abs(stop_gradient(x)))
        total = abs(Vector(self.join(curvatures))) + slopes / sizes
        t = block_means(jax.tree.map(tree.reciprocal, total))
        t = stop_gradient(jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, 1), t))

        def apply(z: Vector) -> Vector:
            return Vector(prox.apply(z.tree, t.tree))

        # An entry of x at 0 or on a bound stays active, even if rounding in g would release it.
        moved = x - t * g
        inward = x + (1 - _INWARD_ROUNDINGS * tree.epsilon(x)) * (moved - apply(moved))
        argument = moved + stop_gradient(inward - moved)
        landing, linear = jax.linearize(apply, argument)

        # If the prox does not take a block back to x, its Jacobian there comes from noise in g.
        misses = block_means(abs(stop_gradient(landing - x)))
        self._unreliable = tree.peak(jax.tree.map(_share_of_block, misses, sizes, x)) > _MOST_MISS

        self.argument, self.stepsizes, self._push = argument.tree, t.tree, (-(t * g)).tree
        self.real_stepsizes = self._for_both_parts(t.tree)
        self.jacobian = lambda pairs: split(linear(Vector(self.join(pairs))).tree)
        return stop_gradient(self._for_both_parts(total.tree))

    def newton_step(self, gradient: Tree) -> tuple[Tree, Tree]:
        """The step from x to the solution, and the `gradient` there. NaN if the solve fails."""
        slope = self._reduced(Vector(split(gradient)))
        step = Vector(self._linear_solution((-slope).tree))
        step = step if self.jacobian is None else self._project(step)
        change = self.join(self.hessian(step.tree))
        return self.join(step.tree), tree.add(gradient, change)

    def _reduced(self, gradient: Vector) -> Vector:
        """With the penalty's slope, in the free directions."""
        if (prox := self._prox) is None:
            return gradient
        # The derivative of the prox in its stepsize gives that slope with all its digits.
        _, drift = jax.jvp(partial(prox.apply, self.argument), (self.stepsizes,), (self.stepsizes,))
        return self._project_slope(gradient) - Vector(split(drift)) / Vector(self.real_stepsizes)

    def has_kink(self, value: Array) -> Array:
        """Whether the slope changes far more than the Hessian says, right next to x."""
        x, curvatures = vectors(split(self._like), self._curvatures)
        least = float(jnp.finfo(tree.scalar_dtype(x)).tiny) ** 0.4

        def error(x: Array, slope: Array, curvature: Array, scatter: Array) -> Array:
            size = jnp.abs(x) + jnp.sqrt(tree.divide(jnp.abs(value).astype(x.dtype), curvature))
            # A kink leaves a slope, and jumps by at least that. A longer step would dilute it.
            unsolved = tree.divide(jnp.abs(slope), curvature) / _KINKED**2
            return jnp.sign(scatter) * (unsolved + _INWARD_ROUNDINGS * self._epsilon * size + least)

        slope = self._reduced(Vector(self._slope))
        step = jax.tree.map(error, x, slope, curvatures, tree.scattered(x, 0))
        step = step if self.jacobian is None else self._project(step)
        ends = jax.lax.map(self._gradient, tree.stacked([(x + step).tree, (x - step).tree]))
        change = Vector(tree.sub(tree.row(ends, 0), tree.row(ends, 1)))
        expected = jnp.abs(step @ Vector(self.hessian(step.tree))) + (curvatures * step) @ step
        return step @ change > _KINKED * expected

    def is_degenerate(self, value: Array) -> Array:
        """Whether a few roundings could change the active set, as where a multiplier is 0."""
        assert self._prox is not None
        step, gradient = vectors(*self.newton_step(self.join(self._slope)))
        x, t = vectors(self._like, self.stepsizes)
        rounding = _DEGENERATE_ROUNDINGS * self._epsilon * jnp.sqrt(self._level(value))
        # The error of a slope is the rounding times the root of the curvature.
        margins = rounding * (t * jax.tree.map(jnp.sqrt, abs(Vector(self.join(self._curvatures)))))
        solution = x + step - t * gradient
        switches = switches_near(self._prox.apply, Vector(self.argument), solution, margins, t)
        return switches & tree.is_finite(solution)

    def _level(self, value: Array) -> Array:
        """The size of the objective's terms, which stays even if they cancel in an exact fit."""
        x = Vector(split(self._like))
        return jnp.abs(x @ Vector(self.hessian(x.tree))) + tree.scalar(jnp.abs(value), x)

    def even_share(self, value: Array) -> tuple[Array, Tree]:
        """One variable's share of the objective's terms, and the move of each that costs it."""
        share = self._level(value) / tree.size(self._like)
        roots = jax.tree.map(jnp.sqrt, abs(Vector(self.join(self._curvatures))))
        slopes = jnp.sqrt(share) * roots + abs(Vector(self.join(self._slope)))
        return share, (share * jax.tree.map(tree.reciprocal, slopes)).tree

    def is_symmetric(self) -> Array:
        """Whether u.H v = v.H u for two scattered vectors, as the linear solve assumes."""

        def agrees(scale: Vector) -> Array:
            u, v = (scale * tree.scattered(scale, seed) for seed in (0, 1))
            hu, hv = vectors(self.hessian(u.tree), self.hessian(v.tree))
            terms = abs(u) @ abs(hv) + abs(v) @ abs(hu)
            return jnp.abs(u @ hv - v @ hu) <= _SYMMETRY_ROUNDINGS * self._epsilon * terms

        return frozen(agrees, Vector(self.scale))

    def change(self, gradient_change: Tree, prox_change: Tree) -> Tree:
        """The change of the solution, from those of g and of the prox at fixed arguments."""
        rhs = -Vector(split(gradient_change))
        if self.jacobian is None:
            return self.join(self._solved(rhs.tree))
        moved = Vector(tied(split(prox_change), rhs.tree))
        # Only the normal part is taken as it comes, since the free part grows with T.
        normal = moved - self._project(moved)
        t, normal_response = vectors(self.real_stepsizes, self._written_hessian(normal.tree))
        rhs = self._project_slope(rhs + (moved + normal) / t - normal_response)
        change = normal + self._project(Vector(self._solved(rhs.tree)))
        return self.join((jnp.where(self._unreliable, jnp.nan, 1) * change).tree)

    def matrix(self, v: Tree, hessian: Operator | None = None, shift: float = 0.0) -> Tree:
        """The product with K, plus `shift` times (I - J) / T."""
        hessian = hessian or self.hessian
        if self.jacobian is None:
            return hessian(v)
        v, t = vectors(v, self.real_stepsizes)
        free = self._project(v)
        normal = v - free
        # A fused multiply-add can leave a rounding in place of 0, and so give a redundant column
        # some curvature. The product without a shift is differentiated, and must stay linear.
        if shift:
            normal = jax.tree.map(lambda d, a, b: jnp.where(a == b, 0, d), normal, v, free)
        prox_product = normal / t
        product = Vector(hessian(free.tree))
        if self._prox is not None and self._prox.has_second_derivatives:
            product = self._project_slope(product) + self._penalty_product(v)
        else:
            product = self._project_slope(product + prox_product)
        return (product + shift * prox_product).tree

    def _penalty_product(self, v: Vector) -> Vector:
        """J'(I - J) v / T. That difference would round away a ridge that matters in a valley.

        As T grows and the prox's result stays, J changes by just -J (I - J).
        """
        assert self._prox is not None
        apply, t = self._prox.apply, self.stepsizes

        def projected(z: Tree, t: Tree) -> Tree:
            return jax.jvp(lambda z: apply(z, t), (z,), (self.join(v.tree),))[1]

        _, change = jax.jvp(projected, (self.argument, t), (self._push, t))
        return -Vector(split(change)) / Vector(self.real_stepsizes)

    def _project(self, step: Vector) -> Vector:
        """The product with J."""
        assert self.jacobian is not None
        return Vector(self.jacobian(step.tree))

    def _project_slope(self, slope: Vector) -> Vector:
        """The product with J', which is that with J between T and 1 / T since J T is symmetric."""
        t = Vector(self.real_stepsizes)
        return self._project(t * slope) / t

    def _solved(self, rhs: Tree) -> Tree:
        def solve(_: Operator, b: Tree) -> Tree:
            return self._linear_solution(b)

        # JAX only differentiates its first argument, for higher derivatives, and never runs it.
        return jax.lax.custom_linear_solve(
            lambda v: self.matrix(v, self._written_hessian), tied(rhs, rhs), solve, symmetric=True
        )

    def _linear_solution(self, rhs: Tree) -> Tree:
        # K is singular in the normal directions, where rounding leaves a part of the right side.
        shifted = partial(self.matrix, shift=tree.epsilon(rhs) ** 0.5 / 3)
        return linear_solve.solve(shifted, self.scale, rhs, self._epsilon, self.diagonal_error)

    def join(self, pairs: Tree) -> Tree:
        """The inverse of `split`."""
        return jax.tree.map(
            lambda _, p: jax.lax.complex(*p) if len(p) == 2 else p[0], self._like, pairs
        )

    def _for_both_parts(self, amounts: Tree) -> Tree:
        return jax.tree.map(
            lambda x, a: (a, a) if jnp.iscomplexobj(x) else (a,), self._like, amounts
        )


def switches_near(
    prox: Callable[[Tree, Tree], Tree], used: Vector, z: Vector, margins: Vector, t: Vector
) -> Array:
    """Whether the prox's Jacobian within `margins` of z is unlike that at the point `used`.

    An entry with no margin does not count, since nothing depends on it.
    """
    probe = margins * tree.scattered(z, 1)
    shift = margins * jax.tree.map(jnp.sign, tree.scattered(z, 0))

    def response(at: Vector) -> Vector:
        return Vector(jax.jvp(lambda z: prox(z, t.tree), (at.tree,), (probe.tree,))[1]) / margins

    responses = jax.lax.map(response, tree.stacked([used, z + shift, z - shift]))
    return tree.peak(jax.tree.map(lambda each: each[1:] - each[:1], responses)) > _SWITCH


def _share_of_block(amount: Array, size: Array, x: Array) -> Array:
    """amount / size, but 0 for a block of one entry, whose Jacobian does not depend on g."""
    return jnp.where(size == jnp.abs(x), 0, tree.divide(amount, size))


def split(x: Tree) -> Tree:
    """Each leaf as a tuple of its real part and, if it is complex, its imaginary part."""
    return jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else (a,), x)


def tied(tangents: Tree, others: Tree) -> Tree:
    """`tangents`, with each leaf made to depend on all of them and on the `others`.

    JAX can transpose a linear map only if every leaf of its input depends on the tangents.
    """
    tie: Array = 0 * tree.total((tangents, others))
    return jax.tree.map(lambda leaf: leaf + tie.astype(leaf.dtype), tangents)
