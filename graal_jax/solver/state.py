"""The state of a solve, and what a solver asks of the method inside it."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.shared.best import Best
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.solver.monitor import Monitor
from graal_jax.solver.termination import Termination
from graal_jax.solver.tolerance import ZERO_SIZE, Tolerance


@stored_as("point")
class Point(NamedTuple):
    """An evaluation, as a result reports it."""

    params: Tree
    gradient: Tree  # as it reaches the method
    value: Array
    grad_norm: Array
    aux: Tree
    stepsize: Array | None


class Observation(NamedTuple):
    """An evaluation, as the method has just seen it."""

    evaluation: Evaluation  # its loss includes the penalty, and a chain's weight decay
    penalty: Array
    residual: Array  # the norm of the gradient, or of the proximal residual
    stepsize: Array  # the method's own
    sizes: Tree  # of the variables
    prox: Prox | None
    epsilon: float


class Stepper(Protocol):
    """A method's state, which owns the best point. `steppers.py` has the two kinds."""

    @property
    def state(self) -> optax.OptState: ...

    @property
    def best(self) -> Best: ...

    def with_best(self, best: Best) -> Self: ...

    def observed(
        self, state: optax.OptState, seen: Observation, termination: Termination
    ) -> tuple[Self, Termination]:
        """After the update that has led to `state`."""

    def has_negligible_step(
        self, before: Best, tried: Tree, now: "SolverState", tolerance: Tolerance
    ) -> Array:
        """A hint of convergence. It ignores the stepsize, so that a tiny one triggers nothing."""

    def shows_kinks(self, prox: Prox | None) -> bool:
        """Whether a jump of the slope over a step is the objective's, and not the prox's."""

    @property
    def predicted_fall(self) -> Array | None:
        """-g.s for a full step s of the method's model, or None if it has no model."""

    @property
    def follows_proposals(self) -> bool:
        """Whether it will try the step that a check proposes."""

    def propose(self, now: Array, descent: Array, penalty_change: Array, waited: Array) -> Self:
        """If `now`, await such a step. The check has spent `waited` evaluations."""

    def taught(self, now: Array, learned: Metric, pairs: Array) -> Self:
        """If `now`, with what a check has learned of the curvature."""

    @property
    def credit(self) -> Array | float:
        """The evaluations that it can wait for a check, and keep its proven rate."""

    def closing_point(self, prox: Prox, answer: Point, now: "SolverState") -> Tree:
        """A short step from `answer` that makes its zeros and bounds exact."""

    @property
    def learned(self) -> Metric | None:
        """What a solve of a like problem can start with."""

    def warm_started(self, learned: Metric | None) -> Self: ...

    def sharpened(self, answer: Tree, following: Tree) -> Tree:
        """Of the answer and the next point, that which should be nearer to the minimiser."""

    def stored_in(self, monitor: Monitor) -> Monitor:
        """With all that `state` does not hold."""


class Budget(NamedTuple):
    """The counts of evaluations at which the parts of a solve must end."""

    steps: Array  # with their checks
    audit: Array


class SolverState(NamedTuple):
    params: Tree  # the point to evaluate next
    stepper: Stepper
    monitor: Monitor
    met: Point | None = None  # with a `tol`, the best point that has met it
    budget: Budget | None = None  # a run of a fixed length has none
    outer: Any = None  # the state of a solver that wraps this one

    @property
    def termination(self) -> Termination:
        return self.monitor.termination

    @property
    def evals(self) -> Array:
        return self.termination.evals

    @property
    def best(self) -> Best:
        return self.stepper.best

    @property
    def best_point(self) -> Point:
        assert self.monitor.reading is not None
        params = tree.cast_like(self.best.point, self.params)
        return Point(params, self.best.gradient, *self.monitor.reading)

    @property
    def sizes(self) -> Tree:
        """The size of each variable, which is not 0 merely because the variable is."""
        return tree.add_scaled(tree.magnitudes(self.best.point), ZERO_SIZE, self.monitor.typical)

    def tolerance(self, epsilon: float) -> Tolerance:
        first = self.termination.first_loss
        loss = self.best.loss.astype(first.dtype)
        return Tolerance(epsilon, jnp.abs(loss), jnp.abs(first - loss))

    def is_unfinished(self, limit: Array) -> Array:
        """The start is evaluated whatever the `limit`."""
        return ~self.termination.settled & ((self.evals < limit) | ~self.best.started)

    def with_monitor(self, **fields: Any) -> "SolverState":
        return self._replace(monitor=self.monitor._replace(**fields))

    def with_termination(self, **fields: Any) -> "SolverState":
        return self.with_monitor(termination=self.termination._replace(**fields))

    def with_tests(self, **fields: Any) -> "SolverState":
        return self.with_termination(tests=self.termination.tests._replace(**fields))
