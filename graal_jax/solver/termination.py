"""The scalars that decide when a solve is tested, and when it has stalled or failed."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.best import Best
from graal_jax.solver.check import Flaw
from graal_jax.solver.divergence import Divergence

_PATIENCE = 100  # idle evaluations before a stall, plus half of the busy ones
_NON_FINITE_PATIENCE = 60
_WARM_UP = 40  # near a solution, no stepsize grows this many times in a row
_GROWING = 6  # after this many, a pause is put down to the stepsize
_SWING, _SWING_WEIGHT = 100.0, 0.125
_PAUSE = 8
_JAMMED, _LARGE_GAIN = 6, 1e-2  # checks in a row, and a share of the value
_KINKED, _KINK_WEIGHT = 0.25, 0.1


class Fault:
    """The codes of `Termination.fault`. They are stored, so none may change."""

    NONE = 0
    VALUE, GRADIENT = 1, 2  # which was not finite, since the last progress
    WRONG_GRADIENT = 3  # a returned gradient disagrees with the values
    DOUBT = 4  # a solve with a returned gradient has stalled, and no disagreement was found
    PROX = 5  # a custom prox gave NaN
    PENALTY = 6  # a custom prox lacks its penalty


@stored_as("tests")
class Tests(NamedTuple):
    """What the checks have found so far."""

    due: Array
    not_before: Array  # a count of evaluations
    gain: Array  # what the last test predicted; inf if there was none
    loss: Array  # where it was held
    stagnant: Array  # tests in a row since which nothing was gained
    at_zero: Array  # the next check has 0 for the variables that seemed to vanish
    counted: Array  # evaluations of the one under way that `evals` includes
    flaw: Array  # the `Flaw` that the last one found


@stored_as("termination")
class Termination(NamedTuple):
    evals: Array
    converged: Array
    stalled: Array
    failed: Array  # non-finite for good
    non_finite_streak: Array
    fault: Array  # a `Fault`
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
        hindered = self.failed | self.diverges | self.has_kink | (self.fault != Fault.NONE)
        scale = jnp.maximum(jnp.abs(self.tests.loss), 1e-9 * jnp.abs(self.first_loss))
        hindered |= (self.tests.gain > 1e-3 * scale) & (self.tests.not_before > 0)
        return self.converged | self.stalled & ~hindered

    @property
    def has_kink(self) -> Array:
        """Steps have seemed to cross one, or ever shorter Newton steps miss a large gain."""
        tests = self.tests
        is_jammed = (tests.stagnant >= _JAMMED) & (tests.gain > _LARGE_GAIN * abs(tests.loss))
        tries_them = self.last_stepsize == 0  # Only for other methods than L-BFGS is it kept.
        return (self.kinks > _KINKED) | is_jammed & tries_them & (tests.flaw == Flaw.NONE)

    @property
    def diverges(self) -> Array:
        return self.divergence.certain

    def with_stepsize(self, stepsize: Array) -> "Termination":
        streak = jnp.where(stepsize > self.last_stepsize, self.growth_streak + 1, 0)
        return self._replace(last_stepsize=stepsize, growth_streak=streak)

    def idleness(self, best: Best) -> Array:
        """How much an evaluation without progress counts, for a method that is not monotone.

        A stepsize that is still growing from far too small changes nothing that can be seen yet. A
        method that swings far above its best point is slow or unstable, not held back by precision.
        """
        swings = ~best.finite | (best.step.change > _SWING * best.step.noise)
        weight = jnp.where(
            self.growth_streak > _WARM_UP, 0.0, jnp.where(swings, _SWING_WEIGHT, 1.0)
        )
        return jnp.where(self.altered, 1.0, weight)

    def counted(self, best: Best, value: Array, first: Array, guarding: Array) -> "Termination":
        """Count an evaluation. No stall or failure is declared while the guard is at work."""
        finite = best.finite
        streak = jnp.where(finite, 0, self.non_finite_streak + (~guarding).astype(jnp.int32))
        fault = jnp.where(jnp.isfinite(value), Fault.GRADIENT, Fault.VALUE)
        fault = jnp.where(finite, jnp.where(best.progress.idle == 0, Fault.NONE, self.fault), fault)
        new = self._replace(evals=optax.safe_increment(self.evals))
        return new._replace(
            stalled=new.is_idle(best, _PATIENCE, 2) & ~guarding | self.divergence.certain,
            failed=self.failed | ~best.started | (streak >= _NON_FINITE_PATIENCE),
            non_finite_streak=streak,
            fault=fault.astype(jnp.int32),
            first_loss=jnp.where(first, best.loss.astype(self.first_loss.dtype), self.first_loss),
        )

    def with_kinks(self, best: Best) -> "Termination":
        """On a step that changes little, a smooth function is nearly quadratic. A kink is not.

        This only names the cause of a failure.
        """
        step, loss = best.step, best.loss.astype(self.first_loss.dtype)
        scale = jnp.minimum(jnp.abs(loss), self.first_loss - loss)
        telling = (10 * step.noise < step.curvature) & (step.curvature < 1e-2 * scale)
        share = jnp.abs(step.model_error) / step.curvature  # at most 1/2 for a convex function
        crossed = ((share > 0.1) & (share < 0.6)).astype(self.kinks.dtype)
        kinks = self.kinks + jnp.where(telling, _KINK_WEIGHT * (crossed - self.kinks), 0)
        return self._replace(kinks=kinks)

    def is_idle(self, best: Best, least: int, divisor: int) -> Array:
        # A method that was slow to get here may also be slow between two signs of progress.
        idle = best.progress.idle
        return idle >= least + (self.evals.astype(idle.dtype) - idle) / divisor

    def has_paused(self, best: Best) -> Array:
        return self.is_idle(best, _PAUSE, 16) & (self.growth_streak < _GROWING)

    def is_stuck(self, best: Best) -> Array:
        return self.is_idle(best, _PAUSE, 4)


def first_termination(x0: Tree) -> Termination:
    count, no, zero = jnp.int32(0), jnp.asarray(False), tree.scalar(0, x0)
    tests = Tests(
        due=no,
        not_before=count,
        gain=zero + jnp.inf,
        loss=zero,
        stagnant=count,
        at_zero=no,
        counted=count,
        flaw=count,
    )
    return Termination(
        evals=count,
        converged=no,
        stalled=no,
        failed=no,
        non_finite_streak=count,
        fault=count,
        altered=no,
        last_stepsize=zero,
        growth_streak=count,
        first_loss=zero,
        curvature=zero,
        kinks=zero,
        tests=tests,
        divergence=Divergence(no, zero),
    )
