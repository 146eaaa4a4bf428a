"""The end of a solve: its answer, and its `Result`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.diff.implicit import Solution
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.prox import Prox
from graal_jax.prox.proximal import LONGEST_STEP, gap_terms, residual
from graal_jax.solver.layout import Layout
from graal_jax.solver.monitor import GapBound, Summary
from graal_jax.solver.result import Result, Status
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState
from graal_jax.solver.termination import Termination


def closing_answer(setup: Setup, state: SolverState) -> Point:
    """The best point. With a prox, one more step and evaluation make its zeros exact."""
    best, prox, termination = state.best_point, setup.prox, state.termination
    if state.met is not None:
        best = control.select(termination.converged, state.met, best)
    if prox is None:
        return best
    landing = tree.cast_like(state.stepper.closing_point(prox, best, state), best.params)
    landing = control.select(state.best.started, landing, best.params)
    sample = setup.objective.sample(landing)
    norm, _ = residual(prox, landing, sample.gradient, sample.penalty, termination.curvature)
    noise = state.best.uncertainty(setup.epsilon).astype(best.value.dtype)
    keeps = (sample.value <= best.value + noise) & jnp.isfinite(sample.value) & jnp.isfinite(norm)
    if setup.tol is not None:
        keeps &= (norm <= tree.scalar(setup.tol, norm)) | ~termination.converged
    closing = best._replace(params=landing, value=sample.value, grad_norm=norm, aux=sample.aux)
    return control.select(keeps, closing, best)


def result_of(setup: Setup, state: SolverState, answer: Point, verdict: Termination) -> Result:
    """The `verdict` gives the status and the count of evaluations."""
    summary = _summary(setup.prox, *jax.lax.stop_gradient((state, answer.value, verdict)))
    state = setup.layout.unpack(state.with_monitor(summary=summary))
    return Result(
        params=setup.layout.unpack(answer.params),
        value=answer.value,
        grad_norm=answer.grad_norm,
        num_evals=verdict.evals,
        status=_status(verdict),
        state=state.stepper.state,
        trace=None,
        aux=answer.aux,
        next_params=state.params,
        monitor=state.stepper.stored_in(state.monitor),
    )


def stopped_if(paused: Array, result: Result) -> Result:
    early = paused & (result.status == int(Status.OUT_OF_EVALS))
    status = jnp.where(early, int(Status.STOPPED), result.status)
    return dataclasses.replace(result, status=status)


def solution_of(layout: Layout, result: Result) -> Solution:
    """The parts of a result that have derivatives."""
    return Solution(layout.pack(result.params), result.value, result.aux)


def with_solution(layout: Layout, result: Result, solution: Solution) -> Result:
    params = layout.unpack(solution.params)
    return dataclasses.replace(result, params=params, value=solution.value, aux=solution.aux)


def _status(verdict: Termination) -> Array:
    code = jnp.where(verdict.stalled, int(Status.STALLED), int(Status.OUT_OF_EVALS))
    code = jnp.where(verdict.failed, int(Status.NON_FINITE), code)
    return jnp.where(verdict.converged, int(Status.CONVERGED), code).astype(jnp.int32)


def _summary(prox: Prox | None, state: SolverState, value: Array, verdict: Termination) -> Summary:
    best, bound = state.best, _gap_bound(prox, state)
    # The answer need not be the best point.
    above = jnp.where(best.started, jnp.maximum(value - state.best_point.value, 0), jnp.inf)
    bound = bound._replace(offset=bound.offset + tree.scalar(above, bound))

    gain = verdict.tests.gain - (verdict.tests.loss - tree.scalar(best.loss, best.point))
    tested, fall = (gain >= 0) & (gain < jnp.inf), state.stepper.predicted_fall
    guess = jnp.inf if fall is None else fall / 2
    return Summary(tree.scalar(best.noise, gain), jnp.where(tested, gain, guess), tested, bound)


def _gap_bound(prox: Prox | None, state: SolverState) -> GapBound:
    """What convexity proves of the best point, kept for `gj.theory.gap_bound`."""
    x, g, grad_norm = state.best.point, state.best.gradient, state.best.grad_norm
    if method_states(state.stepper.state) and not is_method_state(state.stepper.state):
        return GapBound.unknown(x)  # In a chain, the gradient need not be the objective's.
    travel = tree.sub(x, state.monitor.origin)
    if prox is None:
        return GapBound(grad_norm, jnp.maximum(tree.dot(g, travel), 0))
    # Any stepsize gives a true bound, and a long one loses less to rounding.
    assert state.best_point.stepsize is not None
    stepsize = state.best_point.stepsize / LONGEST_STEP
    slope, slack = gap_terms(prox, x, g, stepsize)
    rounding = tree.epsilon(x) * (tree.length(x) / stepsize + grad_norm)
    offset = jnp.maximum(tree.dot(slope, travel), 0) + rounding * tree.length(travel) + slack
    return GapBound(tree.norm(slope) + rounding, offset)
