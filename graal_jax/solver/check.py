"""The check behind every "converged". It sees the problem and the answer, and nothing of the solve.

It asks what Newton's step would gain, whether the curvature is negative in some direction, and
whether the answer lies on a tail that falls for ever. With constraints, it is given the augmented
Lagrangian of the answer's multipliers. docs/check.md states the rules. Every measure is a share
of a variable's size or of the value, so no unit enters.

The check evaluates nothing itself. Each `Turn` asks for one evaluation or one product with the
Hessian and takes it in, so that a solve can pause between any two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector
from graal_jax.methods.lbfgs.metric import LARGEST_FULL
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox.active_set import where_free
from graal_jax.prox.proximal import feasible
from graal_jax.solver import newton
from graal_jax.solver.newton import Answer, Model, NewtonCg
from graal_jax.solver.tolerance import ZERO_SIZE, relative_length, relative_tolerance

MOST_ERROR = 2e-4  # of the value, as a share of it
FLOORS = 16.0  # a gain of this many times the floor may be all that the dtype allows
_NEAR = 1e-2  # as a `relative_length`
_SLACK = 10.0  # the check asks less than the loop's hints, so that an answer is confirmed again
_BY_CHANCE, _BY_CHANCE_PER_COLUMN = 7.0, 1.5  # a gain, in terms of the objective's sum
_REMAINDER = 1e-3  # of an exact fit's value, after Newton's step
_VALLEY = 1e3  # roundings; a step with less curvature runs along nearly collinear columns
_FILTER_DIRECTIONS, _MOST_STRIDES = 20, 20
_TAIL_MARGIN, _RETREAT = 30.0, 16
_EVEN, _STILL_EVEN = 0.9, 0.8  # a stride, over the one before


class Stage:
    OPENING = 0  # the evaluation of the answer
    SCALING = 1
    HELD, RELEASED = 2, 3  # Newton's step, first with the entries on a bound held there
    FLAT, FLATTER = 4, 5  # the part of the answer that has no curvature, filtered twice
    DOUBLING, RETURNING = 6, 7  # the values along that part
    OVER = 8


class Flaw:
    """What the check has against an answer, beyond its gain. The codes are stored."""

    NONE, SADDLE, VALLEY, FAINT_VALLEY, NO_MINIMISER = range(5)
    INACCURATE = 5  # the value in float64 is far from that which the solve has seen
    LONG_STEP = 6  # the value is accurate, but the point is not


class Decrement(NamedTuple):
    """How far a point is from a minimiser, by the estimate of Newton's step."""

    value: Array  # its magnitude
    gain: Array  # the fall that the step predicts: half the square of the Newton decrement
    hidden: Array  # the gain of a slope that is lost in the rounding of a custom prox
    distance: Array  # the step's `relative_length`
    rise: Array  # of the value, if each free variable in turn moved by its own magnitude
    epsilon: float
    margin: Array  # by which the true gain may be larger

    @property
    def underflow(self) -> float:
        return FLOORS * float(jnp.finfo(self.gain.dtype).tiny)

    @property
    def floor(self) -> Array:
        """The cost of one rounding of the point. Near 0, the gradient's terms still round."""
        return self.epsilon**2 * (self.rise + self.value / 4)

    @property
    def invisible(self) -> Array:
        """One rounding of the value or, for a value that tends to 0, a tiny share of the rise."""
        share = (ZERO_SIZE * relative_tolerance(self.epsilon)) ** 2
        return jnp.maximum(self.epsilon * self.value, share * self.rise)

    @property
    def is_short(self) -> Array:
        is_near = self.distance <= _SLACK * relative_tolerance(self.epsilon)
        return is_near & (self.gain + self.hidden <= _SLACK * self.invisible)

    @property
    def is_negligible(self) -> Array:
        """Whether further steps would gain nothing."""
        return self.is_short | (self.gain <= FLOORS * (self.floor + self.hidden))

    @property
    def is_long(self) -> Array:
        """A long step that gains little, though more than rounding, may be along a tail."""
        return (self.distance > _NEAR) & ~self.is_negligible

    @property
    def may_vanish(self) -> Array:
        """Whether the least value may be 0."""
        return (
            self.value <= 4 * (self.gain + self.hidden) + self.floor + self.underflow / self.epsilon
        )

    @property
    def is_accurate(self) -> Array:
        gain, underflow = self.gain + self.hidden, self.underflow
        error = jnp.maximum(self.margin * gain, self.floor / FLOORS) + underflow
        value_is_accurate = error <= max(MOST_ERROR, self.epsilon) * self.value
        # An exact fit has no value to set the error against, so the point must be accurate instead.
        is_on_floor = (self.distance <= _NEAR) & (gain <= FLOORS * self.floor)
        is_on_floor |= self.distance <= FLOORS * self.epsilon
        is_in_range = (self.epsilon * self.rise > underflow) | (self.rise + self.value + gain == 0)
        return value_is_accurate | self.may_vanish & (self.is_short | is_on_floor) & is_in_range


