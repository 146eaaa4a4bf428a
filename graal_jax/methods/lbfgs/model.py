"""Minimises the quasi-Newton model g.s + s.B s / 2 + h(x + s), with no evaluation.

With collinear columns, cutting a step where it crosses zero or a bound ruins it. So the entries
that cross are held there and the model is solved again, as in a primal-dual active-set method. That
is Newton's method on the fixed point of the prox, so it needs only the prox's Jacobian J. Such
rounds can cycle. So later ones begin again, and go one edge at a time as Lawson and Hanson's do.

The metric gives the inverse H of B. So the unknown is w = B s, and each step is s = H w.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.control import bounded_while
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox.active_set import Face, ProxFace

_BOLD_ROUNDS, _MOST_ROUNDS, _MOST_DIRECTIONS = 10, 40, 40
_ROUND_TOLERANCE, _TOLERANCE = 1e-7, 1e-5  # as shares of s.B s


class _Round(NamedTuple):
    number: Array
    unsolved: Array
    s: Tree
    w: Tree
    point: Tree  # the end of s, stopped at the edges that it crosses
    subgradient: Tree  # of the penalty there
    cost: Array  # of that cut
    blocked: Array  # the step ended at its first edge
    best: Tree  # the feasible step that seems lowest; at first, a proximal gradient step
    least: Array  # the model there


def step(metric: Metric, face: Face) -> Tree:
    """To the least point of the model."""
    if not isinstance(face, ProxFace):
        return newton_step(metric, face, face.slope, face.pinning)[0]
    scale = metric.scaling.scale
    stepsizes = face.stepsizes_near(tree.squares(scale))
    sizes = metrics.curvature_along(metric, tree.magnitudes(face.point))
    rounding = tree.epsilon(scale) ** 2 * (sizes + _square(tree.times(scale, face.gradient)))

    def one_round(old: _Round) -> _Round:
        restarts = old.number == _BOLD_ROUNDS
        old = control.select(
            restarts, first._replace(number=old.number, best=old.best, least=old.least), old
        )
        gradient = tree.add(face.gradient, old.w)
        negligible = _ROUND_TOLERANCE * tree.dot(old.s, old.w) + rounding
        push = control.select(old.blocked, old.subgradient, tree.scale(-1, gradient))
        here = face.moved_to(old.point, gradient, stepsizes, push)
        left = old.cost + _square(tree.times(scale, here.slope))
        unsolved = (old.number == 0) | restarts | old.blocked | (left > negligible)
        old_cut = tree.sub(tree.sub(old.point, face.point), old.s)
        pinning = tree.add(here.pinning, tree.sub(old_cut, here.project(old_cut)))
        ds, dw = newton_step(metric, here, here.free_slope, pinning, unsolved, negligible)
        onward = tree.sub(ds, old_cut)
        point, subgradient = here.land_balanced(onward, tree.add(gradient, dw))
        share, *short = _to_first_edge(here, onward, point, subgradient)
        blocked = (old.number >= _BOLD_ROUNDS) & (share < 1)
        point, subgradient = control.select(blocked, short, [point, subgradient])
        s, w = tree.add_scaled((old.s, old.w), jnp.where(blocked, share, 1), (ds, dw))
        move = tree.sub(point, face.point)
        cut = tree.sub(move, s)
        cost = metrics.curvature_along(metric, cut)
        linear = tree.dot(face.gradient, move) + face.penalty_change(point)
        model = linear + tree.dot(w, tree.add_scaled(cut, 0.5, s)) + cost / 2
        # The first round may be too long for the model, which the trust region then mends.
        better = unsolved & jnp.where(old.number == 0, linear < 0, model < old.least)
        best, least = control.select(better, (move, jnp.minimum(model, 0)), (old.best, old.least))
        return _Round(
            old.number + 1, unsolved, s, w, point, subgradient, cost, blocked, best, least
        )

    def goes_on(last: _Round) -> Array:
        return last.unsolved & (last.number < _MOST_ROUNDS)

    zeros, zero = tree.zeros_like(face.point), tree.scalar(0, face.point)
    plain = tree.scale(-1, tree.times(face.stepsizes, face.slope))
    yes = jnp.asarray(True)
    first = _Round(jnp.int32(0), yes, zeros, zeros, face.point, zeros, zero, ~yes, plain, zero)
    return bounded_while(goes_on, one_round, first, _MOST_ROUNDS).best


def _to_first_edge(
    face: ProxFace, step: Tree, landing: Tree, subgradient: Tree
) -> tuple[Array, Tree, Tree]:
    """The share of `step` that crosses no edge, and the point and the subgradient there."""

    def feasible_share(x: Array, step: Array, free: Array, end: Array) -> Array:
        size, moved = jnp.abs(step), jnp.abs(end - x)
        stopped = (free != 0) & (size - moved > 1e-3 * size + 4 * tree.epsilon(x) * jnp.abs(x))
        return jnp.where(stopped, tree.divide(moved, size), 1)

    free = face.project(step)
    shares = jax.tree.map(feasible_share, face.point, step, free, landing)
    share = 1 - tree.peak(jax.tree.map(lambda own: 1 - own, shares))

    def short(own: Array, free: Array, start: Array, change: Array, end: Array) -> Array:
        held = (free == 0) | (own <= share + 4 * tree.epsilon(own))
        return jnp.where(held, end, start + share.astype(start.dtype) * change)

    bend = jax.tree.map(
        lambda own, a, b: jnp.where(own < 1, 0, b - a), shares, face.subgradient, subgradient
    )
    return (
        share,
        jax.tree.map(short, shares, free, face.point, step, landing),
        jax.tree.map(short, shares, free, face.subgradient, bend, subgradient),
    )


class _Iterate(NamedTuple):
    number: Array
    s: Tree
    w: Tree
    residual: Tree  # by how much the entries that are held miss their place
    direction: Tree  # of their multipliers
    square: Array  # of the scaled residual
    cost: Array  # of moving those entries there alone


def newton_step(
    metric: Metric,
    face: Face,
    slope: Tree,
    pinning: Tree,
    wanted: Array | bool = True,
    negligible: Array | float = 0.0,
) -> tuple[Tree, Tree]:
    """The s and w that minimise the model on the `face`, with the step `pinning` off it.

    It begins with the step that ignores the face. Conjugate gradients then find the multipliers
    that hold the other entries, from (I - J) s + J t (w + slope) = `pinning`.
    """
    w = tree.scale(-1, slope)
    if not isinstance(face, ProxFace):
        return metrics.apply(metric, w), w
    scale = metric.scaling.scale

    def iterate(it: _Iterate) -> _Iterate:
        normal = tree.sub(it.direction, face.project_slope(it.direction))
        dw = control.select(it.number == 0, w, normal)
        ds = metrics.apply(metric, dw)
        image = tree.sub(ds, face.project(tree.sub(ds, tree.times(face.stepsizes, normal))))
        share = tree.divide(it.square, jnp.maximum(tree.dot(it.direction, image), 0))
        share = jnp.where(it.number == 0, 1, share)
        residual = tree.add_scaled(it.residual, -share, image)
        preconditioned = tree.over(tree.over(residual, scale), scale)
        square = jnp.where(share > 0, tree.dot(residual, preconditioned), 0)
        direction = tree.add_scaled(preconditioned, tree.divide(square, it.square), it.direction)
        s, total = tree.add_scaled((it.s, it.w), share, (ds, dw))
        cost = jnp.where(share > 0, metrics.curvature_along(metric, residual), 0)
        return _Iterate(it.number + 1, s, total, residual, direction, square, cost)

    def goes_on(it: _Iterate) -> Array:
        unsolved = it.cost > _TOLERANCE * jnp.abs(tree.dot(it.s, it.w)) + negligible
        return wanted & ((it.number == 0) | unsolved & (it.number < _MOST_DIRECTIONS))

    zeros = tree.zeros_like(slope)
    plain = tree.times(face.stepsizes, w)
    residual = tree.add(pinning, tree.sub(plain, face.project(plain)))
    zero = tree.scalar(0, zeros)
    first = _Iterate(jnp.int32(0), zeros, zeros, residual, zeros, zero, zero)
    last = bounded_while(goes_on, iterate, first, _MOST_DIRECTIONS)
    return last.s, last.w


def _square(vector: Tree) -> Array:
    return tree.dot(vector, vector)
