"""An attempt to refute that a candidate is a minimiser.

A small gradient can hide a long, shallow valley behind what is left of the steep directions. So the
challenge solves for Newton's step at the candidate by conjugate gradients, which set each explored
direction aside. A product with the Hessian is one evaluation at a *probe*, far enough away for the
gradient to change by much more than its rounding. The candidate stands if no probe is clearly lower
and the step that is left is within the tolerance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.drivers.judging import tolerance as tolerances
from graal_jax.drivers.judging import vanishing
from graal_jax.drivers.judging.best import Move, Point
from graal_jax.drivers.judging.edges import feasible_probe
from graal_jax.drivers.judging.escape import BARELY_VISIBLE
from graal_jax.drivers.judging.tolerance import Remainder, Tolerance
from graal_jax.numerics import tree, units, varying
from graal_jax.numerics.progress import Contrast, value_rounding
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _residual as residuals
from graal_jax.prox._face import Face

_LEAST_DIRECTIONS, _EVALS_PER_DIRECTION, _EVALS_PER_DOUBT = 8, 8, 2
_RESIZING, _MOST_RESIZINGS = 30.0, 5
_MISFIT = 0.1
_OWN_DIRECTIONS = 2  # before the method's metric is consulted
_STILL_FINDING = 0.5
_STUCK_SHARE = 0.25
_AT_ZERO = -1  # in place of a budget, while the last probe is at 0


class Challenge(NamedTuple):
    active: Array
    probe: Tree  # the point to evaluate next
    gradient: Tree  # as it would be after `step`
    step: Tree  # Newton's step, as far as it is known
    scale: Tree  # of each variable, from the first probe
    directions: Array  # explored so far
    budget: Array  # of directions
    least: Array  # of directions, even if the gradient seems to be down to its rounding
    resizings: Array  # of this probe; negative if it was shortened
    probe_rise: Array  # the first probe's, which the later ones aim at
    gain: Array  # the fall of the merit along `step`
    rounding: Array  # see `Remainder`
    earlier_gain: Array  # that of the last challenge, or 0


class Ground(NamedTuple):
    """What a challenge is held on."""

    candidate: Point
    origin: Tree
    tolerance: Tolerance
    prox: Any
    precondition: Callable[[Tree], Tree] | None  # the method's metric, if it has one
    values_match: bool  # whether the merit is known to go with the gradient
    hindered: Array  # whether an evaluation since the last progress was not finite
    idle: Array  # whether the method has long made no progress
    escaping: Array  # whether the point seems to be leaving for infinity

    @property
    def point(self) -> Tree:
        return tree.widen(self.candidate.params)

    def face(self, gradient: Tree) -> Face:
        curvature, sizes = self.candidate.curvature, self.tolerance.sizes
        return residuals.face(self.prox, self.point, gradient, curvature, sizes)


class Verdict(NamedTuple):
    """All are false while the challenge goes on."""

    stands: Array
    too_coarse: Array  # nothing refutes the candidate, but the dtype cannot vouch for it
    gained: Array  # refuted, though by much less than last time


def dormant(x0: Tree) -> Challenge:
    zero, count, zeros = tree.scalar(0, x0), jnp.int32(0), tree.zeros_like(tree.widen(x0))
    vectors = x0, zeros, zeros, tree.magnitudes(zeros)
    return Challenge(jnp.asarray(False), *vectors, *[count] * 4, *[zero] * 4)


def advance(
    challenge: Challenge, ground: Ground, probed: Point, move: Move, evals: Array
) -> tuple[Challenge, Verdict]:
    """Take in the evaluation of a probe or, if the challenge is not yet active, open it."""
    opening = ~challenge.active
    at_zero = challenge.active & (challenge.budget == _AT_ZERO)
    old = tree.select(opening, _opened(challenge, ground, evals), challenge)
    face = ground.face(old.gradient)
    s, y = move.s, move.y  # y is read only if the probe was finite
    if face.has_edges:
        y = tree.sub(*tree.widen((probed.gradient, ground.candidate.gradient)))
        y = tree.add(y, face.bending(s))
    line = move.step._replace(descent=-tree.dot(face.free_slope, s), rise=tree.dot(s, y))

    surveyed = _surveyed_once(old, ground, face, s, y)
    resize = _resizing(surveyed, ground, probed, move.smooth, line)
    explores = ~opening & (resize == 0) & probed.finite
    new = tree.select(explores, _explored(surveyed, ground, s, y, line), old)
    new = new._replace(resizings=jnp.where(explores | opening, 0, old.resizings + resize))

    face = ground.face(new.gradient)
    onward = _next_direction(new, ground, face, s, y)
    retry = tree.scale(_RESIZING ** resize.astype(line.rise.dtype), s)
    step = tree.select(opening, _first_step(ground, face, s), tree.select(explores, onward, retry))
    probe, scale = feasible_probe(ground.prox, face, step, new.scale)
    new = new._replace(probe=tree.cast_like(probe, old.probe), scale=scale)

    exhausted = (new.directions >= new.budget) | ~(tree.peak(step) > 0)
    exhausted |= explores & _only_rounding_is_left(new, ground, face)
    blocked = ~opening & (move.step.clearly_lower | ~probed.finite & (resize == 0))
    blocked |= explores & _leads_into_a_wall(surveyed, ground, line)
    blocked |= explores & _is_unreadable(surveyed, ground, move.smooth)
    blocked |= opening & exhausted & (tree.peak(face.free_slope) > 0)
    new, verdict, vanishes = _judged(new, ground, face, exhausted, blocked | at_zero)
    stands = verdict.stands | at_zero & vanishing.is_confirmed(probed, move)
    return _sent_to_zero(new, ground, vanishes), verdict._replace(stands=stands)


def _sent_to_zero(challenge: Challenge, ground: Ground, vanishes: Array) -> Challenge:
    """A real branch, so that this rare probe takes no memory beside the usual one."""

    def zero() -> Tree:
        limit = vanishing.limit(ground.point, ground.tolerance.sizes, ground.prox)
        return tree.cast_like(limit, challenge.probe)

    return challenge._replace(
        active=challenge.active | vanishes,
        probe=varying.cond(vanishes, zero, lambda: challenge.probe),
        budget=jnp.where(vanishes, _AT_ZERO, challenge.budget),
    )


def _opened(challenge: Challenge, ground: Ground, evals: Array) -> Challenge:
    """A long solve is likely to be a hard one, and can afford a longer challenge.

    Only in a coarse dtype do real data have valleys as shallow as the rounding of the gradient.
    """
    affordable = _LEAST_DIRECTIONS + jax.lax.div(evals, jnp.int32(_EVALS_PER_DIRECTION))
    doubts = jax.lax.div(evals, jnp.int32(_EVALS_PER_DOUBT))
    return dormant(challenge.probe)._replace(
        gradient=tree.widen(ground.candidate.gradient),
        budget=jnp.minimum(affordable, min(2 * tree.size(challenge.probe) + 1, 2**30)),
        earlier_gain=challenge.earlier_gain,
        least=doubts if ground.tolerance.is_coarse else jnp.zeros_like(doubts),
    )


def _probe_share(tolerance: Tolerance) -> float:
    return max(tolerance.epsilon**0.5, 1e-6)


def _first_step(ground: Ground, face: Face, latest: Tree) -> Tree:
    """Every variable moves downhill by one share of its size, or else of its `latest` step."""

    def move(slope: Array, size: Array, step: Array) -> Array:
        length = jnp.where(size > 0, size, jnp.nan_to_num(jnp.abs(step), posinf=0))
        return -jnp.sign(slope) * (_probe_share(ground.tolerance) * length).astype(slope.dtype)

    return face.project(jax.tree.map(move, face.free_slope, ground.tolerance.sizes, latest))


def _surveyed_once(challenge: Challenge, ground: Ground, face: Face, s: Tree, y: Tree) -> Challenge:
    """A real branch, so that the survey's vectors share their memory with those of later stages."""
    scale, probe_rise, rounding = varying.cond(
        challenge.directions == 0,
        lambda: _survey(ground, face, s, y),
        lambda: (challenge.scale, challenge.probe_rise, challenge.rounding),
    )
    return challenge._replace(scale=scale, probe_rise=probe_rise, rounding=rounding)


