"""When a solve has stalled or failed. These rules are heuristics of ours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax import _tree as tree
from graal_jax._tree import Tree
from graal_jax.drivers.result import Status

# Values closer than this many roundings count as equal.
VALUE_ROUNDINGS = 4

_PATIENCE = 100  # idle evaluations before a stall, plus half of the busy ones
_NON_FINITE_PATIENCE = 60
_WARM_UP = 40  # near a solution, no stepsize grows this many times in a row


class Watch(NamedTuple):
    """What the rules remember, all scalars."""

    evals: Array  # evaluations so far
    converged: Array
    failed: Array  # non-finite for good
    non_finite_streak: Array
    idle: Array  # evaluations near the best point since the last progress
    value_mark: Array  # the value and the gradient norm that progress must beat
    norm_mark: Array
    last_stepsize: Array
    growth_streak: Array  # evaluations in a row after which the stepsize grew


def new_watch(x0: Tree, value_dtype: Any) -> Watch:
    zero, count = tree.scalar(0, x0), jnp.int32(0)
    finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(x0)]
    return Watch(
        evals=count,
        converged=jnp.asarray(False),
        failed=~jax.tree.reduce_associative(jnp.logical_and, finite),
        non_finite_streak=count,
        idle=count,
        value_mark=jnp.zeros((), value_dtype),
        norm_mark=zero,
        last_stepsize=zero,
        growth_streak=count,
    )


def _strays(x: Tree, best: Tree, epsilon: float) -> Array:
    """Whether x is far enough from the best point for values to tell them apart.

    A method that swings that wide is slow or unstable, but not held back by precision.
    """
    x, best = tree.widen((x, best))
    gap = tree.sub(x, best)
    return ~(tree.dot(gap, gap) <= epsilon / 10 * (tree.dot(x, x) + 1))


def observe(
    watch: Watch, x: Tree, best: Tree, value: Array, norm: Array, stepsize: Array, epsilon: float
) -> Watch:
    """Count the evaluation at x, and note whether it was finite and whether it made progress."""
    first = watch.evals == 0
    finite = jnp.isfinite(value) & jnp.isfinite(norm)
    lower = first | finite & (value < watch.value_mark - VALUE_ROUNDINGS * epsilon * jnp.abs(value))
    flatter = first | finite & (norm < 0.999 * watch.norm_mark)
    # A stepsize that is still growing from far too small changes nothing that can be seen yet.
    growth_streak = jnp.where(stepsize > watch.last_stepsize, watch.growth_streak + 1, 0)
    excused = lower | flatter | ~finite | (growth_streak > _WARM_UP)
    excused = tree.either(excused, lambda: _strays(x, best, epsilon), x)
    streak = jnp.where(finite, 0, watch.non_finite_streak + 1)
    hopeless = first & ~finite | (streak >= _NON_FINITE_PATIENCE)
    return watch._replace(
        evals=optax.safe_increment(watch.evals),
        failed=watch.failed | hopeless,
        non_finite_streak=streak,
        idle=jnp.where(lower | flatter, 0, jnp.where(excused, watch.idle, watch.idle + 1)),
        value_mark=jnp.where(lower, value, watch.value_mark),
        norm_mark=jnp.where(flatter, norm, watch.norm_mark),
        last_stepsize=stepsize,
        growth_streak=growth_streak,
    )


def stalled(watch: Watch) -> Array:
    return idle_for(watch, _PATIENCE, 2)


def idle_for(watch: Watch, least: int, divisor: int) -> Array:
    # A method that was slow to get here may also be slow between two signs of progress.
    return watch.idle >= least + jax.lax.div(watch.evals - watch.idle, jnp.int32(divisor))


def settled(watch: Watch) -> Array:
    return watch.converged | watch.failed | stalled(watch)


def status(watch: Watch) -> Array:
    code = jnp.where(stalled(watch), int(Status.STALLED), int(Status.OUT_OF_EVALS))
    code = jnp.where(watch.failed, int(Status.NON_FINITE), code)
    return jnp.where(watch.converged, int(Status.CONVERGED), code).astype(jnp.int32)
