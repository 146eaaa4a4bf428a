"""The factory, and the update that joins the parts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax import _checks as checks
from graal_jax import _tree as tree
from graal_jax._curvature import Evaluation
from graal_jax._tree import Tree
from graal_jax.methods._contract import as_transformation
from graal_jax.methods.fast_graal import levels, momentum
from graal_jax.methods.fast_graal.reading import read
from graal_jax.methods.quasi_newton import steps as quasi_newton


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
    """A fast, safeguarded variant of Accelerated GRAAL for daily work.

    It takes one gradient an update and no values, so it works wherever Adam does, and it accepts a
    `prox=`, under which it asks only for feasible points. It finds its own first stepsize, restarts
    by itself, and steps back from NaN and overflow. The answer is `gj.eval_params(state, params)`.

    It is a heuristic of ours for smooth convex functions with exact gradients: no theorem covers
    it. When progress stops, it goes back to its best point with more cautious constants, and in
    the end with those that are proven for `accelerated_graal`.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one; a wrong one costs about one
        evaluation for each decade.
      memory: how many past steps to learn a metric from. With 0 the state is four parameter-sized
        vectors. With m > 0 it is 2 m + 7, and the method takes quasi-Newton steps for as long as
        they make progress, which saves most of the evaluations and copes with bad scaling.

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

    def init(x0: Tree) -> MomentumState | quasi_newton.QuasiNewtonState:
        pairs = checks.require_count("memory", memory, least=0)
        eta = tree.scalar(0 if initial_stepsize is None else initial_stepsize, x0)
        eta = jnp.where(eta >= 0, eta, jnp.nan)  # a traced one was not checked
        if pairs:
            return quasi_newton.init(x0, eta, pairs)
        return MomentumState(jnp.asarray(False), eta, levels.init(x0), momentum.init(x0, eta))

    return as_transformation(
        "fast_graal", init, _advance, uses_value=True, takes_prox=True, follows=True
    )


def _advance(
    state: Any, evaluation: Evaluation, prox: Any, unasked: Array, epsilon: float | None = None
) -> tuple[Tree, Any]:
    if isinstance(state, quasi_newton.QuasiNewtonState):
        return quasi_newton.advance(state, evaluation, prox, unasked, epsilon)
    new = read(evaluation, prox)
    guard, fall_back = levels.observe(state.safeguard, new, ~state.started)
    constants = levels.constants(guard.level, new.point)
    target, running = momentum.advance(state.momentum, new, constants, prox)
    running = momentum.start_at(guard.best, running, fall_back)
    stepsize = jnp.where(jnp.isnan(state.stepsize), jnp.nan, running.stepsize)
    state = MomentumState(state.started | new.finite, stepsize, guard, running)
    return tree.select(fall_back, guard.best, target), state