def _survey(ground: Ground, face: Face, s: Tree, y: Tree) -> tuple[Tree, Array, Array]:
    """What the first probe tells of each variable's curvature, and so of the dtype's floor."""
    lengths, responses = tree.magnitudes((s, y))
    rise, epsilon = tree.dot(lengths, responses), ground.tolerance.epsilon
    # An edge may have cut the step short, which says nothing of the rounding.
    planned = tree.scale(_probe_share(ground.tolerance), ground.tolerance.sizes)
    spacings = tree.over(tree.scale(epsilon, ground.point), tree.maximum(lengths, planned))
    rounding = tree.dot(tree.squares(spacings), tree.times(lengths, responses))
    forces = tree.add(responses, tree.magnitudes(face.free_slope))
    scale = units.from_sizes(lengths, forces, rise, most=jnp.inf)
    return scale, rise, rounding + ground.tolerance.least_rounding


def _resizing(
    challenge: Challenge, ground: Ground, probed: Point, whole: Contrast, line: Contrast
) -> Array:
    """-1 to try this direction again with a shorter probe, 1 with a longer one, or 0 to go on."""
    too_long = ~probed.finite | (ground.values_match & _is_not_quadratic(challenge, ground, whole))
    too_short = tolerances.is_rounding(line.rise, challenge.rounding)
    tries = challenge.resizings
    shorten = too_long & (tries <= 0) & (tries > -_MOST_RESIZINGS) & (~too_short | ~probed.finite)
    lengthen = too_short & ~too_long & (tries >= 0) & (tries < _MOST_RESIZINGS)
    return lengthen.astype(jnp.int32) - shorten.astype(jnp.int32)


