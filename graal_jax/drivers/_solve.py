"""The step and the end of a solve, which `minimize` and `run` share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax import _tree as tree
from graal_jax._proximal import proximal_step
from graal_jax._tree import Tree
from graal_jax.drivers import _default_rule as default_rule
from graal_jax.drivers import _optimiser as optimiser
from graal_jax.drivers import _residual as residuals
from graal_jax.drivers import _stopping as stopping
from graal_jax.drivers._objective import Objective, Sample
from graal_jax.drivers._packing import Layout
from graal_jax.drivers.result import Result, Trace


class Best(NamedTuple):
    """The best evaluation so far."""

    params: Tree
    value: Array
    grad_norm: Array
    aux: Any
    gradient: Tree | None  # these three only with a prox
    curvature: Array | None
    stepsize: Array | None  # that with which the residual was measured


class Trail(NamedTuple):
    """The latest finite evaluation, which the default rule and the proximal residual need."""

    params: Tree
    gradient: Tree
    curvature: Array  # tracked only with a prox


class Monitor(NamedTuple):
    version: Array
    best: Best
    watch: stopping.Watch
    trail: Trail | None
    milestone: default_rule.Milestone | None


class Carry(NamedTuple):
    params: Tree
    state: Any
    monitor: Monitor


class Solver(NamedTuple):
    """A task bound to a method, at trace time."""

    objective: Objective
    method: optax.GradientTransformation
    tol: Any
    layout: Layout

    def advance(self, carry: Carry, sample: Sample) -> tuple[Carry, Trace]:
        """Hand one evaluation to the method and to the stopping rules."""
        params, state, stepsize, broken = optimiser.update(
            self.method, self.objective, sample, carry.state
        )
        version, best, watch, trail, milestone = carry.monitor
        prox, first = self.objective.prox, watch.evals == 0
        epsilon = tree.epsilon((sample.params, sample.smooth_value))

        norm = tree.norm(sample.gradient)
        finite = jnp.isfinite(norm) & jnp.isfinite(sample.value)
        for_prox: tuple[Any, Any, Any] = None, None, None
        if trail is not None:
            step, change = tree.sub(*tree.widen(((sample.params, sample.gradient), trail[:2])))
            curvature = trail.curvature
            if prox is not None:
                curvature = residuals.track_curvature(curvature, step, change, norm)
                norm, measured_with = residuals.residual(prox, sample, curvature)
                for_prox = sample.gradient, curvature, measured_with
            trail = tree.select(finite, Trail(sample.params, sample.gradient, curvature), trail)

        watch = stopping.observe(
            watch, sample.params, best.params, sample.value, norm, stepsize, epsilon
        )
        if milestone is None:
            passes = norm <= tree.scalar(self.tol, norm)
        else:
            judged = jnp.where(finite, norm, jnp.inf)
            milestone, passes = default_rule.check(
                milestone, watch, sample.params, judged, (step, change), for_prox[2], epsilon
            )
        passes &= finite & ~watch.failed

        new = Best(sample.params, sample.value, norm, sample.aux, *for_prox)
        take = _is_better(new, best, watch.value_mark, epsilon)
        if self.tol is not None:
            take &= passes | ~watch.converged
        best = tree.select(first | take | passes & ~watch.converged, new, best)
        watch = watch._replace(converged=watch.converged | passes, failed=watch.failed | broken)
        monitor = Monitor(version, best, watch, trail, milestone)
        return Carry(params, state, monitor), Trace(sample.value, norm, stepsize)

    def answer(self, monitor: Monitor) -> Best:
        """The best point. With a prox, one more step and evaluation make its zeros exact."""
        best, prox = monitor.best, self.objective.prox
        if prox is None or best.stepsize is None or best.curvature is None:
            return best
        stepsize = jnp.minimum(best.stepsize, residuals.safe_stepsize(best.curvature))
        landing = proximal_step(prox, tree.widen(best.params), tree.widen(best.gradient), stepsize)
        landing = tree.cast_like(landing, best.params)
        sample = self.objective.sample(
            tree.select(jnp.isfinite(best.grad_norm), landing, best.params)
        )
        norm, _ = residuals.residual(prox, sample, best.curvature)
        noise = stopping.VALUE_ROUNDINGS * tree.epsilon((sample.params, sample.smooth_value))
        no_worse = (sample.value <= best.value + noise * jnp.abs(best.value)) | (
            monitor.watch.converged & (norm <= 4 * best.grad_norm)
        )
        if self.tol is not None:
            no_worse &= (norm <= tree.scalar(self.tol, norm)) | ~monitor.watch.converged
        closing = best._replace(
            params=sample.params, value=sample.value, grad_norm=norm, aux=sample.aux
        )
        return tree.select(no_worse & jnp.isfinite(sample.value + norm), closing, best)

    def result(self, carry: Carry, answer: Best, num_evals: Array, trace: Trace | None) -> Result:
        carry = self.layout.unpack(carry)
        return Result(
            params=self.layout.unpack(answer.params),
            value=answer.value,
            grad_norm=answer.grad_norm,
            num_evals=num_evals,
            status=stopping.status(carry.monitor.watch),
            state=carry.state,
            trace=trace,
            aux=answer.aux,
            next_params=carry.params,
            monitor=carry.monitor,
        )


def _is_better(new: Best, best: Best, value_mark: Array, epsilon: float) -> Array:
    """Lower in value or, where rounding hides the difference, in gradient norm."""
    noise = stopping.VALUE_ROUNDINGS * epsilon * jnp.abs(new.value)
    # Ties are measured from the mark too, so that a chain of them cannot creep upwards.
    ties = new.value <= jnp.minimum(best.value, value_mark) + noise
    better = (new.value < best.value - noise) | ties & (new.grad_norm < best.grad_norm)
    return better & jnp.isfinite(new.value) & jnp.isfinite(new.grad_norm)
