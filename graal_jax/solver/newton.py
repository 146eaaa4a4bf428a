"""The quadratic model at an answer, solved by conjugate gradients for `check.py`.

They run in variables that are scaled to give the Hessian a diagonal near 1, and in the directions
that the prox leaves free. They are written as BFGS with exact line searches, which on a quadratic
is the same thing. Each direction is then conjugate to all that the memory holds, which rounding
would otherwise undo. Each function takes in one product with the Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.prox import Prox
from graal_jax.prox.active_set import active_set_at, where_free
from graal_jax.solver.tolerance import ZERO_SIZE, relative_tolerance

PROBES, _FIRST_PROBES = 5, 2  # products that find the scale; the first is with the answer itself
_LEAST_TERM = 0.1  # as a share of the mean term
_FINEST = 1e-12  # float64 data are trusted to this precision, which leaves digits to check with
_FORCING, _OVERTIME = 0.3, 4  # until the residual is that share of the first, the limit is larger
_CLOSE = 1e-3  # a share of the allowed gain
_SOME_CANCELLATION, _CANCELLATION = 1e2, 1e5
_MOST_NET_RISE = 10.0  # in values
_LOW_CURVATURE, _AFTER_LOW_CURVATURE, _LONG_LIMIT = 1e-4, 12, 160
_CONCAVE = 10.0  # times the relative tolerance, by which a flat direction may seem to curve
_DEEPER = 30.0  # how far below a faint slope exact products can look
_IMPLAUSIBLE = 10.0  # a gain, in values

# In roundings of the data, and in scaled variables:
_NUDGE, _DOUBT, _FLAT = 10.0, 0.3, 2.0
_FAINT, _FAINT_PER_COLUMN = 0.7, 0.3


class Answer(NamedTuple):
    """A point, and what is known of the problem around it. It exists only at trace time."""

    point: Tree
    prox: Prox | None
    on_bound: Tree  # see `on_a_bound`
    epsilon: float
    has_spare_digits: Array  # the evaluations are in float64
    is_wide: bool  # so is all else, though the data are not
    summands: Array  # about how many the objective has; the rounding of their data averages out
    budget: Array  # of directions in a solve, unless the last ones still gain much

    @property
    def precision(self) -> float:
        return max(self.epsilon, _FINEST)


@stored_as("newton_cg")
class NewtonCg(NamedTuple):
    """The state between two products."""

    value: Array  # at the answer
    gradient: Tree
    rise: Array  # of the value, if each free variable in turn moved by its own magnitude
    net_rise: Array  # x.H x, which is far less if columns cancel
    nudge: Array  # the scaled length of the step at the start
    unit: Array  # the length of a scaled step that changes the value by about itself
    faint: Array  # a smaller scaled slope may be the rounding of the data
    metric: Metric  # with the scale of each variable, which is 0 if nothing depends on it
    # Of the solve that is under way:
    taken: Array  # products
    limit: Array
    ended: Array  # the last direction has shown that no further one is of use
    concave: Array  # some direction had negative curvature
    step: Tree
    change: Tree  # of the model's gradient along `step`; while scaling, the mean product
    gain: Array  # the fall of the model along `step`
    faint_gain: Array  # that of the directions with a faint slope, which are not in `step`
    valley_gain: Array  # the part of that along columns which cancel in the answer
    faint_columns: Array  # about how many variables the last of them moved


def init(value: Array, gradient: Tree, memory: int) -> NewtonCg:
    count, no, zero = jnp.int32(0), jnp.asarray(False), jnp.zeros_like(value)
    zeros = tree.zeros_like(gradient)
    return NewtonCg(
        value=value,
        gradient=gradient,
        rise=zero,
        net_rise=zero,
        nudge=zero,
        unit=zero,
        faint=zero,
        metric=metrics.init(gradient, memory),
        taken=count,
        limit=count,
        ended=no,
        concave=no,
        step=zeros,
        change=zeros,
        gain=zero,
        faint_gain=zero,
        valley_gain=zero,
        faint_columns=zero,
    )


def on_a_bound(prox: Prox | None, x: Tree) -> Tree:
    """A mask of the entries at 0 or on a bound, or None if the prox has no such entries."""
    if prox is None or prox.is_oblique or not prox.is_built_in:
        return None
    shortest = float(jnp.finfo(tree.scalar_dtype(x)).tiny) ** 0.5
    _, free = jax.jvp(lambda z: prox(z, shortest), (x,), (tree.scattered(x, 0),))
    return jax.tree.map(lambda entry: entry == 0, free)


class Model:
    """The model after the step so far. It exists only at trace time.

    Its active set `follows` that step, or else is the answer's own. Until the free entries are
    solved for, the gradient cannot say which others to release, so till then it `holds` them.
    """

    def __init__(self, cg: NewtonCg, answer: Answer, *, follows: Array, holds: Array) -> None:
        self.cg, self._answer = cg, answer
        self.x, self.scale = Vector(answer.point), cg.metric.scale

        # A variable near 0 has a size all the same: a part of the move that would matter.
        term = (cg.rise + ZERO_SIZE**2 * jnp.abs(cg.value)) / max(tree.size(self.x), 1)
        is_scaled = jnp.where(cg.unit > 0, 1, 0)
        self.sizes = abs(self.x) + (is_scaled * ZERO_SIZE * jnp.sqrt(term)) * self.scale

        # A faint direction is so long that it would mislead the active set.
        follows &= cg.faint_gain == 0
        followed = jnp.where(follows, 1, 0) * Vector(cg.change)
        gradient, push = Vector(cg.gradient) + followed, None
        stepsizes = is_scaled * tree.squares(self.scale)
        if answer.prox is not None and answer.on_bound is not None:
            # An entry that the gradient holds needs that push, or a penalty would pull it inside.
            landing = answer.prox.apply((self.x - stepsizes * gradient).tree, stepsizes.tree)
            leaves = jax.tree.map(jnp.not_equal, landing, answer.point)
            held = jax.tree.map(lambda a, b: a & b & (holds | ~follows), answer.on_bound, leaves)
            push = jax.tree.map(lambda on, g: jnp.where(on, 0, -g), held, gradient.tree)
        self.active_set = active_set_at(
            answer.prox, answer.point, gradient.tree, stepsizes.tree, self.sizes.tree, push
        )
        # Projecting again removes what rounding has left of a large normal part of the gradient.
        slope = self.active_set.reduced_gradient + (Vector(cg.change) - followed)
        self.residual = self.active_set.project_slope(slope)
        self._size = tree.length(self.scale * self.residual)
        self._faint = cg.faint + self.active_set.slope_rounding(self.scale)

    # The scale of each variable.

    def probe(self) -> Vector:
        """After x itself, a move with no pattern, since x may lie along a flat direction."""

        def move(size: Array, scatter: Array) -> Array:
            return size * (2 * (jnp.sign(scatter) + scatter) / 3)

        probe = jax.tree.map(move, self._probe_sizes(), tree.scattered(self.x, self.cg.taken))
        probe = control.select((self.cg.taken == 0) & (tree.peak(self.x) > 0), self.x, probe)
        if not self.active_set.has_prox:
            return probe
        is_also_a_step = self.cg.taken == PROBES - 1
        return control.select(is_also_a_step, self.active_set.project(probe), probe)

    def _probe_sizes(self) -> Vector:
        """The first probes move each variable by its magnitude, and the rest by its scale."""
        first = jax.tree.map(lambda x: jnp.where(tree.peak(self.x) > 0, x, 1), abs(self.x))
        return control.select(self.cg.taken < _FIRST_PROBES, first, self.scale)

    def probed(self, p: Vector, product: Vector) -> NewtonCg:
        """If a move by its size changes a variable's slope by r, its curvature is about r / size.

        The slope counts as a change too, which gives a scale to a variable with no curvature.
        One r may be near 0 by chance. The size that it gave would swamp the later probes, so each
        r is a mean.
        """
        cg, sizes, count = self.cg, self._probe_sizes(), max(tree.size(self.x), 1)
        is_first, is_last = cg.taken < _FIRST_PROBES, cg.taken == PROBES - 1
        weight = jnp.where(is_first, 1 / _FIRST_PROBES, 1 / (PROBES - _FIRST_PROBES))
        mean = abs(Vector(cg.change)) + weight * abs(product)
        responses = mean + self.active_set.slope_sizes(Vector(cg.gradient))
        terms = sizes * responses  # the change of value if one variable moved by its size
        usual = tree.total(terms) / count
        share = usual + jnp.abs(cg.value) / count

        def scale(size: Array, response: Array, term: Array) -> Array:
            # A variable may be near 0 by chance, and must not be overlooked for that.
            root = jnp.sqrt(jnp.maximum(term, _LEAST_TERM * usual.astype(term.dtype)))
            balanced = tree.divide(root * jnp.sqrt(share.astype(term.dtype)), response)
            largest = float(jnp.finfo(balanced.dtype).max) ** 0.4
            balanced = jnp.where(balanced > 0, jnp.minimum(balanced, largest), 1)
            final = tree.divide(jnp.sqrt(size), jnp.sqrt(response))
            return jnp.where(is_first, balanced, jnp.where(is_last, final, size))

        net_rise = jnp.nan_to_num(jnp.abs(self.x @ product))
        mean = control.select(cg.taken == _FIRST_PROBES - 1, tree.zeros_like(mean), mean)
        cg = cg._replace(
            net_rise=jnp.where(cg.taken == 0, net_rise, cg.net_rise),
            taken=cg.taken + 1,
            change=tree.cast_like(mean.tree, cg.change),
            metric=cg.metric.with_scale(jax.tree.map(scale, sizes, responses, terms).tree),
        )
        return control.switch(
            is_last.astype(jnp.int32), [lambda: cg, lambda: self._opened(cg, p, product)]
        )

    def _opened(self, cg: NewtonCg, p: Vector, product: Vector) -> NewtonCg:
        """The start of Newton's step, which is a small nudge along the last probe.

        That moves no minimiser of the model, but gives the residual a part in every curved
        direction. So negative curvature is met even where the gradient is 0.
        """
        answer, active_set, scale = self._answer, self.active_set, cg.metric.scale
        gradient, scatter = Vector(cg.gradient), tree.scattered(self.x, PROBES)
        free = active_set.project(scatter) if active_set.has_prox else self.x
        rise = _square(where_free(free, self.x / scale))
        magnitude = jnp.abs(cg.value) + answer.epsilon**2 * rise
        # At 0 with a value of 0, only the slope gives a unit.
        steepness = tree.length(scale * active_set.reduced_gradient)
        unit = jnp.where(magnitude > 0, jnp.sqrt(magnitude), jnp.where(steepness > 0, steepness, 1))
        rounding = answer.precision * unit
        faint = _FAINT * rounding / jnp.sqrt(answer.summands)
        if active_set.has_prox and not answer.is_wide:
            # The subgradient cancels the gradient, but not its rounding.
            faint += answer.epsilon * tree.length(scale * where_free(free, gradient))
        # Without spare digits, the solve has sought out where the gradient's errors cancel.
        gradient += jnp.where(answer.has_spare_digits, 0, _DOUBT * rounding) * (scatter / scale)

        is_stationary = tree.peak(active_set.reduced_gradient) == 0
        length = self._nudge_share(is_stationary) * unit
        nudge = tree.divide(length, tree.length(p / scale))
        slope = active_set.reduced_gradient @ p
        return cg._replace(
            gradient=gradient.tree,
            rise=rise,
            nudge=length,
            unit=unit,
            faint=faint,
            taken=jnp.zeros_like(cg.taken),
            limit=jnp.where(
                is_stationary, jnp.maximum(answer.budget, _long_limit(self.x)), answer.budget
            ),
            step=(nudge * where_free(scale, p)).tree,
            change=(nudge * product).tree,
            gain=-nudge * (slope + nudge * (p @ product) / 2),
        )

    def _nudge_share(self, is_stationary: Array) -> Array:
        """The longer the nudge, the weaker the negative curvature that shows above a faint slope.

        It must not spoil Newton's step, but where the slope is exactly 0 there is none.
        """
        answer = self._answer
        harmless = max(_NUDGE * answer.precision, relative_tolerance(answer.epsilon) / _NUDGE)
        return jnp.where(is_stationary, _NUDGE * harmless**0.5, harmless)

    # Newton's step.

    def direction(self, residual: Vector, scale: Vector) -> Vector:
        """The next one, for the preconditioner `scale` squared. Its scaled length is 1."""
        project, project_slope = self.active_set.project, self.active_set.project_slope

        def preconditioned(slope: Vector) -> Vector:
            return project(scale * (scale * project_slope(slope)))

        slope = tree.reciprocal(tree.length(scale * residual)) * residual
        p = -project(Vector(metrics.apply(self.cg.metric, slope.tree, preconditioned)))
        return tree.reciprocal(tree.length(p / scale)) * p

    def stepped(self, p: Vector, product: Vector, *, is_rough: Array, may_dig: Array) -> NewtonCg:
        """After a product in Newton's solve. One that `is_rough` has only half of the digits.

        Along a redundant column the slope is faint, and ends the solve. With exact products it
        `may_dig` on, to learn what such directions gain.
        """
        cg, answer = self.cg, self._answer
        slope, curvature = self.residual @ p, p @ product
        error = jnp.where(is_rough, answer.epsilon**0.5, relative_tolerance(answer.epsilon))
        is_concave = curvature < -_CONCAVE * error
        spread = tree.total(abs(p / self.scale))
        faint = self._faint + _FAINT_PER_COLUMN / _FAINT * spread * self._data_rounding()
        # After a long faint step, what is left of the slope is the rounding of that step.
        is_far_out = cg.faint_gain > _CLOSE * cg.unit**2
        is_faint = answer.has_spare_digits & ((jnp.abs(slope) <= faint) | is_far_out) & ~is_concave

        least_curvature = (_FLAT * answer.precision) ** 2 * (answer.precision**answer.is_wide)
        is_flat = ~(jnp.abs(curvature) > least_curvature)
        digs = answer.is_wide & may_dig & (curvature > 0) & self.is_plausible(cg.faint_gain)
        ends = is_faint & ~digs | is_flat | is_concave

        # With no minimiser along p, the step is as long as if the curvature had the other sign.
        shift = least_curvature / 16 - 2 * jnp.minimum(curvature, 0)
        product += shift * (p / self.scale / self.scale)
        escape = jnp.copysign(cg.unit * jnp.sqrt(jnp.abs(curvature)) / 2, slope)
        # A faint slope with no curvature behind it is no valley, but a tilt from rounded data.
        is_tilt = may_dig & (curvature <= 0) & (jnp.abs(slope) > self._faint / _DEEPER)
        slope = jnp.where(is_faint & ends, 0, slope) + jnp.where(is_concave, escape, 0)
        new = minimised_along(cg, p, product, slope, curvature + shift, ends)
        if answer.is_wide:
            gained = jnp.where(is_tilt, jnp.inf, slope**2 / (curvature + shift) / 2)
            aside = new._replace(
                step=cg.step,
                gain=cg.gain,
                faint_gain=cg.faint_gain + gained,
                valley_gain=cg.valley_gain + jnp.where(self._cancels_along(p), gained, 0),
                faint_columns=spread**2,
            )
            new = control.select(is_faint, aside, new)
        return new._replace(concave=cg.concave | is_concave)

    def _data_rounding(self) -> Array:
        return _FAINT * self._answer.precision * self.cg.unit / jnp.sqrt(self._answer.summands)

    def is_plausible(self, gain: Array) -> Array:
        """A gain far above the value comes from a rounded slope with no curvature behind it."""
        return gain < _IMPLAUSIBLE * self.cg.unit**2

    def cancels(self, factor: float = _CANCELLATION) -> Array:
        """Whether the answer rests on nearly collinear columns with large, opposed weights."""
        return self.cg.rise > factor * (self.cg.net_rise + jnp.abs(self.cg.value))

    def _cancels_along(self, p: Vector) -> Array:
        """Whether all the variables that p moves have large, opposed weights in the answer.

        So it is for the powers of a year, but not for a rounded total beside a year.
        """
        spread = tree.total(abs(p / self.scale))
        rise = (spread / tree.length(p / self.sizes)) ** 2  # theirs, by a harmonic mean
        # An offset in the responses raises x.H x without bound, and must not hide them.
        value = self.cg.unit**2
        net = jnp.minimum(self.cg.net_rise, _MOST_NET_RISE * value)
        return rise > _SOME_CANCELLATION * (net + value)

    def is_solved(self) -> Array:
        """Whether the residual has fallen enough for the gain to be trusted."""
        cg = self.cg
        first = self.residual - self.active_set.project_slope(Vector(cg.change))
        first_size = tree.length(self.scale * first) + cg.nudge
        has_fallen = self._size <= _FORCING * first_size + self._faint
        return has_fallen | cg.ended | (cg.faint_gain > 0)

    def has_ended(self, allowed: Array) -> Array:
        """In a close call, or where columns cancel, the solve goes on longer."""
        is_doubtful = (self.cg.gain > _CLOSE * allowed) | self.cancels(_SOME_CANCELLATION)
        is_close = is_doubtful & (self.cg.gain <= allowed)
        least = self._faint / (_DEEPER if self._answer.is_wide else 1)
        limit = jnp.where(self.is_solved(), 1, _OVERTIME) * self.cg.limit
        limit = jnp.maximum(limit, jnp.where(is_close, _long_limit(self.x), 0))
        return self.cg.ended | ~(self._size > least) | (self.cg.taken >= limit)

    def step_and_gain(self) -> tuple[Vector, Array]:
        """Newton's step as far as it is known, with that of the active entries to their bounds."""
        cg, active_set = self.cg, self.active_set
        is_only_the_nudge = cg.gain <= self._answer.epsilon * cg.nudge**2
        step, gain = jnp.where(is_only_the_nudge, 0, 1) * Vector(cg.step), cg.gain
        gain = jnp.where(is_only_the_nudge, 0, gain)
        if active_set.has_prox:
            gain -= active_set.slope @ active_set.active_step
        return active_set.direction(step), jnp.where(jnp.isnan(gain), jnp.inf, gain)


