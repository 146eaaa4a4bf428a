"""Tells whether the gradients are noisy, and then takes steps that tolerate noise. A heuristic.

Noise breaks monotonicity, <g(x) - g(z), x - z> >= 0, which every convex function has. After a few
such breaks the point is *held*, and only another gradient at the same point shows noise. So a
deterministic objective, convex or not, is never taken for noisy.

To the GRAAL methods' stepsize rules, noise looks like vast curvature. So they give way to DoG
(Ivgi, Hinder and Carmon, 2023), here with a prox.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import stretches
from graal_jax.methods.shared.adaptation import is_finite
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.proximal import proximal_step

_FIRST_DISTANCE = 1e-3  # as a share of 1 + |x|
_AVERAGING = 8  # the answer weighs step k by about k to this power

_BREAKS_TO_TEST = 3
# A loop may use each batch several times, so each test holds the point longer than the last.
_HOLD_GROWTH, _LONGEST_HOLD = 4, 16
_WAIT = 20  # evaluations before a test, for each that it may cost
_LEAST_NOISE = 3e-4  # of the scale; less may be rounding in float32, and does no harm
_ROUNDINGS = 100


@stored_as("noise")
class Noise(NamedTuple):
    is_shown: Array
    point: Tree  # the latest finite evaluation's; once noise is shown, where that was
    gradient: Tree
    scale: Array  # the largest norm of a gradient, from which its rounding is judged; or 0
    breaks: Array  # of monotonicity, since the last test
    wait: Array  # evaluations until they count again
    hold: Array  # how many times the next test asks for the point again
    repeats: Array  # evaluations in a row with the same gradient
    has_repeated: Array  # for longer than any test would hold
    has_resolved: Array  # a change of the gradient that is finer than `scale` allows for rounding

    @property
    def is_testing(self) -> Array:
        return self.breaks >= _BREAKS_TO_TEST


@stored_as("minibatches")
class Fallback(NamedTuple):
    noise: Noise
    # DoG's state:
    steps: Array
    distance: Array  # the largest from the point at which noise was shown
    gradient_norms: Array  # the root of the sum of their squares


def init(x0: Tree) -> Fallback:
    zero = tree.scalar(0, x0)
    return Fallback(_no_noise_yet(x0), jnp.int32(0), zero, zero)


def advance(
    state: Any, new: Evaluation, moved: tuple[Tree, Any], prox: Prox | None = None
) -> tuple[Tree, Any]:
    """`moved`, the method's next point and state, unless noise is being tested for or is shown.

    The method's state has a `fallback`, an `iterate`, and `overruled(iterate, answer, stepsize)`.
    """
    run, finite = stretches.run_of(state), is_finite(new)
    old = run.fallback.noise
    noise = control.select(finite & ~old.is_shown, _observe_noise(old, new), old)
    fallback = run.fallback._replace(noise=noise)

    def overruled() -> tuple[Tree, Any]:
        held = noise.point, run._replace(fallback=fallback)
        target, new_run = control.select(noise.is_shown, _dog_step(run, fallback, new, prox), held)
        return target, stretches.with_run(state, new_run)

    target, after = moved
    after = stretches.with_run(after, stretches.run_of(after)._replace(fallback=fallback))
    return control.rare_cond(
        noise.is_shown | (noise.is_testing & finite), overruled, (target, after)
    )


def _no_noise_yet(x0: Tree) -> Noise:
    no, count = jnp.asarray(False), jnp.int32(0)
    return Noise(
        is_shown=no,
        point=x0,
        gradient=tree.zeros_like(x0),
        scale=tree.scalar(0, x0),
        breaks=count,
        wait=count,
        hold=count + 1,
        repeats=count,
        has_repeated=no,
        has_resolved=no,
    )


def _observe_noise(noise: Noise, new: Evaluation) -> Noise:
    """`new` must be finite."""
    move, change = tree.sub(new.point, noise.point), tree.sub(new.gradient, noise.gradient)
    distance, change_norm = tree.length(move), tree.norm(change)
    rounding = _ROUNDINGS * tree.epsilon(change) * noise.scale
    changed = (noise.scale > 0) & (change_norm > _LEAST_NOISE * noise.scale)

    is_break = changed & (tree.dot(change, move) <= -rounding * distance)
    # From a start at the minimiser every gradient is rounding error, which breaks monotonicity too.
    may_be_rounding = noise.has_repeated & ~noise.has_resolved
    counts = is_break & ~may_be_rounding & (noise.wait == 0)

    repeats = jnp.where(change_norm == 0, jnp.minimum(noise.repeats + 1, _LONGEST_HOLD), 0)
    test_ends = noise.is_testing & ((repeats == 0) | (repeats >= noise.hold))
    hold = jnp.where(test_ends, jnp.minimum(_HOLD_GROWTH * noise.hold, _LONGEST_HOLD), noise.hold)
    return Noise(
        is_shown=noise.is_testing & changed & (tree.peak(move) == 0),
        point=new.point,
        gradient=new.gradient,
        scale=_updated_scale(noise, new, distance),
        breaks=jnp.where(test_ends, 0, noise.breaks + counts.astype(jnp.int32)),
        wait=jnp.where(test_ends, _WAIT * hold, jnp.maximum(noise.wait - 1, 0)),
        hold=hold,
        repeats=repeats,
        has_repeated=noise.has_repeated | ((repeats == _LONGEST_HOLD) & ~noise.is_testing),
        has_resolved=noise.has_resolved | ((change_norm > 0) & (change_norm < rounding)),
    )


def _updated_scale(noise: Noise, new: Evaluation, distance: Array) -> Array:
    """A probe may overshoot a tiny solution by far. Its gradient counts only in proportion."""
    size = jnp.minimum(tree.length(new.point), tree.length(noise.point))
    overshoots = (noise.scale > 0) & (distance > size)
    share = jnp.where(overshoots, tree.divide(size, distance), 1)
    return jnp.maximum(noise.scale, share * tree.norm(new.gradient))


def _dog_step(run: Any, fallback: Fallback, new: Evaluation, prox: Prox | None) -> tuple[Tree, Any]:
    """The stepsize is the distance travelled, over the norm of all the gradients so far."""
    origin, first, finite = fallback.noise.point, fallback.steps == 0, is_finite(new)
    # After a non-finite evaluation, go back to the answer and halve the stepsize.
    x = control.select(first, origin, control.select(finite, run.iterate, run.output()))
    gradient = control.select(finite, new.gradient, tree.zeros_like(x))
    norms = jnp.where(finite, 1, 2) * jnp.hypot(fallback.gradient_norms, tree.norm(gradient))

    travelled = jnp.maximum(fallback.distance, tree.length(tree.sub(x, origin)))
    distance = jnp.where(first, _FIRST_DISTANCE * (1 + tree.length(x)), travelled)
    stepsize = tree.divide(distance, norms)
    target = proximal_step(prox, x, gradient, stepsize)

    steps = optax.safe_increment(fallback.steps)
    weight = (1 + _AVERAGING) / (tree.scalar(steps, x) + _AVERAGING)
    answer = tree.mix(weight, x, run.output())
    fallback = Fallback(fallback.noise, steps, distance, norms)
    return target, run.overruled(target, answer, stepsize)._replace(fallback=fallback)
