"""`guarded_lbfgs`: full steps in the learned metric, each judged by the evaluation at its end.

There is no line search. A step that fails still teaches the metric, and the next one starts from
the same point, in a new direction and within a smaller trust region.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs import model, trust_region
from graal_jax.methods.lbfgs import scaling as scalings
from graal_jax.methods.lbfgs.guard import Guard
from graal_jax.methods.lbfgs.metric import LARGEST_FULL, Metric
from graal_jax.methods.lbfgs.trust_region import TrustRegion
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.adaptation import given_stepsize
from graal_jax.methods.shared.best import Best, Secant
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.active_set import ActiveSet, active_set_at
from graal_jax.prox.proximal import feasible, proximal_step

_FEWEST_ROUNDINGS = 16
_OVERSHOOT, _QUADRATIC_FIT = 100.0, 0.1

_LEAST_SMALL_MEMORY, _USUAL_MEMORY = 20, 30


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
    """A new state, whose first step will be a full one in the metric of a similar problem."""
    stepsize = jnp.where(metric.scaling.pairs > 0, 0, state.stepsize)
    return state._replace(stepsize=stepsize, metric=metric)


def redirected(state: LbfgsState, now: Array, descent: Array, penalty_change: Array) -> LbfgsState:
    """If `now`, the state that awaits a driver's step from the best point in place of its own."""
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
    prox: Prox | None,
    epsilon: float | None = None,
    trusted: bool = False,
    given: bool = True,
) -> tuple[Tree, LbfgsState]:
    """The point to evaluate next, and the new state.

    `epsilon` is the precision of the values, or None if there are none. For `trusted`, see
    `best.observe`. `given` says that the user may have given an initial stepsize.
    """
    old, is_first = state, ~state.best.started

    # Accept or reject the point, and find the active set at the best one.
    penalty = None if prox is None else prox.penalty(new.point)
    whole = new if penalty is None else new._replace(loss=new.loss + penalty)
    best, s, y = bests.observe(old.best, whole, epsilon, penalty, old.penalty_change, trusted)
    stepsizes = jnp.minimum(old.region.fraction, 1) * tree.squares(old.metric.scale)
    sizes = tree.magnitudes(best.point)
    active_set = active_set_at(prox, best.point, best.gradient, stepsizes.tree, sizes)
    slope_norm = best.grad_norm if prox is None else tree.norm(active_set.slope)
    best = bests.counted(best, slope_norm, epsilon or tree.epsilon(new.point))

    # Update the metric and the trust region. The guard's steps say nothing of the region.
    metric, curved = _updated_metric(old, best, active_set, s, y, tried=new.point)
    was_own_step = ~is_first & ~old.guarding
    flat = was_own_step & best.accepted & ~curved
    region = trust_region.resized(old.region, best.step, best.accepted, flat)
    region = control.select(old.guarding, old.region, region)
    state = old._replace(best=best, metric=metric, region=region)

    target, state = _next_step(state, active_set, flat, prox)
    stepsize = tree.divide(tree.divide(state.region.planned, slope_norm), slope_norm)
    if given:  # The user's stepsize is that of a first proximal gradient step.
        takes_given = is_first & (old.stepsize > 0)
        given_target = proximal_step(prox, best.point, best.gradient, old.stepsize)
        target = control.select(takes_given, given_target, target)
        keeps_stepsize = takes_given | jnp.isnan(old.stepsize) | ~best.started
        stepsize = jnp.where(keeps_stepsize, old.stepsize, stepsize)
    state = state._replace(stepsize=stepsize)
    if state.guard is None:
        return target, state

    assert epsilon is not None
    seen = guards.Observation(
        new=new,
        best=best,
        earlier_loss=old.best.loss,
        first=is_first,
        active_set=active_set,
        slope_norm=slope_norm,
        s=s,
        y=y,
    )
    target, guard = guards.advance(state.guard, seen, target, prox, epsilon)
    state = state._replace(guard=guard)
    return target, state._replace(penalty_change=jnp.where(state.guarding, 0, state.penalty_change))