def _is_not_quadratic(challenge: Challenge, ground: Ground, step: Contrast) -> Array:
    # Rounding inside the objective moves a sum of squares by about this much.
    inner = tree.sqrt(challenge.rounding) * tree.sqrt(ground.tolerance.merit + jnp.abs(step.change))
    return jnp.abs(step.surprise) > _MISFIT * jnp.abs(step.rise) + 4 * (step.blur + inner)


def _is_unreadable(challenge: Challenge, ground: Ground, step: Contrast) -> Array:
    """Whether even the shortest first probe has hit a wall, so that it shows nothing nearby."""
    shortest = (challenge.directions == 0) & (challenge.resizings <= -_MOST_RESIZINGS)
    return shortest & (step.change > ground.tolerance.merit + ground.tolerance.fall)


def _leads_into_a_wall(challenge: Challenge, ground: Ground, line: Contrast) -> Array:
    """Whether the slope still falls where a probe had to stop short of NaN."""
    falls = (line.descent > line.rise) | tolerances.is_rounding(line.rise, challenge.rounding)
    return ground.hindered & (challenge.resizings < 0) & falls


def _explored(challenge: Challenge, ground: Ground, s: Tree, y: Tree, line: Contrast) -> Challenge:
    """Move the model to the least point on this line, or on a flat line to the probe."""
    flat = tolerances.is_rounding(line.rise, challenge.rounding)
    share = jnp.where(
        flat, (line.descent > 0).astype(line.rise.dtype), tree.divide(line.descent, line.rise)
    )
    gain, directions = share * line.descent / 2, challenge.directions + 1
    notable = ~tolerances.is_rounding(gain, challenge.rounding)
    # A search that still finds much has not seen the bottom.
    budget = jnp.where(gain > _STILL_FINDING * challenge.gain, 2 * directions, 0)
    explored = challenge._replace(
        gradient=tree.add_scaled(challenge.gradient, share, y),
        step=tree.add_scaled(challenge.step, jnp.where(notable, share, 0), s),
        gain=challenge.gain + gain,
        directions=directions,
        budget=jnp.maximum(challenge.budget, budget),
    )
    passed = explored._replace(step=challenge.step, gain=challenge.gain, budget=challenge.budget)
    ended = challenge._replace(budget=challenge.directions)
    ignored = notable & (directions > _OWN_DIRECTIONS) & _is_false_slope(challenge, ground, s, line)
    return tree.select(ignored, tree.select(directions < challenge.least, passed, ended), explored)


