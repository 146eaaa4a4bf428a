"""The frame of the methods that begin with a gradient step and adapt their stepsize from there.

It finds a first stepsize by taking that step on trial, and starts again after a non-finite
evaluation, so that each method states only its recurrence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import adaptation
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation, blank_evaluation, lipschitz_curvature
from graal_jax.prox import Prox

_MOST_PROBES = 10
_PROBE_GROWTH = 30
_TELLING_CHANGE = 1e-3  # a probe must change the gradient by this share, or a longer one follows
_SEARCH_DIVISOR = 1.5


@stored_as("self_starting")
class Startup(NamedTuple):
    """The frame's part of a state."""

    count: Array  # type: ignore[assignment]  # steps taken since the method last started
    probes_left: Array  # 0 once the first stepsize is known
    last: Evaluation  # where the latest step was taken from; always finite


class Arrival(NamedTuple):
    """The evaluation at the end of a step."""

    last: Evaluation
    new: Evaluation
    first: Array  # whether the step was the first
    epsilon: float  # the precision of the values
    usable: Callable[..., Array]  # every new stepsize goes through this


class Recurrence(NamedTuple):
    """A method whose state has the fields `progress` and `stepsize`."""

    begin: Callable[[Startup, Array], Any]  # (progress, stepsize) -> state
    adapt: Callable[[Any, Arrival], Any]  # -> state with the next stepsize
    move: Callable[[Any, Any], tuple[Tree, Any]]  # (state, prox) -> (next point, state)
    first_product: float  # the first stepsize times the probed curvature
    search_product: float | None = None  # shorten the first step until that product is below this


def self_starting(
    name: str, initial_stepsize: ArrayLike | None, recurrence: Recurrence, **needs: bool
) -> optax.GradientTransformationExtraArgs:
    """The transformation for `recurrence`. `needs` go to `as_transformation`."""
    probes = initial_stepsize is None
    if not probes:
        checks.require_positive("initial_stepsize", initial_stepsize)

    def init(x0: Tree) -> Any:
        probes_left = jnp.int32(_MOST_PROBES if probes else 0)
        stepsize = tree.scalar(0 if initial_stepsize is None else initial_stepsize, x0)
        return recurrence.begin(Startup(jnp.int32(0), probes_left, blank_evaluation(x0)), stepsize)

    def advance(
        state: Any, new: Evaluation, prox: Prox | None = None, epsilon: float = 0.0
    ) -> tuple[Tree, Any]:
        count, probes_left, last = state.progress
        finite, at_start = adaptation.is_finite(new), count == 0
        new = control.select(finite, new, last)
        last = control.select(at_start, new, last)

        def usable(stepsize: Array, lag: ArrayLike = 0.0) -> Array:
            return adaptation.usable_stepsize(stepsize, state.stepsize, last, new, lag)

        adapted = recurrence.adapt(state, Arrival(last, new, count == 1, epsilon, usable))
        adapted = adapted._replace(progress=Startup(count, probes_left, new))

        again, stepsize, probes_left = _judge_first_step(recurrence, state, last, new, probes)
        shrunk = adaptation.SHRINK_AFTER_NON_FINITE * state.stepsize
        stepsize = usable(jnp.where(finite, stepsize, shrunk))
        begun = recurrence.begin(Startup(jnp.int32(0), probes_left, last), stepsize)

        target, moved = recurrence.move(control.select(again | ~finite, begun, adapted), prox)
        counted = moved.progress._replace(count=optax.safe_increment(moved.progress.count))
        moved = moved._replace(progress=counted)
        return control.select(at_start & ~finite, (last.point, state), (target, moved))

    return as_transformation(name, init, advance, **needs)


def _judge_first_step(
    recurrence: Recurrence, state: Any, last: Evaluation, new: Evaluation, probes: bool
) -> tuple[Array, Array, Array]:
    """Whether the first step is to be taken (again), its stepsize, and the probes then left."""
    count, probes_left, _ = state.progress
    curvature = lipschitz_curvature(last, new)
    again, stepsize = count == 0, state.stepsize
    if recurrence.search_product is not None:
        too_long = (count == 1) & (stepsize * curvature > recurrence.search_product)
        again, stepsize = (
            again | too_long,
            jnp.where(too_long, stepsize / _SEARCH_DIVISOR, stepsize),
        )
    if probes:
        probing = (count == 1) & (probes_left > 0)
        telling = state.stepsize * curvature >= _TELLING_CHANGE
        fitted = recurrence.first_product * tree.reciprocal(curvature)
        probed = jnp.where(telling, fitted, _PROBE_GROWTH * state.stepsize)
        again, stepsize = again | probing, jnp.where(probing, probed, stepsize)
        stepsize = jnp.where(count == 0, adaptation.probe_stepsize(new), stepsize)
        probes_left = jnp.where(probing, jnp.where(telling, 0, probes_left - 1), probes_left)
    return again, stepsize, probes_left


def latest_iterate(state: Any) -> Tree:
    """The `output` of these methods: the newest iterate known to be finite, never a probe."""
    return state.progress.last.point