def _updated_metric(
    old: LbfgsState, best: Best, active_set: ActiveSet, s: Tree, y: Tree, tried: Tree
) -> tuple[Metric, Array]:
    """The metric after the latest step, and whether that step showed any curvature."""
    metric, step = old.metric, best.step
    rounding = _FEWEST_ROUNDINGS * tree.epsilon(s) * jnp.abs(step.descent)
    has_curvature = (step.curvature > rounding) & (step.curvature < jnp.inf)
    may_be_far = old.guarding & ~best.accepted
    curved = has_curvature & ~may_be_far
    overshot = ~best.finite | _overshot(step)
    usable = curved & ~overshot
    factor = jax.lax.rsqrt(jnp.where(curved, step.curvature, 1))  # makes s.y = 1
    s, y = tree.scale(factor, control.select(usable, (s, y), tree.zeros_like((s, y))))

    scaling = scalings.learn(metric.scaling, s, y, usable, active_set.has_prox)
    scale, was_cut = tree.branch(
        overshot & ~old.guarding,
        lambda: scalings.within_sizes(scaling.scale, best.point, tried),
        lambda: (scaling.scale, jnp.asarray(False)),
        across=s,
    )

    def filled_scale() -> Tree:
        slope = active_set.slope.tree
        return scalings.with_unknown_filled(scale, slope, old.region.planned, best.loss)

    def first_scale() -> Tree:
        slopes = active_set.slope_sizes(active_set.gradient).tree
        return scalings.first_scale(best.point, slopes, best.loss)

    has_scale = old.best.started | (scaling.pairs > 0)
    new_scaling = scaling._replace(scale=control.cond(has_scale, filled_scale, first_scale))
    metric = metrics.with_pair(metric, *metrics.conjugated(metric, s, y), usable)
    return metrics.forgotten(metric._replace(scaling=new_scaling), was_cut), curved


def _overshot(step: Secant) -> Array:
    """Whether the step ended where the curvature says nothing of that at its start."""
    steep = step.curvature > _OVERSHOOT * jnp.abs(step.descent)
    is_quadratic = jnp.abs(step.model_error) < _QUADRATIC_FIT * step.curvature
    return steep & ~is_quadratic


def _next_step(
    state: LbfgsState, active_set: ActiveSet, flat: Array, prox: Prox | None
) -> tuple[Tree, LbfgsState]:
    """The end of the quasi-Newton step within the trust region, and the state that awaits it."""
    x, g = active_set.point, active_set.gradient
    p = model.step(state.metric, active_set)
    descent = -(g @ p) - active_set.penalty_change(x + p)
    finite = jnp.isfinite(descent)
    region = trust_region.fitted(state.region, jnp.where(finite, jnp.abs(descent), 0), flat)
    # Rounding can leave the metric indefinite. Then the step goes the other way.
    t = jnp.where(descent < 0, -1, 1) * region.fraction
    target = feasible(prox, control.select(finite, x + t * p, x).tree)

    indefinite = ~(descent >= 0)
    return target, state._replace(
        metric=metrics.forgotten(state.metric, indefinite),
        region=region,
        penalty_change=active_set.penalty_change(Vector(target)),
    )


def memory_for(unknowns: int) -> int:
    """A pair for each unknown while that is cheap, and then as many as cost the same."""
    if unknowns <= LARGEST_FULL:
        return max(unknowns, _LEAST_SMALL_MEMORY)
    return max(LARGEST_FULL**2 // unknowns, _USUAL_MEMORY)


def guarded_lbfgs(
    initial_stepsize: ArrayLike | None = None, *, memory: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Scaled L-BFGS in a trust region, guarded by an estimate sequence. The drivers' default.

    It takes one evaluation an update, needs `value=`, and accepts a `prox=`. The answer is
    `gj.eval_params(state, params)`, the point of least value so far.

    The L-BFGS steps are a heuristic. The guard measures how much they have proven, and takes steps
    of Nesterov's method whenever that falls behind the accelerated rate. `state.guarding` says
    whether it is doing so, and `state.takeovers` how often it has begun to.

    Proven, by us, for convex and L-smooth f, with or without a prox: whatever the L-BFGS steps do,
    the gap after n evaluations is at most 64 L R^2 / (n - n0)^2. R is the distance from the start
    to a minimiser, and n0 is 20 plus a logarithm of how wrong a first guess of L is.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one.
      memory: how many past steps to learn a metric from. None takes one for each unknown up to
        128, at least 20, and 30 for large problems. The state is 2 `memory` + 6 parameter-sized
        vectors.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> opt, params = gj.guarded_lbfgs(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(30):
      ...     value, grads = jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 3.0)))(params)
      ...     updates, state = update(grads, state, params, value=value)
      ...     params = optax.apply_updates(params, updates)
      >>> print(jnp.allclose(gj.eval_params(state, params), 3.0))
      True
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    # Under inject_hyperparams `memory` is traced in updates, which read it from the state instead.
    if memory is not None and checks.is_concrete(memory):
        checks.require_count("memory", memory)

    def first_state(x0: Tree) -> LbfgsState:
        pairs = memory_for(tree.size(x0)) if memory is None else memory
        return init(x0, initial_stepsize, checks.require_count("memory", pairs), guarded=True)

    step = functools.partial(advance, given=initial_stepsize is not None)
    return as_transformation(
        "guarded_lbfgs", first_state, step, needs_value=True, takes_prox=True, keeps_best=True
    )
