"""The two kinds of `Stepper`: L-BFGS, which steps from the best point, and any other optimiser."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import steps as lbfgs
from graal_jax.methods.lbfgs.metric import Metric, with_pairs_of
from graal_jax.methods.lbfgs.steps import LbfgsState
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.best import Best, Secant
from graal_jax.prox import Prox, proximal
from graal_jax.prox.active_set import active_set_by_curvature
from graal_jax.prox.proximal import proximal_step
from graal_jax.solver.monitor import Monitor
from graal_jax.solver.state import Observation, Point, SolverState, Stepper
from graal_jax.solver.termination import Termination
from graal_jax.solver.tolerance import Tolerance, relative_length

_LEAST_SCALE = 0.03  # of the metric, as a share of the check's


def state_of(params: Tree, state: optax.OptState, monitor: Monitor) -> SolverState:
    """From the parts that a `Result` holds."""
    stepper: Stepper
    if isinstance(state, LbfgsState):
        stepper = Lbfgs(state)
    else:
        assert monitor.best is not None
        stepper = BestSoFar(state, monitor.best)
    return SolverState(params, stepper, monitor._replace(best=None))


class Lbfgs(NamedTuple):
    state: LbfgsState

    @property
    def best(self) -> Best:
        return self.state.best

    def with_best(self, best: Best) -> "Lbfgs":
        return Lbfgs(self.state._replace(best=best))

    def observed(
        self, state: LbfgsState, seen: Observation, termination: Termination
    ) -> tuple["Lbfgs", Termination]:
        return Lbfgs(state), termination

    def has_negligible_step(
        self, before: Best, tried: Tree, now: SolverState, tolerance: Tolerance
    ) -> Array:
        """The next full step."""
        length = relative_length(tree.sub(tree.widen(now.params), self.best.point), now.sizes)
        short = length <= tolerance.rtol * jnp.minimum(self.state.region.fraction, 1)
        return short & before.started

    def shows_kinks(self, prox: Prox | None) -> bool:
        return True

    @property
    def predicted_fall(self) -> Array:
        return tree.divide(self.state.region.planned, self.state.region.fraction)

    @property
    def follows_proposals(self) -> bool:
        return True

    def propose(self, now: Array, descent: Array, penalty_change: Array, waited: Array) -> "Lbfgs":
        state = lbfgs.redirected(self.state, now, descent, penalty_change)
        if (guard := state.guard) is not None:
            guard = guard._replace(evals=guard.evals + waited.astype(guard.evals.dtype))
        return Lbfgs(state._replace(guard=guard))

    def taught(self, now: Array, learned: Metric, pairs: Array) -> "Lbfgs":
        metric = with_pairs_of(self.state.metric, learned, jnp.where(now, pairs, 0))
        # A scale that has collapsed would freeze its variable. `fmax` ignores NaN.
        least = jnp.where(now, _LEAST_SCALE, 0) * learned.scale
        scale = jax.tree.map(jnp.fmax, metric.scale, least)
        return Lbfgs(self.state._replace(metric=metric.with_scale(scale.tree)))

    @property
    def credit(self) -> Array | float:
        guard = self.state.guard
        return math.inf if guard is None else guards.evaluations_in_credit(guard)

    def closing_point(self, prox: Prox, answer: Point, now: SolverState) -> Tree:
        """One stepsize cannot suit all units, so the variables that are free stay as they are."""
        x, g = tree.widen((answer.params, answer.gradient))
        active_set = active_set_by_curvature(prox, x, g, now.termination.curvature, now.sizes)
        return active_set.land(active_set.active_step).tree

    @property
    def learned(self) -> Metric:
        return self.state.metric

    def warm_started(self, learned: Metric | None) -> "Lbfgs":
        return self if learned is None else Lbfgs(lbfgs.warm_started(self.state, learned))

    def sharpened(self, answer: Tree, following: Tree) -> Tree:
        return following

    def stored_in(self, monitor: Monitor) -> Monitor:
        return monitor


class BestSoFar(NamedTuple):
    """Any optimiser, with a record of the best point that it has asked for."""

    state: optax.OptState
    best: Best

    def with_best(self, best: Best) -> "BestSoFar":
        return self._replace(best=best)

    def observed(
        self, state: optax.OptState, seen: Observation, termination: Termination
    ) -> tuple["BestSoFar", Termination]:
        termination, new = termination.with_stepsize(seen.stepsize), seen.evaluation
        penalty, penalty_change = None, tree.scalar(0, new.point)
        if seen.prox is not None:
            active_set = active_set_by_curvature(
                seen.prox, new.point, new.gradient, termination.curvature, seen.sizes
            )
            subgradient = active_set.slope - Vector(new.gradient)
            s = Vector(new.point) - Vector(self.best.point)
            penalty, penalty_change = seen.penalty, jnp.nan_to_num(subgradient @ s)
        best, *_ = bests.observe(
            self.best, new, seen.epsilon, penalty, penalty_change, trusted=True
        )
        # Altered steps may lower the value for ever, towards a point where the gradient is not 0.
        best = best._replace(last_fall=jnp.where(termination.altered, best.loss, best.last_fall))
        best = bests.counted(best, seen.residual, seen.epsilon, termination.idleness(best))
        return self._replace(state=state, best=best), termination

    def has_negligible_step(
        self, before: Best, tried: Tree, now: SolverState, tolerance: Tolerance
    ) -> Array:
        """The step to the least point on the line of the last one."""
        step = self.best.step
        last_length = relative_length(tree.sub(tree.widen(tried), before.point), now.sizes)
        short = jnp.abs(step.descent / step.curvature) * last_length <= tolerance.rtol
        return short & gains_little(step, tolerance)

    def shows_kinks(self, prox: Prox | None) -> bool:
        return prox is None

    @property
    def predicted_fall(self) -> None:
        return None

    @property
    def follows_proposals(self) -> bool:
        return False

    def propose(
        self, now: Array, descent: Array, penalty_change: Array, waited: Array
    ) -> "BestSoFar":
        return self

    def taught(self, now: Array, learned: Metric, pairs: Array) -> "BestSoFar":
        return self

    @property
    def credit(self) -> float:
        return math.inf

    def closing_point(self, prox: Prox, answer: Point, now: SolverState) -> Tree:
        assert answer.stepsize is not None
        stepsize = jnp.minimum(answer.stepsize, proximal.safe_stepsize(now.termination.curvature))
        return proximal_step(prox, tree.widen(answer.params), answer.gradient, stepsize)

    @property
    def learned(self) -> None:
        return None

    def warm_started(self, learned: Metric | None) -> "BestSoFar":
        return self

    def sharpened(self, answer: Tree, following: Tree) -> Tree:
        return answer

    def stored_in(self, monitor: Monitor) -> Monitor:
        return monitor._replace(best=self.best)


def gains_little(step: Secant, tolerance: Tolerance) -> Array:
    """Whether the fall to the least point along `step` is too small to see."""
    to_least = step.descent / step.curvature
    return (step.curvature > 0) & (to_least * step.descent <= 2 * tolerance.invisible)
