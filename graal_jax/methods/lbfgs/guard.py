"""An estimate sequence, which turns any steps into a method with the accelerated rate.

docs/guarantee.md has the theorem and uses the same letters. The guard keeps one linear lower bound
on the objective, the *cut*, as an average of those that the evaluations give. Its quality A proves
a gap of at most R^2 / (2 A). While A grows fast enough the fast steps go on, and otherwise the
guard takes *safe steps* of Nesterov's method, each of two evaluations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import cuts
from graal_jax.methods.lbfgs.cuts import Cut
from graal_jax.methods.shared.best import Best
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox.active_set import Face
from graal_jax.prox.proximal import feasible

# What the point that is asked for is: a fast step, or the y or the z of a safe one.
FAST, AT_Y, AT_Z = 0, 1, 2

GRACE, PACE = 16, 8  # a fast step needs evals <= GRACE + PACE sqrt(A K)
_PATIENCE = 30  # idle evaluations, after which the guard steps in if it can show progress
_LINEAR_PATIENCE, _VISIBLE = 8, 100.0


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


class Observation(NamedTuple):
    """What the fast steps have measured of an evaluation."""

    new: Evaluation  # without the penalty
    best: Best
    earlier_loss: Array  # the best before it
    first: Array
    face: Face  # at the best point
    slope_norm: Array
    s: Tree
    y: Tree


def init(x0: Tree) -> Guard:
    zero, count = tree.scalar(0, x0), jnp.int32(0)
    blank = Cut(tree.zeros_like(x0), zero, zero, zero)
    return Guard(x0, cuts.void(x0), zero, zero, zero, zero, count, blank, zero, count)


def evaluations_in_credit(guard: Guard) -> Array:
    """How many more evaluations the cut has paid for. NaN, after an overflow, sets no limit."""
    return GRACE + PACE * guard.root * jnp.sqrt(guard.curvature) - guard.evals


def bound(guard: Guard, best: Best, origin: Tree) -> tuple[Array, Array]:
    """a and b such that the gap at the best point is at most a |origin - x*| + b."""
    cut = guard.cut
    # A computed gradient is at best that of a point one rounding away.
    rounding = tree.epsilon(origin) * guard.curvature * tree.length(best.point)
    error, shift = cut.slope_error + rounding, tree.sub(origin, guard.origin)
    travel = tree.length(shift) + tree.length(tree.sub(best.point, origin))
    offset = error * travel - cut.height - tree.dot(cut.slope, shift)
    certified = best.started & (cut.slope_error < _uncertified(offset) / 2)
    return cut.norm + error, jnp.where(certified, offset, jnp.inf)


def _uncertified(like: Array) -> Array:
    return jnp.full_like(like, jnp.finfo(like.dtype).max / 4)


def advance(
    guard: Guard, seen: Observation, fast_target: Tree, prox: Any, epsilon: float
) -> tuple[Tree, Guard]:
    best, was_fast = seen.best, guard.phase == FAST
    noise = best.uncertainty(epsilon) + jnp.finfo(best.loss.dtype).tiny  # values may underflow
    guard = _with_curvature(_with_cut(guard, seen, noise), seen, noise)
    behind = (evaluations_in_credit(guard) < 0) | _is_overdue(guard, seen, noise)
    behind &= best.started & (seen.slope_norm > 0)  # With no slope, A is infinite.
    # With K = 0 the guard is always behind. Once it gains nothing, let a test have its turn.
    behind &= was_fast | (guard.curvature > 0) | (best.progress.idle < _LINEAR_PATIENCE)
    phase = jnp.where(guard.phase == AT_Y, AT_Z, jnp.where(behind, AT_Y, FAST))
    guard = guard._replace(
        phase=phase.astype(jnp.int32),
        takeovers=guard.takeovers + (was_fast & (phase != FAST)).astype(jnp.int32),
    )
    target, pending, promised = control.rare_cond(
        phase != FAST,
        lambda: _safe_point(guard, seen, prox, noise),
        (fast_target, guard.pending, guard.promised),
    )
    return target, guard._replace(pending=pending, promised=promised)


def _with_cut(guard: Guard, seen: Observation, noise: Array) -> Guard:
    """Average in the cut at the best point or, at the end of a safe step, that step's."""
    best, face = seen.best, seen.face
    origin = control.select(seen.first, best.point, guard.origin)
    fall = seen.earlier_loss - best.loss
    old, pending = (cut._replace(height=cut.height + fall) for cut in (guard.cut, guard.pending))
    rise = tree.dot(face.slope, tree.sub(origin, best.point)) - face.slack()
    own = cuts.lowered(face.slope, seen.slope_norm, rise, noise)
    new = control.select(guard.phase == AT_Z, pending, own)
    weights = cuts.best_weights(old, new, 2 * noise)
    waits = (guard.phase == AT_Y) | ~best.started
    weights = jnp.where(waits, jnp.array([1, 0], weights.dtype), weights)
    cut = cuts.averaged(weights, old, new)
    if face.has_edges:  # A subgradient from a difference of points is too rough to certify.
        cut = cut._replace(slope_error=_uncertified(noise))
    return guard._replace(origin=origin, cut=cut, pending=pending)


