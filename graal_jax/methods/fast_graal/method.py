"""The factory, and the update that joins the parts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax import _checks as checks
from graal_jax import _tree as tree
from graal_jax._curvature import Evaluation
from graal_jax._tree import Tree
from graal_jax.methods._contract import as_transformation
from graal_jax.methods.fast_graal import momentum, quasi_newton, safeguard
from graal_jax.methods.fast_graal.reading import read


class FastGraalState(NamedTuple):
    started: Array  # whether a finite gradient has been seen
    stepsize: Array  # that of the latest step
    safeguard: safeguard.Safeguard
    momentum: momentum.Momentum
    quasi_newton: quasi_newton.QuasiNewton | None

    @property
    def ignores_structure(self) -> bool:
        return True

    @property
    def memory(self) -> int:
        return 0 if self.quasi_newton is None else len(self.quasi_newton.metric.coupling)

    def output(self) -> Tree:
        if self.quasi_newton is None:
            return self.momentum.average
        leading = self.safeguard.level == safeguard.QUASI_NEWTON
        return tree.select(leading, self.quasi_newton.base, self.momentum.average)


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

    def init(x0: Tree) -> FastGraalState:
        pairs = checks.require_count("memory", memory, least=0)
        eta = tree.scalar(0 if initial_stepsize is None else initial_stepsize, x0)
        return FastGraalState(
            started=jnp.asarray(False),
            stepsize=jnp.where(eta >= 0, eta, jnp.nan),  # a traced one was not checked
            safeguard=safeguard.init(x0, safeguard.QUASI_NEWTON if pairs else safeguard.BOLD),
            momentum=momentum.init(x0, eta),
            quasi_newton=quasi_newton.init(x0, eta, pairs) if pairs else None,
        )

    return as_transformation("fast_graal", init, _advance, takes_prox=True)


def _advance(
    state: FastGraalState, evaluation: Evaluation, prox: Any
) -> tuple[Tree, FastGraalState]:
    new, first, newton = read(evaluation, prox), ~state.started, state.quasi_newton
    top = safeguard.BOLD if newton is None else safeguard.QUASI_NEWTON
    guard, fall_back = safeguard.observe(state.safeguard, new, first, top)

    def momentum_step(running: momentum.Momentum) -> tuple[Tree, momentum.Momentum]:
        constants = safeguard.constants(guard.level, new.point)
        target, running = momentum.advance(running, new, constants, prox)
        running = momentum.start_at(guard.best, running, fall_back)
        return tree.select(fall_back, guard.best, target), running

    if newton is None:
        target, running = momentum_step(state.momentum)
        stepsize = running.stepsize
    else:
        following = state.safeguard.level != safeguard.QUASI_NEWTON
        trial, newton = quasi_newton.advance(newton, new, first, following, prox)
        leading = guard.level == safeguard.QUASI_NEWTON
        target, running = jax.lax.cond(leading, lambda m: (trial, m), momentum_step, state.momentum)
        stepsize = jnp.where(leading, newton.stepsize, running.stepsize)
    stepsize = jnp.where(jnp.isnan(state.stepsize), jnp.nan, stepsize)
    return target, FastGraalState(state.started | new.finite, stepsize, guard, running, newton)
