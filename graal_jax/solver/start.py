"""The first state of a solve: at a point, or where an earlier `Result` left off."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, meshes, tree
from graal_jax.base.formats import FORMAT_VERSION
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible, projected, residual_norm
from graal_jax.solver import optimiser
from graal_jax.solver.layout import Layout
from graal_jax.solver.monitor import first_monitor
from graal_jax.solver.result import Result
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState
from graal_jax.solver.steppers import state_of

_ROUNDINGS = 16  # another program, or another machine, may sum in another order
_NUDGE = 4  # roundings of the point


def first_state(setup: Setup, earlier: Result | None, *, tests: bool) -> SolverState:
    """With `tests`, the state has room for a check that pauses and goes on."""
    if earlier is None:
        return fresh_state(setup, feasible(setup.prox, setup.x0), tests=tests)
    model = fresh_state(setup, setup.x0, tests=tests)
    resume = _restarted if earlier.monitor.reading is None else _resumed
    return resume(setup, earlier, model)


def fresh_state(
    setup: Setup, x0: Tree, *, tests: bool, learned: Metric | None = None
) -> SolverState:
    value, aux = jax.eval_shape(setup.objective.smooth, x0)
    monitor = first_monitor(
        x0,
        tree.scalar(0, (x0, value)),
        tree.zeros_like(aux),
        has_prox=setup.prox is not None,
        keeps_best=True,
        tests=tests and setup.tol is None,
    )
    state = state_of(x0, setup.method.init(x0), monitor)
    stepper = tree.strongly_typed(state.stepper.warm_started(learned))
    diverging = state.termination.divergence
    diverging = diverging._replace(depth=jnp.where(setup.confined, jnp.inf, diverging.depth))
    state = state._replace(stepper=stepper, met=None if setup.tol is None else state.best_point)
    return meshes.varying_along(meshes.axes_of(x0), state.with_termination(divergence=diverging))


def reopened(state: SolverState) -> SolverState:
    """A resumed solve must meet its rule again, and has its full patience again after a stall."""
    old, best = state.termination, state.best
    idle = jnp.where(old.stalled, 0, best.progress.idle)
    stepper = state.stepper.with_best(best._replace(progress=best.progress._replace(idle=idle)))
    state = state._replace(stepper=stepper)
    state = state.with_tests(stagnant=jnp.where(old.stalled, 0, old.tests.stagnant))
    no = jnp.asarray(False)
    return state.with_termination(
        converged=no, stalled=no, divergence=old.divergence._replace(certain=no)
    )


def require_alike(stored: Tree, expected: Tree) -> None:
    if tree.outline(stored) != tree.outline(expected):
        raise ValueError(
            "`x0` is a Result from another kind of solve. To resume, pass the same `method` (or "
            "none, if it had none), `prox` and `has_aux` as before; to start afresh from its "
            "answer, pass `result.params`."
        )


def _restarted(setup: Setup, earlier: Result, model: SolverState) -> SolverState:
    """A member of a path has kept no state, so it starts afresh from its answer."""
    new = _afresh(setup, feasible(setup.prox, model.params), model, earlier.num_evals)
    return tree.cast_like(new.with_monitor(origin=setup.layout.pack(earlier.monitor.origin)), model)


def _resumed(setup: Setup, earlier: Result, model: SolverState) -> SolverState:
    """The stored state goes on if the problem is still the same. If not, its best point does."""
    stored = _stored_state(setup.layout, earlier, model._replace(met=None))
    point, changed = _rechecked(setup, stored)
    # A traced version could not be refused, so nothing that came with it is trusted.
    changed |= stored.monitor.version > FORMAT_VERSION
    afresh = tree.cast_like(_afresh(setup, point.params, model, stored.evals), model)
    # With no best point nothing can be compared, so the start stays what it was.
    origin = control.select(stored.best.started, afresh.monitor.origin, stored.monitor.origin)
    carried_on = tree.cast_like(_carried_on(setup.tol, stored, point), model)
    both = afresh.with_monitor(origin=origin), carried_on
    afresh, carried_on = meshes.varying_along(meshes.axes_of(model), both)
    return control.cond(changed, lambda: afresh, lambda: carried_on)


def _stored_state(layout: Layout, earlier: Result, model: SolverState) -> SolverState:
    """That of a result, in the layout and the dtypes of `model`."""
    expected, monitor = layout.unpack(model), earlier.monitor._replace(initial_stepsize=None)
    blank = expected.stepper.stored_in(expected.monitor)
    if (monitor.check is None) != (blank.check is None):  # as between `run` and `minimize`
        monitor = monitor._replace(check=blank.check)
    require_alike((earlier.state, monitor), (expected.stepper.state, blank))
    stored = state_of(expected.params, earlier.state, monitor)
    return tree.cast_like(layout.pack_like(model, stored), model)


def _afresh(setup: Setup, start: Tree, model: SolverState, evals: Array) -> SolverState:
    """A new solve from `start`, of which only the count remembers the old one."""
    state = fresh_state(setup, start, tests=model.monitor.check is not None)
    return state.with_termination(evals=evals)


def _carried_on(tol: ArrayLike | None, state: SolverState, new: Point) -> SolverState:
    """Only a tolerance can be checked from what is stored; the default rule is put again."""
    assert state.monitor.reading is not None
    # NaN marks what is not known of the best point. Only the objective can fill it in.
    gradient, value = jax.tree.map(
        lambda old, now: jnp.where(jnp.isnan(old), now.astype(old.dtype), old),
        (state.best.gradient, state.monitor.reading.value),
        (new.gradient, new.value),
    )
    reading = state.monitor.reading._replace(value=value, aux=new.aux)
    state = state._replace(stepper=state.stepper.with_best(state.best._replace(gradient=gradient)))
    meets = False if tol is None else reading.grad_norm <= tol
    state = state.with_monitor(reading=reading).with_termination(
        converged=state.termination.converged & meets
    )
    return state._replace(met=None if tol is None else state.best_point)


def _rechecked(setup: Setup, state: SolverState) -> tuple[Point, Array]:
    """The best point evaluated again, and whether that shows the problem to have changed.

    It is moved into the prox's domain if it is no longer there.
    """
    state = jax.lax.stop_gradient(state)
    old, epsilon = state.best_point, setup.epsilon
    passed = optimiser.gradient_transform(
        setup.method, setup.objective, state.stepper.state, state.params
    )

    def evaluated(params: Tree) -> Point:
        sample = setup.objective.sample(params)
        gradient = tree.widen(passed(sample.gradient, params))
        return old._replace(params=params, gradient=gradient, value=sample.value, aux=sample.aux)

    point, moved = projected(setup.prox, old.params)
    new = evaluated(point)
    gaps = _gaps(state, old, new)
    sizes = jnp.stack([jnp.abs(old.value), state.best.grad_norm.astype(gaps.dtype)])
    rounding = (_ROUNDINGS * epsilon * sizes).at[0].add(state.best.noise.astype(gaps.dtype))

    def beyond_noise() -> Array:
        # Near a minimiser the gradient's own size says nothing of its rounding.
        nudged = evaluated(tree.scale(1 - _NUDGE * epsilon, point))
        noise = jnp.nan_to_num(_gaps(state, new, nudged), posinf=0)
        return jnp.any(gaps > rounding + _ROUNDINGS * noise)

    differs = control.cond(jnp.any(gaps > rounding), beyond_noise, lambda: jnp.asarray(False))
    finite = jnp.isfinite(new.value) & tree.is_finite(new.gradient)
    changed = differs | moved | _has_other_prox(setup.prox, old) | ~finite | ~state.best.started
    new = new._replace(aux=jax.tree.map(_current, old.aux, new.aux))
    return jax.lax.stop_gradient((new, changed))


def _current(stored: Array, fresh: Array) -> Array:
    """A leaf of `aux` is replaced if it has changed, which the value need not show."""
    if not jnp.issubdtype(stored.dtype, jnp.inexact):
        return fresh
    rounding = _ROUNDINGS * tree.epsilon(stored) * tree.peak(stored)
    return jnp.where(tree.peak(fresh - stored) <= rounding, stored, fresh)


def _gaps(state: SolverState, old: Point, new: Point) -> Array:
    """The changes of value and of gradient. NaN, where nothing was stored, exceeds nothing."""
    slope = tree.norm(tree.sub(*tree.widen((new.gradient, old.gradient))))
    if method_states(state.stepper.state) and not is_method_state(state.stepper.state):
        # A link with a state passes on another gradient each time, which matters only to a verdict.
        slope = jnp.where(state.termination.converged, slope, 0)
    return jnp.stack([jnp.abs(new.value - old.value), slope.astype(old.value.dtype)])


def _has_other_prox(prox: Prox | None, old: Point) -> Array:
    """A wider constraint, or another penalty at 0, shows only in the residual."""
    if prox is None or old.stepsize is None:
        return jnp.asarray(False)
    x, g = tree.widen((old.params, old.gradient))
    norm = residual_norm(prox, x, g, old.stepsize)
    size = tree.divide(tree.norm(x), old.stepsize) + tree.norm(g) + old.grad_norm
    return jnp.abs(norm - old.grad_norm) > _ROUNDINGS * tree.epsilon(old.params) * size
