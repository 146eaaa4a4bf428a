"""The factory, and the update that joins the parts."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.fast_graal import levels, momentum
from graal_jax.methods.fast_graal.reading import read
from graal_jax.methods.lbfgs import steps as lbfgs
from graal_jax.methods.shared.adaptation import given_stepsize
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation


@stored_as("fast_graal")
class MomentumState(NamedTuple):
    started: Array  # whether a finite gradient has been seen
    stepsize: Array  # that of the latest step
    safeguard: levels.Safeguard
    momentum: momentum.Momentum

    @property
    def ignores_structure(self) -> bool:
        return True

    @property
    def memory(self) -> int:
        return 0

    def output(self) -> Tree:
        return self.momentum.average


def fast_graal(
    initial_stepsize: ArrayLike | None = None, *, memory: int = 0
) -> optax.GradientTransformationExtraArgs:
    """Fast steps that need only gradients: momentum or, with a memory, quasi-Newton steps.

    It takes one gradient an update, so it works wherever Adam does, and it accepts a `prox=`, under
    which it asks only for feasible points. It finds its own first stepsize, and steps back from NaN
    and overflow. The answer is `gj.eval_params(state, params)`.

    It is a heuristic of ours for smooth convex functions with exact gradients: no theorem covers
    it. `guarded_lbfgs` takes the same quasi-Newton steps and has one.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one; a wrong one costs about one
        evaluation for each decade.
      memory: how many past steps to learn a metric from. With 0 the method is a bold, restarted
        variant of Accelerated GRAAL, whose state is four parameter-sized vectors. With m > 0 the
        state is 2 m + 3 of them; the method then saves most of the evaluations, does not mind the
        variables' units, and rejects a step that raises the `value=`, if one is passed.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> opt, params = gj.fast_graal(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(50):
      ...     grads = jax.grad(lambda x: jnp.sum(jnp.cosh(x - 3.0)))(params)
      ...     updates, state = update(grads, state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> print(jnp.allclose(gj.eval_params(state, params), 3.0))
      True
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    # Under inject_hyperparams `memory` is traced in updates, which read it from the state instead.
    if checks.is_concrete(memory):
        checks.require_count("memory", memory, least=0)

    def init(x0: Tree) -> MomentumState | lbfgs.LbfgsState:
        pairs = checks.require_count("memory", memory, least=0)
        if pairs:
            return lbfgs.init(x0, initial_stepsize, pairs, guarded=False)
        eta = given_stepsize(initial_stepsize, x0)
        return MomentumState(jnp.asarray(False), eta, levels.init(x0), momentum.init(x0, eta))

    advance = functools.partial(_advance, given=initial_stepsize is not None)
    return as_transformation(
        "fast_graal", init, advance, uses_value=True, takes_prox=True, keeps_best=True
    )


def _advance(state: Any, evaluation: Evaluation, prox: Any, **options: Any) -> tuple[Tree, Any]:
    if isinstance(state, lbfgs.LbfgsState):
        return lbfgs.advance(state, evaluation, prox, **options)
    new = read(evaluation, prox)
    guard, fall_back = levels.observe(state.safeguard, new, ~state.started)
    constants = levels.constants(guard.level, new.point)
    target, running = momentum.advance(state.momentum, new, constants, prox)
    running = momentum.start_at(guard.best, running, fall_back)
    stepsize = jnp.where(jnp.isnan(state.stepsize), jnp.nan, running.stepsize)
    state = MomentumState(state.started | new.finite, stepsize, guard, running)
    return control.select(fall_back, guard.best, target), state
