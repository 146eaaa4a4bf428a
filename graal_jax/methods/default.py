"""What the drivers use when no method is named."""

from typing import Any

import jax
import optax

from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.guarded_graal import GuardedState, guarded_graal, until_a_takeover

# These numbers fix the shapes of a saved Result, so they are part of its format.
_FULL_MEMORY, _TINY_PROBLEM_MEMORY, _LEAST_MEMORY = 30, 20, 2
_TINY_UNKNOWNS, _FEW_UNKNOWNS = 100, 10_000


def default_method(
    unknowns: int, data_size: int, resumed_state: Any = None, *, with_runs: bool = True
) -> optax.GradientTransformationExtraArgs:
    """`guarded_graal` with as much memory as pays.

    A step reads the metric as an evaluation reads the data, so beyond a few unknowns the metric is
    kept smaller than the data. It is never dropped, since it is what copes with units. A resumed
    solve keeps the memory that it had, and `fast_graal` if that made it.
    """
    memory = _TINY_PROBLEM_MEMORY if unknowns <= _TINY_UNKNOWNS else _FULL_MEMORY
    if unknowns > _FEW_UNKNOWNS:
        data_size = 0 if jax.export.is_symbolic_dim(data_size) else data_size
        memory = min(memory, data_size // (2 * unknowns))
    memory = getattr(resumed_state, "memory", max(memory, _LEAST_MEMORY))
    was_fast = hasattr(resumed_state, "memory") and not isinstance(resumed_state, GuardedState)
    if was_fast:
        return fast_graal(memory=memory)
    return guarded_graal(memory=memory) if with_runs else until_a_takeover(memory)