class Policy(NamedTuple):
    """What the asker may say. None of it can pass an answer that the check would not."""

    is_final: Callable[[Decrement], Array]  # whether it would stop here
    must_end: Callable[[Array], Array]  # after that many evaluations, with no pass
    wants_step: bool  # if not, Newton's step is given up once its gain is too large


@stored_as("finding")
class Finding(NamedTuple):
    passed: Array  # by Newton's step
    final: Array  # as the asker has said
    may_vanish: Array
    seems_exact: Array  # it has passed as an exact fit, which the values must still bear out
    gain: Array
    flaw: Array

    @property
    def consents(self) -> Array:
        return self.passed & ~self.seems_exact & (self.flaw == Flaw.NONE)


@stored_as("tail")
class Tail(NamedTuple):
    """The walk from the answer without its flat part back towards the answer."""

    share: Array  # of the flat part, to add at the next evaluation
    stride: Array  # the last change of that share, or 0
    strides: Array  # so far
    is_free: Array  # whether the doubling cost nothing


@stored_as("check")
class Check(NamedTuple):
    """The state between two turns."""

    stage: Array
    evals: Array  # with the products
    by_differences: Array  # whether the products are differences of gradients
    cg: NewtonCg
    tail: Tail
    finding: Finding


def init(x: Tree, memory: int | None = None) -> Check:
    """By default, it remembers all its directions for a few unknowns, and else the last."""
    unknowns = max(tree.size(x), 1)
    memory = min(memory or (unknowns if unknowns <= LARGEST_FULL else 1), unknowns)
    count, no, zero = jnp.int32(0), jnp.asarray(False), tree.scalar(0, x)
    return Check(
        stage=count,
        evals=count,
        by_differences=no,
        cg=newton.init(zero, tree.zeros_like(x), memory),
        tail=Tail(zero + 1, zero, count, no),
        finding=Finding(no, no, no, no, gain=zero + jnp.inf, flaw=count),
    )


def reopened(check: Check) -> Check:
    """Ready for the next answer. Its first turn clears the rest."""
    return check._replace(stage=jnp.zeros_like(check.stage), evals=jnp.zeros_like(check.evals))


def model_of(check: Check, answer: Answer) -> Model:
    stage = check.stage
    has_newtons_step = (stage <= Stage.RELEASED) | ~check.finding.passed
    follows = (stage > Stage.SCALING) & has_newtons_step
    return Model(check.cg, answer, follows=follows, holds=stage == Stage.HELD)


