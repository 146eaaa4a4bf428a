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

from graal_jax.drivers.stopping.monitor import preconditioner
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.numerics import tree, varying
from graal_jax.numerics.tree import Tree

Operator = Callable[[Tree], Tree]  # on real trees

_PROBES, _PROBES_A_ROUND = 24, 3
_MOST_PASSES = 5
_SLOPE_ROUNDINGS = 64


def diagonal(multiply: Operator, like: Tree) -> Tree:
    """The operator's diagonal: exact for a few unknowns, and else its order of magnitude.

    Then it is estimated by equilibration (Bradley and Murray, 2011). Each round halves the
    logarithm of the imbalance between the rows, so no first guess is needed.
    """
    size, zeros = tree.size(like), varying.along(varying.axes_of(like), tree.zeros_like(like))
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
        x = tree.select(accurate, old.x, tree.add(old.x, new.x))
        return _Pass(old.number + 1, x, tree.dot(x, b), new.metric, accurate, new.failed)

    metric, no = preconditioner(b), jnp.asarray(False)
    ones = jax.tree.map(jnp.ones_like, b)
    metric = metric._replace(scaling=metric.scaling._replace(scale=ones))
    first = _Pass(jnp.int32(0), tree.zeros_like(b), tree.scalar(0, b), metric, no, no)
    last = jax.lax.while_loop(
        lambda it: ~it.accurate & ~it.failed & (it.number < _MOST_PASSES),
        refined,
        varying.along(varying.axes_of(b), first),
    )
    solved = last.accurate & tree.is_finite(b)
    return tree.times(scale, tree.scale(jnp.where(solved, size, jnp.nan), last.x))


class _Iterate(NamedTuple):
    number: Array
    x: Tree
    residual: Tree
    energy: Array
    metric: Metric
    ended: Array  # by a direction in which K is singular, or not positive
    failed: Array


def _conjugate_gradients(multiply: Operator, rhs: Tree, metric: Metric, epsilon: float) -> _Iterate:
    """For an operator with a diagonal near 1, and a residual that began with a length of 1."""
    limit, enough = min(1000 + 20 * tree.size(rhs), 100_000), max(epsilon / 4, 1e-13)

    def is_unsolved(it: _Iterate) -> Array:
        return ~it.ended & (tree.length(it.residual) > enough)

    def iterate(it: _Iterate) -> _Iterate:
        p = metrics.apply(it.metric, it.residual)
        p = tree.scale(1 / tree.length(p), p)
        image = multiply(p)
        curvature, slope = tree.dot(p, image), tree.dot(p, it.residual)
        # Along a redundant column both the curvature and the slope are rounding.
        redundant = (curvature < epsilon / 10) & (jnp.abs(slope) < _SLOPE_ROUNDINGS * 4 * enough)
        curved = (curvature > epsilon**2) & (curvature < jnp.inf) & ~redundant
        share = jnp.where(curved, slope / curvature, 0)
        pair = tree.scale(jnp.where(curved, jax.lax.rsqrt(curvature), 0), (p, image))
        return _Iterate(
            number=it.number + 1,
            x=tree.add_scaled(it.x, share, p),
            residual=tree.add_scaled(it.residual, -share, image),
            energy=it.energy + share * slope,
            metric=metrics.with_pair(it.metric, pair[0], pair[1], curved),
            ended=~curved,
            failed=~curved & ~redundant,
        )

    # With a short memory, a pair from another right side would spoil the conjugacy.
    metric = metrics.forgotten(metric, jnp.asarray(len(metric.coupling) < tree.size(rhs)))
    no, zero = jnp.asarray(False), tree.scalar(0, rhs)
    first = _Iterate(jnp.int32(0), tree.zeros_like(rhs), rhs, zero, metric, no, no)
    last = jax.lax.while_loop(
        lambda it: is_unsolved(it) & (it.number < limit),
        iterate,
        varying.along(varying.axes_of(rhs), first),
    )
    return last._replace(failed=last.failed | is_unsolved(last) | ~tree.is_finite(last.residual))
