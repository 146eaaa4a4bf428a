"""`guarded_lbfgs`, and the rule for its memory."""

import functools

import optax
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree
from graal_jax.methods.lbfgs import steps
from graal_jax.methods.lbfgs.metric import LARGEST_FULL
from graal_jax.methods.shared.contract import as_transformation

_LEAST_SMALL_MEMORY, _USUAL_MEMORY = 20, 30


def memory_for(unknowns: int) -> int:
    """A pair for each unknown while that is cheap, and then as many as cost the same."""
    if unknowns <= LARGEST_FULL:
        return max(unknowns, _LEAST_SMALL_MEMORY)
    return max(LARGEST_FULL**2 // unknowns, _USUAL_MEMORY)


def guarded_lbfgs(
    initial_stepsize: ArrayLike | None = None, *, memory: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Scaled L-BFGS in a trust region, guarded by an estimate sequence. The drivers' default.

    It takes one evaluation an update, needs `value=`, and accepts a `prox=`. The answer is
    `gj.eval_params(state, params)`, the point of least value so far.

    The L-BFGS steps are a heuristic. The guard measures how much they have proven, and takes steps
    of Nesterov's method whenever that falls behind the accelerated rate. `state.guarding` says
    whether it is doing so, and `state.takeovers` how often it has begun to.

    Proven, by us, for convex and L-smooth f, with or without a prox: whatever the L-BFGS steps do,
    the gap after n evaluations is at most 64 L R^2 / (n - n0)^2. R is the distance from the start
    to a minimiser, and n0 is 20 plus a logarithm of how wrong a first guess of L is.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one.
      memory: how many past steps to learn a metric from. None takes one for each unknown up to
        128, at least 20, and 30 for large problems. The state is 2 `memory` + 6 parameter-sized
        vectors.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> opt, params = gj.guarded_lbfgs(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(30):
      ...     value, grads = jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - 3.0)))(params)
      ...     updates, state = update(grads, state, params, value=value)
      ...     params = optax.apply_updates(params, updates)
      >>> print(jnp.allclose(gj.eval_params(state, params), 3.0))
      True
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    # Under inject_hyperparams `memory` is traced in updates, which read it from the state instead.
    if memory is not None and checks.is_concrete(memory):
        checks.require_count("memory", memory)

    def init(x0: Tree) -> steps.LbfgsState:
        pairs = memory_for(tree.size(x0)) if memory is None else memory
        return steps.init(x0, initial_stepsize, checks.require_count("memory", pairs), True)

    advance = functools.partial(steps.advance, given=initial_stepsize is not None)
    return as_transformation(
        "guarded_lbfgs", init, advance, needs_value=True, takes_prox=True, keeps_best=True
    )
