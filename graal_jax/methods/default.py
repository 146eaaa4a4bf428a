"""What the drivers use when no method is named."""

from typing import Any

import jax
import optax

from graal_jax.methods.fast_graal import fast_graal
from graal_jax.methods.lbfgs.factory import guarded_lbfgs, memory_for

_FEW_UNKNOWNS, _LEAST_MEMORY = 10_000, 2


def default_method(
    unknowns: int, data_size: int, resumed_state: Any = None
) -> optax.GradientTransformationExtraArgs:
    """`guarded_lbfgs` with as much memory as pays.

    A step reads the metric as an evaluation reads the data, so beyond a few unknowns the metric is
    kept smaller than the data. A resumed solve keeps its memory, and `fast_graal` if that made it.
    """
    if hasattr(resumed_state, "memory"):
        guarded = getattr(resumed_state, "guard", None) is not None
        return (guarded_lbfgs if guarded else fast_graal)(memory=resumed_state.memory)
    memory = memory_for(unknowns)
    if unknowns > _FEW_UNKNOWNS:
        data_size = 0 if jax.export.is_symbolic_dim(data_size) else data_size
        memory = max(min(memory, data_size // (2 * unknowns)), _LEAST_MEMORY)
    return guarded_lbfgs(memory=memory)
