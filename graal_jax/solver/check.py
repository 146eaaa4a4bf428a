"""The check behind every "converged". It sees the problem and the answer, and nothing of the solve.

It asks what Newton's step would gain, whether the curvature is negative in some direction, and
whether the answer lies on a tail that falls for ever. docs/stopping.md states the rules. Every
measure is a share of a variable's size or of the value, so no unit enters.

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
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.prox import Prox
from graal_jax.prox.active_set import ActiveSet, active_set_at, where_free
from graal_jax.prox.proximal import feasible
from graal_jax.solver import newton
from graal_jax.solver.newton import Cg
from graal_jax.solver.tolerance import ZERO_SIZE, relative_length, relative_tolerance

MOST_ERROR = 2e-4  # of the value, as a share of it
FLOORS = 16.0  # a gain of this many times the floor may be all that the dtype allows
NEAR = 1e-2  # as a `relative_length`
_SLACK = 10.0  # the check asks less than the loop's hints, so that an answer is confirmed again
_FINEST = 1e-12  # float64 is trusted to this precision, which leaves it digits to check with
_FORCING, _OVERTIME = 0.3, 4  # until the residual is that share of the first, the budget is larger
_VALLEY = 1e3  # roundings; a step with less curvature runs along nearly collinear columns

# In roundings of the data, and in scaled variables:
_NUDGE, _DOUBT = 10.0, 0.3
_NO_SLOPE, _NO_SLOPE_PER_COLUMN, _NO_CURVATURE = 0.7, 0.3, 2.0
_CANCELLATION = 1e5
_DEEPER = 30.0  # how far below that slope a wide check looks
_BY_CHANCE, _BY_CHANCE_PER_COLUMN = 7.0, 1.5  # a gain, in terms of the sum

_TAIL_DEPTH, _TAIL_MARGIN, _EVEN_STRIDES = 1e-4, 30.0, 0.8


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


class Decrement(NamedTuple):
    """How far a point is from a minimiser, by the estimate of Newton's step."""

    value: Array  # its magnitude
    gain: Array  # the fall that the step predicts: half the square of the Newton decrement
    hidden: Array  # the gain of a slope that is lost in the rounding of a custom prox
    distance: Array  # the step's `relative_length`
    rise: Array  # of the value, if each free variable in turn moved by its own magnitude
    epsilon: float
    margin: float  # by which the true gain may be larger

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
        is_on_floor = (self.distance <= NEAR) & (gain <= FLOORS * self.floor)
        is_in_range = (self.floor > underflow) | (self.rise + self.value + gain == 0)
        return value_is_accurate | self.may_vanish & (self.is_short | is_on_floor) & is_in_range


class Candidate(NamedTuple):
    """What is checked. It exists only at trace time."""

    point: Tree
    prox: Prox | None
    epsilon: float
    has_spare_digits: bool  # the evaluations are in float64
    is_wide: bool  # all of the check is, though the data are not; few unknowns can afford that
    terms: Array  # about how many the objective sums
    confined: Array | bool  # the prox's domain is bounded
    budget: Array  # of directions in a solve, unless the last ones still gain much
    is_final: Callable[[Decrement], Array]  # whether the asker would stop here; it can only refuse
    must_end: Callable[[Array], Array]  # after that many evaluations, with no pass
    wants_step: bool  # if not, Newton's step is given up once its gain is too large


@stored_as("finding")
class Finding(NamedTuple):
    passed: Array
    final: Array  # as the asker has said
    may_vanish: Array
    seems_exact: Array  # it has passed as an exact fit, which the values must still bear out
    gain: Array
    rise: Array
    flaw: Array


@stored_as("faint")
class Faint(NamedTuple):
    """The directions whose slope may be only the rounding of the data."""

    gain: Array
    columns: Array  # about how many variables the last one moved


@stored_as("tail")
class Tail(NamedTuple):
    """The walk from the answer without its flat part back towards the answer."""

    share: Array  # of the flat part, to add at the next evaluation
    stride: Array  # the last change of that share, or 0
    height: Array  # of the first value above the answer's; before that, of the doubled one


@stored_as("check")
class Check(NamedTuple):
    """The state between two turns."""

    stage: Array
    evals: Array  # with the products
    by_differences: Array  # whether the products are differences of gradients
    value: Array  # at the answer
    gradient: Tree
    cg: Cg
    residual: Array  # the scaled length of the first, or of the last before the release
    faint: Faint
    tail: Tail
    finding: Finding


