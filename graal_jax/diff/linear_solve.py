"""Solves a symmetric positive semidefinite system to a known accuracy, or gives NaN.

As in the check of an answer, conjugate gradients run in scaled variables and are written as BFGS,
which keeps their directions conjugate. `jax.scipy.sparse.linalg.cg` reports no failure, diverges on
a singular system once only rounding is left, and fails under explicit sharding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric

Operator = Callable[[Tree], Tree]
VectorOperator = Callable[[Vector], Vector]

_PROBES, _PROBES_A_ROUND = 24, 3
_MOST_PASSES = 5
_SLOPE_ROUNDINGS, _NULL_ROUNDINGS = 64, 1.5
_BELOW_ROUNDING = 32  # so that a valley is met even if its slope is small by chance
_ROUGH_DIRECTIONS = 200
_ROUGH_ERROR = 0.1  # the most that a step may make of the error in its product


def diagonal(multiply: Operator, like: Tree) -> Tree:
    """The diagonal of a real operator: exact for a few unknowns, and else its order of magnitude.

    Then it is estimated by equilibration (Bradley and Murray, 2011). Each round halves the
    logarithm of the imbalance between the rows, so no first guess is needed.
    """
    size, zeros = tree.size(like), Vector(tree.zeros_like(like))
    places = tree.places(zeros)

    def response(probe: Vector) -> Vector:
        return abs(Vector(multiply(probe.tree)))

    def with_entry(number: Array, known: Vector) -> Vector:
        unit = jax.tree.map(
            lambda place, leaf: jnp.zeros_like(leaf) + (place == number), places, known
        )
        return known + unit * response(unit)

    if size <= _PROBES:
        return control.fori_loop(jnp.int32(0), jnp.int32(size), with_entry, zeros).tree

    def balanced(turn: Array, scale: Vector) -> Vector:
        def with_probe(number: Array, peaks: Vector) -> Vector:
            probe = scale * tree.scattered(zeros, seed=_PROBES_A_ROUND * turn + number)
            return tree.maximum(peaks, response(probe))

        peaks = control.fori_loop(jnp.int32(0), jnp.int32(_PROBES_A_ROUND), with_probe, zeros)
        return jax.tree.map(lambda d, peak: tree.divide(jnp.sqrt(d), jnp.sqrt(peak)), scale, peaks)

    ones, rounds = jax.tree.map(lambda zero: zero + 1, zeros), _PROBES // _PROBES_A_ROUND
    scale = control.fori_loop(jnp.int32(0), jnp.int32(rounds), balanced, ones)
    return tree.squares(jax.tree.map(tree.reciprocal, scale.tree))


class _Limits(NamedTuple):
    """When conjugate gradients stop, given a diagonal near 1 and a right side of length 1."""

    residual: float  # they succeed once the residual is this short
    directions: int
    curvature: float  # a direction with less curvature ends them
    slope: float  # which is a failure, unless the slope along it is less than this


class _Pass(NamedTuple):
    """An iterate of iterative refinement."""

    number: Array
    x: Vector
    energy: Array  # x.K x
    metric: Metric
    error: Array  # the energy of the last correction
    dropped: Vector  # as in `_Iterate`, from the last pass that dropped anything
    accurate: Array
    failed: Array


def solve(
    multiply: Operator, scale: Tree, rhs: Tree, epsilon: float, diagonal_error: float
) -> Tree:
    """A real x with K x = `rhs`. The square of `scale` is about the inverse of K's diagonal.

    As in iterative refinement, the true residual is solved for again, and that correction measures
    the error. It is judged in the norm of K, which no change of units or offsets affects.
    It includes what a relative `diagonal_error` in K could cause.
    """
    scale, rhs = vectors(scale, rhs)
    scaled, b, size = _scaled_system(multiply, scale, rhs)
    tolerance, rounding = max(1e-6, min(10 * epsilon**0.5, 0.1)), max(epsilon, 4e-13)
    limits = _Limits(
        residual=rounding / _BELOW_ROUNDING,
        directions=min(1000 + 20 * tree.size(b), 100_000),
        curvature=epsilon / 30,
        slope=_SLOPE_ROUNDINGS * rounding,
    )

    def refined(old: _Pass) -> _Pass:
        # The residual cannot show the rounding of `rhs` itself, so each pass rounds it anew.
        perturbation = epsilon * (tree.scattered(b, seed=old.number) * b)
        if diagonal_error:
            perturbation += jnp.where(old.number % 2 == 0, diagonal_error, -diagonal_error) * old.x
        residual = b - scaled(old.x) + perturbation
        correction = _conjugate_gradients(scaled, residual, old.metric, limits)
        accurate = ~correction.failed & (correction.energy <= tolerance**2 * old.energy)
        x = control.select(accurate, old.x, old.x + correction.x)
        return _Pass(
            number=old.number + 1,
            x=x,
            energy=x @ b,
            metric=correction.metric,
            error=correction.energy,
            dropped=control.select(correction.ended, correction.dropped, old.dropped),
            accurate=accurate,
            failed=correction.failed,
        )

    def goes_on(last: _Pass) -> Array:
        return ~last.accurate & ~last.failed & (last.number < _MOST_PASSES)

    zeros, zero, no = tree.zeros_like(b), tree.scalar(0, b), jnp.asarray(False)
    first = _Pass(
        number=jnp.int32(0),
        x=zeros,
        energy=zero,
        metric=_identity_metric(b),
        error=zero,
        dropped=zeros,
        accurate=no,
        failed=no,
    )
    last = control.while_loop(goes_on, refined, first)
    error = last.error + _dropped_energy(scaled, last.dropped, limits, epsilon)
    solved = last.accurate & (error <= tolerance**2 * last.energy) & tree.is_finite(b)
    return (scale * (jnp.where(solved, size, jnp.nan) * last.x)).tree


def solve_roughly(multiply: Operator, weights: Tree, rhs: Tree, epsilon: float) -> Tree:
    """An x with K x = `rhs`, to half the digits. `weights` is about the inverse of K's diagonal.

    It is for products that are solves themselves, so it makes one pass and traces `multiply` once.
    A step along a direction of weak curvature would magnify their error, and gives NaN.
    """
    scale = Vector(jax.tree.map(jnp.sqrt, weights))
    scaled, b, size = _scaled_system(multiply, scale, Vector(rhs))
    tolerance = max(epsilon, 1e-14) ** 0.5
    limits = _Limits(
        residual=tolerance,
        directions=_ROUGH_DIRECTIONS,
        curvature=tolerance / _ROUGH_ERROR,
        slope=0.0,
    )
    last = _conjugate_gradients(scaled, b, _identity_metric(b), limits)
    return (scale * (jnp.where(last.failed, jnp.nan, size) * last.x)).tree


def _scaled_system(
    multiply: Operator, scale: Vector, rhs: Vector
) -> tuple[VectorOperator, Vector, Array]:
    """For the diagonal D of `scale`: the product with D K D, D rhs normalised, and its norm."""

    def scaled(v: Vector) -> Vector:
        return scale * Vector(multiply((scale * v).tree))

    size = tree.norm(scale * rhs)
    return scaled, tree.reciprocal(size) * (scale * rhs), size


def _identity_metric(like: Vector) -> Metric:
    empty = metrics.preconditioner(like.tree)
    return empty.with_scale(jax.tree.map(jnp.ones_like, empty.scaling.scale))


def _dropped_energy(
    multiply: VectorOperator, dropped: Vector, limits: _Limits, epsilon: float
) -> Array:
    """The energy of the solution for the residual `dropped`, or 0 along a redundant column.

    A narrow valley looks like a redundant column while a trace of the steep directions is mixed
    in. With that trace solved for and removed, only the valley has any curvature left. Other
    valleys may hide in the rest of the residual, so all of that counts, and at least one rounding.
    """
    slope = tree.length(dropped)
    p = tree.reciprocal(slope) * dropped
    product = multiply(p)
    length = jnp.sqrt(jnp.maximum(p @ product, product @ product))
    rhs = tree.reciprocal(length) * product
    steep = _conjugate_gradients(multiply, rhs, _identity_metric(rhs), limits).x
    p = p - length * steep
    p = tree.reciprocal(tree.length(p)) * p
    curvature = _largest_curvature(multiply, p)
    redundant = curvature <= (_NULL_ROUNDINGS * epsilon) ** 2
    return jnp.where(redundant, 0, jnp.maximum(slope, epsilon) ** 2 / curvature)


def _largest_curvature(multiply: VectorOperator, p: Vector) -> Array:
    """p.K p, as the largest of a few roundings. In a narrow valley, one may be near 0 by chance."""

    def rounded_anew(factor: Array) -> Array:
        return jnp.abs((factor * p) @ multiply(factor * p)) / factor**2

    return jnp.max(jax.lax.map(rounded_anew, jnp.array([1, 1.13, 1.71], tree.scalar_dtype(p))))


class _Iterate(NamedTuple):
    """An iterate of conjugate gradients."""

    number: Array
    x: Vector
    residual: Vector
    energy: Array  # x.K x
    metric: Metric
    dropped: Vector  # the last direction times the length of the residual; it counts if `ended`
    ended: Array  # whether that direction had too little curvature
    failed: Array


def _conjugate_gradients(
    multiply: VectorOperator, rhs: Vector, metric: Metric, limits: _Limits
) -> _Iterate:
    """The last iterate from x = 0. It traces `multiply` once."""

    def is_unsolved(last: _Iterate) -> Array:
        return ~last.ended & (tree.length(last.residual) > limits.residual)

    def goes_on(last: _Iterate) -> Array:
        return is_unsolved(last) & (last.number < limits.directions)

    def iterate(old: _Iterate) -> _Iterate:
        p = old.metric @ old.residual
        p = (1 / tree.length(p)) * p
        product = multiply(p)
        curvature, slope = p @ product, p @ old.residual
        # So little curvature may be rounding. Unless the slope may be too, there is no solution.
        weak = curvature < limits.curvature
        redundant = weak & (jnp.abs(slope) < limits.slope)
        curved = ~weak & (curvature < jnp.inf)
        alpha = jnp.where(curved, slope / curvature, 0)
        s, y = tree.scale(jnp.where(curved, jax.lax.rsqrt(curvature), 0), (p, product))
        return _Iterate(
            number=old.number + 1,
            x=old.x + alpha * p,
            residual=old.residual - alpha * product,
            energy=old.energy + alpha * slope,
            metric=metrics.with_pair(old.metric, s.tree, y.tree, usable=curved),
            dropped=tree.length(old.residual) * p,
            ended=~curved,
            failed=~curved & ~redundant,
        )

    # With a short memory, a pair from another right side would spoil the conjugacy.
    has_short_memory = len(metric.coupling) < tree.size(rhs)
    zeros, no = tree.zeros_like(rhs), jnp.asarray(False)
    first = _Iterate(
        number=jnp.int32(0),
        x=zeros,
        residual=rhs,
        energy=tree.scalar(0, rhs),
        metric=metrics.forgotten(metric, jnp.asarray(has_short_memory)),
        dropped=zeros,
        ended=no,
        failed=no,
    )
    last = control.while_loop(goes_on, iterate, first)
    return last._replace(failed=last.failed | is_unsolved(last) | ~tree.is_finite(last.residual))