class Turn:
    """What a check wants next, and what it makes of the reply. It exists only at trace time.

    If it `is_waiting`, it wants a product with the Hessian if it `multiplies`, and else an
    evaluation. That also serves for a product by differences. If it is not, it goes `onward`.
    """

    def __init__(
        self, check: Check, answer: Answer, policy: Policy, confined: Array | bool
    ) -> None:
        self._check, self._answer, self._policy, stage = check, answer, policy, check.stage
        self._model, self._value = model_of(check, answer), jnp.abs(check.cg.value)
        self._may_have_tail = jnp.logical_not(confined)
        self._solves = (stage == Stage.HELD) | (stage == Stage.RELEASED)
        self._filters = (stage == Stage.FLAT) | (stage == Stage.FLATTER)
        self.multiplies = (stage == Stage.SCALING) | self._solves | self._filters

        self._weights = self._flat_weights(stage)
        self._is_cut_short = policy.must_end(check.evals) | self._is_refuted()
        has_solved = self._solves & self._model.has_ended(MOST_ERROR * self._value)
        has_solved |= self._filters & self._has_filtered()
        self.is_waiting = ~has_solved & ~self._is_cut_short

    def direction(self) -> Vector:
        """To multiply by the Hessian, or along which to evaluate."""
        check, model = self._check, self._model

        def conjugate() -> Vector:
            newtons, filters = (model.residual, model.scale), self._filters_residual_and_scale()
            return model.direction(*control.select(self._filters, filters, newtons))

        def probe_or_flat_part() -> Vector:
            # An entry at 0 has no weight in the filter, which may leave anything there.
            filtered = where_free(model.x, Vector(check.cg.step))
            flat = control.select(check.finding.may_vanish, model.x, filtered)
            return control.select(check.stage == Stage.SCALING, model.probe(), flat)

        return control.switch(
            (self._solves | self._filters).astype(jnp.int32), [probe_or_flat_part, conjugate]
        )

    def point(self, direction: Vector) -> Tree:
        """Where to evaluate."""
        moved = feasible(self._answer.prox, (self._model.x + self._length() * direction).tree)
        return control.select(self._check.stage == Stage.OPENING, self._answer.point, moved)

    def _length(self) -> Array:
        check, short = self._check, max(self._answer.epsilon**0.5, 1e-6)
        reach = jnp.where(check.stage == Stage.SCALING, 1, jnp.sqrt(check.cg.rise) + check.cg.unit)
        return jnp.where(self.multiplies, short * reach, check.tail.share)

    def absorbed(self, direction: Vector, evaluation: Evaluation, product: Vector) -> Check:
        """After the reply. Of the `evaluation` and the exact `product`, one may be stale."""
        check, model = self._check, self._model
        changes = tree.sub(evaluation[:2], (self._answer.point, check.cg.gradient))
        by_difference = tuple(map(Vector, tree.scale(1 / self._length(), changes)))
        p, product = control.select(check.by_differences, by_difference, (direction, product))
        if model.active_set.has_prox:
            product += model.active_set.prox_hessian(model.active_set.project(p))

        def stepped() -> Check:
            is_rough = check.by_differences & ~self._answer.has_spare_digits
            may_dig = check.stage == Stage.RELEASED
            return check._replace(cg=model.stepped(p, product, is_rough=is_rough, may_dig=may_dig))

        branches = {
            Stage.OPENING: lambda: self._opened(evaluation),
            Stage.SCALING: lambda: self._probed(p, product),
            Stage.HELD: stepped,
            Stage.FLAT: lambda: self._filtered(p, product),
            Stage.DOUBLING: lambda: self._walked(direction, evaluation),
        }
        place = sum(((check.stage >= first).astype(jnp.int32) for first in branches), jnp.int32(-1))
        return control.switch(place, list(branches.values()))._replace(evals=check.evals + 1)

    def onward(self) -> Check:
        """The next stage, after a solve has ended."""
        check, cg, stage = self._check, self._check.cg, self._check.stage
        finding = control.select(self._solves, self._finding(), check.finding)
        is_whole = ~self._is_cut_short
        finding = finding._replace(passed=finding.passed & is_whole, final=finding.final & is_whole)
        finding = finding._replace(flaw=jnp.where(cg.concave, Flaw.SADDLE, finding.flaw))

        # A tail can only be along a flat part of the answer or, if the value tends to 0, all of it.
        flat = control.select(self._solves, self._model.x, Vector(cg.step))
        weighted = self._weights * flat
        has_flat_part = self._may_have_tail & (weighted @ weighted > self._value / 4)
        has_flat_part &= finding.passed & (finding.flaw != Flaw.FAINT_VALLEY)
        seeks_tail = (has_flat_part | finding.may_vanish) & (tree.peak(flat) > 0)
        releases = stage == Stage.HELD
        filters = seeks_tail & ~finding.may_vanish & (stage != Stage.FLATTER) & ~releases

        following = jnp.where(seeks_tail, Stage.DOUBLING, Stage.OVER)
        following = jnp.where(releases | filters, stage + 1, following)
        weights = self._flat_weights(stage + 1)
        pull = -self._flat_shift() * (weights * (weights * flat))
        restarted = newton.restarted(
            cg, pull, self._flat_shift() ** 0.5 * weights, _FILTER_DIRECTIONS
        )
        # The entries that are released bring a slope that no direction has followed.
        released = cg._replace(ended=cg.concave, limit=cg.taken + (self._answer.budget >> 1))
        return check._replace(
            stage=jnp.where(self._is_cut_short, Stage.OVER, following),
            cg=control.select(filters, restarted, released),
            finding=finding,
        )

    def _opened(self, new: Evaluation) -> Check:
        def known(gradient: Array) -> Array:
            """A squared `norm` has no gradient at 0, where its value says enough."""
            return jnp.where(new.loss == 0, jnp.nan_to_num(gradient), gradient)

        gradient = jax.tree.map(known, new.gradient)
        is_finite = jnp.isfinite(new.loss) & tree.is_finite(gradient)
        memory = len(self._check.cg.metric.coupling)
        return init(gradient, memory)._replace(
            stage=jnp.where(is_finite, Stage.SCALING, Stage.OVER).astype(jnp.int32),
            by_differences=self._check.by_differences,
            cg=newton.init(new.loss, gradient, memory),
        )

    def _probed(self, p: Vector, product: Vector) -> Check:
        """A second derivative may be NaN where the first is not. Then the check begins again."""
        check, cg = self._check, self._model.probed(p, product)
        following = Stage.RELEASED if self._answer.on_bound is None else Stage.HELD
        stage = jnp.where(cg.taken == 0, following, check.stage)
        fails = ~check.by_differences & ~tree.is_finite(product)
        return check._replace(
            stage=jnp.where(fails, Stage.OPENING, stage),
            by_differences=check.by_differences | fails,
            cg=cg,
        )

    # Stationarity, what Newton's step would gain, and negative curvature.

    def _finding(self) -> Finding:
        model, cg, answer = self._model, self._check.cg, self._answer
        step, gain = model.step_and_gain()
        has_exact_products = answer.is_wide & answer.has_spare_digits  # which a TPU lacks
        decrement = Decrement(
            value=self._value,
            gain=gain,
            hidden=tree.scalar(model.active_set.slope_rounding(model.scale) ** 2 / 2, gain),
            distance=relative_length(step.tree, model.sizes.tree),
            rise=cg.rise,
            epsilon=answer.epsilon,
            margin=tree.scalar(jnp.where(has_exact_products, 1, 4), gain),
        )
        is_final = self._policy.is_final(decrement)
        passed = model.is_solved() & decrement.is_accurate & is_final & ~cg.concave
        scaled = step / model.scale
        is_shallow = 2 * gain < _VALLEY * answer.epsilon * (scaled @ scaled)
        in_valley = ~passed & (is_shallow | model.cancels()) & model.is_plausible(gain)
        flaw = jnp.where(in_valley, Flaw.VALLEY, Flaw.NONE)
        flaw = jnp.where(passed & decrement.is_long, Flaw.LONG_STEP, flaw)
        cannot_rule_out = model.cancels() & ~decrement.may_vanish
        if answer.epsilon < answer.precision:  # Float64 can, until its last digits matter.
            cannot_rule_out &= answer.precision**2 * cg.rise > FLOORS * MOST_ERROR * self._value
        is_faint = cannot_rule_out
        if answer.is_wide:
            is_faint = jnp.where(has_exact_products, self._has_faint_valley(), cannot_rule_out)
        flaw = jnp.where(passed & is_faint, Flaw.FAINT_VALLEY, flaw)
        return Finding(
            passed=passed,
            final=is_final,
            may_vanish=decrement.may_vanish,
            seems_exact=decrement.may_vanish & ~self._is_removed_by(gain),
            gain=gain + decrement.hidden,
            flaw=flaw.astype(jnp.int32),
        )

    def _is_removed_by(self, gain: Array) -> Array:
        """Whether Newton's step ends at a value of 0. If not, it may be small only by the floor."""
        value = self._check.cg.value
        return (jnp.abs(value - gain) <= _REMAINDER * gain) | (value == 0)

    def _has_faint_valley(self) -> Array:
        """Whether the directions with a faint slope gain more than columns of rounding would."""
        cg, summands = self._check.cg, self._answer.summands
        by_chance = (_BY_CHANCE + _BY_CHANCE_PER_COLUMN * cg.faint_columns) / summands
        is_beyond_chance = cg.faint_gain > by_chance * cg.unit**2
        # If the answer already rests on columns that cancel, this is one more of their kind.
        is_valley = (cg.valley_gain > MOST_ERROR * cg.unit**2) & (summands > 1)
        return (is_beyond_chance | is_valley) & self._model.is_plausible(cg.faint_gain)

    def _is_refuted(self) -> Array | bool:
        """The gain only grows. Near the value itself, it must still show whether that vanishes."""
        if self._policy.wants_step:
            return False
        cg = self._check.cg
        allowed = MOST_ERROR * self._value + FLOORS * self._answer.epsilon**2 * cg.rise
        is_too_large = (cg.gain > allowed) & (8 * cg.gain < self._value)
        return self._solves & (cg.taken >= newton.PROBES) & is_too_large

    # Whether there is a minimiser. The flat part z of x solves (H + shift W²) z = shift W² x.

    def _flat_shift(self) -> float:
        return self._answer.epsilon**0.5 / 30

    def _flat_weights(self, stage: Array) -> Vector:
        """W. A part is flat if a move by its own magnitude would hardly change the value.

        The first solve takes valleys for flat too, which makes it easy. The second does not.
        """
        has_float64 = self._answer.is_wide or self._answer.epsilon < self._answer.precision
        least_curvature = 1e-14 if has_float64 else 1e-10  # that the products can tell
        share = jnp.where(stage == Stage.FLATTER, (least_curvature / self._flat_shift()) ** 0.5, 1)

        def weight(scale: Array, size: Array) -> Array:
            root = jnp.sqrt(self._value).astype(size.dtype)
            return share.astype(size.dtype) * tree.reciprocal(scale) + tree.divide(root, size)

        return jax.tree.map(weight, self._model.scale, abs(self._model.x))

    def _filters_residual_and_scale(self) -> tuple[Vector, Vector]:
        def scale(own: Array, weight: Array) -> Array:
            return tree.reciprocal(tree.reciprocal(own) + self._flat_shift() ** 0.5 * weight)

        residual = self._model.active_set.project_slope(Vector(self._check.cg.change))
        return residual, jax.tree.map(scale, self._model.scale, self._weights)

    def _has_filtered(self) -> Array:
        """Even the smallest flat part that matters would leave a larger residual."""
        cg, (residual, _) = self._check.cg, self._filters_residual_and_scale()
        left = residual / self._weights
        is_solved = ~(left @ left > 0.1 * self._flat_shift() ** 2 * self._value)
        return is_solved | cg.ended | (cg.taken >= cg.limit)

    def _filtered(self, p: Vector, product: Vector) -> Check:
        weights, (residual, _) = self._weights, self._filters_residual_and_scale()
        product += self._flat_shift() * (weights * (weights * p))
        curvature = p @ product
        cg = newton.minimised_along(
            self._check.cg, p, product, residual @ p, curvature, ends=~(curvature > 0)
        )
        return self._check._replace(cg=cg)

    def _at_origin(self, height: Array) -> Array:
        """The height of the value at 0. A set may have put that point anywhere, so it is capped."""
        prox = self._answer.prox
        if prox is None or prox.is_finite or prox.is_scale_free:
            return height
        return jnp.minimum(height, self._check.cg.net_rise)

    def _walked(self, flat: Vector, new: Evaluation) -> Check:
        """On a tail, the flat part can be doubled for nothing, but not removed.

        That also holds on a ray of minimisers, as a squared hinge has. So Newton's method for the
        value's root walks back from there. Its strides halve on a parabola, and on a tail do not.
        """
        check, tail, finding = self._check, self._check.tail, self._check.finding
        epsilon, height = self._answer.epsilon, new.loss - check.cg.value
        is_doubled, is_first = check.stage == Stage.DOUBLING, tail.stride == 0
        # The filter leaves a little of what is not flat.
        nothing = self._flat_shift() / 4 * self._value + 4 * epsilon**2 * check.cg.rise
        lowest = 2 * nothing + _TAIL_MARGIN * jnp.minimum(finding.gain, self._value)

        # High up an exponential wall the value also seems to tend to 0, but it never gets there.
        may_be_tail = finding.passed | (new.loss <= float(jnp.finfo(new.loss.dtype).tiny))
        is_free = jnp.where(is_doubled, (height <= nothing) & may_be_tail, tail.is_free)
        is_visible = height > jnp.where(is_first, _TAIL_MARGIN, 1) * lowest
        stride = -height / (Vector(new.gradient) @ flat)
        walks = is_free & is_visible & (stride > 0) & (tail.share + stride < 0) & ~is_doubled
        # Many hinges can mimic a high power, and what the filter left shortens the last strides.
        was_even = finding.flaw == Flaw.NO_MINIMISER
        least = jnp.where(was_even, _STILL_EVEN, _EVEN) * tail.stride
        is_even = self._may_have_tail & ~is_first & (stride > least)
        other_flaw = jnp.where(was_even, Flaw.NONE, finding.flaw)
        flaw = jnp.where(walks, jnp.where(is_even, Flaw.NO_MINIMISER, other_flaw), finding.flaw)

        # Where columns cancel, a value can be below the floor and yet far from 0.
        is_nearly_zero = ~is_doubled & ~(self._value > FLOORS * epsilon * self._at_origin(height))
        # At first not quite all is removed, since the value may be infinite there. If the answer is
        # very far out, that is still on the tail, so then the part is reversed.
        removes = is_doubled & (is_free | finding.seems_exact)
        reverses = is_free & is_first & ~is_visible & (tail.share > -1) & ~is_doubled
        share = jnp.where(removes, 2**-12 - 1, jnp.where(reverses, -2, tail.share + stride))
        overflows = (tail.share < -1) & (height == jnp.inf)
        share = jnp.where(overflows, (tail.share + 1) / _RETREAT - 1, share)
        goes_on = removes | reverses | (walks | overflows) & (tail.strides < _MOST_STRIDES)
        return check._replace(
            stage=jnp.where(goes_on, Stage.RETURNING, Stage.OVER).astype(jnp.int32),
            tail=Tail(share, jnp.where(walks, stride, 0), tail.strides + 1, is_free),
            finding=finding._replace(seems_exact=finding.seems_exact & ~is_nearly_zero, flaw=flaw),
        )
