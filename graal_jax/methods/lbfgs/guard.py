"""An estimate sequence, which turns any steps into a method with the accelerated rate.

docs/guarantee.md has the theorem and uses the same letters. The guard keeps one linear lower bound
on the objective, the *cut*, as an average of those that the evaluations give. Its quality A proves
a gap of at most R^2 / (2 A). While A grows fast enough the fast steps go on, and otherwise the
guard takes *safe steps* of Nesterov's method, each of two evaluations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.shared.best import Best
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.active_set import ActiveSet
from graal_jax.prox.proximal import feasible

_ROUNDINGS = 4

# What the point that is asked for is: a fast step, or the y or the z of a safe one.
FAST, AT_Y, AT_Z = 0, 1, 2

GRACE, PACE = 16, 8  # a fast step needs evals <= GRACE + PACE sqrt(A K)
_PATIENCE = 30  # idle evaluations, after which the guard steps in if it can show progress
_LINEAR_PATIENCE, _VISIBLE = 8, 100.0


@stored_as("cut")
class Cut(NamedTuple):
    """F(u) >= F(best point) + height + <slope, u - origin>, for all u."""

    slope: Tree
    norm: Array  # of the slope
    height: Array
    slope_error: Array  # an allowance for rounding


def lowered(slope: Tree, norm: Array, height: Array, noise: Array) -> Cut:
    """The cut, lowered by what rounding may have added, and void if it has overflowed."""
    epsilon = _ROUNDINGS * tree.epsilon(slope)
    height = height - noise - epsilon * jnp.abs(height)
    lowest = jnp.finfo(norm.dtype).min / 4
    height = jnp.where(jnp.isfinite(height), height, lowest)
    return Cut(slope, norm, height, slope_error=epsilon * norm)


def void(x0: Tree) -> Cut:
    """A cut that proves nothing."""
    zero = tree.scalar(0, x0)
    lowest = jnp.finfo(zero.dtype).min / 4
    return Cut(tree.zeros_like(x0), norm=zero, height=zero + lowest, slope_error=zero - lowest)


def best_weights(old: Cut, new: Cut, allowance: Array) -> Array:
    """The two weights, of sum 1, that maximise A = 2 (height + allowance) / |slope|^2.

    An old cut of negative height gets no weight, though a share of it might raise A.

    For a sum z of the two unit slopes, A = 2 <d, z> <m, z> / |z|^2, where d holds the heights over
    the norms and m the inverse norms. That is largest where z bisects the angle between d and m.
    Written so, it stays accurate when one slope is many decades steeper than the other.
    """
    limits = jnp.finfo(old.norm.dtype)
    inverse = tree.reciprocal(jnp.maximum(_pair(old.norm, new.norm), limits.tiny**0.75))
    cosine = (inverse[0] * Vector(old.slope)) @ (inverse[1] * Vector(new.slope))
    margin = float(limits.eps) ** (2 / 3)  # above the cosine's own rounding
    cosine = jnp.clip(cosine, margin - 1, 1 - margin)
    heights = _pair(old.height, new.height) + allowance

    def unit(form: Array) -> tuple[Array, Array]:
        """The linear form at length 1, and the sum of the unit slopes that points along it."""
        form = tree.divide(form, jnp.max(jnp.abs(form)))
        vector = form - cosine * form[::-1]
        length = tree.sqrt(jnp.sum(form * vector))
        return tree.divide(form, length), tree.divide(vector, length)

    shares = tree.divide(inverse, jnp.max(inverse))
    (d, along_d), (m, along_m) = unit(heights * shares), unit(shares)
    # At an obtuse angle the two cancel in their sum. The bisector is also normal to d - m.
    normal = jnp.sign(heights[0] - heights[1]) * _pair(m[1] - d[1], d[0] - m[0])
    z = jnp.where(jnp.sum(d * along_m) < 0, normal, along_d + along_m)
    weights = jnp.maximum(z, 0) * shares
    total = jnp.sum(weights)
    worthless = heights[0] < 0  # its A is 0, and it may be void
    alone = _pair(~worthless, worthless).astype(weights.dtype)
    return jnp.where((total > 0) & ~worthless, tree.divide(weights, total), alone)


def _pair(first: Array, second: Array) -> Array:
    """Like `jnp.stack`, which refuses two numbers if only one of them is on a mesh."""
    return jnp.where(jnp.array([True, False]), first, second)


def averaged(weights: Array, old: Cut, new: Cut) -> Cut:
    mixed = (weights[0] * Vector(old) + weights[1] * Vector(new)).tree
    # The average of the norms bounds the new one, so a slope divided by it cannot overflow.
    shortening = tree.length(tree.reciprocal(mixed.norm) * Vector(mixed.slope))
    return mixed._replace(norm=shortening * mixed.norm)


@stored_as("guard")
class Guard(NamedTuple):
    origin: Tree
    cut: Cut
    root: Array  # sqrt(A), or what the safe steps have proven it to be if rounding leaves less
    curvature: Array  # K, the largest seen
    guess: Array  # stands in for K until that is larger
    evals: Array  # with two more for each halving of the guess
    phase: Array
    pending: Cut  # that of the safe step under way
    promised: Array  # the value at z with which that step succeeds
    takeovers: Array

    @property
    def working_curvature(self) -> Array:
        """M, the inverse of a safe step's stepsize."""
        return jnp.maximum(self.curvature, self.guess)


