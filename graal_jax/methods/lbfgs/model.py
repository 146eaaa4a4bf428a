"""Minimises the quasi-Newton model g.s + s.B s / 2 + h(x + s), with no evaluation.

With collinear columns, cutting a step where it crosses zero or a bound ruins it. So the entries
that cross join the active set and the model is solved again, as in a primal-dual active-set method.
That is Newton's method on the fixed point of the prox, so it needs only the prox's Jacobian J. Such
rounds can cycle. So later ones begin again and, as Lawson and Hanson's do, stop each step at the
first constraint that blocks it.

The metric gives the inverse H of B. So the unknown is w = B s, and each step is s = H w.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.vector import Vector
from graal_jax.methods.lbfgs.metric import Metric, curvature_along
from graal_jax.prox.active_set import ActiveSet, ProxActiveSet, where_free

_BOLD_ROUNDS, _MOST_ROUNDS, _MOST_DIRECTIONS = 10, 40, 40
_ROUND_TOLERANCE, _TOLERANCE = 1e-7, 1e-5  # as shares of s.B s


class _Round(NamedTuple):
    """An iterate of the active-set method."""

    number: Array
    unsolved: Array
    s: Vector
    w: Vector
    point: Vector  # x + s, stopped at the bounds and kinks that s crosses
    subgradient: Vector  # of the penalty there
    cut_cost: Array  # about c.B c, for the cut c = point - (x + s)
    blocked: Array  # whether the step ended at its first blocking constraint
    best_step: Vector  # the feasible step of least model value; at first, a proximal gradient step
    best_value: Array


def step(metric: Metric, active_set: ActiveSet) -> Vector:
    """The step to the minimiser of the model."""
    if isinstance(active_set, ProxActiveSet):
        return _proximal_newton_step(metric, active_set)
    s, _ = newton_step(metric, active_set, active_set.slope, active_set.active_step)
    return s


def _proximal_newton_step(metric: Metric, start: ProxActiveSet) -> Vector:
    x, g, scale = start.point, start.gradient, metric.scale
    stepsizes = start.stepsizes_near(tree.squares(scale))
    # The gradient of an entry that a bound holds may be huge, and its rounding does no harm.
    felt = scale * where_free(start.slope, g)
    rounding = tree.epsilon(scale) ** 2 * (curvature_along(metric, abs(x)) + _square(felt))
    zeros, zero = tree.zeros_like(x), tree.scalar(0, x)
    first = _Round(
        number=jnp.int32(0),
        unsolved=jnp.asarray(True),
        s=zeros,
        w=zeros,
        point=x,
        subgradient=zeros,
        cut_cost=zero,
        blocked=jnp.asarray(False),
        best_step=-(start.stepsizes * start.slope),
        best_value=zero,
    )

    def one_round(old: _Round) -> _Round:
        is_first, restarts = old.number == 0, old.number == _BOLD_ROUNDS
        anew = first._replace(number=old.number, best_step=old.best_step, best_value=old.best_value)
        old = control.select(restarts, anew, old)

        # Find the active set. After a blocked step, no constraint may leave it.
        gradient = g + old.w
        push = control.select(old.blocked, old.subgradient, -gradient)
        active_set = start.moved_to(old.point, gradient, stepsizes, push)
        negligible = _ROUND_TOLERANCE * (old.s @ old.w) + rounding
        remaining = old.cut_cost + _square(scale * active_set.slope)
        must_step = is_first | restarts | old.blocked
        unsolved = must_step | (remaining > negligible)

        # Minimise the model with that active set.
        old_cut = old.point - x - old.s
        ds, dw = newton_step(
            metric,
            active_set,
            slope=active_set.reduced_gradient,
            active_step=active_set.active_step + active_set.normal_part(old_cut),
            wanted=unsolved,
            negligible=negligible,
        )

        # Make the step feasible. The later rounds stop it at the first blocking constraint.
        onward = ds - old_cut
        end = active_set.land_at_minimiser(onward, gradient + dw)
        share, blocked_end = _ratio_test(active_set, onward, *end)
        blocked = (old.number >= _BOLD_ROUNDS) & (share < 1)
        point, subgradient = control.select(blocked, blocked_end, end)
        alpha = jnp.where(blocked, share, 1)
        s, w = old.s + alpha * ds, old.w + alpha * dw

        # Estimate the model's value there, and keep the best step.
        feasible_step = point - x
        cut = feasible_step - s
        cut_cost = curvature_along(metric, cut)
        linear = g @ feasible_step + start.penalty_change(point)
        value = linear + w @ (cut + 0.5 * s) + cut_cost / 2
        # The first step need only go downhill. If it is too long, the trust region shortens it.
        better = unsolved & jnp.where(is_first, linear < 0, value < old.best_value)
        return _Round(
            number=old.number + 1,
            unsolved=unsolved,
            s=s,
            w=w,
            point=point,
            subgradient=subgradient,
            cut_cost=cut_cost,
            blocked=blocked,
            best_step=control.select(better, feasible_step, old.best_step),
            best_value=control.select(better, jnp.minimum(value, 0), old.best_value),
        )

    def goes_on(last: _Round) -> Array:
        return last.unsolved & (last.number < _MOST_ROUNDS)

    return control.bounded_while(goes_on, one_round, first, _MOST_ROUNDS).best_step


def _ratio_test(
    active_set: ProxActiveSet, step: Vector, landing: Vector, subgradient: Vector
) -> tuple[Array, tuple[Vector, Vector]]:
    """The share of `step` up to its first blocking constraint, and the point and subgradient there.

    `landing` and `subgradient` are those of the whole step.
    """
    x, v, free = active_set.point, active_set.subgradient, active_set.project(step)

    def feasible_share(x: Array, step: Array, free: Array, end: Array) -> Array:
        size, moved = jnp.abs(step), jnp.abs(end - x)
        falls_short = size - moved > 1e-3 * size + 4 * tree.epsilon(x) * jnp.abs(x)
        return jnp.where((free != 0) & falls_short, tree.divide(moved, size), 1)

    shares = jax.tree.map(feasible_share, x, step, free, landing)
    share = 1 - tree.peak(jax.tree.map(lambda own: 1 - own, shares))

    def shortened(own: Array, free: Array, start: Array, change: Array, end: Array) -> Array:
        is_active, is_blocking = free == 0, own <= share + 4 * tree.epsilon(own)
        return jnp.where(is_active | is_blocking, end, start + share.astype(start.dtype) * change)

    # A subgradient jumps only when its entry reaches the constraint.
    dv = jax.tree.map(lambda own, change: jnp.where(own < 1, 0, change), shares, subgradient - v)
    return share, (
        jax.tree.map(shortened, shares, free, x, step, landing),
        jax.tree.map(shortened, shares, free, v, dv, subgradient),
    )


class _Iterate(NamedTuple):
    """An iterate of conjugate gradients on the multipliers of the active set."""

    number: Array
    s: Vector
    w: Vector
    residual: Vector  # by how much s violates the active constraints
    direction: Vector  # in the multipliers
    square: Array  # of the scaled residual
    cost: Array  # about r.B r, for the residual r


def newton_step(
    metric: Metric,
    active_set: ActiveSet,
    slope: Vector,
    active_step: Vector,
    wanted: Array | bool = True,
    negligible: Array | float = 0.0,
) -> tuple[Vector, Vector]:
    """The s and w that minimise the model, among steps whose normal part is `active_step`.

    It begins with the unconstrained step. Conjugate gradients then find the multipliers of the
    active set, from (I - J) s + J t (w + slope) = `active_step`. With a prox, they stop once the
    cost of their residual is `negligible`, and do not start unless the step is `wanted`.
    """
    if not isinstance(active_set, ProxActiveSet):
        w = -slope
        return metric @ w, w
    downhill, t, scale = -slope, active_set.stepsizes, metric.scale

    def iterate(old: _Iterate) -> _Iterate:
        is_first = old.number == 0  # which takes the unconstrained step
        normal = old.direction - active_set.project_slope(old.direction)
        dw = control.select(is_first, downhill, normal)
        ds = metric @ dw
        product = ds - active_set.project(ds - t * normal)
        alpha = tree.divide(old.square, jnp.maximum(old.direction @ product, 0))
        alpha = jnp.where(is_first, 1, alpha)
        residual = old.residual - alpha * product
        preconditioned = residual / scale / scale
        square = jnp.where(alpha > 0, residual @ preconditioned, 0)
        beta = tree.divide(square, old.square)
        return _Iterate(
            number=old.number + 1,
            s=old.s + alpha * ds,
            w=old.w + alpha * dw,
            residual=residual,
            direction=preconditioned + beta * old.direction,
            square=square,
            cost=jnp.where(alpha > 0, curvature_along(metric, residual), 0),
        )

    def goes_on(last: _Iterate) -> Array:
        unsolved = last.cost > _TOLERANCE * jnp.abs(last.s @ last.w) + negligible
        continues = unsolved & (last.number < _MOST_DIRECTIONS)
        return wanted & ((last.number == 0) | continues)

    zeros, zero = tree.zeros_like(slope), tree.scalar(0, slope)
    first = _Iterate(
        number=jnp.int32(0),
        s=zeros,
        w=zeros,
        residual=active_step + active_set.normal_part(t * downhill),
        direction=zeros,
        square=zero,
        cost=zero,
    )
    last = control.bounded_while(goes_on, iterate, first, _MOST_DIRECTIONS)
    return last.s, last.w


def _square(vector: Vector) -> Array:
    return vector @ vector
