"""One evaluation of a solve, which all the drivers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import control, meshes, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.drivers.result import Trace
from graal_jax.drivers.solving import optimiser
from graal_jax.drivers.solving.objective import Objective, Sample
from graal_jax.drivers.solving.optimiser import Report
from graal_jax.drivers.staging.packing import Layout
from graal_jax.drivers.stopping import divergence
from graal_jax.drivers.stopping import watch as watches
from graal_jax.drivers.stopping.monitor import Monitor, Reading
from graal_jax.drivers.stopping.watch import Watch
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.shared import best as bests
from graal_jax.methods.shared.best import Best
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.states import method_states
from graal_jax.prox import proximal
from graal_jax.prox.active_set import face_by_curvature
from graal_jax.prox.proximal import projected
from graal_jax.prox.terms import Term
from graal_jax.solver import tolerance as tolerances
from graal_jax.solver.newton import Iteration
from graal_jax.solver.tolerance import Tolerance

_FIRST_EVALS = 3
_WAIT = 4  # for the trust region to make use of a Newton step that failed


@stored_as("point")
class Point(NamedTuple):
    """An evaluation, as a result reports it."""

    params: Tree
    gradient: Tree  # as it reaches the method
    value: Array
    grad_norm: Array
    aux: Any
    stepsize: Array | None


class Carry(NamedTuple):
    params: Tree  # the point to evaluate next
    state: Any
    monitor: Monitor
    met: Point | None  # with a `tol`, the best point that has met it

    @property
    def watch(self) -> Watch:
        return self.monitor.watch

    @property
    def best(self) -> Best:
        return self.state.best if self.monitor.best is None else self.monitor.best

    @property
    def best_point(self) -> Point:
        assert self.monitor.reading is not None
        params = tree.cast_like(self.best.point, self.params)
        return Point(params, self.best.gradient, *self.monitor.reading)

    @property
    def sizes(self) -> Tree:
        return tolerances.sizes_of(self.best.point, self.monitor.typical)

    def with_watch(self, watch: Watch) -> "Carry":
        return self._replace(monitor=self.monitor._replace(watch=watch))

    def with_duals(self, duals: Any) -> "Carry":
        return self._replace(monitor=self.monitor._replace(duals=duals))

    def with_best(self, best: Best) -> "Carry":
        if self.monitor.best is None:
            return self._replace(state=self.state._replace(best=best))
        return self._replace(monitor=self.monitor._replace(best=best))

    @property
    def metric(self) -> Metric:
        return self.monitor.metric or self.state.metric

    def with_test(self, it: Iteration, metric: Metric) -> "Carry":
        if self.monitor.best is not None:
            return self._replace(monitor=self.monitor._replace(newton=it, metric=metric))
        state = self.state._replace(metric=metric)
        return self._replace(state=state, monitor=self.monitor._replace(newton=it))

    def alike_on_devices(self) -> "Carry":
        """Under `shard_map`, with every part marked as varying as the parameters do."""
        return meshes.varying_along(meshes.axes_of(self.params), self)


class Solver(NamedTuple):
    """A task bound to a method, at trace time."""

    objective: Objective
    method: optax.GradientTransformation
    tol: Any
    layout: Layout
    epsilon: float  # of the coarsest dtype among the parameters and the value
    confined: Any  # whether the prox's domain is bounded
    earlier_evals: Any = 0  # what like problems have cost, which a warm start would hide
    terms: tuple[Term, ...] = ()  # of a prox with no closed form
    ends_early: Callable[[Carry], Array] | None = None  # then the solve counts as stalled

    @property
    def closing_evals(self) -> int:
        """Those that `ending.answer` spends."""
        return int(self.objective.prox is not None)

    def tolerance(self, carry: Carry) -> Tolerance:
        loss = carry.best.loss.astype(carry.watch.first_loss.dtype)
        return Tolerance(self.epsilon, jnp.abs(loss), jnp.abs(carry.watch.first_loss - loss))

    def advance(self, carry: Carry, sample: Sample) -> tuple[Carry, Trace]:
        """Hand one evaluation to the method and to the stopping rules."""
        params, state, report = optimiser.update(self.method, self.objective, sample, carry.state)
        watch = carry.watch._replace(
            failed=carry.watch.failed | report.broken, altered=carry.watch.altered | report.altered
        )
        new = carry._replace(params=params, state=state).with_watch(watch)
        if self.objective.prox is not None and not method_states(state):
            sample, report = self._at_a_feasible_point(carry, sample, report)
        new, point = self._measured(new, carry.best, sample, report)
        first = ~carry.best.started
        watch = watches.counted(new.watch, new.best, sample.value, first, report.guarding)
        if self.objective.prox is None or carry.monitor.best is None:  # else its own would count
            watch = watches.with_kinks(watch, new.best)
        new = new.with_watch(watch)
        if self.tol is None:
            new = self._with_hints(new, carry, sample, report.guarding)
        else:
            new = self._with_tol(new, point)
        if self.ends_early is not None:
            new = new.with_watch(
                new.watch._replace(stalled=new.watch.stalled | self.ends_early(new))
            )
        new = meshes.varying_along(meshes.axes_of(carry.params), new)
        return new, Trace(point.value, point.grad_norm, report.stepsize)

    def _at_a_feasible_point(
        self, carry: Carry, sample: Sample, report: Report
    ) -> tuple[Sample, Report]:
        """Another's optimiser may step outside the constraints, as FISTA does. No answer may."""
        point, was_outside = projected(self.objective.prox, sample.params)
        passed = optimiser.gradient_transform(self.method, self.objective, carry.state, point)

        def inside() -> tuple[Sample, Report]:
            new = self.objective.sample(point)
            return new, report._replace(gradient=passed(new.gradient, point))

        return control.rare_cond(was_outside, inside, (sample, report))

    def _measured(
        self, carry: Carry, before: Best, sample: Sample, report: Report
    ) -> tuple[Carry, Point]:
        """The carry with the best point brought up to date, and the evaluation itself."""
        prox, watch = self.objective.prox, carry.watch
        x, g = tree.widen((sample.params, report.gradient))
        norm, stepsize = tree.norm(g), None
        if prox is not None:
            s, y = tree.sub((x, g), (before.point, before.gradient))
            curvature = proximal.track_curvature(watch.curvature, s, y, norm)
            watch = watch._replace(curvature=jnp.where(before.started, curvature, 0))
            norm, stepsize = proximal.residual(prox, x, g, sample.penalty, watch.curvature)
        if carry.monitor.best is not None:
            watch = watches.with_stepsize(watch, report.stepsize)
            new = Evaluation(x, g, sample.value + report.decay.astype(sample.value.dtype))
            carry = carry.with_best(self._observed(carry.with_watch(watch), new, sample, norm))
        reading = Reading(sample.value, norm, sample.aux, stepsize)
        taken = control.select(
            carry.best.accepted | ~before.started, reading, carry.monitor.reading
        )
        monitor = carry.monitor._replace(watch=watch, reading=taken)
        return carry._replace(monitor=monitor), Point(sample.params, g, *reading)

    def _observed(self, carry: Carry, new: Evaluation, sample: Sample, norm: Array) -> Best:
        """For a method that keeps no best point."""
        best, watch, prox = carry.best, carry.watch, self.objective.prox
        penalty, change = None, tree.scalar(0, new.point)
        if prox is not None:
            face = face_by_curvature(prox, *new[:2], watch.curvature, carry.sizes)
            subgradient, s = tree.sub(face.slope, new.gradient), tree.sub(new.point, best.point)
            penalty, change = sample.penalty, jnp.nan_to_num(tree.dot(subgradient, s))
        best, *_ = bests.observe(best, new, self.epsilon, penalty, change, trusted=True)
        # Altered steps may lower the value for ever, towards a point where the gradient is not 0.
        best = best._replace(last_fall=jnp.where(watch.altered, best.loss, best.last_fall))
        return bests.counted(best, norm, self.epsilon, watches.idleness(watch, best))

    def _with_tol(self, carry: Carry, point: Point) -> Carry:
        best, watch = carry.best, carry.watch
        meets = best.finite & ~watch.failed & (point.grad_norm <= tree.scalar(self.tol, best.point))
        meets &= best.accepted | ~watch.converged & (best.step.change <= best.step.noise)
        carry = carry._replace(met=control.select(meets, point, carry.met))
        return carry.with_watch(watch._replace(converged=watch.converged | meets))

    def _with_hints(self, carry: Carry, before: Carry, sample: Sample, guarding: Array) -> Carry:
        """Decide whether a convergence test is due."""
        best, watch, tolerance = carry.best, carry.watch, self.tolerance(carry)
        diverging = divergence.observe(watch.divergence, best, carry.monitor.typical, tolerance)
        if self.confined is not False:
            diverging = control.select(self.confined, watch.divergence, diverging)
        typical = tree.maximum(carry.monitor.typical, tree.magnitudes(best.point))
        carry = carry._replace(monitor=carry.monitor._replace(typical=typical))
        hint = self._step_is_negligible(carry, before, sample, tolerance)
        paused = watches.has_paused(watch, best) & (watch.evals >= watch.tests.not_before + _WAIT)
        due, plunged = hint | paused | diverging.suspected, diverging.has_plunged(best.loss)
        tests = watch.tests._replace(
            hints=jnp.where(hint, watch.tests.hints + 1, 0),
            due=(due & (watch.evals >= watch.tests.not_before) | plunged) & ~guarding,
            at_zero=jnp.zeros_like(hint),
        )
        flat = best.grad_norm == 0
        if self.objective.prox is not None:  # At 0, no rounding of the point can hide a residual.
            flat |= (tree.peak(best.point) == 0) & (best.loss == 0)
        flat &= best.accepted & (carry.best_point.grad_norm == 0)
        flat &= ~before.best.started | watch.tests.at_zero
        # A squared `norm` has no gradient at 0, so there the value decides.
        flat |= watch.tests.at_zero & ~best.finite & (sample.value == 0)
        return carry.with_watch(
            watch._replace(
                converged=watch.converged | flat & ~watch.failed,
                stalled=watch.stalled | diverging.certain,
                tests=tests,
                divergence=diverging,
            )
        )

    def _step_is_negligible(
        self, carry: Carry, before: Carry, sample: Sample, tolerance: Tolerance
    ) -> Array:
        """L-BFGS's next full step; for other methods, that to the least point on the last line.

        Neither depends on the stepsize, so a tiny one triggers nothing.
        """
        best, step = carry.best, carry.best.step
        to_least = step.descent / step.curvature
        little = (step.curvature > 0) & (to_least * step.descent <= 2 * tolerance.invisible)
        # A start that no step has bettered is suspected by the value alone.
        unmoved = (carry.watch.evals <= _FIRST_EVALS) & (tolerance.fall <= step.noise) & little
        if carry.monitor.best is None:
            move = tree.sub(tree.widen(carry.params), best.point)
            length = tolerances.relative_length(move, carry.sizes)
            short = length <= tolerance.rtol * jnp.minimum(carry.state.region.fraction, 1)
            short |= carry.best_point.grad_norm == 0
            return unmoved | short & before.best.started
        move = tree.sub(tree.widen(sample.params), before.best.point)
        length = jnp.abs(to_least) * tolerances.relative_length(move, carry.sizes)
        return unmoved | little & (length <= tolerance.rtol) | (carry.best_point.grad_norm == 0)
