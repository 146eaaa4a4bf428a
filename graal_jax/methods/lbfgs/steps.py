"""Full steps in the learned metric, each judged by the evaluation at its end.

There is no line search. A step that fails still teaches the metric, and the next one starts from
the same point, in a new direction and within a smaller trust region.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs import model, trust_region
from graal_jax.methods.lbfgs import scaling as scalings
from graal_jax.methods.lbfgs.guard import Guard
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.lbfgs.trust_region import TrustRegion
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.adaptation import given_stepsize
from graal_jax.methods.shared.best import Best, Secant
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox.active_set import Face, face_at
from graal_jax.prox.proximal import feasible, proximal_step

_FEWEST_ROUNDINGS = 16
_OVERSHOOT, _QUADRATIC_FIT = 100.0, 0.1
_LEAST_FRACTION = 1e-9


@stored_as("lbfgs")
class LbfgsState(NamedTuple):
    stepsize: Array  # -g.s / g.g of the step being tried; at first the user's, or 0
    best: Best
    metric: Metric
    region: TrustRegion
    penalty_change: Array  # along the step being tried
    guard: Guard | None  # None in `fast_graal`

    @property
    def memory(self) -> int:
        return self.metric.coupling.shape[-1]

    @property
    def guarding(self) -> Array:
        """Whether the point now asked for belongs to a step of the guard."""
        if self.guard is None:
            return jnp.zeros_like(self.best.started)
        return self.guard.phase != guards.FAST

    @property
    def takeovers(self) -> Array:
        """How often the guard has taken over from the fast steps."""
        return jnp.zeros_like(self.metric.slot) if self.guard is None else self.guard.takeovers

    @property
    def ignores_structure(self) -> bool:
        return True

    def output(self) -> Tree:
        return self.best.point


def init(x0: Tree, initial_stepsize: ArrayLike | None, memory: int, guarded: bool) -> LbfgsState:
    zero = tree.scalar(0, x0)
    return LbfgsState(
        stepsize=given_stepsize(initial_stepsize, x0),
        best=bests.init(x0, zero),
        metric=metrics.init(x0, memory),
        region=trust_region.init(x0),
        penalty_change=zero,
        guard=guards.init(x0) if guarded else None,
    )


def warm_started(state: LbfgsState, metric: Metric) -> LbfgsState:
    """A new state, whose first step will be a full one in the metric of a like problem."""
    stepsize = jnp.where(metric.scaling.pairs > 0, 0, state.stepsize)
    return state._replace(stepsize=stepsize, metric=metric)


def redirected(state: LbfgsState, now: Array, descent: Array, penalty_change: Array) -> LbfgsState:
    """The state that `now` awaits another's step from the best point, in place of its own."""
    old = state.region
    region = old._replace(
        radius=jnp.where(now, descent, old.radius),
        planned=jnp.where(now, descent, old.planned),
    )
    change = jnp.where(now, penalty_change, state.penalty_change)
    return state._replace(region=region, penalty_change=change)