def _is_false_slope(challenge: Challenge, ground: Ground, s: Tree, line: Contrast) -> Array:
    """Along a direction that the objective ignores, rounding alone would make the step long.

    So a slope that could be rounding counts only if the values bear it out.
    """
    slope = tree.divide(jnp.abs(line.descent), tree.length(tree.over(s, challenge.scale)))
    borne_out = jnp.abs(line.surprise) + line.blur < jnp.abs(line.descent) / 2
    lost = tolerances.is_lost_in_sums(ground.tolerance, slope, challenge.rounding)
    return lost & ~(ground.values_match & borne_out)


def _only_rounding_is_left(challenge: Challenge, ground: Ground, face: Face) -> Array:
    slope = tree.length(tree.times(challenge.scale, face.free_slope))
    lost = tolerances.is_lost_in_sums(ground.tolerance, slope, challenge.rounding)
    return lost & (challenge.directions >= challenge.least)


def _unless_held(challenge: Challenge, vector: Tree) -> Tree:
    return jax.tree.map(lambda known, leaf: jnp.where(known > 0, leaf, 0), challenge.scale, vector)


def _next_direction(challenge: Challenge, ground: Ground, face: Face, s: Tree, y: Tree) -> Tree:
    """Conjugate to the last probe, and as long as would give the first probe's rise."""
    slope = _unless_held(challenge, face.free_slope)
    slope = tree.scale(tree.reciprocal(tree.length(tree.times(challenge.scale, slope))), slope)
    pull = tree.times(challenge.scale, tree.times(challenge.scale, slope))
    if ground.precondition is not None:
        # A variable that the metric has frozen shows only in the challenge's own scale.
        pull = tree.select(
            challenge.directions >= _OWN_DIRECTIONS, ground.precondition(slope), pull
        )
    pull = face.project(_unless_held(challenge, pull))
    direction = tree.add_scaled(
        tree.scale(-1, pull), tree.divide(tree.dot(pull, y), tree.dot(s, y)), s
    )
    factor = tree.divide(tree.sqrt(challenge.probe_rise), tree.sqrt(tree.dot(pull, slope)))
    step = tree.scale(factor, _unless_held(challenge, direction))
    return tree.select(jnp.isfinite(tree.peak(step)), step, tree.zeros_like(step))


def _judged(
    challenge: Challenge, ground: Ground, face: Face, exhausted: Array, blocked: Array
) -> tuple[Challenge, Verdict, Array]:
    """The last of the three says whether a probe at 0 could still settle it."""
    tolerance, earlier = ground.tolerance, challenge.earlier_gain
    gain = challenge.gain - tree.dot(face.slope, face.pinning)
    distance = tolerance.distance(tree.add(challenge.step, face.pinning))
    sized_rise = challenge.probe_rise / _probe_share(tolerance) ** 2
    left = Remainder(gain, distance, challenge.rounding, sized_rise)
    surveyed = challenge.directions > 0
    admitted = tolerances.admits(tolerance, left, stuck=ground.idle & (earlier > 0))
    # On a tail the step is never short. All that is asked is that nothing else is left to gain.
    admitted |= ground.escaping & (
        gain <= BARELY_VISIBLE * value_rounding(tolerance.merit, tolerance.epsilon)
    )
    refuted = blocked | (surveyed | exhausted) & ~admitted
    ended = refuted | exhausted
    travel = tolerance.relative(tree.sub(ground.point, tree.widen(ground.origin)))
    vouched = tolerances.can_vouch(tolerance, left, travel) | ground.candidate.is_flat
    unrefuted = exhausted & ~refuted
    gained = refuted & ~blocked & (gain < _STUCK_SHARE * earlier)
    record = jnp.where(gained | (earlier == 0), gain, earlier)
    challenge = challenge._replace(
        active=~ended, earlier_gain=jnp.where(refuted & ~blocked, record, earlier)
    )
    vanishes = unrefuted & ~vouched & tolerances.heads_for_zero(tolerance, left)
    return challenge, Verdict(unrefuted & vouched, unrefuted & ~vouched, gained), vanishes
