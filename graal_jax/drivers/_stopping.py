"""When a solve has converged, stalled or failed. These rules are heuristics of ours."""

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
_CONFIRMATIONS = 3  # the default rule must hold this many times


class Watch(NamedTuple):
    """What the rules remember, all scalars."""

    count: Array  # evaluations so far
    converged: Array
    failed: Array  # non-finite for good
    non_finite_streak: Array
    idle: Array  # evaluations since the last progress
    value_mark: Array  # the value and the gradient norm that progress must beat
    norm_mark: Array
    last_norm: Array
    last_stepsize: Array
    first_norm: Array
    close_streak: Array  # evaluations in a row that met the default rule
    floor_hits: Array  # signs, since the last progress, that the gradient is only rounding


class Motion(NamedTuple):
    """The last step, as the default rule and the proximal residual need it."""

    length: Array  # |x - previous x|
    gradient_change: Array  # |g - previous g|
    is_rounding: Array  # the step was a few roundings of x, in the entries where g changed
    travelled: Array  # |x - x0|
    size: Array  # |x|


def new_watch(x0: Tree, value_dtype: Any) -> Watch:
    zero, count = tree.scalar(0, x0), jnp.int32(0)
    finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(x0)]
    return Watch(
        count=count,
        converged=jnp.asarray(False),
        failed=~jax.tree.reduce_associative(jnp.logical_and, finite),
        non_finite_streak=count,
        idle=count,
        value_mark=jnp.zeros((), value_dtype),
        norm_mark=zero,
        last_norm=zero,
        last_stepsize=zero,
        first_norm=zero,
        close_streak=count,
        floor_hits=count,
    )


def measure_motion(x: Tree, g: Tree, last_x: Tree, last_g: Tree, origin: Tree) -> Motion:
    epsilon = tree.epsilon(x)
    x, g, last_x, last_g, origin = tree.widen((x, g, last_x, last_g, origin))
    step, change = tree.sub(x, last_x), tree.sub(g, last_g)
    excess = jax.tree.map(lambda s, at: jnp.abs(s) - 4 * epsilon * jnp.abs(at), step, x)
    return Motion(
        length=tree.length(step),
        gradient_change=tree.norm(change),
        is_rounding=tree.dot(jax.tree.map(jnp.abs, change), excess) < 0,
        travelled=tree.length(tree.sub(x, origin)),
        size=tree.length(x),
    )


def observe(watch: Watch, value: Array, norm: Array, stepsize: Array, epsilon: float) -> Watch:
    """Count one evaluation, and note whether it was finite and whether it made progress."""
    first = watch.count == 0
    finite = jnp.isfinite(value) & jnp.isfinite(norm)
    lower = first | finite & (value < watch.value_mark - VALUE_ROUNDINGS * epsilon * jnp.abs(value))
    flatter = first | finite & (norm < 0.999 * watch.norm_mark)
    # A stepsize that is still growing from far too small changes nothing that can be seen yet.
    warming = (stepsize > watch.last_stepsize) & (jnp.abs(norm - watch.last_norm) <= 0.01 * norm)
    streak = jnp.where(finite, 0, watch.non_finite_streak + 1)
    hopeless = first & ~finite | (streak >= _NON_FINITE_PATIENCE)
    return watch._replace(
        count=optax.safe_increment(watch.count),
        failed=watch.failed | hopeless,
        non_finite_streak=streak,
        idle=jnp.where(lower | flatter, 0, jnp.where(warming, watch.idle, watch.idle + 1)),
        value_mark=jnp.where(lower, value, watch.value_mark),
        norm_mark=jnp.where(flatter, norm, watch.norm_mark),
        last_norm=jnp.where(finite, norm, watch.last_norm),
        last_stepsize=jnp.where(jnp.isfinite(stepsize), stepsize, watch.last_stepsize),
        first_norm=jnp.where(first, norm, watch.first_norm),
    )


def default_rule(watch: Watch, norm: Array, motion: Motion, epsilon: float) -> tuple[Watch, Array]:
    """Whether this evaluation is as good as `tol=None` asks. No value enters, so no shift matters.

    It is, if the gradient has fallen by a factor `rtol` and the distance left, estimated as
    gradient over local curvature, is `rtol` of the distance travelled; a steep start passes the
    first test early but not the second. It also is if progress has stopped, and steps of a few
    roundings change the gradient by as much as its size: the dtype has no more to give.
    """
    rtol = 1e-9 if epsilon < 1e-10 else 1e-5 if epsilon < 1e-5 else 1e-3
    length = jnp.minimum(motion.travelled, jnp.maximum(motion.size, 1))
    local = (motion.length > 0) & (motion.length <= rtol**0.5 * length) & jnp.isfinite(length)
    near = norm * tree.divide(motion.length, length) <= rtol * motion.gradient_change
    close = local & near & (norm <= rtol * watch.first_norm)
    at_floor = (
        motion.is_rounding & (2 * motion.gradient_change >= norm) & (norm <= 10 * watch.norm_mark)
    )
    watch = watch._replace(
        close_streak=jnp.where(close, watch.close_streak + 1, 0),
        floor_hits=jnp.where(watch.idle == 0, 0, watch.floor_hits + at_floor),
    )
    exhausted = at_floor & (watch.floor_hits >= _CONFIRMATIONS) & _idle_for(watch, 10, 8)
    return watch, (norm == 0) | (watch.close_streak >= _CONFIRMATIONS) | exhausted


def stalled(watch: Watch) -> Array:
    return _idle_for(watch, _PATIENCE, 2)


def _idle_for(watch: Watch, least: int, divisor: int) -> Array:
    # A method that was slow to get here may also be slow between two signs of progress.
    return watch.idle >= least + jax.lax.div(watch.count - watch.idle, jnp.int32(divisor))


def settled(watch: Watch) -> Array:
    return watch.converged | watch.failed | stalled(watch)


def status(watch: Watch) -> Array:
    code = jnp.where(stalled(watch), int(Status.STALLED), int(Status.OUT_OF_EVALS))
    code = jnp.where(watch.failed, int(Status.NON_FINITE), code)
    return jnp.where(watch.converged, int(Status.CONVERGED), code).astype(jnp.int32)