def minimised_along(
    cg: NewtonCg, p: Vector, product: Vector, slope: Array, curvature: Array, ends: Array
) -> NewtonCg:
    """At the least point along p, which is remembered unless it `ends` the solve."""
    step, change = vectors(cg.step, cg.change)
    length = -tree.divide(slope, curvature)
    gain = -length * slope / 2
    s, y = tree.scale(jnp.where(ends, 0, jax.lax.rsqrt(curvature)), (p, product))
    # While the last direction still adds much, more are likely to.
    adds_much = gain > jnp.abs(cg.gain) / 2
    limit = jnp.where(adds_much, jnp.maximum(cg.limit, 2 * cg.taken), cg.limit)
    # So they are while the directions close in on a valley.
    onward = jnp.minimum(cg.taken + _AFTER_LOW_CURVATURE, _long_limit(p))
    limit = jnp.where(curvature < _LOW_CURVATURE, jnp.maximum(limit, onward), limit)
    return cg._replace(
        metric=metrics.with_pair(cg.metric, s.tree, y.tree, ~ends),
        taken=cg.taken + 1,
        limit=limit,
        ended=ends,
        step=(step + length * p).tree,
        change=(change + length * product).tree,
        gain=cg.gain + gain,
    )


def _long_limit(x: Vector) -> int:
    return min(2 * tree.size(x) + 2, _LONG_LIMIT)


def restarted(cg: NewtonCg, gradient: Vector, shift_root: Vector, limit: int) -> NewtonCg:
    """For a model with this `gradient`, whose Hessian is larger by `shift_root` squared.

    The pairs still serve, unless that outweighs the curvature of one of them.
    """
    shifts = jax.vmap(lambda step: tree.times(shift_root.tree, step))(cg.metric.steps)
    is_outweighed = ~(tree.peak(shifts) < 1)
    has_short_memory = len(cg.metric.coupling) < tree.size(gradient)
    return cg._replace(
        metric=metrics.forgotten(cg.metric, is_outweighed | has_short_memory),
        taken=jnp.zeros_like(cg.taken),
        limit=jnp.full_like(cg.limit, limit),
        ended=jnp.zeros_like(cg.ended),
        step=tree.zeros_like(cg.step),
        change=gradient.tree,
        gain=jnp.full_like(cg.gain, jnp.inf),  # which means nothing there
    )


def _square(vector: Vector) -> Array:
    return vector @ vector
