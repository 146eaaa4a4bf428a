"""One evaluation of a solve, which all the solvers share."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.states import method_states
from graal_jax.prox import Prox
from graal_jax.prox.proximal import projected, residual, track_curvature
from graal_jax.solver import convergence, optimiser
from graal_jax.solver.monitor import Reading
from graal_jax.solver.objective import Sample
from graal_jax.solver.optimiser import UpdateReport
from graal_jax.solver.result import Trace
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Observation, Point, SolverState


def step(setup: Setup, old: SolverState, sample: Sample) -> tuple[SolverState, Trace]:
    """Hand one evaluation to the method and to the stopping rules."""
    params, method_state, report = optimiser.update(
        setup.method, setup.objective, sample, old.stepper.state
    )
    if setup.prox is not None and not method_states(method_state):
        sample, report = _at_a_feasible_point(setup, old, sample, report)
    point, curvature = _measured(setup.prox, old, sample, report.gradient)
    termination = old.termination._replace(
        failed=old.termination.failed | report.broken,
        altered=old.termination.altered | report.altered,
        curvature=curvature,
    )

    loss = sample.value + report.decay.astype(sample.value.dtype)
    seen = Observation(
        evaluation=Evaluation(tree.widen(point.params), point.gradient, loss),
        penalty=sample.penalty,
        residual=point.grad_norm,
        stepsize=report.stepsize,
        sizes=old.sizes,
        prox=setup.prox,
        epsilon=setup.epsilon,
    )
    stepper, termination = old.stepper.observed(method_state, seen, termination)
    is_first = ~old.best.started
    termination = termination.counted(stepper.best, sample.value, is_first, report.guarding)
    if stepper.shows_kinks(setup.prox):
        termination = termination.with_kinks(stepper.best)
    latest = Reading(point.value, point.grad_norm, point.aux, point.stepsize)
    reading = control.select(stepper.best.accepted | is_first, latest, old.monitor.reading)
    new = old._replace(params=params, stepper=stepper).with_monitor(
        termination=termination, reading=reading
    )

    if setup.tol is not None:
        new = _checked_against(setup.tol, new, point)
    else:
        new = new.with_monitor(
            typical=tree.maximum(new.monitor.typical, tree.magnitudes(new.best.point))
        )
    if new.monitor.check is not None:
        new = convergence.scheduled(setup, old.best, sample.params, new, report.guarding)
    if setup.ends_early is not None:
        new = new.with_termination(stalled=new.termination.stalled | setup.ends_early(new))
    return new, Trace(point.value, point.grad_norm, report.stepsize)


def _at_a_feasible_point(
    setup: Setup, state: SolverState, sample: Sample, report: UpdateReport
) -> tuple[Sample, UpdateReport]:
    """Another's optimiser may step outside the constraints, as FISTA does. No answer may."""
    point, was_outside = projected(setup.prox, sample.params)
    passed = optimiser.gradient_transform(setup.method, setup.objective, state.stepper.state, point)

    def inside() -> tuple[Sample, UpdateReport]:
        new = setup.objective.sample(point)
        return new, report._replace(gradient=passed(new.gradient, point))

    return control.rare_cond(was_outside, inside, (sample, report))


def _measured(
    prox: Prox | None, state: SolverState, sample: Sample, gradient: Tree
) -> tuple[Point, Array]:
    """The evaluation with its residual, and the curvature from which that gets its stepsize."""
    x, g = tree.widen((sample.params, gradient))
    norm, stepsize, curvature = tree.norm(g), None, state.termination.curvature
    if prox is not None:
        s, y = tree.sub((x, g), (state.best.point, state.best.gradient))
        curvature = jnp.where(state.best.started, track_curvature(curvature, s, y, norm), 0)
        norm, stepsize = residual(prox, x, g, sample.penalty, curvature)
    return Point(sample.params, g, sample.value, norm, sample.aux, stepsize), curvature


def _checked_against(tol: ArrayLike, state: SolverState, point: Point) -> SolverState:
    """A point that meets `tol` is the answer if it is the best, or ties with that."""
    best, termination = state.best, state.termination
    is_sound = best.finite & ~termination.failed
    is_first_tie = ~termination.converged & (best.step.change <= best.step.noise)
    is_small = point.grad_norm <= tree.scalar(tol, best.point)
    meets = is_sound & is_small & (best.accepted | is_first_tie)
    state = state._replace(met=control.select(meets, point, state.met))
    return state.with_termination(converged=termination.converged | meets)
