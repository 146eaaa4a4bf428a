"""Solves a symmetric positive semidefinite system to a known accuracy, or gives NaN.

As in the convergence test, conjugate gradients run in scaled variables and are written as BFGS,
which keeps their directions conjugate. `jax.scipy.sparse.linalg.cg` reports no failure, diverges on
a singular system once only rounding is left, and fails under explicit sharding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, meshes, tree
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric, preconditioner

Operator = Callable[[Tree], Tree]  # on real trees

_PROBES, _PROBES_A_ROUND = 24, 3
_MOST_PASSES = 5
_SLOPE_ROUNDINGS, _NULL_ROUNDINGS = 64, 4
_BELOW_ROUNDING = 32  # so that a valley is met even if its slope is small by chance


def diagonal(multiply: Operator, like: Tree) -> Tree:
    """The operator's diagonal: exact for a few unknowns, and else its order of magnitude.

    Then it is estimated by equilibration (Bradley and Murray, 2011). Each round halves the
    logarithm of the imbalance between the rows, so no first guess is needed.
    """
    size, zeros = tree.size(like), meshes.varying_along(meshes.axes_of(like), tree.zeros_like(like))
    places = tree.places(zeros)

    def with_entry(number: Array, known: Tree) -> Tree:
        unit = jax.tree.map(lambda place, zero: zero + (place == number), places, zeros)
        return tree.add(known, tree.times(unit, tree.magnitudes(multiply(unit))))

    if size <= _PROBES:
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), with_entry, zeros)

    def balanced(turn: Array, scale: Tree) -> Tree:
        def with_probe(number: Array, peaks: Tree) -> Tree:
            probe = tree.times(scale, tree.scattered(zeros, _PROBES_A_ROUND * turn + number))
            return tree.maximum(peaks, tree.magnitudes(multiply(probe)))

        peaks = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES_A_ROUND), with_probe, zeros)
        return jax.tree.map(lambda d, peak: tree.divide(jnp.sqrt(d), jnp.sqrt(peak)), scale, peaks)

    ones = jax.tree.map(lambda zero: zero + 1, zeros)
    scale = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES // _PROBES_A_ROUND), balanced, ones)
    return tree.squares(jax.tree.map(tree.reciprocal, scale))


class _Pass(NamedTuple):
    number: Array
    x: Tree
    energy: Array  # x.K x
    metric: Metric
    error: Array  # the energy of the last correction
    dropped: Tree  # as in `_Iterate`, from the last pass that dropped anything
    accurate: Array
    failed: Array


def solve(multiply: Operator, scale: Tree, rhs: Tree, epsilon: float) -> Tree:
    """An x with K x = `rhs`. The square of `scale` is about the inverse of K's diagonal.

    As in iterative refinement, the true residual is solved for again, and that correction measures
    the error. It is judged in the norm of K, which no change of units or offsets affects.
    """

    def scaled(vector: Tree) -> Tree:
        return tree.times(scale, multiply(tree.times(scale, vector)))

    size = tree.norm(tree.times(scale, rhs))
    b = tree.scale(tree.reciprocal(size), tree.times(scale, rhs))
    tolerance = max(1e-6, min(10 * epsilon**0.5, 0.1))

    def refined(old: _Pass) -> _Pass:
        # The residual cannot show the rounding of `rhs` itself, so each pass rounds it anew.
        rounding = tree.scale(epsilon, tree.times(tree.scattered(b, old.number), b))
        residual = tree.add(tree.sub(b, scaled(old.x)), rounding)
        new = _conjugate_gradients(scaled, residual, old.metric, epsilon)
        accurate = ~new.failed & (new.energy <= tolerance**2 * old.energy)
        x = control.select(accurate, old.x, tree.add(old.x, new.x))
        dropped = control.select(new.ended, new.dropped, old.dropped)
        return _Pass(
            old.number + 1, x, tree.dot(x, b), new.metric, new.energy, dropped, accurate, new.failed
        )

    metric, no = preconditioner(b), jnp.asarray(False)
    ones = jax.tree.map(jnp.ones_like, b)
    metric = metric._replace(scaling=metric.scaling._replace(scale=ones))
    zeros, zero = tree.zeros_like(b), tree.scalar(0, b)
    first = _Pass(jnp.int32(0), zeros, zero, metric, zero, zeros, no, no)
    last = jax.lax.while_loop(
        lambda it: ~it.accurate & ~it.failed & (it.number < _MOST_PASSES),
        refined,
        meshes.varying_along(meshes.axes_of(b), first),
    )
    error = last.error + _left_out(scaled, last.dropped, metric, epsilon)
    solved = last.accurate & (error <= tolerance**2 * last.energy) & tree.is_finite(b)
    return tree.times(scale, tree.scale(jnp.where(solved, size, jnp.nan), last.x))


class _Iterate(NamedTuple):
    number: Array
    x: Tree
    residual: Tree
    energy: Array
    metric: Metric
    dropped: Tree  # the last direction, if that `ended` it, as long as the residual that is left
    ended: Array  # by a direction with too little curvature
    failed: Array


def _left_out(multiply: Operator, dropped: Tree, metric: Metric, epsilon: float) -> Array:
    """The energy of the solution for the residual `dropped`, or 0 along a redundant column.

    A narrow valley looks like a redundant column while a trace of the steep directions is mixed
    in. With that trace solved for and removed, only the valley has any curvature left. Other
    valleys may hide in the rest of the residual, so all of that counts, and at least one rounding.
    """
    slope = tree.length(dropped)
    p = tree.scale(tree.reciprocal(slope), dropped)
    image = multiply(p)
    length = jnp.sqrt(jnp.maximum(tree.dot(p, image), tree.dot(image, image)))
    rhs = tree.scale(tree.reciprocal(length), image)
    steep = _conjugate_gradients(multiply, rhs, metric, epsilon).x
    p = tree.add_scaled(p, -length, steep)
    p = tree.scale(tree.reciprocal(tree.length(p)), p)
    curvature = jnp.abs(tree.dot(p, multiply(p)))
    redundant = curvature <= (_NULL_ROUNDINGS * epsilon) ** 2
    return jnp.where(redundant, 0, jnp.maximum(slope, epsilon) ** 2 / curvature)


def _conjugate_gradients(multiply: Operator, rhs: Tree, metric: Metric, epsilon: float) -> _Iterate:
    """For an operator with a diagonal near 1, and a residual that began with a length of 1."""
    limit, rounding = min(1000 + 20 * tree.size(rhs), 100_000), max(epsilon, 4e-13)

    def is_unsolved(it: _Iterate) -> Array:
        return ~it.ended & (tree.length(it.residual) > rounding / _BELOW_ROUNDING)

    def iterate(it: _Iterate) -> _Iterate:
        p = metrics.apply(it.metric, it.residual)
        p = tree.scale(1 / tree.length(p), p)
        image = multiply(p)
        curvature, slope = tree.dot(p, image), tree.dot(p, it.residual)
        # So little curvature may be rounding. Unless the slope may be too, there is no solution.
        weak, level = curvature < epsilon / 30, jnp.abs(slope) < _SLOPE_ROUNDINGS * rounding
        curved = ~weak & (curvature < jnp.inf)
        share = jnp.where(curved, slope / curvature, 0)
        pair = tree.scale(jnp.where(curved, jax.lax.rsqrt(curvature), 0), (p, image))
        return _Iterate(
            number=it.number + 1,
            x=tree.add_scaled(it.x, share, p),
            residual=tree.add_scaled(it.residual, -share, image),
            energy=it.energy + share * slope,
            metric=metrics.with_pair(it.metric, pair[0], pair[1], curved),
            dropped=tree.scale(tree.length(it.residual), p),
            ended=~curved,
            failed=~curved & ~(weak & level),
        )

    # With a short memory, a pair from another right side would spoil the conjugacy.
    metric = metrics.forgotten(metric, jnp.asarray(len(metric.coupling) < tree.size(rhs)))
    no, zero, zeros = jnp.asarray(False), tree.scalar(0, rhs), tree.zeros_like(rhs)
    first = _Iterate(jnp.int32(0), zeros, rhs, zero, metric, zeros, no, no)
    last = jax.lax.while_loop(
        lambda it: is_unsolved(it) & (it.number < limit),
        iterate,
        meshes.varying_along(meshes.axes_of(rhs), first),
    )
    return last._replace(failed=last.failed | is_unsolved(last) | ~tree.is_finite(last.residual))
