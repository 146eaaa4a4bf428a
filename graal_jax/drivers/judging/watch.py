"""When a solve has stalled or failed, and what went wrong on the way."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.drivers.judging import escape as escapes
from graal_jax.drivers.judging.best import Move, Point
from graal_jax.numerics import progress, tree
from graal_jax.numerics.progress import Progress
from graal_jax.numerics.tree import Tree

NO_FAULT, VALUE_FAULT, GRADIENT_FAULT = 0, 1, 2

_PATIENCE = 100  # idle evaluations before a stall, plus half of the busy ones
_NON_FINITE_PATIENCE = 60
_WARM_UP = 40  # near a solution, no stepsize grows this many times in a row
_GROWING = 6  # after this many, a lull is put down to the stepsize
_SWING, _SWING_WEIGHT = 100.0, 0.125
_LULL, _BUSY_PER_LULL, _BUSY_PER_STUCK = 8, 16, 4


class Watch(NamedTuple):
    """What the rules remember, all scalars."""

    evals: Array  # evaluations so far
    converged: Array
    failed: Array  # non-finite for good
    non_finite_streak: Array
    fault: Array  # what was not finite, since the last progress
    progress: Progress
    last_stepsize: Array
    growth_streak: Array  # evaluations in a row after which the stepsize grew
    escape: escapes.Escape
    altered: Array  # whether a link behind our method has changed its step
    nominations: Array  # in a row
    next_challenge: Array  # the count of evaluations before which there is none


def init(x0: Tree) -> Watch:
    count, no = jnp.int32(0), jnp.asarray(False)
    return Watch(
        evals=count,
        converged=no,
        failed=~jnp.isfinite(tree.peak(x0)),
        non_finite_streak=count,
        fault=count,
        progress=progress.no_progress_yet(x0),
        last_stepsize=tree.scalar(0, x0),
        growth_streak=count,
        escape=escapes.init(x0),
        altered=no,
        nominations=count,
        next_challenge=count,
    )


class Pace(NamedTuple):
    """How the method came to make an evaluation."""

    stepsize: Array
    monotone: bool  # it always returns to its best point
    probed: Array  # it did not: a challenge did
    guarding: Array  # in a proven run, whose gain comes late


def observe(watch: Watch, new: Point, move: Move, fallen: Array, noisy: Array, pace: Pace) -> Watch:
    """Count an evaluation."""
    first, stepsize = watch.evals == 0, pace.stepsize
    growth_streak = jnp.where(stepsize > watch.last_stepsize, watch.growth_streak + 1, 0)
    growth_streak = jnp.where(pace.probed, watch.growth_streak, growth_streak)
    weight = jnp.where(pace.monotone | watch.altered, 1.0, _idleness(new, move, growth_streak))
    weight = jnp.where(pace.guarding, 0.0, weight)
    norm = jnp.where(new.finite, new.grad_norm, jnp.inf)
    # Altered steps may lower the value for ever, towards a point where the gradient is not 0.
    seen = progress.observe(watch.progress, first | fallen & ~watch.altered, norm, weight, noisy)
    streak = jnp.where(new.finite, 0, watch.non_finite_streak + 1)
    fault = jnp.where(jnp.isfinite(new.merit), GRADIENT_FAULT, VALUE_FAULT)
    fault = jnp.where(new.finite, jnp.where(seen.idle == 0, NO_FAULT, watch.fault), fault)
    return watch._replace(
        evals=optax.safe_increment(watch.evals),
        failed=watch.failed | first & ~new.finite | (streak >= _NON_FINITE_PATIENCE),
        non_finite_streak=streak,
        fault=fault.astype(jnp.int32),
        progress=seen,
        last_stepsize=stepsize,
        growth_streak=growth_streak,
    )


def _idleness(new: Point, move: Move, growth_streak: Array) -> Array:
    """How much an evaluation without progress counts towards a stall.

    A stepsize that is still growing from far too small changes nothing that can be seen yet. A
    method that swings far above its best point is slow or unstable, not held back by precision.
    """
    swings = ~new.finite | (move.step.change > _SWING * move.step.blur)
    return jnp.where(growth_streak > _WARM_UP, 0.0, jnp.where(swings, _SWING_WEIGHT, 1.0))


def _idle_for(watch: Watch, least: int, divisor: int) -> Array:
    # A method that was slow to get here may also be slow between two signs of progress.
    idle = watch.progress.idle
    return idle >= least + (watch.evals.astype(idle.dtype) - idle) / divisor


def in_a_lull(watch: Watch) -> Array:
    return _idle_for(watch, _LULL, _BUSY_PER_LULL) & (watch.growth_streak < _GROWING)


def is_stuck(watch: Watch) -> Array:
    return _idle_for(watch, _LULL, _BUSY_PER_STUCK)


def stalled(watch: Watch) -> Array:
    return _idle_for(watch, _PATIENCE, 2) | watch.escape.certain


def settled(watch: Watch) -> Array:
    return watch.converged | watch.failed | stalled(watch)


def reopened(watch: Watch) -> Watch:
    """A resumed solve must meet its rule again, and has its full patience again after a stall."""
    idle = jnp.where(stalled(watch), 0, watch.progress.idle)
    return watch._replace(converged=jnp.asarray(False), progress=watch.progress._replace(idle=idle))


def has_solution(watch: Watch) -> Array:
    """Whether the best point is a minimiser, if only to the precision that could be had."""
    hindered = watch.failed | escapes.suspected(watch.escape) | (watch.fault != NO_FAULT)
    return watch.converged | stalled(watch) & ~hindered
