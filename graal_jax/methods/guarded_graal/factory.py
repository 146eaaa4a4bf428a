"""The factory, and the update that hands each evaluation to the fast steps and to the guard."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.methods.guarded_graal import runs
from graal_jax.methods.guarded_graal import schedule as schedules
from graal_jax.methods.guarded_graal.schedule import Schedule
from graal_jax.methods.quasi_newton import steps as quasi_newton
from graal_jax.methods.shared import first_stepsize, stretches
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.stretches import Launch, StretchState
from graal_jax.numerics import rare, tree
from graal_jax.numerics.curvature import Evaluation
from graal_jax.numerics.tree import Tree
from graal_jax.support import checks


class GuardedState(NamedTuple):
    fast: quasi_newton.QuasiNewtonState  # its base is the best point of all
    schedule: Schedule
    stretch: StretchState  # the latest proven run

    @property
    def stepsize(self) -> Array:
        return jnp.where(self.guarding, self.stretch.stepsize, self.fast.stepsize)

    @property
    def guarding(self) -> Array:
        """Whether the point now asked for belongs to a proven run."""
        return self.schedule.guarding

    @property
    def takeovers(self) -> Array:
        """How many proven runs have been started."""
        return self.schedule.takeovers

    @property
    def memory(self) -> int:
        return self.fast.memory

    @property
    def ignores_structure(self) -> bool:
        return True

    def output(self) -> Tree:
        return self.fast.output()

    def precondition(self, gradient: Tree) -> Tree:
        return self.fast.precondition(gradient)


def guarded_graal(
    initial_stepsize: ArrayLike | None = None, *, memory: int = 20
) -> optax.GradientTransformationExtraArgs:
    """Fast quasi-Newton steps, guarded by runs of Accelerated GRAAL. The drivers' default.

    It takes one evaluation an update, needs `value=`, and accepts a `prox=`. The answer is
    `gj.eval_params(state, params)`, the point of least value so far.

    The steps are those of `fast_graal` with the same memory. After n = 256, 512, 1024, ...
    evaluations, the gradient norm must be down to (64 / n)^2 of the first. If it is not, the next
    n / 8 evaluations go to the paper's Algorithm 1, run from the best point; with a prox, to
    `ac_fgm`. The learned metric is kept meanwhile. `state.takeovers` counts these runs.

    Proven, by us from the paper's theorems, for convex and L-smooth f: whatever the fast steps do,
    the gap after n evaluations is O(L D^2 / n^2), apart from a logarithmic delay. D is the largest
    distance to the minimisers from a point no worse than the start. The constant is large.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one.
      memory: how many past steps to learn a metric from. The state is 2 `memory` + 8
        parameter-sized vectors.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> opt, params = gj.guarded_graal(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(30):
      ...     value, grads = jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 3.0)))(params)
      ...     updates, state = update(grads, state, params, value=value)
      ...     params = optax.apply_updates(params, updates)
      >>> print(jnp.allclose(gj.eval_params(state, params), 3.0))
      True

    Reference:
      Borodich and Kovalev, "Nesterov Finds GRAAL", arXiv:2507.09823, 2025.
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    # Under inject_hyperparams `memory` is traced in updates, which read it from the state instead.
    if checks.is_concrete(memory):
        checks.require_count("memory", memory)

    return _transformation(advance, initial_stepsize, memory)


def until_a_takeover(memory: int) -> optax.GradientTransformationExtraArgs:
    """`guarded_graal` without the code of its runs, which most solves never need.

    Once `takeovers` is above 0, the state must go through `taken_over` to `guarded_graal` itself.
    """
    return _transformation(_advance_without_runs, None, memory)


def taken_over(state: GuardedState, target: Tree, prox: Any) -> tuple[Tree, GuardedState]:
    """The point to evaluate next, and the state, with the run begun if a check has just failed."""
    probe, stretch = tree.cast_like(_launched(state, prox), (target, state.stretch))
    target, stretch = tree.select(
        state.schedule.starts_a_run, (probe, stretch), (target, state.stretch)
    )
    return target, state._replace(stretch=stretch)


def _transformation(
    step: Callable[..., Any], initial_stepsize: ArrayLike | None, memory: int
) -> optax.GradientTransformationExtraArgs:
    def init(x0: Tree) -> GuardedState:
        fast = quasi_newton.init(x0, initial_stepsize, checks.require_count("memory", memory))
        return GuardedState(fast, schedules.init(x0), stretches.init(x0, runs.init(x0)))

    return as_transformation(
        "guarded_graal", init, step, needs_value=True, takes_prox=True, follows=True
    )


def advance(
    state: GuardedState, new: Evaluation, prox: Any, unasked: Array, epsilon: float
) -> tuple[Tree, GuardedState]:
    in_a_run = state.guarding & ~unasked
    fast_target, state = _advance_without_runs(state, new, prox, unasked, epsilon, in_a_run)
    starts = state.schedule.starts_a_run & ~unasked

    def guard() -> tuple[Tree, StretchState]:
        iterate = functools.partial(runs.iterate, prox=prox, epsilon=epsilon)
        launch = Launch(starts, _anchor(state, prox), first_stepsize.begin(state.schedule.stepsize))
        target, stretch = stretches.advance(state.stretch, new, launch, iterate, prox)
        target = tree.select(state.guarding, target, fast_target)
        return tree.cast_like((target, stretch), (fast_target, state.stretch))

    target, stretch = rare.cond(in_a_run | starts, guard, (fast_target, state.stretch))
    return target, state._replace(stretch=stretch)


def _advance_without_runs(
    state: GuardedState,
    new: Evaluation,
    prox: Any,
    unasked: Array,
    epsilon: float,
    overheard: Array | None = None,
) -> tuple[Tree, GuardedState]:
    """The fast step, and the check if one is due."""
    target, fast = quasi_newton.advance(state.fast, new, prox, unasked, epsilon, overheard)
    counts = fast.started & ~unasked
    counted = tree.select(counts, schedules.counted(state.schedule), state.schedule)
    due = counts & counted.check_is_due
    schedule = rare.cond(due, lambda: schedules.check(counted, fast.base, prox), counted)
    origin = tree.select(due & (schedule.evals == 1), fast.base.point, state.stretch.origin)
    run = state.stretch.run
    run = run._replace(stepsize=jnp.where(schedule.starts_a_run, schedule.stepsize, run.stepsize))
    return target, GuardedState(fast, schedule, state.stretch._replace(origin=origin, run=run))


def _anchor(state: GuardedState, prox: Any) -> Evaluation:
    """The best point, with the value of the smooth part alone."""
    best = state.fast.base
    return best if prox is None else best._replace(loss=best.loss - prox.penalty(best.point))


def _launched(state: GuardedState, prox: Any) -> tuple[Tree, StretchState]:
    return stretches.launched(state.stretch, _anchor(state, prox), state.schedule.stepsize, prox)