def _root_of(cut: Cut, noise: Array) -> Array:
    """sqrt(A). With the noise added back it is large on the dtype's floor, so the guard rests."""
    return tree.divide(tree.sqrt(2 * cut.height + 4 * noise), cut.norm)


def _with_curvature(guard: Guard, seen: Observation, noise: Array) -> Guard:
    """K stays at most 2 L. Both halves of a safe step must use the same M."""
    best, ended = seen.best, guard.phase == AT_Z
    # |y|^2 / s.y is at most L too, and far nearer to it, but needs s.y to be above rounding.
    change, visible = tree.norm(seen.y), best.step.curvature > noise
    travel = jnp.where(visible, tree.divide(best.step.curvature, change), tree.length(seen.s))
    secant = tree.divide(change, travel)
    # One rounding of the gradient, over a step that is shorter still, would pass for any curvature.
    clear = change > tree.epsilon(seen.y) ** 0.5 * seen.slope_norm
    shown = jnp.where((guard.phase != AT_Y) & clear & (secant < jnp.inf), secant, 0)
    used = jnp.maximum(guard.curvature, guard.guess)
    kept = best.finite & (best.step.change + seen.earlier_loss <= guard.promised + best.step.noise)
    doubled = jnp.minimum(2 * used, jnp.finfo(used.dtype).max)
    halves = ended & kept & (guard.guess > guard.curvature)
    first_guess = seen.slope_norm / jnp.maximum(tree.length(best.point), 1)
    proven = guard.root + jnp.where(ended & kept, jax.lax.rsqrt(4 * used), 0)
    # What y adds to A is a part of the rise that its step proves, and must not count twice.
    measured = jnp.where(guard.phase == AT_Y, 0, _root_of(guard.cut, noise))
    return guard._replace(
        root=jax.lax.stop_gradient(jnp.maximum(proven, measured)),
        curvature=jnp.maximum(jnp.where(ended & ~kept, doubled, guard.curvature), shown),
        guess=jnp.where(
            guard.guess == 0,
            first_guess,
            jnp.where(halves, guard.guess / 2, guard.guess),
        ),
        evals=guard.evals + jnp.where(halves, 3, 1).astype(guard.evals.dtype),
    )


def _is_overdue(guard: Guard, seen: Observation, noise: Array) -> Array:
    """Whether the fast steps are idle, though a gradient step would lower the value visibly."""
    used = jnp.maximum(guard.curvature, guard.guess)
    visible = seen.slope_norm > jnp.sqrt(_VISIBLE * noise) * jnp.sqrt(used)
    return visible & (seen.best.progress.idle >= _PATIENCE)


def _safe_point(
    guard: Guard, seen: Observation, prox: Any, noise: Array
) -> tuple[Tree, Cut, Array]:
    """The y or the z of a safe step, the cut that goes with it, and the value promised at z."""
    best, at_y = seen.best, guard.phase == AT_Y
    stepsize = tree.reciprocal(jnp.maximum(guard.curvature, guard.guess))  # 1 / M
    quality = _root_of(guard.cut, noise) ** 2  # A
    weight = stepsize / 2 + tree.sqrt(stepsize) * tree.sqrt(stepsize / 4 + quality)  # a
    point, gradient, loss = control.select(best.finite, seen.new, best.evaluation)

    # Both halves take a step against a slope, and apply the prox: to v, and then to z.
    start, slope, length = control.select(
        at_y, (guard.origin, guard.cut.slope, quality), (point, gradient, stepsize)
    )
    moved = tree.add_scaled(start, -length, slope)
    landing = moved if prox is None else prox(moved, jnp.where(at_y, 0, stepsize))
    y = tree.mix(tree.divide(weight, quality + weight), landing, best.point)
    target = control.select(at_y, feasible(prox, y), landing)

    move = tree.sub(landing, point)
    promised = loss + tree.dot(tree.add_scaled(gradient, tree.divide(0.5, stepsize), move), move)
    slope, height = gradient, loss - best.loss + tree.dot(gradient, tree.sub(guard.origin, point))
    if prox is not None:
        # The prox has added a subgradient of the penalty; at v, a normal of its domain.
        divisor, penalty = jnp.where(at_y, weight, stepsize), prox.penalty(landing)
        added = tree.scale(tree.reciprocal(divisor), tree.sub(moved, landing))
        normal_height = guard.pending.height - (seen.earlier_loss - best.loss)
        so_far = tree.add(slope, guard.pending.slope), height + penalty + normal_height
        slope, height = control.select(at_y, tree.zeros_like(so_far), so_far)
        slope = tree.add(slope, added)
        height += tree.dot(added, tree.sub(guard.origin, landing))
        promised += penalty
    pending = cuts.lowered(slope, tree.norm(slope), height, noise)
    return control.select(tree.is_finite(target), target, best.point), pending, promised
