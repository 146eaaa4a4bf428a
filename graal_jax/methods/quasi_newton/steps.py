"""Full steps in the learned metric, each judged by the evaluation at its end.

There is no search along a line: a step that fails still teaches the metric, and the next one starts
from the same base, in a new direction and within a smaller radius.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.methods.quasi_newton import acceptance
from graal_jax.methods.quasi_newton import metric as metrics
from graal_jax.methods.quasi_newton import radius as radii
from graal_jax.methods.shared.adaptation import given_stepsize
from graal_jax.numerics import progress, tree, units, varying
from graal_jax.numerics.curvature import Evaluation, blank_evaluation
from graal_jax.numerics.progress import Contrast, Progress
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _proximal as proximal
from graal_jax.prox._face import Face, face_at

_FIRST_MOVE = 0.1  # as a share of each variable's size
_MOST_RAISE = 1e3  # of that share, for a variable that may be small by chance
_LEAST_FIRST_GAIN = 1e-4
_FAILURES_TO_FORGET, _FAILURES_TO_GO_PLAIN, _SLIVER = 5, 7, 1e-3
_LEAST_REINING = 1e3  # a smaller cut of a scale is left to the radius
_LEAST_ON_FACE = 0.1  # of a step's curvature


class QuasiNewtonState(NamedTuple):
    started: Array  # whether a finite evaluation has been seen
    stepsize: Array  # the step's length over the gradient's; at first the user's, or 0
    base: Evaluation  # the last accepted point, with the penalty in its loss
    has_loss: Array  # whether a value came with it
    scale: Tree  # of each variable
    pairs: Array  # how many the scale has learned from
    unequal: Array  # the doubt that all variables have one unit
    metric: metrics.Metric
    radius: radii.Radius
    penalty_change: Array  # along the step being tried
    doubt: acceptance.Doubt
    progress: Progress

    @property
    def ignores_structure(self) -> bool:
        return True

    @property
    def memory(self) -> int:
        return self.metric.coupling.shape[-1]

    def output(self) -> Tree:
        return self.base.point

    def precondition(self, gradient: Tree) -> Tree:
        """The product with the learned estimate of the inverse Hessian."""
        return metrics.apply(self.metric, self.scale, gradient)


def init(x0: Tree, initial_stepsize: ArrayLike | None, memory: int) -> QuasiNewtonState:
    stepsize = given_stepsize(initial_stepsize, x0)
    zero, no = jnp.zeros_like(stepsize), jnp.asarray(False)
    return QuasiNewtonState(
        started=no,
        stepsize=stepsize,
        base=blank_evaluation(x0),
        has_loss=no,
        scale=tree.magnitudes(tree.zeros_like(x0)),
        pairs=zero,
        unequal=zero,
        metric=metrics.init(x0, memory),
        radius=radii.Radius(zero, zero, zero + 1, jnp.int32(0)),
        penalty_change=zero,
        doubt=acceptance.Doubt(zero, no),
        progress=progress.no_progress_yet(x0),
    )


class _Outcome(NamedTuple):
    """What became of the step that was being tried."""

    s: Tree
    y: Tree  # the change of the gradient
    step: Contrast
    finite: Array
    accepted: Array
    curved: Array
    unasked: Array
    first: Array

    @property
    def blind(self) -> Array:
        """Where no curvature was seen, the metric has nothing to say about length."""
        return self.accepted & ~self.curved & ~self.first & ~self.unasked

    @property
    def walled(self) -> Array:
        return ~self.accepted & (~self.finite | acceptance.hit_a_wall(self.step))


def advance(
    state: QuasiNewtonState,
    new: Evaluation,
    prox: Any,
    unasked: Array,
    epsilon: float | None = None,
    overheard: Array | None = None,
) -> tuple[Tree, QuasiNewtonState]:
    """`epsilon` is the precision of the values, or None if there are none.

    An `overheard` evaluation is another method's. It may become the base, but teaches nothing.
    """
    unasked = unasked if overheard is None else unasked | overheard
    if prox is not None:
        new = new._replace(loss=new.loss + prox.penalty(new.point))
    outcome = _judge(state, new, unasked, epsilon)
    moved = _move_base(state, new, outcome, has_loss=epsilon is not None)
    face = _face(moved, outcome, prox)
    pair = _pair(state.metric, outcome, face, prox)
    if overheard is not None:
        pair = tree.select(overheard, tree.zeros_like(pair), pair)
    skip = outcome.first if overheard is None else outcome.first | overheard
    learned = _learn(moved, outcome, face, pair, skip)
    learned = learned._replace(radius=_next_radius(state, learned.scale, outcome, pair))
    learned = _rein_in(learned, outcome, new.point)
    target, planned = _plan(learned, outcome, face, pair)
    # The user's stepsize is that of a plain first step. A traced one could not be checked.
    plain = proximal.proximal_step(prox, moved.base.point, moved.base.gradient, state.stepsize)
    given = outcome.first & (state.stepsize > 0)
    keep = jnp.isnan(state.stepsize) | given | ~moved.started
    return tree.select(given, plain, target), planned._replace(
        stepsize=jnp.where(keep, state.stepsize, planned.stepsize),
        radius=tree.select(given, radii.put_off(planned.radius), planned.radius),
    )


def _judge(
    state: QuasiNewtonState, new: Evaluation, unasked: Array, epsilon: float | None
) -> _Outcome:
    base, first = state.base, ~state.started
    finite = jnp.isfinite(tree.peak(new.gradient)) & jnp.isfinite(new.loss)
    finite &= tree.is_finite(new.point)
    point, gradient, loss = tree.select(finite & ~first, new, base)
    blur = tree.scalar(jnp.inf, loss)
    if epsilon is not None:
        rounding = progress.value_rounding(base.loss, epsilon)
        blur = jnp.where(state.has_loss, rounding + state.doubt.noise, blur)
    s = tree.sub(point, base.point)
    step = progress.contrast(s, base.gradient, gradient, loss - base.loss, blur)
    step = step._replace(descent=step.descent - jnp.where(unasked, 0, state.penalty_change))
    accepted = finite & (first | acceptance.accepts(step, state.progress, unasked))
    curved = acceptance.shows_curvature(step, tree.epsilon(point))
    y = tree.sub(gradient, base.gradient)
    return _Outcome(s, y, step, finite, accepted, curved, unasked, first)


def _move_base(
    state: QuasiNewtonState, new: Evaluation, outcome: _Outcome, has_loss: bool
) -> QuasiNewtonState:
    base = tree.select(outcome.accepted, new, state.base)
    doubt = acceptance.weigh_values(state.doubt, outcome.step, outcome.accepted)
    doubt = tree.select(outcome.unasked, state.doubt, doubt)
    return state._replace(
        started=state.started | outcome.finite,
        base=base,
        has_loss=jnp.where(outcome.accepted, has_loss, state.has_loss),
        doubt=doubt._replace(noise=progress.faded_noise(doubt.noise, state.base.loss, base.loss)),
    )


def _face(state: QuasiNewtonState, outcome: _Outcome, prox: Any) -> Face:
    point, gradient, _ = state.base
    stepsizes = tree.scale(jnp.minimum(state.radius.fraction, 1), tree.squares(state.scale))
    return face_at(prox, point, gradient, stepsizes, tree.magnitudes(point))


class _Pair(NamedTuple):
    """A step and its change of gradient with <s, y> = 1, or zeros if it showed no curvature."""

    s: Tree
    y: Tree
    curved: Array
    usable: Array  # whether it tells of the base's surroundings, and so may enter the metric

    def if_usable(self) -> tuple[Tree, Tree]:
        return tree.select(self.usable, (self.s, self.y), tree.zeros_like((self.s, self.y)))


def _pair(metric: metrics.Metric, outcome: _Outcome, face: Face, prox: Any) -> _Pair:
    step, s, y, curved = outcome.step, outcome.s, outcome.y, outcome.curved
    on_face = curved
    if prox is not None:
        along_face = tree.add(face.project_slope(y), face.bending(s))
        on_face = tree.dot(s, along_face) > _LEAST_ON_FACE * jnp.abs(step.rise)
        # A step that left the face still shows the scale of the variables that it moved.
        moved = jax.tree.map(lambda move, change: jnp.where(move == 0, 0, change), s, y)
        y, curved = tree.select(on_face, along_face, moved), curved | on_face
    usable = on_face & (outcome.unasked | ~acceptance.hit_a_wall(step))
    s, y = metrics.normalised(s, y, curved)
    s, y = tree.select(usable, metrics.conjugated(metric, s, y), (s, y))
    return _Pair(s, y, curved, usable)


def _learn(
    state: QuasiNewtonState, outcome: _Outcome, face: Face, pair: _Pair, skip: Array
) -> QuasiNewtonState:
    forget = _metric_has_failed(state.radius, outcome)
    step = outcome.step
    lower = outcome.accepted & (step.clearly_lower | (step.rise < step.descent))
    seen = progress.observe(state.progress, lower, tree.norm(face.slope))
    return _learn_scale(state, outcome, face, pair)._replace(
        metric=metrics.learn(state.metric, *pair.if_usable(), forget, skip),
        progress=tree.select(state.started, seen, state.progress),
    )


def _learn_scale(
    state: QuasiNewtonState, outcome: _Outcome, face: Face, pair: _Pair
) -> QuasiNewtonState:
    step, old = outcome.step, state.scale
    pairs = state.pairs + pair.curved.astype(state.pairs.dtype)
    unequal, pool = units.weigh_equal_units(state.unequal, old, pair.s, pair.y)

    def own() -> Tree:
        overshoot = jnp.where(outcome.unasked, 1, acceptance.overshoot(step))
        scale = units.learn(old, pair.s, pair.y, jnp.maximum(pairs, 1), overshoot)
        scale = units.with_newcomers(scale, face.slope, outcome.y)
        scale = units.fitted(scale, pair.if_usable()[1])
        if face.has_edges:
            scale = tree.select(pair.usable, units.capped(scale, outcome.s, outcome.y), scale)
        return varying.cond(
            tree.peak(scale) > 0, lambda: scale, lambda: _first_scale(state.base, face)
        )

    scale = tree.branch(pool & pair.usable, lambda: units.pooled(old, pair.y), own, old)
    return state._replace(scale=scale, pairs=pairs, unequal=unequal)


def _first_scale(base: Evaluation, face: Face) -> Tree:
    """A full step in it moves each variable by a tenth of its size."""

    def force(x: Array, gradient: Array, slope: Array) -> Array:
        # At an edge, the slope along the face is what the prox leaves of the gradient.
        at_edge = (x == 0) | (slope == 0)
        return jnp.maximum(jnp.abs(slope), jnp.where(at_edge, jnp.abs(gradient), 0))

    forces = jax.tree.map(force, base.point, base.gradient, face.slope)
    sizes = tree.magnitudes(base.point)
    scale = units.from_sizes(sizes, forces, _stake_at_origin(base, forces), _MOST_RAISE)
    return tree.scale(_FIRST_MOVE**0.5, scale)


def _stake_at_origin(base: Evaluation, forces: Tree) -> Array:
    """Nothing has a size yet. Guess a length of 1, unless the value makes that implausible."""
    count = jnp.maximum(tree.count_nonzero(forces), 1)
    logarithms = jax.tree.map(lambda force: jnp.log(jnp.where(force > 0, force, 1)), forces)
    guess = jnp.exp(tree.total(logarithms) / count) / jnp.sqrt(count)
    share = jnp.abs(base.loss) / count
    return jnp.where(
        share > 0, jnp.clip(guess, _LEAST_FIRST_GAIN * share, share / _FIRST_MOVE), guess
    )


def _metric_has_failed(radius: radii.Radius, outcome: _Outcome) -> Array:
    """Whether its steps keep failing, or even a sliver of one runs into a wall."""
    walled = (radius.fraction < _SLIVER) & outcome.walled
    return (
        ~outcome.accepted & ~outcome.unasked & (walled | (radius.failures >= _FAILURES_TO_FORGET))
    )


def _next_radius(
    state: QuasiNewtonState, scale: Tree, outcome: _Outcome, pair: _Pair
) -> radii.Radius:
    old, step = state.radius, outcome.step
    length = tree.length(tree.over(outcome.s, state.scale))
    limit = jnp.where(
        outcome.accepted | outcome.unasked,
        radii.after_success(old, step, length, outcome.blind),
        radii.after_failure(old, step, length, outcome.finite),
    )
    # The limit keeps its ratio to the last step as the scale changes.
    limit *= jnp.where(length > 0, tree.divide(tree.length(tree.over(outcome.s, scale)), length), 1)
    failures = jnp.where(outcome.accepted | outcome.unasked, 0, old.failures + 1)
    unlimited = outcome.first | outcome.unasked & pair.usable | ~(limit > 0)
    unlimited |= failures == _FAILURES_TO_GO_PLAIN  # the metric's failures do not bind a plain step
    widest = radii.widest(limit)
    return old._replace(
        limit=jnp.where(unlimited, widest, jnp.minimum(limit, widest)),
        failures=failures,
    )


def _rein_in(state: QuasiNewtonState, outcome: _Outcome, tried: Tree) -> QuasiNewtonState:
    """Cut the scales that have flung their variables into a wall, and drop what they taught."""
    base = state.base.point

    def reined() -> tuple[Tree, Array]:
        scale, cut = units.reined_in(state.scale, base, tree.sub(tried, base))
        due = (cut > _LEAST_REINING) & jnp.isfinite(cut)
        return tree.select(due, scale, state.scale), due

    walled = outcome.walled & ~outcome.unasked
    scale, due = tree.branch(walled, reined, lambda: (state.scale, jnp.asarray(False)), base)
    metric = state.metric._replace(coupling=jnp.where(due, 0, state.metric.coupling))
    return state._replace(scale=scale, metric=metric)


def _goes_by_radius(radius: radii.Radius, outcome: _Outcome, pair: _Pair) -> Array:
    """After a blind step, or a wall beyond one, the metric's own length is far too short."""
    walled = ~outcome.accepted & ~outcome.unasked & ~pair.usable
    return outcome.blind | walled & (radius.fraction > 1)


