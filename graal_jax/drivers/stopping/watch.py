"""The scalars that decide when a solve is tested, and when it has stalled or failed."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.drivers.stopping import divergence as divergences
from graal_jax.drivers.stopping.divergence import Divergence
from graal_jax.methods.shared.best import Best

NO_FAULT, VALUE_FAULT, GRADIENT_FAULT = 0, 1, 2  # `gradient_check` has 3 and 4
PROX_FAULT, PENALTY_FAULT = 5, 6

_PATIENCE = 100  # idle evaluations before a stall, plus half of the busy ones
_NON_FINITE_PATIENCE = 60
_WARM_UP = 40  # near a solution, no stepsize grows this many times in a row
_GROWING = 6  # after this many, a pause is put down to the stepsize
_SWING, _SWING_WEIGHT = 100.0, 0.125
_PAUSE = 8
_KINKED, _KINK_WEIGHT = 0.25, 0.1


@stored_as("tests")
class Tests(NamedTuple):
    """What the convergence tests have found so far."""

    hints: Array  # evaluations in a row at which the method's own step was negligible
    due: Array
    not_before: Array  # a count of evaluations
    gain: Array  # what the last test predicted; inf if there was none
    loss: Array  # where it was held
    stagnant: Array  # tests in a row since which nothing was gained
    at_zero: Array  # the next point has 0 for the variables that seemed to vanish


@stored_as("watch")
class Watch(NamedTuple):
    evals: Array
    converged: Array
    stalled: Array
    failed: Array  # non-finite for good
    non_finite_streak: Array
    fault: Array  # what was not finite, since the last progress
    altered: Array  # whether a link behind our method has changed its step
    last_stepsize: Array
    growth_streak: Array  # evaluations in a row after which the stepsize grew
    first_loss: Array
    curvature: Array  # the largest met lately, from which a prox gets its stepsize
    kinks: Array  # the share of recent small steps that seemed to cross one
    tests: Tests
    divergence: Divergence

    @property
    def settled(self) -> Array:
        return self.converged | self.failed | self.stalled

    @property
    def has_solution(self) -> Array:
        """Whether the best point is a minimiser, if only to the precision that could be had."""
        hindered = self.failed | self.diverges | self.has_kink | (self.fault != NO_FAULT)
        scale = jnp.maximum(jnp.abs(self.tests.loss), 1e-9 * jnp.abs(self.first_loss))
        hindered |= (self.tests.gain > 1e-3 * scale) & (self.tests.not_before > 0)
        return self.converged | self.stalled & ~hindered

    @property
    def has_kink(self) -> Array:
        return self.kinks > _KINKED

    @property
    def diverges(self) -> Array:
        return self.divergence.suspected | self.divergence.certain


def init(x0: Tree) -> Watch:
    count, no, zero = jnp.int32(0), jnp.asarray(False), tree.scalar(0, x0)
    tests = Tests(count, no, count, zero + jnp.inf, zero, count, no)
    return Watch(
        count,
        no,
        no,
        no,
        count,
        count,
        no,
        zero,
        count,
        zero,
        zero,
        zero,
        tests,
        divergences.init(zero),
    )


def with_stepsize(watch: Watch, stepsize: Array) -> Watch:
    streak = jnp.where(stepsize > watch.last_stepsize, watch.growth_streak + 1, 0)
    return watch._replace(last_stepsize=stepsize, growth_streak=streak)


def idleness(watch: Watch, best: Best) -> Array:
    """How much an evaluation without progress counts, for a method that is not monotone.

    A stepsize that is still growing from far too small changes nothing that can be seen yet. A
    method that swings far above its best point is slow or unstable, not held back by precision.
    """
    swings = ~best.finite | (best.step.change > _SWING * best.step.noise)
    weight = jnp.where(watch.growth_streak > _WARM_UP, 0.0, jnp.where(swings, _SWING_WEIGHT, 1.0))
    return jnp.where(watch.altered, 1.0, weight)


def counted(watch: Watch, best: Best, value: Array, first: Array, guarding: Array) -> Watch:
    """Count an evaluation. No stall or failure is declared while the guard is at work."""
    finite = best.finite
    streak = jnp.where(finite, 0, watch.non_finite_streak + (~guarding).astype(jnp.int32))
    fault = jnp.where(jnp.isfinite(value), GRADIENT_FAULT, VALUE_FAULT)
    fault = jnp.where(finite, jnp.where(best.progress.idle == 0, NO_FAULT, watch.fault), fault)
    watch = watch._replace(evals=optax.safe_increment(watch.evals))
    return watch._replace(
        stalled=is_idle(watch, best, _PATIENCE, 2) & ~guarding | watch.divergence.certain,
        failed=watch.failed | ~best.started | (streak >= _NON_FINITE_PATIENCE),
        non_finite_streak=streak,
        fault=fault.astype(jnp.int32),
        first_loss=jnp.where(first, best.loss.astype(watch.first_loss.dtype), watch.first_loss),
    )


def with_kinks(watch: Watch, best: Best) -> Watch:
    """On a step that changes little, a smooth function is nearly quadratic. A kink is not.

    This only names the cause of a failure.
    """
    step, loss = best.step, best.loss.astype(watch.first_loss.dtype)
    scale = jnp.minimum(jnp.abs(loss), watch.first_loss - loss)
    telling = (10 * step.noise < step.curvature) & (step.curvature < 1e-2 * scale)
    share = jnp.abs(step.model_error) / step.curvature  # at most 1/2 for a convex function
    crossed = ((share > 0.1) & (share < 0.6)).astype(watch.kinks.dtype)
    kinks = watch.kinks + jnp.where(telling, _KINK_WEIGHT * (crossed - watch.kinks), 0)
    return watch._replace(kinks=kinks)


def is_idle(watch: Watch, best: Best, least: int, divisor: int) -> Array:
    # A method that was slow to get here may also be slow between two signs of progress.
    idle = best.progress.idle
    return idle >= least + (watch.evals.astype(idle.dtype) - idle) / divisor


def has_paused(watch: Watch, best: Best) -> Array:
    return is_idle(watch, best, _PAUSE, 16) & (watch.growth_streak < _GROWING)


def is_stuck(watch: Watch, best: Best) -> Array:
    return is_idle(watch, best, _PAUSE, 4)