def advance(
    state: LbfgsState,
    new: Evaluation,
    prox: Any,
    epsilon: float | None = None,
    trusted: bool = False,
    given: bool = True,
) -> tuple[Tree, LbfgsState]:
    """`epsilon` is the precision of the values, or None if there are none.

    For `trusted`, see `numerics.best.observe`. With `given`, there may be an initial stepsize.
    """
    first, smooth = ~state.best.started, new
    penalty = None if prox is None else prox.penalty(new.point)
    if penalty is not None:
        new = new._replace(loss=new.loss + penalty)
    best, s, y = bests.observe(state.best, new, epsilon, penalty, state.penalty_change, trusted)
    diagonal = tree.squares(state.metric.scaling.scale)
    stepsizes = tree.scale(jnp.minimum(state.region.fraction, 1), diagonal)
    face = face_at(prox, best.point, best.gradient, stepsizes, tree.magnitudes(best.point))
    slope_norm = best.grad_norm if prox is None else tree.norm(face.slope)
    best = bests.counted(best, slope_norm, epsilon or tree.epsilon(new.point))

    metric, curved = _learned(state, best, face, s, y, new.point)
    flat = best.accepted & ~curved & ~first & ~state.guarding
    region = trust_region.resized(state.region, best.step, best.accepted, flat)
    region = control.select(state.guarding, state.region, region)
    target, planned = _planned(
        state._replace(best=best, metric=metric, region=region), face, flat, prox
    )
    stepsize = tree.divide(tree.divide(planned.region.planned, slope_norm), slope_norm)
    if given:  # The user's stepsize is that of a plain first step.
        plain = first & (state.stepsize > 0)
        target = control.select(
            plain, proximal_step(prox, best.point, best.gradient, state.stepsize), target
        )
        keep = plain | jnp.isnan(state.stepsize) | ~best.started
        stepsize = jnp.where(keep, state.stepsize, stepsize)
    planned = planned._replace(stepsize=stepsize)
    if state.guard is None:
        return target, planned
    assert epsilon is not None
    seen = guards.Observation(smooth, best, state.best.loss, first, face, slope_norm, s, y)
    target, guard = guards.advance(state.guard, seen, target, prox, epsilon)
    planned = planned._replace(guard=guard)
    return target, planned._replace(
        penalty_change=jnp.where(planned.guarding, 0, planned.penalty_change)
    )


def _learned(
    state: LbfgsState, best: Best, face: Face, s: Tree, y: Tree, tried: Tree
) -> tuple[Metric, Array]:
    """The metric after the latest step, and whether that step showed any curvature."""
    metric, step = state.metric, best.step
    rounding = _FEWEST_ROUNDINGS * tree.epsilon(s) * jnp.abs(step.descent)
    curved = (step.curvature > rounding) & (step.curvature < jnp.inf)
    curved &= best.accepted | ~state.guarding  # the guard's points may be far away
    overshot = ~best.finite | _overshot(step)
    usable = curved & ~overshot
    root = jax.lax.rsqrt(jnp.where(curved, step.curvature, 1))
    pair = tree.scale(root, control.select(usable, (s, y), tree.zeros_like((s, y))))
    scaling = scalings.learn(metric.scaling, pair[0], pair[1], usable, face.has_edges)
    scale, cut = tree.branch(
        overshot & ~state.guarding,
        lambda: scalings.within_sizes(scaling.scale, best.point, tried),
        lambda: (scaling.scale, jnp.asarray(False)),
        s,
    )
    scale = control.cond(
        state.best.started | (scaling.pairs > 0),
        lambda: scalings.with_unknown_filled(scale, face.slope, state.region.planned, best.loss),
        lambda: scalings.first_scale(best.point, face.slope_sizes(best.gradient), best.loss),
    )
    metric = metrics.with_pair(metric, *metrics.conjugated(metric, *pair), usable)
    return metrics.forgotten(metric._replace(scaling=scaling._replace(scale=scale)), cut), curved


def _overshot(step: Secant) -> Array:
    """Whether the step ended where the curvature says nothing of that at its start."""
    steep = step.curvature > _OVERSHOOT * jnp.abs(step.descent)
    return steep & ~(jnp.abs(step.model_error) < _QUADRATIC_FIT * step.curvature)


def _planned(state: LbfgsState, face: Face, flat: Array, prox: Any) -> tuple[Tree, LbfgsState]:
    direction = model.step(state.metric, face)
    end = tree.add(face.point, direction)
    full = -tree.dot(face.gradient, direction) - face.penalty_change(end)
    # Rounding can leave the metric indefinite. Then the step goes the other way.
    sound = jnp.isfinite(full)
    region = trust_region.fitted(state.region, jnp.where(sound, jnp.abs(full), 0), flat)
    step = tree.scale(jnp.where(full < 0, -1, 1) * region.fraction, direction)
    target = feasible(prox, control.select(sound, tree.add(face.point, step), face.point))
    # A model whose own step is so far off, and gains nothing, has taken rounding for flatness.
    absurd = (full > 0) & (region.fraction < _LEAST_FRACTION) & ~state.best.step.clearly_lower
    lost = ~(full >= 0) | absurd
    return target, state._replace(
        metric=metrics.forgotten(state.metric, lost),
        region=region,
        penalty_change=face.penalty_change(target),
    )