def init(x: Tree) -> Check:
    count, no, zero = jnp.int32(0), jnp.asarray(False), tree.scalar(0, x)
    return Check(
        stage=count,
        evals=count,
        by_differences=no,
        value=zero,
        gradient=tree.zeros_like(x),
        cg=newton.init(x),
        residual=zero,
        faint=Faint(zero, zero),
        tail=Tail(zero, zero, zero),
        finding=Finding(no, no, no, no, gain=zero + jnp.inf, rise=zero, flaw=count),
    )


class Turn:
    """What a check wants next, and what it makes of the reply. It exists only at trace time.

    If it `is_waiting`, it wants the product with `direction` if it `multiplies`, and else the
    evaluation of `point`. That also serves for a product by differences. If not, it goes `onward`.
    """

    def __init__(self, check: Check, candidate: Candidate) -> None:
        self._check, self._candidate, cg, stage = check, candidate, check.cg, check.stage
        self._x, self._scale = Vector(candidate.point), cg.metric.scale
        self._value, self._precision = jnp.abs(check.value), max(candidate.epsilon, _FINEST)
        self._filters = (stage == Stage.FLAT) | (stage == Stage.FLATTER)
        self._solves = (stage == Stage.HELD) | (stage == Stage.RELEASED)

        self._sizes = self._sizes_of_variables()
        # The active set follows Newton's step.
        follows = (self._solves | (stage > Stage.SCALING) & ~check.finding.passed) & (
            check.faint.gain == 0
        )
        self.active_set = active_set = self._active_set(follows)
        free = active_set.project(tree.scattered(self._x, 0)) if active_set.has_prox else self._x
        self._rise = _square(where_free(free, self._x / self._scale))
        self._magnitude = magnitude = self._value + candidate.epsilon**2 * self._rise
        # What the rounding of the data makes of a scaled slope. It averages out over the terms.
        self._unit = jnp.where(magnitude > 0, jnp.sqrt(magnitude), 1)  # of a scaled step
        self._rounding = self._precision * self._unit / jnp.sqrt(candidate.terms)

        # Projecting again removes what rounding has left of a large normal part of the gradient.
        slope = jnp.where(self._filters, 0, 1) * active_set.reduced_gradient
        slope += jnp.where(follows | (stage == Stage.SCALING), 0, 1) * Vector(cg.change)
        self._residual = active_set.project_slope(slope)
        self._size = tree.length(self._scale * self._residual)
        self._least_slope = _NO_SLOPE * self._rounding + active_set.slope_rounding(self._scale)
        if active_set.has_prox and not candidate.is_wide:
            # The subgradient cancels the gradient, but not its rounding.
            cancelled = self._scale * where_free(free, active_set.gradient)
            self._least_slope += candidate.epsilon * tree.length(cancelled)

        self.multiplies = (stage == Stage.SCALING) | self._solves | self._filters
        self._is_cut_short = candidate.must_end(check.evals) | self._is_refuted()
        self.is_waiting = ~self._has_ended_a_solve() & ~self._is_cut_short
        self.direction, self._length = self._next_move()
        moved = feasible(candidate.prox, (self._x + self._length * self.direction).tree)
        self.point = control.select(stage == Stage.OPENING, candidate.point, moved)

    def absorbed(self, evaluation: Evaluation, product: Tree) -> Check:
        """After the reply. Of the `evaluation` and the exact `product`, one may be stale."""
        check, gradient = self._check, Vector(evaluation.gradient)
        changes = Vector(evaluation.point) - self._x, gradient - Vector(check.gradient)
        by_difference = tree.scale(1 / self._length, changes)
        exact = self.direction, Vector(product)
        p, product = control.select(check.by_differences, by_difference, exact)
        if self.active_set.has_prox:
            product += self.active_set.prox_hessian(self.active_set.project(p))

        def evaluated() -> Check:
            opened, walked = self._opened(evaluation), self._walked(evaluation)
            return control.select(check.stage == Stage.OPENING, opened, walked)

        def other() -> Check:
            is_scaling = check.stage == Stage.SCALING
            return control.cond(is_scaling, lambda: self._scaled(p, product), evaluated)

        new = control.cond(self._solves | self._filters, lambda: self._stepped(p, product), other)
        return new._replace(evals=check.evals + 1)

    def onward(self) -> Check:
        """The next stage, after a solve has ended."""
        check, cg, stage = self._check, self._check.cg, self._check.stage
        released = check._replace(
            stage=jnp.int32(Stage.RELEASED),
            cg=cg._replace(ended=jnp.asarray(False)),
            residual=self._size,
        )
        finding = control.select(self._solves, self.finding(), check.finding)

        # A tail can only be along a flat part of the answer or, if the value tends to 0, all of it.
        flat = control.select(stage == Stage.RELEASED, self._x, Vector(cg.step))
        weights = self._flat_weights()
        has_flat_part = _square(weights * flat) > self._value / 4
        has_flat_part &= finding.passed & (finding.flaw == Flaw.NONE)
        has_flat_part &= jnp.logical_not(self._candidate.confined)
        seeks_tail = (has_flat_part | finding.may_vanish) & (tree.peak(flat) > 0)
        filters = seeks_tail & ~finding.may_vanish & (stage != Stage.FLATTER)
        pull = -self._flat_shift() * (weights * (weights * flat))
        after = check._replace(
            stage=jnp.where(filters, stage + 1, jnp.where(seeks_tail, Stage.DOUBLING, Stage.OVER)),
            cg=control.select(filters, newton.restarted(cg, pull, self._candidate.budget), cg),
            tail=check.tail._replace(share=jnp.ones_like(check.value)),
            finding=finding,
        )
        refused = check._replace(
            stage=jnp.int32(Stage.OVER), finding=finding._replace(passed=False)
        )
        after = control.select(stage == Stage.HELD, released, after)
        return control.select(self._is_cut_short, refused, after)

    # Stationarity, and what Newton's step would gain.

    def finding(self) -> Finding:
        """The verdict by Newton's step as far as it is known."""
        cg, active_set, epsilon = self._check.cg, self.active_set, self._candidate.epsilon
        is_only_the_nudge = cg.gain <= epsilon * (_NUDGE * self._precision * self._unit) ** 2
        step = jnp.where(is_only_the_nudge, 0, 1) * Vector(cg.step)
        gain = jnp.where(is_only_the_nudge, 0, cg.gain)
        if active_set.has_prox:
            gain -= active_set.slope @ active_set.active_step
        decrement = Decrement(
            value=self._value,
            gain=jnp.where(jnp.isnan(gain), jnp.inf, gain),
            hidden=tree.scalar(active_set.slope_rounding(self._scale) ** 2 / 2, gain),
            distance=relative_length(active_set.direction(step).tree, self._sizes.tree),
            rise=self._rise,
            epsilon=epsilon,
            margin=1 if self._candidate.is_wide else 4,
        )
        is_saddle = self._check.finding.flaw == Flaw.SADDLE
        is_final = self._candidate.is_final(decrement)
        passed = self._is_solved() & decrement.is_accurate & is_final & ~is_saddle
        in_valley = 2 * cg.gain < _VALLEY * epsilon * _square(step / self._scale)
        flaw = jnp.where(in_valley & ~passed, Flaw.VALLEY, Flaw.NONE)
        flaw = jnp.where(passed & self._has_faint_valley(), Flaw.FAINT_VALLEY, flaw)
        return Finding(
            passed=passed,
            final=is_final,
            may_vanish=decrement.may_vanish,
            seems_exact=decrement.may_vanish & (self._value > 1.001 * decrement.gain),
            gain=decrement.gain + decrement.hidden,
            rise=self._rise,
            flaw=jnp.where(is_saddle, Flaw.SADDLE, flaw).astype(jnp.int32),
        )

    def _sizes_of_variables(self) -> Vector:
        """A variable near 0 has a size all the same: a part of the move that would matter."""
        x, scale = self._x, self._scale
        term = (_square(x / scale) + ZERO_SIZE**2 * self._value) / max(tree.size(x), 1)
        is_scaled = self._check.stage > Stage.SCALING
        return abs(x) + jnp.where(is_scaled, ZERO_SIZE * jnp.sqrt(term), 0) * scale

    def _active_set(self, follows: Array) -> ActiveSet:
        """Until the free entries are solved for, the gradient cannot say which others to free."""
        check, prox, x = self._check, self._candidate.prox, self._candidate.point
        gradient = Vector(check.gradient) + jnp.where(follows, 1, 0) * Vector(check.cg.change)
        stepsizes = jnp.where(check.stage > Stage.SCALING, 1, 0) * tree.squares(self._scale)
        push = None
        if prox is not None and _can_hold(prox):
            holds = ~follows | (check.stage == Stage.HELD)
            on_bound = _on_a_bound(prox, x)
            push = jax.tree.map(lambda on, g: jnp.where(on & holds, 0, -g), on_bound, gradient.tree)
        return active_set_at(prox, x, gradient.tree, stepsizes.tree, self._sizes.tree, push)

    def _is_solved(self) -> Array:
        cg = self._check.cg
        first = self._residual - self.active_set.project_slope(Vector(cg.change))
        first_size = tree.length(self._scale * first) + _NUDGE * self._precision * self._unit
        has_fallen = self._size <= _FORCING * first_size + self._least_slope
        return has_fallen | cg.ended | (self._check.faint.gain > 0)

    def _has_faint_valley(self) -> Array:
        """Whether the faint directions gain more than columns of random rounding would.

        A gain far above the value has no curvature behind it, and so is a slope that rounding left.
        """
        gain, columns = self._check.faint
        by_chance = (_BY_CHANCE + _BY_CHANCE_PER_COLUMN * columns) / self._candidate.terms
        # If the answer already rests on columns that cancel, this is one more of their kind.
        net_rise = metrics.known_curvature(self._check.cg.metric, self._x)
        cancels = self._rise > _CANCELLATION * (net_rise + self._value)
        by_chance = jnp.where(cancels & (self._candidate.terms > 1), MOST_ERROR, by_chance)
        return (gain > by_chance * self._magnitude) & (gain < _SLACK * self._magnitude)

    def _has_new_slope(self) -> Array | bool:
        """Entries that have just been released bring a slope that no direction has followed."""
        if not _can_hold(self._candidate.prox):
            return jnp.asarray(False)
        check = self._check
        return (check.stage == Stage.RELEASED) & (self._size > 1.1 * check.residual)

    def _is_refuted(self) -> Array | bool:
        """The gain only grows. Near the value itself, it must still show whether that vanishes."""
        if self._candidate.wants_step:
            return False
        cg = self._check.cg
        allowed = MOST_ERROR * self._value + FLOORS * self._candidate.epsilon**2 * self._rise
        is_too_large = (cg.gain > allowed) & (8 * cg.gain < self._value)
        return self._solves & (cg.taken >= newton.PROBES) & is_too_large

    def _has_ended_a_solve(self) -> Array:
        cg = self._check.cg
        limit = jnp.where(self._is_solved(), 1, _OVERTIME) * cg.limit
        least = self._least_slope / (_DEEPER if self._candidate.is_wide else 1)
        has_step = cg.ended | ~(self._size > least) | (cg.taken >= limit) & ~self._has_new_slope()
        # Even the smallest flat part that matters would leave a larger residual.
        left = _square(self._residual / self._flat_weights())
        is_filtered = ~(left > 0.1 * self._flat_shift() ** 2 * self._value)
        has_filter = is_filtered | cg.ended | (cg.taken >= self._candidate.budget)
        return self._solves & has_step | self._filters & has_filter

    def _next_move(self) -> tuple[Vector, Array]:
        """The direction, and the multiple of it at which to evaluate."""
        check, cg, active_set = self._check, self._check.cg, self.active_set
        scale = control.select(self._filters, self._filter_scale(), self._scale)
        conjugate = newton.direction(cg, active_set, self._residual, scale)
        probe = newton.probe(cg, newton.probe_sizes(cg, self._x))
        if active_set.has_prox:  # The last probe is also a step.
            probe = control.select(cg.taken == newton.PROBES - 1, active_set.project(probe), probe)
        flat = control.select(check.finding.may_vanish, self._x, Vector(cg.step))

        is_scaling, short = check.stage == Stage.SCALING, max(self._candidate.epsilon**0.5, 1e-6)
        reach = jnp.where(is_scaling, 1, jnp.sqrt(self._rise) + self._unit)
        direction = control.select(self.multiplies, conjugate, flat)
        length = jnp.where(self.multiplies, short * reach, check.tail.share)
        return control.select(is_scaling, probe, direction), length

    def _opened(self, new: Evaluation) -> Check:
        # A squared `norm` has no gradient at 0, where its value says enough.
        gradient = jax.tree.map(
            lambda g: jnp.where(new.loss == 0, jnp.nan_to_num(g), g), new.gradient
        )
        is_finite = jnp.isfinite(new.loss) & tree.is_finite(gradient)
        stage = jnp.where(is_finite, Stage.SCALING, Stage.OVER).astype(jnp.int32)
        return self._check._replace(stage=stage, value=new.loss, gradient=gradient)

    def _scaled(self, p: Vector, product: Vector) -> Check:
        """After a probe. The last one also starts Newton's step, a few roundings along itself.

        That changes no minimiser of the model, but gives the residual a part in every curved
        direction. So conjugate gradients meet negative curvature even where the gradient is 0.
        """
        check, active_set, x = self._check, self.active_set, self._x
        sizes, slopes = newton.probe_sizes(check.cg, x), active_set.slope_sizes(active_set.gradient)
        cg = newton.probed(check.cg, sizes, product, slopes, check.value)
        is_last, scale = cg.taken == 0, cg.metric.scale
        unit = jnp.hypot(jnp.sqrt(self._value), self._candidate.epsilon * tree.length(x / scale))
        rounding = jnp.where(is_last, self._precision * jnp.where(unit > 0, unit, 1), 0)
        nudge = _NUDGE * tree.divide(rounding, tree.length(p / scale))
        cg = newton.moved(cg, nudge, p, product, self._residual @ p)
        gradient = Vector(check.gradient)
        if not self._candidate.has_spare_digits:  # The solve has sought out where its error is 0.
            gradient += (_DOUBT * rounding) * (tree.scattered(x, newton.PROBES) / scale)

        following = Stage.HELD if _can_hold(self._candidate.prox) else Stage.RELEASED
        new = check._replace(
            stage=jnp.where(is_last, following, check.stage),
            gradient=gradient.tree,
            cg=cg._replace(limit=self._candidate.budget),
        )
        # A second derivative may be NaN where the first is not. Then the scaling begins again.
        fails = ~check.by_differences & ~tree.is_finite(product)
        again = check._replace(by_differences=fails, cg=newton.init(x.tree))
        return control.select(fails, again, new)

    def _stepped(self, p: Vector, product: Vector) -> Check:
        """After a product in Newton's solve. The scaled length of p is 1."""
        check, cg, candidate = self._check, self._check.cg, self._candidate
        slope, curvature = self._residual @ p, p @ product
        is_concave = curvature < -_SLACK * relative_tolerance(candidate.epsilon)
        if not candidate.has_spare_digits:  # Differences keep only half of the digits.
            is_concave &= ~check.by_differences | (curvature < -_SLACK * candidate.epsilon**0.5)

        # Along a redundant column, both the slope and the curvature are the data's rounding.
        spread = tree.total(abs(p / self._scale))
        least_slope = self._least_slope + _NO_SLOPE_PER_COLUMN * spread * self._rounding
        is_faint = candidate.has_spare_digits & (jnp.abs(slope) <= least_slope) & ~is_concave
        least_curvature = (_NO_CURVATURE * self._precision) ** 2
        if candidate.is_wide:  # Its products are exact, so it can follow a faint slope to its end.
            looks_deeper = (check.stage == Stage.RELEASED) & (
                check.faint.gain < _SLACK * self._magnitude
            )
            least_curvature *= self._precision
        else:
            looks_deeper = jnp.asarray(False)
        is_flat = ~(jnp.abs(curvature) > least_curvature)
        ends = is_faint & ~(looks_deeper & (curvature > 0)) | is_flat | is_concave

        # With no minimiser along p, the step is as long as if the curvature had the other sign.
        shift = least_curvature / FLOORS - 2 * jnp.minimum(curvature, 0)
        product += shift * (p / self._scale / self._scale)
        escape = jnp.copysign(self._unit * jnp.sqrt(jnp.abs(curvature)) / 2, slope)
        slope = jnp.where(is_faint & ends, 0, slope) + jnp.where(is_concave, escape, 0)
        if _can_hold(candidate.prox):  # The released entries get a budget of their own.
            more = jnp.where(self._has_new_slope(), cg.taken + candidate.budget, 0)
            cg = cg._replace(limit=jnp.maximum(cg.limit, more))

        filters = product + self._flat_shift() * (self._flat_weights() * (self._flat_weights() * p))
        product, slope, ends = control.select(
            self._filters, (filters, self._residual @ p, ~(p @ filters > 0)), (product, slope, ends)
        )
        new = newton.minimised_along(cg, p, product, slope, ends)
        faint = Faint(check.faint.gain + slope**2 / (p @ product) / 2, spread**2)
        is_faint &= self._solves
        if candidate.is_wide:
            unmoved = new._replace(step=cg.step, gain=cg.gain, limit=cg.limit)
            new = control.select(is_faint, unmoved, new)
            check = check._replace(faint=control.select(is_faint, faint, check.faint))
        flaw = jnp.where(is_concave, Flaw.SADDLE, check.finding.flaw)
        return check._replace(
            cg=new, residual=check.residual + jnp.inf, finding=check.finding._replace(flaw=flaw)
        )

    # Whether there is a minimiser. The flat part z of x solves (H + shift W²) z = shift W² x.

    def _flat_shift(self) -> float:
        return self._candidate.epsilon**0.5 / 30

    def _flat_weights(self) -> Vector:
        """W. A variable is flat if a move by its own magnitude would hardly change the value."""

        def weight(scale: Array, size: Array) -> Array:
            root = jnp.sqrt(self._value).astype(size.dtype)
            return tree.reciprocal(scale) + tree.divide(root, size)

        return jax.tree.map(weight, self._scale, abs(self._x))

    def _filter_scale(self) -> Vector:
        def scale(own: Array, weight: Array) -> Array:
            return tree.reciprocal(tree.reciprocal(own) + self._flat_shift() ** 0.5 * weight)

        return jax.tree.map(scale, self._scale, self._flat_weights())

    def _walked(self, new: Evaluation) -> Check:
        """On a tail, the flat part can be doubled for nothing, but not removed.

        That also holds on a ray of minimisers, as a squared hinge has. So Newton's method for the
        value's root walks back from there. Its strides halve on a parabola, and on a tail do not.
        """
        check, tail, finding = self._check, self._check.tail, self._check.finding
        height = new.loss - check.value
        # The filter leaves a little of what is not flat.
        rounding = (
            self._flat_shift() / 4 * self._value + 4 * self._candidate.epsilon**2 * self._rise
        )
        is_doubled = check.stage == Stage.DOUBLING
        lowest = 2 * rounding + _TAIL_MARGIN * jnp.minimum(finding.gain, self._value)

        is_first = tail.stride == 0
        first_height = jnp.where(is_first, height, tail.height)
        stride = -height / (Vector(new.gradient) @ self.direction)
        walks = (height > jnp.maximum(lowest, _TAIL_DEPTH * first_height)) & (stride > 0)
        walks &= (first_height > _TAIL_MARGIN * lowest) & (tail.share + stride < 0)
        walks &= ~is_first | (tail.height <= rounding)
        is_even = ~is_first & (stride > _EVEN_STRIDES * tail.stride)
        on_tail = jnp.where(walks, is_even, finding.flaw == Flaw.NO_MINIMISER) & ~is_doubled
        on_tail &= jnp.logical_not(self._candidate.confined)

        # Where columns cancel, a value can be below the floor and yet far from 0.
        is_nearly_zero = ~is_doubled & ~(self._value > self._candidate.epsilon * height)
        finding = finding._replace(seems_exact=finding.seems_exact & ~is_nearly_zero)

        goes_on = jnp.where(is_doubled, (height <= rounding) | finding.seems_exact, walks)
        # Not quite all is removed, since the value may be infinite there.
        start = Tail(jnp.full_like(height, 2**-12 - 1), jnp.zeros_like(height), height)
        flaw = jnp.where(finding.flaw == Flaw.NO_MINIMISER, Flaw.NONE, finding.flaw)
        return check._replace(
            stage=jnp.where(goes_on, Stage.RETURNING, Stage.OVER).astype(jnp.int32),
            tail=control.select(is_doubled, start, Tail(tail.share + stride, stride, first_height)),
            finding=finding._replace(flaw=jnp.where(on_tail, Flaw.NO_MINIMISER, flaw)),
        )


def consents(check: Check) -> Array:
    finding = check.finding
    return finding.passed & ~finding.seems_exact & (finding.flaw == Flaw.NONE)


def _can_hold(prox: Prox | None) -> bool:
    return prox is not None and prox.is_built_in and not prox.is_oblique


def _on_a_bound(prox: Prox, x: Tree) -> Tree:
    """A mask of the entries at 0 or on a bound, which even the shortest proximal step holds."""
    short = jax.tree.map(
        lambda a: jnp.full_like(a, jnp.finfo(a.dtype).tiny ** 0.5), tree.magnitudes(x)
    )
    _, free = jax.jvp(lambda z: prox.apply(z, short), (x,), (tree.scattered(x, 0),))
    return jax.tree.map(lambda entry: entry == 0, free)


def _square(vector: Vector) -> Array:
    return vector @ vector