def _plan(
    state: QuasiNewtonState, outcome: _Outcome, face: Face, pair: _Pair
) -> tuple[Tree, QuasiNewtonState]:
    radius = state.radius
    free_step = tree.scale(-1, state.precondition(face.free_slope))
    # Rounding can leave the metric indefinite, and its step uphill.
    plain = (radius.failures >= _FAILURES_TO_GO_PLAIN) | (tree.dot(face.free_slope, free_step) > 0)
    descent = tree.scale(-1, tree.times(state.scale, tree.times(state.scale, face.free_slope)))
    direction = face.direction(tree.select(plain, descent, free_step), plain)
    full = tree.length(tree.over(direction, state.scale))
    usable = (full > 0) & jnp.isfinite(full)
    length = jnp.minimum(
        jnp.where(_goes_by_radius(radius, outcome, pair), jnp.inf, full), radius.limit
    )
    length = jnp.where(usable, length, 0)
    fraction = tree.divide(length, jnp.where(usable, full, 0))
    step = tree.select(usable, tree.scale(fraction, direction), tree.zeros_like(direction))
    target, penalty_change = face.land(step)
    limit = jnp.where(outcome.first, length, radius.limit)
    fraction = jnp.where(usable, fraction, 1)
    return target, state._replace(
        stepsize=tree.divide(tree.norm(step), tree.norm(face.slope)),
        radius=radius._replace(limit=limit, tried=length, fraction=fraction),
        penalty_change=penalty_change,
    )