class Observation(NamedTuple):
    """What the fast steps have measured of an evaluation."""

    new: Evaluation  # without the penalty
    best: Best
    earlier_loss: Array  # the best before it
    first: Array  # whether no earlier evaluation was finite
    active_set: ActiveSet  # at the best point
    slope_norm: Array
    s: Tree  # from the earlier best point
    y: Tree  # the change of gradient along s


def init(x0: Tree) -> Guard:
    zero = tree.scalar(0, x0)
    return Guard(
        origin=x0,
        cut=void(x0),
        root=zero,
        curvature=zero,
        guess=zero,
        evals=zero,
        phase=jnp.int32(FAST),
        pending=Cut(tree.zeros_like(x0), norm=zero, height=zero, slope_error=zero),
        promised=zero,
        takeovers=jnp.int32(0),
    )


def evaluations_in_credit(guard: Guard) -> Array:
    """How many more evaluations the cut has paid for. NaN, after an overflow, sets no limit."""
    return GRACE + PACE * guard.root * jnp.sqrt(guard.curvature) - guard.evals


def bound(guard: Guard, best: Best, origin: Tree) -> tuple[Array, Array]:
    """a and b such that the gap at the best point is at most a |origin - x*| + b."""
    cut, x, origin = guard.cut, Vector(best.point), Vector(origin)
    # A computed gradient is at best that of a point one rounding away.
    rounding = tree.epsilon(origin) * guard.curvature * tree.length(x)
    error = cut.slope_error + rounding
    shift = origin - Vector(guard.origin)
    travel = tree.length(shift) + tree.length(x - origin)
    offset = error * travel - cut.height - Vector(cut.slope) @ shift
    certified = best.started & (cut.slope_error < _uncertified(offset) / 2)
    return cut.norm + error, jnp.where(certified, offset, jnp.inf)


def _uncertified(like: Array) -> Array:
    """The `slope_error` that marks a cut as too rough to give a bound."""
    return jnp.full_like(like, jnp.finfo(like.dtype).max / 4)


def advance(
    guard: Guard, seen: Observation, fast_target: Tree, prox: Prox | None, epsilon: float
) -> tuple[Tree, Guard]:
    """The point to evaluate next, which is `fast_target` unless the guard takes a safe step."""
    best, was_fast = seen.best, guard.phase == FAST
    noise = best.uncertainty(epsilon) + jnp.finfo(best.loss.dtype).tiny  # values may underflow
    guard = _with_cut(guard, seen, noise)
    guard = _with_curvature(guard, seen, noise)

    behind = (evaluations_in_credit(guard) < 0) | _is_overdue(guard, seen, noise)
    has_slope = best.started & (seen.slope_norm > 0)  # With no slope, A is infinite.
    # With K = 0 the guard is always behind. Once it gains nothing, let a test have its turn.
    may_go_on = (guard.curvature > 0) | (best.progress.idle < _LINEAR_PATIENCE)
    takes_safe_step = behind & has_slope & (was_fast | may_go_on)
    phase = jnp.where(guard.phase == AT_Y, AT_Z, jnp.where(takes_safe_step, AT_Y, FAST))
    takes_over = was_fast & (phase != FAST)
    guard = guard._replace(
        phase=phase.astype(jnp.int32), takeovers=guard.takeovers + takes_over.astype(jnp.int32)
    )
    target, pending, promised = control.rare_cond(
        phase != FAST,
        lambda: _safe_point(guard, seen, prox, noise),
        (fast_target, guard.pending, guard.promised),
    )
    return target, guard._replace(pending=pending, promised=promised)


def _with_cut(guard: Guard, seen: Observation, noise: Array) -> Guard:
    """Average in the cut at the best point or, at the end of a safe step, that step's."""
    best, active_set = seen.best, seen.active_set
    origin = control.select(seen.first, best.point, guard.origin)
    # Heights are measured from the best value, so they rise as it falls.
    fall = seen.earlier_loss - best.loss
    old, pending = (cut._replace(height=cut.height + fall) for cut in (guard.cut, guard.pending))
    height = active_set.slope @ (Vector(origin) - Vector(best.point)) - active_set.slack()
    at_best = lowered(active_set.slope.tree, seen.slope_norm, height, noise)
    new = control.select(guard.phase == AT_Z, pending, at_best)
    weights = best_weights(old, new, allowance=2 * noise)
    keeps_old = (guard.phase == AT_Y) | ~best.started
    weights = jnp.where(keeps_old, jnp.array([1, 0], weights.dtype), weights)
    cut = averaged(weights, old, new)
    if active_set.has_prox:  # A subgradient from a difference of points is too rough to certify.
        cut = cut._replace(slope_error=_uncertified(noise))
    return guard._replace(origin=origin, cut=cut, pending=pending)


