"""The factory, and the update that hands each evaluation to the fast steps and to the guard."""

import functools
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
from graal_jax.numerics import tree, varying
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

    def init(x0: Tree) -> GuardedState:
        fast = quasi_newton.init(x0, initial_stepsize, checks.require_count("memory", memory))
        return GuardedState(fast, schedules.init(x0), stretches.init(x0, runs.init(x0)))

    return as_transformation(
        "guarded_graal", init, advance, needs_value=True, takes_prox=True, follows=True
    )


def advance(
    state: GuardedState, new: Evaluation, prox: Any, unasked: Array, epsilon: float
) -> tuple[Tree, GuardedState]:
    in_a_run = state.guarding & ~unasked
    fast_target, fast = quasi_newton.advance(state.fast, new, prox, unasked, epsilon, in_a_run)
    counts = fast.started & ~unasked
    schedule = tree.select(counts, schedules.counted(state.schedule), state.schedule)
    target, schedule, stretch = varying.cond(
        in_a_run | counts & schedule.check_is_due,
        lambda: _guard(schedule, state.stretch, fast.base, new, prox, epsilon),
        lambda: (fast_target, schedule, state.stretch),
    )
    return tree.select(schedule.guarding, target, fast_target), GuardedState(
        fast, schedule, stretch
    )


def _guard(
    schedule: Schedule,
    stretch: StretchState,
    best: Evaluation,
    new: Evaluation,
    prox: Any,
    epsilon: float,
) -> tuple[Tree, Schedule, StretchState]:
    """Make the check that is due, or else take a step of the run."""
    due = schedule.check_is_due
    checked, behind = schedules.check(schedule, best, prox)
    if prox is not None:
        best = best._replace(loss=best.loss - prox.penalty(best.point))
    launch = Launch(due & behind, best, first_stepsize.begin(schedule.stepsize))
    iterate = functools.partial(runs.iterate, prox=prox, epsilon=epsilon)
    target, advanced = stretches.advance(stretch, new, launch, iterate, prox)
    origin = tree.select(schedule.evals == 1, best.point, stretch.origin)
    stretch = tree.select(due & ~behind, stretch._replace(origin=origin), advanced)
    return tree.cast_like(
        (target, tree.select(due, checked, schedule), stretch), (new.point, schedule, stretch)
    )
