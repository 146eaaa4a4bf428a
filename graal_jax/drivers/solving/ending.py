"""The end of a solve: its answer, and its `Result`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.drivers.result import Result, Status, Trace
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.drivers.stopping import gap
from graal_jax.drivers.stopping.monitor import Summary
from graal_jax.drivers.stopping.watch import Watch
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.prox import proximal
from graal_jax.prox.active_set import face_by_curvature
from graal_jax.prox.proximal import proximal_step


def answer(solver: Solver, carry: Carry) -> Point:
    """The best point. With a prox, one more step and evaluation make its zeros exact."""
    best, prox, watch = carry.best_point, solver.objective.prox, carry.watch
    if carry.met is not None:
        best = control.select(watch.converged, carry.met, best)
    if prox is None or best.stepsize is None:
        return best
    x, g = tree.widen((best.params, best.gradient))
    if carry.monitor.best is None:
        # One stepsize cannot suit all units, so the variables that are free stay as they are.
        face = face_by_curvature(prox, x, g, watch.curvature, carry.sizes)
        landing = face.land(face.pinning)
    else:
        stepsize = jnp.minimum(best.stepsize, proximal.safe_stepsize(watch.curvature))
        landing = proximal_step(prox, x, g, stepsize)
    landing = control.select(carry.best.started, tree.cast_like(landing, best.params), best.params)
    sample = solver.objective.sample(landing)
    norm, _ = proximal.residual(prox, landing, sample.gradient, sample.penalty, watch.curvature)
    noise = carry.best.uncertainty(solver.epsilon).astype(best.value.dtype)
    keeps = (sample.value <= best.value + noise) & jnp.isfinite(sample.value) & jnp.isfinite(norm)
    if solver.tol is not None:
        keeps &= (norm <= tree.scalar(solver.tol, norm)) | ~watch.converged
    closing = best._replace(params=landing, value=sample.value, grad_norm=norm, aux=sample.aux)
    return control.select(keeps, closing, best)


def result(
    solver: Solver, carry: Carry, answer: Point, num_evals: Array, watch: Watch, trace: Trace | None
) -> Result:
    """`watch` decides the status."""
    summary = _summary(solver, *jax.lax.stop_gradient((carry, answer.value, watch)))
    carry = solver.layout.unpack(carry._replace(monitor=carry.monitor._replace(summary=summary)))
    return Result(
        params=solver.layout.unpack(answer.params),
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


def stopped_if(paused: Array, result: Result) -> Result:
    early = paused & (result.status == int(Status.OUT_OF_EVALS))
    status = jnp.where(early, int(Status.STOPPED), result.status)
    return dataclasses.replace(result, status=status)


def _summary(solver: Solver, carry: Carry, value: Array, watch: Watch) -> Summary:
    best, point, origin = carry.best, carry.best_point, carry.monitor.origin
    bound = gap.unknown(best.point)
    # In a chain, the gradient that reached our method need not be the objective's.
    if is_method_state(carry.state) or not method_states(carry.state):
        prox = solver.objective.prox
        bound = gap.at(best.point, best.gradient, best.grad_norm, origin, prox, point.stepsize)
    # The answer need not be the best point.
    above = jnp.where(best.started, jnp.maximum(value - point.value, 0), jnp.inf)
    bound = bound._replace(offset=bound.offset + tree.scalar(above, bound))

    gain = watch.tests.gain - (watch.tests.loss - tree.scalar(best.loss, best.point))
    tested = (gain >= 0) & (gain < jnp.inf)
    guess = jnp.full_like(gain, jnp.inf)
    if carry.monitor.best is None:
        guess = tree.divide(carry.state.region.planned, carry.state.region.fraction) / 2
    return Summary(tree.scalar(best.noise, gain), jnp.where(tested, gain, guess), tested, bound)


def _status(watch: Watch) -> Array:
    code = jnp.where(watch.stalled, int(Status.STALLED), int(Status.OUT_OF_EVALS))
    code = jnp.where(watch.failed, int(Status.NON_FINITE), code)
    return jnp.where(watch.converged, int(Status.CONVERGED), code).astype(jnp.int32)