def _root_of(cut: Cut, noise: Array) -> Array:
    """sqrt(A). With the noise added back it is large on the dtype's floor, so the guard rests."""
    return tree.divide(tree.sqrt(2 * cut.height + 4 * noise), cut.norm)


def _with_curvature(guard: Guard, seen: Observation, noise: Array) -> Guard:
    """Update K, its guess and sqrt(A). K stays at most 2 L.

    Nothing is learned at y, since both halves of a safe step must use the same M.
    """
    best, used = seen.best, guard.working_curvature
    at_y, at_z = guard.phase == AT_Y, guard.phase == AT_Z
    value_at_z = best.step.change + seen.earlier_loss
    kept_promise = best.finite & (value_at_z <= guard.promised + best.step.noise)
    succeeded, failed = at_z & kept_promise, at_z & ~kept_promise

    doubled = jnp.minimum(2 * used, jnp.finfo(used.dtype).max)
    shown = jnp.where(at_y, 0, _secant_curvature(seen, noise))
    curvature = jnp.maximum(jnp.where(failed, doubled, guard.curvature), shown)

    halves = succeeded & (guard.guess > guard.curvature)
    first_guess = seen.slope_norm / jnp.maximum(tree.length(best.point), 1)
    guess = jnp.where(halves, guard.guess / 2, guard.guess)

    proven = guard.root + jnp.where(succeeded, jax.lax.rsqrt(4 * used), 0)
    # What y adds to A is a part of the rise that its step proves, and must not count twice.
    measured = jnp.where(at_y, 0, _root_of(guard.cut, noise))
    return guard._replace(
        root=jax.lax.stop_gradient(jnp.maximum(proven, measured)),
        curvature=curvature,
        guess=jnp.where(guard.guess == 0, first_guess, guess),
        evals=guard.evals + jnp.where(halves, 3, 1).astype(guard.evals.dtype),
    )


def _secant_curvature(seen: Observation, noise: Array) -> Array:
    """A lower bound on L from the latest step, or 0 if rounding hides it."""
    change, sy = tree.norm(seen.y), seen.best.step.curvature
    # Like |y| / |s|, |y|^2 / s.y is at most L. It is far nearer, but needs s.y above rounding.
    travel = jnp.where(sy > noise, tree.divide(sy, change), tree.length(seen.s))
    secant = tree.divide(change, travel)
    # One rounding of the gradient, over a step that is shorter still, would pass for any curvature.
    above_rounding = change > tree.epsilon(seen.y) ** 0.5 * seen.slope_norm
    return jnp.where(above_rounding & (secant < jnp.inf), secant, 0)


def _is_overdue(guard: Guard, seen: Observation, noise: Array) -> Array:
    """Whether the fast steps are idle, though a gradient step would lower the value visibly."""
    visible = seen.slope_norm > jnp.sqrt(_VISIBLE * noise) * jnp.sqrt(guard.working_curvature)
    return visible & (seen.best.progress.idle >= _PATIENCE)


def _safe_point(
    guard: Guard, seen: Observation, prox: Prox | None, noise: Array
) -> tuple[Tree, Cut, Array]:
    """The y or the z of a safe step, the cut that goes with it, and the value promised at z."""
    best, at_y = seen.best, guard.phase == AT_Y
    stepsize = tree.reciprocal(guard.working_curvature)  # 1 / M
    quality = _root_of(guard.cut, noise) ** 2  # A
    weight = stepsize / 2 + tree.sqrt(stepsize) * tree.sqrt(stepsize / 4 + quality)  # a
    latest = control.select(best.finite, seen.new, best.evaluation)
    x, g, origin, cut_slope = vectors(latest.point, latest.gradient, guard.origin, guard.cut.slope)

    # Both halves take a step against a slope, and apply the prox: to v, and then to z.
    start, slope, length = control.select(at_y, (origin, cut_slope, quality), (x, g, stepsize))
    moved = start - length * slope
    landing = moved if prox is None else Vector(prox(moved.tree, jnp.where(at_y, 0, stepsize)))
    y = tree.mix(tree.divide(weight, quality + weight), landing.tree, best.point)
    target = control.select(at_y, feasible(prox, y), landing.tree)

    # The quadratic upper bound at the end of the step, and the linear lower bound at its start.
    step = landing - x
    promised = latest.loss + (g + tree.divide(0.5, stepsize) * step) @ step
    slope, height = g, latest.loss - best.loss + g @ (origin - x)
    if prox is not None:
        # The prox has added a subgradient of the penalty; at v, a normal of its domain.
        penalty = prox.penalty(landing.tree)
        subgradient = tree.reciprocal(jnp.where(at_y, weight, stepsize)) * (moved - landing)
        normal_height = guard.pending.height - (seen.earlier_loss - best.loss)
        so_far = slope + Vector(guard.pending.slope), height + penalty + normal_height
        slope, height = control.select(at_y, tree.zeros_like(so_far), so_far)
        slope += subgradient
        height += subgradient @ (origin - landing)
        promised += penalty
    pending = lowered(slope.tree, tree.norm(slope), height, noise)
    return control.select(tree.is_finite(target), target, best.point), pending, promised
