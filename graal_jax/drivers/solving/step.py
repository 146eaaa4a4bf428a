"""The step and the end of a solve, which `minimize` and `run` share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.drivers.judging import convexity
from graal_jax.drivers.judging import watch as watches
from graal_jax.drivers.judging.best import Point
from graal_jax.drivers.judging.monitor import Judge, Monitor
from graal_jax.drivers.judging.tolerance import sizes_of
from graal_jax.drivers.result import Result, Status, Trace
from graal_jax.drivers.solving import optimiser
from graal_jax.drivers.solving.objective import Objective, Sample
from graal_jax.drivers.staging.packing import Layout
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.numerics import progress, tree, varying
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _residual as residuals
from graal_jax.prox._proximal import proximal_step


class Carry(NamedTuple):
    params: Tree  # the point that the method asks for
    state: Any
    monitor: Monitor

    @property
    def next_point(self) -> Tree:
        """While a candidate is being challenged, the method waits."""
        challenge = self.monitor.challenge
        if challenge is None:
            return self.params
        return tree.select(challenge.active, challenge.probe, self.params)

    def alike_on_devices(self) -> "Carry":
        """Under `shard_map`, with every part marked as varying as the parameters do."""
        return varying.along(varying.axes_of(self.params), self)


class Solver(NamedTuple):
    """A task bound to a method, at trace time."""

    objective: Objective
    method: optax.GradientTransformation
    tol: Any
    layout: Layout
    earlier_evals: Any = 0  # what like problems have cost, which a warm start would hide

    @property
    def closing_evals(self) -> int:
        """Those that `answer` spends."""
        return int(self.objective.prox is not None)

    def advance(self, carry: Carry, sample: Sample) -> tuple[Carry, Trace]:
        """Hand one evaluation to the method and to the judge."""
        unasked = carry.monitor.probing
        params, state, report = optimiser.update(
            self.method, self.objective, sample, carry.state, unasked
        )
        if carry.monitor.challenge is not None and not optimiser.follows_probes(state):
            waiting = carry.params, carry.state, carry.monitor.watch.last_stepsize
            params, state, stepsize = tree.select(
                unasked, waiting, (params, state, report.stepsize)
            )
            flags = {name: getattr(report, name) & ~unasked for name in ("broken", "altered")}
            report = report._replace(stepsize=stepsize, **flags)
        monitor, new = self._judge(state).observe(carry.monitor, sample, report)
        carry = varying.along(varying.axes_of(carry.params), Carry(params, state, monitor))
        return carry, Trace(new.value, new.grad_norm, report.stepsize)

    def examine(self, carry: Carry) -> Carry:
        """One evaluation of a challenge that is held after the solve."""
        point = tree.select(carry.monitor.probing, carry.next_point, carry.monitor.best.params)
        sample, unasked = self.objective.sample(point), jnp.asarray(True)
        _, state, report = optimiser.update(
            self.method, self.objective, sample, carry.state, unasked
        )
        monitor = self._judge(state).examine(carry.monitor, sample, report)
        state = state if optimiser.follows_probes(state) else carry.state
        return Carry(carry.params, state, monitor).alike_on_devices()

    def _judge(self, state: Any) -> Judge:
        has_ours = bool(method_states(state))
        values_match = is_method_state(state) or not has_ours
        return Judge(self.objective.prox, self.tol, values_match, has_ours, self.earlier_evals)

    def recalled(self, carry: Carry, point: Tree) -> Point:
        """An evaluation that is not counted, and from which the method learns nothing."""
        sample, unasked = self.objective.sample(point), jnp.asarray(True)
        *_, report = optimiser.update(self.method, self.objective, sample, carry.state, unasked)
        monitor = self._judge(carry.state).recall(carry.monitor, sample, report)
        return tree.cast_like(monitor.best, carry.monitor.best)

    def answer(self, carry: Carry) -> Point:
        """The best point. With a prox, one more step and evaluation make its zeros exact."""
        monitor, prox = carry.monitor, self.objective.prox
        best = monitor.best
        if prox is None or best.stepsize is None or best.curvature is None:
            return best
        x, g = tree.widen((best.params, best.gradient))
        if optimiser.follows_probes(carry.state):
            # One stepsize cannot suit all units, so the variables that are free stay as they are.
            face = residuals.face(prox, x, g, best.curvature, sizes_of(x, monitor.reach))
            landing, _ = face.land(face.pinning)
        else:
            stepsize = jnp.minimum(best.stepsize, residuals.safe_stepsize(best.curvature))
            landing = proximal_step(prox, x, g, stepsize)
        landing = tree.cast_like(landing, best.params)
        sample = self.objective.sample(tree.select(best.finite, landing, best.params))
        return self._closed(monitor, sample)

    def _closed(self, monitor: Monitor, sample: Sample) -> Point:
        best, prox = monitor.best, self.objective.prox
        assert prox is not None
        assert best.curvature is not None
        norm, _ = residuals.residual(
            prox, sample.params, sample.gradient, sample.penalty, best.curvature
        )
        epsilon = tree.epsilon((sample.params, sample.smooth_value))
        blur = progress.value_rounding(best.value, epsilon) + monitor.levels.noise
        no_worse = sample.value <= best.value + blur
        if self.tol is not None:
            no_worse &= (norm <= tree.scalar(self.tol, norm)) | ~monitor.watch.converged
        closing = best._replace(
            params=sample.params, value=sample.value, grad_norm=norm, aux=sample.aux
        )
        return tree.select(
            no_worse & jnp.isfinite(sample.value) & jnp.isfinite(norm), closing, best
        )

    def result(
        self,
        carry: Carry,
        answer: Point,
        num_evals: Array,
        watch: watches.Watch,
        trace: Trace | None,
    ) -> Result:
        """`watch` decides the status."""
        monitor = carry.monitor
        # In a chain, the gradient that reached our method need not be the objective's.
        if is_method_state(carry.state) or not method_states(carry.state):
            gap = convexity.at(monitor.best, monitor.origin, self.objective.prox)
            carry = carry._replace(monitor=monitor._replace(gap=gap))
        carry = self.layout.unpack(carry)
        return Result(
            params=self.layout.unpack(answer.params),
            value=answer.value,
            grad_norm=answer.grad_norm,
            num_evals=num_evals,
            status=_status(watch),
            state=carry.state,
            trace=trace,
            aux=answer.aux,
            next_params=carry.params,
            monitor=carry.monitor,
        )


def _status(watch: watches.Watch) -> Array:
    code = jnp.where(watches.stalled(watch), int(Status.STALLED), int(Status.OUT_OF_EVALS))
    code = jnp.where(watch.failed, int(Status.NON_FINITE), code)
    return jnp.where(watch.converged, int(Status.CONVERGED), code).astype(jnp.int32)
