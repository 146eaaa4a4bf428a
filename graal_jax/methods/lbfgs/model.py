"""Minimises the quasi-Newton model g.s + s.B s / 2 + h(x + s), with no evaluation.

With collinear columns, cutting a step where it crosses zero or a bound ruins it. So the entries
that cross are held there and the model is solved again, as in a primal-dual active-set method. That
is Newton's method on the fixed point of the prox, so it needs only the prox's Jacobian J.

The metric gives the inverse H of B. So the unknown is w = B s, and each step is s = H w.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.numerics import tree
from graal_jax.numerics.closures import bounded_while
from graal_jax.numerics.tree import Tree
from graal_jax.prox._face import Face, ProxFace

_MOST_ROUNDS, _MOST_DIRECTIONS = 16, 40
_ROUND_TOLERANCE, _TOLERANCE = 1e-3, 1e-4  # as shares of s.B s


class _Round(NamedTuple):
    number: Array
    unsolved: Array
    s: Tree
    w: Tree
    stepsizes: Tree  # of the prox
    cut: Array  # what it would cost to stop s at the edges that it crosses
    best: Tree  # the feasible step that seems lowest; at first, a proximal gradient step
    least: Array  # the model there


def step(metric: Metric, face: Face, radius: Array) -> Tree:
    """To the least point of the model. No round goes further than `radius`, unless that is 0."""
    if not isinstance(face, ProxFace):
        return newton_step(metric, face, face.slope, face.pinning)[0]
    scale = metric.scaling.scale

    def one_round(old: _Round) -> _Round:
        here = face.after(old.s, old.w, old.stepsizes)
        left = old.cut + _square(tree.times(scale, here.slope))
        unsolved = (old.number == 0) | (left > _ROUND_TOLERANCE * tree.dot(old.s, old.w))
        ds, dw = newton_step(metric, here, here.free_slope, here.pinning, unsolved)
        share = tree.divide(radius, jnp.abs(tree.dot(ds, dw)))
        ds, dw = tree.scale(jnp.where((share > 0) & (share < 1), share, 1), (ds, dw))
        s, w = tree.add((old.s, old.w), (ds, dw))
        stepsizes = here.stopping_stepsizes(ds)
        point = here.land(ds)
        cut = tree.sub(point, tree.add(here.point, ds))
        cost = _square(tree.over(cut, scale))  # B is not at hand, so its diagonal stands in
        move = tree.sub(point, face.point)
        linear = tree.dot(face.gradient, move) + face.penalty_change(point)
        model = linear + tree.dot(w, tree.add_scaled(cut, 0.5, s)) + cost / 2
        # The first round may be too long for the model, which the trust region then mends.
        better = unsolved & jnp.where(old.number == 0, linear < 0, model < old.least)
        best, least = tree.select(better, (move, jnp.minimum(model, 0)), (old.best, old.least))
        return _Round(old.number + 1, unsolved, s, w, stepsizes, cost, best, least)

    def goes_on(last: _Round) -> Array:
        return last.unsolved & (last.number < _MOST_ROUNDS)

    zeros, zero = tree.zeros_like(face.point), tree.scalar(0, face.point)
    plain = tree.scale(-1, tree.times(face.stepsizes, face.slope))
    stepsizes = face.stepsizes_near(tree.squares(scale))
    first = _Round(jnp.int32(0), jnp.asarray(True), zeros, zeros, stepsizes, zero, plain, zero)
    return bounded_while(goes_on, one_round, first, _MOST_ROUNDS).best


class _Iterate(NamedTuple):
    number: Array
    s: Tree
    w: Tree
    residual: Tree  # by how much the entries that are held miss their place
    direction: Tree  # of their multipliers
    square: Array  # of the scaled residual


def newton_step(
    metric: Metric, face: Face, slope: Tree, pinning: Tree, wanted: Array | bool = True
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
        force = tree.sub(it.direction, face.project_slope(it.direction))
        dw = tree.select(it.number == 0, w, force)
        ds = metrics.apply(metric, dw)
        image = tree.sub(ds, face.project(tree.sub(ds, tree.times(face.stepsizes, force))))
        share = tree.divide(it.square, jnp.maximum(tree.dot(it.direction, image), 0))
        share = jnp.where(it.number == 0, 1, share)
        residual = tree.add_scaled(it.residual, -share, image)
        preconditioned = tree.over(tree.over(residual, scale), scale)
        square = jnp.where(share > 0, tree.dot(residual, preconditioned), 0)
        direction = tree.add_scaled(preconditioned, tree.divide(square, it.square), it.direction)
        s, total = tree.add_scaled((it.s, it.w), share, (ds, dw))
        return _Iterate(it.number + 1, s, total, residual, direction, square)

    def goes_on(it: _Iterate) -> Array:
        unsolved = it.square > _TOLERANCE * jnp.abs(tree.dot(it.s, it.w))
        return wanted & ((it.number == 0) | unsolved & (it.number < _MOST_DIRECTIONS))

    zeros = tree.zeros_like(slope)
    plain = tree.times(face.stepsizes, w)
    residual = tree.add(pinning, tree.sub(plain, face.project(plain)))
    first = _Iterate(jnp.int32(0), zeros, zeros, residual, zeros, tree.scalar(0, zeros))
    last = bounded_while(goes_on, iterate, first, _MOST_DIRECTIONS)
    return last.s, last.w


def _square(vector: Tree) -> Array:
    return tree.dot(vector, vector)
